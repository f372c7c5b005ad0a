"""The result of estimation."""

import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyssf.api.posterior import Posterior
from pyssf.api.tracker import FitTracker
from pyssf.inputs.numbers import as_count, as_floats
from pyssf.inputs.sample import Sample
from pyssf.inputs.sizes import Covariates
from pyssf.results import plots, records
from pyssf.results.average import Average
from pyssf.results.components import Components
from pyssf.results.diagnostics import Diagnostics, diagnose
from pyssf.results.estimates import NOT_CONVERGED
from pyssf.results.history import History
from pyssf.results.impulses import ImpulseResponses
from pyssf.results.news import News, find_news
from pyssf.results.state import FitState
from pyssf.results.summary import Summary, summarise, z_test
from pyssf.results.upkeep import Arrival, refitted, updated
from pyssf.system.results import Forecast, Table, shaped_like
from pyssf.system.ssf import Seed, Ssf
from pyssf.system.tracker import Tracker


class Coefficient(NamedTuple):
    """A regression coefficient, with its two-sided test against zero."""

    estimate: float
    std_error: float
    t_value: float
    p_value: float


class Member(NamedTuple):
    """One of the models that an automatic fit averages. `in_logs` says that it models log y."""

    weight: float
    in_logs: bool
    fit: "Fit"


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model at its maximum likelihood estimates, made by ``model.fit(y)`` or `load`.

    Fits are immutable. Bands, intervals and simulations take the estimates as known. The fit of an
    automatic model predicts and has components by all its `members`; all else describes the first.
    """

    _state: FitState
    _arrival: Arrival | None = None  # of the last update

    @property
    def model(self) -> Any:
        """The model; None for a custom model that has been saved or pickled."""
        return self._state.model

    @property
    def members(self) -> list[Member]:
        """The models that an automatic model chose, heaviest first; else this fit alone."""
        if not isinstance(self._state, Average):
            return [Member(1.0, False, self)]
        return [
            Member(weight, in_logs, Fit(own)) for weight, in_logs, own, _ in self._state.members
        ]

    @property
    def params(self) -> dict[str, float]:
        """Every parameter by name, fixed ones included."""
        return dict(self._state.estimates.params)

    @property
    def std_errors(self) -> dict[str, float]:
        """Standard errors by name, from the Hessian of the log-likelihood.

        NaN marks a parameter that has none: it is fixed, on a bound, part of an MA polynomial with
        a unit root, or without effect on the likelihood.
        """
        return dict(self._state.estimates.std_errors)

    @property
    def matrices(self) -> dict[str, Table]:
        """For several series, the parameters as matrices and vectors, such as "level_cov"."""
        is_pandas = self._state.timeline.labels.index is not None
        return {name: own.shown(is_pandas) for name, own in self._state.estimates.tables.items()}

    @property
    def trace(self) -> tuple[float, ...]:
        """For several series or a `SystemModel`, the log-likelihood after each iteration."""
        return self._state.estimates.trace

    @property
    def effective_draws(self) -> float | None:
        """The effective sample size of importance sampling; None if there was none."""
        return self._state.effective_draws

    @property
    def status(self) -> str:
        """How the search ended: "converged", "not converged" or "exact fit"."""
        return self._state.estimates.status

    @property
    def converged(self) -> bool:
        """Whether the gradient shows a maximum, or the model fits y exactly."""
        return self.status != NOT_CONVERGED

    @property
    def loglik(self) -> float:
        """The exact diffuse log-likelihood of all observations so far."""
        return self._state.loglik

    @property
    def aic(self) -> float:
        """``-2 loglik + 2 k``, for k estimated parameters.

        Like the likelihood, it compares only models with the same diffuse states.
        """
        return -2 * self.loglik + 2 * self._state.estimates.n_free

    @property
    def aicc(self) -> float:
        """``aic + 2 k (k + 1) / (n - k - 1)``, for the n observations after the diffuse ones."""
        k = self._state.estimates.n_free
        spare = self._state.n_informative - k - 1
        return self.aic + 2 * k * (k + 1) / spare if spare > 0 else math.inf

    @property
    def bic(self) -> float:
        """``-2 loglik + k log(n)``, with k and n as in `aicc`."""
        k, n = self._state.estimates.n_free, self._state.n_informative
        return -2 * self.loglik + k * math.log(max(n, 1))

    @cached_property
    def ssf(self) -> Ssf:
        """The system at the estimates, with the regressors of the sample."""
        estimates = self._state.estimates
        x = self._state.sample.x if estimates.design.sources else None
        return Ssf._of(estimates.system(0, x))

    @property
    def coefficients(self) -> dict[str, Coefficient]:
        """Regression coefficients by name, given all of y; for moving ones, the latest value."""
        estimates, checkpoint = self._state.estimates, self._state.checkpoint
        found = {}
        if states := estimates.layout.coefficients if estimates.layout else {}:
            n = len(checkpoint.y)
            last = checkpoint.plan(estimates).track(
                checkpoint.y, n - 1, n, ("filtered_state",), False
            )
            mean, sd = last["filtered_state"][0], last["filtered_state_var"][0] ** 0.5
            found = {name: (float(mean[j]), float(sd[j])) for name, j in states.items()}
        for name in (*(own for own in states if own in estimates.params), *estimates.coefficients):
            found[name] = estimates.params[name], estimates.std_errors[name]
        return {name: Coefficient(*own, *z_test(*own)) for name, own in found.items()}

    def components(
        self, kind: Literal["predicted", "filtered", "smoothed"] = "smoothed"
    ) -> Components:
        """Estimate the named components at each time.

        Parameters
        ----------
        kind : {"smoothed", "filtered", "predicted"}
            Given all of y, y up to that time, or y before it.

        Returns
        -------
        Components
            For a custom model, the signals and the states. For an average, its parts on the scale
            of y.
        """
        return self._state.components(kind)

    def diagnostics(self, lags: int | None = None, *, series: object = 0) -> Diagnostics:
        """Check the residuals, and look for outliers and breaks.

        Parameters
        ----------
        lags : int, optional
            For the autocorrelations and the Ljung-Box test; by default 24, or fewer for short y.
        series : int or str
            Which column of y, if there are several.

        Returns
        -------
        Diagnostics
        """
        state = self._state
        return diagnose(state.estimates, *state.linear, lags, series, state.standardise)

    def summary(self) -> Summary:
        """Tabulate the estimates, the coefficients and the residual tests.

        Returns
        -------
        str
            A notebook shows it as HTML.
        """
        state, checks = self._state, None
        with suppress(ValueError):  # too few residuals, or no history
            checks = self.diagnostics() if state.checkpoint.y.shape[1] == 1 else None
        frequency = getattr(state.timeline.labels.index, "freqstr", None)
        title, first = state.heading()
        times = f"times at frequency {frequency}" if frequency else "times"
        title += (
            f"\n{state.checkpoint.end} {times}, "
            f"{state.n_informative} informative observations; {self.status}"
        )
        return summarise(self, title, first, state.estimates.estimated, checks)

    def forecast(
        self,
        steps: int,
        x: ArrayLike | None = None,
        *,
        cov: bool = False,
        cumulative: bool = False,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> Forecast:
        """Forecast the times after the data.

        Parameters
        ----------
        steps : int
            How far ahead.
        x : (steps, k), optional
            Future regressors. Columns with names are matched by name, and rows with dates by date.
        cov : bool
            Whether to keep full covariance matrices as well as their diagonals.
        cumulative : bool
            Forecast the running totals, such as the demand over a lead time.
        exposure, trials : float or (steps,), optional
            Future sizes of counts. They are needed if those of the sample varied.

        Returns
        -------
        Forecast
        """
        given = Covariates(x, exposure, trials)
        ahead = self._state.forecast(as_count("steps", steps, 1), given, cov)
        if not cumulative:
            return ahead
        if cov:
            raise ValueError("running totals have no cov; ask for one or the other")
        totals = self._state.totals(ahead, given)
        mean, var = shaped_like(ahead.mean, totals.mean), shaped_like(ahead.var, totals.var)
        return replace(ahead, mean=mean, var=var, _distribution=totals.distribution and totals)

    def predict(self, steps: int = 1) -> Forecast:
        """Predict each time of the sample from the values up to `steps` before it.

        The parameters are those of the whole sample; `backtest` shows what was known at the time.

        Parameters
        ----------
        steps : int

        Returns
        -------
        Forecast
            Shaped like y. Where too little has been seen, the mean is NaN and the variance inf.
        """
        found = self._state.predictions(as_count("steps", steps, 1))
        mean, var = (self._state.sample.labels.like_y(own[0]) for own in (found.mean, found.var))
        distribution = found.distribution and found
        return Forecast(mean=mean, var=var, state=None, state_var=None, _distribution=distribution)

    def simulate(
        self,
        steps: int,
        draws: int = 1,
        rng: Seed = None,
        *,
        x: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> Table:
        """Draw future paths of y, given the data.

        Parameters
        ----------
        steps : int
            How far ahead.
        draws : int
            How many paths.
        rng : int or numpy.random.Generator, optional
            The source of randomness, or a seed for one.
        x, exposure, trials : optional
            As for `forecast`.

        Returns
        -------
        (draws, steps), or (draws, steps, N) for several series
            For one pandas series, a DataFrame with the dates as its columns.
        """
        steps, count = as_count("steps", steps, 1), as_count("draws", draws, 1)
        given, generator = Covariates(x, exposure, trials), np.random.default_rng(rng)
        paths = self._state.simulate(steps, given, count, generator)
        return self._state.timeline.ahead(steps).paths(paths)

    def update(
        self,
        y: ArrayLike,
        x: ArrayLike | None = None,
        *,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        revise: bool = False,
        limit: float | None = None,
    ) -> "Fit":
        """Take in later observations, keeping the parameters.

        The cost ignores earlier ones, unless y is not Gaussian. An exact fit that the new values
        contradict is estimated again.

        Parameters
        ----------
        y : float, (k,) or (k, N)
            The new observations. If they have dates, skipped dates count as missing.
        x, exposure, trials : optional
            Their regressors and sizes, matched as for `forecast`.
        revise : bool
            Let values with earlier dates replace those that were seen. A loaded fit cannot.
        limit : float, optional
            Take a later value that is more surprising than so many standard deviations, such as 3,
            as if it lay at that bound.

        Returns
        -------
        Fit
        """
        return Fit(*updated(self._state, y, Covariates(x, exposure, trials), revise, limit))

    def surprises(self) -> Table:
        """Say how surprising each value of the last update was, given all before it.

        Returns
        -------
        shaped like those values
            Normal scores: N(0, 1) if the model holds, also for counts and models in logs.
        """
        if self._arrival is None:
            raise ValueError("this fit was not made by an update with later values")
        return self._arrival.surprises()

    def refit(self) -> "Fit":
        """Estimate again on all the data so far, starting also from the present estimates.

        Fixed parameters stay so. An automatic model chooses again.

        Returns
        -------
        Fit
        """
        return Fit(refitted(self._state, self._state.whole), self._arrival)

    def posterior(
        self, draws: int = 1000, priors: Mapping[str, Any] | None = None, rng: Seed = None
    ) -> Posterior:
        """Sample the estimated parameters on their likelihood, with the states integrated out.

        Parameters
        ----------
        draws : int
            How many to keep. The chains are thinned until these are nearly independent.
        priors : mapping of str to SciPy distribution, optional
            By the names in `params`. The defaults are weak, and do not depend on the units of y.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        Posterior

        Warns
        -----
        ConvergenceWarning
            If few draws are effective, or the chains disagree.
        """
        return Posterior._of(self._state, draws, priors, rng)

    def impulse_responses(self, steps: int, *, cumulative: bool = False) -> ImpulseResponses:
        """Trace how each series responds to a shock in each. With a family, their signals do.

        Parameters
        ----------
        steps : int
            The last lag.
        cumulative : bool
            Add the responses up, as for the levels of series that are changes.

        Returns
        -------
        ImpulseResponses
        """
        return ImpulseResponses._of(
            self.members[0].fit._state, as_count("steps", steps, 0), cumulative
        )

    def news(
        self, y: ArrayLike, at: Any, series: object = 0, *, x: ArrayLike | None = None
    ) -> News:
        """Split the change in one estimate among the releases and revisions in newer data.

        Parameters
        ----------
        y : (n,) or (n, N)
            The newer data. With dates, rows that it lacks stay as they were.
        at : str, date or number
            The time of the estimate, within the data or after them. A quarter such as "2024Q1"
            stands for its last month.
        series : int or str
            Whose signal is estimated.
        x : optional
            The regressors after the fit's last time.

        Returns
        -------
        News
        """
        return find_news(self._state, y, at, series, x)

    def tracker(self) -> Tracker:
        """Go on from the last observation with a filter that takes one time at a time.

        A step costs far less than `update`, but keeps neither the data nor their dates.

        Returns
        -------
        Tracker
        """
        return FitTracker(self._state)

    def plot(
        self,
        kind: Literal["components", "forecast", "diagnostics"] = "components",
        *,
        steps: int = 12,
        x: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        series: object = 0,
    ) -> Any:
        """Draw the smoothed components, a forecast fan, or the diagnostics. Needs matplotlib.

        Parameters
        ----------
        kind : {"components", "forecast", "diagnostics"}
        steps, x, exposure, trials
            For the forecast.
        series : int or str
            For the diagnostics.

        Returns
        -------
        matplotlib.figure.Figure
        """
        state = self._state
        if kind == "components":
            return plots.plot_components(self.components(), state.shown_with_signal)
        if kind == "diagnostics":
            return plots.plot_diagnostics(self.diagnostics(series=series), state.sample, series)
        if kind != "forecast":
            raise ValueError(
                f'kind must be "components", "forecast" or "diagnostics", got {kind!r}'
            )
        past = state.sample if state.history else None
        ahead = self.forecast(steps, x, exposure=exposure, trials=trials)
        return plots.plot_forecasts([(ahead, past, state.checkpoint.end)])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write, atomically, a small JSON file from which `load` can forecast and update.

        Parameters
        ----------
        path : path-like
        """
        records.write(records.to_record(self._state), path)

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = {"record": records.to_record(self._state), "sample": None}
        if self._state.history:
            sample = self._state.sample
            state["sample"] = {"y": sample.y, "x": sample.x, **vars(sample.labels)}
            del state["sample"]["calendar"]  # which the record holds
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        history = None
        if saved := state["sample"]:
            form = ("is_vector", "index", "series_names", "spelling")
            rest = records.timeline_of(state["record"]).origin
            labels = replace(rest, **{name: saved[name] for name in form})
            x = None if saved["x"] is None else as_floats("x", saved["x"])
            history = History(Sample(as_floats("y", saved["y"]), x, labels))
        self.__dict__["_state"] = records.from_record(state["record"], history)

    def __repr__(self) -> str:
        shown = [f"{name}={value:.6g}" for name, value in self.params.items()]
        estimates = ", ".join(shown if len(shown) <= 12 else [*shown[:10], "..."])
        if isinstance(self._state, Average):
            return f"<Fit {self.status}: {self._state.heading()[0].splitlines()[0]}>"
        return f"<Fit {self.status}, loglik={self.loglik:.4f}: {estimates}>"
