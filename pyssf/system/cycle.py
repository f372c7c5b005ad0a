"""The stochastic cycle."""

import numpy as np

from pyssf.inputs.numbers import as_number, as_variance
from pyssf.system.blocks import one_series, rotation
from pyssf.system.ssf import Ssf


def ssf_cycle(period: float, damping: float, var: float) -> Ssf:
    """Build a stochastic cycle: two states that turn by ``2 pi / period`` and shrink each step.

    Parameters
    ----------
    period : float
        The length of the cycle in steps, at least 2.
    damping : float
        Between 0 and 1. Below 1 the cycle starts from its stationary distribution, with variance
        ``var / (1 - damping**2)``; at 1 it starts diffuse.
    var : float
        The variance of each state's disturbance.

    Returns
    -------
    Ssf
        With the states "cycle" and "cycle*".
    """
    period, damping = as_number("period", period), as_number("damping", damping)
    if period < 2:
        raise ValueError(f"period must be at least 2, got {period:g}")
    if not 0 <= damping <= 1:
        raise ValueError(f"damping must lie between 0 and 1, got {damping:g}")
    Q = as_variance("var", var) * np.eye(2)
    sigma = np.vstack([Q / ((1 - damping) * (1 + damping)), np.zeros(2)]) if damping < 1 else None
    return one_series(damping * rotation(1 / period), [1, 0], Q, ["cycle", "cycle*"], sigma=sigma)
