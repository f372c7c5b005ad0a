"""Bring the rows of each series to equal steps: by sums or means, or by a frequency."""

from typing import Any

import numpy as np
import pandas as pd

from pyssf.files.pieces import Piece
from pyssf.files.reading import Reading
from pyssf.inputs.calendars import DAY, length_of
from pyssf.inputs.dates import following, short
from pyssf.inputs.frequencies import find_steps, ticks
from pyssf.inputs.numbers import Floats, Ints, Marks
from pyssf.inputs.table_calendar import read_frequency, snapped

LONG_GAP = 10  # usual steps; it must also be a quarter of the whole span
LEAST_COVERED = 0.8  # of the usual number of times in a step, where the source has gaps
FEWEST_STEPS, FEWEST_TIMES = 7, 20  # in a file, and in a step, to show how long a step is busy


def check_months(times: Any, reading: Reading) -> None:
    """Refuse to take stamps in UTC for months, if they may be the next month's local midnights."""
    if getattr(times, "tz", None) is None or reading.timezone or not reading.frequency:
        return
    may_be_midnight = times.is_month_end & (times.hour >= 10) & (times.minute % 15 == 0)
    if length_of(read_frequency(reading.frequency)) >= 28 * DAY and may_be_midnight.all():
        raise ValueError(f"{times[0]} is in the next month further east; give --timezone")


def _at_ends(is_short: "pd.Series[bool]") -> pd.Index:
    """Return the labels of the marks that run from the start, or up to the end."""
    return is_short.index[is_short.cummin() | is_short[::-1].cummin()[::-1]]


class Bins:
    """The steps of --frequency that the rising times of a table fall in."""

    def __init__(self, times: Any, reading: Reading) -> None:
        self.times, self.labels, self.partial = times, times, times[:0]
        if reading.frequency is None:
            return
        step = read_frequency(reading.frequency)
        self.labels = snapped(times, step, is_binning=True).rename("time")
        if reading.aggregate == "sum":
            is_long = length_of(step) > 2 * DAY
            short_ends = self._few_days(reading) if is_long else self._few_hours(reading)
            if self.labels[0] != self.labels[-1]:
                self.partial = self.labels[[0, -1]][self._are_ends_partial(step)]
            self.partial = self.partial.append(short_ends).unique().sort_values()
        for label in self.partial:
            reading.note(
                f"the file covers only a part of the step at {short(label)}, so its sum is missing"
            )

    def _few_days(self, reading: Reading) -> Any:
        """Find the end steps of a later file that have fewer days than those of the first."""
        n_days = self.labels[~self.times.normalize().duplicated()].value_counts().sort_index()
        reading.findings.days_in_step = float(n_days.median())
        least = int(LEAST_COVERED * reading.first.days_in_step) if reading.first else 0
        return _at_ends(n_days < least)

    def _few_hours(self, reading: Reading) -> Any:
        """Find the end steps whose rows span less time than in any inner step of the first file."""
        by_step = self.times.to_series().groupby(self.labels)
        seconds = (by_step.max() - by_step.min()).dt.total_seconds()
        is_telling = len(seconds) - 2 >= FEWEST_STEPS and by_step.size().median() >= FEWEST_TIMES
        reading.findings.seconds_in_step = float(seconds.iloc[1:-1].min()) if is_telling else 0
        least = LEAST_COVERED * (reading.first or reading.findings).seconds_in_step
        return _at_ends(seconds < least)

    def _are_ends_partial(self, step: pd.offsets.BaseOffset) -> Marks:
        times, steps = self.times, find_steps(self.times)
        if length_of(step) > 2 * DAY and not (steps and len(steps.index) == len(times)):
            times = times.tz_localize(None).normalize().unique()
            steps = find_steps(times)
        if steps is None or len(times) < 3:
            return np.zeros(2, bool)
        if len(steps.index) == len(times) and steps.index.freq is not None:
            ends = steps.index[[0, -1]]
            beyond = (steps.index[:1] - steps.index.freq).append(following(*steps, 1))
            return np.asarray(
                snapped(beyond, step, is_binning=True) == snapped(ends, step, is_binning=True)
            )
        counts = np.unique(snapped(times, step, is_binning=True).asi8, return_counts=True)[1]
        is_dense = 2 * len(times) > len(steps.index)
        return np.asarray((counts[[0, -1]] < LEAST_COVERED * np.median(counts)) & is_dense)

    def of(self, index: pd.Index) -> tuple[pd.Index, Ints]:
        """Return the steps of a series, and the first of its rows in each."""
        labels = self.labels[np.searchsorted(ticks(self.times), ticks(index))]
        starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
        return labels[starts], starts


def aggregated(values: Floats, starts: Ints, how: str) -> Floats:
    """Combine the values of each step; a step without values is missing."""
    is_seen = ~np.isnan(values)
    counts = np.add.reduceat(is_seen.astype(np.intp), starts)
    if how == "last":
        combined = values[np.maximum.reduceat(np.arange(len(values)) * is_seen, starts)]
    else:
        combined = np.add.reduceat(np.where(is_seen, values, 0), starts)
        combined /= np.maximum(counts, 1) if how == "mean" else 1
    return np.where(counts > 0, combined, np.nan)


def aggregated_piece(piece: Piece, index: pd.Index, starts: Ints, how: str) -> Piece:
    """Combine the rows of a series. Regressors take their mean, or their last word."""
    lasts = np.append(starts[1:], len(piece.values)) - 1
    regressors = {
        name: aggregated(column, starts, "mean")
        if isinstance(column, np.ndarray)
        else column[lasts]
        for name, column in piece.regressors.items()
    }
    values = aggregated(piece.values, starts, how)
    return piece._replace(times=index, values=values, regressors=regressors)


def long_gap(times: pd.Index) -> str | None:
    """Describe a gap so long that one of its ends may be a mistyped date."""
    steps = np.diff(ticks(times))
    if (
        len(steps) < 3
        or 4 * steps.max() <= steps.sum()
        or steps.max() <= LONG_GAP * np.median(steps)
    ):
        return None
    at = int(steps.argmax())
    return f"there are no values between {short(times[at])} and {short(times[at + 1])}"
