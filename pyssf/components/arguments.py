"""Read the arguments that components share. None always stands for "estimate it"."""

from typing import Any

import numpy as np

from pyssf.inputs.numbers import as_count, as_number, as_variance


def optional_variance(name: str, value: Any) -> float | None:
    """Read a variance to hold fixed."""
    return None if value is None else as_variance(name, value)


def optional_share(name: str, value: Any) -> float | None:
    """Read a number from 0 to 1 to hold fixed."""
    number = None if value is None else as_number(name, value)
    if number is not None and not 0 <= number <= 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {number:g}")
    return number


def as_flag(name: str, value: Any) -> bool:
    """Read True or False, and no number that was meant as a value."""
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def optional_name(value: Any) -> str | None:
    """Read a component's name."""
    if value is not None and not (isinstance(value, str) and value):
        raise ValueError(f"name must be a string, got {value!r}")
    return value


def as_structure(value: Any) -> str | int:
    """Read what a variance becomes for several series."""
    if (isinstance(value, str) and value not in ("full", "diagonal")) or np.ndim(value):
        raise ValueError(f'cov must be "full", "diagonal" or a rank, got {value!r}')
    return value if isinstance(value, str) else as_count("the rank in cov", value, 1)
