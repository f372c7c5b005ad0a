"""Take a delivery into an ensemble: append, revise and limit; then refit where needed."""

from contextlib import suppress

import numpy as np

from pyssf.engine import filtering
from pyssf.engine.ensemble import Ensemble
from pyssf.engine.log import Cells, Log
from pyssf.engine.member_views import member_fit
from pyssf.engine.merging import with_series
from pyssf.engine.refitting import estimated_again, fitted_like
from pyssf.engine.states import NEVER
from pyssf.engine.surprises import read_limit, winsorised
from pyssf.inputs.numbers import Floats, Ints, Marks
from pyssf.inputs.panels.delivery import Delivery, missing_rows
from pyssf.inputs.panels.history import History
from pyssf.inputs.ragged import NO_ROWS, spans
from pyssf.results.estimates import EXACT_FIT, VERDICTS

FEWEST_TO_CHOOSE, FEWEST_TO_ESTIMATE = 24, 12  # values, behind a fit that an update leaves alone
OUTGROWN = 1.5  # times the values behind a younger fit
IMPOSSIBLE = "the new values are impossible under the model"
NOT_POSITIVE = (
    "a new value is not positive, and every model chosen is in logs; fit the series again"
)
NO_ROOM = (
    "the model fitted the earlier values exactly, so its variances are 0 and it cannot take in "
    "values that differ from its forecast. Fit the whole series again"
)


def _differ(old: Floats, new: Floats) -> Marks:
    """Mark the rows that differ. Two missing values do not."""
    return np.asarray(((old != new) & ~(np.isnan(old) & np.isnan(new))).any(axis=1))


def _revised(ensemble: Ensemble, delivery: Delivery, has_limit: bool) -> tuple[Ensemble, Cells]:
    """Prepare an ensemble for the rows that a delivery changes, and return those.

    A limited value that comes again is no news, and stays limited if there is a limit.
    """
    log, members, N = ensemble.log, ensemble.members, ensemble.history.n_series
    cells = Cells(delivery.series, delivery.rows, delivery.values.copy())
    old = np.flatnonzero(cells.rows < ensemble.lengths[cells.series])
    stored = ensemble.history.rows.at(cells.series[old], cells.rows[old])
    before = cells.where(old)._replace(values=stored[:, :N])
    if has_limit:
        is_repeat = ~_differ(log.before_winsorising.values_at(before), cells.values[old, :N])
        cells.values[old[is_repeat], :N] = before.values[is_repeat]
    is_written, is_news = np.ones((2, len(cells.rows)), bool)
    is_written[old] = _differ(stored, cells.values[old])
    is_news[old] = _differ(before.values, cells.values[old, :N])
    replaced, first_changed = before.where(is_news[old]), np.full(len(ensemble.lengths), NEVER)
    np.minimum.at(first_changed, cells.series[is_written], cells.rows[is_written])
    was_fitted = replaced.rows < members.n_fitted[replaced.series]
    log = Log(
        cells.where(is_news)._replace(values=cells.values[is_news, :N]),
        log.before_winsorising.without(replaced),
        log.as_fitted.joined(replaced.where(was_fitted)),
    )
    states = ensemble.current_states().before(first_changed, members)
    members = members.unmasked(replaced.series, replaced.rows)
    return ensemble.but(members=members, states=states, log=log), cells.where(is_written)


def _limited(ensemble: Ensemble, level: float, exempt: Ints, threads: int | None) -> Ensemble:
    """Pull in the outliers among the values that have arrived, and remember them as they came."""
    log = ensemble.log
    assert log.arrived is not None
    cells = log.arrived.where(~np.isin(log.arrived.series, exempt))
    taken = winsorised(ensemble, cells, level, threads)
    is_limited = _differ(cells.values, taken)
    history = ensemble.history.with_y(*cells._replace(values=taken).where(is_limited))
    before = cells.where(is_limited).joined(log.before_winsorising)
    return ensemble.but(history=history, log=log._replace(before_winsorising=before))


def _count_values(ensemble: Ensemble, which: Ints, lengths: Ints) -> Ints:
    """Count the rows that have a value, among so many first ones of some series."""
    rows = ensemble.history.rows.at(which.repeat(lengths), spans(0, lengths))
    is_seen = ~np.isnan(ensemble.history.split(rows)[0]).all(axis=1)
    return np.bincount(np.arange(len(which)).repeat(lengths)[is_seen], minlength=len(which))


def _young_fits(ensemble: Ensemble) -> tuple[Ints, Ints]:
    """Return the series whose fit rests on too few values to be kept for long, and those counts."""
    members = ensemble.members
    fewest = FEWEST_TO_CHOOSE if members.is_average else FEWEST_TO_ESTIMATE
    n_later = ensemble.lengths - members.n_fitted
    at_least = ensemble.likelihoods["n_informative"] // ensemble.history.n_series - n_later
    which = np.flatnonzero(members.has_fit & (at_least < fewest) & (not members.is_pooled))
    counts = _count_values(ensemble, which, members.n_fitted[which])
    return which[counts < fewest], counts[counts < fewest]


def updated(
    ensemble: Ensemble, delivery: Delivery, add: bool, limit: float | None, threads: int | None
) -> Ensemble:
    """Take in a delivery. A series that cannot take it stays as it was, and the log says so."""
    level, log, k = read_limit(limit), ensemble.log, len(ensemble.lengths)
    states = ensemble.states or filtering.settle(ensemble, threads)
    catalog, series, rows, values = delivery[:4]
    moved = ensemble
    if delivery.may_revise:
        moved, (series, rows, values) = _revised(ensemble, delivery, level is not None)
        states, log = moved.current_states(), moved.log._replace(rejected=delivery.rejected)
    else:
        arrived = Cells(series, rows, values[:, : ensemble.history.n_series])
        log = Log(arrived, log.before_winsorising, log.as_fitted, delivery.rejected)
    history = History(catalog, ensemble.history.rows.written(series, rows, values))
    moved = moved.but(history=history, states=states, log=log)
    if level is not None:
        moved = _limited(moved, level, _young_fits(ensemble)[0] if add else NO_ROWS, threads)
    is_changed = None if k == 1 else np.bincount(series, minlength=k) > 0
    if len(rows):
        moved = filtering.refiltered(moved, is_changed, threads)

    n_without = np.count_nonzero(np.isnan(moved.likelihoods["loglik"]))
    if add or n_without > moved.members.n_failed:
        moved = _mended(ensemble, moved, np.bincount(series, minlength=k) > 0, add, threads)
    if delivery.newcomers:
        moved = with_series(moved, fitted_like(ensemble, delivery.newcomers, threads))
    return _without_rejected(moved) if moved.log.rejected else moved


def _without_rejected(ensemble: Ensemble) -> Ensemble:
    """Take the rows that only keep rejected series in step out of those that have arrived."""
    log = ensemble.log
    assert log.arrived is not None
    arrived = log.arrived.where(~np.isin(log.arrived.series, [*log.rejected]))
    return ensemble.but(log=log._replace(arrived=arrived))


def _mended(
    before: Ensemble, moved: Ensemble, is_changed: Marks, add: bool, threads: int | None
) -> Ensemble:
    """Estimate again where that may help, and put back the series that still have no likelihood.

    An exact fit has no room for news; with `add`, a series without a fit may now have one, and a
    young one a better one.
    """
    members, counts = before.members, moved.lengths - before.lengths
    is_broken = members.has_fit & np.isnan(moved.likelihoods["loglik"])
    is_exact = np.append(members.verdict, -1)[before.leads()] == VERDICTS.index(EXACT_FIT)
    is_again = (is_broken & is_exact) | (add & ~members.has_fit & is_changed)
    if add:
        young, n_values = _young_fits(before)
        has_grown = _count_values(moved, young, moved.lengths[young]) >= OUTGROWN * n_values
        is_again[young[has_grown & is_changed[young]]] = True
    if len(which := np.flatnonzero(is_again)):
        with suppress(ValueError):  # there are no data, or no function, to estimate from
            again = estimated_again(moved.take(which), threads, before)
            is_better = again.has_fit | ~members.has_fit[which]
            moved = moved.merged(again.take(np.flatnonzero(is_better)))
            is_broken[which[again.has_fit]] = False
    if not len(broken := np.flatnonzero(is_broken)):
        return moved
    reasons = {j: _why_impossible(moved, i, is_exact[i]) for j, i in enumerate(broken.tolist())}
    kept = before.take(broken)
    gaps = missing_rows(kept.history, np.arange(len(broken)), counts[broken])
    history = kept.history.written(*gaps)
    return moved.merged(kept.but(history=history, log=kept.log._replace(rejected=reasons)))


def _why_impossible(ensemble: Ensemble, i: int, is_exact: bool) -> str:
    if is_exact:
        return NO_ROOM
    if ensemble.members.is_average:
        return NOT_POSITIVE if ensemble.leads()[i] < 0 else IMPOSSIBLE
    try:
        member_fit(ensemble, i).require_likelihood()
    except ValueError as error:
        return str(error)
    return IMPOSSIBLE
