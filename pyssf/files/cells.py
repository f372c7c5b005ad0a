"""Columns of cells, which Arrow holds. Python sees only their distinct texts, or a sample."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pyssf._limits import check_bytes
from pyssf.files.numerals import is_missing, is_number
from pyssf.inputs.numbers import Ints, Marks
from pyssf.inputs.spellings import match_date

DATE, NUMBER, TEXT, EMPTY = "date", "number", "text", "empty"
BLANKS = " \t\r\n\u00a0\u200b\u202f\u3000\ufeff"
SAMPLE_ROWS = 200
BYTES_PER_CELL = 64
WHOLE = re.compile(r"-?\d{1,15}(\.0+)?", re.ASCII)


def trimmed(cell: object) -> str:
    """Take off what cannot be seen, so that names which look the same are the same."""
    text = cell if isinstance(cell, str) else "" if cell is None or cell != cell else str(cell)
    if not (text.isascii() and text.isprintable()):
        text = " ".join(unicodedata.normalize("NFC", text).strip(BLANKS).split())
    text = text.strip()
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text  # Excel's text


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> str:
    """Class one cell."""
    if is_missing(cell):
        return EMPTY
    return NUMBER if is_number(cell) else DATE if match_date(cell) else TEXT


class Column:
    """Text; or numbers or dates, where the file's format has types."""

    def __init__(self, cells: Any) -> None:
        self.cells = cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])

    @classmethod
    def of(cls, texts: Iterable[str], codes: Ints | None = None) -> "Column":
        """Make a column of texts, or of some of them for each code."""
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
        starts = np.linspace(0, len(self) - count // 4, 4).astype(int).tolist()
        return [own for at in starts for own in self.take(slice(at, at + count // 4)).texts()]

    @cached_property
    def encoded(self) -> tuple[Ints, Any]:
        """Each row's place among the distinct cells, and those as Arrow holds them."""
        cells = self.cells
        if pa.types.is_dictionary(cells.type):
            cells = cells.combine_chunks()
            codes, used = pd.factorize(cells.indices.fill_null(-1).to_numpy())
            return codes, cells.dictionary.take(pa.array(used, mask=used < 0))
        coded = cells.dictionary_encode(null_encoding="encode")
        codes = np.concatenate([np.empty(0, np.int32), *(own.indices for own in coded.chunks)])
        return codes, coded.chunks[-1].dictionary if len(codes) else pa.array([], cells.type)

    @cached_property
    def coded(self) -> tuple[Ints, np.ndarray]:
        """Each row's place among the distinct texts, and those, as they first appear."""
        codes, cells = self.encoded
        merged, texts = pd.factorize(np.array([*map(trimmed, cells.to_pylist())], object))
        return codes if len(texts) == len(cells) else merged[codes], texts

    def blank(self) -> Marks:
        """Which cells are empty."""
        if not pa.types.is_string(self.cells.type):
            return np.asarray((self.coded[1] == "")[self.coded[0]])
        bare = pc.utf8_trim(self.cells, BLANKS)
        return np.asarray(pc.equal(pc.binary_length(bare), 0).fill_null(True))

    def whole_numbers(self) -> Ints | None:
        """Return the column as integers, if it holds nothing else."""
        if not all(map(WHOLE.fullmatch, self.sample(20))):
            return None
        codes, texts = self.coded
        return (
            texts.astype(float).astype(np.intp)[codes] if all(map(WHOLE.fullmatch, texts)) else None
        )

    def kind(self, count: int = SAMPLE_ROWS) -> str:
        """Go by the commonest kind of cell; among equals, by the last."""
        sample = [cell for cell in self.sample(count) if cell]
        if len(self) > count and 4 * len(sample) < count:
            sample = self.take(np.flatnonzero(~self.blank())).sample(count)
        kinds = [kind_of(cell) for cell in reversed(sample)]
        counts = Counter(kind for kind in kinds if kind != EMPTY)
        is_only_named = counts.total() == counts[TEXT] == 1 and kinds[-1] == TEXT and len(self) > 2
        return counts.most_common(1)[0][0] if counts and not is_only_named else EMPTY

    def varies(self) -> bool:
        """Whether there are different texts."""
        return len(set(self.sample(20))) > 1 or len(self.coded[1]) > 1


def kinds_of(columns: Sequence[Column]) -> list[str]:
    """Class columns; the more there are, the fewer cells of each."""
    count = max(min(SAMPLE_ROWS, 100 * SAMPLE_ROWS // max(len(columns), 1)), 12)
    return [column.kind(count) for column in columns]


@dataclass(frozen=True, eq=False)
class Grid:
    """Columns of equal length, and the line of each row in the file."""

    columns: list[Column]
    lines: Ints
    delimiter: str = ","
    decimal: str | None = None  # if the format allows only one
    names: list[str] | None = None  # if the format keeps them apart from the cells

    @classmethod
    def of(
        cls, rows: Sequence[Sequence[str]], lines: Sequence[int], delimiter: str = ","
    ) -> "Grid":
        """Fill up short rows."""
        check_bytes(BYTES_PER_CELL * len(rows) * max(map(len, rows), default=0), "the table")
        columns = [Column.of(own) for own in zip_longest(*rows, fillvalue="")]
        return cls(columns, np.array(lines, np.intp), delimiter)

    def __len__(self) -> int:
        return len(self.lines)

    def rows(self, first: int, stop: int) -> np.ndarray:
        """Return a few rows as text, (rows, columns)."""
        return np.array([own.take(slice(first, stop)).texts() for own in self.columns], object).T

    def blank(self) -> Marks:
        """Which rows are empty."""
        rows = np.arange(len(self))
        for column in self.columns:
            if len(rows):
                rows = rows[(column if len(rows) == len(self) else column.take(rows)).blank()]
        is_blank = np.zeros(len(self), bool)
        is_blank[rows] = True
        return is_blank


def kept_rows(is_kept: Marks) -> Ints | slice:
    """Select marked rows, without a copy if they are a run."""
    first, count = int(is_kept.argmax()), int(is_kept.sum())
    return (
        slice(first, first + count)
        if is_kept[first : first + count].all()
        else np.flatnonzero(is_kept)
    )
