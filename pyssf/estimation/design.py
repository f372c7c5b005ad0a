"""The regressors of a model at any times: columns of x, and those that components make."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyssf.inputs.numbers import Floats
from pyssf.inputs.regressors import Rows, read_regressors


@dataclass(frozen=True)
class Design:
    """The components that have regressors, each with the integers that tie it to the calendar."""

    sources: tuple[tuple[Any, tuple[int, ...]], ...] = ()
    x_names: tuple[str, ...] = ()  # the columns that x came with
    x_used: tuple[str, ...] = ()

    def columns(self, first_time: int, rows: Rows, x: Any) -> Floats | None:
        """Return the regressors for `rows`, with NaN where x skips a date that y skips too."""
        if x is not None and not self.x_used:
            raise ValueError("x is given, but the model has no Regression to use it")
        if not self.sources:
            return None
        named = {}
        if self.x_used:
            values = read_regressors(x, self.x_names, self.x_used, rows)
            named = dict(zip(self.x_used, values.T, strict=True))
        times = np.arange(first_time, first_time + rows.count)
        columns = [part._columns(anchor, times, named) for part, anchor in self.sources]
        return np.ascontiguousarray(np.column_stack(columns), dtype=float)


def known(columns: Floats | None) -> Floats | None:
    """Replace the regressors at skipped dates, which no observation depends on, by zero."""
    return None if columns is None else np.nan_to_num(columns)
