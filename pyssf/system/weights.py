"""The weight of each observation in the estimate of a state."""

from dataclasses import replace

import numpy as np

from pyssf.inputs.numbers import Floats
from pyssf.system.matrix import Matrix
from pyssf.system.stacked import Stacked


def state_weights(matrices: Stacked, seen: Floats, t: int) -> Floats:
    """Return d E[alpha[t]] / d y, as (n, m, N), given the values where `seen` is not NaN.

    Observe one state at t, as an extra series with the value 1, while y and all means are 0. The
    likelihood's slope in y is then minus the weights, times its slope in the extra value.
    """
    (n, N), m = seen.shape, matrices.n_states
    y = np.column_stack([seen * 0, np.where(np.arange(n) == t, 1, np.nan)])
    variances = matrices.plan().smooth(y[:, :N])["state_var"][t]
    sigma, rows, total = np.vstack([matrices.sigma[:m], np.zeros(m)]), np.arange(m + N), m + N + 1
    phi = matrices.phi.placed((total, m), rows, np.arange(m))
    omega = matrices.omega.placed((total, total), rows, rows)
    weights = np.full((n, m, N), np.nan)
    for j in np.flatnonzero(np.isfinite(variances)):
        loading, noise = np.array(phi.constant), np.array(omega.constant)
        loading[-1, j], noise[-1, -1] = 1, variances[j] or omega.constant.max() or 1
        probed = Stacked(
            replace(phi, constant=loading),
            replace(omega, constant=noise),
            sigma,
            Matrix.fixed(np.zeros(total)),
            matrices.state_names,
        )
        slope = probed.plan(quiet=True, plain=True).shocks(y)["slope"][:, m:]
        weights[:, j] = 0 - slope[:, :N] / slope[t, N]
    return weights
