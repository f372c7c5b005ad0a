"""Read a column as times: dates in any spelling, or numbers that stand for dates or count."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyssf.files.cells import Column
from pyssf.files.reading import Reading
from pyssf.inputs import spellings
from pyssf.inputs.dates import real_readings, stray_time
from pyssf.inputs.frequencies import is_regular
from pyssf.inputs.numbers import Ints, Marks
from pyssf.inputs.spellings import ALL_SPELLINGS, TextDates

EXCEL_EPOCH = "1899-12-30"
REMEMBERED_TEXTS = 40
FISCAL_YEAR = re.compile(r"(?i)(?:fy ?)?(\d{4})(?:[-/](\d\d|\d{4}))?", re.ASCII)
NUMERAL = re.compile(r"-?\d{1,15}([.,]\d{1,20})?", re.ASCII)

Refusal = Callable[[int, str], ValueError]  # from the position of a text, and its problem


class BadTimeError(ValueError):
    """A text that is no time, and the rows that have it."""

    def __init__(self, message: str, rows: Marks) -> None:
        super().__init__(message)
        self.rows = rows


class Times(NamedTuple):
    """Row i is at ``index[codes[i]]``. Each spelling has an entry, with the span that it names."""

    codes: Ints
    index: Any
    resolution: Ints | None = None  # each entry's span, if the spans differ


def are_words(column: Column) -> Marks | None:
    """Mark the cells that are neither dates nor numbers, such as the titles of sections."""
    if column.plain_times is not None:
        return None
    codes, texts = column.coded
    rest = np.flatnonzero(~TextDates(texts, ALL_SPELLINGS).has("year"))
    is_word = np.zeros(len(texts), bool)
    is_word[rest] = [not re.match(r"\W*\d+(\W+\d+)*\W*$|\d{4}", text) for text in texts[rest]]
    return is_word[codes] if is_word.any() else None


def read_times(column: Column, lines: Ints, reading: Reading) -> Times:
    """Read a column of times. Refuse, with its line, a non-time or one centuries from the rest."""
    plain = None if reading.date_format else column.plain_times
    codes, index = plain or (column.coded[0], None)

    def refuse(position: int, problem: str) -> ValueError:
        row = int((codes == position).argmax())
        return BadTimeError(f"{column[row]!r} in line {lines[row]} {problem}", codes == position)

    resolution = None
    if index is None:
        texts = column.coded[1]
        index, resolution = _as_before(texts, reading) or _from_texts(texts, refuse, reading)
        reading.findings.time_texts = texts[-REMEMBERED_TEXTS:].tolist()
    elif index.tz and (local := index.tz_localize(None)).equals(local.normalize()):
        index = local  # midnights stand for their days
    rising = index if index.is_monotonic_increasing else index.sort_values()
    if (at := stray_time(rising)) is not None:
        position = int((index == rising[at]).argmax())
        line = lines[(codes == position).argmax()]
        raise refuse(
            position, f"lies centuries from the other dates; mend it, or --skip {line}-{line}"
        )
    reading.findings.has_times = True
    return Times(codes, index.rename("time"), resolution)


def _as_before(texts: np.ndarray, reading: Reading) -> tuple[pd.Index, Ints | None] | None:
    """Read times together with some of the first file, which show what "2024-1" is."""
    earlier = reading.first.time_texts if reading.first else []
    if not earlier:
        return None
    codes, both = pd.factorize(np.append(np.array(earlier, object), texts))
    try:
        index, spans = _from_texts(both, lambda *_: ValueError(), replace(reading, notes=[]))
    except ValueError:
        return None
    tonight = codes[len(earlier) :]
    return index[tonight], None if spans is None else spans[tonight]


def _from_texts(
    texts: np.ndarray, refuse: Refusal, reading: Reading
) -> tuple[pd.Index, Ints | None]:
    if reading.date_format:
        return _by_format(texts, reading.date_format, refuse), None
    if (years := _fiscal_years(texts)) is not None:
        reading.note(f"{texts[0]!r} was read as the year {years[0]}")
        return years, None
    if len(texts) > 13 and all(re.fullmatch(r"[12]\d{3}(0[1-9]|1[0-3])", text) for text in texts):
        texts = np.array([text.removesuffix("13") for text in texts], object)  # a year's total
    dates = TextDates(texts, ALL_SPELLINGS)
    is_read, resolution = dates.has("year"), dates.resolution
    if all(map(NUMERAL.fullmatch, texts)):
        is_real = np.asarray(dates.readings()["day"].notna())
        is_dated = is_read.all() and is_real.mean() >= 0.9 and resolution.min() < spellings.YEARLY
        if not is_dated and (numbers := _from_numbers(texts, reading)) is not None:
            return numbers, None
    if not is_read.all():
        raise refuse(
            int(is_read.argmin()),
            "is not a date. If the others are, mend it or --skip its line; else give "
            "--date-format or --time",
        )
    index = _only_reading(dates, refuse, reading)
    if dates.has("short").any():
        if dates.may_end_in_days and not is_regular(index):
            raise refuse(0, "could end in a year or in a day; say which with --date-format")
        reading.note(f"years of two digits were read as {index.year.min()} to {index.year.max()}")
    if index.tz and not reading.timezone and np.ptp(dates.offsets) > 0:
        reading.note("the times have several offsets, so results are in UTC; --timezone overrides")
    if _numbers_quarters(dates, index):
        reading.note(f"{texts[0]!r} was read as a year and a quarter; --date-format overrides")
        return _month_starts(np.asarray(12 * index.year + 3 * (index.month - 1))), None
    if (index.day[resolution == spellings.DAILY] == 1).all():
        resolution = np.where(resolution == spellings.DAILY, spellings.MONTHLY, resolution)
    return index, resolution if np.ptp(resolution) > 0 else None


def _numbers_quarters(dates: TextDates, index: pd.DatetimeIndex) -> bool:
    """Whether the months of several years run only from 1 to 4, as in 1980-1."""
    is_numbered = dates.has("month").all() and not dates.has("day").any()
    return bool(is_numbered and len(index) > 5 and set(index.month) == {1, 2, 3, 4})


def _by_format(texts: np.ndarray, form: str, refuse: Refusal) -> pd.DatetimeIndex:
    """Read dates as strptime does. A week without a weekday starts on Monday."""
    is_week = re.search("%[UVW]", form) and not re.search("%[aAuw]", form)
    spelled, whole = (texts + " 1", form + " %u") if is_week else (texts, form)
    try:
        index = pd.to_datetime(spelled, format=whole, errors="coerce", utc="%z" in form)
    except (re.error, ValueError) as error:
        raise ValueError(f"cannot use --date-format: {error}") from None
    if index.hasnans:
        raise refuse(int(index.isna().argmax()), f"does not match --date-format {form}")
    return index


def _only_reading(dates: TextDates, refuse: Refusal, reading: Reading) -> pd.DatetimeIndex:
    """Choose the order of day, month and year: the only one that is real, or evenly spaced."""
    readings = dates.readings(reading.dayfirst)
    valid = real_readings(readings)
    if not valid:
        at = max(int(index.isna().argmax()) for order, index in readings.items() if order != "year")
        raise refuse(at, "is no real date, or not in the order of the others")
    first = next(iter(valid.values()))
    differs = np.any([index != first for index in valid.values()], axis=0)
    if not differs.any():
        if len(valid) < len(readings) and "year" not in valid and len(valid) == 1:
            reading.findings.dayfirst = "day" in valid
        return first
    regular = [order for order, index in valid.items() if is_regular(index)]
    if not regular or any(not valid[order].equals(valid[regular[0]]) for order in regular):
        flags = "--dayfirst or --monthfirst" + (", or --date-format" if "year" in valid else "")
        raise refuse(
            int(differs.argmax()),
            f"could have the {' or the '.join(valid)} first, and no other date tells; say which "
            f"with {flags}",
        )
    reading.note(f"the dates are evenly spaced only with the {regular[0]} first")
    reading.findings.dayfirst = {"day": True, "month": False}.get(regular[0])
    return valid[regular[0]]


def _fiscal_years(texts: np.ndarray) -> pd.Index | None:
    """Read FY2019, or 2019/20 as its first year."""
    years = []
    for text in texts:
        match = FISCAL_YEAR.fullmatch(text)
        if not match or text.isdecimal() or not str(int(match[1]) + 1).endswith(match[2] or ""):
            return None
        years.append(int(match[1]))
    return pd.Index(years) if len(years) > 1 else None


def _month_starts(months: np.ndarray) -> pd.DatetimeIndex:
    """Return the first days of months that are counted from the year 0."""
    return pd.DatetimeIndex((months - 12 * 1970).astype("datetime64[M]").astype("datetime64[us]"))


def _from_fractions(years: np.ndarray, reading: Reading) -> pd.DatetimeIndex | None:
    """Read years with a fraction: a month's start or middle, or a quarter's number."""
    if not 1000 < years.min() <= years.max() < 3000:
        return None
    tenths = np.round(10 * (years % 1), 6)
    if np.isin(tenths, [1, 2, 3, 4]).all():
        reading.note(f"{years[0]} was read as a year and a quarter")
        return _month_starts(12 * np.floor(years) + 3 * (tenths - 1))
    hundredths = np.round(100 * (years % 1), 6)
    if np.isin(hundredths, range(1, 13)).all():  # a spreadsheet has dropped October's zero
        return _month_starts(12 * np.floor(years) + hundredths - 1)
    for months in (12 * years, 12 * years - 0.5):
        if (abs(months - np.round(months)) <= 0.07).all():
            return _month_starts(np.round(months))
    return None


def _from_numbers(texts: np.ndarray, reading: Reading) -> Any:
    """Read counts and years, Excel's day numbers, and Unix times."""
    values = np.array([float(text.replace(",", ".")) for text in texts])
    steps, is_whole = np.diff(np.unique(values)), (values == np.floor(values)).all()
    if 18_000 < values.min() < values.max() < 22_000 and np.isin(values % 10, [1, 2, 3, 4]).all():
        reading.note(f"{texts[0]!r} was read as a year and a quarter")
        return _month_starts(12 * (values // 10) + 3 * (values % 10 - 1))
    if 10_000 < values.min() <= values.max() < 80_000 and (len(steps) == 0 or steps.max() <= 366):
        index = pd.to_datetime(values, unit="D", origin=EXCEL_EPOCH).round("s")
        reading.note(f"the times were read as Excel's day numbers, from {index.min():%Y-%m-%d}")
        return index
    if not is_whole:
        return _from_fractions(values, reading)
    for unit, least in (("ms", 1e11), ("s", 1e8)):
        is_slow = np.ptp(values) >= least / 1e8 * 60 * len(steps)  # a minute a step; or it counts
        if least < values.min() <= values.max() < 40 * least and (is_slow or reading.frequency):
            index = pd.to_datetime(values.astype(np.int64), unit=unit)  # type: ignore[call-overload]
            reading.note(f"the times were read as Unix times, from {index.min():%Y-%m-%d}")
            return index
    return pd.Index(values.astype(np.int64))
