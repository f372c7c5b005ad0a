"""From UTF-8 text to cells. Arrow reads the bulk of a long file, and Python its ragged ends."""

import csv
import re

import numpy as np
import pyarrow as pa
import pyarrow.csv

from pyssf.files import names as named
from pyssf.files.cells import TEXT, Column, Grid, kind_of
from pyssf.files.reading import Reading

DELIMITERS = "\t;|,"  # a comma comes last, since it also stands in numbers
COMMENT = re.compile(r"#+( |$)")
EXCEL_HINT = re.compile(r'"?sep=([,;|\t])"?[,;\s]*')
END_BYTES, FEWEST_END_LINES = 2**16, 20  # the room for titles and footnotes at each end
SAMPLE_LINES, LONGEST_REMARK = 400, 500


def read_text(data: bytes, reading: Reading) -> Grid:
    """Split the lines at the delimiter. Comments become empty rows."""
    data = data.rstrip(b"\x00\x1a")
    if b"\x00" in data:
        raise ValueError("the file is not text; if it is, name its --encoding")
    if re.search(rb"\r[^\n]", data[:END_BYTES]):
        data = re.sub(rb"\r+\n?", b"\n", data)
    start, stop = _bulk(data)
    head, tail = _lines(data[:start], 1, reading), _lines(data[stop:], None, reading)
    delimiter = reading.delimiter
    if head and (hint := EXCEL_HINT.fullmatch(head[0])):
        head[0], delimiter = "", delimiter or hint[1]
    delimiter = delimiter or _find_delimiter([*head, *tail], reading.decimal)
    _restore_header(head, data[:start], delimiter, reading)
    if _lacks_name_of_row_names(head, delimiter):
        head[0] = f'""{delimiter}{head[0]}'
    return _with_bulk(head, data, slice(start, stop), tail, delimiter) or _split(
        [*head, *_lines(data[start:], len(head) + 1, reading)], delimiter
    )


def _bulk(data: bytes) -> tuple[int, int]:
    """Find the whole lines between the ends of a file; none in a short one."""
    start, stop = END_BYTES, max(len(data) - END_BYTES, 0)
    for _ in range(FEWEST_END_LINES):
        start = data.find(b"\n", start) + 1 or len(data)
        stop = data.rfind(b"\n", 0, max(stop - 1, 0)) + 1
    return (start, stop) if start < stop else (len(data), len(data))


def _lines(data: bytes, first: int | None, reading: Reading) -> list[str]:
    """Blank out comments, and lines to skip if their numbers are known: they may be no CSV."""
    lines = [line.decode() for line in data.splitlines()]
    for at, line in enumerate(lines):
        number = -1 if first is None else first + at
        is_skipped = reading.skip and any(number in skipped for skipped in reading.skip)
        if is_skipped or (line[:1] == "#" and COMMENT.match(line) and number != reading.header):
            lines[at] = ""
            reading.remarks.append(line[:LONGEST_REMARK] * (not is_skipped))
    return lines


def _restore_header(head: list[str], data: bytes, delimiter: str, reading: Reading) -> None:
    """Take the last comment for the header, if it names a time and each column below."""
    written = data.decode().split("\n")
    comments = [at for at, line in enumerate(head) if not line and written[at].startswith("# ")]
    below = [line for line in head[comments[-1] :] if line.strip()] if comments else []
    if (
        not below
        or reading.header is not None
        or any(comments[-1] + 1 in skipped for skipped in reading.skip)
    ):
        return
    names, cells = (
        line.split(delimiter.strip() or None) for line in (written[comments[-1]][2:], below[0])
    )
    is_data = all(kind_of(cell.strip()) != TEXT for cell in cells)
    if (
        is_data
        and len(names) == len(cells)
        and any(named.TIME.fullmatch(name.strip()) for name in names)
    ):
        head[comments[-1]] = written[comments[-1]][2:].strip()


def _lacks_name_of_row_names(head: list[str], delimiter: str) -> bool:
    """Whether the header is one cell short of rows that start with a quoted name, as R writes."""
    rows = (
        [*csv.reader(head[:20], delimiter=delimiter)]
        if all(line[:1] == '"' for line in head[:20])
        else []
    )
    is_named = len({row[0] for row in rows[1:]}) == len(rows) - 1 > 0
    return is_named and all(len(row) == len(rows[0]) + 1 for row in rows[1:]) and rows[1][-1] != ""


def _find_delimiter(lines: list[str], decimal: str | None) -> str:
    """Take the first delimiter that splits the lines with most of the digits."""
    lines = [line for line in lines if line.strip()]
    lines = lines[:: len(lines) // SAMPLE_LINES + 1]
    weights = np.array([1 + sum(map(line.count, "0123456789")) for line in lines])
    for delimiter in DELIMITERS:
        try:
            splits = [len(*csv.reader([line], delimiter=delimiter)) > 1 for line in lines]
        except csv.Error:
            continue
        beside_words = (re.search(r"[^\W\d]\W*,|,\W*[^\W\d]", line) for line in lines)
        if weights[splits].sum() > weights.sum() / 2 and (
            delimiter != decimal or any(beside_words)
        ):
            return delimiter
    spaced = r"[-/.,]\d+ +[-+]?[\d.,]+(\s|$)|\" +[-\d\"]|\d {2,}\S|^\s*\d{4,} +\S|\.\d+ +-?\d+\.\d"
    is_spaced = [bool(re.search(spaced, line)) for line in lines]
    return " " if weights[is_spaced].sum() > weights.sum() / 2 else "\t"


def _split(lines: list[str], delimiter: str) -> Grid:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip(" ") for line in lines]
    # A last line of its own shows whether every quote was closed.
    reader = csv.reader(
        [*(f"{line}\n" for line in lines), "."], delimiter=delimiter, skipinitialspace=True
    )
    rows, ends = list[list[str]](), [0]
    try:
        for row in reader:
            rows.append(["NA"] if row == [""] and '""' in lines[ends[-1]] else row)
            ends.append(reader.line_num)
    except csv.Error:
        rows.append([])
        ends.append(0)
    if rows[-1] != ["."]:
        raise ValueError(
            f"the file is not valid CSV; look for an unclosed quote in line {ends[-2] + 1}"
        )
    return Grid.of(rows[:-1], [end + 1 for end in ends[:-2]], delimiter)


def _with_bulk(
    head: list[str], data: bytes, bulk: slice, tail: list[str], delimiter: str
) -> Grid | None:
    """Read the bulk with Arrow, and add the ends. None unless all its lines have one width."""
    if (
        bulk.start == bulk.stop
        or delimiter == " "
        or any(f'{delimiter} "' in line for line in head)
    ):
        return None
    try:
        ends = _split([*head, *tail], delimiter)
        n_head = int(np.searchsorted(ends.lines, len(head), "right"))
        first_line = data[bulk.start : data.index(b"\n", bulk.start)].decode()
        names = [str(j) for j, _ in enumerate(*csv.reader([first_line], delimiter=delimiter))]
        table = pa.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[bulk]),
            pa.csv.ReadOptions(column_names=names, block_size=2**22 + 2**12 * len(names)),
            pa.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pa.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
        )
    except (ValueError, csv.Error):
        return None
    if not 0 < len(names) <= len(ends.columns) or _has_comments(data, bulk):
        return None
    columns, empty = (
        [],
        pa.chunked_array([pa.repeat("", len(table) * (len(names) < len(ends.columns)))]),
    )
    for j, column in enumerate(ends.columns):
        end_cells, middle = column.cells, table.column(j) if j < len(names) else empty
        parts = [*end_cells[:n_head].chunks, *middle.chunks, *end_cells[n_head:].chunks]
        columns.append(Column(pa.chunked_array(parts, pa.string())))
    lines = (
        ends.lines[:n_head],
        len(head) + 1 + np.arange(len(table)),
        ends.lines[n_head:] + len(table),
    )
    return Grid(columns, np.concatenate(lines), delimiter)


def _has_comments(data: bytes, bulk: slice) -> bool:
    first = data.find(b"#", bulk.start, bulk.stop)  # far quicker than the search for three bytes
    return first >= 0 and data.find(b"\n# ", first - 1, bulk.stop) >= 0
