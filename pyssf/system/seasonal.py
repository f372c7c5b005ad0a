"""Seasonal components."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyssf._limits import check_dimensions
from pyssf.inputs.numbers import Floats, as_count, as_number, as_variance, as_variances
from pyssf.system.blocks import (
    block_diagonal,
    cached_if_small,
    companion,
    one_series,
    rotation,
    unit_vector,
    with_lags,
    with_noise,
)
from pyssf.system.ssf import Ssf
from pyssf.system.start import diffuse_start

KINDS = ("dummy", "trigonometric", "harrison_stevens", "lag", "parallel", "baysea")


def ssf_seasonal(
    period: float,
    var: ArrayLike,
    kind: str = "dummy",
    *,
    harmonics: int | Sequence[int] | None = None,
    ar: float | None = None,
) -> Ssf:
    """Build a seasonal component S, with a diffuse start. B is the lag operator, s the period.

    Parameters
    ----------
    period : float
        At least 2; a whole number, except for the trigonometric and parallel kinds.
    var : float
        The variance of the disturbances. The trigonometric and parallel kinds also take one for
        each harmonic.
    kind : str
        - "dummy": the sum of s consecutive values is white noise.
        - "trigonometric": a sum of harmonics, each a pair of rotating random walks.
        - "harrison_stevens": s effects walk at random, and always sum to zero.
        - "lag": ``(1 - B^s) S`` is white noise, and the first s values sum to zero.
        - "parallel": a sum of harmonics, with ``(1 - 2 cos(2 pi j / s) B + B^2) S_j`` white noise.
        - "baysea": ``(1 - ar B)`` times the sum of s consecutive values is white noise. That sum
          starts from its stationary distribution, unless ar is 1.
    harmonics : int or sequence of int, optional
        How many harmonics to keep, from the slowest, or which; by default all ``period // 2``.
    ar : float, optional
        The coefficient of the baysea kind, between 0 and 1.

    Returns
    -------
    Ssf
    """
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}; got {kind!r}")
    if (ar is None) == (kind == "baysea"):
        raise ValueError('ar must be given with kind="baysea", and only then')
    if kind in ("trigonometric", "parallel"):
        return _sum_of_harmonics(as_number("period", period), var, kind, harmonics)
    if harmonics is not None:
        raise ValueError('harmonics applies to the kinds "trigonometric" and "parallel" only')

    s, variance = as_count(f"the period of a {kind} seasonal", period, 2), as_variance("var", var)
    check_dimensions(s - 1)
    if kind == "baysea":
        return _baysea(s, variance, as_number("ar", ar))
    unit = _of_unit_variance(s, kind)
    return with_noise(unit, variance * unit._matrices.omega.constant)


@cached_if_small
def _of_unit_variance(s: int, kind: str) -> Ssf:
    return {"dummy": _dummy, "harrison_stevens": _harrison_stevens, "lag": _lag}[kind](s)


def _dummy(s: int) -> Ssf:
    first, T = unit_vector(s - 1), companion(np.full(s - 1, -1.0))
    return one_series(T, first, np.diag(first), with_lags("seasonal", s - 1))


def _with_sum_state(
    seasons: Floats, names: list[str], row: int, ar: float, var: float, P: float
) -> Ssf:
    """Add a last state, the sum of s consecutive values, which is an AR(1) that starts at P."""
    s = len(seasons) + 1
    T = block_diagonal([seasons, np.array([[ar]])])
    T[row, -1] = 1
    sigma = diffuse_start(s)
    sigma[s - 1, s - 1] = P
    Q = np.diag(var * unit_vector(s, -1))
    return one_series(T, unit_vector(s), Q, [*names, "seasonal_sum"], sigma=sigma)


def _baysea(s: int, var: float, ar: float) -> Ssf:
    if not 0 <= ar <= 1:
        raise ValueError(f"ar must lie between 0 and 1, got {ar:g}")
    # Were the sum diffuse, the likelihood would grow without bound as ar went to 0.
    P = var / ((1 - ar) * (1 + ar)) if ar < 1 else -1
    return _with_sum_state(
        companion(np.full(s - 1, -1.0)), with_lags("seasonal", s - 1), 0, ar, var, P
    )


def _coming_seasons(s: int) -> tuple[Floats, list[str]]:
    """T and names for (S[t], ..., S[t+s-2]), where the next season makes the sum zero."""
    T = np.eye(s - 1, k=1)
    T[-1] = -1
    return T, ["seasonal"] + [f"seasonal_lead{lead}" for lead in range(1, s - 1)]


def _harrison_stevens(s: int) -> Ssf:
    T, names = _coming_seasons(s)
    return one_series(T, unit_vector(s - 1), (s * np.eye(s - 1) - 1) / (s - 1), names)


def _lag(s: int) -> Ssf:
    return _with_sum_state(*_coming_seasons(s), row=s - 2, ar=1, var=1, P=0)


def read_harmonics(period: float, harmonics: Any) -> tuple[int, ...]:
    """Return the numbers of the harmonics, given a count, the numbers themselves, or None."""
    if period < 2:
        raise ValueError(f"period must be at least 2, got {period:g}")
    most = int(period // 2)
    if np.ndim(harmonics) == 0:
        chosen: Sequence[int] = range(
            1, 1 + (most if harmonics is None else as_count("harmonics", harmonics, 1))
        )
    else:
        chosen = sorted({as_count("a harmonic", j, 1) for j in harmonics})
        if not chosen or chosen != list(harmonics):
            raise ValueError(f"harmonics must be a count, or rising numbers; got {harmonics}")
    if chosen[-1] > most:
        raise ValueError(
            f"harmonics must be at most {most} for period {period:g}, got {chosen[-1]}"
        )
    check_dimensions(2 * len(chosen) - (2 * chosen[-1] == period))
    return tuple(chosen)


def _sum_of_harmonics(
    period: float, var: ArrayLike, kind: str, harmonics: int | Sequence[int] | None
) -> Ssf:
    chosen = read_harmonics(period, harmonics)
    blocks, loadings, noise, names = [], [], [], []
    for j, variance in zip(chosen, as_variances("var", var, len(chosen)), strict=True):
        name, turn = f"seasonal{j}", rotation(j / period)
        if 2 * j == period:
            blocks.append(turn[:1, :1])
            noise += [variance]
            names += [name]
        elif kind == "trigonometric":
            blocks.append(turn)
            noise += [variance, variance]
            names += [name, f"{name}*"]
        else:
            blocks.append(companion(np.array([2 * turn[0, 0], -1])))
            noise += [variance, 0.0]
            names += with_lags(name, 2)
        loadings.append(unit_vector(len(blocks[-1])))
    return one_series(block_diagonal(blocks), np.concatenate(loadings), np.diag(noise), names)
