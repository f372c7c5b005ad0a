"""The posterior mode of a signal that is observed through a family, and the likelihood around it.

Newton's step is a smoother pass over pseudo-observations ``theta + slope / weight`` with variances
``1 / weight`` (Durbin and Koopman 2012, chapters 10 and 11).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pyssf.estimation.families import FAMILIES, Family, StudentT
from pyssf.inputs.numbers import Floats
from pyssf.system.matrix import Matrix
from pyssf.system.stacked import Stacked

MOST_STEPS = 500
# The mode is found when no signal moves by more than the first share of its unit; or by more than
# the second, once rounding error keeps the steps from shrinking.
SETTLED, STALLED = (1e-12, 1e-9), 1e-6  # for counts, and for t noise
# No data leave a log rate or log odds this variance, unless they drive it to infinity.
RUNAWAY_VARIANCE = 1e6


@dataclass(frozen=True, eq=False)
class Observed:
    """A whole series, (n,), with its regressors and sizes, and how to integrate over its signal."""

    family: str
    y: Floats
    x: Floats | None
    size: Floats
    usual_size: float | None  # for later times; None if sizes vary
    draws: int
    seed: int

    @cached_property
    def seen(self) -> NDArray[np.intp]:
        """The times whose value says something."""
        return np.flatnonzero(~np.isnan(self.y) & (self.size > 0))

    def distribution(self, params: Mapping[str, float]) -> Family:
        """Return the family at those times."""
        return FAMILIES[self.family](self.size[self.seen], params)


@dataclass(frozen=True, eq=False)
class StandIn:
    """A Gaussian system and data whose smoothed signal is `theta`; the rest is at seen times."""

    observed: Observed
    family: Family
    matrices: Stacked
    pseudo: Floats  # (n, 1)
    theta: Floats
    var: Floats  # of the pseudo-observations
    log_ratio: float | None = None  # of the true likelihood to this one; by default Laplace's

    def log_ratios(self, theta: Floats) -> Floats:
        """Return the log of the true density of y over the approximating one."""
        seen = self.observed.seen
        if not self.var.any():  # there is no noise to approximate
            return np.zeros(theta.shape)
        normal = log_normal(self.pseudo[seen, 0] - theta, self.var)
        return self.family.log_density(self.observed.y[seen], theta) - normal

    def loglik(self) -> tuple[float, int]:
        """Return the approximate log-likelihood, and the observations in it."""
        loglik, count = self.matrices.plan(quiet=True, plain=True).loglik_and_count(self.pseudo)
        at_centre = self.log_ratios(self.theta).sum() if self.log_ratio is None else self.log_ratio
        return loglik + float(at_centre), count

    def importance_sample(self) -> tuple[float, Floats, Floats]:
        """Return the log-likelihood, draws of the states in antithetic pairs, and their weights."""
        plan, observed = self.matrices.plan(quiet=True, plain=True), self.observed
        rng, n_pairs = np.random.default_rng(observed.seed), observed.draws // 2
        drawn = plan.draw(self.pseudo, len(self.pseudo), n_pairs, rng, False)
        signal = drawn["signal"][:, observed.seen, 0]
        with np.errstate(over="ignore", invalid="ignore"):
            ratios = self.log_ratios(np.concatenate([signal, 2 * self.theta - signal]))
        logs = np.nan_to_num(ratios.sum(axis=1), nan=-np.inf)
        weights = np.exp(logs - logs.max())
        loglik = plan.loglik_and_count(self.pseudo)[0] + logs.max() + math.log(weights.mean())
        mirrored = 2 * plan.smooth(self.pseudo)["state"] - drawn["state"]
        return float(loglik), np.concatenate([drawn["state"], mirrored]), weights / weights.sum()


def log_normal(error: Floats, var: Floats) -> Floats:
    """Return the log density of N(0, var)."""
    return np.asarray(-(np.log(2 * np.pi * var) + error**2 / var) / 2)


def shocks_of_noise(
    matrices: Stacked, pseudo: Floats, seen: NDArray[np.intp]
) -> tuple[Floats, Floats]:
    """Return each value's error given all others, over its variance; and one over that variance."""
    shocks = matrices.plan(quiet=True, plain=True).shocks(pseudo)
    return shocks["slope"][seen, -1], shocks["information"][seen, -1]


def with_noise(
    signal: Stacked, observed: Observed, values: Floats, var: Floats
) -> tuple[Stacked, Floats]:
    """Return the system and the data of pseudo-observations at the seen times."""
    pseudo, noise = np.full((len(observed.y), 1), np.nan), np.full((len(observed.y), 1), var.min())
    pseudo[observed.seen, 0], noise[observed.seen, 0] = values, var
    constant, index = signal.omega.constant.copy(), signal.omega.index.copy()
    constant[-1, -1], index[-1, -1] = 0, 0
    return replace(signal, omega=Matrix(constant, index, noise)), pseudo


def find_mode(
    signal: Stacked, observed: Observed, params: Mapping[str, float], guess: Floats | None = None
) -> StandIn:
    """Climb by Newton's steps, halved where they overshoot.

    With t noise there may be several modes, so the result depends on the `guess`.
    """
    family, seen = observed.distribution(params), observed.seen
    y, is_t = observed.y[seen], isinstance(family, StudentT)
    unit = math.sqrt(params["irregular_var"]) if is_t else 1.0
    if unit == 0:
        return StandIn(observed, family, *with_noise(signal, observed, y, 0 * y), y, 0 * y)
    theta = family.rough_signal(y) if guess is None else guess
    pull, last = None, math.inf  # pull is minus the slope of the log prior at theta
    for _ in range(MOST_STEPS):
        slope, weight = family.derivatives(y, theta)
        values, var = theta + slope / weight, 1 / weight
        matrices, pseudo = with_noise(signal, observed, values, var)
        new_pull, information = shocks_of_noise(matrices, pseudo, seen)
        step = (slope - new_pull) * var
        if not is_t and (left := var * (1 - var * information)).max() > RUNAWAY_VARIANCE:
            raise ValueError(
                f"the signal at row {seen[left.argmax()]} runs to infinity: y is always 0, or "
                "always a success, in the whole series or wherever some season or regressor acts. "
                "Leave that term out, or give the seasonal fewer harmonics"
            )
        size = abs(step).max() / unit
        rounding = 1e3 * np.finfo(float).eps * abs(theta).max() / unit
        if size < SETTLED[is_t] or last <= size < max(STALLED, rounding):
            return StandIn(observed, family, matrices, pseudo, theta + step, var)
        if pull is not None and size > STALLED:
            share = _share_of_step(family, y, theta, step, pull, new_pull)
            step, new_pull = share * step, pull + share * (new_pull - pull)
        theta, pull, last = theta + step, new_pull, size
    raise ValueError(f"the mode of the signal was not found in {MOST_STEPS} steps")


def _share_of_step(
    family: Family, y: Floats, theta: Floats, step: Floats, pull: Floats, new_pull: Floats
) -> float:
    """Halve a step until the posterior density does not fall. The log prior is quadratic."""
    before, share = family.log_density(y, theta), 1.0
    slack = 1e-13 * abs(before).sum()
    with np.errstate(all="ignore"):
        while share > 1e-6:
            prior = -share * step @ (pull + share * (new_pull - pull) / 2)
            if (family.log_density(y, theta + share * step) - before).sum() + prior >= -slack:
                break
            share /= 2
    return share
