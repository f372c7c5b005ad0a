"""Read Ox's matrices: series in rows, empty for absent, and vectors or scalars where they fit."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyssf._core.kernel import Plan
from pyssf.inputs.numbers import Floats, as_floats, first_position, require_finite
from pyssf.ox.settings import SETTINGS, kappa
from pyssf.system.stacked import Stacked, read_stacked
from pyssf.system.start import diffuse_start

OxMatrices = tuple[ArrayLike | None, ...]  # mPhi, mOmega and up to six more, as in NAMES

NAMES = ("mPhi", "mOmega", "mSigma", "mDelta", "mJ_Phi", "mJ_Omega", "mJ_Delta", "mXt")
OX_NAMES = dict(
    zip(
        ["phi", "omega", "sigma", "delta", "phi_index", "omega_index", "delta_index", "data"],
        NAMES,
        strict=True,
    )
)


def _as_scalar(entry: object) -> object:
    """Ox does not tell a 1 by 1 matrix from a number."""
    return entry.item() if isinstance(entry, np.ndarray) and entry.size == 1 else entry


def optional(name: str, value: object) -> Floats | None:
    """Read an array, or None for an empty one."""
    if value is None:
        return None
    if isinstance(value, list) and all(isinstance(row, list) for row in value):
        value = [[_as_scalar(entry) for entry in row] for row in value]
    array = as_floats(name, value)
    return array if array.size else None


def matrix(name: str, value: Any, vector: tuple[int, int] = (1, -1)) -> Floats:
    """Read a matrix. A scalar or a vector takes the given shape, by default a row."""
    array = optional(name, value)
    if array is None or array.ndim > 2:
        raise ValueError(f"{name} must be a matrix, got shape {np.shape(value)}")
    return array if array.ndim == 2 else array.reshape(vector)


def column(name: str, value: ArrayLike | None) -> Floats:
    """Read a matrix that, for a single state, is one column."""
    return matrix(name, value, (-1, 1))


def with_rows(name: str, value: ArrayLike, rows: int, columns: int | None = None) -> Floats:
    """Read a matrix with time along its columns, and return it transposed."""
    array = matrix(name, value)
    if array.size == rows > 1 and np.ndim(value) == 1:
        array = array.T  # a single time
    if len(array) != rows or columns not in (None, array.shape[1]):
        hint = f"; it looks transposed: try {name}.T" if array.shape[1] == rows else ""
        raise ValueError(
            f"{name} has shape {array.shape}; expected ({rows}, {columns or 'n'}){hint}"
        )
    return array.T


@dataclass(frozen=True)
class OxModel:
    """A checked system. In a Basic function, its diffuse marks have become kappa."""

    matrices: Stacked
    n_marks: int
    kappa: float

    @property
    def m(self) -> int:
        """The number of states."""
        return self.matrices.n_states

    @property
    def N(self) -> int:
        """The number of series."""
        return self.matrices.n_series

    def plan(self, **options: bool) -> Plan:
        """Have the kernel analyse the system."""
        return self.matrices.plan(quiet=not SETTINGS.warns, **options)

    def cover(self, name: str, n: int) -> None:
        """Raise unless mXt has n columns."""
        if (covered := self.matrices.n_times) is not None and covered < n:
            raise ValueError(f"{name} covers {n} times, but mXt has only {covered} columns")

    def data(self, mYt: ArrayLike) -> Floats:
        """Read mYt as (n, N)."""
        y = with_rows("mYt", mYt, self.N)
        self.cover("mYt", len(y))
        return y

    def one_time_longer(self) -> Stacked:
        """Repeat the last column of mXt, so that the kernel can report the state after the data."""
        phi, omega, delta = (
            part if part.data is None else replace(part, data=np.vstack([part.data, part.data[-1]]))
            for part in (self.matrices.phi, self.matrices.omega, self.matrices.delta)
        )
        return replace(self.matrices, phi=phi, omega=omega, delta=delta)


def read_model(ssf: OxMatrices, exact: bool) -> OxModel:
    """Read the tail of an argument list: mPhi, mOmega, and up to six more."""
    if not 2 <= len(ssf) <= len(NAMES):
        hint = "; unpack a tuple of them with *" * any(
            isinstance(argument, tuple) for argument in ssf
        )
        raise TypeError(f"the model is 2 to 8 matrices, {', '.join(NAMES)}; got {len(ssf)}{hint}")
    phi, omega = column("mPhi", ssf[0]), matrix("mOmega", ssf[1])
    padded = (*ssf, *[None] * len(NAMES))
    sigma, delta, *indexes, data = (
        optional(name, padded[i]) for i, name in enumerate(NAMES) if i > 1
    )
    if indexes[0] is not None:
        indexes[0] = column("mJ_Phi", indexes[0])
    is_indexed = data is not None and any(index is not None for index in indexes)
    if is_indexed and data is not None:
        require_finite("mXt", data)
    if (cells := indexes[1]) is not None and cells.shape == omega.shape == omega.shape[::-1]:
        _check_mirrored(cells)
    try:
        matrices = read_stacked(
            {
                "phi": phi,
                "omega": omega,
                "sigma": sigma,
                "delta": None if delta is None else delta.ravel(),
            },
            dict(zip(("phi", "omega", "delta"), indexes, strict=True)),
            matrix("mXt", data).T if is_indexed else None,
            None,
        )
    except ValueError as error:
        message = str(error).replace("columns of data", "rows of mXt").partition(", or (n,")[0]
        raise type(error)(
            re.sub(rf"\b({'|'.join(OX_NAMES)})\b", lambda name: OX_NAMES[name[0]], message)
        ) from None
    marks, diffuse_var = (matrices.sigma.diagonal() < 0).nonzero()[0], kappa(omega)
    if len(marks) and not exact:
        big_sigma = matrices.sigma.copy()
        big_sigma[marks, marks] = diffuse_var
        matrices = replace(matrices, sigma=big_sigma)
    return OxModel(matrices, len(marks), diffuse_var)


def _check_mirrored(index: Floats) -> None:
    if (lone := (index < 0) & (index.T >= 0)).any():
        i, j = first_position(lone)
        raise ValueError(f"mJ_Omega must be symmetric, but [{j}, {i}] varies and [{i}, {j}] is -1")


def start_or_diffuse(mSigma: ArrayLike | None, m: int) -> Floats:
    """Read mSigma as given; an empty one marks every state."""
    sigma = diffuse_start(m) if optional("mSigma", mSigma) is None else column("mSigma", mSigma)
    if sigma.shape != (m + 1, m):
        raise ValueError(f"mSigma has shape {sigma.shape}; expected {(m + 1, m)}")
    return sigma
