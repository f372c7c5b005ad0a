"""Give each column of a table its role: the time, a series, or none. keys.py finds the ids."""

import re

import numpy as np

from pyssf.files import names as named
from pyssf.files.cells import DATE, EMPTY, NUMBER, TEXT, Column
from pyssf.files.numerals import as_number, is_number
from pyssf.files.reading import Reading, listed
from pyssf.files.table import Table
from pyssf.files.times import Times
from pyssf.inputs.spellings import NUMERIC_SPELLINGS, TextDates

FEWEST_TO_MATCH = 10  # rows, to tell by its values that a column is no series


def _spells_dates(table: Table, j: int) -> bool:
    """Whether a column of numbers holds dates in digits, such as 20200131."""
    cells = table.columns[j].sample(40)
    dates = TextDates(
        [cell for cell in cells if is_number(cell) and len(cell) > 4 and cell[4:] != "13"] or [""],
        NUMERIC_SPELLINGS,
    )
    years = dates.readings()["day"].year
    is_plausible = j == 0 or 1900 <= years.min() <= years.max() < 2100
    return 2 * dates.count >= len(cells) and not years.hasnans and is_plausible


def _counts_evenly(table: Table) -> bool:
    counts = table.columns[0].whole_numbers()
    if counts is None:  # years with a fraction
        years = np.array([as_number(cell) or 0 for cell in table.columns[0].sample()])
        steps = np.diff(years)
        is_even = len(steps) > 2 and any(np.median(abs(steps * k - 1)) < 0.05 for k in (4, 12))
        return bool(is_even and 1000 < years.min() < years.max() < 3000)
    steps = np.diff(counts)
    is_monotonic = (steps > 0).all() or (steps < 0).all()
    return bool(len(steps) > 1 and is_monotonic and (abs(steps) == 1).mean() > 0.7)


def _is_measure(table: Table, j: int) -> bool:
    """Whether a column named like "index" or "T" holds measurements, and no times."""
    is_named = table.names[j].lower() in ("index", "t") and table.kinds[j] == NUMBER
    has_other_time = bool(named.TIME.fullmatch(table.names[0]))
    return is_named and (has_other_time or table.columns[j].whole_numbers() is None)


def _may_be_dates(column: Column) -> bool:
    """Whether a column's words have years in them, and differ in most rows."""
    cells = column.sample()
    return 2 * len(set(cells)) > len(cells) > 0 and all(map(named.YEAR.search, cells))


def time_column(table: Table, reading: Reading) -> int | None:
    """Find the time: dates that vary, a column named like a time, or a first one that counts."""
    if reading.time is not None:
        is_none = reading.time == "none" and "none" not in table.names
        return None if is_none else table.position("--time", reading.time)
    dated = [j for j, kind in enumerate(table.kinds) if kind == DATE]
    dated = [j for j in dated if table.columns[j].varies()] or dated
    by_name = [j for j, name in enumerate(table.names) if named.TIME.fullmatch(name)]
    by_name = [j for j in by_name if j == 0 or j in dated or not _is_measure(table, j)]
    if not dated:
        mentioned = [
            j
            for j, name in enumerate(table.names)
            if j == 0 or named.MENTIONS_TIME.fullmatch(name) or (j < 4 and not name)
        ]
        dated = [j for j in mentioned if table.kinds[j] == NUMBER and _spells_dates(table, j)]
        dated = [j for j in dated if j > 0 or j in by_name or not by_name]
    candidates = [j for j in dated if j in by_name] or dated or by_name
    if len(candidates) > 1:
        names = " and ".join(repr(table.names[j]) for j in candidates[:5])
        raise ValueError(f"the columns {names} could each be the time; name one with --time")
    if len(table.names) == 1:
        return None
    if candidates:
        return candidates[0]
    words = [table.columns[j] for j, kind in enumerate(table.kinds) if kind == TEXT]
    if not _counts_evenly(table) or any(map(_may_be_dates, words)):
        return None
    if not named.MENTIONS_TIME.fullmatch(table.names[0]):
        reading.note("the first column counts evenly, and was taken for the time; --time overrides")
    return 0


def _are_falling(column: Column) -> bool:
    dates = TextDates(column.sample()).readings().values()
    return all(index.is_monotonic_decreasing and index[0] != index[-1] for index in dates)


def check_undated(table: Table, taken: list[int], reading: Reading) -> None:
    """Refuse a table without times, if its rows are unlikely to be equal steps in order."""
    if reading.time:
        for name, kind, column in zip(table.names, table.kinds, table.columns, strict=True):
            if kind == DATE and _are_falling(column):
                reading.note(f"the dates in {name!r} fall, but --time none keeps the rows' order")
        return
    for j, (kind, column) in enumerate(zip(table.kinds, table.columns, strict=True)):
        if kind != TEXT or j in taken or len(column.coded[1]) <= len(table) / 2:
            continue
        n_numbers = table.kinds.count(NUMBER)
        is_numbered = sum(bool(re.fullmatch(r"\D*\d+", name)) for name in table.names) > 4
        if n_numbers > 4 and (n_numbers > len(table) or is_numbered):
            raise ValueError(
                f"the file has no times, and {column[0]!r} in line {table.lines[0]} looks like the "
                "name of a series. If each row is one, give --series-in-rows; if it is a date, "
                "--time and --date-format"
            )
        if re.search(r"\d", column[0]):
            raise ValueError(
                f"{column[0]!r} in line {table.lines[0]} is not a known kind of date; give --time "
                "and --date-format, or, if the rows are equal steps from the oldest on, --time none"
            )
    reading.note("the file has no times, so its rows were taken as equal steps from the oldest on")
    if (np.diff(table.lines) > 1).any():
        reading.note("empty rows were left out; without dates, write NA for a missing value")


def value_columns(
    table: Table, times: Times | None, taken: list[int], is_long: bool, reading: Reading
) -> list[int]:
    """Find the columns of the series."""
    if reading.value:
        return list(dict.fromkeys(table.position("--value", name) for name in reading.value))
    others = [j for j in range(len(table.names)) if j not in taken]
    if reading.first:
        others = [j for j in others if table.called(j) not in reading.first.unused]
        return [
            j for j in others if table.kinds[j] == NUMBER or table.called(j) in reading.first.values
        ]

    values = [
        j for j in others if table.kinds[j] == NUMBER or (not is_long and _is_spoilt(table, j))
    ]
    values = [j for j in values if len(values) == 1 or not _is_label(table, j, times)] or values
    if is_long and len(values) > 1:
        values = [j for j in values if named.VALUE.fullmatch(table.names[j])] or values
        if len(values) > 1:
            names = listed(map(table.called, values))
            raise ValueError(f"the long table has the number columns {names}; choose with --value")
    if not values:
        raise ValueError("the file has no column of values beside its times; --value names one")
    reading.unused(
        table.names[j] or f"that which starts with {table.columns[j][0]!r}"
        for j in sorted(set(others) - set(values))
    )
    return values


def _is_spoilt(table: Table, j: int) -> bool:
    """Whether a column is meant as a series, but is empty or has more words than numbers."""
    kind, name = table.kinds[j], table.names[j]
    has_numbers = kind == TEXT and any(map(is_number, table.columns[j].sample()))
    return not named.FLAGS.fullmatch(name) and (has_numbers or (kind == EMPTY and name != ""))


def _is_label(table: Table, j: int, times: Times | None) -> bool:
    """Whether a column of numbers is the date again or a part of it, a flag, or counts the rows."""
    name, column = table.names[j], table.columns[j]
    if named.CALENDAR_FEATURE.fullmatch(name) or named.FLAGS.fullmatch(name):
        return column.whole_numbers() is not None or bool(named.TIME.fullmatch(name))
    is_named_id = bool(named.ID.fullmatch(name))
    if not column.varies():  # a meter's number, or a station's
        is_long_number = bool(re.fullmatch(r"\d{8,}", column[0]))
        return is_long_number or is_named_id or bool(named.STATION.fullmatch(name))
    if is_named_id:
        numbers = column.whole_numbers()
        return numbers is not None and bool((abs(np.diff(numbers)) == 1).all())
    if times is None or times.index.dtype.kind != "M" or len(table) < FEWEST_TO_MATCH or j > 20:
        return False
    rows = np.unique(np.linspace(0, len(table) - 1, 40).astype(np.intp))
    numbers = np.array([as_number(cell) for cell in column.take(rows).texts()], float)
    dates = times.index[times.codes[rows]]
    year, month = np.asarray(dates.year), np.asarray(dates.month)
    fractional = year + (np.asarray(dates.day_of_year) - 1) / 365.25
    parts = [year, 100 * year + month, 100 * (100 * year + month) + dates.day]
    if len(set(numbers)) > 2:
        parts += [month, dates.day, dates.hour, dates.quarter, dates.day_of_year]
        parts += [dates.day_of_week, dates.day_of_week + 1, (dates.day_of_week + 1) % 7]
    is_decimal_date = np.ptp(numbers - fractional) < 0.02 and abs(numbers - fractional).max() < 1
    return bool(is_decimal_date or any((numbers == part).all() for part in parts))
