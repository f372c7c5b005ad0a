"""Predictions of y, before they get labels: normal ones, others, and several end to end."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Protocol

import numpy as np

from pyssf.inputs.numbers import Floats, Marks, as_number

MOST_SCORE = 8.0  # beyond it, a probability is 0 or 1 to all digits


class Distribution(Protocol):
    """One for each of some values. Results have their number and order, in any shape."""

    def quantile(self, probability: float) -> Floats:
        """Return the least values that are reached with this probability."""

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Return central intervals."""

    def ranks(self, y: Floats) -> Floats:
        """Return the probability of less than y, and half that of y itself."""


@dataclass(frozen=True, eq=False)
class Predictions:
    """Arrays of (series, times, N). They are normal, unless there is a `distribution`."""

    mean: Floats
    var: Floats
    distribution: Distribution | None = None

    @classmethod
    def joined(cls, parts: Sequence["Predictions"], axis: int) -> "Predictions":
        """Put series, or times, end to end."""
        mean, var = (np.concatenate([getattr(p, n) for p in parts], axis) for n in ("mean", "var"))
        is_normal = all(own.distribution is None for own in parts)
        return cls(mean, var, None if is_normal else _Joined(tuple(parts), axis))

    def in_sample(self, is_past: Marks | bool = True) -> "Predictions":
        """Show as NaN, with an infinite variance, what too few earlier values cannot predict."""
        is_unknown = ~np.isfinite(self.var)
        var = np.where(is_past, np.where(is_unknown, np.inf, self.var), np.nan)
        return Predictions(np.where(np.isfinite(var), self.mean, np.nan), var, self.distribution)

    def quantile(self, probability: float) -> Floats:
        """Return the least values that are reached with this probability."""
        if self.distribution is not None:
            return self._shaped(self.distribution.quantile(probability))
        score = NormalDist().inv_cdf(probability)
        return self.mean + score * np.sqrt(self.var) if score else self.mean

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Return central intervals."""
        if self.distribution is None:
            return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)
        lower, upper = self.distribution.interval(level)
        return self._shaped(lower), self._shaped(upper)

    def ranks(self, y: Floats) -> Floats:
        """Return the probability of less than y, and half that of y itself."""
        from scipy.special import ndtr

        y = y.reshape(self.mean.shape)
        with np.errstate(all="ignore"):
            if self.distribution is None:
                return np.asarray(ndtr((y - self.mean) / np.sqrt(self.var)))
            return self._shaped(self.distribution.ranks(np.nan_to_num(y)))

    def normal_scores(self, y: Floats) -> Floats:
        """Return how many deviations of a normal variable would be as surprising as each value."""
        from scipy.special import ndtri

        with np.errstate(all="ignore"):
            plain = np.where(y == self.mean, 0, (y - self.mean) / np.sqrt(self.var))
        if self.distribution is None:
            return plain
        scores = ndtri(self.ranks(y).clip(0, 1))
        far = np.copysign(np.maximum(abs(plain), MOST_SCORE), scores)
        return np.where((abs(scores) > MOST_SCORE) | np.isnan(plain), far, scores)

    def _shaped(self, values: Floats) -> Floats:
        return np.where(np.isnan(self.mean), np.nan, values.reshape(self.mean.shape))


@dataclass(frozen=True, eq=False)
class _Joined:
    parts: tuple[Predictions, ...]
    axis: int

    def quantile(self, probability: float) -> Floats:
        return np.concatenate([own.quantile(probability) for own in self.parts], self.axis)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        lower, upper = zip(*(own.interval(level) for own in self.parts), strict=True)
        return np.concatenate(lower, self.axis), np.concatenate(upper, self.axis)

    def ranks(self, y: Floats) -> Floats:
        cuts = np.cumsum([own.mean.shape[self.axis] for own in self.parts])[:-1]
        each = zip(self.parts, np.split(y, cuts, self.axis), strict=True)
        return np.concatenate([own.ranks(values) for own, values in each], self.axis)


@dataclass(frozen=True, eq=False)
class Drawn:
    """A distribution that is known by draws, along the first axis."""

    draws: Floats

    def quantile(self, probability: float) -> Floats:
        """Return the least values that so many of the draws reach."""
        return np.asarray(np.quantile(self.draws, probability, axis=0, method="inverted_cdf"))

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Return central intervals."""
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def ranks(self, y: Floats) -> Floats:
        """Return the share of draws below y, and half that of those equal to it."""
        return np.asarray(
            (1 + np.sign(y.reshape(self.draws.shape[1:]) - self.draws).mean(axis=0)) / 2
        )


def running_variance(cov: Floats) -> Floats:
    """Return that of the running totals, (..., steps), from the covariances among the steps."""
    var = np.diagonal(cov, axis1=-2, axis2=-1)
    added = var + 2 * np.tril(np.where(np.isfinite(cov), cov, 0), -1).sum(axis=-1)
    return np.asarray(np.maximum(added.cumsum(axis=-1), 0))


def limited(y: Floats, predict: Callable[[Floats], Predictions], limit: float) -> Floats:
    """Pull new values, (series, times, N), in to the quantiles at `limit` normal deviations.

    `predict` gives their one-step predictions, which depend on the earlier ones among them.
    """
    limit = as_number("limit", limit)
    if not 0 < limit <= MOST_SCORE:
        raise ValueError(f"limit is a number of standard deviations, up to 8; got {limit:g}")
    times, n_settled = np.arange(y.shape[1])[:, None], np.zeros((len(y), 1, 1), np.intp)
    while (n_settled < y.shape[1]).any():
        expected = predict(y)
        lower, upper = expected.interval(2 * NormalDist().cdf(limit) - 1)
        is_out = ((y < lower) | (y > upper)) & (expected.var > 0) & (times >= n_settled)
        first = np.where(is_out, times, y.shape[1]).min(axis=(1, 2), keepdims=True)
        y, n_settled = np.where(is_out & (times == first), y.clip(lower, upper), y), first + 1
    return y
