"""From the bytes of a file to its series, stage by stage."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pyssf.files.formats import read_grid
from pyssf.files.layouts import with_one_time
from pyssf.files.pieces import Piece, Pieces, cut
from pyssf.files.reading import Reading
from pyssf.files.region import find_table
from pyssf.files.steps import Bins, aggregated_piece, check_months, long_gap
from pyssf.inputs.dates import short
from pyssf.inputs.frequencies import is_regular
from pyssf.inputs.panels.absence import believed_times, count_rows
from pyssf.inputs.regressors import Rows
from pyssf.inputs.table_calendar import TableCalendar

T = TypeVar("T")


@dataclass
class FileSeries:
    """The series that could be read, and the reason for each that could not.

    Series with the same times share one index. Regressors go on after a series' last value.
    """

    names: list[str] = field(default_factory=list)
    indexes: list[pd.Index] = field(default_factory=list)
    values: list[np.ndarray] = field(default_factory=list)
    regressors: list[pd.DataFrame | None] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)
    written: list[pd.Index] = field(default_factory=list)  # each one's times, as the file has them
    times: pd.Index | None = None  # all of those
    has_zeros: bool = False  # for the steps without a row

    def as_pandas(self) -> dict[str, pd.Series]:
        """Return each series by its name."""
        series = zip(self.names, self.values, self.indexes, strict=True)
        return {name: pd.Series(values, index) for name, values, index in series}


def read_series(data: bytes, reading: Reading) -> FileSeries:
    """Run all stages. A fault that every series has is raised as the file's."""
    grid = read_grid(data, reading)
    del data
    table = find_table(grid, reading)
    timed = with_one_time(table, reading)
    pieces = cut(timed, grid, reading)
    if all(table.names) and table.across is None:
        reading.findings.columns = dict(zip(table.names, table.kinds, strict=True))
    if timed.names != table.names:  # the time has been put together
        reading.findings.time = None
    del grid, table, timed
    steps, series, names = _Steps(pieces, reading), FileSeries(), set[str]()
    series.has_zeros, series.times = steps.has_zeros, pieces.times
    for piece in pieces.series:
        if piece.name in names:
            raise ValueError(f"two series are named {piece.name!r}; give each its own name")
        names.add(piece.name)
        try:
            index, values, regressors = steps.of(piece)
        except ValueError as error:
            series.failures[piece.name] = str(error)
            continue
        series.names.append(piece.name)
        series.written.append(piece.times)
        series.indexes.append(index)
        series.values.append(values)
        series.regressors.append(regressors)
    if not series.names and len(names) > 1 and len(set(series.failures.values())) == 1:
        raise ValueError(next(iter(series.failures.values())))
    return series


class _Steps:
    """Applies --aggregate, --frequency and --absent. What depends on times alone is done once."""

    def __init__(self, pieces: Pieces, reading: Reading) -> None:
        self.reading, self.has_spare_columns, times = (
            reading,
            pieces.has_spare_columns,
            pieces.times,
        )
        self.known: dict[tuple[Hashable, int], tuple[pd.Index, Any]] = {}
        check_months(times, reading)
        self.bins = Bins(times, reading) if reading.aggregate else None
        self.has_zeros = reading.absent == "zero"
        if reading.aggregate == "sum" and reading.absent is None and reading.frequency:
            self.has_zeros = not is_regular(times) or any(
                piece.times.has_duplicates for piece in pieces.series
            )
        self.calendar = None
        if reading.frequency or self.has_zeros:
            times = self.bins.labels.unique() if self.bins else times
            if self.has_zeros:  # one stray date must not make zeros for all
                each, bins = [piece.times for piece in pieces.series], self.bins
                if bins:
                    each = [self._once("bins", index, bins.of)[0] for index in each if len(index)]
                times = believed_times(times, count_rows(each, times))
            self.calendar = TableCalendar(times, reading.frequency, self.has_zeros)

    def _once(self, purpose: Hashable, index: pd.Index, work: Callable[[pd.Index], T]) -> T:
        if (purpose, id(index)) not in self.known:
            self.known[purpose, id(index)] = index, work(index)  # holding the index keeps its id
        answer: T = self.known[purpose, id(index)][1]
        return answer

    def of(self, piece: Piece) -> tuple[pd.Index, np.ndarray, pd.DataFrame | None]:
        """Return the times, the values and the regressors of a series."""
        if piece.fault or not len(piece.times):
            raise ValueError(piece.fault or "it has no rows")
        if self.bins:
            piece = self._aggregated(piece, self.bins)
        elif piece.times.has_duplicates:
            raise self._repeated(piece)
        index, values = piece.times, piece.values
        is_missing = np.isnan(values)
        is_sparse = 4 * np.count_nonzero(is_missing) > len(values)
        if gap := long_gap(index[~is_missing]) if is_sparse else self._once("gap", index, long_gap):
            self.reading.note(f"{piece.name}: {gap}")
        given: Any = slice(None)  # the steps that have a row
        if self.calendar:
            labels, given = self._once("place", index, self.calendar.place)
            index = labels.index
            if self.has_zeros and len(index) > len(values) and self.reading.absent is None:
                self.reading.note("steps without rows have the sum 0; --absent missing overrides")
            values = Rows(len(index), "", given=given).spread(
                values, 0 if self.has_zeros else np.nan
            )
        if not piece.regressors:
            return index, values, None
        count = len(values) - int(np.isnan(values[::-1]).argmin())
        x = pd.DataFrame(piece.regressors, index[given])
        return self._once(count, index, partial(_head, count)), values[:count], x

    def _aggregated(self, piece: Piece, bins: Bins) -> Piece:
        how = str(self.reading.aggregate)
        index, starts = self._once("bins", piece.times, bins.of)
        whole = aggregated_piece(piece, index, starts, how)
        values, is_missing = whole.values, np.isnan(piece.values)
        is_missing &= ~piece.times.isin(piece.times[~is_missing])  # the other lines of an order
        lacking = np.flatnonzero(np.logical_or.reduceat(is_missing, starts) & ~np.isnan(values))
        if how == "sum" and len(lacking):
            is_over = np.logical_and.accumulate(is_missing[::-1])[::-1]
            if np.logical_or.reduceat(is_over, starts)[last := lacking[-1]]:
                values[last], lacking = np.nan, lacking[:-1]
                self.reading.note(
                    f"values end within the step at {short(index[last])}, so its sum is missing"
                )
            if len(lacking):
                self.reading.note("some sums lack a part, since its cell has no value")
        values[self._once("partial", index, lambda labels: labels.isin(bins.partial))] = np.nan
        return whole

    def _repeated(self, piece: Piece) -> ValueError:
        at = int(piece.times.duplicated().argmax())
        time, n_repeats = piece.times[at], int(piece.times.duplicated().sum())
        first, second = sorted([piece.line_of(at - 1), piece.line_of(at)])
        ids = "".join(
            f"--id {name!r} " for name in self.reading.findings.ids if not self.reading.id
        )
        advice = [
            f"{ids}--aggregate, if they are parts of one step",
            "--skip, if one does not belong",
        ]
        if self.has_spare_columns:
            advice.insert(0, "--id, if a column tells their series apart")
        if (
            0 < getattr(time, "hour", 0) <= 3
            and time.tz is None
            and 20 * n_repeats < len(piece.times)
        ):
            advice = ["--timezone, if the clocks went back", advice[-1]]
        return ValueError(
            f"lines {first} and {second} have the same time, {short(time)}. Give "
            f"{'; or '.join(advice)}"
        )


def _head(count: int, index: pd.Index) -> pd.Index:
    return index[:count]
