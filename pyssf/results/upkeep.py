"""Update one fit: revise old values, limit the pull of outliers, and tell how they surprised."""

from dataclasses import replace
from typing import Any, NamedTuple

from pyssf.inputs.sample import Sample
from pyssf.inputs.sizes import Covariates
from pyssf.inputs.timeline import overlaid
from pyssf.results.estimates import EXACT_FIT
from pyssf.results.history import History
from pyssf.results.predictions import limited
from pyssf.results.state import FitState
from pyssf.system.results import Table


class Arrival(NamedTuple):
    """New values as they came and as they were taken in, with the state that they found."""

    before: FitState
    given: Sample
    taken: Sample

    def surprises(self) -> Table:
        """Return their normal scores, shaped like y."""
        expected = self.before.predictions(1, self.taken)
        return self.given.labels.like_y(expected.normal_scores(self.given.y[None])[0])


def updated(
    state: FitState, y: object, given: Covariates, revise: bool, limit: float | None
) -> tuple[FitState, Arrival | None]:
    """Read new observations, and take them in."""
    if revise:
        state, new = _revised(state, y, given)
    else:
        new = state.read(y, given)
    if new is None:
        return state, None
    taken = new
    if limit is not None:
        values = limited(new.y[None], lambda y: state.predictions(1, replace(new, y=y[0])), limit)
        taken = replace(new, y=values[0])
    try:
        return state.taking(taken), Arrival(state, new, taken)
    except ValueError:
        if state.estimates.status != EXACT_FIT or state.history is None or state.model is None:
            raise
    return refitted(state, History(taken, state.history).whole()), Arrival(state, new, taken)


def _revised(state: FitState, y: object, given: Covariates) -> tuple[FitState, Sample | None]:
    """Replace the values at earlier times. Returns the later ones too, if there are any."""
    old = state.whole
    n = len(old.y)
    timeline = state.timeline.rewound(old.labels)
    values, rows = timeline.read(y, old.y.shape[1], need_labels=True)
    if rows.count == 0:
        return state, None
    is_past = rows.count <= n and given == Covariates()
    new = Sample(values, None, old.labels) if is_past else state.sample_of(values, 0, rows, given)
    y_, x, size = (
        overlaid(getattr(old, name), getattr(new, name), rows.given) for name in ("y", "x", "size")
    )
    assert y_ is not None
    whole = Sample(y_, x, old.labels, size)
    later = whole.part(slice(n, None), timeline.labelled(rows.index[n:]))
    return state.run_again(whole.head(n)), later if rows.count > n else None


def refitted(state: FitState, sample: Sample) -> FitState:
    """Estimate the model again on a sample, from the present estimates."""
    model: Any = state.model
    if model is None:
        raise ValueError("a stored CustomModel has lost its function, so it cannot be fitted again")
    refit: FitState = model._refit(state, sample)._state
    return refit
