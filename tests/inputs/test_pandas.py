"""Labels survive, and dates are read as dates."""

import numpy as np
import pandas as pd
import pytest
from support import UK, bsm

import pyssf

LEVEL = pyssf.ssf_local_level(1e-3, 1e-2)
CALENDARS = {
    "months": pd.period_range("1969-01", periods=43, freq="M"),
    "every other month": pd.period_range("1969-01", periods=43, freq="2M"),
    "quarters": pd.period_range("1969Q1", periods=43, freq="Q"),
    "month starts": pd.date_range("1969-01-01", periods=43, freq="MS"),
    "month ends": pd.date_range("1969-01-31", periods=43, freq="ME"),
    "last working days": pd.date_range("1969-01-31", periods=43, freq="BME"),
    "mid-months": pd.date_range("1969-01-15", periods=43, freq=pd.DateOffset(months=1)),
    "quarter ends": pd.date_range("1969-03-31", periods=43, freq="QE"),
    "years": pd.date_range("1969-01-01", periods=43, freq="YS"),
    "weeks": pd.date_range("2021-01-03", periods=43, freq="W"),
    "business days": pd.date_range("2021-01-04", periods=43, freq="B"),
    "days across summer time": pd.date_range("2021-03-10", periods=43, freq="D", tz="Europe/Oslo"),
    "hours across summer time": pd.date_range("2021-03-27", periods=43, freq="h", tz="Europe/Oslo"),
}


@pytest.mark.parametrize("dropped", [[], [1, 2, 20]])
@pytest.mark.parametrize("name", CALENDARS)
def test_the_frequency_is_found_gaps_become_missing_and_forecasts_are_dated(name, dropped):
    dates, kept = CALENDARS[name], np.delete(np.arange(40), dropped)
    y = pd.Series(UK[kept], pd.Index(list(dates[kept])), name="drivers")
    plain = np.where(np.isin(np.arange(40), dropped), np.nan, UK[:40])
    assert LEVEL.loglik(y) == LEVEL.loglik(plain)
    assert list(LEVEL.smooth(y).signal.index) == list(dates[:40])
    lower, _ = LEVEL.forecast(y, 3).interval()
    assert list(lower.index) == list(dates[40:])
    assert lower.name == "drivers"


def test_tables_are_labelled():
    y = pd.Series(UK, pd.RangeIndex(1900, 2092, name="year"))
    smoothed = bsm().smooth(y)
    assert (
        tuple(smoothed.state_var.columns)
        == tuple(bsm().filter(y).gain.columns)
        == bsm().state_names
    )
    assert smoothed.disturbance.columns[-1] == "irregular"
    assert bsm().forecast(y, 2).state.index.equals(pd.Index([2092, 2093]))

    both = pd.DataFrame({"front": UK, "rear": UK[::-1]})
    ssf = pyssf.Ssf(np.ones((3, 1)), np.eye(3))
    assert list(ssf.filter(both).innovation) == list(ssf.forecast(both, 1).var) == ["front", "rear"]
    assert list(ssf.smooth(both).disturbance) == ["state_0", "irregular_front", "irregular_rear"]


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (["2020-01-01", "2020-03-01", "2020-02-01"], "2020-02-01 00:00:00 follows 2020-03-01"),
        (["2020-01-01", "2020-02-01", "2020-02-01"], "2020-02-01 00:00:00 more than once"),
        (["2020-01-01", None, "2020-02-01"], "no date at position 1"),
        (["2020-01-01", "2020-01-08", "2020-01-18"], "follow no frequency: 2020-01-01"),
    ],
)
def test_bad_dates_are_named(dates, message):
    with pytest.raises(ValueError, match=message):
        LEVEL.loglik(pd.Series(UK[:3], pd.to_datetime(dates)))


def test_a_system_with_its_own_steps_takes_uneven_dates_as_they_are():
    days = np.array([0, 7, 7, 17, 40])
    y = pd.Series(UK[:5], pd.Timestamp("2020") + pd.to_timedelta(days, "D"))
    got = pyssf.ssf_spline(days, 1).smooth(y).signal
    assert got.index.equals(y.index)
    np.testing.assert_array_equal(got, pyssf.ssf_spline(days, 1).smooth(UK[:5]).signal)


def test_regressors_must_have_the_dates_of_y():
    dates = CALENDARS["months"]
    y, x = pd.Series(UK[:40], dates[:40]), pd.Series(UK[50:93], dates, name="price")
    ssf = LEVEL + pyssf.ssf_regression(x)
    assert list(ssf.forecast(y, 3).state) == ["level", "price"]
    with pytest.raises(
        ValueError, match="row 0 of y is dated 1969-02, but that of the regressors 1969-01"
    ):
        ssf.loglik(y[1:])
    with pytest.raises(ValueError, match="y skips the date 1969-06"):
        ssf.loglik(y.drop(dates[5]))
    with pytest.raises(ValueError, match="row 0 of the second system"):
        ssf + pyssf.ssf_regression(x[2:])


@pytest.mark.parametrize("spelling", ["%m/%d/%Y", "%b %Y"])
def test_unread_dates_may_not_fall(spelling):
    y = pd.Series(np.arange(24.0), pd.date_range("2020", periods=24, freq="MS").strftime(spelling))
    ssf = pyssf.ssf_local_level(1, 1)
    assert ssf.loglik(y) == ssf.loglik(y.to_numpy())
    with pytest.raises(ValueError, match="dates that fall"):
        ssf.smooth(y[::-1])
