"""Bring a table to one column of times, where its dates are spread over several."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from pyssf.cli.table import DATE, NUMBER, TEXT, YEAR, Table
from pyssf.cli.times import date_parts

# The names of columns that hold one part of a date.
PARTS = {
    "year": "year|yr|jahr|ann[ée]e|año",
    "quarter": "quarter|qtr|quartal|trimestre",
    "month": "month|mon|monat|mois|mes",
    "week": "week|wk|woche|kw|semaine|semana",
    "day": "day|tag|jour|d[ií]a",
    "hour": "hour|hr|stunde|heure",
    "date": "date|datum|fecha",
    "time": "time|zeit|uhrzeit|hora",
}
PART_NAME = re.compile("|".join(PARTS.values()), re.IGNORECASE)
TIME_NAME = re.compile(
    rf"{PART_NAME.pattern}|datetime|timestamp|ts|epoch|period|t|ds|step|index|yyyymm(dd)?",
    re.IGNORECASE,
)
ROW_NUMBER_NAME = re.compile(r"(?i)|unnamed: 0|index|rownames|row|no\.?|nr\.?|#")
# Each part refines the column of the whole, in this order.
JOINTS = [
    ("year", "month", "{}-{}"),
    ("year", "quarter", "{}Q{}"),
    ("year", "week", "{}-W{}"),
    ("year", "day", "{}-{}"),
    ("year", "hour", "{} {}:00"),
    ("date", "time", "{} {}"),
    ("date", "hour", "{} {}:00"),
]


def with_one_time(table: Table, notes: list[str]) -> Table:
    """Drop row numbers, unfold a calendar, and join the parts of dates."""
    return _with_joined_dates(_unfolded(_without_row_numbers(table), notes))


def whole_numbers(column: Any) -> Any:
    """Return a column as integers, or None."""
    is_whole = all(re.fullmatch(r"-?\d{1,15}(\.0)?", cell, re.ASCII) for cell in set(column))
    return column.astype(float).astype(np.int64) if is_whole else None


def _without(table: Table, j: int) -> Table:
    names, kinds = (own[:j] + own[j + 1 :] for own in (table.names, table.kinds))
    return Table(names, kinds, np.delete(table.cells, j, axis=1), table.lines)


def _without_row_numbers(table: Table) -> Table:
    """Drop the first column that pandas and R write, if there are other times."""
    has_times = DATE in table.kinds[1:] or any(map(TIME_NAME.fullmatch, table.names[1:]))
    is_unnamed = any(table.names) and ROW_NUMBER_NAME.fullmatch(table.names[0])
    is_count = has_times and is_unnamed and whole_numbers(table.cells[:, 0]) is not None
    return _without(table, 0) if is_count else table


def _unfolded(table: Table, notes: list[str]) -> Table:
    """Read a row for each year, with a column for each month or quarter, as one series."""
    names = [re.sub(r"(?i)^(qtr|quarter) ?", "Q", name) for name in table.names]
    seasons = {j: parts for j, name in enumerate(names) if (parts := date_parts(f"2000 {name}"))}
    kinds = [(parts.get("month"), parts.get("quarter")) for parts in seasons.values()]
    is_year = len(set(kinds)) == len(kinds) == (4 if kinds and kinds[0][1] else 12)
    others = [j for j in range(len(names)) if j not in seasons]
    years = [j for j in (others if is_year else ()) if all(map(YEAR.fullmatch, table.cells[:, j]))]
    if not years:
        return table
    in_order = [int(month or quarter or 0) for month, quarter in kinds]
    if in_order != sorted(in_order):
        raise ValueError(
            f"the year in the columns starts with {table.names[min(seasons)]}, so its calendar "
            "year is not known; save one row for each date"
        )
    ids = [j for j in others if table.kinds[j] == TEXT and j < min(seasons) and j != years[0]]
    if unused := [table.names[j] for j in others if j != years[0] and j not in ids]:
        notes.append(f"these columns were not used: {', '.join(unused[:10])}")
    rows, columns = np.nonzero(table.cells[:, list(seasons)] != "")
    columns = np.array(list(seasons))[columns]
    dates = table.cells[rows, years[0]] + " " + np.array(names, object)[columns]
    return Table(
        ["date", "value", *(table.names[j] for j in ids)],
        [DATE, NUMBER, *[TEXT] * len(ids)],
        np.column_stack([dates, table.cells[rows, columns], table.cells[rows][:, ids]]),
        table.lines[rows],
    )


def _with_joined_dates(table: Table) -> Table:
    def find(part: str) -> int | None:
        found = (j for j, name in enumerate(table.names) if re.fullmatch(PARTS[part], name.lower()))
        return next(found, None)

    for whole, part, form in JOINTS:
        i, j = find(whole), find(part)
        if i is None or j is None or (DATE in table.kinds and table.kinds[i] != DATE):
            continue
        cells, kinds = table.cells.copy(), table.kinds.copy()
        cells[:, i] = [
            form.format(*(re.sub(r"^[QqWw](?=\d)|\.0$", "", cell) for cell in pair))
            for pair in zip(cells[:, i], cells[:, j], strict=True)
        ]
        if date_parts(cells[0, i]):
            kinds[i] = DATE
            table = _without(replace(table, cells=cells, kinds=kinds), j)
    return table
