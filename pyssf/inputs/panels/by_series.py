"""Regressors and sizes by series: one value for all, one for each, or a long table's columns."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pyssf.inputs.numbers import Floats, Ints, Marks, is_pandas
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.regressors import Rows, match_rows
from pyssf.inputs.tables import Frame, for_tables, in_memory, is_table, with_labels

if TYPE_CHECKING:
    import pandas as pd

Column = Any  # an array or a pandas Categorical
EachSeries = Callable[[int], object]  # what the caller gave for the series at a position


@dataclass(frozen=True, eq=False)
class SharedValue:
    """Regressors or sizes that serve all series."""

    value: object

    def __call__(self, i: int) -> object:
        """Return the value, for any series."""
        return self.value


NOTHING = SharedValue(None)


@dataclass(frozen=True, eq=False)
class LongColumns:
    """Columns of a long table, sorted by series and time."""

    columns: dict[str, Column]
    stretches: list[slice | Ints | None]  # the rows of each series, if it has any
    indexes: "list[pd.Index | None] | None" = None  # each series' times; None if they are y's

    @with_pandas_lock
    def __call__(self, i: int) -> object:
        """Return the columns of one series, or None."""
        if i >= len(self.stretches) or (rows := self.stretches[i]) is None:
            return None
        columns = {name: column[rows] for name, column in self.columns.items()}
        if self.indexes is None:
            return columns
        return for_tables("pandas").DataFrame(columns, self.indexes[i])

    def stacked(self, which: Ints, rows: Rows) -> tuple[Marks, dict[str, Column]]:
        """Mark the series in `which` that have all the `rows`, and stack their columns there."""
        is_whole, starts, positions, matched = np.zeros(len(which), bool), [], [], {}
        for j, i in enumerate(which.tolist()):
            if i >= len(self.stretches) or (stretch := self.stretches[i]) is None:
                continue
            index = self.indexes[i] if self.indexes else None
            length = stretch.stop - stretch.start if isinstance(stretch, slice) else len(stretch)
            if (key := (id(index), length)) not in matched:
                matched[key] = _all_rows(index, length, rows)
            if (at := matched[key]) is not None:
                is_whole[j] = True
                starts.append(stretch.start if isinstance(stretch, slice) else 0)
                positions.append(at if isinstance(stretch, slice) else stretch[at])
        at = np.ravel(np.array(positions, np.intp) + np.array(starts, np.intp)[:, None])
        return is_whole, {name: column[at] for name, column in self.columns.items()}


def _all_rows(index: "pd.Index | None", length: int, rows: Rows) -> Ints | None:
    """Find each of the `rows` among a series' regressors; None if one is absent."""
    try:
        at = match_rows(index, length, rows, np.ones(rows.count, bool))
    except ValueError:
        return None
    return at if (at >= 0).all() else None


def _is_dated(given: Any) -> bool:
    """Whether regressors or sizes are matched to y by their own times."""
    if not is_pandas(given):
        return False
    from pyssf.inputs.dates import as_times, is_timed

    return is_timed(as_times(given.index))


@with_pandas_lock
def at_rows(given: Any, rows_by_count: Mapping[int, Ints]) -> Any:
    """Keep some rows of regressors or sizes that go with y by position, by their number of rows."""
    given = with_labels(given)
    if isinstance(given, Mapping):
        columns = {name: at_rows(column, rows_by_count) for name, column in given.items()}
        return None if any(column is None for column in columns.values()) else columns
    if given is None or isinstance(given, str) or _is_dated(given) or not np.ndim(given):
        return given
    if (rows := rows_by_count.get(len(given))) is None:
        return given
    if is_pandas(given):
        return given.iloc[rows].reset_index(drop=True) if len(rows) else None
    return (given if hasattr(given, "shape") else np.asarray(given))[rows] if len(rows) else None


def narrowed(of_series: EachSeries, kept: Mapping[int, tuple[int, Ints]]) -> EachSeries:
    """Follow entries that have lost rows. Each has the number that it had, and those it keeps."""
    if not kept or (isinstance(of_series, SharedValue) and of_series.value is None):
        return of_series
    if not isinstance(of_series, LongColumns):
        return lambda j: at_rows(of_series(j), dict([kept[j]])) if j in kept else of_series(j)
    stretches = list(of_series.stretches)
    for j, (_, rows) in kept.items() if of_series.indexes is None else ():
        if isinstance(stretch := stretches[j], slice):
            stretches[j] = stretch.start + rows if len(rows) else None
    return LongColumns(of_series.columns, stretches, of_series.indexes)


def numbers_beside_y(given: Any, count: int) -> Floats:
    """Return the columns that go with `count` rows of y by position, with codes for categories."""
    parts = given.values() if isinstance(given, Mapping) else [given]
    arrays = [np.asarray(getattr(part, "codes", part)) for part in parts if not _is_dated(part)]
    usable = [a for a in arrays if a.shape[:1] == (count,) and a.dtype.kind in "biuf"]
    return np.column_stack([np.empty((count, 0)), *usable])


@with_pandas_lock
def without_copies(given: Any, wanted: "pd.Index | None") -> Any:
    """Count equal rows of a dated table once. Unequal ones matter only at a `wanted` time."""
    if wanted is None or not is_pandas(given) or given.index.is_unique or not _is_dated(given):
        return given
    given = given[~given.reset_index(allow_duplicates=True).duplicated().to_numpy()]
    return given[~given.index.duplicated() | given.index.isin(wanted)]


def per_series(x: object, ids: Sequence[Hashable]) -> EachSeries:
    """Read regressors given as a list or by id, or as one table for all series."""
    if isinstance(x, list | tuple) and not all(np.isscalar(item) for item in x):
        if len(x) != len(ids):
            raise ValueError(
                f"x is a list of {len(x)}; expected one entry for each of {len(ids)} series"
            )
        return x.__getitem__
    if isinstance(x, Mapping) and any(key in x for key in ids):
        return lambda i: x.get(ids[i])
    return SharedValue(with_labels(x))


def _size_by_id(sizes: Mapping[Hashable, object], key: Hashable) -> object:
    if key not in sizes:
        raise ValueError(f"the exposure or trials have no entry for the series {key!r}")
    return sizes[key]


@with_pandas_lock
def sizes_per_series(size: Any, ids: Sequence[Hashable]) -> EachSeries:
    """Read exposures or trials: as regressors are, as a wide table, or as a number for each id."""
    if isinstance(size, str):
        raise ValueError(f"only a long table has a column {size!r} to take sizes from")
    if is_pandas(size) and any(key in size for key in ids) and size.keys().dtype.kind == "O":
        return lambda i: _size_by_id(size, ids[i])
    if is_pandas(size) and size.ndim == 2 and set(ids) <= set(size.columns):
        return lambda i: size[ids[i]]
    if isinstance(size, Mapping) and any(key in size for key in ids):
        return lambda i: _size_by_id(size, ids[i])
    if is_table(size) and not is_pandas(size):
        table = Frame(in_memory(size))
        if set(ids) <= set(table.kinds):
            return lambda i: table.numbers(ids[i])
    return per_series(size, ids)
