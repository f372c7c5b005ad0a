"""Bring series to the time after which they are forecast."""

import numpy as np

from pyssf.engine.ensemble import Ensemble
from pyssf.engine.filtering import settle
from pyssf.inputs.numbers import Ints
from pyssf.inputs.panels.placing import missing_rows
from pyssf.inputs.ragged import groups_of


def rows_until(ensemble: Ensemble, origin: object) -> tuple[Ints, dict[int, str]]:
    """Count each series' rows up to a time, seen or not; and say why some have no such count.

    Without a time, each series goes as far as the updates have taken it.
    """
    catalog, counts, faults = ensemble.catalog, ensemble.lengths.copy(), dict[int, str]()
    if origin is None:
        return counts + catalog.missed * ensemble.has_fit, faults
    fitted = np.flatnonzero(ensemble.has_fit)
    for number, at in groups_of(catalog.axis_of[fitted]):
        series = fitted[at]
        try:
            counts[series] = catalog.axes[number].count_until_label(origin)
            counts[series] -= catalog.first_step[series]
        except ValueError as error:
            faults |= dict.fromkeys(series.tolist(), str(error))
    faults |= dict.fromkeys(np.flatnonzero(counts < 1).tolist(), "it starts after the origin")
    return np.where(counts < 1, ensemble.lengths, counts), faults


def with_lengths(ensemble: Ensemble, lengths: Ints, threads: int | None) -> Ensemble:
    """Cut series short, or let them go on without values, for a forecast only."""
    if np.array_equal(lengths, ensemble.lengths):
        return ensemble
    states, history = settle(ensemble, threads), ensemble.history
    short = np.flatnonzero(lengths > ensemble.lengths)
    history = history.written(*missing_rows(history, short, (lengths - ensemble.lengths)[short]))
    states = states.before(lengths, ensemble.members)
    return ensemble.but(history=history.head(lengths), states=states)
