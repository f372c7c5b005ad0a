"""What updates have changed in some series, as arrays: about their new rows, and no more.

Series with other estimates are stored whole. The others keep their old checkpoints, from which
their filters catch up when they are read.
"""

import json

import numpy as np

from pyssf.engine.ensemble import Ensemble, likelihoods_of
from pyssf.engine.events import NO_STRAYS, Events
from pyssf.engine.log import Cells
from pyssf.engine.revising import differ
from pyssf.engine.states import NEVER
from pyssf.inputs.numbers import Ints, Marks
from pyssf.inputs.panels.history import History
from pyssf.inputs.ragged import bounds_of, spans
from pyssf.storage import schema
from pyssf.storage.schema import Arrays, Shared, read_cells, require, write_table

WHOLE = "whole_"  # starts the names of the arrays of the series that are stored whole
LASTING = ("before_winsorising", "as_fitted")  # cells of the log that add up over the nights


def has_other_estimates(old: Ensemble, new: Ensemble) -> Marks:
    """Mark the series of `new` that `old` lacks, or has with other members."""
    k, before, after = len(old.lengths), old.members, new.members
    differs = np.ones(len(new.lengths), bool)
    if not k or old.history.rows.width != new.history.rows.width:
        return differs
    differs[:k] = (np.diff(before.bounds) != np.diff(after.bounds)[:k]) | (
        old.lengths > new.lengths[:k]
    )
    differs[:k] |= before.n_fitted != after.n_fitted[:k]
    alike = np.flatnonzero(~differs)
    numbers = {c: j for j, c in enumerate([*before.candidates, *after.candidates])}
    width, columns = min(before.params.shape[1], after.params.shape[1]), []
    for members in (before, after):
        at, table = members.of_series(alike), members.transforms
        candidates = np.array([numbers[c] for c in members.candidates], np.intp)[members.candidate]
        n_masked = (
            0 * members.series if table is None else table.rows["n_overrides"][members.transform]
        )
        every = candidates, n_masked, members.weight, members.verdict, members.params[:, :width]
        columns.append(np.column_stack(every)[at])
    differs[after.series[at[differ(*columns)]]] = True
    return differs


def _written_rows(old: History, new: History, is_wanted: Marks) -> Cells:
    """Return the rows that some series have gained, or have with other values."""
    k = len(old.rows.lengths)
    kept, lengths = old.rows.lengths * is_wanted[:k], new.rows.lengths[:k] * is_wanted[:k]
    if not kept.any():
        return Cells(values=np.empty((0, new.rows.width)))
    before = old.rows.head(kept).since(0 * kept)[0]
    after = new.rows.head(padded := np.pad(kept, (0, len(is_wanted) - k))).since(0 * padded)[0]
    at = np.unique(np.flatnonzero(before.view(np.int64) != after.view(np.int64)) // new.rows.width)
    series = np.searchsorted(bounds := bounds_of(kept), at, "right") - 1
    gained = np.arange(k).repeat(lengths - kept), spans(kept, lengths - kept)
    return Cells(series, at - bounds[series], after[at]).joined(
        Cells(*gained, new.rows.at(*gained))
    )


def _later(old: Events, new: Events) -> Marks:
    """Mark the events that follow the old ones of their series."""
    n_old = np.searchsorted(old.series, new.series, "right") - np.searchsorted(
        old.series, new.series
    )
    return np.asarray(np.arange(len(new.series)) - np.searchsorted(new.series, new.series) >= n_old)


def to_changes(old: Ensemble | None, new: Ensemble) -> Arrays:
    """Describe an ensemble, given one that it came from. That has its first series."""
    if old is None or (is_whole := has_other_estimates(old, new)).all():
        return {WHOLE + name: array for name, array in schema.to_arrays(new).items()}
    log, arrays, (strays, stray_ids) = new.log, Arrays(), new.log.strays
    if is_whole.any():
        whole = new.take(np.flatnonzero(is_whole))
        whole = whole.but(log=whole.log._replace(strays=NO_STRAYS))
        arrays |= {WHOLE + name: array for name, array in schema.to_arrays(whole).items()}
    arrays["written"] = write_table(_written_rows(old.history, new.history, ~is_whole)._asdict())
    for name in LASTING:
        before, after = getattr(old.log, name), getattr(log, name)
        is_new = (before.find(after) < 0) | differ(before.values_at(after), after.values)
        log = log._replace(**{name: after.where(is_new)})
        arrays[f"no_longer_{name}"] = write_table(before.without(after)._asdict())
    events = log.events.where(_later(old.log.events, log.events) & ~is_whole[log.events.series])
    strays = strays.where(_later(old.log.strays.events, strays))
    log = log._replace(events=events, strays=log.strays._replace(events=strays, ids=stray_ids))
    header, by_series, logged = schema.write_outline(new.but(log=log))
    return arrays | logged | {"header": schema.as_header(header), "series": write_table(by_series)}


def _first_rows(cells: Cells, k: int) -> Ints:
    rows = np.full(k, NEVER)
    np.minimum.at(rows, cells.series, cells.rows)
    return rows


def with_changes(old: Ensemble | None, arrays: Arrays, shared: Shared) -> Ensemble:
    """Invert `to_changes`."""
    start = old
    if of_whole := {n.removeprefix(WHOLE): a for n, a in arrays.items() if n.startswith(WHOLE)}:
        whole = schema.from_arrays(json.loads(of_whole["header"].tobytes()), of_whole, shared)
        start = old.merged(whole) if old and "header" in arrays else whole
    assert start is not None
    if "header" not in arrays:
        return start
    header, series = json.loads(arrays["header"].tobytes()), schema.read_table(arrays["series"])
    written, k = read_cells(arrays["written"]), len(start.lengths)
    require(len(series["length"]) == k and ((written.series >= 0) & (written.series < k)).all())
    rows = start.history.rows.written(*written)
    require(rows.lengths == series["length"])
    catalog = schema.read_catalog(header, series, shared, start.catalog.ids)
    log = schema.read_log(header, arrays)
    for name in LASTING:
        kept = getattr(start.log, name).without(read_cells(arrays[f"no_longer_{name}"]))
        log = log._replace(**{name: getattr(log, name).joined(kept)})
    events = Events.joined([start.log.events, log.events])
    moved = start.but(
        history=History(catalog, rows),
        likelihoods=likelihoods_of(arrays["series"]),
        failures=dict(header["failures"]),
        log=log._replace(events=events, strays=start.log.strays.joined(log.strays)),
        has_logs=series.get("has_logs"),
        states=start.current_states().before(_first_rows(written, k), start.members),
    )
    return schema.checked(moved)
