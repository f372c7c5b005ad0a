"""The default procedure, against series whose parts are known."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter
from numpy.testing import assert_allclose

import pyssf
from pyssf import Intervention, Regression, adjust_many, seasonal_adjust

MONTHS = pd.period_range("2008-01", periods=192, freq="M")
PATTERN = 0.1 * np.sin(np.arange(12) * np.pi / 6) + 0.08 * (np.arange(12) == 11)


def monthly(seed=0, extra=0.0, seasonal=0.0):
    """Return a series, and what it is without its seasonal."""
    rng = np.random.default_rng(seed)
    truth = 100 * np.exp(rng.normal(0.004, 0.004, 192).cumsum() + rng.normal(0, 0.01, 192) + extra)
    factors = np.tile(np.exp(PATTERN) / np.exp(PATTERN).mean(), 16) * np.exp(seasonal)
    return pd.Series(truth * factors, MONTHS), truth


def shocks():
    extra = np.zeros(192)
    extra[40] += 0.15
    extra[90:] -= 0.12
    extra[140:] += 0.15 * 0.7 ** np.arange(52)
    return extra


def collapse():
    return np.interp(np.arange(192), [145, 146, 147, 149, 151, 158], [0, -0.3, -0.8, -0.3, -0.4, 0])


@cache
def shocked():
    return seasonal_adjust(monthly(extra=shocks())[0])


def error(found, truth):
    return np.sqrt(np.nanmean((np.ravel(found.adjusted) / truth - 1) ** 2))


def test_outliers_are_found_by_kind_and_go_to_their_components():
    found = shocked()
    table = found.outliers.query("abs(effect) > 0.05")
    assert list(table.kind) == ["pulse", "step", "temporary"]
    assert list(table.time) == list(MONTHS[[40, 90, 140]])
    assert_allclose(table.effect, [0.15, -0.12, 0.15], atol=0.03)
    assert error(found, monthly(extra=shocks())[1]) < 0.005
    assert found.trend.iloc[90] / found.trend.iloc[89] < 0.92
    assert found.irregular.iloc[40] > 1.12
    assert_allclose(found.trend * found.seasonal * found.irregular, monthly(extra=shocks())[0])


@pytest.mark.parametrize("seed", range(3))
def test_a_collapse_leaves_other_years_alone(seed):
    y, truth = monthly(seed, collapse())
    found = seasonal_adjust(y)
    assert found.multiplicative
    assert error(found, truth) < 0.006 < 0.012 < error(seasonal_adjust(y, outliers=False), truth)
    assert abs(found.seasonal[:144] / seasonal_adjust(y[:144]).seasonal - 1).mean() < 0.003


@pytest.mark.parametrize("frequency", ["M", "Q"])
def test_easter_is_found(frequency):
    days = pd.date_range("2008", "2023-12-31")
    before = (pd.to_datetime([easter(year) for year in days.year]) - days).days
    share = pd.Series((before > 0) & (before <= 8)).groupby(days.to_period("M")).sum() / 8
    share -= share.groupby(share.index.month).transform("mean")
    y, truth = monthly(seasonal=0.1 * share.to_numpy())
    groups = MONTHS.asfreq(frequency)
    found = seasonal_adjust(y.groupby(groups).sum())
    assert found.coefficients["easter"].estimate == pytest.approx(
        0.1 if frequency == "M" else 0.033, rel=0.25
    )
    assert error(found, pd.Series(truth).groupby(groups).sum().to_numpy()) < 0.006
    damaged = seasonal_adjust(y, easter=False, outliers=False).diagnostics().set_index("test")
    assert damaged.p_value["Easter"] < 0.001 < found.diagnostics().p_value.min()


def test_calm_series_get_few_effects_and_bands_that_cover():
    each = [(seasonal_adjust(y), truth) for y, truth in map(monthly, range(12))]
    assert sum(len(found.coefficients) > 0 for found, _ in each) <= 4
    inside = [
        (found.interval()[0] <= truth) & (truth <= found.interval()[1]) for found, truth in each
    ]
    assert 0.92 < np.mean(inside) < 0.995


def test_a_series_without_seasons_is_left_as_it_is():
    y = pd.Series(monthly(extra=shocks())[1], MONTHS)
    found = seasonal_adjust(y)
    assert not found.is_seasonal
    assert "not seasonal" in repr(found)
    assert_allclose(found.adjusted, y, rtol=1e-14)


@pytest.mark.parametrize("form", [None, "dynamic"])
@pytest.mark.parametrize("role", ["trend", "seasonal", "irregular"])
def test_regressors_go_where_they_are_sent(form, role):
    x = pd.DataFrame({"heat": np.random.default_rng(5).normal(size=192)}, MONTHS)
    y = monthly(extra=0.05 * x.heat.to_numpy())[0]
    found = seasonal_adjust(y, x=x, effects={role: Regression()}, form=form)
    assert found.coefficients["heat"].estimate == pytest.approx(0.05, abs=0.003)
    for name in ("trend", "seasonal", "irregular"):
        changes = np.log(getattr(found, name)).diff(12)[12:]
        slope = np.polyfit(x.heat.diff(12)[12:], changes, 1)[0]
        assert slope == pytest.approx(0.05 * (name == role), abs=0.005)


def test_a_known_intervention_is_not_found_again():
    y = monthly(extra=shocks())[0]
    found = seasonal_adjust(y, effects=Intervention("2015-07", "step"))
    assert list(found.outliers.query("abs(effect) > 0.05").kind) == ["pulse", "temporary"]
    assert_allclose(found.adjusted, shocked().adjusted, rtol=1e-3)


@pytest.mark.parametrize("form", ["log", "additive"])
def test_annual_totals_can_be_kept(form):
    y = monthly(extra=shocks())[0][3:-2]
    found = seasonal_adjust(y, keep_totals=True, form=form)
    totals = [series.groupby(y.index.year).sum()[1:-1] for series in (y, found.adjusted)]
    assert_allclose(*totals, rtol=1e-10)
    assert_allclose(found.adjusted, seasonal_adjust(y, form=form).adjusted, rtol=0.01)


def test_units_do_not_matter():
    found = seasonal_adjust(1e-9 * monthly(extra=shocks())[0])
    assert_allclose(1e9 * found.adjusted, shocked().adjusted, rtol=1e-6)


def test_a_frozen_model_takes_a_year_month_by_month(tmp_path):
    y, truth = monthly(extra=shocks() - 0.2 * (np.arange(192) >= 184))
    first = found = seasonal_adjust(y[:180])
    for t in range(180, 192):
        found.update(y[t : t + 1]).save(tmp_path / "a.json")
        found = pyssf.load(tmp_path / "a.json")
    assert found.params == first.params
    assert found.outliers.kind.iloc[-1] == "step"
    assert error(found, truth) < 0.005
    assert_allclose(found.adjusted, first.update(y[180:]).adjusted, rtol=1e-9)
    assert_allclose(found.refit().adjusted, seasonal_adjust(y).adjusted, rtol=1e-12)
    wrong = first.update(y[180:] * 1.5).update(y[180:], revise=True)
    assert_allclose(wrong.adjusted, found.adjusted, rtol=1e-9)
    assert_allclose(found.update(y[180:] * np.nan, revise=True).adjusted, found.adjusted, rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"outliers": False}, {"form": "dynamic"}])
def test_saved_and_pickled_ones_are_the_same(options, tmp_path):
    y = monthly(extra=shocks() + collapse())[0].mask(np.arange(192) % 37 == 5)
    found = seasonal_adjust(y, **options)
    found.save(tmp_path / "a.json")
    for other in pyssf.load(tmp_path / "a.json"), pickle.loads(pickle.dumps(found)):
        assert_allclose(other.interval("trend_cycle"), found.interval("trend_cycle"), rtol=1e-9)
        assert_allclose(other.forecast(5).mean, found.forecast(5).mean, rtol=1e-9)
        assert other.summary() == found.summary()


def test_many_series_are_each_as_alone(tmp_path):
    each = {"a": monthly(extra=shocks())[0], "b": monthly(1)[0], "short": monthly(2)[0][:9]}
    long = pd.concat(each, names=["unique_id", "ds"]).rename("y").reset_index()
    adjust_many(long[long.ds < MONTHS[-1]]).save(tmp_path / "all.json")
    many = pyssf.load(tmp_path / "all.json")
    assert "too short" in many.failures["short"]
    later = many.update(long[long.ds == MONTHS[-1]]).table()
    alone = seasonal_adjust(each["a"][:-1]).update(each["a"][-1:])
    assert_allclose(later[later.unique_id == "a"].adjusted, alone.adjusted, rtol=1e-12)
    assert list(later[later.unique_id == "b"].ds) == list(MONTHS)
    reviewed = many.update(long[long.ds == MONTHS[-1]]).refit()
    assert_allclose(reviewed["b"].adjusted, seasonal_adjust(each["b"]).adjusted, rtol=1e-12)
    assert list(reviewed.failures) == ["short"]


def test_weeks_are_tested_for_easter():
    weeks, rng = pd.date_range("2017-01-07", periods=365, freq="W-SAT"), np.random.default_rng(0)
    is_easter = np.array([(easter(week.year) - week.date()).days == 1 for week in weeks])
    truth = 1000 * np.exp(rng.normal(0, 0.004, 365).cumsum() + rng.normal(0, 0.01, 365))
    y = pd.Series(truth * np.exp(0.2 * np.cos(np.arange(365) / 52.18 * 2 * np.pi)), weeks)
    assert "easter" not in seasonal_adjust(y).coefficients
    found = seasonal_adjust(y * np.exp(0.2 * is_easter))
    assert found.coefficients["easter"].estimate == pytest.approx(0.2, abs=0.02)


def test_a_period_of_several_years_gets_a_note():
    quarters = monthly()[0].groupby(MONTHS.asfreq("Q")).sum()
    assert "a year has 4" in " ".join(seasonal_adjust(quarters, 12).notes)


@pytest.mark.parametrize("kind", ["weeks", "days", "six days"])
def test_weeks_and_days(kind, tmp_path):
    rng = np.random.default_rng(0)
    times = pd.date_range("2015", "2022" if kind == "weeks" else "2019", freq="D")
    times = {"weeks": times[::7], "days": times, "six days": times[times.day_of_week < 6]}[kind]
    angle = 2 * np.pi * (times - times[0]).days.to_numpy() / 365.25
    truth = 100 + rng.normal(0, 0.1, len(times)).cumsum() + rng.normal(0, 1, len(times))
    truth[len(times) // 2] += 30
    week = np.array([3, 1, 0, -1, 5, -8, 0])[times.day_of_week] * (kind != "weeks")
    found = seasonal_adjust(
        pd.Series(truth + 9 * np.sin(angle) + 4 * np.cos(3 * angle) + week, times)
    )
    assert found.adjusted.index.equals(times)
    assert error(found, truth) < 0.006
    assert list(found.outliers.query("abs(t_value) > 6").time) == [times[len(times) // 2]]
    found.save(tmp_path / "a.json")
    assert_allclose(pyssf.load(tmp_path / "a.json").adjusted, found.adjusted, rtol=1e-9)
    assert np.ptp(found.forecast(365).mean) > 20


def test_seasonality_that_is_left_is_noticed():
    y = monthly(seasonal=np.tile(PATTERN[::-1], 16) * (np.arange(192) >= 120))[0]
    found = seasonal_adjust(y[:120], outliers=False, seasonal="tandem").update(y[120:])
    tests = found.diagnostics().set_index("test").p_value
    assert tests.min() < 0.001 < shocked().diagnostics().p_value.min()


def test_revisions_and_sliding_spans_are_those_of_shorter_series():
    y, found = monthly(extra=shocks())[0], shocked()
    first = seasonal_adjust(y[:-2], form="log").adjusted.iloc[-1]
    revision = found.revisions(3).revision.iloc[0]
    assert revision == pytest.approx(100 * (found.adjusted.iloc[-3] / first - 1))
    a, b = (seasonal_adjust(span, form="log").seasonal for span in (y[-96:], y[-108:-12]))
    assert_allclose(found.sliding_spans(2).seasonal, 100 * np.expm1(abs(np.log(a / b))).dropna())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": pyssf.LocalLevel()}, "effects are Regression"),
        ({"effects": {"cycle": pyssf.Easter()}}, "effects go to"),
        ({"period": 12.5, "seasonal": "tandem"}, "one whole period"),
        ({"x": np.ones(5)}, "5"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        seasonal_adjust(monthly()[0], **options)


@pytest.mark.parametrize("form", ["log", "additive"])
@pytest.mark.parametrize("change", [-0.7, 1.5])
def test_a_feast_of_ones_own_keeps_the_level(change, form):
    rng, days = np.random.default_rng(0), pd.date_range("2008", "2023-12-31")
    starts = pd.date_range("2008", periods=16, freq="YS") + pd.to_timedelta(
        rng.integers(20, 50, 16), "D"
    )
    is_feast = days.isin([start + pd.Timedelta(days=k) for start in starts for k in range(7)])
    y = monthly()[0] * pd.Series(1 + change * is_feast, days).resample("MS").mean().to_numpy()
    result = seasonal_adjust(y, effects=pyssf.Holidays(dates={"feast": starts}, after=6), form=form)
    assert result.adjusted.sum() / y.sum() == pytest.approx(1, abs=0.002)
    assert (result.adjusted / result.trend).mean() == pytest.approx(1, abs=0.002)


def test_a_break_in_the_pattern_leaves_the_earlier_years_alone(tmp_path):
    moved = np.tile(np.log([1] * 10 + [1.25, 0.8]), 16) * (np.arange(192) >= 120)
    errors = []
    for seed in range(8):
        y, truth = monthly(seed, seasonal=moved)
        result = seasonal_adjust(y)
        errors.append(abs(np.log(result.adjusted / truth)).max())
    assert max(errors) < 0.03
    breaks = result.outliers.query("kind == 'seasonal'")
    assert breaks["time"].tolist() == [*MONTHS[130:132]]
    ahead = result.forecast(12).mean
    assert ahead.iloc[10] / ahead.iloc[11] == pytest.approx(y.iloc[-2] / y.iloc[-1], rel=0.05)
    result.save(tmp_path / "saved")
    assert_allclose(pyssf.load(tmp_path / "saved").adjusted, result.adjusted)


@pytest.mark.parametrize(
    "shape", [[0, 0, 0, 0.3, 1, 2.2, 3.2, 3.3, 1.5, 0.5, 0, 0], [0, 1, 3, 0.1]]
)
def test_closed_seasons_are_forecast_at_zero(shape):
    n, period = 12 * len(shape), len(shape)
    noise = 0.04 * np.random.default_rng(0).normal(size=n)
    y = 500 * np.exp(0.1 * np.arange(n) / period + noise) * np.tile(shape, 12)
    ahead, is_closed = seasonal_adjust(y[:-1], period).forecast(period + 1), np.equal(shape, 0)
    lower, upper = ahead.interval()
    assert lower.min() == 0
    assert not (ahead.mean + upper)[1:][is_closed].any()
    assert (ahead.mean[1:][~is_closed] > 0).all()
