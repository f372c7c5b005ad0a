"""Every layout against a plain NumPy transcription of SsfPack's definitions, or the oracle."""

import numpy as np
import pytest
from oracle import Oracle
from support import NILE, UK, bsm, random_case

import pyssf
from pyssf.ox import *

FEATURES = ["diffuse", "several series", "missing", "correlated", "intercepts", "varying"]
SEEDS = range(2 ** len(FEATURES))


@pytest.fixture
def small_kappa():
    """One that the plain recursions can bear."""
    before = set_kappa_factor(100)
    yield
    set_kappa_factor(before)


class Case:
    """A random system as Ox's eight matrices, and as one with kappa for its marks."""

    def __init__(self, seed):
        chosen = [name for i, name in enumerate(FEATURES) if seed >> i & 1]
        self.exact, self.y = random_case(seed, chosen, n=9, steps=3, density=1.0)
        form, self.m = self.exact._matrices.compact_form(), len(self.exact.state_names)
        names = ["phi", "omega", "sigma", "delta", "phi_index", "omega_index", "delta_index"]
        self.ox = [
            *(form[name] for name in names),
            None if form["data"] is None else form["data"].T,
        ]
        self.kappa, sigma = 100 * max(1, form["omega"].diagonal().max()), np.array(form["sigma"])
        self.marks = np.flatnonzero(sigma.diagonal() < 0)
        sigma[self.marks, self.marks] = self.kappa
        self.wide = pyssf.Ssf(self.exact.phi, self.exact.omega, sigma, self.exact.delta)

    def at(self, t):
        s = self.wide
        return (a if a.ndim == k else a[t] for a, k in [(s.phi, 2), (s.omega, 2), (s.delta, 1)])

    def forwards(self):
        m, P, a = self.m, self.wide.sigma[:-1], self.wide.sigma[-1]
        for t, y in enumerate(self.y):
            (phi, omega, delta), seen = self.at(t), np.ix_(*[~np.isnan(y)] * 2)
            mean, joint = delta + phi @ a, phi @ P @ phi.T + omega
            v, inverse = np.nan_to_num(y - mean[m:]), np.zeros((len(y), len(y)))
            inverse[seen] = np.linalg.inv(joint[m:, m:][seen])
            K = joint[:m, m:] @ inverse
            a, P = mean[:m] + K @ v, joint[:m, :m] - K @ joint[m:, :m]
            yield v, K, inverse, np.linalg.slogdet(joint[m:, m:][seen])[1], np.vstack([P, a])

    def backwards(self, S, pi):
        """Yield r*, N*, A, B and the draw from the last time down; then r(0) and N(0)."""
        r, N = np.zeros(self.m), np.zeros((self.m, self.m))
        for t, (v, K, inverse, _, _) in reversed(list(enumerate(self.forwards()))):
            phi, omega, _ = self.at(t)
            r = np.append(r, inverse @ v - K.T @ r)
            N = np.block([[N, -N @ K], [-K.T @ N, inverse + K.T @ N @ K]])
            B = np.linalg.cholesky(S @ (omega - omega @ N @ omega) @ S.T)
            A = np.linalg.solve(B, S @ omega @ N)
            yield r, N, A, B, S.T @ (S @ omega @ r + B @ pi[:, t])
            r, N = phi.T @ (r - A.T @ pi[:, t]), phi.T @ (N + A.T @ A) @ phi
        yield r, N


def assert_close(got, want):
    assert got.flags.writeable
    np.testing.assert_allclose(got, want, rtol=1e-7, atol=1e-8)


@pytest.mark.usefixtures("small_kappa")
@pytest.mark.parametrize("seed", SEEDS)
def test_the_basic_functions(seed):
    c = Case(seed)
    mYt, steps, (n, N), m = c.y.T, list(c.forwards()), c.y.shape, c.m
    mKF = KalmanFil(mYt, *c.ox)
    columns = [
        np.hstack([v, *(np.append(K[:, j], Fi[: j + 1, j]) for j in range(N))])
        for v, K, Fi, *_ in steps
    ]
    assert_close(mKF, np.transpose(columns))

    *back, (r0, N0) = c.backwards(np.zeros((0, m + N)), np.zeros((0, n)))
    first = np.hstack([r0, np.zeros(N), N0.diagonal(), np.zeros(N)])
    stars = [np.append(r, star.diagonal()) for r, star, *_ in reversed(back)]
    assert_close(KalmanSmo(mKF, *c.ox), np.transpose([first, *stars]))

    count = (~np.isnan(c.y)).sum()
    free, W = count - len(c.marks), sum(v @ Fi @ v for v, _, Fi, *_ in steps)
    L = sum(step[3] for step in steps) - len(c.marks) * np.log(c.kappa) + count * np.log(2 * np.pi)
    dLik, dVar, mSco = SsfLikSco(mYt, *c.ox)
    assert (dLik, dVar) == SsfLik(mYt, *c.ox) == pytest.approx((-(L + W) / 2, W / free))
    assert SsfLikConc(mYt, *c.ox)[0] == pytest.approx(-(L + free * (np.log(W / free) + 1)) / 2)
    assert_close(mSco, sum(np.outer(r, r) - star for r, star, *_ in back))

    omegas = [list(c.at(t))[1] for t in range(n)]
    estimates = [
        np.append(O @ r, (O @ star @ O).diagonal())
        for O, (r, star, *_) in zip(omegas, back[::-1], strict=True)
    ]
    mState, mEst = SsfMomentEst(DS_SMO, mYt, *c.ox)
    assert_close(mState, np.vstack([N0, r0]))
    assert_close(mEst, np.transpose(estimates))
    assert_close(SsfCondDens(DS_SMO, mYt, *c.ox), mEst[: m + N])
    assert_close(
        SsfMomentEst(ST_PRED, mYt, *c.ox[:7], None if c.ox[7] is None else c.ox[7][:, :n])[0],
        steps[-1][4],
    )

    # The smoothed disturbances, run forwards, give the smoothed states and the data.
    path = SsfRecursion(np.column_stack([first[: m + N], mEst[: m + N]]), *c.ox)
    assert_close(path[:m, :-1], SsfCondDens(ST_SMO, mYt, *c.ox)[:m])
    assert_close(path[m:, 1:][~np.isnan(mYt)], mYt[~np.isnan(mYt)])

    chosen = np.arange(m + N) < min(m, 2)
    S, mPi = np.eye(m + N)[chosen], np.random.default_rng(seed).normal(size=(chosen.sum(), n))
    *back, (r0, _) = c.backwards(S, mPi)
    mWgt = SimSmoWgt(np.diag(chosen), mKF, *c.ox)
    lower = np.triu_indices(len(S))
    assert_close(mWgt, np.transpose([np.append(A.T, B.T[lower]) for _, _, A, B, _ in back[::-1]]))
    draws = [np.append(r0, np.zeros(N)), *(step[4] for step in back[::-1])]
    assert_close(SimSmoDraw(np.diag(chosen), mPi, mWgt, mKF, *c.ox), np.transpose(draws))


@pytest.mark.usefixtures("small_kappa")
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("seed", SEEDS[::3])
def test_moments_and_forecasts(seed, exact):
    c, estimate = Case(seed), SsfMomentEstEx if exact else SsfMomentEst
    oracle, n = Oracle(c.exact if exact else c.wide, c.y, 3), len(c.y)

    def assert_rows(got, series, known, times=None):
        moments = [oracle.moments(name, known, *times or ()) for name in ("state", series)]
        mean = np.hstack([mean for mean, _ in moments]).T
        var = np.hstack([cov.diagonal(0, 1, 2) for _, cov in moments]).T
        assert_close(got[len(mean) :], var)
        assert_close(got[: len(mean)][np.isfinite(var)], mean[np.isfinite(var)])

    assert_rows(estimate(ST_SMO, c.y.T, *c.ox)[1], "signal", lambda t: n)
    assert_rows(estimate(ST_FIL, c.y.T, *c.ox)[1], "signal", lambda t: t + 1)
    mState, mEst = estimate(ST_PRED, c.y.T, *c.ox)
    assert_rows(mEst, "obs", lambda t: t)
    future = [*c.ox[:2], mState, *c.ox[3:7], None if c.ox[7] is None else c.ox[7][:, n:]]
    assert_rows(
        SsfForecast(np.zeros((c.y.shape[1], 3)), *future), "signal", lambda t: n, [range(n, n + 3)]
    )


@pytest.mark.parametrize("seed", SEEDS[1::2])
def test_the_ex_functions_are_the_limit(seed):
    c = Case(seed)
    mYt, k = c.y.T, c.m + c.y.shape[1]
    mKF = KalmanFilEx(KalmanInit(mYt, *c.ox), mYt, *c.ox)
    before = set_kappa_factor(1e13)
    try:
        limits = KalmanFil(mYt, *c.ox), SsfLikSco(mYt, *c.ox), SsfCondDens(DS_SMO, mYt, *c.ox)
    finally:
        set_kappa_factor(before)
    proper = np.isfinite(c.exact.filter(c.y).predicted_state_var).all(axis=1)
    np.testing.assert_allclose(mKF[:, proper], limits[0][:, proper], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(mKF[-1], limits[0][-1], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(
        KalmanSmoEx(mKF, *c.ox), KalmanSmo(limits[0], *c.ox), rtol=1e-5, atol=1e-6
    )
    dLik, dVar, mSco = SsfLikScoEx(mYt, *c.ox)
    assert dLik == pytest.approx(c.exact.loglik(c.y))
    assert (dLik - len(c.marks) * np.log(2 * np.pi) / 2, dVar) == pytest.approx(limits[1][:2])
    np.testing.assert_allclose(mSco, limits[1][2], rtol=1e-5, atol=1e-6)
    r = KalmanSmoEx(mKF, *c.ox)[:k, 1:]
    smoothed = np.transpose([list(c.at(t))[1] @ r[:, t] for t in range(len(c.y))])
    assert_close(smoothed, SsfCondDensEx(DS_SMO, mYt, *c.ox))
    np.testing.assert_allclose(smoothed, limits[2], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("kind", ["predicted", "filtered", "smoothed"])
@pytest.mark.parametrize("seed", SEEDS[::5])
def test_weights_are_the_derivatives_of_the_estimates(seed, kind):
    c, t = Case(seed), 7

    def estimates(y):
        state = (
            c.exact.smooth(y).state
            if kind == "smoothed"
            else getattr(c.exact.filter(y), f"{kind}_state")
        )[t]
        return np.append(state, next(c.at(t))[c.m :] @ state)

    weights = c.exact.weights(c.y, t, kind)
    for j, i in np.ndindex(c.y.shape):
        moved = c.y.copy()
        moved[j, i] += 1
        got = np.append(weights.state[j, :, i], weights.signal[j, :, i])
        assert_close(got, estimates(moved) - estimates(c.y))


def test_the_weights_of_a_level():
    weights = bsm().weights(UK, -50)
    assert (weights.state[:, 0].sum(), weights.signal.sum()) == pytest.approx((1, 1))
    assert weights.signal @ UK == pytest.approx(bsm().smooth(UK).signal[-50])
    mYpos = np.where(np.arange(100) == 40, np.nan, np.arange(100) == 50)
    model, y = ([1, 1], np.diag([1469, 15099])), np.where(np.isnan(mYpos), np.nan, NILE)
    for iSel in (ST_PRED, ST_FIL, ST_SMO):
        assert_close(
            SsfWeights(iSel, mYpos, *model) @ NILE, SsfMomentEst(iSel, y, *model)[1][:2, 50]
        )


@pytest.mark.parametrize(
    ("draw", "moments"), [(SsfCondDens, SsfMomentEst), (SsfCondDensEx, SsfMomentEstEx)]
)
def test_draws_follow_the_seed_and_the_smoother(draw, moments):
    model, y = ([1, 1], np.diag([1469, 15099])), NILE[:20]
    ranseed(3)
    states = np.array([draw(ST_SIM, y, *model) for _ in range(1000)])
    noise = np.array([draw(DS_SIM, y, *model) for _ in range(1000)])
    mean, var = np.split(moments(ST_SMO, y, *model)[1], 2)
    assert abs((states.mean(0) - mean) / np.sqrt(var / 1000)).max() < 4
    assert abs(states.var(0) / var - 1).max() < 4 * np.sqrt(2 / 1000)
    mean, var = np.split(moments(DS_SMO, y, *model)[1], 2)
    assert (
        abs((noise.mean(0) - mean) / np.sqrt((np.array([[1469], [15099]]) - var) / 1000)).max() < 4
    )
    ranseed(3)
    np.testing.assert_array_equal(draw(ST_SIM, y, *model), states[0])
    assert (rann(2, 3).shape, 0 <= ranu(1, 1) < 1) == ((2, 3), True)
