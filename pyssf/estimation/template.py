"""Join the blocks of a model into one table that the kernel can apply."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from pyssf._core.kernel import MAX_FACTORS, Table
from pyssf.estimation.block import OBSERVATION, Block, Parameter
from pyssf.inputs.numbers import Floats, as_floats, frozen, require_finite
from pyssf.system.arima import ssf_arma
from pyssf.system.matrix import Matrix
from pyssf.system.stacked import Stacked, distinct


@dataclass(frozen=True)
class Layout:
    """What the states of a system mean; see `Block` for the fields."""

    parts: dict[str, list[int]]
    shown: dict[str, int]
    coefficients: dict[str, int]
    has_irregular: bool
    in_y_units: list[list[int]]  # stretches of states, each as [first, stop]


class Template:
    """A model's system, as a function of its parameters."""

    def __init__(self, blocks: list[Block], *, plain: bool = False) -> None:
        sizes = [len(block.skeleton.state_names) if block.skeleton else 0 for block in blocks]
        placed = list(zip(blocks, np.cumsum([0, *sizes]).tolist(), strict=False))
        # Noise alone has no states, and a system needs one.
        skeleton = reduce(add, [b.skeleton for b in blocks if b.skeleton] or [ssf_arma(var=0)])
        self._state_names = skeleton.state_names
        m = self.n_states = len(self._state_names)
        loaded = [
            first + j
            for (block, first), size in zip(placed, sizes, strict=True)
            for j in range(size * block.regressors)
        ]
        self._phi_index = np.full((m + 1, m), -1, np.int32)
        self._phi_index[OBSERVATION, loaded] = np.arange(len(loaded))

        own = [parameter for block in blocks for parameter in block.parameters]
        self.names = distinct(parameter.name for parameter in own)
        self.parameters = tuple(replace(p, name=n) for p, n in zip(own, self.names, strict=True))
        self.given = frozen(np.array([np.nan if p.value is None else p.value for p in own]))
        self.layout = _layout(placed, self._state_names, self.names)
        cells = [skeleton.phi, skeleton.omega, skeleton.sigma, skeleton.delta]
        self._shapes = [matrix.shape for matrix in cells]
        described = self._described = list(_describe(placed, self._phi_index[OBSERVATION]))
        self.coefficient_states = {
            i: row["state"] for i, row in enumerate(described) if row["kind"] == "coefficient"
        }
        self.table = Table(
            m,
            np.concatenate(cells, axis=None),
            self._phi_index if loaded else None,
            described,
            *_terms(placed, m),
            [
                (first + b.stationary.start, len(b.stationary))
                for b, first in placed
                if b.stationary
            ],
            plain,
        )

    def rows(self, argument: str, values: Any, count: int, nan: bool = False) -> Floats:
        """Return `count` parameter vectors; see `parameter_rows`."""
        return parameter_rows(self.parameters, argument, values, count, nan)

    def column_of(self, i: int) -> int:
        """Return the regressor that belongs to a parameter's state, or -1."""
        return int(self._described[i]["column"])

    def damping_of(self, i: int) -> int:
        """Return the position of the damping that belongs to a parameter, or -1."""
        return int(self._described[i]["damping"])

    def typical(self, params: Floats) -> Floats:
        """Put harmless values where vectors have NaN, except for coefficients."""
        by_kind = {"variance": 1.0, "bounded": 0.5, "period": 8.0, "coefficient": np.nan}
        values = [by_kind.get(parameter.kind, 0.0) for parameter in self.parameters]
        return np.ascontiguousarray(np.where(np.isnan(params), values, params))

    def matrices(self, params: Floats) -> Stacked:
        """Return the system at these values. Its regressors, if any, have no rows yet."""
        cells = self.table.apply(params)
        if cells is None:
            raise ValueError("the autoregressive coefficients are not stationary, or too nearly so")
        ends = np.cumsum([np.prod(shape) for shape in self._shapes])[:-1]
        phi, omega, sigma, delta = (
            frozen(part.reshape(shape))
            for part, shape in zip(np.split(cells, ends), self._shapes, strict=True)
        )
        n_columns = self._phi_index.max() + 1
        loadings = Matrix(phi, self._phi_index, np.empty((0, n_columns)) if n_columns else None)
        return Stacked(loadings, Matrix.fixed(omega), sigma, Matrix.fixed(delta), self._state_names)


def parameter_rows(
    parameters: tuple[Parameter, ...], argument: str, values: Any, count: int, nan: bool = False
) -> Floats:
    """Return `count` vectors of the parameters' own values or NaN, with some replaced by name.

    A value is one number for all vectors, or one for each; it may be NaN if `nan` is true.
    """
    names = tuple(p.name for p in parameters)
    rows = np.tile(np.array([p.value for p in parameters], float), (count, 1))
    for name, value in named_values(argument, values, names):
        i, where = names.index(name), f"{argument}[{name!r}]"
        column = as_floats(where, value)
        if column.shape not in ((), (count,)):
            expected = "one number" + f" or {count}" * (count != 1)
            raise ValueError(f"{where} has shape {column.shape}; expected {expected}")
        require_finite(where, np.where(np.isnan(column) & nan, 0, column))
        lower, upper = parameters[i].lower, parameters[i].upper
        if (wrong := column[(column < lower) | (column > upper)]).size:
            raise ValueError(f"{where} is {wrong[0]:g}; expected from {lower:g} to {upper:g}")
        rows[:, i] = column
    return rows


def named_values(argument: str, values: Any, names: tuple[str, ...]) -> list[tuple[str, Any]]:
    """List the items of a mapping whose keys must be names of parameters."""
    if not hasattr(values, "items"):
        raise ValueError(f"{argument} must map names of parameters to numbers, got {values!r}")
    items = list(values.items())
    for name, _ in items:
        if name not in names:
            raise ValueError(
                f"{argument} names {name!r}, but the parameters are {', '.join(names) or 'none'}"
            )
    return items


def _positions(placed: list[tuple[Block, int]]) -> Iterator[tuple[Block, int, dict[str, int]]]:
    """Yield each block, its first state, and where its parameters stand among all."""
    count = 0
    for block, first in placed:
        yield block, first, {p.name: count + i for i, p in enumerate(block.parameters)}
        count += len(block.parameters)


def _describe(placed: list[tuple[Block, int]], column_of: Any) -> Iterator[dict[str, Any]]:
    def row(p: Parameter, first: int, position: dict[str, int]) -> dict[str, Any]:
        state = 0 if p.state is None else first + p.state
        return vars(p) | {
            "state": state,
            "column": -1 if p.state is None else column_of[state],
            "damping": -1 if p.damping is None else position[p.damping],
        }

    for block, first, position in _positions(placed):
        yield from (row(p, first, position) for p in block.parameters)


def _terms(placed: list[tuple[Block, int]], m: int) -> tuple[Any, Any, Any]:
    k = sum(len(block.parameters) for block, _ in placed)
    cells, coefficients = [np.empty(0, np.intp)], [np.empty(0)]
    factors = [np.empty((0, MAX_FACTORS), np.int32)]
    for block, first, position in _positions(placed):
        codes = {
            prefix + name: 1 + kind * k + i
            for kind, prefix in enumerate(["", "cos ", "sin "])
            for name, i in position.items()
        }
        for term in block.terms:
            rows, columns, weights = np.broadcast_arrays(
                *np.atleast_1d(term.rows, term.columns, term.coefficients)
            )
            rows, columns = (np.where(at == OBSERVATION, m, first + at) for at in (rows, columns))
            in_omega = (m + 1) * (m + rows) + columns
            cells.append(rows * m + columns if term.matrix == "phi" else in_omega)
            coefficients.append(weights)
            factors.append(np.zeros((len(rows), MAX_FACTORS), np.int32))
            factors[-1][:, : len(term.factors)] = [codes[name] for name in term.factors]
    return np.concatenate(cells), np.concatenate(coefficients), np.concatenate(factors)


def _layout(
    placed: list[tuple[Block, int]], state_names: tuple[str, ...], names: tuple[str, ...]
) -> Layout:
    parts = [(n, [first + j for j in js]) for b, first in placed for n, js in b.parts.items()]
    shown = [(name, first + j) for b, first in placed for name, j in b.shown.items()]
    labels = distinct(["signal", "irregular", *(name for name, _ in [*parts, *shown])])[2:]
    coefficients = {}
    for block, first, position in _positions(placed):
        for name, j in block.coefficients.items():
            is_taken = name in state_names or name in coefficients
            label = state_names[first + j] if is_taken else name
            coefficients[names[position[name]] if name in position else label] = first + j
    return Layout(
        parts={label: states for label, (_, states) in zip(labels, parts, strict=False)},
        shown={label: j for label, (_, j) in zip(labels[len(parts) :], shown, strict=True)},
        coefficients=coefficients,
        in_y_units=[
            [first, first + len(b.skeleton.state_names)]
            for b, first in placed
            if b.skeleton and b.in_y_units
        ],
        has_irregular=any(block.skeleton is None for block, _ in placed),
    )
