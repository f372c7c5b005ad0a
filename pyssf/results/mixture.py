"""The forecast distribution of an average of models, some of which are in logs or of counts."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from pyssf._core.kernel import MixtureTable
from pyssf.inputs.numbers import Floats, Ints, Marks
from pyssf.results import counts
from pyssf.results.predictions import Correlations, Predictions, running_variance

BY_MEMBER = ("mean", "var", "weights", "in_logs")
BY_SERIES = ("ceilings", "floors", "units", "is_whole", "given_centre", "shifts", "has_logs")


@dataclass(frozen=True, eq=False)
class Mixture:
    """The members of k series. Those of series i start at row ``firsts[i]``.

    A member is normal, in y or the log of y + shift; at a step where its variance is NaN, it takes
    no part. The members of a series with a `unit` make one distribution of counts or amounts, with
    their mixture's mean and variance.
    """

    mean: Floats  # (members, steps), of y or its log
    var: Floats
    weights: Floats  # (members, 1 or steps)
    in_logs: Marks  # (members, 1)
    firsts: Ints
    # Each field below is one number, (k, 1) or (k, steps).
    ceilings: Floats | float = np.inf  # of y + shift: above it, y is linear in what was its log
    floors: Floats | float = -np.inf  # 0 for a series that is never negative
    units: Floats | float = 0.0
    is_whole: Marks | bool = False
    given_centre: Floats | None = None
    shifts: Floats | float = 0.0
    has_logs: Marks | bool = True  # or else the members in logs take no part

    @classmethod
    def of_one_member(cls, mean: Floats, var: Floats, in_logs: bool = False) -> "Mixture":
        """Take the moments of k series, (k, steps)."""
        shape = len(mean), 1
        return cls(mean, var, np.ones(shape), np.full(shape, in_logs), np.arange(len(mean)))

    def of_series(self, first: int, stop: int) -> "Mixture":
        """Keep a range of the series."""
        rows = slice(*np.append(self.firsts, len(self.mean))[[first, stop]])
        by_member = {name: getattr(self, name)[rows] for name in BY_MEMBER}
        arrays = {name: getattr(self, name) for name in BY_SERIES if np.ndim(getattr(self, name))}
        by_series = {name: values[first:stop] for name, values in arrays.items()}
        return Mixture(firsts=self.firsts[first:stop] - rows.start, **by_member, **by_series)

    def _table(self) -> MixtureTable:
        mean, var = (np.ascontiguousarray(array, float) for array in (self.mean, self.var))
        bounds, in_logs = np.append(self.firsts, len(mean)), np.ascontiguousarray(self.in_logs)
        by_series = self.has_logs, self.shifts, self.floors, self.ceilings
        return MixtureTable(mean, var, in_logs, bounds, self.weights, *by_series)

    @cached_property
    def _moments(self) -> Floats:
        return self._table().centre(self.given_centre)

    @property
    def centre(self) -> Floats:
        """The weighted average of the members' medians, or for counts their means, (k, steps)."""
        return np.asarray(self._moments[0])

    @property
    def squared_error(self) -> Floats:
        """The expected square of y less `centre`."""
        return np.asarray(self._moments[1])

    def predictions(self, stop: bytearray | None = None) -> Predictions:
        """Return the centre and its squared error, with this distribution."""
        vars(self)["_moments"] = self._table().centre(self.given_centre, stop)
        return Predictions(self.centre[..., None], self.squared_error[..., None], self)

    def totals(self, correlations: Iterable[Correlations]) -> "Mixture":
        """Add up the steps, given each member's correlations among them.

        A total in logs is taken for lognormal, with its true mean and variance. Times that are
        never observed add nothing.
        """
        is_shut, in_logs = np.isnan(self.mean) & np.isinf(self.var), self.in_logs[:, 0]
        mean, var = np.where(is_shut, 0, self._table().member_moments())
        shifts = np.broadcast_to(self.shifts, self.centre.shape).cumsum(axis=1)
        log_sd = np.sqrt(self.var[in_logs])

        def on_scale_of_y(block: Correlations) -> Correlations:
            steps, values = block.steps, block.values[:, 0]
            of_logs = values[in_logs] * log_sd[:, steps, None] * log_sd[:, None]
            spread = np.sqrt(np.expm1(log_sd**2))
            values[in_logs] = np.expm1(of_logs) / (spread[:, steps, None] * spread[:, None])
            return Correlations(steps, values)

        with np.errstate(all="ignore"):
            mean, var = mean.cumsum(axis=1), running_variance(var, map(on_scale_of_y, correlations))
            mean[in_logs] += np.repeat(shifts, np.diff(self.firsts, append=len(mean)), 0)[in_logs]
            var[in_logs] = np.log1p(np.where(var == 0, 0, var / mean**2)[in_logs])
            mean[in_logs] = np.log(mean[in_logs]) - np.where(np.isinf(var), 0, var / 2)[in_logs]
        var[np.logical_or.accumulate(np.isinf(self.var) & ~is_shut, axis=1)] = np.inf
        is_left_out = np.isnan(self.centre) & np.isinf(self.squared_error)
        centre = np.where(is_left_out, 0, self.centre).cumsum(axis=1)
        return replace(
            self, mean=mean, var=var, ceilings=np.inf, given_centre=centre, shifts=shifts
        )

    def quantile(self, probability: float) -> Floats:
        """Return the quantile of each series and step."""
        (centre, squared_error), score = self._moments, NormalDist().inv_cdf(probability)
        is_count = np.broadcast_to(np.greater(self.units, 0), centre.shape)
        quantiles = centre.copy()
        if not is_count.all():
            np.copyto(
                quantiles, self._table().quantile(probability, score), where=squared_error != 0
            )
        is_unknown = np.isinf(squared_error) & (np.isnan(quantiles) | is_count)
        if is_count.any():
            is_whole = np.broadcast_to(self.is_whole, centre.shape)[is_count]
            moments = centre[is_count], squared_error[is_count]
            quantiles[is_count] = counts.quantile(*moments, is_whole, probability)
        with np.errstate(invalid="ignore"):
            unknown = centre + (np.copysign(np.inf, score) if score else 0)
        return np.asarray(np.maximum(np.where(is_unknown, unknown, quantiles), self.floors))

    def ranks(self, y: Floats) -> Floats:
        """Return the probability of less than y, and half that of y itself."""
        y = np.ascontiguousarray(y.reshape(self.centre.shape), float)
        ranks = self._table().ranks(y)
        if not (is_count := np.greater(self.units, 0) & (self.squared_error > 0)).any():
            return ranks
        is_whole = np.asarray(self.is_whole)
        return np.where(is_count, counts.ranks(self.centre, self.squared_error, is_whole, y), ranks)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Return a central interval. Where a sale is possible at all, it has room for one."""
        lower, upper = self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)
        is_sunk = (np.minimum(self.centre, upper) == 0) & (self.floors == 0) & (self.units == 0)
        least = np.where(is_sunk, np.sqrt(self.squared_error), self.units * (self.centre > 0))
        return lower, np.where((least > 0) & (upper < least), least, upper)

    def at_scores(self, member: int, scores: Floats) -> Floats:
        """Return the y that lies so many deviations from the mean of one series' member."""
        from scipy.special import ndtr

        if not np.any(self.units):
            with np.errstate(invalid="ignore"):
                return self.to_y(member, self.mean[member] + np.sqrt(self.var[member]) * scores)
        mean, var = (np.broadcast_to(array, scores.shape).ravel() for array in self._moments)
        is_whole, chances = np.full(scores.size, np.any(self.is_whole)), ndtr(scores).ravel()
        return counts.quantile(mean, var, is_whole, chances).reshape(scores.shape)

    def to_y(self, member: int, values: Floats) -> Floats:
        """Take values from the scale of one series' member to that of y."""
        if self.in_logs[member, 0]:
            with np.errstate(over="ignore", invalid="ignore"):
                excess = values - np.log(self.ceilings)
                values = np.where(excess > 0, self.ceilings * (1 + excess), np.exp(values))
            values = values - self.shifts
        return np.asarray(np.maximum(values, self.floors))
