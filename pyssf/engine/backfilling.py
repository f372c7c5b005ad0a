"""Start young series earlier, when rows from before their first have come."""

from dataclasses import replace

import numpy as np

from pyssf.engine.ensemble import Ensemble
from pyssf.engine.events import REFITTED, Events
from pyssf.engine.log import NO_CELLS, Cells
from pyssf.engine.refitting import fitted_like
from pyssf.inputs.panels.history import History
from pyssf.inputs.panels.panel import Panel
from pyssf.inputs.panels.placing import missing_rows
from pyssf.inputs.ragged import spans

EARLIER_ROWS = "rows came from before the series' first"


def with_earlier_rows(ensemble: Ensemble, earlier: Panel, threads: int | None) -> Ensemble:
    """Put each entry before the stored series with its id, and fit that again."""
    earlier = earlier.take(np.setdiff1d(np.arange(len(earlier.ids)), [*earlier.errors]))
    if not earlier.ids:
        return ensemble
    old = ensemble.take(ensemble.catalog.ids.positions(earlier.ids, keeps_order=True))
    history, series = History.of(earlier), np.arange(len(earlier.ids))
    starts = old.catalog.times(series, 0 * series)[0].tolist()
    counts = [history.catalog.axis(i).count_until(start) for i, start in enumerate(starts)]
    offsets = np.array(counts) - 1 - history.catalog.first_step
    whose, rows, between = missing_rows(history, series, offsets - earlier.lengths)
    if history.rows.width == history.n_series:  # else a zero would lack its regressors
        between[:] = old.catalog.form.fill
    stored = series.repeat(old.lengths), spans(offsets, old.lengths), old.history.rows.kept_rows()
    history = history.written(whose, rows, between).written(*stored)
    fitted = fitted_like(ensemble, history.panel(), threads)

    def shifted(cells: Cells) -> Cells:
        return cells._replace(rows=cells.rows + offsets[cells.series])

    catalog = replace(fitted.catalog, n_missed=old.catalog.n_missed)
    events = Events.at_rows(catalog, REFITTED, series, fitted.lengths - 1, EARLIER_ROWS)
    log = old.log._replace(
        arrived=old.log.arrived and shifted(old.log.arrived),
        before_winsorising=shifted(old.log.before_winsorising),
        as_fitted=NO_CELLS,
    )
    moved = History(catalog, fitted.history.rows)
    return ensemble.merged(fitted.but(history=moved, log=log.with_events(events)))
