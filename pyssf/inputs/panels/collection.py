"""Split a list, a wide table or a long table into series."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from pyssf.inputs.categories import as_categories
from pyssf.inputs.long_form import combined_codes, group_rows, in_time_order
from pyssf.inputs.numbers import Ints, Marks, is_pandas
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.panels.form import Columns, Form
from pyssf.inputs.panels.ids import Ids
from pyssf.inputs.regressors import Rows, match_rows
from pyssf.inputs.tables import (
    NUMBER,
    TEXT,
    TIME,
    Frame,
    are_years,
    for_tables,
    in_memory,
    is_table,
    with_labels,
    with_years,
)

ChooseColumns = Callable[[list[Any]], list[Any]]  # regressors, among a long table's other columns

# The columns that mark a table as long without being asked: ours, and those of Nixtla's libraries.
LONG_COLUMNS = [("id", "time", "value"), ("unique_id", "ds", "y")]


EachSeries = Callable[[int], object]  # what the caller gave for the series at a position


class SharedValue(NamedTuple):
    """Regressors or sizes that serve all series."""

    value: object

    def __call__(self, i: int) -> object:
        """Return them, for any series."""
        return self.value


NOTHING = SharedValue(None)


@dataclass(frozen=True, eq=False)
class LongColumns:
    """Columns of a long table, sorted by series and time."""

    columns: dict[str, Any]
    stretches: list[slice | None]  # the rows of each series, if it has any
    indexes: list[Any] | None = None  # their times; None if they are y's own rows

    @with_pandas_lock
    def __call__(self, i: int) -> object:
        """Return the columns of one series, or None."""
        if i >= len(self.stretches) or (rows := self.stretches[i]) is None:
            return None
        columns = {name: column[rows] for name, column in self.columns.items()}
        if self.indexes is None:
            return columns
        return for_tables("pandas").DataFrame(columns, self.indexes[i])

    def stacked(self, which: Ints, rows: Rows) -> tuple[Marks, dict[str, Any]]:
        """Mark those of some series that have all the `rows`, and return their columns there."""
        is_whole, starts, positions, matched = np.zeros(len(which), bool), [], [], {}
        for j, i in enumerate(which.tolist()):
            if i >= len(self.stretches) or (stretch := self.stretches[i]) is None:
                continue
            index, length = self.indexes and self.indexes[i], stretch.stop - stretch.start
            if (key := (id(index), length)) not in matched:
                matched[key] = _all_rows(index, length, rows)
            if matched[key] is not None:
                is_whole[j] = True
                starts.append(stretch.start)
                positions.append(matched[key])
        at = np.ravel(np.array(positions, np.intp) + np.array(starts, np.intp)[:, None])
        return is_whole, {name: column[at] for name, column in self.columns.items()}


def _all_rows(index: Any, length: int, rows: Rows) -> Ints | None:
    """Find each of the `rows` among a series' regressors; None if one is absent."""
    try:
        at = match_rows(index, length, rows, np.ones(rows.count, bool))
    except ValueError:
        return None
    return at if (at >= 0).all() else None


@dataclass(frozen=True)
class Collection:
    """Series as they came: values, a pandas index or None, and regressors."""

    form: Form
    ids: list[Any]
    values: Sequence[Any]
    indexes: Sequence[Any]  # series with the same labels share one object
    x_of: EachSeries
    size_of: EachSeries = NOTHING  # a family's exposure or trials
    series: tuple[Hashable, ...] = ()  # the columns of values, if a long table has several

    def take(self, which: list[int]) -> "Collection":
        """Keep some series."""
        return replace(
            self,
            ids=[self.ids[j] for j in which],
            values=[self.values[j] for j in which],
            indexes=[self.indexes[j] for j in which],
            x_of=lambda j: self.x_of(which[j]),
            size_of=lambda j: self.size_of(which[j]),
        )

    def with_empty(self, ids: list[Any], index: Any) -> "Collection":
        """Add series without rows, which get the regressors and sizes that serve all."""

        def padded(of_series: EachSeries) -> EachSeries:
            if isinstance(of_series, SharedValue | LongColumns):
                return of_series
            return lambda j: of_series(j) if j < len(self.ids) else None

        return replace(
            self,
            ids=[*self.ids, *ids],
            values=[*self.values, *[None] * len(ids)],
            indexes=[*self.indexes, *[index] * len(ids)],
            x_of=padded(self.x_of),
            size_of=padded(self.size_of),
        )


def split(
    series: Any, x: Any, asked: Form, x_columns: ChooseColumns, size: object = None
) -> Collection:
    """Read any form of input."""
    found: Collection = series
    if not isinstance(series, Collection):
        found = _split(in_memory(series), in_memory(x), asked, x_columns, in_memory(size))
    return replace(found, form=replace(found.form, frequency=asked.frequency, absent=asked.absent))


def _split(series: Any, x: Any, asked: Form, x_columns: ChooseColumns, size: object) -> Collection:
    columns = asked.columns
    if is_pandas(series) and series.index.nlevels > 1 and not any(columns[:2]):
        defaults = [*(f"id{j or ''}" for j in range(series.index.nlevels - 1)), "time"]
        *ids, time = (own or name for own, name in zip(series.index.names, defaults, strict=True))
        series = series.rename_axis([*ids, time]).reset_index()
        columns = ids if ids[1:] else ids[0], time, columns[2]
    if is_table(series):
        table = Frame(series)
        if found := long_columns(table.kinds, columns, size):
            return _split_long(table, replace(asked, columns=found), x, x_columns, size)
        wide = _split_wide(table, x, columns[1])
        return replace(wide, size_of=sizes_per_series(size, wide.ids))
    if any(name is not None for name in columns):
        raise ValueError(
            "id, time and value name the columns of a long table, but series is no table"
        )
    if isinstance(series, np.ndarray) and series.ndim == 2:
        if np.shape(cast(ArrayLike, size)) == series.shape:
            size = list(np.asarray(size).T)
        series = list(series.T)
    ids, items = _items(series)
    items = [_as_entry(item) for item in items]
    indexes = _shared([item.index if is_pandas(item) else None for item in items])
    form = Form(backend="pandas" if any(index is not None for index in indexes) else None)
    return Collection(form, ids, items, indexes, per_series(x, ids), sizes_per_series(size, ids))


def _shared(indexes: list[Any]) -> list[Any]:
    """Let equal dates be one object, so that the work on them is done once."""
    known: dict[tuple[Any, ...], Any] = {}

    def first_like(index: Any) -> Any:
        if not hasattr(index, "asi8") or index.dtype.kind in "iu":
            return index
        return known.setdefault((index.dtype, index.freq, index.name, index.asi8.tobytes()), index)

    return [first_like(index) for index in indexes]


def _as_entry(item: Any) -> Any:
    """Leave a table that cannot be read to fail by itself."""
    try:
        return with_years(with_labels(item))
    except ValueError:
        return item


def _items(series: Any) -> tuple[list[Any], list[Any]]:
    if isinstance(series, Mapping):
        return list(series), list(series.values())
    items = list(series) if isinstance(series, Iterable) and not isinstance(series, str) else [0]
    if items and all(np.isscalar(item) for item in items):
        raise ValueError(
            "series must be a list or dict of series, or a table; for one series, use model.fit"
        )
    return list(range(len(items))), items


def per_series(x: Any, ids: list[Any]) -> EachSeries:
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


def _size_by_id(sizes: Any, key: Any) -> object:
    if key not in sizes:
        raise ValueError(f"the exposure or trials have no entry for the series {key!r}")
    return sizes[key]


def sizes_per_series(size: Any, ids: list[Any]) -> EachSeries:
    """Read exposures or trials: as regressors are, as a wide table, or as a number for each id."""
    if isinstance(size, str):
        raise ValueError(f"only a long table has a column {size!r} to take sizes from")
    if is_pandas(size) and any(key in size for key in ids) and size.keys().dtype.kind == "O":
        return lambda i: _size_by_id(size, ids[i])
    if is_pandas(size) and size.ndim == 2 and set(ids) <= set(size.columns):
        return lambda i: size[ids[i]]
    if isinstance(size, Mapping) and any(key in size for key in ids):
        return lambda i: _size_by_id(size, ids[i])
    if (
        is_table(size)
        and not is_pandas(size)
        and set(ids) <= set((table := Frame(in_memory(size))).kinds)
    ):
        return lambda i: table.numbers(ids[i])
    return per_series(size, ids)


def long_columns(kinds: dict[Any, str], given: Columns, size: object = None) -> Columns | None:
    """Find the id, time and value, or values, of a long table; None if it is wide."""
    kinds = {
        name: kind for name, kind in kinds.items() if not isinstance(size, str) or name != size
    }
    if isinstance(given[2], list):
        for name in given[2] or [None]:
            if name not in kinds:
                raise ValueError(f"the table has no column {name!r} to use as value")
        found_one = long_columns(kinds, (given[0], given[1], given[2][0]))
        return found_one and (
            found_one[0],
            found_one[1],
            given[2] if given[2][1:] else found_one[2],
        )
    if isinstance(given[0], list):
        for name in given[0] or [None]:
            if name not in kinds:
                raise ValueError(f"the table has no column {name!r} to use as id")
        rest = {name: kind for name, kind in kinds.items() if name not in given[0][1:]}
        found_one = long_columns(rest, (given[0][0], *given[1:]))
        return found_one and (given[0] if given[0][1:] else found_one[0], *found_one[1:])
    for role, name in zip(LONG_COLUMNS[0], given, strict=True):
        if isinstance(name, list):
            raise ValueError(f"{role} must be one column; join {name} into one first")
        if name is not None and name not in kinds:
            raise ValueError(f"the table has no column {name!r} to use as {role}")
    for usual in LONG_COLUMNS:
        names = tuple(usual[i] if name is None else name for i, name in enumerate(given))
        if all(name in kinds for name in names):
            return names[0], names[1], names[2]
    if given[0] is None:  # a column of ids may hold numbers
        given = next((usual[0] for usual in LONG_COLUMNS if usual[0] in kinds), None), *given[1:]
    if (
        given[0] is None
        and given[2] is None
        and TEXT not in (kinds[name] for name in kinds if name != given[1])
    ):
        return None
    found = []
    for role, kind, name in zip(LONG_COLUMNS[0], (TEXT, TIME, NUMBER), given, strict=True):
        candidates = (
            [name]
            if name is not None
            else [c for c in kinds if kinds[c] == kind and c not in given]
        )
        if len(candidates) != 1:
            raise ValueError(
                f"cannot tell which column holds the {role}. Name the columns of a long table with "
                "id=, time= and value=; a wide table holds only numbers, beside its dates"
            )
        found += candidates
    return found[0], found[1], found[2]


@with_pandas_lock
def _split_wide(table: Frame, x: Any, time: Any) -> Collection:
    times = [name for name, kind in table.kinds.items() if kind != NUMBER or name == time]
    years = [name for name in table.kinds if str(name).lower() == "year" and len(table.kinds) > 1]
    times = times or [name for name in years if are_years(table.frame[name].to_numpy())]
    if len(times) > 1:
        raise ValueError(f"a wide table has one column of dates at most, not {times}")
    ids = [name for name in table.kinds if name not in times]
    index = table.labels(times[0]) if times else getattr(table.frame, "index", None)
    if times and index is not None and index.has_duplicates:
        raise ValueError(
            f"the table has the time {index[index.duplicated()][0]} more than once. If it is long, "
            "name its columns with id=, time= and value="
        )
    values: Sequence[Any]
    if table.backend == "pandas" and (table.frame.dtypes[ids] == np.float64).all():
        values = list((table.frame[ids] if times else table.frame).to_numpy().T)
    else:
        values = [table.numbers(name) for name in ids]
    form = Form("wide", table.backend, ("id", getattr(index, "name", None) or "time", "value"))
    return Collection(form, ids, values, [index] * len(ids), per_series(x, ids))


def _id_codes(table: Frame, names: list[Any]) -> tuple[Any, list[Any]]:
    """Return the number of each row's series, and the ids; those of several columns are tuples."""
    each = [table.codes(name) for name in names]
    if len(each) == 1:
        return each[0]
    codes, rows = combined_codes([(own, len(values)) for own, values in each])
    parts = ([values[code] for code in own[rows].tolist()] for own, values in each)
    return codes, list(zip(*parts, strict=True))


def time_codes(table: Frame, name: Any) -> tuple[Any, Any]:
    """Return the place of each row among the distinct times of a column, and those, rising."""
    from pyssf.inputs.dates import as_times, is_timed, text_readings

    when, times = table.labels(name).factorize(use_na_sentinel=False)
    times = as_times(times.rename(name))
    if not is_timed(times):
        if orders := text_readings(times):
            raise ValueError(
                f"the dates in the column {name!r} could have the {' or the '.join(orders)} first; "
                "convert them with pd.to_datetime and a format"
            )
        raise ValueError(f"the column {name!r} must hold dates or whole numbers, not {times.dtype}")
    return in_time_order(when, times)


def _regressor(table: Frame, name: Any) -> Any:
    """Read a whole column, so that all series have the same categories."""
    if table.kinds[name] == NUMBER:
        return table.numbers(name)
    categories = as_categories(name, column := table.column(name))
    return np.asarray(column) if categories is None else categories


@with_pandas_lock
def _split_long(
    table: Frame, asked: Form, x: Any, x_columns: ChooseColumns, size: object = None
) -> Collection:
    form, (_, time_column, value_column) = (
        replace(asked, kind="long", backend=table.backend),
        asked.columns,
    )
    if len(table) == 0:
        return Collection(form, [], [], [], NOTHING)
    series, ids = _id_codes(table, form.id_columns)
    order, stretches, indexes = group_rows(series, len(ids), *time_codes(table, time_column))

    joint = tuple(value_column) if isinstance(value_column, list) else ()
    values: Sequence[Any] = [None] * len(ids)
    if value_column is not None:
        each = [table.numbers(name)[order] for name in joint or [value_column]]
        column = np.column_stack(each) if joint else each[0]
        values = [column[rows] for rows in stretches]
    taken = [*form.id_columns, time_column, *(joint or [value_column])]
    if isinstance(size, str):
        if size not in table.kinds:
            raise ValueError(f"the table has no column {size!r} to take sizes from")
        sizes = table.numbers(size)[order]
        size_of: EachSeries = [sizes[rows] for rows in stretches].__getitem__
        taken.append(size)
    else:
        size_of = sizes_per_series(size, ids)

    is_names = isinstance(x, list | tuple) and all(isinstance(name, str) for name in x)
    if not (x is None or isinstance(x, str) or is_names):
        x_of = regressors_by_id(x, form, ids, None)
        return Collection(form, ids, values, indexes, x_of, size_of, joint)
    others = [name for name in table.kinds if name not in taken]
    names = x_columns(others) if x is None else [x] if isinstance(x, str) else list(x)
    if absent := [name for name in names if name not in others]:
        raise ValueError(f"the table has no column {absent[0]!r} to use as a regressor")
    regressors = {name: _regressor(table, name)[order] for name in names}
    x_of = LongColumns(regressors, [*stretches]) if names else NOTHING
    return Collection(form, ids, values, indexes, x_of, size_of, joint)


def regressors_by_id(x: Any, form: Form, ids: list[Any], names: Sequence[str] | None) -> EachSeries:
    """Read regressors, which may be a long table without values. By default all its columns."""
    if not (form.kind == "long" and is_table(x)):
        return per_series(x, ids)
    table, time_column = Frame(in_memory(x)), form.columns[1]
    if not set(form.id_columns) <= set(table.kinds):
        return per_series(x, ids)
    if time_column not in table.kinds:
        raise ValueError(f"x has no column {time_column!r}")
    asked = replace(form, columns=(form.columns[0], time_column, None))
    given = _split_long(table, asked, None if names is None else list(names), list)
    if not isinstance(given.x_of, LongColumns):
        return NOTHING
    distinct = {id(index): index for index in given.indexes}
    moved = {key: _on_steps(index, form) for key, index in distinct.items()}
    positions = [*map(Ids(given.ids).position, ids)]
    stretches = [None if j is None else given.x_of.stretches[j] for j in positions]
    indexes = [None if j is None else moved[id(given.indexes[j])] for j in positions]
    return LongColumns(given.x_of.columns, stretches, indexes)


@with_pandas_lock
def _on_steps(index: Any, form: Form) -> Any:
    """Move the dates of regressors as `frequency` moves those of the series."""
    if form.frequency is None or index.dtype.kind != "M":
        return index
    from pyssf.inputs.table_calendar import read_frequency, snapped

    moved = snapped(index, read_frequency(form.frequency))
    return moved if moved.is_unique else index


def sizes_by_id(x: object, size: object, form: Form, ids: list[Any]) -> EachSeries:
    """Read future sizes, which may name a column of the long table of regressors."""
    if isinstance(size, str) and form.kind == "long" and is_table(x):
        return regressors_by_id(x, form, ids, [size])
    return sizes_per_series(size, ids)
