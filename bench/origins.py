"""`Auto` at rolling origins, beside the published scores of pretrained models; and over 60 nights.

    python bench/origins.py FOLDER [scores] [nights] [speed] [--skip K]

The folder has an .npz for each collection: `y` (series, times) with leading NaN as padding, perhaps
`x` (series, times, regressors), the horizon `h`, the number of `windows`, the `lag` of the scale,
and either `freq` and each series' `end`, or the `period`. anchors.json has the published losses.
`--skip` moves all origins back by K horizons, where the published losses do not apply.
"""

import argparse
import json
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from loop import sales
from threadpoolctl import threadpool_limits
from timing import best_times, row, show

import pyssf

DECILES = np.arange(1, 10) / 10
PUBLISHED = "Seasonal Naive", "TimesFM-2.5", "Chronos-2"
NIGHTS = 60
# Rows in a night, steps scored, and which series are taken.
NIGHTLY = {
    "ett_1h": (24, 24, 3),
    "epf_be": (24, 24, 1),
    "epf_np": (24, 24, 1),
    "bike_1h": (24, 24, 1),
    "ett_1d": (1, 7, 1),
    "pasta_1d": (1, 7, 4),
    "m5": (1, 7, 10),
}


class Collection:
    """Each series without its padding, with dates if it has any; and its regressors or None."""

    def __init__(self, folder, name, uses_x):
        data = dict(np.load(folder / f"{name}.npz"))
        self.steps, self.n_origins, self.lag = (int(data[key]) for key in ("h", "windows", "lag"))
        self.model = pyssf.Auto(None if "freq" in data else int(data["period"]))
        self.series = []
        for i, values in enumerate(data["y"].astype(float)):
            first = np.isfinite(values).argmax()
            y = pd.Series(values[first:])
            if "freq" in data:
                y.index = pd.date_range(None, str(data["end"][i]), len(y), str(data["freq"]))
            self.series.append((y, data["x"][i, first:].astype(float) if uses_x else None))

    def stretch(self, back, length=None):
        """Return y and x up to so many rows before their ends; all of that, or the last rows."""
        rows = slice(-back - length if length else 0, -back or None)
        ys, xs = zip(*self.series, strict=True)
        return [y.iloc[rows] for y in ys], None if xs[0] is None else [x[rows] for x in xs]

    def fit(self, back):
        return pyssf.fit_many(self.model, *self.stretch(back), threads=1)

    def judge(self, batch, back, steps):
        """Return the mean scaled quantile loss, and by value: y, its mean and the two intervals."""
        future, x = self.stretch(back - steps, steps)
        actual, ahead = np.array(future), batch.forecast(steps, x, threads=1)
        scales = np.c_[[abs(y.diff(self.lag)).mean() for y in self.stretch(back)[0]]]
        errors = np.array([actual - np.asarray(ahead.quantile(p)) for p in DECILES])
        pinball = errors * (DECILES[:, None, None] - (errors < 0))
        losses = 2 * pinball.mean(axis=0) / scales
        values = np.array([actual, ahead.mean, *ahead.interval(0.8), *ahead.interval(0.95)])
        return losses[np.isfinite(losses)].mean(), values[:, ~np.isnan(actual)]


def scores(folder, anchors, skip):
    row("collection", "`Auto`", *PUBLISHED, "in 80%", "in 95%", "total", "time a forecast")
    print("| --- " * 9 + "|")
    ratios = []
    for name, known in anchors.items():
        data, start = Collection(folder, name, known["uses_x"]), time.perf_counter()
        backs = data.steps * (skip + 1 + np.arange(data.n_origins))
        losses, values = zip(*(data.judge(data.fit(b), b, data.steps) for b in backs), strict=True)
        seconds = (time.perf_counter() - start) / len(backs) / len(data.series)
        actual, mean, *bounds = np.hstack(values)
        each = np.array([np.mean(losses), *(known["loss"].get(m, np.nan) for m in PUBLISHED)])
        each[1:] *= np.nan if skip else 1
        ratios.append(each / each[1])
        inside = [
            (lower <= actual) & (actual <= upper) for lower, upper in (bounds[:2], bounds[2:])
        ]
        row(
            name + ", with x" * known["uses_x"],
            *(f"{loss:.3f}".replace("nan", "") for loss in each),
            *(f"{marks.mean():.0%}" for marks in inside),
            mean.sum() / actual.sum(),
            show(seconds),
        )
    overall = np.exp(np.nanmean(np.log(ratios), axis=0))
    row("over seasonal naive", *(f"{ratio:.3f}" for ratio in overall), *[""] * 4)


def nights(folder, anchors, skip):
    """Update each night, and compare with a fresh fit; for several series, on every third."""
    row(
        "collection",
        "series",
        "loss over a fresh fit's",
        "fitted again a night",
        "time over a fit's",
    )
    print("| --- " * 5 + "|")
    for name, (rows, steps, every) in NIGHTLY.items():
        data = Collection(folder, name, anchors[name]["uses_x"])
        data.series, losses, seconds = data.series[::every], [], np.zeros(2)
        last = steps + skip * data.steps
        batch, judged_every = data.fit(last + NIGHTS * rows), 3 if data.series[1:] else 1
        for night in reversed(range(NIGHTS)):
            back, start = last + night * rows, time.perf_counter()
            batch = batch.update(*data.stretch(back, rows), threads=1)
            seconds[0] += (middle := time.perf_counter()) - start
            if night % judged_every == 0:
                fresh = data.fit(back)
                seconds[1] += (time.perf_counter() - middle) * judged_every
                losses.append([data.judge(each, back, steps)[0] for each in (batch, fresh)])
        refits = (batch.log()["event"] == "refitted").sum() / NIGHTS / len(data.series)
        ratio = np.divide(*np.mean(losses, axis=0))
        row(name, str(len(data.series)), f"{ratio:.3f}", f"{refits:.0%}", np.divide(*seconds))


def speed(folder, *_):
    (y, x), *_ = Collection(folder, "epf_np", True).series
    alone, with_x = best_times([lambda: pyssf.Auto().fit(y), lambda: pyssf.Auto().fit(y, x)])
    print(f"{len(y):,} hours: {show(alone)}; with {x.shape[1]} regressors: {show(with_x)}")
    jobs = {f"2,000 series of {n} months": (pyssf.Auto(), sales(0, 2000, n)) for n in (60, 600)}
    for name, copies in {"m4_monthly": 4, "pasta_1d": 4, "m5": 2, "ett_1h": 4}.items():
        data = Collection(folder, name, False)
        jobs[name] = data.model, data.stretch(0)[0] * copies
    for name, job in jobs.items():
        one, two = best_times([partial(pyssf.fit_many, *job, threads=k) for k in (1, 2)])
        print(f"{name}: {one / two:.2f} times as fast on two threads")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=["scores", "nights", "speed"])
    parser.add_argument("--skip", type=int, default=0)
    options = parser.parse_args()
    known = json.loads((options.folder / "anchors.json").read_text())["collections"]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for part in options.parts:
            {"scores": scores, "nights": nights, "speed": speed}[part](
                options.folder, known, options.skip
            )
            print()
