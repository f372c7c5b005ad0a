"""Read a series to be adjusted, and find its periods."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pyssf.adjust.candidate import Data
from pyssf.inputs.numbers import Floats, as_number, element, first_position
from pyssf.inputs.observations import Labels, read_rows
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.regressors import Rows

if TYPE_CHECKING:
    import pandas as pd

DAY, YEAR = 86400, 365.25
FEWEST_LONG_CYCLES = 3  # for a second period that was not asked for


@with_pandas_lock
def _on_open_days(values: Floats, labels: Labels) -> "pd.Series[float] | None":
    """Return daily data without the weekdays that are never observed; None if all are."""
    import pandas as pd

    from pyssf.inputs.seasons import clock_step, usual_period

    index = labels.index
    if not (
        isinstance(index, pd.DatetimeIndex)
        and clock_step(labels) == DAY
        and usual_period(labels) == 7
    ):
        return None
    is_open = np.isin(range(7), index.day_of_week[~np.isnan(values[:, 0])])
    if is_open.all() or is_open.sum() < 2:
        return None
    days = pd.offsets.CustomBusinessDay(weekmask="".join(map(str, is_open.astype(int))))
    rows = is_open[index.day_of_week]
    return pd.Series(
        values[rows, 0], pd.DatetimeIndex(index[rows], freq=days), name=labels.series_names[0]
    )


def _periods_of(labels: Labels, n: int) -> tuple[float, ...]:
    period, step = None, 0.0
    if labels.index is not None:
        from pyssf.inputs.seasons import clock_step, seasonal_period

        period, step = seasonal_period(labels), clock_step(labels)
    if period is None:
        raise ValueError(
            "period is needed, since y has no monthly, quarterly, weekly, daily or hourly dates"
        )
    longer = period * YEAR / 7 if step == DAY else 7 * period if step * period == DAY else np.inf
    return (period, longer) if n >= FEWEST_LONG_CYCLES * longer else (period,)


def _read_periods(given: Any) -> tuple[float, ...]:
    periods = sorted(
        {as_number("period", period) for period in (given if np.ndim(given) == 1 else [given])}
    )
    if not periods or periods[0] < 2:
        raise ValueError(f"period must be at least 2, got {given!r}")
    return tuple(int(period) if period.is_integer() else period for period in periods)


def read_series(y: Any, period: Any) -> tuple[Data, tuple[float, ...], Rows]:
    """Return the data, their periods, and the rows that regressors must cover."""
    values, labels, given = read_rows(y, 1, "fill")
    if np.isinf(values).any():
        raise ValueError(f"{element('y', first_position(np.isinf(values[:, 0])))} is infinite")
    months, step = 0, 0.0
    if labels.index is not None:
        from pyssf.inputs.seasons import clock_step, months_covered

        if (period is None or np.min(period) < 7) and (
            y := _on_open_days(values, labels)
        ) is not None:
            values, labels, given = read_rows(y, 1, "fill")
        months, step = (months_covered(labels) or (0, 0))[1], clock_step(labels)
    periods = _periods_of(labels, len(values)) if period is None else _read_periods(period)
    data = Data(
        values.copy(),
        labels,
        round(periods[0]),
        months=months,
        is_fast=0 < step <= 7 * DAY or periods[-1] > 24,
    )
    if data.n_seen < (least := int(2 * periods[-1]) + 4):
        raise ValueError(
            f"y is too short: it has {data.n_seen} values, and period {periods[-1]:g} needs {least}"
        )
    return data, periods, Rows(len(values), "the rows of y", labels.index, given)
