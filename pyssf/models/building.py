"""Call a user's function from named parameters to a system, and lay out what it returns."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pyssf.inputs.numbers import Floats, Marks, as_floats, as_number
from pyssf.system.matrix import Matrix
from pyssf.system.ssf import Ssf
from pyssf.system.stacked import Stacked

Bounds = tuple[float | None, float | None]

REFUSALS = (ValueError, ArithmeticError)  # errors by which `build` says that values are not allowed
PARTS = ("phi", "omega", "delta")


def read_start(
    start: Mapping[str, float], bounds: Mapping[str, Bounds] | None
) -> tuple[dict[str, float], dict[str, Bounds]]:
    """Check the starting values and their bounds."""
    if not isinstance(start, Mapping) or not start:
        raise ValueError("start must map the name of each parameter to its starting value")
    start = {name: as_number(f"start[{name!r}]", value) for name, value in start.items()}
    bounds = dict(bounds or {})
    for name, given in bounds.items():
        if name not in start:
            raise ValueError(f"bounds names {name!r}, which is not in start")
        lower, upper = _read_bounds(name, given)
        if not lower <= start[name] <= upper:
            raise ValueError(f"start[{name!r}] is {start[name]:g}, outside its bounds {given}")
    return start, bounds


def _read_bounds(name: str, given: Bounds) -> tuple[float, float]:
    ends = as_floats(f"bounds[{name!r}]", given)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise ValueError(f"bounds[{name!r}] must be (lower, upper) with lower < upper, got {given}")
    lower, upper = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
    return lower, upper


def by_vector(build: Callable[..., Ssf], names: Sequence[str]) -> Callable[[Floats], Ssf]:
    """Make `build` take a vector. It has keyword arguments, or one argument for a dict."""
    arguments = list(inspect.signature(build).parameters.values())
    takes_dict = (
        len(arguments) == 1
        and arguments[0].kind is not inspect.Parameter.VAR_KEYWORD
        and arguments[0].name not in names
    )

    def system_at(params: Floats) -> Ssf:
        named = dict(zip(names, params.tolist(), strict=False))
        system = build(named) if takes_dict else build(**named)
        if not isinstance(system, Ssf):
            raise TypeError(f"build must return an Ssf, got {type(system).__name__}")
        return system

    return system_at


def find_bounds(
    start: Mapping[str, float], given: Mapping[str, Bounds], build: Callable[[Floats], object]
) -> dict[str, tuple[float, float]]:
    """Bound each parameter as given; or from 0 up, if `build` refuses less; or not at all."""
    values = np.array([*start.values()])
    bounds = dict.fromkeys(start, (-np.inf, np.inf))
    bounds |= {name: _read_bounds(name, ends) for name, ends in given.items()}
    is_open = np.array([name not in given for name in start]) & (values >= 0)

    def refuses_negative(which: Marks) -> bool:
        try:
            with np.errstate(all="ignore"):
                build(np.where(which, -1e-100, values))
        except REFUSALS:
            return True
        return False

    if is_open.any() and refuses_negative(is_open):
        for i, name in enumerate(start):
            if is_open[i] and refuses_negative(np.arange(len(values)) == i):
                bounds[name] = 0.0, np.inf
    return bounds


class NewVariationError(Exception):
    """A system, the argument, varies over time in cells that were constant so far."""


def with_data_columns(system: Stacked, other: Stacked) -> Stacked:
    """Give a column of data to each cell that varies in either system."""
    n_times, parts = system.n_times or other.n_times, dict[str, Matrix]()
    for name in PARTS:
        matrix: Matrix = getattr(system, name)
        varies = matrix.varies | getattr(other, name).varies
        index = np.where(varies, varies.cumsum().reshape(varies.shape) - 1, -1).astype(np.int32)
        data = np.zeros((n_times, varies.sum())) if n_times and varies.any() else None
        parts[name] = Matrix(matrix.constant, index, data)
    return replace(system, phi=parts["phi"], omega=parts["omega"], delta=parts["delta"])


def write_cells(system: Stacked, skeleton: Stacked, cells: Floats) -> bool:
    """Write a system in the layout of the skeleton. Returns whether it has that shape."""
    if system.phi.constant.shape != skeleton.phi.constant.shape:
        return False
    constants = system.phi.constant, system.omega.constant, system.sigma, system.delta.constant
    values = np.concatenate(constants, axis=None)
    cells[: len(values)] = values
    if system.n_times is None and skeleton.n_times is None:
        return True
    n, columns = skeleton.n_times or 0, [np.empty((skeleton.n_times or 0, 0))]
    if system.n_times is not None and system.n_times < n:
        return False
    for name in PARTS:
        matrix, pattern = getattr(system, name), getattr(skeleton, name)
        if matrix.data is None and pattern.data is None:
            continue
        varies_here, varies = matrix.varies, pattern.varies
        if (varies_here & ~varies).any():
            raise NewVariationError(system)
        columns.append(matrix.constant[varies][None].repeat(n, axis=0))
        if matrix.data is not None:
            columns[-1][:, varies_here[varies]] = matrix.data[:n, matrix.index[varies_here]]
    data = np.hstack(columns).ravel()
    cells[len(cells) - len(data) :] = data
    return True
