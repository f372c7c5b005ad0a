"""Interventions and trading days, against regressors made by hand."""

import calendar
import datetime

import numpy as np
import pandas as pd
import pytest
from support import NILE, UK

from pyssf import Intervention, Irregular, LocalLevel, TradingDay

BASE = LocalLevel(1e-3) + Irregular(3e-3)
STARTS = pd.date_range("1969-01", periods=len(UK), freq="MS")
INDEXES = [
    STARTS,
    STARTS + pd.offsets.MonthEnd(),
    STARTS.to_period(),
    STARTS.tz_localize("Asia/Tokyo"),
]


def regressors(component, y):
    return (BASE + component).fit(y).ssf.phi[:, -1, 1:]


@pytest.mark.parametrize("index", INDEXES, ids=["start", "end", "period", "zone"])
@pytest.mark.parametrize(
    "at",
    [
        "1983-02",
        169,
        "1983-02-15",
        pd.Timestamp("1983-02-01"),
        pd.Period("1983-02"),
        datetime.date(1983, 2, 1),
        np.datetime64("1983-02"),
    ],
    ids=repr,
)
def test_every_way_to_name_a_month(index, at):
    column = regressors(Intervention(at, "pulse"), pd.Series(UK, index))[:, 0]
    assert np.flatnonzero(column).tolist() == [169]


def test_kinds_and_their_continuation():
    want = {"pulse": [0, 1, 0, 0, 0], "step": [0, 1, 1, 1, 1], "slope": [0, 1, 2, 3, 4]}
    for kind, values in want.items():
        fit = (BASE + Intervention(98, kind)).fit(UK[:100])
        assert fit.ssf.phi[97:, -1, 1].tolist() == values[:3]
        ahead = fit.forecast(2)
        effect = ahead.mean - ahead.state[:, 0]
        assert effect == pytest.approx(
            fit.coefficients[f"{kind}_98"].estimate * np.array(values[3:])
        )


@pytest.mark.parametrize("at", [1899, "1899"])
def test_integer_labels(at):
    column = regressors(Intervention(at), pd.Series(NILE, np.arange(1871, 1971)))[:, 0]
    assert column.argmax() == 28


@pytest.mark.parametrize(
    ("component", "y", "message"),
    [
        (Intervention("1990"), pd.Series(UK, STARTS), "lies outside y, which runs from 1969"),
        (Intervention("1950"), pd.Series(UK, STARTS), "lies outside"),
        (Intervention(1983), pd.Series(UK, STARTS), "write a date as a string"),
        (Intervention("soon"), pd.Series(UK, STARTS), "cannot read 'soon'"),
        (Intervention("1983"), UK, "needs y with dates"),
        (Intervention(-1), UK, "row 0 to 191"),
        (TradingDay(), UK, "monthly or quarterly"),
        (TradingDay(), pd.Series(UK, pd.date_range("2000", periods=192, freq="W")), "monthly or"),
    ],
)
def test_what_cannot_be_placed(component, y, message):
    with pytest.raises(ValueError, match=message):
        (BASE + component).fit(y)


def by_hand(months):
    days = np.zeros(7)
    for year, month in months:
        for day in range(1, 1 + calendar.monthrange(year, month)[1]):
            days[calendar.weekday(year, month, day)] += 1
    leap = sum(calendar.isleap(year) - 0.25 for year, month in months if month == 2)
    return [*(days[:6] - days[6]), leap]


@pytest.mark.parametrize("index", INDEXES, ids=["start", "end", "period", "zone"])
def test_monthly_trading_days(index):
    want = np.array([by_hand([(date.year, date.month)]) for date in STARTS])
    np.testing.assert_array_equal(regressors(TradingDay(), pd.Series(UK, index)), want)
    one = regressors(TradingDay("weekdays", leap_year=False), pd.Series(UK, index))[:, 0]
    np.testing.assert_array_equal(one, want[:, :5].sum(axis=1) - 2.5 * want[:, 5])


@pytest.mark.parametrize("form", ["period", "start", "end"])
def test_quarterly_trading_days(form):
    quarters = pd.period_range("1890Q1", periods=len(UK), freq="Q")
    index = quarters if form == "period" else quarters.to_timestamp(how=form).normalize()
    want = [by_hand([(q.year, q.month - k) for k in range(3)]) for q in quarters]
    np.testing.assert_array_equal(regressors(TradingDay(), pd.Series(UK, index)), want)
