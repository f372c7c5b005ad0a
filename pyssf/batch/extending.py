"""Add later observations to a panel, revise earlier ones, and read the series that it lacks."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyssf.api.estimable import Estimable
from pyssf.families.base import read_family
from pyssf.inputs.numbers import Floats, Ints, is_pandas
from pyssf.inputs.observations import Labels, read_index
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.panels.collection import Collection, split
from pyssf.inputs.panels.panel import NO_DESIGN, Panel, Piece
from pyssf.inputs.panels.reading import (
    entry_values,
    once,
    read_entries,
    sizes_for,
    table_calendar_of,
    table_times,
)
from pyssf.inputs.regressors import Rows
from pyssf.inputs.sample import joined
from pyssf.inputs.sizes import Covariates
from pyssf.inputs.tables import is_table
from pyssf.inputs.timeline import NEEDS_LABELS, Timeline, overlaid

FEWEST_FOR_OWN_STEP = 8  # rows of a new series; with fewer, it takes the step of the others
LONGEST_LEAP = 100, 10  # times, and years


class Intake(NamedTuple):
    """What an update brought, by position in the panel."""

    panel: Panel
    rejected: dict[int, str]
    revised: dict[int, Ints]  # the rows that have changed
    n_taken: int  # series
    newcomers: Panel


@with_pandas_lock
def _on_calendar(panel: Panel, found: Collection, all_times: Any) -> tuple[Collection, Any]:
    """Move new rows to the batch's steps. For zeros, also return the last, and add idle series."""
    found, times = table_times(found) if panel.form.has_calendar else (found, None)
    times = all_times if panel.form.has_calendar and all_times is not None else times
    if times is None or not len(times):
        return found, None
    indexes = list(found.indexes)
    if panel.form.frequency is not None and str(panel.form.frequency).upper() != "W":
        calendar = table_calendar_of(panel.form, times)
        moved = {id(own): calendar.moved(own) for own in indexes if not own.hasnans}
        indexes, times = [moved.get(id(own), own) for own in indexes], calendar.snapped
    if panel.form.absent != "zero":
        return replace(found, indexes=indexes), None
    taken = {panel.position(key) for key in found.ids}
    idle = [key for i, key in enumerate(panel.ids) if i not in taken and found.form.kind != "list"]
    n_given, nothing = len(found.ids), panel.y[:0]
    return replace(
        found,
        ids=[*found.ids, *idle],
        values=[*found.values, *[nothing] * len(idle)],
        indexes=[*indexes, *[times[:0]] * len(idle)],
        x_of=lambda j: found.x_of(j) if j < n_given else None,
        size_of=lambda j: found.size_of(j) if j < n_given else None,
    ), times[-1:]


def _as_entries(series: Any) -> object:
    """Read a single new value for each series as a series of one."""
    if is_pandas(series) and series.ndim == 1 and series.index.nlevels == 1:  # a value for each id
        is_row = hasattr(series.name, "year")  # of a table with dates
        return series.to_frame().T if is_row else {key: [value] for key, value in series.items()}
    if np.ndim(series[0] if isinstance(series, list | np.ndarray) and len(series) else [0]) == 0:
        return [[value] if np.ndim(value) == 0 and value is not None else value for value in series]
    return series


def _as_rows(entry: Any, series: tuple[object, ...]) -> tuple[Floats, bool]:
    """Read new values. Returns whether they were the one row of joint series, without a label."""
    if isinstance(entry, Mapping):
        entry = {name: np.atleast_1d(own) for name, own in entry.items()}
        return entry_values(entry, series), False
    if not series[1:]:
        return entry_values(np.atleast_1d(entry), series), False
    if np.ndim(entry) != 1:
        return entry_values(entry, series), False
    return entry_values(entry.to_frame().T if is_pandas(entry) else [entry], series), True


def changed_rows(old: Floats, new: Floats) -> Ints:
    """Find where values differ. Two missing ones do not."""
    differs = (old != new) & ~(np.isnan(old) & np.isnan(new))
    return np.flatnonzero(differs.any(axis=1) if differs.ndim > 1 else differs)


def _check_leap(last: Any, later: Any, given: Any) -> None:
    """Refuse a mistyped year, after which every true row would pass for a revision."""
    if len(later) <= LONGEST_LEAP[0] or not hasattr(last, "year"):
        return
    times = later[given[given >= 0]]
    years = np.diff(times.year, prepend=last.year)
    if (years >= LONGEST_LEAP[1]).any():
        raise ValueError(
            f"a row for {times[years.argmax()]} comes {years.max()} years after the one before it. "
            "If that is no mistake, give empty rows for the times between"
        )


def with_missing_rows(old: Piece, count: int) -> Piece:
    """Keep a series without labels in step, when its new values are left out."""
    if old.labels.index is not None or not count:
        return old

    def padded(values: Any, fill: float) -> Any:
        return None if values is None else joined(values, np.full((count, *values.shape[1:]), fill))

    return old._replace(y=padded(old.y, np.nan), x=padded(old.x, np.nan), size=padded(old.size, 1))


class _Extender:
    """Continues the entries of a panel. Work on dates is slow, so equal ones share it."""

    def __init__(
        self, model: Estimable, panel: Panel, found: Collection, revise: bool, times: Any
    ) -> None:
        self.model, self.panel, self.revise, self.reader = model, panel, revise, model._reader()
        self.found, self.until = _on_calendar(panel, found, times)
        self.placed: dict[Hashable, tuple[int, Rows, Labels]] = {}

    @cached_property
    def usual(self) -> Timeline | None:
        """The rule of most series' labels."""
        counts = Counter(map(id, self.panel.labels))
        distinct = {id(own): own for own in self.panel.labels}
        ruled = (distinct[key] for key, _ in counts.most_common() if distinct[key].has_rule)
        return next(map(Timeline.after, ruled), None)

    def place_newcomer(self, index: Any) -> tuple[Labels, object]:
        """Put a series on the usual steps, unless it shows others."""
        from pyssf.inputs.dates import as_times, is_timed

        is_shared, times = self.panel.form.has_calendar, as_times(index)
        if self.usual is None and self.panel.form.frequency is not None:
            whole = times if self.until is None else times.union(self.until)
            return table_calendar_of(self.panel.form, whole).place(times)
        try:
            if self.usual and is_timed(times):
                timeline = self.usual.restarted(times[:1])
                rows = timeline.rows(times, len(times), self.until)
                if is_shared or len(times) < FEWEST_FOR_OWN_STEP or rows.count < 2 * len(times):
                    return Labels(
                        True, rows.index, [None], None, timeline.origin.calendar
                    ), rows.given
        except ValueError:
            if is_shared:
                raise
        return read_index(index, self.reader.date_policy)

    def _place(self, labels: Labels, index: Any, count: int) -> tuple[int, Rows, Labels]:
        """Return the row that the new ones are counted from, those rows, and all the labels."""
        if labels.index is None:
            return 0, Timeline.after(labels).rows(index, count, self.until), labels
        from pyssf.inputs import dates

        n = len(labels.index)
        if n == 1 and not labels.has_rule:
            labels = self.place_newcomer(labels.index)[0].between(0, 1)
        timeline, first = Timeline.after(labels), n
        try:
            rows = timeline.rows(index, count, self.until)
        except ValueError:
            if not self.revise:
                raise
            rows, first = timeline.rewound(labels).rows(index, count, self.until), 0
        later = rows.index[n - first :]
        if self.revise and rows.given is not ...:
            _check_leap(labels.index[-1], later, rows.given - (n - first))
        longer = (
            dates.appended(labels.index, labels.calendar, later) if len(later) else labels.index
        )
        return first, rows, replace(labels, index=longer, spelling=None)

    def extended(self, old: Piece, j: int) -> Piece | None:
        """Return an entry with the jth new values, or None if there is nothing to add."""
        found, n, new, index = self.found, len(old.y), old.y[:0], self.found.indexes[j]
        if found.values[j] is not None and np.size(found.values[j]):
            new, is_one_row = _as_rows(found.values[j], self.panel.observations.series)
            index = None if is_one_row else index
        elif self.until is None:
            return None
        if self.revise and (index is None or old.labels.index is None):
            raise ValueError(NEEDS_LABELS)
        key = id(old.labels), id(index), len(new)
        first, rows, labels = once(self.placed, key, self._place, old.labels, index, len(new))
        first = n if old.labels.index is None else first
        if rows.count == 0:
            return None
        if np.isinf(new).any():
            raise ValueError("a new value is infinite; expected a finite one, or NaN")
        self.reader.check(first + rows.count, labels)
        y, x, size = rows.spread(new, self.panel.form.fill), found.x_of(j), found.size_of(j)
        is_past = first + rows.count <= n
        if first < n and self.panel.form.absent == "zero":  # old rows need no regressors again
            y[:n] = rows.spread(new)[:n]
        y, x = (y, None) if is_past and x is None else old.design.beside(y, first, rows, x)
        if size is not None or not is_past:
            size = sizes_for(self.panel.observations, size, rows, y, old)
        pairs = (old.y, y), (old.x, x), (old.size, size)
        y_, x, size = (joined(*own) if first == n else overlaid(*own, rows.given) for own in pairs)
        assert y_ is not None
        return Piece(y_, x, labels, old.design, size)

    def newcomers(self, which: list[int]) -> Panel:
        """Read some of the new series as entries of their own."""
        found, panel = self.found, self.panel
        own = replace(
            found,
            ids=[found.ids[j] for j in which],
            values=[found.values[j] for j in which],
            indexes=[found.indexes[j] for j in which],
            x_of=lambda k: found.x_of(which[k]),
            size_of=lambda k: found.size_of(which[k]),
        )
        like = panel.designs[0] if panel.designs else NO_DESIGN
        pieces, errors = read_entries(
            self.model, own, panel.observations, self.place_newcomer, like
        )
        return panel.with_pieces(own.ids, pieces, errors)


def _positions(panel: Panel, found: Collection, by_id: bool, add: bool) -> list[int | None]:
    """Find each new series in the panel."""
    if not by_id and (
        len(found.ids) < len(panel.ids) or (len(found.ids) > len(panel.ids) and not add)
    ):
        raise ValueError(f"there are {len(found.ids)} new series; expected {len(panel.ids)}")
    positions = [
        panel.position(key) if by_id else j if j < len(panel.ids) else None
        for j, key in enumerate(found.ids)
    ]
    if None in positions and not add:
        unknown = found.ids[positions.index(None)]
        raise ValueError(f"the batch has no series {unknown!r}; add=True takes new series in")
    return positions


def extend(
    model: Estimable,
    panel: Panel,
    series: Any,
    given: Covariates,
    revise: bool,
    add: bool,
    times: Any = None,
) -> Intake:
    """Read an update, or a part of one with all its `times`. Bad rows are left out."""
    series = _as_entries(series)
    is_long = panel.form.kind == "long" and is_table(series)
    asked = panel.form if is_long else replace(panel.form, columns=(None, None, None))
    size = given.size(read_family(panel.observations.family))
    found = split(series, given.x, asked, lambda others: list(panel.x_columns), size)
    extender, n_given = _Extender(model, panel, found, revise, times), len(found.ids)
    by_id = found.form.kind != "list" or hasattr(series, "keys")
    pieces = [*map(panel.piece, range(len(panel.ids)))]
    rejected, revised, unknown, n_taken = {}, {}, [], 0
    for j, i in enumerate(_positions(panel, extender.found, by_id, add)):
        if i is None or (i in panel.errors and panel.is_unread(i)):
            unknown += [j] if add and j < n_given and found.values[j] is not None else []
            continue
        old = pieces[i]
        try:
            longer = extender.extended(old, j)
        except ValueError as error:
            rejected[i] = str(error)
            if old.labels.index is None and not revise:
                pieces[i] = with_missing_rows(old, _count_rows(found.values[j], old))
            continue
        if longer is not None:
            pieces[i], n_taken = longer, n_taken + 1
            if revise and len(rows := changed_rows(old.y, longer.y[: len(old.y)])):
                revised[i] = rows
    longer_panel = panel.with_pieces(panel.ids, pieces, dict(panel.errors))
    return Intake(longer_panel, rejected, revised, n_taken, extender.newcomers(unknown))


def _count_rows(entry: Any, old: Piece) -> int:
    """Count the times in new values that could not be read."""
    is_one_row = isinstance(entry, str) or not hasattr(entry, "__len__")
    return 1 if is_one_row or (old.y.ndim > 1 and np.ndim(entry) < 2) else len(entry)
