"""Give each column of a table its role, and cut out the series."""

import re
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyssf.cli.cells import read_grid
from pyssf.cli.numerals import find_decimal, is_number, read_number
from pyssf.cli.table import DATE, EMPTY, NUMBER, TEXT, Table, find_table
from pyssf.cli.times import NUMERIC_SPELLINGS, at_frequency, date_parts, read_times

TIME_NAME = re.compile(
    r"(?i)(date|time|datetime|timestamp|period|year|quarter|month|week|day|hour|t|ds|step|index|yyyymm(dd)?|"
    r"datum|zeit|jahr|monat|ann[ée]e|mois|fecha|año)"
)
ID_NAME = re.compile(r"(?i)(.*[_ ])?(id|key|code|sku|series|item|store|product)")
VALUE_NAMES = ("value", "y")
ROW_NUMBER_NAME = re.compile(r"(?i)|unnamed: 0|index|rownames|row|no\.?|nr\.?|#")


def read_series(options: Namespace, notes: list[str]) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the series by name, and the reason for each that is unreadable."""
    grid = read_grid(options, notes)
    table = find_table(grid, options, notes)
    if options.time is None:
        table = _with_joined_dates(_without_row_numbers(table))
    time = _time_column(table, options.time)
    if time is None:
        times = None
        if grid.delimiter and (np.diff(table.lines) > 1).any():
            notes.append("empty rows were left out; without dates, write NA for a missing value")
    else:
        times = read_times(table.cells[:, time], table.lines, options, notes).rename("time")
    ids = _id_columns(table, options, time, times)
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
            series[name] = _in_order(pd.Series(numbers, index), table.lines[rows], options)
        except ValueError as error:
            failures[name] = str(error)
    if not series and len(failures) > 1 and len(set(failures.values())) == 1:
        raise ValueError(next(iter(failures.values())))
    return series, failures


def _whole_numbers(column: Any) -> Any:
    is_whole = all(re.fullmatch(r"-?\d{1,15}(\.0)?", cell, re.ASCII) for cell in set(column))
    return column.astype(float).astype(np.int64) if is_whole else None


def _without(table: Table, j: int) -> Table:
    names, kinds = (own[:j] + own[j + 1 :] for own in (table.names, table.kinds))
    return Table(names, kinds, np.delete(table.cells, j, axis=1), table.lines)


def _without_row_numbers(table: Table) -> Table:
    """Drop the first column that pandas and R write, if there are other times."""
    has_times = DATE in table.kinds[1:] or any(map(TIME_NAME.fullmatch, table.names[1:]))
    is_unnamed = any(table.names) and ROW_NUMBER_NAME.fullmatch(table.names[0])
    is_count = has_times and is_unnamed and _whole_numbers(table.cells[:, 0]) is not None
    return _without(table, 0) if is_count else table


def _with_joined_dates(table: Table) -> Table:
    """Join columns named year and month or quarter, or date and time, into one."""
    for whole, part, joint in [
        ("year", "month", "-"),
        ("year", "quarter", "Q"),
        ("year", "day", "-"),
        ("date", "time", " "),
    ]:
        names = [name.lower() for name in table.names]
        if whole not in names or part not in names:
            continue
        i, j = names.index(whole), names.index(part)
        if DATE in table.kinds and table.kinds[i] != DATE:
            return table
        cells, kinds = table.cells.copy(), table.kinds.copy()
        pairs = zip(cells[:, i], cells[:, j], strict=True)
        cells[:, i] = [
            joint.join(re.sub(r"^[Qq]|\.0$", "", cell) for cell in pair) for pair in pairs
        ]
        if date_parts(cells[0, i]):
            kinds[i] = DATE
            table = _without(replace(table, cells=cells, kinds=kinds), j)
    return table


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
    first, counts = table.cells[:, 0], _whole_numbers(table.cells[:, 0])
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
    counts = [j for j in repeating if _whole_numbers(table.cells[:, j]) is not None]
    for ids in (named, texts, sorted({*named, *texts}), *([j] for j in counts[: len(others) > 1])):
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


def _in_order(y: Any, lines: Any, options: Namespace) -> Any:
    if y.index.has_duplicates:
        time = y.index[y.index.duplicated()][0]
        (first, second), time = lines[y.index == time][:2], str(time).removesuffix(" 00:00:00")
        raise ValueError(
            f"lines {first} and {second} have the same time, {time}. "
            "If the table is long, name the series' column with --id"
        )
    y = y.sort_index()
    return at_frequency(y, options.frequency) if options.frequency else y
