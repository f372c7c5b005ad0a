"""Where a series ends, so that forecasts and new observations can follow on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyssf.inputs.numbers import Floats, element, first_position, is_pandas
from pyssf.inputs.observations import Labels, read_observations, table_values
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.regressors import Rows
from pyssf.inputs.tables import with_labels, with_years

SPARE_LABELS = 64
NEEDS_LABELS = "to revise values, the old and the new ones need dates or numbered times"


@dataclass(frozen=True)
class Timeline:
    """The form of y, with a first label as its index, and the number of times since that."""

    origin: Labels
    has_rule: bool = False  # the labels follow from y's own; otherwise they count rows
    n_past: int = 0
    # The labels from the origin on, as far as they have been made: pandas is slow to make a few.
    made: list[Any] = field(default_factory=lambda: [()], compare=False, repr=False)

    @classmethod
    def after(cls, labels: Labels) -> "Timeline":
        """Continue the labels of a series."""
        return cls(labels.following(1), labels.has_rule)

    @property
    def labels(self) -> Labels:
        """The form of y, with the next time's label as its index."""
        return self.ahead(1) if self.n_past else self.origin

    def labelled(self, index: Any) -> Labels:
        """Return y's form with another index."""
        own = self.origin
        if index is own.index:
            return own
        return Labels(own.is_vector, index, own.series_names, own.spelling, own.calendar)

    def ahead(self, count: int) -> Labels:
        """Return the labels of the next times."""
        if self.origin.index is None:
            return self.origin
        end = self.n_past + count
        made = self.made[0]
        if len(made) < end:
            from pyssf.inputs import dates

            first, calendar = self.origin.index, self.origin.calendar
            try:
                made = self.made[0] = dates.starting(first, calendar, end + SPARE_LABELS)
            except ValueError:  # near the last date that pandas has
                made = self.made[0] = dates.starting(first, calendar, end)
        return self.labelled(made[self.n_past : end])

    def moved(self, count: int) -> "Timeline":
        """Return the timeline that many times later."""
        if self.origin.index is None:
            return self
        later = Timeline(self.origin, self.has_rule, self.n_past + count, self.made)
        if later.n_past < SPARE_LABELS // 2:
            return later
        return Timeline(later.labels, self.has_rule, 0, [self.made[0][later.n_past :]])

    def restarted(self, first: Any) -> "Timeline":
        """Follow the same rule from the one label in another index."""
        from pyssf.inputs import dates

        return Timeline(self.labelled(dates.restarted(first, self.origin.index)), True)

    def rewound(self, labels: Labels) -> "Timeline":
        """Go back to the start of the series that has these labels."""
        if not (self.has_rule and labels.index is not None):
            raise ValueError(NEEDS_LABELS)
        return self.restarted(labels.index[:1])

    def read(self, y: Any, n_series: int, need_labels: bool = False) -> tuple[Floats, Rows]:
        """Read new observations, with a row of NaN for each date that they skip."""
        if isinstance(y, float) and n_series == 1 and not (math.isinf(y) or need_labels):
            return np.array([[y]]), self.rows(None, 1)
        y = in_order(with_years(with_labels(y)), self.origin.matched_by)
        values = table_values("y", y)
        if values.shape[:1] == (0,):
            return values, Rows(0, "the new rows of y")
        if values.ndim == 0 or (n_series > 1 and values.shape == (n_series,)):
            values, y = values.reshape(1, -1), None  # one time
        values = read_observations(values, n_series, "as given")[0]
        if np.count_nonzero(np.isinf(values)):
            where = element("y", first_position(np.isinf(values))[: 1 + (n_series > 1)])
            raise ValueError(f"the new {where} is infinite; expected a finite value, or NaN")
        if need_labels and not is_pandas(y):
            raise ValueError(NEEDS_LABELS)
        rows = self.rows(y.index if is_pandas(y) else None, len(values))
        return rows.spread(values.copy()), rows

    def rows(self, index: Any, count: int, until: Any = None) -> Rows:
        """Place `count` new observations, which have this pandas index or none.

        The rows go on to the one label in `until`.
        """
        given = ...
        if self.origin.index is None or index is None:
            index = self.ahead(count).index
        elif self.has_rule:
            from pyssf.inputs import dates

            index, given = dates.place(index, self.labels.index, self.origin.calendar, until)
        return Rows(count if index is None else len(index), "the new rows of y", index, given)


def overlaid(old: Floats | None, new: Floats | None, given: Any) -> Floats | None:
    """Write the `given` rows of a series that was read from its start over the old ones."""
    if old is None or new is None:
        return old
    found = np.concatenate([old, new[len(old) :]])
    found[: len(new)][given] = new[given]
    return found


@with_pandas_lock
def in_order(y: Any, names: list[Any] | None) -> Any:
    """Put the named columns of joint series, or the entries of one row, in the order of a fit."""
    if names is None or len(names) == 1 or not (is_pandas(y) or isinstance(y, Mapping)):
        return y
    own = list(y.keys())
    if set(own) != set(names):
        is_one_series = is_pandas(y) and y.ndim == 1 and y.index.dtype.kind not in "Oi"
        raise ValueError(f"y has the series {[y.name] if is_one_series else own}; expected {names}")
    return y[names] if is_pandas(y) else {name: y[name] for name in names}
