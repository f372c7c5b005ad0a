"""Members in log(y + shift), against their own draws and the rates that made the data."""

import numpy as np
import pytest
from auto.production_series import KINDS, dated, deep_season, noise, persistent

from pyssf import Auto, fit_many

SHIFTED = ["deep season", "deep season, shut in August"]


def test_a_zero_does_not_rule_out_a_season_that_scales():
    errors = np.zeros(2)
    for seed in range(8):
        y, rate = deep_season(108, seed)
        assert y[:96].min() == 0
        each = (Auto(logs=logs).fit(y[:96]).forecast(12).mean for logs in (None, False))
        errors += [abs(mean - rate[96:]).sum() for mean in each]
    assert errors[0] < 0.9 * errors[1]


@pytest.mark.parametrize("factor", [0.1, 0.003])
def test_the_season_shrinks_after_a_lasting_fall(factor):
    rate = deep_season(108)[1] * np.where(np.arange(108) < 78, 1, factor)
    y = dated(np.random.default_rng(0).poisson(rate))
    mean = Auto().fit(y[:96]).forecast(12).mean
    assert rate[96:].max() / 2 - 2 < mean.max() < 2 * rate[96:].max()


@pytest.mark.parametrize(
    ("frequency", "period", "n", "since"),
    [("MS", 12, 84, 8), ("W", 52.18, 220, 30), ("h", 24, 900, 40)],
)
def test_a_fall_within_the_last_cycles_shrinks_the_season_too(frequency, period, n, since):
    t = np.arange(n + 24)
    truth = 1000 * np.exp(0.6 * np.sin(2 * np.pi * t / period)) * np.where(t < n - since, 1, 0.1)
    y = dated(truth * np.exp(0.05 * noise(len(t))), frequency)
    assert (Auto().fit(y[:n]).forecast(24).median / truth[n:]).between(0.4, 2.5).all()


def test_plain_logs_stay_where_the_noise_is_in_proportion():
    rate = deep_season()[1]
    assert "log(y" not in Auto().fit(rate * np.exp(0.03 * noise(96))).summary()
    assert "log(y" not in Auto(logs=True).fit(deep_season()[0] + 1).summary()


def test_forecasts_scale_with_the_units():
    y = deep_season()[0] * 1.5
    want, got = (Auto().fit(y * unit).forecast(12).interval() for unit in (1, 1e4))
    np.testing.assert_allclose(np.array(got) / 1e4, want, 1e-3, 1e-3)


@pytest.mark.parametrize("name", SHIFTED)
def test_the_distribution_is_that_of_the_draws(name):
    fit = Auto().fit(KINDS[name])
    assert "log(y + " in fit.summary()
    paths, ahead = np.asarray(fit.simulate(12, 100_000, rng=0)), fit.forecast(12)
    for chance in (0.05, 0.5, 0.95):
        want = np.quantile(paths, chance, axis=0)
        np.testing.assert_allclose(ahead.quantile(chance), want, 0.01, 0.15)
    squares = (paths - ahead.mean.to_numpy()) ** 2
    std_errors = squares.std(axis=0) / np.sqrt(len(paths))
    assert (abs(ahead.var - squares.mean(axis=0)) <= 4 * std_errors).all()
    totals, want = fit.forecast(12, cumulative=True), paths.cumsum(axis=1)
    np.testing.assert_allclose(totals.interval(0.9), np.quantile(want, [0.05, 0.95], axis=0), 0.02)


def test_a_closed_month_is_exactly_zero():
    for unit in np.linspace(1.1, 9.9, 8):  # each rounds its shift in another way
        fit = Auto().fit(unit * KINDS["deep season, shut in August"])
        ahead = fit.forecast(12)
        assert [column.iloc[7] for column in (ahead.mean, ahead.var, *ahead.interval())] == [0] * 4
        assert not fit.simulate(12, 50, rng=0).iloc[:, 7].any()


@pytest.mark.parametrize("name", SHIFTED)
def test_the_components_add_up_and_lie_near_y(name):
    y = KINDS[name]
    parts = Auto().fit(y).components()
    summands = [name for name in parts if name not in ("signal", "slope", "irregular")]
    np.testing.assert_allclose(sum(parts[name] for name in summands), parts["signal"], atol=1e-8)
    assert abs(parts["irregular"].mean()) < 1.5


def test_a_new_zero_keeps_the_members_in_logs():
    y = deep_season(94)[0]
    fit, many = Auto().fit(y[:93]), fit_many(Auto(), {"y": y[:93]})
    later = fit.update(0 * y[93:])
    assert len(later.members) == len(fit.members)
    got = many.update({"y": 0 * y[93:]}).forecast(6).mean.loc["y"]
    np.testing.assert_allclose(got, later.forecast(6).mean, 1e-7)
    assert not any(member.in_logs for member in fit.update([-1000.0]).members)


@pytest.mark.parametrize("unit", [1e-12, 1e-3, 1e9])
@pytest.mark.parametrize("mean", [0.6, 30])
def test_the_seasons_of_sales_in_money_do_not_depend_on_the_currency(mean, unit):
    rate = mean * np.resize([0.5, 0.5, 0.7, 0.7, 1, 1.6, 2], 1100)
    sales = [dated(np.pi * np.random.default_rng(seed).poisson(rate), "D") for seed in range(6)]
    want, got = (fit_many(Auto(), [y * u for y in sales]).forecast(7).mean for u in (1, unit))
    assert (want.max(axis=1) > 2 * want.min(axis=1)).all()
    np.testing.assert_allclose(got / unit, want, 1e-4)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_the_weights_and_intervals_of_hours_do_not_depend_on_the_units(unit):
    wave = dated(np.pi + np.sin(np.pi * np.arange(1200) / 12), "h")
    want, got = (Auto().fit((wave + persistent(1200, 0, 0.9)) * u).forecast(48) for u in (1, unit))
    np.testing.assert_allclose(np.divide(got.interval(), unit), want.interval(), 1e-4, 1e-4)
    # All members fit the wave exactly, so rounding picks among them and their nominal variances.
    exact = Auto().fit(wave * unit).forecast(48)
    np.testing.assert_allclose(exact.median / unit, wave[:48], 1e-4)
    assert (exact.var**0.5 / unit).between(0.003, 0.1).all()
