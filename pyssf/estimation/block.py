"""The record that every component yields: matrices, names, and how parameters enter them."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from pyssf.system.regression import ssf_regression
from pyssf.system.ssf import Ssf

OBSERVATION = -1  # the row of y in phi and omega

# A damping stays this far from 1, where no stationary start exists.
MOST_DAMPING = 1 - 1e-6


@dataclass(frozen=True)
class Parameter:
    """One number to estimate, unless it has a value. csrc/ssf_fit.h explains the other fields."""

    name: str
    kind: Literal["variance", "bounded", "period", "ar", "ma", "coefficient"]
    value: float | None = None
    lower: float = -math.inf
    upper: float = math.inf
    gain: float = 1.0
    growth: float = 0.0
    damping: str | None = None
    lag: int = 0
    state: int | None = None  # that a coefficient is, or whose regressor scales a variance
    cov: str | int = "full"  # what a variance becomes for several series; or a rank


def variance(
    name: str,
    value: float | None,
    *,
    gain: float = 1.0,
    growth: float = 0.0,
    damping: str | None = None,
    state: int | None = None,
) -> Parameter:
    """Declare a variance that adds about ``gain * n**growth`` times itself to that of y[n]."""
    return Parameter(name, "variance", value, 0.0, math.inf, gain, growth, damping, state=state)


def damping(name: str, value: float | None) -> Parameter:
    """Declare a factor from 0 up to nearly 1."""
    return Parameter(name, "bounded", value, 0.0, max(MOST_DAMPING, value or 0.0))


@dataclass(frozen=True)
class Term:
    """Add `coefficients` times the product of the factors to some cells.

    A factor is a parameter's name; or, for a period, "cos " or "sin " and its name.
    """

    matrix: Literal["phi", "omega"]
    rows: ArrayLike
    columns: ArrayLike
    factors: tuple[str, ...]
    coefficients: ArrayLike = 1.0


def scaled_noise(name: str, unit: Ssf) -> Term:
    """Let a variance scale the state noise of a system that was built with that variance at 1."""
    Q = unit.omega[:-1, :-1]
    rows, columns = np.nonzero(Q)
    return Term("omega", rows, columns, (name,), Q[rows, columns])


def renamed(system: Ssf, stem: str, name: str) -> Ssf:
    """Replace the stem of a system's state names."""
    return _with_names(system, [old.replace(stem, name, 1) for old in system.state_names])


def regression_states(names: tuple[str, ...]) -> Ssf:
    """Return the skeleton of fixed, diffuse coefficients."""
    return _with_names(ssf_regression(np.zeros((1, len(names)))), list(names))


def _with_names(system: Ssf, names: list[str]) -> Ssf:
    phi = system.phi.reshape(system.phi.shape[-2:])
    return Ssf(phi, system.omega, system.sigma, state_names=names)


@dataclass(frozen=True, kw_only=True)
class Block:
    """One component's share of a model. States count from the block's first.

    Attributes
    ----------
    skeleton
        The matrices with every term left out; None if there are no states.
    stationary
        States that start from their stationary distribution.
    regressors
        Whether each state's loading is a column of data.
    in_y_units
        Whether all states are measured as y is.
    parts
        The summands of y by name, each with the states that make it up.
    shown
        Other states to report by name, such as a slope.
    coefficients
        The states to report as regression coefficients.
    """

    skeleton: Ssf | None
    parameters: list[Parameter] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    stationary: range = range(0)
    regressors: bool = False
    in_y_units: bool = False
    parts: dict[str, range] = field(default_factory=dict)
    shown: dict[str, int] = field(default_factory=dict)
    coefficients: dict[str, int] = field(default_factory=dict)
