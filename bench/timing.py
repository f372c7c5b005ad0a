"""Time functions side by side."""

import time

import numpy as np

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


def row(*cells):
    """Print one of a Markdown table."""
    print("|", " | ".join(c if isinstance(c, str) else f"{c:.2f}" for c in cells), "|", flush=True)
