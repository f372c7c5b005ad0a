"""Read the regressors and sizes of stored series: for new rows, and for the steps ahead."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyssf.inputs.numbers import Floats, Ints, Marks
from pyssf.inputs.observations import Labels
from pyssf.inputs.panels.by_series import (
    EachSeries,
    LongColumns,
    SharedValue,
    at_rows,
    without_copies,
)
from pyssf.inputs.panels.collection import Collection, Stored, regressors_by_id, sizes_by_id
from pyssf.inputs.panels.history import ZERO, History
from pyssf.inputs.ragged import groups_of
from pyssf.inputs.regressors import Rows
from pyssf.inputs.sizes import Covariates, read_sizes, require_one_reading, usual_sizes


class CovariateReader(NamedTuple):
    """What the caller gave for each entry of an input, and the history that it continues."""

    history: History
    x_of: EachSeries
    size_of: EachSeries

    @classmethod
    def of(cls, history: History, given: Collection) -> "CovariateReader":
        """Take the covariates that came with some entries."""
        return cls(history, given.x_of, given.size_of)

    def fill(
        self,
        values: Floats,
        entries: Ints,
        series: Ints,
        rows: Rows,
        first_rows: Ints,
        purpose: str,
    ) -> dict[int, str]:
        """Write covariates into stored rows, (series, rows, width). Returns why some have none.

        The series share their `rows`, which are "new", "future" or "old". Old rows keep the
        covariates that are not given again, and rows whose y is missing may lack them.
        """
        y, x, sizes = self.history.split(values)
        is_done, faults = self._fill_together(x, entries, series, rows), {}
        for j in np.flatnonzero(~is_done | (sizes is not None)).tolist():
            i, entry, first = int(series[j]), int(entries[j]), int(first_rows[j])
            try:
                if not is_done[j]:
                    given = without_copies(self.x_of(entry), rows.index)
                    self._fill_x(i, y[j], x[j], given, rows, first, purpose)
                size = without_copies(self.size_of(entry), rows.index)
                if sizes is not None and (size is not None or purpose != "old"):
                    sizes[j] = self._sizes(i, size, rows, None if purpose == "future" else y[j])
                elif sizes is not None:
                    self._sizes(i, sizes[j], Rows(rows.count, rows.purpose, rows.index), y[j])
            except ValueError as error:
                faults[j] = str(error)
        return faults

    def _fill_x(
        self, i: int, y: Floats, x: Floats, given: object, rows: Rows, first: int, purpose: str
    ) -> None:
        catalog = self.history.catalog
        design = catalog.designs[catalog.design_of[i]].given
        if purpose == "old":
            if given is not None:
                columns = design.columns(first, rows, given, np.zeros(rows.count, bool))
                x[:] = np.where(np.isnan(columns), x, columns)
            if not (np.isnan(x).any(axis=1) & ~np.isnan(y).all(axis=1)).any():
                return
        if purpose == "future":
            columns = design.columns(first, rows, given)
        else:
            y[:], columns = design.beside(y, first, rows, given)
        x[:] = 0 if columns is None else columns

    def fill_new(
        self, values: Floats, entries: Ints, series: Ints, rows: Rows, first_rows: Ints, n_old: int
    ) -> dict[tuple[int, int], str]:
        """Fill the rows of an update, whose first `n_old` hold their stored covariates.

        Returns, by position in `values`, why some rows have none. Those stay as they were.
        """
        N, before = self.history.n_series, values.copy()
        purpose, faults = "old" if n_old == rows.count else "new", dict[tuple[int, int], str]()
        for j, why in self.fill(values, entries, series, rows, first_rows, purpose).items():
            values[j] = before[j]
            one = values[j : j + 1], int(entries[j]), series[j : j + 1], int(first_rows[j])
            by_row = self._fill_by_row(*one, rows, n_old)
            if by_row and not n_old:
                by_row[min(by_row)] = why  # which counts rows as the caller does
            faults |= {(j, t): fault for t, fault in by_row.items()}
        if values.shape[2] > N:
            x, sizes = self.history.split(values[:, :n_old])[1:]
            old_y, old_x, old_sizes = self.history.split(before[:, :n_old])
            np.copyto(x, old_x, where=np.isnan(x))
            if sizes is not None and old_sizes is not None:
                np.copyto(sizes, old_sizes, where=np.isnan(old_y))
                np.nan_to_num(values[..., -N:], copy=False, nan=1)
        return faults

    def _fill_by_row(
        self, values: Floats, entry: int, series: Ints, first: int, rows: Rows, n_old: int
    ) -> dict[int, str]:
        """Read each row of one series that has a value by itself, so that a bad one is alone."""
        given, faults = np.arange(rows.count)[rows.given], {}
        for t in np.flatnonzero(~np.isnan(self.history.split(values[0])[0]).all(axis=1)).tolist():
            by_count = {len(given): np.flatnonzero(given == t), rows.count: np.array([t])}
            row, purpose = values[:, t : t + 1].copy(), "old" if t < n_old else "new"
            one = Rows(1, rows.purpose, None if rows.index is None else rows.index[t : t + 1])
            try:
                require_one_reading(self.size_of(entry), self.history.n_series, rows)
                x, size = (at_rows(of(entry), by_count) for of in (self.x_of, self.size_of))
            except ValueError as error:
                faults[t] = str(error)
                continue
            reader = CovariateReader(self.history, SharedValue(x), SharedValue(size))
            if why := reader.fill(row, ZERO, series, one, ZERO + first + t, purpose):
                faults[t] = why[0]
            else:
                values[:, t : t + 1] = row
        return faults

    def _fill_together(self, x: Floats, entries: Ints, series: Ints, rows: Rows) -> Marks:
        """Read at once the regressors of the series that have a finite value for every row."""
        catalog, x_of, is_done = self.history.catalog, self.x_of, np.zeros(len(series), bool)
        if isinstance(x_of, SharedValue) and x_of.value is None:
            return is_done | (not x.shape[2])
        if len(series) == 1 or not isinstance(x_of, SharedValue | LongColumns):
            return is_done
        givens = [design.given for design in catalog.designs]
        numbers = {given: number for number, given in enumerate(givens)}
        kind_of = np.array([numbers[given] for given in givens], np.intp)[catalog.design_of[series]]
        for number, alike in groups_of(kind_of):
            with suppress(ValueError):  # which each series then meets by itself
                if isinstance(x_of, SharedValue):
                    columns = np.asarray(givens[number].columns(1, rows, x_of.value))
                    is_finite = np.full(len(alike), np.isfinite(columns).all())
                else:
                    is_whole, stacked = x_of.stacked(entries[alike], rows)
                    alike, count = alike[is_whole], int(is_whole.sum()) * rows.count
                    read = givens[number].columns(
                        1, Rows(count, ""), stacked, np.zeros(count, bool)
                    )
                    columns = np.asarray(read).reshape(len(alike), *x.shape[1:])
                    is_finite = np.isfinite(columns).all(axis=(1, 2))
                    columns = columns[is_finite]
                x[alike[is_finite]], is_done[alike[is_finite]] = columns, True
        return is_done

    def _sizes(self, i: int, given: object, rows: Rows, y: Floats | None) -> Floats:
        history, observations = self.history, self.history.catalog.observations
        n = int(history.rows.lengths[i])
        past_y, _, past_sizes = history.split(history.rows.at(np.full(n, i), np.arange(n)))
        assert observations.family
        assert past_sizes is not None
        form = history.catalog.axis(i).labels
        if form.columns is None:
            form = Labels(False, series_names=observations.names)
        usual = usual_sizes(past_y, past_sizes)
        return read_sizes(observations.family, given, rows, form, usual, y)


def read_future(
    reader: CovariateReader, steps: int, is_wanted: Marks
) -> tuple[Floats, dict[int, str]]:
    """Return the next stored rows of each series, (k, steps, width), and why some have none."""
    history, catalog, faults = reader.history, reader.history.catalog, dict[int, str]()
    lengths, wanted = history.rows.lengths, np.flatnonzero(is_wanted)
    future, ends = np.ones((len(lengths), steps, history.rows.width)), catalog.first_step + lengths
    for _, at in groups_of((ends * len(catalog.axes) + catalog.axis_of)[wanted]):
        series = wanted[at]
        axis, end = catalog.axis(series[0]), int(ends[series[0]])
        index = axis.between(end, end + steps).index if axis.has_rule else None
        rows, values = Rows(steps, f"the {steps} steps ahead", index), future[series]
        by_position = reader.fill(values, series, series, rows, lengths[series], "future")
        faults |= {int(series[j]): why for j, why in by_position.items()}
        future[series] = values
    return future, dict(sorted(faults.items()))


def reader_of_one(history: History, given: Covariates) -> CovariateReader:
    """Take the covariates of a single fit."""
    size = given.size(history.catalog.observations.family)
    return CovariateReader(history, SharedValue(given.x), SharedValue(size))


def reader_of_many(history: History, given: Covariates) -> CovariateReader:
    """Take future covariates in any form that `fit_many` takes."""
    catalog, stored = history.catalog, Stored(history.catalog.ids, history.catalog.design)
    size, design = given.size(catalog.observations.family), catalog.design
    x = None if isinstance(size, str) and not design.x_used else given.x
    x_of: EachSeries = SharedValue(None)
    if design.x_used:
        x_of = regressors_by_id(x, catalog.form, catalog.ids, design.x_columns, stored)
    elif x is not None and len(catalog.unread) < len(catalog.ids):
        raise ValueError("x is given, but the model has no Regression to use it")
    return CovariateReader(history, x_of, sizes_by_id(given.x, size, catalog.form, stored))
