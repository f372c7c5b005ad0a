"""Systems in continuous time, observed at uneven times."""

import numpy as np
from numpy.typing import ArrayLike

from pyssf._limits import check_bytes, check_dimensions
from pyssf.inputs.covariances import read_covariance
from pyssf.inputs.numbers import Floats, as_finite, as_variance, as_vector
from pyssf.system.ssf import Ssf
from pyssf.system.start import stationary_start

# Steps are halved until the drift changes the state by at most this share, so that the series for
# the noise, which goes twice as fast, is below eps after EXTRA_TERMS terms.
SHORT_STEP = 0.25
EXTRA_TERMS = 18


def ssf_continuous(
    times: ArrayLike,
    drift: ArrayLike,
    diffusion_var: ArrayLike,
    loading: ArrayLike | None = None,
    irregular_var: ArrayLike = 0.0,
    *,
    sigma: ArrayLike | None = None,
    state_names: list[str] | None = None,
) -> Ssf:
    """Discretise ``dx = drift x dt + dW`` exactly, for ``y[i] = loading x(times[i]) + irregular``.

    Parameters
    ----------
    times : (n,)
        The time of each row of y, as numbers that do not fall. Further times serve forecasts; to
        estimate x between observations, add the time with a missing y.
    drift : (m, m)
        The drift matrix.
    diffusion_var : (m,) or (m, m)
        The variances, or the covariance matrix, of dW per unit of time.
    loading : (m,) or (N, m), optional
        By default y observes the first state.
    irregular_var : float, (N,) or (N, N)
        The variances, or the covariance matrix, of the observation noise.
    sigma : (m + 1, m), optional
        The start, as in `Ssf`. By default it is stationary if every eigenvalue of `drift` has a
        negative real part, and otherwise diffuse.
    state_names : list of str, optional
        Labels for results and messages.

    Returns
    -------
    Ssf
    """
    A = np.atleast_2d(as_finite("drift", drift))
    m = len(A)
    if A.shape != (m, m) or m == 0:
        raise ValueError(f"drift has shape {A.shape}; expected a square matrix")
    Z = np.eye(1, m) if loading is None else np.atleast_2d(as_finite("loading", loading))
    if Z.shape[1:] != (m,) or len(Z) == 0:
        raise ValueError(f"loading has shape {Z.shape}; expected ({m},) or (N, {m})")
    N = len(Z)
    check_dimensions(m, N)
    W, H = (
        read_covariance("diffusion_var", diffusion_var, m),
        read_covariance("irregular_var", irregular_var, N),
    )
    gaps, gap_of_row = np.unique(_gaps(times), return_inverse=True)
    n = len(gap_of_row)
    check_bytes(32 * n * (m + N) ** 2, "the matrices at all times")

    T, Q = _discretise(A, W, gaps)
    phi, omega = np.zeros((n, m + N, m)), np.zeros((n, m + N, m + N))
    phi[:, :m], phi[:, m:] = T[gap_of_row], Z
    omega[:, :m, :m], omega[:, m:, m:] = Q[gap_of_row], H
    start = _default_start(A, W) if sigma is None else sigma
    return Ssf(phi, omega, start, state_names=state_names)


def ssf_spline(times: ArrayLike, var: float, irregular_var: float = 1.0) -> Ssf:
    """Build the system whose smoothed level is the cubic smoothing spline.

    The spline f minimises ``sum((y - f)**2) + irregular_var / var * integral(f''**2)``.

    Parameters
    ----------
    times : (n,)
        The abscissa of each row of y, as numbers that do not fall. Ties are allowed.
    var : float
        The variance of the slope's change per unit of time.
    irregular_var : float
        The variance of the observation noise.

    Returns
    -------
    Ssf
        With the diffuse states "level" and "slope".
    """
    return ssf_continuous(
        times,
        drift=[[0, 1], [0, 0]],
        diffusion_var=[0, as_variance("var", var)],
        irregular_var=irregular_var,
        state_names=["level", "slope"],
    )


def _gaps(times: ArrayLike) -> Floats:
    """Return the step after each time. The last leads nowhere, so it is 0."""
    if np.asarray(times).dtype.kind in "mM":
        raise ValueError(
            "times must be numbers, in the unit that the variances refer to; convert dates with, "
            "for example, (dates - dates[0]) / np.timedelta64(1, 'D')"
        )
    points = as_vector("times", times)
    if len(points) == 0:
        raise ValueError("times is empty; expected one time for each row of y")
    gaps = np.diff(points, append=points[-1])
    if (gaps < 0).any():
        at = (gaps < 0).argmax()
        raise ValueError(
            f"times must not fall, but times[{at + 1}] is {points[at + 1]:g} after {points[at]:g}"
        )
    return gaps


def _discretise(A: Floats, W: Floats, gaps: Floats) -> tuple[Floats, Floats]:
    """Return T = exp(A g) and Q = the integral of exp(A s) W exp(A s)' up to g, for each gap g.

    Power series on a short step, then doubling: Q(2h) = Q(h) + T(h) Q(h) T(h)'. Unlike the
    exponential of Van Loan's block matrix, this neither overflows over long gaps nor loses the
    small entries of Q over short ones, and it does not depend on the states' units.
    """
    rate = np.abs(np.linalg.eigvals(np.abs(A))).max()
    halvings = np.maximum(np.frexp(gaps * rate / SHORT_STEP)[1], 0)
    steps = np.ldexp(gaps, -halvings)
    longest = steps.max() or 1.0

    # The terms for the longest step; T' = A T and Q' = A Q + Q A' + W.
    T_terms, Q_terms = [np.eye(len(A)), A * longest], [np.zeros_like(W), W * longest]
    for power in range(2, 2 * len(A) + EXTRA_TERMS):
        half = A @ Q_terms[-1] * (longest / power)
        Q_terms.append(half + half.T)
        T_terms.append(A @ T_terms[-1] * (longest / power))
    shares = (steps / longest)[:, None, None]
    T, Q = np.zeros((2, len(gaps), *A.shape))
    for T_term, Q_term in zip(T_terms[::-1], Q_terms[::-1], strict=True):
        T, Q = T * shares + T_term, Q * shares + Q_term

    with np.errstate(over="ignore", invalid="ignore"):
        for done in range(halvings.max()):
            short = halvings > done
            Q[short] += T[short] @ Q[short] @ np.swapaxes(T[short], 1, 2)
            T[short] = T[short] @ T[short]
    if not (np.isfinite(T).all() and np.isfinite(Q).all()):
        raise ValueError(f"drift makes the state overflow within a gap of {gaps.max():g}")
    return T, Q


def _default_start(A: Floats, W: Floats) -> Floats | None:
    eigenvalues = np.linalg.eigvals(A)
    if eigenvalues.real.max() >= 0:
        return None
    T, Q = _discretise(A, W, np.array([1 / np.abs(eigenvalues).max()]))
    try:
        return stationary_start(T[0], Q[0])
    except ValueError:  # a real part that is negative by rounding error only
        return None
