"""Auto on small counts with seasons, against the rates that made them."""

import numpy as np
import pandas as pd
import pytest
from auto.production_series import calls, dated
from support import identification_ignored

from pyssf import Auto, Holidays, fit_many
from pyssf.engine.member_views import transform_of


@pytest.mark.parametrize("hour", range(0, 24, 6))
def test_hourly_counts_are_forecast_alike_from_any_hour(hour):
    rate, n = calls(38)[1], 24 * 35 + hour
    y = pd.DataFrame({seed: calls(38, seed=seed)[0][:n] for seed in range(20)})
    means, truth = fit_many(Auto(), y).forecast(48).mean.to_numpy(), rate[n : n + 48].to_numpy()
    totals = means.sum(axis=1) / truth.sum()
    assert totals.mean() == pytest.approx(1, abs=0.04)
    assert (abs(totals - 1) < 0.12).mean() >= 0.9
    assert abs(means - truth).mean() < 0.6


def test_a_night_of_zeros_does_not_lower_the_next_day():
    y, _ = calls(30)
    evening = Auto().fit(y[: 24 * 28 + 20])
    morning = evening.update(0 * y[24 * 28 + 20 : 24 * 29 + 6])
    np.testing.assert_allclose(morning.forecast(14).mean, evening.forecast(24).mean[10:], 1e-6)


def test_intervals_of_seasonal_counts_are_near_poissons():
    from scipy.stats import poisson

    y, rate = calls(58, peak=30)
    upper = Auto().fit(y[:-48]).forecast(48).interval(0.9)[1]
    is_busy = rate[-48:] > 10
    want = poisson.ppf(0.95, rate[-48:][is_busy])
    assert (upper[is_busy] / want).mean() == pytest.approx(1, abs=0.08)


def test_a_timetable_is_kept_sharp():
    times = pd.date_range("2023-01-02", periods=24 * 16, freq="h")
    y = pd.Series(1.0 * np.isin(times.hour, [7, 13, 19]), times)
    y.iloc[100] = 1
    np.testing.assert_allclose(Auto().fit(y[:-24]).forecast(24).mean, y[-24:], atol=0.15)


def test_a_steady_daily_rate_is_not_chased():
    y = np.random.default_rng(0).poisson(1.0, (300, 200))
    mean = fit_many(Auto(7), y).forecast(7).mean
    assert np.sqrt(((mean - 1) ** 2).mean()) < 0.15  # a discount of 0.88 a day gives 0.25


def test_three_years_show_a_clear_season_and_seldom_a_false_one():
    rng, rate = np.random.default_rng(1), np.where(np.isin(np.arange(36) % 12, [5, 6]), 15, 0.7)
    seasonal, plain = (
        fit_many(Auto(12), rng.poisson(np.c_[rates], (36, 200))).forecast(12).mean
        for rates in (rate, np.ones(36))
    )
    assert (seasonal[:, 5] > 4 * seasonal[:, 0]).mean() > 0.95
    assert (np.ptp(plain, axis=1) > 1e-9).mean() < 0.06


@pytest.mark.parametrize(("period", "n"), [(12, 60), (7, 1200), (24, 500), (52, 160)])
def test_lumpy_sales_seldom_feign_a_season(period, n):
    y = np.random.default_rng(0).negative_binomial(0.4, 0.1, (n, 200))
    ensemble = fit_many(Auto(period), y)._ensemble
    has_pattern = [bool(transform_of(ensemble, j).pattern) for j in range(len(ensemble.weights()))]
    assert (np.bincount(ensemble.members.series, has_pattern) > 0).mean() < 0.12


def test_one_large_order_is_no_season():
    y = np.random.default_rng(2).poisson(1.2, (36, 100))
    y[17] = 60
    assert (np.ptp(fit_many(Auto(12), y).forecast(12).mean, axis=1) > 1e-9).mean() < 0.06


def test_a_daily_item_that_stops_selling_is_forecast_so():
    y = np.r_[np.random.default_rng(0).poisson(0.7, 300), np.zeros(45)]
    assert Auto(7).fit(y).forecast(7).mean.max() < 0.05


@pytest.mark.parametrize("rate", [1.5, 5, 12])
def test_a_slow_seller_is_back_at_its_rate_after_a_stock_out(rate):
    t, week = np.arange(364), np.tile([0.6, 0.6, 0.7, 0.9, 1.3, 2.4, 0.5], 52)
    rates = rate * week * ((t < 338) | (t > 358))
    y = np.random.default_rng(0).poisson(np.c_[rates], (364, 30))
    assert fit_many(Auto(7), y).forecast(7).mean.mean() == pytest.approx(rate, rel=0.15)


@pytest.mark.parametrize(("frequency", "before", "since"), [("D", 182, 28), ("MS", 30, 6)])
def test_zeros_before_a_launch_do_not_lower_the_forecast(frequency, before, since):
    sales = np.random.default_rng(0).poisson(50, (30, since))
    y = [dated(np.r_[np.zeros(before), each], frequency) for each in sales]
    whole, launched = (
        fit_many(Auto(), [each[first:] for each in y]).forecast(6).mean for first in (0, before)
    )
    np.testing.assert_allclose(whole, launched, 0.05)


def test_tiny_values_that_stand_for_zeros_show_a_stop():
    rng = np.random.default_rng(0)
    y = np.r_[rng.gamma(2, 5, (200, 20)) * (rng.random((200, 20)) < 0.6), np.zeros((60, 20))]
    assert fit_many(Auto(7), y + rng.uniform(0, 1e-3, y.shape)).forecast(7).mean.max() < 0.1


def test_sparse_daily_sales_follow_a_smooth_year():
    rate = np.exp(-0.7 + 1.3 * np.sin(2 * np.pi * np.arange(1461) / 365.25))
    y = [dated(each, "D") for each in np.random.default_rng(0).poisson(rate[:1096], (20, 1096))]
    errors = fit_many(Auto(), y).forecast(365).mean.to_numpy() - rate[1096:]
    assert np.sqrt((errors**2).mean()) < 0.4 * rate.mean()


def test_a_surge_in_the_last_days_is_no_weekly_pattern():
    t = np.arange(24 * 40)
    rate = (1 + 500 / (1 + np.exp((24 * 35 - t) / 6))) * np.exp(0.3 * np.sin(np.pi * t / 12))
    y = dated(np.random.default_rng(0).poisson(rate), "h")
    np.testing.assert_allclose(Auto().fit(y[:-48]).forecast(48).mean, rate[-48:], 0.3)


def test_three_steady_sales_after_none_are_counts():
    ahead = Auto().fit(dated(np.r_[np.zeros(24), 1, 1, 1])).forecast(3)
    lower, upper = ahead.interval()
    assert (lower == 0).all()
    assert (upper >= 2).all()


@pytest.mark.parametrize("on_sundays", [0, 0.05])
def test_a_holiday_that_falls_only_on_quiet_days_has_no_effect(on_sundays):
    days = pd.date_range("2022-06-01", "2024-03-27")
    rate = np.where(days.day_of_week == 6, on_sundays, 3)
    y = pd.Series(np.random.default_rng(0).poisson(rate), days)
    with identification_ignored():
        ahead = (Auto() + Holidays("SE")).fit(y).forecast(7)  # Easter Sunday is on the 31st
        many = fit_many(Auto() + Holidays("SE"), [y]).forecast(7)
    np.testing.assert_allclose(many.var.iloc[0], ahead.var, 1e-7)
    assert np.isfinite([ahead.mean, ahead.var, *ahead.interval()]).all()
    assert ahead.mean["2024-03-31"] < 0.3


DAYS = pd.date_range("2021-01-04", "2024-12-24")
IS_CHRISTMAS = DAYS.strftime("%m-%d") == "12-25"


@pytest.mark.parametrize("model", [Auto(), Auto() + Holidays("US")], ids=str)
def test_a_yearly_closure_is_no_outage(model):
    y = pd.Series(np.random.default_rng(0).poisson(200 * ~IS_CHRISTMAS), DAYS)
    mean = model.fit(y).forecast(2).mean
    assert mean.iloc[0] < 20
    assert mean.iloc[1] == pytest.approx(200, rel=0.1)


def test_a_yearly_shutdown_is_no_stock_out():
    is_shut = (DAYS.month == 12) & (DAYS.day >= 25)
    y = pd.Series(np.random.default_rng(0).poisson(200 * ~is_shut), DAYS)
    assert not transform_of(Auto().fit(y)._ensemble, 0).masked


def test_a_discontinued_item_does_not_sell_on_holidays():
    rate = 50 * np.where(IS_CHRISTMAS, 3, 1) * (DAYS < "2024-10-01")
    y, model = pd.Series(np.random.default_rng(0).poisson(rate), DAYS), Auto() + Holidays("US")
    with identification_ignored():
        for ahead in (model.fit(y).forecast(10), fit_many(model, [y]).forecast(10)):
            assert np.max(ahead.mean) < 0.1
            assert np.max(ahead.interval()[1]) <= 2


def test_an_off_season_stays_near_zero():
    rate = np.array([0.3, 0.3, 0.3, 75, 250, 430, 500, 430, 250, 75, 0.3, 0.3])
    y = np.random.default_rng(0).poisson(np.c_[np.tile(rate, 4)], (48, 20))
    mean = fit_many(Auto(12), y).forecast(12).mean
    np.testing.assert_allclose(mean.mean(axis=0), rate, 0.05, 0.5)
    assert mean[:, rate < 1].max() < 3
