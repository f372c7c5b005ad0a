"""The O(m) likelihood agrees with the filter to 1e-9, or is not taken."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import AIR, UK, bsm, each_instruction_set

import pyssf
from pyssf import Arima, Intervention, Irregular, LocalLevel, LocalTrend, Regression, Seasonal
from pyssf._core.kernel import Samples
from pyssf.api.estimable import read_sample
from pyssf.description.description import Context
from pyssf.inputs.sizes import Covariates


def structural(level, slope, seasonal, irregular, period=12, kind="dummy"):
    return pyssf.ssf_local_trend(level, slope, irregular) + pyssf.ssf_seasonal(
        period, seasonal, kind
    )


def airline(ma, sma):
    return pyssf.ssf_arima([], 1, ma, seasonal_d=1, seasonal_ma=sma, period=12)


def agrees(ssf, y):
    """Check the likelihood against the filter's, and return whether the reduced form gave it."""
    y = np.reshape(y, (-1, 1))
    plan, plain = ssf._matrices.plan(), ssf._matrices.plan(plain=True)
    for _ in each_instruction_set():
        (got, count), (want, want_count) = plan.loglik_and_count(y), plain.loglik_and_count(y)
        assert count == want_count
        assert abs(got - want) <= 1e-9 * max(abs(want), count)
    assert not plain.takes_reduced_form(y)
    return plan.takes_reduced_form(y)


# Each with the greatest of the tested lengths at which the reduced form must serve.
SYSTEMS = {
    "bsm": (bsm(), 50_000),
    "trigonometric": (structural(1, 0.01, 0.1, 2, kind="trigonometric"), 50_000),
    "harrison-stevens": (structural(1, 0.01, 0.1, 2, 7, "harrison_stevens"), 50_000),
    "no irregular": (structural(1, 0.01, 0.1, 0), 50_000),
    "fixed slope and seasonal": (structural(1, 0, 0, 2), 5000),
    "fixed trend and seasonal": (structural(0, 0, 0, 2), 60),
    "airline": (airline(-0.4, -0.6), 50_000),
    "unit seasonal MA root": (airline(-0.4, -1), 5000),
    "two unit MA roots": (airline(-1, -1), 60),
    "not invertible": (airline(-2, 0.3), 50_000),
    "AR parts": (pyssf.ssf_arima([0.9, -0.3], 1, 0.4, seasonal_ar=0.7, period=4), 50_000),
    "with a mean": (pyssf.ssf_arma([0.5, 0, 0, 0, 0.3], 0.4, mean=1e3), 50_000),
    "AR noise": (bsm() + pyssf.ssf_arma(0.8, var=1e-3), 50_000),
    "baysea": (pyssf.ssf_local_level(1, 1) + pyssf.ssf_seasonal(6, 1, "baysea", ar=0.5), 50_000),
}


@pytest.mark.parametrize("n", [60, 5000, 50_000])
@pytest.mark.parametrize("name", SYSTEMS)
def test_systems(name, n):
    ssf, longest = SYSTEMS[name]
    y = ssf.simulate(n, rng=0).y.copy()
    assert agrees(ssf, y) or n > longest
    y[[0, 1, 5, 30, 31, -1]] = np.nan
    assert agrees(ssf, y) or n > longest


@pytest.mark.parametrize("name", ["fixed trend and seasonal", "two unit MA roots"])
def test_the_guard_refuses_where_rounding_error_is_never_forgotten(name):
    """At this length the reduced form would be wrong in the first decimal."""
    ssf = SYSTEMS[name][0]
    assert not agrees(ssf, ssf.simulate(50_000, rng=0).y)


@pytest.mark.parametrize("n_regressors", [1, 2, 3, 4, 5, 40])
@pytest.mark.parametrize(
    "name", ["bsm", "airline", "AR parts", "with a mean", "AR noise", "baysea"]
)
def test_any_number_of_regressors_and_steps(name, n_regressors):
    """They go in groups of both, so each remainder counts. Some start late, and out of order."""
    rng = np.random.default_rng(n_regressors)
    for n in range(100, 104):
        x = rng.normal(size=(n, n_regressors))
        x[np.arange(n)[:, None] < rng.integers(-40, 80, n_regressors)] = 0
        ssf = SYSTEMS[name][0]
        y = ssf.simulate(n, rng).y + x.sum(axis=1)
        assert agrees(ssf + pyssf.ssf_regression(x), y)
        y[[20, 21, 60]] = np.nan
        assert agrees(ssf + pyssf.ssf_regression(x), y)


@pytest.mark.parametrize("n", [3, 37, 3001, 20_002])
def test_arma_roots_that_cancel_near_the_unit_circle(n):
    """The MA series that the AR polynomial leaves then has roots that w does not show."""
    rng, n_taken = np.random.default_rng(n), 0
    for _ in range(100):
        root = (1 - 10 ** rng.uniform(-2.5, -0.5)) * np.exp(1j * rng.choice([0, 0.02, 1, np.pi]))
        ar, ma = (np.poly(rng.uniform(-0.5, 0.5, rng.integers(1, 9))) for _ in range(2))
        y = rng.normal(size=(n, 1))
        want = pyssf.ssf_arma(-ar[1:], ma[1:])._matrices.plan(plain=True).loglik_and_count(y)[0]
        ar, ma = (np.convolve(each, np.poly([root, root.conjugate()])) for each in (ar, ma))
        try:
            plan = pyssf.ssf_arma(-ar[1:], ma[1:])._matrices.plan()
        except ValueError:  # too near the circle for a stationary start
            continue
        if plan.takes_reduced_form(y):
            n_taken += 1
            assert plan.loglik_and_count(y)[0] == pytest.approx(want, rel=1e-9, abs=1e-9 * n)
    assert n_taken > 25


VARIANCE = st.sampled_from([0, 1e-12, 1e-8, 1e-5, 1e-3, 1])


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.tuples(VARIANCE, VARIANCE, VARIANCE, st.sampled_from([1e-8, 1e-3, 1])),
    st.sampled_from([2, 4, 12]),
    st.sampled_from([1e-12, 1, 1e12]),
    st.sampled_from([0, 1e9]),
    st.sets(st.integers(0, len(UK) - 1), max_size=25),
    st.booleans(),
)
def test_any_variances_units_and_gaps(variances, period, unit, offset, gaps, with_x):
    ssf, y = structural(*np.multiply(variances, unit**2), period), (UK + offset) * unit
    if with_x:
        ssf += pyssf.ssf_regression(np.column_stack([np.sin(UK) / unit, np.arange(len(UK)) > 168]))
    y[list(gaps)] = np.nan
    agrees(ssf, y)


@pytest.mark.parametrize(
    "ssf",
    [
        structural(1, 1, 1, 1, 12.5, "trigonometric"),
        structural(1, 1, 1, 1, 6, "lag"),
        bsm() + pyssf.ssf_cycle(9, 0.9, 1),
        bsm() + pyssf.ssf_regression(np.sin(UK), 0.1),
        pyssf.Ssf(bsm().phi, bsm().omega, delta=np.ones(14)),
        pyssf.Ssf(bsm().phi, bsm().omega + 1e-7),
        pyssf.Ssf(bsm().phi * 0.99, bsm().omega),
        pyssf.Ssf(airline(0.3, 0.3).phi, airline(0.3, 0.3).omega, np.eye(28, 27)),
    ],
    ids=["period 12.5", "lag", "cycle", "moving", "intercepts", "correlated", "damped", "prior"],
)
def test_systems_without_one(ssf):
    assert not agrees(ssf, UK)


def both_fits(model, y, x=None):
    design, sample = read_sample(model, y, Covariates(x))
    description = model._describe(Context(design.x_used))
    for table in (description.table, description._compile(plain=True)):
        params = description.given.copy()
        yield table.fit(Samples(sample.y, sample.x), params), params


GAPPY, X = np.where(np.arange(len(AIR)) % 40 == 7, np.nan, AIR), np.sin(np.arange(len(AIR)))
FIXED = SYSTEMS["fixed trend and seasonal"][0]
BSM = LocalTrend() + Seasonal(12) + Irregular()


@pytest.mark.parametrize(
    ("model", "y", "x"),
    [
        (BSM, UK, None),
        (BSM + pyssf.Cycle(), UK, None),
        (pyssf.Cycle(), UK - UK.mean(), None),
        (LocalLevel() + pyssf.Cycle(30) + Regression(), GAPPY, X),
        (BSM + Regression() + Intervention(50), GAPPY, X),
        (
            LocalTrend(damped=True, drift=True) + Seasonal(12, harmonics=6) + Irregular(),
            GAPPY,
            None,
        ),
        (Arima((1, 1, 0), (0, 1, 1, 12), mean=True), GAPPY, X),
        (Arima((2, 0, 0), mean=7.0), UK, None),
        (LocalLevel() + Seasonal(12, "baysea") + Irregular(0.003), UK, None),
        (BSM, FIXED.simulate(3000, rng=1).y, None),
        (Arima((0, 1, 1), (0, 1, 1, 12)), FIXED.simulate(3000, rng=1).y, None),
    ],
    ids=range(11),
)
def test_fits_reach_the_same_maximum(model, y, x):
    (fast, params), (plain, want) = both_fits(model, y, x)
    assert fast["verdict"] == plain["verdict"] == 0
    assert fast["loglik"] == pytest.approx(plain["loglik"], abs=1e-6)
    std_errors = np.nan_to_num(list(model.fit(y, x).std_errors.values()))
    assert (abs(params - want) <= 1e-3 * std_errors)[std_errors > 0].all()
    assert ((params == 0) == (want == 0)).all()


@pytest.mark.parametrize("n_gaps", [0, 3])
@pytest.mark.parametrize(
    "model", [LocalLevel() + Regression() + Irregular(), Arima((1, 1, 1))], ids=["level", "arima"]
)
def test_many_coefficients_are_those_of_dense_least_squares(model, n_gaps):
    rng, n, k = np.random.default_rng(n_gaps), 150, 30
    x = rng.normal(size=(n, k)) * 10.0 ** rng.integers(-3, 4, k)
    y = x @ (1 / x.std(axis=0)) + rng.normal(size=n).cumsum() + rng.normal(size=n)
    y[rng.choice(range(1, n), n_gaps, replace=False)] = np.nan
    fit = model.fit(y, x)
    p, lags = fit.params, abs(np.subtract.outer(range(n - 1), range(n - 1)))
    if "level_var" in p:
        steps = p["level_var"] * (lags == 0) + p["irregular_var"] * (
            2.0 * (lags == 0) - (lags == 1)
        )
    else:
        psi = np.r_[1, (p["ar1"] + p["ma1"]) * p["ar1"] ** np.arange(3000)]
        steps = p["sigma2"] * np.correlate(psi, psi, "full")[len(psi) - 1 :][lags]
    is_seen = ~np.isnan(y[1:])
    cov = steps.cumsum(0).cumsum(1)[np.ix_(is_seen, is_seen)]  # of y[t] - y[0]
    white = np.linalg.solve(np.linalg.cholesky(cov), (np.c_[x, y][1:] - np.r_[x[0], y[0]])[is_seen])
    inverse = np.linalg.pinv(white[:, :k] / x.std(axis=0)) / x.std(axis=0)[:, None]
    estimates, errors = np.array([effect[:2] for effect in fit.coefficients.values()]).T
    np.testing.assert_allclose(estimates, inverse @ white[:, k], rtol=1e-7)
    # Arima's errors also allow for its estimated lags.
    rtol = 1e-7 if "level_var" in p else 0.15
    np.testing.assert_allclose(errors, np.linalg.norm(inverse, axis=1), rtol=rtol)


def test_a_fit_of_50000_points_with_zero_variances():
    y = structural(0, 0, 0, 2, period=4).simulate(50_000, rng=0).y
    fit = (LocalTrend() + Seasonal(4) + Irregular()).fit(y)
    assert fit.converged
    assert fit.loglik == pytest.approx(fit.ssf.filter(y).loglik, rel=1e-10)
    assert fit.loglik >= structural(0, 0, 0, 1, period=4).concentrated_loglik(y)[0] - 1e-6
