"""Time pyssf beside its peers: python3 run.py bench [workload numbers] [scripts]"""

import argparse
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np
from fits import FITS
from threadpoolctl import threadpool_limits
from workloads import WORKLOADS

import pyssf

SCRIPTS = ("scaling", "throughput", "optima", "gibbs", "adjust", "auto", "factors")
ROUNDS = 7
SECONDS_PER_ROUND = 0.1


def best_times(functions):
    """The best time per call of each function. They take turns, so that noise hits all alike."""
    best, spent = [np.inf] * len(functions), [0.0] * len(functions)
    for _ in range(ROUNDS):
        for i, function in enumerate(functions):
            if spent[i] > 8:
                continue
            calls = max(1, int(SECONDS_PER_ROUND / best[i]))
            start = time.perf_counter()
            for _ in range(calls):
                function()
            elapsed = time.perf_counter() - start
            best[i], spent[i] = min(best[i], elapsed / calls), spent[i] + elapsed
    return best


def show(seconds):
    value, unit = next(
        (seconds * k, u)
        for k, u in [(1, "s"), (1e3, "ms"), (1e6, "us")]
        if seconds * k >= 1 or u == "us"
    )
    return f"{value:.3g} {unit}"


def compare(numbers):
    ours = f"pyssf {pyssf.__version__} ({pyssf.instruction_set()})"
    print(
        f"{ours}, statsmodels {version('statsmodels')}, rustima {version('rustima')}, one thread\n"
    )
    print("| # | workload | pyssf | peer | its time | ratio | floor | discrepancy |")
    print("| --- | --- | --- | --- | --- | --- | --- | --- |")
    for number in numbers:
        work = (WORKLOADS | FITS)[number](np.random.default_rng(number))
        discrepancy = max(work.discrepancy(work.ours(), peer()) for peer in work.peers)
        if not discrepancy <= work.tolerance:
            sys.exit(f"workload {number}: the answers differ by {discrepancy:.3g}")
        ours, *theirs = best_times([work.ours, *work.peers])
        ours, theirs = ours / work.shares[0], min(theirs) / work.shares[1]
        ratio = theirs / ours
        floor = f"{work.floor}x" + ("" if ratio >= work.floor else " MISSED")
        cells = [
            number,
            work.title,
            show(ours),
            work.peer_name,
            show(theirs),
            f"{ratio:,.1f}x" if ratio < 20 else f"{ratio:,.0f}x",
            floor,
            f"{discrepancy:.1g}",
        ]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*map(str, WORKLOADS | FITS), *SCRIPTS])
    parts = parser.parse_args().parts
    if numbers := [int(part) for part in parts if part not in SCRIPTS]:
        with threadpool_limits(1):
            compare(numbers)
    for script in (part for part in parts if part in SCRIPTS):
        print(flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name(f"{script}.py")], check=True)


if __name__ == "__main__":
    main()
