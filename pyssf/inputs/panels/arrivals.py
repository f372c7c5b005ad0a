"""The rows of an update by series, judged as far as that needs no stored value."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from pyssf._errors import SizeLimitError
from pyssf.inputs.axis import Axis
from pyssf.inputs.numbers import FLOAT64, Floats, Ints, as_floats, is_pandas
from pyssf.inputs.panels.by_series import narrowed, numbers_beside_y
from pyssf.inputs.panels.cells import read_cells
from pyssf.inputs.panels.collection import Collection, Entry
from pyssf.inputs.panels.history import History
from pyssf.inputs.panels.reading import entry_values
from pyssf.inputs.panels.rejections import NO_TIME, Rejection, spelled
from pyssf.inputs.ragged import NO_ROWS

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")

FEW_VALUES = 1000  # of a series, which need no check of their size
NO_LABELS = None, None, None
INFINITE = "the new y is infinite; expected a finite value, or NaN"
CONFLICT = "another row has the same time and other values"


def _as_rows(entry: Entry, series: tuple[Hashable, ...]) -> tuple[Floats, bool]:
    """Read new values as (n, N). Also tells whether they were one row of joint series."""
    is_vector = type(entry) is np.ndarray and entry.ndim == len(series) == 1
    if is_vector and entry.dtype is FLOAT64 and entry.size < FEW_VALUES:
        return entry[:, None], False
    if entry is None or not np.size(entry):
        return np.empty((0, len(series))), False
    is_one_row = bool(series[1:]) and not isinstance(entry, Mapping) and np.ndim(entry) == 1
    if isinstance(entry, Mapping):
        entry = {name: np.atleast_1d(entry[name]) for name in entry}
    elif is_one_row:
        entry = entry.to_frame().T if is_pandas(entry) else [entry]
    elif not series[1:]:
        entry = np.atleast_1d(entry)
    return entry_values(entry, series).reshape(-1, len(series)), is_one_row


def _count_rows(entry: Entry, is_joint: bool) -> int:
    """Count the times in new values that could not be read."""
    is_one_row = isinstance(entry, str) or not hasattr(entry, "__len__")
    return 1 if is_one_row or (is_joint and np.ndim(entry) < 2) else len(entry)


class Arrivals:
    """Entry j has the values `y[j]` at the labels `index[j]`. Equal labels are one object.

    `times[j]` has the labels as instants, rising and distinct; or is None if the rows go by
    position. A row with a bad value stays as a blank, and one with a bad time is dropped.
    """

    def __init__(self, history: History, came: Collection, series: list[int | None]) -> None:
        """Read entries, each for the stored series at a position, or for a new one."""
        self.history, self.catalog, self.came, self.series = history, history.catalog, came, series
        self.y: list[Floats] = []
        self.index: list[pd.Index | None] = []
        self.times: list[Ints | None] = []
        self.kept = dict[int, Ints]()  # for the entries that have lost rows: those that are left
        self.rejections = list(came.rejections)
        self._shared: dict[Hashable, Any] = {}
        axes = [*self.catalog.axes, self.catalog.usual_axis]
        numbers = [*self.catalog.axis_of.tolist(), -1]
        self.axes: list[Axis | None] = [axes[numbers[-1 if i is None else i]] for i in series]
        labels = {
            (id(index), id(axis)): (index, axis)
            for index, axis in zip(came.indexes, self.axes, strict=True)
        }
        self._labels = {key: self._read_labels(*pair) for key, pair in labels.items()}
        for j, (entry, index) in enumerate(zip(came.values, came.indexes, strict=True)):
            self._read(j, entry, index)
        if np.isinf(np.concatenate([np.empty((0, history.n_series)), *self.y])).any():
            for j, y in enumerate(self.y):
                self.blank(
                    j, dict.fromkeys(np.flatnonzero(np.isinf(y).any(axis=1)).tolist(), INFINITE)
                )
        distinct = {id(times): times for times in self.times if times is not None}
        unordered = {key for key, times in distinct.items() if not _rises(times)}
        for j in [j for j, times in enumerate(self.times) if id(times) in unordered]:
            self._put_in_order(j)

    def _once(self, key: Hashable, work: Callable[..., T], *arguments: object) -> T:
        """Do work on labels once for all series. The arguments are kept, so their ids stay."""
        if key not in self._shared:
            self._shared[key] = work(*arguments), arguments
        result: T = self._shared[key][0]
        return result

    def _read(self, j: int, entry: Entry, index: "pd.Index | None") -> None:
        names, faults, texts = self.catalog.observations.series, dict[int, str](), dict[int, str]()
        try:
            y, is_one_row = _as_rows(entry, names)
        except SizeLimitError as error:
            self.rejections.append(Rejection(self.came.ids[j], str(error)))
            y, is_one_row = np.empty((0, len(names))), True
        except ValueError as error:
            y, is_one_row, faults, texts = self._read_cells(entry, str(error))
        index, times, fault = NO_LABELS if is_one_row else self._labels[id(index), id(self.axes[j])]
        self.y.append(y)
        self.index.append(index)
        self.times.append(times)
        if faults:
            self._report(j, faults, texts)
        if fault:
            self.drop(j, dict.fromkeys(range(len(y)), fault))

    def _read_cells(
        self, entry: Entry, fault: str
    ) -> tuple[Floats, bool, dict[int, str], dict[int, str]]:
        """Read what can be read of a single series. Also returns the others' faults and texts."""
        N = self.history.n_series
        count = _count_rows(entry, N > 1)
        if N > 1 or np.size(cells := np.asarray(entry, object)) != count:
            is_one_row = N > 1 and np.ndim(entry) == 1
            return np.full((count, N), np.nan), is_one_row, dict.fromkeys(range(count), fault), {}
        y, unread = read_cells(cells)
        faults = {row: f"y is {text!r}; expected a number" for row, text in unread.items()}
        return as_floats("y", y).reshape(-1, 1), False, faults, unread

    def _read_labels(
        self, index: "pd.Index | None", axis: Axis | None
    ) -> "tuple[pd.Index | None, Ints | None, str | None]":
        """Return labels in the form of an axis, their instants, and any fault of them all."""
        if index is None or axis is None or not axis.has_rule:
            return index, None, None
        from pyssf.inputs import dates, instants

        try:
            times = instants.comparable(index, axis.labels.index, self.catalog.form.frequency)
        except ValueError as error:
            return index, None, str(error)
        if times is not None:
            return times, instants.instants_of(times), None
        is_wrong = self.came.form.kind == "long" and axis.is_timed
        first = dates.short(axis.labels.index[0])
        return index, None, f"the time is not of the kind of {first}" if is_wrong else None

    def _put_in_order(self, j: int) -> None:
        """Sort an entry by time. Rows with one time count once, unless they disagree."""
        undated = np.flatnonzero(self.times[j] == NO_TIME)
        self.drop(j, dict.fromkeys(undated.tolist(), "the row has no time"))
        y, times = self.y[j], self.times[j]
        if times is None or not len(times):
            return
        count, kept = len(self.came.values[j]), self.kept.get(j, slice(None))
        beside = [numbers_beside_y(of(j), count) for of in (self.came.x_of, self.came.size_of)]
        cells = np.hstack([y, *(columns[kept] for columns in beside)])
        order = np.lexsort((np.isnan(cells).sum(axis=1), times))  # the fullest row comes first
        is_first = np.append(True, np.diff(times[order]) > 0)
        starts = np.flatnonzero(is_first)
        largest = np.fmax.reduceat(cells[order], starts)
        disagree = np.asarray((np.fmin.reduceat(cells[order], starts) < largest).any(axis=1))
        rivals = order[disagree[is_first.cumsum() - 1]].tolist()
        self._report(j, dict.fromkeys(rivals, CONFLICT), {k: spelled(cells[k]) for k in rivals})
        self.keep(j, order[starts])
        self.y[j] = np.where(disagree[:, None], np.nan, largest[:, : y.shape[1]])

    def _report(self, j: int, faults: Mapping[int, str], texts: Mapping[int, str] = {}) -> None:
        i, axis, times, rows = self.series[j], self.axes[j], self.times[j], [*faults]
        when, is_date = np.full(len(rows), NO_TIME), axis is not None and axis.is_dated
        if times is not None:
            when = times[rows]
        elif i is not None and rows and self.index[j] is None:
            first = self.history.rows.lengths[i] + self.catalog.missed[i]
            when = self.catalog.times(np.full(len(rows), i), first + np.array(rows))[0]
        for row, time in zip(rows, when.tolist(), strict=True):
            value = texts.get(row) or spelled(self.y[j][row])
            self.rejections.append(Rejection(self.came.ids[j], faults[row], value, time, is_date))

    def blank(self, j: int, faults: Mapping[int, str]) -> None:
        """Set the values of some rows aside, with the reason for each. Their times stay."""
        if faults:
            self._report(j, faults)
            self.y[j] = self.y[j].copy()
            self.y[j][[*faults]] = np.nan

    def drop(self, j: int, faults: Mapping[int, str]) -> None:
        """Set some rows aside, with their times."""
        if faults:
            self._report(j, faults)
            self.keep(j, np.delete(np.arange(len(self.y[j])), [*faults]))

    def keep(self, j: int, rows: Ints) -> None:
        """Keep only some rows of an entry, in this order."""
        self.kept[j] = self.kept[j][rows] if j in self.kept else rows
        self.y[j], labels = self.y[j][rows], (self.index[j], self.times[j])
        key = id(labels[0]), id(labels[1]), rows.tobytes()
        self.index[j], self.times[j] = self._once(key, _take, labels, rows)

    def add_empty(self, series: Iterable[int]) -> None:
        """Add entries without rows, for some stored series."""
        ids, N = [], self.history.n_series
        for i in series:
            axis = self.catalog.axis(i)
            ids.append(self.catalog.ids[i])
            self.series.append(i)
            self.axes.append(axis)
            self.y.append(np.empty((0, N)))
            self.index.append(self._once(("empty", id(axis)), _no_labels, axis))
            self.times.append(NO_ROWS)
        self.came = self.came.with_empty(ids, None)

    def collection(self) -> Collection:
        """Return the rows that are left, with their regressors and sizes."""
        came = self.came
        kept = {j: (_count_rows(came.values[j], False), rows) for j, rows in self.kept.items()}
        x_of, size_of = narrowed(came.x_of, kept), narrowed(came.size_of, kept)
        return replace(came, values=self.y, indexes=self.index, x_of=x_of, size_of=size_of)


def _rises(times: Ints) -> bool:
    return bool((times[1:] > times[:-1]).all() and (times[:1] != NO_TIME).all())


def _take(labels: tuple[Any, Any], rows: Ints) -> tuple[Any, ...]:
    return tuple(None if each is None else each[rows] for each in labels)


def _no_labels(axis: Axis) -> "pd.Index":
    return axis.index_until(0)[:0]
