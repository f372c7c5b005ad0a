"""From Durbin and Koopman's matrices to the stacked form."""

from typing import Any

import numpy as np

from pyssf._limits import check_bytes, check_dimensions
from pyssf.inputs.covariances import as_covariance
from pyssf.inputs.numbers import Floats, as_finite, as_vector
from pyssf.system.start import stationary_start


def _read(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    """Read an array of `shape` or (n, *shape); axes of length one may be left out."""
    array = as_finite(name, value)
    if array.shape == shape or (array.shape[1:] == shape and len(array) > 0):
        return array
    squeezed = tuple(length for length in shape if length != 1)
    if array.shape == squeezed or (len(shape) == 1 and array.shape == (*shape, 1)):
        return array.reshape(shape)
    if squeezed == () and array.ndim == 1 and len(array) > 0:
        return array.reshape((-1, *shape))
    raise ValueError(
        f"{name} has shape {array.shape}; expected {shape}, or (n, {', '.join(map(str, shape))}) "
        "with time first"
    )


def _assemble(shape: tuple[int, ...], *blocks: tuple[Any, Floats]) -> Floats:
    """Fill a matrix of zeros with blocks, over the times that all of them cover."""
    lengths = [len(block) for _, block in blocks if block.ndim > len(shape)]
    times: tuple[int, ...] = (min(lengths),) if lengths else ()
    check_bytes(8 * int(np.prod(times + shape)), "the stacked matrix")
    matrix = np.zeros(times + shape)
    for where, block in blocks:
        matrix[..., *np.index_exp[where]] = block[: times[0]] if block.ndim > len(shape) else block
    return matrix


def _start(a1: object, P1: object, diffuse: object, m: int) -> Floats:
    mean = np.zeros(m) if a1 is None else as_vector("a1", a1)
    cov = np.zeros((m, m)) if P1 is None else np.atleast_2d(as_finite("P1", P1))
    default = np.eye(m) * (P1 is None)
    marks = default if diffuse is None else as_finite("P1inf", diffuse)
    marks = marks if marks.ndim == 2 else np.diag(marks.ravel())
    for name, array, shape in [("a1", mean, (m,)), ("P1", cov, (m, m)), ("P1inf", marks, (m, m))]:
        if array.shape != shape:
            raise ValueError(f"{name} has shape {array.shape}; expected {shape}")
    is_diffuse = np.diagonal(marks) == 1
    if not np.array_equal(marks, np.diag(is_diffuse)):
        raise ValueError("P1inf must be diagonal, with 1 for a diffuse state and 0 for the others")
    sigma = np.vstack([as_covariance("P1", cov), mean])
    sigma[np.flatnonzero(is_diffuse), np.flatnonzero(is_diffuse)] = -1
    return sigma


def _partly_stationary(stacked: dict[str, Floats], diffuse: object, m: int) -> Floats:
    """Start the states that are not diffuse from their own stationary distribution."""
    sigma = _start(None, None, diffuse, m)
    own = np.flatnonzero(np.diagonal(sigma) == 0)
    T, Q = (stacked[name].reshape(-1, *stacked[name].shape[-2:])[0] for name in ("phi", "omega"))
    for i, j in np.argwhere(T[own] * np.diagonal(sigma))[:1]:
        raise ValueError(
            f"state {own[i]} is to start stationary, but T feeds it from the diffuse state {j}"
        )
    if len(own):
        d, block = np.atleast_2d(stacked["delta"])[0], np.ix_(own, own)
        sigma[np.ix_([*own, m], own)] = stationary_start(T[block], Q[block], d[own])
    return sigma


def stack_matrices(given: dict[str, Any]) -> dict[str, Any]:
    """Turn the arguments of `Ssf.from_matrices` into phi, omega, sigma and delta."""
    m = np.atleast_2d(as_finite("T", given["T"])).shape[-2]
    N = np.atleast_2d(as_finite("Z", given["Z"])).shape[-2]
    check_dimensions(m, N)
    T, Z = _read("T", given["T"], (m, m)), _read("Z", given["Z"], (N, m))
    R = np.eye(m) if given["R"] is None else as_finite("R", given["R"])
    r = R.shape[-1] if R.ndim >= 2 else 1
    R = _read("R", R, (m, r))
    Q = as_covariance("Q", _read("Q", given["Q"], (r, r)))
    H = as_covariance("H", _read("H", given["H"], (N, N)))
    if R.ndim == Q.ndim == 3:
        R, Q = R[: len(Q)], Q[: len(R)]

    states, series = slice(m), slice(m, None)
    intercepts = [
        (rows, _read(name, given[name], (length,)))
        for name, rows, length in [("state_intercept", states, m), ("obs_intercept", series, N)]
        if given[name] is not None
    ]
    state_noise = R @ Q @ np.swapaxes(R, -1, -2)
    stacked = {
        "phi": _assemble((m + N, m), ((states, states), T), ((series, states), Z)),
        "omega": _assemble((m + N, m + N), ((states, states), state_noise), ((series, series), H)),
        "delta": _assemble((m + N,), *intercepts),
    }
    if not (isinstance(given["P1"], str) and given["P1"] == "stationary"):
        return stacked | {"sigma": _start(given["a1"], given["P1"], given["P1inf"], m)}
    if given["a1"] is not None:
        raise ValueError('P1="stationary" sets the mean too; leave out a1')
    if given["P1inf"] is None:
        return stacked | {"sigma": "stationary"}
    return stacked | {"sigma": _partly_stationary(stacked, given["P1inf"], m)}
