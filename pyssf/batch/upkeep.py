"""Keep a batch up to date: take in an update, estimate again, and add, replace or drop series."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyssf.batch.arrivals import Fitted, taken_in, with_shifts_restored
from pyssf.batch.chosen import Chosen, solve
from pyssf.batch.extending import Intake, with_missing_rows
from pyssf.batch.solving import Request, Solved, solve_pooled
from pyssf.inputs.numbers import Floats, Ints, Marks
from pyssf.inputs.panels.panel import Panel, join
from pyssf.results.estimates import EXACT_FIT, VERDICTS

FEWEST_TO_CHOOSE, FEWEST_TO_ESTIMATE = 24, 12  # values, behind a fit that an update leaves alone
OUTGROWN = 1.5  # times the values behind a younger one


def _rearranged(parts: list[Any], order: Ints) -> Fitted:
    """Put batches end to end, and keep the series in `order`."""
    whole = join([own.panel for own in parts]) if parts[1:] else parts[0].panel
    panel = whole.chosen(order.tolist())
    panel = replace(panel, notes={}, arrivals=parts[0].panel.arrivals)
    for own in parts:
        panel.notes.update(
            item for item in own.panel.notes.items() if panel.position(item[0]) is not None
        )
    pulled = [own.panel.pulled.get(key) for own in parts for key in own.panel.ids]
    panel.pulled.update(
        (key, rows) for key, i in zip(panel.ids, order.tolist(), strict=True) if (rows := pulled[i])
    )
    found: Fitted = type(parts[0]).joined(parts, panel, order)
    return found


def subset(fitted: Fitted, which: Ints) -> Fitted:
    """Keep some series."""
    return _rearranged([fitted], which)


def merged(fitted: Fitted, other: Fitted) -> Fitted:
    """Add series, or put them in the place of those with their ids."""
    if not other.panel.ids:
        return fitted
    count = len(fitted.panel.ids)
    order = list(range(count))
    for j, key in enumerate(other.panel.ids, count):
        if (i := fitted.panel.position(key)) is None:
            order.append(j)
        else:
            order[i] = j
    return _rearranged([fitted, other], np.array(order, np.intp))


def check_alike(fitted: Fitted, other: Fitted) -> None:
    """Refuse batches that cannot be one."""
    if fitted.model != other.model:
        raise ValueError(f"the batches have different models: {fitted.model} and {other.model}")
    for what, name in [("families or joint series", "observations"), ("regressors", "x_used")]:
        mine, theirs = (getattr(own.panel, name) for own in (fitted, other))
        if mine != theirs and fitted.succeeded.any() and other.succeeded.any():
            raise ValueError(f"the batches have different {what}: {mine} and {theirs}")
    if fitted.panel.form.id_columns != other.panel.form.id_columns and (
        fitted.panel.form.id_columns[1:] or other.panel.form.id_columns[1:]
    ):
        raise ValueError("the batches have different columns of ids")


def _asked_values(fitted: Solved) -> Floats:
    """Return what the caller fixed, without the zeros of regressors that had not shown."""
    if fitted.panel.x is None:
        return fitted.given.copy()
    idle = fitted.panel.heads(fitted.n_fitted).idle
    return np.where(
        fitted.description.held_as_idle(idle) & (fitted.given == 0), np.nan, fitted.given
    )


def _fitted_like(fitted: Fitted, panel: Panel, threads: int | None) -> Fitted:
    """Fit other series. They get the values that all of the batch have fixed, or have pooled."""
    request = Request(fitted.model, threads=threads)
    if (
        isinstance(fitted, Chosen)
        or not fitted.succeeded.any()
        or len(panel.errors) == len(panel.ids)
    ):
        return solve(request, panel)
    rows = (fitted.params if fitted.is_pooled else _asked_values(fitted))[fitted.succeeded]
    shared = np.where((rows == rows[0]).all(axis=0), rows[0], np.nan)
    if fitted.is_pooled:
        own = list(fitted.description.coefficient_states)
        shared[own] = fitted.given[0, own]
    found = solve(replace(request, rows=(np.tile(shared, (len(panel.ids), 1)), None)), panel)
    assert isinstance(found, Solved)
    given = np.tile(fitted.given[0], (len(panel.ids), 1)) if fitted.is_pooled else found.given
    return replace(found, given=given, is_pooled=fitted.is_pooled)


def _estimated(fitted: Fitted, threads: int | None) -> Fitted:
    """Fit all series of a batch again."""
    panel = with_shifts_restored(fitted.panel).reopened()
    found = _solved_again(fitted, panel, threads)
    return replace(found, panel=replace(found.panel, pulled=panel.pulled))


def _solved_again(fitted: Fitted, panel: Panel, threads: int | None) -> Fitted:
    request = Request(fitted.model, threads=threads)
    if isinstance(fitted, Chosen):
        return solve(request, panel)
    is_warm = fitted.succeeded & (fitted.reports["verdict"] != VERDICTS.index(EXACT_FIT))
    start = np.where(is_warm[:, None], fitted.params, np.nan)
    request = replace(request, rows=(_asked_values(fitted), start))
    return solve_pooled(request, panel) if fitted.is_pooled else solve(request, panel)


def refitted(fitted: Fitted, which: Ints, threads: int | None) -> Fitted:
    """Estimate some series again. One that fails keeps the fit that it had."""
    is_all = len(which) == len(fitted.panel.ids)
    if not is_all and getattr(fitted, "is_pooled", False):
        raise ValueError("pooled parameters belong to all series, so refit takes no ids")
    found = _estimated(fitted if is_all else subset(fitted, which), threads)
    is_better = found.succeeded | ~fitted.succeeded[which]
    if not (is_all and is_better.all()):
        found = merged(fitted, subset(found, np.flatnonzero(is_better)))
    return replace(
        found, panel=replace(found.panel, notes=fitted.panel.notes, arrivals=fitted.panel.arrivals)
    )


def _is_young(fitted: Fitted) -> Marks:
    """Mark the fits that rest on too few values to be kept for long."""
    fewest = FEWEST_TO_CHOOSE if isinstance(fitted, Chosen) else FEWEST_TO_ESTIMATE
    is_own = not getattr(fitted, "is_pooled", False)
    return np.asarray(fitted.succeeded & (fitted.n_fitted < fewest) & is_own)


def _with_panel(fitted: Fitted, panel: Panel, which: Ints) -> Fitted:
    return subset(replace(fitted, panel=panel), which)


def updated(
    fitted: Fitted, intake: Intake, add: bool, limit: float | None, threads: int | None
) -> Fitted:
    """Take in an update."""
    old, panel, rejected = fitted.panel, intake.panel, dict(intake.rejected)
    counts = np.diff(panel.bounds) - np.diff(old.bounds)
    is_young = _is_young(fitted) & add
    revised = fitted.heeding(intake.revised) if isinstance(fitted, Chosen) else fitted
    panel = taken_in(replace(revised, panel=panel), old, intake.revised, limit, is_young, threads)
    moved = revised.refiltered(panel, threads)

    # An exact fit has no room for news, and a series without a fit may now have one.
    is_again = ~moved.succeeded & (fitted.reports["verdict"] == VERDICTS.index(EXACT_FIT))
    is_again |= (
        add & ~fitted.succeeded & ((counts > 0) | np.isin(range(len(counts)), [*intake.revised]))
    )
    is_again |= is_young & (counts > 0) & (np.diff(panel.bounds) >= OUTGROWN * fitted.n_fitted)
    if is_again.any():
        which = np.flatnonzero(is_again)
        again = _tried_again(_with_panel(fitted, panel, which), fitted, threads)
        if again.panel.ids:
            again = subset(again, np.flatnonzero(again.succeeded | ~moved.succeeded[which]))
        moved = merged(moved, again)

    if len(broken := np.flatnonzero(fitted.succeeded & ~moved.succeeded)):
        rejected |= {i: moved.reason(i) for i in broken.tolist()}
        pieces = [with_missing_rows(old.piece(i), counts[i]) for i in broken.tolist()]
        as_before = subset(fitted, broken)
        own = old.with_pieces(as_before.panel.ids, pieces, {})
        moved = merged(moved, replace(as_before, panel=replace(own, pulled=as_before.panel.pulled)))
    if intake.newcomers.ids:
        moved = merged(moved, _fitted_like(fitted, intake.newcomers, threads))
    notes = {old.ids[i]: why for i, why in rejected.items()}
    arrivals = {key: own for key, own in (panel.arrivals or {}).items() if key not in notes}
    return replace(moved, panel=replace(moved.panel, notes=notes, arrivals=arrivals))


def _tried_again(some: Fitted, whole: Fitted, threads: int | None) -> Fitted:
    try:
        if getattr(whole, "is_pooled", False):
            return _fitted_like(whole, some.panel.reopened(), threads)
        return _estimated(some, threads)
    except ValueError:  # as a stored CustomModel does
        return subset(some, np.empty(0, np.intp))
