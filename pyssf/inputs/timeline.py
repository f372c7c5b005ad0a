"""Where a series ends, so that forecasts and new observations can follow on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyssf.inputs.numbers import Floats, as_floats, element, first_position, is_pandas
from pyssf.inputs.observations import Labels, read_observations
from pyssf.inputs.regressors import Rows


@dataclass(frozen=True)
class Timeline:
    """The form of y, with the next time's label as its index."""

    labels: Labels
    has_rule: bool = False  # the labels follow from y's own; otherwise they count rows

    @classmethod
    def after(cls, labels: Labels) -> "Timeline":
        """Continue the labels of a series."""
        if labels.index is None:
            return cls(labels)
        from pyssf.inputs import dates

        return cls(labels.following(1), dates.has_rule(labels.index))

    def labelled(self, index: Any) -> Labels:
        """Return y's form with another index."""
        return replace(self.labels, index=index)

    def ahead(self, count: int) -> Labels:
        """Return the labels of the next times."""
        if self.labels.index is None:
            return self.labels
        from pyssf.inputs import dates

        return self.labelled(dates.starting(self.labels.index, count))

    def moved(self, count: int) -> "Timeline":
        """Return the timeline that many times later."""
        if self.labels.index is None:
            return self
        return replace(self, labels=self.labelled(self.ahead(count + 1).index[-1:]))

    def read(self, y: Any, n_series: int) -> tuple[Floats, Rows]:
        """Read new observations, with a row of NaN for each date that they skip."""
        values = as_floats("y", self._in_order(y))
        if values.ndim == 0 or (n_series > 1 and values.shape == (n_series,)):
            values, y = values.reshape(1, -1), None  # one time
        values = read_observations(values, n_series, "as given")[0]
        if np.isinf(values).any():
            where = element("y", first_position(np.isinf(values))[: 1 + (n_series > 1)])
            raise ValueError(f"the new {where} is infinite; expected a finite value, or NaN")
        rows = self.rows(y.index if is_pandas(y) else None, len(values))
        filled = np.full((rows.count, n_series), np.nan)
        filled[rows.given] = values
        return filled, rows

    def rows(self, index: Any, count: int) -> Rows:
        """Place `count` new observations, which have this pandas index or none."""
        given = ...
        if self.labels.index is None or index is None:
            index = self.ahead(count).index
        elif self.has_rule:
            from pyssf.inputs import dates

            index, given = dates.place(index, self.labels.index)
        return Rows(count if index is None else len(index), "the new rows of y", index, given)

    def _in_order(self, y: Any) -> Any:
        names = self.labels.series_names
        if names is None or len(names) == 1 or not is_pandas(y):
            return y
        own = y.columns if y.ndim == 2 else y.index
        if set(own) != set(names):
            found = list(own) if y.ndim == 2 or own.dtype.kind in "Oi" else [y.name]
            raise ValueError(f"y has the series {found}; expected {list(names)}")
        return y[list(names)]
