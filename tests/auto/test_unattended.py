"""Auto on daily, hourly, sparse, new and broken series."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from auto.production_series import KINDS, daily, dated, hourly, intermittent, noise, sales, weekly
from hypothesis import given, settings
from hypothesis import strategies as st
from support import NILE, identification_ignored

import pyssf
from pyssf import Auto, Outliers, fit_many
from pyssf.engine.member_views import transform_of


def error(y, steps, model=Auto()):  # noqa: B008
    return abs(model.fit(y[:-steps]).forecast(steps).mean - y[-steps:])


def test_days_have_a_week_and_a_year():
    assert error(daily(), 180).mean() < 6
    assert error(daily(), 180, Auto((7,))).mean() > 20


def test_hours_have_a_day_and_a_week_without_dates_too():
    y = hourly()
    assert error(y, 168).max() < 10
    for period in (24, (24, 168), [168, 24]):
        assert error(y.to_numpy(), 168, Auto(period)).max() < 10


def test_patterns_follow_the_local_clock():
    y = hourly(38, tz="Europe/Paris")  # the clocks change on the 35th day
    assert error(y, 24 * 5).max() < 10


def test_a_christmas_week_stays_sharp():
    assert error(weekly(313), 52).max() < 15


@pytest.mark.parametrize("name", ["five days", "six days", "shut on Sundays", "opening hours"])
def test_closed_times_are_kept(name):
    y = KINDS[name]
    ahead = Auto().fit(y[:-10]).forecast(60)
    assert abs(ahead.mean[y.index[-10:]] - y[-10:]).max() < 20
    assert not ahead.var.isna().any()
    assert ahead.mean.max() < 1.2 * y.max()


@pytest.mark.parametrize("name", KINDS)
def test_every_route_updates_saves_draws_and_runs_in_batches(name, tmp_path):
    y = KINDS[name]
    fit, many = Auto().fit(y[:-6]), fit_many(Auto(), {"other": dated(sales(50)), "y": y[:-6]})
    fit.save(tmp_path / "fit.json")
    many.save(tmp_path / "many.npz")
    want = fit.update(y[-6:]).forecast(9)
    others = [pyssf.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)), many[1]]
    for other in others:
        got = other.update(y[-6:-2]).update(y[-2:]).forecast(9)
        np.testing.assert_allclose(got.interval(), want.interval(), 1e-7)
    got = pyssf.load(tmp_path / "many.npz").update({"y": y[-6:]}).forecast(9)
    np.testing.assert_allclose(got.mean.loc["y"], want.mean, 1e-7)
    np.testing.assert_allclose(got.interval()[1].loc["y"], want.interval()[1], 1e-7)

    paths, (lower, upper) = fit.simulate(9, 4000, rng=0), fit.forecast(9).interval(0.8)
    inside = ((paths >= lower) & (paths <= upper)).mean()[lower.notna() & np.isfinite(upper)]
    assert (inside > 0.76).all()
    assert "Auto" in fit.summary()


def test_a_launch_that_has_levelled_off_does_not_explode():
    for seed in range(8):
        y = 900 / (1 + np.exp((7 - np.arange(15)) / 1.4)) * np.exp(0.12 * noise(15, seed))
        assert Auto().fit(dated(y)).forecast(12).mean.max() < 4 * y.max()


def test_a_large_regressor_does_not_explode():
    spend = np.random.default_rng(0).gamma(2, 40, 60)
    fit = Auto().fit(dated((400 + spend) * np.exp(0.03 * noise(60))), {"spend": spend})
    assert fit.forecast(1, {"spend": [2000]}).mean.iloc[0] == pytest.approx(2400, rel=0.5)


def test_tiny_values_count_as_zeros():
    y = intermittent()
    plain, moved = (Auto().fit(series).forecast(6).mean for series in (y, y + 1e-3))
    np.testing.assert_allclose(moved, plain, 0.1)


def test_an_incomplete_last_month_does_not_turn_the_trend():
    y = sales(60)
    want = Auto().fit(dated(y[:-1])).forecast(13).mean[1:]
    y[-1] = 25
    np.testing.assert_allclose(Auto().fit(dated(y)).forecast(12).mean, want, 0.02)


def test_a_pause_in_steady_growth_is_no_outlier():
    y = 1000 + 20 * np.minimum(np.arange(20), 18) + 0.5 * noise(20)
    assert Auto().fit(y).forecast(1).mean[0] < y[-1] + 25  # 40 more if the pause were ignored


def test_a_smooth_series_follows_a_last_jump_and_a_noisy_one_does_not():
    smooth = 1000 + np.convolve(noise(43), np.ones(4), "valid").cumsum() * 3
    noisy = 1000 + 10 * noise(40)
    for y, factor in ((smooth, 0.7), (noisy, 1)):
        ahead = Auto().fit(np.r_[y, 0.7 * y[-1]]).forecast(5).mean
        np.testing.assert_allclose(ahead, factor * y[-1], 0.15)


def test_steady_growth_from_near_zero_goes_on():
    y = 2 + 50 * np.arange(14) + 15 * noise(14).clip(0)
    assert Auto().fit(y).forecast(6).mean[-1] == pytest.approx(952, rel=0.1)


def test_a_seasonal_series_that_ramped_up_does_not_go_on_at_that_rate():
    t = np.arange(96)
    truth = (2 + 1000 / (1 + np.exp((55 - t) / 3))) * np.exp(0.3 * np.sin(np.pi * t / 6))
    y = dated(np.random.default_rng(0).poisson(truth))
    median = Auto().fit(y[:84]).forecast(12).median
    assert median.mean() == pytest.approx(truth[84:].mean(), rel=0.15)


@pytest.mark.parametrize("factors", [[4], [0.2, 0.2]])
def test_a_return_to_normal_is_no_outlier(factors):
    truth = monthly_with_a_season(np.random.default_rng(4), 84)
    y = truth[:-12].copy()
    y[-1 - len(factors) : -1] *= factors
    np.testing.assert_allclose(Auto(12).fit(y).forecast(12).mean, truth[-12:], rtol=0.05)


def test_a_strike_widens_no_interval():
    y = weekly(200)
    struck = y.mask(y.index.isin(y.index[120:126]), 0)
    want, got = (Auto().fit(series).forecast(8).interval() for series in (y, struck))
    np.testing.assert_allclose(got, want, 0.03)


def test_a_discontinued_product_stays_so():
    ahead = Auto().fit(dated(np.r_[sales(50), np.zeros(7)])).forecast(12)
    assert 0 <= ahead.mean.min() <= ahead.mean.max() < 30


def test_nonnegative_is_read_from_the_data_or_given():
    y = 41 - np.arange(40) + 0.2 * noise(40)
    assert Auto(logs=False).fit(y).forecast(12).interval()[0].min() == 0
    assert Auto(nonnegative=False).fit(y).forecast(12).mean[-1] < -5
    floored = Auto(nonnegative=True).fit(y - 5).forecast(12)
    assert floored.median.max() == 0 <= floored.mean.min() < 1e-9
    assert Auto().fit(y).update([-1, -2.0]).forecast(12).mean[-1] < -5


@pytest.mark.parametrize("model", [Auto(12), Auto(12) + Outliers()], ids=str)
@pytest.mark.parametrize("y", [[0] * 24, [4] * 24, [0] * 9 + [2] + [0] * 9 + [35] + [0] * 4])
def test_no_interval_is_a_point(model, y):
    fit = model.fit(y)
    lower, upper = fit.forecast(6).interval()
    assert (upper > lower).all()
    assert fit.update([6.0]).forecast(1).mean[0] > 0


@pytest.mark.parametrize("seed", range(6))
def test_no_interval_is_a_point_where_only_rounding_is_left(seed):
    y = np.exp(np.log(0.3) + np.sin(2 * np.pi * np.arange(29.0)))
    fit = Auto().fit(y, {"promo": 1.0 * (noise(29, seed) > 0.8)})
    lower, upper = fit.forecast(2, {"promo": [0, 1]}).interval()
    assert (upper - lower > 0.003).all()


def test_intervals_nest_where_the_forecast_has_sunk_to_zero():
    ahead = Auto(logs=False).fit(41 - np.arange(40) + 0.5 * noise(40)).forecast(12)
    uppers = np.array([ahead.interval(level)[1] for level in (0.5, 0.8, 0.95, 0.999)])
    assert (np.diff(uppers, axis=0) >= 0).all()
    assert uppers.min() > 0


def test_intervals_of_counts_are_whole_and_cover():
    rng = np.random.default_rng(0)
    y = rng.negative_binomial(1, 1 / (1 + rng.gamma(2, 0.3, 400)), (54, 400))
    lower, upper = fit_many(Auto(12), y[:48]).forecast(6).interval(0.9)
    assert (upper == upper.round()).all()
    assert lower.min() == 0
    assert 0.9 < (upper >= y[48:].T).mean() < 0.99


def test_long_series_still_average():
    y = 50 + noise(3000).cumsum() / 10 + noise(3000, 1)
    assert Auto().fit(y).members[0].weight < 0.7


@pytest.mark.parametrize("model", [Auto(), pyssf.AutoArima(), pyssf.Arima((1, 0, 0))], ids=str)
def test_a_regressor_that_never_shows_has_no_effect(model):
    with pytest.warns(pyssf.IdentificationWarning, match="never shows law"):
        fit = model.fit(NILE, {"law": 0 * NILE})
    with_it, without = (fit.forecast(2, {"law": [flag] * 2}) for flag in (1, 0))
    np.testing.assert_array_equal(with_it.interval(), without.interval())
    assert np.isfinite(with_it.var).all()


@pytest.mark.parametrize(
    "model",
    [Auto(), pyssf.Arima((0, 1, 1)), pyssf.LocalLevel() + pyssf.Irregular()],
    ids=str,
)
def test_paths_are_drawn_though_a_holiday_never_shows(model):
    with identification_ignored():
        fit = (model + pyssf.Holidays("US")).fit(daily(130))  # January to May
    paths, forecast = fit.simulate(4, 20_000, rng=0), fit.forecast(4)
    np.testing.assert_allclose(paths.mean(axis=0), forecast.mean, 0.005)
    np.testing.assert_allclose(paths.var(axis=0), forecast.var, 0.05)


def test_added_components_and_x_go_together():
    price = noise(60, 3)
    y = dated(sales(60) - 200 * price)
    fit = (Auto(logs=False) + pyssf.Intervention("2017-01", "pulse")).fit(y, {"price": price})
    assert fit.coefficients["price"].estimate == pytest.approx(-200, abs=15)


def test_business_days_without_their_holidays_keep_their_week():
    holidays = pd.date_range("2019-01-16", periods=40, freq="23D")
    days = pd.date_range("2019-01-01", periods=400, freq=pd.offsets.CDay(holidays=holidays))
    assert error(pd.Series(50 + 20 * (days.day_of_week == 4) + noise(400), days), 30).max() < 5


@st.composite
def awkward_series(draw):
    n, rng = draw(st.integers(3, 70)), np.random.default_rng(draw(st.integers(0, 2**32)))
    t, at = np.arange(n), draw(st.integers(0, n - 1))
    y = draw(st.sampled_from([0.5, 5, 1000])) * np.exp(rng.normal(size=n) * rng.uniform(0, 0.4))
    for trouble in draw(st.sets(st.sampled_from(range(7)), max_size=2)):
        y = [
            y / (1 + np.exp((at - t) / 2)),  # a launch
            y * (t >= at),
            y * np.where(t > at, 0.02, 1),  # a collapse
            y * (t <= at),
            y * (rng.random(n) < 0.3),
            y * np.where(t == at, 30, 1),  # a spike
            y.round(),
        ][trouble]
    return dated(y, draw(st.sampled_from(["MS", "D", "W", "QS"])))


@settings(max_examples=250, derandomize=True, deadline=None, database=None)
@given(awkward_series())
def test_forecasts_are_finite_ordered_and_plausible(y):
    with warnings.catch_warnings(action="ignore", category=pyssf.ConvergenceWarning):
        ahead = Auto().fit(y).forecast(12)
    (low, high), (lower, upper) = ahead.interval(0.8), ahead.interval(0.95)
    assert np.isfinite([ahead.mean, ahead.var, upper]).all()
    assert (np.diff([0 * low, lower, low, high, upper], axis=0) >= 0).all()
    top = y.max() or 1
    assert 0 <= ahead.mean.min() <= ahead.mean.max() <= 25 * top
    assert upper.max() <= 200 * top


def monthly_with_a_season(rng, n=132):
    t = np.arange(n)
    return 1000 * np.exp(0.002 * t + 0.1 * np.sin(np.pi * t / 6) + 0.01 * rng.normal(size=n))


@pytest.mark.parametrize("factors", [(0.4, 0.6, 0.85), (5, 2)])
@pytest.mark.parametrize("months_ago", [8, 20])
def test_an_upheaval_neither_returns_nor_moves_the_forecast(factors, months_ago):
    truth = monthly_with_a_season(np.random.default_rng(months_ago))
    y = truth[:-12].copy()
    y[-months_ago:][: len(factors)] *= factors
    np.testing.assert_allclose(Auto(12).fit(y).forecast(12).mean, truth[-12:], rtol=0.05)


def test_an_upheaval_does_not_hide_an_incomplete_last_month():
    truth = monthly_with_a_season(np.random.default_rng(3), 72)
    y = truth[:-12].copy()
    y[-9] *= 0.4
    y[-1] *= 0.3
    np.testing.assert_allclose(Auto(12).fit(y).forecast(12).mean, truth[-12:], rtol=0.05)


def test_a_peak_that_has_come_twice_is_no_upheaval():
    t = np.arange(132)
    truth = monthly_with_a_season(np.random.default_rng(5)) * np.where(
        (t > 96) & (t % 12 == 3), 1.5, 1
    )
    np.testing.assert_allclose(
        Auto(12).fit(truth[:-12]).forecast(12).mean[3], truth[123], rtol=0.15
    )


def test_a_lasting_step_is_no_spike():
    truth = monthly_with_a_season(np.random.default_rng(0)) * np.where(np.arange(132) < 111, 1, 0.5)
    fit = Auto(12).fit(truth[:-12])
    assert not transform_of(fit._ensemble, 0).masked
    assert fit.forecast(12).mean.sum() == pytest.approx(truth[-12:].sum(), rel=0.05)


def test_spikes_that_a_regressor_explains_are_kept():
    y, x = monthly_with_a_season(np.random.default_rng(1), 120), np.zeros((120, 1))
    x[[85, 104]] = 1
    fit = Auto(12).fit(y * (1 + 2 * x[:, 0]), x)
    with_it, without = (fit.forecast(1, [[value]]).mean[0] for value in (1, 0))
    assert with_it / without == pytest.approx(3, rel=0.1)


def test_spikes_that_keep_coming_stay_in_the_intervals():
    y = monthly_with_a_season(np.random.default_rng(2), 120)
    y[[11, 30, 56, 75, 97, 110]] *= 2
    forecast = Auto(12).fit(y).forecast(1)
    assert forecast.interval(0.95)[1][0] > 1.2 * forecast.mean[0]
