"""Runs of different lengths, laid end to end in one array."""

from collections.abc import Iterator

import numpy as np

from pyssf.inputs.numbers import Ints

NO_ROWS = np.empty(0, np.intp)


def bounds_of(lengths: Ints) -> Ints:
    """Return where each run starts, and then the total."""
    bounds = np.zeros(len(lengths) + 1, np.intp)
    np.cumsum(lengths, out=bounds[1:])
    return bounds


def spans(starts: Ints | int, lengths: Ints) -> Ints:
    """Return ``start, start + 1, ...`` for each length, end to end."""
    offsets = np.repeat(starts - lengths.cumsum() + lengths, lengths)
    return np.asarray(offsets + np.arange(len(offsets)))


def groups_of(codes: Ints) -> Iterator[tuple[int, Ints]]:
    """Yield each distinct code, rising, with the positions that have it."""
    order = np.argsort(codes, kind="stable")
    for positions in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
        if len(positions):
            yield int(codes[positions[0]]), positions
