"""Regression, with the coefficients as states."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyssf._limits import check_dimensions
from pyssf.inputs.covariances import read_covariance
from pyssf.inputs.numbers import as_finite, as_variance, is_pandas
from pyssf.inputs.regressors import own_names
from pyssf.system.blocks import block_diagonal
from pyssf.system.ssf import Ssf


def ssf_regression(x: ArrayLike, coef_var: ArrayLike = 0.0, irregular_var: float = 0.0) -> Ssf:
    """Build ``y[t] = x[t] @ coefficients[t] + irregular``. No constant is added.

    Parameters
    ----------
    x : (n,) or (n, k)
        The regressors, matched to y by position. Rows beyond the end of y serve forecasts.
    coef_var : float, (k,) or (k, k)
        The variances, or the covariance matrix, of the coefficients' random steps. With 0 they
        are fixed.
    irregular_var : float
        The variance of the observation noise.

    Returns
    -------
    Ssf
        With a diffuse state for each coefficient, named after the columns of x or "x0", "x1", ...
    """
    columns = as_finite("x", x)
    if columns.ndim not in (1, 2) or columns.size == 0:
        raise ValueError(f"x has shape {columns.shape}; expected (n,) or (n, k), with n, k >= 1")
    columns = columns.reshape(len(columns), -1)
    k = columns.shape[1]
    check_dimensions(k)
    index = np.vstack([np.full((k, k), -1), np.arange(k)])
    noise = [
        read_covariance("coef_var", coef_var, k),
        np.array([[as_variance("irregular_var", irregular_var)]]),
    ]
    system = Ssf(
        np.eye(k + 1, k),
        block_diagonal(noise),
        phi_index=index,
        data=columns,
        state_names=own_names(x) or [f"x{j}" for j in range(k)],
    )
    return Ssf._of(replace(system._matrices, dates=_dates(x)))


def _dates(x: Any) -> Any:
    if not is_pandas(x):
        return None
    from pyssf.inputs.dates import as_times, is_dated

    index = as_times(x.index)
    return index if is_dated(index) else None
