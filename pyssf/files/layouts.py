"""Bring a table to one column of times, where its dates are spread out. Each rule is a function."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyssf.files import names as named
from pyssf.files.cells import DATE, NUMBER, TEXT, Column
from pyssf.files.reading import Reading
from pyssf.files.table import Table
from pyssf.inputs.long_form import combined_codes
from pyssf.inputs.spellings import ALL_SPELLINGS, MONTHS, match_date

MONTH_NAMES = [f"M{month}" for month in range(1, 13)]


def without_row_numbers(table: Table, reading: Reading) -> Table:
    """Drop the first column that pandas and R write, if there are other times."""
    has_times = DATE in table.kinds[1:] or any(map(named.TIME.fullmatch, table.names[1:]))
    is_unnamed = any(table.names) and named.ROW_NUMBER.fullmatch(table.names[0])
    counts = table.columns[0].whole_numbers() if has_times and is_unnamed else None
    is_count = counts is not None and (np.diff(counts) != 0).all()
    return table.without(0) if is_count else table


def _season(name: str) -> tuple[str, int] | None:
    """Read the name of a month or a quarter."""
    found = match_date(f"2000 {name}")
    parts = found.groupdict() if found else {}
    if "name" in parts and not parts.get("day"):
        return "month", MONTHS[parts["name"].lower()]
    return next(((own, int(parts[own])) for own in ("month", "quarter") if own in parts), None)


def _is_whole_year(names: list[str]) -> bool:
    """Whether names are those of all months or quarters. A fiscal year is refused."""
    seasons = [own for name in names if (own := _season(name))]
    count = 4 if seasons and seasons[0][0] == "quarter" else 12
    if not len(set(seasons)) == len(seasons) == len(names) == count:
        return False
    if seasons != sorted(seasons):
        raise ValueError(
            f"the year in the table starts with {names[0]}, so its calendar year is not known; "
            "save one row for each date"
        )
    return True


def _is_years(column: Column) -> bool:
    sample = column.sample()
    return sum(bool(named.YEAR.fullmatch(cell.removesuffix(".0"))) for cell in sample) > 0.8 * len(
        sample
    )


def _as_long(
    table: Table, values: list[int], ids: list[int], date: Callable[[int, int], str]
) -> Table:
    """List the filled cells of some columns, each with its date."""
    cells = np.array([table.columns[j].texts() for j in values], object).T
    rows, columns = np.nonzero(cells != "")
    dates = [date(row, values[k]) for row, k in zip(rows.tolist(), columns.tolist(), strict=True)]
    return Table(
        ["date", "value", *(table.names[j] for j in ids)],
        [DATE, NUMBER, *[TEXT] * len(ids)],
        [
            Column.of(dates),
            Column.of(cells[rows, columns]),
            *(table.columns[j].take(rows) for j in ids),
        ],
        table.lines[rows],
    )


def months_across(table: Table, reading: Reading) -> Table:
    """Read a row for each year, with a column for each month or quarter, as one series."""
    names = table.names
    if not (len(names) > 4 and any(_is_years(own) for own in table.columns[:8])):
        return table
    counted = [name.lstrip("0") for name in names[1:13]] == [str(month) for month in range(1, 13)]
    if counted or (not any(names) and len(names) == 13 and not _parts_by_content(table)):
        reading.note("the twelve columns after the year were read as its months")
        names = [names[0], *MONTH_NAMES, *names[13:]]
    seasons = [j for j, name in enumerate(names) if _season(name)]
    months = [j for j in seasons if (_season(names[j]) or "q")[0] == "month"]
    seasons = months if len(months) == 12 else seasons
    others = [j for j in range(len(names)) if j not in seasons]
    year = next((j for j in others if _is_years(table.columns[j])), None)
    if year is None or not _is_whole_year([names[j] for j in seasons]):
        return table
    ids = [j for j in others if table.kinds[j] == TEXT and j < seasons[0] and j != year]
    reading.unused(names[j] for j in others if j != year and j not in ids)
    years = [cell.removesuffix(".0") for cell in table.columns[year].texts()]
    return _as_long(table, seasons, ids, lambda row, j: f"{years[row]} {names[j]}")


def months_down(table: Table, reading: Reading) -> Table:
    """Read a row for each month or quarter, with a column for each year, as one series."""
    if (
        table.across is None
        or table.kinds.count(TEXT) != 1
        or len(table) > 20
        or not _is_years(table.across)
    ):
        return table
    labels, years = table.columns[0].texts(), table.across.texts()
    rows = [row for row, label in enumerate(labels) if _season(label)]
    if not _is_whole_year([labels[row] for row in rows]):
        return table
    reading.left_out(np.delete(table.lines, rows))
    values = list(range(1, len(table.names)))
    return _as_long(
        table.take(np.array(rows)), values, [], lambda row, j: f"{years[j - 1]} {labels[rows[row]]}"
    )


def _parts_by_name(table: Table) -> dict[str, int]:
    found = {}
    for part, pattern in named.PARTS.items():
        if positions := [j for j, name in enumerate(table.names) if pattern.fullmatch(name)]:
            found[part] = positions[0]
    return found


def _parts_by_content(table: Table) -> dict[str, int]:
    """Find a column of years that is followed by months or quarters, and perhaps by days."""
    year = next((j for j, own in enumerate(table.columns[:-2][:8]) if _is_years(own)), None)
    if year is None or named.ID.fullmatch(table.names[year + 1]):
        return {}
    if all(map(_season, table.columns[year + 1].sample())):
        return {"year": year, "period": year + 1}
    years, months, days = (own.whole_numbers() for own in table.columns[year : year + 3])
    if years is None or months is None or months.min() < 1 or months.max() > 12 or len(months) < 4:
        return {}
    steps = abs(np.diff(12 * years + months))
    if months.max() > 4 and (steps == 1).mean() > 0.8:
        return {"year": year, "month": year + 1}
    has_days = days is not None and 1 <= days.min() < days.max() <= 31 and table.names[year + 3 :]
    if has_days and (steps <= 1).mean() > 0.9 and np.diff(31 * (12 * years + months) + days).all():
        return {"year": year, "month": year + 1, "day": year + 2}
    is_quarterly = not table.names[year + 1] and (np.diff(4 * years + months) == 1).all()
    return {"year": year, "quarter": year + 1} if is_quarterly and months.max() == 4 else {}


def _period(year: str, period: str) -> str:
    """Join a year and its part. The BLS writes a year's average as one more part."""
    is_year = period.upper() in ("M13", "Q05", "S03", "A01", "ANNUAL")
    return year if is_year else f"{year}-{period}" if period.isdecimal() else f"{year} {period}"


def _clock(date: str, time: str) -> str:
    if time.isdecimal() and len(time) in (3, 4):
        time = f"{time[:-2]}:{time[-2:]}"
    return f"{date.removesuffix(' 00:00:00')} {time}" + ":00" * time.isdecimal()


def _day_of_year(year: str, day: str) -> str:
    is_real = year.isdecimal() and len(year) == 4 and day.isdecimal() and len(day) < 4
    return str(np.datetime64(year, "D") + int(day) - 1) if is_real else f"{year} day {day}"


# Each part refines the date so far, if the part that it needs is in it.
JOINTS: list[tuple[str, str, Callable[[str, str], str]]] = [
    ("month", "year", _period),
    ("day", "month", lambda date, day: f"{date}-{day}"),
    ("day of the year", "year", _day_of_year),
    ("week", "year", lambda year, week: f"{year}-W{week.lstrip('Ww')}"),
    ("quarter", "year", lambda year, quarter: f"{year}Q{quarter.lstrip('Qq')}"),
    ("period", "year", _period),
    ("time", "day", _clock),
    ("hour", "day", _clock),
    ("minute", "hour", lambda time, minute: time[:-2] + minute.zfill(2)),
]
FINISHES = {"day of the year": "day"}


def _joined(first: Column, second: Column, join: Callable[[str, str], str]) -> Column:
    (left, lefts), (right, rights) = first.coded, second.coded
    codes, rows = combined_codes([(left, len(lefts)), (right, len(rights))])
    pairs = zip(lefts[left[rows]], rights[right[rows]], strict=True)
    return Column.of(
        (join(*(re.sub(r"^(\d+)\.0$", r"\1", own) for own in pair)) for pair in pairs), codes
    )


def joined_dates(table: Table, reading: Reading) -> Table:
    """Join the parts of a date that stand in columns of their own."""
    parts = _parts_by_name(table)
    dated = [j for j, kind in enumerate(table.kinds) if kind == DATE and j != parts.get("time")]
    dated = [j for j in dated if j == parts.get("date") or table.columns[j].varies()]
    if dated or "date" in parts:
        whole, finest = parts.get("date", dated[0] if dated else 0), "day"
    else:
        if "year" not in parts or not {"month", "quarter", "week", "day of the year"} & set(parts):
            parts |= _parts_by_content(table)
        if "year" not in parts:
            return table
        whole, finest = parts["year"], "year"
    column, used = table.columns[whole], []
    for part, needs, join in JOINTS:
        if needs == finest and parts.get(part, whole) != whole:
            longer = _joined(column, table.columns[parts[part]], join)
            if np.mean([bool(match_date(cell, ALL_SPELLINGS)) for cell in longer.sample()]) > 0.5:
                column, finest = longer, FINISHES.get(part, part)
                used.append(parts[part])
    if not used:
        return table
    if not all(named.PART.fullmatch(table.names[j]) for j in (whole, *used)):
        reading.note(f"columns {', '.join(str(j + 1) for j in (whole, *used))} were read as a date")
    names, kinds, columns = list(table.names), list(table.kinds), list(table.columns)
    names[whole], kinds[whole], columns[whole] = "date", DATE, column
    return replace(table, names=names, kinds=kinds, columns=columns).without(*used)


RULES = [without_row_numbers, months_across, joined_dates]


def with_one_time(table: Table, reading: Reading) -> Table:
    """Apply the rules. A table with its times across has them in one place already."""
    for rule in RULES if table.across is None else [months_down]:
        table = rule(table, reading)
    return table
