"""Place times on a zone's clock, which skips an hour and repeats one."""

import numpy as np
import pandas as pd

from pyssf.files.reading import Reading
from pyssf.files.times import Times
from pyssf.inputs.numbers import Ints


def _localised(times: Times, series: Ints, zone: str, lag: pd.Timedelta) -> tuple[Times, int]:
    """Read each time as `lag` after a clock time. The rows' order settles a repeated hour.

    Skipped times are NaT. Also returns the number of rows that cannot be placed.
    """
    starts, count = times.index - lag, len(times.index)
    skipped = "shift_forward" if starts.equals(starts.normalize()) else "NaT"
    earlier, later = (
        starts.tz_localize(zone, np.full(count, is_dst), skipped) + lag for is_dst in (True, False)
    )
    keys = pd.Index(series.astype(np.int64) * count + times.codes)
    is_rising = times.index[times.codes[0]] <= times.index[times.codes[-1]]
    is_repeat = keys.duplicated(keep="first" if is_rising else "last")
    is_ambiguous = np.asarray(earlier < later)[times.codes]
    n_misplaced = (is_repeat & ~is_ambiguous).sum() + earlier.isna()[times.codes].sum()
    return Times(times.codes + count * (is_repeat & is_ambiguous), earlier.append(later)), int(
        n_misplaced
    )


def in_zone(times: Times, series: Ints, reading: Reading) -> Times:
    """Convert times with offsets, and place others on the zone's clock; NaT if it skips them."""
    index = times.index
    assert reading.timezone
    if not isinstance(index, pd.DatetimeIndex):
        raise ValueError("--timezone needs dates")
    if index.tz is not None:
        return Times(times.codes, index.tz_convert(reading.timezone))
    local, n_misplaced = _localised(times, series, reading.timezone, pd.Timedelta(0))
    if n_misplaced and len(rising := index.unique().sort_values()) > 1:
        step = (rising[1:] - rising[:-1]).min()
        as_ends, n_left = _localised(times, series, reading.timezone, step)
        if n_left == 0:
            reading.note("the times fit the zone's clock changes only as the ends of their steps")
            return as_ends
    return local
