"""Cases with statsmodels' results. Run this file, with statsmodels, to write those again."""

import json

import numpy as np
import pandas as pd
from support import ROOT, SEATBELTS

STORED = ROOT / "tests/reference/analysis.json"
MONTHS = pd.period_range("1969-01", periods=192, freq="M")
ROADS = pd.DataFrame({name: np.log(SEATBELTS[name]) for name in ("front", "rear", "kms")}, MONTHS)
GROWTH = 10 * ROADS.diff(12)[12:]
OLD = GROWTH[:-2].copy()
OLD.iloc[-1, 1:] = OLD.iloc[-2, 2] = np.nan
NEW = GROWTH[:-1].copy()
NEW.iloc[-1, 2], NEW.iloc[-4, 0] = np.nan, NEW.iloc[-4, 0] + 0.5
VARMA = {
    "ar1": np.array([[0.5, 0.1, 0], [0.2, 0.3, -0.1], [0, 0.05, 0.6]]),
    "ma1": np.array([[0.2, 0, 0.1], [-0.1, 0.3, 0], [0, 0, -0.2]]),
    "noise_cov": np.array([[1, 0.5, 0.1], [0.5, 1.5, 0.2], [0.1, 0.2, 0.3]]),
}
KMS, QUARTERS = SEATBELTS["kms"][:48], SEATBELTS["drivers"][:48].reshape(-1, 3).sum(axis=1)

if __name__ == "__main__":
    from statsmodels.tsa.api import VAR, VARMAX
    from statsmodels.tsa.interp import dentonm

    root = np.linalg.cholesky(VARMA["noise_cov"])[np.tril_indices(3)]
    params = np.concatenate([VARMA["ar1"], VARMA["ma1"], root], axis=None)
    fit = VARMAX(OLD, order=(1, 1), trend="n").smooth(params)
    news = fit.news(
        NEW, impact_date=MONTHS[-1], impacted_variable="rear", comparison_type="updated"
    )
    by_least_squares = VAR(GROWTH.to_numpy()).fit(1)
    each = (fit.impulse_responses(6, j, orthogonalized=True) for j in range(3))
    found = {
        "loglik": fit.llf,
        "responses": np.stack([*each], axis=2),
        "before": news.prev_impacted_forecasts["rear"].item(),
        "after": news.post_impacted_forecasts["rear"].item(),
        "releases": news.details_by_impact["impact"].to_numpy(),
        "revisions": news.revision_impacts["rear"].item(),
        "std_errors": by_least_squares.irf(4).stderr(orth=True).reshape(5, 3, 3),
        "variance_shares": by_least_squares.fevd(5).decomp.swapaxes(0, 1),
        "denton": dentonm(KMS, QUARTERS, freq="qm"),
    }
    STORED.write_text(
        json.dumps({name: np.asarray(value).tolist() for name, value in found.items()})
    )
