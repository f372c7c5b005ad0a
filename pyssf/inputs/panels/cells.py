"""Read the cells of a nightly table one by one where a column is not clean."""

from collections import Counter
from collections.abc import Hashable, Sequence
from contextlib import suppress
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from pyssf.inputs.numbers import Floats, Ints, as_floats
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.panels.form import Form
from pyssf.inputs.panels.rejections import NO_TIME, Rejection
from pyssf.inputs.tables import Frame, for_tables

if TYPE_CHECKING:
    import pandas as pd

BLANKS = frozenset(["", "na", "n/a", "null", "none", "<na>"])


def read_cells(cells: object) -> tuple[Floats, dict[int, str]]:
    """Return cells as numbers, with text such as "12.5" read; and the others, by flat position."""
    objects = np.asarray(cells, object)
    numbers, unread = np.full(objects.shape, np.nan), {}
    for at, cell in enumerate(objects.flat):
        try:
            if not isinstance(cell, str):
                numbers.flat[at] = as_floats("a cell", cell).item()
            elif cell.strip().lower() not in BLANKS:
                numbers.flat[at] = float(cell.replace("_", "?"))
        except ValueError:
            unread[at] = str(cell)
    return numbers, unread


def _is_time(label: object, kind: str) -> bool:
    """Whether one label is a "date" in some order of its parts, or a whole "number"."""
    from pyssf.inputs import dates

    if kind == "number":
        return bool(read_cells([label])[0][0] % 1 == 0)
    index = for_tables("pandas").Index([label])
    try:
        return bool(dates.is_dated(dates.as_times(index)) or dates.text_readings(index))
    except ValueError:
        return False


@with_pandas_lock
def read_times(labels: "pd.Index") -> "tuple[Ints, pd.Index]":
    """Return each label's position among the distinct times, or -1 if it is none; and the times.

    If no date tells its day from its month, that is a fault of the table, and is raised.
    """
    from pyssf.inputs import dates

    pd, (codes, distinct) = for_tables("pandas"), labels.factorize()
    if distinct.dtype.kind in "iu" or dates.is_dated(distinct):
        return codes, pd.Index(distinct)
    for kind in ("date", "number"):
        if (is_time := np.array([_is_time(label, kind) for label in distinct], bool)).any():
            break
    codes = np.append(np.where(is_time, is_time.cumsum() - 1, -1), -1)[codes]
    usable = pd.Index(list(distinct[is_time]))
    if kind == "number":
        return codes, pd.Index(read_cells(usable)[0].astype(np.int64))
    with suppress(ValueError):
        if dates.is_dated(times := dates.as_times(usable)):
            return codes, times
    return _commonest_form(codes, usable, labels.name)


def _commonest_form(codes: Ints, labels: "pd.Index", name: Hashable) -> "tuple[Ints, pd.Index]":
    """Read dates one by one, and keep those that are clear and have the zone of most rows."""
    from pyssf.inputs import dates

    each = [dates.as_times(for_tables("pandas").Index([label])) for label in labels]
    forms = [
        (type(time), str(getattr(time, "tz", None))) if dates.is_dated(time) else None
        for time in each
    ]
    counts = Counter(forms[code] for code in codes.tolist() if code >= 0 and forms[code])
    if not counts:
        return codes, dates.require_times(labels, name)
    is_kept = np.array([form == counts.most_common(1)[0][0] for form in forms])
    first, *others = compress(each, is_kept)
    return np.append(np.where(is_kept, is_kept.cumsum() - 1, -1), -1)[codes], first.append(others)


@with_pandas_lock
def tidied(table: Frame, form: Form, numeric: Sequence[Hashable]) -> tuple[Frame, list[Rejection]]:
    """Drop the rows of a long table that lack an id or a time, and make some columns numbers.

    A row with a cell that is no number keeps its time, and loses its values.
    """
    from pyssf.inputs import dates, instants

    keys, time = form.id_columns, form.columns[1]
    labels = table.labels(time)
    numbers = {name: table.numbers(name) for name in numeric if name in table.kinds}
    is_clean = (dates.is_dated(labels) or labels.dtype.kind in "iu") and not labels.hasnans
    is_clean &= all(column.dtype == float for column in numbers.values())
    if is_clean and not any(table.is_null(name).any() for name in keys):
        return table, []

    frame, (codes, times) = table.to_pandas(), read_times(labels)
    value_columns = [name for name in form.value_columns if name in numbers]
    values, reasons = frame[value_columns].to_numpy(object), dict[int, str]()
    for name, column in numbers.items():
        frame[name], unread = (column, {}) if column.dtype == float else read_cells(column)
        reasons |= {row: f"{name} is {text!r}; expected a number" for row, text in unread.items()}
    frame.loc[[*reasons], value_columns] = np.nan
    has_id = ~np.any([table.is_null(name) for name in keys], axis=0)
    for row in np.flatnonzero(codes < 0).tolist():
        is_blank = for_tables("pandas").isna(labels[row])
        reasons[row] = (
            "the row has no time"
            if is_blank
            else f"{labels[row]!r} is not a time, or not like the others"
        )
    reasons |= dict.fromkeys(np.flatnonzero(~has_id).tolist(), "the row has no id")

    ids, rejections = frame[keys].to_numpy(object), []
    when = np.append(instants.instants_of(times), NO_TIME)[codes].tolist()
    for row, reason in reasons.items():
        key = None if not has_id[row] else tuple(ids[row]) if keys[1:] else ids[row, 0]
        value = ", ".join(str(cell).removesuffix(".0") for cell in values[row])
        if has_id[row] or codes[row] >= 0 or not for_tables("pandas").isna(values[row]).all():
            rejections.append(Rejection(key, reason, value, when[row], dates.is_dated(times)))
    is_kept = has_id & (codes >= 0)
    frame = frame[is_kept].copy()
    frame[time] = times[codes[is_kept]]
    return Frame(frame), rejections
