"""What the rows that a fresh table lacks may mean: zeros, or nothing."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pyssf.inputs import dates
from pyssf.inputs.frequencies import ticks
from pyssf.inputs.instants import instants_of
from pyssf.inputs.numbers import Floats, Ints
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.panels.by_series import narrowed
from pyssf.inputs.panels.cells import read_cells
from pyssf.inputs.panels.clock import long_pause, shortest_leap
from pyssf.inputs.panels.collection import Collection
from pyssf.inputs.panels.rejections import Rejection, spelled

if TYPE_CHECKING:
    import pandas as pd

LEAST_ABSENT = 0.2  # the share of the times between a series' first row and its last
FEWEST_TO_SHOW_A_FREQUENCY = 8  # rows without a gap, for a series that is slower than the table
MOST_ZEROS = 0.1  # corrections and returns, as a share of the absent rows and of the values
MOST_STRAY_TIMES = 0.1  # as a share of a table's times
STRAY = "the time lies far from the others"


def _sparse_series(
    indexes: "Sequence[pd.Index | None]",
    n_steps: Ints,
    times: "pd.Index",
    y: Floats,
    has_step: bool,
) -> list[tuple[int, int, int]]:
    """Return the position, the rows and the times of each series that lacks many rows.

    Rows that all series lack are more likely closed days; unless the values are small counts, or
    most of the steps that the caller has named lack them.
    """
    positive, all_ticks, sparse = y[y > 0], ticks(times), []
    is_counts = len(positive) > 0 and positive.min() == 1 and (positive % 1 == 0).all()
    distinct = {id(index): index for index in indexes}
    counts = {key: _count_times(index, times, all_ticks) for key, index in distinct.items()}
    for i, (index, steps) in enumerate(zip(indexes, n_steps.tolist(), strict=True)):
        if index is not None and (n_times := counts[id(index)]):
            n_rows = len(index)
            n_times = max(n_times, steps * (is_counts or (has_step and 2 * n_rows < steps)))
            is_regular = n_rows == steps >= FEWEST_TO_SHOW_A_FREQUENCY
            if n_rows <= (1 - LEAST_ABSENT) * n_times and not is_regular:
                sparse.append((i, n_rows, int(n_times)))
    return sparse


@with_pandas_lock
def check_absent_rows(
    ids: Sequence[Hashable],
    indexes: "Sequence[pd.Index | None]",
    n_steps: Ints,
    times: "pd.Index",
    y: Floats,
    has_step: bool,
) -> str | None:
    """Raise if series lack many rows that may be zeros. Else name one whose step they change."""
    sparse = _sparse_series(indexes, n_steps, times, y, has_step)
    n_absent = sum(n_times - n_rows for _, n_rows, n_times in sparse)
    n_seen, n_not_positive = int((~np.isnan(y)).sum()), int((y <= 0).sum())
    lacks_zeros = n_seen and n_not_positive <= MOST_ZEROS * min(n_absent, n_seen)
    for i, n_rows, n_times in sparse:
        lack = (
            f"the series {ids[i]!r} has rows for only {n_rows} of the {n_times} times from its "
            "first to its last"
        )
        if lacks_zeros:
            raise ValueError(
                f'{lack}, and hardly any row holds a zero. Give absent="zero" if no row means no '
                'sales, or else absent="missing"'
            )
        if not has_step and n_steps[i] < n_times:
            return f"{lack}, and its step is found from those. Name the step with frequency="
    return None


def _count_times(index: "pd.Index | None", times: "pd.Index", all_ticks: Ints) -> int:
    """Count the table's times from a series' first to its last; 0 if that cannot be done."""
    if index is None or index.dtype != times.dtype or index.hasnans or len(index) < 2:
        return 0
    first, last = np.searchsorted(all_ticks, ticks(index)[[0, -1]])
    return int(last - first) + 1


@with_pandas_lock
def believed_times(times: "pd.Index", counts: Ints) -> "pd.Index":
    """Drop the few times at either end that a leap parts from the rest, and that few rows have."""
    if len(times) < FEWEST_TO_SHOW_A_FREQUENCY or not (
        dates.is_dated(times) or times.dtype.kind in "iu"
    ):
        return times
    gaps, most = np.diff(instants_of(times)), int(MOST_STRAY_TIMES * len(times)) or 1
    usual = gaps[most : len(gaps) - most]
    leap = max(
        shortest_leap(np.median(gaps), dates.is_dated(times)),
        2 * long_pause(usual.tolist(), gaps.min()),
    )
    is_rare, leaps = counts <= max(np.median(counts) / 2, 1), np.flatnonzero(gaps > leap) + 1
    first = max((at for at in leaps if at <= most and is_rare[:at].all()), default=0)
    stop = min((at for at in leaps if at >= len(times) - most and is_rare[at:].all()), default=None)
    return times[first:stop]


@with_pandas_lock
def count_rows(indexes: "Sequence[pd.Index | None]", times: "pd.Index") -> Ints:
    """Count the series that have a row at each of a table's times."""
    counts, shared = np.zeros(len(times) + 1, np.intp), {id(index): index for index in indexes}
    for key, n_series in Counter(map(id, indexes)).items():
        counts[times.get_indexer(shared[key])] += n_series  # type: ignore[arg-type]
    return counts[:-1]


@with_pandas_lock
def within(collection: Collection, times: "pd.Index") -> Collection:
    """Set aside the rows before the first of some times, and after the last."""
    values, indexes, kept = list(collection.values), list(collection.indexes), {}
    outside, rejections = dict[int, np.ndarray](), list[Rejection]()
    for j, index in enumerate(collection.indexes):
        if index is None:
            continue
        if id(index) not in outside:
            outside[id(index)] = np.flatnonzero((index < times[0]) | (index > times[-1]))
        if 0 < len(rows := outside[id(index)]) < len(index):
            y, when = np.asarray(values[j]), instants_of(index[rows]).tolist()
            texts = [spelled(np.ravel(read_cells(y[row])[0])) for row in rows]
            stray = collection.ids[j], STRAY
            is_date = dates.is_dated(index)
            rejections += [
                Rejection(*stray, *row, is_date) for row in zip(texts, when, strict=True) if row[0]
            ]
            kept[j] = len(index), np.delete(np.arange(len(index)), rows)
            rest = kept[j][1]
            values[j], indexes[j] = getattr(values[j], "iloc", y)[rest], index[rest]
    x_of, size_of = narrowed(collection.x_of, kept), narrowed(collection.size_of, kept)
    changes = {"values": values, "indexes": indexes, "x_of": x_of, "size_of": size_of}
    return replace(collection, **changes, rejections=rejections)  # type: ignore[arg-type]
