"""The regressors of a model at any times: columns of x, and those that components make."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from pyssf.inputs.numbers import Floats, Ints
from pyssf.inputs.observations import Labels
from pyssf.inputs.regressors import Rows, read_regressors

Anchor = tuple[int, ...]  # places a component's regressors in time, as the row of a break does


class RegressorSource:
    """A part of a model that has regressors: some columns of x, or columns that it makes."""

    _origin: ClassVar[Literal["x", "x if given", "time"]] = "x if given"  # of its regressors

    def _x_columns(self, x_names: tuple[str, ...], others: Sequence[object]) -> tuple[str, ...]:
        """Choose among the columns of x, knowing the other parts that add up to y."""
        return ()

    def _asked_columns(self, x_names: tuple[str, ...]) -> tuple[str, ...]:
        """Choose among the spare columns of a table, which nobody has given as x."""
        return ()

    def _anchor(self, labels: Labels, n: int) -> Anchor | None:
        """Place the part's own regressors among the times of a series; None if it makes none."""
        return None

    def _columns(self, anchor: Anchor, times: Ints, x: dict[str, Floats]) -> Floats:
        """Return the regressors at some times."""
        return np.column_stack(list(x.values()))


@dataclass(frozen=True)
class Design:
    """The parts that have regressors, each with its anchor."""

    sources: tuple[tuple[RegressorSource, Anchor], ...] = ()
    x_names: tuple[str, ...] = ()  # the columns that x came with
    x_used: tuple[str, ...] = ()

    def columns(self, first_time: int, rows: Rows, x: object) -> Floats | None:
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
