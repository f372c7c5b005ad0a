"""An update of many series, from the caller's table to the new ensemble."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pyssf.engine.ensemble import Ensemble
from pyssf.engine.troubles import Troubles
from pyssf.engine.updating import updated
from pyssf.inputs.panels.arrivals import Arrivals
from pyssf.inputs.panels.census import censuses_of
from pyssf.inputs.panels.clock import Census, clocks_of
from pyssf.inputs.panels.delivery import read_arrivals, read_many
from pyssf.inputs.panels.timing import FAR, Clocks
from pyssf.inputs.sizes import Covariates


class Night(NamedTuple):
    """Stored series, and the rows that have come for them."""

    ensemble: Ensemble
    arrivals: Arrivals
    add: bool

    @classmethod
    def of(cls, ensemble: Ensemble, series: object, given: Covariates, add: bool) -> "Night":
        """Read a delivery."""
        arrivals = read_arrivals(ensemble.history, ensemble.model, series, given, add)
        return cls(ensemble, arrivals, add)

    def censuses(self) -> dict[Hashable, Census]:
        """Count what the clocks go by."""
        records, texts, series = self.ensemble.log.events
        far = np.flatnonzero(records["note"] == texts.index(FAR)) if FAR in texts else series[:0]
        return censuses_of(self.arrivals, (series[far], records["time"][far]))

    def taken(
        self, revise: bool, limit: float | None, threads: int | None, clocks: Clocks | None = None
    ) -> tuple[Ensemble, Troubles]:
        """Take the rows in. A partition needs the `clocks` of the whole."""
        ensemble, clocks = self.ensemble, clocks_of([self.censuses()]) if clocks is None else clocks
        delivery = read_many(
            self.arrivals, ensemble.model, ensemble.reader, revise, self.add, clocks
        )
        return updated(ensemble, delivery, self.add, limit, threads)
