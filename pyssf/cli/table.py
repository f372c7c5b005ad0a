"""Find the table in a grid: its header, its body, and what each column holds."""

import re
from argparse import Namespace
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from pyssf.cli.cells import Grid
from pyssf.cli.numerals import is_missing, is_number
from pyssf.cli.times import date_parts

DATE, NUMBER, TEXT, EMPTY = "date", "number", "text", "empty"
SAMPLE_ROWS = 200
LONGEST_PREAMBLE = 200
TOTAL = re.compile(r"(?i)(grand )?total|sum|gesamt|mean|average")
YEAR = re.compile(r"1[89]\d\d|2[01]\d\d")


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns of text."""

    names: list[str]
    kinds: list[str]
    cells: Any
    lines: Any

    def position(self, flag: str, name: str) -> int:
        """Find the column that a flag names."""
        for names in (self.names, [own.lower() for own in self.names]):
            for wanted in (name, name.lower()):
                if names.count(wanted) == 1:
                    return names.index(wanted)
        listed = ", ".join(self.names[:20]) + (", ..." if len(self.names) > 20 else "")
        raise ValueError(f"{flag} {name} is not one of the columns: {listed}")


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> str:
    """Class one cell."""
    if is_missing(cell):
        return EMPTY
    return NUMBER if is_number(cell) else DATE if date_parts(cell) else TEXT


def _column_kinds(cells: Any) -> list[str]:
    """Go by the commonest kind in each column, among cells spread over all its rows."""
    kinds = []
    for column in cells.T:
        filled = column[column != ""]
        sample = [kind_of(cell) for cell in filled[:: max(len(filled) // SAMPLE_ROWS, 1)][::-1]]
        counts = Counter(kind for kind in sample if kind != EMPTY)
        is_only_named = (
            counts.total() == counts[TEXT] == 1 and sample[-1] == TEXT and len(cells) > 2
        )
        kinds.append(counts.most_common(1)[0][0] if counts and not is_only_named else EMPTY)
    return kinds


def _is_data(row: Any, kinds: list[str]) -> bool:
    """Whether a row has its date; or, without dates, numbers and nothing else where they belong."""
    if DATE in kinds:
        return kind_of(row[kinds.index(DATE)]) == DATE
    own = [kind_of(cell) for cell, kind in zip(row, kinds, strict=True) if kind == NUMBER]
    return bool(own) and (
        own[0] == NUMBER
        or (own[0] == EMPTY and row[kinds.index(NUMBER)] != "")
        or (set(own) <= {NUMBER, EMPTY} and NUMBER in own)
    )


def _times_across(row: Any) -> list[int]:
    """Return the columns of the times, in a header that has them as its column names."""
    times = [j for j, cell in enumerate(row) if kind_of(cell) == DATE or YEAR.fullmatch(cell)]
    if len(times) < 4 or len(set(row[times])) < len(times):
        return []
    if all(map(str.isdecimal, row[times])) and (
        set(np.diff([*map(int, row[times])])) not in ({1}, {-1})
        or any(kind_of(row[j]) == NUMBER for j in range(times[0], len(row)) if j not in times)
    ):
        return []
    # A name with digits may be a date with a fault, which must not be passed over.
    faulty = [j for j, cell in enumerate(row) if re.search(r"\d", cell) and not TOTAL.search(cell)]
    return sorted({*times, *(j for j in faulty if j > times[0] or YEAR.search(row[j]))})


def _transposed(grid: Grid, at: int, times: list[int], notes: list[str]) -> Table:
    """Turn a row for each series into a column for each."""
    header, rows = grid.cells[at], [row for row in grid.cells[at + 1 :] if (row[times] != "").any()]
    ids = [j for j in range(times[0]) if not (j and TOTAL.match(header[j]))]
    if unused := [name for j, name in enumerate(header) if name and j not in {*ids, *times}]:
        notes.append(f"these columns were not used: {', '.join(unused[:10])}")
    names = ["/".join(row[ids]) or f"series{i}" for i, row in enumerate(rows, 1)]
    cells = np.array([header[times], *(row[times] for row in rows)], object).T
    return Table(
        ["time", *names], [DATE] + [NUMBER] * len(rows), cells, np.full(len(cells), grid.lines[at])
    )


def find_table(grid: Grid, options: Namespace, notes: list[str]) -> Table:
    """Leave out titles above the header, repeats of it, and notes below the data."""
    cells, lines = grid.cells, grid.lines
    kinds = _column_kinds(cells[grid.delimiter is None :])
    if DATE not in kinds:
        for at, row in enumerate(cells[:10]):
            if options.time is None and (times := _times_across(row)):
                return _transposed(grid, at, times, notes)
    if NUMBER not in kinds:
        if len(cells) == 1:
            raise ValueError("the file has one line, and no rows of data")
        raise ValueError(
            f"the file has no column of numbers: line {lines[-1]} was read as "
            f"{cells[-1, :8].tolist()}. If that is wrong, give --delimiter or --encoding"
        )
    header, start = _find_header(grid, kinds, options.header)
    names = [""] * len(kinds) if header is None else [" ".join(c.split()) for c in cells[header]]
    stop = len(cells)
    while stop > start and _is_footnote(cells[stop - 1], kinds):
        stop -= 1
    while start < stop and TOTAL.match(cells[start, 0]) and _is_footnote(cells[start], kinds):
        start += 1
    body = np.arange(start, stop)
    if header is not None:
        body = body[(cells[body] != cells[header]).any(axis=1)]
    if len(body) == 0:
        raise ValueError("the file has no rows of data")
    skipped = [
        line for at, line in enumerate(lines.tolist()) if not (start <= at < stop or at == header)
    ]
    if skipped:
        notes.append(f"lines {', '.join(map(str, skipped[:10]))} are not data, and were left out")

    used = (cells[body] != "").any(axis=0) | (np.array(names) != "")
    table = Table(
        [name for name, kept in zip(names, used, strict=True) if kept],
        _column_kinds(cells[body][:, used])
        if len(body) > 2
        else [k for k, kept in zip(kinds, used, strict=True) if kept],
        cells[body][:, used],
        lines[body],
    )
    _check_width(table, grid, header, options)
    return table


def _find_header(grid: Grid, kinds: list[str], given: int | None) -> tuple[int | None, int]:
    """Return the row of the names, if any, and the first row of data."""
    cells = grid.cells
    if grid.delimiter is None:
        return 0, 1
    if given is not None:
        if given != 0 and given not in grid.lines:
            raise ValueError(f"--header {given} is not a line with any text")
        return (at := int(np.searchsorted(grid.lines, given)), at + 1) if given else (None, 0)
    rows = cells[:LONGEST_PREAMBLE]
    is_data = [_is_data(row, kinds) for row in rows]
    start = is_data.index(True) if True in is_data else 0
    # A date or a number in a title stands alone, above a row that names every column.
    for at in range(start + 1, min(start + 10, len(rows))):
        names_all = all(kind_of(cell) == TEXT for cell in rows[at]) and not any(
            (row == rows[at]).all() for row in rows[:start]
        )
        if names_all and len(kinds) > 1 and all((row[1:] == "").all() for row in rows[start:at]):
            return at, at + 1
    if start == 0:
        return None, 0
    while start > 1 and _has_values(rows[start - 1], rows[start - 2], kinds):
        start -= 1
    is_units = start > 1 and (rows[start - 2] != "").all() and rows[start - 1][0] == ""
    header = start - 1 - is_units
    may_be_date = YEAR.search(rows[header][0]) and _is_faulty(rows[header], kinds)
    if (may_be_date or re.match(r"\d+[-/.]\d", rows[header][0])) and not is_data[header]:
        return (header - 1 if header else None), header
    is_title = len(kinds) > 1 and (rows[header][1:] == "").all()
    return None if is_title else header, start


def _is_faulty(row: Any, kinds: list[str]) -> bool:
    """Whether a row that is not data has a number where one belongs."""
    return any(kind_of(c) == kind == NUMBER for c, kind in zip(row, kinds, strict=True))


def _has_values(row: Any, above: Any, kinds: list[str]) -> bool:
    """Whether a row is a total or has a faulty date, and is not a header with numbers as names."""
    is_under_names = all(kind_of(cell) == TEXT for cell in above)
    return _is_faulty(row, kinds) and bool(
        is_under_names or TOTAL.match(row[0]) or re.search(r"\d", row[0])
    )


def _is_footnote(row: Any, kinds: list[str]) -> bool:
    """Whether a row has words in place of its time, or in its first cell alone."""
    is_words = kind_of(row[0]) == TEXT and not re.match(r"\W*\d|\w{3,9}\W*\d+$", row[0])
    is_total = bool(TOTAL.match(row[0]))
    is_alone = len(row) > 1 and (row[1:] == "").all() and (kinds[0] != TEXT or DATE in kinds)
    is_undated = kinds[0] != TEXT or (DATE in kinds and row[kinds.index(DATE)] == "")
    return is_words and (is_alone or (is_total and is_undated))


def _check_width(table: Table, grid: Grid, header: int | None, options: Namespace) -> None:
    """Refuse numbers that the delimiter has cut in two."""
    if header is not None and table.names[-1] == "" and len(table.names) > 1:
        line = table.lines[(table.cells[:, -1] != "").argmax()]
        if any(table.names) and table.kinds[-1] != TEXT:
            raise ValueError(
                f"line {line} has more cells than the header. If numbers hold commas, they need "
                "quotes or another --delimiter"
            )
    is_cut = header is None and grid.delimiter == "," and not (options.delimiter or options.decimal)
    if (
        is_cut
        and len(table.names) == 2
        and all(re.fullmatch(r"-?\d*", c) for c in table.cells.ravel())
    ):
        counts = table.cells[:, 0]
        if "" in counts or set(np.diff([int(c) if c != "-" else 0 for c in counts])) - {1, -1}:
            raise ValueError(
                f"line {table.lines[0]} could be two whole numbers, or one with a comma in it; say "
                "which with --delimiter , or with --delimiter tab and --decimal"
            )
