"""Take later or revised values into an adjustment whose model is frozen."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyssf.adjust.candidate import Candidate
from pyssf.adjust.effects import Given, Terms
from pyssf.adjust.preadjustment import Search
from pyssf.adjust.search import Settings, at_estimates, decay_of, effects_again
from pyssf.inputs.sample import joined
from pyssf.inputs.timeline import Timeline, overlaid

OPEN_TIMES = 6  # the latest, whose outliers may yet turn out to be of another kind


def continued(best: Candidate, settings: Settings, y: Any, x: Any, revise: bool) -> Candidate:
    """Return the candidate over the longer series."""
    old, n = best.data, len(best.data.y)
    terms = old.effects.terms if old.effects else Terms(Given(), decay=decay_of(old))
    timeline, first = Timeline.after(old.labels), 0 if revise else n
    values, rows = (timeline.rewound(old.labels) if revise else timeline).read(y, 1, revise)
    if rows.count == 0:
        return best
    given, labels = terms.given, old.labels
    is_past = first + rows.count <= n and x is None
    columns = None if is_past else given.design.columns(first, rows, x, ~np.isnan(values[:, 0]))
    pairs = (old.y, values), (given.columns, None if columns is None else np.nan_to_num(columns))
    values, columns = (overlaid(*own, rows.given) if revise else joined(*own) for own in pairs)  # type: ignore[assignment]
    if best.choice.form != "additive" and (values <= 0).any():
        raise ValueError(
            "a new value is not positive, and the model is multiplicative; adjust the series afresh"
        )
    if labels.index is not None and len(values) > n:
        from pyssf.inputs import dates

        index = dates.appended(labels.index, labels.calendar, rows.index[n - first :])
        labels = replace(labels, index=index, spelling=None)
    data = replace(old, y=values, labels=labels, effects=None)

    if old.effects or (
        settings.outliers and best.choice.form != "dynamic" and not best.choice.trading_day
    ):
        changed = np.flatnonzero(~np.isclose(values[:n], old.y, 1e-12, 0, equal_nan=True))
        search = Search((), settings.outliers, int(changed.min(initial=max(n - OPEN_TIMES, 0))))
        model, extra_var = (
            (old.effects.model, old.effects.extra_var)
            if old.effects
            else ((best.choice, best.params), np.zeros(n))
        )
        terms = terms._replace(given=replace(given, columns=columns))
        data = replace(data, effects=effects_again(data, terms, model, extra_var, search))
    return at_estimates(best.choice, best.params, best.status, data, settings.method)
