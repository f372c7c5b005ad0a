"""Fit, smooth, sample and forecast the car drivers killed or seriously injured in Britain."""

from pathlib import Path

import numpy as np

import pyssf

table = np.genfromtxt(Path(__file__).parent / "data/seatbelts.csv", delimiter=",", names=True)
y = np.log(table["drivers"])
months = np.datetime64("1969-01") + np.arange(len(y) + 12)

fit = (pyssf.LocalTrend() + pyssf.Seasonal(12) + pyssf.Irregular()).fit(y)
print(f"Fit on the {pyssf.instruction_set()} kernel: {fit.status}, log-likelihood {fit.loglik:.4f}")
for name, value in fit.params.items():
    print(f"  {name:14}{value:.6f}")

smoothed = fit.ssf.smooth(y)
level, level_sd = smoothed.state[:, 0], np.sqrt(smoothed.state_var[:, 0])
print("\nSmoothed level, in drivers a month")
for t in range(11, len(y), 36):
    print(f"  {months[t]}  {np.exp(level[t]):5.0f}  +- {level_sd[t]:.1%}")

# Whole paths answer questions that span two dates. Seat belts became compulsory on 31 January 1983.
paths = fit.ssf.simulation_smoother(y, draws=1000, rng=0).state[:, :, 0]
before, after = np.searchsorted(months, np.array(["1982-08", "1983-08"], "datetime64"))
low, middle, high = np.quantile(np.expm1(paths[:, after] - paths[:, before]), [0.025, 0.5, 0.975])
print(f"\nChange in the level from {months[before]} to {months[after]}, from 1,000 draws")
print(f"  {middle:.1%}  (95% between {low:.1%} and {high:.1%})")

ahead = fit.forecast(12)
print("\nForecast, with 95% intervals")
for month, *values in zip(months[len(y) :], ahead.mean, *ahead.interval(0.95), strict=True):
    print("  {}  {:5.0f}  ({:.0f} to {:.0f})".format(month, *np.exp(values)))
