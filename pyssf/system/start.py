"""Initial distributions, as sigma = [P; a']."""

import numpy as np

from pyssf._core.kernel import stationary_cov
from pyssf.inputs.numbers import Floats


def diffuse_start(m: int) -> Floats:
    """Mark every state as diffuse."""
    sigma = np.zeros((m + 1, m))
    sigma.ravel()[: m * m : m + 1] = -1
    return sigma


def stationary_start(T: Floats, Q: Floats, d: Floats | None = None) -> Floats:
    """Return the distribution that ``alpha = d + T alpha + N(0, Q)`` leaves unchanged."""
    P = stationary_cov(np.ascontiguousarray(T), np.ascontiguousarray(Q))
    if P is None or not np.isfinite(P).all():
        raise ValueError(
            f"there is no stationary start: the transition has the eigenvalue "
            f"{describe_root(largest_eigenvalue(T))}, and all must lie clearly inside "
            "the unit circle"
        )
    has_mean = d is not None and d.any()
    mean = np.linalg.solve(np.eye(len(T)) - T, np.asarray(d)) if has_mean else np.zeros(len(T))
    return np.vstack([P, mean])


def largest_eigenvalue(T: Floats) -> complex:
    """Find the eigenvalue of largest modulus."""
    eigenvalues = np.linalg.eigvals(T)
    return complex(eigenvalues[np.abs(eigenvalues).argmax()])


def describe_root(root: complex) -> str:
    """Format a root for a message."""
    return f"{root.real:.6g}" if root.imag == 0 else f"{root:.6g} (modulus {abs(root):.6g})"
