"""The binomial family, for proportions."""

import numpy as np

from pyssf.families.base import Family
from pyssf.inputs.numbers import Floats, Marks


def _probability(theta: Floats) -> Floats:
    return np.exp(-np.logaddexp(0, -theta))


class Binomial(Family):
    """Successes among trials, each with the log odds theta."""

    name = compiled = "binomial"
    size_name, signal_name = "trials", "log odds of "

    def invalid(self, y: Floats) -> tuple[Marks, str]:
        """Refuse more successes than trials too."""
        wrong = super().invalid(y)[0] | (y > self.size)
        return wrong, "a count of successes: a whole number from 0 to trials, which defaults to 1"

    def rough_signal(self, y: Floats) -> Floats:
        """Return the empirical log odds."""
        return np.asarray(np.log((y + 0.5) / (self.size - y + 0.5)))

    def moments(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance of the number of successes."""
        mean = self.size * _probability(theta)
        return mean, mean * _probability(-theta)

    def resolution(self, theta: Floats) -> Floats:
        """Return the resolution at even odds, which is the finest."""
        return np.asarray(np.fmin(2 / np.sqrt(self.size), 1) + 0 * theta)

    def cdf(self, y: Floats, theta: Floats) -> Floats:
        """Use the incomplete beta function."""
        from scipy.special import betainc

        below = betainc(np.maximum(self.size - y, 1), y + 1, _probability(-theta))
        return np.where(y >= self.size, 1, below)

    def draw(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """Draw the successes."""
        return rng.binomial(self.size.astype(np.int64), _probability(theta)).astype(float)
