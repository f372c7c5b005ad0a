"""What a look at a series shows before any model is fitted: closures, a launch, sparse sales."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyssf.auto.patterns import MAD_TO_SD, SPIKE_REACH, spikes
from pyssf.auto.seasons import LONGEST_IN_STATES, Seasons
from pyssf.inputs.numbers import Floats, Marks
from pyssf.inputs.observations import Labels
from pyssf.results.pattern import Pattern
from pyssf.results.view import View

NEGLIGIBLE = 0.005  # of the mean sale: what users add to their zeros for the sake of logs
LEAST_SHARE_OF_ZEROS = 0.15  # of an intermittent series
LARGEST_SMALL_COUNT = 4.0  # mean
IMPROBABLE = 1e-3  # a run of zeros, if they came by chance
SHORTEST_RUN = 3  # of zeros before a launch, after a collapse, or at a closed time
OUTLYING, BEYOND_THE_OTHERS = 5.0, 2.0  # the last change: in robust deviations; times the largest
SHOCK = 4.0  # robust deviations of the changes on a cycle before
UPHEAVAL, USUAL_SHARE = 5.0, 0.85  # times the largest of that share of them
CYCLES_OF_UPHEAVAL = 4  # for so long it would show in seasonal states
MOST_UPHEAVALS = 3  # more belong to the series, as promotions do
STEEP = 0.1  # growth in logs for each step of a seasonal series; others may grow 2.5 times as fast
FEWEST_FOR_OUTLIERS, RECENT = 10, 120  # changes


class Traits(NamedTuple):
    """`view` is what all members share. A sparse series has a `unit` in it."""

    view: View
    has_collapsed: bool = False
    has_shocks: bool = False  # which would leak into a seasonal
    has_upheaval: bool = False  # a large one of late, which no seasonal states may see
    has_slowed: bool = False  # after growth that could not last


def _closures(is_seen: Marks, is_zero: Marks, times: Floats, seasons: Seasons) -> Pattern:
    """Find the times of the day, week or year that are never seen, or are zero beyond chance."""
    found, rest = [], np.ones(len(times), bool)
    for season, *others in seasons.patterns[: 1 + (seasons.is_short_cycle and seasons.period > 7)]:
        bins = season.place(times)[1]
        n_rows, n_seen, n_zeros = (
            np.bincount(bins[rest & own], minlength=season.n_bins)
            for own in (rest, is_seen, is_zero)
        )
        is_zero_bin = (n_zeros == n_seen) & (n_seen >= SHORTEST_RUN) & (not others)
        chance = (n_zeros[~is_zero_bin].sum() + 1) / (n_seen[~is_zero_bin].sum() + 2)
        is_zero_bin &= season.n_bins * chance**n_seen < IMPROBABLE * 10
        is_unseen = (n_seen == 0) & (n_rows >= 2) & seasons.is_short_cycle
        table = np.select([is_zero_bin, is_unseen], [-np.inf, np.nan], 0)
        if (table != 0).any() and (n_seen > n_zeros).any():
            found.append((season, table))
            rest &= table[bins] == 0
    return Pattern(*zip(*found, strict=True))


def _is_improbable(run: int, others: Marks) -> bool:
    """Whether a run of zeros is far longer than those among the other values would suggest."""
    if run < SHORTEST_RUN or len(others) < SHORTEST_RUN or others.mean() > 2 * LEAST_SHARE_OF_ZEROS:
        return False
    longest = np.diff(np.flatnonzero(~others), prepend=-1, append=len(others)).max() - 1
    chance = (others.sum() + 0.5) / (len(others) + 1)
    return bool(chance**run < IMPROBABLE and run > 1.5 * longest)


def _stands_out(changes: Floats) -> bool:
    earlier = changes[-RECENT:-1][~np.isnan(changes[-RECENT:-1])]
    if len(earlier) < FEWEST_FOR_OUTLIERS:
        return True  # this way of looking has no objection
    centre = np.median(earlier)
    distances, last = np.sort(abs(earlier - centre)), abs(changes[-1] - centre)
    usual, large = MAD_TO_SD * distances[len(distances) // 2], distances[-1 - len(earlier) // 25]
    return bool(last > max(OUTLYING * usual, BEYOND_THE_OTHERS * large) > 0)


def _last_change_stands_out(values: Floats, period: int) -> bool:
    """Judge it among the others, and beside that of a cycle before."""
    changes = np.diff(values)
    if not 1 < period < len(changes):
        return _stands_out(changes)
    seasonal = changes[period:] - changes[:-period]
    is_long = len(seasonal) > FEWEST_FOR_OUTLIERS + 1
    if is_long and np.nanstd(seasonal[:-1]) < np.nanstd(changes[:-1]) / 2:
        return _stands_out(seasonal)  # the season would hide it
    is_new = abs(seasonal[-1]) > abs(changes[-1]) / 2
    return bool(is_new) and _stands_out(changes) and _stands_out(seasonal)


def _ends_in_an_outlier(y: Floats, period: int) -> bool:
    """Whether the last value breaks with those before, in y and in its log."""
    if np.count_nonzero(~np.isnan(y[-RECENT:])) <= max(FEWEST_FOR_OUTLIERS + 1, min(period, 60)):
        return False
    y = y[-RECENT - period - 1 :]
    scales = [y, np.log(y)] if np.fmin.reduce(y) > 0 else [y]
    return all(_last_change_stands_out(values, period) for values in scales)


def _shocks(y: Floats, period: int) -> tuple[bool, bool]:
    """Return whether there are shocks, and whether a recent one is an upheaval."""
    if period < 2 or len(y) < 4 * period:
        return False, False
    values = np.log(y) if np.fmin.reduce(y) > 0 else y
    changes = abs(np.diff(values[period:] - values[:-period]))
    ordered = np.sort(changes[~np.isnan(changes)])
    if len(ordered) <= period or not (sd := MAD_TO_SD * ordered[len(ordered) // 2]):
        return False, False
    recent, usual = (
        changes[-CYCLES_OF_UPHEAVAL * period :],
        ordered[int(USUAL_SHARE * len(ordered))],
    )
    has_upheaval = period <= LONGEST_IN_STATES and (recent > UPHEAVAL * usual).any()
    return bool(ordered[-1] > SHOCK * sd), bool(has_upheaval)


def _without_spikes(view: View, y: Floats, labels: Labels, seasons: Seasons) -> View:
    times = replace(view, step=seasons.step).times(labels, 0, len(y))
    values = np.log(y) if np.fmin.reduce(y) > 0 else y
    rows = np.flatnonzero(spikes(values, times, seasons.patterns[0][0]))
    if np.count_nonzero(np.diff(rows) > SPIKE_REACH) >= MOST_UPHEAVALS:
        return view
    return replace(view, ignored=tuple(sorted({*view.ignored, *rows.tolist()})))


def _has_slowed(values: Floats, period: float) -> bool:
    """Whether the last third of a series has grown far less than the whole did, at a steep rate."""
    if len(values) < 6 or values.min() <= 0:
        return False
    logs, third = np.log(values), max(len(values) // 3, 2)
    whole, lately = (logs[-1] - logs[0]) / (len(logs) - 1), (logs[-1] - logs[-1 - third]) / third
    return bool(whole > STEEP * (1 if period > 1 else 2.5) and lately < whole / 2)


def _zeros(y: Floats) -> Marks:
    """Mark the zeros of a series that is never negative, and the tiny values that stand for 0."""
    values = np.sort(y[~np.isnan(y)])
    least = values[0]
    is_tied = least == 0 or least == values[len(values) // 10 + (len(values) > 1)]
    is_zero = y <= (least if is_tied and least <= NEGLIGIBLE * values.mean() else -1)
    is_tiny = y <= NEGLIGIBLE * values[-1] / 10
    comes_and_goes = np.diff(is_tiny).sum() > 5  # unlike the small start of a series that grows
    return np.asarray(is_zero | (is_tiny & comes_and_goes))


def _launch_and_collapse(zeros: Marks) -> tuple[int, bool]:
    """Return the number of zeros before a launch, and whether the series has since collapsed."""
    if zeros.all() or not zeros.any():
        return 0, False
    first, stop = int(zeros.argmin()), len(zeros) - int(zeros[::-1].argmin())
    is_launch, has_collapsed = (
        _is_improbable(run, zeros[first:stop]) for run in (first, len(zeros) - stop)
    )
    return first * is_launch, has_collapsed


def _is_sparse(values: Floats, zeros: Marks, is_whole: bool) -> bool:
    is_intermittent = zeros.mean() >= LEAST_SHARE_OF_ZEROS and zeros.sum() > 1
    is_small = values.mean() <= LARGEST_SMALL_COUNT and 0 <= values.min() <= 1
    return bool(is_intermittent or (is_whole and is_small and values.min() < values.max()))


def _are_outages(values: Floats, zeros: Marks, is_whole: bool) -> bool:
    """Whether a few zeros lie too far below the other values to be sales."""
    others = values[~zeros]
    is_large = not is_whole or values.mean() > 20
    return bool(zeros.any() and is_large and others.mean() > 1.5 * others.std())


def examine(
    y: Floats,
    labels: Labels,
    seasons: Seasons,
    *,
    base: View,
    may_be_sparse: bool,
    judges_last: bool,
    judges_spikes: bool,
) -> Traits:
    """Add to a `base` that says whether y is never negative."""
    is_seen, view, period = ~np.isnan(y), base, round(seasons.period)
    if not is_seen.any():
        return Traits(view)
    is_zero = _zeros(y) if may_be_sparse and not (y < 0).any() else np.zeros(len(y), bool)
    if seasons.patterns and (is_zero.any() or not is_seen.all()):
        timed = replace(view, step=seasons.step)
        if closures := _closures(is_seen, is_zero, timed.times(labels, 0, len(y)), seasons):
            view = replace(timed, closures=closures, hides_closures=True)
    rows = np.flatnonzero(~np.isnan(view.kept(y, labels)))
    n_before_launch, has_collapsed = _launch_and_collapse(is_zero[rows])
    ignored, rows = rows[:n_before_launch].tolist(), rows[n_before_launch:]

    values, zeros = y[rows], is_zero[rows]
    is_whole = bool((values == np.floor(values)).all())
    if may_be_sparse and len(values) > 1 and (has_collapsed or _is_sparse(values, zeros, is_whole)):
        unit = 1.0 if is_whole or zeros.all() else float(values[~zeros].min())
        # Small sales show a launch only if they start high, so a few zeros stay to temper that.
        view = replace(view, ignored=tuple(ignored[:-SHORTEST_RUN]), unit=unit, is_whole=is_whole)
        return Traits(view, has_collapsed)

    if seasons.is_short_cycle and not zeros.all() and _are_outages(values, zeros, is_whole):
        ignored += rows[zeros].tolist()
    if judges_last and _ends_in_an_outlier(view.kept(y, labels)[: rows[-1] + 1], period):
        ignored.append(int(rows[-1]))
    view = replace(view, ignored=tuple(sorted(set(ignored)))) if ignored else view
    kept = view.kept(y, labels)
    has_shocks, has_upheaval = (False, False) if seasons.is_short_cycle else _shocks(kept, period)
    if has_upheaval and judges_spikes:
        view = _without_spikes(view, kept, labels, seasons)
        calm = view.kept(y, labels)[: rows[-1] + 1]  # the spikes may have hidden a last outlier
        if judges_last and not np.isnan(calm[-1]) and _ends_in_an_outlier(calm, period):
            view = replace(view, ignored=(*view.ignored, int(rows[-1])))
    return Traits(view, False, has_shocks, has_upheaval, _has_slowed(values, period))
