"""Replace many noisy series by as few as the states they load on (Jungbacker and Koopman 2015)."""

from dataclasses import replace

import numpy as np

from pyssf.inputs.numbers import Floats
from pyssf.multivariate.whole import stacked
from pyssf.system.matrix import Matrix
from pyssf.system.stacked import Stacked

NO_PIVOT = 1e-11  # of a state's information before the others' is taken out: rounding error


def collapsed(
    dynamics: tuple[Floats, Floats, Floats], Z: Floats, h: Floats, y: Floats
) -> tuple[Stacked, Floats, float]:
    """Return a system and data with the same smoothed states, and what their likelihood lacks.

    The system is T, Q, P, Z and a diagonal H. At each time, the noisy series become the rows of the
    Cholesky factor of ``[Z y]' H^-1 [Z y]``, with variance 1.
    """
    (T, Q, P), noisy = dynamics, h > 0
    loaded = np.flatnonzero(Z[noisy].any(axis=0))
    k, n = len(loaded), len(y)
    if noisy.sum() <= 2 * k or k == 0:
        return stacked(T, Z, (Q, h), P), y, 0.0
    seen, z = ~np.isnan(y[:, noisy]), Z[np.ix_(noisy, loaded)]
    values = np.where(seen, y[:, noisy], 0)
    G = np.empty((n, k, k + 1))
    G[..., :k] = ((seen / h[noisy]) @ (z[:, :, None] * z[:, None]).reshape(-1, k * k)).reshape(
        n, k, k
    )
    G[..., k] = (values / h[noisy]) @ z
    least = NO_PIVOT * np.diagonal(G, axis1=1, axis2=2)
    for j in range(k):
        pivot = np.where(G[:, j, j] > least[:, j], G[:, j, j], np.inf)
        G[:, j, j:] /= np.sqrt(pivot)[:, None]
        G[:, j + 1 :, j + 1 :] -= G[:, j, j + 1 : k, None] * G[:, j, None, j + 1 :]
    is_row = np.diagonal(G, axis1=1, axis2=2) > 0
    squares = (values**2 @ (1 / h[noisy]) - (G[..., k] ** 2).sum(axis=1)).sum()
    log_det = seen.sum(axis=0) @ np.log(2 * np.pi * h[noisy]) - is_row.sum() * np.log(2 * np.pi)

    Z = np.vstack([np.zeros((k, len(T))), Z[~noisy]])
    system, (rows, columns) = (
        stacked(T, Z, (Q, (np.arange(len(Z)) < k).astype(float)), P),
        np.triu_indices(k),
    )
    index = system.phi.index.copy()
    index[len(T) + rows, loaded[columns]] = np.arange(len(rows))
    phi = Matrix(system.phi.constant, index, G[:, rows, columns])
    y = np.hstack([np.where(is_row, G[..., k], np.nan), y[:, ~noisy]])
    return replace(system, phi=phi), y, float(-(squares + log_det) / 2)
