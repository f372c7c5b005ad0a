"""What the caller asks of an adjustment, and what the procedure chooses."""

from dataclasses import dataclass
from typing import NamedTuple

from pyssf.models.components.arima import Arima
from pyssf.models.components.irregular import Irregular
from pyssf.models.components.seasonal import Seasonal
from pyssf.models.components.trading_day import TradingDay
from pyssf.models.components.trend import LocalTrend, SmoothTrend
from pyssf.models.model import Model

SEASONAL_KINDS = {"tandem": "dummy", "parallel": "parallel", "baysea": "baysea"}
Seasons = tuple[tuple[float, int | None], ...]  # periods, each with a number of harmonics or all


@dataclass(frozen=True)
class Settings:
    """The arguments of `seasonal_adjust`, checked. None leaves a choice open."""

    periods: tuple[float, ...] = ()
    form: str | None = None
    seasonal: str | None = None
    trend_order: int | None = None
    ar_order: int | None = None
    trading_day: bool | None = None
    easter: bool | None = False
    outliers: bool = False
    method: str = "local_linearisation"
    keep_totals: bool = False

    @property
    def is_published(self) -> bool:
        """Whether the candidates are Ozaki's."""
        is_requested = (
            self.seasonal or self.trend_order or self.ar_order is not None or self.form == "dynamic"
        )
        is_plain = len(self.periods) == 1 and self.periods[0] % 1 == 0
        return bool(is_requested or (is_plain and not self.outliers))


class Choice(NamedTuple):
    """A candidate's form. Without a `trend_order`, the trend has a level and a slope of its own."""

    form: str  # "additive", "log" or "dynamic"
    seasonal: str | None
    trend_order: int | None
    ar_order: int
    trading_day: bool

    def model(self, period: int, seasons: Seasons = ()) -> Model:
        """Return the linear model; for the dynamic form, that of its states."""
        model: Model = LocalTrend(drift=self.form == "dynamic")
        if self.trend_order:
            model = SmoothTrend(self.trend_order)
        for j, (length, n_harmonics) in enumerate(
            seasons or [(period, None)] if self.seasonal else ()
        ):
            if n_harmonics is None:
                model += Seasonal(length, SEASONAL_KINDS.get(kind := str(self.seasonal), kind))
            elif j == 0:
                model += Seasonal(length, harmonics=n_harmonics)
        if self.ar_order:
            model += Arima((self.ar_order, 0, 0))
        return (model + TradingDay() if self.trading_day else model) + Irregular()
