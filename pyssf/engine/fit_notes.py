"""What to tell once a table has been fitted. The notes of partitions add up."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from pyssf._errors import DataWarning, warn
from pyssf.engine.ensemble import Ensemble
from pyssf.engine.troubles import Troubles
from pyssf.inputs.panels.panel import Panel
from pyssf.inputs.ragged import groups_of


def with_rows_set_aside(ensemble: Ensemble, panel: Panel) -> Ensemble:
    """Log the rows that were left out of the table that has been fitted."""
    logged = ensemble.with_rejections(panel.rejections)
    return logged.but(log=logged.log._replace(rejected={})) if panel.rejections else ensemble


class FitNotes(NamedTuple):
    """Failures and rejected rows, any doubt about the table, and where its series end."""

    troubles: Troubles
    doubt: str | None
    ends: Counter[tuple[Hashable, int]]  # series, by their clock and their last instant

    @classmethod
    def of(cls, ensemble: Ensemble, panel: Panel) -> "FitNotes":
        """Look at the fit of a panel."""
        catalog, ends = ensemble.catalog, Counter[tuple[Hashable, int]]()
        fitted = np.flatnonzero(ensemble.has_fit & (catalog.form.kind == "long"))
        times = catalog.times(fitted, ensemble.lengths[fitted] - 1)[0]
        for number, at in groups_of(catalog.axis_of[fitted]):
            if (axis := catalog.axes[number]).has_rule:
                clock = catalog.clock_of(axis)
                ends.update((clock, time) for time in times[at].tolist())
        return cls(Troubles.of(ensemble.failures_by_id(), panel.rejections), panel.doubt, ends)

    @classmethod
    def total(cls, parts: Iterable["FitNotes"]) -> "FitNotes":
        """Add up the notes of partitions."""
        troubles, doubts, ends = zip(cls(Troubles(), None, Counter()), *parts, strict=True)
        return cls(Troubles.total(troubles), next(filter(None, doubts), None), sum(ends, Counter()))

    def remarks(self) -> list[str]:
        """Say what there is to say, but for the troubles."""
        latest = dict(sorted(self.ends, key=lambda end: end[1]))
        n_early = sum(n for (clock, time), n in self.ends.items() if time < latest[clock])
        early = (
            f"the series end at different times, {n_early:,} of {self.ends.total():,} before the "
            "last, and each is forecast from its own end. origin= sets a common start"
        )
        return [text for text in (self.doubt, n_early and early) if text]

    def warn(self) -> None:
        """Tell the caller once, if there is anything to tell."""
        if texts := [
            *filter(None, [self.troubles.message("could not be fitted")]),
            *self.remarks(),
        ]:
            warn(". Also, ".join(texts), DataWarning)
