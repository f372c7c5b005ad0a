"""The lasting record of what was rejected, limited, revised, withdrawn or refitted."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pyssf.engine.transforms import Records
from pyssf.inputs.numbers import Floats, Ints, Marks
from pyssf.inputs.panels.catalog import Catalog, distinct_of
from pyssf.inputs.panels.rejections import Rejection, spelled
from pyssf.inputs.ragged import spans

KINDS = ("rejected", "limited", "revised", "withdrawn", "refitted")
REJECTED, LIMITED, REVISED, WITHDRAWN, REFITTED = range(len(KINDS))
# The time is an instant. `note` and `subject` point into the texts: the reason; and a rejected
# value as it came, or the name of a joint series or a regressor.
EVENT = np.dtype(
    [
        ("series", np.intp),
        ("time", np.int64),
        ("before", float),
        ("after", float),
        ("note", np.int32),
        ("subject", np.int32),
        ("kind", np.int8),
        ("is_date", bool),
    ]
)
TEXT_FIELDS = ("note", "subject")


class Events(NamedTuple):
    """Records by series, and then in the order in which they happened."""

    records: Records = np.zeros(0, EVENT)
    texts: tuple[str, ...] = ("",)
    series: Ints = np.zeros(0, np.intp)  # that field, in one piece for searching

    @classmethod
    def of(cls, records: Records, texts: Sequence[str]) -> "Events":
        """Put records in the order of their series."""
        if (np.diff(records["series"]) < 0).any():
            records = records[np.argsort(records["series"], kind="stable")]
        return cls(records, tuple(texts), records["series"].copy())

    @classmethod
    def at_rows(cls, catalog: Catalog, kind: int, series: Ints, rows: Ints, note: str) -> "Events":
        """Record that something happened at some stored rows."""
        records = np.zeros(len(rows), EVENT)
        records["series"], records["kind"], records["note"] = series, kind, 1
        records["time"], records["is_date"] = catalog.times(series, rows)
        return cls.of(records, ["", note])

    @classmethod
    def of_changes(
        cls, catalog: Catalog, kind: int, series: Ints, rows: Ints, before: Floats, after: Floats
    ) -> "Events":
        """Record each cell that differs, in y or in stored rows. The series must rise."""
        at, column = np.nonzero((before != after) & ~(np.isnan(before) & np.isnan(after)))
        records = cls.at_rows(catalog, kind, series[at], rows[at], "").records
        records["before"], records["after"] = before[at, column], after[at, column]
        records["note"], records["subject"] = 0, column + 1
        return cls.of(records, ["", *_column_names(catalog)])

    @classmethod
    def of_rejections(cls, series: Sequence[int], rejections: Sequence[Rejection]) -> "Events":
        """Record rows that were set aside, each for a series."""
        records = np.zeros(len(series), EVENT)
        every = [text for row in rejections for text in (row.reason, row.value)]
        texts, numbers = distinct_of(every, every)
        records["series"], records["note"], records["subject"] = series, numbers[::2], numbers[1::2]
        records["time"] = [row.time for row in rejections]
        records["is_date"] = [row.is_date for row in rejections]
        return cls.of(records, texts)

    def take(self, which: Ints) -> "Events":
        """Keep some series, in this order."""
        if not len(self.records):
            return self
        first, stop = np.searchsorted(self.series, [which, which + 1])
        records = self.records[spans(first, stop - first)]
        records["series"] = np.arange(len(which)).repeat(stop - first)
        return Events.of(records, self.texts)

    def where(self, marks: Marks) -> "Events":
        """Keep some records."""
        return Events(self.records[marks], self.texts, self.series[marks])

    def renumbered(self, positions: Ints) -> "Events":
        """Move the records of series i to the series ``positions[i]``."""
        records = self.records.copy()
        records["series"] = positions[self.series]
        return Events.of(records, self.texts)

    def compacted(self) -> "Events":
        """Drop the texts that no record has."""
        records, codes = self.records.copy(), [self.records[name] for name in TEXT_FIELDS]
        used, numbers = np.unique(np.concatenate(codes), return_inverse=True)
        records["note"], records["subject"] = numbers.reshape(2, -1)
        return Events(records, tuple(self.texts[i] for i in used.tolist()), self.series)

    @staticmethod
    def joined(parts: Sequence["Events"]) -> "Events":
        """Put the records of each series together, in the order of the parts."""
        filled = [part for part in parts if len(part.records)]
        if len(filled) < 2:
            return filled[0] if filled else NO_EVENTS
        every = [text for part in filled for text in part.texts]
        texts, numbers = distinct_of(every, every)
        records, first, first_text = np.concatenate([part.records for part in filled]), 0, 0
        for part in filled:
            piece = records[first : first + len(part.records)]
            for name in TEXT_FIELDS:
                piece[name] = numbers[first_text + piece[name]]
            first, first_text = first + len(piece), first_text + len(part.texts)
        return Events.of(records, texts)

    def with_rejections(self, new: "Events") -> "Events":
        """Add the rejections that are not here yet, so that a row sent again is logged once."""
        is_near = np.isin(self.series, new.series) & (self.records["kind"] == REJECTED)
        is_near[is_near] = np.isin(self.records["time"][is_near], new.records["time"])
        seen, is_new = set(self.where(is_near)._keys()), []
        for key in new._keys():
            is_new.append(key not in seen)
            seen.add(key)
        return Events.joined([self, new.where(np.array(is_new, bool))])

    def _keys(self) -> list[Hashable]:
        columns = self.records[["series", "time", "subject"]].tolist()
        return [(series, time, self.texts[value]) for series, time, value in columns]

    def details(self) -> list[str]:
        """Say what happened, for each record."""
        rows, texts = self.records[["kind", "before", "after", *TEXT_FIELDS]].tolist(), self.texts
        return [_detail(kind, old, new, texts[i], texts[j]) for kind, old, new, i, j in rows]


NO_EVENTS = Events()


def _column_names(catalog: Catalog) -> list[str]:
    """Name the columns of stored rows; a single series' y needs no name."""
    names, family, design = catalog.observations.names, catalog.observations.family, catalog.design
    count = int(design.is_given.sum())
    x_names = design.x_used if len(design.x_used) == count else ["a regressor"] * count
    sizes = [family.size_name or "size"] * len(names) if family else []
    return [*(names if names[1:] else [""]), *x_names, *sizes]


def _detail(kind: int, before: float, after: float, note: str, subject: str) -> str:
    if kind in (REJECTED, REFITTED):
        return f"{subject} was set aside: {note}" if subject else note
    old, new = spelled(np.array([before])), spelled(np.array([after]))
    if kind == LIMITED:
        what = f"{old} was taken as {after:.6g}"
    elif kind == WITHDRAWN:
        what = f"{old} was withdrawn"
    else:
        what = f"{new} replaced {old}" if old else f"{new} filled a gap"
    return f"{subject}: {what}" if subject else what


class Strays(NamedTuple):
    """Rejected rows that belong to no stored series. Their `series` point into `ids`."""

    events: Events = NO_EVENTS
    ids: tuple[Hashable, ...] = ()

    @classmethod
    def of(cls, rejections: Sequence[Rejection]) -> "Strays":
        """Record some rows."""
        keys = [row.id for row in rejections]
        ids, numbers = distinct_of(keys, keys)
        return cls(Events.of_rejections(numbers.tolist(), rejections), tuple(ids))

    def joined(self, other: "Strays") -> "Strays":
        """Add the rows of others that are not among these."""
        if other is self or not other.ids:
            return self
        ids, numbers = distinct_of(self.ids + other.ids, self.ids + other.ids)
        new = other.events.renumbered(numbers[len(self.ids) :])
        return Strays(self.events.with_rejections(new), tuple(ids))


NO_STRAYS = Strays()
