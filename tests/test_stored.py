"""Files of the other kinds of fit, as each format wrote them."""

import datetime
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from support import NILE, ROOT, SEATBELTS, mean_by_quadrature

import pyssf

STORED = ROOT / "tests/stored"
ROADS = np.log(np.column_stack([SEATBELTS[name] for name in ("front", "rear", "kms")]))[:70]


@pytest.mark.parametrize(
    ("name", "y", "options"),
    [
        ("counts", SEATBELTS["VanKilled"][:70], {"family": "negative_binomial", "exposure": 2}),
        ("joint", ROADS, {}),
        ("factors", np.diff(ROADS, axis=0), {}),
    ],
)
def test_a_fit_goes_on_as_its_model_would(name, y, options):
    fit = pyssf.load(STORED / f"{name}_format_1.json")
    got, want = fit.update(y[60:]), fit.model.fit(y, fixed=fit.params, **options)
    assert got.loglik == pytest.approx(want.loglik, rel=1e-9)
    np.testing.assert_allclose(got.forecast(3).interval(), want.forecast(3).interval(), 1e-8)


def test_an_average_goes_on_as_its_members_would():
    many = pyssf.load(STORED / "auto_batch_format_1.npz")
    assert list(many.status) == ["converged", "failed"]
    for fit in (pyssf.load(STORED / "average_format_1.json"), many[0]):
        want = 0
        for weight, in_logs, member in fit.members:
            alone = member.model.fit(
                np.log(NILE) if in_logs else NILE, fixed=member.params
            ).forecast(2)
            want += weight * mean_by_quadrature(alone, in_logs, NILE)
        assert "step_28" in fit.coefficients
        np.testing.assert_allclose(fit.update(NILE[90:]).forecast(2).mean, want, 1e-9)


@pytest.mark.parametrize("name", ["joint_counts_format_2.json", "joint_counts_batch_format_2.npz"])
def test_joint_counts_with_regressors_go_on_as_their_model_would(name):
    y = np.column_stack([SEATBELTS["VanKilled"], SEATBELTS["DriversKilled"]])[:70]
    x, stored = np.log(SEATBELTS["PetrolPrice"])[:73], pyssf.load(STORED / name)
    fit = stored if isinstance(stored, pyssf.Fit) else stored[0]
    assert fit.model == pyssf.Var() + pyssf.Regression()
    got = fit.update(y[60:], x[60:70])
    want = fit.model.fit(y, x[:70], fixed=fit.params, family="poisson", exposure=2)
    assert got.loglik == pytest.approx(want.loglik, rel=1e-9)
    np.testing.assert_allclose(got.forecast(3, x[70:]).var, want.forecast(3, x[70:]).var, 1e-7)


def test_a_batch_of_a_custom_model_goes_on_without_its_function():
    many = pyssf.load(STORED / "custom_batch_format_2.npz").update([NILE[90:]])
    assert many.loglik[0] == pytest.approx(pyssf.ssf_local_level(**many[0].params).loglik(NILE))
    want = (pyssf.LocalLevel() + pyssf.Irregular()).fit(NILE[:90]).std_errors
    assert many[0].std_errors == pytest.approx(want, rel=1e-3)


def test_an_adjustment_goes_on_with_its_frozen_model():
    later = pd.Series(SEATBELTS["front"][180:], pd.period_range("1984-01", periods=12, freq="M"))
    found = pyssf.load(STORED / "adjustment_format_1.json")
    assert found.coefficients["law"].estimate == pytest.approx(-0.35688799)
    np.testing.assert_allclose(found.update(later).adjusted.iloc[[0, -1]], [844.932108, 627.889195])


def test_a_set_of_adjustments_keeps_its_ids_and_failures():
    many = pyssf.load(STORED / "adjustment_set_format_1.json")
    assert (list(many), list(many.failures)) == (["front"], ["short"])
    found = many["front"]
    np.testing.assert_allclose(found.adjusted * found.seasonal, SEATBELTS["front"][:60])


def test_patterns_closed_days_and_counts_are_kept():
    ahead = pyssf.load(STORED / "patterns_format_2.json").forecast(7)
    np.testing.assert_allclose(ahead.mean.iloc[-3:], [892.815374, 1089.14342, 0])
    assert ahead.interval()[1].iloc[0] == pytest.approx(1167.134431)
    many = pyssf.load(STORED / "patterns_batch_format_2.npz")
    np.testing.assert_allclose(many.forecast(7).mean.iloc[:, -2], [1089.1434, 0.14366649])
    assert list(many.surprises()["id"]) == ["a", "b"]
    spike = pyssf.load(STORED / "limited_batch_format_1.npz").surprises()
    assert (spike["actual"][0], spike["taken"][0]) == pytest.approx((9000, 1228.94693))


def test_a_folder_goes_on_as_its_model_would(tmp_path):
    pytest.importorskip("dask.dataframe")
    folder = pyssf.BatchFolder(shutil.copytree(STORED / "folder_format_1", tmp_path / "state"))
    folder.update(pd.DataFrame({"id": "a", "time": [pd.Timestamp("2024-03-11")], "value": 900.0}))
    (many,) = (batch for batch in map(folder.partition, range(2)) if "a" in batch.ids)
    fit, days = many.by_id("a"), np.arange(70) % 7
    y = np.append(NILE[:70] * (days < 6) + 300 * (days == 5), 900)
    assert fit.loglik == pytest.approx(pyssf.ssf_local_level(**fit.params).loglik(y))


def drivers():
    months = pd.date_range("1969-01", periods=192, freq="MS")
    return pd.Series(SEATBELTS["drivers"], months), pd.DataFrame({"kms": SEATBELTS["kms"]}, months)


@pytest.mark.parametrize("name", ["fit", "bare_fit"])
def test_a_fit_of_format_3_goes_on_as_its_model_would(name):
    fit, (y, x) = pyssf.load(STORED / f"{name}_format_3.npz"), drivers()
    got, want = fit.update(y[150:180], x), fit.model.fit(y[:180], x, fixed=fit.params)
    assert got.loglik == pytest.approx(want.loglik, rel=1e-9)
    np.testing.assert_allclose(got.forecast(3, x).interval(), want.forecast(3, x).interval(), 1e-8)


def test_a_batch_of_format_3_keeps_its_states_and_its_log():
    many, (y, _) = pyssf.load(STORED / "auto_batch_format_3.npz"), drivers()
    assert many.ids == [datetime.date(2020, 1, 1), ("short", 2)]
    assert list(many.status) == ["converged", "failed"]
    (spike,) = many.surprises().itertuples()
    assert (spike.time, spike.actual) == (y.index[150], 9000)
    assert spike.mean < spike.taken < 2 * spike.mean
    replayed = many.update({many.ids[0]: y[:1] + 1}, revise=True).update(
        {many.ids[0]: y[:1]}, revise=True
    )
    np.testing.assert_allclose(
        many[0].forecast(3).interval(), replayed[0].forecast(3).interval(), 1e-9
    )


def test_an_adjustment_set_of_format_2_keeps_its_ids():
    ((key, adjustment),) = pyssf.load(STORED / "adjustment_set_format_2.json").items()
    assert key == datetime.date(2020, 1, 1)
    np.testing.assert_allclose(adjustment.adjusted * adjustment.seasonal, drivers()[0][:60])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"labels": [{"count": 10**9}]}, "do not fit together"),
        ({"series": list(range(3000))}, "do not fit together"),
        ({"model": [{"type": "Arima", "order": [3900, 0, 0]}]}, "more parameters"),
        ({"model": [{"type": "Var", "order": 3900}]}, "more parameters"),
    ],
)
def test_claims_of_an_old_batch_are_refused_unbuilt(changes, message, tmp_path, monkeypatch):
    with np.load(ROOT / "tests/released/0.1.0-0639dde/batch.npz") as archive:
        arrays = dict(archive)
    header = json.dumps(json.loads(arrays["header"].tobytes()) | changes)
    np.savez(tmp_path / "many.npz", **arrays | {"header": np.frombuffer(header.encode(), np.uint8)})
    monkeypatch.setattr(pyssf.Model, "_describe", lambda *_: pytest.fail("the model was built"))
    with pytest.raises(ValueError, match=message):
        pyssf.load(tmp_path / "many.npz")


def test_a_folder_of_format_2_keeps_its_layers_its_log_and_its_states():
    many, (y, _) = pyssf.load(STORED / "folder_format_2"), drivers()
    assert many.ids == list(range(19))
    log = many.log()
    assert list(log.event[log.id == 0]) == ["withdrawn", "revised", "limited"]
    assert "no id" in log.detail.iloc[-1]
    ahead = many.forecast(1).table()
    assert set(ahead.time) == {y.index[43]}
    want = many.model.fit(y[:40] + 1, fixed=many[1].params).forecast(4).mean.iloc[-1]
    assert ahead["mean"][1] == pytest.approx(want)
    assert pyssf.load(STORED / "folder_format_2", [18]).loglik == many.loglik[18]


def loads(n):
    """Return three hourly series that follow the heat, as a long table."""
    rng, times = np.random.default_rng(0), pd.date_range("2024-06-03", periods=24 * 17, freq="h")
    heat, shape = rng.normal(size=(3, len(times))), np.sin(np.pi * times.hour.to_numpy() / 24) ** 2
    value = 100 + 50 * shape + 5 * heat + rng.normal(size=heat.shape).cumsum(axis=1)
    columns = {"id": np.repeat([*"abc"], len(times)), "time": np.tile(times, 3)}
    table = pd.DataFrame(columns | {"value": value.ravel(), "heat": heat.ravel()})
    return table[table["time"] < times[n]]


def test_a_pooled_batch_keeps_its_lags_its_effects_and_its_pool():
    many, later = pyssf.load(STORED / "pooled_hours_format_3.npz"), loads(24 * 16)
    upper = many.forecast(2, later.drop(columns="value")).interval()[1]
    np.testing.assert_allclose(upper.loc["a"], [126.598213, 145.374296])
    new = later[later["id"] == "a"].assign(id="new", heat=0.0)[-72:-24]
    grown = many.update(new, add=True).by_id("new")
    share = 5 / later["value"].mean()  # the pool lends an effect as a share of the level
    assert grown.coefficients["heat"].estimate == pytest.approx(share * new["value"].mean(), 0.1)
