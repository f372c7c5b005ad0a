"""Read a later file as the first one was read. Cells that are wrong stay as text, for the log."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pyssf.files import names as named
from pyssf.files.cells import NUMBER, Column, Grid, kept_rows, kinds_of
from pyssf.files.formats import read_grid
from pyssf.files.layouts import with_one_time
from pyssf.files.pieces import Piece, Pieces, cut
from pyssf.files.reading import Findings, Reading, listed
from pyssf.files.region import find_table, without_blanks
from pyssf.files.steps import Bins, aggregated_piece
from pyssf.files.table import Table
from pyssf.files.times import BadTimeError, read_times

LONGEST_PREAMBLE = 50  # lines above the names


def as_before(flags: Reading, first: Findings) -> Reading:
    """Add to some flags what was found in the first file."""
    return replace(
        flags,
        time=flags.time or first.time,
        id=flags.id or first.ids,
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
    """Take all rows below the names that the first file had. A new column holds numbers."""
    grid, names = without_blanks(grid, reading), grid.names
    if names is None:
        head = [[" ".join(cell.split()) for cell in row] for row in grid.rows(0, LONGEST_PREAMBLE)]
        at = int(np.argmax([len(first.columns.keys() & row) for row in head]))
        names = head[at]
        if not first.columns.keys() & names:
            raise ValueError(f"the file has none of the columns {listed(first.columns)}")
        is_body = np.arange(len(grid)) > at
        is_body[np.flatnonzero(grid.columns[0].coded[1][grid.columns[0].coded[0]] == names[0])] = (
            False
        )
    else:
        is_body = np.ones(len(grid), bool)
    kinds = [
        first.columns.get(name, kind)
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


def _without_undated(table: Table, reading: Reading) -> tuple[Table, list[dict[str, object]]]:
    """Take out the rows whose time cannot be read. Totals and notes are no rows of data."""
    if table.across is not None or reading.time is None:
        return table, []
    time, rows = table.position("--time", reading.time), list[dict[str, object]]()
    ids = [table.position("--id", name) for name in reading.id]
    values = [j for j, kind in enumerate(table.kinds) if kind == NUMBER and j not in (time, *ids)]
    values = [table.position("--value", name) for name in reading.value if ids] or values
    while len(table):
        try:
            read_times(table.columns[time], table.lines, reading)
            break
        except BadTimeError as error:
            is_bad = error.rows
        for row in np.flatnonzero(is_bad).tolist():
            cells = [column[row] for column in table.columns]
            if any(map(named.TOTAL.match, cells)) or not any(cells[j] for j in values):
                reading.left_out([table.lines[row]])
                continue
            for j in values:
                key = "/".join(cells[i] for i in ids) if ids else table.names[j]
                time_text = f"{cells[time]} (line {table.lines[row]})"
                rows.append({"id": key or None, "time": time_text, "value": cells[j]})
        table = table.take(kept_rows(~is_bad))
    return table, rows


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
    if reading.time is None and len(table):
        table = with_one_time(table, reading)
    if not reading.id and table.across is None:  # series may come and go
        wanted = [name for name in reading.value if name in table.names] if reading.value else ()
        reading = replace(reading, value=wanted or reading.value)
    table, undated = _without_undated(table, reading)
    parts = [pd.DataFrame(undated)] if undated else []
    if len(table):
        parts.insert(0, _long_table(_on_steps(cut(table, grid, reading), reading)))
    empty = pd.DataFrame(columns=["id", "time", "value", *reading.regressor])
    rows: pd.DataFrame = pd.concat(parts, ignore_index=True) if parts else empty
    return rows.reindex(columns=empty.columns)
