"""Ids, column names and time axes in values that JSON holds. Each label keeps its type."""

import datetime
import decimal
import sys
import uuid
from collections.abc import Callable, Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from pyssf._extras import require
from pyssf.inputs.axis import Axis
from pyssf.inputs.numbers import plain_label
from pyssf.inputs.observations import Labels
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.panels.form import Form
from pyssf.storage.matrices import Record

if TYPE_CHECKING:
    import pandas as pd

BACKENDS = (None, "pandas", "polars", "pyarrow")  # the only modules that a file can name
AS_THEY_ARE = frozenset([str, int, float, bool, type(None)])
# By name: a type, what JSON holds of a value, and the way back.
_TYPES: dict[str, tuple[type, Callable[[Any], object], Callable[[Any], Hashable]]] = {
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "datetime": (datetime.datetime, str, datetime.datetime.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "timedelta": (
        datetime.timedelta,
        lambda span: span // datetime.timedelta.resolution,
        datetime.timedelta.resolution.__mul__,
    ),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "datetime64": (np.datetime64, str, np.datetime64),
}
_NAMES = {kind: name for name, (kind, *_) in _TYPES.items()}


def write_label(label: object) -> object:
    """Describe an id or a name. One of a type that is not listed here becomes its text."""
    if isinstance(label, tuple):
        return write_labels(label)
    if name := _NAMES.get(type(label)):
        return {name: _TYPES[name][1](label)}
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(label, pandas.Timestamp | pandas.Period | pandas.Timedelta):
        from pyssf.inputs import stored_dates

        return {"pandas": stored_dates.describe_time(label)}
    return plain_label(label)


def read_label(record: object) -> Hashable:
    """Invert `write_label`."""
    if isinstance(record, list):
        return tuple(read_labels(record))
    if not isinstance(record, dict):
        return record
    ((name, value),) = record.items()
    rebuild = _stored_dates().rebuild_time if name == "pandas" else _TYPES[name][2]
    return rebuild(value)


def write_labels(labels: Iterable[object]) -> list[object]:
    """Describe several labels."""
    return [label if type(label) in AS_THEY_ARE else write_label(label) for label in labels]


def read_labels(records: Iterable[object]) -> list[Hashable]:
    """Invert `write_labels`."""
    return [record if type(record) in AS_THEY_ARE else read_label(record) for record in records]


def _stored_dates() -> Any:
    require("pandas", "pandas", "a file with pandas labels")
    from pyssf.inputs import stored_dates

    return stored_dates


def write_form(form: Form) -> Record:
    """Describe how the series came."""
    frequency = form.frequency
    if not (frequency is None or isinstance(frequency, str | int | np.integer)):
        from pyssf.inputs.table_calendar import read_frequency

        frequency = _stored_dates().describe_offset(read_frequency(frequency))
    return {
        "kind": form.kind,
        "backend": form.backend if form.backend in BACKENDS else None,
        "columns": [
            write_labels(c) if isinstance(c, list) else write_label(c) for c in form.columns
        ],
        "frequency": frequency if isinstance(frequency, dict) else plain_label(frequency),
        "absent": form.absent,
        "id_types": list(form.id_types),
    }


def read_form(record: Record) -> Form:
    """Invert `write_form`."""
    ids, time, value = (
        read_labels(c) if isinstance(c, list) else read_label(c) for c in record["columns"]
    )
    frequency, backend = record.get("frequency"), BACKENDS[BACKENDS.index(record["backend"])]
    if isinstance(frequency, dict):
        frequency = _stored_dates().rebuild_offset(frequency)
    types = tuple(
        tuple(id_type) if isinstance(id_type, list) else id_type
        for id_type in record.get("id_types", ())
    )
    return Form(record["kind"], backend, (ids, time, value), frequency, record.get("absent"), types)


def _write_index(index: "pd.Index") -> Record:
    return {"labels": write_labels(index), "names": write_labels(index.names)}


def _read_index(record: Record) -> "pd.Index":
    pandas = require("pandas", "pandas", "a file with pandas labels")
    names, labels = read_labels(record["names"]), read_labels(record["labels"])
    index: pd.Index = pandas.Index(labels, tupleize_cols=len(names) > 1).set_names(names)
    return index


@with_pandas_lock
def write_axis(axis: Axis, keeps_past: bool) -> Record:
    """Describe labels by their rule. They are listed too if it does not give them all."""
    labels, index = axis.labels, axis.labels.index
    record: Record = {"is_vector": labels.is_vector}
    for name in ("columns", "series_names"):
        if (names := getattr(labels, name)) is not None:
            record[name] = write_labels(names)
    if index is None:
        return record
    if not axis.has_rule:  # its forecasts have row numbers
        record["index"] = _write_index(index) if keeps_past else {"labels": [""], "names": [None]}
        return record
    stored_dates = _stored_dates()
    rule = record["rule"] = stored_dates.describe_whole(index, labels.calendar)
    is_regular = labels.calendar is None or stored_dates.rebuild_whole(rule).index.equals(index)
    for name, listed in [("index", None if is_regular else index), ("spelling", labels.spelling)]:
        if listed is not None and keeps_past:
            record[name] = _write_index(listed)
    return record


@with_pandas_lock
def read_axis(record: Record) -> Axis:
    """Invert `write_axis`."""
    index = calendar = None
    if "rule" in record:
        index, calendar = _stored_dates().rebuild_whole(record["rule"])
    index = _read_index(record["index"]) if "index" in record else index
    names = read_labels(record["series_names"]) if "series_names" in record else None
    spelling = _read_index(record["spelling"]) if "spelling" in record else None
    columns = tuple(read_labels(record["columns"])) if "columns" in record else None
    return Axis(Labels(bool(record["is_vector"]), index, names, spelling, calendar, columns))
