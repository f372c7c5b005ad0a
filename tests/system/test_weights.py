"""The weights are the derivatives of the smoothed states by y."""

from itertools import combinations

import numpy as np
import pytest
from oracle import Oracle
from support import FEATURES, each_instruction_set, identification_ignored, random_case

import pyssf

# A value cannot be moved alone where others determine it.
CASES = list(combinations([name for name in FEATURES if name not in ("redundant", "singular")], 3))


@pytest.mark.parametrize("seed", range(len(CASES)))
def test_against_the_dense_gaussian(seed):
    ssf, y = random_case(seed, CASES[seed])
    t = seed % len(y)

    def smoothed(values):
        mean, cov = Oracle(ssf, values, 0).moments("state", lambda _: len(y))
        return np.where(np.isfinite(np.diagonal(cov[t])), mean[t], np.nan)

    want, before = np.empty((len(y), len(ssf.state_names), y.shape[1])), smoothed(y)
    for s, i in np.ndindex(y.shape):
        moved = y.copy()
        moved[s, i] += 1
        want[s, :, i] = smoothed(moved) - before
    for _ in each_instruction_set():
        with identification_ignored():
            np.testing.assert_allclose(ssf.weights(y, t).state, want, atol=1e-9)


def test_many_series_and_states():
    rng, N = np.random.default_rng(0), 40
    root = rng.normal(size=(N, N))
    ssf = pyssf.Ssf.from_matrices(np.eye(N), np.eye(N), np.eye(N), Q=root @ root.T / N)
    y = np.where(rng.random((100, N)) < 0.2, np.nan, rng.normal(size=(100, N)))
    weights, smoothed = ssf.weights(y, 70), ssf.smooth(y)
    for name in ("state", "signal"):
        total = np.einsum("tji,ti->j", getattr(weights, name), np.nan_to_num(y))
        np.testing.assert_allclose(total, getattr(smoothed, name)[70], atol=1e-10)
