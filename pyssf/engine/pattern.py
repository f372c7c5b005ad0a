"""Fixed seasonal patterns that a member of an average takes out of y before it models the rest."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyssf.inputs.numbers import Floats, Ints


class Season(NamedTuple):
    """A period cut into bins of one width, of which the last takes what is left over.

    All are measured in steps of y, on the clock of `inputs.seasons.clock_times`.
    """

    period: float
    width: float = 1.0
    shift: float = 0.0

    @property
    def n_bins(self) -> int:
        """The number of values in the season's table."""
        return int(self.period / self.width + 1e-9)

    def place(self, times: Floats) -> tuple[Ints, Ints]:
        """Return the cycle and the bin of each time."""
        cycles, phases = np.divmod(times - self.shift + 1e-6, self.period)
        bins = np.minimum((phases / self.width).astype(np.intp), self.n_bins - 1)
        return cycles.astype(np.intp), bins


@dataclass(frozen=True, eq=False)
class Pattern:
    """A sum of tables, one for each season."""

    seasons: tuple[Season, ...] = ()
    tables: tuple[Floats, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.seasons)

    def parts(self, times: Floats) -> list[tuple[float, Floats]]:
        """Return each season's period and values."""
        each = zip(self.seasons, self.tables, strict=True)
        return [(season.period, table[season.place(times)[1]]) for season, table in each]

    def at(self, times: Floats) -> Floats:
        """Return the sum of the tables at some times."""
        return sum((values for _, values in self.parts(times)), np.zeros(len(times)))

    def __str__(self) -> str:
        return " + ".join(f"pattern({season.period:g})" for season in self.seasons)
