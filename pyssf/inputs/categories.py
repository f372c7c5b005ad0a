"""Regressors that are categories. Each level but the first becomes a dummy, "column[level]"."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pyssf._errors import warn
from pyssf.inputs.numbers import Floats
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.tables import for_tables

Levels = tuple[tuple[str, tuple[str, ...]], ...]  # each categorical column's name and levels


def _spelled(level: object) -> str:
    """Spell 2, 2.0 and "2" alike, since a future column may come in another type."""
    is_whole = isinstance(level, float | np.floating) and float(level).is_integer()
    return str(int(level) if is_whole else level)  # type: ignore[call-overload]


def _is_numeral(text: str) -> bool:
    try:
        float(text.replace(",", ""))
    except ValueError:
        return False
    return True


@with_pandas_lock
def as_categories(name: str, column: Any) -> Any:
    """Return a pandas Categorical for categories or words, and None for anything else."""
    dtype, pd = getattr(column, "dtype", None), sys.modules.get("pandas")
    if getattr(dtype, "kind", "O") in "biuf":
        return None
    if pd and isinstance(dtype, pd.CategoricalDtype):
        return pd.Categorical(column)
    if str(getattr(column, "type", dtype)).startswith(("dictionary", "Categorical", "Enum")):
        values = column.to_pylist() if hasattr(column, "to_pylist") else list(column)
        return for_tables("pandas").Categorical(values, getattr(dtype, "categories", None))
    values = np.asarray(column)
    if values.dtype.kind not in "OU" or values.ndim > 1:
        return None
    words = set(values.ravel().tolist()) if any(isinstance(v, str) for v in values.flat) else {0}
    texts = [word for word in words if isinstance(word, str)]
    has_numbers = any(isinstance(word, int | float) and word == word for word in words)
    if has_numbers or 2 * sum(map(_is_numeral, texts)) >= len(texts):
        return None  # numbers with a fault, which is named later
    if len(texts) > max(values.size / 2, 2):
        raise ValueError(
            f"x[{name!r}] has {len(texts)} different words in {values.size} rows; expected "
            "numbers, or a few categories"
        )
    return for_tables("pandas").Categorical(values.ravel(), sorted(texts))


def levels_of(name: str, column: Any) -> tuple[str, ...] | None:
    """Name the levels of a column; None if it holds numbers."""
    categories = as_categories(name, column)
    return None if categories is None else tuple(map(_spelled, categories.categories))


def _with_dummies(levels: Sequence[str]) -> Sequence[str]:
    """Drop the first level, unless the column would then have no coefficient."""
    return levels[1:] or levels


def dummy_names(columns: Iterable[str], levels: Levels) -> tuple[str, ...]:
    """Replace each column that has levels by its dummies."""
    known, names = dict(levels), list[str]()
    for name in columns:
        names += (
            [f"{name}[{level}]" for level in _with_dummies(known[name])]
            if name in known
            else [name]
        )
    return tuple(names)


def among_dummies(columns: Iterable[str], names: Sequence[str]) -> tuple[str, ...]:
    """Find columns among the names that `dummy_names` gave."""
    known, expanded = set(names), list[str]()
    for column in columns:
        expanded += (
            [column] if column in known else [n for n in names if n.startswith(f"{column}[")]
        )
    return tuple(expanded)


@with_pandas_lock
def dummies(name: str, column: Any, levels: Sequence[str]) -> Floats:
    """Return a column's dummies, (n, dummies), with NaN where it has no value."""
    values = column.to_pylist() if hasattr(column, "to_pylist") else column
    is_categorical = hasattr(values, "codes")
    categorical = values if is_categorical else for_tables("pandas").Categorical(np.ravel(values))
    spelled = np.array([*map(_spelled, categorical.categories), None], object)[categorical.codes]
    if unseen := sorted(set(spelled) - {*levels, None}):
        warn(
            f"x[{name!r}] has the category {unseen[0]!r}, which the fit never saw; it counts as "
            f"{levels[0]!r}",
            UserWarning,
        )
    marks = spelled[:, None] == np.array(_with_dummies(levels), object)
    return np.where(categorical.codes[:, None] < 0, np.nan, marks)
