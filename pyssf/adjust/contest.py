"""Compare candidates by AIC; and Ozaki's procedure, which fits his candidates in stages."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pyssf.adjust.candidate import Candidate, Data, fit_linear
from pyssf.adjust.nonlinear import fit_dynamic
from pyssf.adjust.settings import SEASONAL_KINDS, Choice, Settings
from pyssf.inputs.numbers import Marks

LONGEST_FULL_SEARCH = 12  # for longer periods, the default is the tandem seasonal alone
YEARS_FOR_TRADING_DAYS = 7  # their coefficients use up values from the first four


@dataclass(frozen=True)
class Contest:
    """The candidates so far. All are judged on the same times, and on the data's own scale."""

    times: Marks
    fitted: dict[Choice, Candidate]

    def loglik(self, choice: Choice) -> float:
        """Sum the log predictive densities of the values at `times`."""
        return float(np.nan_to_num(self.fitted[choice].densities[self.times].sum(), nan=-np.inf))

    def aic(self, choice: Choice) -> float:
        """Return the AIC, which counts the estimated parameters."""
        return 2 * (len(self.fitted[choice].params) - self.loglik(choice))

    def rank(self, choice: Choice) -> tuple[bool, float]:
        """Order by AIC, with the unsound candidates last."""
        return not self.fitted[choice].is_sound, self.aic(choice)

    def best(self, data: Data, choices: Iterable[Choice]) -> Choice | None:
        """Fit the linear choices that are not fitted yet, and return the best of `choices`."""
        choices = list(choices)
        for choice in choices:
            if choice not in self.fitted and (candidate := fit_linear(choice, data)):
                self.fitted[choice] = candidate
        return min((c for c in choices if c in self.fitted), key=self.rank, default=None)

    def ranked(self) -> list[Choice]:
        """List the sound candidates, or else all, best first."""
        sound = [choice for choice, candidate in self.fitted.items() if candidate.is_sound]
        if not self.fitted:
            raise ValueError("no candidate could be fitted to y")
        return sorted(sound or self.fitted, key=self.aic)

    def table(self, choices: list[Choice]) -> dict[str, list[object]]:
        """Tabulate some candidates' forms, log-likelihoods, AICs and statuses."""
        table = {name: [getattr(choice, name) for choice in choices] for name in Choice._fields}
        table |= {"loglik": [*map(self.loglik, choices)], "aic": [*map(self.aic, choices)]}
        return table | {"status": [self.fitted[choice].status for choice in choices]}


def published_contest(settings: Settings, data: Data, forms: list[str]) -> Contest:
    """Search each linear form by the trend's order, trading days, the seasonal and the AR part."""
    kinds = [settings.seasonal] if settings.seasonal else list(SEASONAL_KINDS)
    kinds = kinds[:1] if data.period > LONGEST_FULL_SEARCH else kinds
    orders = [settings.trend_order] if settings.trend_order else [1, 2, 3]
    ar_orders = [0, 2] if settings.ar_order is None else [settings.ar_order]
    if settings.trend_order or settings.ar_order or settings.trading_day:
        forms = [name for name in forms if name != "dynamic"]
    calendars = [bool(settings.trading_day)]
    is_long = data.months == 1 and data.n_seen >= 12 * YEARS_FOR_TRADING_DAYS
    if settings.trading_day is None and forms != ["dynamic"] and is_long:
        calendars = [False, True]

    largest = Choice(
        "additive", "tandem", None if forms == ["dynamic"] else orders[-1], 0, calendars[-1]
    )
    contest = Contest(data.informative_times(largest), {})
    for name in forms:
        if name == "dynamic":
            dynamic = (fit_dynamic(kind, data, settings.method) for kind in kinds)
            contest.fitted.update(
                (candidate.choice, candidate) for candidate in dynamic if candidate
            )
            continue
        best = Choice(name, kinds[0], orders[len(orders) // 2], ar_orders[0], calendars[0])
        best = contest.best(data, (best._replace(trend_order=order) for order in orders)) or best
        best = (
            contest.best(data, (best._replace(trading_day=has_days) for has_days in calendars))
            or best
        )
        best = contest.best(data, (best._replace(seasonal=kind) for kind in kinds)) or best
        # An AR part takes up short swings, so it goes with a smooth trend and the plain seasonal.
        best = best._replace(seasonal=kinds[0], trend_order=settings.trend_order or 2)
        contest.best(data, (best._replace(ar_order=order) for order in ar_orders))
    return contest
