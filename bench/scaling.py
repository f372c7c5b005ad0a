"""Time and peak memory of the likelihood as n grows. Each case runs in a fresh process."""

import resource
import subprocess
import sys
import timeit

import numpy as np

CASES = [("trend", False), ("trend", True), ("BSM", False), ("BSM", True)]
LENGTHS = [10**5, 10**6, 10**7]


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def measure(library, model, gaps, n):
    import pyssf

    ssf = pyssf.ssf_local_trend(1e-3, 1e-6, 3.5e-3)
    if model == "BSM":
        ssf += pyssf.ssf_seasonal(12, 1e-5)
    if library == "statsmodels":
        from workloads import in_statsmodels
    # Built in place, so that the peak so far is the data itself.
    y = np.random.default_rng(0).standard_normal(n)
    y *= 0.05
    np.cumsum(y, out=y)
    if gaps:
        y[7::20] = np.nan
    before = peak_megabytes()
    call = (lambda: ssf.loglik(y)) if library == "pyssf" else in_statsmodels(ssf, y).loglike
    seconds = min(timeit.repeat(call, number=1, repeat=3))
    print(f"{seconds / n * 1e9:.1f} ns | {peak_megabytes() - before:.1f} MB")


def in_fresh_process(*arguments, module="scaling"):
    code = f"import {module}; {module}.measure{arguments!r}"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=sys.path[0], check=True, stdout=subprocess.PIPE, text=True
    )
    return done.stdout.strip()


if __name__ == "__main__":
    print("| likelihood | n | pyssf, a point | extra memory | statsmodels | extra memory |")
    print("| --- | --- | --- | --- | --- | --- |")
    for model, gaps in CASES:
        for n in LENGTHS:
            ours = in_fresh_process("pyssf", model, gaps, n)
            theirs = in_fresh_process("statsmodels", model, gaps, n) if n <= 10**6 else "not run | "
            print(f"| {model}{', 5% missing' * gaps} | {n:,} | {ours} | {theirs} |", flush=True)
