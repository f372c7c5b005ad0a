"""Cut a table into its series, each with its rows in the order of their times."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyssf.files import roles
from pyssf.files.cells import NUMBER, TEXT, Column, Grid, convert_ahead, kept_rows
from pyssf.files.clocks import in_zone
from pyssf.files.keys import id_columns, series_codes
from pyssf.files.marks import Stretches, settle_marks, settle_zeros
from pyssf.files.reading import Reading
from pyssf.files.table import Table
from pyssf.files.times import Times, are_words, read_times
from pyssf.files.values import Numbers, find_decimal, read_numbers
from pyssf.inputs.long_form import group_rows, in_time_order
from pyssf.inputs.numbers import Floats, Ints, Marks


class Piece(NamedTuple):
    """One series as the file has it. Times may repeat, and `fault` says why it cannot be used."""

    name: str
    times: pd.Index
    values: Floats
    regressors: dict[str, "Floats | pd.Categorical"]
    line_of: Callable[[int], int]
    fault: str | None
    unread: Mapping[int, str] = {}  # the cells that are no numbers, by row


@dataclass(frozen=True)
class Pieces:
    """The series of a file, and all their distinct times."""

    series: list[Piece]
    times: pd.Index
    has_spare_columns: bool = False  # unused columns, which might tell series apart


def cut(table: Table, grid: Grid, reading: Reading) -> Pieces:
    """Cut a table into series, by rows or by columns as the layout has it."""

    def numbers_in(columns: list[Column], lines: Ints) -> Callable[[Column], Numbers]:
        decimal = reading.decimal or find_decimal(columns, lines, grid.delimiter, reading)
        return lambda column: read_numbers(column, decimal, reading)

    convert_ahead(table.columns, table.kinds)
    pieces = (_cut_columns if table.across is None else _cut_rows)(table, numbers_in, reading)
    if reading.frequency and not isinstance(pieces.times, pd.DatetimeIndex):
        raise ValueError("--frequency needs dates; for other times, use --period")
    return pieces


NumberReader = Callable[[list[Column], Ints], Callable[[Column], Numbers]]


def _lack_values(table: Table, rows: Ints, time: int) -> Marks:
    """Mark which of `rows` have no number in any column of numbers but the time's."""
    lacks = np.ones(len(rows), bool)
    for j, column in enumerate(table.columns):
        if j != time and table.kinds[j] == NUMBER:
            lacks &= ~column.take(rows).are_numbers()
    return lacks


def _without_titles(table: Table, time: int, reading: Reading) -> Table:
    """Drop rows that have words for a time and no values: titles and totals between the data."""
    is_word = None if reading.date_format else are_words(table.columns[time])
    if is_word is None or is_word.all():
        return table
    is_word[is_word] = _lack_values(table, np.flatnonzero(is_word), time)
    reading.left_out(table.lines[is_word])
    return table.take(kept_rows(~is_word))


def _finest(times: Times, series: Ints) -> Marks:
    """Mark the rows at each series' shortest step, where years or quarters stand among months."""
    assert times.resolution is not None
    resolution, finest = (
        times.resolution[times.codes],
        np.full(series.max() + 1, times.resolution.max()),
    )
    np.minimum.at(finest, series, resolution)
    return np.asarray(resolution == finest[series])


def _row_numbers(series: Ints) -> Times:
    """Count the rows of each series from 1."""
    counts = np.asarray(pd.Series(series).groupby(series).cumcount(), np.intp)
    return Times(counts, pd.RangeIndex(1, counts.max() + 2, name="time"))


def _usable_rows(
    table: Table, time: int, times: Times, series: Ints, reading: Reading
) -> tuple[Times, Marks]:
    """Apply the time zone, and mark the rows to keep."""
    is_kept = np.ones(len(table), bool)
    if times.resolution is not None:
        is_kept = _finest(times, series)
        reading.left_out(table.lines[~is_kept], "covering longer steps than the other rows")
    if reading.timezone:
        times = in_zone(times, series, reading)
        skipped = np.flatnonzero(times.index.isna()[times.codes])
        if not (lacks := _lack_values(table, skipped, time)).all():
            row = skipped[lacks.argmin()]
            raise ValueError(
                f"{table.columns[time][row]} in line {table.lines[row]} is no time in "
                f"{reading.timezone}"
            )
        is_kept[skipped] = False
    return times, is_kept


def _sorted_time_codes(times: Times, rows: Ints | slice) -> tuple[Ints, pd.Index]:
    """Return the codes of some rows among their sorted distinct times, and those times."""
    codes = times.codes[rows]
    is_used = np.zeros(len(times.index), bool)
    is_used[codes] = True
    if is_used.all():  # which saves three copies of a long column
        return in_time_order(codes, times.index)
    return in_time_order((is_used.cumsum() - 1)[codes], times.index[is_used])


def _keys(table: Table, ids: list[int], rows: Ints) -> list[str]:
    """Join the ids of some rows; a row without any has the empty key."""
    parts = [texts[codes[rows]] for codes, texts in (table.columns[j].coded for j in ids)]
    return ["/".join(cells) if any(cells) else "" for _, *cells in zip(rows, *parts, strict=True)]


def _cut_columns(table: Table, numbers_in: NumberReader, reading: Reading) -> Pieces:
    time, times = roles.time_column(table, reading), None
    inputs = [table.position("--regressor", name) for name in dict.fromkeys(reading.regressor)]
    taken = [*inputs]
    if time is not None:
        taken.append(time)
        table = _without_titles(table, time, reading)
        times = read_times(table.columns[time], table.lines, reading)
    ids = id_columns(table, times, taken, reading)
    if times is None:
        roles.check_undated(table, [*taken, *ids], reading)
    values = roles.value_columns(table, times, [*taken, *ids], bool(ids), reading)
    others = set(range(len(table.names))) - {*taken, *ids, *values}

    series, firsts = series_codes(table, ids)
    times, is_kept = _usable_rows(table, time or 0, times or _row_numbers(series), series, reading)
    rows = kept_rows(is_kept)
    time_codes, sorted_times = _sorted_time_codes(times, rows)
    order, stretches, indexes = group_rows(series[rows], len(firsts), time_codes, sorted_times)
    read = numbers_in(
        [table.columns[j] for j in (*values, *inputs) if table.kinds[j] != TEXT or j in values],
        table.lines,
    )

    def arrange(column: Any) -> Any:
        return column[rows][order]

    def numbers_of(j: int) -> Numbers:
        numbers = read(table.columns[j])
        settle_zeros(table, others if j in values else (), numbers.values, reading)
        return numbers.arranged(arrange)

    def line_of(stretch: slice, k: int) -> int:
        return int(lines()[stretch][k])

    lines = cache(partial(arrange, table.lines))
    columns = {
        j: numbers_of(j) for j in (*values, *inputs) if j in values or table.kinds[j] != TEXT
    }
    anywhere = partial(line_of, slice(None))
    settle_marks(
        [Stretches(piece.values, stretches, anywhere) for piece in columns.values()], reading
    )
    regressors = {
        name: columns[j].values if j in columns else arrange(_categories(table.columns[j]))
        for name, j in zip(dict.fromkeys(reading.regressor), inputs, strict=True)
    }
    names = [table.names[j] or f"series{n}" for n, j in enumerate(values, 1)]
    checked = {
        j: [columns[k] for k in (j, *inputs) if k in columns and columns[k].texts] for j in values
    }
    pieces = []
    keys = _keys(table, ids, firsts)
    if ids and "" in keys and not reading.first:  # a later file's row goes to the log
        line = table.lines[firsts[keys.index("")]]
        raise ValueError(f"line {line} has no {table.names[ids[0]] or 'id'}")
    for key, stretch, index in zip(keys, stretches, indexes, strict=True):
        series_x = {name: column[stretch] for name, column in regressors.items()}
        where = partial(line_of, stretch)
        for name, j in zip(names, values, strict=True):
            fault = _first_fault(checked[j], stretch, where)
            label = name if not ids else key if len(values) == 1 else f"{key}/{name}"
            y, unread = columns[j].values[stretch], columns[j].unread(stretch)
            pieces.append(Piece(label, index, y, series_x, where, fault, unread))
    findings, called = reading.findings, table.called
    findings.time = None if time is None else called(time)
    findings.ids, findings.values = [*map(called, ids)], [*map(called, values)]
    findings.unused = [*map(called, sorted(others))]
    return Pieces(pieces, sorted_times, bool(others) or len(values) > 1)


def _first_fault(columns: list[Numbers], rows: slice, line_of: Callable[[int], int]) -> str | None:
    return next(filter(None, (numbers.fault(rows, line_of) for numbers in columns)), None)


def _categories(column: Column) -> pd.Categorical:
    codes, texts = column.coded
    categories: pd.Categorical = pd.Categorical([text or None for text in texts])[codes]
    return categories


def _cut_rows(table: Table, numbers_in: NumberReader, reading: Reading) -> Pieces:
    assert table.across is not None
    if reading.regressor:
        raise ValueError("--regressor needs a table with a row for each time")
    values = [table.columns[j] for j, kind in enumerate(table.kinds) if kind == NUMBER]
    ids = [table.position("--id", name) for name in reading.id] or list(
        range(table.kinds.count(TEXT))
    )
    header = Table(["time"], [TEXT], [table.across], np.full(len(values), table.header_line))
    one_series = np.zeros(len(values), np.intp)
    times = (
        read_times(table.across, header.lines, reading)
        if len(table.across)
        else _row_numbers(one_series)
    )
    times, is_kept = _usable_rows(header, 0, times, one_series, reading)
    time_codes, sorted_times = _sorted_time_codes(times, kept := np.flatnonzero(is_kept))
    order = np.argsort(time_codes, kind="stable")
    index, count = sorted_times[time_codes[order]], len(order)

    columns = [values[j] for j in kept[order]]
    numbers = Numbers.across([*map(numbers_in(columns, table.lines), columns)])
    stretches = [slice(row * count, (row + 1) * count) for row in range(len(table))]
    settle_marks([Stretches(numbers.values, stretches, lambda k: table.lines[k // count])], reading)

    pieces, heads = [], cache(lambda length: index[:length])
    for row, (key, stretch) in enumerate(
        zip(_keys(table, ids, np.arange(len(table))), stretches, strict=True)
    ):
        row_values, where = numbers.values[stretch], lambda k, row=row: int(table.lines[row])
        if not len(table.across):  # such rows have their own lengths
            row_values = row_values[: count - int(np.isnan(row_values[::-1]).argmin())]
        name = key or f"series{row + 1}"
        if not reading.value or name in reading.value:
            pieces.append(
                Piece(
                    name,
                    heads(len(row_values)),
                    row_values,
                    {},
                    where,
                    numbers.fault(stretch, where),
                    numbers.unread(stretch),
                )
            )
    reading.findings.is_across = True
    if not reading.first and (unknown := set(reading.value) - {piece.name for piece in pieces}):
        raise ValueError(f"--value {min(unknown)} is not the name of a row")
    return Pieces(pieces, sorted_times)
