"""A model with a family at its estimates: a Gaussian system around the mode of its signal."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyssf._errors import PrecisionWarning, warn
from pyssf.inputs.design import all_zero_regressors
from pyssf.inputs.numbers import Floats, frozen
from pyssf.inputs.sample import Sample, joined
from pyssf.results.approximation import Approximation, Observed
from pyssf.results.components import Components, decompose_draws
from pyssf.results.compound import Compound
from pyssf.results.member_fit import Checkpoint, MemberFit
from pyssf.results.skew import skew_factors
from pyssf.system.stacked import Stacked

FEWEST_EFFECTIVE = 0.02  # of the draws


@dataclass(eq=False)
class FamilyFit(MemberFit):
    """The estimates' system makes the signal, and the checkpoint is its last state given all y."""

    observed: Observed

    @cached_property
    def _approximation(self) -> Approximation:
        self.estimates.require_times(len(self.observed.y))
        return Approximation.of(self.estimates.system(0, self.observed.x), self.observed)

    @cached_property
    def _last_state(self) -> tuple[Floats, float | None]:
        """The last state given all of y, as [P; a']; and the effective number of draws."""
        mode, draws, x = self._approximation.at_mode, self.observed.draws, self.observed.x
        n = len(mode.y)
        last = mode.system.plan(quiet=True).track(mode.y, n - 1, n, ("filtered_state",), True)
        mean, cov = last["filtered_state"][0], last["filtered_state_cov"][0]
        if (is_unused := all_zero_regressors(mode.y, x)).any():  # forecasts give them no effect
            is_known = ~self.estimates.matrices.coefficients_of(is_unused)
            mean, cov = np.where(is_known, mean, 0), np.where(np.outer(is_known, is_known), cov, 0)
        if not np.isfinite(cov).all():
            names = np.array(mode.system.state_names)[np.isinf(np.diagonal(cov))]
            raise ValueError(
                f"the data do not identify {', '.join(names[:20])} (collinear terms, or too few "
                "observations)"
            )
        if not draws:
            return frozen(np.vstack([cov, mean])), None
        states, weights = self._approximation.importance_sample()
        mean, effective = weights @ states[:, -1], float(1 / (weights @ weights))
        spread = (states[:, -1] - mean) * np.sqrt(weights)[:, None]
        if effective < FEWEST_EFFECTIVE * draws:
            warn(
                f"the {draws} draws are worth only {effective:.0f} independent ones, so the "
                "results are noisy. Use many more, or draws=0",
                PrecisionWarning,
            )
        return frozen(np.vstack([spread.T @ spread, mean])), effective

    @cached_property
    def checkpoint(self) -> Checkpoint:
        """The last state given all of y, before a row without values."""
        (n, N), x = self.observed.y.shape, self.observed.x
        no_values, last_x = np.full((1, N), np.nan), None if x is None else x[-1:]
        return Checkpoint(n - 1, self._last_state[0], no_values, last_x)

    @property
    def effective_draws(self) -> float | None:
        """The effective sample size of importance sampling; None if there was none."""
        return self._last_state[1] if self.observed.draws else None

    def require_likelihood(self) -> None:
        """Raise if the signal has no mode, or the data do not identify the last state."""
        self._last_state  # noqa: B018

    def skew(self, steps: int, x: Floats | None) -> tuple[Floats, Floats, Floats] | None:
        """Return `skew_factors`, for these future regressors."""
        observed = self.observed
        signal = self.estimates.system(0, joined(observed.x, x))
        return skew_factors(signal, self._approximation.at_mode, observed.family, observed.y, steps)

    @property
    def linear(self) -> tuple[Stacked, Sample]:
        """The approximating system and its pseudo-observations."""
        mode = self._approximation.at_mode
        return mode.system, replace(self.sample, y=mode.y)

    @property
    def shown_with_signal(self) -> Sample:
        """The data on the scale of the signal."""
        family = self.observed.family
        return self.sample.shown_as(family.signal_name, family.guess(self.observed.y))

    def standardise(self, i: int, y: Floats, mean: Floats, var: Floats) -> Floats:
        """Return quantile residuals. A count's is drawn within its step, from a fixed seed."""
        from scipy.special import ndtri

        noise, is_seen = self._approximation.at_mode.var[:, i], ~np.isnan(y)
        if not noise[is_seen].any():
            return super().standardise(i, y, mean, var)
        family = self.observed.family[np.outer(is_seen, np.arange(len(self.observed.y.T)) == i)]
        signal = Compound(family, mean[is_seen], np.sqrt((var - noise)[is_seen].clip(0)))
        values, errors = self.observed.y[is_seen, i], np.full(len(y), np.nan)
        upper = lower = signal.cdf(values)
        if family.is_discrete:
            lower = np.where(values > 0, signal.cdf(np.maximum(values - 1, 0)), 0)
        probabilities = lower + np.random.default_rng(0).random(len(values)) * (upper - lower)
        errors[is_seen] = ndtri(probabilities.clip(1e-15, 1 - 1e-15))
        return errors

    def components(self, kind: str) -> Components:
        """Return the modes; or, if there are draws, the means."""
        if kind in ("predicted", "filtered"):
            raise ValueError(
                f"{kind} components need Gaussian observations, since the mode rests on all of y"
            )
        if kind != "smoothed" or not self.observed.draws:
            return super().components(kind)
        drawn = self._approximation.importance_sample()
        return decompose_draws(self.estimates.layout, *self.linear, *drawn)

    def title(self) -> str:
        """Name the model, the family and the method."""
        family, draws = self.observed.family, self.observed.draws
        method = "expectation propagation" if family.is_noise else "Laplace likelihood"
        if draws:
            method = f"{draws} importance draws, {self.effective_draws:.0f} effective"
        return f"{super().title()}\n{family.name} observations; {method}"
