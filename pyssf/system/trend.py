"""Trends: random walks and their sums."""

import numpy as np

from pyssf._limits import check_dimensions
from pyssf.inputs.numbers import as_count, as_variance
from pyssf.system.blocks import cached_if_small, one_series, unit_vector, with_noise
from pyssf.system.ssf import Ssf


@cached_if_small
def _fixed_trend(m: int) -> Ssf:
    names = ["level", "slope", *(f"difference{order}" for order in range(2, m))][:m]
    return one_series(np.eye(m) + np.eye(m, k=1), unit_vector(m), np.zeros((m, m)), names)


def _trend(variances: list[float], irregular_var: float) -> Ssf:
    """Each state is a random walk that the next one drives."""
    m = len(variances)
    omega = np.zeros((m + 1, m + 1))
    for j, variance in enumerate([*variances, as_variance("irregular_var", irregular_var)]):
        omega[j, j] = variance
    return with_noise(_fixed_trend(m), omega)


def ssf_local_level(level_var: float, irregular_var: float = 0.0) -> Ssf:
    """Build a random walk, observed with noise.

    Parameters
    ----------
    level_var : float
        The variance of the level's steps.
    irregular_var : float
        The variance of the observation noise.

    Returns
    -------
    Ssf
        With the diffuse state "level".
    """
    return _trend([as_variance("level_var", level_var)], irregular_var)


def ssf_local_trend(level_var: float, slope_var: float, irregular_var: float = 0.0) -> Ssf:
    """Build a local linear trend: ``level += slope + noise`` and ``slope += noise``.

    Parameters
    ----------
    level_var, slope_var : float
        The variances of the two noises.
    irregular_var : float
        The variance of the observation noise.

    Returns
    -------
    Ssf
        With the diffuse states "level" and "slope".
    """
    variances = [as_variance("level_var", level_var), as_variance("slope_var", slope_var)]
    return _trend(variances, irregular_var)


def ssf_smooth_trend(slope_var: float, irregular_var: float = 0.0, *, order: int = 2) -> Ssf:
    """Build an integrated random walk: a trend whose difference of some order is white noise.

    With order 2, the smoothed level is the Hodrick-Prescott trend for the smoothing parameter
    ``irregular_var / slope_var``.

    Parameters
    ----------
    slope_var : float
        The variance of that difference.
    irregular_var : float
        The variance of the observation noise.
    order : int
        The order of the difference, and the number of states.

    Returns
    -------
    Ssf
        With the diffuse states "level", "slope", "difference2", ...
    """
    order = as_count("order", order, 1)
    check_dimensions(order)
    return _trend([0.0] * (order - 1) + [as_variance("slope_var", slope_var)], irregular_var)
