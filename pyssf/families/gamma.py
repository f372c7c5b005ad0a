"""The gamma family, for positive amounts."""

import numpy as np

from pyssf._parameters import Parameter
from pyssf.families.base import Family
from pyssf.inputs.numbers import Floats, Marks

LEAST_DISPERSION = 1e-8  # nearer to 0, the terms of the gradient cancel


class Gamma(Family):
    """The mean is ``mu = exposure * exp(theta)``, and the variance ``dispersion * mu^2``."""

    name = compiled = "gamma"
    parameter = Parameter("dispersion", lower=LEAST_DISPERSION, start=1.0)
    signal_name, is_discrete = "log of ", False

    def invalid(self, y: Floats) -> tuple[Marks, str]:
        """Refuse zero too."""
        return (y <= 0) | np.isinf(y), "a finite value above 0"

    def rough_signal(self, y: Floats) -> Floats:
        """Return the log of y per unit of exposure."""
        return np.asarray(np.log(y / self.size))

    def moments(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the mean mu and the variance of y."""
        mu = self.size * np.exp(theta)
        return mu, self.params["dispersion"] * mu**2

    def cdf(self, y: Floats, theta: Floats) -> Floats:
        """Use the incomplete gamma function."""
        from scipy.special import gammainc

        shape = 1 / self.params["dispersion"]
        return np.asarray(gammainc(shape, shape * np.maximum(y, 0) / (self.size * np.exp(theta))))

    def draw(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """Draw amounts."""
        dispersion = self.params["dispersion"]
        return np.asarray(rng.gamma(1 / dispersion, dispersion * self.size * np.exp(theta)))
