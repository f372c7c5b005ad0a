"""From the bytes of a file to a grid of text."""

import codecs
import csv
import gzip
import io
import re
import sys
import unicodedata
import zlib
from argparse import Namespace
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyssf._extras import require
from pyssf._limits import check_bytes

# Longest first, since the mark of UTF-32 begins with that of UTF-16.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Those that spreadsheets write, the commonest first.
CODE_PAGES = "cp1252 cp1250 cp1251 cp932 gb18030 cp949 cp950 cp1253 cp1254 cp850 mac_roman".split()  # noqa: SIM905
DELIMITERS = "\t;|,"  # a comma comes last, since it also stands in numbers
BLANKS = " \t\r\n\u00a0\u200b\u202f\u3000\ufeff"
SAMPLE_LINES = 400
BYTES_PER_CELL = 64


@dataclass(frozen=True, eq=False)
class Grid:
    """Rows that are not empty, each with its line in the file."""

    cells: Any  # (rows, columns) of str
    lines: Any
    delimiter: str | None  # None for Parquet, whose first row is surely the header


def read_grid(options: Namespace, notes: list[str]) -> Grid:
    """Read a CSV or Parquet file, whatever its name."""
    data = sys.stdin.buffer.read() if options.file == "-" else Path(options.file).read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = _unzipped(data)
    if data.startswith(b"PAR1"):
        return _from_parquet(data)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("the file is a workbook or an archive; save the sheet as CSV")
    text = _decode(data, options.encoding, notes).rstrip("\x00\x1a")
    if "\x00" in text:
        raise ValueError("the file is not text; if it is, name its --encoding")
    return _from_text(re.sub("\r+\n?", "\n", text), options)


def _unzipped(data: bytes) -> bytes:
    parts = list[bytes]()
    try:
        with gzip.open(io.BytesIO(data)) as file:
            while part := file.read(2**24):
                parts.append(part)
                check_bytes(BYTES_PER_CELL // 8 * 2**24 * len(parts), "reading the unzipped file")
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"the file is a damaged gzip archive: {error}") from None
    return b"".join(parts)


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((MARKS[mark] for mark in MARKS if data.startswith(mark)), None)
    if encoding is None and data[:2000].count(0) > len(data[:2000]) / 5:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8").removeprefix("\ufeff")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not known") from None
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"the file is not in {encoding}: {error}") from None
    as_utf8 = data.decode(errors="replace")
    if len(re.findall("[^\x00-\x7f]", as_utf8)) > 4 * as_utf8.count("\ufffd"):
        line = as_utf8[: as_utf8.index("\ufffd")].count("\n") + 1
        raise ValueError(
            f"line {line} is not UTF-8, as the rest is; mend it, or name the --encoding"
        )
    encoding = _code_page(data)
    text = data.decode(encoding)
    example = re.findall(r"\w*[^\x00-\x7f]\w*", text[:100_000])[:1]
    notes.append(
        f"the file is not UTF-8, and was read as {encoding} {example}; --encoding overrides"
    )
    return text


def _code_page(data: bytes) -> str:
    """Judge by the cells that are not ASCII; numbers would only drown them."""
    detector = require("charset_normalizer", "cli", "a file that is not UTF-8")
    cells = dict.fromkeys(c for c in re.split(rb'[\r\n\t,;"]', data) if not c.isascii())
    sample, scores = b" ".join(list(cells)[:500]), {}
    for rank, name in enumerate(CODE_PAGES):
        try:
            data.decode(name)
        except UnicodeError:
            continue
        for match in detector.from_bytes(sample, cp_isolation=[name], threshold=10.0):
            scores[name] = match.chaos - match.coherence / 2 + _oddity(str(match)) + rank / 50
    if not scores:
        raise ValueError("the file is in no common encoding; name it with --encoding")
    return min(scores, key=scores.__getitem__)


def _oddity(text: str) -> float:
    """Judge the shape of words, since a few names are too little for the detector's statistics.

    Latin words have accents here and there; those of other scripts are whole runs.
    """
    scores = []
    for run in re.finditer(r"[^\x00-\x7f]+", text):
        letters = "".join(filter(str.isalpha, run[0]))
        script = unicodedata.name((letters or "a")[0], "").partition(" ")[0]
        around = text[max(run.start() - 1, 0) : run.start()] + text[run.end() : run.end() + 1]
        if script == "LATIN":
            scores.append(float(len(run[0]) > 3))
        elif len(letters) < max(len(run[0]), 2) or re.search("[a-z]", around):
            scores.append(1.0)
        elif script in ("CYRILLIC", "GREEK"):
            scores.append(
                -1.0 if letters.istitle() or letters.islower() or letters.isupper() else 1.0
            )
        else:
            scores.append(0.5 if script == "HALFWIDTH" else -0.7)
    return sum(scores) / max(len(scores), 1)


def _find_delimiter(lines: list[str], decimal: str | None) -> str:
    """Take the first that splits most lines, and the same way."""
    lines = [line for line in lines if line.strip()][-SAMPLE_LINES:]
    for delimiter in DELIMITERS:
        try:
            widths = Counter(len(*csv.reader([line], delimiter=delimiter)) for line in lines)
        except csv.Error:
            continue
        splits_header = any(re.search(r"[^\W\d]\W*,|,\W*[^\W\d]", line) for line in lines)
        if delimiter == decimal and not splits_header:
            continue
        if widths.total() - widths[1] > len(lines) / 2:
            return delimiter
    spaced = sum(
        bool(re.search(r"[-/.,]\d+ +[-+]?[\d.,]+\s*$|\d {2,}\S|^\s*\d{4,} +\S", line))
        for line in lines
    )
    return " " if spaced > len(lines) / 2 else "\t"


def _from_text(text: str, options: Namespace) -> Grid:
    lines, delimiter = text.split("\n"), options.delimiter
    if hint := re.fullmatch(r'"?sep=([,;|\t])"?[,;\s]*', lines[0]):  # for Excel
        lines[0], delimiter = "", delimiter or hint[1]
    lines = [
        "" if re.match(r"#+( |$)", line) and n != options.header else line
        for n, line in enumerate(lines, 1)
    ]
    delimiter = delimiter or _find_delimiter(lines, options.decimal)
    if delimiter == " ":
        lines = [line.strip(" ") for line in lines]
    if not any(line.strip(BLANKS + delimiter) for line in lines):
        raise ValueError("the file is empty")
    width = 1 + max(line.count(delimiter) for line in lines)
    check_bytes(BYTES_PER_CELL * width * len(lines), "the table")
    try:
        frame = pd.read_csv(
            io.StringIO("\n".join(lines)),
            sep=delimiter,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        raise ValueError(
            f"the file is not valid CSV; look for an unclosed quote ({error})"
        ) from None
    cells = np.frompyfunc(_trimmed, 1, 1)(frame.to_numpy())
    rows = (cells != "").any(axis=1)
    if len(frame) + 1 >= len(lines):  # "" is how a missing value is written in a single column
        rows |= np.array([line == '""' for line in lines[: len(frame)]])
    return Grid(cells[rows][:, (cells != "").any(axis=0)], 1 + np.flatnonzero(rows), delimiter)


def _trimmed(cell: str) -> str:
    """Take off what cannot be seen, so that names which look the same are the same."""
    if not (cell.isascii() and cell.isprintable()):
        cell = " ".join(unicodedata.normalize("NFC", cell).strip(BLANKS).split())
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell  # Excel's text


def _from_parquet(data: bytes) -> Grid:
    arrow = require("pyarrow", "cli", "a Parquet file")
    try:
        frame = pd.read_parquet(io.BytesIO(data))
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file is damaged: {error}") from None
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    if frame.empty:
        raise ValueError("the file is empty")
    columns = []
    for name, column in frame.items():
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.start_time
        columns.append([str(name), *map(str, column.astype(object).where(column.notna(), ""))])
    return Grid(np.array(columns, object).T, np.arange(len(frame) + 1), None)
