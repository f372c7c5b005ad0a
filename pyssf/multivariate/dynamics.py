"""A stationary vector autoregression, as the first states of a system: (f[t], f[t-1], ...).

The gradient is that of the expected log density of all f (Fisher's identity), the stationary
start included.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyssf.estimation.roots import Root
from pyssf.inputs.numbers import Floats
from pyssf.system.start import stationary_start

RIDGE = 1e-6  # of standardised data, so that a start exists for collinear series


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums of expected products of (f[t], ..., f[t-p]); and those of the p values before all."""

    products: Floats
    count: int
    first: Floats

    @classmethod
    def of(cls, total: Floats, first: Floats, n: int, size: int, order: int) -> "Moments":
        """Take the products of states that hold more than p lags: summed, and at time 0."""
        width, n_earlier = size * (order + 1), len(first) // size - order - 1
        earlier = (first[j * size :, j * size :][:width, :width] for j in range(1, n_earlier + 1))
        oldest = slice(len(first) - size * order, None)
        return cls(sum(earlier, total[:width, :width]), n + n_earlier, first[oldest, oldest])


@dataclass(frozen=True, eq=False)
class Dynamics:
    """``f[t] = A (f[t-1]; ...; f[t-p]) + N(0, cov)``. Coordinates: A's rows, then cov's root."""

    A: Floats
    cov: Floats

    @classmethod
    def at(cls, x: Floats, size: int, order: int) -> "Dynamics":
        """Read coordinates."""
        count = size * size * order
        return cls(x[:count].reshape(size, -1), Root.lower(size).cov(x[count:]))

    @classmethod
    def yule_walker(cls, f: Floats, order: int) -> "Dynamics":
        """Regress on lags that are padded with zeros, which gives a stationary result."""
        size = f.shape[1]
        lags = np.hstack([np.pad(f, [(j, order - j), (0, 0)]) for j in range(order + 1)])
        S = lags.T @ lags / len(f) + RIDGE * np.eye(lags.shape[1])
        A: Any = np.linalg.solve(S[size:, size:], S[size:, :size]).T
        return cls(A, S[:size, :size] - A @ S[size:, :size])

    def coordinates(self) -> Floats:
        """Invert `at`."""
        return np.append(self.A, Root.lower(len(self.A)).coordinates(self.cov))

    def states(self, n_lags: int) -> tuple[Floats, Floats, Floats]:
        """Return T, Q and the stationary P of that many consecutive values."""
        size, width = self.A.shape
        T, Q = np.eye(size * n_lags, k=-size), np.zeros((size * n_lags,) * 2)
        T[:size, :width], Q[:size, :size] = self.A, (self.cov + self.cov.T) / 2
        return T, Q, stationary_start(T, Q)[:-1]


@dataclass(frozen=True, eq=False)
class Expectation:
    """The expected log density of all f, around the dynamics at the coordinates x."""

    x: Floats
    dynamics: Dynamics
    moments: Moments

    @cached_property
    def precisions(self) -> tuple[Any, Any]:
        """The inverses of the noise's covariance and of that of the first p values."""
        return np.linalg.inv(self.dynamics.cov), np.linalg.inv(self._companion[2])

    @cached_property
    def _companion(self) -> tuple[Floats, Floats, Floats]:
        size, width = self.dynamics.A.shape
        return self.dynamics.states(width // size)

    @cached_property
    def _of_start(self) -> tuple[Floats, Floats]:
        """The first values' derivatives by A and cov, through the adjoint of P = T P T' + Q."""
        from scipy.linalg import solve_discrete_lyapunov

        (T, _, P), inverse, size = self._companion, self.precisions[1], len(self.dynamics.A)
        by_P = (inverse @ self.moments.first @ inverse - inverse) / 2
        W = solve_discrete_lyapunov(T.T, by_P, method="bilinear")
        W = (W + W.T) / 2
        return 2 * W[:size] @ T @ P, W[:size, :size]

    def _residual_products(self, A: Floats) -> Floats:
        C = np.hstack([np.eye(len(A)), -A])
        return np.asarray(C @ self.moments.products @ C.T)

    def gradient(self) -> Floats:
        """Differentiate by the coordinates."""
        A, S, precision = self.dynamics.A, self.moments.products, self.precisions[0]
        size, (start_by_A, start_by_cov) = len(A), self._of_start
        by_A = precision @ (S[:size, size:] - A @ S[size:, size:]) + start_by_A
        excess = self._residual_products(A) - self.moments.count * self.dynamics.cov
        by_cov = precision @ excess @ precision / 2 + start_by_cov
        return np.append(by_A, Root.lower(size).gradient(self.x[A.size :], by_cov))

    def em_step(self) -> Floats:
        """Solve for a zero gradient, with the first values' share of it held as it is."""
        S, cov, (start_by_A, start_by_cov) = (
            self.moments.products,
            self.dynamics.cov,
            self._of_start,
        )
        size = len(cov)
        A: Any = np.linalg.solve(S[size:, size:], (S[:size, size:] + cov @ start_by_A).T).T
        new_cov = (self._residual_products(A) + 2 * cov @ start_by_cov @ cov) / self.moments.count
        return Dynamics(A, new_cov).coordinates()

    def information(self) -> list[Floats]:
        """Return that of complete data."""
        size, precision = len(self.dynamics.A), self.precisions[0]
        of_A: Any = np.kron(precision, self.moments.products[size:, size:])
        return [of_A, *Root.lower(size).information(precision, self.moments.count)]


def second_moments(smoothed: dict[str, Floats]) -> Floats:
    """Return the expected products of the states at each time, in place of their covariances."""
    products = smoothed["state_cov"]
    products += smoothed["state"][:, :, None] * smoothed["state"][:, None, :]
    return products
