"""The forecast distribution of an average of models, some of which are in logs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyssf.inputs.numbers import Floats

HALVINGS = 54  # of a stretch of asinh(y), which is at most 1,500 wide


def find_quantile(
    cdf: Any, probability: float, centre: Floats, ends: tuple[Any, Any], unit: Floats
) -> Floats:
    """Bisect on a scale that is linear within a `unit` of the centre, and logarithmic beyond."""
    lower, upper = (np.arcsinh((end - centre) / unit).clip(-750, 750) for end in ends)
    for _ in range(HALVINGS):
        middle = (lower + upper) / 2
        is_below = cdf(centre + unit * np.sinh(middle)) < probability
        lower, upper = np.where(is_below, middle, lower), np.where(is_below, upper, middle)
    return np.asarray(centre + unit * np.sinh(upper))


@dataclass(frozen=True, eq=False)
class Mixture:
    """Normal and lognormal members of k series. Those of series i start at row ``firsts[i]``."""

    mean: Floats  # (members, steps), of y or its log
    var: Floats
    weights: Floats  # (members, 1); they add up to 1 for each series
    in_logs: NDArray[np.bool_]  # (members, 1)
    firsts: NDArray[np.intp]

    @classmethod
    def of_one_series(
        cls, forecasts: Sequence[Any], weights: Sequence[float], in_logs: Sequence[bool]
    ) -> "Mixture":
        """Join records with a `mean` and a `var`."""
        mean, var = (
            np.array([np.ravel(getattr(own, name)) for own in forecasts])
            for name in ("mean", "var")
        )
        return cls(mean, var, np.vstack(weights), np.vstack(in_logs), np.zeros(1, np.intp))

    @cached_property
    def centre(self) -> Floats:
        """The weighted average of the members' medians, (k, steps)."""
        return self._average(self._to_y(self.mean))

    @cached_property
    def squared_error(self) -> Floats:
        """The expected square of y less `centre`."""
        with np.errstate(over="ignore", invalid="ignore"):
            mean = self._to_y(self.mean + np.where(self.in_logs, self.var / 2, 0))
            var = np.where(self.in_logs, mean**2 * np.expm1(self.var), self.var)
            return self._average(var + (mean - self._spread(self.centre)) ** 2)

    def quantile(self, probability: float) -> Floats:
        """Return the quantile of each series and step."""
        from scipy.special import ndtr

        sd, z = np.sqrt(self.var), NormalDist().inv_cdf(probability)

        def cdf(y: Floats) -> Floats:
            logs = self._spread(np.log(np.maximum(y, 0)))
            gaps = np.where(self.in_logs, logs, self._spread(y)) - self.mean
            return self._average(np.where(sd > 0, ndtr(gaps / sd), gaps >= 0))

        with np.errstate(all="ignore"):
            own = self._to_y(self.mean + (z * sd if z else 0))
            ends = np.where(self._weights > 0, own, np.nan)
            lower, upper = (f.reduceat(ends, self.firsts) for f in (np.fmin, np.fmax))
            if len(own) == len(self.firsts):
                return own
            widths = self._to_y(self.mean + sd) - self._to_y(self.mean)
            unit = np.fmin.reduceat(np.where(widths > 0, widths, np.nan), self.firsts)
            centre = np.minimum.reduceat(self._to_y(self.mean), self.firsts)
            found = find_quantile(cdf, probability, centre, (lower, upper), unit)
            found = np.where((lower == upper) | ~np.isfinite(unit), upper, found)
            unknown = self.centre if z == 0 else np.copysign(np.inf, z)
            return np.where(np.isinf(self._average(self.var)), unknown, found)

    @cached_property
    def _weights(self) -> Floats:
        """At each step, leave out the members that cannot identify it, unless none can."""
        is_known = ~np.isinf(self.var)
        weights = self.weights * (
            is_known | ~self._spread(np.add.reduceat(is_known, self.firsts) > 0)
        )
        return np.asarray(weights / self._spread(np.add.reduceat(weights, self.firsts)))

    def _to_y(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.where(self.in_logs, np.exp(np.where(self.in_logs, values, 0)), values)

    def _average(self, values: Floats) -> Floats:
        return np.add.reduceat(self._weights * np.where(self._weights > 0, values, 0), self.firsts)

    def _spread(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.repeat(values, np.diff(self.firsts, append=len(self.mean)), axis=0)
