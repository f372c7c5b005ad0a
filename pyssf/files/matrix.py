"""The numbers of a file as they stand, for programs that want a matrix."""

import re
from dataclasses import replace

import numpy as np

from pyssf.files.cells import EMPTY, NUMBER
from pyssf.files.formats import read_grid
from pyssf.files.reading import Reading
from pyssf.files.region import find_table
from pyssf.files.values import find_decimal, read_numbers
from pyssf.inputs.numbers import Floats


def read_matrix(data: bytes) -> tuple[Floats, list[str]]:
    """Read the numbers, without names, words, dates, or a first column that alone has no name.

    Also returns a note for each guess.
    """
    reading = Reading(time="none", missing=(".NaN", "M"))
    grid = read_grid(data, reading)
    table = find_table(grid, replace(reading, delimiter=grid.delimiter))
    has_row_names = not table.names[0] and len(table.names) > 1 and all(table.names[1:])
    columns = [
        column
        for column, kind in zip(table.columns, table.kinds, strict=True)
        if kind in (NUMBER, EMPTY)
    ]
    columns = columns[1:] if has_row_names and table.columns[0] in columns else columns
    if not columns:
        raise ValueError("it has no column of numbers")
    decimal = find_decimal(columns, table.lines, grid.delimiter, reading)
    parsed = [read_numbers(column, decimal, reading) for column in columns]
    for numbers in parsed:
        if fault := numbers.fault(slice(None), lambda row: int(table.lines[row])):
            raise ValueError(fault.partition(";")[0])
    notes = [re.sub(r"; --.*", "", note) for note in reading.notes]
    return np.column_stack([numbers.values for numbers in parsed]), notes
