"""The smoother's early fold and its variances by displacement agree with the plain path."""

from itertools import product

import numpy as np
import pytest
from scipy.linalg import solveh_banded
from support import assert_matches_oracle, bsm, each_instruction_set, identification_ignored

import pyssf
from pyssf import ssf_arma, ssf_cycle, ssf_local_level, ssf_local_trend, ssf_seasonal

SYSTEMS = {
    "level": ssf_local_level(1, 2),
    "bsm": bsm(),
    "all fixed": ssf_local_trend(0, 0, 1) + ssf_seasonal(12, 0),
    "fixed slope": ssf_local_trend(1, 0, 1e-3) + ssf_seasonal(7, 1e-12),
    "third order": pyssf.ssf_smooth_trend(1e-6, 1, order=3),
    "slow harmonics": ssf_local_level(1e-4, 1)
    + ssf_seasonal(365.25, 0, "trigonometric", harmonics=3),
    "harrison-stevens": ssf_local_level(1, 1) + ssf_seasonal(6, 0.1, "harrison_stevens"),
    "lag": ssf_local_level(1, 1) + ssf_seasonal(6, 0.1, "lag"),
    "stationary parts": ssf_local_level(1, 1)
    + ssf_cycle(9, 0.99, 1)
    + ssf_arma(0.9, [-1.0], mean=3),
    "intercepts": pyssf.Ssf(bsm().phi, bsm().omega, delta=np.linspace(0, 0.01, 14)),
    "a start that is not stationary": pyssf.Ssf([[0.5], [1]], np.eye(2), [[9], [2]]),
    "a diffuse state that dies": pyssf.Ssf([[1, 1], [0, 0], [1, 1.5]], np.eye(3)),
    "explosive": pyssf.Ssf([[1.01], [1]], np.eye(2)),
}
# Over 50,000 rotations the plain path is the less exact, by 3e-9; that case has its own test.
CASES = [case for case in product(SYSTEMS, [700, 50_000]) if case != ("slow harmonics", 50_000)]


def plain_smoother(ssf, y):
    """A diffuse state that is never observed rules out both shortcuts."""
    with identification_ignored():
        found = (pyssf.Ssf([[1], [0]], np.zeros((2, 2))) + ssf).smooth(y)
    return {
        "state": (found.state[:, 1:], found.state_var[:, 1:]),
        "signal": (found.signal, found.signal_var),
        "disturbance": (found.disturbance[:, 1:], found.disturbance_var[:, 1:]),
    }


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize(("name", "n"), CASES)
def test_against_the_plain_smoother(name, n, gaps):
    ssf, rng = SYSTEMS[name], np.random.default_rng(n)
    y = np.where(rng.random(n) < gaps, np.nan, 5 + rng.normal(size=n) * np.sqrt(ssf.omega[-1, -1]))
    want = plain_smoother(ssf, y)
    for _ in each_instruction_set():
        found = ssf.smooth(y)
        for part, (mean, var) in want.items():
            np.testing.assert_allclose(getattr(found, f"{part}_var"), var, rtol=1e-9)
            assert (abs(getattr(found, part) - mean) <= 1e-9 * (abs(mean) + np.sqrt(var))).all()


@pytest.mark.parametrize(
    "name", ["bsm", "fixed slope", "stationary parts", "a diffuse state that dies"]
)
def test_against_the_dense_gaussian(name):
    assert_matches_oracle(SYSTEMS[name], SYSTEMS[name].simulate(30, rng=0).y)


def test_50000_values_of_slow_harmonics_against_least_squares():
    """Differences remove the level, and leave MA(1) errors."""
    t = np.arange(50_000)
    y = np.random.default_rng(0).normal(size=len(t))
    angles = np.outer(t, 2 * np.pi * np.arange(1, 4) / 365.25)
    X = np.diff(np.stack([np.cos(angles), np.sin(angles)], 2).reshape(len(t), 6), axis=0)
    weighted = solveh_banded(np.repeat([[-1], [2 + 1e-4]], len(X), axis=1), X)
    cov = np.linalg.inv(X.T @ weighted)
    found = SYSTEMS["slow harmonics"].smooth(y)
    np.testing.assert_allclose(found.state_var[0, 1:], cov.diagonal(), rtol=1e-10)
    np.testing.assert_allclose(found.state[0, 1:], cov @ weighted.T @ np.diff(y), atol=1e-11)
