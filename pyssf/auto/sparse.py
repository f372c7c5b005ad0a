"""Candidates for intermittent sales and small counts.

Harvey and Fernandes (1989) filter a Poisson rate with a gamma prior that is discounted at each
step. Its mean is an exponentially weighted one, and its forecasts are negative binomial, with a
variance in proportion to the mean. ARIMA(0,1,1) gives that mean and the growth of the variance, at
the speed of the kernel and with any regressors; the member's `View` does the rest. A short sparse
series says little of the discount, so a few are averaged, under a prior that all series share.
"""

from dataclasses import replace

import numpy as np

from pyssf.auto.chooser import Found, Trials
from pyssf.auto.patterns import moving_mean
from pyssf.auto.seasons import Seasons
from pyssf.auto.traits import Traits
from pyssf.estimation.fitting import LAST_SUCCESS
from pyssf.inputs.numbers import Floats, Ints
from pyssf.models.components.arima import Arima
from pyssf.results.estimates import EXACT_FIT, VERDICTS
from pyssf.results.pattern import Pattern
from pyssf.results.view import View

# The discounts, with their prior weights: in general, and after a collapse.
DISCOUNTS = {0.98: (0.4, 0), 0.88: (4, 0), 0.75: (2, 0), 0.4: (0.1, 1)}
TEMPERATURE = 5.0
LEAST_WEIGHT = 0.03
PRIOR_SALES = 0.25  # in the whole sample, which keep the mean above 0
SEASONAL_EVIDENCE = 3.0  # deviations, by which the seasons' chi-square must exceed its mean
LEAST_FACTOR = 0.1


def _factors(y: Floats, times: Floats, seasons: Seasons, n_sales: int) -> Pattern:
    """Return the logs of seasonal factors, shrunk towards 1, if the sales clearly have any."""
    found, is_seen = [], ~np.isnan(y)
    for season, *_ in seasons.patterns:
        if season.n_bins * 3 > is_seen.sum() or n_sales < 2 * season.n_bins:
            continue
        bins = season.place(times)[1]
        level = moving_mean(y, max(2 * season.period, 28), keeps_length=True)
        sales, expected = (
            np.bincount(bins[is_seen], own[is_seen], season.n_bins) for own in (y, level)
        )
        factors = sales / np.maximum(expected, 1e-300) * expected.sum() / sales.sum()
        is_open, fitted = is_seen & (level > 0), level * factors[bins]
        n_free = np.count_nonzero(expected) - 1
        noise = ((y - fitted)[is_open] ** 2 / level[is_open]).sum() / max(
            is_open.sum() - n_free - 1, 1
        )
        signal = (expected * (factors - 1) ** 2).sum()
        if n_free > 0 and signal > noise * (n_free + SEASONAL_EVIDENCE * np.sqrt(2 * n_free)):
            shrunk = 1 + (factors - 1) * (1 - n_free * noise / signal) * (expected > 0)
            found.append((season, np.log(np.maximum(shrunk, LEAST_FACTOR))))
            y = y / np.exp(found[-1][1][bins])
    return Pattern(*zip(*found, strict=True))


def _view(trials: Trials, i: int, seasons: Seasons, traits: Traits) -> View:
    y, _, labels, *_ = trials.panel.piece(i)
    view, y = traits.view, traits.view.kept(y, labels)
    values = y[~np.isnan(y)]
    least = PRIOR_SALES * view.unit / len(values)
    view = replace(
        view, step=seasons.step, least_mean=least, usual_mean=float(values.mean()) + least
    )
    n_sales = np.count_nonzero(values >= view.unit)
    if traits.has_collapsed or n_sales < 2 * seasons.period:
        return view
    return replace(view, pattern=_factors(y, view.times(labels, 0, len(y)), seasons, int(n_sales)))


def choose(trials: Trials, which: Ints, seasons: Seasons, traits: list[Traits]) -> list[Found]:
    """Fit and weigh the discounts."""
    views = [_view(trials, i, seasons, own) for i, own in zip(which.tolist(), traits, strict=True)]
    fits, has_collapsed = [], np.array([own.has_collapsed for own in traits], np.intp)
    for discount in DISCOUNTS:
        candidate = trials.candidate((Arima((0, 1, 1), ma=[-discount]), *trials.regression))
        fits.append(trials.fit(candidate, which, views))
    verdicts, logliks = (
        np.array([own[name] for _, own, _ in fits]) for name in ("verdict", "loglik")
    )
    is_exact = verdicts == VERDICTS.index(EXACT_FIT)
    logliks = np.select([is_exact, verdicts <= LAST_SUCCESS], [0, logliks], -np.inf)
    with np.errstate(all="ignore"):
        scores = np.log(list(DISCOUNTS.values()))[:, has_collapsed] + logliks / TEMPERATURE
        weights = np.nan_to_num(np.exp(scores - scores.max(axis=0)))
        weights[weights < LEAST_WEIGHT * weights.sum(axis=0)] = 0
        weights /= weights.sum(axis=0)
    for (_, members, _), row in zip(fits, weights, strict=True):
        members["weight"] = row
    return [
        (own, members[row > 0], params[row > 0])
        for (own, members, params), row in zip(fits, weights, strict=True)
    ]
