"""Parameters that come as matrices and vectors, with a name for each entry."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyssf.inputs.covariances import read_covariance
from pyssf.inputs.numbers import Floats, Ints, as_finite, frozen, is_pandas
from pyssf.system.results import Table


def entry_name(matrix: str, row: str, column: str | None = None) -> str:
    """Name an entry. The diagonal of "noise_cov" is "noise_var"."""
    if matrix.endswith("_cov") and row == column:
        return f"{matrix.removesuffix('_cov')}_var[{row}]"
    return f"{matrix}[{row}]" if column is None else f"{matrix}[{row},{column}]"


@dataclass(frozen=True, eq=False)
class NamedMatrix:
    """A labelled matrix, or a vector if `columns` is None. Names in "_cov" mark covariances."""

    values: Floats
    rows: list[str]
    columns: list[str] | None = None

    def shown(self, as_pandas: bool) -> Table:
        """Return a copy of the values, as a pandas object or a read-only array."""
        if not as_pandas:
            return frozen(self.values.copy())
        import pandas as pd

        if self.columns is None:
            return pd.Series(self.values, self.rows, copy=True)
        return pd.DataFrame(self.values, self.rows, self.columns, copy=True)


@dataclass(frozen=True, eq=False)
class ParameterMatrix:
    """The parameter in each entry; where `index` is -1, the entry is that of `constant`."""

    name: str
    index: Ints
    constant: NamedMatrix

    @classmethod
    def of(
        cls, name: str, index: Ints, rows: list[str], columns: list[str] | None = None
    ) -> "ParameterMatrix":
        """Label a matrix whose other entries are 0."""
        return cls(name, index, NamedMatrix(np.zeros(index.shape), rows, columns))

    @property
    def is_covariance(self) -> bool:
        """Whether the matrix is symmetric and positive semidefinite."""
        return self.name.endswith("_cov")

    def at(self, params: Floats) -> NamedMatrix:
        """Return the matrix at these parameter values."""
        values = np.where(self.index >= 0, params[self.index], self.constant.values)
        return replace(self.constant, values=values)

    def parameters(self) -> list[int]:
        """List the parameters row by row; in a covariance matrix, a row's variance comes first."""
        if not self.is_covariance:
            return [i for i in self.index.ravel().tolist() if i >= 0]
        rows = ([row[a], *row[:a]] for a, row in enumerate(self.index.tolist()))
        return [i for row in rows for i in row if i >= 0]

    def mirrored_names(self) -> Iterator[tuple[str, int]]:
        """Yield the other way to name each covariance, with its parameter."""
        rows = self.constant.rows
        for a, b in zip(*np.nonzero(np.tril(self.index >= 0, -1)), strict=True):
            yield entry_name(self.name, rows[a], rows[b]), int(self.index[a, b])

    def read(self, argument: str, value: Any) -> Floats:
        """Read values for all entries. pandas labels that name the rows or columns are matched."""
        where, constant = f"{argument}[{self.name!r}]", self.constant
        for axis, labels in enumerate(value.axes if is_pandas(value) else ()):
            names, given = constant.columns if axis else constant.rows, list(map(str, labels))
            if names and set(given) == set(names):
                value = value.take([given.index(label) for label in names], axis=axis)
        if self.is_covariance:
            return read_covariance(where, value, len(constant.rows))
        values = as_finite(where, value)
        if values.shape not in ((), self.index.shape):
            raise ValueError(f"{where} has shape {values.shape}; expected {self.index.shape}")
        return np.broadcast_to(values, self.index.shape)
