"""Regression, with the coefficients as states."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pyssf._limits import check_dimensions
from pyssf.inputs.covariances import read_covariance
from pyssf.inputs.numbers import as_variance, require_finite
from pyssf.inputs.regressors import Regressors
from pyssf.system.blocks import block_diagonal
from pyssf.system.ssf import Ssf

if TYPE_CHECKING:
    import pandas as pd


def ssf_regression(x: ArrayLike, coef_var: ArrayLike = 0.0, irregular_var: float = 0.0) -> Ssf:
    """Build ``y[t] = x[t] @ coefficients[t] + irregular``. No constant is added.

    Parameters
    ----------
    x : (n,) or (n, k)
        The regressors, matched to y by position. Rows beyond the end of y serve forecasts.
        Categories become dummies.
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
    table = Regressors(x)
    columns, names = table.as_numbers()
    require_finite("x", columns[:, 0] if np.ndim(table.source) == 1 == len(names) else columns)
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
        state_names=names,
    )
    return Ssf._of(replace(system._matrices, dates=_dates(table.index)))


def _dates(index: "pd.Index | None") -> "pd.Index | None":
    if index is None:
        return None
    from pyssf.inputs.dates import as_times, is_dated

    index = as_times(index)
    return index if is_dated(index) else None
