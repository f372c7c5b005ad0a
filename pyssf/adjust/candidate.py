"""One fitted way to split a series, linear or not, on the scale that it was fitted on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pyssf._core.kernel import Samples
from pyssf.description.description import Context
from pyssf.description.design import Design
from pyssf.estimation.estimable import design_of
from pyssf.inputs.numbers import Floats
from pyssf.inputs.observations import Labels
from pyssf.inputs.regressors import Rows
from pyssf.models.components.arima import Arima
from pyssf.models.components.irregular import Irregular
from pyssf.models.components.seasonal import Seasonal
from pyssf.models.components.trading_day import TradingDay
from pyssf.models.components.trend import LocalTrend, SmoothTrend
from pyssf.models.model import Model
from pyssf.results.components import Moments, part_moments
from pyssf.results.estimates import NOT_CONVERGED, VERDICTS
from pyssf.system.stacked import Stacked

SEASONAL_KINDS = {"tandem": "dummy", "parallel": "parallel", "baysea": "baysea"}
LEAST_FACTOR = 0.02  # as in the kernel
MOST_PERSISTENCE = 0.98


class Choice(NamedTuple):
    """A candidate's form. `trend_order` is None for dynamic X-11's random walk with drift."""

    form: str  # "additive", "log" or "dynamic"
    seasonal: str
    trend_order: int | None
    ar_order: int
    trading_day: bool

    def model(self, period: int) -> Model:
        """Return the linear model; for the dynamic form, that of its states."""
        model: Model = SmoothTrend(self.trend_order) if self.trend_order else LocalTrend(drift=True)
        model += Seasonal(period, SEASONAL_KINDS[self.seasonal])
        if self.ar_order:
            model += Arima((self.ar_order, 0, 0))
        return (model + TradingDay() if self.trading_day else model) + Irregular()


@dataclass(frozen=True)
class Data:
    """A series (n, 1) on its own scale."""

    y: Floats
    labels: Labels
    period: int

    def on_scale(self, choice: Choice) -> Floats:
        """Return what a candidate is fitted to."""
        return self.y if choice.form == "additive" else np.log(self.y)


@dataclass(frozen=True, eq=False)
class Candidate:
    """Estimates, and a way to their system for any number of times."""

    choice: Choice
    data: Data
    params: Floats
    status: str
    system: Callable[[int], Stacked]
    log_factor: Callable[[Floats], Floats] | None = None  # the seasonal from the states
    clamped: Any = ()  # the times at which a factor was out of range

    @cached_property
    def matrices(self) -> Stacked:
        """The system over the sample."""
        return self.system(len(self.data.y))

    @property
    def named_params(self) -> dict[str, float]:
        """The estimates by name."""
        names = self.choice.model(self.data.period)._describe(Context()).names
        return dict(zip(names, self.params.tolist(), strict=True))

    @property
    def is_sound(self) -> bool:
        """Whether the search found a maximum, with no AR part that could pass for a trend."""
        ar = [value for name, value in self.named_params.items() if name.startswith("ar")]
        persistence = abs(np.roots([1, *np.negative(ar)])).max(initial=0)
        return self.status != NOT_CONVERGED and bool(persistence < MOST_PERSISTENCE)

    @cached_property
    def densities(self) -> Floats:
        """The log density of each value given the past, on the data's scale; NaN if it has none."""
        y = self.data.on_scale(self.choice)
        plan = self.matrices.plan(quiet=True, plain=True)
        found = plan.track(y, 0, len(y), ("predicted_obs",), False)
        var, error = found["predicted_obs_var"][:, 0], (y - found["predicted_obs"])[:, 0]
        # An exact fit is given the precision of the data, so that it wins with a finite number.
        var = np.where(
            np.isfinite(var), np.maximum(var, np.spacing(np.nanmax(abs(y))) ** 2), np.nan
        )
        jacobian = 0 if self.choice.form == "additive" else y[:, 0]
        return np.asarray(-(np.log(2 * np.pi * var) + error**2 / var) / 2 - jacobian)

    def moments(self, kind: str) -> Moments:
        """Return the trend, the seasonal with the calendar, the AR part and the calendar."""
        states = self.choice.model(self.data.period)._describe(Context()).parts
        cycle, calendar = states.get("arima", []), states.get("trading_day", [])
        parts = {"trend": states["level"], "seasonal": states["seasonal"] + calendar}
        parts |= {"cycle": cycle, "calendar": calendar}
        # The baysea seasonal need not sum to zero over a year. Its mean belongs to the trend.
        extra, total, period = (
            np.zeros((4, self.matrices.n_states)),
            states["seasonal"][-1],
            self.data.period,
        )
        if self.choice.seasonal == "baysea":
            extra[:2, total] = 1 / period, -1 / period
        y = self.data.on_scale(self.choice)
        found, all_found = part_moments(self.matrices, parts, y, kind, extra)
        if self.log_factor:
            state = all_found["state"][0]
            mean = np.log(np.maximum(1 + extra[0, total] * state[:, total], LEAST_FACTOR))
            found["trend"] = state[:, 0] + mean, found["trend"][1]
            found["seasonal"] = self.log_factor(state) - mean, found["seasonal"][1]
        return found


def regressors(design: Design, n: int) -> Floats | None:
    """Return the calendar regressors of the first n times."""
    return design.columns(0, Rows(n, "the series"), None)


def fit_linear(choice: Choice, data: Data) -> Candidate | None:
    """Fit a linear candidate; None if the data cannot carry it."""
    model, n = choice.model(data.period), len(data.y)
    description, design = model._describe(Context()), design_of(model, data.labels, n, None)
    params = description.given.copy()
    report = description.table.fit(
        Samples(data.on_scale(choice), regressors(design, n)), params, None
    )
    if not np.isfinite(report["loglik"]):
        return None
    system = partial(_with_calendar, description.system(params), design)
    return Candidate(choice, data, params, VERDICTS[report["verdict"]], system)


def _with_calendar(matrices: Stacked, design: Design, count: int) -> Stacked:
    return matrices.with_regressors(regressors(design, count))
