"""Give each column of a table its role, and cut out the series."""

import re
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pyssf.cli.cells import read_grid
from pyssf.cli.numerals import find_decimal, is_number, read_number
from pyssf.cli.reshape import PART_NAME, TIME_NAME, whole_numbers, with_one_time
from pyssf.cli.steps import in_order, long_gap
from pyssf.cli.table import DATE, EMPTY, NUMBER, TEXT, Table, find_table
from pyssf.cli.times import NUMERIC_SPELLINGS, date_parts, read_times

ID_NAME = re.compile(r"(?i)(.*[_ ])?(id|key|code|sku|series|item|store|product)")
VALUE_NAMES = ("value", "y")


def read_series(options: Namespace, notes: list[str]) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the series by name, and the reason for each that is unreadable."""
    grid = read_grid(options, notes)
    table = find_table(grid, options, notes)
    if options.time is None:
        table = with_one_time(table, notes)
    time = _time_column(table, options.time)
    if time is None:
        times = None
        if grid.delimiter and (np.diff(table.lines) > 1).any():
            notes.append("empty rows were left out; without dates, write NA for a missing value")
    else:
        times = read_times(table.cells[:, time], table.lines, options, notes).rename("time")
    ids = _id_columns(table, options, time, times)
    if not options.id and not all(ID_NAME.fullmatch(table.names[j]) for j in ids):
        names = " and ".join(repr(table.names[j]) for j in ids)
        notes.append(f"each value of {names} was taken for a series; --id says so")
    values = _value_columns(table, options, [time, *ids], bool(ids), notes)
    cells = table.cells[:, values]
    decimal = options.decimal or find_decimal(cells, table.lines, grid.delimiter or ",", notes)

    series, failures = {}, {}
    for name, rows, j in _pieces(table, ids, values):
        if name in series or name in failures:
            raise ValueError(f"two series are named {name!r}; give each column its own name")
        try:
            numbers = _numbers(table.cells[rows, j], table.lines[rows], decimal)
            index = pd.RangeIndex(1, len(rows) + 1, name="time") if times is None else times[rows]
            series[name] = in_order(pd.Series(numbers, index), table.lines[rows], options)
        except ValueError as error:
            failures[name] = str(error)
        else:
            if gap := long_gap(series[name]):
                notes.append(f"{name}: {gap}")
    if not series and len(failures) > 1 and len(set(failures.values())) == 1:
        raise ValueError(next(iter(failures.values())))
    return series, failures


def _time_column(table: Table, given: str | None) -> int | None:
    if given is not None:
        return (
            None
            if given == "none" and given not in table.names
            else table.position("--time", given)
        )
    dated = [j for j, kind in enumerate(table.kinds) if kind == DATE]
    named = [j for j, name in enumerate(table.names) if TIME_NAME.fullmatch(name)]
    found = [j for j in dated if j in named] or dated or named
    if len(found) > 1:
        names = " and ".join(repr(table.names[j]) for j in found[:5])
        raise ValueError(f"the columns {names} could each be the time; name one with --time")
    if found or len(table.names) == 1:
        return found[0] if found and len(table.names) > 1 else None
    # Unnamed, a first column is the time if it counts evenly or spells dates in digits.
    first, counts = table.cells[:, 0], whole_numbers(table.cells[:, 0])
    if all(date_parts(cell, NUMERIC_SPELLINGS) for cell in first):
        return 0
    steps = np.diff(counts) if counts is not None and len(counts) > 2 else np.zeros(1)
    is_monotone = (steps > 0).all() or (steps < 0).all()
    return 0 if is_monotone and (abs(steps) == 1).mean() > 0.7 else None


def _id_columns(table: Table, options: Namespace, time: int | None, times: Any) -> list[int]:
    """Find those of a long table: one whose times repeat, or whose column names say so."""
    if options.id:
        return [table.position("--id", name) for name in options.id]
    wanted = [table.position("--value", name) for name in options.value or ()]
    others = [j for j in range(len(table.names)) if j != time and j not in wanted]
    n_distinct = {j: len(set(table.cells[:, j])) for j in others}
    repeating = [j for j in others if n_distinct[j] <= max(len(table.cells) / 2, 1)]
    texts = [j for j in repeating if table.kinds[j] == TEXT and "" not in table.cells[:, j]]
    named = [
        j for j in repeating if ID_NAME.fullmatch(table.names[j]) and len(others) + len(wanted) > 1
    ]
    if times is None:
        for j in others if options.time is None else ():
            first = table.cells[0, j]
            if table.kinds[j] == TEXT and j not in repeating and re.search(r"\d", first):
                raise ValueError(
                    f"{first!r} in line {table.lines[0]} is not a known kind of date; give --time "
                    "and --date-format, or --time none"
                )
        return named or texts
    if not times.has_duplicates:
        return [j for j in named if table.kinds[j] == TEXT or n_distinct[j] == 1]
    counts = [j for j in repeating if whole_numbers(table.cells[:, j]) is not None]
    # A few stray repeats do not make a column of numbers an id.
    may_count = len(others) > 1 and 4 * int(times.duplicated().sum()) > len(times)
    for ids in (named, texts, sorted({*named, *texts}), *([j] for j in counts[:may_count])):
        keys = pd.MultiIndex.from_arrays([times, *table.cells[:, ids].T])
        if ids and not keys.has_duplicates:
            return ids
    return sorted({*named, *texts})


def _value_columns(
    table: Table, options: Namespace, taken: list[int | None], is_long: bool, notes: list[str]
) -> list[int]:
    if options.value:
        return list(dict.fromkeys(table.position("--value", name) for name in options.value))
    others = [j for j in range(len(table.names)) if j not in taken]
    values = [
        j
        for j in others
        if table.kinds[j] == NUMBER
        or (table.kinds[j] == EMPTY and not is_long)
        or (table.kinds[j] == TEXT and not is_long and any(map(is_number, table.cells[:, j])))
    ]
    values = [j for j in values if not _is_label(table, j)] or values
    if is_long and len(values) > 1:
        values = [j for j in values if table.names[j].lower() in VALUE_NAMES] or values
        if len(values) > 1:
            names = ", ".join(table.names[j] for j in values[:10])
            raise ValueError(f"the long table has the number columns {names}; choose with --value")
    if not values:
        raise ValueError("the file has no column of values beside its times; --value names one")
    if unused := [table.names[j] for j in others if j not in values]:
        notes.append(f"these columns were not used: {', '.join(unused[:10])}")
    return values


def _is_label(table: Table, j: int) -> bool:
    """Whether a column of numbers is a part of the date, or counts the rows."""
    is_part, is_id = (pattern.fullmatch(table.names[j]) for pattern in (PART_NAME, ID_NAME))
    numbers = whole_numbers(table.cells[:, j]) if is_part or is_id else None
    return numbers is not None and bool(is_part or (abs(np.diff(numbers)) == 1).all())


def _pieces(table: Table, ids: list[int], values: list[int]) -> Iterator[tuple[str, Any, int]]:
    """Yield each series' name, rows and column."""
    names = [table.names[j] or f"series{n}" for n, j in enumerate(values, 1)]
    if not ids:
        yield from (
            (name, np.arange(len(table.cells)), j) for name, j in zip(names, values, strict=True)
        )
        return
    if (blank := (table.cells[:, ids] == "").all(axis=1)).any():
        raise ValueError(f"line {table.lines[blank.argmax()]} has no {table.names[ids[0]] or 'id'}")
    codes, keys = pd.MultiIndex.from_arrays(table.cells[:, ids].T).factorize()
    groups = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    for key, rows in zip(keys, groups, strict=True):
        for name, j in zip(names, values, strict=True):
            yield "/".join([*key, *[name] * (len(values) > 1)]), rows, j


def _numbers(cells: Any, lines: Any, decimal: str) -> Any:
    numbers = [read_number(cell, decimal) for cell in cells]
    if None in numbers:
        at = numbers.index(None)
        raise ValueError(f"{cells[at]!r} in line {lines[at]} is not a number")
    values = np.array(numbers, float)
    if len({"%" in cell for cell in cells[~np.isnan(values) & (values != 0)]}) > 1:
        raise ValueError("some values are percentages, and others are not")
    return values
