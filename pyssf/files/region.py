"""Find the table in a grid: its header, its first row of data and its last."""

import re
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np
import pyarrow.compute as pc

from pyssf.files import names as named
from pyssf.files.cells import DATE, EMPTY, NUMBER, TEXT, Column, Grid, kept_rows, kind_of, kinds_of
from pyssf.files.numerals import as_number
from pyssf.files.reading import Reading
from pyssf.files.rows import series_in_rows
from pyssf.files.table import Table
from pyssf.inputs.numbers import Ints

END_CELLS = 50_000  # the room for titles or footnotes, in 20 to 500 rows
LONGEST_TITLE = 10  # rows

Row = np.ndarray  # of str


@dataclass(frozen=True)
class Shape:
    """What a row of data looks like, judged by the rows in the middle of the file."""

    time_column: int  # the column of the times, or else the first of numbers
    is_dated: bool
    has_times: bool  # perhaps as numbers
    measures: Ints  # the other columns of numbers
    usual: np.ndarray  # typical rows, from the middle

    @classmethod
    def of(cls, grid: Grid, kinds: list[str]) -> "Shape":
        """Judge the shape of a grid. Columns that are nearly empty belong to titles or notes."""
        middle = max(len(grid) // 2 - 2, 0)
        usual = grid.rows(middle, middle + 8)
        is_filled = (usual != "").any(axis=0)
        dated = [j for j, kind in enumerate(kinds) if kind == DATE and is_filled[j]]
        dated.sort(key=lambda j: len(set(usual[:, j])) == 1)
        numbers = [j for j, kind in enumerate(kinds) if kind == NUMBER and is_filled[j]]
        time_column = (dated or numbers or [kinds.index(NUMBER)])[0]
        is_full = 2 * (usual != "").sum(axis=1) > is_filled.sum()
        years = [bool(named.YEAR.match(cell)) for cell in usual[is_full, time_column]]
        has_times = bool(dated) or 2 * sum(years) > len(years)
        measures = np.array([j for j in numbers if j != time_column], np.intp)
        return cls(
            time_column, bool(dated), has_times, measures, usual[is_full] if has_times else usual
        )

    def is_data(self, row: Row) -> bool:
        """Whether a row has its date; or, without dates, numbers and no words where they belong."""
        time, values = row[self.time_column], {kind_of(cell) for cell in row[self.measures]}
        if self.is_dated:
            return kind_of(time) == DATE or bool(named.YEAR.fullmatch(time) and NUMBER in values)
        if kind_of(time) == NUMBER:
            is_alike = any(
                len(time) == len(usual_time) for usual_time in self.usual[:, self.time_column]
            )
            return (
                NUMBER in values
                or not len(self.measures)
                or (is_alike and self.has_times)
                or (TEXT not in values and not self.has_times)
            )
        return (
            kind_of(time) == EMPTY
            and not self.has_times
            and TEXT not in values
            and (time != "" or NUMBER in values)
        )

    def is_faulty(self, row: Row, neighbours: np.ndarray) -> bool:
        """Whether a row that is not data may be meant as such, and must not be passed over."""
        label = row[self.time_column]
        if named.TOTAL.match(row[0]) or label.endswith(":") or named.DESCRIPTION.fullmatch(row[0]):
            return False
        in_range = []
        for j in self.measures[:20]:
            value, near = as_number(row[j]), [as_number(cell) for cell in neighbours[:, j]]
            if value is not None and (known := [number for number in near if number is not None]):
                reach = max(2 * np.ptp(known), 0.2 * max(map(abs, known)))
                in_range.append(min(known) - reach <= value <= max(known) + reach)
        has_year = named.YEAR.search(label) and len(label) < 25
        is_like_a_date = bool(has_year or re.match(r"\d+[-/.]\d", label))
        return bool(in_range) and (is_like_a_date or 2 * sum(in_range) > len(in_range))

    def n_names(self, row: Row) -> int:
        """Count the words in a row, or 0 if most columns of numbers have none."""
        columns = (
            self.measures
            if self.has_times and len(self.measures)
            else [self.time_column, *self.measures]
        )
        n_words = sum(kind_of(cell) == TEXT for cell in row[columns])
        is_filled = (self.usual != "").any(axis=0)
        if 2 * n_words <= len(columns) or (row[~is_filled] != "").sum() > max(is_filled.sum(), 3):
            return 0
        return sum(kind_of(cell) == TEXT for cell in np.delete(row, self.time_column)) or 1


def find_table(grid: Grid, reading: Reading) -> Table:
    """Leave out titles and descriptions above the data, repeats of the header, and notes below."""
    grid = without_blanks(grid, reading)
    kinds = kinds_of(grid.columns)
    if table := series_in_rows(grid, kinds, reading):
        return table
    if NUMBER not in kinds:
        if len(grid) == 1 and grid.names is None:
            raise ValueError("the file has one line, and no rows of data")
        raise ValueError(
            f"the file has no column of numbers: line {grid.lines[-1]} was read as "
            f"{grid.rows(len(grid) - 1, len(grid))[0, :8].tolist()}. If that is wrong, give "
            "--delimiter, --encoding or --skip"
        )
    if grid.names is not None:
        return Table(grid.names, kinds, grid.columns, grid.lines)
    shape, reach = Shape.of(grid, kinds), min(max(END_CELLS // len(kinds), 20), 500)
    head = grid.rows(0, reach)
    header, start = _find_header(head, grid.lines, shape, reading.header)
    first = max(len(grid) - reach, start)
    is_body = np.zeros(len(grid), bool)
    stop = first + _count_data(grid.rows(first, len(grid)), shape)
    is_body[start:stop] = True
    names = [""] * len(kinds)
    if header is not None:
        row = grid.rows(header, header + 1)[0]
        names = _with_rows_above(_names(row, head[header + 1 : start], shape), head[:header], shape)
        is_body[_repeats(grid, row)] = False
    if not is_body.any():
        raise ValueError("the file has no rows of data")
    reading.left_out(grid.lines[at] for at in np.flatnonzero(~is_body) if at != header)
    around = np.vstack([head[:start], grid.rows(stop, len(grid))])
    reading.remarks.extend(
        cell for row in around for cell in row if kind_of(cell) == TEXT or (row != "").sum() == 1
    )

    table = Table(names, kinds, grid.columns, grid.lines).take(kept_rows(is_body))
    if len(table) > 2:
        table = replace(table, kinds=kinds_of(table.columns))
    table = table.keeping(
        [j for j, column in enumerate(table.columns) if names[j] or not column.blank().all()]
    )
    _check_width(table, grid, header, reading)
    return table


def without_blanks(grid: Grid, reading: Reading) -> Grid:
    """Drop the empty rows and columns, and the lines to skip."""
    is_kept = ~grid.blank()
    for lines in reading.skip:
        is_kept &= (grid.lines < lines.start) | (grid.lines >= lines.stop)
    if not is_kept.any():
        raise ValueError("the file is empty" + ", but for the lines to skip" * bool(reading.skip))
    rows = kept_rows(is_kept)
    columns = [column.take(rows) for column in grid.columns]
    if grid.names is None:
        columns = [
            column
            for column in columns
            if column[0] or column[len(column) // 2] or not column.blank().all()
        ]
    return replace(grid, columns=columns, lines=grid.lines[rows])


def _find_header(
    head: np.ndarray, lines: Ints, shape: Shape, given: int | None
) -> tuple[int | None, int]:
    """Return the row of the names, if any, and the first row of data."""
    if given == 0:
        return None, 0
    if given is not None and given not in lines:
        raise ValueError(f"--header {given} is not a line with any text")
    least = 0 if given is None else int(np.searchsorted(lines, given)) + 1
    start = next((at for at in range(least, len(head)) if shape.is_data(head[at])), least)
    # A date or a number in a title stands alone, above a row that names every column.
    for at in range(start + 1, min(start + LONGEST_TITLE, len(head)) if head.shape[1] > 1 else 0):
        names_all = shape.n_names(head[at]) and not any(
            (row == head[at]).all() for row in head[:start]
        )
        if names_all and all((row[1:] == "").all() for row in head[start:at]):
            start = at + 1
    neighbours = head[start : start + 12]
    while start > least and shape.is_faulty(head[start - 1], neighbours):
        start -= 1
    if (
        start + 1 < len(head)
        and head[start][shape.time_column] == head[start + 1][shape.time_column]
    ):
        start += 4 * (head[start] != "").sum() < (head[start + 1] != "").sum()  # the span of years
    return _names_row(head[:start], lines, shape) if given is None else least - 1, start


def _names_row(above: np.ndarray, lines: Ints, shape: Shape) -> int | None:
    """Choose the header among the rows above the data. Offices put units and codes below it."""
    rows = range(len(above) - 1, -1, -1)
    has_names = [
        at
        for at in rows
        if (above[at][shape.measures] != "").all()
        and not any(re.match(r"\d+[-/.]\d+[-/.]\d", cell) for cell in above[at][shape.measures])
        and not (at > 0 and named.DESCRIPTION.fullmatch(above[at][shape.time_column]))
    ]
    if by_time := [at for at in has_names if named.TIME.fullmatch(above[at][shape.time_column])]:
        first = above[by_time[-1]][shape.time_column]  # a merged cell repeats it further down
        return next(at for at in by_time if above[at][shape.time_column] == first)
    if len(above) - 1 in has_names and shape.n_names(above[-1]) and above[-1][shape.time_column]:
        return len(above) - 1
    counts = {
        at: 0 if named.DESCRIPTION.fullmatch(above[at][0]) else shape.n_names(above[at])
        for at in rows
    }
    if not any(counts.values()):  # numbers may be names too
        is_header = len(above) and (
            above.shape[1] == 1 or 3 * (above[-1][1:] != "").sum() >= len(shape.measures) > 0
        )
        return len(above) - 1 if is_header and not named.TOTAL.match(above[-1][0]) else None
    fullest = [at for at in rows if counts[at] == max(counts.values())]
    return min(at for at in fullest if lines[fullest[0]] - lines[at] == fullest[0] - at)


def _names(header: Row, below: np.ndarray, shape: Shape) -> list[str]:
    """Name the columns. Where names repeat or span several, the next rows tell them apart."""
    names = [" ".join(cell.split()) for cell in header]
    for row in below:
        names[shape.time_column] = names[shape.time_column] or (
            row[shape.time_column] if named.TIME.fullmatch(row[shape.time_column]) else ""
        )
        measure_names = [names[j] for j in shape.measures]
        if (len(set(measure_names)) < len(measure_names) or "" in measure_names) and (
            row[shape.measures] != ""
        ).all():
            spanning = ""
            for j in shape.measures:
                spanning = names[j] or spanning
                names[j] = "/".join(filter(None, [spanning, row[j]]))
    return names


def _with_rows_above(names: list[str], above: np.ndarray, shape: Shape) -> list[str]:
    """Where names still repeat, put before each the words that stand above it."""
    if len({names[j] for j in shape.measures}) == len(shape.measures):
        return names
    tops = [*takewhile(lambda row: any(row[shape.measures]), above[::-1])][::-1]
    for j in shape.measures:
        names[j] = " ".join(dict.fromkeys(filter(None, [*(row[j] for row in tops), names[j]])))
    return names


def _count_data(tail: np.ndarray, shape: Shape) -> int:
    """Count the last rows, less the totals and notes that end them."""
    stop = len(tail)
    while stop > 0 and not shape.is_data(tail[stop - 1]):
        row = tail[stop - 1]
        is_short_date = (
            re.match(r"[^\w-]*\d{2,}[-/.]\d", row[shape.time_column])
            and len(row[shape.time_column]) < 25
        )
        is_value = tail.shape[1] == 1 and len(row[0]) < 12 and not named.TOTAL.match(row[0])
        if is_short_date or is_value or shape.is_faulty(row, tail[max(stop - 13, 0) : stop - 1]):
            break
        stop -= 1
    return stop


def _repeats(grid: Grid, header: Row) -> list[int]:
    """Find the rows that are the header again."""
    j = int((header != "").argmax())
    rows = np.flatnonzero(np.asarray(pc.equal(grid.columns[j].cells, header[j])))
    return [at for at in rows[:10_000].tolist() if (grid.rows(at, at + 1)[0] == header).all()]


def _check_width(table: Table, grid: Grid, header: int | None, reading: Reading) -> None:
    """Refuse numbers that the delimiter has cut in two, or that a blank cell has moved."""
    if any(table.names) and table.names[-1] == "" and table.kinds[-1] == NUMBER:
        line = table.lines[(~table.columns[-1].blank()).argmax()]
        raise ValueError(
            f"line {line} has more cells than the header. If numbers hold commas, they need quotes "
            "or another --delimiter; if the header is another line, give --header"
        )
    is_spaced = grid.delimiter == " " and table.kinds[-1] == NUMBER
    if is_spaced and (is_short := table.columns[-1].blank()[1:-1]).any():
        raise ValueError(
            f"line {table.lines[1 + is_short.argmax()]} has fewer cells than others, and blanks do "
            "not show which is absent; write NA there"
        )
    is_cut = header is None and grid.delimiter == "," and not (reading.delimiter or reading.decimal)
    if is_cut and len(table.names) == 2 and _may_be_one_number(*table.columns):
        raise ValueError(
            f"line {table.lines[0]} could be two whole numbers, or one with a comma in it; say "
            "which with --delimiter , or with --delimiter tab and --decimal"
        )


def _may_be_one_number(left: Column, right: Column) -> bool:
    """Whether two columns hold only digits, and the first does not count the rows."""
    are_digits = all(re.fullmatch(r"-?\d*", cell) for cell in left.sample() + right.sample())
    counts = left.whole_numbers()
    return are_digits and (counts is None or bool((abs(np.diff(counts)) != 1).any()))
