"""The forecast distribution of an average of models, some of which are in logs or of counts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyssf._core.kernel import mixture_quantiles
from pyssf.inputs.numbers import Floats, Ints, Marks
from pyssf.results import counts
from pyssf.results.predictions import Predictions, running_variance
from pyssf.results.view import Views

# Above this many times its record, y is linear in what is otherwise its log. The sample lies below,
# so the likelihood is that of the logs; but no trend, regressor or variance grows exponentially.
CEILING = 1.5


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

    A member is normal, in y or the log of y + shift. Those of a series with a `unit` make one
    distribution of counts or amounts, with their mixture's mean and variance.
    """

    mean: Floats  # (members, steps), of y or its log
    var: Floats
    weights: Floats  # (members, 1 or steps)
    in_logs: Marks  # (members, 1)
    firsts: Ints
    ceilings: Any = np.inf  # (k, 1 or steps)
    floors: Any = -np.inf  # likewise: 0 for a series that is never negative
    units: Any = 0.0  # (k, 1)
    is_whole: Any = False  # (k, 1)
    given_centre: Floats | None = None
    shifts: Any = 0.0  # (k, 1 or steps); the ceilings are those of y + shift

    @classmethod
    def of_one_member(cls, mean: Floats, var: Floats, in_logs: bool = False) -> "Mixture":
        """Take the moments of k series, (k, steps)."""
        shape = len(mean), 1
        return cls(mean, var, np.ones(shape), np.full(shape, in_logs), np.arange(len(mean)))

    @classmethod
    def of(
        cls,
        moments: Floats,
        weights: Sequence[float] | Floats,
        in_logs: Sequence[bool] | Marks,
        views: Views,
        firsts: Ints,
        extremes: Floats,
        times_of: Callable[[int], Floats],
        rows: Ints | None,
    ) -> "Mixture":
        """Take each member's own forecasts, (2, members, steps).

        `extremes`, (2, k, 1 or steps), are each series' least and largest values so far. Members in
        logs rest after one that has no log, and a floor at 0 goes after one below it. `rows`,
        (k, steps), are those predicted; None for the future.
        """
        (mean, var), (least, largest) = np.array(moments), extremes
        for j, view in enumerate(views):
            if view.changes_forecasts:
                times = times_of(j) if view.has_times else mean[j]
                mean[j], var[j] = view.restored(mean[j], var[j], in_logs[j], times)
        leads = [views[j] for j in firsts]
        bends, has_floor, keeps_floor, units, is_whole, shifts = (
            np.c_[[getattr(own, name) for own in leads]]
            for name in ("bends", "is_nonnegative", "keeps_floor", "unit", "is_whole", "shift")
        )
        logs = np.reshape(in_logs, (-1, 1))
        n_members = np.diff(firsts, append=len(mean))
        rests = logs & np.repeat(least + shifts <= 0, n_members, axis=0)
        if rows is not None:
            starts = np.c_[[own.first_predicted for own in views]]
            rests = rests | ((starts > 0) & (np.repeat(rows, n_members, axis=0) < starts))
        return cls(
            mean,
            var,
            np.reshape(weights, (-1, 1)) * ~rests,
            logs,
            firsts,
            ceilings=np.where(bends & (largest > 0), CEILING * (largest + shifts), np.inf),
            floors=np.where(has_floor & (keeps_floor | (units > 0) | ~(least < 0)), 0, -np.inf),
            units=units,
            is_whole=is_whole,
            shifts=shifts,
        )

    def predictions(self) -> Predictions:
        """Return the centre and its squared error, with this distribution."""
        return Predictions(self.centre[..., None], self.squared_error[..., None], self)

    @cached_property
    def centre(self) -> Floats:
        """The weighted average of the members' medians, or for counts their means, (k, steps)."""
        if self.given_centre is not None:
            return self.given_centre
        medians, rows = self.mean.copy(), self.in_logs[:, 0]
        ceilings, shifts = self._of_members_in_logs()
        medians[rows] = from_logs(medians[rows], ceilings) - shifts
        return np.asarray(np.maximum(self._average(medians), self.floors))

    @cached_property
    def squared_error(self) -> Floats:
        """The expected square of y less `centre`."""
        mean, var = self._moments_of_y()
        with np.errstate(all="ignore"):
            squares = self._average(var + (mean - self._spread(self.centre)) ** 2)
        return np.where(self._is_unknown, np.inf, squares)

    def totals(self, cov: Floats) -> "Mixture":
        """Add up the steps, given each member's covariances among them, (members, steps, steps).

        A total in logs is taken for lognormal, with its true mean and variance. Times that are
        never observed add nothing.
        """

        def outer(values: Floats) -> Floats:
            return values[:, :, None] * values[:, None, :]

        is_shut, rows = np.isnan(self.mean) & np.isinf(self.var), self.in_logs[:, 0]
        mean, var = (np.where(is_shut, 0, own) for own in self._moments_of_y())
        shifts = np.broadcast_to(self.shifts, self.centre.shape).cumsum(axis=1)
        with np.errstate(all="ignore"):
            correlations = cov / np.sqrt(outer(np.einsum("jii->ji", cov)))
            logs_var = self.var[rows]
            correlations[rows] = np.expm1(correlations[rows] * np.sqrt(outer(logs_var)))
            correlations[rows] /= np.sqrt(outer(np.expm1(logs_var)))
            cov = correlations * np.sqrt(outer(var))
            np.einsum("jii->ji", cov)[:] = var
            mean, var = mean.cumsum(axis=1), running_variance(cov)
            mean[rows] += self._spread(shifts)[rows]
            var[rows] = np.log1p(np.where(var[rows] == 0, 0, var[rows] / mean[rows] ** 2))
            mean[rows] = np.log(mean[rows]) - np.where(np.isinf(var[rows]), 0, var[rows] / 2)
        var[np.logical_or.accumulate(np.isinf(self.var) & ~is_shut, axis=1)] = np.inf
        centre = np.where(is_shut[self.firsts], 0, self.centre).cumsum(axis=1)
        return replace(
            self, mean=mean, var=var, ceilings=np.inf, given_centre=centre, shifts=shifts
        )

    def quantile(self, probability: float) -> Floats:
        """Return the quantile of each series and step."""
        shape, score = self.centre.shape, NormalDist().inv_cdf(probability)
        is_count = np.broadcast_to(self.units > 0, shape)
        weights = self._weights * ~self._spread(is_count)
        found = mixture_quantiles(
            np.ascontiguousarray(self.mean + self._for_members(self.shifts) * ~self.in_logs),
            np.ascontiguousarray(np.sqrt(self.var)),
            np.ascontiguousarray(weights),
            np.ascontiguousarray(self.in_logs[:, 0]),
            np.append(self.firsts, len(self.mean)),
            np.broadcast_to(self.ceilings, shape).astype(float, order="C"),
            probability,
            score,
        )
        found = np.where(self.squared_error == 0, self.centre, found - self.shifts)
        if is_count.any():
            is_whole = np.broadcast_to(self.is_whole, shape)[is_count]
            moments = self.centre[is_count], self.squared_error[is_count]
            found[is_count] = counts.quantile(*moments, is_whole, probability)
        with np.errstate(invalid="ignore"):
            unknown = self.centre + (np.copysign(np.inf, score) if score else 0)
        return np.asarray(np.maximum(np.where(self._is_unknown, unknown, found), self.floors))

    def ranks(self, y: Floats) -> Floats:
        """Return the probability of less than y, and half that of y itself."""
        from scipy.special import ndtr

        y = y.reshape(self.centre.shape)
        shifted = y + self.shifts
        logs = np.log(shifted.clip(0, self.ceilings)) + np.maximum(shifted / self.ceilings - 1, 0)
        own = np.where(self.in_logs, self._spread(logs), self._spread(y))
        found = self._average(
            np.where(own == self.mean, 0.5, ndtr((own - self.mean) / self.var**0.5))
        )
        of_counts = counts.ranks(self.centre, self.squared_error, self.is_whole, y)
        return np.where((self.units > 0) & (self.squared_error > 0), of_counts, found)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Return a central interval. Where a sale is possible at all, it has room for one."""
        lower, upper = self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)
        is_sunk = (np.minimum(self.centre, upper) == 0) & (self.floors == 0) & (self.units == 0)
        least = np.where(is_sunk, np.sqrt(self.squared_error), self.units * (self.centre > 0))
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
        if self.in_logs[member, 0]:
            values = from_logs(values, self.ceilings[0]) - self.shifts[0]
        return np.asarray(np.maximum(values, self.floors))

    def _moments_of_y(self) -> tuple[Floats, Floats]:
        """Return each member's."""
        mean, var, rows = self.mean.copy(), self.var.copy(), self.in_logs[:, 0]
        ceilings, shifts = self._of_members_in_logs()
        with np.errstate(all="ignore"):
            mean[rows], var[rows] = _moments_from_logs(mean[rows], var[rows], ceilings)
        mean[rows] -= shifts
        return mean, var

    def _of_members_in_logs(self) -> tuple[Floats, Floats]:
        """Return their ceilings and shifts."""
        rows = self.in_logs[:, 0]
        return self._for_members(self.ceilings)[rows], self._for_members(self.shifts)[rows]

    def _for_members(self, values: Floats | float) -> Floats:
        return self._spread(values + np.zeros((len(self.firsts), 1)))

    @cached_property
    def _is_unknown(self) -> Marks:
        return np.isinf(self._average(self.var))

    @cached_property
    def _weights(self) -> Floats:
        """At each step, leave out the members that cannot identify it, unless none can."""
        is_known = ~np.isinf(self.var) & (self.weights > 0)
        has_known = self._spread(np.logical_or.reduceat(is_known, self.firsts))
        weights = self.weights * (is_known | ~has_known)
        with np.errstate(invalid="ignore"):
            return np.asarray(weights / self._spread(np.add.reduceat(weights, self.firsts)))

    def _average(self, values: Floats) -> Floats:
        return np.add.reduceat(self._weights * np.where(self._weights > 0, values, 0), self.firsts)

    def _spread(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.repeat(values, np.diff(self.firsts, append=len(self.mean)), axis=0)
