"""Components, diagnostics, intervals and plots, against independent calculations."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from oracle import Oracle
from scipy import stats
from scipy.linalg import toeplitz
from support import AIR, NILE, SEATBELTS, UK

import pyssf
from pyssf import Arima, Intervention, Irregular, LocalLevel, LocalTrend, Regression, Seasonal

BSM = LocalTrend() + Seasonal(12) + Irregular()
AIRLINE = Arima((0, 1, 1), (0, 1, 1, 12))


@pytest.mark.parametrize("kind", ["predicted", "filtered", "smoothed"])
@pytest.mark.parametrize("noise", [Irregular(0.3), Arima((1, 0, 0), ar=[0.5], var=0.3)], ids=repr)
def test_components_match_the_dense_gaussian(kind, noise):
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=14), rng.normal(size=(14, 2))
    y[9] = np.nan
    model = (
        LocalTrend(0.2, 0.1) + Seasonal(4, "trigonometric", 0.1) + Regression(coef_var=0.1) + noise
    )
    fit, n = model.fit(y, x), len(y)
    known = {"predicted": lambda t: t, "filtered": lambda t: t + 1, "smoothed": lambda t: n}[kind]
    mean, cov = Oracle(fit.ssf, y[:, None], 0).moments("state", known)
    found, z, states = fit.components(kind), fit.ssf.phi[:, -1], np.arange(mean.shape[1])
    weights = {
        "signal": z,
        "level": z * (states == 0),
        "seasonal": z * (states >= 2) * (states < 5),
        "regression": z * (states >= 5) * (states < 7),
        "slope": z * 0 + (states == 1),
        "x1": z * 0 + (states == 6),
    }
    identified = np.isfinite(cov).all(axis=(1, 2))
    assert identified.sum() >= 7
    for name, w in weights.items():
        want_var = np.einsum("ti,tij,tj->t", w[identified], cov[identified], w[identified])
        np.testing.assert_allclose(
            found[name][identified], (w * mean).sum(1)[identified], 1e-9, 1e-9
        )
        np.testing.assert_allclose(found.var[name][identified], want_var, 1e-9, 1e-9)
    assert np.isinf(found.var["level"][:3]).all() == (kind != "smoothed")
    if kind != "predicted":
        last = "irregular" if "irregular" in found else "arima"
        total = sum(found[name] for name in ("level", "seasonal", "regression", last))
        np.testing.assert_allclose(np.delete(total - y, 9), 0, atol=1e-9)
    lower, upper = found.interval(0.6827)
    assert upper["slope"][-1] - lower["slope"][-1] == pytest.approx(
        2 * found.var["slope"][-1] ** 0.5, 1e-4
    )


def test_information_criteria():
    """R's arima prints aic = -483.4 for the airline model."""
    fit = AIRLINE.fit(AIR)
    assert fit.loglik == pytest.approx(244.6965, abs=5e-5)
    assert fit.aic == pytest.approx(-483.4, abs=0.05)
    assert fit.aicc - fit.aic == pytest.approx(24 / 127)
    assert fit.bic - fit.aic == pytest.approx(3 * np.log(131) - 6)


def test_residual_tests():
    """The skewness, excess kurtosis, H(33) and Q(9) of Durbin and Koopman's Nile example."""
    checks = (LocalLevel() + Irregular()).fit(NILE).diagnostics(lags=9)
    got = checks.skewness, checks.kurtosis - 3, checks.heteroskedasticity[0], checks.ljung_box[0]
    assert got == pytest.approx((-0.03, 0.09, 0.61, 8.84), abs=0.005)
    e = checks.innovations[1:]
    assert np.isnan(checks.innovations[0])
    assert (e**2).mean() == pytest.approx(1)
    assert checks.normality[::2] == pytest.approx(tuple(stats.jarque_bera(e)))
    assert checks.ljung_box[1:] == pytest.approx((8, stats.chi2.sf(checks.ljung_box[0], 8)))
    assert checks.heteroskedasticity.p_value == pytest.approx(2 * stats.f.cdf(got[2], 33, 33))
    acf = np.correlate(e - e.mean(), e - e.mean(), "full")[98:108] / (99 * e.var())
    np.testing.assert_allclose(checks.acf, acf, atol=1e-12)
    pacf = [np.linalg.solve(toeplitz(acf[:k]), acf[1 : k + 1])[-1] for k in range(1, 10)]
    np.testing.assert_allclose(checks.pacf[1:], pacf, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "kind"), [("irregular", "pulse"), ("level", "step"), ("slope", "slope")]
)
def test_an_auxiliary_residual_is_the_t_value_of_an_intervention(name, kind):
    y = np.where(np.arange(len(UK)) == 50, np.nan, UK)
    model = LocalTrend(1e-3, 0) + Seasonal(12, var=1e-5) + Irregular(3e-3) + Intervention(100, kind)
    residuals = model.fit(y).diagnostics().auxiliary[name]
    for at in (5, 70, 169, 191):
        fit = (model + Intervention(at, kind, name="trial")).fit(y)
        assert residuals[at] == pytest.approx(fit.coefficients["trial"].t_value, rel=1e-7)
    assert np.isnan(residuals[100])
    assert np.isnan(residuals[50]) == (name == "irregular")


def test_the_nile_breaks_in_1899():
    fit = (LocalLevel() + Irregular()).fit(pd.Series(NILE, np.arange(1871, 1971)))
    assert [shock[:2] for shock in fit.diagnostics().shocks()] == [(1899, "step"), (1913, "pulse")]


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (
            LocalLevel() + Seasonal(4) + Irregular(),
            pyssf.ssf_local_level(1, 2) + pyssf.ssf_seasonal(4, 0.2),
        ),
        (AIRLINE, pyssf.ssf_arima([], 1, -0.4, seasonal_d=1, seasonal_ma=-0.6, period=12)),
        (Arima((1, 0, 1), mean=True), pyssf.ssf_arma(0.6, 0.3, mean=5)),
    ],
    ids=["structural", "airline", "arma"],
)
def test_95_percent_intervals_cover_95_percent(model, truth):
    """A share of 400 series has a standard error of 0.011 at most."""
    hits = []
    for y in truth.simulate(206, rng=0, draws=400).y:
        lower, upper = model.fit(y[:200]).forecast(6).interval(0.95)
        hits.append((lower < y[200:]) & (y[200:] < upper))
    assert np.mean(hits) == pytest.approx(0.95, abs=0.02)


def test_simulated_paths_have_the_moments_of_the_forecast():
    fit = (LocalLevel() + Irregular()).fit(NILE)
    paths, ahead = fit.simulate(4, draws=20000, rng=0), fit.forecast(4)
    assert paths.shape == (20000, 4)
    assert (abs(paths.mean(0) - ahead.mean) < 4 * np.sqrt(ahead.var / 20000)).all()
    want = np.minimum.outer(*[ahead.state_var[:, 0]] * 2) + fit.params["irregular_var"] * np.eye(4)
    np.testing.assert_allclose(np.cov(paths.T), want, atol=4 * np.sqrt(2 / 20000) * ahead.var[-1])


def test_summary():
    x = {"a <b>": np.log(SEATBELTS["PetrolPrice"])}
    summary = (LocalLevel() + Seasonal(12, var=0) + Regression() + Irregular()).fit(UK, x).summary()
    lines = {line.split("  ")[0]: line.split() for line in summary.splitlines()}
    assert lines["seasonal_var"][1:] == ["0", "fixed"]
    assert float(lines["a <b>"][2]) / float(lines["a <b>"][3]) == pytest.approx(
        float(lines["a <b>"][4]), 0.01
    )
    assert "Ljung-Box" in lines
    assert "<td>a &lt;b&gt;</td>" in summary._repr_html_()
    assert repr(summary) == summary == pickle.loads(pickle.dumps(summary))


@pytest.mark.parametrize(
    "index",
    [None, pd.period_range("1949", periods=144, freq="M"), [f"row {i}" for i in range(144)]],
    ids=["array", "periods", "strings"],
)
def test_plots_show_the_results(index):
    fit = BSM.fit(AIR if index is None else pd.Series(AIR, index, name="$ spent_$"))
    figures = [fit.plot(), fit.plot("forecast", steps=7), fit.plot("diagnostics")]
    np.testing.assert_array_equal(
        figures[0].axes[1].lines[0].get_ydata(), fit.components()["level"]
    )
    np.testing.assert_array_equal(figures[1].axes[0].lines[-1].get_ydata(), fit.forecast(7).mean)
    quantiles = figures[2].axes[1].lines[-1].get_ydata()
    np.testing.assert_array_equal(quantiles, np.sort(fit.diagnostics().innovations)[:131])
    for figure in figures:
        figure.canvas.draw()
        pyplot.close(figure)


def test_values_between_gaps_get_a_dot():
    y = np.where(np.isin(np.arange(100), [40, 42]), np.nan, NILE)
    figure = (LocalLevel() + Irregular()).fit(y).plot("diagnostics")
    (line, *_) = figure.axes[0].lines
    assert list(np.flatnonzero(line.get_markevery() & ~np.isnan(line.get_ydata()))) == [41]
    pyplot.close(figure)


def test_a_custom_model_has_the_same_results():
    start = {"level_var": 1, "irregular_var": 1}
    custom = pyssf.CustomModel(pyssf.ssf_local_level, start).fit(NILE)
    built_in = (LocalLevel() + Irregular()).fit(NILE)
    assert custom.std_errors == pytest.approx(built_in.std_errors, rel=1e-3)
    assert custom.bic == pytest.approx(built_in.bic)
    for kind in ("predicted", "filtered", "smoothed"):
        ours, theirs = custom.components(kind), built_in.components(kind)
        np.testing.assert_allclose(ours.var["signal"], theirs.var["level"], rtol=1e-3)
    assert custom.diagnostics().ljung_box == pytest.approx(
        built_in.diagnostics().ljung_box, rel=1e-3
    )
    assert custom.summary().startswith("Custom model")
    held = custom.model.fit(NILE, fixed={"irregular_var": 9000})
    assert held.params == pytest.approx((LocalLevel() + Irregular(9000)).fit(NILE).params, rel=1e-3)
