"""Nights of late, revised, new, discontinued and bad series."""

import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from auto.production_series import dated, sales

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
            value=lambda own, k=first_report: own.value * (1 if is_last else k)
        )
        parts += [provisional, rows(name, [night - 1])]
    if night % 6 == 0:
        fault = {"value": np.inf} if night % 12 else {"price": np.nan}
        parts.append(rows("steady", [night]).assign(id="bad", **fault))
    return pd.concat(parts).drop_duplicates(["id", "time"])


@pytest.mark.parametrize(
    "model", [LEVEL + Seasonal(7) + Regression(), Auto()], ids=["components", "auto"]
)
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
    pd.testing.assert_frame_equal(got.drop("new"), once.forecast(7, future).table().set_index("id"))
    for name, rows in table.groupby("id") if model != Auto() else ():
        own = rows.set_index("time")
        want = model.fit(own["value"], own[["price"]], fixed=many.by_id(name).params)
        np.testing.assert_allclose(got.loc[name, "mean"], want.forecast(7, future).mean)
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


def test_a_bad_night_keeps_a_series_without_dates_in_step():
    y, model = sales(50), LEVEL + Seasonal(12)
    many = fit_many(model, [y[:48], y[:48]]).update([y[48], np.inf]).update([y[49], y[49]])
    want = many[0].model.fit([*y[:48], np.nan, y[49]], fixed=many[0].params)
    np.testing.assert_allclose(many.forecast(3).mean[1], want.forecast(3).mean)


def test_impossible_counts_are_left_out():
    counts = {name: dated(sales(30, i).round()) for i, name in enumerate("ab")}
    many = fit_many(LocalLevel(), counts, family="poisson")
    later = many.update({"a": [990], "b": [-4]})
    assert "expected a count" in later.reason[1]
    assert later.loglik[1] == pytest.approx(many.loglik[1])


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
        import sys, time, numpy as np, pyssf
        many = pyssf.load(sys.argv[1]).update([5.0])
        np.savez = lambda file, **arrays: (file.write(b"PK half"), file.flush(), time.sleep(60))
        many.save(sys.argv[1])"""
    with subprocess.Popen([sys.executable, "-c", code, path]) as process:
        while process.poll() is None and not any(own.stat().st_size for own in tmp_path.glob(".*")):
            time.sleep(0.05)
        process.kill()
    assert process.returncode != 0
    assert [own.read_bytes() for own in tmp_path.glob(".*")] == [b"PK half"]
    assert path.read_bytes() == old
