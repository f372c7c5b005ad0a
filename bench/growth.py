"""How the time of a fit grows with gaps, regressors and the length of the series."""

import warnings

import numpy as np
from everyday import DAILY, births, without
from fits import AIRLINE, BSM
from threadpoolctl import threadpool_limits
from timing import best_times, show
from workloads import UK

import pyssf
from pyssf import Arima, Cycle, Irregular, LocalLevel, Regression, Seasonal

HOURLY = LocalLevel() + Seasonal(24, harmonics=8) + Seasonal(168, harmonics=6) + Arima((1, 0, 0))
WEEKS = LocalLevel() + Seasonal(52) + Irregular()


def with_gaps_and_regressors():
    print("| model | whole | one gap of a fifth | 20% missing | 2 of every 7 | 30 regressors |")
    print("| --- | --- | --- | --- | --- | --- |")
    cases = [
        ("BSM on UK", BSM, UK),
        ("airline on UK", AIRLINE, UK),
        ("`AutoArima` on UK", pyssf.AutoArima(12), UK),
        ("`Auto` on UK", pyssf.Auto(12), UK),
        ("52 dummies, n = 364", WEEKS, births()[:364]),
        ("workload 17", DAILY, births()),
    ]
    for title, model, y in cases:
        t, x = np.arange(len(y)), np.random.default_rng(0).normal(size=(len(y), 30))
        long_gap, weekends = abs(t - len(y) / 2) < len(y) / 10, t % 7 >= 5
        with_x = model + Regression() if model in (BSM, WEEKS, DAILY) else model
        series = [y, np.where(long_gap, np.nan, y), without(0.2, y), np.where(weekends, np.nan, y)]
        calls = [lambda values=values, model=model: model.fit(values) for values in series]
        whole, *others = best_times([*calls, lambda model=with_x, y=y, x=x: model.fit(y, x)])
        factors = " | ".join(f"{other / whole:.1f}x" for other in others)
        print(f"| {title} | {show(whole)} | {factors} |", flush=True)


def with_length():
    """Both series are simulated from one fit, with the same share of gaps."""
    print("\n| model | n | time | at ten times n | factor |")
    print("| --- | --- | --- | --- | --- |")
    cases = [
        ("BSM, 20% missing", BSM, UK, 0.2),
        ("airline, 20% missing", AIRLINE, UK, 0.2),
        ("BSM and cycle", BSM + Cycle(), UK, 0),
        ("workload 17's", DAILY, births(), 0),
        ("workload 19's", HOURLY, births(), 0),
    ]
    for title, model, y, share in cases:
        long = without(share, model.fit(y).ssf.simulate(10 * len(y), rng=0).y)
        calls = [
            lambda values=values, model=model: model.fit(values)
            for values in (long[: len(y)], long)
        ]
        short, ten = best_times(calls)
        print(f"| {title} | {len(y):,} | {show(short)} | {show(ten)} | {ten / short:.1f}x |")


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", pyssf.IdentificationWarning)  # days never observed
        with_gaps_and_regressors()
        with_length()
