"""What a look at a series shows before any model is fitted: closures, a launch, sparse sales."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyssf.auto.seasons import Seasons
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
FEWEST_FOR_OUTLIERS, RECENT = 10, 120  # changes


class Traits(NamedTuple):
    """`view` is what all members share. A sparse series has a `unit` in it."""

    view: View
    has_collapsed: bool = False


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
    usual = 1.4826 * distances[len(distances) // 2]
    return bool(
        last > max(OUTLYING * usual, BEYOND_THE_OTHERS * distances[-1 - len(earlier) // 25]) > 0
    )


def _ends_in_an_outlier(y: Floats, period: int) -> bool:
    """Whether the last value breaks with those before, on either scale and beside its season."""
    if np.count_nonzero(~np.isnan(y[-RECENT:])) <= max(FEWEST_FOR_OUTLIERS + 1, min(period, 60)):
        return False
    y = y[-RECENT - period - 1 :]
    for values in [y, np.log(y)] if np.fmin.reduce(y) > 0 else [y]:
        changes = np.diff(values)
        ways = (
            [changes, changes[period:] - changes[:-period]]
            if 1 < period < len(changes)
            else [changes]
        )
        if (
            len(ways[-1]) > FEWEST_FOR_OUTLIERS + 1
            and np.nanstd(ways[-1][:-1]) < np.nanstd(changes[:-1]) / 2
        ):
            ways = ways[-1:]  # the season would hide it
        elif len(ways) > 1 and not abs(ways[-1][-1]) > abs(changes[-1]) / 2:
            return False
        if not all(map(_stands_out, ways)):
            return False
    return True


def examine(
    y: Floats, labels: Labels, seasons: Seasons, base: View, may_be_sparse: bool, judges_last: bool
) -> Traits:
    """Add to a `base` that says whether y is never negative."""
    is_seen, view = ~np.isnan(y), base
    if not is_seen.any():
        return Traits(view)
    is_zero = np.zeros(len(y), bool)
    if may_be_sparse and (y[is_seen] >= 0).all():
        values = np.sort(y[is_seen])
        is_tied = values[0] == 0 or values[0] == values[len(values) // 10 + (len(values) > 1)]
        is_zero = y <= (values[0] if is_tied and values[0] <= NEGLIGIBLE * values.mean() else -1)
        is_zero |= (y <= NEGLIGIBLE * values[-1] / 10) & (
            np.diff(y <= values[-1] * NEGLIGIBLE / 10).sum() > 5
        )
    if seasons.patterns and (is_zero.any() or not is_seen.all()):
        timed = replace(view, step=seasons.step)
        if closures := _closures(is_seen, is_zero, timed.times(labels, 0, len(y)), seasons):
            view = replace(timed, closures=closures, hides_closures=True)
    rows = np.flatnonzero(~np.isnan(view.kept(y, labels)))
    zeros, ignored, has_collapsed = is_zero[rows], [], False
    if zeros.any() and not zeros.all():
        first, last = int(zeros.argmin()), len(zeros) - int(zeros[::-1].argmin())
        has_collapsed = _is_improbable(len(zeros) - last, zeros[first:last])
        if _is_improbable(first, zeros[first:last]):
            ignored, rows, zeros = rows[:first].tolist(), rows[first:], zeros[first:]
    values = y[rows]
    is_whole = bool((values == np.floor(values)).all())
    is_small = (
        is_whole and 0 <= values.min() < values.max() and values.mean() <= LARGEST_SMALL_COUNT
    )
    is_sparse = zeros.mean() >= LEAST_SHARE_OF_ZEROS and zeros.sum() > 1
    if (
        may_be_sparse
        and len(values) > 1
        and (has_collapsed or is_sparse or (is_small and values.min() <= 1))
    ):
        unit = 1.0 if is_whole or zeros.all() else float(values[~zeros].min())
        return Traits(
            replace(view, ignored=tuple(ignored), unit=unit, is_whole=is_whole), has_collapsed
        )
    if (
        seasons.is_short_cycle
        and zeros.any()
        and values[~zeros].mean() > 3 * values[~zeros].std() / 2
    ):
        ignored += rows[zeros].tolist() if not is_whole or values.mean() > 20 else []  # outages
    if judges_last:
        recent = view.kept(y, labels)[: rows[-1] + 1]
        ignored += [int(rows[-1])] if _ends_in_an_outlier(recent, round(seasons.period)) else []
    return Traits(replace(view, ignored=tuple(sorted(set(ignored)))) if ignored else view)
