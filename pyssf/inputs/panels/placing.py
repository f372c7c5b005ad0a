"""Turn new values into stored rows: their numbers, the gaps before them, and their covariates."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyssf._limits import check_bytes
from pyssf.inputs.axis import Axis
from pyssf.inputs.model_inputs import SeriesReader
from pyssf.inputs.numbers import Floats, Ints
from pyssf.inputs.panels.catalog import Catalog
from pyssf.inputs.panels.covariates import CovariateReader
from pyssf.inputs.panels.history import History
from pyssf.inputs.panels.rejections import Rejection, spelled
from pyssf.inputs.ragged import NO_ROWS, spans
from pyssf.inputs.regressors import Rows

if TYPE_CHECKING:
    import pandas as pd


class Group(NamedTuple):
    """The entries of series that end at one step of one axis, and get rows with the same labels."""

    entries: Ints
    series: Ints
    y: Floats  # (series, rows, N)
    labels: "pd.Index | None"
    may_be_old: bool  # the labels may fall among the stored ones
    until: "pd.Index | None" = None  # the one time up to which absent rows are filled


def missing_rows(history: History, series: Ints, counts: Ints) -> tuple[Ints, Ints, Floats]:
    """Return so many rows without a value after the end of each of some series."""
    check_bytes(8 * int(counts.sum()) * (history.rows.width + 2), "the new rows")
    values = np.full((counts.sum(), history.rows.width), np.nan)
    if (sizes := history.split(values)[2]) is not None:
        sizes[:] = 1
    return series.repeat(counts), spans(history.rows.lengths[series], counts), values


def rejections_at(
    catalog: Catalog, series: Ints, rows: Ints, y: Floats, reasons: list[str]
) -> list[Rejection]:
    """Describe values that were meant for some rows of stored series."""
    times, are_dates = catalog.times(series, rows)
    each = zip(series.tolist(), reasons, y, times.tolist(), are_dates.tolist(), strict=True)
    return [Rejection(catalog.ids[i], why, spelled(row), *when) for i, why, row, *when in each]


class Placer:
    """Collects the stored rows of groups of series."""

    def __init__(self, covariates: CovariateReader, reader: SeriesReader) -> None:
        self.covariates, self.reader = covariates, reader
        self.history, self.catalog = covariates.history, covariates.history.catalog
        self.axes, self.axis_of = list(self.catalog.axes), self.catalog.axis_of.copy()
        self.cells = [(NO_ROWS, NO_ROWS, np.empty((0, self.history.rows.width)))]
        self.rejections: list[Rejection] = []

    def place(self, group: Group) -> tuple[int, Rows, Axis]:
        """Return the step of a group's first row, its rows, and its axis once it has them."""
        i, starts = group.series[0], self.catalog.first_step[group.series]
        axis, end = self.catalog.axis(i), int(starts[0] + self.history.rows.lengths[i])
        past, count = range(int(starts.min()), end), group.y.shape[1]
        first, rows = axis.place(past, group.labels, count, group.until, group.may_be_old)
        later = None if rows.index is None else rows.index[end - first :]
        longer, stop = axis.followed_by(end, later), max(first + rows.count, end)
        for start in () if self.reader.covers_all_times else np.unique(starts).tolist():
            self.reader.check(stop - start, longer.between(start, stop))
        return first, rows, longer

    def add(self, group: Group) -> None:
        """Take a group's rows, or raise if they have no place. One without covariates is blank."""
        (first, rows, axis), history, series = self.place(group), self.history, group.series
        if rows.count == 0:
            return
        if axis is not self.catalog.axis(series[0]):
            self.axis_of[series] = len(self.axes)
            self.axes.append(axis)
        numbers = first - self.catalog.first_step[series, None] + np.arange(rows.count)
        n_old, N = (
            min(int(history.rows.lengths[series[0]] - numbers[0, 0]), rows.count),
            history.n_series,
        )
        values = np.full((len(series), rows.count, history.rows.width), np.nan)
        values[:, n_old:, :N] = self.catalog.form.fill
        values[:, rows.given, :N] = group.y
        if n_old and history.rows.width > N:
            stored = history.rows.at(series.repeat(n_old), numbers[:, :n_old].ravel())
            values[:, :n_old, N:] = stored.reshape(len(series), n_old, -1)[..., N:]
        faults = self.covariates.fill_new(values, group.entries, series, rows, numbers[:, 0], n_old)
        if faults:
            j, t = np.array([*faults]).T
            self.rejections += rejections_at(
                self.catalog, series[j], numbers[j, t], values[j, t, :N], [*faults.values()]
            )
            values[j, t, :N] = np.nan
        is_written = np.arange(rows.count) >= n_old
        is_written[rows.given] = True
        whose = series.repeat(np.count_nonzero(is_written))
        written = values[:, is_written].reshape(-1, values.shape[2])
        self.cells.append((whose, numbers[:, is_written].ravel(), written))

    def collected(self) -> tuple[Catalog, Ints, Ints, Floats]:
        """Return the catalog with any new labels; and the series, numbers and values of rows."""
        series, rows, values = map(np.concatenate, zip(*self.cells, strict=True))
        order, catalog = np.argsort(series, kind="stable"), self.catalog
        if len(self.axes) > len(catalog.axes):
            catalog = catalog.on_axes(tuple(self.axes), self.axis_of)
        return catalog, series[order], rows[order], values[order]
