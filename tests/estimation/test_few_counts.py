"""Families where counts are few or times are closed, beside a filter on a grid."""

import numpy as np
import pytest
from scipy import special, stats

import pyssf
from pyssf import LocalLevel, Seasonal

SIGNALS = np.linspace(-60, 8, 2000)


def on_a_grid(y, level_var, likelihood):
    """Return the probability of each next signal, from a flat start."""
    step = stats.norm.pdf(SIGNALS[:, None], SIGNALS, level_var**0.5)
    density = np.ones(len(SIGNALS))
    for value in y:
        density = step @ (density * likelihood(value))
        density /= density.sum()
    return density


@pytest.mark.parametrize(
    ("y", "level_var"),
    [([0, 1, 1] + [0] * 49, 1.0), ([5, 3, 0, 1, 0, 0, 0, 0], 0.5), ([0] * 20 + [1, 0, 2], 0.3)],
)
def test_poisson_forecasts_are_those_of_the_true_signal(y, level_var):
    chances = on_a_grid(y, level_var, lambda value: stats.poisson.pmf(value, np.exp(SIGNALS)))
    cdf = stats.poisson.cdf(np.arange(50)[:, None], np.exp(SIGNALS)) @ chances
    fit = LocalLevel(level_var).fit(y, family="poisson")
    for ahead in (fit.forecast(1), pyssf.fit_many(fit.model, [y], family="poisson").forecast(1)):
        assert ahead.mean.item() == pytest.approx(chances @ np.exp(SIGNALS), rel=0.03)
        assert ahead.interval()[1].item() == np.searchsorted(cdf, 0.975)
    assert fit.simulate(1, 20000, rng=0).mean() == pytest.approx(ahead.mean.item(), rel=0.2)


def test_binomial_forecasts_are_too():
    y, odds = [1, 0, 1, 1] + [0] * 25, special.expit(SIGNALS)
    chances = on_a_grid(y, 0.5, lambda value: odds if value else 1 - odds)
    ahead = LocalLevel(0.5).fit(y, family="binomial").forecast(1)
    assert ahead.mean[0] == pytest.approx(chances @ odds, rel=0.03)


@pytest.mark.parametrize("has_exposure", [False, True])
def test_a_closed_day_is_ordinary(has_exposure):
    is_open = (np.arange(147) % 7 != 6) * 1.0
    y, model = np.random.default_rng(0).poisson(20, 140) * is_open[:140], LocalLevel() + Seasonal(7)
    past, future = (
        {"exposure": stretch} if has_exposure else {} for stretch in np.split(is_open, [140])
    )
    for fit in (
        model.fit(y, family="poisson", **past),
        pyssf.fit_many(model, [y], family="poisson", **past),
    ):
        ahead = fit.forecast(7, **future)
        np.testing.assert_allclose(np.ravel(ahead.mean), 20 * is_open[140:], rtol=0.15, atol=0.01)
        assert np.ravel(ahead.interval()[1])[6] == 0


def test_only_zeros_or_only_successes_go_on():
    assert LocalLevel().fit([0] * 30, family="poisson").forecast(1).mean[0] < 0.01
    assert LocalLevel().fit([1] * 30, family="binomial").forecast(1).mean[0] > 0.99
