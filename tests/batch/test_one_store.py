"""A fit, a batch and a folder are one store: the same calls give the same numbers."""

import datetime
import decimal
import pickle
import tracemalloc
import uuid
from itertools import product

import numpy as np
import pandas as pd
import pytest
from support import each_instruction_set

import pyssf
from pyssf import Arima, Auto, Irregular, LocalLevel, LocalTrend, Regression, Seasonal, fit_many
from pyssf.inputs.observations import read_index

LEVEL = LocalLevel() + Irregular()
DAYS, N_FIRST = pd.date_range("2023-10-02", periods=400, name="time"), 130
MODELS = {
    "level": (LEVEL, {}),
    "regressors": (LEVEL + Seasonal(7) + Regression() + pyssf.Holidays("US"), {}),
    "arima": (Arima((1, 0, 1), mean=True), {}),
    "auto": (Auto(), {}),
    "auto_with_x": (Auto() + Regression(), {}),
    "counts": (LocalLevel(), {"family": "poisson"}),
}


def shop(seed, first=0):
    rng, t = np.random.default_rng(seed), np.arange(len(DAYS))
    price = rng.normal(size=len(t))
    rate = (80 + rng.normal(size=len(t)).cumsum()) * (1 + 0.3 * (t % 7 == 5)) - 4 * price
    return pd.DataFrame({"value": rng.poisson(rate) * 1.0, "price": price}, DAYS)[first:]


def random_night(rng, data, end):
    """Return some rows, with spikes, gaps, revisions or repeats; the options; and the new end."""
    count, revise = rng.choice([1, 1, 2, 5, 20]), rng.random() < 0.5
    rows = list(range(end + (rng.random() < 0.2), end + count + 1))
    if revise:
        rows = sorted({*rng.integers(0, end, 1), *range(end - rng.integers(3), end), *rows})
    changed = rows[rng.integers(len(rows)) :][: rng.choice([1, 4])]
    data.iloc[changed, 0] *= rng.choice([1, 1, 3, 0, np.nan])
    while np.isnan(data.iloc[rows[-1], 0]):  # beside regressors, a last blank is a plan
        rows.append(rows[-1] + 1)
    return data.iloc[rows], {"revise": revise, "limit": rng.choice([None, 3])}, rows[-1] + 1


def long(parts, has_x):
    table = pd.concat(parts, names=["id"]).reset_index()
    return table if has_x else table.drop(columns="price")


@pytest.mark.filterwarnings("ignore::pyssf.IdentificationWarning")  # holidays that come later
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", MODELS)
def test_random_nights_give_the_same_on_a_fit_a_batch_and_a_folder(name, seed, tmp_path):
    dask = pytest.importorskip("dask")
    (model, options), rng = MODELS[name], np.random.default_rng([seed, len(name)])
    has_x, shops = "Regression" in str(model), {"b": shop(9, 11), "a": shop(seed), "c": shop(8)}
    ends, past = (
        dict.fromkeys(shops, N_FIRST),
        {k: v[: DAYS[N_FIRST - 1]] for k, v in shops.items()},
    )
    plan = shops["a"][["price"]] if has_x else None
    shops["b"] = shops["b"].reindex(DAYS, fill_value=70.0)

    with dask.config.set(scheduler="synchronous"):
        fit = model.fit(past["a"]["value"], plan, **options)
        many = fit_many(model, long(past, has_x), **options)
        folder = pyssf.BatchFolder.fit(
            model, long(past, has_x), tmp_path / "folder", partitions=2, **options
        )
        for action in rng.choice(["night"] * 5 + ["refit", "save", "pickle"], 10):
            if action == "night":
                rows, settings, ends["a"] = random_night(rng, shops["a"], ends["a"])
                others = {key: shops[key][ends[key] : ends[key] + 9] for key in "bc"}
                ends |= {key: ends[key] + 9 for key in others}
                table = long(others | {"a": rows}, has_x)
                fit = fit.update(rows["value"], plan, **settings)
                many = many.update(table, **settings)
                folder.update(table, **settings)
                z = fit.surprises().dropna()
                for listed in (many.surprises(), folder.surprises().compute()):
                    listed = listed[listed.id == "a"].dropna()
                    assert list(listed.time) == list(z.index)
                    np.testing.assert_allclose(listed.z, z, rtol=1e-6, atol=1e-6)
            elif action == "refit":
                fit, many, _ = fit.refit(), many.refit(), folder.refit()
            elif action == "save":
                fit.save(tmp_path / "fit"), many.save(tmp_path / "many")
                fit, many = pyssf.load(tmp_path / "fit"), pyssf.load(tmp_path / "many")
            else:
                fit, many = pickle.loads(pickle.dumps((fit, many)))

            ahead, origin = fit.forecast(3, plan), {"origin": DAYS[ends["a"] - 1]}
            want = np.column_stack([ahead.mean, ahead.var, *ahead.interval()])
            for table in (
                many.forecast(3, plan, **origin).table(),
                folder.forecast(3, plan, **origin).compute(),
            ):
                table = table[table.id == "a"]
                assert list(table.time) == list(ahead.mean.index) == list(DAYS[ends["a"] :][:3])
                np.testing.assert_allclose(table[["mean", "var", "lower", "upper"]], want, 1e-6)
            everywhere = folder.forecast(1, plan).compute().sort_values("id")
            in_memory = many.forecast(1, plan).table().sort_values("id")
            assert list(everywhere.time) == list(in_memory.time)
            assert list(folder.log().compute().query("id == 'a'").event) == list(fit.log().event)
            assert many.loglik[1] == pytest.approx(fit.loglik, rel=1e-6)
    seen = many.predict().table().query("id == 'a'").dropna()
    np.testing.assert_allclose(seen["mean"], fit.predict().mean[seen.time], 1e-6)


SYSTEMS = {
    "trend": LocalTrend(damped=True) + Irregular(),
    "seasonal": LocalLevel() + Seasonal(4, "harrison_stevens") + Irregular(),
    "cycle": LocalLevel() + pyssf.Cycle(9, 0.9) + Irregular(),
    "sarima": Arima((1, 1, 0), (0, 1, 1, 4)),
    "mean": Arima((2, 0, 1), mean=True),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_forecasts_from_checkpoints_are_those_of_the_plain_filter(name):
    rng = np.random.default_rng(1)
    series = [10 + rng.normal(size=n).cumsum() + rng.normal(size=n) for n in range(175, 186)]
    for y in series:
        y[rng.random(len(y)) < 0.1] = np.nan
    for _ in each_instruction_set(lanes=True):
        many = fit_many(SYSTEMS[name], [y[:-40] for y in series])
        for night in range(-40, 0):
            many = many.update([y[night] for y in series])
        assert many._ensemble.states.time.all()
        ahead = many.forecast(3)
        for i, y in enumerate(series):
            system = many[i].ssf
            np.testing.assert_allclose(ahead.mean[i], system.forecast(y, 3).mean, rtol=1e-9)
            np.testing.assert_allclose(ahead.var[i], system.forecast(y, 3).var, rtol=1e-9)
            assert many.loglik[i] == pytest.approx(system.loglik(y), rel=1e-9)


@pytest.mark.parametrize("name", SYSTEMS)
def test_one_number_at_a_time_agrees_with_the_general_route(name):
    y = shop(0)["value"].where(DAYS.day != 9)
    quick = general = SYSTEMS[name].fit(y[:60])
    for time, value in y[60:100].items():
        quick, general = quick.update(value), general.update(y[time:time])
        assert quick.loglik == pytest.approx(general.loglik, rel=1e-11)
        pd.testing.assert_series_equal(quick.surprises(), general.surprises(), rtol=1e-9)
    totals = general.forecast(5, cumulative=True).mean
    pd.testing.assert_series_equal(quick.forecast(5).mean.cumsum(), totals, rtol=1e-9)


def test_a_refit_of_one_fit_takes_a_limited_shift_as_it_came():
    y = shop(0)["value"][:66] + 200 * (np.arange(66) >= 60)
    refit = LEVEL.fit(y[:60]).update(y[60:], limit=3).refit()
    assert refit.loglik == pytest.approx(LEVEL.fit(y).loglik)


def test_a_spike_that_comes_again_stays_limited_in_one_fit():
    y = shop(0)["value"][:61] + 200 * (np.arange(61) == 60)
    once = LEVEL.fit(y[:60]).update(y[60:], revise=True, limit=3)
    assert once.update(y[60:], revise=True, limit=3).loglik == once.loglik
    assert once.update(y[60:], revise=True).loglik == LEVEL.fit(y[:60]).update(y[60:]).loglik


IDS = [
    datetime.date(2020, 1, 1),
    datetime.datetime(2020, 1, 1, 9, 30, tzinfo=datetime.UTC),
    datetime.time(9, 30),
    datetime.timedelta(days=2, microseconds=1),
    decimal.Decimal("1.10"),
    uuid.UUID(int=7),
    b"\xff1",
    np.datetime64("2020-03"),
    pd.Timestamp("2020-06-01 10:00", tz="Europe/Oslo"),
    pd.Timestamp("2020-06-02").as_unit("s"),
    pd.Period("2020Q3"),
    pd.Timedelta("3h"),
    ("a", datetime.date(2021, 1, 1), 2),
    "007",
    7,
    2**70,
    0.5,
]


def test_ids_keep_their_type(tmp_path):
    many = fit_many(LEVEL, {key: shop(i)["value"][:30] for i, key in enumerate(IDS)})
    many.save(tmp_path / "many")
    for other in (pyssf.load(tmp_path / "many"), pickle.loads(pickle.dumps(many))):
        assert [*map(repr, other.ids)] == [*map(repr, IDS)]
        assert [other.by_id(key).loglik for key in IDS] == list(many.loglik)
    months = pd.Series(shop(0)["value"].to_numpy()[:48], pd.period_range("2000-01", periods=48))
    pyssf.adjust_many({IDS[0]: months, IDS[5]: [1.0]}, 12, ar_order=0).save(tmp_path / "adjusted")
    adjusted = pyssf.load(tmp_path / "adjusted")
    assert [*adjusted, *adjusted.failures] == [IDS[0], IDS[5]]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"2020-{month:02}" for month in range(1, 13)], name="month"),
        pd.Index(list("abcdefghijkl")),
        pd.Index([datetime.date(2020, month, 1) for month in range(1, 13)]),
        pd.MultiIndex.from_product([["a", "b"], list("uvwxyz")], names=["p", "q"]),
        pd.Index(range(1990, 2014, 2)),
    ],
    ids=["text", "names", "dates", "levels", "years"],
)
def test_a_saved_fit_keeps_its_labels(index, tmp_path):
    fit = LEVEL.fit(pd.Series(shop(0)["value"].to_numpy()[:12], index, name=("sold", 1)))
    fit.save(tmp_path / "whole"), fit.save(tmp_path / "bare", data=False)
    loaded, bare = pyssf.load(tmp_path / "whole"), pyssf.load(tmp_path / "bare")
    pd.testing.assert_series_equal(loaded.predict().mean, fit.predict().mean)
    for other in (loaded, bare):
        pd.testing.assert_series_equal(*(f.update(80).forecast(2).mean for f in (other, fit)))


@pytest.mark.filterwarnings("ignore::pyssf.IdentificationWarning")
def test_what_follows_from_the_dates_is_not_stored(tmp_path):
    table, sizes = long({i: shop(i) for i in range(10)}, False), []
    for model in (LEVEL, LEVEL + pyssf.Holidays("US") + pyssf.Intervention("2024-02-01")):
        sizes.append(fit_many(model, table).__getstate__()["rows"].size)
    assert sizes == [len(table)] * 2


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_one_long_backlog_costs_the_other_series_nothing():
    rng = np.random.default_rng(0)
    many = fit_many(LEVEL, rng.normal(size=(30, 1000)), threads=1)
    usual, late = [[0.0]] * 1000, [rng.normal(size=2000), *[[0.0]] * 999]
    peaks = [peak_bytes(lambda new=new: many.update(new, limit=3)) for new in (usual, late)]
    assert peaks[1] < 3 * peaks[0]


def test_a_night_reads_no_old_rows():
    y = pd.DataFrame({i: shop(i)["value"] for i in range(3)})
    many = fit_many(Auto(), y[:300])
    for night in range(300, 340):
        many = many.update(y[night - 3 : night + 1] + night % 2, revise=True, limit=3)
        assert (many._ensemble.states.first_row >= night - 16).all()


CALENDARS = [pyssf.Holidays("US", after=3), pyssf.Holidays("GB"), pyssf.Easter()]


@pytest.mark.parametrize(
    ("part", "frequency"),
    [*product(CALENDARS, ["D", "B", "W-SUN", "SMS", "MS", "QS"]), (pyssf.TradingDay(), "MS")],
    ids=str,
)
def test_a_calendar_gives_each_row_the_same_regressors_in_any_window(part, frequency):
    index, rng = pd.date_range("1995", "2031", freq=frequency), np.random.default_rng(0)
    anchor = part._anchor(read_index(index, "fill")[0], len(index))
    whole = part._columns(anchor, np.arange(len(index)), {})
    for first in rng.integers(0, len(index) - 16, 40):
        rows = first + np.arange(rng.choice([1, 2, 16]))
        np.testing.assert_allclose(part._columns(anchor, rows, {}), whole[rows], atol=1e-12)
