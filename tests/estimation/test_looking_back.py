"""Predictions within the sample, running totals, quantiles, and the components of an average."""

import numpy as np
import pandas as pd
import pytest
from auto.production_series import KINDS, dated, sales
from scipy import linalg, optimize, stats
from support import AIR, NILE, member_forecasts

import pyssf
from pyssf import Arima, Auto, Irregular, LocalLevel, LocalTrend, Seasonal

BSM = LocalTrend() + Seasonal(12) + Irregular()


@pytest.mark.parametrize("steps", [1, 3])
def test_predictions_are_forecasts_from_each_earlier_time(steps):
    y = AIR[:50].copy()
    y[[5, 20, 21, 40]] = np.nan
    fit = BSM.fit(y)
    got = fit.predict(steps)
    for t in range(22, 50):
        want = fit.ssf.forecast(y[: t - steps + 1], steps)
        assert (got.mean[t], got.var[t]) == pytest.approx((want.mean[-1], want.var[-1]))
    assert np.isnan(got.mean[:12]).all()
    assert np.isinf(got.var[:12]).all()


@pytest.mark.parametrize("offset", [0, 1e9])
def test_running_totals_have_the_variance_of_the_textbook(offset):
    ahead = Arima((1, 1, 0), ar=[0.6]).fit(NILE + offset, fixed={"sigma2": 9})
    weights = linalg.toeplitz((0.6 ** np.arange(8)).cumsum().cumsum(), np.zeros(8))
    np.testing.assert_allclose(ahead.forecast(8, cumulative=True).var, 9 * (weights**2).sum(axis=1))


@pytest.mark.parametrize("name", ["daily", "shut on Sundays", "six days", "intermittent", "slump"])
def test_running_totals_of_an_average_hold_its_paths(name):
    fit = Auto().fit(KINDS[name])
    sums = np.nancumsum(fit.simulate(14, 20000, rng=0), axis=1)
    totals = fit.forecast(14, cumulative=True)
    np.testing.assert_allclose(
        totals.quantile(0.9)[2:], np.quantile(sums, 0.9, axis=0)[2:], 0.03, 2
    )
    in_a_batch = pyssf.fit_many(Auto(), [KINDS[name]]).forecast(14, cumulative=True)
    np.testing.assert_allclose(in_a_batch.quantile(0.9).iloc[0], totals.quantile(0.9), 1e-7)


@pytest.mark.parametrize("probability", [1e-9, 0.03, 0.5, 0.8, 0.999])
def test_quantiles_of_a_mixture_invert_its_distribution(probability):
    fit = Auto(nonnegative=False).fit(NILE)

    each = [
        (weight, stats.norm(ahead.mean[0], ahead.var[0] ** 0.5), in_logs)
        for weight, in_logs, ahead in member_forecasts(fit, NILE, 1)
    ]

    def excess(y):
        bent = np.log(np.clip(y, 1e-300, 1.5 * NILE.max())) + max(y / (1.5 * NILE.max()) - 1, 0)
        return sum(w * normal.cdf(bent if logs else y) for w, normal, logs in each) - probability

    want = optimize.brentq(excess, -1e4, 1e4)
    assert fit.forecast(1).quantile(probability)[0] == pytest.approx(want, 1e-9)


def test_several_quantiles_and_levels_come_at_once():
    y = dated(sales(60))
    for model in (Auto(), BSM):
        ahead, many = model.fit(y).forecast(4), pyssf.fit_many(model, {"a": y}).forecast(4)
        both = ahead.quantile([0.1, 0.9])
        assert list(both.columns) == [0.1, 0.9]
        np.testing.assert_allclose(both.T, ahead.interval(0.8))
        np.testing.assert_allclose(ahead.interval([0.8, 0.95])[1][0.8], both[0.9])
        np.testing.assert_allclose(many.quantile([0.1, 0.9]).to_numpy().reshape(4, 2), both)
        table = many.table([0.8, 0.95], quantiles=[0.9])
        assert list(table)[-5:] == ["lower_80", "upper_80", "lower_95", "upper_95", "q_0.9"]
        np.testing.assert_allclose(table[["lower_80", "q_0.9"]], both)
    for wrong in (0, 1.5, [], [[0.5]], np.nan):
        with pytest.raises(ValueError, match="between 0 and 1"):
            ahead.quantile(wrong)


@pytest.mark.parametrize("name", [*KINDS, "air"])
def test_an_average_predicts_and_has_components_on_the_scale_of_y(name):
    y = dated(np.exp(AIR)) if name == "air" else KINDS[name]
    fit = Auto().fit(y)
    parts = fit.components().mean.loc[y.index]
    np.testing.assert_allclose(
        parts.drop(columns=["signal", "slope"], errors="ignore").sum(axis=1), y, atol=1e-7
    )
    usual = y[y > 0] if name in ("shut on Sundays", "launch") else y
    level = parts["level"][usual.index].mean()
    if name.startswith("deep season"):  # a level in logs is a geometric mean
        assert usual.median() < level < usual.mean()
    else:
        assert level == pytest.approx(usual.mean(), rel=0.15)
    later = fit.update(fit.forecast(3).median.to_numpy())  # which calls for no review
    np.testing.assert_allclose(
        later.predict(3).quantile(0.9).iloc[-1], fit.forecast(3).quantile(0.9).iloc[-1], 1e-7
    )
    batch = pyssf.fit_many(Auto(), [y]).predict(2)
    np.testing.assert_allclose(batch.quantile(0.9).iloc[0], fit.predict(2).quantile(0.9), 1e-7)


def test_the_seasonal_of_an_average_is_the_true_one():
    found = Auto().fit(dated(sales(120))).components()
    assert abs(found["seasonal"] - 100 * np.sin(np.pi * np.arange(120) / 6)).mean() < 10
    lower, upper = found.interval()
    assert ((lower["level"] < 1000) & (upper["level"] > 1000)).mean() > 0.8


@pytest.mark.parametrize("model", [Auto(), BSM], ids=str)
def test_a_limit_takes_the_pull_out_of_a_spike(model):
    y = dated(sales(64))
    fit, new = model.fit(y[:60]), y[60:] * [1, 10, 1, 1]
    calm, held = fit.update(y[60:]), fit.update(new, limit=3)
    moved = held.forecast(12).mean / calm.forecast(12).mean - 1
    assert abs(moved.drop(new.index[1] + pd.DateOffset(years=1))).max() < 0.04
    as_taken = y[60:].mask(new != y[60:], calm.predict().quantile(stats.norm.cdf(3)))
    np.testing.assert_allclose(held.forecast(12).mean, fit.update(as_taken).forecast(12).mean)
    assert held.surprises().iloc[1] > 8 > abs(held.surprises().drop(new.index[1])).max()
    many = pyssf.fit_many(model, {"a": y[:60]}).update({"a": new}, limit=3)
    np.testing.assert_allclose(many.forecast(12).mean.iloc[0], held.forecast(12).mean)
    table = many.surprises()
    assert table["taken"][1] == pytest.approx(calm.predict().quantile(stats.norm.cdf(3)).iloc[61])
    np.testing.assert_allclose(table[["actual", "z"]].T, [new, held.surprises()])


@pytest.mark.parametrize(
    ("model", "family"),
    [(BSM + pyssf.Regression(), "gaussian"), (LocalLevel() + pyssf.Regression(), "poisson")],
)
def test_one_fit_takes_revisions(model, family):
    y = dated(sales(64).round())
    x, final = pd.DataFrame({"price": np.cos(np.arange(64))}, y.index), y.copy()
    final.iloc[[10, 58]] += 70
    fit = model.fit(y[:60], x, family=family)
    want = model.fit(final, x, fixed=fit.params, family=family)
    at_once = fit.update(final.iloc[[10, 58, 60, 61, 62, 63]], x, revise=True)
    with_pandas_lock = fit.update(y[60:], x).update(final.iloc[[10, 58]], revise=True)
    assert (at_once.loglik, with_pandas_lock.loglik) == pytest.approx((want.loglik,) * 2)
    with pytest.raises(ValueError, match="need dates"):
        fit.update([3.0], x[-1:], revise=True)


def test_a_revised_last_month_counts_again():
    y = dated(sales(60))
    partial = y.where(y.index < y.index[-1], 20)
    fit, many = Auto().fit(partial), pyssf.fit_many(Auto(), [partial])
    low, high = (fit.update(k * y[-1:], revise=True).forecast(1).mean.item() for k in (1, 1.2))
    assert high > low
    assert many.update([y[-1:]], revise=True).forecast(1).mean.iloc[0, 0] == pytest.approx(low)


@pytest.mark.parametrize("model", [LocalLevel() + Irregular(), pyssf.AutoArima()], ids=str)
def test_an_exact_fit_takes_news(model):
    want = model.fit([0] * 20 + [3]).forecast(1).mean
    np.testing.assert_allclose(model.fit(np.zeros(20)).update(3).forecast(1).mean, want)
    np.testing.assert_allclose(
        pyssf.fit_many(model, [np.zeros(20)]).update([3]).forecast(1).mean[0], want
    )
