"""The models that `Auto` averages, each with the number of its kind, simplest first."""

from collections.abc import Iterator

from pyssf.models.components.arima import Arima
from pyssf.models.components.irregular import Irregular
from pyssf.models.components.seasonal import Seasonal
from pyssf.models.components.trend import LocalLevel, LocalTrend
from pyssf.models.model import Component

Parts = tuple[Component, ...]
LAST_RESORT = 99  # the kind for series that are too short for any other model


def _noise(extras: Parts) -> Parts:
    return () if any(isinstance(part, Irregular) for part in extras) else (Irregular(),)


def with_seasonal_states(period: float, extras: Parts) -> Iterator[tuple[int, Parts]]:
    """Yield trends of four kinds, with and without a short season."""
    is_whole, fixed, moving = float(period).is_integer(), list[Parts](), list[Parts]()
    if period > 1:
        fixed = [(Seasonal(period, var=0),)]
        moving = [(Seasonal(period, "harrison_stevens" if is_whole else None),)]
    trends = [(LocalLevel(), moving), (LocalTrend(drift=True), moving)]
    for kind, (trend, seasonals) in enumerate([*trends, (LocalTrend(damped=True), fixed)]):
        for seasonal in [(), *seasonals]:
            yield kind, (trend, *seasonal, *_noise(extras))
    yield 3, (Arima((1, 0, 0), mean=True),)
    yield 3, (Arima((1, 1, 0), mean=True),)
    if period > 1 and is_whole:
        yield 3, (Arima((1, 0, 0), (0, 1, 1, int(period)), mean=True),)
    yield LAST_RESORT, (LocalLevel(),)


def with_fixed_smoothing(period: float, has_states: bool) -> Iterator[tuple[int, Parts]]:
    """Yield exponential smoothing of months at a usual rate; an estimate is often 0 by chance."""
    if period == 12:
        yield 4, (level := Arima((0, 1, 1), ma=[-0.8]),)
        if has_states:
            yield 4, (level, Seasonal(period, var=0))


def drifts(parts: Parts) -> bool:
    """Whether a candidate goes on at the mean growth of the whole sample."""
    trend = parts[0]
    if isinstance(trend, Arima):
        return bool(trend.mean and (trend.order[1] or trend.seasonal_order))
    return isinstance(trend, LocalTrend) and trend.drift


def around_a_level(extras: Parts, drift: bool = False) -> Parts:
    """Return a slow level with spells above and below it, as weather and news make them."""
    return (LocalTrend(drift=True) if drift else LocalLevel(), Arima((1, 0, 0)), *_noise(extras))


def cycle_on_cycle(period: int) -> Parts:
    """Return a model in which each day or week follows the last ones."""
    return (Arima((1, 0, 1), (0, 1, 1, period)),)


def with_moving_week(period: int, extras: Parts) -> Parts:
    """Return a model whose weekdays go on changing."""
    return LocalLevel(), Seasonal(period, "harrison_stevens"), *_noise(extras)
