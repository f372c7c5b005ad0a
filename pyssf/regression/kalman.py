"""Read the options of a regression with moving coefficients, and estimate it."""

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from pyssf._limits import check_dimensions
from pyssf.inputs.categories import dummy_names
from pyssf.inputs.covariances import read_covariance
from pyssf.inputs.numbers import Floats, as_finite, as_vector, frozen, is_pandas
from pyssf.inputs.observations import Labels, read_observations
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.regressors import Regressors, Rows, read_regressors
from pyssf.regression.result import KalmanRegression
from pyssf.regression.transition_var import estimate_transition_var
from pyssf.system.blocks import block_diagonal
from pyssf.system.matrix import Matrix
from pyssf.system.ssf import Ssf
from pyssf.system.stacked import Stacked
from pyssf.system.start import diffuse_start


def kalman_regression(
    y: ArrayLike,
    x: Any = None,
    *,
    transition: ArrayLike = 1.0,
    transition_var: ArrayLike | Literal["estimate"] = 1.0,
    obs_var: ArrayLike = 1.0,
    prior_mean: ArrayLike | None = None,
    prior_cov: ArrayLike | None = None,
    x_fixed: ArrayLike | None = None,
) -> KalmanRegression:
    """Regress y on x with coefficients that move, as TSP's KALMAN command does.

    ::

        y[t] = x[t] b[t] + N(0, s2 H),    b[t] = T b[t-1] + N(0, s2 Q),    b[0] ~ N(b0, s2 P0)

    The scale s2 is estimated, and b[0] is one transition before the first observation. T, Q, H and
    P0 may each be a matrix, its diagonal, or one number for the whole diagonal.

    Parameters
    ----------
    y : (n,) or (n, N)
    x : (n,) or (n, k); for N > 1, (n, N, k) or a list of N such tables
        No constant is added. Several dependent variables share the coefficients. It may be NaN
        where y is.
    transition : T
    transition_var : Q, or "estimate"
        The default is the identity, as in TSP; 0 gives least squares. "estimate" finds a diagonal
        Q by maximum likelihood.
    obs_var : H
    prior_mean, prior_cov : b0 and P0, optional
        Without them the start is diffuse: the first observations supply the prior.
    x_fixed : (k,) or (N, k), optional
        One x for all times, in place of `x`.

    Returns
    -------
    KalmanRegression
    """
    values, labels = read_observations(y, None, "as given")
    loadings, names = _read_loadings(x, x_fixed, values, labels)
    N, k = loadings.shape[-2:]
    check_dimensions(k, N)
    transition, transition_var, prior_mean, prior_cov = (
        _sorted_by_name(value, names)
        for value in (transition, transition_var, prior_mean, prior_cov)
    )
    T, H = as_finite("transition", transition), read_covariance("obs_var", obs_var, N)
    if T.shape not in ((), (1,), (k,), (k, k)):
        raise ValueError(f"transition has shape {T.shape}; expected a number, {(k,)} or {(k, k)}")
    T = T if T.ndim == 2 else np.eye(k) * T
    phi = _stack(T, loadings)
    prior = _read_prior(prior_mean, prior_cov, k)

    def system(Q: Floats) -> Stacked:
        sigma = diffuse_start(k)
        if prior:
            P = T @ prior[1] @ T.T + Q
            sigma = np.vstack([(P + P.T) / 2, T @ prior[0]])
        omega = Matrix.fixed(block_diagonal([Q, H]))
        return Stacked(phi, omega, frozen(sigma), Matrix.fixed(np.zeros(k + N)), names)

    if isinstance(transition_var, str) and transition_var == "estimate":
        Q, converged = estimate_transition_var(system(np.zeros((k, k))), values, loadings)
    else:
        Q, converged = read_covariance("transition_var", transition_var, k), True
    log_det, ssr, count = system(Q).plan().sums(values)
    if count == 0:
        raise ValueError("y is too short: no value is left after those that supply the prior")
    misfit = count * (math.log(2 * math.pi * ssr / count) + 1) if ssr else -math.inf
    return KalmanRegression(
        loglik=-(misfit + log_det) / 2,
        ssr=ssr,
        s2=ssr / count,
        transition_var=frozen(np.array(Q)),
        converged=converged,
        ssf=Ssf._of(system(Q)),
        _y=values.copy(),
        _labels=labels,
    )


@with_pandas_lock
def _sorted_by_name(value: Any, names: tuple[str, ...]) -> Any:
    """Sort a pandas argument that is labelled with the coefficients' names."""
    for axis, labels in enumerate(value.axes if is_pandas(value) else ()):
        if set(labels) == set(names):
            value = value.reindex(list(names), axis=axis)
    return value


def _read_loadings(
    x: Any, x_fixed: ArrayLike | None, y: Floats, labels: Labels
) -> tuple[Floats, tuple[str, ...]]:
    """Return x as (n, N, k), or as (N, k) if it is fixed; and the coefficients' names."""
    n, N = y.shape
    if (x is None) == (x_fixed is None):
        raise ValueError("give either x or x_fixed")
    if x_fixed is not None:
        fixed = np.atleast_2d(as_finite("x_fixed", x_fixed))
        if fixed.ndim != 2 or len(fixed) != N or fixed.size == 0:
            raise ValueError(f"x_fixed has shape {fixed.shape}; expected ({N}, k)")
        return fixed, Regressors(fixed).names
    if isinstance(x, np.ndarray) and x.ndim == 3:
        x = list(x.transpose(1, 0, 2))
    elif N == 1 and not (isinstance(x, list) and len(x) == 1 < n):
        x = [x]
    if not isinstance(x, list | tuple) or len(x) != N:
        raise ValueError(f"y has {N} columns, so x must be (n, {N}, k) or a list of {N} tables")
    x, rows = [Regressors(table) for table in x], Rows(n, "the rows of y", labels.index)
    if len({frozenset(table.names) for table in x}) == 1:
        columns = [(x[0].names, x[0].levels(x[0].names))] * N
    else:
        columns = [(table.names, table.levels(table.names)) for table in x]
    names = [dummy_names(*pair) for pair in columns]
    if len({len(table_names) for table_names in names}) > 1:
        raise ValueError(f"the tables in x have {[*map(len, names)]} columns; pad with zeros")
    tables = [
        np.nan_to_num(read_regressors(table, used, used, rows, ~np.isnan(column), levels))
        for table, (used, levels), column in zip(x, columns, y.T, strict=True)
    ]
    shared = names[0] if len(set(names)) == 1 else Regressors(tables[0]).names
    return np.stack(tables, axis=1), shared


def _stack(T: Floats, loadings: Floats) -> Matrix:
    (N, k), constant = loadings.shape[-2:], loadings.ndim == 2
    if constant:
        return Matrix.fixed(np.vstack([T, loadings]))
    rows = Matrix.over_time(loadings).placed((k + N, k), np.arange(k, k + N), np.arange(k))
    return replace(rows, constant=frozen(rows.constant + np.pad(T, [(0, N), (0, 0)])))


def _read_prior(
    mean: ArrayLike | None, cov: ArrayLike | None, k: int
) -> tuple[Floats, Floats] | None:
    if (mean is None) != (cov is None):
        raise ValueError("prior_mean and prior_cov go together")
    if mean is None:
        return None
    if len(b0 := as_vector("prior_mean", mean)) not in (1, k):
        raise ValueError(f"prior_mean has {len(b0)} values; expected {k}")
    return np.broadcast_to(b0, k), read_covariance("prior_cov", cov, k)
