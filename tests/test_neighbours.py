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
    assert {name: own for name, own in results.items() if own != "PASSED"} == {}


def test_the_forecaster_gives_what_its_model_does():
    pytest.importorskip("sktime")
    from pyssf.sktime import StateSpaceForecaster

    y = dated(sales(64)).to_period()
    x = pd.DataFrame({"price": np.cos(np.arange(64))}, y.index)
    forecaster = StateSpaceForecaster().fit(y[:58], x[:58]).update(y[58:60], x[58:60], False)
    fit = pyssf.Auto().fit(y[:58], x).update(y[58:60], x)
    want = [fit.predict().quantile(0.9).iloc[-2], *fit.forecast(4, x).quantile(0.9).iloc[[0, 3]]]
    np.testing.assert_allclose(forecaster.predict_quantiles([-1, 1, 4], x, [0.9]).iloc[:, 0], want)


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
