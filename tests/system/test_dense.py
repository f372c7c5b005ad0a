"""The shortcuts for dense systems."""

import numpy as np
import pytest
from support import each_instruction_set

import pyssf


def dense(N, m, rng, units=1.0):
    T, root = rng.normal(size=(2, m, m))
    T *= 0.95 / np.abs(np.linalg.eigvals(T)).max()
    root[:, m // 2 :] = 0
    scale = np.broadcast_to(units, m)
    return pyssf.Ssf.from_matrices(
        rng.normal(size=(N, m)) / scale,
        np.diag(10 ** rng.uniform(-5, 0, N)),
        T * scale[:, None] / scale,
        Q=root @ root.T / m * np.outer(scale, scale),
        P1="stationary",
        state_intercept=0.1 * scale,
    )


@pytest.mark.parametrize(("N", "m"), [(1, 20), (3, 23), (12, 33), (13, 50), (30, 70), (30, 5)])
@pytest.mark.parametrize("spread", [0, 8])
def test_dense_likelihoods_agree_with_a_series_at_a_time(N, m, spread):
    """Those turn T to Hessenberg form, and take in series by the dozen; `filter` does neither."""
    rng = np.random.default_rng(m)
    ssf = dense(N, m, rng, 10 ** rng.uniform(-spread, spread, m))
    y = ssf.simulate(4 * m, rng).y.reshape(-1, N)
    y = np.where(rng.random(y.shape) < 0.1, np.nan, y)
    want = ssf.filter(y).loglik
    for _ in each_instruction_set(lanes=True):
        assert ssf.loglik(y) == pytest.approx(want, rel=1e-10)


@pytest.mark.parametrize(("N", "m"), [(4, 1), (9, 2), (41, 6), (70, 17)])
@pytest.mark.parametrize("missing", [0, 0.05, 0.9])
@pytest.mark.parametrize("kind", ["plain", "walks", "collinear", "one precise", "precise"])
def test_many_series_agree_with_a_series_at_a_time(N, m, missing, kind):
    """The likelihood projects them on the states."""
    rng = np.random.default_rng(N)
    Z, h, units = rng.normal(size=(N, m)), rng.uniform(0.2, 5, N), 10 ** rng.uniform(-6, 6, m)
    if kind == "collinear":
        Z[:, -1] = Z[:, 0] + 0.02 * Z[:, -1]
    h[: {"one precise": 1, "precise": N}.get(kind, 0)] *= 3e-3
    ssf = pyssf.Ssf.from_matrices(
        Z / units,
        np.diag(h),
        np.eye(m) * (1 if kind == "walks" else 0.9),
        Q=np.diag(units**2),
        P1=None if kind == "walks" else "stationary",
        state_intercept=units,
    )
    y = 3 * rng.normal(size=(300, m)).cumsum(axis=0) @ Z.T + rng.normal(size=(300, N)) * h**0.5
    y[rng.random(y.shape) < missing] = np.nan
    want = ssf.filter(y).loglik
    for _ in each_instruction_set():
        assert ssf.loglik(y) == pytest.approx(want, rel=1e-11)
