"""Read the series that a batch lacks, onto its usual steps unless they show others."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pyssf.inputs.axis import NEW_ROWS, Axis
from pyssf.inputs.model_inputs import ModelInputs
from pyssf.inputs.numbers import Ints
from pyssf.inputs.observations import Labels, read_index
from pyssf.inputs.panels.arrivals import Arrivals
from pyssf.inputs.panels.catalog import Catalog
from pyssf.inputs.panels.covariates import CovariateReader
from pyssf.inputs.panels.history import History
from pyssf.inputs.panels.panel import NO_DESIGN, Panel
from pyssf.inputs.panels.reading import read_entries, table_calendar_of
from pyssf.inputs.panels.rejections import faults_among
from pyssf.inputs.panels.timing import FEWEST_FOR_OWN_STEP, Clocks
from pyssf.inputs.regressors import Rows

if TYPE_CHECKING:
    import pandas as pd


MOST_ROWS_TO_BACKFILL = 24  # stored; a longer series keeps its start and its fit


@dataclass
class Newcomers:
    """The reader of new series."""

    model: ModelInputs
    catalog: Catalog
    until: "pd.Index | None"  # the one time up to which they get zeros
    has_usual_steps: bool = False  # whatever their own times suggest

    def place(self, index: "pd.Index") -> tuple[Labels, object]:
        """Return the labels of a series with this index, and the rows among them that it has."""
        from pyssf.inputs import dates

        form, usual, times = self.catalog.form, self.catalog.usual_axis, dates.as_times(index)
        if usual is None and form.frequency is not None:
            return table_calendar_of(form, times).place(times)
        try:
            if usual and dates.is_timed(times):
                calendar = usual.labels.calendar
                first = dates.restarted(times[:1], usual.between(0, 2).index)
                placed, given = dates.place(times, first, calendar, self.until)
                is_dense = len(times) < FEWEST_FOR_OWN_STEP or len(placed) < 2 * len(times)
                if form.has_calendar or self.has_usual_steps or is_dense:
                    return Labels(True, placed, [None], None, calendar), given
        except ValueError:
            if form.has_calendar or self.has_usual_steps:
                raise
        return read_index(index, self.model._reader().date_policy)

    def adopted(self, history: History) -> History:
        """Put the series that have a single row, which shows no step, on the usual steps."""
        catalog, axes, axis_of = history.catalog, list(history.catalog.axes), None
        for i in np.flatnonzero(history.rows.lengths == 1).tolist() if catalog.usual_axis else ():
            if (axis := catalog.axis(i)).labels.index is not None and not axis.has_rule:
                try:
                    axes.append(Axis(self.place(axis.labels.index)[0].between(0, 1)))
                except ValueError:
                    continue
                axis_of = catalog.axis_of.copy() if axis_of is None else axis_of
                axis_of[i] = len(axes) - 1
        if axis_of is None:
            return history
        return History(catalog.on_axes(tuple(axes), axis_of), history.rows)

    def _panel(self, arrivals: Arrivals, which: list[int]) -> Panel:
        catalog, given = self.catalog, arrivals.collection().take(which)
        like = catalog.design if len(catalog.unread) < len(catalog.ids) else None
        observations, design = catalog.observations, like or NO_DESIGN
        if observations.series[1:]:
            named = [dict(zip(observations.series, y.T, strict=True)) for y in given.values]
            given = replace(given, values=named)
        pieces, errors = read_entries(self.model, given, observations, self.place, design)
        return Panel.of(catalog.form, given.ids, pieces, errors, observations, like)

    def read(self, arrivals: Arrivals, which: list[int]) -> Panel:
        """Read some entries. One that cannot be read has all its rows set aside."""
        panel = self._panel(arrivals, which)
        if [k for k in panel.errors if self._without_bad_rows(arrivals, which[k])]:
            panel = self._panel(arrivals, which)
        for k, why in panel.errors.items():
            is_seen = ~np.isnan(arrivals.y[which[k]]).all(axis=1)
            arrivals.blank(which[k], dict.fromkeys(np.flatnonzero(is_seen).tolist(), why))
        return panel

    def _without_bad_rows(self, arrivals: Arrivals, j: int) -> bool:
        """Set aside the rows that could not continue a usual series. Tells if there were any."""
        faults = _row_faults(arrivals, j)
        if 0 < len(faults) < len(arrivals.y[j]):
            arrivals.drop(j, faults)
            return True
        return False


def backfill_of(arrivals: Arrivals, clocks: Clocks) -> Arrivals | None:
    """Take out the rows that lead up to a young series' first, as those of a new series."""
    catalog, lengths, early = arrivals.catalog, arrivals.history.rows.lengths, dict[int, Ints]()
    if catalog.usual_axis is None or lengths.min() > MOST_ROWS_TO_BACKFILL:
        return None
    starts, usual = (
        catalog.times(np.arange(len(lengths)), 0 * lengths)[0],
        catalog.clock_of(catalog.usual_axis),
    )
    for j, (i, times) in enumerate(zip(arrivals.series, arrivals.times, strict=True)):
        if i is None or times is None or lengths[i] > MOST_ROWS_TO_BACKFILL:
            continue
        is_seen = ~np.isnan(arrivals.y[j]).all(axis=1)
        rows = np.flatnonzero(is_seen & (times < starts[i] - catalog.axis(i).usual_step / 2))
        leaps = np.flatnonzero(np.diff(times[rows], append=starts[i]) > clocks[usual].tolerance)
        if catalog.clock_of(catalog.axis(i)) == usual and len(
            rows := rows[leaps.max(initial=-1) + 1 :]
        ):
            early[j] = rows
    if not early:
        return None
    came = replace(arrivals.collection().take([*early]), rejections=())
    backfill = Arrivals(arrivals.history, came, [None] * len(early))
    for k, (j, rows) in enumerate(early.items()):
        backfill.keep(k, rows)
        arrivals.keep(j, np.r_[: rows[0], rows[-1] + 1 : len(arrivals.y[j])])
    return backfill


def _row_faults(arrivals: Arrivals, j: int) -> dict[int, str]:
    """Find the rows of a new series whose dates or covariates cannot be read."""
    from pyssf.inputs import dates

    given, axis, index, y = (
        arrivals.collection(),
        arrivals.axes[j],
        arrivals.index[j],
        arrivals.y[j],
    )
    if axis is None or index is None or arrivals.times[j] is None:
        return {}
    history, labels = arrivals.history, axis.between(0, 2).index
    first = dates.restarted(labels[:1], labels)
    n_earlier = int(index.searchsorted(first[0]))

    def place(rows: slice) -> object:
        return dates.place(index[rows], first, axis.labels.calendar)

    values = np.full((1, len(y), history.rows.width), np.nan)
    values[0, :, : history.n_series] = y
    reader, rows = (
        CovariateReader(history, given.x_of, given.size_of),
        Rows(len(y), NEW_ROWS, index),
    )
    usual = np.flatnonzero(history.catalog.axis_of == history.catalog.axes.index(axis))
    by_cell = reader.fill_new(values, np.array([j]), usual[:1], rows, np.ones(1, np.intp), 0)
    off_calendar = faults_among(range(n_earlier, len(y)), place) if n_earlier < len(y) else {}
    is_own_step = 2 * len(off_calendar) > len(y)
    return {t: why for (_, t), why in by_cell.items()} | ({} if is_own_step else off_calendar)
