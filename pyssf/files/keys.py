"""Find the columns that tell the series of a long table apart, by what they hold."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd

from pyssf.files import names as named
from pyssf.files.cells import NUMBER, TEXT, kept_rows
from pyssf.files.numerals import as_number
from pyssf.files.reading import Reading
from pyssf.files.table import Table
from pyssf.files.times import Times
from pyssf.inputs.long_form import combined_codes
from pyssf.inputs.numbers import Ints

FEWEST_FIXED_DIMENSIONS = 3  # constant columns of a statistical cube, which would clutter its ids
PANEL_FILL = 0.9  # the share of all times that series have, if they are to be taken as side by side
SAMPLE_ROWS = 1000


def series_codes(table: Table, ids: list[int]) -> tuple[Ints, Ints]:
    """Return the number of each row's series, and the first row of each."""
    coded_ids = [(codes, len(texts)) for codes, texts in (table.columns[j].coded for j in ids)]
    return combined_codes(coded_ids or [(np.zeros(len(table), np.int32), 1)])


def _count(table: Table, ids: list[int], times: Times) -> tuple[int, int]:
    """Count the series under some ids, and the distinct pairs of a series and a time."""
    series, firsts = series_codes(table, ids)
    count, keys = len(firsts) * len(times.index), series.astype(np.int64) * len(times.index)
    keys += times.codes
    if count > 8 * len(keys):
        return len(firsts), len(pd.unique(keys))
    is_taken = np.zeros(count, bool)
    is_taken[keys] = True
    return len(firsts), int(np.count_nonzero(is_taken))


def _without_cuts(table: Table, ids: list[int], times: Times) -> list[int]:
    """Drop the columns that cut series up in time, and tell no two rows of one time apart."""
    for j in [j for j in reversed(ids) if not named.ID.fullmatch(table.names[j])]:
        rest = [other for other in ids if other != j]
        (n_series, n_pairs), (fewer_series, fewer_pairs) = (
            _count(table, key_columns, times) for key_columns in (ids, rest)
        )
        if fewer_series < n_series and fewer_pairs == n_pairs:
            ids = rest
    return ids


def _repeats(table: Table, j: int) -> bool:
    return len(table.columns[j].coded[1]) <= max(len(table) / 2, 1)


def _words(table: Table, others: list[int]) -> list[int]:
    """Find the columns of words that repeat and have no blanks."""
    words = [
        j for j in others if table.kinds[j] == TEXT and not named.FLAGS.fullmatch(table.names[j])
    ]
    words += [j for j in others if table.kinds[j] == TEXT and table.names[j].lower() == "symbol"]
    words = [j for j in sorted(words) if _repeats(table, j) and "" not in table.columns[j].coded[1]]
    varying = [j for j in words if table.columns[j].varies()]
    is_cube = len(words) - len(varying) >= FEWEST_FIXED_DIMENSIONS
    return varying or words[-1:] if is_cube else words


def _with_numbers(table: Table, others: list[int], by_name: list[int]) -> Iterator[list[int]]:
    """Yield each column of whole numbers that repeat, alone and beside the named ids."""
    for j in others:
        if (
            table.kinds[j] == NUMBER
            and table.columns[j].whole_numbers() is not None
            and _repeats(table, j)
        ):
            yield from ([j], sorted({*by_name, j}))


def _refuse_unlike_levels(table: Table, words: list[int], values: list[int], how: str) -> None:
    """Refuse to combine rows whose values differ mostly by the word beside them."""
    rows = np.unique(np.linspace(0, len(table) - 1, SAMPLE_ROWS).astype(np.intp))
    for column in [table.columns[j].take(rows) for j in values[:1]]:
        numbers = pd.Series([*map(as_number, column.texts())], dtype=float)
        for j in words:
            by_word = numbers.groupby(table.columns[j].coded[0][rows])
            if (
                5 * by_word.ngroups < len(rows)
                and by_word.transform("mean").var() > numbers.var() / 2
            ):
                name = table.called(j)
                raise ValueError(
                    f"the values differ by {name!r}. For a series of each, give --id {name!r}; for "
                    f"the {how} over all, --id none"
                )


def _guessed_ids(
    table: Table, times: Times | None, others: list[int], values: list[int], reading: Reading
) -> list[int]:
    has_values = len(others) + len(values) > 1
    by_name = [
        j
        for j in others
        if has_values and named.ID.fullmatch(table.names[j]) and _repeats(table, j)
    ]
    if times is None:
        return by_name or _words(table, others)
    n_times, how = _count(table, [], times)[1], reading.aggregate
    is_long = 4 * (len(table) - n_times) > len(table)  # a few stray repeats make no number an id
    choices = [[j for j in by_name if table.kinds[j] == TEXT or not table.columns[j].varies()]]
    if n_times < len(table) and (is_long or not how):
        words = _words(table, others)
        choices = [by_name, words, sorted({*by_name, *words})]
    numbered = _with_numbers(table, others if is_long and others[1:] and not how else [], by_name)
    for ids in chain(choices, numbered):
        if ids and _count(table, ids, times)[1] == len(table):
            return _without_cuts(table, ids, times)
    ids = _without_cuts(table, choices[-1], times)
    if how in ("mean", "last"):
        n_series, n_pairs = _count(table, ids, times)
        if n_series > 1 and n_pairs > PANEL_FILL * n_series * n_times:
            return ids
        numbers = [j for j in others if table.kinds[j] == NUMBER]
        _refuse_unlike_levels(table, _words(table, others), values or numbers, str(how))
    if how and (words := [j for j in _words(table, others) if table.columns[j].varies()]):
        name = table.called(words[0])
        reading.note(f"the {how} is over all values of {name!r}; --id {name!r} keeps them apart")
    return [] if how else ids


def id_columns(table: Table, times: Times | None, taken: list[int], reading: Reading) -> list[int]:
    """Find the id columns: those that --id names, or else those under which no time repeats."""
    if reading.id or reading.first:
        return [
            table.position("--id", name)
            for name in reading.id
            if name != "none" or name in table.names
        ]
    values = [table.position("--value", name) for name in reading.value]
    others = [j for j in range(len(table.names)) if j not in (*taken, *values)]
    if times and values and reading.aggregate:  # an order's total may stand on one of its lines
        rows = kept_rows(~np.all([table.columns[j].blank() for j in values], axis=0))
        table, times = table.take(rows), times._replace(codes=times.codes[rows])
    ids = _guessed_ids(table, times, others, values, reading) if len(table) else []
    if any(table.columns[j].varies() and not named.ID.fullmatch(table.names[j]) for j in ids):
        names = " and ".join(repr(table.called(j)) for j in ids)
        reading.note(f"each value of {names} was taken for a series; --id says so, or --id none")
    return ids
