"""Read regressors, matching columns by name and rows by date."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyssf.inputs.numbers import Floats, as_floats, first_position, is_pandas


@dataclass(frozen=True)
class Rows:
    """The rows that regressors must cover: `count` times, of which y came with those in `given`."""

    count: int
    purpose: str  # for messages
    index: Any = None
    given: Any = ...


def own_names(x: Any) -> tuple[str, ...] | None:
    """Return the names of the columns of x, if they all have one."""
    if isinstance(x, Mapping):
        labels = list(x)
    elif isinstance(x, np.ndarray):
        labels = list(x.dtype.names or [None])
    else:
        labels = list(getattr(x, "columns", [getattr(x, "name", None)]))
    return tuple(labels) if all(label and isinstance(label, str) for label in labels) else None


def column_names(x: Any) -> tuple[str, ...]:
    """Name the columns of x: as x does, or else x0, x1, ..."""
    x = _dated(x)
    names = own_names(x)
    if names is None:
        names = tuple(f"x{j}" for j in range(_as_table(x).shape[1]))
    if not names:
        raise ValueError("x has no columns")
    if len(set(names)) < len(names):
        raise ValueError(f"x has the column {max(names, key=names.count)!r} more than once")
    return names


def read_regressors(
    x: Any, all_names: tuple[str, ...], used: tuple[str, ...], rows: Rows, unused: Any = False
) -> Floats:
    """Return the columns `used`, with NaN at the times that neither y nor x came with.

    Columns without names stand for `all_names`, or else for `used`, in order. The rows marked
    `unused` may hold NaN too.
    """
    if x is None:
        raise ValueError(f"x is needed: {', '.join(used)} for {rows.purpose}")
    x = _as_frame(_dated(x), used)
    values = _select(x, all_names, used)
    at = _match_rows(x, len(values), rows)
    wrong = ~np.isfinite(values[at]) & (at >= 0)[:, None]
    wrong &= ~(np.isnan(values[at]) & np.reshape(unused, (-1, 1)))
    if wrong.any():
        t, j = first_position(wrong)
        where = x.index[at[t]] if is_pandas(x) else f"row {at[t]}"
        raise ValueError(
            f"x is {values[at[t], j]} in {used[j]} at {where}; expected a finite number"
        )
    return np.ascontiguousarray(np.where((at >= 0)[:, None], values[at], np.nan))


def _dated(x: Any) -> Any:
    """Make a table's one column of dates its index, if it has no dates there already."""
    if not (hasattr(x, "columns") and hasattr(x, "dtypes") and "pandas" in sys.modules):
        return x
    kinds = zip(x.columns, x.dtypes, strict=True)
    dates = [name for name, kind in kinds if str(kind).lower().startswith(("date", "timestamp"))]
    if len(dates) != 1:
        return x
    if is_pandas(x):
        return x.set_index(dates[0]) if x.index.dtype.kind in "iu" else x
    pd, column = sys.modules["pandas"], x[dates[0]]
    index, zone = pd.DatetimeIndex(column.to_numpy()), getattr(column.dtype, "time_zone", None)
    others = {name: x[name].to_numpy() for name in x.columns if name != dates[0]}
    return pd.DataFrame(others, index.tz_localize("UTC").tz_convert(zone) if zone else index)


def _as_frame(x: Any, used: tuple[str, ...]) -> Any:
    """Keep the labels of a dict of pandas columns, and of one row taken from a table."""
    if isinstance(x, Mapping) and all(is_pandas(x.get(name)) for name in used):
        return sys.modules["pandas"].DataFrame({name: x[name] for name in used})
    if not (is_pandas(x) and x.ndim == 1 and x.index.inferred_type == "string"):
        return x
    from pyssf.inputs.dates import as_times

    is_row = x.name not in used and as_times(x.index) is x.index
    return x.to_frame().T if is_row and (len(used) > 1 or used[0] in x.index) else x


def _as_table(x: Any) -> Floats:
    values = as_floats("x", x)
    if values.ndim > 2 or values.size == 0:
        raise ValueError(f"x has shape {values.shape}; expected (n,) or (n, k)")
    return values if values.ndim == 2 else values.reshape(-1, 1)


def _select(x: Any, all_names: tuple[str, ...], used: tuple[str, ...]) -> Floats:
    names = own_names(x)
    fitted_unnamed = all_names == tuple(f"x{j}" for j in range(len(all_names)))
    if names is None or (fitted_unnamed and not set(used) <= set(names)):
        values = _as_table(x) if names is None else _select(x, names, names)
        if np.ndim(x) == 1 and len(values) == len(used) > 1:
            values = values.T  # one row
        if values.shape[1] == len(all_names):
            return values[:, [all_names.index(name) for name in used]]
        if values.shape[1] != len(used):
            raise ValueError(
                f"x has shape {values.shape}; expected {len(used)} columns ({', '.join(used)})"
                + (". It looks transposed: try x.T" if len(values) == len(used) else "")
            )
        return values
    if missing := [name for name in used if name not in names]:
        raise ValueError(f"x lacks the column {missing[0]!r}; it has {', '.join(names)}")
    is_series = hasattr(x, "name") and not hasattr(x, "columns")
    columns = [as_floats(f"x[{name!r}]", x if is_series else x[name]).ravel() for name in used]
    if len({len(column) for column in columns}) > 1 or len(columns[0]) == 0:
        raise ValueError(f"the columns of x have the lengths {[len(c) for c in columns]}")
    return np.column_stack(columns)


def _match_rows(x: Any, length: int, rows: Rows) -> Any:
    """Return the row of x for each time, or -1."""
    at = np.full(rows.count, -1)
    if is_pandas(x) and rows.index is not None:
        from pyssf.inputs.dates import find_rows

        found = find_rows("x", x.index, rows.index, rows.given, rows.purpose)
        if found is not None:
            return found
    if length == rows.count:
        return np.arange(length)
    if length != len(at[rows.given]):
        raise ValueError(f"x has {length} rows; expected {len(at[rows.given])}, for {rows.purpose}")
    at[rows.given] = np.arange(length)
    return at
