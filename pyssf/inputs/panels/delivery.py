"""Read an update: which stored rows it sets, which series it leaves out, and which are new."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyssf._limits import check_bytes
from pyssf.inputs.axis import Axis
from pyssf.inputs.model_inputs import ModelInputs, SeriesReader
from pyssf.inputs.new_values import read_new_values, refuse_infinite
from pyssf.inputs.numbers import FLOAT64, Floats, Ints, is_pandas
from pyssf.inputs.observations import Labels, read_index
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.panels.catalog import Catalog
from pyssf.inputs.panels.collection import Collection, split
from pyssf.inputs.panels.covariates import CovariateReader, reader_of_one
from pyssf.inputs.panels.history import ZERO, History
from pyssf.inputs.panels.panel import NO_DESIGN, Panel
from pyssf.inputs.panels.reading import entry_values, read_entries, table_calendar_of, table_times
from pyssf.inputs.ragged import NO_ROWS
from pyssf.inputs.sizes import Covariates
from pyssf.inputs.tables import is_table

if TYPE_CHECKING:
    import pandas as pd

    Times = pd.Index | None

FEW_VALUES = 1000  # of a series, which need no check of their size
FEWEST_FOR_OWN_STEP = 8  # rows of a new series; with fewer, it takes the step of the others


class Delivery(NamedTuple):
    """Stored rows to write, by series and then row. New rows skip none: a gap is a row of NaN."""

    catalog: Catalog  # with any labels that no rule gives
    series: Ints
    rows: Ints
    values: Floats
    may_revise: bool = False
    rejected: Mapping[int, str] = {}  # why a series' rows were left out
    n_taken: int = 1  # series
    newcomers: Panel | None = None


def missing_rows(history: History, series: Ints, counts: Ints) -> tuple[Ints, Ints, Floats]:
    """Return the rows that keep series without labels in step, when new values are left out."""
    catalog = history.catalog
    counts = counts * [catalog.axis(i).labels.index is None for i in series.tolist()]
    check_bytes(8 * int(counts.sum()) * (history.rows.width + 2), "the new rows")
    values = np.full((counts.sum(), history.rows.width), np.nan)
    if (sizes := history.split(values)[2]) is not None:
        sizes[:] = 1
    rows = [np.arange(n, n + c) for n, c in zip(history.rows.lengths[series], counts, strict=True)]
    return series.repeat(counts), np.concatenate([NO_ROWS, *rows]), values


class _Placer:
    """Turns new values into stored rows, for groups of series whose rows have the same times."""

    def __init__(
        self, covariates: CovariateReader, reader: SeriesReader, revise: bool, until: "Times" = None
    ) -> None:
        self.covariates, self.reader, self.revise, self.until = covariates, reader, revise, until
        self.history, self.catalog = covariates.history, covariates.history.catalog
        self.axes, self.axis_of = list(self.catalog.axes), self.catalog.axis_of.copy()
        self.first_step = self.catalog.first_step.copy()
        self.cells = [(NO_ROWS, NO_ROWS, np.empty((0, self.history.rows.width)))]
        self.rejected, self.n_taken = dict[int, str](), 0

    def move_to(self, series: Ints, axis: Axis) -> None:
        """Put some series on another axis."""
        self.axis_of[series] = len(self.axes)
        self.axes.append(axis)

    def add(self, entries: Ints, series: Ints, y: Floats, index: "Times") -> None:
        """Take the values, (series, rows, N), of series that end at one step of one axis."""
        axis, starts = self.axes[self.axis_of[series[0]]], self.first_step[series]
        end = int(starts[0] + self.history.rows.lengths[series[0]])
        try:
            past = range(int(starts.min()), end)
            first, rows = axis.place(past, index, y.shape[1], self.until, self.revise)
            if (is_late := starts > first).any():  # each of those gets its own error
                for part in [~is_late, *(starts == start for start in np.unique(starts[is_late]))]:
                    self.add(entries[part], series[part], y[part], index)
                return
            later = None if rows.index is None else rows.index[end - first :]
            longer, stop = axis.followed_by(end, later), max(first + rows.count, end)
            for start in () if self.reader.covers_all_times else np.unique(starts).tolist():
                self.reader.check(stop - start, longer.between(start, stop))
        except ValueError as error:
            self.rejected |= dict.fromkeys(series.tolist(), str(error))
            return
        if rows.count == 0:
            return

        n_old, history, N = end - first, self.history, y.shape[2]
        values = np.full((len(series), rows.count, history.rows.width), np.nan)
        values[:, n_old:, :N] = self.catalog.form.fill
        values[:, rows.given, :N] = y
        numbers = first - starts[:, None] + np.arange(rows.count)
        is_written = np.arange(rows.count) >= n_old
        is_written[rows.given] = True
        is_read, purpose = np.ones(len(series), bool), "old" if rows.count <= n_old else "new"
        if purpose == "old":
            stored = history.rows.at(series.repeat(rows.count), numbers.ravel())
            values[..., N:] = stored.reshape(values.shape)[..., N:]
        faults = self.covariates.fill(values, entries, series, rows, numbers[:, 0], purpose)
        if faults:
            self.rejected |= faults
            is_read = ~np.isin(series, [*faults])
        if longer is not axis:
            self.move_to(series[is_read], longer)
        kept = np.ix_(is_read, is_written)
        whose = series[is_read].repeat(np.count_nonzero(is_written))
        self.cells.append((whose, numbers[kept].ravel(), values[kept].reshape(-1, values.shape[2])))
        self.n_taken += int(np.count_nonzero(is_read))

    def delivery(self, newcomers: Panel | None = None) -> Delivery:
        """Collect the rows."""
        series, rows, values = map(np.concatenate, zip(*self.cells, strict=True))
        order, catalog = np.argsort(series, kind="stable"), self.catalog
        if len(self.axes) > len(catalog.axes):
            axes = tuple(self.axes)
            moved = replace(catalog, axes=axes, axis_of=self.axis_of, first_step=self.first_step)
            catalog = Catalog.concat([moved.take(np.arange(len(catalog.ids)))])
        cells, rejected = (series[order], rows[order], values[order]), sorted(self.rejected.items())
        return Delivery(catalog, *cells, self.revise, dict(rejected), self.n_taken, newcomers)


def read_one(
    history: History, reader: SeriesReader, y: object, given: Covariates, revise: bool
) -> Delivery:
    """Read an update of a single fit. A fault is raised."""
    if revise:
        history.require_past()
    values, index = read_new_values(y, history.catalog.axes[0].labels, history.n_series)
    placer = _Placer(reader_of_one(history, given), reader, revise)
    if len(values):
        placer.add(ZERO, ZERO, values[None], index)
    if placer.rejected:
        raise ValueError(placer.rejected[0])
    return placer.delivery()


@with_pandas_lock
def _on_calendar(
    catalog: Catalog, given: Collection, all_times: "Times"
) -> "tuple[Collection, Times]":
    """Move new rows to the batch's steps. For zeros, add absent series and return the last time."""
    form = catalog.form
    given, times = table_times(given) if form.has_calendar else (given, None)
    times = all_times if form.has_calendar and all_times is not None else times
    if times is None or not len(times):
        return given, None
    indexes = list(given.indexes)
    if form.frequency is not None and str(form.frequency).upper() != "W":
        calendar = table_calendar_of(form, times)
        distinct = {id(index): index for index in indexes if index is not None}
        moved = {key: calendar.moved(index) for key, index in distinct.items() if not index.hasnans}
        indexes, times = [moved.get(id(index), index) for index in indexes], calendar.snapped
    if form.absent != "zero":
        return replace(given, indexes=indexes), None
    present = {catalog.ids.position(key) for key in given.ids}
    absent = [key for i, key in enumerate(catalog.ids) if i not in present]
    absent = [] if given.form.kind == "list" else absent
    return replace(given, indexes=indexes).with_empty(absent, times[:0]), times[-1:]


def _as_entries(series: Any) -> object:
    """Read a single new value for each series as a series of one."""
    if is_pandas(series) and series.ndim == 1 and series.index.nlevels == 1:  # a value for each id
        is_row = hasattr(series.name, "year")  # of a table with dates
        return series.to_frame().T if is_row else {key: [value] for key, value in series.items()}
    if np.ndim(series[0] if isinstance(series, list | np.ndarray) and len(series) else [0]) == 0:
        return [[value] if np.ndim(value) == 0 and value is not None else value for value in series]
    return series


def _as_rows(entry: Any, series: tuple[Hashable, ...]) -> tuple[Floats, bool]:
    """Read new values. Returns whether they were the one row of joint series, without a label."""
    is_vector = type(entry) is np.ndarray and entry.ndim == len(series) == 1
    if is_vector and entry.dtype is FLOAT64 and entry.size < FEW_VALUES:
        return entry, False
    if entry is None or not np.size(entry):
        return np.empty((0, len(series)) if series[1:] else 0), False
    if isinstance(entry, Mapping):
        return entry_values({name: np.atleast_1d(entry[name]) for name in entry}, series), False
    if not series[1:]:
        return entry_values(np.atleast_1d(entry), series), False
    if np.ndim(entry) != 1:
        return entry_values(entry, series), False
    return entry_values(entry.to_frame().T if is_pandas(entry) else [entry], series), True


def _count_rows(entry: Any, is_joint: bool) -> int:
    """Count the times in new values that could not be read."""
    is_one_row = isinstance(entry, str) or not hasattr(entry, "__len__")
    return 1 if is_one_row or (is_joint and np.ndim(entry) < 2) else len(entry)


class _Newcomers:
    """Reads the series that a batch lacks, onto its usual steps unless they show others."""

    def __init__(self, model: ModelInputs, catalog: Catalog, until: "Times") -> None:
        self.model, self.catalog, self.until = model, catalog, until

    @cached_property
    def usual(self) -> Axis | None:
        """The axis with a rule that most series lie on."""
        counts = np.bincount(self.catalog.axis_of, minlength=len(self.catalog.axes))
        by_count = (self.catalog.axes[i] for i in np.argsort(-counts, kind="stable").tolist())
        return next((axis for axis in by_count if axis.has_rule), None)

    def place(self, index: "pd.Index") -> tuple[Labels, object]:
        """Return the labels of a series with this index, and the rows among them that it has."""
        from pyssf.inputs import dates

        form, times = self.catalog.form, dates.as_times(index)
        if self.usual is None and form.frequency is not None:
            whole = times if self.until is None else times.union(self.until)
            return table_calendar_of(form, whole).place(times)
        try:
            if self.usual and dates.is_timed(times):
                calendar = self.usual.labels.calendar
                first = dates.restarted(times[:1], self.usual.between(0, 2).index)
                placed, given = dates.place(times, first, calendar, self.until)
                is_dense = len(times) < FEWEST_FOR_OWN_STEP or len(placed) < 2 * len(times)
                if form.has_calendar or is_dense:
                    return Labels(True, placed, [None], None, calendar), given
        except ValueError:
            if form.has_calendar:
                raise
        return read_index(index, self.model._reader().date_policy)

    def read(self, given: Collection) -> Panel:
        """Read series as entries of their own."""
        catalog = self.catalog
        like = catalog.design if len(catalog.unread) < len(catalog.ids) else None
        observations, design = catalog.observations, like or NO_DESIGN
        pieces, errors = read_entries(self.model, given, observations, self.place, design)
        return Panel.of(catalog.form, given.ids, pieces, errors, observations, like)


def _positions(catalog: Catalog, ids: list[Hashable], by_id: bool, add: bool) -> list[int | None]:
    """Find each new series in the catalog."""
    count = len(catalog.ids)
    if by_id:
        positions = [*map(catalog.ids.position, ids)]
    elif len(ids) < count or (len(ids) > count and not add):
        raise ValueError(f"there are {len(ids)} new series; expected {count}")
    else:
        positions = [j if j < count else None for j in range(len(ids))]
    if None in positions and not add:
        unknown = ids[positions.index(None)]
        raise ValueError(f"the batch has no series {unknown!r}; add=True takes new series in")
    return positions


def read_many(
    history: History,
    model: ModelInputs,
    reader: SeriesReader,
    series: object,
    given: Covariates,
    revise: bool,
    add: bool,
    times: "Times" = None,
) -> Delivery:
    """Read an update, or a part of one with all its `times`. Bad series are left out."""
    catalog, series = history.catalog, _as_entries(series)
    is_long = catalog.form.kind == "long" and is_table(series)
    asked = catalog.form if is_long else replace(catalog.form, columns=(None, None, None))
    size, names = given.size(catalog.observations.family), catalog.observations.series
    came = split(series, given.x, asked, lambda others: list(catalog.design.x_columns), size)
    entries, until = _on_calendar(catalog, came, times)
    by_id = came.form.kind != "list" or hasattr(series, "keys")
    positions = _positions(catalog, entries.ids, by_id, add)
    covariates = CovariateReader(history, entries.x_of, entries.size_of)
    placer = _Placer(covariates, reader, revise, until)
    newcomers, unknown = _Newcomers(model, catalog, until), []

    groups: dict[tuple[int, int, int, int], tuple[Times, list[int], list[int], list[Floats]]] = {}
    axis_of, lengths = catalog.axis_of.tolist(), history.rows.lengths.tolist()
    ends = (catalog.first_step + history.rows.lengths).tolist()
    each = zip(positions, entries.values, entries.indexes, strict=True)
    for j, (i, entry, index) in enumerate(each):
        if i is None or i in catalog.unread:
            if add and j < len(came.ids) and entry is not None:
                unknown.append(j)
            continue
        try:
            y, is_one_row = _as_rows(entry, names)
            index, axis = None if is_one_row else index, catalog.axes[axis_of[i]]
            if lengths[i] == 1 and axis.labels.index is not None and not axis.has_rule:
                adopted = newcomers.place(axis.labels.index)[0].between(0, 1)
                placer.move_to(np.array([i]), Axis(adopted))
                axis_of[i] = int(placer.axis_of[i])
        except ValueError as error:
            placer.rejected[i] = str(error)
            continue
        if len(y) or until is not None:
            group = groups.setdefault((axis_of[i], ends[i], id(index), len(y)), (index, [], [], []))
            group[1].append(j)
            group[2].append(i)
            group[3].append(y)
    for (*_, count), (index, which, whose, ys) in groups.items():
        _add_finite(placer, np.array(which), np.array(whose), ys, (count, len(names)), index)

    if placer.rejected and not revise:
        entry_of, left_out = dict(zip(positions, entries.values, strict=True)), [*placer.rejected]
        counts = np.array([_count_rows(entry_of[i], len(names) > 1) for i in left_out])
        placer.cells.append(missing_rows(history, np.array(left_out), counts))
    return placer.delivery(newcomers.read(entries.take(unknown)) if unknown else None)


def _add_finite(
    placer: _Placer,
    entries: Ints,
    series: Ints,
    ys: list[Floats],
    shape: tuple[int, int],
    index: "Times",
) -> None:
    """Place a group's values, but for those of the series that have an infinite one."""
    y = np.concatenate(ys).reshape(len(ys), *shape)
    is_finite = ~np.isinf(y).any(axis=(1, 2))
    for j in np.flatnonzero(~is_finite).tolist():
        try:
            refuse_infinite(y[j])
        except ValueError as error:
            placer.rejected[int(series[j])] = str(error)
    if is_finite.any():
        placer.add(entries[is_finite], series[is_finite], y[is_finite], index)
