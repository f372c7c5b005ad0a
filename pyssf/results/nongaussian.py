"""The state of a fit with a family: a Gaussian system around the mode, and its forecasts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyssf._errors import PrecisionWarning, warn
from pyssf.description.design import idle_columns
from pyssf.families.base import Family
from pyssf.families.sizes import Covariates, read_sizes, usual_sizes
from pyssf.inputs.numbers import Floats, Marks, frozen
from pyssf.inputs.regressors import Rows
from pyssf.inputs.sample import Sample, joined
from pyssf.inputs.timeline import Timeline
from pyssf.results.approximation import Approximation, Observed
from pyssf.results.components import Components, decompose_draws
from pyssf.results.compound import Compound
from pyssf.results.estimates import Estimates
from pyssf.results.history import Checkpoint, History
from pyssf.results.skew import may_be_skewed, skew_factors
from pyssf.results.state import FitState
from pyssf.results.summary import Rows as SummaryRows
from pyssf.system.results import Forecast, shaped_like
from pyssf.system.stacked import Stacked

WIDEST_SIGNAL = 2.0  # standard deviation; the mean of a count is then 7 times its median
NEGLIGIBLE_MEAN = 0.01  # as at a closed time, whatever its tail
FEWEST_EFFECTIVE = 0.02  # of the draws


def _last_state(signal: Stacked, approximation: Approximation) -> tuple[Checkpoint, float | None]:
    """Return it, given all of y; and the effective number of draws. `signal` has no x yet."""
    mode, draws = approximation.at_mode, approximation.observed.draws
    (n, N), x = mode.y.shape, approximation.observed.x

    def checkpoint(cov: Floats, mean: Floats) -> Checkpoint:
        sigma, last_x = frozen(np.vstack([cov, mean])), None if x is None else x[-1:]
        return Checkpoint(n - 1, sigma, np.full((1, N), np.nan), last_x)

    last = mode.system.plan(quiet=True).track(mode.y, n - 1, n, ("filtered_state",), True)
    mean, cov = last["filtered_state"][0], last["filtered_state_cov"][0]
    if (idle := idle_columns(mode.y, x)).any():  # which forecasts give no effect
        columns = signal.phi.index[-N:].max(axis=0)
        is_known = ~np.isin(columns, np.flatnonzero(idle)) | (signal.regression is not None)
        mean, cov = np.where(is_known, mean, 0), np.where(np.outer(is_known, is_known), cov, 0)
    if not np.isfinite(cov).all():
        names = np.array(mode.system.state_names)[np.isinf(np.diagonal(cov))]
        raise ValueError(
            f"the data do not identify {', '.join(names[:20])} (collinear terms, or too few "
            "observations)"
        )
    if not draws:
        return checkpoint(cov, mean), None
    states, weights = approximation.importance_sample()
    mean, effective = weights @ states[:, -1], float(1 / (weights @ weights))
    spread = (states[:, -1] - mean) * np.sqrt(weights)[:, None]
    if effective < FEWEST_EFFECTIVE * draws:
        warn(
            f"the {draws} draws are worth only {effective:.0f} independent ones, so the results "
            "are noisy. Use many more, or draws=0",
            PrecisionWarning,
        )
    return checkpoint(spread.T @ spread, mean), effective


def find_last_state(estimates: Estimates, observed: Observed) -> Checkpoint:
    """Return the last state given all of y."""
    return _last_state(
        estimates.matrices, Approximation.of(estimates.system(0, observed.x), observed)
    )[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class NonGaussianState(FitState):
    """The estimates' system makes the signal, and the checkpoint is its last state given all y."""

    observed: Observed

    @classmethod
    def at_mode(
        cls,
        estimates: Estimates,
        observed: Observed,
        history: History | None,
        find_timeline: Callable[[], Timeline],
    ) -> "NonGaussianState":
        """Find the likelihood and the last state."""
        estimates.require_times(len(observed.y))
        approximation = Approximation.of(estimates.system(0, observed.x), observed)
        checkpoint, effective = _last_state(estimates.matrices, approximation)
        return cls(
            estimates=estimates,
            loglik=approximation.loglik,
            n_informative=approximation.n_informative,
            history=history,
            find_checkpoint=lambda: checkpoint,
            find_timeline=find_timeline,
            observed=observed,
            effective_draws=effective,
        )

    @cached_property
    def _approximation(self) -> Approximation:
        return Approximation.of(self.estimates.system(0, self.observed.x), self.observed)

    @property
    def idle(self) -> Marks:
        """The regressors that have been zero so far."""
        return idle_columns(self.observed.y, self.observed.x)

    def skew(self, steps: int, columns: Floats | None) -> tuple[Floats, Floats, Floats] | None:
        """Return `skew_factors`, for these future regressors."""
        observed = self.observed
        if observed.family.is_noise:
            return None
        signal = self.estimates.system(0, joined(observed.x, columns))
        return skew_factors(signal, self._approximation.at_mode, observed.family, observed.y, steps)

    def _compound(self, signal: Forecast, steps: int, given: Covariates) -> Compound:
        family = self._family_at(self.rows_ahead(steps), given)
        flat = family[np.ones(family.size.shape, bool)]
        mean, sd = np.ravel(signal.mean), np.sqrt(np.ravel(signal.var))
        is_wide = may_be_skewed(sd.reshape(steps, -1))
        skewed = self.skew(steps, self.columns_ahead(steps, given.x)) if is_wide else None
        return Compound(flat, *skewed) if skewed else Compound(flat, mean, sd)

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

    def heading(self) -> tuple[str, list[SummaryRows]]:
        """Name the family and the method."""
        family, draws = self.observed.family, self.observed.draws
        method = "expectation propagation" if family.is_noise else "Laplace likelihood"
        if draws:
            method = f"{draws} importance draws, {self.effective_draws:.0f} effective"
        return f"{super().heading()[0]}\n{family.name} observations; {method}", []

    def _family_at(self, rows: Rows, given: Covariates, y: Floats | None = None) -> Family:
        family, old = self.observed.family, self.observed.y
        kind, labels = type(family), self.timeline.origin
        usual = usual_sizes(old, family.size)
        return kind(read_sizes(kind, given.size(kind), rows, labels, usual, y), family.params)

    def forecast(self, steps: int, given: Covariates, cov: bool) -> Forecast:
        """Forecast the signal, and integrate the family over it."""
        signal = super().forecast(steps, Covariates(given.x), cov)
        y, family = self._compound(signal, steps, given), self.observed.family
        mean, var = y.moments()
        spread = np.where(mean > NEGLIGIBLE_MEAN, y.sd**2, np.nan).reshape(steps, -1)
        added = np.sqrt(np.fmax.reduce(spread - np.fmin.reduce(spread), axis=None))
        if family.size_name == "exposure" and added > WIDEST_SIGNAL:
            warn(
                f"the signal wanders by a standard deviation of {added:.3g} in logs over these "
                "steps. The forecast's mean then rests on a far tail; prefer its median, or a "
                "model whose signal moves less",
                PrecisionWarning,
            )
        return replace(
            signal,
            mean=shaped_like(signal.mean, mean),
            var=shaped_like(signal.var, var),
            cov=None if signal.cov is None else y.covariances(signal.cov),
            _distribution=y,
        )

    def simulate(
        self, steps: int, given: Covariates, count: int, rng: np.random.Generator
    ) -> Floats:
        """Draw the signal, and y from it."""
        signal = super().simulate(steps, Covariates(given.x), count, rng)
        normal = super().forecast(steps, Covariates(given.x), False)
        if (y := self._compound(normal, steps, given)).skew is not None:
            scores = (signal.reshape(count, -1) - np.ravel(normal.mean)) / np.sqrt(
                np.ravel(normal.var)
            )
            signal = y.skewed(scores).reshape(signal.shape)
        return self._family_at(self.rows_ahead(steps), given).draw(signal, rng)

    def taking(self, new: Sample, rows: Rows, given: Covariates) -> "NonGaussianState":
        """Find the mode again, since new values move all of it."""
        old, sizes = self.observed, self._family_at(rows, given, new.y).size
        observed = replace(
            old,
            family=replace(old.family, size=np.vstack([old.family.size, sizes])),
            y=np.vstack([old.y, new.y]),
            x=joined(old.x, new.x),
        )
        return self.at_mode(self.estimates, observed, *self.moved_on(new))
