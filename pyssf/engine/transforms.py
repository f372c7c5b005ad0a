"""How a member of an average sees y, and how its forecasts become those of y again.

A `Transform` describes one; `Transforms` holds many as columns, which the kernel applies.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from operator import attrgetter
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from pyssf._core.kernel import OVERRIDE, SEASON, TRANSFORM, TransformTable, Window
from pyssf.engine.pattern import Pattern, Season
from pyssf.inputs.numbers import Floats, Ints
from pyssf.inputs.observations import Labels
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.panels.catalog import distinct_of
from pyssf.inputs.panels.history import ZERO
from pyssf.inputs.panels.panel import Panel
from pyssf.inputs.ragged import bounds_of, spans

NO_PATTERN = Pattern()
Scale = Literal["kept", "levels", "logs"]  # only masked; also without patterns; also in logs
Records = NDArray[np.void]


@dataclass(frozen=True, eq=False)
class Transform:
    """A member's view of y, but for logs, which are the candidate's. The default is y itself."""

    is_nonnegative: bool = False
    keeps_floor: bool = False  # even after a negative value
    linear_tail: bool = False  # a model in logs goes on linearly, well above the record of y
    shift: float = 0.0  # a model in logs sees those of y + shift; all members share it
    masked: tuple[int, ...] = ()  # rows of the sample that count as missing
    first_seen: int = 0  # so do the rows before this one
    first_predicted: int = 0  # earlier rows are left to the members that have seen more
    pattern: Pattern = NO_PATTERN  # taken from y or its log; for counts, the log of a divisor
    closures: Pattern = NO_PATTERN  # -inf at times that are always zero, and NaN if never seen
    hides_closures: bool = False  # they count as missing
    step: float = 0.0  # in seconds, if patterns follow the clock; else they follow the rows
    inflation: float = 1.0  # of variances, for the error of the pattern
    # For counts and intermittent amounts, whose variance is in proportion to their mean:
    unit: float = 0.0  # the size of one sale; 0 for any other series
    is_whole: bool = False
    usual_mean: float = 0.0  # to which the model's variance belongs
    least_mean: float = 0.0
    least_ratio: float = 0.0  # times whose divisor is smaller count as missing
    # Rows with the values that the member sees there, for a file that holds no y to transform.
    transformed: tuple[tuple[int, float], ...] = ()

    @property
    def masks_values(self) -> bool:
        """Whether some values count as missing."""
        return bool(self.masked or self.first_seen or self.hides_closures)

    @property
    def changes_forecasts(self) -> bool:
        """Whether the member's forecasts differ from those of y, or of its log."""
        return bool(self.pattern or self.closures or self.unit or self.inflation != 1)

    def times(self, labels: Labels, count: int) -> Floats:
        """Return the times of a series' rows, as patterns take them."""
        if not self.step:
            return np.arange(count, dtype=float)
        from pyssf.inputs.seasons import clock_times

        return clock_times(labels, self.step)[:count]

    def kept(self, y: Floats, labels: Labels) -> Floats:
        """Return the values that count, (n,), with NaN for the others."""
        return self.seen(y, "kept", labels) if self.masks_values else y

    def seen(self, y: Floats, scale: Scale, labels: Labels) -> Floats:
        """Return what the member models."""
        transforms = Transforms.of([self])[0]
        clock = _clock(labels, len(y)) if transforms.needs_clock else None
        window = Window(np.ascontiguousarray(y[:, None]), np.array([0, len(y)]), ZERO, clock=clock)
        return transforms.table.apply(window, ZERO, ZERO, scale)


PLAIN = Transform()
_COLUMNS = [field.name for field in fields(Transform) if field.name in (TRANSFORM.names or ())]
_read_columns = attrgetter(*_COLUMNS)


@with_pandas_lock
def _clock(labels: Labels, count: int) -> Floats:
    """Return the local times of a series' rows in seconds; 0 if it has no dates with a rule."""
    if not (hasattr(labels.index, "year") and labels.has_rule):
        return np.zeros(count)
    return Transform(step=1.0).times(labels, count)


def transformed_values(
    panel: Panel, which: Ints, each: Sequence[Transform], scale: Scale, lengths: Ints
) -> Floats:
    """Return the first `lengths` values of some series, each through its transform, end to end."""
    transforms, numbers = Transforms.of(each)
    y, clock = panel.y[spans(panel.bounds[which], lengths), None], None
    if transforms.needs_clock:
        labels = [panel.labels[i] for i in which.tolist()]
        whole = {id(s): (s, n) for s, n in zip(labels, panel.lengths[which], strict=True)}
        clocks = {key: _clock(*series) for key, series in whole.items()}
        clock = np.concatenate([clocks[id(s)][:n] for s, n in zip(labels, lengths, strict=True)])
    window = Window(y, bounds_of(lengths), 0 * which, clock=clock)
    return transforms.table.apply(window, np.arange(len(which)), numbers, scale)


@dataclass(frozen=True, eq=False)
class Transforms:
    """A row for each transform, which points into the other arrays."""

    rows: Records  # of TRANSFORM
    overrides: Records  # of OVERRIDE: the masked and the transformed rows
    seasons: Records  # of SEASON, which point into the tables
    tables: Floats

    @classmethod
    def of(cls, each: Sequence[Transform]) -> tuple["Transforms", Ints]:
        """Return the distinct transforms as columns, and the row of each."""
        distinct, numbers = distinct_of(each, [*map(id, each)])
        overrides, seasons, pointers = list[tuple[int, float]](), list[tuple[object, ...]](), []
        tables, starts, n_values = [np.empty(0)], dict[int, int](), 0
        for transform in distinct:
            n_overrides, pattern, closures = len(overrides), transform.pattern, transform.closures
            overrides += [*((row, np.nan) for row in transform.masked), *transform.transformed]
            counts = len(seasons), len(pattern.seasons), len(closures.seasons)
            pointers.append((n_overrides, len(overrides) - n_overrides, *counts))
            all_seasons = pattern.seasons + closures.seasons
            for season, table in zip(all_seasons, pattern.tables + closures.tables, strict=True):
                if id(table) not in starts:
                    starts[id(table)], n_values = n_values, n_values + len(table)
                    tables.append(table)
                seasons.append((*season, starts[id(table)], len(table)))
        rows = np.zeros(len(distinct), TRANSFORM)
        rows[_COLUMNS] = [*map(_read_columns, distinct)]
        names = ["first_override", "n_overrides", "first_season", "n_patterns", "n_closures"]
        rows[names] = pointers
        arrays = np.array(overrides, OVERRIDE), np.array(seasons, SEASON), np.concatenate(tables)
        return cls(rows, *arrays), numbers

    @cached_property
    def table(self) -> TransformTable:
        """The kernel's form."""
        return TransformTable(self.rows, self.overrides, self.seasons, self.tables)

    @cached_property
    def needs_clock(self) -> bool:
        """Whether a pattern follows the local time."""
        has_seasons = self.rows["n_patterns"] + self.rows["n_closures"] > 0
        return bool(np.count_nonzero(has_seasons & (self.rows["step"] > 0)))

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __getitem__(self, number: int) -> Transform:
        row = self.rows[number]

        def pattern(first: int, count: int) -> Pattern:
            seasons = self.seasons[first:][:count].tolist()
            tables = (self.tables[start:][:n_bins] for *_, start, n_bins in seasons)
            return Pattern(tuple(Season(*season[:3]) for season in seasons), tuple(tables))

        overrides = self.overrides[row["first_override"] :][: row["n_overrides"]].tolist()
        return Transform(
            **{name: row[name].item() for name in _COLUMNS},
            masked=tuple(at for at, value in overrides if np.isnan(value)),
            transformed=tuple((at, value) for at, value in overrides if not np.isnan(value)),
            pattern=pattern(row["first_season"], row["n_patterns"]),
            closures=pattern(row["first_season"] + row["n_patterns"], row["n_closures"]),
        )

    def take(self, numbers: Ints) -> "Transforms":
        """Keep some rows, and only the parts of the other arrays that they use."""
        rows = self.rows[numbers]
        counts = rows["n_overrides"], rows["n_patterns"] + rows["n_closures"]
        overrides = self.overrides[spans(rows["first_override"], counts[0])]
        seasons = self.seasons[spans(rows["first_season"], counts[1])]
        rows["first_override"], rows["first_season"] = (bounds_of(n)[:-1] for n in counts)
        starts, first, table_of = np.unique(seasons["first_value"], True, True)
        sizes = seasons["n_bins"][first]
        seasons["first_value"] = bounds_of(sizes)[table_of]
        return Transforms(rows, overrides, seasons, self.tables[spans(starts, sizes)])

    @staticmethod
    def concat(parts: Sequence["Transforms"]) -> "Transforms":
        """Put rows end to end."""
        rows = [part.rows.copy() for part in parts]
        seasons = [part.seasons.copy() for part in parts]
        n_overrides = n_seasons = n_values = 0
        for part, moved_rows, moved_seasons in zip(parts, rows, seasons, strict=True):
            moved_rows["first_override"] += n_overrides
            moved_rows["first_season"] += n_seasons
            moved_seasons["first_value"] += n_values
            n_overrides += len(part.overrides)
            n_seasons += len(part.seasons)
            n_values += len(part.tables)
        return Transforms(
            np.concatenate(rows, dtype=TRANSFORM),
            np.concatenate([part.overrides for part in parts], dtype=OVERRIDE),
            np.concatenate(seasons, dtype=SEASON),
            np.concatenate([part.tables for part in parts]),
        )
