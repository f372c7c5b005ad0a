"""Predictions from several steps before. The layouts are pyssf's own."""

import numpy as np
from numpy.typing import ArrayLike

from pyssf.inputs.numbers import Floats, as_count
from pyssf.ox.likelihood import LOG_2PI
from pyssf.ox.model import OxModel, read_model
from pyssf.ox.moments import last_state
from pyssf.ox.outputs import returning


def _predictions(iMulti: int, y: Floats, model: OxModel) -> tuple[Floats, Floats]:
    """Return the means and covariances of the state over y; NaN where the origin is diffuse."""
    m, n, matrices = model.m, len(y), model.matrices
    filtered = model.plan(plain=True).track(y, 0, n, ("predicted_state",), True)
    a, P = np.array(filtered["predicted_state"]), np.array(filtered["predicted_state_cov"])
    a[~np.isfinite(P).all(axis=(1, 2))] = P[~np.isfinite(P).all(axis=(1, 2))] = np.nan
    phi, omega, delta = (
        part.between(0, n) for part in (matrices.phi, matrices.omega, matrices.delta)
    )
    T = phi[:-1, :m]
    for _ in range(min(as_count("iMulti", iMulti, 1), n) - 1):
        a[1:] = delta[:-1, :m] + (T @ a[:-1, :, None])[..., 0]
        P[1:] = omega[:-1, :m, :m] + T @ P[:-1] @ T.swapaxes(1, 2)
    both = np.concatenate([np.broadcast_to(np.eye(m), (n, m, m)), phi[:, m:]], axis=1)
    mean, cov = (both @ a[..., None])[..., 0], both @ P @ both.swapaxes(1, 2)
    mean[:, m:] += delta[:, m:]
    cov[:, m:, m:] += omega[:, m:, m:]
    return mean, cov


@returning("mState, mEst", at=1)
def SsfMomentEstMulti(iMulti: int, mYt: ArrayLike, *ssf: ArrayLike | None) -> tuple[Floats, Floats]:
    """Return ``mState, mEst`` as ST_PRED does, but from the data up to `iMulti` times before.

    While the state at that origin is diffuse, the means are NaN and the variances inf.
    """
    model = read_model(ssf, True)
    mean, cov = _predictions(iMulti, y := model.data(mYt), model)
    var = np.nan_to_num(np.diagonal(cov, axis1=1, axis2=2), nan=np.inf)
    return last_state(model, y), np.vstack([mean.T, var.T])


@returning("dLik, dVar", at=0)
def SsfLikMulti(iMulti: int, mYt: ArrayLike, *ssf: ArrayLike | None) -> tuple[float, float]:
    """Return ``dLik, dVar`` of the errors of `SsfMomentEstMulti`, as if they were independent."""
    model = read_model(ssf, True)
    mean, cov = _predictions(iMulti, y := model.data(mYt), model)
    errors = y - mean[:, model.m :]
    if not (count := (is_used := ~np.isnan(errors)).sum()):
        raise ValueError("mYt has no prediction errors beyond those of the diffuse start")
    F = np.where(
        is_used[:, None] & is_used[..., None], cov[:, model.m :, model.m :], np.eye(model.N)
    )
    root = np.linalg.cholesky(F)
    squares = (np.linalg.solve(root, np.nan_to_num(errors)[..., None]) ** 2).sum()
    log_det = 2 * np.log(np.diagonal(root, axis1=1, axis2=2)).sum()
    return float(-(count * LOG_2PI + log_det + squares) / 2), float(squares / count)
