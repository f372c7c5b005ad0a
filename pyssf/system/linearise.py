"""The local linearisation and extended Kalman filters, for an observation function of one's own."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from pyssf._core.kernel import Plan
from pyssf.inputs.numbers import Floats, as_count, as_finite, as_floats
from pyssf.system.matrix import Matrix
from pyssf.system.ssf import Ssf

METHODS = ("local_linearisation", "extended")
# Central differences are most accurate with about this step, relative to the state's size.
DIFFERENCE_STEP = 1e-5

Function = Callable[[Floats], ArrayLike]


def linearise(
    ssf: Ssf,
    y: ArrayLike,
    h: Function,
    method: Literal["local_linearisation", "extended"] = "extended",
    *,
    jacobian: Function | None = None,
    guess: ArrayLike | None = None,
    steps: int = 0,
) -> Ssf:
    """Run a nonlinear filter for ``y[t] = h(alpha[t]) + noise``, and keep its linear system.

    At each time, h is replaced by a line through its value at the predicted state. The result's
    `filter` and `loglik` on the same y are those of the nonlinear filter, and its `smooth` reuses
    the stored loadings.

    Parameters
    ----------
    ssf : Ssf
        The linear state and all noise. Its loadings and observation intercepts are ignored.
    y : (n,) or (n, N)
    h : callable
        From a state, (m,), to the mean of y, a number or (N,).
    method : {"extended", "local_linearisation"}
        The line is the tangent, or the secant from the state 0. The secant suits only states that
        stay near 0, such as a seasonal; far from it, the filter can lose track of y.
    jacobian : callable, optional
        From a state to the derivatives of h, (N, m). By default central differences serve.
    guess : (m,) or (n + steps, m), optional
        Where to linearise in the states that are still diffuse; by default their mean in `sigma`.
    steps : int
        How many times after y to cover, for `forecast`.

    Returns
    -------
    Ssf
        With time-varying loadings and intercepts, which hold for this y only.
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}; got {method!r}")
    steps, matrices = as_count("steps", steps, 0), ssf._matrices
    values = np.pad(ssf._read(y, steps)[0], [(0, steps), (0, 0)], constant_values=np.nan)
    (n, N), m = values.shape, matrices.n_states
    points = matrices.sigma[m] if guess is None else as_finite("guess", guess)
    if points.shape not in ((m,), (n, m)):
        raise ValueError(f"guess has shape {points.shape}; expected {(m,)} or {(n, m)}")
    points = np.broadcast_to(points, (n, m))

    def line(t: int, mean: Floats, var: Floats) -> Floats:
        """Return the loadings, with the intercepts as a last column."""
        known = np.isfinite(var)
        state = np.where(known, mean, points[t])
        size = abs(state) + np.sqrt(np.where(known, var, 0))

        def value(function: Function, at: Floats, *shape: int) -> Floats:
            name = f"at time {t}, {'h' if function is h else 'jacobian'}"
            output = as_floats(name, function(at.copy()))
            if output.size == math.prod(shape) and np.isfinite(output).all():
                return output.reshape(shape)
            name += f"([{', '.join(f'{entry:g}' for entry in at)}])"
            as_finite(name, output)
            raise ValueError(f"{name} has {output.size} values; expected the shape {shape}")

        def slope(at: Floats, j: int) -> Floats:
            if jacobian is not None:
                return value(jacobian, at, N, m)[:, j]
            move = DIFFERENCE_STEP * (size[j] or 1) * np.eye(m)[j]
            return (value(h, at + move, N) - value(h, at - move, N)) / float(2 * move[j])

        if method == "extended":
            Z = np.column_stack([slope(state, j) for j in range(m)])
        else:  # from 0 to the state, one element at a time
            path = np.tri(m + 1, m, -1) * state
            rises = np.diff([value(h, point, N) for point in path], axis=0)
            is_far = abs(state) > DIFFERENCE_STEP * size
            Z = np.column_stack(
                [rises[j] / state[j] if is_far[j] else slope(path[j], j) for j in range(m)]
            )
        return np.column_stack([Z, value(h, state, N) - Z @ state])

    lines = np.tile(line(0, points[0], np.diagonal(matrices.sigma).clip(0)), (n, 1, 1))

    def with_lines() -> tuple[Matrix, Matrix]:
        return _varying_rows(matrices.phi, lines[..., :m], m), _varying_rows(
            matrices.delta, lines[..., m], m
        )

    phi, delta = with_lines()
    form = replace(matrices, phi=phi, delta=delta).compact_form()
    data = form["data"] = np.array(form["data"])
    columns = np.column_stack([form["phi_index"][m:], form["delta_index"][m:]])

    def update(t: int, mean: Floats, var: Floats) -> None:
        data[t, columns] = lines[t] = line(t, mean, var)

    Plan(**form, plain=True, quiet=True).linearise(values, update)
    phi, delta = with_lines()
    return Ssf._of(replace(matrices, phi=phi, delta=delta))


def _varying_rows(matrix: Matrix, rows: Floats, first: int) -> Matrix:
    """Replace the rows from `first` on by values over time, (n, ...), and let each cell vary."""
    data = np.empty((len(rows), 0)) if matrix.data is None else matrix.data[: len(rows)]
    index = matrix.index.copy()
    index[first:] = data.shape[1] + np.arange(rows[0].size).reshape(rows.shape[1:])
    return Matrix.indexed(matrix.constant, index, np.hstack([data, rows.reshape(len(rows), -1)]))
