"""The weight of each observation in the estimates at one time."""

import numpy as np

from pyssf._core.kernel import Plan
from pyssf.inputs.numbers import Floats


def find_weights(plan: Plan, seen: Floats, t: int, Z: Floats) -> tuple[Floats, Floats]:
    """Return d E[alpha[t]] / d y, (n, m, N), and the same for the signals, (n, N, N).

    Both condition on the values where `seen` is not NaN. What is still diffuse has NaN weights.
    """
    zeros = seen * 0
    state, is_identified = plan.weights(zeros, t)
    signal = Z @ state
    if not is_identified:
        is_diffuse = np.isinf(plan.smooth(zeros)["state_var"][t])
        state[:, is_diffuse] = signal[:, Z[:, is_diffuse].any(axis=1)] = np.nan
    return state, signal
