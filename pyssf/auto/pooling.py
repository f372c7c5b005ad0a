"""Estimate what the series of a pooled fit share: seasonal patterns, effects and prior weights."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pyssf.auto import tuning
from pyssf.auto.chooser import Trials
from pyssf.auto.contest import contests
from pyssf.auto.effects import Coefficients
from pyssf.auto.patterns import Estimate, estimate_season, moving_mean
from pyssf.auto.pool import Pool
from pyssf.auto.readings import Reading
from pyssf.auto.seasons import Seasons
from pyssf.auto.views import Views
from pyssf.inputs.numbers import Floats


def _random_effects(each: list[Coefficients]) -> Coefficients:
    """Return each coefficient's mean over the series, and the variance of another series' own."""
    shared = {}
    for name in dict.fromkeys(name for coefficients in each for name in coefficients):
        means, variances = np.array([estimates[name] for estimates in each if name in estimates]).T
        between = float(means.var())
        for _ in range(20 if len(means) >= tuning.FEWEST_SERIES else 0):
            weights = 1 / (variances + between)
            mean = weights @ means / weights.sum()
            between = max(weights**2 @ ((means - mean) ** 2 - variances) / (weights @ weights), 0)
            shared[name] = float(mean), float(between + 1 / weights.sum())
    return shared


def _shares_of_level(views: Views, number: int) -> tuple[Floats, Floats]:
    """Return a series' departures from its level over a season, without the shorter ones."""
    rest, rows = views.before_season(number), views.seasons.rows_in(number)
    if np.count_nonzero(~np.isnan(rest)) < 0.9 * rows or views.calendar_shift is None:
        return np.empty(0), np.empty(0)
    level, size = (moving_mean(values, rows, keeps_length=True) for values in (rest, abs(rest)))
    with np.errstate(all="ignore"):
        return views.times + views.calendar_shift, ((rest - level) / size).clip(
            -1, tuning.LARGEST_SHARE
        )


def _patterns(each: list[Views], seasons: Seasons) -> Iterator[tuple[int, Estimate]]:
    """Estimate each season from the series' mean at each time."""
    for number, alternatives in enumerate(seasons.patterns):
        times, shares = np.hstack([_shares_of_level(views, number) for views in each])
        is_seen = np.isfinite(shares)
        distinct, at = np.unique(times[is_seen], return_inverse=True)
        counts = np.bincount(at)
        if counts.max(initial=0) >= tuning.FEWEST_SERIES:
            means = np.where(
                counts >= tuning.FEWEST_SERIES, np.bincount(at, shares[is_seen]) / counts, np.nan
            )
            if estimate := estimate_season(means, distinct, alternatives, np.inf):
                yield number, estimate


def _priors(
    trials: Trials, readings: list[Reading], seasons: Seasons, logs: bool | None, pool: Pool
) -> dict[str, float]:
    """Move each row's prior weight halfway to its mean weight over the series."""
    weights, expected = defaultdict[str, float](float), defaultdict[str, float](float)
    for kind, entrants in contests(trials, readings, seasons, logs, pool):
        total = sum(each.row.prior for each in entrants)
        for each in entrants:
            weights[each.row.text(kind)] += float(each.members["weight"].sum())
            expected[each.row.text(kind)] += each.row.prior / total * len(each.members)
    return {text: (1 + weights[text] / prior) / 2 for text, prior in expected.items() if prior}


def pool_of(trials: Trials, readings: list[Reading], seasons: Seasons, logs: bool | None) -> Pool:
    """Estimate the pool of series that share their seasons, from the first reading of each."""
    readings = [
        *{r.series: r._replace(chance=1) for r in reversed(readings) if not r.has_stopped}.values()
    ]
    if len(readings) < tuning.FEWEST_SERIES:
        return Pool()
    each = [Views(trials.panel.piece(r.series), r.transform, seasons, Pool()) for r in readings]
    of_factors = _random_effects(
        [views.effects("logs").coefficients for views in each if views.has_factors]
    )
    of_levels = _random_effects(
        [views.effects("levels").coefficients for views in each if not views.base.unit]
    )
    pool = Pool(dict(_patterns(each, seasons)), of_factors, of_levels or of_factors, {}, True)
    some = readings[:: -(-len(readings) // tuning.SERIES_FOR_PRIORS)]
    return pool._replace(priors=_priors(trials, some, seasons, logs, pool))
