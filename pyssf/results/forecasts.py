"""Forecasts of every series in a batch."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyssf._limits import check_bytes
from pyssf.batch.chosen import Chosen
from pyssf.batch.predicting import Future, Horizon, predict
from pyssf.batch.solving import Solved
from pyssf.families.base import read_family
from pyssf.inputs.design import known
from pyssf.inputs.numbers import Floats, frozen
from pyssf.inputs.observations import Labels
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.panels.collection import regressors_by_id, sizes_by_id
from pyssf.inputs.panels.form import id_array
from pyssf.inputs.panels.panel import ONE_SERIES, Panel
from pyssf.inputs.panels.reading import sizes_for
from pyssf.inputs.regressors import Rows
from pyssf.inputs.sample import joined
from pyssf.inputs.sizes import Covariates
from pyssf.inputs.timeline import Timeline
from pyssf.results.listing import Listing, spread_columns
from pyssf.results.predictions import Predictions
from pyssf.system.results import Table, as_probabilities, shaped_like, side_by_side


@dataclass(frozen=True, eq=False, repr=False)
class Forecasts:
    """Forecasts of k series. Those of a series without a fit are NaN.

    Attributes
    ----------
    mean, var : (k, steps)
        For pandas input, DataFrames with a row for each id. Their columns are dates if the input
        was a wide table, and else the steps 1, 2, ... For joint series they are (k, steps, N), or
        DataFrames with a row for each id and series. From `Batch.predict`, they have a column for
        each row of the longest series.
    """

    mean: Table
    var: Table
    _form: Any
    _ids: list[Any]
    _ahead: list[Any]  # each series' future index, or None; shared where equal
    _distribution: Any = None  # as in `Forecast`
    _series: tuple[object, ...] = ONE_SERIES
    _past: tuple[int, Floats] | None = None  # for predictions of the sample: their step, and y

    def _unlabelled(self, values: Table) -> Floats:
        """Return (k, steps, N)."""
        array, N = np.asarray(values), len(self._series)
        if array.ndim == 3:
            return array
        return array.reshape(len(self._ids), N, array.shape[1]).swapaxes(1, 2)

    def _labelled(self, values: Floats) -> Table:
        return shaped_like(self.mean, values if np.ndim(self.mean) == 3 else _by_row(values))

    @property
    def _predictions(self) -> Predictions:
        return Predictions(*map(self._unlabelled, (self.mean, self.var)), self._distribution)  # type: ignore[call-arg, arg-type]

    @property
    def _listing(self) -> Listing:
        rows = np.broadcast_to(np.arange(np.shape(self.mean)[1]), self._predictions.mean.shape[:2])
        return Listing(self._form, self._ids, self._series, self._ahead, rows, bool(self._past))

    def interval(self, level: ArrayLike = 0.95) -> tuple[Table, Table]:
        """Return the central interval that holds each future value with probability `level`.

        Parameters
        ----------
        level : float or sequence of float
            Between 0 and 1.

        Returns
        -------
        lower, upper : shaped like `mean`
            For several levels, as `quantile` gives several.
        """
        levels = as_probabilities("level", level)
        if levels.ndim:
            lower, upper = zip(*map(self.interval, levels), strict=True)
            return side_by_side(lower, levels.tolist()), side_by_side(upper, levels.tolist())
        bounds = self._predictions.interval(float(levels))
        return self._labelled(bounds[0]), self._labelled(bounds[1])

    def quantile(self, probability: ArrayLike) -> Table:
        """Return the least value that is reached with a probability, or with each of several.

        Parameters
        ----------
        probability : float or sequence of float
            Between 0 and 1.

        Returns
        -------
        shaped like `mean`
            Several probabilities add a last axis; in pandas, a last level of the columns.
        """
        chances = as_probabilities("probability", probability)
        if chances.ndim:
            return side_by_side([*map(self.quantile, chances)], chances.tolist())
        return self._labelled(self._predictions.quantile(float(chances)))

    def table(self, level: ArrayLike | None = 0.95, *, quantiles: ArrayLike | None = None) -> Table:
        """List the forecasts, with one row for each series that has a fit and each step.

        Parameters
        ----------
        level : float, sequence of float or None
            Of the interval. Several give "lower_80", "upper_80" and so on.
        quantiles : sequence of float, optional
            Each gives a column such as "q_0.9".

        Returns
        -------
        A table of the input's library, or else a dict of arrays
            With the id, "series" for joint series, the time if all series have labels, "step",
            "mean", "var", "lower" and "upper". Predictions of the sample also have "actual".
        """
        found = self._predictions
        columns: dict[str, Any] = {"step": np.arange(1, found.mean.shape[1] + 1)[:, None]}
        if self._past:
            columns["step"], columns["actual"] = self._past
        columns |= spread_columns(found, level, quantiles)
        return self._listing.table(~np.isnan(found.var), columns)

    def to_nixtla(self, name: str = "pyssf", level: ArrayLike | None = None) -> Table:
        """List the forecasts as utilsforecast and hierarchicalforecast take them.

        Parameters
        ----------
        name : str
            Of the model, and so of the column of means.
        level : float or sequence of float, optional
            For columns such as "pyssf-lo-80".

        Returns
        -------
        A table of the input's library, or else of pandas
            With "unique_id" and "ds"; for predictions of the sample also "y".
        """
        actual = self._past[1] if self._past else None
        return self._listing.for_nixtla(self._predictions, actual, name, level)

    def __repr__(self) -> str:
        return f"<Forecasts of {len(self._ids)} series, {np.shape(self.mean)[1]} steps ahead>"


def _by_row(values: Floats) -> Floats:
    """Give (k, steps, N) values a row for each id and series."""
    return values.swapaxes(1, 2).reshape(-1, values.shape[1])


@with_pandas_lock
def by_id(
    panel: Panel, values: Floats, columns: Any, series: tuple[object, ...] = ONE_SERIES
) -> Table:
    """Label the rows of values, which has one for each id and series, if the input was pandas."""
    if panel.form.backend != "pandas":
        return frozen(values)
    import pandas as pd

    ids: list[Any] = panel.ids
    names, rows = panel.form.id_columns, np.repeat(np.arange(len(panel.ids)), len(series))
    widths = {len(key) if isinstance(key, tuple) else 0 for key in panel.ids}
    if len(widths) == 1 and (width := widths.pop()):
        levels = [id_array([key[j] for key in ids])[rows] for j in range(width)]
        names = names if len(names) == width else [None] * width
    else:
        levels, names = [id_array(panel.ids)[rows]], names[:1]
    if series[1:]:
        levels, names = (
            [*levels, np.tile(id_array(list(series)), len(panel.ids))],
            [*names, "series"],
        )
    levels = [pd.Index(own.tolist(), tupleize_cols=False) for own in levels]
    index = (
        pd.MultiIndex.from_arrays(levels, names=names) if levels[1:] else levels[0].rename(names[0])
    )
    return pd.DataFrame(frozen(values), index, columns, copy=False)


def _labels_ahead(panel: Panel, steps: int) -> list[tuple[Labels, bool]]:
    def ahead(labels: Labels) -> tuple[Labels, bool]:
        timeline = Timeline.after(labels)
        return timeline.ahead(steps), timeline.has_rule

    found = {key: ahead(labels) for key, labels in {id(own): own for own in panel.labels}.items()}
    return [found[id(labels)] for labels in panel.labels]


def _future(
    solved: Solved | Chosen,
    steps: int,
    given: Covariates,
    ahead: list[tuple[Labels, bool]],
    failures: dict[int, str] | None,
) -> tuple[Floats | None, Floats | None]:
    """Return the regressors with `steps` more rows after each series; and the future sizes."""
    panel, x = solved.panel, given.x
    size = given.size(read_family(panel.observations.family))
    if panel.x is None and x is not None and not isinstance(size, str) and solved.succeeded.any():
        raise ValueError("x is given, but the model has no Regression to use it")
    if panel.x is None and panel.size is None:
        return None, None
    x_of = regressors_by_id(
        x if panel.x_used or size is None else None, panel.form, panel.ids, panel.x_columns
    )
    size_of, blocks = sizes_by_id(x, size, panel.form, panel.ids), list[Floats | None]()
    sizes = np.ones((len(ahead), steps, len(panel.observations.series)))
    for i, (succeeded, (labels, has_rule)) in enumerate(zip(solved.succeeded, ahead, strict=True)):
        past, rows = (
            panel.piece(i),
            Rows(steps, f"the {steps} steps ahead", labels.index if has_rule else None),
        )
        future = None if panel.x is None else np.zeros((steps, panel.x.shape[1]))
        try:
            if succeeded:
                future = past.design.columns(len(past.y), rows, x_of(i))
                future = future if future is None else np.where(solved.idle[i], 0, future)
                if (own := sizes_for(panel.observations, size_of(i), rows, None, past)) is not None:
                    sizes[i] = own.reshape(steps, -1)
        except ValueError as error:
            if failures is None:
                raise ValueError(f"for the series {panel.ids[i]!r}, {error}") from None
            failures[i] = str(error)
        blocks += [past.x, future]
    return known(joined(*blocks)), None if panel.size is None else sizes


def _laid_out(panel: Panel, values: Floats) -> Floats:
    """Give (k, steps, N) values the shape of the results."""
    if values.shape[2] > 1 and panel.form.backend != "pandas":
        return values
    return np.ascontiguousarray(_by_row(values))


def _wrapped(
    solved: Solved | Chosen, found: Predictions, indexes: list[Any], numbers: range
) -> Forecasts:
    panel, series = solved.panel, solved.panel.observations.series
    dated = [index for index, ok in zip(indexes, solved.succeeded, strict=True) if ok]
    is_shared = panel.form.kind == "wide" and dated and all(index is dated[0] for index in dated)
    columns = dated[0] if is_shared and dated[0] is not None else numbers
    mean, var = (
        by_id(panel, _laid_out(panel, own), columns, series) for own in (found.mean, found.var)
    )
    return Forecasts(mean, var, panel.form, panel.ids, indexes, found.distribution, series)


def forecast(
    solved: Solved | Chosen,
    steps: int,
    given: Covariates,
    cumulative: bool,
    threads: int | None,
    failures: dict[int, str] | None = None,
) -> Forecasts:
    """Forecast the times after each series. Missing x is an error, or joins `failures`."""
    panel = solved.panel
    check_bytes(16 * len(panel.ids) * len(panel.observations.series) * steps, "the forecasts")
    ahead = _labels_ahead(panel, steps)
    future = Future(
        [labels for labels, _ in ahead], *_future(solved, steps, given, ahead, failures)
    )
    origins = np.diff(panel.bounds)[:, None]
    origins[[*(failures or ())]] = -1
    found = predict(solved, Horizon(origins, steps, 0, future, cumulative), threads)
    return _wrapped(solved, found, [own.index for own in future.labels], range(1, steps + 1))


def predict_sample(solved: Solved | Chosen, steps: int, threads: int | None) -> Forecasts:
    """Predict each time of each series from `steps` before it."""
    panel, lengths = solved.panel, np.diff(solved.panel.bounds)
    longest = int(lengths.max(initial=0))
    check_bytes(32 * len(lengths) * longest, "the predictions")
    rows = np.broadcast_to(np.arange(longest), (len(lengths), longest))
    lead = min(steps, longest + 1)  # from further back, nothing is known either
    found = predict(solved, Horizon(rows - (lead - 1), lead, lead - 1), threads)
    found = found.in_sample(((rows < lengths[:, None]) & solved.succeeded[:, None])[..., None])
    wrapped = _wrapped(solved, found, [own.index for own in panel.labels], range(longest))
    return replace(wrapped, _past=(steps, panel.at(rows)))
