"""Read the series of a batch into a panel, and add later observations to it."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from pyssf.batch.frames import Form
from pyssf.batch.panel import NO_DESIGN, ONE_SERIES, UNLABELLED, Observations, Panel, Piece
from pyssf.batch.tables import Collection, split
from pyssf.estimation.estimable import Estimable, design_of
from pyssf.families.base import FAMILIES, read_family
from pyssf.families.sizes import Covariates, read_sizes, usual_sizes
from pyssf.inputs.numbers import Floats, is_pandas, plain_label
from pyssf.inputs.observations import Labels, read_index, read_observations, table_values
from pyssf.inputs.regressors import Regressors, Rows
from pyssf.inputs.sample import joined
from pyssf.inputs.tables import is_table
from pyssf.inputs.timeline import Timeline
from pyssf.inputs.turns import in_turn

if TYPE_CHECKING:
    from pyssf.inputs.table_calendar import TableCalendar

T = TypeVar("T")


def _columns_of(entry: Any) -> tuple[object, ...]:
    """Name the series in an entry."""
    if isinstance(entry, Mapping):
        return tuple(map(plain_label, entry)) if len(entry) > 1 else ONE_SERIES
    is_nested = isinstance(entry, list | tuple) and len(entry) > 1 and np.ndim(entry[0]) == 1
    shape: tuple[int, ...] = (
        (len(entry), len(entry[0])) if is_nested else getattr(entry, "shape", ())
    )
    if len(shape) != 2 or min(shape) < 2:
        return ONE_SERIES
    return tuple(map(plain_label, getattr(entry, "columns", range(shape[1]))))


def _common_series(found: Collection, count: int | None) -> tuple[object, ...]:
    """Return the series that most entries have, if they have the `count` that a model needs."""
    counts = Counter([found.series] if found.series else map(_columns_of, found.values))
    usable = [own for own in counts if count in (None, len(own))]
    default = tuple(range(count or 1))
    return max(usable, key=lambda own: (counts[own], own == ONE_SERIES), default=default)


def _values(entry: Any, series: tuple[object, ...]) -> Floats:
    """Return (n,), or (n, N) with named columns in their order."""
    if not series[1:]:
        array = table_values("y", entry)
        return (
            array
            if array.ndim == 1 and len(array)
            else read_observations(array, 1, "fill")[0][:, 0]
        )
    values = read_observations(table_values("y", entry), len(series), "fill")[0]
    names = entry if isinstance(entry, Mapping) else getattr(entry, "columns", series)
    own = list(map(plain_label, names))
    if series == tuple(range(len(series))) and set(own) != set(series):
        return values
    if Counter(own) != Counter(set(series)):
        raise ValueError(f"y has the series {own}; expected {list(dict.fromkeys(series))}")
    return values[:, [own.index(name) for name in series]]


def _once(
    cache: dict[Hashable, T], key: Hashable, compute: Callable[..., T], *arguments: object
) -> T:
    """Work on dates is slow, and series share their labels."""
    if key not in cache:
        cache[key] = compute(*arguments)
    return cache[key]


def sizes_for(
    observations: Observations, value: object, rows: Rows, y: Floats | None, past: Piece | None
) -> Floats | None:
    """Read a family's sizes for some rows, shaped as a panel holds them."""
    if observations.family not in FAMILIES:
        return None
    N = len(observations.series)
    usual, labels = np.ones(N), Labels(False, series_names=observations.names)
    if past is not None and past.size is not None:
        usual = usual_sizes(past.y.reshape(-1, N), past.size.reshape(-1, N))
    values = None if y is None else y.reshape(-1, N)
    sizes = read_sizes(FAMILIES[observations.family], value, rows, labels, usual, values)
    return sizes if N > 1 else sizes[:, 0]


@in_turn
def _table_times(found: Collection) -> tuple[Collection, Any]:
    """Read the labels of all series as times. Returns the distinct ones, or None."""
    if all(index is None for index in found.indexes):
        return found, None
    from pyssf.inputs import dates, table_calendar

    times = {id(own): own for own in found.indexes if own is not None}
    if found.form.kind != "long":
        times = {key: dates.as_times(own) for key, own in times.items()}
    found = replace(found, indexes=[times.get(id(own)) for own in found.indexes])
    return found, table_calendar.pooled_times(found.indexes)


@in_turn
def _calendar(form: Form, times: Any) -> "TableCalendar":
    if times is None:
        raise ValueError("frequency and absent need series that all have times of the same kind")
    from pyssf.inputs.table_calendar import TableCalendar

    return TableCalendar(times, form.frequency, form.absent == "zero")


def read_panel(
    model: Estimable,
    series: object,
    given: Covariates,
    asked: Form,
    family: str = "gaussian",
    times: Any = None,
) -> Panel:
    """Read series for a model. A bad one gets an entry in `errors`.

    A fault that all series share is the call's, unless they are a part of a table with `times`.
    """
    alone = times is None
    sources, reader = [part for part, _ in model._sources(False)], model._reader()

    def x_columns(others: list[object]) -> list[object]:
        """Choose the columns that a Regression asks for; other parts have only those given as x."""
        names = tuple(name for name in others if isinstance(name, str))
        return list(dict.fromkeys(name for part in sources for name in part._asked_columns(names)))

    found = split(series, given.x, asked, x_columns, given.size(read_family(family)))
    may_doubt = found.form.kind == "long" and (asked.frequency, asked.absent) == (None, None)
    if alone and (asked.has_calendar or may_doubt):
        found, times = _table_times(found)
    place = partial(read_index, policy=reader.date_policy)
    place_on_steps = _calendar(asked, times).place if asked.has_calendar and found.ids else place
    observations = Observations(_common_series(found, reader.n_series), family)
    orders: dict[frozenset[str], tuple[str, ...]] = {}  # all series take the first's order
    origins = {part._origin for part in sources}
    pieces, errors, calendars = list[Piece](), {}, dict[Hashable, tuple[Labels, object]]()
    for i, (values, index) in enumerate(zip(found.values, found.indexes, strict=True)):
        try:
            y, labels, present = _values(values, observations.series), UNLABELLED, object()
            if index is not None:
                labels, present = _once(calendars, id(index), place_on_steps, index)
            n = len(y) if index is None else len(labels.index)
            rows = Rows(n, "the rows of y", labels.index, ... if index is None else present)
            reader.check(n, labels)
            y, own_x, design, x = rows.spread(y, asked.fill), found.x_of(i), NO_DESIGN, None
            if origins - {"x if given"} or own_x is not None:
                own_x = None if own_x is None else Regressors(own_x)
                design = design_of(model, labels, n, own_x)
                order = orders.setdefault(frozenset(design.x_columns), design.x_columns)
                design = replace(design, x_columns=order)
                y, x = design.beside(y, 0, rows, own_x)
            size = sizes_for(observations, found.size_of(i), rows, y, None)
            pieces.append(Piece(y, x, labels, design, size))
        except ValueError as error:
            errors[i] = str(error)
            pieces.append(observations.blank())
    if alone and len(errors) == len(pieces) > 1 and len(set(errors.values())) == 1:
        raise ValueError(f"every series has the same fault: {errors[0]}")
    if alone and errors and len(errors) == len(pieces) and "x" in origins:
        raise ValueError(f"no series can be read. For {found.ids[0]!r}, {errors[0]}")
    panel = Panel.of(found.form, found.ids, pieces, errors, observations)
    if not may_doubt or times is None:
        return panel
    from pyssf.batch.absence import doubt_about_absent_rows

    return replace(panel, doubt=doubt_about_absent_rows(panel, list(found.indexes), times))


def _positions(panel: Panel, found: Collection, by_id: bool) -> list[int]:
    if not by_id:
        if len(found.ids) != len(panel.ids):
            raise ValueError(f"there are {len(found.ids)} new series; expected {len(panel.ids)}")
        return list(range(len(found.ids)))
    positions = [panel.position(key) for key in found.ids]
    if None in positions:
        unknown = found.ids[positions.index(None)]
        raise ValueError(f"the batch has no series {unknown!r}; fit new series by themselves")
    return [i for i in positions if i is not None]


def _continue(labels: Labels, index: Any, count: int, until: Any) -> tuple[Rows, Labels]:
    rows = Timeline.after(labels).rows(index, count, until)
    if labels.index is None:
        return rows, labels
    from pyssf.inputs import dates

    longer = dates.appended(labels.index, labels.calendar, rows.index)
    return rows, replace(labels, index=longer, spelling=None)


@in_turn
def _on_calendar(panel: Panel, found: Collection) -> tuple[Collection, Any]:
    """Move new rows to the batch's steps. For zeros, also return the last, and add idle series."""
    found, times = _table_times(found) if panel.form.has_calendar else (found, None)
    if times is None:
        return found, None
    indexes = list(found.indexes)
    if panel.form.frequency is not None and str(panel.form.frequency).upper() != "W":
        calendar = _calendar(panel.form, times)
        moved = {id(own): calendar.moved(own) for own in indexes if not own.hasnans}
        indexes, times = [moved.get(id(own), own) for own in indexes], calendar.snapped
    if panel.form.absent != "zero":
        return replace(found, indexes=indexes), None
    taken = {panel.position(key) for key in found.ids}
    idle = [key for i, key in enumerate(panel.ids) if i not in taken and found.form.kind != "list"]
    n_given, nothing = len(found.ids), panel.y[:0]
    return replace(
        found,
        ids=[*found.ids, *idle],
        values=[*found.values, *[nothing] * len(idle)],
        indexes=[*indexes, *[times[:0]] * len(idle)],
        x_of=lambda j: found.x_of(j) if j < n_given else None,
        size_of=lambda j: found.size_of(j) if j < n_given else None,
    ), times[-1:]


def _as_entries(series: Any) -> object:
    """Read a single new value for each series as a series of one."""
    if is_pandas(series) and series.ndim == 1 and series.index.nlevels == 1:  # a value for each id
        is_row = hasattr(series.name, "year")  # of a table with dates
        return series.to_frame().T if is_row else {key: [value] for key, value in series.items()}
    if np.ndim(series[0] if isinstance(series, list | np.ndarray) and len(series) else [0]) == 0:
        return [[value] if np.ndim(value) == 0 and value is not None else value for value in series]
    return series


def _as_rows(entry: Any, series: tuple[object, ...]) -> tuple[Floats, bool]:
    """Read new values. Returns whether they were the one row of joint series, without a label."""
    if isinstance(entry, Mapping):
        entry = {name: np.atleast_1d(own) for name, own in entry.items()}
        return _values(entry, series), False
    if not series[1:]:
        return _values(np.atleast_1d(entry), series), False
    if np.ndim(entry) != 1:
        return _values(entry, series), False
    return _values(entry.to_frame().T if is_pandas(entry) else [entry], series), True


def extend(model: Estimable, panel: Panel, series: Any, given: Covariates) -> Panel:
    """Add later observations to some or all series."""
    observations, reader, series = panel.observations, model._reader(), _as_entries(series)
    is_long = panel.form.kind == "long" and is_table(series)
    asked = panel.form if is_long else replace(panel.form, columns=(None, None, None))
    size = given.size(read_family(observations.family))
    found = split(series, given.x, asked, lambda others: list(panel.x_columns), size)
    by_id = found.form.kind != "list" or hasattr(series, "keys")
    found, until = _on_calendar(panel, found)
    pieces, errors = [*map(panel.piece, range(len(panel.ids)))], dict(panel.errors)
    continued, n_taken = dict[Hashable, tuple[Rows, Labels]](), 0
    for j, i in enumerate(_positions(panel, found, by_id)):
        is_empty = found.values[j] is None or np.size(found.values[j]) == 0
        if (is_empty and until is None) or i in errors:
            continue
        old = pieces[i]
        try:
            new, is_one_row = old.y[:0], False
            if not is_empty:
                new, is_one_row = _as_rows(found.values[j], observations.series)
            index = None if is_one_row else found.indexes[j]
            key = id(old.labels), id(index), len(new)
            rows, labels = _once(continued, key, _continue, old.labels, index, len(new), until)
            if rows.count == 0:
                continue
            reader.check(len(old.y) + rows.count, labels)
            new = rows.spread(new, panel.form.fill)
            new, x = old.design.beside(new, len(old.y), rows, found.x_of(j))
            sizes = sizes_for(observations, found.size_of(j), rows, new, old)
            y = np.concatenate([old.y, new])
            pieces[i] = Piece(y, joined(old.x, x), labels, old.design, joined(old.size, sizes))
            n_taken += 1
        except ValueError as error:
            errors[i] = f"the update failed: {error}"
    if n_taken == 0 and (failed := [i for i in errors if i not in panel.errors]):
        raise ValueError(
            f"no series could be updated. For {panel.ids[failed[0]]!r}, {errors[failed[0]]}"
        )
    return panel.with_pieces(panel.ids, pieces, errors)
