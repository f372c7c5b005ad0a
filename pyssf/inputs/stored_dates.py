"""A label and the rule that continues it, as plain values for JSON.

Frequencies are stored by their offset class, because pandas renames its aliases now and then.
"""

import datetime
from typing import Any

import pandas as pd

from pyssf._limits import check_bytes
from pyssf.inputs import dates
from pyssf.inputs.numbers import plain_label


def describe(index: Any) -> dict[str, Any]:
    """Describe an index of one label that has a step or a frequency."""
    record = {"name": plain_label(index.name)}
    if isinstance(index, pd.RangeIndex):
        return record | {"kind": "range", "label": index.start, "step": index.step}
    record["frequency"] = _describe_offset(index.freq)
    if isinstance(index, pd.PeriodIndex):
        return record | {"kind": "period", "label": int(index.asi8[0])}
    record |= {"kind": "datetime", "label": index[0].isoformat(), "unit": index.unit}
    record["zone"] = None if index.tz is None else _zone_name(index.tz)
    if not rebuild(record).equals(index) or rebuild(record).freq != index.freq:
        raise ValueError(f"cannot store the frequency {index.freq!r} in the time zone {index.tz}")
    return record


def rebuild(record: dict[str, Any]) -> Any:
    """Invert `describe`."""
    label, name = record["label"], record["name"]
    if record["kind"] == "range":
        return pd.RangeIndex(label, label + record["step"], record["step"], name=name)
    offset = _rebuild_offset(record["frequency"])
    if record["kind"] == "period":
        return pd.period_range(pd.Period(ordinal=label, freq=offset), periods=1, name=name)
    first = pd.Timestamp(label)
    if record["zone"] is not None:
        first = first.tz_convert(record["zone"])
    return pd.date_range(first, periods=1, freq=offset, name=name, unit=record["unit"])


def describe_whole(index: Any) -> dict[str, Any]:
    """Describe an index by its first label and its length; one without a rule, as row numbers."""
    if not dates.has_rule(index):
        index = pd.RangeIndex(len(index))
    elif not dates.is_dated(index):
        step = dates.following(index, 1).step
        index = pd.RangeIndex(index[0], index[-1] + step, step, name=index.name)
    return describe(index[:1]) | {"count": len(index)}


def rebuild_whole(record: dict[str, Any]) -> Any:
    """Invert `describe_whole`."""
    check_bytes(8 * record["count"], "the dates")
    return dates.starting(rebuild(record), record["count"])


def _zone_name(zone: Any) -> str:
    path = getattr(zone, "_filename", None)  # dateutil's zones know only their file
    if path:
        return "dateutil/" + str(path).rpartition("zoneinfo/")[2]
    fixed = zone.utcoffset(None)
    return str(zone if fixed is None else datetime.timezone(fixed))


def _describe_offset(offset: Any) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return [plain(item) for item in value]
        return f"{value:%H:%M}" if isinstance(value, datetime.time) else plain_label(value)

    arguments = {
        key: [str(day) for day in value] if key == "holidays" else plain(value)
        for key, value in offset.kwds.items()
        if key not in ("calendar", "offset") and value is not None
    }
    return {"type": type(offset).__name__, "n": offset.n, "arguments": arguments}


def _rebuild_offset(record: dict[str, Any]) -> Any:
    kind = getattr(pd.offsets, record["type"], None)
    if not (isinstance(kind, type) and issubclass(kind, pd.offsets.BaseOffset)):
        raise ValueError(f"pandas has no frequency {record['type']!r}")
    return kind(record["n"], **record["arguments"])
