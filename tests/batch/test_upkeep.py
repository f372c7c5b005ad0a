"""Nights of late, revised, new, discontinued and bad series."""

import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from auto.production_series import dated, sales
from support import has_bad_data

import pyssf
from pyssf import Auto, Irregular, LocalLevel, Regression, Seasonal, fit_many

LEVEL = LocalLevel() + Irregular()
DAYS, FIRST_NIGHT = pd.date_range("2023-01-02", periods=130), 100
NAMES = ["steady", "late", "revised", "discontinued", "bad", "dips", "new"]


def final_table():
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([NAMES, DAYS], names=["id", "time"]).to_frame(index=False)
    day, price = table.groupby("id").cumcount(), rng.normal(size=len(table))
    table = table.assign(
        price=price, value=60 + 9 * (day % 7 == 5) - 3 * price + rng.normal(size=len(table))
    )
    is_absent = ((table.id == "new") & (day < 105)) | ((table.id == "discontinued") & (day > 110))
    return table[~is_absent & ~((table.id == "bad") & (day > 100) & (day % 6 == 0))]


def rows_of_night(table, night):
    def rows(name, days):
        return table[(table.id == name) & table.time.isin(DAYS[days])]

    today = table[(table.time == DAYS[night]) & ~table.id.isin(["late", "revised", "dips"])]
    is_last = night == len(DAYS) - 1
    parts = [
        today,
        rows("late", [night] * (night % 3 != 1) + [night - 2] * (night % 3 == 0 and night > 101)),
    ]
    parts += [rows("late", [night - 1, night - 2])] * is_last
    for name, first_report in [("revised", 0.7), ("dips", -1.0 * (night % 4 == 0) + 0.5)]:
        provisional = rows(name, [night]).assign(
            value=lambda frame, k=first_report: frame.value * (1 if is_last else k)
        )
        parts += [provisional, rows(name, [night - 1])]
    if night % 6 == 0:
        fault = {"value": np.inf} if night % 12 else {"price": np.nan}
        parts.append(rows("steady", [night]).assign(id="bad", **fault))
    return pd.concat(parts).drop_duplicates(["id", "time"])


@pytest.mark.parametrize(
    "model", [LEVEL + Seasonal(7) + Regression(), Auto()], ids=["components", "auto"]
)
@has_bad_data
def test_thirty_nights_end_as_one_pass(model, tmp_path):
    table, path = final_table(), tmp_path / "state.npz"
    first = fit_many(model, table[table.time < DAYS[FIRST_NIGHT]], "price")
    first.save(path)
    for night in range(FIRST_NIGHT, len(DAYS)):
        many = pyssf.load(path).update(rows_of_night(table, night), revise=True, add=True)
        many.save(path)
        reasons = dict(zip(many.ids, pyssf.load(path).reason, strict=True))
        assert ("left out" in reasons["bad"]) == (night % 6 == 0)
        assert "failed" not in many.status[:6]
    assert many.ids == NAMES
    future = {"price": np.arange(7.0)}
    got = many.forecast(7, future).table().set_index("id")
    once = first.update(table[(table.time >= DAYS[FIRST_NIGHT]) & (table.id != "new")])
    want = once.forecast(7, future).table().set_index("id")
    if model == Auto():  # its reviews fall on other nights
        np.testing.assert_allclose(got["mean"].drop("new"), want["mean"], atol=1)  # the noise's sd
    else:
        pd.testing.assert_frame_equal(got.drop("new"), want)
    for name, rows in table.groupby("id") if model != Auto() else ():
        by_time = rows.set_index("time")
        want = model.fit(by_time["value"], by_time[["price"]], fixed=many.by_id(name).params)
        n_missed = len(DAYS[by_time.index[-1] < DAYS])
        ahead = want.forecast(
            n_missed + 7, {"price": np.append(np.zeros(n_missed), future["price"])}
        )
        np.testing.assert_allclose(got.loc[name, "mean"], ahead.mean[n_missed:])
    fresh = fit_many(model, table, "price")
    assert (many.refit().loglik > fresh.loglik - 1e-3).all()


def test_series_are_dropped_merged_and_refitted():
    series = {name: dated(sales(50, i)) for i, name in enumerate("abcd")}
    for model in (LEVEL, Auto()):
        many = fit_many(model, {name: y[:40] for name, y in series.items()})
        later = many.update({name: y[40:] for name, y in series.items()})
        fresh, some = fit_many(model, series), later.refit(["b"])
        assert some.loglik[1] == pytest.approx(fresh.loglik[1], abs=1e-3)
        assert some.loglik[0] == later.loglik[0]
        assert later.drop(["a", "c"]).ids == ["b", "d"]
        both = later.drop("a").merge(fresh.drop(["b", "c"]))
        assert both.ids == ["b", "c", "d", "a"]
        np.testing.assert_array_equal(both.loglik, [*later.loglik[1:3], *fresh.loglik[[3, 0]]])
        assert both[0].std_errors == pytest.approx(later[1].std_errors, nan_ok=True)
    with pytest.raises(ValueError, match="different models"):
        many.merge(fit_many(LEVEL, series))
    with pytest.raises(KeyError, match="no series 'z'"):
        many.drop(["z"])
    with pytest.raises(ValueError, match="add=True"):
        many.update({"z": series["a"]})


def test_new_series_get_the_fixed_or_pooled_values():
    series, new = {name: sales(40, i) for i, name in enumerate("ab")}, {"c": sales(30, 5)}
    held = fit_many(LEVEL, series, fixed={"level_var": 7}).update(new, add=True).refit()
    assert list(held.params["level_var"]) == [7] * 3
    pooled = fit_many(LEVEL, series, pooled=True).update(new, add=True)
    assert pooled[2].params == pooled[0].params
    assert pooled.refit()[2].params == pytest.approx(
        fit_many(LEVEL, series | new, pooled=True)[0].params, 1e-3
    )


@has_bad_data
def test_a_bad_night_keeps_a_series_without_dates_in_step():
    y, model = sales(50), LEVEL + Seasonal(12)
    many = fit_many(model, [y[:48], y[:48]]).update([y[48], np.inf]).update([y[49], y[49]])
    want = many[0].model.fit([*y[:48], np.nan, y[49]], fixed=many[0].params)
    np.testing.assert_allclose(many.forecast(3).mean[1], want.forecast(3).mean)


@has_bad_data
def test_impossible_counts_are_left_out():
    counts = {name: dated(sales(30, i).round()) for i, name in enumerate("ab")}
    many = fit_many(LocalLevel(), counts, family="poisson")
    later = many.update({"a": [990], "b": [-4]})
    assert "expected a count" in later.reason[1]
    assert later.loglik[1] == pytest.approx(many.loglik[1])


@has_bad_data
def test_absent_sales_are_zeros_for_new_series_too():
    rows = pd.DataFrame({"id": "old", "time": DAYS[:60:2], "value": 2.0})
    many = fit_many(Auto(), rows, frequency="D", absent="zero")
    for night in range(60, 66):
        sold = {"old": 2.0} | ({"new": 5.0} if night in (61, 64) else {})
        many = many.update(
            pd.DataFrame({"id": [*sold], "time": DAYS[night], "value": [*sold.values()]}), add=True
        )
    assert list(many.predict().table().query("id == 'new'")["actual"]) == [5, 0, 0, 5, 0]


def test_a_process_killed_during_a_save_leaves_the_old_file(tmp_path):
    path = tmp_path / "state.npz"
    fit_many(LEVEL, [sales(40)]).save(path)
    old = path.read_bytes()
    code = """if True:
        import sys, time, zipfile, pyssf
        many = pyssf.load(sys.argv[1]).update([5.0])
        zipfile.ZipFile = lambda file, _: (file.write(b"PK half"), file.flush(), time.sleep(60))
        many.save(sys.argv[1])"""
    with subprocess.Popen([sys.executable, "-c", code, path]) as process:
        while process.poll() is None and not any(
            file.stat().st_size for file in tmp_path.glob(".*")
        ):
            time.sleep(0.05)
        process.kill()
    assert process.returncode != 0
    assert [file.read_bytes() for file in tmp_path.glob(".*")] == [b"PK half"]
    assert path.read_bytes() == old
    pyssf.load(path).save(path)
    assert list(tmp_path.iterdir()) == [path]


def rows_of(name, days, values):
    return pd.DataFrame({"id": name, "time": DAYS[days], "value": values})


STEADY = 50 + np.random.default_rng(0).normal(size=len(DAYS))
NIGHTLY = {"revise": True, "add": True, "limit": 3}


@pytest.mark.parametrize("model", [LEVEL, Auto()], ids=["components", "auto"])
@has_bad_data
def test_a_new_series_outgrows_its_first_fit(model):
    y = np.append([5, 5.2], STEADY[:38])
    many = fit_many(model, rows_of("old", range(60), STEADY[:60]))
    first = many.params.loc["old"].dropna()
    for t, value in enumerate(y, 60):
        tonight = [rows_of("old", [t], STEADY[t]), rows_of("new", [t], value)]
        many = many.update(pd.concat(tonight), **NIGHTLY)
    assert many.forecast(1).mean.loc["new"].item() == pytest.approx(50, abs=4)
    assert many.params.loc["old"].dropna().equals(first) == (model == LEVEL)  # Auto reviews it


@pytest.mark.parametrize("model", [LEVEL, Auto()], ids=["components", "auto"])
def test_a_spike_is_limited_when_late_revised_or_sent_again(model, tmp_path):
    many, spike = fit_many(model, rows_of("a", range(60), STEADY[:60])), rows_of("a", [60], 5000)
    on_time = many.update(rows_of("a", [60, 61], [5000, 51]), **NIGHTLY)
    on_time.save(tmp_path / "state.npz")
    again = pyssf.load(tmp_path / "state.npz").update(spike, **NIGHTLY)
    late = many.update(rows_of("a", [61], 51), **NIGHTLY).update(spike, **NIGHTLY)
    revised = many.update(rows_of("a", [60, 61], [49, 51]), **NIGHTLY).update(spike, **NIGHTLY)
    for batch in (again, late, revised):
        np.testing.assert_allclose(batch.forecast(2).mean, on_time.forecast(2).mean)
    for batch in (late, revised):
        pd.testing.assert_frame_equal(batch.surprises(), on_time.surprises()[:1])
    assert on_time.surprises()["actual"][0] == 5000
    assert again.surprises().empty
    assert on_time.refit().forecast(1).mean.iloc[0, 0] == pytest.approx(50, abs=2)
    assert on_time.update(spike, revise=True).surprises()["taken"].item() == 5000


def test_a_refit_takes_a_limited_shift_as_it_came(tmp_path):
    y = STEADY + 30 * (np.arange(len(DAYS)) >= 60)
    past = [rows_of(name, range(60), y[:60]) for name in "ab"]
    many = fit_many(LEVEL, pd.concat(past))
    for t in range(60, 66):
        many.update(rows_of("b", [t], y[t]), limit=3).save(tmp_path / "state.npz")
        many = pyssf.load(tmp_path / "state.npz")
    assert many.forecast(1).mean.iloc[1, 0] < 70
    for batch in (many.refit(["b"]), many.refit(), many.drop("a").refit()):
        assert batch.by_id("b").loglik == pytest.approx(LEVEL.fit(y[:66]).loglik)


@has_bad_data
def test_a_mistyped_year_is_left_out():
    many = fit_many(LEVEL, pd.concat(rows_of(name, range(60), STEADY[:60]) for name in "ab"))
    typo = rows_of("b", [60], 50).assign(time=DAYS[60].replace(year=2042))
    later = many.update(pd.concat([rows_of("a", [60], 50), typo]), revise=True)
    assert "far beyond the others" in later.reason[1]
    assert list(later.forecast(1).table()["time"]) == list(DAYS[[61, 61]])
    with pytest.raises(ValueError, match="comes 19 years after"):
        many.by_id("b").update(typo.set_index("time")["value"])


def test_running_totals_need_no_more_memory_than_their_steps(monkeypatch):
    many = fit_many(Auto(), [STEADY])
    monkeypatch.setenv("PYSSF_MAX_BYTES", "1e7")
    totals = many.forecast(2000, cumulative=True).mean
    np.testing.assert_allclose(totals, many.forecast(2000).mean.cumsum(axis=1))


def test_a_young_fit_is_one_with_few_values_however_many_rows():
    y = sales(45)
    short, padded = (
        fit_many(LEVEL, [np.append(np.full(n_gaps, np.nan), y[:5])]).update([y[5:]], add=True)
        for n_gaps in (0, 20)
    )
    assert padded[0].params == pytest.approx(short[0].params, rel=1e-3)
    assert short.loglik[0] == pytest.approx(LEVEL.fit(y).loglik)


@pytest.mark.parametrize("model", [LEVEL, pyssf.Arima((1, 0, 0), mean=True)], ids=["level", "ar"])
def test_pooled_standard_errors_stay_those_of_the_series_that_were_pooled(model, tmp_path):
    rng = np.random.default_rng(0)
    walks = 0.3 * rng.normal(size=(11, 60)).cumsum(axis=1) + rng.normal(size=(11, 60))
    many = fit_many(model, dict(zip("abcdefgh", walks, strict=False)), pooled=True)
    others = fit_many(model, {"x": 9 * walks[8], "y": 9 * walks[9]}, pooled=True)
    many.drop(list("bcdefgh")).save(tmp_path / "rest")
    grown, want = many.update({"new": walks[10]}, add=True), many.by_id("a").std_errors
    for changed in (pyssf.load(tmp_path / "rest"), many.merge(others), grown):
        assert changed.by_id("a").std_errors == pytest.approx(want, rel=1e-9)
    name = next(iter(want))
    assert grown.by_id("new").std_errors[name] == pytest.approx(want[name], rel=0.05)
    assert want[name] < 0.6 * model.fit(walks[0]).std_errors[name]


@pytest.mark.parametrize("rows", [[40, 41], [40, 43], [35, 40]], ids=str)
def test_joint_counts_read_as_many_exposures_as_series_by_time(rows):
    rng, names, family = np.random.default_rng(0), ["u", "v"], {"family": "poisson"}
    size = pd.Series(rng.uniform(1, 9, 50), DAYS[:50].rename("time"), name="size")
    y = pd.DataFrame({name: rng.poisson(5 * size) for name in names}, size.index)
    table, seen = y.join(size).reset_index().assign(id="a"), sorted({*range(40), *rows})
    fit = LocalLevel(0.01).fit(y[:40], exposure=size[:40], **family)
    many = fit_many(fit.model, table[:40], value=names, exposure="size", **family)
    want = fit.model.fit(y.iloc[seen], exposure=size.iloc[seen], **family)
    later = fit.update(y.iloc[rows], exposure=size.iloc[rows], revise=True)
    many = many.update(table.iloc[rows], exposure="size", revise=True)
    assert [later.loglik, many.loglik[0]] == pytest.approx([want.loglik] * 2)
    ahead = many.forecast(2, table[["id", "time", "size"]], exposure="size").mean
    np.testing.assert_allclose(ahead.T, want.forecast(2, exposure=size).mean, 1e-6)
    with pytest.raises(ValueError, match="for each of the 2 times, or for each series"):
        fit.update(y.iloc[rows], exposure=size.to_numpy()[rows], revise=True)


def test_a_small_table_may_hold_a_known_category_in_each_row():
    table = pd.DataFrame({"id": "a", "time": DAYS[:66], "value": sales(66), "c": list("uvw") * 22})
    many = fit_many(LEVEL + Regression("c"), table[:60]).update(table[60:63])
    y, x = table.set_index("time")["value"], table.set_index("time")[["c"]]
    want = many.model.fit(y[:63], x[:63], fixed=many[0].params).forecast(3, x).mean
    np.testing.assert_allclose(
        many.forecast(3, table[63:].drop(columns="value")).mean.iloc[0], want
    )


@has_bad_data
def test_a_loaded_custom_batch_goes_on_and_gets_its_function_back(tmp_path):
    model = pyssf.CustomModel(pyssf.ssf_local_level, {"level_var": 1.0, "irregular_var": 1.0})
    y, path = sales(60), tmp_path / "many"
    fit_many(model, {"old": y[:50]}).save(path)
    pyssf.load(path).update({"old": y[50:], "new": y[::-1]}, add=True).save(path)
    many = pyssf.load(path)
    assert list(many.status) == ["converged", "failed"]
    assert "lost its function" in many.reason[1]
    assert many.merge(pyssf.load(path)).model is None
    refit = many.merge(fit_many(model, {"third": y[:30]})).refit()
    want = [model.fit(values).loglik for values in (y, y[::-1], y[:30])]
    np.testing.assert_allclose(refit.loglik, want, 1e-6)
    with pytest.raises(ValueError, match="different models"):
        many.merge(fit_many(pyssf.CustomModel(pyssf.ssf_local_level, {"level_var": 1.0}), [y]))


def test_running_totals_of_counts_keep_to_the_memory_limit(monkeypatch):
    many = fit_many(LocalLevel(0.01), [np.round(STEADY)], family="poisson")
    monkeypatch.setenv("PYSSF_MAX_BYTES", "1e7")
    with pytest.raises(pyssf.SizeLimitError):
        many.forecast(2000, cumulative=True)
