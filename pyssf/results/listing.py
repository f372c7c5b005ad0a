"""Results of a batch as long tables, with a row for each id, series and time."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pyssf.inputs.numbers import Floats, Ints, Marks
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.panels.catalog import Catalog
from pyssf.inputs.panels.form import Form, id_array
from pyssf.results.predictions import Predictions
from pyssf.system.results import Table, as_probabilities

if TYPE_CHECKING:
    import pandas as pd


def times_at(indexes: "Sequence[pd.Index | None]", entries: Ints, rows: Ints) -> "pd.Index | None":
    """Look up rows, each in its entry's index. Returns None if some entry has no index."""
    used = np.flatnonzero(np.bincount(entries)).tolist()
    if not used or any(indexes[i] is None for i in used):
        return None
    distinct = {id(index): index for i in used if (index := indexes[i]) is not None}
    offsets = dict(zip(distinct, np.cumsum([0, *map(len, distinct.values())]), strict=False))
    starts = np.zeros(len(indexes), np.intp)
    starts[used] = [offsets[id(indexes[i])] for i in used]
    first, *others = distinct.values()
    return first.append(others)[starts[entries] + rows]


def _series_column(form: Form, series: Sequence[Hashable], which: Ints) -> dict[Hashable, Table]:
    """Name the joint series of some cells."""
    name = "series" + "_" * ("series" in form.columns[:2])
    return {name: id_array(list(series))[which]} if series[1:] else {}


@with_pandas_lock
def rows_table(
    catalog: Catalog,
    entries: Ints,
    rows: Ints,
    columns: dict[str, Floats],
    which: Ints | None = None,
) -> Table:
    """List results at some rows of stored series; `which` says for which of any joint series."""
    form, axis_of = catalog.form, catalog.axis_of[entries]
    steps = catalog.first_step[entries] + rows
    labels = form.ids_at(catalog.ids, entries)
    if which is not None:
        labels |= _series_column(form, catalog.observations.series, which)
    stops = np.zeros(len(catalog.axes), np.intp)
    np.maximum.at(stops, axis_of, steps + 1)
    indexes = [axis.between(0, int(stops[j])).index for j, axis in enumerate(catalog.axes)]
    times = times_at(indexes, axis_of, steps)
    return form.table(labels | {form.columns[1]: rows if times is None else times}, columns)


@dataclass(frozen=True, eq=False)
class Listing:
    """The id, time and series of each cell of (k, T, N) results."""

    form: Form
    ids: Sequence[Hashable]
    series: tuple[Hashable, ...]
    indexes: "Sequence[pd.Index | None]"  # by id
    rows: Ints  # (k, T), positions in the indexes
    counts_rows: bool = True  # show row numbers where there are no labels
    other_rows: Mapping[str, Ints] = field(default_factory=dict)  # more columns of times

    @with_pandas_lock
    def table(self, is_listed: Marks, columns: Mapping[str, ArrayLike]) -> Table:
        """List some cells. The columns broadcast to all of them."""
        entry, which, step = np.nonzero(is_listed.swapaxes(1, 2))
        labels = self.form.ids_at(self.ids, entry) | _series_column(self.form, self.series, which)
        time_rows: dict[Hashable, Ints] = {self.form.columns[1]: self.rows}
        for name, rows in (time_rows | dict(self.other_rows)).items():
            times = times_at(self.indexes, entry, rows[entry, step])
            if times is not None or self.counts_rows:
                labels[name] = rows[entry, step] if times is None else times
        results = {
            name: np.broadcast_to(values, is_listed.shape)[entry, step, which]
            for name, values in columns.items()
        }
        return self.form.table(labels, results)

    def for_nixtla(
        self, predictions: Predictions, actual: Floats | None, name: str, level: ArrayLike | None
    ) -> Table:
        """List predictions under the column names of Nixtla's libraries."""
        if self.series[1:]:
            raise ValueError("Nixtla's tables have one series for each id, but these are joint")
        columns = ({} if actual is None else {"y": actual}) | {name: predictions.mean}
        for coverage in () if level is None else np.atleast_1d(as_probabilities("level", level)):
            names = (f"{name}-{side}-{100 * coverage:g}" for side in ("lo", "hi"))
            columns |= dict(zip(names, predictions.interval(coverage), strict=True))
        ids = ["/".join(map(str, key)) if isinstance(key, tuple) else key for key in self.ids]
        form = Form("long", self.form.backend or "pandas", ("unique_id", "ds", "y"))
        cutoff = dict(zip(["cutoff"], self.other_rows.values(), strict=False))
        listing = replace(self, form=form, ids=ids, counts_rows=True, other_rows=cutoff)
        return listing.table(~np.isnan(predictions.var), columns)


def spread_columns(
    predictions: Predictions, level: ArrayLike | None, quantiles: ArrayLike | None
) -> dict[str, Floats]:
    """Return "mean" and "var", the bounds at one level or at several, and any quantiles."""
    columns = {"mean": predictions.mean, "var": predictions.var}
    levels = np.empty(0) if level is None else as_probabilities("level", level)
    for coverage in levels.ravel().tolist():
        suffix = f"_{100 * coverage:g}" if levels.ndim else ""
        columns[f"lower{suffix}"], columns[f"upper{suffix}"] = predictions.interval(coverage)
    if quantiles is not None:
        for probability in np.atleast_1d(as_probabilities("quantiles", quantiles)):
            columns[f"q_{probability:g}"] = predictions.quantile(probability)
    return columns
