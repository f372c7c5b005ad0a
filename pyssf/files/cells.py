"""Columns of cells, which Arrow holds. Python sees only their distinct texts, or a sample."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import zip_longest
from typing import TypeVar, cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pyssf._limits import check_bytes
from pyssf.files.numerals import PLAIN, is_missing, is_number
from pyssf.inputs.numbers import Floats, Ints, Marks
from pyssf.inputs.spellings import match_date

DATE, NUMBER, TEXT, EMPTY = "date", "number", "text", "empty"
BLANKS = " \t\r\n\u00a0\u200b\u202f\u3000\ufeff"
SAMPLE_ROWS, FEWEST_IN_RUNS = 200, 16
BYTES_PER_CELL = 64
FEWEST_FOR_THREADS = 100_000  # cells
USUAL_MISSING = pa.array(["", "NA", "NaN", "nan", "null", "NULL", "N/A", "#N/A", "."])
CLEAN = r"^([!-<>-~]([ -~]*[!-~])?)?$"  # text that trimming leaves as it is
WHOLE = re.compile(r"-?\d{1,15}(\.0+)?", re.ASCII)

T = TypeVar("T")


def trimmed(cell: object) -> str:
    """Strip invisible characters, so that names which look the same are the same."""
    text = "" if cell is None or cell != cell else str(cell)
    if not (text.isascii() and text.isprintable()):
        text = " ".join(unicodedata.normalize("NFC", text).strip(BLANKS).split())
    text = text.strip()
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text  # Excel's text


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> str:
    """Classify one cell as a date, a number, text or empty."""
    if PLAIN.fullmatch(cell):
        return NUMBER
    if is_missing(cell):
        return EMPTY
    return NUMBER if is_number(cell) else DATE if match_date(cell) else TEXT


def _cached(compute: Callable[["Column"], T]) -> "property":
    """Cache a property. Python 3.11's cached_property would make all threads share one lock."""

    def get(column: "Column") -> T:
        if compute.__name__ not in column._cache:
            column._cache[compute.__name__] = compute(column)
        return cast(T, column._cache[compute.__name__])

    return property(get, doc=compute.__doc__)


def as_floats(cells: pa.Array | pa.ChunkedArray) -> Floats:
    """Let Arrow read numbers, or raise."""
    values: Floats = pc.cast(cells, pa.float64(), safe=False).to_numpy()
    return np.require(values, requirements="W")


def floats_among(cells: pa.ChunkedArray, is_number: Marks) -> Floats:
    """Read the marked cells; the others are NaN. Before Arrow 24, `if_else` garbled sliced text."""
    values = np.full(len(cells), np.nan)
    values[is_number] = as_floats(cells.filter(is_number))
    return values


class Column:
    """A column of text; or of numbers or dates, where the file's format has types."""

    def __init__(self, cells: pa.Array | pa.ChunkedArray) -> None:
        self.cells = cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])
        self._cache: dict[str, object] = {}

    @classmethod
    def of(cls, texts: Iterable[str], codes: Ints | None = None) -> "Column":
        """Make a column of texts; with `codes`, row i holds ``texts[codes[i]]``."""
        cells = pa.array(list(texts), pa.string())
        return cls(cells if codes is None else pa.DictionaryArray.from_arrays(codes, cells))

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, row: int) -> str:
        return trimmed(self.cells[int(row)].as_py())

    def take(self, rows: Ints | slice) -> "Column":
        """Keep some rows."""
        return Column(self.cells[rows] if isinstance(rows, slice) else self.cells.take(rows))

    def texts(self) -> list[str]:
        """Return all cells; for short columns."""
        return [trimmed(cell) for cell in self.cells.to_pylist()]

    def sample(self, count: int = SAMPLE_ROWS) -> list[str]:
        """Return runs of cells from the start to the end; all of them if they are few."""
        if len(self) <= count:
            return self.texts()
        if count < FEWEST_IN_RUNS:
            return self.take(slice((len(self) - count) // 2, (len(self) + count) // 2)).texts()
        starts = np.linspace(0, len(self) - count // 4, 4).astype(int).tolist()
        return [cell for at in starts for cell in self.take(slice(at, at + count // 4)).texts()]

    @_cached
    def encoded(self) -> tuple[Ints, pa.Array]:
        """Each row's place among the distinct cells, and those cells as Arrow holds them."""
        cells = self.cells
        if pa.types.is_dictionary(cells.type):
            cells = cells.combine_chunks()
            codes, used = pd.factorize(cells.indices.to_numpy())
            distinct = cells.dictionary.take(used).dictionary_encode()
            return distinct.indices.to_numpy()[codes], distinct.dictionary
        coded = cells.dictionary_encode(null_encoding="encode")
        codes = np.concatenate([np.empty(0, np.int32), *(chunk.indices for chunk in coded.chunks)])
        return codes, coded.chunks[-1].dictionary if len(codes) else pa.array([], cells.type)

    @_cached
    def coded(self) -> tuple[Ints, np.ndarray]:
        """Each row's place among the distinct texts, and those texts in order of appearance."""
        codes, cells = self.encoded
        if (
            pa.types.is_string(cells.type)
            and pc.all(pc.match_substring_regex(cells, CLEAN), skip_nulls=False).as_py()
        ):
            return codes, cells.to_numpy(zero_copy_only=False)
        merged, texts = pd.factorize(np.array([*map(trimmed, cells.to_pylist())], object))
        return merged[codes], texts

    def blank(self) -> Marks:
        """Which cells are empty."""
        if not pa.types.is_string(self.cells.type):
            return np.asarray((self.coded[1] == "")[self.coded[0]])
        cells = self.cells
        may_be = np.array(pc.or_(pc.less(cells, "!"), pc.greater(cells, "~")).fill_null(True))
        may_be[may_be] = pc.equal(pc.utf8_trim(cells.filter(may_be), BLANKS), "").fill_null(True)
        return may_be

    @_cached
    def plain_numbers(self) -> Floats | None:
        """Read the values, if all are typed or plain numbers, or usual marks of a missing one."""
        with suppress(pa.ArrowException):
            return as_floats(self.cells)
        with suppress(pa.ArrowException):
            return floats_among(self.cells, ~np.asarray(pc.is_in(self.cells, USUAL_MISSING)))
        return None

    @_cached
    def plain_times(self) -> tuple[Ints, pd.DatetimeIndex] | None:
        """Codes and distinct times, if all are typed, or in ISO's form without an offset."""
        cells = self.cells
        if pa.types.is_string(cells.type) and len(cells) and re.match(r"\d{4}-\d\d-\d\d", self[0]):
            with suppress(pa.ArrowInvalid):
                cells = cells.cast(pa.timestamp("us"))
        if not pa.types.is_timestamp(cells.type) or cells.null_count:
            return None
        ticks = cells.to_numpy().astype("M8[us]", copy=False).view(np.int64)
        is_rising = (ticks[1:] > ticks[:-1]).all()
        codes, ticks = (np.arange(len(ticks)), ticks) if is_rising else pd.factorize(ticks)
        times = pd.DatetimeIndex(ticks.view("M8[us]"))
        return codes, times.tz_localize("UTC").tz_convert(cells.type.tz) if cells.type.tz else times

    def are_numbers(self) -> Marks:
        """Which cells hold a value."""
        codes, texts = self.coded
        return np.asarray(np.array([kind_of(text) == NUMBER for text in texts], bool)[codes])

    def has(self, character: str) -> bool:
        """Whether a character may be in some cell. It looks at Arrow's bytes, so it is quick."""
        if not pa.types.is_string(self.cells.type):
            return pa.types.is_dictionary(self.cells.type) is True
        data = (chunk.buffers()[2] for chunk in self.cells.chunks)
        return any(buffer and character.encode() in buffer.to_pybytes() for buffer in data)

    def whole_numbers(self) -> Ints | None:
        """Return the column as integers, if it holds nothing else."""
        if all(map(WHOLE.fullmatch, self.sample(20))) and all(map(WHOLE.fullmatch, self.coded[1])):
            return np.asarray(self.coded[1].astype(float).astype(np.intp)[self.coded[0]])
        return None

    def kind(self, count: int = SAMPLE_ROWS) -> str:
        """Return the commonest kind of cell; among equals, the last."""
        sample = [cell for cell in self.sample(count) if cell]
        if len(self) > count and 4 * len(sample) < count:
            sample = self.take(np.flatnonzero(~self.blank())).sample(count)
        kinds = [kind_of(cell) for cell in reversed(sample)]
        counts = Counter(kind for kind in kinds if kind != EMPTY)
        is_only_named = counts.total() == 1 and kinds[-1] in (TEXT, DATE) and len(self) > 2
        return counts.most_common(1)[0][0] if counts and not is_only_named else EMPTY

    def varies(self) -> bool:
        """Whether the column holds different texts."""
        return len(set(self.sample(20))) > 1 or len(self.coded[1]) > 1


def kinds_of(columns: Sequence[Column]) -> list[str]:
    """Classify columns; the more there are, the fewer cells of each are sampled."""
    count = max(min(SAMPLE_ROWS, 100 * SAMPLE_ROWS // max(len(columns), 1)), 8)
    return [column.kind(count) for column in columns]


def convert_ahead(columns: Sequence[Column], kinds: Sequence[str]) -> None:
    """Convert a large table's columns for later stages, on as many threads as Arrow uses."""
    wanted = {NUMBER: "plain_numbers", DATE: "plain_times", TEXT: "encoded", EMPTY: "cells"}
    if sum(map(len, columns)) >= FEWEST_FOR_THREADS:
        with ThreadPoolExecutor(pa.cpu_count()) as pool:
            list(pool.map(getattr, columns, map(wanted.__getitem__, kinds)))


@dataclass(frozen=True, eq=False)
class Grid:
    """Columns of equal length, and the line of each row in the file."""

    columns: list[Column]
    lines: Ints
    delimiter: str = ","
    names: list[str] | None = None  # if the format keeps them apart from the cells

    @classmethod
    def of(
        cls, rows: Sequence[Sequence[str]], lines: Sequence[int], delimiter: str = ","
    ) -> "Grid":
        """Make a grid from rows, padding the short ones."""
        check_bytes(BYTES_PER_CELL * len(rows) * max(map(len, rows), default=0), "the table")
        columns = [Column.of(cells) for cells in zip_longest(*rows, fillvalue="")]
        return cls(columns, np.array(lines, np.intp), delimiter)

    def __len__(self) -> int:
        return len(self.lines)

    def rows(self, first: int, stop: int) -> np.ndarray:
        """Return a few rows as text, (rows, columns)."""
        return np.array(
            [column.take(slice(first, stop)).texts() for column in self.columns], object
        ).T

    def blank(self) -> Marks:
        """Which rows are empty."""
        is_blank = np.ones(len(self), bool)
        for column in self.columns:
            if is_blank.any():
                rows = kept_rows(is_blank)
                is_blank[rows] = column.take(rows).blank()
        return is_blank


def kept_rows(is_kept: Marks) -> Ints | slice:
    """Select marked rows, without a copy if they are a run."""
    first, count = int(is_kept.argmax()), int(is_kept.sum())
    return (
        slice(first, first + count)
        if is_kept[first : first + count].all()
        else np.flatnonzero(is_kept)
    )
