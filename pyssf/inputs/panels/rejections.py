"""Rows that an update sets aside, and how to find the bad ones among many."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from pyssf.inputs.numbers import Floats

NO_TIME = np.iinfo(np.int64).min  # which is also how NumPy and pandas write NaT


class Rejection(NamedTuple):
    """A row that was set aside."""

    id: Hashable
    reason: str
    value: str = ""  # as it came
    time: int = NO_TIME  # an instant
    is_date: bool = False


def spelled(values: Floats) -> str:
    """Write the values of one row, with all their digits; nothing if all are missing."""
    numbers = values.tolist()
    if all(number != number for number in numbers):
        return ""
    return ", ".join(repr(number).removesuffix(".0") for number in numbers)


def faults_among(rows: range, check: Callable[[slice], object]) -> dict[int, str]:
    """Halve some rows until those are found for which a check raises. Returns their messages."""
    try:
        check(slice(rows.start, rows.stop))
    except ValueError as error:
        if len(rows) <= 1:
            return dict.fromkeys(rows, str(error))
        middle = len(rows) // 2
        return faults_among(rows[:middle], check) | faults_among(rows[middle:], check)
    return {}
