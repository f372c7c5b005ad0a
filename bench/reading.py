"""The command line's reader on large clean files, beside pyarrow's own time for them."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

RNG = np.random.default_rng(0)
# Each runs in a process of its own, after its imports, and prints its time and peak memory.
MEASURE = """
import pathlib, re, sys, time
import pyarrow.csv
from pyssf.files.reading import Reading
from pyssf.files.series import read_series
start, path = time.perf_counter(), sys.argv[1]
{}
seconds, status = time.perf_counter() - start, pathlib.Path("/proc/self/status").read_text()
print(seconds, re.search(r"VmHWM:\\s*(\\d+)", status)[1])
"""
READERS = ["read_series(pathlib.Path(path).read_bytes(), Reading())", "pyarrow.csv.read_csv(path)"]


def values(*shape):
    return np.round(RNG.gamma(9, 50, shape), 3)


def long(n_series, n, by_time=False):
    ids = np.array([f"item{i:06}" for i in range(n_series)], object)
    days = pd.date_range("2015", periods=n).date
    ids, days = (
        grid.T.ravel() if by_time else grid.ravel()
        for grid in np.meshgrid(ids, days, indexing="ij")
    )
    return {"id": ids, "date": days, "value": values(n_series * n)}


def wide(n_series, n, step):
    times = pd.date_range("1990", periods=n, freq=step, unit="s")
    return {"time": times} | {f"s{i}": column for i, column in enumerate(values(n_series, n))}


def across(n_series, n):
    days = pd.date_range("2015", periods=n).strftime("%Y-%m-%d")
    return {"id": [f"item{i}" for i in range(n_series)]} | dict(
        zip(days, values(n, n_series), strict=True)
    )


FILES = {
    "long: 10,000 series of 670 days": lambda: long(10_000, 670),
    "the same, sorted by day": lambda: long(10_000, 670, by_time=True),
    "long: 100,000 series of 67 days": lambda: long(100_000, 67),
    "wide: 500 series of 50,000 hours": lambda: wide(500, 50_000, "h"),
    "wide: 10,000 series of 2,500 days": lambda: wide(10_000, 2500, "D"),
    "one series of 7,000,000 minutes": lambda: wide(1, 7_000_000, "min"),
    "a row each for 25,000 series of 1,000 days": lambda: across(25_000, 1000),
}


def measure(reader, path):
    command = [sys.executable, "-c", MEASURE.format(reader), path]
    runs = [subprocess.check_output(command).split() for _ in range(3)]
    return min(float(seconds) for seconds, _ in runs), int(runs[0][1]) / 1024


def main():
    print("| file | size | pyssf | peak memory | pyarrow | peak memory | ratio |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "file.csv"
        for title, columns in FILES.items():
            pa.csv.write_csv(pa.table(columns()), path, pa.csv.WriteOptions(quoting_style="none"))
            (ours, memory), (theirs, their_memory) = (measure(reader, path) for reader in READERS)
            print(
                f"| {title} | {path.stat().st_size / 1e6:.0f} MB | {ours:.2f} s | {memory:,.0f} MB "
                f"| {theirs:.2f} s | {their_memory:,.0f} MB | {ours / theirs:.1f}x |",
                flush=True,
            )


if __name__ == "__main__":
    main()
