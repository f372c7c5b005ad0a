"""Read the series of a batch into a panel."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pyssf.inputs.design import Design
from pyssf.inputs.model_inputs import ModelInputs, design_of
from pyssf.inputs.numbers import Floats, plain_label
from pyssf.inputs.observations import Labels, read_index, read_observations, table_values
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.panels.collection import Collection, split
from pyssf.inputs.panels.form import Form
from pyssf.inputs.panels.panel import NO_DESIGN, ONE_SERIES, UNLABELLED, Observations, Panel, Piece
from pyssf.inputs.regressors import Regressors, Rows
from pyssf.inputs.sizes import Covariates, FamilyRules, read_sizes

if TYPE_CHECKING:
    from pyssf.inputs.table_calendar import TableCalendar


def _columns_of(entry: Any) -> tuple[Hashable, ...]:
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


def _common_series(found: Collection, count: int | None) -> tuple[Hashable, ...]:
    """Return the series that most entries have, if they have the `count` that a model needs."""
    counts = Counter([found.series] if found.series else map(_columns_of, found.values))
    usable = [own for own in counts if count in (None, len(own))]
    default = tuple(range(count or 1))
    return max(usable, key=lambda own: (counts[own], own == ONE_SERIES), default=default)


def entry_values(entry: Any, series: tuple[Hashable, ...]) -> Floats:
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


def _read_sizes(observations: Observations, value: object, rows: Rows, y: Floats) -> Floats | None:
    """Read a family's sizes, shaped like y."""
    if observations.family is None:
        return None
    labels, values = Labels(False, series_names=observations.names), y.reshape(len(y), -1)
    return read_sizes(observations.family, value, rows, labels, y=values).reshape(y.shape)


@with_pandas_lock
def table_times(found: Collection) -> tuple[Collection, Any]:
    """Read the labels of all series as times. Returns the distinct ones, or None."""
    if all(index is None for index in found.indexes):
        return found, None
    from pyssf.inputs import dates, table_calendar

    times = {id(own): own for own in found.indexes if own is not None}
    if found.form.kind != "long":
        times = {key: dates.as_times(own) for key, own in times.items()}
    found = replace(found, indexes=[times.get(id(own)) for own in found.indexes])
    return found, table_calendar.pooled_times(found.indexes)


@with_pandas_lock
def table_calendar_of(form: Form, times: Any) -> "TableCalendar":
    """Return the steps that all series share."""
    if times is None:
        raise ValueError("frequency and absent need series that all have times of the same kind")
    from pyssf.inputs.table_calendar import TableCalendar

    return TableCalendar(times, form.frequency, form.absent == "zero")


def read_entries(
    model: ModelInputs,
    found: Collection,
    observations: Observations,
    place: Callable[[Any], tuple[Labels, object]],
    like: Design = NO_DESIGN,
) -> tuple[list[Piece], dict[int, str]]:
    """Read each series, or say why not. Their regressors follow `like`, if they have the same."""
    orders = {frozenset(like.x_columns): like.x_columns}  # all series take the first's order
    reader = model._reader()
    origins = {part._origin for part, _ in model._sources(False)}
    pieces, errors, calendars = list[Piece](), {}, dict[Hashable, tuple[Labels, object]]()
    for i, (values, index) in enumerate(zip(found.values, found.indexes, strict=True)):
        try:
            y, labels, present = entry_values(values, observations.series), UNLABELLED, object()
            if index is not None:
                if id(index) not in calendars:  # work on dates is slow, and series share them
                    calendars[id(index)] = place(index)
                labels, present = calendars[id(index)]
            n = len(y) if index is None else len(labels.index)
            rows = Rows(n, "the rows of y", labels.index, ... if index is None else present)
            reader.check(n, labels)
            y, own_x, design, x = rows.spread(y, found.form.fill), found.x_of(i), NO_DESIGN, None
            if origins - {"x if given"} or own_x is not None:
                own_x = None if own_x is None else Regressors(own_x)
                design = design_of(model, labels, n, own_x)
                order = orders.setdefault(frozenset(design.x_columns), design.x_columns)
                design = replace(design, x_columns=order, levels=like.levels or design.levels)
                y, x = design.beside(y, 0, rows, own_x)
            size = _read_sizes(observations, found.size_of(i), rows, y)
            pieces.append(Piece(y, x, labels, design, size))
        except ValueError as error:
            lacks_x = found.form.absent == "zero" and str(error).startswith("x has no row")
            errors[i] = str(error) + ". Give x as a second table, with all times" * lacks_x
            pieces.append(observations.blank())
    return pieces, errors


def read_panel(
    model: ModelInputs,
    series: object,
    given: Covariates,
    asked: Form,
    family: FamilyRules | None,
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

    found = split(series, given.x, asked, x_columns, given.size(family))
    may_doubt = found.form.kind == "long" and (asked.frequency, asked.absent) == (None, None)
    if alone and (asked.has_calendar or may_doubt):
        found, times = table_times(found)
    place = partial(read_index, policy=reader.date_policy)
    place_on_steps = (
        table_calendar_of(asked, times).place if asked.has_calendar and found.ids else place
    )
    observations = Observations(_common_series(found, reader.n_series), family)
    pieces, errors = read_entries(model, found, observations, place_on_steps)
    origins = {part._origin for part in sources}
    if alone and len(errors) == len(pieces) > 1 and len(set(errors.values())) == 1:
        raise ValueError(f"every series has the same fault: {errors[0]}")
    if alone and errors and len(errors) == len(pieces) and "x" in origins:
        raise ValueError(f"no series can be read. For {found.ids[0]!r}, {errors[0]}")
    panel = Panel.of(found.form, found.ids, pieces, errors, observations)
    if not may_doubt or times is None:
        return panel
    from pyssf.inputs.panels.absence import doubt_about_absent_rows

    return replace(panel, doubt=doubt_about_absent_rows(panel, list(found.indexes), times))
