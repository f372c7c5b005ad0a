"""The state of a fit: how far it has come through its series, which each update changes."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pyssf._core.kernel import Plan, Rolling
from pyssf.inputs.design import Design, idle_columns
from pyssf.inputs.numbers import Floats, Marks
from pyssf.inputs.observations import Labels
from pyssf.inputs.regressors import Rows
from pyssf.inputs.sample import Sample
from pyssf.inputs.sizes import Covariates
from pyssf.inputs.timeline import Timeline
from pyssf.results.components import Components, decompose
from pyssf.results.estimates import EXACT_FIT, Estimates
from pyssf.results.history import Checkpoint, History
from pyssf.results.predictions import Predictions, running_variance
from pyssf.results.summary import Rows as SummaryRows
from pyssf.system.results import Forecast, forecast_of
from pyssf.system.stacked import Stacked

if TYPE_CHECKING:
    from pyssf.estimation.fitting import Problem

# From this length on, the checkpoint is made at once, so that no update pays for a long history.
LONG_SERIES = 1000
# Filtering this many values again costs less than the plan from a new checkpoint.
FEW_VALUES = 12


def is_recent(checkpoint: Checkpoint) -> bool:
    """Whether a checkpoint is as good as one at the end of its data."""
    return checkpoint.time > 0 and checkpoint.x is None and len(checkpoint.y) <= FEW_VALUES


def advancing(checkpoint: Checkpoint, estimates: Estimates) -> Callable[[], Checkpoint]:
    """Put off moving a checkpoint to the end of its data, unless those are long, or very few."""
    if is_recent(checkpoint):
        return lambda: checkpoint
    if len(checkpoint.y) < LONG_SERIES:
        return lambda: checkpoint.advanced(estimates)
    advanced = checkpoint.advanced(estimates)
    return lambda: advanced


@dataclass(eq=False, kw_only=True)  # never changed; a frozen one is slow to make
class FitState:
    """Estimates, and the series so far. `history` is None after loading from a file.

    `Average` and `NonGaussianState` are the variants for model averaging and for families.
    """

    estimates: Estimates
    loglik: float
    n_informative: int  # observations that are neither missing, diffuse nor exactly predictable
    history: History | None
    find_checkpoint: Callable[[], Checkpoint]
    find_timeline: Callable[[], Timeline]
    effective_draws: float | None = None  # of importance sampling
    # The likelihood and the count of a checkpoint's own values, if the last update left those.
    since_checkpoint: dict[Checkpoint, tuple[float, int]] = field(default_factory=dict)

    @classmethod
    def over(cls, sample: Sample, estimates: Estimates, loglik: float, count: int) -> "FitState":
        """Start from the sample that the estimates came from."""
        return cls(
            estimates=estimates,
            loglik=loglik,
            n_informative=count,
            history=History(sample),
            find_checkpoint=advancing(Checkpoint(0, None, sample.y, sample.x), estimates),
            find_timeline=lambda: Timeline.after(sample.labels),
        )

    def fields(self) -> dict[str, Any]:
        """Return the arguments that make a plain copy."""
        return {own.name: getattr(self, own.name) for own in fields(FitState)}

    @cached_property
    def checkpoint(self) -> Checkpoint:
        """The latest state that sums up the past."""
        return self.find_checkpoint()

    @cached_property
    def timeline(self) -> Timeline:
        """The labels to come."""
        return self.find_timeline()

    @cached_property
    def sample(self) -> Sample:
        """All the data."""
        if self.history is None:
            raise ValueError(
                "a loaded fit holds no past data; it forecasts, simulates and updates. To look "
                "back, use fit.model.fit(y, fixed=fit.params), or fit an automatic model again"
            )
        return self.history.whole()

    @property
    def whole(self) -> Sample:
        """All the data, with any sizes."""
        return self.sample

    def problem(self) -> tuple["Problem", Floats]:
        """Return what was to be estimated, over all the data so far; and the estimates."""
        model: Any = self.estimates.model
        if model is None:
            raise ValueError("a stored CustomModel has lost its function; fit it again")
        found: tuple[Problem, Floats] = model._problem_of(self, self.whole)
        return found

    @property
    def design(self) -> Design:
        """The regressors of the model that the caller fitted."""
        return self.estimates.design

    @property
    def idle(self) -> Marks | bool:
        """The regressors that have been zero so far, which keep the checkpoint at the start."""
        checkpoint = self.checkpoint
        return checkpoint.sigma is None and idle_columns(checkpoint.y, checkpoint.x)

    @property
    def model(self) -> object:
        """The model that the caller fitted."""
        return self.estimates.model

    @property
    def linear(self) -> tuple[Stacked, Sample]:
        """The linear Gaussian system, and the data that it runs on."""
        return self.estimates.system(0, self.sample.x), self.sample

    @property
    def shown_with_signal(self) -> Sample:
        """The data on the scale of the signal."""
        return self.linear[1]

    def standardise(self, i: int, y: Floats, mean: Floats, var: Floats) -> Floats:
        """Turn one-step predictions of series i into errors that should be N(0, 1)."""
        return np.asarray((y - mean) / np.sqrt(var))

    def components(self, kind: str) -> Components:
        """Estimate the parts of the model."""
        return decompose(self.estimates.layout, *self.linear, kind)

    def heading(self) -> tuple[str, list[SummaryRows]]:
        """Return the first lines of a summary, and the tables that go before the usual ones."""
        return str(self.model) if self.estimates.layout else "Custom model", []

    def forecast(self, steps: int, given: Covariates, cov: bool) -> Forecast:
        """Forecast the times after the data."""
        given.size(None)
        plan, labels = self._ahead(steps, given.x)
        names = self.estimates.matrices.state_names
        return forecast_of(plan, self.checkpoint.y, labels, names, steps, cov)

    def simulate(
        self, steps: int, given: Covariates, count: int, rng: np.random.Generator
    ) -> Floats:
        """Draw future paths, (count, steps, N)."""
        given.size(None)
        checkpoint, matrices = self.checkpoint, self.estimates.matrices
        if checkpoint.sigma is None and np.any(self.idle):  # a diffuse state cannot be drawn
            sigma, idle = matrices.sigma.copy(), matrices.coefficients_of(np.asarray(self.idle))
            sigma[:, idle] = 0
            checkpoint = Checkpoint(0, sigma, checkpoint.y, checkpoint.x)
        plan = checkpoint.plan(self.estimates, steps, self.columns_ahead(steps, given.x))
        y = np.pad(checkpoint.y, [(0, steps), (0, 0)], constant_values=np.nan)
        drawn = plan.draw(y, len(y), count, rng, True)
        paths: Floats = drawn["signal"][:, -steps:] + drawn["disturbance"][:, -steps:, -len(y.T) :]
        return paths

    def rows_ahead(self, steps: int) -> Rows:
        """Describe the next times, for matching what is known of them."""
        index = self.timeline.ahead(steps).index if self.timeline.has_rule else None
        return Rows(steps, f"the {steps} steps ahead", index)

    def columns_ahead(self, steps: int, x: object) -> Floats | None:
        """Return the future regressors, with 0 for those that have never shown."""
        design = self.estimates.design
        if not design.sources and x is None:
            return None
        columns = design.columns(self.checkpoint.end, self.rows_ahead(steps), x)
        return None if columns is None else np.where(self.idle, 0, columns)

    def _ahead(self, steps: int, x: object) -> tuple[Plan, Labels]:
        plan = self.checkpoint.plan(self.estimates, steps, self.columns_ahead(steps, x))
        return plan, self.timeline.ahead(steps)

    def lag_covariances(self, steps: int, x: object) -> Floats:
        """Return those among the next steps of each series, (N, steps, steps)."""
        y = self.checkpoint.y
        out = Rolling(np.array([[len(y)]]), y.shape[1], steps, cov=True)
        self._ahead(steps, x)[0].roll(y, steps, out)
        assert out.cov is not None
        return np.asarray(out.cov[0, 0])

    def totals(self, ahead: Forecast, given: Covariates) -> Predictions:
        """Add up a forecast."""
        var = running_variance(self.lag_covariances(len(ahead.mean), given.x)).T
        return Predictions(np.reshape(ahead.mean, var.shape).cumsum(axis=0)[None], var[None])

    def predictions(self, steps: int, new: Sample | None = None) -> Predictions:
        """Predict each row of the sample, or of later data, from `steps` rows before it."""
        if new is None:
            data, count = Checkpoint(0, None, self.sample.y, self.sample.x), len(self.sample.y)
        else:
            data, count = self.checkpoint.extended(new.y, new.x), len(new.y)
        origins = np.arange(len(data.y) - count, len(data.y)) - (steps - 1)
        out = Rolling(origins[None], data.y.shape[1], steps, steps - 1)
        mean, var = data.plan(self.estimates).roll(data.y, 0, out).moments
        return Predictions(mean, var).in_sample()

    def read(self, y: object, given: Covariates) -> Sample | None:
        """Read later observations, if there are any."""
        values, rows = self.timeline.read(y, self.checkpoint.y.shape[1])
        return self.sample_of(values, self.checkpoint.end, rows, given) if rows.count else None

    def sample_of(self, y: Floats, first_time: int, rows: Rows, given: Covariates) -> Sample:
        """Add the regressors, and any sizes, to new values."""
        y, columns = self.design.beside(y, first_time, rows, given.x)
        return Sample(y, columns, self.timeline.labelled(rows.index), self.sizes_of(y, rows, given))

    def sizes_of(self, y: Floats | None, rows: Rows, given: Covariates) -> Floats | None:
        """Read a family's exposures or trials."""
        given.size(None)
        return None

    def run_again(self, sample: Sample) -> "FitState":
        """Take the estimates through a revised sample."""
        plan = Checkpoint(0, None, sample.y, sample.x).plan(self.estimates)
        return FitState.over(sample, self.estimates, *plan.loglik_and_count(sample.y))

    def moved_on(self, new: Sample) -> tuple[History | None, Callable[[], Timeline]]:
        """Return the history and the timeline after new observations."""
        timeline = self.timeline.moved(len(new.y))
        return self.history and History(new, self.history), lambda: timeline

    def taking(self, new: Sample) -> "FitState":
        """Filter new observations."""
        estimates, before = self.estimates, self.checkpoint
        after = before.extended(new.y, new.x)
        plan = after.plan(estimates)
        try:
            old, old_count = self.since_checkpoint.get(before) or plan.loglik_and_count(before.y)
            total, count = plan.loglik_and_count(after.y)
        except ValueError as error:
            if estimates.status == EXACT_FIT:
                raise ValueError(
                    "the model fitted the earlier values exactly, so its variances are 0 and it "
                    "cannot take in values that differ from its forecast. "
                    "Fit the whole series again"
                ) from None
            raise ValueError(f"{error} (counting from time {before.time})") from None
        history, find_timeline = self.moved_on(new)
        state = FitState(
            estimates=estimates,
            loglik=self.loglik + (total - old),
            n_informative=self.n_informative + count - old_count,
            find_checkpoint=advancing(after, estimates),
            history=history,
            find_timeline=find_timeline,
            since_checkpoint={after: (total, count)},
        )
        # What is known already is spared the cached property's lock.
        vars(state)["timeline"] = find_timeline()
        if is_recent(after):
            vars(state)["checkpoint"] = after
        return state
