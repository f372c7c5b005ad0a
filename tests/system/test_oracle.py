"""Random systems against the dense joint Gaussian, in every combination of features."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    FEATURES,
    assert_matches_oracle,
    each_instruction_set,
    identification_ignored,
    random_case,
)

import pyssf

COMBINATIONS = [
    pytest.param(bits, chosen, id="+".join(chosen) or "plain")
    for bits in range(2 ** len(FEATURES))
    for chosen in [[name for i, name in enumerate(FEATURES) if bits >> i & 1]]
]


@pytest.mark.parametrize(("seed", "features"), COMBINATIONS)
def test_every_combination(seed, features):
    ssf, y = random_case(seed, features)
    assert_matches_oracle(ssf, y, steps=2, unit_var=1)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32), st.sets(st.sampled_from([f for f in FEATURES if f != "singular"])))
def test_any_seed(seed, features):
    ssf, y = random_case(seed, features)
    assert_matches_oracle(ssf, y, steps=2)


@pytest.mark.parametrize("m", range(1, 22))
@pytest.mark.parametrize("density", [0.15, 1.0])
def test_every_width_of_vector_loop(m, density):
    features = ["diffuse", "several series", "missing", "intercepts"]
    ssf, y = random_case(m, features, m=m, n=3, density=density)
    assert_matches_oracle(ssf, y, unit_var=1)


@pytest.mark.parametrize("features", [["diffuse", "missing"], ["diffuse", "correlated", "varying"]])
def test_across_checkpoints(features):
    ssf, y = random_case(3, features, m=2, n=70)
    assert_matches_oracle(ssf, y, steps=2)


@pytest.mark.parametrize("seed", [1339, 2131, 2170, 2174, 2459, 2646, 2929, 4511])
def test_more_series_than_shocks(seed):
    """Noiseless series that pin the state down amplify rounding error unless it is removed."""
    ssf, y = random_case(seed, [name for i, name in enumerate(FEATURES) if seed >> i & 1])
    assert_matches_oracle(ssf, y, steps=2, tolerance=1e-8, unit_var=1)


@pytest.mark.parametrize(("seed", "features"), COMBINATIONS[::3])
def test_gain_moves_one_prediction_to_the_next(seed, features):
    ssf, y = random_case(seed, features)
    m, n = len(ssf.state_names), len(y)
    T = np.broadcast_to(ssf.phi, (n + 2, *ssf.phi.shape[-2:]))[:n, :m]
    d = np.broadcast_to(ssf.delta, (n + 2, ssf.delta.shape[-1]))[:n, :m]
    for _ in each_instruction_set():
        with identification_ignored():
            f = ssf.filter(y)
        np.testing.assert_allclose(f.innovation, y - f.predicted_obs, atol=1e-10)
        moved = d + np.matmul(T, f.predicted_state[..., None])[..., 0]
        moved += np.matmul(f.gain, np.nan_to_num(f.innovation)[..., None])[..., 0]
        np.testing.assert_allclose(f.predicted_state[1:], moved[:-1], rtol=1e-8, atol=1e-8)


def test_gain_is_the_textbook_one():
    ssf, y = random_case(1, ["several series", "correlated"], m=3)
    f = ssf.filter(y, cov=True)
    T, Z, cross = ssf.phi[:3], ssf.phi[3:], ssf.omega[:3, 3:]
    want = (T @ f.predicted_state_cov @ Z.T + cross) @ np.linalg.inv(f.predicted_obs_cov)
    np.testing.assert_allclose(f.gain, want, atol=1e-11)


@pytest.mark.parametrize(("seed", "features"), COMBINATIONS[5::16])
def test_concentrated_likelihood_is_the_maximum_over_the_scale(seed, features):
    ssf, y = random_case(seed, features)

    def loglik_at(scale):
        sigma = ssf.sigma.copy()
        sigma[:-1] = np.where(np.diag(np.diagonal(sigma) < 0), -1, scale * sigma[:-1])
        return pyssf.Ssf(ssf.phi, scale * ssf.omega, sigma, ssf.delta).loglik(y)

    with identification_ignored():
        try:
            loglik, scale = ssf.concentrated_loglik(y)
        except ValueError:
            assert loglik_at(1) == pytest.approx(loglik_at(9))
            return
        assert loglik == pytest.approx(loglik_at(scale), rel=1e-9)
        assert loglik > max(loglik_at(scale * 1.001), loglik_at(scale / 1.001))
