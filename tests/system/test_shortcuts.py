"""Each way of going faster gives what the plain recursions give."""

import numpy as np
import pytest
from support import UK, bsm, each_instruction_set, random_case

import pyssf

SYSTEMS = {
    "level": pyssf.ssf_local_level(1.0, 4.0),
    "trend": pyssf.ssf_local_trend(1e-3, 1e-6, 3.5e-3),
    "slowly settling": pyssf.ssf_local_level(1e-9, 1.0),
    "never settling": pyssf.ssf_local_trend(0, 0, 1.0),
    "in tiny units": pyssf.ssf_local_trend(1e-27, 1e-30, 3.5e-27),
    "three states": pyssf.ssf_local_level(0.1, 1.0) + pyssf.ssf_cycle(9, 0.9, 0.3),
    "four states": pyssf.ssf_arma([0.5, -0.3, 0.2, 0.1], [0.4], 2.0, mean=3),
    "unit MA root": pyssf.ssf_arma([], [-1.0]),
    "structural": bsm(),
    "fixed seasonal": pyssf.ssf_local_level(1, 1) + pyssf.ssf_seasonal(4, 0),
    "airline": pyssf.ssf_arima([], 1, [-0.4], 1, seasonal_d=1, seasonal_ma=[-0.6], period=12),
    "noiseless": pyssf.ssf_smooth_trend(1.0),
    "correlated": random_case(5, ["diffuse", "several series", "correlated", "intercepts"], m=2)[0],
    "unseen rotation": pyssf.Ssf(
        [[1, 0, 0], [0, 0, 1], [0, -1, 0], [1, 0, 0]],
        np.diag([1.0, 0, 0, 1]),
        np.vstack([np.diag([-1.0, 1, 9]), np.zeros(3)]),
    ),
}


@pytest.mark.parametrize("gaps", ["none", "rare", "frequent"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_fast_sweep_agrees_with_the_step_by_step_filter(name, gaps):
    """`loglik` and `forecast` use the steady state and the unrolled step; `filter` does not."""
    ssf, n, rng = SYSTEMS[name], 50_001, np.random.default_rng(0)
    y = ssf.simulate(n, rng).y.copy()
    y[rng.random(y.shape) < {"none": 0, "rare": 2e-4, "frequent": 0.05}[gaps]] = np.nan
    for _ in each_instruction_set():
        plain = ssf.filter(np.concatenate([y, y[:1] * np.nan]))
        ahead = ssf.forecast(y, 1)
        assert ssf.loglik(y) == pytest.approx(plain.loglik, rel=1e-10)
        var = plain.predicted_state_var[-1]
        np.testing.assert_allclose(ahead.state_var[0], var, rtol=1e-9, atol=1e-13 * var.max())
        np.testing.assert_allclose(
            ahead.state[0], plain.predicted_state[-1], 1e-9, 1e-9 * var.max() ** 0.5
        )


def test_an_intercept_may_vary_in_the_steady_state():
    rng = np.random.default_rng(0)
    delta, y = rng.normal(size=(3000, 2)), rng.normal(size=3000)
    base = pyssf.ssf_local_level(1, 1)
    shift = np.append(0, delta[:-1, 0].cumsum()) + delta[:, 1]
    got = pyssf.Ssf(base.phi, base.omega, delta=delta).loglik(y + shift)
    assert got == pytest.approx(base.loglik(y), rel=1e-12)


@pytest.mark.parametrize(
    "ssf",
    [
        pyssf.ssf_local_level(1e-3, 1e-2) + pyssf.ssf_seasonal(period, 1e-5, kind)
        for period, kind in [
            (12, "dummy"),
            (30, "trigonometric"),
            (70, "dummy"),
            (131, "harrison_stevens"),
        ]
    ],
    ids=lambda ssf: f"{len(ssf.state_names)} states",
)
def test_structured_products_agree_with_dense_ones(ssf):
    """An orthogonal change of the states makes T dense; from 64 states on, that means BLAS."""
    m = len(ssf.state_names)
    turn = np.eye(m + 1)
    turn[:m, :m] = np.linalg.qr(np.random.default_rng(m).normal(size=(m, m)))[0]
    dense = pyssf.Ssf(turn @ ssf.phi @ turn[:m, :m].T, turn @ ssf.omega @ turn.T)
    for _ in each_instruction_set():
        assert dense.loglik(UK) == pytest.approx(ssf.loglik(UK), rel=1e-9)
        got, want = dense.smooth(UK), ssf.smooth(UK)
        np.testing.assert_allclose(got.state @ turn[:m, :m], want.state, atol=1e-9)
        np.testing.assert_allclose(got.signal_var, want.signal_var, rtol=1e-9)
        np.testing.assert_allclose(got.state_var.sum(1), want.state_var.sum(1), rtol=1e-9)


def test_a_steep_drift_costs_the_steady_state_no_digits():
    """A small gain would magnify any rounding that pushed the level the same way at every step."""
    noise, drift = np.random.default_rng(0).normal(size=200_000).round(2), 2.0**14

    def level(intercept):
        return pyssf.Ssf.from_matrices([[1]], [[1]], [[1]], Q=[[3e-7]], state_intercept=[intercept])

    want = level(0).loglik(noise)
    for _ in each_instruction_set():
        got = level(drift).loglik(noise + drift * np.arange(len(noise)))
        assert got == pytest.approx(want, abs=5e-3)
