"""Families and joint series in each form of a batch: tables, Dask, pooling and likelihoods."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize
from support import ROOT, has_bad_data

import pyssf
from pyssf import CustomModel, Irregular, LocalLevel, Regression

DATA = pd.read_csv(ROOT / "examples/data/seatbelts.csv", index_col="month", parse_dates=True)
KILLED = DATA[["VanKilled", "DriversKilled"]]
LONG = KILLED.reset_index().melt("month", var_name="who", value_name="count")
LONG = LONG.merge(DATA[["kms", "law"]].reset_index())
COUNTS = LocalLevel() + Regression("law")
LEVELS = LocalLevel() + Irregular()
SEATS = {
    "early": np.log(DATA[["front", "rear"]][:96]),
    "late": np.log(DATA[["front", "rear"]][96:]),
}
LONG_SEATS = pd.concat(SEATS, names=["era"]).reset_index()
TABLES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "dask": lambda frame: dd.from_pandas(frame, 3),
}


@pytest.mark.parametrize("library", TABLES)
def test_counts_in_a_long_table(library):
    options = {"value": "count", "family": "negative_binomial", "exposure": "kms"}
    many = pyssf.fit_many(COUNTS, TABLES[library](LONG[LONG.month < "1984-07"]), **options)
    new = LONG[(LONG.month >= "1984-07") & (LONG.month < "1984-10")]
    future = LONG[LONG.month >= "1984-10"].drop(columns="count")
    found = many.update(new, exposure="kms").forecast(3, future, exposure="kms")
    for i, name in enumerate(many.ids):
        old, new, future = DATA[:"1984-06"], DATA["1984-07":"1984-09"], DATA["1984-10":]
        fit = COUNTS.fit(old[name], old[["law"]], family="negative_binomial", exposure=old.kms)
        assert many.loglik[i] == pytest.approx(fit.loglik, abs=1e-9)
        fit = fit.update(new[name], new[["law"]], exposure=new.kms)
        want = fit.forecast(3, future[["law"]], exposure=future.kms)
        np.testing.assert_allclose(np.asarray(found.var)[i], want.var, 1e-7)
    assert len(found.table()) == 6


@pytest.mark.parametrize("library", TABLES)
@has_bad_data
def test_joint_series_in_a_long_table(library, tmp_path):
    many = pyssf.fit_many(LEVELS, TABLES[library](LONG_SEATS), value=["front", "rear"])
    many.save(tmp_path / "batch")
    table = pyssf.load(tmp_path / "batch").forecast(2).table()
    table = pd.DataFrame({name: list(table[name]) for name in ("era", "series", "mean")})
    for era, y in SEATS.items():
        fit = LEVELS.fit(y)
        assert many.by_id(era).params == pytest.approx(fit.params, rel=1e-9)
        got = table[(table.era == era) & (table.series == "rear")]["mean"]
        np.testing.assert_allclose(got, fit.forecast(2).mean["rear"], 1e-10)


def test_exposures_in_a_wide_table_or_by_id():
    sizes = pd.DataFrame({"DriversKilled": DATA.kms, "VanKilled": DATA.kms**0.5})
    for exposure in (sizes, dict(sizes.items()), {"VanKilled": 2, "DriversKilled": 3}):
        many = pyssf.fit_many(LocalLevel(), KILLED, family="poisson", exposure=exposure)
        for name in KILLED:
            fit = LocalLevel().fit(KILLED[name], family="poisson", exposure=exposure[name])
            np.testing.assert_allclose(
                many.by_id(name).components()["level"], fit.components()["level"], 1e-9
            )


@pytest.mark.parametrize(
    ("model", "series", "family"),
    [
        (LocalLevel(), KILLED, "poisson"),
        (LocalLevel(), KILLED, "gamma"),
        (
            CustomModel(pyssf.ssf_local_level, {"level_var": 1, "irregular_var": 1}),
            np.log(KILLED),
            "gaussian",
        ),
        (LocalLevel(cov="diagonal") + Irregular(0.01), SEATS, "gaussian"),
    ],
)
def test_a_pooled_fit_maximises_the_sum(model, series, family):
    pooled = pyssf.fit_many(model, series, family=family, pooled=True)
    shared = {name: pooled[0].params[name] for name in pooled[0]._lead.estimates.estimated}

    def total(logs):
        params = dict(zip(shared, np.exp(logs), strict=True))
        return pyssf.loglik_many(model, series, params, family=family).sum()

    first = np.log(list(shared.values()))
    assert total(first) == pytest.approx(pooled.loglik.sum(), abs=1e-7)
    best = optimize.minimize(lambda logs: -total(logs), first + 0.3, method="Nelder-Mead")
    assert -best.fun == pytest.approx(total(first), abs=1e-4)
    assert all(0 < pooled[1].std_errors[name] < value for name, value in shared.items())


@has_bad_data
def test_a_bad_entry_stops_no_other():
    series = {"good": KILLED.VanKilled, "negative": -np.ones(30), "halves": [0.5, 1, 2]}
    many = pyssf.fit_many(LocalLevel(), series, family="poisson")
    assert list(many.status) == ["converged", "failed", "failed"]
    assert "expected a count" in many.reason[1]
    assert "expected a count" in many.reason[2]
    assert np.isnan(np.asarray(many.forecast(2).interval())[:, 1:]).all()
    joint = pyssf.fit_many(LEVELS, SEATS | {"flat": SEATS["late"].assign(rear=1.0)})
    assert list(joint.status) == ["converged", "converged", "failed"]
    assert "the series rear" in joint.reason[2]


def test_a_pooled_family_takes_no_coefficients_of_an_arima():
    with pytest.raises(ValueError, match="pooled"):
        pyssf.fit_many(pyssf.Arima((1, 0, 0), mean=True), KILLED, family="poisson", pooled=True)


@has_bad_data
def test_sizes_that_could_belong_to_times_or_to_series_are_refused():
    fit = LocalLevel().fit(KILLED, family="poisson", exposure=[1, 10])
    with pytest.raises(ValueError, match="or for each series"):
        fit.forecast(2, exposure=[1, 10])
    by_name = fit.forecast(2, exposure={"DriversKilled": 10, "VanKilled": 1})
    np.testing.assert_allclose(by_name.mean, fit.forecast(3, exposure=[1, 10]).mean[:2])
    many = pyssf.fit_many(LocalLevel(), KILLED, family="poisson", exposure={"VanKilled": 1})
    assert "no entry for the series 'DriversKilled'" in many.reason[1]
