"""Distributions of an observation y, given its signal theta.

`size` is the exposure or the number of trials, and `params` holds the family's own parameters.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pyssf.estimation.block import Parameter
from pyssf.inputs.numbers import Floats

# A count's weight is kept above this, so that its pseudo-observation has a finite variance.
LEAST_WEIGHT = 1e-10
# Below this, a negative binomial's distribution function is the Poisson's to rounding error.
NO_DISPERSION = 1e-18


def _special() -> Any:
    from scipy import special

    return special


@dataclass(frozen=True)
class Family:
    """One distribution, at given sizes and parameters."""

    size: Floats
    params: Mapping[str, float]

    size_name: ClassVar[str | None] = "exposure"
    parameters: ClassVar[dict[Parameter, float]] = {}  # each with its starting value

    def invalid(self, y: Floats) -> tuple[Any, str]:
        """Mark the values that cannot occur, and say what was expected."""
        return (y < 0) | (y > np.floor(y)) | np.isinf(y), "a count: a whole number from 0 on"

    def rough_signal(self, y: Floats) -> Floats:
        """Put y on the scale of the signal."""
        return np.asarray(np.log((y + 0.5) / self.size))

    def log_density(self, y: Floats, theta: Floats) -> Floats:
        """Return log p(y | theta)."""
        raise NotImplementedError

    def derivatives(self, y: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """Return its slope in theta, and a positive weight: minus its curvature."""
        raise NotImplementedError

    def moments(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance of y."""
        raise NotImplementedError

    def cdf(self, y: Floats, theta: Floats) -> Floats:
        """Return the probability of y or less."""
        raise NotImplementedError

    def draw(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """Draw y."""
        raise NotImplementedError


class NegativeBinomial(Family):
    """The mean is ``mu = exposure * exp(theta)``, and the variance ``mu + dispersion * mu^2``."""

    parameters: ClassVar = {Parameter("dispersion", "bounded", lower=0.0): 0.05}

    @property
    def dispersion(self) -> float:
        """0 for a Poisson."""
        return self.params.get("dispersion", 0.0)

    def log_density(self, y: Floats, theta: Floats) -> Floats:
        """Measure from the density at mu = y, so that large counts lose no digits."""
        a, mu, special = self.dispersion, self.size * np.exp(theta), _special()
        at_top = special.xlogy(y, y) - y - special.gammaln(y + 1)
        rise = special.xlogy(y, mu / np.maximum(y, 1))
        if a == 0:
            return np.asarray(at_top + (rise - (mu - y)))
        at_top += _stirling_rest(y + 1 / a) - _stirling_rest(1 / a) - np.log1p(a * y) / 2
        return np.asarray(at_top + (rise - (y + 1 / a) * np.log1p(a * (mu - y) / (1 + a * y))))

    def derivatives(self, y: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """Use the observed curvature."""
        a, mu = self.dispersion, self.size * np.exp(theta)
        weight = (1 + a * y) * mu / (1 + a * mu) ** 2
        return (y - mu) / (1 + a * mu), np.maximum(weight, LEAST_WEIGHT)

    def moments(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return mu and its variance."""
        mu = self.size * np.exp(theta)
        return mu, mu + self.dispersion * mu**2

    def cdf(self, y: Floats, theta: Floats) -> Floats:
        """Use the incomplete gamma or beta function."""
        a, mu = self.dispersion, self.size * np.exp(theta)
        if a < NO_DISPERSION:
            return np.asarray(_special().pdtr(y, mu))
        return np.asarray(1 - _special().betainc(y + 1, 1 / a, 1 / (1 + 1 / (a * mu))))

    def draw(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """Draw a Poisson count at a gamma rate."""
        a, mu = self.dispersion, self.size * np.exp(theta)
        rate = mu * rng.gamma(1 / a, a, mu.shape) if a else mu
        huge = rate > 1e18  # beyond NumPy's sampler, and beyond the digits of the rate
        return np.where(huge, rate, rng.poisson(np.where(huge, 0, rate)))


class Poisson(NegativeBinomial):
    """No dispersion."""

    parameters: ClassVar = {}

    @property
    def dispersion(self) -> float:
        """None, whatever the model's parameters are called."""
        return 0.0


def _stirling_rest(x: Any) -> Any:
    """Return log Gamma(x) less Stirling's formula."""
    small = np.minimum(x, 30)
    exact = _special().gammaln(small) - (small - 0.5) * np.log(small) + small
    u = 1 / np.maximum(x, 30)
    series = u * (1 / 12 - u**2 * (1 / 360 - u**2 * (1 / 1260 - u**2 / 1680)))
    return np.where(x < 30, exact - math.log(2 * math.pi) / 2, series)


class Binomial(Family):
    """Successes among trials, each with the log odds theta."""

    size_name = "trials"

    def invalid(self, y: Floats) -> tuple[Any, str]:
        """Refuse more successes than trials too."""
        wrong = super().invalid(y)[0] | (y > self.size)
        return wrong, "a count of successes: a whole number from 0 to trials, which defaults to 1"

    def rough_signal(self, y: Floats) -> Floats:
        """Return the empirical log odds."""
        return np.asarray(np.log((y + 0.5) / (self.size - y + 0.5)))

    def log_density(self, y: Floats, theta: Floats) -> Floats:
        """Include the binomial coefficient."""
        ways = -np.log1p(self.size) - _special().betaln(y + 1, self.size - y + 1)
        misses = self.size - y
        return np.asarray(ways - y * np.logaddexp(0, -theta) - misses * np.logaddexp(0, theta))

    def derivatives(self, y: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """Use the variance as the weight."""
        p, q = _special().expit(theta), _special().expit(-theta)
        return y * q - (self.size - y) * p, np.maximum(self.size * p * q, LEAST_WEIGHT)

    def moments(self, theta: Floats) -> tuple[Floats, Floats]:
        """Count successes."""
        mean = self.size * _special().expit(theta)
        return mean, mean * _special().expit(-theta)

    def cdf(self, y: Floats, theta: Floats) -> Floats:
        """Use the incomplete beta function."""
        below = _special().betainc(np.maximum(self.size - y, 1), y + 1, _special().expit(-theta))
        return np.where(y >= self.size, 1, below)

    def draw(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """Draw the successes."""
        return rng.binomial(self.size.astype(np.int64), _special().expit(theta)).astype(float)


class StudentT(Family):
    """``y = theta + noise``, where the noise has `df` degrees of freedom and `irregular_var`."""

    size_name = None
    parameters: ClassVar = {Parameter("df", "bounded", lower=2.1, upper=200.0): 6.0}

    @property
    def df(self) -> float:
        """The degrees of freedom."""
        return self.params["df"]

    @property
    def scale(self) -> float:
        """What multiplies a standard t variable."""
        return math.sqrt(self.params["irregular_var"] * (self.df - 2) / self.df)

    def invalid(self, y: Floats) -> tuple[Any, str]:
        """Refuse only infinity."""
        return np.isinf(y), "a finite value"

    def rough_signal(self, y: Floats) -> Floats:
        """Return y."""
        return y

    def log_density(self, y: Floats, theta: Floats) -> Floats:
        """Return that of the noise."""
        df = self.df
        constant = _special().betaln(0.5, df / 2) + math.log(self.scale * math.sqrt(df))
        return np.asarray(-constant - (df + 1) / 2 * np.log1p(((y - theta) / self.scale) ** 2 / df))

    def derivatives(self, y: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """Keep the weight positive.

        With q = e^2 / (df scale^2 + e^2), the curvature has the factor 1 - 2 q, which is negative
        at outliers. (1 - q)^2 agrees with it to first order, and nearly on average.
        """
        e = y - theta
        total = self.df * self.scale**2 + e**2
        q, ratio = e**2 / total, (self.df + 1) / total
        return ratio * e, ratio * ((1 - q) ** 2 + 0.01 * q)

    def blurred(self, error: Floats, var: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the log density of the noise plus N(0, var), minus its slope, and its weight.

        The noise is a gamma mixture of normals, summed on a grid of the log of their precision.
        """
        half = self.df / 2
        low = -np.log1p((error / self.scale) ** 2 / self.df) - 22 / half - 7 / math.sqrt(half)
        grid, step = np.linspace(low, math.log(2 + 30 / half), 97, retstep=True)
        precisions = np.exp(grid)
        inverse = 1 / (var + self.scale**2 / precisions)
        terms = half * (grid - precisions) + (np.log(inverse) - error**2 * inverse) / 2
        shares = np.exp(terms - terms.max(axis=0))
        total = shares.sum(axis=0)
        mean = (shares * inverse).sum(axis=0) / total
        spread = (shares * (inverse - mean) ** 2).sum(axis=0) / total
        constant = half * math.log(half) - math.lgamma(half) - math.log(2 * math.pi) / 2
        log_density = terms.max(axis=0) + np.log(total * step) + constant
        return log_density, error * mean, mean - error**2 * spread

    def moments(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return theta and the noise's variance."""
        return theta, np.full(theta.shape, self.params["irregular_var"])

    def cdf(self, y: Floats, theta: Floats) -> Floats:
        """Return that of the noise."""
        return np.asarray(_special().stdtr(self.df, (y - theta) / self.scale))

    def draw(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """Add noise."""
        return np.asarray(theta + self.scale * rng.standard_t(self.df, theta.shape))


FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "negative_binomial": NegativeBinomial,
    "student_t": StudentT,
}
