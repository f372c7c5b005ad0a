"""The nonlinear filters, against a plain NumPy filter with a wide prior."""

import numpy as np
import pytest
from support import AIR, UK, bsm, each_instruction_set, random_case

import pyssf
from pyssf.adjust.nonlinear import METHODS, Terms
from pyssf.adjust.settings import Choice
from pyssf.description.description import Context

PARAMS = {
    "tandem": [7e-4, 1e-4, 2e-4],
    "parallel": [7e-4, 1e-5, 2e-5, 3e-5, 1e-5, 2e-5, 3e-5, 2e-4],
    "baysea": [7e-4, 1e-4, 0.6, 2e-4],
}


def slow_filter(linear, y, terms, method, guess):
    """Return the innovations and their variances. Factors are guessed while they are diffuse."""
    m, omega = linear.n_states, linear.omega.constant
    T0, z0 = linear.phi.constant[:m], linear.phi.constant[m]
    start = np.where(linear.sigma[:m] < 0, 1e7, linear.sigma[:m])
    a, P, found = np.zeros(m, np.longdouble), start.astype(np.longdouble), []
    for t, value in enumerate(y):
        z, T, Q, d, mean = (
            z0.astype(a.dtype),
            T0.astype(a.dtype),
            omega[:m, :m].copy(),
            0 * a,
            z0 @ a,
        )
        for j, _ in terms if method in METHODS[:2] else ():
            S = a[j] if P[j, j] < 100 else guess[t, j]
            z[j] = 1 / (1 + S) if method == "extended" else np.log1p(S) / S
            mean += np.log1p(S) + z[j] * (a[j] - S) - a[j]
        v, F = value - mean, z @ P @ z + omega[m, m]
        found.append((v, F))
        if not np.isnan(v):
            a, P = a + P @ z * v / F, P - np.outer(P @ z, P @ z) / F
        for j, count in terms if method in METHODS[2:] else ():
            block = slice(j, j + count)
            x = a.copy() if P.diagonal()[block].max() < 100 else np.array(guess[t], a.dtype)
            S = x.copy()
            S[block] = np.expm1(x[block])
            predicted, slopes = (
                T0[j] @ S,
                T0[j] * np.where(np.isin(range(m), range(m)[block]), S / x, 1),
            )
            if method == "transformed":
                g = np.exp(-x[j])
                T[j] = g * slopes + np.eye(m)[j] * (1 - g * S[j] / x[j])
                d[j] = -(g**2) * (omega[j, j] or omega[m - 1, m - 1]) / 2
            else:
                g = 1 / (1 + predicted)
                T[j] = slopes * np.log1p(predicted) / predicted
            Q[j, j] *= g**2
        a, P = d + T @ a, T @ P @ T.T + Q
    return np.array(found, float).T


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="the wide prior needs long doubles")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seasonal", PARAMS)
def test_the_kernel_agrees_with_numpy(seasonal, method):
    model, params = (
        Choice("dynamic", seasonal, None, 0, False).model(12),
        np.array(PARAMS[seasonal]),
    )
    description = model._describe(Context())
    linear, y = description.system(params), np.where(np.arange(144) % 40 == 30, np.nan, AIR)
    terms, guess = Terms(model, linear, method, 13), np.array(pyssf.Ssf._of(linear).smooth(y).state)
    own_guess = guess.copy()
    if terms.is_transformed:
        own_guess[:, terms.states] = np.log1p(guess[:, terms.states])
    v, F = slow_filter(linear, y, terms.stretches.tolist(), method, own_guess)
    for _ in each_instruction_set():
        matrices, clamped = terms.system(y[:, None].copy(), params, guess)
        found = pyssf.Ssf._of(matrices).filter(y)
        assert len(clamped) == 0
        np.testing.assert_allclose(found.innovation[13:], v[13:], atol=1e-7)
        np.testing.assert_allclose(found.predicted_obs_var[13:], F[13:], rtol=1e-6)


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize("seed", range(5))
def test_a_linear_function_gives_the_linear_filter(seed, method):
    ssf, y = random_case(seed, ["diffuse", "several series", "missing", "correlated", "intercepts"])
    m = len(ssf.state_names)
    Z, c = ssf.phi[m:], ssf.delta[m:]
    for jacobian in (None, lambda state: Z):
        found = pyssf.linearise(
            ssf, y, lambda state: c + Z @ state, method, jacobian=jacobian, steps=2
        )
        assert found.loglik(y) == pytest.approx(ssf.loglik(y), rel=1e-7)
        np.testing.assert_allclose(found.smooth(y).state, ssf.smooth(y).state, atol=1e-7)
        np.testing.assert_allclose(found.forecast(y, 2).mean, ssf.forecast(y, 2).mean, atol=1e-7)


@pytest.mark.parametrize("method", METHODS[:2])
def test_ones_own_function_gives_dynamic_x11(method):
    model, params = (
        Choice("dynamic", "tandem", None, 0, False).model(12),
        np.array(PARAMS["tandem"]),
    )
    description = model._describe(Context())
    linear = pyssf.Ssf._of(description.system(params))
    guess = np.array(linear.smooth(AIR).state)
    want = Terms(model, linear._matrices, method, 13).system(AIR[:, None].copy(), params, guess)[0]
    got = pyssf.linearise(linear, AIR, lambda a: a[0] + np.log1p(a[2]), method, guess=guess)
    assert got.loglik(AIR) == pytest.approx(pyssf.Ssf._of(want).loglik(AIR), abs=1e-6)


def test_faults_of_the_function_reach_the_caller():
    with pytest.raises(ValueError, match="at time 0, h.* has 2 values"):
        pyssf.linearise(bsm(), UK, lambda state: state[:2])
    with pytest.raises(ValueError, match=r"at time \d, h.* is nan"):
        pyssf.linearise(pyssf.ssf_local_level(1, 1), UK, lambda a: a[0] if a[0] < 5 else np.nan)
    with pytest.raises(ZeroDivisionError):
        pyssf.linearise(pyssf.ssf_local_level(1, 1), UK, lambda a: a[0] if a[0] < 5 else 1 / 0)


def test_the_backward_start_is_where_a_reversed_filter_ends():
    trend = pyssf.ssf_smooth_trend(1e-4, 3e-3)
    wide = pyssf.Ssf(trend.phi, trend.omega, np.vstack([1e9 * np.eye(2), [0, 0]]))
    backwards, started = wide.filter(UK[::-1], cov=True), trend.with_backward_start(UK)
    level, slope = backwards.filtered_state[-1]
    assert started.sigma[-1] == pytest.approx([level, -slope], rel=1e-8)
    assert started.sigma[0, 0] == pytest.approx(backwards.filtered_state_var[-1, 0], rel=1e-8)
    assert started.filter(UK).n_diffuse == 0
