"""Forecasts and fitted state that stay with Dask's partitions."""

import numpy as np
import pandas as pd
import pytest

import pyssf
from pyssf import Auto, BatchFolder, Irregular, LocalLevel, Regression, fit_many, forecast_many

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

LEVEL = LocalLevel() + Irregular()
MONTHS = pd.date_range("2020-01-01", periods=33, freq="MS")


def make_table():
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([MONTHS, [f"s{i}" for i in range(9)]], names=["time", "id"])
    price, offer = rng.normal(size=len(index)), rng.choice(["none", "flyer"], len(index))
    value = (50 - 4 * price + 6 * (offer == "flyer") + rng.normal(size=len(index))).round()
    return index.to_frame(index=False).assign(price=price, offer=offer, value=value)


TABLE = make_table()
PAST, FUTURE = TABLE[TABLE.time < MONTHS[30]], TABLE[TABLE.time >= MONTHS[30]]
PLAIN = PAST[["id", "time", "value"]]


def lazily(table):
    return dd.from_pandas(table.reset_index(drop=True), npartitions=4)


def assert_same(got, want):
    got, want = (
        frame.sort_values(["id", "time"], ignore_index=True) for frame in (got.compute(), want)
    )
    pd.testing.assert_frame_equal(got, want, check_dtype=False)


def test_parquet_to_parquet_without_a_look_at_the_data(tmp_path):
    lazily(PLAIN).to_parquet(tmp_path / "in")

    def refuse(*arguments, **options):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=refuse):
        ahead = forecast_many(Auto(), dd.read_parquet(tmp_path / "in"), 3, level=[0.8, 0.9])
    ahead.to_parquet(tmp_path / "out")
    assert_same(
        dd.read_parquet(tmp_path / "out"), fit_many(Auto(), PLAIN).forecast(3).table([0.8, 0.9])
    )


@pytest.mark.parametrize("way", ["rows without values", "future table", "whole second table"])
def test_future_regressors(way):
    model, names = LEVEL + Regression(), ["price", "offer"]
    frame, x = {
        "rows without values": (pd.concat([PAST, FUTURE.assign(value=np.nan)]), names),
        "future table": (PAST, lazily(FUTURE.drop(columns="value"))),
        "whole second table": (PLAIN, TABLE.drop(columns="value")),
    }[way]
    want = fit_many(model, PAST, names).forecast(3, FUTURE).table()
    assert_same(forecast_many(model, lazily(frame), 3, x), want)


@pytest.mark.parametrize("kind", ["text dates", "numbered times", "counts", "zeros", "two ids"])
def test_other_tables(kind):
    table, options = {
        "text dates": (PLAIN.assign(time=PLAIN.time.dt.strftime("%Y-%m-%d")), {}),
        "numbered times": (PLAIN.assign(time=PLAIN.time.rank(method="dense").astype(int)), {}),
        "counts": (PLAIN, {"family": "poisson"}),
        "zeros": (PLAIN[PLAIN.value > 55], {"frequency": "MS", "absent": "zero"}),
        "two ids": (PLAIN.assign(shop=7), {"id": ["shop", "id"]}),
    }[kind]
    want = fit_many(LEVEL, table, **options).forecast(2).table()
    assert_same(forecast_many(LEVEL, lazily(table), 2, **options), want)


def test_failed_series_are_reported(caplog):
    table = pd.concat(
        [PAST, PAST[:1].assign(id="short"), FUTURE[FUTURE.id != "s4"].assign(value=np.nan)]
    )
    call = LEVEL + Regression(), lazily(table), 3, "price"
    got = forecast_many(*call, reasons=True).compute()
    failed = got[got.status == "failed"].set_index("id")["reason"]
    assert "too short" in failed["short"]
    assert "x is needed" in failed["s4"]
    assert len(got) == 8 * 3 + 2
    assert len(forecast_many(*call).compute()) == 8 * 3
    assert "series failed" in caplog.text


@pytest.mark.parametrize("partitions", [3, 40])
def test_a_folder_is_kept_up_as_a_batch_is(partitions, tmp_path):
    model, first = LEVEL + Regression("price"), PAST[(PAST.time < MONTHS[28]) & (PAST.id != "s8")]
    later = pd.concat([PAST.drop(first.index), first[-2:].assign(value=40.0)])
    folder = BatchFolder.fit(model, lazily(first), tmp_path, partitions=partitions)
    many = fit_many(model, first)
    for _ in range(2):
        assert_same(
            BatchFolder(tmp_path).forecast(3, lazily(TABLE.drop(columns="value"))),
            many.forecast(3, TABLE).table(),
        )
        folder.update(lazily(later), revise=True, add=True, limit=2)
        many = many.update(later, revise=True, add=True, limit=2)
        assert len(folder.surprises().compute()) == len(many.surprises())
    folder.refit()
    got = folder.table().compute().set_index("id")["loglik"]
    np.testing.assert_allclose(got[many.ids], many.refit().loglik)
    assert list(folder.states()["call"]) == ["fit", "update", "update", "refit"]


def test_a_failed_update_leaves_the_folder_as_it_was(tmp_path):
    folder = BatchFolder.fit(LEVEL, lazily(PLAIN), tmp_path)
    with pytest.raises(ValueError, match="limit is a number"):
        folder.update(FUTURE[["id", "time", "value"]], limit=9)
    assert_same(folder.forecast(1), fit_many(LEVEL, PLAIN).forecast(1).table())
    assert isinstance(folder.partition(0), pyssf.Batch)
