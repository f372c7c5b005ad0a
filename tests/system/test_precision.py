"""Variances that dwarf what the data leave of them: right, or else announced."""

import numpy as np
import pytest
from oracle import Oracle
from support import UK, assert_matches_oracle

import pyssf

QUARTERLY = pyssf.ssf_local_trend(1e-3, 1e-6, 3e-3) + pyssf.ssf_seasonal(4, 1e-5)


def with_break(state, variance):
    omega = np.tile(QUARTERLY.omega, (20, 1, 1))
    omega[10, state, state] = variance
    return pyssf.Ssf(QUARTERLY.phi, omega)


def test_a_level_break_given_as_a_huge_variance():
    assert_matches_oracle(with_break(0, 1e4), UK[:20])
    ssf, oracle = with_break(0, 1e7), Oracle(with_break(0, 1e7), UK[:20])
    mean, cov = oracle.moments("state", lambda t: 20)
    smoothed = ssf.smooth(UK[:20])
    assert ssf.loglik(UK[:20]) == pytest.approx(oracle.loglik, rel=1e-12)
    np.testing.assert_allclose(smoothed.state, mean, atol=1e-12)
    np.testing.assert_allclose(smoothed.state_var, np.diagonal(cov, axis1=1, axis2=2), rtol=1e-11)


@pytest.mark.parametrize("gap", [1e2, 1e3])
@pytest.mark.parametrize("after", [1, 8])
def test_a_spline_across_a_long_gap(gap, after):
    times = np.arange(16.0) + gap * (np.arange(16) >= after)
    assert_matches_oracle(pyssf.ssf_spline(times, 1.0), np.random.default_rng(0).normal(size=16))


@pytest.mark.parametrize("missing", [slice(0, 50), slice(6, 54)])
def test_a_smooth_trend_through_a_long_run_of_missing_values(missing):
    y = UK[:60].copy()
    y[missing] = np.nan
    assert_matches_oracle(pyssf.ssf_smooth_trend(1, 0.1), y)


def test_two_series_with_almost_no_noise():
    ssf = pyssf.Ssf(np.ones((3, 1)), np.diag([1, 1e-14, 1e-14]))
    y = UK[:9, None] + 1e-7 * np.random.default_rng(0).normal(size=(9, 2))
    assert ssf.loglik(y) == pytest.approx(Oracle(ssf, y).loglik, rel=1e-10)


@pytest.mark.parametrize("variance", [1e3, 1e5, 1e7, 1e10, 1e14])
def test_the_smoother_warns_when_it_loses_a_variance(variance):
    with pytest.warns(pyssf.PrecisionWarning, match="near time 1[0-2] "):
        with_break(1, variance).smooth(UK[:20])


def test_the_likelihood_warns_too():
    with pytest.warns(pyssf.PrecisionWarning, match="near time 12 "):
        with_break(1, 1e10).loglik(UK[:20])
