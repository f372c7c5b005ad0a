"""Dates as people write them. A month or a quarter becomes its first day, an interval its start."""

import datetime as dt
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from pyssf.inputs.numbers import ONE_DAY, Ints, Marks

# In English, German, French, Spanish, Italian, Dutch and Portuguese. Three letters of one will do.
MONTH_NAMES = (
    "january januar jänner janvier enero gennaio januari janeiro",
    "february februar février fevrier febrero febbraio februari fevereiro",
    "march märz maerz mrz mars marzo maart mrt março marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre setiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
YEAR, SHORT, NAME = r"(?P<year>\d{4})", r"(?P<year>\d{4}|\d\d)", r"(?P<name>[^\W\d]{3,10})\.?"
DAY, MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>\d\d?)"
QUARTER, ORDINAL = r"(?P<quarter>\d)", r"(?:st|nd|rd|th|er|e|\.)?"
GAP, MARK, QUARTER_WORD = r"[-/. ,':]*", r" ?[-/.] ?", r"(?:q|qtr|quarter|quartal|trimestre|kw?)"
CLOCK = (  # pandas reads the clock and the offset
    r"(?:[t ,]+(?P<clock>\d\d?[:.]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?)"
    r" ?(?:(?P<utc>z|utc|gmt)?(?P<offset>[-+]\d\d(?::?\d\d)?)?|\([a-z]{3,4}\)))?"
)
WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"


def _compiled(*patterns: str) -> tuple[re.Pattern[str], ...]:
    return tuple(
        re.compile(rf"'?{WEEKDAY}{pattern}{CLOCK}\**", re.IGNORECASE) for pattern in patterns
    )


SPELLINGS = _compiled(
    rf"{YEAR}(?:{MARK}|年|년 ?){MONTH}(?:{MARK}|月|월 ?){DAY}[.日일]?",
    rf"{YEAR}(?:[-/:]|[-:]? ?mm?|年|년 ?|\(){MONTH}[月월)]?",
    rf"{YEAR}m{MONTH}d{DAY}",
    rf"{MONTH}[-/]{YEAR}",
    rf"{YEAR}{GAP}(?:q|qtr|quarter|t|kw?) ?0?{QUARTER}",
    rf"{YEAR} {QUARTER}{ORDINAL} ?{QUARTER_WORD}",
    rf"(?:q|qtr ?|quarter ){QUARTER}{GAP}{SHORT}",
    rf"{QUARTER}{ORDINAL} ?{QUARTER_WORD}{GAP}{SHORT}",
    rf"{YEAR}[- ]?[sh]0?(?P<half>\d)",
    rf"{YEAR}(?:jj00| (?:total|annual|average|year))",
    rf"{YEAR}[- ]?w(?P<week>\d\d?)",
    rf"(?P<first>\d\d?){MARK}(?P<middle>\d\d?){MARK}{SHORT}",
    rf"{NAME}{GAP}{SHORT}",
    rf"{YEAR}{GAP}{NAME}(?:{GAP}{DAY})?",
    rf"{DAY}{GAP}{NAME}{GAP}{SHORT}",
    rf"{NAME}{GAP}{DAY}[-/. ,]+{SHORT}",
)
# These spellings look like numbers too, so they count only where times are expected.
NUMERIC_SPELLINGS = _compiled(
    r"(?P<year>[12]\d{3})\.?(?P<month>0[1-9]|1[0-2])",
    r"(?P<year>[12]\d{3})(?P<month>\d\d)(?P<day>\d\d)",
    rf"(?P<month>0?[1-9]|1[0-2])\.{YEAR}",
    r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)t?(?P<digits>(?:\d\d){1,3})(?P<zulu>z)?",
)
ALL_SPELLINGS = SPELLINGS + NUMERIC_SPELLINGS + _compiled(YEAR)
INTERVAL = re.compile(r"(.{6,}?)(?: - | ?\u2013 ?| to | bis |/(?=\d{4}-))(.{4,})")
CLOCK_TO_ISO = [
    (r"^(\d\d)$", r"\1:00"),
    (r"^(\d\d?)\.(\d\d)\.", r"\1:\2:"),
    (r"^(\d\d?)\.", r"\1:"),
    (r",", "."),
    (r"^(?=\d:)", "0"),
    (r"^", "1970-01-01T"),
    (r"01T24(?=:|\d\d$|\d{4}$)", "02T00"),
]
DAY_MICROS, NO_CLOCK = 86_400 * 10**6, 2**60
LONGEST_DATE = 70
YEARS_AHEAD = 10  # how far into the future a year of two digits can reach
CHUNK = 2**16  # texts that are spread into characters at a time

# The length of time that a spelling names, from the shortest.
DAILY, WEEKLY, MONTHLY, QUARTERLY, HALF_YEARLY, YEARLY = range(6)
RESOLUTIONS = {"day": DAILY, "first": DAILY, "week": WEEKLY, "month": MONTHLY, "name": MONTHLY}
RESOLUTIONS |= {"quarter": QUARTERLY, "half": HALF_YEARLY, "year": YEARLY}

Patterns = tuple[re.Pattern[str], ...]


def _plain(text: str) -> str:
    """Write blanks and digits in ASCII."""
    if text.isascii():
        return " ".join(text.split())
    text = " ".join(unicodedata.normalize("NFKC", text).split())
    return re.sub(r"\d", lambda digit: str(int(digit[0])), text)


@lru_cache(maxsize=4096)
def match_date(text: str, spellings: Patterns = SPELLINGS) -> re.Match[str] | None:
    """Find the parts of a date; None if the text looks like none."""
    if len(text) > LONGEST_DATE:
        return None
    text = _plain(text)
    for pattern in spellings:
        match = pattern.fullmatch(text)
        if match and match.groupdict().get("name", "jan").lower() in MONTHS:
            return match
    ends = INTERVAL.fullmatch(text)
    if ends and (match_date(ends[2], spellings) or re.fullmatch(r"\d\d?:\d\d", ends[2])):
        return match_date(ends[1], spellings)
    return None


class TextDates:
    """The parts of many dates. Texts that differ only in their digits are taken apart together."""

    def __init__(self, texts: Sequence[str] | np.ndarray, spellings: Patterns = SPELLINGS) -> None:
        self.count, self._spellings = len(texts), spellings
        self._parts: dict[str, Ints] = {}  # -1 where a text lacks the part
        for first in range(0, self.count, CHUNK):
            self._read(first, [_plain(text[: LONGEST_DATE + 1]) for text in texts[first:][:CHUNK]])

    def _read(self, first: int, texts: list[str]) -> None:
        characters = np.array(texts, str).view(np.uint32).reshape(len(texts), -1)
        shapes = np.where(characters - np.uint32(ord("0")) < 10, ord("0"), characters)
        group = pd.factorize(shapes.astype(np.uint32).view(f"U{shapes.shape[1]}")[:, 0])[0]
        order = np.argsort(group, kind="stable")
        for rows in np.split(order, np.bincount(group).cumsum()[:-1]):
            if match := match_date(texts[rows[0]], self._spellings):
                for name, values in _values(match, characters[rows]).items():
                    if name not in self._parts:
                        self._parts[name] = np.full(self.count, -1)
                    self._parts[name][first + rows] = values

    def has(self, name: str) -> Marks:
        """Which texts have a part. All dates have a "year"."""
        return self._parts[name] >= 0 if name in self._parts else np.zeros(self.count, bool)

    def part(self, name: str, default: int | Ints) -> Ints:
        """Return a part of each date."""
        return np.where(self.has(name), self._parts.get(name, 0), default)

    @property
    def resolution(self) -> Ints:
        """The length of time that each text names."""
        return np.select([self.has(name) for name in RESOLUTIONS], list(RESOLUTIONS.values()))

    @property
    def may_end_in_days(self) -> bool:
        """Whether all texts are like "Jan 20", and so may have no year at all."""
        is_short = self.has("short") & (self.resolution == MONTHLY) & (self.part("year", 0) <= 31)
        return bool(is_short.all())

    @property
    def offsets(self) -> Ints:
        """Each text's microseconds ahead of UTC."""
        return self.part("offset", DAY_MICROS) - DAY_MICROS

    def readings(self, dayfirst: bool | None = None) -> dict[str, pd.DatetimeIndex]:
        """Read the dates with the "day", "month" or "year" first. NaT is no real date."""
        orders = ["day", "month"] if dayfirst is None else ["day" if dayfirst else "month"]
        if not self.has("first").any():
            orders = orders[:1]
        elif dayfirst is None and (self.has("short") & self.has("long_first")).all():
            orders.append("year")
        return {order: self._zoned(self._clock_times(order)) for order in orders}

    def _clock_times(self, order: str) -> pd.DatetimeIndex:
        first, middle, year = (self.part(name, 1) for name in ("first", "middle", "year"))
        day, month = (middle, first) if order == "month" else (first, middle)
        if order == "year":
            year, day = first, year
        day, month = self.part("day", day), self.part("month", self.part("name", month))
        month += 3 * (self.part("quarter", 1) - 1) + 6 * (self.part("half", 1) - 1)
        century = np.where(2000 + year <= dt.date.today().year + YEARS_AHEAD, 2000, 1900)
        year = year + century * self.has("short")
        months = (12 * (year - 1970) + month - 1).astype("M8[M]")
        days = months.astype("M8[D]") + (day - 1)
        is_real = self.has("year") & (year > 0) & (month >= 1) & (month <= 12)
        is_real &= days.astype("M8[M]") == months
        if self.has("week").any():  # ISO: a week belongs to the year of its Thursday
            middles, exists = self._middles_of_weeks(days, "Thu")
            if not exists.all() and self._middles_of_weeks(days, "Wed")[1].all():
                middles, exists = self._middles_of_weeks(days, "Wed")  # American weeks
            days, is_real = (
                np.where(self.has("week"), middles - 3 * ONE_DAY, days),
                is_real & exists,
            )
        micros = self.part("clock", 0)
        times, is_real = days.astype("M8[us]") + micros, is_real & (micros != NO_CLOCK)
        is_real &= self.part("offset", 0) != NO_CLOCK
        return pd.DatetimeIndex(np.where(is_real, times, np.datetime64("NaT", "us")))

    def _middles_of_weeks(self, new_years: np.ndarray, weekday: str) -> tuple[np.ndarray, Marks]:
        days = np.busday_offset(new_years, self.part("week", 1) - 1, "forward", weekday)
        return days, ~self.has("week") | (days.astype("M8[Y]") == new_years.astype("M8[Y]"))

    def _zoned(self, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Apply the offsets from UTC. Midnights stand for their days, whatever their offsets."""
        if not (self.has("utc") | self.has("zulu") | self.has("offset")).any() or times.equals(
            times.normalize()
        ):
            return times
        offsets = self.offsets
        if (offsets == offsets[0]).all():
            return times.tz_localize(dt.timezone(dt.timedelta(microseconds=int(offsets[0]))))
        return pd.DatetimeIndex(times.to_numpy() - offsets.astype("m8[us]")).tz_localize("UTC")


def _micros(name: str, characters: np.ndarray) -> Ints:
    """Have pandas read clock times; or offsets, to which a day is added. The rest are NO_CLOCK."""
    codes, texts = pd.factorize(
        np.ascontiguousarray(characters).view(f"U{characters.shape[1]}")[:, 0]
    )
    spelled = pd.Series(texts, dtype=object)
    if name == "offset":
        spelled = "1970-01-01 00:00" + spelled
    else:
        for pattern, iso in CLOCK_TO_ISO:
            spelled = spelled.str.replace(pattern, iso, regex=True)
    times = pd.to_datetime(spelled, format="mixed", errors="coerce", utc=True).dt.as_unit("us")
    micros = pd.DatetimeIndex(times).asi8
    return np.where(times.isna(), NO_CLOCK, DAY_MICROS - micros if name == "offset" else micros)[
        codes
    ]


def _values(match: re.Match[str], characters: np.ndarray) -> dict[str, Ints | int]:
    """Read the date parts of texts that have them at the same places as `match`."""
    values: dict[str, Ints | int] = {}
    parts = {name: text for name, text in match.groupdict().items() if text is not None}
    for name, text in parts.items():
        digits = characters[:, slice(*match.span(name))]
        if name in ("clock", "digits", "offset"):
            values[name.replace("digits", "clock")] = _micros(name, digits)
        elif text.isdecimal():
            values[name] = (digits.astype(np.intp) - ord("0")) @ 10 ** np.arange(len(text))[::-1]
        else:
            values[name] = MONTHS.get(text.lower(), 0)
    marks = {"short": len(parts["year"]) == 2, "long_first": len(parts.get("first", "")) == 2}
    return values | {name: 1 for name, is_set in marks.items() if is_set}
