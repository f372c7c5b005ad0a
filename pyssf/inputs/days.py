"""The days that the rows of a series cover, for regressors that the calendar makes."""

import json
from functools import lru_cache

import numpy as np
import pandas as pd

from pyssf.inputs import dates, seasons, stored_dates
from pyssf.inputs.calendars import DAY, usual_step
from pyssf.inputs.numbers import Ints
from pyssf.inputs.observations import Labels
from pyssf.inputs.pandas_lock import with_pandas_lock

ROWS_AT_ONCE = 1024


@with_pandas_lock
def describe_rows(labels: Labels) -> str | None:
    """Return the first date and the rule of a series as text; None if it has no such dates."""
    if not (dates.is_dated(labels.index) and labels.has_rule):
        return None
    return json.dumps(stored_dates.describe(labels.index[:1], labels.calendar))


@lru_cache(maxsize=256)
@with_pandas_lock
def _spans(description: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    first, calendar = stored_dates.rebuild(json.loads(description))
    labels = Labels(True, dates.starting(first, calendar, count), calendar=calendar)
    if covered := seasons.months_covered(labels):
        bounds = (covered[0] + covered[1] * np.arange(count + 1)).astype("M8[M]").astype("M8[D]")
        return bounds[:-1], bounds[1:]
    local = seasons.local_times(labels)
    days, step = local.to_numpy().astype("M8[D]"), usual_step(local)
    if step < 7 * DAY and (step <= DAY or seasons.usual_period(labels)):
        return days, days + 1
    lengths = np.diff(days)
    if (
        local[0].day_of_week >= 4
        and step % (7 * DAY) == pd.Timedelta(0)
        and not isinstance(first, pd.PeriodIndex)
    ):
        return days + 1 - np.append(lengths[0], lengths), days + 1
    return days, days + np.append(lengths, lengths[-1])


def days_of(description: str, rows: Ints) -> tuple[np.ndarray, np.ndarray]:
    """Return the first day of each row, and the day after its last.

    Weeks that are dated Friday to Sunday end on their dates; others start on them.
    """
    needed = int(rows.max(initial=0)) + 3
    try:
        starts, stops = _spans(description, -(-needed // ROWS_AT_ONCE) * ROWS_AT_ONCE)
    except ValueError:  # so many go beyond the dates that pandas has
        starts, stops = _spans(description, needed)
    return starts[rows], stops[rows]
