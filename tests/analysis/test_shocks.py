"""Responses to a model's own shocks, historical decompositions, and sums of components."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from support import NILE, ROOT, SEATBELTS, UK

import pyssf
from pyssf import Arima, CustomModel, Irregular, LocalLevel, LocalTrend, Seasonal, Ssf, Var

MACRO = pd.read_csv(ROOT / "examples/data/us_macro.csv", index_col="quarter")
LEVELS = 100 * np.log(MACRO[["gdp", "consumption"]])
BSM = LocalTrend() + Seasonal(12) + Irregular()


def ireland(rho_a=0.947):
    """Ireland's (2004) model at his estimates, solved by iterating on its expectations."""
    omega, alpha_x, alpha_pi, beta, psi = 0.0617, 0.0836, 0.0001, 0.99, 0.1
    names = ["x", "pi", "y", "g", "r", "a", "e", "z"]
    x, pi, y, g, r, a, e, z = np.eye(8)
    none = 0 * x
    now = [x + r - (1 - omega) * (1 - rho_a) * a, pi - psi * x + e, x - y + omega * a, g - y - z]
    now += [r - 0.3597 * pi - 0.2536 * g - 0.0347 * x, a, e, z]
    before = [alpha_x * x, beta * alpha_pi * pi, none, -y, r, rho_a * a, 0.9625 * e, none]
    ahead = np.array([(1 - alpha_x) * x + pi, beta * (1 - alpha_pi) * pi, *[none] * 6])
    T = np.zeros((8, 8))
    for _ in range(500):
        T = np.linalg.solve(now - ahead @ T, before)
    R = np.linalg.solve(now - ahead @ T, np.c_[a, e, z, r])
    R[abs(R) < 1e-12] = 0
    Q = np.diag([0.0405, 0.0012, 0.0109, 0.0031]) ** 2
    return Ssf.from_matrices(
        [g, pi, r], np.zeros((3, 3)), T, R, Q, P1="stationary", state_names=names
    )


def test_the_shocks_of_irelands_model(tmp_path):
    y = np.asarray(ireland().simulate(80, rng=0).y)
    fit = CustomModel(ireland, {"rho_a": 0.947}).fit(y, fixed={"rho_a": 0.947})
    fit.save(tmp_path / "fit")
    want = [
        [0.5067, 0.2491, 0.5262, -0.6323],
        [0.0693, -0.3507, -0.1844, -0.2068],
        [0.1623, -0.0543, 0.0475, 0.0533],
    ]
    for each in (fit, pyssf.load(tmp_path / "fit")):
        responses = each.impulse_responses(600, shocks="disturbances")
        assert responses.shocks == ("a", "e", "z", "shock_3")
        np.testing.assert_allclose(100 * responses.mean[0], want, atol=2e-4)
        np.testing.assert_allclose(each.historical_decomposition().mean.sum(axis=2), y, atol=1e-12)
    Z, P = fit.ssf.phi[8:], fit.ssf.sigma[:8]
    np.testing.assert_allclose((responses.mean**2).sum(axis=(0, 2)), np.diag(Z @ P @ Z.T))
    np.testing.assert_allclose(responses.variance_shares.sum(axis=2), 1)
    summed = pickle.loads(pickle.dumps(ireland() + ireland()))
    assert summed._matrices.shocks[0].shape == (16, 8)


def test_the_shocks_of_components_and_of_correlated_noise():
    fit = (LocalLevel() + Irregular()).fit(NILE)
    level, noise = np.sqrt([*fit.params.values()])
    responses = fit.impulse_responses(2, shocks="disturbances")
    assert responses.shocks == ("level", "irregular")
    np.testing.assert_allclose(responses.mean[:, 0], [[level, noise], [level, 0], [level, 0]])
    error = fit.std_errors["level_var"] / (2 * level)
    assert responses.var[0, 0, 0] == pytest.approx(error**2, rel=1e-3)
    history = fit.historical_decomposition().table()
    np.testing.assert_allclose(history["level"] + history["initial"], fit.components()["level"])
    np.testing.assert_allclose(history["irregular"], fit.components()["irregular"])

    def smoothing(alpha, var):  # one shock moves y now, and the level from the next time on
        return Ssf([[1], [1]], var * np.outer([alpha, 1], [alpha, 1]))

    single = CustomModel(smoothing, {"alpha": 0.3, "var": 2e4}).fit(NILE)
    disturbances, innovations = (
        single.impulse_responses(3, shocks=k) for k in ("disturbances", "innovations")
    )
    np.testing.assert_allclose(disturbances.mean, innovations.mean, 1e-6)
    with pytest.raises(ValueError, match="'innovations' or 'disturbances'"):
        fit.impulse_responses(2, shocks="own")


@pytest.mark.parametrize("y", [LEVELS, LEVELS.diff()[1:]], ids=["levels", "changes"])
def test_a_vars_own_shocks_are_its_innovations(y):
    fit = Var(3).fit(y)
    disturbances, innovations = (
        fit.impulse_responses(8, shocks="disturbances"),
        fit.impulse_responses(8),
    )
    assert disturbances.shocks == innovations.shocks == ("gdp", "consumption")
    np.testing.assert_allclose(disturbances.mean, innovations.mean, atol=1e-8)
    history = fit.historical_decomposition()
    np.testing.assert_allclose(history.mean.sum(axis=2), y, atol=1e-8)
    # The last shocks are the residuals, made orthogonal; their parts follow from the responses.
    errors = (y - fit.predict().mean).to_numpy()[3:]
    shocks = linalg.solve_triangular(disturbances.mean[0], errors.T, lower=True).T
    responses = fit.impulse_responses(len(shocks) - 1).mean
    want = (responses * shocks[::-1, None]).sum(axis=0)
    np.testing.assert_allclose(history.mean[-1, :, :2], want, atol=1e-6)
    assert history.table("consumption").columns.tolist() == ["gdp", "consumption", "initial"]


def test_decompositions_add_up_with_regressors_gaps_and_families():
    y = np.where(np.arange(192) % 17 == 3, np.nan, UK)
    fit = (BSM + pyssf.Regression(moving=True)).fit(y, SEATBELTS["PetrolPrice"])
    filled = np.where(np.isnan(y), fit.components()["signal"], y)
    np.testing.assert_allclose(fit.historical_decomposition().mean.sum(axis=(1, 2)), filled)
    counts = LocalLevel().fit(SEATBELTS["VanKilled"], family="poisson")
    parts = counts.historical_decomposition()
    assert parts.parts == ("level", "initial")
    np.testing.assert_allclose(parts.mean.sum(axis=(1, 2)), counts.components()["signal"])
    with pytest.raises(ValueError, match="one model of y"):
        pyssf.Auto().fit(NILE).historical_decomposition()


@pytest.mark.parametrize("kind", ["smoothed", "filtered", "predicted"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_parts_combine_to_the_signal(kind, family):
    model = LocalLevel() + Seasonal(12, harmonics=2) + pyssf.Regression()
    model += Irregular() if family == "gaussian" else Arima((1, 0, 0), ar=[0.5], var=0.01)
    fit = model.fit(SEATBELTS["DriversKilled"][:60], SEATBELTS["PetrolPrice"][:60], family=family)
    parts = fit.components(kind)
    total = fit.combine({name: 2 for name in parts if name not in ("signal", "irregular")}, kind)
    np.testing.assert_allclose(total.mean[12:], 2 * parts["signal"][12:], 1e-7)
    np.testing.assert_allclose(total.var[12:], 4 * parts.var["signal"][12:], 1e-6)


def test_a_sum_of_states_has_the_variance_of_their_covariance():
    y = pd.Series(UK, pd.period_range("1969-01", periods=192, freq="M"))
    fit = BSM.fit(y, fixed={"slope_var": 1e-6})
    smoothed, weights = fit.ssf.smooth(y, cov=True), np.array([1, 12, 0, -1, *[0] * 9])
    ahead = fit.combine({"level": 1, "slope": 12, "seasonal_lag1": -1})
    pd.testing.assert_index_equal(ahead.interval()[0].index, y.index)
    np.testing.assert_allclose(ahead.mean, smoothed.state @ weights)
    np.testing.assert_allclose(ahead.var, smoothed.state_cov @ weights @ weights)
    with pytest.raises(ValueError, match="'z', but what can be combined is signal, level"):
        fit.combine({"z": 1})


def test_plots_keep_names_as_text():
    y = LEVELS.diff()[1:].set_axis(["US$ % of HK$", "_b"], axis=1)
    fit, new = Var(1).fit(y[:-1]), y
    for result in (
        fit.historical_decomposition(),
        fit.impulse_responses(4, shocks="disturbances"),
        fit.combine({"US$ % of HK$": 1}),
        fit.news(new, at=y.index[-1]),
    ):
        figure = result.plot()
        figure.savefig(io.BytesIO(), dpi=20)
        assert any("US$ % of HK$" in panel.get_title("left") for panel in figure.axes)
