"""sktime's own checks, and reconciliation by hierarchicalforecast."""

import numpy as np
import pandas as pd
import pytest
from auto.production_series import dated, sales

import pyssf

pytestmark = pytest.mark.filterwarnings("ignore")  # which those libraries raise among themselves


def test_the_forecaster_passes_the_checks_of_sktime():
    checks = pytest.importorskip("sktime.utils.estimator_checks")
    from pyssf.sktime import StateSpaceForecaster

    results = checks.check_estimator(StateSpaceForecaster, verbose=False)
    assert len(results) > 100
    assert {name: outcome for name, outcome in results.items() if outcome != "PASSED"} == {}


def test_the_forecaster_gives_what_its_model_does():
    pytest.importorskip("sktime")
    from pyssf.sktime import StateSpaceForecaster

    y = dated(sales(64)).to_period()
    x = pd.DataFrame({"price": np.cos(np.arange(64))}, y.index)
    forecaster = StateSpaceForecaster().fit(y[:58], x[:58]).update(y[58:60], x[58:60], False)
    fit = pyssf.Auto().fit(y[:58], x).update(y[58:60], x)
    want = [fit.predict().quantile(0.9).iloc[-2], *fit.forecast(4, x).quantile(0.9).iloc[[0, 3]]]
    np.testing.assert_allclose(forecaster.predict_quantiles([-1, 1, 4], x, [0.9]).iloc[:, 0], want)


@pytest.mark.parametrize("kind", ["days", "business days", "periods"])
def test_the_forecaster_keeps_dates_gaps_and_categories(kind):
    pytest.importorskip("sktime")
    from pyssf.sktime import StateSpaceForecaster

    days = pd.date_range("2021-01-04", periods=150, freq="B" if "business" in kind else "D")
    days = days.to_period() if kind == "periods" else pd.DatetimeIndex(days.to_numpy())
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"promo": pd.Categorical(rng.choice([1, 2, 3], 150))}, days)
    effects = 30 * (days.day_of_week == 2) + np.array([0, 0, 30, 5])[x["promo"].astype(int)]
    y = pd.Series(100 + effects + rng.normal(size=150), days).drop(days[[20, 21, 90, 137]])
    first, night = y.iloc[:130], y.iloc[130:136]
    forecaster = StateSpaceForecaster().fit(first, x.loc[first.index])
    forecaster.update(night, x.loc[night.index], update_params=False)
    want = pyssf.Auto().fit(first, x).update(night, x).forecast(7, x).mean.iloc[[0, 4, 6]]
    for horizon in ([1, 5, 7], want.index):
        got = forecaster.predict(horizon, x[140:])
        assert list(got.index) == list(want.index)
        np.testing.assert_allclose(got, want)
    with pytest.raises(ValueError, match="promo"):
        forecaster.predict([1, 5], x[140:142])


def test_forecasts_can_be_reconciled():
    pytest.importorskip("hierarchicalforecast")
    from hierarchicalforecast.core import HierarchicalReconciliation
    from hierarchicalforecast.methods import MinTrace
    from hierarchicalforecast.utils import aggregate

    shops = pd.DataFrame({name: dated(sales(48, i)) for i, name in enumerate("abc")})
    rows = shops.rename_axis("ds").reset_index().melt("ds", var_name="shop", value_name="y")
    table, sums, tags = aggregate(rows.assign(chain="all"), [["chain"], ["chain", "shop"]])
    many = pyssf.fit_many(pyssf.Auto(), table)
    found = HierarchicalReconciliation([MinTrace("mint_shrink")]).reconcile(
        Y_hat_df=many.forecast(3).to_nixtla(), Y_df=many.predict().to_nixtla(), S_df=sums, tags=tags
    )
    wide = found.pivot(index="ds", columns="unique_id", values=found.columns[-1])
    np.testing.assert_allclose(wide["all"], wide.drop(columns="all").sum(axis=1))
    assert abs(found.iloc[:, -1] / found["pyssf"] - 1).max() < 0.05
