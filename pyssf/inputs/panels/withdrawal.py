"""Read the rows whose values are to become missing."""

from collections.abc import Container, Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pyssf.inputs.axis import Axis
from pyssf.inputs.numbers import Ints
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.panels.collection import Stored, split_keys
from pyssf.inputs.panels.delivery import Delivery
from pyssf.inputs.panels.form import Form
from pyssf.inputs.panels.history import History
from pyssf.inputs.panels.rejections import NO_TIME, Rejection
from pyssf.inputs.panels.timing import steps_missed_without
from pyssf.inputs.ragged import NO_ROWS
from pyssf.inputs.tables import Frame, for_tables, in_memory, is_table

if TYPE_CHECKING:
    import pandas as pd

NO_SUCH_ROW = "the series has no row for that time, so there is nothing to withdraw"


def _instants(axis: Axis, index: "pd.Index", frequency: object) -> Ints:
    """Read times for an axis; without a rule, it goes by row numbers."""
    from pyssf.inputs import dates, instants

    if not axis.is_dated:
        return np.asarray(index) if index.dtype.kind in "iu" else np.full(len(index), NO_TIME)
    times = instants.comparable(index, axis.labels.index, frequency)
    if times is None:
        raise ValueError(f"the times are not of the kind of {dates.short(axis.labels.index[0])}")
    return instants.instants_of(times)


def _erasing(history: History, series: list[int], indexes: "list[pd.Index]") -> Delivery:
    catalog, cells, rejections = history.catalog, [(NO_ROWS, NO_ROWS)], []
    history.require_past()
    for i, index in sorted(zip(series, indexes, strict=True), key=lambda pair: pair[0]):
        axis, n = catalog.axis(i), int(history.rows.lengths[i])
        wanted = _instants(axis, index, catalog.form.frequency)
        stored = catalog.times(np.full(n, i), np.arange(n))[0]
        rows = np.flatnonzero(np.isin(stored, wanted))
        cells.append((np.full(len(rows), i), rows))
        for time in np.setdiff1d(wanted, stored).tolist():
            rejections.append(Rejection(catalog.ids[i], NO_SUCH_ROW, "", time, axis.is_dated))
    whose, rows = map(np.concatenate, zip(*cells, strict=True))
    values = history.rows.at(whose, rows)
    values[:, : history.n_series] = np.nan
    if len(catalog.ids) > 1:
        catalog = replace(catalog, n_missed=steps_missed_without(history, whose, rows))
    return Delivery(catalog, whose, rows, values, True, True, rejections, len(rows))


@with_pandas_lock
def read_times_of_one(history: History, times: Any) -> Delivery:
    """Read one time of a single fit, or several, or a table of them. An unknown one is raised."""
    if is_table(times):
        times = Frame(times).labels("time")
    index = for_tables("pandas").Index([times] if np.ndim(times) == 0 else times)
    delivery = _erasing(history, [0], [index])
    if delivery.rejections:
        raise ValueError(f"the fit has only {len(delivery.rows)} of the {len(index)} times given")
    return delivery


def key_columns(form: Form, names: Container[Hashable]) -> Form:
    """Find the ids and times among some columns, named as in a batch's input or in its log."""
    ids = form.columns[0] if all(name in names for name in form.id_columns) else "id"
    keys = replace(
        form, columns=(ids, form.columns[1] if form.columns[1] in names else "time", None)
    )
    if not all(name in names for name in [*keys.id_columns, keys.columns[1]]):
        raise ValueError(f"rows needs the columns {[*form.id_columns, form.columns[1]]}")
    return keys


def read_rows_of_many(history: History, rows: object) -> Delivery:
    """Read a table of ids and times."""
    catalog, rows = history.catalog, in_memory(rows)
    table = Frame(rows if is_table(rows) else for_tables("pandas").DataFrame(rows))
    form = key_columns(catalog.form, table.kinds)
    came = split_keys(table, form, [], Stored(catalog.ids, catalog.design))
    return _of_known(
        history,
        came.ids,
        [index for index in came.indexes if index is not None],
        list(came.rejections),
    )


@with_pandas_lock
def _of_known(
    history: History, ids: list[Hashable], indexes: "list[pd.Index]", bad: list[Rejection]
) -> Delivery:
    positions = [*map(history.catalog.ids.position, ids)]
    known = [j for j, i in enumerate(positions) if i is not None]
    delivery = _erasing(
        history, [i for i in positions if i is not None], [indexes[j] for j in known]
    )
    for key, i in zip(ids, positions, strict=True):
        if i is None:
            bad.append(Rejection(key, f"there is no series {key!r} to withdraw from"))
    return delivery._replace(rejections=[*bad, *delivery.rejections])
