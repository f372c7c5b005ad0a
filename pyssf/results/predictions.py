"""Predictions of y, before they get labels: normal or not, alone or joined end to end."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple, Protocol

import numpy as np

from pyssf.inputs.numbers import Floats, Ints, Marks

MOST_SCORE = 8.0  # beyond it, a probability is 0 or 1 to all digits


class Distribution(Protocol):
    """A distribution for each of some values. Results have their number and order, in any shape."""

    def quantile(self, probability: float) -> Floats:
        """Return the least values that are reached with this probability."""

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Return central intervals."""

    def ranks(self, y: Floats) -> Floats:
        """Return the probability of less than y, and half that of y itself."""


@dataclass(eq=False)  # never changed; a frozen one is slow to make
class Predictions:
    """Means and variances, (series, times, N). The distribution is normal unless one is given."""

    mean: Floats
    var: Floats
    distribution: Distribution | None = None

    @classmethod
    def joined(cls, parts: Sequence["Predictions"], axis: int) -> "Predictions":
        """Put series, or times, end to end."""
        mean, var = (np.concatenate([getattr(p, n) for p in parts], axis) for n in ("mean", "var"))
        is_normal = all(part.distribution is None for part in parts)
        return cls(mean, var, None if is_normal else _Joined(tuple(parts), axis))

    def from_step(self, first: int) -> "Predictions":
        """Drop the first times."""
        if first == 0:
            return self
        later = None if self.distribution is None else _Later(self, first)
        return Predictions(self.mean[:, first:], self.var[:, first:], later)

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
        return np.concatenate([part.quantile(probability) for part in self.parts], self.axis)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        lower, upper = zip(*(part.interval(level) for part in self.parts), strict=True)
        return np.concatenate(lower, self.axis), np.concatenate(upper, self.axis)

    def ranks(self, y: Floats) -> Floats:
        cuts = np.cumsum([part.mean.shape[self.axis] for part in self.parts])[:-1]
        each = zip(self.parts, np.split(y, cuts, self.axis), strict=True)
        return np.concatenate([part.ranks(values) for part, values in each], self.axis)


@dataclass(frozen=True, eq=False)
class _Later:
    whole: Predictions
    first: int

    def quantile(self, probability: float) -> Floats:
        return self.whole.quantile(probability)[:, self.first :]

    def interval(self, level: float) -> tuple[Floats, Floats]:
        lower, upper = self.whole.interval(level)
        return lower[:, self.first :], upper[:, self.first :]

    def ranks(self, y: Floats) -> Floats:
        return self.whole.ranks(np.pad(y, [(0, 0), (self.first, 0), (0, 0)]))[:, self.first :]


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
        """Return the share of draws below y, plus half the share equal to it."""
        signs = np.sign(y.reshape(self.draws.shape[1:]) - self.draws)
        return np.asarray((1 + signs.mean(axis=0)) / 2)


class Correlations(NamedTuple):
    """The correlations of some steps with all later ones, (..., those steps, steps); else 0."""

    steps: slice
    values: Floats


def running_variance(var: Floats, correlations: Iterable[Correlations]) -> Floats:
    """Return the variances of the running totals, from those of the steps, (..., steps)."""
    added, sd = var.copy(), np.sqrt(var)
    for steps, values in correlations:
        with np.errstate(invalid="ignore"):
            cov = values * sd[..., steps, None] * sd[..., None, :]
        added += 2 * cov.sum(axis=-2, where=np.isfinite(cov))
    return np.asarray(np.maximum(added.cumsum(axis=-1), 0))


class Horizon(NamedTuple):
    """Where predictions start, and how far they go. Each origin is the number of rows known."""

    origins: Ints  # (k, J), rising; a negative one gives NaN
    steps: int
    skipped: int = 0  # the first steps, which are not wanted

    @property
    def rows_shape(self) -> tuple[int, int]:
        """The shape of `rows`."""
        return len(self.origins), self.origins.shape[1] * (self.steps - self.skipped)

    @property
    def rows(self) -> Ints:
        """The rows that are predicted, (k, T)."""
        rows = self.origins[..., None] + np.arange(self.skipped, self.steps)
        return rows.reshape(self.rows_shape)
