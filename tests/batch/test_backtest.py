"""Backtests, beside loops by hand and utilsforecast's scores."""

import io

import numpy as np
import pandas as pd
import pytest
from auto.production_series import KINDS, dated, sales
from matplotlib import pyplot
from support import ROOT

import pyssf
from pyssf import Auto, Irregular, LocalLevel, backtest
from pyssf.cli.main import main

SERIES = {f"s{i}": dated(sales(60 + 7 * i, i)) for i in range(3)}
LEVEL = LocalLevel() + Irregular()


@pytest.mark.parametrize("refit", [True, False, 2])
@pytest.mark.parametrize("name", ["daily", "opening hours", "intermittent", "slump"])
def test_a_backtest_is_the_loop_by_hand(name, refit):
    y = KINDS[name].asfreq("h") if name == "opening hours" else KINDS[name].copy()
    y.iloc[-9] = 0  # at which members in logs rest
    table = backtest(Auto(), y, 5, 4, spacing=3, refit=refit).table()
    for j, known in enumerate(len(y) - 5 - 3 * np.arange(4)[::-1]):
        is_new = j % (int(refit) or 4) == 0
        fit = Auto().fit(y[:known]) if is_new else fit.update(y[known - 3 : known])  # noqa: F821
        at_origin, want = table[table["origin"] == y.index[known - 1]], fit.forecast(5)
        assert list(at_origin["time"]) == list(want.mean.index)
        got = at_origin[["mean", "upper", "actual"]].T
        np.testing.assert_allclose(got, [want.mean, want.interval()[1], y[known:][:5]], 1e-7)


@pytest.mark.parametrize("refit", [True, False])
def test_nothing_leaks_from_the_future(refit):
    y = SERIES["s2"]
    changed = y.where(y.index < y.index[-12], -50 * y)
    got, want = (
        backtest(Auto() + pyssf.Outliers(), series, 6, refit=refit).table()
        for series in (y, changed)
    )
    pd.testing.assert_frame_equal(*(result[:12].drop(columns="actual") for result in (got, want)))


def test_a_regressor_has_no_effect_until_it_has_shown():
    x = {"promotion": np.isin(np.arange(60), [50, 57]) * 1.0}
    y = sales(60) + 500 * x["promotion"]
    table = backtest(LEVEL + pyssf.Regression(), y, 6, 2, x=x, refit=False).table()
    assert np.isfinite(table["var"]).all()
    assert table["mean"][2] == table["mean"][1] < table["mean"][9] - 300


def test_scores_are_those_of_utilsforecast():
    losses = pytest.importorskip("utilsforecast.losses")
    found = backtest(Auto(), SERIES, 6, origins=1)
    table, scores = found.to_nixtla(level=0.95).drop(columns="cutoff"), found.scores()
    past = pyssf.fit_many(LEVEL, {k: y[:-6] for k, y in SERIES.items()}).predict().to_nixtla()
    scaled = {"seasonality": 12, "train_df": past}
    medians = table.assign(pyssf=found.table(quantiles=0.5)["q_0.5"].to_numpy())
    for name, loss in {
        "mase": losses.mase(medians, ["pyssf"], **scaled),
        "rmsse": losses.rmsse(table, ["pyssf"], **scaled),
        "coverage": losses.coverage(table, ["pyssf"], level=95),
    }.items():
        np.testing.assert_allclose(scores[name], loss["pyssf"])
    np.testing.assert_allclose(scores["smape"], 200 * losses.smape(medians, ["pyssf"])["pyssf"])
    naive = table.assign(pyssf=np.concatenate([y[-18:-12] for y in SERIES.values()]))
    np.testing.assert_allclose(
        scores["naive_mase"], losses.mase(naive, ["pyssf"], **scaled)["pyssf"]
    )
    assert found.scores("step")["mase"].mean() == pytest.approx(found.scores(None)["mase"][0])


def test_the_quantile_score_of_a_sure_forecast_is_its_mase():
    scores = backtest(LocalLevel(1e-12), SERIES, 3).scores()
    np.testing.assert_allclose(scores["quantile_score"], scores["mase"], 1e-6)


def test_short_and_bad_series_are_reported():
    found = backtest(LEVEL, SERIES | {"new": dated(sales(13)), "bad": ["a"] * 40}, 6)
    assert list(found.failures) == ["new", "bad"]
    assert list(found.scores()["n"]) == [18, 18, 18, 6, 0]
    assert len(found.plot(["s0", "new"]).axes) == 3
    pyplot.close("all")
    with pytest.raises(ValueError, match="leave nothing"):
        backtest(LEVEL, SERIES, 30)


@pytest.mark.parametrize(
    ("by", "rows"), [("series", 1), ("step", 12), ("all", 1), ("forecast", 24)]
)
def test_the_command(by, rows, capsysbinary):
    path = ROOT / "examples/data/airpassengers.csv"
    assert main(["backtest", str(path), "--steps", "12", "--origins", "2", "--by", by]) == 0
    table = pd.read_csv(io.BytesIO(capsysbinary.readouterr().out))
    assert len(table) == rows
    assert by == "forecast" or table["mase"].mean() < table["naive_mase"].mean()


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize(
    "times", [pd.date_range("2015", periods=72, freq="MS"), pd.RangeIndex(72, name="t")]
)
def test_a_pool_knows_nothing_after_an_origin(times, refit):
    model, rng = pyssf.LocalLevel() + pyssf.Irregular(), np.random.default_rng(0)
    long, ended, new = (
        pd.Series(rng.normal(size=72).cumsum() + rng.normal(size=72), times) for _ in "abc"
    )
    series = {"long": long, "ended": ended[:48], "new": new[50:], "unread": pd.Series("a", times)}
    test = pyssf.backtest(model, series, 6, 2, pooled=True, refit=refit)
    table = test.table().set_index("id")
    for key, known in [("ended", 36), ("long", 60)]:
        past = {name: y[y.index < times[known]] for name, y in series.items() if name != "unread"}
        want = pyssf.fit_many(model, {k: y for k, y in past.items() if len(y)}, pooled=True)
        np.testing.assert_allclose(table["mean"][key][:6], want.by_id(key).forecast(6).mean, 1e-6)
    assert list(test.failures) == ["unread"]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(("level", "rounded"), [(0.3, 0.1 + 0.2), (0, 0.1 + 0.2 - 0.3)])
def test_a_scale_of_rounding_errors_gives_no_score(level, rounded, unit):
    price, model = np.full(60, float(level)), pyssf.LocalLevel(unit**2) + pyssf.Irregular(unit**2)
    price[:48:5], price[54:] = rounded, 0.35
    small_steps = 1e9 + np.random.default_rng(0).normal(size=60)
    scores = pyssf.backtest(model, [unit * price, unit * small_steps], 6, 2).scores()
    for name in ("mase", "rmsse", "quantile_score", "naive_mase"):
        assert np.isnan(scores[name][0])
        assert 0.1 < scores[name][1] < 10
