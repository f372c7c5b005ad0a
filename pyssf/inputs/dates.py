"""The regular calendar behind a pandas index. Imported only for pandas input."""

import re
import warnings
from collections.abc import Iterator
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from pyssf._limits import check_bytes

# A calendar with more than this many dates per observed one is taken for uneven sampling.
SPARSEST_CALENDAR = 20
YEAR_IN_TEXT = re.compile(r"(?<!\d)(1[89]|2[01])\d\d(?!\d)")


def is_dated(index: Any) -> bool:
    """Whether an index holds dates."""
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def is_timed(index: Any) -> bool:
    """Whether an index holds times. Unnamed integers are only what sorting and filtering left."""
    is_count = index.name is not None and index.dtype.kind in "iu"
    return is_dated(index) or isinstance(index, pd.TimedeltaIndex) or is_count


def as_times(index: Any) -> Any:
    """Read date objects and ISO strings as dates; return any other index as it is."""
    if index.dtype.kind == "M" and not is_dated(index):  # backed by Arrow
        return pd.DatetimeIndex(index)
    if index.dtype.kind not in "OU" or is_dated(index) or len(index) == 0:
        return index
    kind = index.inferred_type
    try:
        if kind == "string" and index.str.fullmatch(r"\d{4}(-\d\d|-?Q\d)").all():
            return pd.PeriodIndex(index, freq="Q" if "Q" in index[0] else "M")
        if kind in ("date", "datetime") or (
            kind == "string" and index.str.match(r"\d{4}-\d\d-\d\d").all()
        ):
            return pd.DatetimeIndex(index)
    except ValueError as error:
        raise ValueError(
            f"the labels look like dates, but cannot be read as such: {error}"
        ) from None
    return index


def _ticks(index: Any) -> Any:
    return np.asarray(index, np.int64) if index.dtype.kind in "iu" else index.asi8


def check_order(index: Any, *, allow_ties: bool) -> None:
    """Raise, naming the dates, unless they rise."""
    if index.hasnans:
        raise ValueError(f"y has no date at position {index.isna().argmax()}")
    if is_dated(index) and index.freq is not None and index.freq.n < 1:
        raise ValueError(f"the dates of y must rise, but their frequency is {index.freqstr}")
    before, after = _ticks(index)[:-1], _ticks(index)[1:]  # whose differences may overflow
    if (after < before).any():
        at = (after < before).argmax()
        raise ValueError(
            f"the dates of y must rise, but {index[at + 1]} follows {index[at]}; use y.sort_index()"
        )
    if not allow_ties and (after == before).any():
        raise ValueError(f"y has the date {index[(after == before).argmax()]} more than once")


def check_text_order(index: Any) -> None:
    """Raise if labels that were not read as dates hold years, and those fall."""
    if len(index) < 2 or not isinstance(index[0], str):
        return
    found = (YEAR_IN_TEXT.search(str(label)) for label in index)
    years = [int(year[0]) for year in takewhile(bool, found) if year]
    if len(years) == len(index) and years[0] > years[-1] and (np.diff(years) <= 0).all():
        raise ValueError(
            f"the labels of y look like dates that fall, from {index[0]!r} to {index[-1]!r}; "
            "convert them with pd.to_datetime, and use y.sort_index()"
        )


def _offsets(index: pd.DatetimeIndex) -> Iterator[Any]:
    """Yield the frequencies that the dates might have, in spite of gaps, coarsest first."""
    clock = index.tz_localize(None)
    if len(np.unique(clock - clock.normalize())) > 1:
        shortest = (index[1:] - index[:-1]).min()
        if (index[-1] - index[0]) / shortest <= SPARSEST_CALENDAR * len(index):
            yield shortest
        return
    months = int(np.diff(clock.year * 12 + clock.month).min())
    if months > 0:
        offsets = pd.offsets
        yield from (offsets.MonthBegin(months), offsets.MonthEnd(months))
        yield from (offsets.BusinessMonthBegin(months), offsets.BusinessMonthEnd(months))
        yield pd.DateOffset(months=months)
    days = (clock[1:] - clock[:-1]).min().days
    skips_weekends = (clock.day_of_week < 5).all() and (clock[-1] - clock[0]).days >= len(clock)
    if days == 1 and skips_weekends:
        yield pd.offsets.BusinessDay()
    yield pd.DateOffset(days=days) if index.tz else pd.offsets.Day(days)


def _inferred(index: pd.DatetimeIndex) -> list[Any]:
    """Ask pandas for a frequency, which it finds if there are no gaps."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the type that it returns; either will do
        frequency = pd.infer_freq(index) if len(index) > 2 else None
    return [frequency] if frequency else []


def calendar(index: Any) -> Any:
    """Return all dates from the first to the last of a rising index, or None if they are uneven."""
    full: Any
    if isinstance(index, pd.PeriodIndex):
        step = int(np.gcd.reduce(np.diff(index.asi8))) if index.freq and index.freq.n > 1 else 1
        span = (index.asi8[-1] - index.asi8[0]) // max(step, 1)
        if span > SPARSEST_CALENDAR * len(index):
            return None
        full = pd.period_range(index[0], index[-1], freq=index.freq, name=index.name)
        return full if index.isin(full).all() else None
    if getattr(index, "freq", None) is not None or len(index) == 1:
        return index
    if not is_dated(index):
        step = (index[1:] - index[:-1]).min()
        count = (index[-1] - index[0]) // step + 1
        if count > SPARSEST_CALENDAR * len(index):
            return None
        in_year = _ticks(index) % 100
        if (
            count > len(index)
            and index.dtype.kind in "iu"
            and index[0] > 1e5
            and in_year.max() <= 53
        ):
            raise ValueError(f"the times {index[0]} to {index[-1]} look like dates; convert them")
        full = pd.Index(index[0] + step * np.arange(count), name=index.name)
        return full if _follows(index, full) else None
    try:
        for offset in _inferred(index) or _offsets(index):
            full = pd.date_range(index[0], index[-1], freq=offset, name=index.name, unit=index.unit)
            if len(full) <= SPARSEST_CALENDAR * len(index) and _follows(index, full):
                return full
    except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
        raise ValueError(
            f"the dates from {index[0]} to {index[-1]} are out of range for pandas' unit "
            f"{index.unit!r}; convert them with as_unit('s')"
        ) from None
    return None


def _follows(index: Any, full: Any) -> bool:
    """Whether the times lie on a calendar whose step is common among them, and not one stray's."""
    if len(full) == len(index):
        return bool((full == index).all())
    positions = full.get_indexer(index)
    if (positions < 0).any():
        return False
    counts = np.bincount(np.diff(positions))
    return bool(4 * counts[1] >= counts.max())


def uneven_dates_error(index: Any) -> ValueError:
    """Name the closest and the farthest neighbours of an index that has no calendar."""
    steps = np.diff(_ticks(index))
    close, far = steps.argmin(), steps.argmax()
    return ValueError(
        f"the dates of y follow no frequency: {index[close]} is followed by {index[close + 1]}, "
        f"and {index[far]} by {index[far + 1]}. Resample y, pass y.to_numpy() to take the rows as "
        "equal steps, or model uneven times with ssf_continuous"
    )


def _step(index: Any) -> int | None:
    """Return the constant step of whole-number labels."""
    if isinstance(index, pd.RangeIndex):
        return index.step if index.step > 0 else None
    if not pd.api.types.is_integer_dtype(index.dtype) or index.hasnans:
        return None
    gaps = np.unique(np.diff(index.astype(np.int64))) if len(index) > 1 else [1]
    return int(gaps[0]) if len(gaps) == 1 and gaps[0] > 0 else None


def has_rule(index: Any) -> bool:
    """Whether an index tells how it goes on."""
    return (index.freq if is_dated(index) else _step(index)) is not None


def starting(index: Any, count: int) -> Any:
    """Return `count` labels from the last of an index that has a rule."""
    last, name = index[-1], index.name
    try:
        if isinstance(index, pd.PeriodIndex):
            return pd.period_range(last, periods=count, freq=index.freq, name=name)
        if isinstance(index, pd.DatetimeIndex):
            dates = pd.date_range(last, periods=count, freq=index.freq, name=name, unit=index.unit)
            dates[-1:].tolist()  # in a time zone, pandas makes years that it then cannot read
            return dates
    except (ValueError, OverflowError, NotImplementedError) as error:
        raise ValueError(
            f"pandas cannot make {count:,} dates from {last} in steps of {index.freqstr}: {error}"
        ) from None
    step = _step(index) or 1
    return pd.RangeIndex(int(last), int(last) + step * count, step, name=name)


def following(index: Any, steps: int) -> Any:
    """Continue an index; one with no visible rule continues as row numbers."""
    if has_rule(index):
        return starting(index, steps + 1)[1:]
    return pd.RangeIndex(len(index), len(index) + steps)


def appended(index: Any, later: Any) -> Any:
    """Join an index and its continuation, keeping the frequency."""
    if is_dated(index) and has_rule(index):
        return starting(index[:1], len(index) + len(later))
    return index.append(later)


def _counts_rows(index: Any) -> bool:
    """Whether an index is what pandas gives to data that came without labels."""
    return bool(index.equals(pd.RangeIndex(len(index))))


def _like(name: str, index: Any, model: Any) -> Any:
    """Express dates in the form of other dates."""
    if isinstance(model, pd.PeriodIndex):
        if isinstance(index, pd.DatetimeIndex):
            return pd.PeriodIndex(index.tz_localize(None), freq=model.freq)
        if index.freq != model.freq:
            raise ValueError(f"{name} has periods of {index.freqstr}; expected {model.freqstr}")
        return index
    if isinstance(index, pd.PeriodIndex):
        if model.freq is None or model.tz is not None:
            raise ValueError(f"{name} has periods, but y has timestamps; use to_timestamp()")
        # Each period stands for the timestamp of the series' calendar that falls in it.
        midnights = pd.DatetimeIndex([model.freq.rollforward(day) for day in index.start_time])
        return midnights + (model[0] - model[0].normalize())
    if (index.tz is None) != (model.tz is None):
        raise ValueError(f"{name} has the time zone {index.tz}, but the series has {model.tz}")
    return index if model.tz is None else index.tz_convert(model.tz)


def find_rows(name: str, index: Any, wanted: Any, needed: Any, purpose: str) -> Any:
    """Return the position in `index` of each wanted label, or -1 where it is not `needed`.

    Returns None if the labels cannot be compared, so that rows must be matched by position.
    """
    index = as_times(index)
    if index.equals(wanted):
        return np.arange(len(index))
    if is_dated(index) != is_dated(wanted) or not wanted.is_unique:
        return None
    if is_dated(index):
        index = _like(name, index, wanted)
    elif (_counts_rows(index) and (len(index) == len(wanted) or not wanted.isin(index).all())) or (
        _counts_rows(wanted) and len(index) == len(wanted) and not index.isin(wanted).any()
    ):
        return None
    if not index.is_unique:
        raise ValueError(f"{name} has the label {index[index.duplicated()][0]} more than once")
    found = index.get_indexer(wanted)
    if (found[needed] < 0).any():
        absent = wanted[needed][(found[needed] < 0).argmax()]
        raise ValueError(f"{name} has no row for {absent}, which is among {purpose}")
    return found


def place(index: Any, first: Any) -> tuple[Any, Any]:
    """Continue the one-label index `first` over new labels; return it, and where they fall."""
    full, start, index = starting(first, len(index)), first[0], as_times(index)
    if is_dated(index) and is_dated(first):
        index = _like("the new y", index, first)
    elif (
        is_dated(first) or index.dtype.kind not in "iu" or (_counts_rows(index) and not index.name)
    ):
        return full, np.arange(len(index))
    elif not (is_timed(first) or index.equals(full)):
        at = (index != full).argmax()
        raise ValueError(f"the new y has the label {index[at]} where {full[at]} is next")
    check_order(index, allow_ties=False)
    if index[0] < start:
        raise ValueError(
            f"the new y starts at {index[0]}, but the fit has seen everything before {start}; "
            "pass only later observations"
        )
    while full[-1] < index[-1]:
        check_bytes(32 * len(full), f"the dates up to {index[-1]}")
        full = starting(first, 2 * len(full))
    found = full.get_indexer(index)
    if (found < 0).any():
        raise ValueError(
            f"the new y has the date {index[(found < 0).argmax()]}, which is not among the fit's "
            f"dates ({start}, {starting(first, 2)[1]}, ...)"
        )
    return full[: found[-1] + 1], found


def locate(date: str, index: Any) -> int | None:
    """Find the period that holds a date, or the first timestamp not before it, if there is one."""
    try:
        moment = pd.Timestamp(date)
    except ValueError:
        raise ValueError(f"cannot read {date!r} as a date; write it as 1983-02-01") from None
    if isinstance(index, pd.PeriodIndex):
        moment = moment.tz_localize(None)
        inside = index[0].start_time <= moment <= index[-1].end_time
        return int(index.start_time.searchsorted(moment, "right")) - 1 if inside else None
    if covered := months_covered(index):
        row = ((moment.year - 1970) * 12 + moment.month - 1 - covered[0]) // covered[1]
        return row if 0 <= row < len(index) else None
    if moment.tz is None or index.tz is None:
        index, moment = index.tz_localize(None), moment.tz_localize(None)
    later = np.asarray(index >= moment)
    too_early = len(index) > 1 and moment <= index[0] - (index[1] - index[0])
    return int(later.argmax()) if later.any() and not too_early else None


def months_covered(index: Any) -> tuple[int, int] | None:
    """Return the first month, counted from January 1970, and the months in a step, if whole."""
    if not is_dated(index) or len(index) < 2:
        return None
    dates = index.start_time if isinstance(index, pd.PeriodIndex) else index
    months = np.asarray((dates.year - 1970) * 12 + dates.month - 1)
    steps = np.unique(np.diff(months))
    if len(steps) > 1 or steps[0] < 1:
        return None
    # A date late in its month labels the period that ends there.
    ends_period = (dates.day > 20).all()
    return int(months[0] - ends_period * (steps[0] - 1)), int(steps[0])


def seasonal_period(index: Any) -> float | None:
    """Return `usual_period`, or the weeks in a year."""
    if not is_dated(index) or len(index) < 2:
        return None
    dates: Any = index.start_time if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)
    if isinstance(index.freq, pd.offsets.SemiMonthBegin | pd.offsets.SemiMonthEnd):
        return 24
    days = (dates[1] - dates[0]) / pd.Timedelta(days=1)
    return usual_period(index) or (365.25 / days if days in (7, 14, 28) else None)


def usual_period(index: Any) -> int | None:
    """Return the steps in a year of months, a week of days, or a day of shorter steps."""
    if covered := months_covered(index):
        return 12 // covered[1] if covered[1] in (1, 2, 3, 4, 6) else None
    if not (is_dated(index) and has_rule(index)):
        return None
    if index.freqstr in ("B", "D"):
        return 5 if index.freqstr == "B" else 7
    dates: Any = index.start_time if isinstance(index, pd.PeriodIndex) else index
    in_a_day = float(pd.Timedelta(days=1) / (dates[1:] - dates[:-1]).median())
    return 7 if in_a_day == 1 else int(in_a_day) if in_a_day > 1 and in_a_day.is_integer() else None
