"""Holidays and Easter, beside regressors made by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest

import pyssf
from pyssf import Easter, Holidays, Irregular, LocalLevel, Regression

LEVEL = LocalLevel() + Irregular()
DAYS = pd.date_range("2017-01-01", "2021-12-31")
THANKSGIVING = (DAYS.month == 11) & (DAYS.day_of_week == 3) & (DAYS.day >= 22) & (DAYS.day <= 28)
X = pd.DataFrame({"day": THANKSGIVING, "after": np.roll(THANKSGIVING, 1)}, DAYS) * 1.0
Y = 100 + X @ [-40, 60] + np.random.default_rng(0).normal(size=len(DAYS))
PAST, STEPS = Y[:"2021-10"], 61
EASTER_SUNDAYS = ["2016-03-27", "2017-04-16", "2018-04-01", "2019-04-21", "2020-04-12"]


@pytest.mark.parametrize(
    "part",
    [
        Holidays("US", names=["Thanksgiving Day"], after=1),
        Holidays(dates={"thanksgiving_day": DAYS[THANKSGIVING]}, after=1),
    ],
    ids=["a country's", "own dates"],
)
def test_holidays_are_their_dummies_and_go_on_by_themselves(part, tmp_path):
    fit, by_hand = (LEVEL + part).fit(PAST), (LEVEL + Regression()).fit(PAST, X)
    want = by_hand.forecast(STEPS, X)
    assert fit.coefficients["thanksgiving_day+1"] == pytest.approx(by_hand.coefficients["after"])
    fit.save(tmp_path / "fit.json")
    pyssf.fit_many(LEVEL + part, [PAST]).save(tmp_path / "many.npz")
    many = pyssf.load(tmp_path / "many.npz")
    for copy in (fit, pyssf.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)), many):
        assert copy.model == LEVEL + part
        np.testing.assert_allclose(np.ravel(copy.forecast(STEPS).mean), want.mean, 1e-7)


def test_auto_takes_a_whole_calendar():
    with pytest.warns(pyssf.IdentificationWarning, match="never shows juneteenth"):
        fit = (pyssf.Auto() + Holidays("US", after=1)).fit(PAST[:"2020-10"])
    ahead = fit.forecast(420)
    assert abs(ahead.mean - Y).max() < 5
    assert np.isfinite(ahead.var).all()


def test_a_week_has_its_share_of_the_window():
    weeks = Y["2017-01-02":"2021-12-26"].resample("W").sum()
    fit = (LEVEL + Holidays("US", names=["thanksgiving_day"], after=1)).fit(weeks)
    assert fit.coefficients["thanksgiving_day"].estimate == pytest.approx(20, abs=4)


def test_easter_is_the_share_of_its_days_in_each_month_less_the_long_run_mean():
    months = pd.period_range("2016-01", "2020-12", freq="M")
    days = pd.to_datetime(
        [pd.Timestamp(s) - pd.Timedelta(days=k + 1) for s in EASTER_SUNDAYS for k in range(8)]
    )
    shares = days.to_period("M").value_counts().reindex(months, fill_value=0) / 8
    x = shares - 0.382 * (months.month == 3) - 0.618 * (months.month == 4)  # X-13's means
    y = pd.Series(5 * x + np.random.default_rng(0).normal(size=60), months)
    got, want = (LEVEL + Easter()).fit(y), (LEVEL + Regression()).fit(y, {"easter": x.to_numpy()})
    assert got.loglik == pytest.approx(want.loglik, abs=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Holidays(), "needs a country"),
        (lambda: Holidays("Atlantis"), "has no holidays"),
        (lambda: Holidays("US", names=["Boxing Day"]), "it has .*christmas_day"),
        (lambda: Holidays(dates=["someday"]), "dates must be like"),
        (lambda: Easter(0, 0), "between 1 and 120"),
        (lambda: (LEVEL + Easter()).fit(np.arange(30.0)), "needs y with dates"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
