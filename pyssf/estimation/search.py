"""Maximise a function of bounded parameters with SciPy's BFGS, whatever their units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyssf.inputs.numbers import Floats

Objective = Callable[[Floats], float]  # -inf where the parameters are not allowed

MAX_ROUNDS = 30
# A maximum is reached when a Newton step along no parameter would gain more log-likelihood.
NEGLIGIBLE_GAIN = 1e-7
# Steps for differences are tuned until the function changes by about this much: far above its
# rounding error, and small enough that it is quadratic there.
PROBE_CHANGE = 1e-5
# Far from the maximum the function is scaled down to this size, or rounding would hide that change.
LARGEST_VALUE = 1e6


@dataclass(frozen=True)
class Box:
    """Bounds, and a smooth map from the whole line onto each interval that reaches its ends."""

    lower: Floats
    upper: Floats

    def to_params(self, free: Floats) -> Floats:
        """Map into the box: squares above or below one bound, squared sines between two."""
        with np.errstate(invalid="ignore", over="ignore"):
            between = self.lower + (self.upper - self.lower) * np.sin(free) ** 2
            params = self._choose(between, self.lower + free**2, self.upper - free**2, free)
        return np.clip(params, self.lower, self.upper)

    def to_free(self, params: Floats) -> Floats:
        """Invert `to_params`."""
        with np.errstate(invalid="ignore"):
            above, below = np.sqrt(params - self.lower), np.sqrt(self.upper - params)
        return self._choose(np.arctan2(above, below), above, below, params)

    def _choose(self, both: Floats, lower: Floats, upper: Floats, neither: Floats) -> Floats:
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        return np.select(
            [has_lower & has_upper, has_lower, has_upper], [both, lower, upper], neither
        )


@dataclass(frozen=True)
class Slope:
    """A function's differences along one coordinate."""

    step: float
    up: float  # f(x + step) - f(x)
    down: float

    @property
    def gain(self) -> float:
        """What a Newton step would gain; inf if the function rises without curving down."""
        rise, bend = max(self.up, self.down), -(self.up + self.down)
        if not np.isfinite(bend):
            return np.inf  # against a wall that no bound declares
        if rise <= NEGLIGIBLE_GAIN * 1e-3:
            return 0.0
        return (self.up - self.down) ** 2 / (8 * bend) if bend > 0 else np.inf


def probe(objective: Objective, x: Floats, value: float, i: int, longest: float = np.inf) -> Slope:
    """Find the step along coordinate i that changes the objective by about PROBE_CHANGE."""
    step, direction = min(1e-3 * (abs(x[i]) or 1.0), longest), np.eye(len(x))[i]
    for _ in range(40):
        up, down = (objective(x + sign * step * direction) - value for sign in (1, -1))
        slope, change = Slope(step, up, down), max(abs(up), abs(down))
        if change <= PROBE_CHANGE * 10 and (change >= PROBE_CHANGE / 10 or step == longest):
            break
        factor = np.clip(np.sqrt(PROBE_CHANGE / change), 0.03, 30) if change else 30
        step = min(step * factor, longest)
    return slope


def _climb(objective: Objective, x: Floats, value: float, scale: Floats) -> tuple[Floats, float]:
    """Run BFGS from x, in coordinates where `scale` is one unit."""
    from scipy.optimize import minimize

    best_x, best_value = x, value

    def cost(move: Floats) -> float:
        nonlocal best_x, best_value
        found = objective(x + scale * move)
        if found > best_value:
            best_x, best_value = x + scale * move, found
        # A finite wall, no higher than the line search can interpolate, makes it step back.
        return min(value - found, 1e6)

    minimize(cost, np.zeros(len(x)), method="BFGS", jac="3-point", options={"gtol": 1e-6})
    return best_x, best_value


def maximise(objective: Objective, start: Floats, box: Box) -> tuple[Floats, bool]:
    """Return the best parameters found, and whether the gradient shows a maximum there."""

    def free_objective(free: Floats) -> float:
        return objective(box.to_params(free)) / unit

    x, unit, converged = box.to_free(start), 1.0, False
    for attempt in range(MAX_ROUNDS + 1):
        value = objective(box.to_params(x))
        unit = max(1.0, abs(value) / LARGEST_VALUE)
        value /= unit
        slopes = [probe(free_objective, x, value, i) for i in range(len(x))]
        converged = all(slope.gain <= NEGLIGIBLE_GAIN for slope in slopes)
        if (converged and attempt > 0) or attempt == MAX_ROUNDS:
            break
        # At a bound the map is flat, so BFGS would never leave it: take each rising probe first.
        for i, slope in enumerate(slopes):
            moved = x + np.eye(len(x))[i] * slope.step * (1 if slope.up > slope.down else -1)
            if (found := free_objective(moved)) > value:
                x, value = moved, found
        scale = np.array([slope.step for slope in slopes]) / np.sqrt(PROBE_CHANGE)
        x, value = _climb(free_objective, x, value, scale)
    return _onto_bounds(objective, box.to_params(x), value * unit, box), converged


def _onto_bounds(objective: Objective, params: Floats, value: float, box: Box) -> Floats:
    """Put each parameter exactly on its nearer bound if that is as good."""
    nearer = np.where(params - box.lower < box.upper - params, box.lower, box.upper)
    for i in np.flatnonzero(np.isfinite(nearer)):
        moved = np.where(np.arange(len(params)) == i, nearer, params)
        if objective(moved) >= value - NEGLIGIBLE_GAIN * 1e-2:
            params = moved
    return params
