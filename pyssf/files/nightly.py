"""Read a later file as the first one was read. Cells that are wrong stay as text, for the log."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pyssf.files import names as named
from pyssf.files.cells import NUMBER, TEXT, Column, Grid, kept_rows, kinds_of
from pyssf.files.formats import read_grid
from pyssf.files.layouts import with_one_time
from pyssf.files.marks import is_suspect
from pyssf.files.pieces import Piece, Pieces, cut
from pyssf.files.reading import Findings, Reading, listed
from pyssf.files.region import find_table, without_blanks
from pyssf.files.steps import Bins, aggregated_piece
from pyssf.files.table import Table
from pyssf.files.times import BadTimeError, read_times
from pyssf.inputs.numbers import Marks

LONGEST_PREAMBLE = 50  # lines above the names


def as_before(flags: Reading, first: Findings) -> Reading:
    """Add to some flags what was found in the first file."""
    return replace(
        flags,
        time=flags.time or first.time,
        id=first.ids if flags.id in ((), [], ["none"]) else flags.id,
        value=flags.value or (first.values if first.ids else ()),
        header=0
        if flags.header is None and not (first.columns or first.is_across)
        else flags.header,
        series_in_rows=flags.series_in_rows or first.is_across,
        decimal=flags.decimal or first.decimal,
        dayfirst=first.dayfirst if flags.dayfirst is None else flags.dayfirst,
        missing=[*flags.missing, *first.marks],
        first=first,
    )


def _known_table(grid: Grid, reading: Reading, first: Findings) -> Table:
    """Take all rows below the names that the first file had."""
    grid, names = without_blanks(grid, reading), grid.names
    if names is None:
        head = [[" ".join(cell.split()) for cell in row] for row in grid.rows(0, LONGEST_PREAMBLE)]
        at = int(np.argmax([len(first.columns.keys() & row) for row in head]))
        names = head[at]
        if not first.columns.keys() & names:
            raise ValueError(f"the file has none of the columns {listed(first.columns)}")
        codes, texts = grid.columns[0].coded
        is_body = (np.arange(len(grid)) > at) & ((texts != names[0]) | (not names[0]))[codes]
    else:
        is_body = np.ones(len(grid), bool)
    kinds = [
        first.columns.get(name, TEXT if named.TOTAL.fullmatch(name) or not name else kind)
        for name, kind in zip(names, kinds_of(grid.columns), strict=True)
    ]
    return Table(names, kinds, grid.columns, grid.lines).take(kept_rows(is_body))


def _with_empty_values(table: Table, first: Findings) -> Table:
    """Add the columns of values that a plan of regressors lacks."""
    names = [name for name in first.values if name not in table.names]
    empty = [Column.of([""] * len(table))] * len(names)
    return Table(
        table.names + names, table.kinds + [NUMBER] * len(names), table.columns + empty, table.lines
    )


class _Damaged:
    """Takes damaged lines out of a table, as rows whose texts say what is wrong."""

    def __init__(self, table: Table, reading: Reading) -> None:
        self.table, self.reading, self.rows = table, reading, list[dict[str, object]]()
        self.ids = [table.position("--id", name) for name in reading.id]
        self.time = None if reading.time is None else table.position("--time", reading.time)
        numbers = [j for j, kind in enumerate(table.kinds) if kind == NUMBER]
        named_values = [table.position("--value", name) for name in reading.value]
        self.values = named_values or [j for j in numbers if j not in (self.time, *self.ids)]

    def _take_out(self, is_bad: Marks, problem: str) -> None:
        table = self.table
        for row in np.flatnonzero(is_bad).tolist():
            cells, line = [column[row] for column in table.columns], table.lines[row]
            time = "" if self.time is None else cells[self.time]
            is_total = any(map(named.TOTAL.match, cells)) and not re.search(r"\d", time)
            if is_total or (sum(map(bool, cells)) == 1 and " " in "".join(cells)):  # or a note
                self.reading.left_out([line])
                continue
            for j in self.values:
                key = "/".join(cells[i] for i in self.ids) if self.ids else table.names[j]
                where = f"{time} (line {line}{problem})".strip()
                self.rows.append({"id": key or None, "time": where, "value": cells[j]})
        self.table = table.take(kept_rows(~is_bad))

    def take_out_long_lines(self) -> None:
        """Find the lines with cells beyond the names, as a stray delimiter makes them."""
        names = self.table.names
        spare = [self.table.columns[j] for j in range(len(names)) if not any(names[j:])]
        if spare and len(self.table):
            self._take_out(
                ~np.all([column.blank() for column in spare], axis=0), ", with too many cells"
            )

    def take_out_bad_times(self) -> None:
        """Find the lines whose time cannot be read. If that is all of them, raise."""
        first_error = None
        while self.time is not None and len(self.table):
            try:
                read_times(self.table.columns[self.time], self.table.lines, self.reading)
                return
            except BadTimeError as error:
                first_error = first_error or error
                self._take_out(error.rows, "")
        if first_error and self.rows:
            raise first_error


def _with_sentinels_unread(piece: Piece, extremes: Sequence[float]) -> Piece:
    """Refuse a number such as -999 that lies far from all of the first file."""
    outside = np.flatnonzero((piece.values < extremes[0]) | (piece.values > extremes[1])).tolist()
    marks = {
        k: f"{piece.values[k]:.12g} (if it marks a gap, give --missing)"
        for k in outside
        if is_suspect(np.array([*extremes, piece.values[k]]), piece.values[k])
    }
    return piece._replace(unread={**marks, **piece.unread})


def _long_table(pieces: list[Piece]) -> pd.DataFrame:
    lengths = [len(piece.times) for piece in pieces]
    values = np.concatenate([piece.values for piece in pieces])
    if any(piece.unread for piece in pieces):
        values = values.astype(object)
        for start, piece in zip(np.cumsum([0, *lengths]), pieces, strict=False):
            values[start + np.array([*piece.unread], np.intp)] = [*piece.unread.values()]
    columns = {
        "id": np.repeat(np.array([piece.name or None for piece in pieces], object), lengths),
        "time": pieces[0].times.append([piece.times for piece in pieces[1:]]),
        "value": values,
    }
    for name in pieces[0].regressors:
        columns[name] = np.concatenate([np.asarray(piece.regressors[name]) for piece in pieces])
    return pd.DataFrame(columns)


def _on_steps(pieces: Pieces, reading: Reading) -> list[Piece]:
    """Combine the rows of each step, if the first file's were. A part of a sum is no value."""
    if not reading.aggregate:
        return pieces.series
    bins, combined = Bins(pieces.times, reading), []
    for piece in (piece for piece in pieces.series if len(piece.times)):
        index, starts = bins.of(piece.times)
        whole = aggregated_piece(piece, index, starts, str(reading.aggregate))
        partial = np.flatnonzero(index.isin(bins.partial)).tolist()
        unread = {k: f"{whole.values[k]:.15g} (of a part of its step)" for k in partial}
        unread |= {
            int(starts.searchsorted(k, "right")) - 1: text for k, text in piece.unread.items()
        }
        combined.append(whole._replace(unread=unread))
    return combined


def read_rows(data: bytes, reading: Reading, is_plan: bool = False) -> pd.DataFrame:
    """Return a long table with "id", "time", "value" and the regressors. A plan needs no values."""
    first, grid = reading.first, read_grid(data, reading)
    assert first is not None
    is_named = first.columns and reading.header is None
    table = _known_table(grid, reading, first) if is_named else find_table(grid, reading)
    if is_plan:
        table = _with_empty_values(table, first)
    table = with_one_time(table, reading)
    if not reading.id and table.across is None:  # series may come and go
        wanted = [name for name in reading.value if name in table.names]
        reading = replace(reading, value=wanted or reading.value)
    parts = []
    if table.across is None:
        damaged = _Damaged(table, reading)
        if is_named:
            damaged.take_out_long_lines()
        damaged.take_out_bad_times()
        table, parts = damaged.table, [pd.DataFrame(damaged.rows)] if damaged.rows else []
    if len(table):
        pieces = cut(table, grid, reading)
        if first.extremes and len(reading.missing) == len(first.marks):  # no flag names the marks
            pieces = replace(
                pieces,
                series=[_with_sentinels_unread(piece, first.extremes) for piece in pieces.series],
            )
        parts.insert(0, _long_table(_on_steps(pieces, reading)))
    empty = pd.DataFrame(columns=["id", "time", "value", *reading.regressor])
    rows: pd.DataFrame = pd.concat(parts, ignore_index=True) if parts else empty
    return rows.reindex(columns=empty.columns)
