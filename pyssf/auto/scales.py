"""The scales on which a series is modelled: y itself, and log(y + shift).

Small values are usually noisier in proportion than large ones, so plain logs let a few of them set
the level and widen every interval; and a single zero would rule out a season that scales with y.
A seasonal series that comes near zero therefore gets a shift.
"""

from typing import NamedTuple

import numpy as np

from pyssf.auto.patterns import moving_mean
from pyssf.auto.seasons import Seasons
from pyssf.inputs.numbers import Floats, Ints, Marks

NEAR_ZERO = 0.5  # of the level around a value
SHIFTS = 0.1, 0.4  # of the lowest level
LATEST_CYCLES, SHORTEST_CYCLE = 6, 12  # the cycles judged; the fewest values in one
FEWEST_CHANGES = 12
PLAIN_LOGS_MARGIN = 0.05  # in log-density for each value, by which no shift must be better


class Scales(NamedTuple):
    """The scales to fit on. Each field has an entry for every series of a group."""

    in_levels: Marks
    in_logs: Marks
    shifts: Floats
    penalise_levels: Marks  # unless nothing else fits
    penalise_drift: Marks

    def wanted(self) -> dict[bool, Marks]:
        """Mark the series to fit, by whether that is in logs."""
        return {False: self.in_levels, True: self.in_logs}

    def of(self, positions: Ints) -> "Scales":
        """Keep some series."""
        return Scales(*(field[positions] for field in self))  # type: ignore[arg-type]


def _cycle(seasons: Seasons) -> int:
    """Return the values over which a level is taken: a week of hours, 7 of days, or a year."""
    return max(round(seasons.period) * (7 if seasons.is_short_cycle else 1), SHORTEST_CYCLE)


def growth_of(y: Floats, seasons: Seasons) -> float:
    """Return the median ratio of the last values to the same in earlier cycles, or else 1."""
    period = round(seasons.period)
    count = max(period if seasons.is_short_cycle else period // 4, 2)
    n_earlier = min(len(y) - count, LATEST_CYCLES * _cycle(seasons)) // period
    if period < 2 or n_earlier < 2:
        return 1.0
    stretches = y[::-1][period * np.arange(n_earlier + 1)[:, None] + np.arange(count)]
    is_pair = ~np.isnan(stretches[0] + stretches[1:])
    latest = np.where(is_pair, stretches[0], 0).sum(axis=1)
    earlier = np.where(is_pair, stretches[1:], 0).sum(axis=1)
    return float(np.median(latest[earlier > 0] / earlier[earlier > 0])) if earlier.any() else 1.0


def _density(y: Floats, period: int) -> float:
    """Return y's mean log-density, less a constant, if its log's differences are Laplace."""
    logs = np.log(y)
    changes = np.diff(logs[period:] - logs[:-period])
    changes = changes[~np.isnan(changes)]
    if len(changes) < FEWEST_CHANGES:
        return -np.inf
    spread = abs(changes - np.median(changes)).mean()
    return float(-np.log(spread + np.finfo(float).eps) - np.nanmean(logs))


def shift_of(y: Floats, seasons: Seasons, growth: float) -> float:
    """Choose the shift for a series that is never negative; 0 for none."""
    period, cycle = round(seasons.period), _cycle(seasons)
    if period < 2 or len(y) < period + FEWEST_CHANGES:
        return 0.0
    latest = y[-LATEST_CYCLES * cycle :]
    levels, has_logs = moving_mean(latest, cycle, keeps_length=True), np.fmin.reduce(y) > 0
    if not (levels > 0).any() or (has_logs and not (latest <= NEAR_ZERO * levels).any()):
        return 0.0
    levels = levels[levels > 0]
    lowest = float(min(levels.min(), np.median(levels) * (growth or 1)))
    densities = {0.0: _density(latest, period) - PLAIN_LOGS_MARGIN if has_logs else -np.inf}
    densities |= {share * lowest: _density(latest + share * lowest, period) for share in SHIFTS}
    return max(densities, key=densities.__getitem__)
