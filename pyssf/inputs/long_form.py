"""Group the rows of a long table into series."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyssf.inputs.numbers import Ints

if TYPE_CHECKING:
    import pandas as pd

LARGEST_KEY = 2**62


class Grouping(NamedTuple):
    """Series i is in the rows ``order[stretches[i]]`` of the table, which rise in time."""

    order: Ints | slice
    stretches: list[slice]
    indexes: "list[pd.Index]"  # series with the same times share one object


def combined_codes(columns: list[tuple[Ints, int]]) -> tuple[Ints, Ints]:
    """Give each combination of several codes, each with its count, a number as it first appears.

    Returns those numbers, and the first row of each.
    """
    import pandas as pd

    if len(columns) == 1:  # one column's codes are such numbers already
        return columns[0][0], _first_rows(columns[0][0])
    keys, size = np.zeros(len(columns[0][0]), np.int64), 1
    for codes, count in columns:
        if size * count > LARGEST_KEY:
            keys, distinct = pd.factorize(keys)
            size = len(distinct)
        keys, size = keys * count + codes, size * count
    keys = pd.factorize(keys)[0]
    return keys, _first_rows(keys)


def _first_rows(codes: Ints) -> Ints:
    highest = np.maximum.accumulate(codes)
    return np.searchsorted(highest, np.arange(highest[-1] + 1, dtype=codes.dtype))


def in_time_order(when: Ints, times: Any) -> "tuple[Ints, pd.Index]":
    """Renumber codes into times, so that the times rise and none comes twice."""
    if times.is_monotonic_increasing and times.is_unique and not times.hasnans:
        return when, times
    codes, distinct = times.factorize(sort=True, use_na_sentinel=False)
    return codes.astype(np.int32)[when], distinct.rename(times.name)


def _order(series: Ints, count: int, when: Ints, n_times: int) -> Ints | slice:
    is_later = when[1:] > when[:-1]
    if ((series[1:] > series[:-1]) | ((series[1:] == series[:-1]) & is_later)).all():
        return slice(None)
    keys = series.astype(np.int64) * n_times + when
    if count * n_times <= 4 * len(keys):  # a nearly full grid needs no sorting
        rows: np.ndarray = np.full(count * n_times, -1, np.int32 if len(keys) < 2**31 else np.int64)
        rows[keys] = np.arange(len(keys), dtype=rows.dtype)
        if len(order := rows[rows >= 0]) == len(keys):
            return np.asarray(order)
    return np.argsort(keys, kind="stable")


def group_rows(series: Ints, count: int, when: Ints, times: "pd.Index") -> Grouping:
    """Group rows, given the codes of each row's series and of its place among rising times."""
    order = _order(series, count, when, len(times))
    ends = np.cumsum(np.bincount(series, minlength=count)).tolist()
    stretches = [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]
    when, patterns, indexes = when[order], dict[bytes, "pd.Index"](), []
    if count == 1 and len(when) == len(times) and (when[1:] > when[:-1]).all():
        return Grouping(order, stretches, [times])
    for rows in stretches:
        if (key := when[rows].tobytes()) not in patterns:
            patterns[key] = times[when[rows]]
        indexes.append(patterns[key])
    return Grouping(order, stretches, indexes)
