"""Cells from the formats that have types: Parquet and workbooks."""

import datetime as dt
import io
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pyssf._extras import require
from pyssf.files.cells import Column, Grid
from pyssf.files.reading import Reading, listed


def read_parquet(data: bytes) -> Grid:
    """Read a Parquet file. A pandas index becomes a column, unless it only numbers the rows."""
    try:
        frame = pd.read_parquet(io.BytesIO(data))
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file is damaged: {error}") from None
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    columns = [_column(values) for _, values in frame.items()]
    return Grid(columns, 1 + np.arange(len(frame)), ",", [*map(str, frame.columns)])


def _column(values: pd.Series) -> Column:
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    if values.dtype.kind in "iufM":
        return Column(pa.array(values))
    try:
        return Column(pa.array(values).cast(pa.string()).fill_null(""))
    except pa.ArrowException:
        return Column.of(map(str, values.astype(object).where(values.notna(), "")))


def read_workbook(data: bytes, reading: Reading) -> Grid:
    """Read the sheet that is named, or else the one with most numbers."""
    calamine = require("python_calamine", "cli", "a workbook")
    is_excel = b"opendocument" not in data[:100]  # calamine knows no merged cells in the other kind
    try:
        book = calamine.load_workbook(io.BytesIO(data))
        names = book.sheet_names
        shown = [
            metadata.name
            for metadata in book.sheets_metadata
            if metadata.visible == calamine.SheetVisibleEnum.Visible
        ]
        by_flag = {str(number): [name] for number, name in enumerate(names, 1)} | {
            name: [name] for name in names
        }
        wanted = by_flag.get(reading.sheet, []) if reading.sheet else shown
        sheets = {
            name: _cells_of(book.get_sheet_by_name(name, load_merged_cells=is_excel))
            for name in wanted
        }
    except calamine.CalamineError as error:
        raise ValueError(f"the workbook is damaged, or locked by a password: {error}") from None
    if not sheets:
        raise ValueError(f"--sheet {reading.sheet} is not one of the sheets: {listed(names)}")
    counts = {
        name: sum(isinstance(cell, int | float) for row in rows for cell in row)
        for name, rows in sheets.items()
    }
    name = max(sheets, key=lambda sheet: (counts[sheet], len(sheets[sheet])))
    if sum(map(bool, sheets.values())) > 1:
        reading.note(f"the sheet {name!r} was read, of {listed(shown)}; --sheet names another")
    rows = [[_as_text(cell) for cell in row] for row in sheets[name]]
    return Grid.of(rows, range(1, len(rows) + 1))


def _cells_of(sheet: Any) -> list[list[object]]:
    """Give each merged cell the value that it shows. A title, alone in its row, stays one cell."""
    rows: list[list[object]] = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        first = [cell for row in rows[top : top + 1] for cell in row]
        is_beside_others = sum(cell != "" for cell in first) > 1 or (
            left > 0 and right + 1 < len(first)
        )
        for row in rows[top : bottom + 1] if is_beside_others and left < len(first) else ():
            row[left : right + 1] = [first[left]] * len(row[left : right + 1])
    return rows


def _as_text(cell: object) -> str:
    if isinstance(cell, dt.datetime):  # a fraction of a day, which misses the second a little
        return str((cell + dt.timedelta(milliseconds=500)).replace(microsecond=0))
    if isinstance(cell, bool):
        return str(int(cell))
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
