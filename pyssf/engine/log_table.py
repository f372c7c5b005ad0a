"""The log of an ensemble, as a table for the caller."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from pyssf.engine.ensemble import Ensemble
from pyssf.engine.events import KINDS
from pyssf.engine.transforms import Records
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.panels.catalog import Catalog
from pyssf.inputs.panels.form import id_array
from pyssf.inputs.panels.rejections import NO_TIME
from pyssf.system.results import Table


def _times(catalog: Catalog, records: Records) -> Any:
    """Return the times in the form of the series' labels. A row without one has NaT, or NaN."""
    instants, are_dates = records["time"].copy(), records["is_date"]
    is_unknown, dated = instants == NO_TIME, [axis for axis in catalog.axes if axis.is_dated]
    if not (dated or are_dates.any()):
        return np.where(is_unknown, np.nan, instants) if is_unknown.any() else instants
    import pandas as pd

    from pyssf.inputs.instants import labels_at

    indexes = [axis.labels.index for axis in dated]
    is_one_kind = len({index.dtype for index in indexes}) == 1
    like = indexes[0] if is_one_kind else pd.DatetimeIndex([])
    times = labels_at(np.where(are_dates, instants, NO_TIME), like).rename("time")
    if (are_dates | is_unknown).all():
        return times
    return np.where(are_dates | is_unknown, times.to_numpy(object), instants.astype(object))


@with_pandas_lock
def log_table(ensemble: Ensemble, only_id: Hashable = None) -> Table:
    """List the events by series and time, and then the rows that belong to no series."""
    catalog, events, (strays, stray_ids) = ensemble.catalog, *ensemble.log[-2:]
    form, width = catalog.form, len(catalog.form.id_columns)
    ids = list(catalog.ids) if only_id is None else [only_id]
    nobody = (None,) * width if width > 1 else None
    ids += [key if key is not None and catalog.ids.admits(key) else nobody for key in stray_ids]
    series = np.append(events.series, len(catalog.ids) + strays.series)
    records = np.concatenate([events.records, strays.records])
    order = np.lexsort((records["time"], series))
    if width == 1:
        form = replace(form, columns=("id", "time", "value"))
    if form.backend is None and any(axis.labels.index is not None for axis in catalog.axes):
        form = replace(form, backend="pandas")
    labels = form.ids_at(ids, series[order]) | {"time": _times(catalog, records[order])}
    details = id_array([*events.details(), *strays.details()]).astype(object)
    kinds = np.array(KINDS, object)[records["kind"]]
    return form.table(labels, {"event": kinds[order], "detail": details[order]})
