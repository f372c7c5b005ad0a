"""Maximise a likelihood of many parameters: EM steps first, then quasi-Newton ones."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from pyssf.inputs.numbers import Floats

# EM hands over when a step gains less than this, or after this many steps.
HANDOVER_GAIN, HANDOVER_STEPS = 1.0, 30
# Slopes are measured in standard errors. A search aims for the first size, and has converged at the
# second, where a Newton step along any axis would gain 1e-6.
AIMED_SLOPE, CONVERGED_SLOPE = 1e-4, 1.4e-3
MOST_ROUNDS = 40
MOST_FOR_HESSIAN = 120  # parameters; it costs one gradient for each
DIFFERENCE_STEP = 1e-4  # standard errors
FLAT = 1e-5  # a curvature, where the expected one is about 1
NEGLIGIBLE_LOSS, SAME_PEAK = 1e-8, 1e-3


@dataclass(frozen=True, eq=False)
class Point:
    """The likelihood at some coordinates."""

    x: Floats
    loglik: float
    gradient: Floats
    information: Callable[[], list[Floats]]  # rough blocks down the diagonal of minus the Hessian
    em_step: Callable[[], Floats] | None = None  # the next x


Evaluate = Callable[[Floats], Point]  # raises ValueError where x is not allowed


@dataclass(frozen=True, eq=False)
class Ascent:
    """Where a search ended, and the log-likelihood after each of its steps."""

    point: Point
    trace: list[float]
    converged: bool


def attempt(evaluate: Evaluate, x: Floats) -> Point | None:
    """Evaluate a trial point."""
    try:
        with np.errstate(all="ignore"):
            point = evaluate(x)
    except ValueError:
        return None
    return point if np.isfinite(point.loglik) and np.isfinite(point.gradient).all() else None


def ascend(
    evaluate: Evaluate,
    start: Floats,
    *,
    quasi_newton: bool = True,
    max_iterations: int = 2000,
    may_vanish: Any = False,
    known: float = np.nan,
) -> Ascent:
    """Climb from a start. Coordinates that `may_vanish` end at exactly 0 if that is as good.

    A climb that levels out at the `known` height of an earlier one is left unfinished.
    """
    point = evaluate(start)
    trace = [point.loglik]
    most_em = min(HANDOVER_STEPS, max_iterations) if quasi_newton else max_iterations
    while point.em_step and len(trace) <= most_em and (higher := _em(evaluate, point)):
        gain, point = higher.loglik - point.loglik, higher
        trace.append(point.loglik)
        if gain < (HANDOVER_GAIN if quasi_newton else NEGLIGIBLE_LOSS * 1e-2):
            break
    axes, is_saddle = _rough_axes(point), False
    for count in range(MOST_ROUNDS if quasi_newton else 1):
        before, moves = point, quasi_newton and len(trace) <= max_iterations
        if moves:
            point = _quasi_newton(evaluate, point, axes, trace, max_iterations)
        if -SAME_PEAK < point.loglik - known < NEGLIGIBLE_LOSS:
            return Ascent(point, trace, False)
        axes, higher = _look_around(evaluate, point)
        is_saddle, is_stuck = (
            bool(higher),
            count > 0 and point.loglik - before.loglik < NEGLIGIBLE_LOSS,
        )
        if higher and moves:
            point, axes = higher, _rough_axes(higher)
            trace.append(point.loglik)
        elif not moves or is_stuck or _slope(point, axes) < 3 * AIMED_SLOPE:
            break
    converged = not is_saddle and _slope(point, axes) < CONVERGED_SLOPE
    small = may_vanish & (abs(point.x) < 1e-2 * abs(axes).sum(axis=1))
    snapped = attempt(evaluate, np.where(small, 0, point.x)) if small.any() else None
    is_as_good = snapped and snapped.loglik >= point.loglik - NEGLIGIBLE_LOSS
    return Ascent(snapped if snapped and is_as_good else point, trace, converged)


def _slope(point: Point, axes: Any) -> float:
    return float(abs(axes.T @ point.gradient).max(initial=0))


def _em(evaluate: Evaluate, point: Point) -> Point | None:
    """Take an EM step. One whose M step is not exact may overshoot, and is then halved."""
    assert point.em_step
    step = point.em_step() - point.x
    for halvings in range(12):
        found = attempt(evaluate, point.x + step / 2**halvings)
        if found and found.loglik >= point.loglik:
            return found
    return None


def _rough_axes(point: Point) -> Any:
    """Return a sparse matrix whose columns are steps of about one standard error."""
    from scipy import sparse

    parts = []
    for shape, alike in groupby(point.information(), np.shape):
        blocks = np.array(list(alike))
        size = np.sqrt(np.diagonal(blocks, axis1=1, axis2=2))[..., None]
        values, vectors = np.linalg.eigh(blocks / size / size.swapaxes(1, 2))
        roots, at = (
            vectors / np.sqrt(np.maximum(values, 1e-12))[:, None] / size,
            np.arange(len(size) + 1),
        )
        parts.append(sparse.bsr_array((roots, at[:-1], at), blocksize=shape))
    return sparse.csr_array(sparse.block_diag(parts) if parts else (0, 0))


def _curvature(
    evaluate: Evaluate, point: Point, axes: Floats, is_central: bool = True
) -> tuple[Floats, Floats]:
    """Return the eigenvalues of minus the Hessian along some axes, and its own axes."""
    rows = []
    for axis in axes.T:
        up = attempt(evaluate, point.x + DIFFERENCE_STEP * axis)
        down = attempt(evaluate, point.x - DIFFERENCE_STEP * axis) if is_central or not up else None
        span = DIFFERENCE_STEP * max((up is not None) + (down is not None), 1)
        rows.append(((down or point).gradient - (up or point).gradient) @ axes / span)
    values, vectors = np.linalg.eigh((np.array(rows) + np.array(rows).T) / 2)
    return values, axes @ vectors


def _look_around(evaluate: Evaluate, point: Point) -> tuple[Any, Point | None]:
    """Refine the rough axes by the Hessian, where that is cheap; and find a way off a saddle."""
    if not 0 < len(point.x) <= MOST_FOR_HESSIAN:
        return _rough_axes(point), None
    values, axes = _curvature(evaluate, point, _rough_axes(point).toarray(), False)
    best = point
    for sign in (1, -1) if values[0] < 0 else ():
        for length in 4.0 ** np.arange(-1, 12):
            found = attempt(evaluate, point.x + sign * length * axes[:, 0])
            if not found or found.loglik < best.loglik - NEGLIGIBLE_LOSS:
                break
            best = max(best, found, key=lambda own: own.loglik)
    is_higher = best.loglik > point.loglik + 100 * NEGLIGIBLE_LOSS
    return axes / np.sqrt(np.maximum(abs(values), FLAT)), best if is_higher else None


def _quasi_newton(
    evaluate: Evaluate, point: Point, axes: Any, trace: list[float], max_iterations: int
) -> Point:
    """Run L-BFGS along the axes, and add each gain to the trace."""
    from scipy.optimize import minimize

    best = point

    def cost(move: Floats) -> tuple[float, Floats]:
        nonlocal best
        found = attempt(evaluate, point.x + axes @ move) if move.any() else point
        if found is None:  # a low wall, from which the line search steps back a fair share
            return point.loglik - best.loglik + 1 + float(move @ move), 0 * move
        if found.loglik > best.loglik:
            best = found
            trace.append(found.loglik)
        return point.loglik - found.loglik, -(axes.T @ found.gradient)

    # A fresh Hessian costs as much as len(x) steps, and is worth more than the next that many.
    in_round = max(len(point.x), 20) if len(point.x) <= MOST_FOR_HESSIAN else 300
    left = min(max_iterations + 1 - len(trace), in_round)
    options: Any = {"gtol": AIMED_SLOPE, "ftol": 0, "maxcor": 40, "maxiter": left}
    if len(point.x):
        minimize(cost, np.zeros(len(point.x)), jac=True, method="L-BFGS-B", options=options)
    return best


def delta_std_errors(
    evaluate: Evaluate, point: Point, function: Callable[[Floats], Floats]
) -> Floats:
    """Return a function's standard errors; NaN where it is 0, constant or unidentified."""
    if len(point.x) == 0:
        return np.full(len(function(point.x)), np.nan)
    values, axes = _curvature(evaluate, point, _rough_axes(point).toarray())
    moves = DIFFERENCE_STEP * axes.T
    J = np.column_stack([function(point.x + m) - function(point.x - m) for m in moves])
    squares, curved = (J / (2 * DIFFERENCE_STEP)) ** 2, values > FLAT
    variances = squares[:, curved] @ (1 / values[curved])
    is_sound = squares[:, ~curved].sum(axis=1) < FLAT * squares.sum(axis=1)
    return np.where(is_sound & (function(point.x) != 0), np.sqrt(variances), np.nan)
