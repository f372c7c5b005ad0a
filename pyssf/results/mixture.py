"""The forecast distribution of an average of models, some of which are in logs or of counts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyssf.inputs.numbers import Floats, Ints, Marks
from pyssf.results import counts
from pyssf.results.view import Views

HALVINGS = 54  # of a stretch of asinh(y), which is at most 1,500 wide
# Above this many times its record, y is linear in what is otherwise its log. The sample lies below,
# so the likelihood is that of the logs; but no trend, regressor or variance grows exponentially.
CEILING = 1.5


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


def from_logs(values: Floats, ceiling: Floats | float) -> Floats:
    """Invert the log, and go on along the tangent above a ceiling."""
    with np.errstate(over="ignore", invalid="ignore"):
        excess = values - np.log(ceiling)
        return np.where(excess > 0, ceiling * (1 + excess), np.exp(values))


def _moments_from_logs(mean: Floats, var: Floats, ceiling: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the variance of `from_logs` of a normal variable."""
    from scipy.special import log_ndtr, ndtr

    plain = np.exp(mean + var / 2)
    sd, gap = np.sqrt(var), mean - np.log(ceiling)
    z, bends = gap / sd, gap > -8 * sd - 2 * var
    if not bends.any():
        return plain, plain**2 * np.expm1(var)
    above, density = ndtr(z), sd * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    below = [np.exp(k * gap + k**2 * var / 2 + log_ndtr(-z - k * sd)) for k in (1, 2)]
    first = below[0] + (1 + gap) * above + density
    second = below[1] + ((1 + gap) ** 2 + var) * above + (2 + gap) * density
    bent_var = ceiling**2 * np.maximum(second - first**2, 0)
    plain_var = plain**2 * np.expm1(var)
    return np.where(bends, ceiling * first, plain), np.where(bends, bent_var, plain_var)


@dataclass(frozen=True, eq=False)
class Mixture:
    """The members of k series. Those of series i start at row ``firsts[i]``.

    A member is normal, in y or its log. Those of a series with a `unit` make one distribution of
    counts or amounts, with their mixture's mean and variance.
    """

    mean: Floats  # (members, steps), of y or its log
    var: Floats
    weights: Floats  # (members, 1); they add up to 1 for each series
    in_logs: Marks  # (members, 1)
    firsts: Ints
    ceilings: Any = np.inf  # (members, 1)
    floors: Any = -np.inf  # (k, 1): 0 for a series that is never negative
    units: Any = 0.0  # (k, 1)
    is_whole: Any = False  # (k, 1)

    @classmethod
    def of(
        cls,
        moments: Floats,
        weights: Sequence[float] | Floats,
        in_logs: Sequence[bool] | Marks,
        views: Views,
        firsts: Ints,
        records: Floats,
        times_of: Callable[[int], Floats],
    ) -> "Mixture":
        """Take each member's own forecasts, (2, members, steps), and each series' largest value."""
        mean, var = np.array(moments)
        for j, view in enumerate(views):
            if view.changes_forecasts:
                times = times_of(j) if view.has_times else mean[j]
                mean[j], var[j] = view.restored(mean[j], var[j], in_logs[j], times)
        leads = [views[j] for j in firsts]
        records = np.where([own.bends for own in leads], CEILING * records, np.inf)
        return cls(
            mean,
            var,
            np.reshape(weights, (-1, 1)),
            np.reshape(in_logs, (-1, 1)),
            firsts,
            ceilings=np.c_[np.repeat(records, np.diff(firsts, append=len(mean)))],
            floors=np.c_[[0 if own.is_nonnegative else -np.inf for own in leads]],
            units=np.c_[[own.unit for own in leads]],
            is_whole=np.c_[[own.is_whole for own in leads]],
        )

    @cached_property
    def centre(self) -> Floats:
        """The weighted average of the members' medians, or for counts their means, (k, steps)."""
        return np.asarray(np.maximum(self._average(self._to_y(self.mean)), self.floors))

    @cached_property
    def squared_error(self) -> Floats:
        """The expected square of y less `centre`."""
        mean, var, rows = self.mean.copy(), self.var.copy(), self.in_logs[:, 0]
        ceilings = np.broadcast_to(self.ceilings, self.in_logs.shape)
        with np.errstate(all="ignore"):
            mean[rows], var[rows] = _moments_from_logs(mean[rows], var[rows], ceilings[rows])
            squares = self._average(var + (mean - self._spread(self.centre)) ** 2)
        return np.where(self._is_unknown, np.inf, squares)

    def quantile(self, probability: float) -> Floats:
        """Return the quantile of each series and step."""
        shape = self.centre.shape
        is_count = np.broadcast_to(self.units > 0, shape)
        found = np.zeros(shape)
        if not is_count.all():
            found[~is_count[:, 0]] = self._part(~is_count[:, 0])._continuous_quantile(probability)
        if is_count.any():
            is_whole = np.broadcast_to(self.is_whole, shape)[is_count]
            moments = self.centre[is_count], self.squared_error[is_count]
            found[is_count] = counts.quantile(*moments, is_whole, probability)
        unknown = self.centre if probability == 0.5 else np.copysign(np.inf, probability - 0.5)
        return np.asarray(np.maximum(np.where(self._is_unknown, unknown, found), self.floors))

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Return a central interval. Where a sale is possible at all, it has room for one."""
        lower, upper = self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)
        is_sunk = (upper == 0) & (self.floors == 0) & (self.squared_error > 0) & (self.units == 0)
        least = np.where(is_sunk, np.sqrt(self._average(self.var)), self.units * (self.centre > 0))
        return lower, np.where((least > 0) & (upper < least), least, upper)

    def at_scores(self, member: int, scores: Floats) -> Floats:
        """Return what lies so many deviations from the mean of one series' member."""
        from scipy.special import ndtr

        if not self.units.any():
            with np.errstate(invalid="ignore"):
                return np.asarray(self.mean[member] + np.sqrt(self.var[member]) * scores)
        mean, var = (
            np.broadcast_to(own, scores.shape) for own in (self.centre, self.squared_error)
        )
        is_whole, chances = np.full(scores.size, self.is_whole.any()), ndtr(scores).ravel()
        return counts.quantile(mean.ravel(), var.ravel(), is_whole, chances).reshape(scores.shape)

    def member_to_y(self, member: int, values: Floats) -> Floats:
        """Take values from a member's scale to that of one series."""
        values = from_logs(values, self.ceilings[member]) if self.in_logs[member, 0] else values
        return np.asarray(np.maximum(values, self.floors))

    def _part(self, is_kept: Marks) -> "Mixture":
        """Keep the normal and lognormal members of some series."""
        rows, sizes = self._spread(is_kept), np.diff(self.firsts, append=len(self.mean))[is_kept]
        ceilings = np.broadcast_to(self.ceilings, self.in_logs.shape)
        members = (own[rows] for own in (self.mean, self.var, self.weights, self.in_logs))
        return Mixture(*members, sizes.cumsum() - sizes, ceilings[rows])  # type: ignore[call-arg]

    def _continuous_quantile(self, probability: float) -> Floats:
        from scipy.special import ndtr

        sd, z = np.sqrt(self.var), NormalDist().inv_cdf(probability)
        ceilings = np.broadcast_to(self.ceilings, self.in_logs.shape)[self.firsts]

        def cdf(y: Floats) -> Floats:
            logs = np.log(y.clip(0, ceilings)) + np.maximum(y / ceilings - 1, 0)
            gaps = np.where(self.in_logs, self._spread(logs), self._spread(y)) - self.mean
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
            return np.where((lower == upper) | ~np.isfinite(unit), upper, found)

    @cached_property
    def _is_unknown(self) -> Marks:
        return np.isinf(self._average(self.var))

    @cached_property
    def _weights(self) -> Floats:
        """At each step, leave out the members that cannot identify it, unless none can."""
        is_known = ~np.isinf(self.var)
        weights = self.weights * (
            is_known | ~self._spread(np.add.reduceat(is_known, self.firsts) > 0)
        )
        return np.asarray(weights / self._spread(np.add.reduceat(weights, self.firsts)))

    def _to_y(self, values: Floats) -> Floats:
        logs = np.where(self.in_logs, values, 0)
        return np.where(
            self.in_logs, from_logs(logs, np.where(self.in_logs, self.ceilings, 1)), values
        )

    def _average(self, values: Floats) -> Floats:
        return np.add.reduceat(self._weights * np.where(self._weights > 0, values, 0), self.firsts)

    def _spread(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.repeat(values, np.diff(self.firsts, append=len(self.mean)), axis=0)
