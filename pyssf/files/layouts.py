"""Bring a table to one column of times, where its dates are spread out. Each rule is a function."""

from collections.abc import Callable

import numpy as np

from pyssf.files import names as named
from pyssf.files.cells import DATE, NUMBER, TEXT, Column
from pyssf.files.date_parts import (
    CLOCK,
    HOURS,
    MONTH_NAMES,
    SEASONS,
    is_years,
    joined_dates,
    parts_by_content,
    season_of,
    with_clock,
)
from pyssf.files.reading import Reading
from pyssf.files.table import Table


def without_row_numbers(table: Table, reading: Reading) -> Table:
    """Drop the first column that pandas and R write, if there are other times."""
    has_times = DATE in table.kinds[1:] or any(map(named.TIME.fullmatch, table.names[1:]))
    is_unnamed = any(table.names) and named.ROW_NUMBER.fullmatch(table.names[0])
    is_count = (
        has_times
        and is_unnamed
        and (counts := table.columns[0].whole_numbers()) is not None
        and np.diff(counts).all()
    )
    return table.without(0) if is_count else table


def _is_whole_year(names: list[str]) -> bool:
    """Whether the names cover all months or all quarters. A fiscal year is refused."""
    seasons = [season for name in names if (season := season_of(name))]
    count = 4 if seasons and seasons[0][0] == "quarter" else 12
    if not len(set(seasons)) == len(seasons) == len(names) == count:
        return False
    if seasons != sorted(seasons):
        raise ValueError(
            f"the year in the table starts with {names[0]}, so its calendar year is not known; "
            "save one row for each date"
        )
    return True


def _as_long(
    table: Table, values: list[int], ids: list[int], date: Callable[[int, int], str]
) -> Table:
    """List the filled cells of some columns, each with its date."""
    cells = np.array([table.columns[j].texts() for j in values], object).T
    rows, columns = np.nonzero(cells != "")
    dates = [date(row, values[k]) for row, k in zip(rows.tolist(), columns.tolist(), strict=True)]
    return Table(
        ["date", "value", *(table.names[j] for j in ids)],
        [DATE, NUMBER, *[TEXT] * len(ids)],
        [
            Column.of(dates),
            Column.of(cells[rows, columns]),
            *(table.columns[j].take(rows) for j in ids),
        ],
        table.lines[rows],
    )


def months_across(table: Table, reading: Reading) -> Table:
    """Read a row for each year, with a column for each month or quarter, as one series."""
    names = table.names
    if not (len(names) > 4 and any(is_years(column) for column in table.columns[:8])):
        return table
    counted = [name.lstrip("0") for name in names[1:13]] == [str(month) for month in range(1, 13)]
    if counted or (not any(names) and len(names) == 13 and not parts_by_content(table)):
        reading.note("the twelve columns after the year were read as its months")
        names = [names[0], *MONTH_NAMES, *names[13:]]
    seasons = [j for j, name in enumerate(names) if season_of(name) and name not in SEASONS]
    months = [j for j in seasons if (season_of(names[j]) or "q")[0] == "month"]
    seasons = months if len(months) == 12 else seasons
    others = [j for j in range(len(names)) if j not in seasons]
    year = next((j for j in others if is_years(table.columns[j])), None)
    if year is None or not _is_whole_year([names[j] for j in seasons]):
        return table
    ids = [j for j in others if table.kinds[j] == TEXT and j < seasons[0] and j != year]
    reading.unused(names[j] for j in others if j != year and j not in ids)
    years = [cell.removesuffix(".0") for cell in table.columns[year].texts()]
    return _as_long(table, seasons, ids, lambda row, j: f"{years[row]} {names[j]}")


def hours_across(table: Table, reading: Reading) -> Table:
    """Read a row for each day, with a column for each hour or clock time, as one series."""
    names, dated = table.names, [j for j, kind in enumerate(table.kinds) if kind == DATE]
    if not (len(dated) == 1 and 24 < len(names) < 300) or {*reading.value} & {*names}:
        return table
    hours = {
        j: match[1] for j, name in enumerate(names) if (match := named.HOUR_OF_DAY.fullmatch(name))
    }
    if {hour.lstrip("0") for hour in hours.values()} not in HOURS or len(hours) > 24:
        hours = {j: name for j, name in enumerate(names) if CLOCK.fullmatch(name)}
    if len(hours) < 24:
        return table
    reading.note(
        f"the columns {names[min(hours)]} to {names[max(hours)]} were read as times of day"
    )
    ids = [j for j in range(min(hours)) if table.kinds[j] == TEXT or named.ID.fullmatch(names[j])]
    reading.unused(name for j, name in enumerate(names) if j not in (*hours, *ids, *dated))
    days = table.columns[dated[0]].texts()
    return _as_long(table, [*hours], ids, lambda row, j: with_clock(days[row], hours[j]))


def months_down(table: Table, reading: Reading) -> Table:
    """Read a row for each month or quarter, with a column for each year, as one series."""
    if (
        table.across is None
        or table.kinds.count(TEXT) != 1
        or len(table) > 20
        or not is_years(table.across)
    ):
        return table
    labels, years = table.columns[0].texts(), table.across.texts()
    rows = [row for row, label in enumerate(labels) if season_of(label)]
    if not _is_whole_year([labels[row] for row in rows]):
        return table
    reading.left_out(np.delete(table.lines, rows))
    values = list(range(1, len(table.names)))
    return _as_long(
        table.take(np.array(rows)), values, [], lambda row, j: f"{years[j - 1]} {labels[rows[row]]}"
    )


RULES = [without_row_numbers, months_across, hours_across, joined_dates]


def with_one_time(table: Table, reading: Reading) -> Table:
    """Apply the layout rules. A table with its times across has them in one place already."""
    if reading.time or not len(table):
        return table
    for rule in RULES if table.across is None else [months_down]:
        table = rule(table, reading)
    return table
