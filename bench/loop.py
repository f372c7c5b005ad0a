"""The production loop: each step and backtests beside statsforecast, nights, and a million series.

python bench/loop.py [steps] [nights] [backtests] [cluster] [--series N]
"""

import argparse
import gc
import os
import pickle
import signal
import tempfile
import threading
import time
import tracemalloc
import warnings
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pyssf

MONTHS = pd.date_range("1970-01-01", periods=601, freq="MS")


def sales(first, count, n):
    rng = np.random.default_rng(first)
    logs = 0.03 * rng.normal(size=(count, n)).cumsum(axis=1) + 0.05 * rng.normal(size=(count, n))
    logs += rng.uniform(0, 0.3, (count, 1)) * np.sin(np.pi * np.arange(n) / 6)
    ids, times = np.arange(first, first + count).repeat(n), np.tile(MONTHS[:n], count)
    return pd.DataFrame({"unique_id": ids, "ds": times, "y": 100 * np.exp(logs).ravel()})


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def fastest(call, rounds=3):
    return min(timed(call)[1] for _ in range(rounds))


def our_steps(n, count, path):
    table = sales(0, count, n + 1)
    past, new = table[table["ds"] < MONTHS[n]], table[table["ds"] == MONTHS[n]]
    many, seconds = timed(lambda: pyssf.fit_many(pyssf.Auto(), past, threads=1))
    calls = {
        "forecast": lambda: many.forecast(12, threads=1).table(level=[0.8, 0.95]),
        "update": lambda: many.update(new, threads=1),
        "predict": lambda: many.predict(threads=1),
        "save": lambda: many.save(path),
        "load": lambda: pyssf.load(path),
    }
    return {"fit": seconds} | {step: fastest(call) for step, call in calls.items()}


def their_steps(model, n, count, path):
    """statsforecast's update is `forward`, which takes the whole series and gives one forecast."""
    from statsforecast import StatsForecast

    table = sales(0, count, n + 1)
    past, series = table[table["ds"] < MONTHS[n]], table["y"].to_numpy().reshape(count, -1)
    peer = StatsForecast([model], "MS", n_jobs=1)
    peer.fit(past[:n]).predict(1)
    seconds, fits = timed(lambda: peer.fit(past))[1], peer.fitted_[:, 0]
    calls = {
        "forecast": lambda: peer.predict(12, level=[80, 95]),
        "update": lambda: [fit.forward(y, 1) for fit, y in zip(fits, series, strict=True)],
        "predict": lambda: [fit.predict_in_sample(level=[95]) for fit in fits],
        "save": lambda: (os.remove(path), peer.save(path)),
        "load": lambda: StatsForecast.load(path),
    }
    with redirect_stdout(None):  # its save prints
        return {"fit": seconds} | {step: fastest(call) for step, call in calls.items()}


def steps(options):
    from statsforecast.models import AutoETS, AutoTheta

    print("| months | step | `Auto` | AutoETS | AutoTheta | ratio to the faster |")
    print("| --- " * 6 + "|")
    for n in (60, 600):
        with tempfile.TemporaryDirectory() as folder:
            ours = our_steps(n, 2000, path := f"{folder}/saved")
            peers = [their_steps(model(12), n, 100, path) for model in (AutoETS, AutoTheta)]
        for step, seconds in ours.items():
            mine, theirs = seconds / 2000, [peer[step] / 100 for peer in peers]
            times = " | ".join(f"{1e6 * each:,.0f} us" for each in (mine, *theirs))
            print(f"| {n} | {step} | {times} | {min(theirs) / mine:.2g}x |", flush=True)


def daily_sales(count, n):
    rng, days = np.random.default_rng(0), pd.date_range("2012-01-02", periods=n)
    week = np.array([0.7, 0.7, 0.8, 0.9, 1.2, 1.8, 0.9])[days.day_of_week]
    drift = np.exp(0.01 * rng.normal(size=(count, n)).cumsum(axis=1))
    sold = rng.poisson(rng.uniform(30, 300, (count, 1)) * week * drift).ravel() * 1.0
    return pd.DataFrame(
        {"id": np.arange(count).repeat(n), "time": np.tile(days, count), "value": sold}
    )


def nights(options):
    """A night's time is the mean over 32 in a row, since the checkpoints move on only on some."""
    count, n_nights = 1000, 32
    print(f"| {count:,} daily `Auto` series | fit | night | share of the fit | memory a series |")
    print("| --- " * 5 + "|")
    for name, model in [
        ("", pyssf.Auto()),
        (", with holidays", pyssf.Auto() + pyssf.Holidays("US")),
    ]:
        for years in (1, 10):
            table = daily_sales(count, 365 * years + n_nights)
            days = table["time"].unique()[-n_nights:]
            past, new = (
                table[table["time"] < days[0]],
                [table[table["time"] == day] for day in days],
            )
            first, seconds = timed(partial(pyssf.fit_many, model, past, threads=1))

            def all_nights(many=first, new=new):
                for rows in new:
                    many = many.update(rows, revise=True, add=True, limit=3, threads=1)
                    many.forecast(14, threads=1).table()

            night, saved = fastest(all_nights) / n_nights, pickle.dumps(first)
            gc.collect(), tracemalloc.start()
            _, size = pickle.loads(saved), tracemalloc.get_traced_memory()[0]
            tracemalloc.stop()
            print(
                f"| {365 * years:,} days{name} | {seconds:.1f} s | {1e3 * night:.0f} ms | "
                f"{night / seconds:.2%} | {size / count / 1e3:.1f} kB |",
                flush=True,
            )


def backtests(options):
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS

    table, peer = sales(0, 20, 72), StatsForecast([AutoETS(12)], "MS", n_jobs=1)
    print("| 20 series, 3 origins, 12 steps | `Auto` | its error | AutoETS | its error | ratio |")
    print("| --- " * 6 + "|")
    many = sales(0, 400, 72)
    for refit in (True, False):
        theirs, their_time = timed(
            lambda refit=refit: peer.cross_validation(12, table, 3, 12, level=[95], refit=refit)
        )

        def ours(rows, refit=refit):
            return pyssf.backtest(pyssf.Auto(), rows, 12, refit=refit, threads=1)

        backtest = ours(table).table(quantiles=0.5)
        own_time = timed(lambda: ours(many).table())[1] / 400
        assert np.allclose(backtest["actual"], theirs["y"])
        errors = (
            abs(backtest["q_0.5"] - backtest["actual"]).mean(),
            abs(theirs["AutoETS"] - theirs["y"]).mean(),
        )
        print(
            f"| refit={refit} | {own_time * 1e3:.1f} ms | {errors[0]:.2f} | "
            f"{their_time / 20 * 1e3:.0f} ms | {errors[1]:.2f} | {their_time / 20 / own_time:.0f}x "
            "|"
        )


def cluster(options):
    import dask.dataframe as dd
    import psutil
    from distributed import Client, LocalCluster

    size, peaks, is_done = 10_000, [], threading.Event()
    model = pyssf.LocalLevel() + pyssf.Irregular()
    settings = {"host": "127.0.0.1", "memory_limit": "1GB", "dashboard_address": None}

    def watch(victim, out):
        """Record the memory, and kill a worker once a third of the forecasts are written."""
        is_alive = True
        while not is_done.wait(0.2):
            peaks.append(psutil.Process().memory_info().rss)
            if is_alive and 3 * size * len([*out.glob("*.parquet")]) > options.series:
                os.kill(victim, signal.SIGKILL)
                is_alive = False

    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as local,
        Client(local) as client,
    ):
        parts = dd.from_map(lambda first: sales(first, size, 24), range(0, options.series, size))
        parts.to_parquet(f"{folder}/in")
        before, victim = psutil.Process().memory_info().rss, min(client.run(os.getpid).values())
        threading.Thread(target=watch, args=(victim, Path(folder, "out"))).start()
        ahead = pyssf.forecast_many(model, dd.read_parquet(f"{folder}/in"), 6)
        _, seconds = timed(lambda: ahead.to_parquet(f"{folder}/out"))
        is_done.set()
        ids = dd.read_parquet(f"{folder}/out", columns=["unique_id"])["unique_id"].compute()
        assert victim not in client.run(os.getpid).values()
    assert (np.bincount(ids, minlength=options.series) == 6).all()
    print(
        f"{options.series:,} series of 24 months, from Parquet to Parquet on two workers of 1 GB, "
        f"one of which was killed: {seconds:.0f} s, and none lost. The caller, which also ran the "
        f"scheduler, grew by {(max(peaks) - before) / 1e6:.0f} MB."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["steps", "nights", "backtests", "cluster"])
    parser.add_argument("--series", type=int, default=1_000_000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for part in arguments.parts:
            globals()[part](arguments)
            print()
