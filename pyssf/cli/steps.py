"""Put the rows of one series in order, in its time zone and at its frequency."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from pyssf._limits import check_bytes

SNAPPED = {"Y": "YS", "A": "YS", "Q": "QS", "M": "MS"}
LONG_GAP = 10  # usual steps; it must also be a quarter of the whole span


def in_order(y: Any, lines: Any, options: Namespace) -> Any:
    """Sort a series, and apply --timezone and --frequency."""
    if options.timezone:
        y = y.set_axis(_in_zone(y.index, lines, options.timezone))
    if y.index.has_duplicates:
        time = y.index[y.index.duplicated()][0]
        first, second = lines[y.index == time][:2]
        raise ValueError(
            f"lines {first} and {second} have the same time, {_short(time)}. If the table is long, "
            "name the series' column with --id"
            + ("; if the clocks went back, give --timezone" if getattr(time, "hour", 0) else "")
        )
    y = y.sort_index()
    return _at_frequency(y, options.frequency, options.timezone) if options.frequency else y


def long_gap(y: Any) -> str | None:
    """Describe a gap so long that one of its ends may be a mistyped date."""
    times = y.index[y.notna().to_numpy()]
    steps = np.diff(times.asi8 if isinstance(times, pd.DatetimeIndex) else times)
    if len(steps) < 3 or steps.max() <= max(LONG_GAP * np.median(steps), steps.sum() / 4):
        return None
    at = steps.argmax()
    return f"there are no values between {_short(times[at])} and {_short(times[at + 1])}"


def _short(time: Any) -> str:
    return str(time).removesuffix(" 00:00:00")


def _in_zone(index: Any, lines: Any, zone: Any) -> Any:
    """Convert times with offsets. Of a clock time that comes twice, the rows' order tells which."""
    if not isinstance(index, pd.DatetimeIndex):
        raise ValueError("--timezone needs dates")
    if index.tz is not None:
        return index.tz_convert(zone)
    is_earlier = ~index.duplicated(keep="first" if index[0] <= index[-1] else "last")
    local = index.tz_localize(zone, ambiguous=is_earlier, nonexistent="NaT")
    if local.hasnans:
        at = int(local.isna().argmax())
        raise ValueError(f"{index[at]} in line {lines[at]} is no time in {zone}")
    return local


def _at_frequency(y: Any, frequency: str, zone: Any) -> Any:
    """Put a sorted series on a calendar. Any date in a year, quarter or month stands for it."""
    if not isinstance(y.index, pd.DatetimeIndex):
        raise ValueError("--frequency needs dates; for other times, use --period")
    index, name = y.index, {"H": "h"}.get(frequency, frequency)
    if name.upper() in SNAPPED:
        may_be_midnight = index.is_month_end & (index.hour >= 10) & (index.minute % 15 == 0)
        if index.tz is not None and zone is None and may_be_midnight.all():
            raise ValueError(f"{index[0]} is in the next month further east; give --timezone")
        name = SNAPPED[name.upper()]
        index = index.tz_localize(None).to_period(name[0]).to_timestamp()
    step = pd.tseries.frequencies.to_offset("7D" if name.upper() == "W" else name)
    if (tick := index[0] + step - index[0]) <= pd.Timedelta(0):
        raise ValueError(f"--frequency {frequency} does not go forward")
    check_bytes(int(16 * ((index[-1] - index[0]) / tick)), f"the dates at --frequency {frequency}")
    if not index.isin(pd.date_range(index[0], index[-1], freq=step)).all():
        index = _nearest_steps(index, name.upper(), tick)
    full = pd.date_range(index[0], index[-1], freq=step, name="time")
    if index.has_duplicates or not index.isin(full).all():
        at = int((index.duplicated() | ~index.isin(full)).argmax())
        raise ValueError(
            f"the date {y.index[at]} is not a step of its own at --frequency {frequency}"
        )
    return y.set_axis(index).reindex(full)


def _nearest_steps(index: Any, name: str, tick: Any) -> Any:
    """Round short steps; else drop the clock, and move weeks to their commonest weekday."""
    if tick < pd.Timedelta(hours=23):
        if index.tz is None:
            return index.round(tick)
        return index.tz_convert("UTC").round(tick).tz_convert(index.tz)
    days = index.tz_localize(None).normalize()
    if name != "W":
        return days
    usual = np.bincount(days.day_of_week).argmax()
    return days + pd.to_timedelta((usual - days.day_of_week + 3) % 7 - 3, unit="D")
