"""Seasonal adjustment, against TSSS, published ratios and known components."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from support import AIR, ROOT

import pyssf
from pyssf.adjust.nonlinear import METHODS
from pyssf.adjust.settings import Choice

DECOMP = json.loads((ROOT / "tests/reference/decomp.json").read_text())["examples"]
PASSENGERS = pd.Series(np.exp(AIR), pd.period_range("1949-01", periods=144, freq="M"), name="air")
PUBLISHED = {"outliers": False, "easter": False}
KINDS = ["tandem", "parallel", "baysea"]


def monthly(y, first="1967-01"):
    return pd.Series(np.ravel(y), pd.period_range(first, periods=len(y), freq="M"))


@pytest.mark.parametrize("case", DECOMP, ids=lambda case: case["name"])
def test_decomp(case):
    y, params, tolerance = monthly(case["y"]), case["params"], case["tolerance"]
    choice = Choice("additive", "tandem", 2, len(params["ar"]), "trading" in case["name"])
    variances = np.multiply(params["tau2"], params["sigma2"])
    fixed = dict(zip(["trend_var", "seasonal_var", "sigma2"], variances, strict=False))
    fixed |= {"irregular_var": params["sigma2"]} | {
        f"ar{i}": c for i, c in enumerate(params["ar"], 1)
    }
    model = choice._replace(trading_day=False).model(12)
    fit = (model + pyssf.TradingDay(leap_year=False) if choice.trading_day else model).fit(
        y, fixed=fixed
    )
    want, names = case["diffuse"]["expected"], {"trend": "level", "ar": "arima"}
    assert fit.loglik - want["n_diffuse"] * np.log(2 * np.pi) / 2 == pytest.approx(
        want["loglik"], abs=tolerance["loglik_abs"]
    )
    slack = tolerance["components_in_sigma"] * params["sigma2"] ** 0.5
    for name in want.keys() - {"loglik", "n_diffuse"}:
        np.testing.assert_allclose(
            fit.components()[names.get(name, name)], want[name], rtol=0, atol=slack
        )

    # TSSS's own wide prior, through its matrices.
    phi = np.repeat([case["Phi"]], len(y), axis=0).astype(float)
    for cell in case["time_varying"].get("Phi", []):
        phi[:, *cell["index"]] = cell["values"]
    ssf, want = pyssf.Ssf(phi, case["Omega"], case["Sigma"]), case["expected"]
    assert ssf.loglik(y) == pytest.approx(want["loglik"], abs=tolerance["loglik_abs"])
    np.testing.assert_allclose(
        ssf.smooth(y).state.iloc[:, [0, 2]].T, [want["trend"], want["seasonal"]], rtol=0, atol=slack
    )


def test_the_procedure_finds_trading_days_in_wholesale_hardware():
    found = pyssf.seasonal_adjust(np.exp(monthly(DECOMP[2]["y"])))
    assert (found.choice.form, found.choice.trading_day) == ("log", True)
    assert np.corrcoef(np.log(found.calendar), DECOMP[2]["expected"]["trading_day"])[0, 1] > 0.95


def trend_ratio(adjustment):
    return adjustment.filtered().trend[24:].mean() / PASSENGERS[24:].mean()


def test_the_bias_of_a_trend_in_logs():
    options = {
        "form": "log",
        "seasonal": "tandem",
        "trend_order": 2,
        "ar_order": 0,
        "trading_day": False,
    }
    raw = pyssf.seasonal_adjust(PASSENGERS, bias_correction=False, **options)
    assert round(trend_ratio(raw), 3) == 0.992
    assert trend_ratio(pyssf.seasonal_adjust(PASSENGERS, **options)) == pytest.approx(1, abs=0.002)
    for method in METHODS:
        assert round(trend_ratio(pyssf.DynamicX11(method=method).fit(PASSENGERS)), 3) == 0.999


def simulated(seed, factors, n=180):
    rng = np.random.default_rng(seed)
    trend = 100 * np.exp(np.cumsum(0.003 + 0.004 * rng.normal(size=n)))
    seasonal = np.resize(factors / np.mean(factors), n)
    return trend * seasonal * np.exp(0.02 * rng.normal(size=n)), trend, seasonal


STRONG = np.array([0.4, 0.5, 0.7, 1.0, 1.3, 1.6, 1.7, 1.5, 1.2, 0.9, 0.7, 0.5])
SPIKY = np.array([0.4, 1.1, 0.9, 1.0, 0.6, 1.2, 0.9, 1.1, 1.0, 0.9, 1.2, 1.7])


@pytest.mark.parametrize("factors", [STRONG, SPIKY], ids=["smooth", "spiky"])
@pytest.mark.parametrize("seasonal", KINDS)
@pytest.mark.parametrize("form", ["log", "local_linearisation", "extended", "transformed_improved"])
def test_strong_seasonality(form, seasonal, factors):
    y, trend, truth = simulated(0, factors)
    y[[3, 50, 51]] = np.nan
    options = (
        {"form": "log", "ar_order": 0} if form == "log" else {"form": "dynamic", "method": form}
    )
    found = pyssf.seasonal_adjust(y, 12, seasonal=seasonal, **options)
    assert (found.status, found.notes) == ("converged", ())
    # The noise is 2%. Harmonics that multiply cannot give just any pattern a mean of exactly 1.
    slack = 0.04 if (seasonal, form != "log") == ("parallel", True) else 0.012
    assert np.sqrt(np.mean(np.log(found.seasonal / truth) ** 2)) < slack
    assert np.sqrt(np.mean(np.log(found.trend / trend) ** 2)) < slack
    np.testing.assert_allclose(found.trend * found.seasonal * found.irregular, y)
    assert np.isfinite([*found.trend, *found.seasonal, *found.forecast(13).mean]).all()


@pytest.mark.filterwarnings("ignore::pyssf.ConvergenceWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_factor_near_zero_is_reported_and_no_nan(method):
    y = simulated(1, np.append(SPIKY[1:], 0.005))[0]
    found = pyssf.DynamicX11(12, method=method).fit(y)
    assert "left the range" in found.notes[0]
    assert np.isfinite([*found.adjusted, *found.trend, found.loglik]).all()
    with np.errstate(over="ignore"):  # the transition as printed explodes without data
        ahead = found.forecast(12).median
    assert not np.isnan(ahead).any()
    assert np.isfinite(ahead).all() or method == "transformed"


def test_likelihoods_are_comparable():
    found, scaled = (pyssf.seasonal_adjust(PASSENGERS * unit, **PUBLISHED) for unit in (1, 1e9))
    table = found.candidates
    assert set(table["form"]) == {"additive", "log", "dynamic"}
    assert (table["aic"].is_monotonic_increasing, found.aic) == (True, table["aic"][0])
    # A change of units moves every candidate by the same count of Jacobians.
    shift = (table["loglik"] - scaled.candidates["loglik"]) / np.log(1e9)
    np.testing.assert_allclose(shift, round(shift[0]), atol=1e-4)
    np.testing.assert_allclose(scaled.adjusted, found.adjusted * 1e9, rtol=1e-5)

    options = {
        "form": "log",
        "seasonal": "tandem",
        "trend_order": 2,
        "ar_order": 0,
        "trading_day": False,
    }
    fit = (pyssf.SmoothTrend() + pyssf.Seasonal(12) + pyssf.Irregular()).fit(AIR)
    want = fit.loglik - fit.ssf.loglik(AIR[:13]) - AIR[13:].sum()
    assert pyssf.seasonal_adjust(PASSENGERS, **options, **PUBLISHED).loglik == pytest.approx(want)


def test_additive_data_get_the_additive_form_and_say_so():
    truth = pyssf.ssf_smooth_trend(0.01, 1) + pyssf.ssf_seasonal(4, 0.01)
    made = truth.simulate(120, rng=0)
    y = pd.Series(
        made.y + np.resize([5, -3, 0, -2], 120), pd.period_range("1990", periods=120, freq="Q")
    )
    found = pyssf.seasonal_adjust(y)
    assert (found.multiplicative, set(found.candidates["form"])) == (False, {"additive"})
    assert "Only additive candidates" in repr(found)
    np.testing.assert_allclose(found.trend + found.seasonal + found.irregular, y, atol=1e-9)
    assert found.forecast(2).mean.index[0] == pd.Period("2020Q1")


def test_bands_hold_the_trend():
    """They ignore the error in the estimates and in the choice, so they hold somewhat under 95%."""
    made = (pyssf.ssf_smooth_trend(0.01, 1) + pyssf.ssf_seasonal(4, 0.01)).simulate(
        120, 0, draws=40
    )
    bands = np.array(
        [pyssf.seasonal_adjust(y, 4, form="additive").interval("trend") for y in made.y]
    )
    assert (
        0.88
        < ((bands[:, 0] < made.state[..., 0]) & (made.state[..., 0] < bands[:, 1])).mean()
        < 0.97
    )


def test_the_test_for_leftover_seasonality():
    assert pyssf.seasonal_adjust(PASSENGERS).residual_seasonality.p_value > 0.05
    # A fixed pattern cannot follow one that keeps changing.
    y = (pyssf.ssf_local_level(0.01, 0.1) + pyssf.ssf_seasonal(4, 1, "lag")).simulate(200, rng=0).y
    found = pyssf.seasonal_adjust(y, 4, seasonal="tandem", trend_order=1, ar_order=0)
    rigid = Choice("additive", "tandem", 1, 0, False).model(4).fit(y, fixed={"seasonal_var": 0})
    too_rigid = replace(found, _best=replace(found._best, system=lambda n: rigid.ssf._matrices))
    assert too_rigid.residual_seasonality.p_value < 1e-6 < 0.05 < found.residual_seasonality.p_value


def test_forecasts_plots_and_pickles():
    found = pyssf.seasonal_adjust(PASSENGERS[:132])
    ahead = found.forecast(12)
    lower, upper = ahead.interval(0.95)
    assert ((lower < PASSENGERS[132:]) & (PASSENGERS[132:] < upper)).sum() >= 10
    assert (ahead.mean > ahead.median).all()
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(found)).forecast(12).mean, ahead.mean)
    figure = found.plot()
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_ydata(), found.adjusted)
    pyplot.close(figure)


@pytest.mark.parametrize(("frequency", "period"), [("QS", 4), ("D", 7), ("B", 5), ("h", 24)])
def test_the_period_comes_from_the_dates(frequency, period):
    y = 9 + (np.arange(120) % period == 0) + 0.05 * np.sin(np.arange(120.0) ** 2)
    found = pyssf.seasonal_adjust(pd.Series(y, pd.date_range("2001", periods=120, freq=frequency)))
    assert found.adjusted.std() < 0.06


@pytest.mark.parametrize(
    "y", [np.full(48, 3.0), np.resize([1.0, 2, 3, 6], 48)], ids=["constant", "periodic"]
)
def test_exact_series(y):
    found = pyssf.seasonal_adjust(y, 4)
    np.testing.assert_allclose([found.adjusted, found.trend], 3, rtol=1e-6)
    np.testing.assert_allclose(found.forecast(4).mean, y[:4], rtol=1e-6)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (AIR, {}, "period is needed"),
        (PASSENGERS[:20], {}, "too short"),
        (PASSENGERS - 200, {"form": "log"}, r"needs positive values, but y\[0\] is -88"),
        (PASSENGERS.where(PASSENGERS.index.month != 8), {}, "never observed"),
        (PASSENGERS, {"seasonal": "dummy"}, "seasonal must be one of"),
        (PASSENGERS, {"form": "dynamic", "ar_order": 1}, "has no trend_order"),
        (AIR, {"period": 12, "trading_day": True}, "monthly or quarterly dates"),
    ],
    ids=range(7),
)
def test_bad_calls(y, options, message):
    with pytest.raises(ValueError, match=message):
        pyssf.seasonal_adjust(y, **options)


def test_an_ar_part_does_not_stand_in_for_the_trend():
    walks = np.exp(0.05 * np.random.default_rng(0).normal(size=(12, 100)).cumsum(axis=1))
    for y in walks:
        found = pyssf.seasonal_adjust(y, 4, form="log", trend_order=3)
        assert found.trend.mean() == pytest.approx(y.mean(), rel=0.01)
        assert found.interval("trend")[1].max() < 3 * y.max()


def test_an_outlier_is_named_and_stays_out_of_the_bias_correction():
    y = PASSENGERS.copy()
    assert pyssf.seasonal_adjust(y).notes == ()
    y.iloc[60] *= 1000
    result = pyssf.seasonal_adjust(y, form="log", **PUBLISHED)
    assert "1954-01 is an outlier" in result.notes[0]
    plain = pyssf.seasonal_adjust(y, form="log", bias_correction=False, **PUBLISHED)
    restored = (result.trend * result.seasonal) / (plain.trend * plain.seasonal)
    assert restored.max() < 1.02  # the variance with the outlier in it would give 1.18
