"""Candidates for intermittent sales and small counts.

Harvey and Fernandes (1989) filter a Poisson rate with a gamma prior that is discounted at each
step. Its mean is an exponentially weighted one, and its forecasts are negative binomial, with a
variance in proportion to the mean. ARIMA(0,1,1) gives that mean and the growth of the variance, at
the speed of the kernel and with any regressors; the member's `Transform` does the rest. A short
sparse series says little of the discount, so a few are averaged, under a prior shared by all.
"""

from dataclasses import replace

import numpy as np

from pyssf.auto.chooser import Contenders, Trials
from pyssf.auto.seasons import Seasons
from pyssf.auto.sparse_patterns import seasonal_ratios
from pyssf.auto.traits import Traits
from pyssf.engine.transforms import Transform
from pyssf.inputs.numbers import Floats, Ints
from pyssf.models.components.arima import Arima
from pyssf.results.estimates import EXACT_FIT, LAST_SUCCESS, VERDICTS

# The discounts, with their prior weights. A series that has collapsed gets only the last.
STEP_DISCOUNTS = {0.98: 0.4, 0.88: 4, 0.75: 2, 0.4: 0.1}
CYCLE_DISCOUNTS = {0.97: 2, 0.83: 3, 0.58: 1, 0.2: 0.2, 0.008: 0.02}  # a whole day or week
TEMPERATURE = 5.0  # or the steps in a short cycle, if more: spells within it say little of the next
LATEST_CYCLES, LATEST_EXTRA = 3, 4  # those days or weeks count more, so that a step is followed
LEAST_WEIGHT = 0.03
PRIOR_SALES = 0.25  # in the whole sample, which keep the mean above 0
FEWEST_SALES_FOR_SEASONS = 14
QUIET = 0.4  # a seasonal ratio below which sales, or their lack, say little of the level


def _transform(trials: Trials, i: int, seasons: Seasons, traits: Traits) -> Transform:
    y, _, labels, *_ = trials.panel.piece(i)
    transform, y = replace(traits.transform, step=seasons.step), traits.transform.kept(y, labels)
    least, rates = PRIOR_SALES * transform.unit / np.count_nonzero(~np.isnan(y)), y
    n_sales = np.count_nonzero(y >= transform.unit)
    if not traits.has_collapsed and n_sales >= FEWEST_SALES_FOR_SEASONS:
        times = transform.times(labels, len(y))
        if pattern := seasonal_ratios(y, times, seasons, transform.unit):
            transform = replace(transform, pattern=pattern, least_ratio=QUIET)
            # The variance of y / ratio goes as the level over the ratio.
            rates = transform.seen(y, "levels", labels) / np.exp(pattern.at(times))
    usual = float(rates[~np.isnan(rates)].mean()) + least
    return replace(transform, least_mean=least, usual_mean=usual)


def _discounts(seasons: Seasons) -> dict[float, float]:
    if not seasons.is_short_cycle:
        return STEP_DISCOUNTS
    power = 1 / seasons.period
    return {round(discount**power, 7): prior for discount, prior in CYCLE_DISCOUNTS.items()}


def _latest_loglik(
    trials: Trials, contenders: Contenders, transforms: list[Transform], seasons: Seasons
) -> Floats:
    """Return the log-likelihood of each series' last cycles, or 0 if there are no others."""
    members = contenders[1]
    heads = np.diff(trials.panel.bounds)[members["series"]] - int(LATEST_CYCLES * seasons.period)
    head = trials.run_first(contenders, heads.clip(1), transforms)
    with np.errstate(invalid="ignore"):
        return np.where(head["n_informative"] > 0, members["loglik"] - head["loglik"], 0)


def choose(trials: Trials, which: Ints, seasons: Seasons, traits: list[Traits]) -> list[Contenders]:
    """Fit and weigh the discounts."""
    pairs = zip(which.tolist(), traits, strict=True)
    transforms = [_transform(trials, i, seasons, trait) for i, trait in pairs]
    fits, discounts = [], _discounts(seasons)
    for discount in discounts:
        candidate = trials.candidate((Arima((0, 1, 1), ma=[-discount]), *trials.regression))
        fits.append(trials.fit(candidate, which, transforms))
    verdicts = np.array([members["verdict"] for _, members, _ in fits])
    logliks = np.array([members["loglik"] for _, members, _ in fits])
    if seasons.is_short_cycle:
        logliks += [LATEST_EXTRA * _latest_loglik(trials, fit, transforms, seasons) for fit in fits]
    is_exact = verdicts == VERDICTS.index(EXACT_FIT)
    logliks = np.select([is_exact, verdicts <= LAST_SUCCESS], [0, logliks], -np.inf)
    logliks[:-1, [trait.has_collapsed for trait in traits]] = -np.inf
    temperature = max(TEMPERATURE, seasons.period * seasons.is_short_cycle)
    with np.errstate(all="ignore"):
        scores = np.log(list(discounts.values()))[:, None] + logliks / temperature
        weights = np.nan_to_num(np.exp(scores - scores.max(axis=0)))
        weights[weights < LEAST_WEIGHT * weights.sum(axis=0)] = 0
        weights /= weights.sum(axis=0)
    for (_, members, _), row in zip(fits, weights, strict=True):
        members["weight"] = row
    return [
        (candidate, members[row > 0], params[row > 0])
        for (candidate, members, params), row in zip(fits, weights, strict=True)
    ]
