"""Updates, saved files and pickles."""

import json
import os
import pickle
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import AIR, NILE, ROOT, SEATBELTS, UK, identification_ignored

import pyssf
from pyssf import (
    Arima,
    Cycle,
    Intervention,
    Irregular,
    LocalLevel,
    LocalTrend,
    Regression,
    Seasonal,
    TradingDay,
)

BSM = LocalTrend() + Seasonal(12) + Irregular()
AIRLINE = Arima((0, 1, 1), (0, 1, 1, 12))
DATES = pd.date_range("1969-01", periods=len(UK), freq="MS")
Y = pd.Series(np.where(np.arange(len(UK)) % 23 == 7, np.nan, UK), DATES, name="drivers")
X = pd.DataFrame({"petrol": np.log(SEATBELTS["PetrolPrice"]), "law": SEATBELTS["law"]}, DATES)
RICH = (
    LocalLevel()
    + Seasonal(12, harmonics=2)
    + Intervention("1974", "slope")
    + TradingDay("weekdays")
)
CASES = {
    "bsm": (BSM, None),
    "airline": (AIRLINE, None),
    "arima with x": (Arima((1, 0, 0), mean=True), X[["petrol"]]),
    "moving": (RICH + Regression(moving=True) + Irregular(), X[["petrol"]]),
    "unidentified at first": (LocalLevel() + Regression() + Irregular(), X),
    "nearly collinear": (LocalLevel() + Regression() + Irregular(), X[["petrol"]] + 1e6),
}


def assert_same_future(fit, other, x=None, rtol=1e-9):
    assert fit.loglik == pytest.approx(other.loglik, rel=rtol, abs=0)
    got, want = fit.forecast(4, x), other.forecast(4, x)
    np.testing.assert_allclose(got.mean, want.mean, rtol=rtol)
    np.testing.assert_allclose(got.var, want.var, rtol=rtol)
    if isinstance(want.mean, pd.Series):
        pd.testing.assert_series_equal(got.mean, want.mean)


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.sets(st.integers(101, 187), max_size=5))
def test_any_split_into_updates_equals_one_pass(name, cuts):
    model, x = CASES[name]
    with identification_ignored():
        fit = model.fit(Y[:100], x)
    first, ends = fit, [100, *sorted(cuts), 188]
    for start, end in pairwise(ends):
        fit = fit.update(Y[start:end], x)
    whole = model.fit(Y[:188], x, fixed=first.params)
    assert_same_future(fit, whole, x)
    assert (fit.params, fit._n_informative) == (
        first.params,
        whole._n_informative,
    )
    pd.testing.assert_frame_equal(fit.components().mean, whole.components().mean, check_freq=False)
    assert len(first.components()["signal"]) == 100


def test_an_update_reads_only_the_latest_rows_of_a_long_history():
    fit = (LocalLevel(1) + Irregular(2)).fit(np.sin(np.arange(5000)))
    for value in np.cos(np.arange(3000)):
        fit = fit.update(value)
    assert fit._ensemble.states.first_row >= 8000 - 16
    assert len(pickle.loads(pickle.dumps(fit)).components()["level"]) == 8000


def test_a_fit_is_safe_from_changes_to_its_data():
    y, x = UK.copy(), AIR[0] * np.sin(np.arange(len(UK)))
    fit = (LocalLevel() + Regression() + Irregular()).fit(y, x)
    want = fit.model.fit(y, x).forecast(1, [1]).mean
    y[:], x[:] = 0, 0
    assert fit.forecast(1, [1]).mean == want


@pytest.mark.parametrize("name", CASES)
def test_stored_fits_go_on_exactly_as_the_original(name, tmp_path):
    model, x = CASES[name]
    with identification_ignored():
        fit = model.fit(Y[:160], x)
    fit.save(tmp_path / "whole"), fit.save(tmp_path / "bare", data=False)
    loaded, bare = pyssf.load(tmp_path / "whole"), pyssf.load(tmp_path / "bare")
    unpickled = pickle.loads(pickle.dumps(fit))
    # The bare fit keeps no earlier values, so its filter starts later and rounds differently.
    for other, rtol in [(loaded, 0), (unpickled, 0), (bare, 1e-13)]:
        assert (other.model, other.params, other.bic) == (model, fit.params, fit.bic)
        np.testing.assert_equal(other.std_errors, fit.std_errors)
        assert list(other.coefficients) == list(fit.coefficients)
        got, want = ([pair[:2] for pair in each.coefficients.values()] for each in (other, fit))
        np.testing.assert_allclose(got, want, rtol=rtol)
        assert_same_future(other, fit, x, rtol=rtol)
        assert_same_future(other.update(Y[160:180], x), fit.update(Y[160:180], x), x, rtol=rtol)
        pd.testing.assert_series_equal(
            *(each.update(Y[160:180], x).surprises() for each in (other, fit))
        )
    assert loaded.summary() == unpickled.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.components().mean, fit.components().mean)
    assert fit.summary().startswith(bare.summary())
    for look_back in (bare.components, bare.refit, lambda: bare.update(Y[:1], x, revise=True)):
        with pytest.raises(ValueError, match="saved without its data"):
            look_back()


@pytest.mark.parametrize("model", [BSM, AIRLINE], ids=["bsm", "airline"])
def test_a_monthly_fit_without_data_stays_at_a_few_kilobytes(model, tmp_path):
    path, y = tmp_path / "fit", np.resize(AIR, 3000)
    model.fit(y).save(path, data=False)
    size = path.stat().st_size
    pyssf.load(path).update(y).save(path)
    assert max(path.stat().st_size, size) < 6500


def test_a_custom_model_updates_and_saves(tmp_path):
    y = pd.DataFrame(np.log([SEATBELTS["front"], SEATBELTS["rear"]]).T, DATES, ["front", "rear"])
    loadings = np.column_stack([np.ones((192, 2)), 0.9 + 0.01 * SEATBELTS["law"]])[..., None]
    model = pyssf.CustomModel(
        lambda q, h: pyssf.Ssf(loadings, np.diag([q, h, h])), {"q": 1, "h": 1}
    )
    fit = model.fit(y[:150])
    fit.save(tmp_path / "fit.json")
    for other in (pyssf.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        updated = other.update(y[150:179][["rear", "front"]]).update(y.iloc[179])
        assert updated.loglik == pytest.approx(fit.ssf.loglik(y[:180]), rel=1e-10)
        pd.testing.assert_frame_equal(updated.forecast(3).mean, fit.ssf.forecast(y[:180], 3).mean)
        with pytest.raises(ValueError, match="only 192 rows; expected at least 200"):
            updated.forecast(20)
    assert fit.diagnostics(series="rear").innovations.name == "rear"
    assert fit.simulate(3, draws=5).shape == (5, 3, 2)


def test_files_of_format_1():
    fit = pyssf.load(ROOT / "tests/stored/fit_format_1.json")
    model = RICH + Regression() + Cycle(40, 0.9) + Arima((1, 0, 0)) + Irregular()
    y = Y[:188].set_axis(Y.index[:188].as_unit("us"))  # as in the file
    want = model.fit(y, X[["petrol"]], fixed=fit.params)
    assert fit.model == model
    assert_same_future(fit.update(Y[180:188], X), want, X)
    assert pickle.loads((ROOT / "tests/stored/model_format_1.pickle").read_bytes()) == model
    pytest.importorskip("pandas", "3", "the pickle holds an index of pandas 3")
    unpickled = pickle.loads((ROOT / "tests/stored/fit_format_1.pickle").read_bytes())
    assert unpickled.model == model
    assert_same_future(unpickled.update(Y[180:188], X), want, X)
    assert len(unpickled.components()["level"]) == 180


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:300], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[" * 10**5, "damaged"),
        (lambda text: "[1, 2]", "not a saved pyssf fit"),
        (lambda text: text.replace("12", "13"), "does not match its checksum"),
        (lambda text: text.replace('"status"', '"state"'), "does not match its checksum"),
        (lambda text: text.replace('"version":1', '"version":99'), "needs a newer pyssf"),
    ],
)
def test_damaged_and_newer_json_files(change, message, tmp_path):
    path = tmp_path / "fit.json"
    text = (ROOT / "tests/released/0.1.0/custom.json").read_text()
    path.write_text(json.dumps(json.loads(text), indent=2), encoding="utf-8-sig")
    assert pyssf.load(path).loglik == json.loads(text)["loglik"]
    path.write_text(change(text))
    with pytest.raises(ValueError, match=message):
        pyssf.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    path, fit = tmp_path / "fit.json", (LocalLevel() + Irregular()).fit(NILE)
    fit.save(path)
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space left on device: .*fit.json"):
        fit.update(900).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert pyssf.load(path).loglik == fit.loglik


def test_numpy_alone_is_enough(tmp_path):
    code = """
import sys
sys.modules.update(pandas=None, matplotlib=None)
import numpy as np, pyssf
y = np.sin(np.arange(50.0) ** 2)
model = pyssf.LocalLevel() + pyssf.Intervention(9) + pyssf.Regression() + pyssf.Irregular()
fit = model.fit(y, y[::-1])
fit.summary(), fit.components().interval(), fit.diagnostics().shocks(), fit.save("fit.json")
pyssf.load("fit.json").update(1, [2]).simulate(1, x=[3])
fit.plot()
"""
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert run.stderr.endswith('needs matplotlib, of the extra "plot": pip install matplotlib\n')
