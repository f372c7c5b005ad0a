"""News, impulse responses, and the models that they are made for."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from analysis.peer_cases import GROWTH, MONTHS, NEW, OLD, STORED, VARMA
from matplotlib import pyplot
from stata_cases import FACTORIES
from support import AIR, NILE

import pyssf
from pyssf import Arima, DynamicFactor, Irregular, LocalLevel, Var

PEER = json.loads(STORED.read_text())
FIT = Var(1, ma=1, mean=False).fit(OLD, fixed=VARMA)


def test_news_is_that_of_statsmodels():
    found = FIT.news(NEW, at=MONTHS[-1], series="rear")
    table = found.table()
    assert (FIT.loglik, found.before, found.after) == pytest.approx(
        [PEER[key] for key in ("loglik", "before", "after")]
    )
    np.testing.assert_allclose(
        np.sort(table.query("kind == 'release'")["impact"]), np.sort(PEER["releases"]), atol=1e-8
    )
    assert table.query("kind == 'revision'")["impact"].item() == pytest.approx(
        PEER["revisions"], abs=1e-8
    )
    pyplot.close(found.plot())


@pytest.mark.parametrize("at", ["1975-06", "1984-10", "1984Q4", "1985-09"])
@pytest.mark.parametrize(
    "model",
    [DynamicFactor(1, idiosyncratic_ar=2), LocalLevel() + Irregular() + pyssf.Regression()],
    ids=["factors", "levels"],
)
def test_impacts_add_up_to_the_change(model, at):
    x = pd.DataFrame(
        {"wave": np.sin(np.arange(220))}, pd.period_range("1969-01", periods=220, freq="M")
    )
    fit, newer = model.fit(OLD, x), NEW.copy()
    newer.iloc[70, 1] = newer.iloc[-5, 2] = np.nan
    found, month = fit.news(newer[60:], at, "front", x=x), at.replace("Q4", "-12")
    for y, estimate, error in [
        (OLD, found.before, found.std_error_before),
        (newer, found.after, found.std_error_after),
    ]:
        parts = model.fit(y.reindex(x.index[12:]), x, fixed=fit.params).components()
        assert (estimate, error**2) == pytest.approx(
            (parts.mean["signal_front"][month], parts.var["signal_front"][month]), abs=1e-7
        )
    assert found.table()["impact"].sum() == pytest.approx(found.after - found.before, abs=1e-8)
    assert set(found.table()["kind"]) == {"release", "revision", "withdrawal"}


def test_news_of_one_series_without_dates():
    fit = (LocalLevel() + Irregular()).fit(NILE[:98])
    assert fit.news(NILE, at=101).after == pytest.approx(fit.update(NILE[98:]).forecast(2).mean[1])
    assert not len(fit.news(NILE[:98], at=97).table()["impact"])
    with pytest.raises(ValueError, match="expected all 98"):
        fit.news(NILE[98:], at=99)
    with pytest.raises(ValueError, match="linear model"):
        pyssf.Auto().fit(NILE[:98]).news(NILE, at=99)


def test_responses_are_those_of_statsmodels():
    np.testing.assert_allclose(FIT.impulse_responses(6).mean, PEER["responses"], atol=1e-9)
    # Its VAR is by least squares, which is close to the exact estimate.
    found = Var(1).fit(GROWTH).impulse_responses(4)
    np.testing.assert_allclose(found.variance_shares, PEER["variance_shares"], atol=0.01)
    np.testing.assert_allclose(found.var**0.5, PEER["std_errors"], 0.08, 1e-6)
    assert (
        found.table().set_index(["shock", "response", "lag"])["mean"]["front", "kms", 2]
        == found.mean[2, 2, 0]
    )
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)).interval(), found.interval())
    pyplot.close(found.plot())


def test_responses_of_any_fit():
    fit = Arima((0, 1, 1), (0, 1, 1, 12)).fit(AIR)
    squares = fit.impulse_responses(20).mean.ravel() ** 2
    np.testing.assert_allclose(squares.cumsum(), fit.forecast(21).var, 1e-4)
    level = (LocalLevel() + Irregular() + pyssf.Intervention(28, "pulse")).fit(NILE)
    np.testing.assert_allclose(
        (level.impulse_responses(3).mean.ravel() ** 2).cumsum(), level.forecast(4).var, 1e-6
    )
    factors = DynamicFactor(1).fit(GROWTH)
    found = factors.impulse_responses(2, cumulative=True)
    np.testing.assert_allclose((found.mean**2).sum(axis=2)[0], factors.forecast(1).var.iloc[0])
    np.testing.assert_allclose(found.mean, factors.impulse_responses(2).mean.cumsum(axis=0))


def test_moving_average_terms_exceed_those_that_stata_restricts():
    assert Var(1, ma=1, mean=False).fit(FACTORIES).loglik > 3156.056
    assert Var(0, ma=1, mean=False).fit(FACTORIES).loglik > 3088.910


def test_a_varma_of_one_series_is_an_arma():
    got, want = Var(2, ma=1).fit(NILE), Arima((2, 0, 1), mean=True).fit(NILE)
    assert got.loglik == pytest.approx(want.loglik, abs=1e-3)


def test_blocks_and_second_order_noise(tmp_path):
    rng, n = np.random.default_rng(0), 1500
    common, of_block = (pyssf.ssf_arma(ar, var=1).simulate(n, rng).y for ar in (0.8, 0.4))
    noise = pyssf.ssf_arma([0.5, -0.3], var=0.2).simulate(n, rng, draws=8).y.T
    y = common[:, None] + np.outer(of_block, np.arange(8) < 4) + noise
    model = DynamicFactor(1, blocks={"prices": [0, 1, 2, 3]}, idiosyncratic_ar=2)
    fit = model.fit(y)
    np.testing.assert_allclose(
        fit.matrices["loadings"], np.c_[np.ones(8), np.arange(8) < 4], atol=0.08
    )
    np.testing.assert_allclose(fit.matrices["ar1"], np.diag([0.8, 0.4]), atol=0.06)
    np.testing.assert_allclose(fit.matrices["idiosyncratic_ar2"], -0.3, atol=0.1)
    assert fit.params["loadings[5,prices]"] == fit.params["ar1[factor1,prices]"] == 0
    assert 0.01 < fit.std_errors["loadings[1,prices]"] < 0.04
    assert np.corrcoef(fit.components()["prices"], of_block)[0, 1] > 0.9
    fit.save(tmp_path / "fit.json")
    assert pyssf.load(tmp_path / "fit.json").model == model
    with pytest.raises(ValueError, match="the block prices names '9'"):
        DynamicFactor(0, blocks={"prices": [0, 9]}).fit(y)
