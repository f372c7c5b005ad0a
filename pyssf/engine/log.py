"""What updates have done to the rows of stored series."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from pyssf.engine.events import NO_EVENTS, NO_STRAYS, Events, Strays
from pyssf.inputs.numbers import Floats, Ints, Marks
from pyssf.inputs.panels.catalog import concat_by_series, take_by_series
from pyssf.inputs.ragged import NO_ROWS, bounds_of, spans

LEFT_OUT = "the last update was left out"
ROWS_PER_SERIES = 2**40  # more than any has


class Cells(NamedTuple):
    """Some rows of some series, in that order, each with N values."""

    series: Ints = NO_ROWS
    rows: Ints = NO_ROWS
    values: Floats = np.empty((0, 1))

    def where(self, marks: Marks | Ints) -> "Cells":
        """Keep some cells."""
        return Cells(self.series[marks], self.rows[marks], self.values[marks])

    @property
    def _keys(self) -> Ints:
        return self.series * ROWS_PER_SERIES + self.rows

    def find(self, others: "Cells") -> Ints:
        """Return the position of each of some other cells among these, or -1."""
        keys, wanted = np.append(self._keys, -1), others._keys
        at = np.searchsorted(keys[:-1], wanted)
        return np.where(keys[at] == wanted, at, -1)

    def values_at(self, others: "Cells") -> Floats:
        """Return the values of `others`, replaced by those of the cells that are also here."""
        at, values = self.find(others), others.values.copy()
        values[at >= 0] = self.values[at[at >= 0]]
        return values

    def without(self, others: "Cells") -> "Cells":
        """Drop the cells that are among others."""
        return self.where(others.find(self) < 0)

    def joined(self, others: "Cells") -> "Cells":
        """Add the other cells that are not among these."""
        if not (len(self.rows) and len(others.rows)):
            return self if len(self.rows) else others
        columns: list[np.ndarray] = [
            *map(np.concatenate, zip(self, others.without(self), strict=True))
        ]
        both = Cells(*columns)
        return both.where(np.argsort(both._keys, kind="stable"))

    def take(self, which: Ints) -> "Cells":
        """Keep some series, in this order."""
        first, stop = np.searchsorted(self.series, [which, which + 1])
        series = np.arange(len(which)).repeat(stop - first)
        return self.where(spans(first, stop - first))._replace(series=series)


NO_CELLS = Cells()


class Log(NamedTuple):
    """Values of y that the history no longer holds, by series and row; and what has happened."""

    arrived: Cells | None = None  # the values that the last update set, as they came
    before_winsorising: Cells = NO_CELLS  # the values that a limit has changed, as they came
    as_fitted: Cells = NO_CELLS  # revised values, as they were when the estimates were made
    rejected: Mapping[
        int, str
    ] = {}  # what `reason` says of the rows that the last update set aside
    events: Events = NO_EVENTS
    strays: Strays = NO_STRAYS

    def with_events(self, events: Events) -> "Log":
        """Add later events."""
        return self._replace(events=Events.joined([self.events, events]))

    def take(self, which: Ints) -> "Log":
        """Keep some series, in this order."""
        return Log(
            self.arrived and self.arrived.take(which),
            self.before_winsorising.take(which),
            self.as_fitted.take(which),
            take_by_series(dict(self.rejected), which),
            self.events.take(which),
            self.strays,
        )

    @staticmethod
    def concat(parts: Sequence["Log"], counts: Sequence[int]) -> "Log":
        """Put series end to end. `counts` has the number of series in each part."""
        starts = bounds_of(np.array(counts, np.intp)).tolist()

        def joined(each: list[Cells]) -> Cells:
            shifted = zip(each, starts, strict=False)
            filled = [c._replace(series=c.series + start) for c, start in shifted if len(c.rows)]
            return Cells(*map(np.concatenate, zip(*filled, strict=True)))

        positions = map(np.arange, starts, starts[1:])
        has_arrived = any(part.arrived for part in parts)
        return Log(
            joined([part.arrived or NO_CELLS for part in parts]) if has_arrived else None,
            joined([part.before_winsorising for part in parts]),
            joined([part.as_fitted for part in parts]),
            concat_by_series([(dict(p.rejected), n) for p, n in zip(parts, counts, strict=True)]),
            Events.joined([*map(Events.renumbered, (part.events for part in parts), positions)]),
            reduce(Strays.joined, (part.strays for part in parts)),
        )
