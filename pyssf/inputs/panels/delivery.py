"""Read an update: which stored rows it sets, which rows it sets aside, and which series are new."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyssf.inputs.axis import NEEDS_LABELS, Axis
from pyssf.inputs.model_inputs import ModelInputs, SeriesReader
from pyssf.inputs.new_values import read_new_values
from pyssf.inputs.numbers import Floats, Ints, is_pandas
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.panels import timing
from pyssf.inputs.panels.arrivals import Arrivals
from pyssf.inputs.panels.catalog import Catalog
from pyssf.inputs.panels.collection import Collection, Stored, split
from pyssf.inputs.panels.covariates import CovariateReader, reader_of_one
from pyssf.inputs.panels.history import ZERO, History
from pyssf.inputs.panels.newcomers import Newcomers, backfill_of
from pyssf.inputs.panels.panel import Panel
from pyssf.inputs.panels.placing import Group, Placer, missing_rows
from pyssf.inputs.panels.rejections import Rejection, faults_among
from pyssf.inputs.sizes import Covariates
from pyssf.inputs.tables import is_table

if TYPE_CHECKING:
    import pandas as pd

UNKNOWN = "the batch has no series {!r}; add=True takes new series in"
UNREAD = "the series could not be read when it was fitted; add=True starts it afresh"
OTHER_KIND = "the id {!r} is not of the kind of the others"


class Delivery(NamedTuple):
    """Stored rows to write, by series and then row. New rows skip none: a gap is a row of NaN."""

    catalog: Catalog  # with any labels that no rule gives, and the steps that series have missed
    series: Ints
    rows: Ints
    values: Floats
    may_revise: bool = False
    erases: bool = False  # a missing value replaces a stored one
    rejections: Sequence[Rejection] = ()
    n_values: int = 0  # rows that came with a value, and have not been set aside
    newcomers: Panel | None = None
    earlier: Panel | None = None  # rows from before the first of young series


def read_one(
    history: History, reader: SeriesReader, y: object, given: Covariates, revise: bool
) -> Delivery:
    """Read an update of a single fit. A fault is raised."""
    if revise:
        history.require_past()
    axis = history.catalog.axes[0]
    values, index = read_new_values(y, axis.labels, history.n_series)
    placer = Placer(reader_of_one(history, given), reader)
    if len(values):
        may_be_old = revise or (history.catalog.keeps_past and axis.has_seen(index, _end(history)))
        placer.add(Group(ZERO, ZERO, values[None], index, may_be_old))
    if placer.rejections:
        raise ValueError(placer.rejections[0].reason)
    return Delivery(*placer.collected(), revise)


def _end(history: History) -> int:
    return int(history.catalog.first_step[0] + history.rows.lengths[0])


@with_pandas_lock
def _as_entries(series: Any) -> object:
    """Read a single new value for each series as a series of one."""
    if is_pandas(series) and series.ndim == 1 and series.index.nlevels == 1:  # a value for each id
        is_row = hasattr(series.name, "year")  # of a table with dates
        return series.to_frame().T if is_row else {key: [value] for key, value in series.items()}
    if np.ndim(series[0] if isinstance(series, list | np.ndarray) and len(series) else [0]) == 0:
        return [[value] if np.ndim(value) == 0 and value is not None else value for value in series]
    return series


def _positions(catalog: Catalog, came: Collection, by_id: bool, add: bool) -> list[int | None]:
    """Find each entry's series in the catalog; None for one that has no stored rows."""
    count, n_entries = len(catalog.ids), len(came.ids)
    if by_id:
        positions = [*map(catalog.ids.position, came.ids)]
    elif n_entries < count or (n_entries > count and not add):
        raise ValueError(f"there are {n_entries} new series; expected {count}")
    else:
        positions = [j if j < count else None for j in range(n_entries)]
    return [None if i in catalog.unread else i for i in positions]


def read_arrivals(
    history: History, model: ModelInputs, series: object, given: Covariates, add: bool
) -> Arrivals:
    """Split an update of many series, and set aside the rows that are bad in themselves."""
    history = Newcomers(model, history.catalog, None).adopted(history)
    catalog, series = history.catalog, _as_entries(series)
    is_long = catalog.form.kind == "long" and is_table(series)
    asked = catalog.form if is_long else replace(catalog.form, columns=(None, None, None))
    size, stored = given.size(catalog.observations.family), Stored(catalog.ids, catalog.design)
    came = split(series, given.x, asked, lambda _: list(catalog.design.x_columns), size, stored)
    by_id = came.form.kind != "list" or hasattr(series, "keys")
    positions = _positions(catalog, came, by_id, add)
    if not by_id:
        came = replace(came, ids=[*catalog.ids, *came.ids[len(catalog.ids) :]])
    return _judged(history, came, positions, add)


@with_pandas_lock
def _judged(history: History, came: Collection, series: list[int | None], add: bool) -> Arrivals:
    arrivals = Arrivals(history, came, series)
    for j, key in enumerate(came.ids):
        if series[j] is None and (why := _why_not_added(history.catalog, came, key, add)):
            arrivals.keep(j, np.flatnonzero(~np.isnan(arrivals.y[j]).all(axis=1)))
            arrivals.drop(j, dict.fromkeys(range(len(arrivals.y[j])), why))
    return arrivals


def _why_not_added(catalog: Catalog, came: Collection, key: Hashable, add: bool) -> str | None:
    if not add:
        return UNKNOWN.format(key) if catalog.ids.position(key) is None else UNREAD
    is_foreign = came.form.kind == "long" and not catalog.ids.admits(key)
    return OTHER_KIND.format(key) if is_foreign else None


@with_pandas_lock
def read_many(
    arrivals: Arrivals,
    model: ModelInputs,
    reader: SeriesReader,
    revise: bool,
    add: bool,
    clocks: timing.Clocks,
) -> Delivery:
    """Place the rows of an update."""
    history, catalog = arrivals.history, arrivals.catalog
    timing.drop_plans(arrivals, clocks)
    timing.drop_far_rows(arrivals, clocks)
    backfill = backfill_of(arrivals, clocks) if add else None
    untils = {id(axis): _until(catalog, axis, clocks) for axis in catalog.axes}
    if arrivals.came.form.kind != "list" and catalog.form.absent == "zero":
        absent = sorted(set(range(len(catalog.ids))) - {*arrivals.series})
        arrivals.add_empty(i for i in absent if untils[id(catalog.axis(i))] is not None)

    placer = Placer(CovariateReader.of(history, arrivals.collection()), reader)
    pending = [j for j, i in enumerate(arrivals.series) if i is not None]
    while pending:
        groups, pending = _groups(arrivals, pending, untils, revise), []
        for group in groups:
            try:
                placer.add(group)
            except ValueError as error:
                pending += _without_misplaced(arrivals, placer, group, str(error))
        placer.covariates = CovariateReader.of(history, arrivals.collection())

    unknown = [j for j, i in enumerate(arrivals.series) if i is None and len(arrivals.y[j])]
    newcomers = Newcomers(model, catalog, untils.get(id(catalog.usual_axis)))
    panel = newcomers.read(arrivals, unknown) if unknown else None
    earlier, rejections, y = None, arrivals.rejections + placer.rejections, arrivals.y
    if backfill:
        earlier = Newcomers(model, catalog, None, True).read(backfill, [*range(len(backfill.y))])
        rejections, y = rejections + backfill.rejections, y + backfill.y
    moved, series, rows, values = placer.collected()
    moved = replace(moved, n_missed=timing.steps_missed(history, series, rows, clocks))
    is_seen = ~np.isnan(np.concatenate([values[:0, : history.n_series], *y])).all(axis=1)
    n_values = int(is_seen.sum()) - len(placer.rejections)
    return Delivery(
        moved, series, rows, values, revise, False, rejections, n_values, panel, earlier
    )


def _until(catalog: Catalog, axis: Axis, clocks: timing.Clocks) -> "pd.Index | None":
    """Return the time up to which the series of an axis get zeros, if they get any."""
    if catalog.form.absent != "zero" or not axis.has_rule:
        return None
    from pyssf.inputs.instants import labels_at

    now = clocks[catalog.clock_of(axis)].now
    return None if now is None else labels_at(np.array([now]), axis.labels.index)


def _groups(
    arrivals: Arrivals, which: list[int], untils: "dict[int, pd.Index | None]", revise: bool
) -> list[Group]:
    """Gather the entries whose rows fall on the same steps."""
    catalog, lengths = arrivals.catalog, arrivals.history.rows.lengths
    starts, ends = catalog.first_step.tolist(), (catalog.first_step + lengths).tolist()
    first_times = catalog.times(np.arange(len(lengths)), 0 * lengths)[0].tolist()
    missed, members = catalog.missed.tolist(), dict[tuple[object, ...], list[int]]()
    for j in which:
        i, times, count = arrivals.series[j], arrivals.times[j], len(arrivals.y[j])
        assert i is not None
        if times is None:
            placing = starts[i] * revise, missed[i]
        else:
            placing = starts[i] * bool(count and times[0] < first_times[i]), 0
        key = id(arrivals.axes[j]), ends[i], id(arrivals.index[j]), count, *placing
        members.setdefault(key, []).append(j)
    groups = []
    for entries in members.values():
        series = np.array([arrivals.series[j] for j in entries])
        (j, *_), i = entries, int(series[0])
        y, index = np.array([arrivals.y[k] for k in entries]), arrivals.index[j]
        axis, is_timed = catalog.axis(i), arrivals.times[j] is not None
        may_be_old = revise or is_timed or missed[i] < 0
        if index is None and missed[i] and not revise:  # the values are for the times to come
            index = axis.between(ends[i] + missed[i], ends[i] + missed[i] + y.shape[1]).index
        until = untils[id(axis)] if is_timed else None
        if y.shape[1] or until is not None:
            groups.append(Group(np.array(entries), series, y, index, may_be_old, until))
    return groups


def _without_misplaced(arrivals: Arrivals, placer: Placer, group: Group, fault: str) -> list[int]:
    """Set aside the rows that have no place among a group's steps. Returns the entries to retry."""
    entries, count, index = group.entries.tolist(), group.y.shape[1], group.labels
    faults = dict.fromkeys(range(count), fault)
    if index is not None and arrivals.times[entries[0]] is not None:

        def place(rows: slice) -> object:
            return placer.place(group._replace(y=group.y[:, rows], labels=index[rows], until=None))

        faults = faults_among(range(count), place) or faults
    elif index is None and fault != NEEDS_LABELS:  # later values must not take these rows
        counts = np.full(len(entries), count)
        placer.cells.append(missing_rows(arrivals.history, group.series, counts))
    for j in entries:
        arrivals.drop(j, faults)
    return entries if count else []
