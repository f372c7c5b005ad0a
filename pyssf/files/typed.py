"""Cells from the formats that have types: Parquet and workbooks."""

import datetime as dt
import io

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
    try:
        book = calamine.load_workbook(io.BytesIO(data))
        names = book.sheet_names
        wanted = [name for name in names if reading.sheet in (None, name)]
        if not wanted and reading.sheet in [str(n + 1) for n in range(len(names))]:
            wanted = [names[int(str(reading.sheet)) - 1]]
        sheets = {
            name: book.get_sheet_by_name(name, load_merged_cells=False).to_python(
                skip_empty_area=False
            )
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
        reading.note(f"the sheet {name!r} was read, of {listed(names)}; --sheet names another")
    rows = [[_as_text(cell) for cell in row] for row in sheets[name]]
    return Grid.of(rows, range(1, len(rows) + 1))


def _as_text(cell: object) -> str:
    if isinstance(cell, dt.datetime):  # a fraction of a day, which misses the second a little
        return str((cell + dt.timedelta(milliseconds=500)).replace(microsecond=0))
    if isinstance(cell, bool):
        return str(int(cell))
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
