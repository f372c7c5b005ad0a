"""The Poisson and negative binomial families, for counts."""

import numpy as np

from pyssf._parameters import Parameter
from pyssf.families.base import Family
from pyssf.inputs.numbers import Floats

# Below this, a negative binomial's distribution function is the Poisson's to rounding error.
NO_DISPERSION = 1e-18
LARGEST_RATE = 1e18  # beyond NumPy's sampler, and beyond the digits of the rate


class Poisson(Family):
    """The mean and the variance are ``exposure * exp(theta)``."""

    name, compiled = "poisson", "negative_binomial"

    def moments(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance, which both equal the rate."""
        mu = self.size * np.exp(theta)
        return mu, mu

    def cdf(self, y: Floats, theta: Floats) -> Floats:
        """Use the incomplete gamma function."""
        from scipy.special import pdtr

        return np.asarray(pdtr(y, self.size * np.exp(theta)))

    def draw(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """Draw counts."""
        rate = self.size * np.exp(theta)
        huge = rate > LARGEST_RATE
        return np.where(huge, rate, rng.poisson(np.where(huge, 0, rate)))


class NegativeBinomial(Poisson):
    """The mean is ``mu = exposure * exp(theta)``, and the variance ``mu + dispersion * mu^2``."""

    name = "negative_binomial"
    parameter = Parameter("dispersion", lower=0.0, start=0.5)

    @property
    def dispersion(self) -> Floats:
        """The dispersion, kept just above 0."""
        return np.maximum(self.params["dispersion"], NO_DISPERSION)

    def moments(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the mean mu and the variance of y."""
        mu = self.size * np.exp(theta)
        return mu, mu + self.params["dispersion"] * mu**2

    def cdf(self, y: Floats, theta: Floats) -> Floats:
        """Use the incomplete beta function."""
        from scipy.special import betainc

        a, mu = self.dispersion, self.size * np.exp(theta)
        if (a == NO_DISPERSION).all():
            return super().cdf(y, theta)
        below = 1 - betainc(y + 1, 1 / a, 1 / (1 + 1 / (a * mu)))
        is_poisson = a == NO_DISPERSION
        poisson = super().cdf(y, theta) if is_poisson.any() else 0
        return np.asarray(np.where(is_poisson, poisson, below), float)

    def draw(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """Draw a Poisson count at a gamma rate."""
        a = self.dispersion
        if (a == NO_DISPERSION).all():
            return super().draw(theta, rng)
        return Poisson(self.size * rng.gamma(1 / a, a, theta.shape), {}).draw(theta, rng)
