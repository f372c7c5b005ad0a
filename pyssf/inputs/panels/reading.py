"""Read the series of a batch into a panel."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pyssf.inputs.design import Design
from pyssf.inputs.model_inputs import ModelInputs, design_of
from pyssf.inputs.numbers import Floats, plain_label
from pyssf.inputs.observations import Labels, read_index, read_observations, table_values
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.panels.collection import Collection, Entry, split
from pyssf.inputs.panels.form import Form
from pyssf.inputs.panels.panel import NO_DESIGN, ONE_SERIES, UNLABELLED, Observations, Panel, Piece
from pyssf.inputs.regressors import Regressors, Rows
from pyssf.inputs.sizes import Covariates, FamilyRules, read_sizes

if TYPE_CHECKING:
    import pandas as pd

    from pyssf.inputs.table_calendar import TableCalendar

Place = Callable[["pd.Index"], tuple[Labels, object]]  # an index to its labels, and its rows there


def _columns_of(entry: Entry) -> tuple[Hashable, ...]:
    """Name the series in an entry."""
    if isinstance(entry, Mapping):
        return tuple(map(plain_label, entry)) if len(entry) > 1 else ONE_SERIES
    shape: Sequence[int] = getattr(entry, "shape", ())
    if isinstance(entry, list | tuple) and len(entry) > 1 and np.ndim(entry[0]) == 1:
        shape = [len(entry), len(entry[0])]
    if len(shape) != 2 or min(shape) < 2:
        return ONE_SERIES
    return tuple(map(plain_label, getattr(entry, "columns", range(shape[1]))))


def _common_series(collection: Collection, count: int | None) -> tuple[Hashable, ...]:
    """Return the series that most entries have, if they have the `count` that a model needs."""
    joint = collection.series
    counts = Counter([joint] if joint else map(_columns_of, collection.values))
    usable = [names for names in counts if count in (None, len(names))]
    default = tuple(range(count or 1))
    return max(usable, key=lambda names: (counts[names], names == ONE_SERIES), default=default)


def entry_values(entry: Entry, series: tuple[Hashable, ...]) -> Floats:
    """Return an entry's values: (n,), or (n, N) with named columns in the order of `series`."""
    if not series[1:]:
        array = table_values("y", entry)
        if array.ndim == 1 and len(array):
            return array
        return read_observations(array, 1, "fill")[0][:, 0]
    values = read_observations(table_values("y", entry), len(series), "fill")[0]
    labels = entry if isinstance(entry, Mapping) else getattr(entry, "columns", series)
    names = list(map(plain_label, labels))
    if series == tuple(range(len(series))) and set(names) != set(series):
        return values
    if Counter(names) != Counter(set(series)):
        raise ValueError(f"y has the series {names}; expected {list(dict.fromkeys(series))}")
    return values[:, [names.index(name) for name in series]]


def _read_sizes(observations: Observations, value: object, rows: Rows, y: Floats) -> Floats | None:
    """Read a family's sizes, shaped like y."""
    if observations.family is None:
        return None
    labels, values = Labels(False, series_names=observations.names), y.reshape(len(y), -1)
    return read_sizes(observations.family, value, rows, labels, y=values).reshape(y.shape)


@with_pandas_lock
def table_times(collection: Collection) -> "tuple[Collection, pd.Index | None]":
    """Read the labels of all series as times. Also returns the distinct times, or None."""
    if all(index is None for index in collection.indexes):
        return collection, None
    from pyssf.inputs import dates, table_calendar

    times = {id(index): index for index in collection.indexes if index is not None}
    if collection.form.kind != "long":
        times = {key: dates.as_times(index) for key, index in times.items()}
    indexes = [times.get(id(index)) for index in collection.indexes]
    return replace(collection, indexes=indexes), table_calendar.pooled_times(indexes)


@with_pandas_lock
def table_calendar_of(form: Form, times: "pd.Index | None") -> "TableCalendar":
    """Return the steps that all series share."""
    if times is None:
        raise ValueError("frequency and absent need series that all have times of the same kind")
    from pyssf.inputs.table_calendar import TableCalendar

    return TableCalendar(times, form.frequency, form.absent == "zero")


def read_entries(
    model: ModelInputs,
    collection: Collection,
    observations: Observations,
    place: Place,
    like: Design = NO_DESIGN,
) -> tuple[list[Piece], dict[int, str]]:
    """Read each series, or say why not. Regressors that `like` also has take its column order."""
    orders = {frozenset(like.x_columns): like.x_columns}  # the first column order seen serves all
    reader = model._reader()
    origins = {part._origin for part, _ in model._sources(False)}
    pieces, errors, calendars = list[Piece](), {}, dict[Hashable, tuple[Labels, object]]()
    for i, (values, index) in enumerate(zip(collection.values, collection.indexes, strict=True)):
        try:
            y, labels, present = entry_values(values, observations.series), UNLABELLED, object()
            if index is not None:
                if id(index) not in calendars:  # work on dates is slow, and series share them
                    calendars[id(index)] = place(index)
                labels, present = calendars[id(index)]
            n = len(y) if index is None else len(labels.index)
            rows = Rows(n, "the rows of y", labels.index, ... if index is None else present)
            reader.check(n, labels)
            y, given_x = rows.spread(y, collection.form.fill), collection.x_of(i)
            design, x = NO_DESIGN, None
            if origins - {"x if given"} or given_x is not None:
                regressors = None if given_x is None else Regressors(given_x)
                design = design_of(model, labels, n, regressors)
                order = orders.setdefault(frozenset(design.x_columns), design.x_columns)
                design = replace(design, x_columns=order, levels=like.levels or design.levels)
                y, x = design.beside(y, 0, rows, regressors)
            size = _read_sizes(observations, collection.size_of(i), rows, y)
            pieces.append(Piece(y, x, labels, design, size))
        except ValueError as error:
            lacks_x = collection.form.absent == "zero" and str(error).startswith("x has no row")
            errors[i] = str(error) + ". Give x as a second table, with all times" * lacks_x
            pieces.append(observations.blank())
    return pieces, errors


def read_panel(
    model: ModelInputs,
    series: object,
    covariates: Covariates,
    asked: Form,
    family: FamilyRules | None,
    times: "pd.Index | None" = None,
) -> Panel:
    """Read series for a model. A bad one gets an entry in `errors`.

    An error that all series share is raised, unless they are a partition of a table with `times`.
    """
    is_whole = times is None
    sources, reader = [part for part, _ in model._sources(False)], model._reader()

    def x_columns(others: list[Hashable]) -> list[Hashable]:
        """Choose the columns that a Regression asks for; other parts need them named in x."""
        names = tuple(name for name in others if isinstance(name, str))
        return list(dict.fromkeys(name for part in sources for name in part._asked_columns(names)))

    collection = split(series, covariates.x, asked, x_columns, covariates.size(family))
    may_lack_rows = collection.form.kind == "long" and not asked.absent
    if is_whole and (asked.has_calendar or may_lack_rows):
        collection, times = table_times(collection)
    if asked.absent == "zero" and times is not None and len(times):  # which a stray would make
        from pyssf.inputs.panels import absence

        if is_whole:
            times = absence.believed_times(times, absence.count_rows(collection.indexes, times))
        collection = absence.within(collection, times)
    place: Place = partial(read_index, policy=reader.date_policy)
    if asked.has_calendar and collection.ids:
        place = table_calendar_of(asked, times).place
    observations = Observations(_common_series(collection, reader.n_series), family)
    pieces, errors = read_entries(model, collection, observations, place)
    origins = {part._origin for part in sources}
    if is_whole and len(errors) == len(pieces) > 1 and len(set(errors.values())) == 1:
        raise ValueError(f"every series has the same fault: {errors[0]}")
    if is_whole and errors and len(errors) == len(pieces) and "x" in origins:
        raise ValueError(f"no series can be read. For {collection.ids[0]!r}, {errors[0]}")
    panel = Panel.of(collection.form, collection.ids, pieces, errors, observations)
    if not may_lack_rows or times is None:
        return replace(panel, rejections=collection.rejections)
    from pyssf.inputs.panels.absence import check_absent_rows

    # A series that has failed for another cause than its steps says nothing of them.
    indexes = [
        None if "frequency" not in errors.get(i, "frequency") else index
        for i, index in enumerate(collection.indexes)
    ]
    facts = panel.ids, indexes, panel.lengths, times, panel.y, asked.has_calendar
    return replace(panel, doubt=check_absent_rows(*facts))
