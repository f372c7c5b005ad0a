"""Ox's maximisers, over SciPy's. They find the same maxima, but by other steps."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyssf.inputs.numbers import Floats, as_count, as_number
from pyssf.ox import constants as ox
from pyssf.ox.derivatives import SECOND_DIFFERENCE, Function, OxFunction
from pyssf.ox.model import optional
from pyssf.ox.settings import SETTINGS

MESSAGES = (
    "Strong convergence",
    "Weak convergence (no improvement in line search)",
    "No convergence (maximum no of iterations reached)",
    "No convergence (no improvement in line search)",
    "No convergence (function evaluation failed)",
    "No convergence",
)
LEAST_GAIN = 1e-10  # of the function's size, for which a climb starts again
ROUND = 30  # iterations, and four for each parameter, after which the units are measured again
SHORTEST, CONSTRAINT_SLACK = 5e-4, 1e-7

Maximum = tuple[int, Floats, float] | tuple[int, Floats, float, Floats]


def MaxConvergenceMsg(iCode: int) -> str:
    """Return the text for a code that a maximiser returned."""
    if iCode not in range(len(MESSAGES)):
        raise ValueError(f"iCode must be one of the MAX_ codes, got {iCode!r}")
    return MESSAGES[int(iCode)]


def MaxControl(mxIter: int, iPrint: int, bCompact: bool = False) -> None:
    """Set the most iterations, at first 1000, and print every `iPrint`-th. -1 keeps a setting."""
    most, period = as_count("mxIter", mxIter, -1), as_count("iPrint", iPrint, -1)
    SETTINGS.most_iterations = SETTINGS.most_iterations if most < 0 else most
    SETTINGS.print_period = SETTINGS.print_period if period < 0 else period


def MaxControlEps(dEps1: float, dEps2: float) -> None:
    """Set the tolerances of strong and weak convergence, at first 1e-4 and 5e-3. -1 keeps one."""
    strong, weak = as_number("dEps1", dEps1), as_number("dEps2", dEps2)
    SETTINGS.strong_slope = strong if strong > 0 else SETTINGS.strong_slope
    SETTINGS.weak_slope = weak if weak > 0 else SETTINGS.weak_slope


class _Climb:
    """Runs SciPy in units that suit the curvature, and again from the result until none gains."""

    def __init__(self, func: OxFunction, vP: ArrayLike, is_numerical: bool) -> None:
        self.function, self.is_numerical = Function(func, vP), is_numerical
        self.function.require_one_value()
        self.point, self.value = self.function.start, self.function.first.item()
        self.n_iterations, self.steps = 0, np.ones(len(self.point))
        self.limits = np.outer([-np.inf, np.inf], self.steps)
        self.constraints: dict[str, Function] = {}  # "ineq" and "eq"
        if not is_numerical and self.function.first_score is None:
            raise ValueError(
                f"func must return its value and a score of {len(self.point)} derivatives; or "
                "else fNumDer must be True"
            )

    def _score(self, point: Floats) -> tuple[float, Floats]:
        """Return the value and the score, with NaN for a failure."""
        values, score = self.function.with_score(point)
        if self.is_numerical and np.isfinite(values).all():
            score = self.function.slopes(point, self.steps)[0]
        return values.item(), np.full(len(point), np.nan) if score is None else score

    def _count(self, _: Floats) -> None:
        self.n_iterations += 1
        if SETTINGS.print_period and self.n_iterations % SETTINGS.print_period == 0:
            print(f"iteration {self.n_iterations}: function value {self._latest:.10g}")

    def _violation(self, point: Floats) -> float:
        misses = [
            abs(f(point)) if kind == "eq" else -f(point) for kind, f in self.constraints.items()
        ]
        worst = np.concatenate([[0], *misses]).max()
        return 0 if worst <= CONSTRAINT_SLACK else float(np.nan_to_num(worst, nan=np.inf))

    def _move_to(self, point: Floats) -> None:
        """Go to a point that keeps the constraints better, or as well and lies higher."""
        value = self.function(point).item()
        if np.isfinite(value) and (-self._violation(point), value) > (
            -self._violation(self.point),
            self.value,
        ):
            self.point, self.value = point, value

    def _round(self, method: str, units: Floats) -> None:
        from scipy.optimize import minimize

        origin, start_value, size = self.point, self.value, max(abs(self.value), 1)

        def moved(u: Floats) -> Floats:
            return np.asarray((origin + units * u).clip(*self.limits))

        def fall(u: Floats) -> tuple[float, Floats]:
            self._latest, score = self._score(moved(u))
            if np.isfinite(self._latest + score.sum()):
                return start_value - self._latest, -score * units
            return size, np.zeros(len(u))  # so that the line search steps back

        most = min(SETTINGS.most_iterations - self.n_iterations, ROUND + 4 * len(origin))
        constraints = [
            {"type": kind, "fun": lambda u, f=f: f(moved(u))}
            for kind, f in self.constraints.items()
        ]
        result = minimize(  # type: ignore[call-overload]
            fall,
            np.zeros(len(origin)),
            method=method,
            jac=True,
            bounds=None if method == "BFGS" else ((self.limits - origin) / units).T,
            constraints=constraints,
            callback=self._count,
            options={"maxiter": most}
            | ({"gtol": 1e-7} if method == "BFGS" else {"ftol": 1e-13 * size}),
        )
        self._move_to(moved(result.x))

    def _slope(self) -> float:
        """Return the largest derivative times its parameter, of what no constraint holds back."""
        from scipy.optimize import nnls

        point, sizes = self.point, np.maximum(abs(self.point), 100 * self.steps)
        at_bounds = abs(point - self.limits) <= 1e-3 * self.steps
        normals = [
            np.zeros((1, len(point))),
            *(sign * np.diag(1 / sizes)[at] for sign, at in zip((1, -1), at_bounds, strict=True)),
        ]
        for kind, f in self.constraints.items():
            slopes = f.slopes(point, self.steps)
            normals += (
                [slopes, -slopes]
                if kind == "eq"
                else [slopes[f(point) <= abs(slopes) @ self.steps]]
            )
        pushes, score = (np.vstack(normals) * sizes).T, self._score(point)[1] * sizes
        if self._violation(point) or not np.isfinite(score.sum() + pushes.sum()):
            return np.inf
        return float(abs(score + pushes @ nnls(pushes, -score)[0]).max())

    def run(self, method: str) -> int:
        """Climb, and return the code. Where a round gains nothing, the next takes shorter steps."""
        shortening = 1.0
        with warnings.catch_warnings(action="ignore"):  # of trial points
            while self.n_iterations < SETTINGS.most_iterations:
                origin, start_value, size = self.point, self.value, max(abs(self.value), 1)
                self.steps = self.function.steps(origin)
                steps = (
                    self.function.steps(origin, both_ways=True) if shortening < 1 else self.steps
                )
                units = np.minimum(
                    steps / np.sqrt(SECOND_DIFFERENCE * size), np.maximum(abs(origin), 1)
                )
                self._round(method, shortening * units)
                for move in np.diag(10 * self.steps):  # off a saddle, as at a deviation of 0
                    self._move_to((self.point + move).clip(*self.limits))
                if abs(self.value - start_value) > LEAST_GAIN * size:
                    continue
                if (slope := self._slope()) <= SETTINGS.strong_slope:
                    return ox.MAX_CONV
                if (shortening := shortening / 10) < SHORTEST:
                    return ox.MAX_WEAK_CONV if slope <= SETTINGS.weak_slope else ox.MAX_LINE_FAIL
        return ox.MAX_MAXIT

    def outcome(self, code: int, mHess: Floats | None) -> Maximum:
        """List what a maximiser returns."""
        outcome = code, self.function.shaped(self.point), self.value
        return outcome if mHess is None else (*outcome, mHess)


def _given(name: str, value: Any) -> Floats | None:
    """Read an optional matrix, for which Ox also takes 0."""
    return None if isinstance(value, int) and value == 0 else optional(name, value)


def MaxBFGS(func: OxFunction, vP: ArrayLike, mInvHess: Any, fNumDer: bool) -> Maximum:
    """Maximise a function by quasi-Newton steps.

    Parameters
    ----------
    func : callable
        ``func(vP)`` returns the value, or a tuple of that and the score. Where it raises
        `ValueError` or returns NaN, the search steps back.
    vP : vector
        The start. Its shape is kept, in the calls of `func` and in the result.
    mInvHess : 0, or (p, p)
        A matrix asks for minus the inverse Hessian at the end, as a fourth result. Its
        values are not used: the search measures the curvature itself.
    fNumDer : bool
        Whether to take numerical derivatives instead of the score.

    Returns
    -------
    iCode, vP, dFunc
        The code is `MAX_CONV` if no derivative times its parameter exceeds the first tolerance of
        `MaxControlEps`, and `MAX_WEAK_CONV` for the second.
    """
    climb, inverse = _Climb(func, vP, fNumDer), _given("mInvHess", mInvHess)
    if not np.isfinite(climb.value):
        return climb.outcome(ox.MAX_FUNC_FAIL, inverse)
    code = climb.run("BFGS")
    if inverse is not None:
        second = climb.function.second_derivatives(climb.point)
        is_regular = np.isfinite(np.linalg.slogdet(second)[1])
        inverse = np.asarray(np.linalg.inv(-second), float) if is_regular else np.nan * second
    return climb.outcome(code, inverse)


def MaxSQP(
    func: OxFunction,
    vP: ArrayLike,
    mHess: Any,
    fNumDer: bool,
    cfunc_gt0: OxFunction | int | None,
    cfunc_eq0: OxFunction | int | None,
    vLo: ArrayLike | None,
    vHi: ArrayLike | None,
) -> Maximum:
    """Maximise a function under constraints, by sequential quadratic programming.

    Parameters
    ----------
    func, vP, fNumDer
        As for `MaxBFGS`.
    mHess : 0, or (p, p)
        A matrix asks for minus the Hessian of `func` at the end, as a fourth result. It has NaN
        for a parameter on a bound beyond which `func` fails.
    cfunc_gt0, cfunc_eq0 : callable, or 0
        Each takes vP, and returns the values that must be at least zero, or zero.
    vLo, vHi : vector, or None
        Bounds, which may be infinite.

    Returns
    -------
    iCode, vP, dFunc
        The code is as for `MaxBFGS`, by the part of the score that no constraint holds back.
    """
    start, limits = np.array(vP, float), np.outer([-np.inf, np.inf], np.ones(np.size(vP)))
    for row, name, given in zip(limits, ("vLo", "vHi"), (vLo, vHi), strict=True):
        if (ends := optional(name, given)) is not None:
            if ends.size != start.size or np.isnan(ends).any():
                raise ValueError(f"{name} must have a bound for each of {start.size} parameters")
            row[:] = ends.ravel()
    if (limits[0] > limits[1]).any():
        raise ValueError("vLo must not exceed vHi")
    start = start.ravel().clip(*limits).reshape(start.shape)
    climb, second = _Climb(func, start, fNumDer), _given("mHess", mHess)
    if not np.isfinite(climb.value):
        return climb.outcome(ox.MAX_FUNC_FAIL, second)
    each = {"ineq": cfunc_gt0, "eq": cfunc_eq0}
    climb.constraints = {kind: Function(f, start) for kind, f in each.items() if f}  # type: ignore[arg-type]
    climb.limits = limits
    code = climb.run("SLSQP")
    if second is not None:
        second = -climb.function.second_derivatives(climb.point)
    return climb.outcome(code, second)
