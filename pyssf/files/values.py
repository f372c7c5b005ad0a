"""Whole columns of numbers: their decimal mark, their faults, and their sentinels."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pyssf.files.cells import Column, as_floats
from pyssf.files.numerals import is_missing, match_decorated, read_number
from pyssf.files.reading import Reading
from pyssf.inputs.numbers import Floats, Ints

MOST_EXAMINED = 5000  # cells with a point or a comma, to choose between them
FEWEST_EXAMINED = 50  # in a column
COLUMNS_AT_ONCE = 32  # in a transposition, to stay in the cache
NINES = re.compile(r"-?9{2,}(\.9*)?|-9\.9+|-?999+\.99*8*|-32768|-?1e\+(20|3\d)|-?9\.969\d*e\+36")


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
    bare = pc.replace_substring(
        pc.ascii_trim_whitespace(pc.if_else(is_plain, cells, None)), ",", "."
    )
    values, others = as_floats(bare), np.flatnonzero(~np.asarray(is_plain))
    codes, texts = column.take(others).coded
    parsed = [np.nan if text in reading.missing else read_number(text, decimal) for text in texts]
    values[others] = np.array([np.nan if number is None else number for number in parsed], float)[
        codes
    ]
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
    if any(match["flag"] for match in decorated):
        reading.note("letters and marks after values were taken for flags, and left out")
    if any(match["times"] for match in decorated):
        reading.note("K, M and B after values were read as thousands, millions and billions")
    if below := next((match[0] for match in decorated if match["below"]), None):
        reading.note(f"values such as {below!r} were read as half their bound; --missing overrides")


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
    only, doubtful = dict[str, str](), None
    for j, column in enumerate(columns):
        if only and j > MOST_EXAMINED // FEWEST_EXAMINED:
            break
        for cell, row in _with_marks(
            column, MOST_EXAMINED // len(columns) + FEWEST_EXAMINED
        ).items():
            point, comma = (read_number(cell, mark) for mark in ".,")
            example = f"{cell!r} in line {lines[row]}"
            if cell in reading.missing or is_missing(cell):
                continue
            if (point is None) != (comma is None):
                only.setdefault("," if point is None else ".", example)
            elif point != comma:
                doubtful = doubtful or (cell, example, column)
    if len(only) == 2:
        raise ValueError(
            f"the file has both decimal points, as in {only['.']}, and decimal commas, as in "
            f"{only[',']}; --decimal says which are right"
        )
    if only or doubtful is None:
        reading.findings.decimal = next(iter(only), None)
        return next(iter(only), ".")

    # Every mark has three digits after it. Whole hundreds beside them suggest thousands.
    cell, example, column = doubtful
    mark = "." if "." in cell else ","
    has_hundreds = any(re.fullmatch(r"-?[1-9]\d\d", text) for text in column.sample(MOST_EXAMINED))
    if mark == "." and delimiter != ";" and (delimiter == "," or not has_hundreds):
        return "."
    if has_hundreds and (mark == "," or delimiter == ";"):
        decimal = "," if mark == "." else "."
    elif mark == "," and delimiter in ",;":
        decimal = "," if delimiter == ";" else "."
    else:
        raise ValueError(
            f"{example} could have a decimal mark or a thousands separator, and no other number "
            "tells; say which with --decimal . or --decimal ,"
        )
    reading.note(f"{example} was read as {read_number(cell, decimal):.12g}; --decimal overrides")
    reading.findings.decimal = decimal
    return decimal


def _looks_like_a_sentinel(value: float) -> bool:
    return bool(NINES.fullmatch(f"{value:.12g}"))


def sentinel_verdict(values: Floats, extreme: float) -> str | None:
    """Say whether a series' least or greatest value is "surely" or "perhaps" a sentinel."""
    rest, has_nines = (
        values[(values != extreme) & ~np.isnan(values)],
        _looks_like_a_sentinel(extreme),
    )
    if len(rest) == 0:
        return "surely" if has_nines and extreme < 0 else None
    gap, spread, count = abs(rest - extreme).min(), np.ptp(rest), int((values == extreme).sum())
    if extreme > rest.max():
        if not has_nines or gap <= max(2 * spread, extreme / 2):
            return None
        return "surely" if extreme >= 999 and gap > 0.8 * extreme else "perhaps"
    if extreme >= 0:
        return None
    if has_nines:
        return "surely" if rest.min() >= 0 or gap > spread / 2 else "perhaps" if count > 1 else None
    if count > 2 and gap > spread > 0 and extreme <= -50:
        return "surely"
    return "perhaps" if count > 1 and rest.min() >= 0 and spread > 1 else None


def without_sentinels(values: Floats, stretches: list[slice], reading: Reading) -> None:
    """Blank, in place, numbers such as -999.99 that lie far from the rest of their series."""
    if reading.first:  # a few rows cannot show one
        return
    starts = [stretch.start for stretch in stretches]
    least, most = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    for extremes in (least, most):
        digits = np.floor(np.log10(abs(extremes) + 1e-9))
        is_candidate = (abs(extremes) >= 9.89 * 10**digits) | (abs(extremes) >= 1e20)
        is_candidate |= (extremes < 0) & (extremes == np.floor(extremes))
        for i in np.flatnonzero(is_candidate).tolist():
            series, mark = values[stretches[i]], float(extremes[i])
            verdict = sentinel_verdict(series, mark)
            if verdict == "surely" and not reading.missing:
                series[series == mark] = np.nan
                reading.findings.marks = sorted({*reading.findings.marks, f"{mark:.17g}"})
                reading.note(f"{mark:.12g} was read as a missing value; --missing none keeps it")
            elif verdict and "none" not in reading.missing:
                reading.note(
                    f"{mark:.12g} was read as a value; if it marks none, give --missing {mark:.12g}"
                )
