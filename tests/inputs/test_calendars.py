"""Calendars that people keep are found, continued, updated and saved."""

import pickle
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar
from support import has_bad_data

import pyssf
from pyssf import Auto, Irregular, LocalLevel, Regression

LEVEL = LocalLevel(1) + Irregular(2)
N = 90
VALUES = 50 + np.random.default_rng(0).normal(size=N).cumsum()
TRADING = pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())


def each(dates, move):
    return pd.DatetimeIndex([move(date) for date in dates])


def retail(pattern, shift=0):
    """Years end on the Saturday nearest the end of January, and a 53rd week goes last."""
    ends = pd.date_range("2014", periods=25, freq="RE-N-JAN-SAT")
    weeks = np.cumsum([0, *pattern[:-1]])
    return pd.DatetimeIndex([end + pd.Timedelta(days=7 * w + shift) for end in ends for w in weeks])


def midnights(first, zone, step="D"):
    days = pd.date_range(first, periods=N, freq=step)
    return pd.DatetimeIndex(list(days.tz_localize(zone, np.ones(N, bool), "shift_forward")))


MONTHS = pd.date_range("2015-01", periods=N, freq="MS")
EXACT = {
    "4-4-5": retail((4, 4, 5) * 4)[5:],
    "4-5-4, by first days": retail((4, 5, 4) * 4, 1),
    "5-4-4": retail((5, 4, 4) * 4)[1:],
    "13 periods": retail((4,) * 13)[3:],
    "quarters of 13 weeks": retail((13,) * 4),
    "Berlin's days in UTC": midnights("2021-02-15", "Europe/Berlin").tz_convert("UTC"),
    "Berlin's months in UTC": midnights("2015", "Europe/Berlin", "MS").tz_convert("UTC"),
    "Sydney's weeks in naive UTC": midnights("2015", "Australia/Sydney", "W").tz_convert(None),
    "New York's closes in UTC": pd.bdate_range("2021-02-01 16:00", periods=N, normalize=False)
    .tz_localize("America/New_York")
    .tz_convert("UTC"),
    "UTC's days in Berlin": pd.date_range("2021-03-01", periods=N, tz="UTC").tz_convert(
        "Europe/Berlin"
    ),
    "a skipped midnight": midnights("2022-08-01", "America/Santiago"),
    "a skipped midnight ahead": midnights("2022-07-01", "America/Santiago"),
    "a repeated midnight": midnights("2022-10-01", "America/Havana"),
    "a repeated midnight ahead": midnights("2022-08-20", "America/Havana"),
    "a ZoneInfo": midnights("2021-02-01", zoneinfo.ZoneInfo("Europe/Berlin")),
    "third Wednesdays": pd.date_range("2015", periods=N, freq="WOM-3WED"),
    "last Fridays": each(MONTHS, pd.offsets.LastWeekOfMonth(weekday=4).rollforward),
    "twice a month": pd.date_range("2015", periods=N, freq="SMS"),
    "three days a week": pd.date_range(
        "2021", periods=N, freq=pd.offsets.CustomBusinessDay(weekmask="Mon Wed Fri")
    ),
}
FRIDAYS = pd.date_range("2020-03-06", periods=N, freq="W-FRI")
MONDAYS = pd.date_range("2020-03-02", periods=N, freq="W-MON")
# The dates, and those that they would be without holidays.
SHIFTED = {
    "weekly closes": (each(FRIDAYS, TRADING.rollback), FRIDAYS),
    "weekly surveys": (each(MONDAYS, TRADING.rollforward), MONDAYS),
    "first trading days": (
        each(MONTHS, TRADING.rollforward),
        each(MONTHS, pd.offsets.BDay().rollforward),
    ),
    "last trading days": (
        each(MONTHS + pd.offsets.MonthEnd(), TRADING.rollback),
        pd.date_range("2015", periods=N, freq="BME"),
    ),
    "pay days": (each(MONTHS.shift(14, "D"), pd.offsets.BDay().rollforward), MONTHS.shift(14, "D")),
}
CASES = {name: (times[:N], times[:N]) for name, times in EXACT.items()} | SHIFTED


@pytest.mark.parametrize("dropped", [[], [4, 5, 31]])
@pytest.mark.parametrize("name", CASES)
def test_found_continued_and_saved(name, dropped, tmp_path):
    dates, regular = CASES[name]
    whole = pd.Series(VALUES, pd.DatetimeIndex(list(dates)))
    y = whole.drop(dates[dropped])
    plain = np.where(np.isin(np.arange(N), dropped), np.nan, VALUES)
    n = 60 - len(dropped)
    fit = LEVEL.fit(y.iloc[:n])
    assert fit.loglik == LEVEL.fit(plain[:60]).loglik
    assert set(y.index[:n]) <= set(fit.components().mean.index)
    many = pyssf.fit_many(LEVEL, {"a": y.iloc[:n]})
    fit.save(tmp_path / "fit")
    many.save(tmp_path / "many")
    loaded = pyssf.load(tmp_path / "many")
    for copy in (fit, pyssf.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)), loaded[0]):
        assert list(copy.forecast(30).mean.index) == list(regular[60:])
        for row in range(60, 85):
            copy = copy.update(whole.iloc[row : row + 1])
        assert list(copy.forecast(5).mean.index) == list(regular[85:])
        assert copy.loglik == pytest.approx(LEVEL.fit(plain[:85]).loglik)
    later = loaded.update({"a": whole.iloc[62:80]}).forecast(10).table()
    assert list(later["time"]) == list(regular[80:])


@pytest.mark.parametrize("name", SHIFTED)
def test_regressors_may_have_either_dates(name):
    dates, regular = SHIFTED[name]
    x, model = np.sin(np.arange(N)), LEVEL + Regression()
    want = model.fit(VALUES[:60], x[:60]).forecast(30, x[60:]).mean
    for index in (dates, regular):
        prices = pd.DataFrame({"p": x}, index)
        fit = model.fit(pd.Series(VALUES, dates).iloc[:60], prices)
        np.testing.assert_allclose(fit.forecast(30, prices).mean, want)


def test_fiscal_years_without_a_53rd_week():
    dates = pd.Timestamp("2015-01-03") + pd.to_timedelta(np.cumsum([28, 28, 35] * 50), "D")
    assert list(LEVEL.fit(pd.Series(VALUES, dates[:N])).forecast(60).mean.index) == list(dates[N:])


def working_week(mask):
    return pd.date_range("2021-01-04", periods=N, freq=pd.offsets.CustomBusinessDay(weekmask=mask))


@pytest.mark.parametrize(
    ("dates", "period"),
    [
        *((CASES[name][0], 12) for name in ("4-4-5", "Berlin's months in UTC", "pay days")),
        (CASES["13 periods"][0], 13),
        (CASES["a skipped midnight"][0], 7),
        (CASES["three days a week"][0], 3),
        (working_week("Mon Tue Wed Thu Fri Sat"), 6),
        (working_week("Sun Mon Tue Wed Thu"), 5),
        (pd.date_range("2021-01-04 09:00", periods=N, freq="bh"), 8),
    ],
)
def test_the_season_is_found(dates, period):
    y = VALUES + 30 * (np.arange(N) % period == 1)
    ahead = Auto().fit(pd.Series(y, dates)).forecast(period).mean.to_numpy()
    assert (N + ahead.argmax()) % period == 1
    assert np.ptp(ahead) == pytest.approx(30, abs=6)


@pytest.mark.parametrize(
    "step",
    [
        pd.offsets.CustomBusinessDay(
            calendar=np.busdaycalendar("Sun Mon Tue Wed Thu", ["2021-07-20"])
        ),
        pd.offsets.CustomBusinessMonthEnd(calendar=np.busdaycalendar("Sun Mon Tue Wed Thu")),
        pd.offsets.CustomBusinessHour(weekmask="Tue Wed Sat", start="10:00", end="13:00"),
        pd.offsets.FY5253(weekday=5, startingMonth=1, variation="nearest"),
        pd.offsets.FY5253Quarter(weekday=5, startingMonth=1, qtr_with_extra_week=4),
        TRADING,
    ],
    ids=lambda step: type(step).__name__,
)
def test_a_declared_frequency_survives_a_file(step, tmp_path):
    dates = pd.date_range("2021-05-03", periods=N, freq=step)
    LEVEL.fit(pd.Series(VALUES, dates).iloc[:30]).save(tmp_path / "fit")
    assert list(pyssf.load(tmp_path / "fit").forecast(60).mean.index) == list(dates[30:])


def test_months_in_utc_are_the_local_ones():
    model, dates = (
        LEVEL + pyssf.TradingDay() + pyssf.Intervention("2017-03", "step"),
        EXACT["Berlin's months in UTC"],
    )
    want = model.fit(pd.Series(VALUES, MONTHS)).loglik
    assert model.fit(pd.Series(VALUES, dates)).loglik == want


@pytest.mark.parametrize("seed", range(20))
def test_random_dates_are_still_refused(seed):
    rng = np.random.default_rng(seed)
    days = rng.integers(*[(4, 11), (20, 41), (2, 90), (26, 37)][seed % 4], 30).cumsum()
    with pytest.raises(ValueError, match="follow no frequency"):
        LEVEL.fit(pd.Series(VALUES[:30], pd.Timestamp("2020") + pd.to_timedelta(days, "D")))


@pytest.mark.parametrize(
    ("dates", "new"), [(MONTHS, "2022-06-30"), (MONTHS, "2022-07-28"), (MONDAYS, "2021-11-21")]
)
def test_another_convention_is_no_holiday(dates, new):
    with pytest.raises(ValueError, match="only later|not among"):
        LEVEL.fit(pd.Series(VALUES, dates)).update(pd.Series([1.0], [pd.Timestamp(new)]))


@pytest.mark.parametrize("spelling", ["%m/%d/%Y", "%d.%m.%Y", "%b %Y", "%B %Y", "%m/%Y", "%b-%y"])
@has_bad_data
def test_dates_as_text(spelling):
    y = pd.Series(VALUES, MONTHS.strftime(spelling))
    fit = LEVEL.fit(y.drop(y.index[7]).iloc[:-3]).update(y.iloc[-2:])
    assert fit.loglik == pytest.approx(
        LEVEL.fit(np.where(np.isin(range(N), [7, N - 3]), np.nan, y)).loglik
    )
    assert fit.forecast(1).mean.index[0] == pd.Timestamp("2022-07-01")
    with pytest.raises(ValueError, match="must rise"):
        LEVEL.fit(y.sort_index())
    assert pyssf.fit_many(LEVEL, [y, y.sort_index()]).status.tolist() == ["converged", "failed"]


@pytest.mark.parametrize(
    "labels",
    [[f"week {t}" for t in range(12)], [str(t) for t in range(12)], MONTHS[:12].strftime("%b")],
    ids=lambda labels: labels[0],
)
def test_other_labels_sorted_as_words(labels):
    y = pd.Series(VALUES[:12], labels)
    assert LEVEL.fit(y).loglik == LEVEL.fit(VALUES[:12]).loglik
    with pytest.warns(UserWarning, match="alphabetical order"):
        LEVEL.fit(y.sort_index())


def test_a_stray_century_is_named():
    dates = MONTHS.as_unit("s").insert(N, pd.Timestamp("9999-12-01"))
    with pytest.raises(ValueError, match="9999-12-01.* centuries"):
        LEVEL.fit(pd.Series([*VALUES, 1], dates))
