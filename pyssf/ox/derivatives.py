"""Ox's numerical derivatives. A function takes vP, and returns its value, or that and the score."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyssf.estimation.differences import curvature, steps_for_difference
from pyssf.inputs.numbers import Floats, as_finite, as_floats
from pyssf.ox.outputs import returning

OxFunction = Callable[[Floats], Any]

SECOND_DIFFERENCE = 1e-7  # of the function's size, over a step for second derivatives
FIRST_ORDER_SHARE = 0.03  # of that step, for first derivatives


def _longest(point: Floats) -> Floats:
    return np.asarray(0.01 * np.maximum(abs(point), 1))


class Function:
    """A user's function, of a flat vector. It fails, with NaN, where that raises `ValueError`."""

    def __init__(self, func: OxFunction, vP: ArrayLike) -> None:
        if not callable(func):
            raise TypeError(f"func must be a function, got {type(func).__name__}")
        start = as_finite("vP", vP)
        if start.size == 0 or start.size != max(start.shape, default=1):
            raise ValueError(f"vP has shape {start.shape}; expected a vector of parameters")
        self._func, self._shape, self.start = func, start.shape or (1,), start.ravel().copy()
        self.first, self.first_score = self._call(self.start)  # an error here is the program's

    def shaped(self, vector: Floats) -> Floats:
        """Give a vector the shape of vP."""
        return np.array(vector).reshape(self._shape)

    def _call(self, point: Floats) -> tuple[Floats, Floats | None]:
        with np.errstate(all="ignore"):
            result = self._func(self.shaped(point))
        if result is None:
            raise TypeError("func returned None; it must return its value")
        value, score = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
        if score is not None and np.size(score) != len(point):
            raise TypeError(
                f"func must return its value, alone or with a score of {len(point)} derivatives, "
                f"but its second result has {np.size(score)}. Of SsfLik, return dLik alone"
            )
        values = as_floats("the value of func", value).ravel()
        return values, None if score is None else as_floats("the score", score).ravel()

    def with_score(self, point: Floats) -> tuple[Floats, Floats | None]:
        """Return the values, and the score if the function gives one."""
        try:
            return self._call(point)
        except (ValueError, ArithmeticError):
            return np.full(self.first.shape, np.nan), None

    def __call__(self, point: Floats) -> Floats:
        """Return the values."""
        return self.with_score(point)[0]

    def require_one_value(self) -> None:
        """Refuse a function that returns a vector."""
        if self.first.size != 1:
            raise ValueError(f"func must return one number, got {self.first.size}")

    def of_rows(self, points: Floats) -> Floats:
        """Return the sum of the values at each row."""
        return np.array([self(point).sum() for point in points])

    def steps(self, point: Floats, both_ways: bool = False) -> Floats:
        """Find steps that suit the curvature, in any units. `both_ways` keeps clear of edges."""
        longest, values = _longest(point), self.of_rows if both_ways else self._bending_inward
        return longest * steps_for_difference(
            values, point, np.diag(longest), self._target_difference(point)
        )

    def _bending_inward(self, points: Floats) -> Floats:
        """Return `of_rows`. Where that fails, continue a parabola from the first row's far side."""
        values, centre = self.of_rows(points), points[0]
        for i in np.flatnonzero(~np.isfinite(values[1:])) + 1:
            near, far = self.of_rows(centre + np.outer([1, 2], centre - points[i]))
            values[i] = 3 * (values[0] - near) + far
        return values

    def _target_difference(self, point: Floats) -> float:
        return SECOND_DIFFERENCE * float(max(abs(self(point)).sum(), 1))

    def second_derivatives(self, point: Floats) -> Floats:
        """Return the Hessian."""
        moves, second = curvature(
            self.of_rows, point, np.diag(_longest(point)), self._target_difference(point)
        )
        return (
            np.asarray(np.linalg.solve(moves, np.linalg.solve(moves, second).T), float)
            if np.isfinite(second).all()
            else second / np.outer(moves.diagonal(), moves.diagonal())
        )

    def slopes(self, point: Floats, steps: Floats) -> Floats:
        """Return the Jacobian, by central differences; by one-sided ones next to a failure."""
        columns = []
        for move in np.diag(FIRST_ORDER_SHARE * steps):
            above, below = self(point + move), self(point - move)
            rise = (above - below) / 2
            if not np.isfinite(rise).all():
                rise = above - self(point) if np.isfinite(above).all() else self(point) - below
            columns.append(rise / move.sum())
        return np.array(columns).T


def _finite(derivatives: Floats) -> Floats:
    if not np.isfinite(derivatives).all():
        raise ValueError("func fails at vP or right next to it, so it has no derivatives there")
    return derivatives


@returning("mJacobian", at=2)
def NumJacobian(func: OxFunction, vP: ArrayLike) -> Floats:
    """Return the derivatives of a function with k values, (k, p), as the delta method needs."""
    function = Function(func, vP)
    return _finite(function.slopes(function.start, function.steps(function.start)))


@returning("vScore", at=2)
def Num1Derivative(func: OxFunction, vP: ArrayLike) -> Floats:
    """Return the first derivatives of a function, shaped like `vP`."""
    (function := Function(func, vP)).require_one_value()
    return function.shaped(_finite(function.slopes(function.start, function.steps(function.start))))


@returning("mHess", at=2)
def Num2Derivative(func: OxFunction, vP: ArrayLike) -> Floats:
    """Return the second derivatives of a function, (p, p)."""
    (function := Function(func, vP)).require_one_value()
    return _finite(function.second_derivatives(function.start))
