"""A second set of members, which see only the latest years of a long series.

Growth, seasons and noise change, by breaks that are too small or too many to find. An average over
estimation windows allows for that without dating them (Pesaran and Timmermann 2007).
"""

from dataclasses import replace

import numpy as np

from pyssf.auto.chooser import Contenders, Trials
from pyssf.auto.seasons import Seasons
from pyssf.auto.weights import LEAST_WEIGHT
from pyssf.engine.transforms import Transform
from pyssf.inputs.numbers import Floats, Ints

CYCLES, FEWEST_CYCLES = 6, 9  # in the window, and in a series that gets one
SHORTEST_PERIOD = 12  # six years of quarters are too few values
SHARE = 0.4  # of the weight
BELOW_THE_LEAD = 0.99  # the heaviest member, whose estimates a fit shows, sees the whole series


def _shows_every_effect(x: Floats, count: int) -> bool:
    """Whether the regressors change in as many ways in the last rows as in all."""
    changes = np.diff(np.nan_to_num(x), axis=0)
    changes /= np.maximum(abs(changes).max(axis=0), np.finfo(float).tiny)
    return bool(np.linalg.matrix_rank(changes[1 - count :]) == np.linalg.matrix_rank(changes))


def _shows_every_season(rows: Ints, count: int, period: float) -> bool:
    places = rows % round(period)
    return len(np.unique(places[-count:])) == len(np.unique(places))


def windows(
    trials: Trials, which: Ints, seasons: Seasons, transforms: list[Transform]
) -> dict[int, Transform]:
    """Return transforms of the latest cycles, by position, for the series that are long enough."""
    if seasons.is_short_cycle or seasons.period < SHORTEST_PERIOD:
        return {}
    windowed, count, fewest = {}, round(CYCLES * seasons.period), FEWEST_CYCLES * seasons.period
    for j in np.flatnonzero(trials.n_seen[which] >= fewest).tolist():
        y, x, labels, *_ = trials.panel.piece(which[j])
        rows = np.flatnonzero(~np.isnan(transforms[j].kept(y, labels)))
        if len(rows) < fewest or not _shows_every_season(rows, count, seasons.period):
            continue
        if x is None or _shows_every_effect(x[rows], count):
            first, middle = rows[[-count, -count // 2]].tolist()
            windowed[j] = replace(transforms[j], first_seen=first, first_predicted=middle)
    return windowed


def _totals_and_largest(contenders: list[Contenders], n_series: int) -> tuple[Floats, Floats]:
    totals, largest = np.zeros((2, n_series))
    for _, members, _ in contenders:
        np.add.at(totals, members["series"], members["weight"])
        np.maximum.at(largest, members["series"], members["weight"])
    return totals, largest


def blended(whole: list[Contenders], recent: list[Contenders], n_series: int) -> list[Contenders]:
    """Join the two sets of members. In each, a series' weights add up to 1, if it has any."""
    kept = []
    for candidate, members, params in recent:
        is_kept = SHARE * members["weight"] >= LEAST_WEIGHT
        kept.append((candidate, members[is_kept], params[is_kept]))
    _, lead = _totals_and_largest(whole, n_series)
    totals, largest = _totals_and_largest(kept, n_series)
    with np.errstate(all="ignore"):
        factors = np.minimum(SHARE / (1 - SHARE) / totals, BELOW_THE_LEAD * lead / largest)
    factors[totals == 0] = 0
    for _, members, _ in kept:
        members["weight"] *= factors[members["series"]]
    for _, members, _ in whole + kept:
        members["weight"] /= (1 + factors * totals)[members["series"]]
    return whole + [
        (candidate, members[members["weight"] > 0], params[members["weight"] > 0])
        for candidate, members, params in kept
    ]
