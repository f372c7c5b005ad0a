"""An update judges rows: a bad one is set aside and logged, and harms no other row or series."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pyssf
from pyssf import Auto, DataWarning, Irregular, LocalLevel, Regression, fit_many

LEVEL = LocalLevel(0.1) + Irregular(1.0)
DAYS, N = pd.date_range("2023-01-02", periods=500), 60


def table_of(ids="abc", times=DAYS):
    rng, rows = np.random.default_rng(0), pd.MultiIndex.from_product([list(ids), times])
    table = rows.to_frame(index=False, name=["id", "time"])
    price = rng.normal(size=len(table)).round(2)
    return table.assign(value=(50 - 2 * price + rng.normal(size=len(table))).round(2), price=price)


TABLE = table_of()
PLAIN = TABLE.drop(columns="price")


def days(table, first, stop=None):
    return table[table.time.isin(DAYS[first : stop or first + 1])].reset_index(drop=True)


def stored(many):
    table = many.predict().table()
    return table.set_index(["id", "time"])["actual"].dropna()


def values(table):
    return table.set_index(["id", "time"])["value"].sort_index().rename("actual")


def told_once(call, match):
    with pytest.warns(DataWarning, match=match) as caught:
        result = call()
    assert [warning.filename for warning in caught] == [__file__]
    return result


def with_cell(column, cell):
    def spoil(week):
        week = week.astype({column: object})
        week.loc[3, column] = cell
        return week

    return spoil


SPOILS = {
    "infinite": (with_cell("value", np.inf), "inf was set aside: the new y is infinite"),
    "text": (with_cell("value", "12 kg"), "value is '12 kg'; expected a number"),
    "no regressor": (with_cell("price", np.nan), "x is nan in price"),
    "infinite regressor": (with_cell("price", -np.inf), "x is -inf in price"),
    "text regressor": (with_cell("price", "tbd"), "price is 'tbd'"),
    "no time": (with_cell("time", None), "the row has no time"),
    "no date": (with_cell("time", "2023-02-31"), "'2023-02-31' is not a time"),
    "unclear date": (with_cell("time", "03/06/2023"), "not like the others"),
    "other zone": (with_cell("time", pd.Timestamp("2023-03-06", tz="UTC")), "not like the others"),
    "wrong year": (with_cell("time", pd.Timestamp("2024-03-06")), "far beyond the others"),
    "wrong month": (with_cell("time", pd.Timestamp("2023-04-06")), "far beyond the others"),
    "wrong century": (with_cell("time", pd.Timestamp("2223-03-06")), "far beyond the others"),
    "before the start": (with_cell("time", pd.Timestamp("2022-03-06")), "not among the fit's"),
    "between steps": (with_cell("time", pd.Timestamp("2023-03-06 12:00")), "not among the fit's"),
    "no id": (with_cell("id", None), "the row has no id"),
    "unknown id": (with_cell("id", "aa"), "no series 'aa'; add=True"),
}


@pytest.mark.parametrize("revise", [False, True])
@pytest.mark.parametrize("name", SPOILS)
def test_a_bad_row_costs_only_itself(name, revise, tmp_path):
    (spoil, why), week = SPOILS[name], days(TABLE, N, N + 7)
    many = fit_many(LEVEL + Regression(), days(TABLE, 0, N))
    after = told_once(lambda: many.update(spoil(week), revise=revise), "1 row of 1 series")
    clean = many.update(week.drop(3))
    np.testing.assert_allclose(after.loglik, clean.loglik, rtol=1e-12)
    pd.testing.assert_frame_equal(
        after.forecast(3, TABLE).table(), clean.forecast(3, TABLE).table()
    )

    after.save(tmp_path / "many")
    again = told_once(
        lambda: pyssf.load(tmp_path / "many").update(spoil(week), revise=revise), "1 row"
    )
    later = pickle.loads(pickle.dumps(again.update(days(TABLE, N + 7))))
    ((event, detail),) = later.log()[["event", "detail"]].to_numpy()
    assert event == "rejected"
    assert why in detail
    mended = later.update(week)
    pd.testing.assert_series_equal(stored(mended), values(days(TABLE, 0, N + 8)))


@pytest.mark.parametrize(
    "name", ["infinite", "text", "no regressor", "no time", "wrong year", "between steps"]
)
def test_a_new_series_is_judged_by_rows_too(name):
    many = fit_many(LEVEL + Regression(), days(TABLE[TABLE.id != "a"], 0, N))
    rows = pd.concat(
        [days(TABLE[TABLE.id == "a"], N - 9, N + 1), days(TABLE[TABLE.id != "a"], N)],
        ignore_index=True,
    )
    doubled = pd.concat([SPOILS[name][0](rows), rows[5:]])
    after = told_once(lambda: many.update(doubled, add=True), "1 row of 1 series")
    pd.testing.assert_series_equal(stored(after)["a"], values(rows.drop(3))["a"])
    assert list(after.log().id) == ["a"]


def test_copies_count_once_and_rows_that_disagree_not_at_all():
    many, night = fit_many(LEVEL + Regression(), days(TABLE, 0, N)), days(TABLE, N)
    blank, plan = night.assign(value=np.nan), pd.concat([TABLE.drop(columns="value")] * 2)
    want = many.update(night).loglik
    np.testing.assert_array_equal(many.update(pd.concat([blank, night, night])).loglik, want)
    np.testing.assert_array_equal(many.update(night.drop(columns="price"), plan).loglik, want)
    np.testing.assert_array_equal(many.forecast(2, plan).mean, many.forecast(2, TABLE).mean)
    for column in ("value", "price"):
        other = night[:1].assign(**{column: 7.0})
        after = told_once(lambda o=other: many.update(pd.concat([night, o])), "2 rows of 1 series")
        np.testing.assert_allclose(after.loglik, [many.loglik[0], *want[1:]])
        assert after.log().detail.str.contains("the same time and other values").all()


@pytest.mark.parametrize(
    "options",
    [{}, {"revise": True}, {"limit": 3}, {"revise": True, "limit": 3, "add": True}],
    ids=str,
)
def test_a_night_sent_twice_changes_nothing(options):
    week = days(PLAIN, N, N + 7)
    week.loc[2, "value"] = 500
    once = fit_many(Auto(), days(PLAIN, 0, N)).update(week, **options)
    twice = once.update(week, **options)
    pd.testing.assert_frame_equal(twice.forecast(3).table(), once.forecast(3).table())
    pd.testing.assert_frame_equal(twice.log(), once.log())
    fit, y = once.by_id("a"), values(week)["a"]
    assert fit.update(y, **{k: v for k, v in options.items() if k != "add"}).loglik == fit.loglik


def test_a_seen_value_is_replaced_only_on_request():
    many, night = fit_many(LEVEL, days(PLAIN, 0, N)), days(PLAIN, N - 1, N + 1)
    old, night.loc[0, "value"] = night.value[0], 44.5
    kept = told_once(lambda: many.update(night), "revise=True replaces")
    assert (stored(kept)["a"].iloc[-2:] == [old, night.value[1]]).all()
    revised = kept.update(night, revise=True)
    assert list(revised.log().event) == ["rejected", "revised"]
    assert revised.log().detail[1] == f"44.5 replaced {old}"
    with pytest.raises(ValueError, match="revise=True replaces"):
        many.by_id("a").update(values(night)["a"])


def test_a_blank_erases_nothing():
    many, night = fit_many(LEVEL + Regression(), days(TABLE, 0, N)), days(TABLE, N - 3, N)
    for blank in (["value"], ["price"], ["value", "price"]):
        after = many.update(night.assign(**dict.fromkeys(blank, np.nan)), revise=True)
        np.testing.assert_array_equal(after.loglik, many.loglik)
        assert after.log().empty
    joint = LEVEL.fit(wide := values(days(PLAIN, 0, N)).unstack("id"))
    revised = wide.copy()
    revised.iloc[-1, 0] = 40
    after = joint.update(revised[-2:].where(revised != wide), revise=True)
    assert after.loglik == pytest.approx(LEVEL.fit(revised, fixed=joint.params).loglik)
    assert list(after.log().detail) == [f"a: 40 replaced {wide.iloc[-1, 0]}"]


def test_a_late_row_needs_its_regressors():
    many = fit_many(LEVEL + Regression(), days(TABLE, 0, N)).update(days(TABLE, N + 1))
    late = days(TABLE, N).assign(price=[np.nan, 0.5, 0.5])
    after = told_once(lambda: many.update(late), "1 row of 1 series")
    assert list(after.log().event) == ["rejected", "revised", "revised"]
    assert after.loglik[0] == pytest.approx(many.loglik[0])


@pytest.mark.parametrize("convert", [lambda rows: rows, pl.from_pandas], ids=["pandas", "Polars"])
def test_withdrawn_values_are_missing(convert):
    past = days(PLAIN, 0, N).set_axis(["shop", "day", "sold"], axis=1)
    many, wrong = fit_many(LEVEL, convert(past)), past.loc[[5, N - 1, N + 7]]
    after = many.withdraw(convert(wrong[["shop", "day"]]))
    want = fit_many(LEVEL, past.assign(sold=past.sold.mask(past.index.isin(wrong.index))))
    np.testing.assert_allclose(after.forecast(2).mean, want.forecast(2).mean)
    assert list(after.log()["detail"]) == [f"{value} was withdrawn" for value in wrong.sold]
    np.testing.assert_array_equal(many.withdraw(after.log()).loglik, after.loglik)
    assert many.by_id("a").withdraw(list(wrong.day[:2])).loglik == pytest.approx(want.loglik[0])
    assert LEVEL.fit(past.sold[:N].to_numpy()).withdraw([5, N - 1]).loglik == pytest.approx(
        want.loglik[0]
    )
    with pytest.raises(ValueError, match="nothing to withdraw"):
        many.withdraw(convert(wrong.assign(day=DAYS[N])))
    with pytest.raises(ValueError, match="only 0 of the 1 times"):
        many.by_id("a").withdraw("2030-01-01")


def test_the_log_tells_what_was_limited_and_refitted(tmp_path):
    y = values(days(PLAIN, 0, N + 2))["a"]
    y.iloc[N] = 500
    fit = LEVEL.fit(y[:N]).update(y[N : N + 1], limit=3).update(float(y.iloc[-1])).refit()
    fit.save(tmp_path / "fit")
    log = pyssf.load(tmp_path / "fit").log()
    assert list(log.columns) == ["id", "time", "event", "detail"]
    assert list(zip(log.time, log.event, strict=True)) == [
        (DAYS[N], "limited"),
        (DAYS[N + 1], "refitted"),
    ]
    assert log.detail[0].startswith("500 was taken as 5")
    assert list(LEVEL.fit(y[:N].to_numpy()).update(500.0, limit=3).log()["time"]) == [N]


def test_only_the_impossible_one_of_several_values_is_set_aside():
    counts = days(PLAIN, 0, N + 5).round({"value": 0})
    many, week = (
        fit_many(LocalLevel(), days(counts, 0, N), family="poisson"),
        days(counts, N, N + 5),
    )
    week.loc[1, "value"] = -3
    after = told_once(lambda: many.update(week), "expected a count")
    np.testing.assert_allclose(after.loglik, many.update(week.drop(1)).loglik)
    constant = LocalLevel(0.0) + Irregular(0.0)
    many = fit_many(constant, {"a": [3.0] * 5, "b": [4.0] * 5})
    after = told_once(lambda: many.update({"a": [3.0, 9, 3], "b": [4.0] * 3}), "1 row of 1 series")
    np.testing.assert_array_equal(after.predict().table()["actual"][5:8], [3, np.nan, 3])


@pytest.mark.parametrize(
    ("ids", "retyped"),
    [
        ([1, 2, 3], [1.0, 2.0, 3.0]),
        ([1, 2, 3], ["1", "2", "3.0"]),
        (["1", "002", "3"], [1, 2, 3.0]),
    ],
)
def test_ids_and_cells_may_come_in_other_types(ids, retyped, tmp_path):
    table = PLAIN.assign(id=PLAIN.id.map(dict(zip("abc", ids, strict=True))))
    many, night = fit_many(LEVEL, days(table, 0, N)), days(table, N)
    folder = pyssf.BatchFolder.fit(LEVEL, days(table, 0, N), tmp_path, partitions=3)
    came = pd.DataFrame(
        {
            "id": retyped,
            "time": night.time.dt.strftime("%d %b %Y"),
            "value": night.value.astype(str),
        }
    )
    folder.update(came, add=True)
    for after in (many.update(came, add=True), pyssf.load(tmp_path, ids)):
        assert after.ids == ids
        np.testing.assert_allclose(after.loglik, many.update(night).loglik)
    assert len(pyssf.load(tmp_path)) == 3


def test_texts_that_spell_one_number_are_two_series():
    table = PLAIN.assign(id=PLAIN.id.map({"a": "7", "b": "07", "c": "007"}))
    many = fit_many(LEVEL, days(table[table.id != "007"], 0, N))
    assert many.update(days(table, 0, N + 1), add=True).ids == ["7", "07", "007"]


STEPS = {
    "D": "2023-01-02",
    "h": "2023-01-02",
    "W-MON": "2010-01-04",
    "MS": "1990-01-01",
    "QS": "1970-01-01",
}


@pytest.mark.parametrize("absent", ["missing", "zero"])
@pytest.mark.parametrize("ids", ["ab", "abcdefghijkl"])
@pytest.mark.parametrize("step", STEPS)
def test_a_mistyped_year_moves_no_clock(step, ids, absent):
    times = pd.date_range(STEPS[step], periods=N + 2, freq=step)
    table = table_of(ids, times).drop(columns="price")
    many, night = (
        fit_many(LEVEL, table[table.time < times[N]], absent=absent),
        table[table.time == times[N]],
    )
    typo = night.assign(time=night.time.mask(night.id == "a", times[N] + pd.DateOffset(years=1)))
    after = told_once(lambda: many.update(typo, revise=True), "far beyond")
    assert set(after.forecast(1).table().time) == {times[N + 1]}
    np.testing.assert_array_equal(after.loglik[1:], many.update(night).loglik[1:])
    for alone in (typo[:1], night.assign(time=typo.time.iloc[0]))[
        : 1 + (step != "QS" or absent == "zero")
    ]:
        with pytest.raises(ValueError, match="far beyond"):
            many.update(alone)


def test_a_fresh_table_gets_no_zeros_from_a_mistyped_year(tmp_path):
    past = days(PLAIN, 0, N)
    typo = pd.concat([past, past[:1].assign(time=DAYS[400])])
    want = fit_many(LEVEL, past).forecast(1).table()
    many = told_once(lambda: fit_many(LEVEL, typo, absent="zero"), "far from the others")
    told_once(
        lambda: pyssf.BatchFolder.fit(LEVEL, typo, tmp_path, partitions=2, absent="zero"), "1 row"
    )
    for batch in (many, pyssf.load(tmp_path, ["a", "b", "c"])):
        pd.testing.assert_frame_equal(batch.forecast(1).table(), want)
        assert list(batch.log().time) == [DAYS[400]]


@pytest.mark.parametrize("absent", ["missing", "zero"])
def test_an_outage_is_no_mistake(absent):
    many = fit_many(LEVEL, days(PLAIN, 0, N), absent=absent)
    after = many.update(pd.concat([days(PLAIN, N - 1), days(PLAIN, N + 90)[1:]]))
    assert set(after.forecast(1).table().time) == {DAYS[N + 91]}
    blanks = days(PLAIN, N, N + 400).query("id == 'a'").assign(value=np.nan)
    bridged = many.update(pd.concat([blanks, days(PLAIN, N + 400)]))
    assert len(stored(bridged)["a"]) == N + 1


@pytest.mark.parametrize("seed", range(10))
def test_the_long_pauses_of_slow_items_are_no_mistakes(seed):
    sales = PLAIN[np.random.default_rng(seed).random(len(PLAIN)) < 0.04]
    sales = pd.concat([days(PLAIN, 0), sales]).drop_duplicates(["id", "time"])
    many = fit_many(LEVEL, days(sales, 0, 380), frequency="D", absent="zero")
    for first in range(380, 500, 30):
        many = many.update(days(sales, first, first + 30))
    pd.testing.assert_series_equal(stored(many)[lambda y: y > 0], values(sales))


def test_a_late_sale_takes_the_place_of_its_zero():
    many = fit_many(LEVEL, days(PLAIN, 0, N), absent="zero").update(days(PLAIN, N)[1:])
    assert stored(many)["a", DAYS[N]] == 0
    pd.testing.assert_series_equal(
        stored(many.update(days(PLAIN, N))), values(days(PLAIN, 0, N + 1))
    )


@pytest.mark.parametrize("absent", ["missing", "zero"])
@pytest.mark.parametrize("is_alone", [False, True])
@pytest.mark.parametrize("days_ahead", [3, 7])
def test_a_date_that_is_wrong_by_days_moves_only_its_series_until_it_is_withdrawn(
    days_ahead, is_alone, absent, tmp_path
):
    many, night = fit_many(LEVEL, days(PLAIN, 0, N), absent=absent), days(PLAIN, N)
    typo, want = night[:1].assign(time=DAYS[N + days_ahead]), many.update(night)
    after = want.update(typo) if is_alone else many.update(pd.concat([night, typo]))
    pd.testing.assert_frame_equal(after.forecast(2).table()[2:], want.forecast(2).table()[2:])
    after.withdraw(typo).save(tmp_path / "many")
    after = pyssf.load(tmp_path / "many")
    for t in range(N + 1, N + 10):
        pd.testing.assert_frame_equal(after.forecast(2).table(), want.forecast(2).table())
        after, want = after.update(days(PLAIN, t)), want.update(days(PLAIN, t))


def test_neither_a_new_series_nor_a_row_between_steps_moves_the_clock():
    many = fit_many(LEVEL, days(PLAIN, 0, N), absent="zero")
    rows = pd.concat([days(PLAIN, N), days(PLAIN, N, N + 20)[:20].assign(id="new")])
    assert set(many.update(rows, add=True).forecast(1).table().time[:3]) == {DAYS[N + 1]}
    rows = pd.concat(
        [days(PLAIN, N), days(PLAIN, N)[:1].assign(time=DAYS[N] + pd.Timedelta("36h"))]
    )
    after = told_once(lambda: fit_many(LEVEL, days(PLAIN, 0, N)).update(rows), "1 row")
    assert set(after.forecast(1).table().time) == {DAYS[N + 1]}


def test_a_loop_of_single_rows_gets_over_an_outage(tmp_path):
    folder = pyssf.BatchFolder.fit(LEVEL, days(PLAIN, 0, N), tmp_path, partitions=2)
    rows = days(PLAIN, N + 17, N + 21).sort_values("time")
    for row in range(2):
        told_once(lambda row=row: folder.update(rows[row : row + 1]), "far beyond")
    for row in range(2, len(rows)):
        folder.update(rows[row : row + 1])
    assert len(stored(pyssf.load(tmp_path))) == 3 * N + len(rows) - 2
    assert set(folder.forecast(1).compute().time) == {DAYS[N + 21]}


@pytest.mark.filterwarnings("ignore:1 series could not be fitted")
@pytest.mark.parametrize(
    "model",
    [LocalLevel() + Irregular() + Regression(), Auto() + pyssf.Easter()],
    ids=["level", "auto"],
)
def test_the_history_of_a_new_series_may_come_later(model, tmp_path):
    others, new = days(TABLE, 0, 130).query("id != 'a'"), days(TABLE, 0, 130).query("id == 'a'")
    options = {"x": "price", "add": True}
    many = fit_many(model, others, "price").update(new[-1:], **options)
    folder = pyssf.BatchFolder.fit(model, others, tmp_path, "price")
    folder.update(new[-1:], **options), folder.update(new[:-3], **options)
    want = fit_many(model, new.drop(new.index[-3:-1]), "price").forecast(2, TABLE).table()
    for after in (many.update(new[:-3], **options), pyssf.load(tmp_path)):
        got = after.forecast(2, TABLE).table()[-2:].reset_index(drop=True)
        pd.testing.assert_frame_equal(got, want)
    with pytest.raises(ValueError, match="to start earlier, fit the series again"):
        many.update(new[:1], **options)


def test_a_revised_regressor_is_logged():
    many, night = fit_many(LEVEL + Regression(), days(TABLE, 0, N)), days(TABLE, N - 1)[:1]
    log = many.update(night.assign(price=9.5), revise=True).log()
    assert list(log.detail) == [f"price: 9.5 replaced {night.price[0]}"]


def test_the_log_of_polars_has_rows_without_ids():
    table = PLAIN.assign(item=1)
    many = fit_many(LEVEL, pl.from_pandas(days(table, 0, N)), id=["id", "item"], value="value")
    night = pl.from_pandas(days(table, N).assign(id=["a", "b", None], value=[np.inf, 1, 2]))
    log = told_once(lambda: many.update(night), "2 rows").log()
    assert log.select("id", "item").rows() == [("a", 1), (None, None)]


def test_days_without_a_zone_are_the_series_own_and_empty_days_to_come_are_none():
    wide = values(days(PLAIN, 0, N + 9)).unstack("id")
    many = fit_many(LEVEL, wide[:N].tz_localize("Asia/Tokyo"))
    after = many.update(wide[N:].where(wide < 0).combine_first(wide[N : N + 1]))
    assert list(after.forecast(1).mean) == [DAYS[N + 1].tz_localize("Asia/Tokyo")]


def test_one_series_that_runs_ahead_takes_no_other_along():
    table = table_of("abcdefghijkl").drop(columns="price")
    many = fit_many(LEVEL, days(table, 0, N), absent="zero")
    many = many.update(pd.concat([days(table, N), days(table, N + 1, 300).query("id == 'a'")]))
    ahead = many.forecast(1).table().set_index("id").time
    assert ahead["a"] == DAYS[300]
    assert set(ahead.drop("a")) == {DAYS[N + 1]}


@pytest.mark.parametrize("model", [LEVEL + Regression(), Auto()], ids=["level", "auto"])
def test_a_series_that_misses_nights_is_forecast_with_the_others(model, tmp_path):
    many, later = fit_many(model, days(TABLE, 0, N), "price"), days(TABLE, N, N + 30)
    many.update(later[(later.id == "a") | ((later.id == "b") & (later.time < DAYS[N + 4]))]).save(
        tmp_path / "f"
    )
    after = pyssf.load(tmp_path / "f")
    table = after.forecast(7, days(TABLE, N + 30, N + 37)).table()
    assert list(table.time) == [*DAYS[N + 30 : N + 37]] * 3
    whole = many.forecast(37, TABLE).table().query("id == 'c'")[30:]
    np.testing.assert_allclose(table[14:][["mean", "var"]], whole[["mean", "var"]], rtol=1e-9)
    caught_up = after.update(later).forecast(7, TABLE).table()
    pd.testing.assert_frame_equal(caught_up, many.update(later).forecast(7, TABLE).table())


def test_series_of_other_times_and_steps_keep_their_own_ends():
    months = pd.date_range("2018-03", periods=N + 1, freq="MS")
    y = values(days(PLAIN, 0, N + 1))["a"]
    series = {
        "now": y,
        "also": y + 1,
        "old": y.set_axis(y.index - pd.Timedelta(days=900)),
        "months": y.set_axis(months),
    }
    many = fit_many(LEVEL, {key: values[:N] for key, values in series.items()})
    after = many.update({key: series[key][N:] for key in ("now", "also", "old")})
    want = [DAYS[N + 1]] * 2 + [DAYS[N + 1] - pd.Timedelta(days=900), months[N]]
    assert list(after.forecast(1).table().time) == want


@pytest.mark.parametrize("model", [LEVEL, Auto()], ids=["level", "auto"])
def test_an_origin_gives_all_series_one_start(model):
    ragged = (
        days(PLAIN, 0, 90)
        .query("id != 'b' or time < @DAYS[70]")
        .query("id != 'c' or time > @DAYS[50]")
    )
    many = told_once(lambda: fit_many(model, ragged), "end at different times, 1 of 3")
    table = many.forecast(3, origin=str(DAYS[79].date())).table().set_index("id")
    assert list(table.time) == [*DAYS[80:83]] * 3
    np.testing.assert_allclose(table["mean"]["b"], many.by_id("b").forecast(13).mean[10:])
    for step in (1, 3):
        predicted = many.by_id("a").predict(step).mean[DAYS[79 + step]]
        assert table["mean"]["a"].iloc[step - 1] == pytest.approx(predicted)
    early = told_once(lambda: many.forecast(1, origin=DAYS[40]), "1 series could not be forecast")
    assert early.failures == {"c": "it starts after the origin"}
    with pytest.raises(ValueError, match="not a time of the kind"):
        many.forecast(1, origin=5)


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda plan: plan[plan.id != "a"],
        lambda plan: plan.drop(3),
        with_cell("price", "?"),
        with_cell("time", None),
        lambda plan: pd.concat([plan, plan[:1].assign(price=9)]),
    ],
)
def test_one_series_stops_no_forecast(spoil, cumulative):
    many, plan = (
        fit_many(Auto(), days(TABLE, 0, N), "price"),
        days(TABLE, N, N + 7).drop(columns="value"),
    )
    ahead = told_once(
        lambda: many.forecast(7, spoil(plan), cumulative=cumulative),
        "1 series could not be forecast",
    )
    want = many.forecast(7, plan, cumulative=cumulative).table()[7:].reset_index(drop=True)
    pd.testing.assert_frame_equal(ahead.table(), want)
    assert list(ahead.failures) == ["a"]


def test_rows_of_a_plan_move_no_origin():
    many = fit_many(LEVEL + Regression(), days(TABLE, 0, N))
    night = days(TABLE, N, N + 29).assign(value=lambda rows: rows.value.where(rows.time == DAYS[N]))
    assert set(many.update(night).forecast(1, TABLE).table().time) == {DAYS[N + 1]}
    assert set(many.update(night.assign(value=np.nan)).forecast(1, TABLE).table().time) == {DAYS[N]}


def test_failed_series_are_told_once_with_their_count():
    series = {"good": PLAIN.value[:N].to_numpy(), "short": [1.0], "text": ["a", "b"]}
    many = told_once(
        lambda: fit_many(LocalLevel() + Irregular(), series), "2 series could not be fitted"
    )
    told_once(
        lambda: many.update({"good": [np.inf, 50], "short": [2.0], "text": [3.0]}, add=True),
        "1 row of 1 series.*2 series could not",
    )
    with warnings.catch_warnings(action="error"):
        many.update({"good": [50.0]})


def test_a_few_rare_items_seldom_have_a_true_sale_set_aside():
    months, n_rows, n_rejected = pd.date_range("2015", periods=72, freq="MS"), 0, 0
    for seed in range(60):
        rng, table = np.random.default_rng(seed), table_of("ab"[: 1 + seed % 2], months)
        sales = table[(rng.random(len(table)) < 0.1) | (table.time == months[0])].drop(
            columns="price"
        )
        many = fit_many(LEVEL, sales[sales.time < months[36]], frequency="MS", absent="zero")
        for _, month in sales[sales.time >= months[36]].groupby("time"):
            n_rows += len(month)
            try:
                many = many.update(month)
            except ValueError:
                n_rejected += len(month)
    assert n_rejected < 0.05 * n_rows


@pytest.mark.parametrize("cumulative", [False, True])
def test_neither_an_unknown_exposure_nor_a_short_system_stops_another_forecast(cumulative):
    y, sizes = PLAIN.value[:N].round().to_numpy(), {"a": np.linspace(1, 2, N), "b": 1}
    counts = fit_many(LocalLevel(), {"a": y, "b": y}, family="poisson", exposure=sizes)
    system = pyssf.Ssf.from_matrices(
        T=[[1]], Z=np.linspace(1, 2, N + 1)[:, None, None], Q=[[1]], H=[[1]]
    )
    varying = fit_many(pyssf.SystemModel(system, H=True), {"a": y, "b": y[:50]})
    for many in (counts, varying):
        ahead = told_once(lambda m=many: m.forecast(3, cumulative=cumulative), "1 series could not")
        assert list(ahead.failures) == ["a"]
        np.testing.assert_allclose(ahead.mean[1], many[1].forecast(3, cumulative=cumulative).mean)
