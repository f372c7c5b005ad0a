"""Tell what time it is from a delivery, so that one wrong date moves no other series.

Series with the same step have one clock. Times are instants, as `inputs/instants.py` makes them.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from math import inf
from typing import NamedTuple

DAY = 86_400 * 10**6
YEAR = 360 * DAY  # a little less than a mistyped year can add
NEAR_STEPS, FEWEST_NEAR_STEPS = 8, 3  # a pause that needs no witness, and its least for long steps
LONGEST_LEAP_STEPS, LONGEST_LEAP = 100, 10 * YEAR  # which no number of witnesses makes believable
FEWEST_ROWS_ALONE = 3  # beyond a leap, over any deliveries, if only one series has rows
QUORUM = 0.1  # of the series at the busiest time, to move the clock
MEANS_IN_A_PAUSE = 5  # by chance, one pause in 20,000 is twice as long
BEFORE_ALL = -(2**62)  # the origin of a new series


def shortest_leap(step: float, is_dated: bool) -> float:
    """Return the length above which a stretch without rows may come from a mistyped date."""
    if not is_dated:
        return NEAR_STEPS * step
    return max(min(NEAR_STEPS * step, max(YEAR, FEWEST_NEAR_STEPS * step)), NEAR_STEPS * DAY)


def long_pause(pauses: Sequence[float], step: float) -> float:
    """Return the longest of some pauses, or a multiple of their mean: a few show no long one."""
    mean = sum(pauses) / len(pauses) if pauses else step
    return max(*pauses, step, step + MEANS_IN_A_PAUSE * (mean - step))


class Clock(NamedTuple):
    """What a delivery says of the time."""

    before: int  # where most series stood
    now: int | None  # the latest time that it has reached; None if it has no value
    horizon: int  # the latest time that is believed
    tolerance: float  # the longest leap that a single series may make beyond that


@dataclass
class Census:
    """Counts of the series that share a clock. Those of partitions add up to that of the whole.

    A series' origin is the time after which its forecasts start.
    """

    step: float
    is_dated: bool
    fills_zeros: bool
    origins: Counter[int] = field(default_factory=Counter)  # of all stored series
    values: Counter[tuple[int, int]] = field(default_factory=Counter)  # by origin and time
    last_values: Counter[tuple[int, int]] = field(default_factory=Counter)  # each series' latest
    longest_pause: float = inf  # between recent stored values of any series; inf if not measured
    n_regular: int = 0  # series with a value at each of their latest times
    doubted: Counter[int] = field(default_factory=Counter)  # earlier far rows, by their time

    def add(self, other: "Census") -> None:
        """Count the series of another partition too."""
        self.origins.update(other.origins)
        self.values.update(other.values)  # which keeps the times that have only empty rows
        self.last_values.update(other.last_values)
        self.longest_pause = min(self.longest_pause, other.longest_pause)
        self.n_regular += other.n_regular
        self.doubted.update(other.doubted)

    def clock(self) -> Clock:
        """Judge the times. Series that were already ahead of the others have no say."""
        delivering = Counter[int]()
        for (origin, _), count in self.last_values.items():
            delivering[origin] += count
        before = max(_commonest(self.origins), _commonest(delivering))
        values, lasts = (_by_time(counts, before) for counts in (self.values, self.last_values))
        pause = self.step if self.longest_pause == inf else self.longest_pause
        is_slow = pause > 2 * self.step and not self.n_regular  # such items also run out of stock
        usual = pause * (4 if is_slow else 2)
        tolerance = max(shortest_leap(self.step, self.is_dated), usual)
        times = sorted({before, *(time for time in values if time > before)})
        horizon = reach = times[-1]
        for i, (time, later) in enumerate(pairwise(times)):
            if later - time > tolerance and not self._is_outage(times[i:], lasts, tolerance):
                horizon = time
                break
            if later - time > usual and not self._have_most_crossed(time, lasts):
                reach = min(reach, time)  # those rows go in, but move no other series
        reached = {time: n for time, n in values.items() if n and time <= min(horizon, reach)}
        return Clock(before, self._latest(reached), horizon, tolerance)

    def _have_most_crossed(self, time: int, lasts: Counter[int]) -> bool:
        """Whether most of the series that are to be expected have a value after a time."""
        count = sum(n for last, n in lasts.items() if last > time)
        is_alone = count == 1 < self.origins.total()
        return 2 * count > max(lasts.total(), self.n_regular) and not is_alone

    def _is_outage(self, times: list[int], lasts: Counter[int], tolerance: float) -> bool:
        """Tell an outage, which most series have come through, from a wrong date.

        The leap is from the first of the times to the second.
        """
        leap, n_times, n_stored = times[1] - times[0], len(times) - 1, self.origins.total()
        n_witnesses = sum(count for last, count in lasts.items() if last > times[0])
        n_doubted = sum(n for time, n in self.doubted.items() if 0 <= times[1] - time <= tolerance)
        if not n_stored:
            return True
        if self.is_dated and leap > max(LONGEST_LEAP, LONGEST_LEAP_STEPS * self.step):
            return False
        is_rare_item = (
            n_witnesses == 1 and not self.n_regular and n_doubted + 1 >= FEWEST_ROWS_ALONE
        )
        is_year = self.is_dated and leap > YEAR and (self.fills_zeros or n_times == 1 < n_stored)
        if is_year and not is_rare_item:
            return False
        if n_witnesses == 1 < n_stored and n_times + n_doubted < FEWEST_ROWS_ALONE:
            return False
        return 2 * n_witnesses > lasts.total()

    def _latest(self, values: Mapping[int, int]) -> int | None:
        """Return the last time with enough rows. Zeros need most of the series that never pause."""
        peak = max(values.values(), default=0)
        most = min(peak, self.n_regular) / 2 if self.fills_zeros else 0
        return max((t for t, n in values.items() if n >= QUORUM * peak and n > most), default=None)


def _commonest(counts: Counter[int]) -> int:
    """Return the origin that most stored series have; among equals, the latest."""
    stored = (origin for origin in counts if origin != BEFORE_ALL)
    return max(stored, key=lambda origin: (counts[origin], origin), default=BEFORE_ALL)


def _by_time(counts: Counter[tuple[int, int]], latest_origin: int) -> Counter[int]:
    by_time = Counter[int]()
    for (origin, time), count in counts.items():
        if origin <= latest_origin:
            by_time[time] += count
    return by_time


def clocks_of(partitions: Iterable[Mapping[Hashable, Census]]) -> dict[Hashable, Clock]:
    """Add up the censuses of all partitions, and read the clock of each kind of step."""
    totals = dict[Hashable, Census]()
    for censuses in partitions:
        for kind, census in censuses.items():
            totals.setdefault(kind, Census(census.step, census.is_dated, census.fills_zeros))
            totals[kind].add(census)
    return {kind: census.clock() for kind, census in totals.items()}
