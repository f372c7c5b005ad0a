"""Tables with a row for each series, and the times along their header."""

import re
from collections.abc import Iterable
from itertools import accumulate

import numpy as np

from pyssf.files import names as named
from pyssf.files.cells import DATE, NUMBER, TEXT, Column, Grid, kept_rows, kind_of
from pyssf.files.reading import Reading
from pyssf.files.table import Table
from pyssf.inputs.spellings import NUMERIC_SPELLINGS, match_date

LONGEST_PREAMBLE = 30  # rows
FEWEST_TIMES = 4
# A year as R, the FAO and the World Bank make it a name.
DECORATED_YEAR = re.compile(rf"^[XYF]({named.YEAR.pattern})$|^({named.YEAR.pattern}) \[YR\d+\]$")


def _without_prefix(row: list[str]) -> list[str]:
    """Drop the words that stand before every date, as in "Population 2014K1"."""
    prefix = row[-1].rpartition(" ")[0] + " "
    is_shared = (
        not re.search(r"\d", prefix)
        and sum(cell.startswith(prefix) for cell in row) >= FEWEST_TIMES
    )
    return (
        [cell.removeprefix(prefix) for cell in row]
        if is_shared and kind_of(row[-1]) == TEXT
        else row
    )


def _under_years(row: list[str], below: list[list[str]]) -> list[str] | None:
    """Join a row of years, each over several columns, with a row of their quarters or months."""
    if not below or not any(map(named.YEAR.fullmatch, row)):
        return None
    years: Iterable[str] = accumulate(row, lambda year, cell: cell or year)
    dates = [f"{year} {part}" for year, part in zip(years, below[0], strict=True)]
    is_date = [
        kind_of(date) == DATE and kind_of(part) == TEXT
        for date, part in zip(dates, below[0], strict=True)
    ]
    joined = [
        date if is_joined else cell
        for date, is_joined, cell in zip(dates, is_date, row, strict=True)
    ]
    return joined if sum(is_date) >= FEWEST_TIMES else None


def _count_as_times(cells: list[str]) -> bool:
    """Whether numbers are consecutive years, every second, fifth or tenth, or rising dates."""
    if not all(map(str.isdecimal, cells)):
        return len(cells) == 1
    steps = set(np.diff([*map(int, cells)]).tolist())
    are_spaced = len(cells) > 5 and steps in ({2}, {5}, {10})
    return steps in (set(), {1}, {-1}) or are_spaced or (len(cells[0]) > 4 and min(steps) > 0)


def _times_in(row: list[str], fewest: int) -> list[int]:
    """Return the columns of the times, in a row that has them."""
    times = [
        j
        for j, cell in enumerate(row)
        if kind_of(cell) == DATE
        or named.YEAR.fullmatch(cell)
        or match_date(cell, NUMERIC_SPELLINGS)
    ]
    cells = [row[j] for j in times]
    if len(times) < fewest or len(set(cells)) < len(times):
        return []
    later = (kind_of(row[j]) for j in range(times[0], len(row)) if j not in times)
    if DATE not in map(kind_of, cells) and (not _count_as_times(cells) or NUMBER in later):
        return []
    # A name with digits may be a date with a fault, which must not be passed over.
    faulty = [
        j for j, cell in enumerate(row) if re.search(r"\d", cell) and not named.TOTAL.search(cell)
    ]
    return sorted(
        {*times, *(j for j in faulty if j > times[0] or (j and named.YEAR.search(row[j])))}
    )


def _has_numbers(grid: Grid, positions: list[int]) -> np.ndarray:
    """Mark the rows that have a number in one of these columns; units and footnotes have none."""
    rest = np.arange(len(grid))
    for j in reversed(positions):
        rest = rest[~grid.columns[j].take(rest).are_numbers()]
        if not len(rest):
            break
    return ~np.isin(np.arange(len(grid)), rest)


def series_in_rows(grid: Grid, kinds: list[str], reading: Reading) -> Table | None:
    """Read a grid whose header holds dates or consecutive years, or as --series-in-rows says."""
    is_dated = any(
        kind == DATE and kind_of(column[len(column) // 2]) == DATE and column.varies()
        for kind, column in zip(kinds, grid.columns, strict=True)
    )
    if not reading.series_in_rows and (is_dated or reading.time):
        return None
    head = [grid.names] if grid.names else grid.rows(0, LONGEST_PREAMBLE).tolist()
    fewest = (1 if reading.first else 2) if reading.series_in_rows else FEWEST_TIMES
    for at in (at for at in range(len(head)) if reading.header in (None, grid.lines[at])):
        names = head[at]
        cells = [DECORATED_YEAR.sub(r"\1\2", name) for name in names]
        if below := _under_years(cells, head[at + 1 : at + 2]):
            at, cells = at + 1, below
        if times := _times_in(cells := _without_prefix(cells), fewest):
            return _table(grid, at, names, times, Column.of(cells[j] for j in times), reading)
    return _without_dates(grid, head, kinds, reading) if reading.series_in_rows else None


def _without_dates(grid: Grid, head: list[list[str]], kinds: list[str], reading: Reading) -> Table:
    """Take the columns of numbers after the last column of words for equal steps."""
    after_words = max((j + 1 for j, kind in enumerate(kinds[:-1]) if kind == TEXT), default=0)
    is_header = [
        sum(kind_of(cell) == TEXT for cell in row[after_words:]) > len(row[after_words:]) / 2
        or (set(row[-3:]) != {""} and row[-3:] == [str(len(row) - k) for k in (3, 2, 1)])
        for row in head
    ]
    at = next((at for at in range(len(head)) if is_header[at]), -1)
    if reading.header is not None:  # no row for --header 0
        at = int(np.searchsorted(grid.lines, reading.header, "right")) - 1
    header = head[at] if 0 <= at < len(head) else [""] * len(kinds)
    ids = [
        j
        for j, name in enumerate(header)
        if name in reading.id or (j < 3 and named.ID.fullmatch(name))
    ]
    times = [
        j for j in range(max([after_words, *(j + 1 for j in ids)]), len(kinds)) if kinds[j] != DATE
    ]
    times = [j for j in times if kinds[j] != TEXT and not named.TOTAL.fullmatch(header[j])]
    if not times:
        raise ValueError("--series-in-rows needs columns of numbers after those that name the rows")
    if reading.date_format:
        return _table(grid, at, header, times, Column.of(header[j] for j in times), reading)
    reading.note("the columns have no dates, and were taken as equal steps from left to right")
    return _table(grid, at, header, times, Column.of([]), reading)


def _table(
    grid: Grid, at: int, header: list[str], times: list[int], across: Column, reading: Reading
) -> Table:
    ids = [j for j in range(times[0]) if not (j and named.TOTAL.match(header[j]))]
    reading.unused(name for j, name in enumerate(header) if j >= times[0] and j not in times)
    reading.unused(header[j] for j in range(times[0]) if j not in ids)
    is_series = _has_numbers(grid, times)
    if grid.names is None:
        is_series[: at + 1] = False
        reading.left_out(grid.lines[row] for row in np.flatnonzero(~is_series) if row != at)
    if not is_series.any():
        raise ValueError("the file has no rows of data")
    kinds = [NUMBER if j >= times[0] else TEXT for j in range(len(header))]
    table = Table(header, kinds, grid.columns, grid.lines, across, int(grid.lines[max(at, 0)]))
    return table.keeping([*ids, *times]).take(kept_rows(is_series))
