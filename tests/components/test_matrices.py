"""At any values, a component's table gives the system that the constructors give."""

import pickle

import numpy as np
import pytest
from support import UK

import pyssf
from pyssf import (
    Arima,
    Cycle,
    Irregular,
    LocalLevel,
    LocalTrend,
    Regression,
    Seasonal,
    SmoothTrend,
)
from pyssf.description.description import Context

X = np.random.default_rng(0).normal(size=(len(UK), 2))
SEASONAL_ARIMA = pyssf.ssf_arima(
    [0.5, -0.2],
    1,
    [0.3, 0.1],
    2,
    seasonal_ar=[0.4],
    seasonal_d=1,
    seasonal_ma=[-0.6, 0.2],
    period=2,
)
CASES = [
    (LocalLevel() + Irregular(), [1, 2], pyssf.ssf_local_level(1, 2)),
    (Irregular() + LocalTrend(), [3, 1, 2], pyssf.ssf_local_trend(1, 2, 3)),
    (LocalTrend(drift=True), [1], pyssf.ssf_local_trend(1, 0)),
    (SmoothTrend(3), [2], pyssf.ssf_smooth_trend(2, order=3)),
    *(
        (
            Seasonal(6, kind) + LocalLevel(),
            [2, 1],
            pyssf.ssf_seasonal(6, 2, kind) + pyssf.ssf_local_level(1),
        )
        for kind in ("dummy", "trigonometric", "harrison_stevens", "lag")
    ),
    (Seasonal(6, "parallel"), [1, 2, 3], pyssf.ssf_seasonal(6, [1, 2, 3], "parallel")),
    (Seasonal(6, "baysea"), [2, 0.7], pyssf.ssf_seasonal(6, 2, "baysea", ar=0.7)),
    (Seasonal(6, "baysea", ar=1), [2], pyssf.ssf_seasonal(6, 2, "baysea", ar=1)),
    (Seasonal(7.3, harmonics=2), [2], pyssf.ssf_seasonal(7.3, 2, "trigonometric", harmonics=2)),
    (Cycle(), [2, 7.5, 0.8], pyssf.ssf_cycle(7.5, 0.8, 2)),
    (Cycle(), [2, 4, 0.8], pyssf.ssf_cycle(4, 0.8, 2)),
    (Cycle(9, 1), [2], pyssf.ssf_cycle(9, 1, 2)),
    (Arima((2, 1, 2), (1, 1, 2, 2)), [0.5, -0.2, 0.3, 0.1, 0.4, -0.6, 0.2, 2], SEASONAL_ARIMA),
    (
        LocalLevel() + Arima((1, 0, 1)) + Cycle(),
        [1, 0.5, 0.3, 2, 3, 10, 0.9],
        pyssf.ssf_local_level(1) + pyssf.ssf_arma(0.5, 0.3, 2) + pyssf.ssf_cycle(10, 0.9, 3),
    ),
    (
        LocalLevel() + Regression(moving=True),
        [1, 2, 3],
        pyssf.ssf_local_level(1) + pyssf.ssf_regression(X, [2, 3]),
    ),
]


def at(model, values, y=UK):
    x = X if "Regression" in repr(model) else None
    names = model._describe(Context(() if x is None else ("x0", "x1"))).names
    return model.fit(y, x, fixed=dict(zip(names, values, strict=True)))


@pytest.mark.parametrize(("model", "values", "want"), CASES, ids=lambda case: repr(case)[:40])
def test_same_system(model, values, want):
    fit = at(model, values)
    for name in ("phi", "omega", "sigma", "delta"):
        np.testing.assert_allclose(getattr(fit.ssf, name), getattr(want, name), 1e-13, 1e-15)
    assert fit.ssf.state_names == want.state_names
    assert fit.loglik == pytest.approx(want.loglik(UK), rel=1e-12)


@pytest.mark.parametrize("model", [case[0] for case in CASES], ids=repr)
def test_a_model_is_a_value(model):
    assert eval(repr(model), vars(pyssf)) == model == pickle.loads(pickle.dumps(model))
    with pytest.raises(AttributeError):
        model.var = 1


def test_a_damped_trend_is_an_integrated_ar1():
    fit = at(LocalTrend(0, damped=True), [0, 2, 0.8])
    assert fit.loglik == pytest.approx(pyssf.ssf_arma(0.8, var=2).loglik(np.diff(UK)), rel=1e-12)
    with_drift = at(LocalTrend(0, damped=True, drift=True), [0, 2, 0.8])
    differences = pyssf.ssf_arma(0.8, var=2) + pyssf.ssf_local_level(0)
    assert with_drift.loglik == pytest.approx(differences.loglik(np.diff(UK)), rel=1e-12)
    drift = differences.smooth(np.diff(UK)).state[0, 1]
    assert with_drift.coefficients["drift"].estimate == pytest.approx(drift, rel=1e-9)


def test_the_mean_of_a_differenced_model_is_a_drift():
    fit, differenced = (
        Arima((1, 1, 0), mean=True).fit(UK),
        Arima((1, 0, 0), mean=True).fit(np.diff(UK)),
    )
    assert fit.params == pytest.approx(differenced.params, rel=1e-5)
    assert fit.std_errors == pytest.approx(differenced.std_errors, rel=1e-4)
    assert Arima((0, 0, 0), mean=1.0) != Arima((0, 0, 0), mean=True)
    assert Arima((0, 0, 0), mean=1.0).fit(UK).params["sigma2"] == pytest.approx(
        ((UK - 1) ** 2).mean()
    )


def test_seasonals_share_no_harmonic():
    model = Seasonal(12, harmonics=4) + Seasonal(4) + Seasonal(6, "trigonometric", name="half")
    with pytest.raises(ValueError, match="adds nothing"):
        model.fit(UK)
    fit = (LocalLevel() + Seasonal(12, harmonics=4) + Seasonal(4) + Irregular()).fit(UK)
    assert list(fit.params) == ["level_var", "seasonal_12_var", "seasonal_4_var", "irregular_var"]
    assert len(fit.ssf.state_names) == 1 + 6 + 3
    assert np.isfinite(fit.components().var["seasonal_12"]).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LocalLevel(-1), "level_var is -1"),
        (lambda: LocalTrend(damping=1), "damping must be below 1"),
        (lambda: LocalTrend(damped=0.9), "damped must be True or False"),
        (lambda: LocalTrend(1, 1, drift=True), "give drift or slope_var"),
        (lambda: SmoothTrend(0), "order must be at least 1"),
        (lambda: Seasonal(1), "at least 2"),
        (lambda: Seasonal(12.5, "dummy"), "whole number"),
        (lambda: Seasonal(12, "trig"), "kind must be one of"),
        (lambda: Seasonal(12, harmonics=7), "at most 6"),
        (lambda: Seasonal(12, ar=0.5), "only then"),
        (lambda: Seasonal(10**6), "the limit is"),
        (lambda: Cycle(1.5), "at least 2"),
        (lambda: Cycle(damping=1), "needs a fixed period"),
        (lambda: Cycle(period_bounds=(9, 3)), "period_bounds"),
        (lambda: Arima((1, 1)), r"order must be \(p, d, q\)"),
        (lambda: Arima((1, -1, 0)), "d in order must be at least 0"),
        (lambda: Arima((0, 0, 0), (0, 1, 1, 1)), "period must be at least 2"),
        (lambda: Arima((2, 0, 0), ar=[0.5]), "ar has 1 values; expected 2"),
        (lambda: Arima((1, 0, 0), ar=[1.25]), "root 0.8"),
        (lambda: Arima((10**6, 0, 0)).fit(UK), "the limit is"),
        (lambda: Regression(X), r"the data go to fit"),
        (lambda: (Irregular() + Irregular()).fit(UK), "more than one Irregular"),
        (lambda: pyssf.Intervention(3, "ramp"), "kind must be one of"),
        (lambda: pyssf.Intervention([2]), "a date or a number"),
        (lambda: pyssf.TradingDay("all"), "kind must be"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("damped", [False, True])
def test_a_drift_is_reported_by_that_name(damped):
    fit = (pyssf.LocalTrend(drift=True, damped=damped) + pyssf.Irregular()).fit(UK)
    assert list(fit.coefficients) == ["drift"]
