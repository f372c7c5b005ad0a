"""Notice a table that seems to leave out its rows of zeros."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pyssf.inputs.frequencies import ticks
from pyssf.inputs.panels.panel import Panel

if TYPE_CHECKING:
    import pandas as pd

LEAST_ABSENT = 0.2  # the share of the times between a series' first row and its last
FEWEST_TO_SHOW_A_FREQUENCY = 8  # rows without a gap, for a series that is slower than the table


def doubt_about_absent_rows(
    panel: Panel, indexes: "Sequence[pd.Index | None]", times: "pd.Index"
) -> str | None:
    """Name a series that lacks many rows, if that changes its frequency or may hide zeros.

    Rows that all series lack are more likely closed days, unless the values are small counts.
    """
    seen, all_ticks = panel.y[~np.isnan(panel.y)], ticks(times)
    lacks_zeros = len(seen) > 0 and seen.min() > 0
    is_counts = lacks_zeros and seen.min() == 1 and (seen == np.floor(seen)).all()
    for i in {id(index): i for i, index in reversed([*enumerate(indexes)])}.values():
        index, n_steps = indexes[i], int(panel.bounds[i + 1] - panel.bounds[i])
        if index is None or index.dtype != times.dtype or index.hasnans or len(index) < 2:
            continue
        first, last = np.searchsorted(all_ticks, ticks(index)[[0, -1]])
        n_times = max(int(last - first) + 1, n_steps * is_counts)
        if len(index) > (1 - LEAST_ABSENT) * n_times:
            continue
        is_slower = n_steps < n_times and (i not in panel.errors or "frequency" in panel.errors[i])
        if len(index) == n_steps >= FEWEST_TO_SHOW_A_FREQUENCY or not (is_slower or lacks_zeros):
            continue
        return (
            f"the series {panel.ids[i]!r} has rows for only {len(index)} of the {n_times} times "
            "from its first to its last. Each series' step is found from its own rows, and absent "
            'rows are missing values. Name the step with frequency=, and give absent="zero" if no '
            'row means no sales, or else absent="missing"'
        )
    return None
