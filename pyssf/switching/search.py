"""Maximise Kim's likelihood from several starts, and measure its curvature."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

from pyssf._core.kernel import Regimes, Samples
from pyssf.estimation.differences import curvature
from pyssf.estimation.uncertainty import delta_method
from pyssf.inputs.numbers import Floats, Marks
from pyssf.models.building import REFUSALS
from pyssf.results.estimates import CONVERGED, NOT_CONVERGED, VERDICTS
from pyssf.switching import chain
from pyssf.switching.cells import Builder, CellLayout, Expansion, check_regimes, diffuse_loadings
from pyssf.system.stacked import Stacked

STARTS_BY_PAIR, MOST_STARTS, MOST_RESTARTS = 8, 47, 4  # a pair of regimes
STRIDES = 30.0 ** np.arange(12, -1, -1)  # in large changes, for a start that is far from the data
FIRST_STAY = 0.9  # in the user's start
STAY_ODDS, STAY_SPREAD = 1.2, 1.5  # the mean and the deviation of the others' log odds
SHARED_SPREAD = 0.2  # how far starts scatter in what all regimes share, beside the rest
# A regime is narrow, or has shrunk onto single values, if its prediction variance is below these
# shares of another's. A few values that lie close by chance gain less than so much log-likelihood.
NARROW, SHRUNK, GAIN_BY_CHANCE = 0.01, 1e-8, 10.0
TIMES_TO_SETTLE = 500  # after which those variances are judged
MOST_TO_REORDER = 6  # regimes
HESSIAN_STEP = 0.01  # standard errors


class Peak(NamedTuple):
    """Where a climb ended. `params` has those of `build`, and then the chain's shares."""

    loglik: float
    is_converged: bool
    params: Floats


class Search:
    """One model and one series. `given` has NaN for each parameter and share to estimate.

    `examples` are systems of the model, which show the cells that vary over time.
    """

    def __init__(
        self,
        build: Builder,
        examples: Sequence[Stacked],
        start: Floats,
        bounds: Floats,
        given: Floats,
        y: Floats,
    ) -> None:
        self.build, self.start, self.given = build, start, given
        self.samples, self.k = Samples(y, None), len(start)
        lower, upper = bounds.T
        room = np.where(upper - start > start - lower, upper - start, lower - start)
        reach = np.where(start != 0, abs(start), 1)
        steps = np.clip(room / 2, -reach, reach) * np.isnan(given[: self.k])
        trial = start + steps * _scatter(1, self.k)[0] ** 2 / 9  # where every parameter has moved
        at_trial: Sequence[Stacked] = ()
        with suppress(*REFUSALS):
            check_regimes([*examples, *(systems := build(trial))])
            at_trial = systems
        self.layout = CellLayout([*examples, *at_trial])
        self.expansion = Expansion(self._cells, start, steps)
        self.R = len(self.expansion.at_point)
        shares = np.tile([chain.LEAST_SHARE, 1 - chain.LEAST_SHARE, 1], (len(given) - self.k, 1))
        self.limits = np.vstack([np.column_stack([bounds, self._large_changes(y)]), shares])
        self.is_polynomial = bool(at_trial) and self.expansion.gives(
            self.layout.cells(at_trial), trial
        )
        self._check_diffuse_loadings([*examples, *at_trial])

    def _cells(self, params: Floats) -> Floats:
        return self.layout.cells(self.build(params))

    def _polynomial_holds(self, params: Floats) -> bool:
        with suppress(*REFUSALS):
            return self.expansion.gives(self._cells(params), params)
        return False

    def _check_diffuse_loadings(self, systems: Sequence[Stacked]) -> None:
        is_loading = diffuse_loadings(systems, self.layout, self.samples.y)
        loadings = self.expansion.polynomial[..., is_loading]
        if loadings[1:].any() or (loadings[0] != loadings[0, 0]).any():
            raise ValueError(
                "the way in which a diffuse state reaches y depends on the regime or on a "
                "parameter, so their likelihoods cannot be compared; give that state a first "
                'variance, such as P1="stationary"'
            )

    def _large_changes(self, y: Floats) -> Floats:
        """Find the change in each parameter that moves a cell by as much as is plausible."""
        parts, seen = self.layout.parts, y[np.isfinite(y)]
        spread = seen.std() or 1.0
        if (np.diagonal(self.layout.skeleton.sigma) == -1).any() and len(seen) > 2 * y.shape[1]:
            spread = min(spread, np.nanstd(np.diff(y, axis=0)) or spread)
        plausible = np.select([parts == "phi", parts == "delta"], [0.5, spread], np.inf)
        rates = (abs(self.expansion.slopes) / plausible).max(axis=(1, 2))
        for_others = np.where(self.start != 0, abs(self.start), 1.0)  # such as a log variance
        return np.where(rates > 0, 1 / np.where(rates > 0, rates, 1), for_others).clip(
            1e-100, 1e100
        )

    def _kernel(self, regimes: slice = np.s_[:]) -> Regimes:
        if self.is_polynomial:
            return self.layout.kernel(self.expansion.polynomial[:, regimes])
        count = len(range(self.R)[regimes])
        return self.layout.calling_kernel(lambda p: self.build(p, regimes), count, self.k)

    def _climb(self, kernel: Regimes, given: Floats, starts: Floats, stride: float = 1) -> Peak:
        """Race from some starts. The first sets the units, so a climb far from it starts anew."""
        starts = np.where(np.isnan(given), starts, given)
        limits = self.limits[: len(given)] * [1, 1, stride]
        for _ in range(MOST_RESTARTS):
            params = given.copy()
            loglik, verdict = kernel.fit(self.samples, params, limits, starts)
            if VERDICTS[verdict] != NOT_CONVERGED:
                break
            starts = params[None]
        return Peak(-np.inf if np.isnan(loglik) else loglik, VERDICTS[verdict] == CONVERGED, params)

    def _without_switching(self) -> Floats:
        """Fit each regime to all of y, which brings the parameters to its scale."""
        centre, is_open = self.start, np.isnan(self.given[: self.k])
        moves_mean = self.expansion.slopes[..., self.layout.parts == "delta"].any(axis=(1, 2))
        distances = (abs(centre) + abs(np.nanmean(self.samples.y))) / self.limits[: self.k, 2]
        strides = STRIDES[distances[moves_mean].max(initial=1) >= STRIDES]
        for regime, has_effect in enumerate(self.expansion.slopes.any(axis=2).T):
            kernel, is_free = self._kernel(np.s_[regime : regime + 1]), is_open & has_effect
            for stride in strides if is_free.any() else ():
                peak = self._climb(kernel, np.where(is_free, np.nan, centre), centre[None], stride)
                centre = centre if peak.loglik == -np.inf else peak.params
            is_open = is_open & ~has_effect
        return centre

    def _starts(self) -> Floats:
        """Scatter starts around the fit without switching. The user's own comes last."""
        (lower, upper, large), k, R = self.limits[: self.k].T, self.k, self.R
        slopes, centre = self.expansion.slopes, self._without_switching()
        is_shared = (slopes == slopes[:, :1]).all(axis=(1, 2))
        scores = _scatter(min(STARTS_BY_PAIR * max(R * (R - 1) // 2, 1), MOST_STARTS), k + R)
        spread = scores[:, :k] * np.where(is_shared, SHARED_SPREAD, 1)
        # A parameter that ended on a bound would stay there.
        centre = np.where(np.minimum(centre - lower, upper - centre) > 0, centre, self.start)
        room = np.where(spread > 0, upper - centre, centre - lower)
        nearest = np.minimum(centre - lower, upper - centre)
        moves = np.where(np.isinf(nearest), large / 2, nearest) * np.abs(spread)
        built = centre + np.sign(spread) * moves / (1 + moves / np.where(room > 0, room, np.inf))
        stays = 1 / (1 + np.exp(-STAY_ODDS - STAY_SPREAD * scores[:, k:]))
        shares = chain.evenly_leaving(np.vstack([stays, np.full(R, FIRST_STAY)]))
        return np.hstack([np.vstack([built.clip(lower, upper), self.start]), shares])

    def _merit(self, kernel: Regimes, peak: Peak) -> float:
        """Return the log-likelihood, less what a narrow regime could gain by chance."""
        if not peak.is_converged:
            return -np.inf
        first_times = Samples(self.samples.y[:TIMES_TO_SETTLE], None)
        variances = kernel.run(first_times, peak.params)[1]["obs_var"][-1]
        share = np.nan_to_num(variances.min(axis=0) / variances.max(axis=0), nan=1).min()
        return -np.inf if share < SHRUNK else peak.loglik - GAIN_BY_CHANCE * (share < NARROW)

    def _best_peak(self) -> Peak:
        """Race from all starts. If the winner is doubtful, climb from each alone and compare.

        The likelihood rises without end where a regime's variance shrinks onto single values, and
        has spurious peaks where it shrinks onto a few.
        """
        kernel, starts = self._kernel(), self._starts()
        winner = self._climb(kernel, self.given, starts)
        if self._merit(kernel, winner) == winner.loglik:
            return winner
        peaks = [winner, *(self._climb(kernel, self.given, start[None]) for start in starts)]
        merits = [self._merit(kernel, peak) for peak in peaks]
        return peaks[np.argmax(merits)]._replace(is_converged=max(merits) > -np.inf)

    def run(self) -> Peak:
        """Return the maximum, with the regimes in the order of the start."""
        if not np.isnan(self.given).any():
            return Peak(
                self._kernel().evaluate(self.samples, self.given[None])[0], True, self.given
            )
        peak = self._best_peak()
        if peak.loglik == -np.inf:
            return peak
        peak = self._in_order_of_start(peak)
        if self.is_polynomial and not self._polynomial_holds(peak.params[: self.k]):
            self.is_polynomial = False
            return self.run()
        return peak

    def _in_order_of_start(self, peak: Peak) -> Peak:
        """Renumber the regimes so that they differ as those of the start do, if the model can."""
        cells_at = self.expansion.at if self.is_polynomial else self._cells
        params, is_used = peak.params[: self.k], self.layout.parts != "sigma"
        at_estimates = cells_at(params)[:, is_used]
        likeness = _contrasts(self.expansion.at_point[:, is_used]) @ _contrasts(at_estimates).T
        orders = permutations(range(self.R)) if self.R <= MOST_TO_REORDER else [range(self.R)]
        order = [*max(orders, key=lambda order: likeness[range(self.R), order].sum().round(9))]
        if order == sorted(order):
            return peak
        sizes = np.maximum(abs(at_estimates).max(axis=0), 1e-300)
        with suppress(*REFUSALS):
            params = self._solve(
                lambda p: ((cells_at(p)[:, is_used] - at_estimates[order]) / sizes).ravel(), params
            )
            transition = chain.transition_of(peak.params[self.k :], self.R)[np.ix_(order, order)]
            other = np.append(params, chain.shares_of(transition))
            other = np.where(np.isnan(self.given), other, self.given)
            if self._kernel().evaluate(self.samples, other[None])[0] > peak.loglik - 1e-8:
                return peak._replace(params=other)
        return peak

    def _solve(self, misfit: Callable[[Floats], Floats], params: Floats) -> Floats:
        """Find parameters within the bounds that have no misfit, by Gauss and Newton's steps."""
        lower, upper, large = self.limits[: self.k].T
        sizes = np.where(params != 0, abs(params), large) * np.isnan(self.given[: self.k])
        for _ in range(30):
            if abs(errors := misfit(params)).max() < 1e-12:
                break
            steps = np.diag(1e-6 * sizes * np.where(upper - params > params - lower, 1, -1))
            slopes = np.array([misfit(params + step) - errors for step in steps])
            params = (params - np.linalg.lstsq(slopes.T, errors, None)[0] @ steps).clip(
                lower, upper
            )
        return params

    def on_bounds(self, params: Floats) -> Marks:
        """Mark the estimates that lie on a bound."""
        is_near = np.isclose(params[:, None], self.limits[:, :2], 1e-12, 0).any(axis=1)
        return np.asarray(is_near & np.isnan(self.given))

    def std_errors(self, params: Floats) -> Floats:
        """Return those of `build`'s parameters and of the reported transitions, or NaN."""
        kernel, (lower, upper, large) = self._kernel(), self.limits.T
        axes = np.eye(len(params))[np.isnan(self.given) & ~self.on_bounds(params)]

        def logliks(points: Floats) -> Floats:
            return kernel.evaluate(self.samples, points)

        room = np.minimum(params - lower, upper - params) / 2
        axes *= np.where(np.isinf(room), 100 * large, room)
        moves, second = curvature(logliks, params, axes, HESSIAN_STEP**2)
        information = np.nan_to_num(-second, posinf=0, neginf=0)
        slopes = (self.reported(params + moves) - self.reported(params - moves)) / 2
        root, is_sound = delta_method(information, slopes)
        errors = np.sqrt((root**2).sum(axis=0))
        is_sound[self.k :] &= self.reported(params)[self.k :] > 10 * chain.LEAST_SHARE
        return np.where(is_sound & (errors > 0), errors, np.nan)

    def reported(self, params: Floats) -> Floats:
        """Replace the shares by the probabilities that a fit lists."""
        transition = chain.transition_of(params[..., self.k :], self.R)
        rows, columns = np.array([*chain.reported_cells(self.R).values()], int).reshape(-1, 2).T
        return np.concatenate([params[..., : self.k], transition[..., rows, columns]], axis=-1)


@lru_cache(maxsize=16)
def _scatter(count: int, width: int) -> Floats:
    """Return the same normal scores at each call."""
    return np.random.default_rng(0).standard_normal((count, width)).clip(-2.5, 2.5)


def _contrasts(cells: Floats) -> Floats:
    """Standardise each cell across the regimes."""
    centred = cells - cells.mean(axis=0)
    return np.asarray(centred / np.where(np.ptp(cells, axis=0) > 0, np.ptp(cells, axis=0), np.inf))
