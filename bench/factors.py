"""A dynamic factor model of 100 series, 4 factors and 500 times, beside DynamicFactorMQ."""

import time
import warnings

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ
from threadpoolctl import threadpool_limits

import pyssf

N_SERIES, N_TIMES, FACTOR_ARS = 100, 500, (0.8, 0.6, 0.4, 0.2)


def simulate(noise_ar, missing):
    rng = np.random.default_rng(0)
    factors = np.column_stack([pyssf.ssf_arma(ar).simulate(N_TIMES, rng).y for ar in FACTOR_ARS])
    noise = pyssf.ssf_arma(noise_ar).simulate(N_TIMES, rng, draws=N_SERIES).y.T
    y = factors @ rng.normal(size=(len(FACTOR_ARS), N_SERIES)) + noise
    y[1:][rng.random(y[1:].shape) < missing] = np.nan
    if missing:  # a ragged edge too
        y[-2:, ::2] = np.nan
    return pd.DataFrame(y, pd.period_range("1980-01", periods=N_TIMES, freq="M")).add_prefix("y")


def timed(function):
    """The result, and the best time of three."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, min(times)


def compare(has_ar, missing):
    y = simulate(0.3 * has_ar, missing)

    def peer():
        return DynamicFactorMQ(y, factor_multiplicities=4, idiosyncratic_ar1=has_ar)

    ours, our_time = timed(lambda: pyssf.DynamicFactor(4, idiosyncratic_ar=has_ar).fit(y))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs, their_time = timed(lambda: peer().fit(disp=False))
    jacobian = -y.count() @ np.log(y.std())  # it standardises y
    # Its llf has the first state re-estimated from y at each iteration; do the same.
    restarted = ours.ssf
    for _ in range(theirs.mle_retvals.iter):
        restarted = restarted.with_backward_start(y)
    cells = [
        "AR(1)" if has_ar else "white",
        f"{missing:.0%}",
        f"{ours.loglik:.3f}",
        f"{peer().loglike(theirs.params) + jacobian:.3f}",
        f"{restarted.loglik(y):.2f}",
        f"{theirs.llf + jacobian:.2f}",
        f"{our_time * 1e3:.0f} ms",
        f"{their_time:.2f} s",
        f"{their_time / our_time:.0f}x",
    ]
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    print(
        "| noise | missing | log-likelihood | the peer's | with a fitted start | the peer's "
        "| time | its time | ratio |"
    )
    print("| --- " * 9 + "|")
    with threadpool_limits(1):
        for has_ar in (False, True):
            for missing in (0, 0.05):
                compare(has_ar, missing)
