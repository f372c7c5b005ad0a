"""The production loop: tables of intervals, backtests beside statsforecast, and a million series.

python bench/loop.py [nightly] [backtests] [cluster] [--series N]
"""

import argparse
import os
import signal
import tempfile
import threading
import time
import warnings

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pyssf

MONTHS = pd.date_range("2018-01-01", periods=72, freq="MS")


def sales(first, count, n):
    rng = np.random.default_rng(first)
    logs = 0.03 * rng.normal(size=(count, n)).cumsum(axis=1) + 0.05 * rng.normal(size=(count, n))
    logs += rng.uniform(0, 0.3, (count, 1)) * np.sin(np.pi * np.arange(n) / 6)
    ids, times = np.arange(first, first + count).repeat(n), np.tile(MONTHS[:n], count)
    return pd.DataFrame({"unique_id": ids, "ds": times, "y": 100 * np.exp(logs).ravel()})


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def nightly(options):
    table = sales(0, 10_000, 61)
    is_new = table["ds"] == MONTHS[60]
    many, seconds = timed(lambda: pyssf.fit_many(pyssf.Auto(), table[~is_new]))
    later = many.update(table[is_new])
    ahead = later.forecast(12)
    calls = {
        "`update`": lambda: many.update(table[is_new]),
        "`update(limit=3)`": lambda: many.update(table[is_new], limit=3),
        "`surprises()`": later.surprises,
        "`forecast(12)`": lambda: later.forecast(12),
        "its `table()`, with intervals": ahead.table,
        "`forecast(12, cumulative=True)`": lambda: later.forecast(12, cumulative=True),
        "`predict()`": later.predict,
    }
    print(
        "| 10,000 `Auto` series of 60 months | time |\n| --- | --- |\n| `fit_many` | "
        f"{seconds:.2f} s |"
    )
    for name, call in calls.items():
        print(f"| {name} | {min(timed(call)[1] for _ in range(2)):.2f} s |", flush=True)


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
            return pyssf.backtest(pyssf.Auto(), rows, 12, refit=refit, threads=1).table()

        found, own_time = ours(table), timed(lambda: ours(many))[1] / 400
        assert np.allclose(found["actual"], theirs["y"])
        errors = (
            abs(found["mean"] - found["actual"]).mean(),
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

    def watch():
        while not is_done.wait(0.2):
            peaks.append(psutil.Process().memory_info().rss)

    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as local,
        Client(local) as client,
    ):
        parts = dd.from_map(lambda first: sales(first, size, 24), range(0, options.series, size))
        parts.to_parquet(f"{folder}/in")
        before, victim = psutil.Process().memory_info().rss, min(client.run(os.getpid).values())
        threading.Thread(target=watch).start()
        threading.Timer(options.series / 30_000, os.kill, [victim, signal.SIGKILL]).start()
        ahead = pyssf.forecast_many(model, dd.read_parquet(f"{folder}/in"), 6)
        _, seconds = timed(lambda: ahead.to_parquet(f"{folder}/out"))
        is_done.set()
        ids = dd.read_parquet(f"{folder}/out", columns=["unique_id"])["unique_id"].compute()
        assert victim not in client.run(os.getpid).values()
    assert (np.bincount(ids, minlength=options.series) == 6).all()
    print(
        f"{options.series:,} series of 24 months, from Parquet to Parquet on two workers of 1 GB, "
        "one "
        f"of which was killed: {seconds:.0f} s, and none lost. The caller, which also ran the "
        f"scheduler, grew by {(max(peaks) - before) / 1e6:.0f} MB."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["nightly", "backtests", "cluster"])
    parser.add_argument("--series", type=int, default=1_000_000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for part in arguments.parts:
            globals()[part](arguments)
            print()
