"""The state of a fit with a family: a Gaussian system around the mode, and its forecasts."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyssf._errors import PrecisionWarning, warn
from pyssf.families.base import Family
from pyssf.inputs.design import idle_columns
from pyssf.inputs.numbers import Floats, Marks, frozen
from pyssf.inputs.regressors import Rows
from pyssf.inputs.sample import Sample, joined
from pyssf.inputs.sizes import Covariates, read_sizes, usual_sizes
from pyssf.inputs.timeline import Timeline
from pyssf.results.approximation import Approximation, Observed
from pyssf.results.components import Components, decompose_draws
from pyssf.results.compound import Compound
from pyssf.results.estimates import Estimates
from pyssf.results.history import Checkpoint, History
from pyssf.results.predictions import Predictions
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
        is_known = ~signal.coefficients_of(idle)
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


@dataclass(eq=False, kw_only=True)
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

    def _compound(self, family: Family, columns: Floats | None) -> Compound:
        """Return the distribution of the next values, which have these sizes and regressors."""
        steps, y = len(family.size), self.checkpoint.y
        plan = self.checkpoint.plan(self.estimates, steps, columns)
        found = plan.track(y, len(y), len(y) + steps, ("predicted_obs",), False)
        mean, sd = found["predicted_obs"], np.sqrt(found["predicted_obs_var"])
        flat = family[np.ones(family.size.shape, bool)]
        skewed = self.skew(steps, columns) if may_be_skewed(sd) else None
        return Compound(flat, *skewed) if skewed else Compound(flat, mean.ravel(), sd.ravel())

    def _compound_ahead(self, steps: int, given: Covariates) -> Compound:
        return self._compound(self._family_ahead(steps, given), self.columns_ahead(steps, given.x))

    @property
    def whole(self) -> Sample:
        """All the data, with their sizes."""
        return replace(self.sample, size=self.observed.family.size)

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

    def sizes_of(self, y: Floats | None, rows: Rows, given: Covariates) -> Floats:
        """Read the exposures or trials."""
        kind, usual = (
            type(self.observed.family),
            usual_sizes(self.observed.y, self.observed.family.size),
        )
        return read_sizes(kind, given.size(kind), rows, self.timeline.origin, usual, y)

    def _family_ahead(self, steps: int, given: Covariates) -> Family:
        return replace(
            self.observed.family, size=self.sizes_of(None, self.rows_ahead(steps), given)
        )

    def forecast(self, steps: int, given: Covariates, cov: bool) -> Forecast:
        """Forecast the signal, and integrate the family over it."""
        signal = super().forecast(steps, Covariates(given.x), cov)
        y, family = self._compound_ahead(steps, given), self.observed.family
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
        if (y := self._compound_ahead(steps, given)).skew is not None:
            scores = (signal.reshape(count, -1) - np.ravel(normal.mean)) / np.sqrt(
                np.ravel(normal.var)
            )
            signal = y.skewed(scores).reshape(signal.shape)
        return self._family_ahead(steps, given).draw(signal, rng)

    def totals(self, ahead: Forecast, given: Covariates) -> Predictions:
        """Add up a forecast."""
        compound: Compound = ahead._distribution
        return compound.totals(self.lag_covariances(len(ahead.mean), given.x)[None])

    def predictions(self, steps: int, new: Sample | None = None) -> Predictions:
        """Find the mode at each origin, since that of all y would know the future."""
        data = replace(self.observed if new is None else self._extended(new), draws=0)
        (n, N), parts = data.y.shape, []
        nothing = np.full((1, 1, N), np.nan)
        for stop in range(1 if new is None else n - len(new.y) + 1, n + 1):
            found, origin = Predictions(nothing, nothing), stop - steps
            with suppress(ValueError):  # too few values so far
                if origin > 0:
                    last = self._from_origin(data, origin, stop)[np.arange(-N, 0)]
                    found = last.predictions(nothing.shape)
            parts.append(found)
        return Predictions.joined(parts, 1).in_sample()

    def _from_origin(self, data: Observed, origin: int, stop: int) -> Compound:
        past, later = data.rows(slice(origin)), data.rows(slice(origin, stop))
        state = self.at_mode(self.estimates, past, None, self.find_timeline)
        columns = None if later.x is None else np.where(state.idle, 0, later.x)
        return state._compound(later.family, columns)

    def _extended(self, new: Sample) -> Observed:
        old, sizes = self.observed, joined(self.observed.family.size, new.size)
        assert sizes is not None
        family = replace(old.family, size=sizes)
        return replace(old, family=family, y=np.vstack([old.y, new.y]), x=joined(old.x, new.x))

    def run_again(self, sample: Sample) -> "NonGaussianState":
        """Find the mode of a revised sample."""
        nothing = replace(self, observed=self.observed.rows(slice(0)))
        return self.at_mode(
            self.estimates, nothing._extended(sample), History(sample), self.find_timeline
        )

    def taking(self, new: Sample) -> "NonGaussianState":
        """Find the mode again, since new values move all of it."""
        return self.at_mode(self.estimates, self._extended(new), *self.moved_on(new))
