"""Parameters that come as matrices and vectors, with a name for each entry."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyssf.inputs.covariances import read_covariance
from pyssf.inputs.numbers import Floats, as_finite, as_number, frozen, is_pandas


@dataclass(frozen=True, eq=False)
class NamedMatrix:
    """A vector if `columns` is None. One whose name ends in "_cov" is a covariance matrix."""

    values: Floats
    rows: list[str]
    columns: list[str] | None = None

    def entries(self, name: str) -> Iterator[tuple[str, tuple[int, ...]]]:
        """Yield the name and the position of each distinct entry."""
        for i, row in enumerate(self.rows):
            if self.columns is None:
                yield f"{name}[{row}]", (i,)
            elif name.endswith("_cov"):
                yield f"{name.removesuffix('_cov')}_var[{row}]", (i, i)
                yield from ((f"{name}[{self.rows[j]},{row}]", (i, j)) for j in range(i))
            else:
                yield from ((f"{name}[{row},{own}]", (i, j)) for j, own in enumerate(self.columns))

    def shown(self, as_pandas: bool) -> Any:
        """Return the values for the caller."""
        if not as_pandas:
            return frozen(self.values.copy())
        import pandas as pd

        if self.columns is None:
            return pd.Series(self.values, self.rows, copy=True)
        return pd.DataFrame(self.values, self.rows, self.columns, copy=True)

    def read(self, argument: str, name: str, value: Any) -> Floats:
        """Read values for all entries. pandas labels that name the rows or columns are matched."""
        where = f"{argument}[{name!r}]"
        for axis, labels in enumerate(value.axes if is_pandas(value) else ()):
            own, given = self.columns if axis else self.rows, list(map(str, labels))
            if own and set(given) == set(own):
                value = value.take([given.index(label) for label in own], axis=axis)
        if name.endswith("_cov"):
            return read_covariance(where, value, len(self.rows))
        values = as_finite(where, value)
        if values.shape != self.values.shape:
            raise ValueError(f"{where} has shape {values.shape}; expected {self.values.shape}")
        return values


def flattened(tables: Mapping[str, NamedMatrix]) -> dict[str, float]:
    """List the entries of all matrices by name."""
    return {
        entry: float(table.values[position])
        for name, table in tables.items()
        for entry, position in table.entries(name)
    }


def with_values(
    tables: Mapping[str, NamedMatrix], values: Mapping[str, Floats]
) -> dict[str, NamedMatrix]:
    """Put other values under the same labels."""
    return {name: replace(table, values=values[name]) for name, table in tables.items()}


def read_matrices(
    argument: str, given: Any, tables: Mapping[str, NamedMatrix], others: tuple[str, ...] = ()
) -> tuple[dict[str, Floats], dict[str, Any]]:
    """Read `fixed` or `start`, where a matrix comes whole or as all its entries.

    Returns the matrices, and what is given for the `others`.
    """
    if not hasattr(given, "items"):
        raise ValueError(f"{argument} must map names of parameters to numbers, got {given!r}")
    left, found = dict(given.items()), {}
    for name, table in tables.items():
        entries = dict(table.entries(name))
        for entry, position in entries.items() if name.endswith("_cov") else ():
            mirrored = f"{name}[{table.rows[position[0]]},{table.rows[position[1]]}]"
            if mirrored in left:
                left[entry] = left.pop(mirrored)
        if name not in left and left.keys() & entries.keys():
            if absent := [entry for entry in entries if entry not in left]:
                raise ValueError(f"{argument} lacks {absent[0]!r}; give all of {name} or none")
            left[name] = values = np.zeros(table.values.shape)
            for entry, position in entries.items():
                values[position] = as_number(f"{argument}[{entry!r}]", left.pop(entry))
            if name.endswith("_cov"):
                values += np.tril(values, -1).T
        if name in left:
            found[name] = table.read(argument, name, left.pop(name))
    if unknown := [name for name in left if name not in others]:
        names = ", ".join([*tables, *others])
        raise ValueError(f"{argument} names {unknown[0]!r}, but the parameters are {names}")
    return found, left
