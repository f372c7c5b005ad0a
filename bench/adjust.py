"""Seasonal adjustment: the errors of Ozaki's forms, beside the default's and those of STL."""

import warnings

import numpy as np
import pandas as pd
from fits import AIR
from statsmodels.tsa.seasonal import STL
from threadpoolctl import threadpool_limits

import pyssf
from pyssf.adjust import nonlinear

N_SERIES, N_TIMES = 30, 240
MONTHS = pd.period_range("2000-01", periods=N_TIMES, freq="M")
PATTERN = np.array([-0.6, -0.5, -0.3, 0.0, 0.3, 0.6, 0.7, 0.5, 0.2, -0.1, -0.3, -0.5])
PUBLISHED = {"outliers": False, "easter": False, "trading_day": False}


def simulate(seed, strength):
    """A random walk with drift, factors that average 1 and slowly change size, and 2% of noise."""
    rng = np.random.default_rng(seed)
    trend = 100 * np.exp(np.cumsum(0.002 + 0.006 * rng.normal(size=N_TIMES)))
    size = 1 + 0.15 * np.sin(2 * np.pi * (np.arange(N_TIMES) / N_TIMES + rng.random()))
    seasonal = 1 + strength * size * np.resize(PATTERN, N_TIMES)
    noise = np.exp(0.02 * rng.normal(size=N_TIMES) - 0.02**2 / 2)
    return pd.Series(trend * seasonal * noise, MONTHS), trend, seasonal


def by_pyssf(base=PUBLISHED, **options):
    def split(y):
        result = pyssf.seasonal_adjust(y, **base, **options)
        return result.trend, y / result.adjusted

    return split


def by_stl(y):
    result = STL(np.log(y.to_numpy()), period=12, seasonal=7).fit()
    return np.exp(result.trend), np.exp(result.seasonal)


def by_centred_stl(y):
    trend, seasonal = by_stl(y)
    mean = pd.Series(seasonal).rolling(12, center=True).mean().bfill().ffill().to_numpy()
    return trend * mean, seasonal / mean


METHODS = {
    "the default": by_pyssf({}),
    "Ozaki's whole procedure": by_pyssf(),
    "logs, corrected": by_pyssf(form="log"),
    "logs, uncorrected": by_pyssf(form="log", bias_correction=False),
    **{
        f"dynamic, {kind}": by_pyssf(form="dynamic", seasonal=kind)
        for kind in ("tandem", "parallel", "baysea")
    },
    **{
        f"dynamic, tandem, {method}": by_pyssf(form="dynamic", seasonal="tandem", method=method)
        for method in ("extended", "transformed", "transformed_improved")
    },
    "STL in logs": by_stl,
    "STL in logs, corrected": by_centred_stl,
}


def errors():
    print("| method | mild: trend | seasonal | strong: trend | seasonal |")
    print("| --- | --- | --- | --- | --- |")
    for name, split in METHODS.items():
        cells = []
        for strength in (0.25, 0.9):
            cases = [simulate(seed, strength) for seed in range(N_SERIES)]
            misses = np.log([np.divide(split(y), truth) for y, *truth in cases])
            cells += [f"{error:.2%}" for error in np.sqrt((misses**2).mean(axis=(0, 2)))]
        print("|", " | ".join([name, *cells]), "|", flush=True)


def ratios():
    y = pd.Series(np.exp(AIR))
    print("| AirPassengers, tandem | log-likelihood of log y | trend ratio |")
    print("| --- | --- | --- |")
    linear = {"form": "log", "trend_order": 2, "ar_order": 0}
    cases = {"logs, uncorrected": linear | {"bias_correction": False}, "logs, corrected": linear}
    cases |= {name: {"form": "dynamic", "method": name} for name in nonlinear.METHODS}
    for name, options in cases.items():
        result = pyssf.seasonal_adjust(y, 12, seasonal="tandem", **PUBLISHED, **options)
        ratio = result.filtered().trend[24:].mean() / y[24:].mean()
        print(f"| {name} | {result.loglik + AIR[13:].sum():.1f} | {ratio:.4f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pyssf.ConvergenceWarning)
    with threadpool_limits(1):
        for part in (ratios, errors):
            part()
            print()
