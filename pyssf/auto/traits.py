"""The traits of a series, seen before any model is fitted: closures, a launch, sparse sales."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyssf.auto.scales import growth_of, shift_of
from pyssf.auto.seasons import Seasons
from pyssf.auto.shocks import ends_in_an_outlier, shocks_of, without_spikes
from pyssf.auto.zeros import (
    SHORTEST_RUN,
    are_outages,
    are_regular,
    are_sparse,
    closures_of,
    launch_and_collapse,
    stock_out,
    zeros_of,
)
from pyssf.engine.transforms import Transform
from pyssf.inputs.numbers import Floats, Ints, Marks
from pyssf.inputs.observations import Labels

FADED = 0.05  # of the mean: a run of sales below it is a collapse too
STEEP, STEEP_STEP = 0.4, 0.25  # growth in logs: over a cycle, or over a step if there is none
FALLEN = 0.4  # of the usual level


class Traits(NamedTuple):
    """A series' traits. All its members share `transform`, which has a `unit` if it is sparse."""

    transform: Transform
    has_collapsed: bool = False
    has_shocks: bool = False  # which would leak into a seasonal
    has_upheaval: bool = False  # a large recent shock, which no seasonal states may see
    has_slowed: bool = False  # after growth that could not last
    has_fallen: bool = False  # so far that a season of the old size would be absurd


def _has_slowed(values: Floats, period: int) -> bool:
    """Whether steep growth has fallen off in the last third of a series, or its last cycle."""
    if len(values) < 6 or values.min() <= 0:
        return False
    mean_growth = np.log(values[-1] / values[0]) / (len(values) - 1)
    if mean_growth <= min(STEEP / period, STEEP_STEP):
        return False
    for back in [max(len(values) // 3, 2)] + [period] * (1 < period < len(values)):
        rises = values[back:] - values[:-back]
        growth = np.log(values[-1] / values[-1 - back]) / back
        if growth < mean_growth / 2 and rises[-1] < 0.8 * rises.max():
            return True
    return False


def _are_regular(
    is_zero: Marks, x: Floats | None, rows: Ints, labels: Labels, seasons: Seasons
) -> Marks:
    times = Transform(step=seasons.step).times(labels, len(is_zero))[rows]
    return are_regular(is_zero[rows], None if x is None else x[rows], times, seasons)


def examine(
    y: Floats,
    x: Floats | None,
    labels: Labels,
    seasons: Seasons,
    *,
    base: Transform,
    may_be_sparse: bool,
    may_shift: bool,
    judges_last: bool,
    judges_spikes: bool,
) -> Traits:
    """Find a series' traits, from a `base` transform that says whether y is never negative."""
    is_seen, transform, period = ~np.isnan(y), base, round(seasons.period)
    if not is_seen.any():
        return Traits(transform)
    is_zero = zeros_of(y) if may_be_sparse and not (y < 0).any() else np.zeros(len(y), bool)
    if seasons.patterns and (is_zero.any() or not is_seen.all()):
        timed = replace(transform, step=seasons.step)
        if closures := closures_of(is_seen, is_zero, timed.times(labels, len(y)), seasons):
            transform = replace(timed, closures=closures, hides_closures=True)
    rows = np.flatnonzero(~np.isnan(transform.kept(y, labels)))
    n_before_launch, has_collapsed = launch_and_collapse(is_zero[rows], seasons)
    masked, rows = rows[:n_before_launch].tolist(), rows[n_before_launch:]
    gap = stock_out(is_zero[rows], seasons)
    if len(rows[gap]) and _are_regular(is_zero, x, rows, labels, seasons)[gap].any():
        gap = slice(0)
    masked, rows = rows[gap].tolist() + masked, np.delete(rows, gap)

    values, zeros = y[rows], is_zero[rows]
    is_whole = bool((values == np.floor(values)).all())
    is_sparse = has_collapsed or are_sparse(values, zeros, is_whole, n_before_launch > 0)
    if may_be_sparse and len(values) > 1 and is_sparse:
        unit = 1.0 if is_whole or zeros.all() else float(values[~zeros].min())
        # Small sales show a launch only if they start high, so a few zeros stay to temper that.
        masked = sorted(masked[:-SHORTEST_RUN] if n_before_launch else masked)
        transform = replace(transform, masked=tuple(masked), unit=unit, is_whole=is_whole)
        is_low = zeros if has_collapsed else values <= FADED * values.mean()
        has_collapsed = has_collapsed or launch_and_collapse(is_low, seasons)[1]
        if has_collapsed and x is not None:  # whose effects have collapsed too
            transform = replace(transform, first_seen=int(rows[-is_low[::-1].argmin()]))
        return Traits(transform, has_collapsed)

    if are_outages(values, zeros, is_whole, seasons):
        masked += rows[zeros & ~_are_regular(is_zero, x, rows, labels, seasons)].tolist()
    if judges_last and ends_in_an_outlier(transform.kept(y, labels)[: rows[-1] + 1], period):
        masked.append(int(rows[-1]))
    transform = replace(transform, masked=tuple(sorted(set(masked)))) if masked else transform
    kept = transform.kept(y, labels)
    growth = growth_of(kept, seasons) if may_shift else 1.0
    if may_shift and (shift := shift_of(kept, seasons, growth)):
        transform, kept = replace(transform, shift=shift), kept + shift
    has_shocks, has_upheaval = (False, False) if seasons.is_short_cycle else shocks_of(kept, period)
    if has_upheaval and judges_spikes:
        transform = without_spikes(transform, kept, labels, seasons)
        # The spikes may have hidden a last outlier.
        calm = transform.kept(y, labels)[: rows[-1] + 1]
        if judges_last and not np.isnan(calm[-1]) and ends_in_an_outlier(calm, period):
            transform = replace(transform, masked=(*transform.masked, int(rows[-1])))
    has_slowed = _has_slowed(y[rows] + transform.shift, period)
    return Traits(transform, False, has_shocks, has_upheaval, has_slowed, growth < FALLEN)
