"""Judge the rows of a delivery that have been seen before, against the stored ones."""

import numpy as np

from pyssf.engine.ensemble import Ensemble
from pyssf.engine.events import REVISED, WITHDRAWN, Events
from pyssf.engine.log import Cells
from pyssf.engine.states import NEVER
from pyssf.inputs.numbers import Floats, Marks
from pyssf.inputs.panels.delivery import Delivery
from pyssf.inputs.panels.placing import rejections_at
from pyssf.inputs.panels.rejections import Rejection

NEEDS_REVISE = "the time has been seen, with other values; revise=True replaces them"


def differ(old: Floats, new: Floats) -> Marks:
    """Mark the rows that differ. Two missing values do not."""
    return np.asarray(((old != new) & ~(np.isnan(old) & np.isnan(new))).any(axis=1))


def revised(
    ensemble: Ensemble, delivery: Delivery, has_limit: bool
) -> tuple[Ensemble, Cells, list[Rejection]]:
    """Prepare an ensemble for the rows that a delivery changes. Returns those, and those refused.

    A blank keeps the stored value. A limited value that comes again is no news either, unless it
    comes as a revision without a limit.
    """
    log, members, N = ensemble.log, ensemble.members, ensemble.history.n_series
    cells = Cells(delivery.series, delivery.rows, delivery.values.copy())
    old = np.flatnonzero(cells.rows < ensemble.lengths[cells.series])
    stored, given = ensemble.history.rows.at(cells.series[old], cells.rows[old]), cells.values[old]
    before, refused = cells.where(old)._replace(values=stored[:, :N]), []
    if not delivery.erases:
        is_kept = np.isnan(given[:, :N])
        if has_limit or not delivery.may_revise:
            is_kept |= given[:, :N] == log.before_winsorising.values_at(before)
        np.copyto(given[:, :N], before.values, where=is_kept)
    if not delivery.may_revise:
        is_set = ~np.isnan(stored)
        is_set[:, :N] &= before.values != delivery.catalog.form.fill  # as if no row had come
        is_refused = is_set[:, :N].any(axis=1) & ((given != stored) & is_set).any(axis=1)
        series, rows, values = cells.where(old[is_refused])
        reasons = [NEEDS_REVISE] * len(rows)
        refused = rejections_at(delivery.catalog, series, rows, values[:, :N], reasons)
        given[is_refused] = stored[is_refused]
    cells.values[old] = given

    is_written, is_news = np.ones((2, len(cells.rows)), bool)
    is_written[old], is_news[old] = differ(stored, given), differ(before.values, given[:, :N])
    replaced, first_changed = before.where(is_news[old]), np.full(len(ensemble.lengths), NEVER)
    np.minimum.at(first_changed, cells.series[is_written], cells.rows[is_written])
    was_fitted = replaced.rows < members.n_fitted[replaced.series]
    log = log._replace(
        arrived=cells.where(is_news)._replace(values=cells.values[is_news, :N]),
        before_winsorising=log.before_winsorising.without(replaced),
        as_fitted=log.as_fitted.joined(replaced.where(was_fitted)),
    )
    if is_written[old].any():
        was, has_y = stored.copy(), ~np.isnan(before.values).all(axis=1)
        was[~has_y, N:] = given[~has_y, N:]  # the covariates of a gap have had no effect
        kind = WITHDRAWN if delivery.erases else REVISED
        log = log.with_events(
            Events.of_changes(delivery.catalog, kind, before.series, before.rows, was, given)
        )
    states = ensemble.current_states().before(first_changed, members)
    members = members.unmasked(replaced.series, replaced.rows)
    return ensemble.but(members=members, states=states, log=log), cells.where(is_written), refused
