"""Whole columns of numbers: their decimal mark, and their faults."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pyssf.files.cells import Column, floats_among
from pyssf.files.numerals import is_missing, match_decorated, read_number
from pyssf.files.reading import Reading
from pyssf.inputs.numbers import Floats, Ints

MOST_EXAMINED = 5000  # cells with a point or a comma, to choose between them
FEWEST_EXAMINED = 50  # in a column
# The decimal mark of numbers like 1.234 or 1,234: by whether they have a point, by the delimiter,
# and by whether whole hundreds stand beside them. In any other case, the user must say.
BY_CONVENTION = {
    (True, ",", False): ".",
    (True, ",", True): ".",
    (True, "other", False): ".",
    (True, ";", True): ",",
    (False, ";", False): ",",
    **{(False, delimiter, True): "." for delimiter in (",", ";", "other")},
}
DECORATION_NOTES = {
    "flag": "letters and marks after values were taken for flags, and left out",
    "times": "K, M and B after values were read as thousands, millions and billions",
    "below": "values such as {!r} were read as half their bound; --missing overrides",
}
COLUMNS_AT_ONCE = 32  # in a transposition, to stay in the cache


@dataclass(frozen=True)
class Numbers:
    """Values, and for the cells that are not plain numbers their place in `texts`; else -1."""

    values: Floats
    places: Ints | None = None
    texts: tuple[str, ...] = ()
    is_fault: np.ndarray | None = None  # for each text, and then False

    @classmethod
    def across(cls, columns: list["Numbers"]) -> "Numbers":
        """Join columns, row after row."""
        values = np.empty((len(columns[0].values), len(columns)))
        for j in range(0, len(columns), COLUMNS_AT_ONCE):
            block = columns[j : j + COLUMNS_AT_ONCE]
            values[:, j : j + len(block)] = np.array([column.values for column in block]).T
        if all(column.places is None for column in columns):
            return cls(values.ravel())
        places, texts, faults = np.full((len(columns[0].values), len(columns)), -1), list[str](), []
        for j, column in enumerate(columns):
            if column.places is not None and column.is_fault is not None:
                places[:, j] = np.where(column.places < 0, -1, column.places + len(texts))
                texts += column.texts
                faults.append(column.is_fault[:-1])
        return cls(values.ravel(), places.ravel(), tuple(texts), np.concatenate([*faults, [False]]))

    def arranged(self, arrange: Callable[[np.ndarray], np.ndarray]) -> "Numbers":
        """Reorder or select the rows."""
        places = None if self.places is None else arrange(self.places)
        return Numbers(arrange(self.values), places, self.texts, self.is_fault)

    def unread(self, rows: slice) -> dict[int, str]:
        """Return the texts that are no numbers among some rows, by their position there."""
        if self.places is None or self.is_fault is None:
            return {}
        places = self.places[rows]
        return {k: self.texts[places[k]] for k in np.flatnonzero(self.is_fault[places]).tolist()}

    def fault(self, rows: slice, line_of: Callable[[int], int]) -> str | None:
        """Say why some rows cannot be used as a series; None if they can."""
        if self.places is None or self.is_fault is None:
            return None
        places, values = self.places[rows], self.values[rows]
        if (is_fault := self.is_fault[places]).any():
            text, line = self.texts[places[is_fault.argmax()]], line_of(int(is_fault.argmax()))
            return f"{text!r} in line {line} is not a number; --missing names marks for no value"
        kinds = np.unique(places[~np.isnan(values) & (values != 0)]).tolist()
        if len({at >= 0 and "%" in self.texts[at] for at in kinds}) > 1:
            return "some values are percentages, and others are not"
        return None


def read_numbers(column: Column, decimal: str, reading: Reading) -> Numbers:
    """Let Arrow read the plain numbers, and read each distinct text among the rest."""
    is_typed = pa.types.is_integer(column.cells.type) or pa.types.is_floating(column.cells.type)
    values = column.plain_numbers
    if (
        values is not None
        and (decimal == "." or is_typed or not column.has("."))
        and (is_typed or not np.isinf(values).any())
    ):
        return Numbers(_without_marked(values, decimal, reading))
    cells = column.cells.cast(pa.string())
    is_plain = pc.match_substring_regex(cells, rf"^ *-?[0-9]+([{decimal}][0-9]+)? *$").fill_null(
        False
    )
    bare = pc.replace_substring(pc.ascii_trim_whitespace(cells), ",", ".")
    values, others = floats_among(bare, np.asarray(is_plain)), np.flatnonzero(~np.asarray(is_plain))
    codes, texts = column.take(others).coded
    parsed = [np.nan if text in reading.missing else read_number(text, decimal) for text in texts]
    values[others] = np.array(parsed, float)[codes]  # None becomes NaN
    places: np.ndarray = np.full(len(values), -1, np.int32)
    places[others] = codes
    _note_decorations(
        [
            text
            for text, number in zip(texts, parsed, strict=True)
            if number is not None and number == number
        ],
        reading,
    )
    is_fault = np.array([*(number is None for number in parsed), False])
    return Numbers(_without_marked(values, decimal, reading), places, tuple(texts), is_fault)


def _without_marked(values: Floats, decimal: str, reading: Reading) -> Floats:
    for mark in reading.missing:
        if (
            mark[:1] != "<"
            and (number := read_number(mark, "." if "." in mark else decimal)) is not None
        ):
            values[values == number] = np.nan
    return values


def _note_decorations(texts: list[str], reading: Reading) -> None:
    decorated = [match for text in texts[:MOST_EXAMINED] if (match := match_decorated(text))]
    for part, note in DECORATION_NOTES.items():
        for match in islice((match for match in decorated if match[part]), 1):
            reading.note(note.format(match[0]))


def _with_marks(column: Column, count: int) -> dict[str, int]:
    """Return the first cells that hold a point or a comma, each with a row that has it."""
    row_of_cell, first = dict[str, int](), 0
    for chunk in column.cells.chunks if column.has(".") or column.has(",") else ():
        texts = chunk.cast(pa.string())
        has_mark = pc.or_(pc.match_substring(texts, "."), pc.match_substring(texts, ","))
        rows = np.flatnonzero(np.asarray(has_mark.fill_null(False)))[:count]
        row_of_cell = (
            dict(zip(Column(texts.take(rows)).texts()[::-1], first + rows[::-1], strict=True))
            | row_of_cell
        )
        first, count = first + len(chunk), count - len(rows)
        if count <= 0:
            break
    return dict(sorted(row_of_cell.items(), key=lambda item: item[1]))


def find_decimal(columns: list[Column], lines: Ints, delimiter: str, reading: Reading) -> str:
    """Choose the decimal mark for all columns of numbers."""
    if delimiter == "," and not any(column.has(",") for column in columns):
        return "."
    examples: dict[str, tuple[str, int, Column]] = {}  # by the marks under which a cell is a number
    count = MOST_EXAMINED // len(columns) + FEWEST_EXAMINED
    for j, column in enumerate(columns):
        if j > MOST_EXAMINED // FEWEST_EXAMINED and examples.keys() & {".", ","}:
            break
        for cell, row in _with_marks(column, count).items():
            point, comma = (read_number(cell, mark) for mark in ".,")
            if point != comma and cell not in reading.missing and not is_missing(cell):
                marks = "." * (point is not None) + "," * (comma is not None)
                examples.setdefault(marks, (cell, lines[row], column))
    where = {marks: f"{cell!r} in line {line}" for marks, (cell, line, _) in examples.items()}
    if len(proven := [mark for mark in ".," if mark in examples]) == 2:
        raise ValueError(
            f"the file has both decimal points, as in {where['.']}, and decimal commas, as in "
            f"{where[',']}; --decimal says which are right"
        )
    if proven or not examples:
        reading.findings.decimal = next(iter(proven), None)
        return reading.findings.decimal or "."

    # Every mark has three digits after it. Whole hundreds beside them show thousands.
    cell, _, column = examples[".,"]
    has_hundreds = any(re.fullmatch(r"-?[1-9]\d\d", text) for text in column.sample(MOST_EXAMINED))
    separator = delimiter if delimiter in ",;" else "other"
    decimal = BY_CONVENTION.get(("." in cell, separator, has_hundreds))
    if decimal is None:
        raise ValueError(
            f"{where['.,']} could have a decimal mark or a thousands separator, and no other "
            "number tells; say which with --decimal . or --decimal ,"
        )
    if "," in cell + decimal:
        reading.note(
            f"{where['.,']} was read as {read_number(cell, decimal):.12g}; --decimal overrides"
        )
        reading.findings.decimal = decimal
    return decimal
