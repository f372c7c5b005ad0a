"""Find shocks without a model: a last value that breaks with the others, and upheavals."""

from dataclasses import replace

import numpy as np

from pyssf.auto.patterns import MAD_TO_SD, SPIKE_REACH, spikes
from pyssf.auto.seasons import LONGEST_IN_STATES, Seasons
from pyssf.engine.transforms import Transform
from pyssf.inputs.numbers import Floats
from pyssf.inputs.observations import Labels

OUTLYING, BEYOND_THE_OTHERS = 5.0, 2.0  # the last change: in robust deviations; times the largest
MODERATE = 2.0  # a factor, within which a smooth series without seasons has truly jumped
SHOCK = 4.0  # robust deviations of the changes on a cycle before
UPHEAVAL, USUAL_SHARE = 4.0, 0.85  # times the changes' quantile at that share
CYCLES_OF_UPHEAVAL = 4  # for so long an upheaval would show in seasonal states
MOST_UPHEAVALS = 3  # more spells belong to the series, as promotions do
FEWEST_FOR_OUTLIERS, RECENT = 10, 120  # changes


def _stands_out(changes: Floats) -> bool:
    earlier = changes[-RECENT:-1][~np.isnan(changes[-RECENT:-1])]
    if len(earlier) < FEWEST_FOR_OUTLIERS:
        return True  # too few changes for this test to object
    centre = np.median(earlier)
    distances, last = np.sort(abs(earlier - centre)), abs(changes[-1] - centre)
    usual, large = MAD_TO_SD * distances[len(distances) // 2], distances[-1 - len(earlier) // 25]
    is_pause = abs(changes[-1]) < abs(centre)  # in steady growth
    is_return = (abs((changes[::-1][: SPIKE_REACH + 1] - centre).cumsum()) < last / 4).any()
    is_large = last > max(OUTLYING * usual, BEYOND_THE_OTHERS * large) > 0
    return bool(is_large and not (is_pause or is_return))


def _last_change_stands_out(values: Floats, period: int) -> bool:
    """Compare the last change with the other changes, and with the change a cycle before."""
    changes = np.diff(values)
    if not 1 < period < len(changes):
        return _stands_out(changes)
    seasonal = changes[period:] - changes[:-period]
    is_long = np.count_nonzero(~np.isnan(seasonal[:-1])) > FEWEST_FOR_OUTLIERS
    if is_long and np.nanstd(seasonal[:-1]) < np.nanstd(changes[:-1]) / 2:
        return _stands_out(seasonal)  # the season would hide the outlier
    is_new = abs(seasonal[-1]) > abs(changes[-1]) / 2
    return bool(is_new) and _stands_out(changes) and _stands_out(seasonal)


def _has_lasting_changes(values: Floats) -> bool:
    """Whether changes are followed by their like, rather than undone as noise is."""
    changes = np.diff(values)
    changes -= np.nanmean(changes)
    return bool(np.nansum(changes[1:] * changes[:-1]) > 0)


def ends_in_an_outlier(y: Floats, period: int) -> bool:
    """Whether the last value breaks with the earlier values, in y and in its log."""
    if np.count_nonzero(~np.isnan(y[-RECENT:])) <= max(FEWEST_FOR_OUTLIERS + 1, min(period, 60)):
        return False
    y = y[-RECENT - period - 1 :]
    scales = [y, np.log(y)] if np.fmin.reduce(y) > 0 else [y]
    if not all(_last_change_stands_out(values, period) for values in scales):
        return False
    is_moderate = y[-2] / MODERATE < y[-1] < y[-2] * MODERATE
    return not (period == 1 and is_moderate and _has_lasting_changes(scales[-1][:-1]))


def shocks_of(y: Floats, period: int) -> tuple[bool, bool]:
    """Return whether there are shocks, and whether a recent one is an upheaval."""
    if period < 2 or len(y) < 4 * period:
        return False, False
    values = np.log(y) if np.fmin.reduce(y) > 0 else y
    changes = np.diff(values[period:] - values[:-period])
    ordered = np.sort(abs(changes[~np.isnan(changes)]))
    if len(ordered) <= period or not (sd := MAD_TO_SD * ordered[len(ordered) // 2]):
        return False, False
    recent = changes[-CYCLES_OF_UPHEAVAL * period :]
    is_large = abs(recent) > UPHEAVAL * ordered[int(USUAL_SHARE * len(ordered))]
    # A shock is undone a cycle later. If it is not, the season itself has changed.
    is_large[:-period] &= ~(recent[period:] * recent[:-period] > -(recent[:-period] ** 2) / 2)
    has_upheaval = period <= LONGEST_IN_STATES and is_large.any()
    return bool(ordered[-1] > SHOCK * sd), bool(has_upheaval)


def without_spikes(transform: Transform, y: Floats, labels: Labels, seasons: Seasons) -> Transform:
    """Ignore the spikes, if they come in a few spells."""
    times = replace(transform, step=seasons.step).times(labels, len(y))
    values = np.log(y) if np.fmin.reduce(y) > 0 else y
    rows = np.flatnonzero(spikes(values, times, seasons.patterns[0][0]))
    if np.count_nonzero(np.diff(rows) > SPIKE_REACH) >= MOST_UPHEAVALS:
        return transform
    return replace(transform, masked=tuple(sorted({*transform.masked, *rows.tolist()})))
