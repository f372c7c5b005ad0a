"""Dates as people write them. A month or a quarter becomes its first day."""

import datetime as dt
import re
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pyssf.inputs.dates import calendar

# In English, German, French, Spanish, Italian, Dutch and Portuguese; a name starts with one of
# these.
MONTH_STEMS = (
    "jan ene gen|feb fev fév|mar mär mrz maa mrt|apr avr abr|may mai mag mei|jun juin giu|"
    "jul juil lug|aug aoû aou ago|sep set|oct okt ott out|nov|dec dez déc dic"
)
MONTHS = {stem: i for i, own in enumerate(MONTH_STEMS.split("|"), 1) for stem in own.split()}
YEAR, SHORT, NAME, GAP = (
    r"(?P<year>\d{4})",
    r"(?P<year>\d{4}|\d\d)",
    r"(?P<name>[^\W\d]{3,10})\.?",
    r"[-/. ,']*",
)
DAY, MONTH, MARK = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>\d\d?)", r" ?[-/.] ?"
SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"{YEAR}(?:{MARK}|年){MONTH}(?:{MARK}|月){DAY}[.日]?",
        rf"{YEAR}(?:[-/]|-? ?m|年){MONTH}月?",
        rf"{MONTH}[-/]{YEAR}",
        rf"{YEAR}{GAP}q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4]){GAP}{SHORT}",
        rf"(?P<quarter>[1-4])\.? ?q{GAP}{SHORT}",
        rf"{YEAR}-?w(?P<week>\d\d?)",
        rf"(?P<first>\d\d?){MARK}(?P<second>\d\d?){MARK}{SHORT}",
        rf"{NAME}{GAP}{SHORT}",
        rf"{YEAR}{GAP}{NAME}(?:{GAP}{DAY})?",
        rf"{DAY}{GAP}{NAME}{GAP}{SHORT}",
        rf"{NAME}{GAP}{DAY}[-/. ,]+{SHORT}",
    )
]
# These look like numbers too, so they count only in a column that is known to hold times.
NUMERIC_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>[12]\d{3})\.?(?P<month>0[1-9]|1[0-2])",
        r"(?P<year>[12]\d{3})(?P<month>\d\d)(?P<day>\d\d)",
        rf"(?P<month>0?[1-9]|1[0-2])\.{YEAR}",
    )
]
CLOCK = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?(?P<date>.*?)"
    r"(?:[t ,]+(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)? ?(?P<zone>z|utc|[-+]\d\d(?::?\d\d)?)?)?",
    re.DOTALL,
)
LONGEST_DATE = 60
EXCEL_EPOCH = "1899-12-30"
YEARS_AHEAD = 10  # that a year of two digits can reach
FISCAL_YEAR = re.compile(r"(?i)(?:fy ?)?(\d{4})(?:[-/](\d\d|\d{4}))?", re.ASCII)
ORDERS = {
    "day": ("day", "month", "year"),
    "month": ("month", "day", "year"),
    "year": ("year", "month", "day"),
}

Parts = dict[str, str]
Refusal = Callable[[int, str], ValueError]  # from the position of a date, and its problem


def date_parts(cell: str, spellings: list[re.Pattern[str]] = SPELLINGS) -> Parts | None:
    """Take a date apart; None if the cell looks like none."""
    whole = len(cell) <= LONGEST_DATE and CLOCK.fullmatch(
        " ".join(cell.lower().lstrip("'").split())
    )
    for pattern in spellings if whole else ():
        assert whole
        if found := pattern.fullmatch(whole["date"]):
            parts = {name: part for name, part in found.groupdict().items() if part}
            if name := parts.pop("name", None):
                if (month := MONTHS.get(name[:4]) or MONTHS.get(name[:3])) is None:
                    continue
                parts["month"] = str(month)
            return parts | {f"clock_{k}": v for k, v in whole.groupdict().items() if v}
    return None


def _moment(parts: Parts, order: str) -> dt.datetime:
    """Build a date with the "day", "month" or "year" first, or raise ValueError."""
    if "first" in parts:
        parts = parts | dict(
            zip(ORDERS[order], (parts["first"], parts["second"], parts["year"]), strict=True)
        )
    year, month, day = int(parts["year"]), parts.get("month", 1), parts.get("day", 1)
    if len(parts["year"]) == 2:
        year += 2000 if 2000 + year <= dt.date.today().year + YEARS_AHEAD else 1900
    if "quarter" in parts:
        month = 3 * int(parts["quarter"]) - 2
    if "week" in parts:
        return dt.datetime.fromisocalendar(year, int(parts["week"]), 1)
    hour, half = int(parts.get("clock_hour", 0)), parts.get("clock_half")
    hour = hour % 12 + 12 * (half == "pm") if half else hour
    minute, second = int(parts.get("clock_minute", 0)), float(parts.get("clock_second", 0))
    if hour > 24 or minute > 59 or second >= 61:
        raise ValueError("no such time of day")
    return dt.datetime(year, int(month), int(day)) + dt.timedelta(0, second, 0, 0, minute, hour)


def _offset(parts: Parts) -> dt.timedelta:
    zone = parts.get("clock_zone", "z").replace(":", "")
    minutes = 0 if zone.isalpha() else 60 * int(zone[1:3]) + int(zone[3:] or 0)
    return dt.timedelta(minutes=-minutes if zone[0] == "-" else minutes)


def _reading(each: list[Parts], order: str) -> Any:
    """Return all dates; or the position of the first that does not exist."""
    moments = []
    for position, parts in enumerate(each):
        try:
            moments.append(_moment(parts, order))
        except (ValueError, OverflowError):
            return position
    index, offsets = pd.DatetimeIndex(np.array(moments, "datetime64[us]")), [*map(_offset, each)]
    if not any("clock_zone" in parts for parts in each) or (index == index.normalize()).all():
        return index
    if len(set(offsets)) == 1:
        return index.tz_localize(dt.timezone(offsets[0]))
    return (index - pd.TimedeltaIndex(offsets)).tz_localize("UTC")


def _is_regular(index: Any) -> bool:
    full = calendar(index.unique().sort_values())
    return full is not None and len(full) <= 2 * index.nunique()


def read_times(cells: Any, lines: Any, options: Namespace, notes: list[str]) -> Any:
    """Read a column as dates, or as whole numbers."""
    codes, texts = pd.factorize(cells)

    def refuse(position: int, problem: str) -> ValueError:
        return ValueError(
            f"{texts[position]!r} in line {lines[(codes == position).argmax()]} {problem}"
        )

    if options.date_format:
        return _by_format(texts, options.date_format, refuse)[codes]
    if (years := _fiscal_years(texts)) is not None:
        notes.append(f"{texts[0]!r} was read as the year {years[0]}")
        return years[codes]
    each = [date_parts(text, SPELLINGS + NUMERIC_SPELLINGS) for text in texts]
    if None in each and (numbers := _from_numbers(texts, notes)) is not None:
        return numbers[codes]
    if None in each:
        raise refuse(each.index(None), "is not a date; --date-format or --time may help")
    dates = [parts for parts in each if parts]
    index = _only_reading(dates, options.dayfirst, refuse, notes)
    if any(len(parts["year"]) == 2 for parts in dates):
        may_be_days = all(
            {"day", "first", "quarter"}.isdisjoint(parts) and int(parts["year"]) <= 31
            for parts in dates
        )
        if may_be_days and not _is_regular(index):
            raise refuse(0, "could end in a year or in a day; say which with --date-format")
        notes.append(f"years of two digits were read as {index.year.min()} to {index.year.max()}")
    if index.tz and not options.timezone and len({*map(_offset, dates)}) > 1:
        notes.append("the times have several offsets, so results are in UTC; --timezone overrides")
    return index[codes]


def _by_format(texts: Any, form: str, refuse: Refusal) -> Any:
    """Read as strptime does. A week without a weekday starts on Monday."""
    is_week = re.search("%[UVW]", form) and not re.search("%[aAuw]", form)
    spelled, whole = (texts + " 1", form + " %u") if is_week else (texts, form)
    try:
        index = pd.to_datetime(spelled, format=whole, errors="coerce", utc="%z" in form)
    except (re.error, ValueError) as error:
        raise ValueError(f"cannot use --date-format: {error}") from None
    if index.hasnans:
        raise refuse(int(index.isna().argmax()), f"does not match --date-format {form}")
    return index


def _only_reading(dates: list[Parts], dayfirst: bool | None, refuse: Refusal, notes: Any) -> Any:
    """Choose the order of day, month and year: the only one that is real, or evenly spaced."""
    orders = ["day", "month"] if dayfirst is None else ["day" if dayfirst else "month"]
    readings = {o: _reading(dates, o) for o in orders[: 1 + any("first" in p for p in dates)]}
    valid = {order: index for order, index in readings.items() if not isinstance(index, int)}
    if dayfirst is None and all(len(p.get("first", "")) == len(p["year"]) == 2 for p in dates):
        index = _reading(dates, "year")
        if not isinstance(index, int) and (not valid or _is_regular(index)):
            valid["year"] = index
    if not valid:
        raise refuse(max(readings.values()), "is no real date, or not in the order of the others")
    first = next(iter(valid.values()))
    differs = np.any([index != first for index in valid.values()], axis=0)
    if not differs.any():
        return first
    regular = [order for order, index in valid.items() if _is_regular(index)]
    if not regular or any(not valid[order].equals(valid[regular[0]]) for order in regular):
        flags = "--dayfirst or --monthfirst" + (", or --date-format" if "year" in valid else "")
        raise refuse(
            int(differs.argmax()),
            f"could have the {' or the '.join(valid)} first, and no other date tells; say which "
            f"with {flags}",
        )
    notes.append(f"the dates are evenly spaced only with the {regular[0]} first")
    return valid[regular[0]]


def _fiscal_years(texts: Any) -> Any:
    """Read FY2019, or 2019/20 as its first year."""
    years = []
    for text in texts:
        found = FISCAL_YEAR.fullmatch(text)
        if not found or text.isdecimal() or not str(int(found[1]) + 1).endswith(found[2] or ""):
            return None
        years.append(int(found[1]))
    return pd.Index(years) if len(years) > 1 else None


def _month_starts(months: Any) -> Any:
    """Take months counted from the year 0."""
    return pd.DatetimeIndex((months - 12 * 1970).astype("datetime64[M]").astype("datetime64[us]"))


def _from_numbers(texts: Any, notes: list[str]) -> Any:
    """Read counts and years, Excel's day numbers, and years with a fraction as R writes them."""
    if not all(re.fullmatch(r"-?\d{1,15}([.,]\d{1,20})?", text, re.ASCII) for text in texts):
        return None
    values = np.array([float(text.replace(",", ".")) for text in texts])
    if (values != np.floor(values)).any():
        months = np.round(12 * values)
        if (
            abs(12 * values - months) > 0.07
        ).any() or not 1000 < values.min() <= values.max() < 3000:
            return None
        return _month_starts(months)
    steps = np.diff(np.unique(values))
    if 18_000 < values.min() < values.max() < 22_000 and np.isin(values % 10, [1, 2, 3, 4]).all():
        notes.append(f"{texts[0]!r} was read as a year and a quarter")
        return _month_starts(12 * (values // 10) + 3 * (values % 10 - 1))
    if 10_000 < values.min() <= values.max() < 80_000 and (len(steps) == 0 or steps.max() <= 366):
        index = pd.to_datetime(values, unit="D", origin=EXCEL_EPOCH)
        notes.append(f"the times were read as Excel's day numbers, from {index.min():%Y-%m-%d}")
        return index
    for unit, least in (("ms", 1e11), ("s", 1e8)):
        if least < values.min() <= values.max() < 40 * least and (steps >= least / 1e8 * 60).all():
            index = pd.to_datetime(values.astype(np.int64), unit=unit)  # type: ignore[call-overload]
            notes.append(f"the times were read as Unix times, from {index.min():%Y-%m-%d}")
            return index
    return pd.Index(values.astype(np.int64))
