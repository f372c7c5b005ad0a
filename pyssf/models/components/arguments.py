"""Read the arguments that components share. None always stands for "estimate it"."""

import numpy as np

from pyssf.inputs.numbers import as_count, as_number, as_variance, plain_label


def optional_variance(name: str, value: object) -> float | None:
    """Read a variance to hold fixed."""
    return None if value is None else as_variance(name, value)


def optional_share(name: str, value: object) -> float | None:
    """Read a number from 0 to 1 to hold fixed."""
    number = None if value is None else as_number(name, value)
    if number is not None and not 0 <= number <= 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {number:g}")
    return number


def as_flag(name: str, value: object) -> bool:
    """Read True or False, and no number that was meant as a value."""
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def optional_name(value: object) -> str | None:
    """Read a component's name."""
    if value is not None and not (isinstance(value, str) and value):
        raise ValueError(f"name must be a string, got {value!r}")
    return value


def as_structure(value: object) -> str | int:
    """Read what a variance becomes for several series."""
    if (isinstance(value, str) and value not in ("full", "diagonal")) or np.array(
        value, object
    ).ndim:
        raise ValueError(f'cov must be "full", "diagonal" or a rank, got {value!r}')
    return value if isinstance(value, str) else as_count("the rank in cov", value, 1)


def as_labels(value: object) -> tuple[str | int, ...]:
    """Read the name or the number of a series, or several of them."""
    return tuple(map(plain_label, np.array(value, object).ravel()))


def optional_labels(value: object) -> tuple[str | int, ...] | None:
    """Read the series that a component acts on."""
    if value is not None and not as_labels(value):
        raise ValueError("series must name at least one series, or be None for all")
    return None if value is None else as_labels(value)
