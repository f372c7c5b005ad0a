"""A year of nights in a folder, with time and size by night; and one series of 100,000.

python bench/year.py [year] [lookup] [--series N] [--nights N] [--plot FILE]
"""

import argparse
import tempfile
import warnings
from contextlib import redirect_stdout
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from loop import daily_sales, fastest, timed
from threadpoolctl import threadpool_limits

import pyssf

FIRST_DAYS, STEPS = 365, 14


def delivered(rng, tonight, yesterday):
    """Leave out a row in a hundred, revise as many, and misdate one in ten thousand."""
    chance = rng.random(len(tonight))
    revised = yesterday[chance > 0.99].assign(value=lambda rows: rows["value"] + 1)
    misdated = tonight[chance < 1e-4].assign(
        time=lambda rows: rows["time"] + pd.Timedelta(days=365)
    )
    return pd.concat([tonight[chance > 0.01], revised, misdated])


def sizes_in(folder):
    return {path: path.stat().st_size for path in Path(folder).rglob("*") if path.is_file()}


def a_year(count, n_nights):
    table, rng, rows = daily_sales(count, FIRST_DAYS + n_nights), np.random.default_rng(0), []
    days = [day for _, day in table.groupby("time")]
    with tempfile.TemporaryDirectory() as path:
        folder = pyssf.BatchFolder.fit(pyssf.Auto(), pd.concat(days[:FIRST_DAYS]), path)
        for t in range(FIRST_DAYS, len(days)):
            night, before = delivered(rng, days[t], days[t - 1]), sizes_in(path)
            update = timed(lambda new=night: folder.update(new, revise=True, add=True, limit=3))[1]
            ahead, forecast = timed(lambda: folder.forecast(STEPS).compute())
            assert (ahead["time"].value_counts() == count).all()
            sizes = sizes_in(path)
            written = sum(size for name, size in sizes.items() if name not in before)
            rows.append((update, forecast, written / 1e6, sum(sizes.values()) / 1e6))
    return pd.DataFrame(rows, range(1, n_nights + 1), ["update", "forecast", "written", "kept"])


def their_night(n_days, count=100):
    """Return the seconds for each series to load, go forward with an interval, and save."""
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS

    table = daily_sales(count, n_days).set_axis(["unique_id", "ds", "y"], axis=1)
    series = table["y"].to_numpy().reshape(count, -1)
    peer = StatsForecast([AutoETS(7)], "D", n_jobs=1).fit(table)
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(None):
        peer.save(path := Path(folder, "saved"))

        def night():
            loaded = StatsForecast.load(path)
            for fit, y in zip(loaded.fitted_[:, 0], series, strict=True):
                fit.forward(y, STEPS, level=[95])
            path.unlink(), loaded.save(path)

        return fastest(night) / count


def plot(years, name):
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(3, figsize=(8, 7), sharex=True, layout="constrained")
    for count, nights in years.items():
        lines = nights["update"] + nights["forecast"], nights["written"], nights["kept"]
        for panel, line in zip(axes, lines, strict=True):
            panel.semilogy(line, ".", markersize=3, label=f"{count:,} series")
    labels = "update and forecast, s", "written, MB", "the folder, MB"
    for panel, label in zip(axes, labels, strict=True):
        panel.set_ylabel(label), panel.grid(alpha=0.3)
    axes[-1].set_xlabel("night")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, markerscale=3
    )
    figure.savefig(name, dpi=90)


def year(options):
    years = {n: a_year(n, options.nights) for n in (options.series // 10, options.series)}
    print("| series | nights | update | forecast | written: median, mean | kept | beside AutoETS |")
    print("| --- " * 7 + "|")
    for quarter in np.array_split(np.arange(1, options.nights + 1), 4):
        theirs = their_night(FIRST_DAYS + int(quarter.mean()))
        for count, nights in years.items():
            mean, median = nights.loc[quarter].mean(), nights.loc[quarter].median()
            ratio = theirs * count / (mean["update"] + mean["forecast"])
            print(
                f"| {count:,} | {quarter[0]} to {quarter[-1]} | {mean['update']:.2f} s | "
                f"{mean['forecast']:.2f} s | {median['written']:.2f}, {mean['written']:.2f} MB | "
                f"{mean['kept']:.0f} MB | {ratio:.2g}x |"
            )
    small, large = (nights.sum() for nights in years.values())
    print(
        "Ten times the series:",
        ", ".join(f"{name} {r:.1f}x" for name, r in (large / small).items()),
    )
    if options.plot:
        plot(years, options.plot)


def lookup(options):
    count, model = 10 * options.series, pyssf.LocalLevel() + pyssf.Irregular()
    days = [day for _, day in daily_sales(count, FIRST_DAYS + 7).groupby("time")]
    with tempfile.TemporaryDirectory() as path:
        folder = pyssf.BatchFolder.fit(model, pd.concat(days[:FIRST_DAYS]), Path(path, "folder"))
        for night in days[FIRST_DAYS:]:
            folder.update(night)
        pyssf.load(folder.path).save(Path(path, "file"))
        for name in ("file", "folder"):
            one = fastest(lambda name=name: pyssf.load(Path(path, name), [count // 2]), 7)
            whole = fastest(lambda name=name: pyssf.load(Path(path, name)))
            print(f"A {name} of {count:,} series: one in {1e3 * one:.0f} ms, all in {whole:.2f} s.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["year", "lookup"])
    parser.add_argument("--series", type=int, default=10_000)
    parser.add_argument("--nights", type=int, default=365)
    parser.add_argument("--plot")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        for part in arguments.parts:
            globals()[part](arguments)
            print()
