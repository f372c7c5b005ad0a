"""Forecasts of every series in a batch."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyssf._limits import check_bytes
from pyssf.batch.chosen import Chosen
from pyssf.batch.frames import id_array
from pyssf.batch.panel import ONE_SERIES, Panel
from pyssf.batch.reading import sizes_for
from pyssf.batch.solving import Solved
from pyssf.batch.tables import regressors_by_id, sizes_by_id
from pyssf.batch.threads import in_chunks
from pyssf.description.design import known
from pyssf.families.base import read_family
from pyssf.families.sizes import Covariates
from pyssf.inputs.numbers import Floats, frozen
from pyssf.inputs.observations import Labels
from pyssf.inputs.regressors import Rows
from pyssf.inputs.sample import joined
from pyssf.inputs.timeline import Timeline
from pyssf.inputs.turns import in_turn
from pyssf.results.compound import Compound
from pyssf.results.mixture import Mixture
from pyssf.results.nongaussian import NonGaussianState
from pyssf.results.skew import GRID, may_be_skewed
from pyssf.system.results import Table, central_interval


@dataclass(frozen=True, eq=False, repr=False)
class Forecasts:
    """Forecasts of k series. Those of a series without a fit are NaN.

    Attributes
    ----------
    mean, var : (k, steps)
        For pandas input, DataFrames with a row for each id. Their columns are dates if the input
        was a wide table, and else the steps 1, 2, ... For joint series they are (k, steps, N), or
        DataFrames with a row for each id and series.
    """

    mean: Table
    var: Table
    _form: Any
    _ids: list[Any]
    _ahead: list[Any]  # each series' future index, or None; shared where equal
    _distribution: Any = None  # as in `Forecast`
    _series: tuple[object, ...] = ONE_SERIES

    def interval(self, level: float = 0.95) -> tuple[Table, Table]:
        """Return the central interval that holds each future value with probability `level`.

        Parameters
        ----------
        level : float
            Between 0 and 1.

        Returns
        -------
        lower, upper : shaped like `mean`
        """
        return central_interval(self, level)

    @in_turn
    def table(self, level: float = 0.95) -> Table:
        """List the forecasts, with one row for each series that has a fit and each step.

        Parameters
        ----------
        level : float
            Of the interval.

        Returns
        -------
        A table of the input's library, or else a dict of arrays
            With the id, "series" for joint series, the time if all series have labels, "step",
            "mean", "var", "lower" and "upper".
        """
        steps, N = np.shape(self.mean)[1], len(self._series)
        kept = np.flatnonzero(~np.isnan(_by_row(self.var)[:, 0]))
        labels = self._form.ids_at(self._ids, np.repeat(kept // N, steps))
        if N > 1:
            name = "series" + "_" * ("series" in self._form.columns[:2])
            labels[name] = np.repeat(id_array(list(self._series))[kept % N], steps)
        ahead = [self._ahead[i] for i in kept // N]
        if ahead and all(index is not None for index in ahead):
            distinct = {id(index): index for index in ahead}
            first, *others = distinct.values()
            start = {key: steps * position for position, key in enumerate(distinct)}
            rows = np.add.outer([start[id(index)] for index in ahead], np.arange(steps))
            labels[self._form.columns[1]] = first.append(others)[rows.ravel()]
        columns = {"step": np.tile(np.arange(1, steps + 1), len(kept))}
        names, values = (
            ("mean", "var", "lower", "upper"),
            (self.mean, self.var, *self.interval(level)),
        )
        columns |= {n: _by_row(v)[kept].ravel() for n, v in zip(names, values, strict=True)}
        return self._form.table(labels, columns)

    def __repr__(self) -> str:
        return f"<Forecasts of {len(self._ids)} series, {np.shape(self.mean)[1]} steps ahead>"


def _by_row(values: Table) -> Floats:
    """Return a row for each id and series."""
    array = np.asarray(values)
    return array if array.ndim == 2 else array.swapaxes(1, 2).reshape(-1, array.shape[1])


@in_turn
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
    solved: Solved | Chosen, steps: int, given: Covariates, ahead: list[tuple[Labels, bool]]
) -> tuple[Floats | None, Floats | None]:
    """Return the regressors with `steps` more rows after each series; and the future sizes."""
    panel, x = solved.panel, given.x
    size = given.size(read_family(panel.observations.family))
    if panel.x is None and x is not None and not isinstance(size, str):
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
                future = future if future is None else np.where(panel.idle[i], 0, future)
                if (own := sizes_for(panel.observations, size_of(i), rows, None, past)) is not None:
                    sizes[i] = own.reshape(steps, -1)
        except ValueError as error:
            raise ValueError(f"for the series {panel.ids[i]!r}, {error}") from None
        blocks += [past.x, future]
    return known(joined(*blocks)), None if panel.size is None else sizes


def _laid_out(panel: Panel, values: Floats) -> Floats:
    """Give (k, steps, N) values the shape of the results."""
    if values.shape[2] > 1 and panel.form.backend != "pandas":
        return values
    return np.ascontiguousarray(_by_row(values))


def _compound(solved: Solved, signal: Floats, sizes: Floats, x: Floats | None) -> Compound:
    """Return the distribution of y, given the moments of its signal, (2, k, steps, N)."""
    description = solved.description
    assert description.family
    values = description.family_values(description.typical(solved.params))

    def flat(array: Any) -> Any:
        return _laid_out(solved.panel, np.broadcast_to(array, sizes.shape)).ravel()

    family = description.family(
        flat(sizes), {name: flat(own[:, None]) for name, own in values.items()}
    )
    (mean, var), (count, steps, N), bounds = signal.copy(), sizes.shape, solved.panel.bounds
    skew, sd = dict[int, Floats](), np.sqrt(var)
    for i in np.flatnonzero(may_be_skewed(sd) & (not family.is_noise)).tolist():
        state = solved.fit(i)._state
        assert isinstance(state, NonGaussianState)
        if found := state.skew(
            steps, None if x is None else x[bounds[i + 1] + i * steps :][:steps]
        ):
            mean[i].flat, sd[i].flat, skew[i] = found
    if not skew:
        return Compound(family, flat(mean), flat(sd))
    factors = np.zeros((count, steps * N, len(GRID)))
    factors[list(skew)] = list(skew.values())
    elements = flat(np.arange(sizes.size).reshape(sizes.shape))
    return Compound(family, flat(mean), flat(sd), factors.reshape(-1, len(GRID))[elements])


def forecast(
    solved: Solved | Chosen, steps: int, given: Covariates, threads: int | None
) -> Forecasts:
    """Forecast on threads."""
    panel, series = solved.panel, solved.panel.observations.series
    check_bytes(16 * len(panel.ids) * len(series) * steps, "the forecasts")
    ahead = _labels_ahead(panel, steps)
    regressors, sizes = _future(solved, steps, given, ahead)

    def work(first: int, stop: int, flag: bytearray) -> Floats:
        return solved.forecast(first, stop, steps, regressors, flag)

    parts = in_chunks(work, len(panel.ids), threads, False)
    moments = np.concatenate([np.empty((2, 0, steps * len(series))), *parts], axis=1)
    distribution: Mixture | Compound | None = None
    if isinstance(solved, Chosen):
        distribution = mixture = solved.mixture(moments, [labels for labels, _ in ahead])
        moments = np.array([mixture.centre, mixture.squared_error])
    moments = moments.reshape(2, len(panel.ids), steps, len(series))
    moments[:, ~solved.succeeded] = np.nan
    mean, var = (_laid_out(panel, values) for values in moments)
    if isinstance(solved, Solved) and sizes is not None:
        distribution = _compound(solved, moments, sizes, regressors)
        mean, var = (values.reshape(mean.shape) for values in distribution.moments())
    indexes = [labels.index for labels, _ in ahead]
    dated = [index for index, ok in zip(indexes, solved.succeeded, strict=True) if ok]
    is_shared = panel.form.kind == "wide" and dated and all(index is dated[0] for index in dated)
    columns = dated[0] if is_shared else range(1, steps + 1)
    mean, var = (by_id(panel, values, columns, series) for values in (mean, var))
    return Forecasts(mean, var, panel.form, panel.ids, indexes, distribution, series)
