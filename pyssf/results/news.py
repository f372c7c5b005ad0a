"""Split the change in an estimate among the values that were released or revised."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyssf.inputs.numbers import Floats, Marks
from pyssf.inputs.observations import Labels
from pyssf.inputs.regressors import Rows
from pyssf.inputs.rows import find_row
from pyssf.inputs.timeline import overlaid
from pyssf.results import plots
from pyssf.results.history import Checkpoint
from pyssf.results.state import FitState
from pyssf.system.results import Table
from pyssf.system.stacked import Stacked

FARTHEST = 1000  # times after the data, for the estimate


@dataclass(frozen=True, eq=False, repr=False)
class News:
    """Why the estimate of one signal has moved, made by `Fit.news`.

    Attributes
    ----------
    before, after : float
        The estimate from the fit's data, and from the newer ones.
    std_error_before, std_error_after : float
        Theirs, given the parameters.
    """

    before: float
    after: float
    std_error_before: float
    std_error_after: float
    _columns: dict[str, Any]
    _labels: Labels
    _target: str

    def table(self) -> Table:
        """List each value that has changed.

        Returns
        -------
        DataFrame, or dict of arrays if y was not a pandas object
            With its "time" and "series"; its "kind": "release", "revision" or "withdrawal"; what
            was "expected" and its "actual" value; and the "weight" by which their difference makes
            its "impact". The impacts add up to ``after - before``.
        """
        return self._labels.listed(self._columns)

    def plot(self) -> Any:
        """Draw the impacts of the series that matter most. Returns a matplotlib figure."""
        title = f"{self._target} from {self.before:.4g} to {self.after:.4g}"
        series, kinds, impacts = (self._columns[own] for own in ("series", "kind", "impact"))
        return plots.plot_impacts(series, kinds, impacts, title)

    def __repr__(self) -> str:
        count = len(self._columns["impact"])
        return f"<News of {count} values: from {self.before:.6g} to {self.after:.6g}>"


class _Smoother:
    """Runs a system on the rows from the first change on."""

    def __init__(self, system: Stacked, t: int, i: int) -> None:
        self.plan, self.t, self.i = system.plan(quiet=True, plain=True), t, i
        self.m = system.n_states
        self.loadings = system.phi.between(t, t + 1)[0, self.m + i]

    def estimates(self, y: Floats) -> tuple[Floats, float, float]:
        """Return the expected y, and the target's mean and standard error."""
        found = self.plan.smooth(y)
        if np.isinf(var := found["signal_var"][self.t, self.i]):
            raise ValueError("the data do not determine that estimate, so it has no news")
        return (
            found["signal"] + found["disturbance"][:, self.m :],
            float(found["signal"][self.t, self.i]),
            float(var**0.5),
        )

    def weights(self, y: Floats) -> Floats:
        """Return the slope of the target in each value."""
        return np.asarray(self.loadings @ self.plan.weights(0 * y, self.t)[0])


def _newer_data(
    state: FitState, y: Any, at: Any, x: Any
) -> tuple[Floats, Floats | None, Labels, int]:
    """Return y and its regressors until the time of the estimate, their labels, and its row."""
    old, timeline = state.sample, state.timeline
    n, is_labelled = len(old.y), old.labels.index is not None and timeline.has_rule
    values, rows = (timeline.rewound(old.labels) if is_labelled else timeline).read(
        y, old.y.shape[1]
    )
    if len(values) < n and (rows.given is ... or not is_labelled):
        raise ValueError(
            f"the newer y has {len(values)} rows and no dates; expected all {n} of the fit, or more"
        )
    newer = overlaid(old.y, values, rows.given)
    assert newer is not None
    labels = (
        old.labels.continued(len(newer) - n + FARTHEST)
        if is_labelled
        else Labels(False, None, old.labels.series_names)
    )
    t = find_row(at, labels, len(newer) + FARTHEST, f"at={at!r}", quarter_ends=True)
    steps = max(t + 1, len(newer)) - n
    later = Rows(
        steps,
        "the rows after the fit's",
        None if labels.index is None else labels.index[n : n + steps],
    )
    columns = state.design.columns(n, later, x) if steps else None
    columns = old.x if columns is None or old.x is None else np.vstack([old.x, columns])
    return (
        np.pad(newer, [(0, n + steps - len(newer)), (0, 0)], constant_values=np.nan),
        columns,
        labels,
        t,
    )


def find_news(state: FitState, y: Any, at: Any, series: object, x: Any) -> News:
    """Go from the old values to those that both vintages have, revise those, and add the new."""
    if type(state) is not FitState:
        raise ValueError(
            "news needs a linear model: one Gaussian fit, such as a member of an average"
        )
    newer, columns, labels, t = _newer_data(state, y, at, x)
    old = np.pad(
        state.sample.y, [(0, len(newer) - len(state.sample.y)), (0, 0)], constant_values=np.nan
    )
    had, has = ~np.isnan(old), ~np.isnan(newer)
    kinds: dict[str, Marks] = {
        "withdrawal": had & ~has,
        "revision": had & has & (old != newer),
        "release": has & ~had,
    }
    first = int(np.flatnonzero(((old != newer) & (had | has)).any(axis=1)).min(initial=t))
    state.estimates.require_times(len(newer))
    start = Checkpoint(
        0, None, old[: first + 1], None if columns is None else columns[: first + 1]
    ).advanced(state.estimates)
    rest = slice(start.time, None)
    system = state.estimates.system(
        start.time, None if columns is None else columns[rest], start.sigma
    )
    smoother = _Smoother(system, t - start.time, state.sample.position(series))

    vintages = [
        own[rest] for own in (old, np.where(has, old, np.nan), np.where(had, newer, np.nan), newer)
    ]
    found = [smoother.estimates(vintages[0])]
    parts = []
    for j, (name, marks) in enumerate(kinds.items()):
        rows, which = np.nonzero(marks[rest])
        found.append(smoother.estimates(vintages[j + 1]) if len(rows) else found[-1])
        expected, actual = [
            (old[rest], found[-1][0]),
            (old[rest], newer[rest]),
            (found[-2][0], newer[rest]),
        ][j]
        weights = smoother.weights(vintages[j + (j == 2)])[rows, which] if len(rows) else rows * 0.0
        parts.append(
            [
                rows + start.time,
                which,
                np.full(len(rows), name, object),
                expected[rows, which],
                actual[rows, which],
                weights,
            ]
        )
    rows, which, kind, expected, actual, weights = map(np.concatenate, zip(*parts, strict=True))
    table = {
        "time": rows if labels.index is None else labels.index[rows],
        "series": np.array(state.sample.labels.names(old.shape[1]), object)[which],
        "kind": kind,
        "expected": expected,
        "actual": np.where(kind == "withdrawal", np.nan, actual),
        "weight": weights,
        "impact": weights * (actual - expected),
    }
    target = f"{state.sample.labels.names(old.shape[1])[state.sample.position(series)]} at {at}"
    (_, before, error_before), (_, after, error_after) = found[0], found[-1]
    return News(before, after, error_before, error_after, table, state.sample.labels, target)
