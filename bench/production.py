"""`Auto` on hourly, daily, weekly and intermittent collections, beside statsforecast.

    python bench/production.py FOLDER [collections] [--holdout K] [--peers N]

The folder has an .npz for each: `y` (series, times) with leading NaN as padding and the test part
last, the horizon `h`, the main `period`, the `lag` of the scale, and perhaps dates and calendars.
Peers are slow, so they and a second row of `Auto` take N series, spread evenly.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from timing import show

import pyssf

LEVELS = (80, 95)
STEPS = {7: "D", 12: "MS"}
SEASONS = {7: [7, 365], 24: [24, 168], 48: [48, 336], 52: [52], 12: [12]}
PEERS = {
    "m4_hourly": ["MSTL", "AutoETS", "AutoTheta"],
    "halfhourly": ["MSTL", "AutoTheta"],
    "daily": ["MSTL", "AutoETS", "AutoTheta"],
    "nn5": ["MSTL", "AutoETS", "AutoTheta"],
    "m4_weekly": ["MSTL", "AutoTheta"],
    "carparts": ["IMAPA", "AutoETS", "AutoTheta"],
    "hospital": ["AutoETS", "AutoTheta"],
    "covid_monthly": ["AutoETS", "AutoTheta"],
}


class Collection:
    """With a holdout of K, the test part is the Kth stretch of h values before the real one."""

    def __init__(self, folder, name, holdout=0):
        data = dict(np.load(Path(folder) / f"{name}.npz"))
        self.name, self.calendars = name, data.get("calendar")
        self.steps, self.period, self.lag = (int(data[key]) for key in ("h", "period", "lag"))
        self.past, future = [], []
        for i, row in enumerate(data["y"]):
            y = pd.Series(row)
            if "start" in data or "end" in data:
                side = "start" if "start" in data else "end"
                ends = {side: str(data["start"] if side == "start" else data["end"][i])}
                y.index = pd.date_range(**ends, periods=len(row), freq=STEPS[self.period])
            y = y.iloc[np.isfinite(row).argmax() : len(row) - holdout * self.steps]
            past = y.iloc[: -self.steps]
            self.past.append(past if isinstance(y.index, pd.DatetimeIndex) else past.to_numpy())
            future.append(y.to_numpy()[-self.steps :])
        self.future = np.array(future)

    @property
    def has_squared_errors(self):
        """Whether the score is the RMSSE, which judges the mean. The MASE judges the median."""
        return self.name == "carparts"

    def scores(self, which, point, intervals):
        """Return each series' MASE or RMSSE, its coverages, and its scaled quantile score."""
        changes = [
            y[self.lag :] - y[: -self.lag] for y in (np.asarray(self.past[i]) for i in which)
        ]
        future, scale = (
            self.future[which],
            np.array([np.nanmean(abs(change)) for change in changes]),
        )
        errors, is_seen = point - future, ~np.isnan(future)
        with np.errstate(all="ignore"):
            accuracy = np.nanmean(abs(errors), axis=1) / scale
            if self.has_squared_errors:
                accuracy = np.sqrt(
                    (errors**2).mean(axis=1) / [(change**2).mean() for change in changes]
                )
            if intervals is None:
                return [accuracy]
            inside = [
                ((low <= future) & (future <= high)).sum(1) / is_seen.sum(1)
                for low, high in intervals
            ]
            losses = [
                np.nanmean((future - bound) * (chance - (future < bound)), axis=1) / scale
                for level, bounds in zip(LEVELS, intervals, strict=True)
                for bound, chance in zip(
                    bounds, (0.5 - level / 200, 0.5 + level / 200), strict=True
                )
            ]
        return [accuracy, *inside, np.mean(losses, axis=0)]


def by_auto(data, which, with_holidays=False):
    groups = data.calendars[which] if with_holidays else np.full(len(which), "")
    outputs = np.empty((5, len(which), data.steps))
    for calendar in np.unique(groups):
        model = pyssf.Auto(data.period)
        if calendar:
            model += pyssf.Holidays(calendar.strip("-"))
        series = [data.past[i] for i in which[groups == calendar]]
        ahead = pyssf.fit_many(model, series, threads=1).forecast(data.steps, threads=1)
        bounds = [bound for level in LEVELS for bound in ahead.interval(level / 100)]
        point = ahead.mean if data.has_squared_errors else ahead.median
        outputs[:, groups == calendar] = [point, *bounds]
    return outputs[0], outputs[1:].reshape(2, 2, len(which), -1)


def by_peer(name, data, which):
    from statsforecast import models

    arguments = {"IMAPA": [], "MSTL": [SEASONS[data.period]]}.get(name, [data.period])
    options = {} if name == "IMAPA" else {"level": list(LEVELS)}
    forecasts = []
    for i in which:
        y = pd.Series(np.asarray(data.past[i])).interpolate().to_numpy()
        settings = (
            [[p for p in SEASONS[data.period] if 2 * p < len(y)]] if name == "MSTL" else arguments
        )
        model = getattr(models, name)(*settings) if settings != [[]] else models.AutoETS()
        forecasts.append(model.forecast(y, data.steps, **options))

    def column(key):
        return np.array([one[key] for one in forecasts])

    intervals = [
        (column(f"lo-{level}"), column(f"hi-{level}")) for level in options.get("level", ())
    ]
    return column("mean"), intervals or None


def report(data, label, method, which):
    with warnings.catch_warnings(action="ignore"):
        method(data, which[:1])  # imports
        start = time.perf_counter()
        forecasts = method(data, which)
        seconds = (time.perf_counter() - start) / len(which)
        accuracy, *others = (
            score[np.isfinite(score)].mean() for score in data.scores(which, *forecasts)
        )
    spread = [f"{others[0]:.1%}", f"{others[1]:.1%}", f"{others[2]:.3f}"] if others else [""] * 3
    cells = [
        f"{data.name} ({len(which):,})",
        label,
        f"{accuracy:.3f}",
        *spread,
        show(seconds),
    ]
    print("|", " | ".join(cells), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("names", nargs="*", default=list(PEERS))
    parser.add_argument("--holdout", type=int, default=0)
    parser.add_argument("--peers", type=int, default=30)
    options = parser.parse_args()
    print("| series | method | MASE or RMSSE | in 80% | in 95% | quantile score | time a series |")
    print("| --- " * 7 + "|")
    for name in options.names:
        data = Collection(options.folder, name, options.holdout)
        everything = np.arange(len(data.past))
        report(data, "`Auto`", by_auto, everything)
        if data.calendars is not None:
            report(data, "`Auto + Holidays`", partial(by_auto, with_holidays=True), everything)
        count = options.peers * (10 if name in ("carparts", "hospital", "covid_monthly") else 1)
        some = np.unique(np.linspace(0, len(everything) - 1, count).astype(int))
        if 0 < len(some) < len(everything):
            report(data, "`Auto`", by_auto, some)
        for peer in PEERS[name] if count else ():
            report(data, peer, partial(by_peer, peer), some)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
