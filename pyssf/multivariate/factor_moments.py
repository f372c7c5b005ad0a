"""The E and M steps of the factor model, on a system with few states.

An AR(1) noise needs no state: a value less ar^k times the series' value k steps before it has white
noise, and loads on two lags of the factors. Each series and k is one column of that system; k = 0
marks a first value. Only quarterly series, and those with long gaps, keep states for their noise.

The complete data are the factors, the values of the other series, and the *monthly values* of those
last ones, whose loadings therefore move under EM as all others do.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyssf.estimation.ascent import Point
from pyssf.inputs.numbers import Floats
from pyssf.multivariate.collapse import collapsed
from pyssf.multivariate.dynamics import Dynamics, Expectation, Moments, second_moments
from pyssf.multivariate.whole import stacked
from pyssf.system.blocks import block_diagonal, with_lags
from pyssf.system.stacked import Stacked, distinct

QUARTER = np.array([1.0, 2, 3, 2, 1])  # Mariano and Murasawa's weights
LONGEST_STEP = 6
# Of a standardised series' noise. The gradient is a difference divided by its square.
LEAST_VARIANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Factors:
    """The parameters. Coordinates: the dynamics'; then each series' loadings, sd and artanh(ar)."""

    dynamics: Dynamics
    loadings: Floats
    var: Floats  # of the noise's disturbance
    ar: Floats

    def coordinates(self, has_ar: bool) -> Floats:
        """Return them."""
        return np.append(
            self.dynamics.coordinates(), _of_series(self.loadings, self.var, self.ar, has_ar)
        )


def _of_series(loadings: Floats, var: Floats, ar: Floats, has_ar: bool) -> Floats:
    sd = np.sqrt(np.maximum(var - LEAST_VARIANCE, 1e-4 * LEAST_VARIANCE))
    return np.column_stack([loadings, sd, *[np.arctanh(ar)] * has_ar])


def _states(own: Factors, n_lags: int, n_own: Any) -> tuple[Floats, Floats, Floats, Floats]:
    """Return T, Q, P, and each series' loadings, where series i has n_own[i] lags of its noise."""
    blocks, r = [own.dynamics.states(n_lags)], own.loadings.shape[1]
    Z = np.pad(own.loadings, [(0, 0), (0, r * (n_lags - 1) + n_own.sum())])
    first = r * n_lags
    for i in np.flatnonzero(n_own):
        lags = np.arange(n_own[i])
        T, Q = np.eye(len(lags), k=-1), np.zeros((len(lags),) * 2)
        T[0, 0], Q[0, 0] = own.ar[i], own.var[i]
        P = own.var[i] / (1 - own.ar[i] ** 2) * own.ar[i] ** abs(lags - lags[:, None])
        weights = QUARTER if len(lags) == len(QUARTER) else QUARTER[:1]
        Z[i, : r * len(weights)] = np.kron(weights, own.loadings[i])
        Z[i, first : first + len(weights)] = weights
        blocks.append((T, Q, P))
        first += len(lags)
    T, Q, P = (block_diagonal(list(parts)) for parts in zip(*blocks, strict=True))
    return T, Q, P, Z


def factor_system(
    own: Factors, n_lags: int, n_own: Any, mean: Floats, names: tuple[list[str], list[str]]
) -> Stacked:
    """Return the plain system of the model, given the names of the factors and the series."""
    T, Q, P, Z = _states(own, n_lags, n_own)
    states = np.ravel([with_lags(name, n_lags) for name in names[0]], "F").tolist()
    for name, count in zip(names[1], n_own, strict=True):
        states += with_lags(f"idiosyncratic_{name}", count)[:count]
    return stacked(T, Z, (Q, own.var * (n_own == 0)), P, mean, distinct(states))


class Arrangement:
    """The data, sorted into the columns of the small system."""

    def __init__(self, z: Floats, r: int, order: int, has_ar: bool, is_quarterly: Any) -> None:
        self.r, self.order, self.has_ar = r, order, has_ar
        seen, times = ~np.isnan(z), np.arange(len(z))[:, None]
        before = np.maximum.accumulate(np.where(seen, times, -1))[:-1]
        before = np.vstack([np.full(z.shape[1], -1), before])
        steps = np.where(seen & (before >= 0) & has_ar, times - before, 0)
        self.n_own = np.where(is_quarterly, len(QUARTER), 2 * (steps.max(axis=0) > LONGEST_STEP))
        steps[:, self.n_own > 0] = 0
        self.n_steps = max(int(steps.max()), int(self.n_own.any())) + 1
        self.n_lags = max(order + 1, self.n_steps, int(self.n_own.max()))
        occurs = np.array([(seen & (steps == k)).any(axis=0) for k in range(self.n_steps)])
        self.step, self.series = np.nonzero(occurs)  # of each column
        self.seen = seen[:, self.series] & (steps[:, self.series] == self.step)
        self.now = np.where(self.seen, z[:, self.series], np.nan)
        earlier = np.take_along_axis(z, before.clip(0), axis=0)[:, self.series]
        self.earlier = np.where(self.seen & (self.step > 0), earlier, 0)
        self.by_step = []  # the columns without states; when they are seen; y[t] and y[t-k]
        for k in range(self.n_steps):
            own = np.flatnonzero((self.step == k) & (self.n_own[self.series] == 0))
            y = np.stack([np.nan_to_num(self.now[:, own]).T, self.earlier[:, own].T], axis=1)
            self.by_step.append((own, self.seen[:, own].T * 1.0, np.ascontiguousarray(y)))
        self.n_dynamic = r * r * order + r * (r + 1) // 2

    def factors(self, x: Floats) -> Factors:
        """Read coordinates."""
        r, each = self.r, x[self.n_dynamic :].reshape(len(self.n_own), -1)
        ar = np.tanh(each[:, -1]) if self.has_ar else np.zeros(len(each))
        dynamics = Dynamics.at(x[: self.n_dynamic], r, self.order)
        return Factors(dynamics, each[:, :r], LEAST_VARIANCE + each[:, r] ** 2, ar)

    def evaluate(self, x: Floats, log_jacobian: float) -> Point:
        """Smooth, and sum the expected products that the M step and the gradient need."""
        own, r = self.factors(x), self.r
        if (abs(own.ar) >= 1).any():
            raise ValueError("an idiosyncratic AR is not stationary")
        T, Q, P, Z = _states(own, self.n_lags, self.n_own)
        powers, spreads = (a[self.series, self.step] for a in _by_step(own.ar, self.n_steps)[:2])
        Z, lagged = Z[self.series], np.flatnonzero(self.step)
        Z[lagged[:, None], r * self.step[lagged, None] + np.arange(r)] = (
            -powers[lagged, None] * own.loadings[self.series[lagged]]
        )
        h = (own.var * (self.n_own == 0))[self.series] * spreads
        system, y, rest = collapsed((T, Q, P), Z, h, self.now - powers * self.earlier)
        plan = system.plan(plain=True)
        loglik, smoothed = plan.loglik_and_count(y)[0], plan.smooth(y, True)
        products, width = second_moments(smoothed), r * self.n_lags
        total = products.sum(axis=0)
        moments = Moments.of(
            total[:width, :width], products[0, :width, :width], len(y), r, self.order
        )
        dynamics = Expectation(x[: self.n_dynamic], own.dynamics, moments)
        S, counts = self._observed_products(smoothed["state"], products)
        self._add_latent_products(S, counts, own.loadings, (total, products[0]), len(y))
        noise = Noise(own, S, counts, self.has_ar, x[self.n_dynamic :].reshape(len(S), -1)[:, r])
        return Point(
            x,
            loglik + rest + log_jacobian,
            np.append(dynamics.gradient(), noise.gradient()),
            lambda: dynamics.information() + noise.information(),
            lambda: np.append(dynamics.em_step(), noise.em_step()),
        )

    def _observed_products(self, state: Floats, products: Floats) -> tuple[Floats, Floats]:
        """Sum w w' for w = (y[t], f[t], y[t-k], f[t-k]), by series and k; and count the terms."""
        r, size = self.r, 2 * self.r + 2
        S, counts = (
            np.zeros((len(self.n_own), self.n_steps, size, size)),
            np.zeros((len(self.n_own), self.n_steps)),
        )
        of_y, of_f = np.array([0, r + 1]), np.delete(np.arange(size), [0, r + 1])
        for k, (columns, seen, y) in enumerate(self.by_step):
            states = np.r_[:r, k * r : (k + 1) * r]
            own = np.empty((len(columns), size, size))
            ff = seen @ products[:, states[:, None], states].reshape(len(state), -1)
            own[:, of_f[:, None], of_f] = ff.reshape(len(columns), 2 * r, 2 * r)
            own[:, of_y[:, None], of_y] = y @ y.swapaxes(1, 2)
            own[:, of_y[:, None], of_f] = yf = y @ state[:, states]
            own[:, of_f[:, None], of_y] = yf.swapaxes(1, 2)
            S[self.series[columns], k], counts[self.series[columns], k] = own, seen.sum(axis=1)
        return S, counts

    def _add_latent_products(
        self, S: Floats, counts: Floats, loadings: Floats, products: tuple[Floats, Floats], n: int
    ) -> None:
        """Do the same for the series whose monthly values are sums of states."""
        (total, first), r, start = products, self.r, self.r * self.n_lags
        for i in np.flatnonzero(self.n_own):
            n_own = self.n_own[i]
            rows = np.zeros((n_own, r + 1, len(total)))  # (y, f) at each lag, from the states
            for lag in range(n_own):
                rows[lag, :, lag * r : (lag + 1) * r] = np.vstack([loadings[i], np.eye(r)])
                rows[lag, 0, start + lag] = 1
            pairs, oldest = np.hstack([rows[:-1], rows[1:]]), np.vstack([rows[-1], rows[-1]])
            S[i, 0] = oldest @ first @ oldest.T
            S[i, 1] = pairs[0] @ total @ pairs[0].T + sum(B @ first @ B.T for B in pairs[1:])
            counts[i, :2], start = (1, n + n_own - 2), start + n_own


def _by_step(ar: Floats, n_steps: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Return a = ar^k, g = Var(e[t] - a e[t-k]) / var, and their derivatives: (series, k)."""
    k, ar = np.arange(n_steps), ar[:, None]
    a, da = (k > 0) * ar**k, k * ar ** np.maximum(k - 1, 0)
    g = (1 - a**2) / (1 - ar**2)
    return a, g, da, 2 * (ar * g - a * da) / (1 - ar**2)


@dataclass(frozen=True, eq=False)
class Noise:
    """The expected log density of each series given the factors.

    It is ``-sum over k of (count log(var g) + E (e[t] - a e[t-k])^2 / (var g)) / 2``.
    """

    own: Factors
    S: Floats
    counts: Floats
    has_ar: bool
    sd: Floats  # the coordinate, which has a sign

    def _regression(self) -> Floats:
        """Return the weighted products of (y, f), each less a times its earlier value."""
        a, g, _, _ = (part[..., None, None] for part in _by_step(self.own.ar, self.counts.shape[1]))
        now, earlier = slice(self.S.shape[2] // 2), slice(self.S.shape[2] // 2, None)
        across = self.S[..., now, earlier] + self.S[..., earlier, now]
        own = self.S[..., now, now] - a * across + a**2 * self.S[..., earlier, earlier]
        return np.asarray((own / g).sum(axis=1))

    def _by_ar(self, loadings: Floats, var: Floats) -> tuple[Floats, Floats]:
        """Return the slope and the information."""
        a, g, da, dg = _by_step(self.own.ar, self.counts.shape[1])
        c = np.column_stack([np.ones(len(var)), -loadings])
        S = self.S.reshape(*self.counts.shape, 2, c.shape[1], 2, c.shape[1])
        e = np.einsum(
            "ikab,ik->ikab", np.einsum("ikaubv,iu,iv->ikab", S, c, c), 1 / (var[:, None] * g)
        )
        squares = e[..., 0, 0] - 2 * a * e[..., 0, 1] + a**2 * e[..., 1, 1]
        slope = da * (e[..., 0, 1] - a * e[..., 1, 1]) + (squares - self.counts) * dg / (2 * g)
        information = da**2 * e[..., 1, 1] + self.counts * (dg / g) ** 2 / 2
        return slope.sum(axis=1), information.sum(axis=1) + 1

    def gradient(self) -> Floats:
        """Differentiate by each series' coordinates."""
        own, R = self.own, self._regression()
        c = np.column_stack([np.ones(len(R)), -own.loadings])
        Rc = np.einsum("iuv,iv->iu", R, c) / own.var[:, None]
        by_sd = ((Rc * c).sum(axis=1) - self.counts.sum(axis=1)) * self.sd / own.var
        by_ar = [self._by_ar(own.loadings, own.var)[0] * (1 - own.ar**2)] if self.has_ar else []
        return np.column_stack([Rc[:, 1:], by_sd, *by_ar])

    def em_step(self) -> Floats:
        """Maximise over the loadings and the variance; then take a scoring step in ar."""
        R, ar = self._regression(), self.own.ar
        loadings: Any = np.linalg.solve(R[:, 1:, 1:], R[:, 1:, :1])[..., 0]
        squares = R[:, 0, 0] - (loadings * R[:, 0, 1:]).sum(axis=1)
        var = np.maximum(squares / self.counts.sum(axis=1), LEAST_VARIANCE)
        if self.has_ar:
            slope, information = self._by_ar(loadings, var)
            ar = np.clip(ar + slope / information, (ar - 1) / 2, (ar + 1) / 2)
        return _of_series(loadings, var, ar, self.has_ar)

    def information(self) -> list[Floats]:
        """Return that of complete data: a block for each series."""
        own, (N, r) = self.own, self.own.loadings.shape
        blocks = np.zeros((N, r + 1 + self.has_ar, r + 1 + self.has_ar))
        blocks[:, :r, :r] = self._regression()[:, 1:, 1:] / own.var[:, None, None]
        blocks[:, r, r] = 2 * self.counts.sum(axis=1) / own.var
        if self.has_ar:
            blocks[:, -1, -1] = self._by_ar(own.loadings, own.var)[1] * (1 - own.ar**2) ** 2
        return list(blocks)
