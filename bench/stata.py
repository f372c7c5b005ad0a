"""Stata's VAR and factor models in statsmodels' tests, beside VARMAX and DynamicFactor."""

import sys
import warnings
from contextlib import nullcontext
from functools import partial
from pathlib import Path

from statsmodels.tsa.api import VARMAX, DynamicFactor
from threadpoolctl import threadpool_limits
from timing import best_times, show

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from stata_cases import CASES, ONE, STATA, TIME, TREND


def var(order=1, **options):
    return partial(VARMAX, order=(order, 0), **{"trend": "n"} | options)


def factors(count, order, **options):
    return partial(DynamicFactor, k_factors=count, factor_order=order, **options)


CONDITIONAL = {"initialization": "approximate_diffuse", "loglikelihood_burn": 1}
RESTRICTED = {"trend": "n", "error_cov_type": "diagonal"}
RESTRICTED |= {"enforce_stationarity": False, "enforce_invertibility": False}
MA_ZEROS = ["L1.e(y2).y1", "L1.e(y1).y2", "L1.e(y2).y2"]
ZEROS = {"varma11": ["L1.y2.y1", *MA_ZEROS], "vma1": MA_ZEROS}
# It fails at its own start if it has to keep these stationary.
VAR_ERRORS = {"error_var": True, "error_order": 1, "enforce_stationarity": False}
PEERS = {
    "var1": var(),
    "var1_diag": var(error_cov_type="diagonal"),
    "var1_obs_intercept": var(error_cov_type="diagonal", trend="c"),
    "var1_exog": var(exog=TIME, **CONDITIONAL),
    "var1_exog2": var(exog=TREND, **CONDITIONAL),
    "var2": var(2),
    "varma11": partial(VARMAX, order=(1, 1), **RESTRICTED),
    "vma1": partial(VARMAX, order=(0, 1), **RESTRICTED),
    "dfm": factors(1, 2),
    "dfm2": factors(2, 1),
    "dfm_exog1": factors(1, 1, exog=ONE),
    "dfm_exog2": factors(1, 1, exog=TREND),
    "dfm_gen": factors(1, 1, error_cov_type="unstructured", **VAR_ERRORS),
    "dfm_ar2": factors(1, 1, error_order=2),
    "dfm_scalar": factors(1, 1, exog=ONE, error_cov_type="scalar"),
    "sfm": factors(1, 0),
    "sur": factors(0, 0, exog=TREND, error_cov_type="unstructured"),
    "sur_auto": factors(0, 0, exog=TREND, **VAR_ERRORS),
}


def fit_peer(name, y):
    model = PEERS[name](y)
    with model.fix_params(dict.fromkeys(ZEROS[name], 0)) if name in ZEROS else nullcontext():
        return model.fit(disp=False, maxiter=1000, return_params=True)


def compare(name):
    model, y, x, fixed = CASES[name]

    def ours():
        return model.fit(y, x, fixed=fixed)

    def theirs():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return fit_peer(name, y)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        logliks = ours().loglik, STATA["loglik"][name], PEERS[name](y).loglike(theirs())
    our_time, their_time = best_times([ours, theirs])
    cells = [name, type(model).__name__, *(f"{loglik:.3f}" for loglik in logliks), show(our_time)]
    print(
        "|",
        " | ".join([*cells, show(their_time), f"{their_time / our_time:.0f}x"]),
        "|",
        flush=True,
    )


if __name__ == "__main__":
    print("| case | model | log-likelihood | Stata's | statsmodels' | time | its time | ratio |")
    print("| --- " * 8 + "|")
    with threadpool_limits(1):
        for name in sys.argv[1:] or CASES:
            compare(name)
