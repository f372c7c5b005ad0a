"""Ozaki's procedure: fit the candidates, choose by AIC, and smooth."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyssf._errors import ConvergenceWarning, warn
from pyssf.adjust.candidate import SEASONAL_KINDS, Candidate, Choice, Data, fit_linear, regressors
from pyssf.adjust.nonlinear import METHODS, fit_dynamic
from pyssf.adjust.result import Adjustment, outlier_notes
from pyssf.description.description import Context
from pyssf.estimation.estimable import design_of
from pyssf.inputs.numbers import as_count, element, first_position
from pyssf.inputs.observations import read_observations
from pyssf.models.components.trading_day import TradingDay
from pyssf.results.estimates import NOT_CONVERGED

FORMS = ("additive", "log", "dynamic")
LONGEST_FULL_SEARCH = 12  # for longer periods, the default is the tandem seasonal alone
YEARS_FOR_TRADING_DAYS = 7  # their coefficients use up values from the first four


def seasonal_adjust(
    y: ArrayLike,
    period: int | None = None,
    *,
    form: str | None = None,
    seasonal: str | None = None,
    trend_order: int | None = None,
    ar_order: int | None = None,
    trading_day: bool | None = None,
    method: str = "local_linearisation",
    bias_correction: bool = True,
) -> Adjustment:
    """Split a series into trend, seasonal and irregular, by the candidate with the lowest AIC.

    Each argument left at None is chosen. The linear forms are searched in stages: the trend's
    order, then trading days, the seasonal, and the AR part.

    Parameters
    ----------
    y : (n,)
        With NaN for gaps. If any value is not positive, only the additive form is tried.
    period : int, optional
        By default from the dates: a year of months or quarters, a week of days, a day of hours.
    form : {"additive", "log", "dynamic"}, optional
        DECOMP on y or on log y, or `DynamicX11`. The last has no trend order, AR part or trading
        days, and is left out if one of those is asked for.
    seasonal : {"tandem", "parallel", "baysea"}, optional
    trend_order : {1, 2, 3}, optional
    ar_order : int, optional
        Of a stationary AR part; 0 and 2 are tried.
    trading_day : bool, optional
        Tried for seven years or more of monthly dates.
    method : str
        The filter of the dynamic form; see `DynamicX11`.
    bias_correction : bool
        Whether a trend fitted in logs is raised so that the factors average 1.

    Returns
    -------
    Adjustment
    """
    data, notes = _read(y, period), []
    forms = _options("form", form, FORMS)
    kinds = _options("seasonal", seasonal, tuple(SEASONAL_KINDS))
    orders = _options("trend_order", trend_order, (1, 2, 3))
    ar_orders = (0, 2) if ar_order is None else (as_count("ar_order", ar_order, 0),)
    _options("method", method, METHODS)
    if seasonal is None and data.period > LONGEST_FULL_SEARCH:
        kinds = kinds[:1]
    if trend_order or ar_order or trading_day:
        if form == "dynamic":
            raise ValueError("the dynamic form has no trend_order, ar_order or trading_day")
        forms = tuple(name for name in forms if name != "dynamic")
    if (data.y <= 0).any():
        at = first_position(data.y[:, 0] <= 0)
        problem = f"{element('y', at)} is {data.y[at][0]:g}"
        if "additive" not in forms:
            raise ValueError(f"the {form} form needs positive values, but {problem}")
        notes += [f"Only additive candidates were tried, since {problem}"] * (len(forms) > 1)
        forms = ("additive",)
    calendars = _options("trading_day", trading_day, (False, True))
    if trading_day is None and not (forms != ("dynamic",) and _may_have_trading_days(data)):
        calendars = (False,)

    largest = Choice(
        "additive", "tandem", None if forms == ("dynamic",) else orders[-1], 0, calendars[-1]
    )
    contest = Contest(data, _informative_times(largest, data), {})
    for name in forms:
        if name == "dynamic":
            contest.fitted.update(
                (c.choice, c) for kind in kinds if (c := fit_dynamic(kind, data, method))
            )
            continue
        best = Choice(name, kinds[0], orders[len(orders) // 2], ar_orders[0], calendars[0])
        best = contest.best(best._replace(trend_order=order) for order in orders) or best
        best = contest.best(best._replace(trading_day=flag) for flag in calendars) or best
        best = contest.best(best._replace(seasonal=kind) for kind in kinds) or best
        # An AR part takes up short swings, so it goes with a smooth trend and the plain seasonal.
        best = best._replace(seasonal=kinds[0])
        contest.best(best._replace(ar_order=ar, trend_order=trend_order or 2) for ar in ar_orders)
    return contest.result(notes, bias_correction)


@dataclass(frozen=True)
class DynamicX11:
    """Ozaki's multiplicative model, whose seasonal factors average 1 as X-11's do.

    ``log y = level + log(1 + S) + noise``, where the level is a random walk with drift, and S is a
    linear seasonal. The parallel kind has one such term for each harmonic.

    Parameters
    ----------
    period : int, optional
        By default from the dates.
    seasonal : {"tandem", "parallel", "baysea"}
    method : str
        "local_linearisation" takes the secant of ``log(1 + S)`` at the predicted S, and "extended"
        its tangent. "transformed" and "transformed_improved" make ``log(1 + S)`` the state, and
        linearise its transition at the last value or at the predicted one.
    """

    period: int | None = None
    seasonal: str = "tandem"
    method: str = "local_linearisation"

    def __post_init__(self) -> None:
        _options("seasonal", self.seasonal, tuple(SEASONAL_KINDS))
        _options("method", self.method, METHODS)

    def fit(self, y: ArrayLike) -> Adjustment:
        """Estimate the variances from a positive series, and adjust it."""
        return seasonal_adjust(
            y, self.period, form="dynamic", seasonal=self.seasonal, method=self.method
        )


@dataclass(frozen=True)
class Contest:
    """The candidates so far. All are judged on the same times, and on the data's own scale."""

    data: Data
    times: Any
    fitted: dict[Choice, Candidate]

    def loglik(self, choice: Choice) -> float:
        """Sum the log densities of the values at those times, each given all before it."""
        return float(np.nan_to_num(self.fitted[choice].densities[self.times].sum(), nan=-np.inf))

    def aic(self, choice: Choice) -> float:
        """Add the penalty for the estimated parameters."""
        return 2 * (len(self.fitted[choice].params) - self.loglik(choice))

    def rank(self, choice: Choice) -> tuple[bool, float]:
        """Order by AIC, with the unsound candidates last."""
        return not self.fitted[choice].is_sound, self.aic(choice)

    def best(self, choices: Iterable[Choice]) -> Choice | None:
        """Fit those of some linear candidates that are new, and return the best of them all."""
        choices = list(choices)
        for choice in choices:
            if choice not in self.fitted and (found := fit_linear(choice, self.data)):
                self.fitted[choice] = found
        return min((c for c in choices if c in self.fitted), key=self.rank, default=None)

    def result(self, notes: list[str], bias_correction: bool) -> Adjustment:
        """Adjust by the best of all."""
        sound = [choice for choice, candidate in self.fitted.items() if candidate.is_sound]
        ranked = sorted(sound or self.fitted, key=self.aic)
        if not ranked:
            raise ValueError("no candidate could be fitted to y")
        table: Any = {name: [getattr(c, name) for c in ranked] for name in Choice._fields}
        table |= {"loglik": [*map(self.loglik, ranked)], "aic": [*map(self.aic, ranked)]}
        table["status"] = [self.fitted[choice].status for choice in ranked]
        if self.data.labels.index is not None:
            import pandas as pd

            table = pd.DataFrame(table)
        best = self.fitted[ranked[0]]
        if len(best.clamped):
            notes.append(
                f"A predicted factor left the range from 0.02 to 50 at {len(best.clamped)} times, "
                f"first in row {best.clamped[0]}; the filter used the nearest value inside it"
            )
        if best.status == NOT_CONVERGED:
            warn(
                "the chosen candidate's search did not converge; try another form",
                ConvergenceWarning,
            )
        return Adjustment(best, table, (*notes, *outlier_notes(best)), bool(bias_correction))


def _options(name: str, given: Any, all_options: tuple[Any, ...]) -> tuple[Any, ...]:
    if given is not None and given not in all_options:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, all_options))}; got {given!r}"
        )
    return all_options if given is None else (all_options[all_options.index(given)],)


def _read(y: Any, period: int | None) -> Data:
    values, labels = read_observations(y, 1, "fill")
    if np.isinf(values).any():
        raise ValueError(f"{element('y', first_position(np.isinf(values[:, 0])))} is infinite")
    if period is None and labels.index is not None:
        from pyssf.inputs.seasons import usual_period

        period = usual_period(labels)
    if period is None:
        raise ValueError(
            "period is needed, since y has no monthly, quarterly, daily or hourly dates"
        )
    period, n_seen = as_count("period", period, 2), int((~np.isnan(values)).sum())
    if n_seen < (least := 2 * period + 4):
        raise ValueError(
            f"y is too short: it has {n_seen} values, and period {period} needs {least}"
        )
    return Data(values.copy(), labels, period)


def _may_have_trading_days(data: Data) -> bool:
    try:
        _, months = TradingDay()._anchor(data.labels, len(data.y))
    except ValueError:
        return False
    return months == 1 and bool((~np.isnan(data.y)).sum() >= 12 * YEARS_FOR_TRADING_DAYS)


def _informative_times(largest: Choice, data: Data) -> Any:
    """Find the values that the diffuse start of no candidate uses up."""
    model, n = largest.model(data.period), len(data.y)
    description = model._describe(Context())
    x = regressors(design_of(model, data.labels, n, None), n)
    plan = (
        description.system(description.typical(description.given))
        .with_regressors(x)
        .plan(quiet=True, plain=True)
    )
    found = plan.track(data.y, 0, n, ("predicted_obs", "filtered_state"), False)
    if np.isinf(found["filtered_state_var"][-1]).any():
        raise ValueError(
            "y does not determine the components: some season is never observed"
            + (", or y is too short for trading days" if largest.trading_day else "")
        )
    return np.isfinite(found["predicted_obs_var"][:, 0]) & ~np.isnan(data.y[:, 0])
