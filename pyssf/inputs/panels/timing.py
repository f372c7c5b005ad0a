"""Hold an update to the clocks: set far rows aside, and see which series have missed out."""

from collections import Counter
from collections.abc import Hashable, Mapping

import numpy as np

from pyssf.inputs.numbers import Ints
from pyssf.inputs.panels.arrivals import Arrivals
from pyssf.inputs.panels.census import last_rows, origins_of, series_by_axis, timed_groups
from pyssf.inputs.panels.clock import BEFORE_ALL, Clock
from pyssf.inputs.panels.history import History

Clocks = Mapping[Hashable, Clock]

FEWEST_FOR_OWN_STEP = 8  # rows of a new series; with fewer, it takes the steps of the others
FAR = (
    "the time lies far beyond the others. If that is no mistake, give empty rows for the times "
    "between"
)


def drop_far_rows(arrivals: Arrivals, clocks: Clocks) -> None:
    """Set aside the rows that leap from both the believed times and their own series."""
    for axis, origin, times, which in timed_groups(arrivals):
        clock = clocks[arrivals.catalog.clock_of(axis)]
        if origin == BEFORE_ALL and len(times) >= FEWEST_FOR_OWN_STEP:
            origin = times[len(times) // 2]
        believed = max(origin, clock.horizon)
        is_far = np.diff(times.clip(believed), prepend=believed) > clock.tolerance
        for j in which if is_far.any() else ():
            arrivals.drop(j, dict.fromkeys(range(is_far.argmax(), len(times)), FAR))


def drop_plans(arrivals: Arrivals, clocks: Clocks) -> None:
    """Drop a table's empty rows for times to come, such as those of a plan of regressors.

    A table of nothing but empty cells says that those values are missing.
    """
    history, kind = arrivals.history, arrivals.came.form.kind
    may_be_plan = (kind == "long" and history.rows.width > history.n_series) or arrivals.rejections
    for axis, _, times, which in timed_groups(arrivals) if kind != "list" else ():
        now = clocks[arrivals.catalog.clock_of(axis)].now
        if now is None and not may_be_plan:
            continue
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


def steps_missed(history: History, series: Ints, rows: Ints, clocks: Clocks) -> Ints:
    """Count the steps from each series' end, once it has some rows, to its origin.

    A series goes with the clock if it stood with the others, or got no new row. One that has always
    ended early, and still gets its rows, keeps its own end.
    """
    catalog, lengths, origins = history.catalog, history.rows.lengths, origins_of(history)
    reached = np.zeros_like(lengths)
    np.maximum.at(reached, series, rows + 1)
    due = np.maximum(lengths + catalog.missed, reached)
    for axis, alike in series_by_axis(catalog) if clocks else ():
        clock = clocks[catalog.clock_of(axis)]
        if clock.now is not None:
            alike = alike[((origins >= clock.before) | (reached <= lengths))[alike]]
            n_rows = axis.count_until(clock.now) - catalog.first_step[alike]
            due[alike] = np.maximum(due[alike], n_rows)
    return np.asarray(due - np.maximum(lengths, reached))


def steps_missed_without(history: History, series: Ints, rows: Ints) -> Ints:
    """Count them once some rows are withdrawn. A series that those had put ahead falls back."""
    catalog, lengths, origins = history.catalog, history.rows.lengths, origins_of(history)
    missed, by_clock = catalog.missed.copy(), dict[Hashable, Counter[int]]()
    for axis, alike in series_by_axis(catalog):
        by_clock.setdefault(catalog.clock_of(axis), Counter()).update(origins[alike].tolist())
    for i in np.unique(series).tolist():
        if (axis := catalog.axis(i)).has_rule:
            counts = by_clock[catalog.clock_of(axis)]
            usual = max(counts, key=lambda origin: (counts[origin], -origin))
            is_seen = last_rows(history, np.array([i]), lengths[i])[2][0]
            is_seen[rows[series == i]] = False
            n_rows = max(
                axis.count_until(usual) - catalog.first_step[i],
                np.flatnonzero(is_seen).max(initial=0) + 1,
            )
            if rows[series == i].max() >= n_rows:
                missed[i] = min(missed[i], n_rows - lengths[i])
    return missed
