"""Fits against Stata, KFAS and a GLM, and against the same model said in another way."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats
from stata_cases import CASES, STATA
from support import NILE, SEATBELTS, UK

import pyssf
from pyssf import (
    CustomModel,
    Intervention,
    Irregular,
    LocalLevel,
    Regression,
    Seasonal,
    Ssf,
    SystemModel,
    Var,
)

ROADS = pd.DataFrame({name: np.log(SEATBELTS[name]) for name in ("front", "rear")})
# There Stata stops at a lower peak.
HIGHER = {"dfm2": 601.337, "dfm_exog1": 597.260, "dfm_exog2": 597.797}


@pytest.mark.parametrize("name", CASES)
def test_the_maxima_of_stata(name):
    model, y, x, fixed = CASES[name]
    fit = model.fit(y, x, fixed=fixed)
    assert fit.converged
    assert fit.loglik == pytest.approx(HIGHER.get(name, STATA["loglik"][name]), abs=1e-3)
    assert fit.loglik == pytest.approx(fit.ssf.loglik(y), abs=1e-7)


def test_joint_counts_reach_the_maximum_of_kfas():
    y = pd.DataFrame({name: SEATBELTS[name] for name in ("VanKilled", "DriversKilled")})
    fit = (LocalLevel() + Seasonal(12, var=0)).fit(y, family="poisson")
    assert fit.loglik == pytest.approx(-1314.5796, abs=5e-5)
    want = [[0.001519, 0.001459], [0.001459, 0.002368]]
    np.testing.assert_allclose(fit.matrices["level_cov"], want, 0, 6e-7)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_gamma_with_fixed_states_is_a_glm(unit):
    y, x = SEATBELTS["kms"], np.column_stack([np.log(SEATBELTS["PetrolPrice"]), SEATBELTS["law"]])
    design = np.column_stack([x, np.ones(len(y))])
    b = np.linalg.lstsq(design, np.log(y), None)[0]
    for _ in range(50):
        b += np.linalg.lstsq(design, y / np.exp(design @ b) - 1, None)[0]
    mean = np.exp(design @ b)
    information = design.T * (y / mean) @ design

    def laplace(dispersion):
        density = stats.gamma.logpdf(y, 1 / dispersion, scale=dispersion * mean).sum()
        return density - np.linalg.slogdet(information / dispersion / (2 * np.pi))[1] / 2

    best = optimize.minimize_scalar(lambda u: -laplace(np.exp(u)), (-5, -3), tol=1e-10)
    fit = (LocalLevel(0) + Regression()).fit(y * unit, x, family="gamma")
    found, dispersion = (
        np.array([effect[:2] for effect in fit.coefficients.values()]),
        np.exp(best.x),
    )
    np.testing.assert_allclose(found[:, 0], b[:2], 1e-9)
    np.testing.assert_allclose(
        found[:, 1] ** 2, dispersion * np.diag(linalg.inv(information))[:2], 1e-5
    )
    assert fit.params["dispersion"] == pytest.approx(dispersion, rel=1e-5)
    assert fit.loglik + len(y) * np.log(unit) == pytest.approx(-best.fun, abs=1e-7)


@pytest.mark.parametrize(
    "family", ["gaussian", "poisson", "negative_binomial", "gamma", "student_t"]
)
def test_independent_joint_series_are_single_fits(family):
    y = np.column_stack([SEATBELTS["VanKilled"], SEATBELTS["DriversKilled"]])[:96]
    noise = [Irregular(cov="diagonal")] * (family in ("gaussian", "student_t"))
    model = sum([LocalLevel(cov="diagonal"), *noise])
    singles = [model.fit(column, family=family) for column in y.T]
    joint = model.fit(y, family=family)
    assert joint.loglik == pytest.approx(sum(fit.loglik for fit in singles), abs=1e-5)
    want = np.column_stack([fit.forecast(2).var for fit in singles])
    np.testing.assert_allclose(joint.forecast(2).var, want, 1e-3)


def test_an_effect_can_belong_to_one_series():
    parts = LocalLevel(cov="diagonal") + Irregular(cov="diagonal")
    x = pd.DataFrame({"petrol": np.log(SEATBELTS["PetrolPrice"])})
    fit = (parts + Intervention(169, series="front") + Regression(series="rear")).fit(ROADS, x)
    front, rear = (
        (parts + Intervention(169)).fit(ROADS.front),
        (parts + Regression()).fit(ROADS.rear, x),
    )
    assert fit.loglik == pytest.approx(front.loglik + rear.loglik, abs=1e-7)
    want = {
        "step_169_front": front.coefficients["step_169"],
        "petrol_rear": rear.coefficients["petrol"],
    }
    assert fit.coefficients.keys() == want.keys()
    for name, effect in want.items():
        assert fit.coefficients[name][:2] == pytest.approx(effect[:2], rel=1e-4)
    with pytest.raises(ValueError, match="series names 'side', but y has front, rear"):
        (parts + Intervention(169, series="side")).fit(ROADS)
    with pytest.raises(ValueError, match="y has only one"):
        (parts + Intervention(169, series="front")).fit(ROADS.rear)


def test_a_var_of_one_series_with_regressors_is_an_arima():
    x = np.log(SEATBELTS["PetrolPrice"])
    var, arima = Var(2).fit(UK, x), pyssf.Arima((2, 0, 0), mean=True).fit(UK, x)
    assert var.loglik == pytest.approx(arima.loglik, abs=1e-7)
    assert var.matrices["regression"].item() == pytest.approx(arima.params["x0"], rel=1e-4)


def test_tied_cells_match_a_custom_model():
    def build(rho, h, q):
        return Ssf.from_matrices(
            np.eye(2), h * np.eye(2), rho * np.eye(2), Q=q * np.eye(2), P1="stationary"
        )

    y, start = ROADS - ROADS.mean(), {"rho": 0.5, "h": 0.01, "q": 0.01}
    T, H, Q = (np.where(np.eye(2), name, None) for name in start)
    tied = SystemModel(build(**start), T=T, H=H, Q=Q, stationary=True).fit(y)
    custom = CustomModel(build, start).fit(y)
    assert tied.loglik == pytest.approx(custom.loglik, abs=1e-8)
    assert tied.params == pytest.approx(custom.params, rel=1e-4, abs=1e-9)
    assert tied.std_errors == pytest.approx(custom.std_errors, rel=1e-3, nan_ok=True)


def test_a_start_may_be_partly_stationary():
    matrices = {"Z": [[1, 1]], "H": 9000, "Q": np.diag([500, 5000]), "P1": "stationary"}
    system = Ssf.from_matrices(T=np.diag([1, 0.5]), P1inf=[1, 0], **matrices)
    want = pyssf.ssf_local_level(500, 9000) + pyssf.ssf_arma(0.5, var=5000)
    assert system.loglik(NILE) == pytest.approx(want.loglik(NILE), rel=1e-13)
    with pytest.raises(ValueError, match="T feeds it from the diffuse state 0"):
        Ssf.from_matrices(T=[[1, 0], [0.1, 0.5]], P1inf=[1, 0], **matrices)


def test_parameters_that_move_different_cells_share_their_builds():
    calls = []

    def build(params):
        calls.append(params)
        noise = np.diag(list(params.values())) ** 2
        return Ssf.from_matrices(np.eye(8), noise[:8, :8], np.eye(8), Q=noise[8:, 8:])

    y = pyssf.ssf_local_level(1, 1).simulate(100, 0, draws=8).y.T
    fit = CustomModel(build, {f"sd{i}": 2.0 for i in range(16)}).fit(y)
    assert fit.loglik == pytest.approx(pyssf.fit_many(LocalLevel() + Irregular(), y).loglik.sum())
    assert len(calls) < 200  # differences of the likelihood would take 32 for each gradient


@pytest.mark.parametrize("missing", [0, 0.1])
def test_a_large_var_does_not_depend_on_how_its_series_are_mixed(missing):
    rng = np.random.default_rng(0)
    y = pyssf.ssf_arma(0.5).simulate(150, rng, draws=7).y.T.copy()
    y[rng.random(150) < missing] = np.nan
    mix = np.ones((7, 7)) + 0.01 * np.eye(7)  # nearly collinear, as yields are
    plain, mixed = Var(2).fit(y), Var(2).fit(y @ mix)
    jacobian = np.isfinite(y[:, 0]).sum() * np.linalg.slogdet(mix)[1]
    assert mixed.converged
    assert mixed.loglik + jacobian == pytest.approx(plain.loglik, abs=1e-4)
