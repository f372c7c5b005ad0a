"""Read the regressors and sizes of stored series: for new rows, and for the steps ahead."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyssf.inputs.numbers import Floats, Ints, Marks
from pyssf.inputs.observations import Labels
from pyssf.inputs.panels.by_series import EachSeries, LongColumns, SharedValue
from pyssf.inputs.panels.collection import regressors_by_id, sizes_by_id
from pyssf.inputs.panels.history import History
from pyssf.inputs.ragged import groups_of
from pyssf.inputs.regressors import Rows
from pyssf.inputs.sizes import Covariates, read_sizes, usual_sizes


class CovariateReader(NamedTuple):
    """What the caller gave for each entry of an input, and the history that it continues."""

    history: History
    x_of: EachSeries
    size_of: EachSeries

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
        history, catalog, faults = self.history, self.history.catalog, {}
        y, x, sizes = history.split(values)
        is_done = self._fill_together(x, entries, series, rows)
        for j in np.flatnonzero(~is_done | (sizes is not None)).tolist():
            i, entry, first = int(series[j]), int(entries[j]), int(first_rows[j])
            design, seen = catalog.designs[catalog.design_of[i]].given, y[j]
            try:
                given, size = None if is_done[j] else self.x_of(entry), self.size_of(entry)
                if given is not None or not (is_done[j] or purpose == "old"):
                    if purpose == "future":
                        columns = design.columns(first, rows, given)
                    else:
                        y[j], columns = design.beside(seen, first, rows, given)
                    x[j] = 0 if columns is None else columns
                if sizes is not None and (size is not None or purpose != "old"):
                    sizes[j] = self._sizes(i, size, rows, None if purpose == "future" else seen)
                elif sizes is not None:
                    self._sizes(i, sizes[j], Rows(rows.count, rows.purpose, rows.index), seen)
            except ValueError as error:
                faults[i] = str(error)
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
                    x[alike] = givens[number].columns(1, rows, x_of.value)
                else:
                    is_whole, stacked = x_of.stacked(entries[alike], rows)
                    alike = alike[is_whole]
                    columns = givens[number].columns(1, Rows(x[alike, :, :1].size, ""), stacked)
                    x[alike] = np.asarray(columns).reshape(x[alike].shape)
                is_done[alike] = np.isfinite(x[alike]).all(axis=(1, 2))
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
        faults |= reader.fill(values, series, series, rows, lengths[series], "future")
        future[series] = values
    return future, dict(sorted(faults.items()))


def reader_of_one(history: History, given: Covariates) -> CovariateReader:
    """Take the covariates of a single fit."""
    size = given.size(history.catalog.observations.family)
    return CovariateReader(history, SharedValue(given.x), SharedValue(size))


def reader_of_many(history: History, given: Covariates) -> CovariateReader:
    """Take future covariates in any form that `fit_many` takes."""
    catalog = history.catalog
    size, design = given.size(catalog.observations.family), catalog.design
    x = None if isinstance(size, str) and not design.x_used else given.x
    x_of: EachSeries = SharedValue(None)
    if design.x_used:
        x_of = regressors_by_id(x, catalog.form, catalog.ids, design.x_columns)
    elif x is not None and len(catalog.unread) < len(catalog.ids):
        raise ValueError("x is given, but the model has no Regression to use it")
    return CovariateReader(history, x_of, sizes_by_id(given.x, size, catalog.form, catalog.ids))
