"""Every table library, and a file, give the same result. Columns go by name."""

import contextlib
import io
import pickle
import tempfile
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyssf
from pyssf import Irregular, LocalLevel, Regression
from pyssf.cli.main import main

LEVEL = LocalLevel() + Irregular()
WITH_X = LEVEL + Regression()
RNG = np.random.default_rng(0)
DAYS = pd.date_range("2021-01-01", periods=60)
A, B, P, Q = 10 + RNG.normal(size=(4, 60)).cumsum(axis=1) + RNG.normal(size=(4, 60))
LIBRARIES = {
    "pandas": lambda frame: frame,
    "pandas on Arrow": lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "Polars": pl.from_pandas,
    "lazy Polars": lambda frame: pl.from_pandas(frame).lazy(),
    "Arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "Arrow batch": lambda frame: pa.RecordBatch.from_pandas(frame, preserve_index=False),
    "Dask": lambda frame: dd.from_pandas(frame, npartitions=3),
}


@pytest.fixture(params=LIBRARIES)
def table(request):
    return lambda **columns: LIBRARIES[request.param](pd.DataFrame(columns))


def test_joint_series_go_by_name(table, tmp_path):
    want = LEVEL.fit(np.c_[A, B]).update([0, 100]).forecast(1).mean
    for y in (pd.DataFrame({"a": A, "b": B}, DAYS), table(a=A, b=B)):
        fit = LEVEL.fit(y)
        fit.save(tmp_path / "fit")
        for copy in (fit, pyssf.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
            np.testing.assert_allclose(
                copy.update(table(b=[100.0], a=[0.0])).forecast(1).mean, want
            )
            with pytest.raises(ValueError, match="expected"):
                copy.update(table(b=[1.0], c=[2.0]))
    many = pyssf.fit_many(LEVEL, [table(a=A, b=B), table(b=B, a=A)])
    assert many.loglik[0] == many.loglik[1]


def test_regressors_and_sizes_go_by_name(table):
    fit = WITH_X.fit(A, table(p=P, q=Q))
    want = WITH_X.fit(A, np.c_[P, Q]).forecast(2, [[1, 10], [2, 20]]).mean
    np.testing.assert_allclose(fit.forecast(2, table(q=[10.0, 20], p=[1.0, 2])).mean, want)
    assert (
        list(fit.coefficients)
        == list(pyssf.ssf_regression(table(p=P, q=Q)).state_names)
        == ["p", "q"]
    )
    counts, model = np.round(abs(np.c_[A, B])), LocalLevel(0.01)
    got = model.fit(
        table(a=counts[:, 0], b=counts[:, 1]), family="poisson", exposure=table(b=Q**2, a=P**2)
    )
    assert got.loglik == model.fit(counts, family="poisson", exposure=np.c_[P, Q] ** 2).loglik


@pytest.mark.parametrize(
    "days", [DAYS, DAYS.date, DAYS.tz_localize("Asia/Tokyo"), DAYS.strftime("%d %b %Y")]
)
def test_a_column_of_dates_is_the_time(table, days):
    kept = np.arange(60) % 7 != 2
    want = WITH_X.fit(np.where(kept, A, np.nan)[:50], P[:50])
    x = table(p=P[::-1], day=days[::-1])
    fit = WITH_X.fit(table(y=A[kept][:43], day=days[kept][:43]), x)
    assert fit.loglik == pytest.approx(want.loglik)
    ahead = fit.forecast(3, x).mean
    np.testing.assert_allclose(ahead["y"], want.forecast(3, P[50:53]).mean)
    assert ahead.index[0].date() == DAYS[50].date()
    assert pyssf.ssf_local_level(1, 1).smooth(table(y=A, day=days)).state.shape == (60, 1)


def test_a_column_of_years_is_the_time(table):
    y = table(year=np.arange(1960, 2020), y=A)
    assert LEVEL.fit(y).update(table(y=[1.0], year=[2021])).forecast(1).mean.index[0] == 2022
    assert pyssf.fit_many(LEVEL, [y]).loglik[0] == LEVEL.fit(A).loglik


KINDS = RNG.choice([1, 2, 3], 60)
WORDS = np.array(["", "a", "b", "c"])[KINDS]
DUMMIES = KINDS[:, None] == [2, 3]
SALES = A + DUMMIES @ [30, 5]


@pytest.mark.parametrize("column", [WORDS, pd.Categorical(WORDS), pd.Categorical(KINDS)])
def test_categories_become_dummies(table, column, tmp_path):
    if isinstance(table(a=[1]), pl.DataFrame | pl.LazyFrame) and column[0] in (1, 2, 3):
        column = pd.Categorical(KINDS.astype(str))  # the only categories that Polars has
    want = WITH_X.fit(SALES[:50], np.c_[DUMMIES, P][:50]).forecast(2, np.c_[DUMMIES, P][50:52]).mean
    model = LEVEL + Regression("promo") + Regression("p", name="price")
    fit = model.fit(SALES[:50], table(p=P[:50], promo=column[:50]))
    assert list(fit.coefficients) == [
        *(f"promo[{level}]" for level in sorted(set(column))[1:]),
        "p",
    ]
    fit.save(tmp_path / "fit")
    for future in (
        table(promo=column[50:52], p=P[50:52]),
        {"promo": list(column[50:52]), "p": P[50:52]},
    ):
        np.testing.assert_allclose(
            pyssf.load(tmp_path / "fit").forecast(2, future).mean, want, 1e-6
        )


@pytest.mark.parametrize(
    "x",
    [
        pd.Categorical(KINDS),
        pd.Series(KINDS, dtype="category"),
        list(WORDS),
        pl.Series(WORDS),
        pa.array(KINDS).dictionary_encode(),
    ],
)
def test_categories_without_a_table(x):
    assert WITH_X.fit(SALES, x).loglik == pytest.approx(WITH_X.fit(SALES, DUMMIES).loglik)


def test_what_is_no_category():
    fit = WITH_X.fit(SALES, {"promo": WORDS})
    with pytest.warns(UserWarning, match="'z', which the fit never saw"):
        assert fit.forecast(1, {"promo": ["z"]}).mean == fit.forecast(1, {"promo": ["a"]}).mean
    with pytest.raises(ValueError, match="x is nan in promo"):
        fit.forecast(1, {"promo": [None]})
    with pytest.raises(ValueError, match="real numbers|expected a number"):
        WITH_X.fit(SALES, {"price": P.round().astype(str)})
    with pytest.raises(ValueError, match="60 different words"):
        WITH_X.fit(SALES, {"note": [f"row {t}" for t in range(60)]})


def test_a_lag_costs_its_first_rows():
    x = pd.DataFrame({"one": pd.Series(P).shift(1), "three": pd.Series(Q).shift(3)})
    want = WITH_X.fit(A[3:], x[3:].to_numpy())
    assert WITH_X.fit(A, x).loglik == pytest.approx(want.loglik)
    assert pyssf.fit_many(WITH_X, [A, B], x).loglik[0] == pytest.approx(want.loglik)
    with pytest.warns(UserWarning, match="NaN before row 30"):
        WITH_X.fit(A, x.mask(x.index.to_series() < 30))
    for hole in (20, 59):
        with pytest.raises(ValueError, match=f"x is nan in one at {hole}"):
            WITH_X.fit(A, x.mask(x.index.to_series() == hole))
    with pytest.raises(ValueError, match="x is nan"):
        want.update([1.0, 2.0], [[np.nan, 1], [1, 1]])


@st.composite
def long_tables(draw):
    """Three series with their own starts and gaps, regressors, and three future rows each."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    step, zone = draw(st.sampled_from([("MS", None), ("W-WED", None), ("D", None), ("h", "UTC")]))
    times = pd.date_range("2021-03-01", periods=43, freq=step, tz=zone)
    frame = pd.DataFrame(
        {
            "id": np.repeat(["é", "b", "007"], 43),
            "time": times.append([times, times]),
            "value": rng.normal(size=129).cumsum() * 10.0 ** draw(st.integers(-6, 9)),
            "price": rng.normal(size=129),
            "promo": rng.choice(["tv", "none at all", "radio"], 129),
        }
    )
    is_future, is_inner = frame.index % 43 >= 40, frame.index % 43 < 39
    frame = frame[~(is_inner & (rng.random(129) < draw(st.sampled_from([0, 0.1]))))]
    frame = frame.assign(value=frame["value"].mask(is_future[frame.index]))
    return frame.sample(frac=1, random_state=0) if draw(st.booleans()) else frame


def forecast_file(frame, suffix):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        source, target = Path(folder) / f"in.{suffix}", Path(folder) / "out.csv"
        getattr(frame, f"to_{suffix}")(source, index=False)
        flags = "--steps 3 --model level --regressor price --regressor promo --absent missing -o"
        assert main(["forecast", str(source), *flags.split(), str(target)]) == 0
        return pd.read_csv(target, dtype={"id": str}, parse_dates=["time"])


@given(long_tables())
@settings(max_examples=8, deadline=None, derandomize=True, database=None)
def test_the_same_data_give_the_same_forecasts(frame):
    past = frame.dropna().reset_index(drop=True)
    future = frame[frame["value"].isna()].drop(columns="value").reset_index(drop=True)
    tables = [forecast_file(frame, suffix) for suffix in ("csv", "parquet")]
    for convert in LIBRARIES.values():
        many = pyssf.fit_many(WITH_X, convert(past), absent="missing")
        ahead = many.forecast(3, convert(future)).table()
        tables.append(ahead if isinstance(ahead, pd.DataFrame) else ahead.to_pandas())
    for key, rows in past.groupby("id"):
        rows, x = (
            rows.set_index("time").sort_index(),
            future[future["id"] == key].drop(columns="id"),
        )
        want = WITH_X.fit(rows["value"], rows[["price", "promo"]]).forecast(3, x).mean
        for ahead in tables:
            ahead = ahead[ahead["id"] == key]
            assert list(pd.to_datetime(ahead["time"])) == list(want.index)
            np.testing.assert_allclose(ahead["mean"], want, 1e-8)


@pytest.mark.parametrize(
    "kind", ["Categorical", "Enum", "string_view", "dictionary", "coded views"]
)
def test_ids_come_back_in_their_type(kind, tmp_path):
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow", "16")
    columns = {"id": ["b"] * 9 + ["a"] * 9, "time": [*range(9)] * 2, "value": np.sin(range(18))}
    if kind[0].isupper():
        dtype = pl.Enum(["z", "b", "a"]) if kind == "Enum" else pl.Categorical
        table = pl.DataFrame(columns).with_columns(pl.col("id").cast(dtype))
    else:
        ids = pa.array(columns["id"], pa.string() if kind == "dictionary" else pa.string_view())
        table = pa.table(
            columns | {"id": ids if kind == "string_view" else ids.dictionary_encode()}
        )
    pyssf.fit_many(pyssf.LocalLevel(), table).save(tmp_path / "many")
    many = pyssf.load(tmp_path / "many")
    assert list(many.ids) == ["b", "a"]
    found = many.predict().table()
    if kind[0].isupper():
        assert len(table.join(found, on=["id", "time"])) == 18
    else:
        assert str(found["id"].type).startswith("string_view" if kind == "string_view" else "dict")
