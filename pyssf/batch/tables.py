"""Split a list, a wide table or a long table into series."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from pyssf.batch.frames import Columns, Form, Frame, for_tables, is_dask_frame, is_table
from pyssf.inputs.numbers import is_pandas

# The columns that mark a table as long without being asked: ours, and those of Nixtla's libraries.
LONG_COLUMNS = [("id", "time", "value"), ("unique_id", "ds", "y")]


@dataclass(frozen=True)
class Collection:
    """Series as they came: values, a pandas index or None, and regressors."""

    form: Form
    ids: list[Any]
    values: Sequence[Any]
    indexes: Sequence[Any]  # series with the same labels share one object
    x_of: Callable[[int], Any]
    size_of: Callable[[int], object] = lambda i: None  # a family's exposure or trials
    series: tuple[object, ...] = ()  # the columns of values, if a long table has several


def split(
    series: Any,
    x: Any,
    columns: Columns,
    x_columns: Callable[[list[Any]], list[Any]],
    size: object = None,
) -> Collection:
    """Read any form of input. `x_columns` chooses regressors among a long table's other columns."""
    if is_pandas(series) and series.index.nlevels == 2 and not any(columns[:2]):
        names = [
            name or default
            for name, default in zip(series.index.names, LONG_COLUMNS[0], strict=False)
        ]
        series, columns = series.rename_axis(names).reset_index(), (names[0], names[1], columns[2])
    if is_dask_frame(series):
        series = series.compute()
    if is_table(series):
        table = Frame(series)
        if found := long_columns(table.kinds, columns, size):
            return _split_long(table, found, x, x_columns, size)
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
    indexes = [item.index if is_pandas(item) else None for item in items]
    form = Form(backend="pandas" if any(index is not None for index in indexes) else None)
    return Collection(form, ids, items, indexes, per_series(x, ids), sizes_per_series(size, ids))


def _items(series: Any) -> tuple[list[Any], list[Any]]:
    if isinstance(series, Mapping):
        return list(series), list(series.values())
    items = list(series) if isinstance(series, Iterable) and not isinstance(series, str) else [0]
    if items and all(np.isscalar(item) for item in items):
        raise ValueError(
            "series must be a list or dict of series, or a table; for one series, use model.fit"
        )
    return list(range(len(items))), items


def per_series(x: Any, ids: list[Any]) -> Callable[[int], Any]:
    """Read regressors given as a list or by id, or as one table for all series."""
    if isinstance(x, list | tuple) and not all(np.isscalar(item) for item in x):
        if len(x) != len(ids):
            raise ValueError(
                f"x is a list of {len(x)}; expected one entry for each of {len(ids)} series"
            )
        return x.__getitem__
    if isinstance(x, Mapping) and any(key in x for key in ids):
        return lambda i: x.get(ids[i])
    return lambda i: x


def _size_by_id(sizes: Any, key: Any) -> object:
    if key not in sizes:
        raise ValueError(f"the exposure or trials have no entry for the series {key!r}")
    return sizes[key]


def sizes_per_series(size: Any, ids: list[Any]) -> Callable[[int], object]:
    """Read exposures or trials: as regressors are, as a wide table, or as a number for each id."""
    if isinstance(size, str):
        raise ValueError(f"only a long table has a column {size!r} to take sizes from")
    if is_pandas(size) and any(key in size for key in ids) and size.keys().dtype.kind == "O":
        return lambda i: _size_by_id(size, ids[i])
    if is_pandas(size) and size.ndim == 2 and set(ids) <= set(size.columns):
        return lambda i: size[ids[i]]
    if isinstance(size, Mapping) and any(key in size for key in ids):
        return lambda i: _size_by_id(size, ids[i])
    if is_table(size) and not is_pandas(size) and set(ids) <= set((table := Frame(size)).kinds):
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
        and "text" not in (kinds[name] for name in kinds if name != given[1])
    ):
        return None
    found = []
    for role, kind, name in zip(LONG_COLUMNS[0], ("text", "time", "number"), given, strict=True):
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


def _split_wide(table: Frame, x: Any, time: Any) -> Collection:
    times = [name for name, kind in table.kinds.items() if kind != "number" or name == time]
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


def _split_long(
    table: Frame,
    columns: Columns,
    x: Any,
    x_columns: Callable[[list[Any]], list[Any]],
    size: object = None,
) -> Collection:
    from pyssf.inputs.dates import as_times, is_timed

    id_column, time_column, value_column = columns
    joint = tuple(value_column) if isinstance(value_column, list) else ()
    if len(table.frame) == 0:
        return Collection(Form("long", table.backend, columns), [], [], [], lambda i: None)
    series, ids = table.codes(id_column)
    when, times = table.labels(time_column).factorize(use_na_sentinel=False)
    times = as_times(times.rename(time_column))
    if not is_timed(times):
        raise ValueError(
            f"the column {time_column!r} must hold dates or whole numbers, not {times.dtype}"
        )
    by_time = times.argsort()
    times, when = times[by_time], by_time.argsort().astype(np.int32)[when]
    steps = np.diff(series)
    is_sorted = ((steps > 0) | ((steps == 0) & (np.diff(when) > 0))).all()
    order = slice(None) if is_sorted else np.lexsort((when, series))
    ends = np.cumsum(np.bincount(series, minlength=len(ids))).tolist()
    stretches = [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]

    when, patterns, indexes = when[order], dict[bytes, Any](), []
    for rows in stretches:
        if (key := when[rows].tobytes()) not in patterns:
            patterns[key] = times[when[rows]]
        indexes.append(patterns[key])
    values: Sequence[Any] = [None] * len(ids)
    if value_column is not None:
        each = [table.numbers(name)[order] for name in joint or [value_column]]
        column = np.column_stack(each) if joint else each[0]
        values = [column[rows] for rows in stretches]
    if isinstance(size, str):
        if size not in table.kinds:
            raise ValueError(f"the table has no column {size!r} to take sizes from")
        sizes = table.numbers(size)[order]
        size_of: Callable[[int], object] = [sizes[rows] for rows in stretches].__getitem__
        joint_and_size = (*joint, size)
    else:
        size_of, joint_and_size = sizes_per_series(size, ids), joint

    x_of = per_series(x, ids)
    is_names = isinstance(x, str) or (
        isinstance(x, list | tuple) and all(isinstance(n, str) for n in x)
    )
    if x is None or is_names:
        others = [name for name in table.kinds if name not in (*columns, *joint_and_size)]
        names = x_columns(others) if x is None else [x] if isinstance(x, str) else list(x)
        if absent := [name for name in names if name not in others]:
            raise ValueError(f"the table has no column {absent[0]!r} to use as a regressor")
        regressors = {name: table.numbers(name)[order] for name in names}

        def x_of(i: int) -> Any:
            own = {name: column[stretches[i]] for name, column in regressors.items()}
            return for_tables("pandas").DataFrame(own, indexes[i]) if own else None

    return Collection(
        Form("long", table.backend, columns), ids, values, indexes, x_of, size_of, joint
    )


def regressors_by_id(
    x: Any, form: Form, ids: list[Any], names: Sequence[str]
) -> Callable[[int], Any]:
    """Read future regressors, which may be a long table without values."""
    id_column, time_column, _ = form.columns
    if not (form.kind == "long" and is_table(x) and id_column in (table := Frame(x)).kinds):
        return per_series(x, ids)
    if time_column not in table.kinds:
        raise ValueError(f"x has no column {time_column!r}")
    found = _split_long(table, (id_column, time_column, None), list(names), list)
    position = {key: i for i, key in enumerate(found.ids)}
    return lambda i: found.x_of(position[ids[i]]) if ids[i] in position else None


def sizes_by_id(x: object, size: object, form: Form, ids: list[Any]) -> Callable[[int], object]:
    """Read future sizes, which may name a column of the long table of regressors."""
    if isinstance(size, str) and form.kind == "long" and is_table(x):
        return regressors_by_id(x, form, ids, [size])
    return sizes_per_series(size, ids)
