"""Count the stored series and the new rows by their times, for the clocks."""

from collections.abc import Hashable, Iterator
from itertools import pairwise

import numpy as np

from pyssf.inputs.axis import Axis
from pyssf.inputs.numbers import Ints, Marks
from pyssf.inputs.panels.arrivals import Arrivals
from pyssf.inputs.panels.catalog import Catalog
from pyssf.inputs.panels.clock import BEFORE_ALL, DAY, Census, long_pause
from pyssf.inputs.panels.history import History
from pyssf.inputs.ragged import groups_of

RECENT_ROWS, MOST_MEASURED = 400, 500  # the rows and the series in which pauses are measured
REGULAR_ROWS, SOON = 14, 100  # steps
MOST_SHIFTED = 3.1 * DAY  # a week or a month, by a holiday


def origins_of(history: History) -> Ints:
    """Return the time after which each series' forecasts start."""
    catalog, lengths = history.catalog, history.rows.lengths
    return catalog.times(np.arange(len(lengths)), lengths + catalog.missed - 1)[0]


def timed_groups(arrivals: Arrivals) -> Iterator[tuple[Axis, int, Ints, list[int]]]:
    """Yield an axis, an origin and some times, with the entries that have just those."""
    origins, groups = origins_of(arrivals.history).tolist(), dict[tuple[int, int], list[int]]()
    for j, (i, times) in enumerate(zip(arrivals.series, arrivals.times, strict=True)):
        if times is not None and len(times):
            groups.setdefault((BEFORE_ALL if i is None else origins[i], id(times)), []).append(j)
    for (origin, _), which in groups.items():
        axis, times = arrivals.axes[which[0]], arrivals.times[which[0]]
        assert axis is not None
        assert times is not None
        yield axis, origin, times, which


def series_by_axis(catalog: Catalog) -> Iterator[tuple[Axis, Ints]]:
    """Yield each axis that has a rule, with its series."""
    for number, series in groups_of(catalog.axis_of):
        if catalog.axes[number].has_rule:
            yield catalog.axes[number], series


def censuses_of(arrivals: Arrivals, doubted: tuple[Ints, Ints]) -> dict[Hashable, Census]:
    """Count the stored series, the new values, and the series and times of earlier far rows."""
    history, catalog, censuses = arrivals.history, arrivals.catalog, dict[Hashable, Census]()
    origins, members = origins_of(history), dict[Hashable, list[Ints]]()
    for axis, series in series_by_axis(catalog):
        kind = catalog.clock_of(axis)
        census = Census(axis.usual_step, axis.is_dated, catalog.form.absent == "zero")
        censuses.setdefault(kind, census).origins.update(origins[series].tolist())
        censuses[kind].doubted.update(doubted[1][np.isin(doubted[0], series)].tolist())
        members.setdefault(kind, []).append(series)
    starts = {kind: census.origins.most_common(1)[0][0] for kind, census in censuses.items()}
    for axis, origin, times, which in timed_groups(arrivals):
        if origin == BEFORE_ALL and not catalog.form.has_calendar:  # it may have another step
            continue
        census, start = censuses[kind := catalog.clock_of(axis)], starts[kind]
        is_seen = ~np.isnan(np.array([arrivals.y[j] for j in which])).all(axis=2)
        is_seen &= ~_are_between_steps(axis, times, start)
        lasts = len(times) - 1 - is_seen[is_seen.any(axis=1), ::-1].argmax(axis=1)
        keys = [(origin, time) for time in times.tolist()]
        census.values.update(dict(zip(keys, is_seen.sum(axis=0).tolist(), strict=True)))
        census.last_values.update(keys[last] for last in lasts.tolist())
    for kind, census in censuses.items():
        series, start = np.concatenate(members[kind]), starts[kind]
        later = sorted({start, *(time for _, time in census.values if time > start)})
        census.n_regular = int(last_rows(history, series, REGULAR_ROWS)[2].all(axis=1).sum())
        if any(after - before > 2 * census.step for before, after in pairwise(later)):
            census.longest_pause = _longest_pause(history, series, census.step)
    return censuses


def _are_between_steps(axis: Axis, times: Ints, start: int) -> Marks:
    """Mark the times soon after a start that will find no place on an axis."""
    is_soon = (times > start) & (times <= start + SOON * axis.usual_step)
    if not is_soon.any():
        return is_soon
    steps = axis.instants(
        np.arange(axis.count_until(start) - 1, axis.count_until(int(times[is_soon][-1])) + 1).clip(
            0
        )
    )
    after = np.searchsorted(steps, times).clip(1, len(steps) - 1)
    distance = np.minimum(abs(steps[after] - times), abs(times - steps[after - 1]))
    shift = MOST_SHIFTED if axis.is_dated and axis.usual_step >= 7 * DAY else axis.usual_step / 20
    return np.asarray(is_soon & (distance > shift))


def last_rows(history: History, series: Ints, count: int) -> tuple[Ints, Ints, Marks]:
    """Return the series and numbers of the last rows, (k, count); and which hold no filler."""
    rows = (history.rows.lengths[series, None] - np.arange(count, 0, -1)).clip(0)
    whose = np.broadcast_to(series[:, None], rows.shape)
    y = history.split(history.rows.at(whose.ravel(), rows.ravel()))[0]
    is_seen = (~np.isnan(y) & (y != history.catalog.form.fill)).any(axis=1)
    return whose, rows, is_seen.reshape(rows.shape)


def _longest_pause(history: History, series: Ints, step: float) -> float:
    """Return the longest recent time in which none of some series had a value, or a sale."""
    some = series[:: len(series) // MOST_MEASURED + 1]
    whose, rows, is_seen = last_rows(history, some, RECENT_ROWS)
    times = history.catalog.times(whose[is_seen], rows[is_seen])[0]
    first, last = (np.median(history.catalog.times(some, rows[:, end])[0]) for end in (0, -1))
    pauses = np.diff(np.unique(np.append(times[times > first], [first, last])))
    return long_pause(pauses.tolist(), step)
