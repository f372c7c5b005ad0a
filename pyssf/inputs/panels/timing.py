"""Hold an update to the clocks: count its times, set far ones aside, and see who has missed out."""

from collections.abc import Hashable, Iterator, Mapping
from itertools import pairwise

import numpy as np

from pyssf.inputs.axis import Axis
from pyssf.inputs.numbers import Ints
from pyssf.inputs.panels.arrivals import Arrivals
from pyssf.inputs.panels.catalog import Catalog
from pyssf.inputs.panels.clock import BEFORE_ALL, Census, Clock, shortest_leap
from pyssf.inputs.panels.history import History
from pyssf.inputs.ragged import groups_of, spans

Clocks = Mapping[Hashable, Clock]

RECENT_ROWS, MOST_MEASURED = 400, 500  # the rows and the series in which pauses are measured
FEWEST_FOR_OWN_STEP = 8  # rows of a new series; with fewer, it takes the steps of the others
FAR = (
    "the time lies far beyond the others. If that is no mistake, give empty rows for the times "
    "between"
)


def _origins(history: History) -> Ints:
    """Return the time after which each series' forecasts start."""
    catalog, lengths = history.catalog, history.rows.lengths
    return catalog.times(np.arange(len(lengths)), lengths + catalog.missed - 1)[0]


def _timed_groups(arrivals: Arrivals) -> Iterator[tuple[Axis, int, Ints, list[int]]]:
    """Yield an axis, an origin and some times, with the entries that have just those."""
    origins, groups = _origins(arrivals.history).tolist(), dict[tuple[int, int], list[int]]()
    for j, (i, times) in enumerate(zip(arrivals.series, arrivals.times, strict=True)):
        if times is not None and len(times):
            groups.setdefault((BEFORE_ALL if i is None else origins[i], id(times)), []).append(j)
    for (origin, _), which in groups.items():
        axis, times = arrivals.axes[which[0]], arrivals.times[which[0]]
        assert axis is not None
        assert times is not None
        yield axis, origin, times, which


def _series_by_axis(catalog: Catalog) -> Iterator[tuple[Axis, Ints]]:
    for number, series in groups_of(catalog.axis_of):
        if catalog.axes[number].has_rule:
            yield catalog.axes[number], series


def censuses_of(arrivals: Arrivals) -> dict[Hashable, Census]:
    """Count the stored series and the new values, for each clock."""
    history, catalog, censuses = arrivals.history, arrivals.catalog, dict[Hashable, Census]()
    origins, members = _origins(history), dict[Hashable, list[Ints]]()
    for axis, series in _series_by_axis(catalog):
        kind = catalog.clock_of(axis)
        census = Census(axis.usual_step, axis.is_dated, catalog.form.absent == "zero")
        censuses.setdefault(kind, census).origins.update(origins[series].tolist())
        members.setdefault(kind, []).append(series)
    for axis, origin, times, which in _timed_groups(arrivals):
        if origin == BEFORE_ALL and not catalog.form.has_calendar:  # it may have another step
            continue
        census = censuses[catalog.clock_of(axis)]
        is_seen = ~np.isnan(np.array([arrivals.y[j] for j in which])).all(axis=2)
        lasts = len(times) - 1 - is_seen[is_seen.any(axis=1), ::-1].argmax(axis=1)
        keys = [(origin, time) for time in times.tolist()]
        census.values.update(dict(zip(keys, is_seen.sum(axis=0).tolist(), strict=True)))
        census.last_values.update(keys[last] for last in lasts.tolist())
    for kind, census in censuses.items():
        start = census.origins.most_common(1)[0][0]
        later = sorted({start, *(time for _, time in census.values if time > start)})
        leap = shortest_leap(census.step, census.is_dated)
        if any(after - before > leap for before, after in pairwise(later)):
            census.longest_pause = _longest_pause(history, np.concatenate(members[kind]))
    return censuses


def _longest_pause(history: History, series: Ints) -> int:
    """Return the longest recent time in which none of some series had a value, or a sale."""
    series = series[:: len(series) // MOST_MEASURED + 1]
    lengths = history.rows.lengths[series]
    counts = np.minimum(lengths, RECENT_ROWS)
    whose, rows = series.repeat(counts), spans(lengths - counts, counts)
    y = history.split(history.rows.at(whose, rows))[0]
    is_seen = (~np.isnan(y) & (y != history.catalog.form.fill)).any(axis=1)
    times = np.unique(history.catalog.times(whose[is_seen], rows[is_seen])[0])
    is_recent = times[:-1] >= history.catalog.times(series, lengths - counts)[0].max()
    return int(np.diff(times)[is_recent].max(initial=0))


def drop_far_rows(arrivals: Arrivals, clocks: Clocks) -> None:
    """Set aside the rows that leap from both the believed times and their own series."""
    for axis, origin, times, which in _timed_groups(arrivals):
        clock = clocks[arrivals.catalog.clock_of(axis)]
        if origin == BEFORE_ALL and len(times) >= FEWEST_FOR_OWN_STEP:
            origin = times[len(times) // 2]
        believed = max(origin, clock.horizon)
        is_far = np.diff(times.clip(believed), prepend=believed) > clock.tolerance
        for j in which if is_far.any() else ():
            arrivals.drop(j, dict.fromkeys(range(is_far.argmax(), len(times)), FAR))


def drop_plans(arrivals: Arrivals, clocks: Clocks) -> None:
    """Drop the rows that only hold the regressors of times to come."""
    for axis, _, times, which in _timed_groups(arrivals):
        now = clocks[arrivals.catalog.clock_of(axis)].now
        n_past = 0 if now is None else int(np.searchsorted(times, now, "right"))
        for j in which if n_past < len(times) else ():
            seen = np.flatnonzero(~np.isnan(arrivals.y[j]).all(axis=1))
            n_old = int(np.searchsorted(times, _own_end(arrivals, j), "right"))
            arrivals.keep(j, np.arange(max(n_past, n_old, int(seen.max(initial=-1)) + 1)))


def _own_end(arrivals: Arrivals, j: int) -> int:
    i, axis = arrivals.series[j], arrivals.axes[j]
    if i is None or axis is None:
        return BEFORE_ALL
    return int(axis.instants(arrivals.catalog.first_step[i] + arrivals.history.rows.lengths[i] - 1))


def steps_missed(history: History, new_lengths: Ints, clocks: Clocks) -> Ints:
    """Count the steps from each series' new end to the time after which it is forecast.

    A series goes with the clock if it stood with the others, or got no new row. One that has always
    ended early, and still gets its rows, keeps its own end.
    """
    catalog, lengths = history.catalog, history.rows.lengths
    due, origins = lengths + catalog.missed, _origins(history)
    for axis, series in _series_by_axis(catalog) if clocks else ():
        clock = clocks[catalog.clock_of(axis)]
        if clock.now is not None:
            series = series[((origins >= clock.before) | (new_lengths == lengths))[series]]
            n_rows = axis.count_until(clock.now) - catalog.first_step[series]
            due[series] = np.maximum(due[series], n_rows)
    return np.maximum(due - new_lengths, 0)
