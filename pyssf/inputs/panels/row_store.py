"""The rows of many series, kept so that adding or revising recent ones copies no long history."""

import math
from collections.abc import Sequence

import numpy as np

from pyssf._core.kernel import gather_rows, write_rows
from pyssf.inputs.numbers import Floats, Ints
from pyssf.inputs.ragged import bounds_of

# The columns of a layout. Row r of a series is archive[ARCHIVE_START + r] if r < N_ARCHIVED, and
# else recent[RECENT_START + r - N_ARCHIVED]. The rows before FIRST_KEPT are gone.
FIRST_KEPT, ARCHIVE_START, N_ARCHIVED, RECENT_START, LENGTH = range(5)
FEW_RECENT_ROWS = 32  # of a series


class RowStore:
    """An immutable table in two tiers: an archive that stores share, and recent rows of its own."""

    __slots__ = ("_archive", "_layout", "_recent", "lengths")

    def __init__(self, archive: Floats, recent: Floats, layout: Ints) -> None:
        self._archive, self._recent, self._layout = archive, recent, layout
        self.lengths = layout[:, LENGTH].copy()

    @classmethod
    def of(cls, values: Floats, bounds: Ints, first_kept: Ints | int = 0) -> "RowStore":
        """Take rows, (rows, width), of which series i has those from bounds[i] to bounds[i + 1]."""
        layout = np.zeros((len(bounds) - 1, LENGTH + 1), np.intp)
        layout[:, FIRST_KEPT], layout[:, ARCHIVE_START] = first_kept, bounds[:-1] - first_kept
        layout[:, N_ARCHIVED] = layout[:, LENGTH] = bounds[1:] - layout[:, ARCHIVE_START]
        return cls(np.ascontiguousarray(values), np.empty((0, values.shape[1])), layout)

    @classmethod
    def of_one(cls, values: Floats, first_kept: int = 0) -> "RowStore":
        """Take the rows of a single series."""
        n = first_kept + len(values)
        layout = np.array([[first_kept, -first_kept, n, 0, n]], np.intp)
        return cls(np.ascontiguousarray(values), np.empty((0, values.shape[1])), layout)

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(self._archive.shape[1])

    @property
    def first_kept(self) -> Ints:
        """Each series' first row that is still there."""
        return self._layout[:, FIRST_KEPT].copy()

    def since(self, first_rows: Ints) -> tuple[Floats, Ints]:
        """Return each series' rows from one on, end to end, and their bounds."""
        return gather_rows(self._archive, self._recent, self._layout, first_rows)

    def kept_rows(self) -> Floats:
        """Return all rows, end to end; without a copy if they lie so."""
        layout, bounds = self._layout, bounds_of(self.lengths - self.first_kept)
        is_archived = np.array_equal(layout[:, N_ARCHIVED], self.lengths)
        if is_archived and np.array_equal(layout[:, ARCHIVE_START] + self.first_kept, bounds[:-1]):
            return self._archive[: bounds[-1]]
        return self.since(self.first_kept)[0]

    def at(self, series: Ints, rows: Ints) -> Floats:
        """Return some rows, each of its own series."""
        layout, values = self._layout[series], np.empty((len(rows), self.width))
        is_old = rows < layout[:, N_ARCHIVED]
        values[is_old] = self._archive[(layout[:, ARCHIVE_START] + rows)[is_old]]
        recent = layout[:, RECENT_START] + rows - layout[:, N_ARCHIVED]
        values[~is_old] = self._recent[recent[~is_old]]
        return values

    def written(self, series: Ints, rows: Ints, values: Floats) -> "RowStore":
        """Replace or add rows. The new rows of a series come in order, and skip none."""
        recent, layout = write_rows(self._archive, self._recent, self._layout, series, rows, values)
        return RowStore(self._archive, recent, layout)._tidied()

    def _tidied(self) -> "RowStore":
        """Archive the recent rows once they are many. A write then costs sqrt(n) on average."""
        k = len(self.lengths)
        if len(self._recent) <= FEW_RECENT_ROWS * k:
            return self
        most = FEW_RECENT_ROWS * k + math.sqrt(2 * k * len(self._archive))
        return self if len(self._recent) <= most else self.dropped_before(self.first_kept)

    def dropped_before(self, first_kept: Ints) -> "RowStore":
        """Copy each series' rows from one on into a new archive."""
        return RowStore.of(*self.since(first_kept), first_kept)

    def head(self, lengths: Ints) -> "RowStore":
        """Keep the first rows of each series."""
        layout = np.minimum(self._layout, lengths[:, None])
        layout[:, [ARCHIVE_START, RECENT_START]] = self._layout[:, [ARCHIVE_START, RECENT_START]]
        return RowStore(self._archive, self._recent, layout)

    def take(self, which: Ints) -> "RowStore":
        """Keep some series. A few get an archive of their own, and so free the large one."""
        taken = RowStore(self._archive, self._recent, self._layout[which])
        is_small = 4 * taken.lengths.sum() < len(self._archive)
        return taken.dropped_before(taken.first_kept) if is_small else taken

    @staticmethod
    def concat(stores: Sequence["RowStore"]) -> "RowStore":
        """Put series end to end. If the first store has most rows, its archive is not copied."""
        first, *others = stores
        if sum(int(store.lengths.sum()) for store in others) > len(first._archive) / 4:
            kept, lengths = (
                np.concatenate([getattr(s, name) for s in stores])
                for name in ("first_kept", "lengths")
            )
            return RowStore.of(
                np.concatenate([s.kept_rows() for s in stores]), bounds_of(lengths - kept), kept
            )
        recents, layouts = [first._recent], [first._layout]
        for store in others:
            values, bounds = store.since(store.first_kept)
            layout = store._layout.copy()
            layout[:, N_ARCHIVED] = layout[:, FIRST_KEPT]
            layout[:, RECENT_START] = bounds[:-1] + sum(map(len, recents))
            recents.append(values)
            layouts.append(layout)
        return RowStore(first._archive, np.concatenate(recents), np.concatenate(layouts))._tidied()
