"""The regular calendar behind a pandas index. Imported only for pandas input."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

# A calendar with more than this many dates per observed one is taken for uneven sampling.
SPARSEST_CALENDAR = 20


def is_dated(index: Any) -> bool:
    """Whether an index holds dates."""
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def check_order(index: Any, *, allow_ties: bool) -> None:
    """Raise, naming the dates, unless they rise."""
    if index.hasnans:
        raise ValueError(f"y has no date at position {index.isna().argmax()}")
    steps = np.diff(index.asi8)
    if (steps < 0).any():
        at = (steps < 0).argmax()
        raise ValueError(
            f"the dates of y must rise, but {index[at + 1]} follows {index[at]}; use y.sort_index()"
        )
    if not allow_ties and (steps == 0).any():
        raise ValueError(f"y has the date {index[(steps == 0).argmax()]} more than once")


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
    if index.freq is not None or len(index) == 1:
        return index
    for offset in _inferred(index) or _offsets(index):
        full = pd.date_range(index[0], index[-1], freq=offset, name=index.name, unit=index.unit)
        if len(full) <= SPARSEST_CALENDAR * len(index) and index.isin(full).all():
            return full
    return None


def uneven_dates_error(index: Any) -> ValueError:
    """Name the closest and the farthest neighbours of an index that has no calendar."""
    steps = np.diff(index.asi8)
    close, far = steps.argmin(), steps.argmax()
    return ValueError(
        f"the dates of y follow no frequency: {index[close]} is followed by {index[close + 1]}, "
        f"and {index[far]} by {index[far + 1]}. Resample y, pass y.to_numpy() to take the rows as "
        "equal steps, or model uneven times with ssf_continuous"
    )


def following(index: Any, steps: int) -> Any:
    """Continue an index; one with no visible rule continues as row numbers."""
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1], periods=steps + 1, freq=index.freq, name=index.name)[1:]
    if isinstance(index, pd.DatetimeIndex) and index.freq is not None:
        return pd.date_range(
            index[-1], periods=steps + 1, freq=index.freq, name=index.name, unit=index.unit
        )[1:]
    if pd.api.types.is_integer_dtype(index.dtype):
        gaps = np.unique(np.diff(index)) if len(index) > 1 else np.array([1])
        if len(gaps) == 1 and gaps[0] > 0:
            last, gap = int(index[-1]), int(gaps[0])
            return pd.RangeIndex(last + gap, last + gap * (steps + 1), gap, name=index.name)
    return pd.RangeIndex(len(index), len(index) + steps)
