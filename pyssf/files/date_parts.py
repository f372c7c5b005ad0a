"""Join the parts of dates that stand in columns of their own."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyssf.files import names as named
from pyssf.files.cells import DATE, TEXT, Column
from pyssf.files.reading import Reading
from pyssf.files.table import Table
from pyssf.inputs.long_form import combined_codes
from pyssf.inputs.numbers import ONE_DAY
from pyssf.inputs.spellings import ALL_SPELLINGS, MONTHS, match_date

MONTH_NAMES = [f"M{month}" for month in range(1, 13)]
# Seasons of three months, such as DJF, each mapped to its middle month.
SEASONS = {"DJFMAMJJASONDJ"[k : k + 3]: name for k, name in enumerate(MONTH_NAMES)}
CLOCK = re.compile(r"(?i)\d\d?:\d\d(:\d\d)?( ?[ap]m)?( ?- ?\d\d?:\d\d)?")
HOURS = [{str(hour).lstrip("0") for hour in range(first, first + 24)} for first in (0, 1)]
PERIODS = [[*range(1, count + 1)] for count in (48, 96)]  # of a day
YEAR_LABEL = re.compile(rf"(?i)(?:fy ?)?({named.YEAR.pattern})(?:\.0|([-/](?:\d\d|\d{{4}})))?")


def season_of(name: str) -> tuple[str, int] | None:
    """Read the name of a month or a quarter."""
    match = match_date(f"2000 {SEASONS.get(name, name)}")
    parts = match.groupdict() if match else {}
    if "name" in parts and not parts.get("day"):
        return "month", MONTHS[parts["name"].lower()]
    return next(((unit, int(parts[unit])) for unit in ("month", "quarter") if unit in parts), None)


def is_years(column: Column) -> bool:
    """Whether most cells are years."""
    sample = column.sample()
    return sum(bool(named.YEAR.fullmatch(cell.removesuffix(".0"))) for cell in sample) > 0.8 * len(
        sample
    )


def _parts_by_name(table: Table) -> dict[str, int]:
    parts = {}
    for part, pattern in named.PARTS.items():
        if positions := [j for j, name in enumerate(table.names) if pattern.fullmatch(name)]:
            parts[part] = positions[0]
    return parts


def parts_by_content(table: Table) -> dict[str, int]:
    """Find a column of years, and one of months or quarters: as words, or as numbers after it."""
    year = next((j for j, column in enumerate(table.columns[:-1][:8]) if is_years(column)), None)
    if year is None:
        return {}
    for j, column in enumerate(table.columns[:20]):
        if table.kinds[j] == TEXT and all(map(season_of, column.sample())) and column.varies():
            return {"year": year, "period": j}
    if year + 2 == len(table.names) or named.ID.fullmatch(table.names[year + 1]):
        return {}
    years, months, days = (column.whole_numbers() for column in table.columns[year : year + 3])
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


def _clock_beside(table: Table, date: int) -> dict[str, int]:
    """Find a column of clock times, or of all 24 hours, next to dates that repeat."""
    for j in (date + 1, date - 1):
        if 0 <= j < len(table.names) and not named.ID.fullmatch(table.names[j]):
            cells = set(table.columns[j].sample())
            is_clock = (
                all(map(CLOCK.fullmatch, cells)) or {cell.lstrip("0") for cell in cells} in HOURS
            )
            if is_clock and len(table.columns[date].coded[1]) <= len(table) / 2:
                return {"time": j}
    return {}


def _period(year: str, period: str) -> str:
    """Join a year and its part. The BLS writes a year's average as one more part."""
    period = SEASONS.get(period, period)
    is_year = period.upper() in ("M13", "Q05", "S03", "A01", "ANNUAL")
    return year if is_year else f"{year}-{period}" if period.isdecimal() else f"{year} {period}"


def with_clock(date: str, time: str) -> str:
    """Join a date and a time of day, which may be an hour's number or an interval."""
    time = time.partition("-")[0].strip() if CLOCK.fullmatch(time) else time  # an interval's start
    if time.isdecimal() and len(time) in (3, 4):
        time = f"{time[:-2]}:{time[-2:]}"
    return f"{date.removesuffix(' 00:00:00')} {time}" + ":00" * time.isdecimal()


def _as_clocks(column: Column, name: str) -> Column:
    """Spell a day's numbered periods, or 0, 30, 100 and so on, as clock times."""
    is_period, is_time = named.PERIOD_OF_DAY.search(name), named.PARTS["time"].fullmatch(name)
    if not ((is_period or is_time) and all(map(str.isdecimal, column.coded[1]))):
        return column
    codes, texts = column.coded
    numbers = sorted(map(int, texts))
    if numbers in PERIODS:
        clocks = [divmod((int(text) - 1) * 24 * 60 // len(numbers), 60) for text in texts]
    elif is_time and 100 <= max(numbers, default=0) <= 2400:
        clocks = [divmod(int(text), 100) for text in texts]
    else:
        return column
    return Column.of([f"{hour:02}:{minute:02}" for hour, minute in clocks], codes)


def _day_of_year(year: str, day: str) -> str:
    is_real = year.isdecimal() and len(year) == 4 and day.isdecimal() and len(day) < 4
    return (
        str(np.datetime64(year, "D") + (int(day) - 1) * ONE_DAY) if is_real else f"{year} day {day}"
    )


# Each part refines the date so far, if the part that it needs is in it.
JOIN_RULES: list[tuple[str, str, Callable[[str, str], str]]] = [
    ("month", "year", _period),
    ("day", "month", lambda date, day: f"{date}-{day}"),
    ("day of the year", "year", _day_of_year),
    ("week", "year", lambda year, week: f"{year}-W{week.lstrip('Ww')}"),
    ("quarter", "year", lambda year, quarter: f"{year}Q{quarter.lstrip('Qq')}"),
    ("period", "year", _period),
    ("time", "day", with_clock),
    ("hour", "day", with_clock),
    ("minute", "hour", lambda time, minute: time[:-2] + minute.zfill(2)),
]
FINISHES = {"day of the year": "day"}


def _joined(first: Column, second: Column, join: Callable[[str, str], str]) -> Column:
    (left, lefts), (right, rights) = first.coded, second.coded
    codes, rows = combined_codes([(left, len(lefts)), (right, len(rights))])
    pairs = zip(lefts[left[rows]], rights[right[rows]], strict=True)
    return Column.of(
        (join(*(re.sub(r"^(\d+)\.0$", r"\1", text) for text in pair)) for pair in pairs), codes
    )


def _calendar_years(years: Column, parts: Column, reading: Reading) -> Column:
    """Fill in years that stand only beside their first part, and convert fiscal years."""
    codes, texts = years.coded
    codes = codes[np.maximum.accumulate(np.arange(len(codes)) * (texts != "")[codes])]
    labels = [YEAR_LABEL.fullmatch(text) for text in texts]
    seasons = [
        season_of(f"M{text}" if text.isdecimal() else text) or ("", 0) for text in parts.coded[1]
    ]
    numbers = np.array([number for _, number in seasons])[parts.coded[0]]
    steps, is_same_year = np.diff(numbers), np.diff(codes) == 0
    # In a fiscal year, December is followed by January, and the year changes between other months.
    changes = numbers[1:][~is_same_year & (steps == 1)]
    is_fiscal = len(changes) > 0 and (is_same_year & (steps == -11)).any() and np.ptp(changes) == 0
    if is_fiscal and not all(label and label[2] for label in labels):
        raise ValueError(
            f"the years start with month {changes[0]}, so the calendar years are not known; add a "
            "column of dates, or take the rows in their order with --time none --period 12"
        )
    if any(label and label[0] != label[1] and not label[0].endswith(".0") for label in labels):
        reading.note(f"{texts[0]!r} was read as a year that starts in {labels[0] and labels[0][1]}")
    firsts = [label[1] if label else text for label, text in zip(labels, texts, strict=True)]
    if not is_fiscal:
        return Column.of(firsts, codes)
    seconds = [str(int(year) + 1) for year in firsts]
    return Column.of([*firsts, *seconds], codes + len(firsts) * (numbers < changes[0]))


def joined_dates(table: Table, reading: Reading) -> Table:
    """Join the parts of a date that stand in columns of their own."""
    parts = _parts_by_name(table)
    dated = [j for j, kind in enumerate(table.kinds) if kind == DATE and j != parts.get("time")]
    dated = [j for j in dated if table.columns[j].varies()]
    dated = [j for j in dated if j != parts.get("year") or not {"month", "quarter"} & set(parts)]
    if (whole := parts.get("date", next(iter(dated), -1))) >= 0:
        finest = "day"
        table = replace(
            table, columns=[*map(_as_clocks, table.columns[:8], table.names), *table.columns[8:]]
        )
        parts = _clock_beside(table, whole) | parts
    else:
        if "year" not in parts or not {"month", "quarter", "week", "day of the year"} & set(parts):
            parts |= parts_by_content(table)
        if "year" not in parts:
            return table
        whole, finest = parts["year"], "year"
    column, used = table.columns[whole], []
    if finest == "year" and (
        parts_of_years := [parts[part] for part in ("month", "period", "quarter") if part in parts]
    ):
        column = _calendar_years(column, table.columns[parts_of_years[0]], reading)
    for part, needs, join in JOIN_RULES:
        if needs == finest and parts.get(part, whole) != whole:
            longer = _joined(column, table.columns[parts[part]], join)
            if np.mean([bool(match_date(cell, ALL_SPELLINGS)) for cell in longer.sample()]) > 0.5:
                column, finest = longer, FINISHES.get(part, part)
                used.append(parts[part])
    if not used:
        return table
    if not all(named.PART.fullmatch(table.names[j]) for j in (whole, *used)):
        reading.note(f"columns {', '.join(str(j + 1) for j in (whole, *used))} were read as a date")
    codes = table.columns[used[0]].coded[0]
    words = [j for j, kind in enumerate(table.kinds) if kind == TEXT and j != whole]
    used += [
        j for j in words if codes.any() and (table.columns[j].coded[0] == codes).all()
    ]  # copies of the first part's column
    names, kinds, columns = list(table.names), list(table.kinds), list(table.columns)
    names[whole], kinds[whole], columns[whole] = "date", DATE, column
    return replace(table, names=names, kinds=kinds, columns=columns).without(*used)
