"""Time pyssf beside its peers: python3 run.py bench [--quick] [workload numbers] [scripts]"""

import argparse
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
from engine import ENGINE
from everyday import EVERYDAY
from fits import FITS
from small_calls import SMALL_CALLS
from threadpoolctl import threadpool_limits
from timing import best_times, show
from workloads import WORKLOADS

import pyssf

SCRIPTS = (
    "jobs",
    "special_models",
    "scaling",
    "throughput",
    "sweep",
    "growth",
    "reading",
    "optima",
    "adjust",
    "auto",
    "factors",
    "stata",
    "loop",
    "x13",
    "analysis",
)
SLOW = {7, 12, 18, 19, 24}  # for the peer
ALL = WORKLOADS | FITS | EVERYDAY | ENGINE | SMALL_CALLS


def compare(numbers):
    """Print the table of some numbered workloads."""
    ours = f"pyssf {pyssf.__version__} ({pyssf.instruction_set()})"
    print(
        f"{ours}, statsmodels {version('statsmodels')}, rustima {version('rustima')}, one thread\n"
    )
    print("| # | workload | pyssf | peer | its time | ratio | floor | discrepancy |")
    print("| --- | --- | --- | --- | --- | --- | --- | --- |")
    for number in numbers:
        work = ALL[number](np.random.default_rng(number))
        discrepancy = max(
            work.discrepancy((work.compared or work.ours)(), peer()) for peer in work.peers
        )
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
    parser.add_argument("parts", nargs="*", default=[*map(str, ALL), *SCRIPTS])
    parser.add_argument("--quick", action="store_true", help="the workloads whose peers are quick")
    options = parser.parse_args()
    parts = (
        [str(number) for number in ALL if number not in SLOW] if options.quick else options.parts
    )
    if numbers := [int(part) for part in parts if part not in SCRIPTS]:
        with threadpool_limits(1):
            compare(sorted(numbers))
    for script in (part for part in parts if part in SCRIPTS):
        print(flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name(f"{script}.py")], check=True)


if __name__ == "__main__":
    main()
