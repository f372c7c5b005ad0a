"""Times as whole numbers: microseconds since 1970 for dates, and else the labels themselves."""

from typing import Any

import numpy as np
import pandas as pd

from pyssf.inputs import dates
from pyssf.inputs.numbers import Ints
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.table_calendar import ANY_WEEK, read_frequency, snapped


@with_pandas_lock
def instants_of(index: Any) -> Ints:
    """Return dates or numbered times as instants. A period stands for its start."""
    if not dates.is_dated(index):
        return np.asarray(index, np.int64)
    stamps = index.start_time if isinstance(index, pd.PeriodIndex) else index
    return np.asarray(stamps.as_unit("us").asi8)


@with_pandas_lock
def labels_at(instants: Ints, like: Any) -> pd.Index:
    """Invert `instants_of`, with the kind, the zone and the name of other labels."""
    if not dates.is_dated(like):
        return pd.Index(instants, name=like.name)
    stamps = pd.DatetimeIndex(instants.astype("M8[us]"), name=like.name)
    if isinstance(like, pd.PeriodIndex):
        return pd.PeriodIndex(stamps, freq=like.freq)
    return stamps.tz_localize("UTC").tz_convert(like.tz) if like.tz else stamps


@with_pandas_lock
def comparable(index: pd.Index, labels: Any, frequency: object = None) -> Any:
    """Express new labels as the stored ones are; None if they are no times of that kind.

    With a `frequency`, each date moves to the step that it stands for.
    """
    times = dates.as_times_among(index, labels)
    if not dates.is_dated(labels):
        return times if dates.is_timed(labels) and dates.is_numbered(times) else None
    if not dates.is_dated(times):
        return None
    times = _in_zone(times, labels) if getattr(labels, "tz", None) else times
    step = None if frequency is None else read_frequency(frequency)
    are_stamps = isinstance(times, pd.DatetimeIndex) and isinstance(labels, pd.DatetimeIndex)
    if step is None or step is ANY_WEEK or not are_stamps or not len(times):
        return dates.like("the new y", times, labels)
    return _on_steps(times, labels[-1:], step)


def _in_zone(times: Any, labels: Any) -> Any:
    """Take plain days for those of a daily series with a time zone."""
    if not isinstance(times, pd.DatetimeIndex) or times.tz:
        return times
    are_days = times.is_normalized and labels[-3:].tz_localize(None).is_normalized
    return times.tz_localize(labels.tz, "NaT", "shift_forward") if are_days else times


def _on_steps(times: Any, stored: Any, step: pd.offsets.BaseOffset) -> Any:
    """Snap dates together with a stored label, so that they get its time of day."""
    times = dates.like("the new y", times if stored.tz else times.tz_localize(None), stored)
    both = snapped(stored.append(times[times.notna()]), step)
    if stored.tz and not both.tz:
        moved = both[1:] + (stored.tz_localize(None)[0] - both[0])
        moved = moved.tz_localize(stored.tz, ambiguous="NaT", nonexistent="shift_forward")
    else:
        moved = both[1:] + (stored[0] - both[0])
    at = np.where(times.notna(), times.notna().cumsum() - 1, -1)
    return pd.Index(moved.array.take(at, allow_fill=True), name=times.name)


@with_pandas_lock
def instant_of(time: Any, labels: Any) -> int:
    """Read one time, as a caller writes it, for an axis with these labels."""
    is_number = isinstance(time, int | np.integer)
    if is_number != (not dates.is_dated(labels)):
        raise ValueError(f"{time!r} is not a time of the kind of {dates.short(labels[0])}")
    if is_number:
        return int(time)
    stamp = time.start_time if isinstance(time, pd.Period) else pd.Timestamp(time)
    if pd.isna(stamp):
        raise ValueError(f"{time!r} is not a date")
    zone = getattr(labels, "tz", None)
    stamp = stamp if zone and stamp.tz else stamp.tz_localize(zone)
    return int(instants_of(pd.DatetimeIndex([stamp]))[0])
