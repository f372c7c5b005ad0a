"""Derivatives by central differences, of a function that takes many points as rows."""

from collections.abc import Callable

import numpy as np

from pyssf.inputs.numbers import Floats

OfRows = Callable[[Floats], Floats]

MOST_TRIALS, MOST_TURNS = 20, 4
RIDGE = 0.02  # a lower eigenvalue of the correlations leaves too few digits along the axes


def second_differences(function: OfRows, point: Floats, moves: Floats) -> Floats:
    """Return f(x + move) + f(x - move) - 2 f(x) for each row of `moves`."""
    values = function(np.vstack([point, point + moves, point - moves]))
    with np.errstate(invalid="ignore"):
        return np.asarray((values[1:] - values[0]).reshape(2, -1).sum(axis=0))


def hessian(function: OfRows, point: Floats, moves: Floats) -> Floats:
    """Return the second derivatives along some moves, each of which is one unit of its axis."""
    k, (i, j) = len(moves), np.triu_indices(len(moves), 1)
    changes = second_differences(function, point, np.vstack([moves, moves[i] + moves[j]]))
    second = np.diag(changes[:k])
    with np.errstate(invalid="ignore"):
        second[i, j] = second[j, i] = (changes[k:] - changes[i] - changes[j]) / 2
    return second


def steps_for_difference(function: OfRows, point: Floats, axes: Floats, target: float) -> Floats:
    """Shorten each row of `axes` until the second difference over it is about `target`."""
    shares = np.full(len(axes), 0.01)
    for _ in range(MOST_TRIALS):
        changes = abs(second_differences(function, point, axes * shares[:, None]))
        factors = np.where(
            np.isfinite(changes), np.sqrt(target / np.maximum(changes, 1e-6 * target)), 0.1
        )
        before, shares = shares, np.minimum(shares * factors, 1)
        if (abs(np.log(shares / before)) < 1).all():
            return before
    return shares


def curvature(
    function: OfRows, point: Floats, axes: Floats, target: float
) -> tuple[Floats, Floats]:
    """Return moves that span the axes, and the second derivatives along them.

    On a narrow ridge, as next to a unit root, the moves turn until they lie along it and across it.
    """
    first = moves = axes * steps_for_difference(function, point, axes, target)[:, None]
    second, turn = hessian(function, point, moves), np.eye(len(axes))
    for _ in range(MOST_TURNS):
        sizes = np.sqrt(abs(second.diagonal()))
        if not (np.isfinite(second).all() and len(sizes) > 1 and sizes.min() > 1e-3 * target**0.5):
            break
        values, vectors = np.linalg.eigh(second / sizes / sizes[:, None])
        if abs(values).min() > RIDGE:
            break
        turn = (
            (vectors.T * target**0.5 / sizes)
            @ turn
            / np.sqrt(np.maximum(abs(values), 1e-4))[:, None]
        )
        shares = steps_for_difference(function, point, turn @ first, target)
        if not np.isfinite(
            turned := hessian(function, point, shares[:, None] * turn @ first)
        ).all():
            break
        turn *= shares[:, None]
        moves, second = turn @ first, turned
    return moves, second
