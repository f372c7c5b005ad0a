"""A fast series that is observed only through weighted sums over longer periods."""

import numpy as np

from pyssf.inputs.numbers import Floats, Marks, frozen
from pyssf.system.matrix import Matrix
from pyssf.system.stacked import Stacked


def with_running_total(fast: Stacked, weights: Floats, is_first: Marks) -> Stacked:
    """Turn a noiseless system of one series into that of its total so far, and the series itself.

    A last state c holds the total before each time, and starts again where `is_first`:
    ``total = c + w z'alpha``, and the next c is that total or 0.
    """
    n, m = len(weights), fast.n_states
    fast_phi, phi = fast.phi.between(0, n), np.zeros((n, m + 3, m + 1))
    phi[:, :m, :m], phi[:, m + 2, :m] = fast_phi[:, :m], fast_phi[:, m]
    phi[:, m + 1] = np.column_stack([weights[:, None] * fast_phi[:, m], np.ones(n)])
    phi[:-1, m] = phi[:-1, m + 1] * ~is_first[1:, None]
    omega, sigma = np.zeros((m + 3, m + 3)), np.zeros((m + 2, m + 1))
    omega[:m, :m] = fast.omega.constant[:m, :m]
    sigma[:m, :m], sigma[-1, :m] = fast.sigma[:m], fast.sigma[m]
    return Stacked(
        Matrix.over_time(phi),
        Matrix.fixed(omega),
        frozen(sigma),
        Matrix.fixed(np.zeros(m + 3)),
        (*fast.state_names, "total"),
    )


def as_observations(totals: Floats) -> Floats:
    """Add the column of the fast series, which is never observed."""
    return np.column_stack([totals, np.full(len(totals), np.nan)])


def random_walk(loadings: Floats) -> Stacked:
    """Return Denton's system: a diffuse random walk, times known numbers."""
    phi = Matrix.over_time(np.column_stack([np.ones(len(loadings)), loadings])[..., None])
    omega, sigma = Matrix.fixed(np.diag([1.0, 0])), frozen(np.array([[-1.0], [0]]))
    return Stacked(phi, omega, sigma, Matrix.fixed(np.zeros(2)), ("level",))
