"""The posterior of a fit's parameters, and forecasts and components that carry their doubt."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyssf._errors import ConvergenceWarning, warn
from pyssf._extras import require
from pyssf._limits import check_bytes
from pyssf.inference import convergence
from pyssf.inference.coordinates import Coordinates
from pyssf.inference.sampler import MOST_STEPS_PER_DRAW, N_CHAINS, sample
from pyssf.inputs.numbers import Floats, as_count, frozen
from pyssf.inputs.sizes import Covariates
from pyssf.results import plots
from pyssf.results.average import Average
from pyssf.results.components import Components, as_components
from pyssf.results.estimates import EXACT_FIT
from pyssf.results.mixture import Mixture
from pyssf.results.nongaussian import NonGaussianState
from pyssf.results.predictions import Drawn, Predictions
from pyssf.results.state import FitState
from pyssf.results.summary import Summary
from pyssf.system.results import Forecast, Table, shaped_like
from pyssf.system.ssf import Seed

if TYPE_CHECKING:
    from pyssf.estimation.fitting import Problem

FEWEST_DRAWS = 4 * N_CHAINS
MOST_SYSTEMS = 400  # draws of the parameters behind a forecast or a component
PATHS = 20_000  # behind a forecast of a family
LEAST_EFFECTIVE, MOST_R_HAT = 0.1, 1.05  # as a share of the draws


class Chains(NamedTuple):
    """The draws of one model: whole vectors of parameters, (chains, length, parameters)."""

    problem: "Problem"
    params: Floats

    @classmethod
    def of(
        cls, state: FitState, draws: int, priors: Mapping[str, Any], rng: np.random.Generator
    ) -> "Chains":
        """Sample on the likelihood, with the states integrated out."""
        problem, estimates = state.problem()
        description, data = problem.description, problem.sample
        check_bytes(64 * MOST_STEPS_PER_DRAW * draws * len(estimates), "the chains")
        samples = description.samples(data.y, data.x, data.size)
        coordinates = Coordinates(description, data, estimates, np.isnan(problem.given), priors)

        def target(u: Floats) -> Floats:
            params, heights = coordinates.decode(u)
            if (allowed := np.isfinite(heights)).any():
                heights[allowed] += description.run(
                    lambda table: table.evaluate(samples, params[allowed])
                )
            return np.where(heights < np.inf, heights, -np.inf)

        with np.errstate(all="ignore"):
            u = sample(target, coordinates.start, coordinates.is_bounded, draws, rng)
            params = coordinates.decode(u.reshape(u.shape[0] * u.shape[1], -1))[0]
        return cls(problem, params.reshape(*u.shape[:2], -1))

    def spread_over(self, count: int) -> list[FitState]:
        """Return the fit at so many of the draws, spread evenly."""
        rows = self.params.reshape(-1, self.params.shape[2])
        return [self.problem.at(rows[j]) for j in np.linspace(0, len(rows) - 1, count).astype(int)]


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws of a fit's parameters, made by `Fit.posterior`.

    For an automatic fit, each member has its own draws and keeps its weight; `params` and the
    checks are those of the first.
    """

    _state: FitState
    _each: tuple[Chains, ...]
    _count: int

    @classmethod
    def _of(
        cls, state: FitState, draws: int, priors: Mapping[str, Any] | None, rng: Seed
    ) -> "Posterior":
        draws, generator = as_count("draws", draws, FEWEST_DRAWS), np.random.default_rng(rng)
        if state.estimates.status == EXACT_FIT:
            raise ValueError("the model fits y exactly, so its variances have no posterior")
        if priors and isinstance(state, Average):
            raise ValueError("an automatic fit takes no priors; the fits in its members do")
        parts = (
            [(own.state, own.weight) for own in state.members]
            if isinstance(state, Average)
            else [(state, 1)]
        )
        counts = [
            draws,
            *(max(round(weight * MOST_SYSTEMS), FEWEST_DRAWS) for _, weight in parts[1:]),
        ]
        each = (
            Chains.of(own, count, priors or {}, generator)
            for (own, _), count in zip(parts, counts, strict=True)
        )
        found = cls(state, tuple(each), draws)
        found._warn_if_poor()
        return found

    def _warn_if_poor(self) -> None:
        sizes, slack = self.effective_draws, 20 / self._count  # which chance alone gives R-hat
        poor = [
            name
            for name in sizes
            if sizes[name] < LEAST_EFFECTIVE * self._count or self.r_hat[name] > MOST_R_HAT + slack
        ]
        if poor:
            name = min(poor, key=sizes.__getitem__)
            warn(
                f"the chains mix poorly: {name} has {sizes[name]:.0f} effective draws of "
                f"{self._count}, "
                f"and an R-hat of {self.r_hat[name]:.2f}. Ask for more draws, fix some parameters, "
                "or give weakly determined ones a prior",
                ConvergenceWarning,
            )

    @cached_property
    def _chains(self) -> dict[str, Floats]:
        problem, params = self._each[0]
        reported = problem.description.values.reported
        return {name: params[..., i] for name, i in reported.items() if np.isnan(problem.given[i])}

    @property
    def params(self) -> Table:
        """The draws of each estimated parameter: a DataFrame for pandas input, and else a dict."""
        draws = {
            name: frozen(own.ravel()[: self._count].copy()) for name, own in self._chains.items()
        }
        return (
            draws
            if self._state.timeline.origin.index is None
            else require("pandas", "pandas", "a table").DataFrame(draws)
        )

    @cached_property
    def effective_draws(self) -> dict[str, float]:
        """The effective sample size of each parameter."""
        return {name: convergence.effective_size(own) for name, own in self._chains.items()}

    @cached_property
    def r_hat(self) -> dict[str, float]:
        """How far the four chains disagree on each parameter; 1 if not at all."""
        return {name: convergence.r_hat(own) for name, own in self._chains.items()}

    def summary(self) -> Summary:
        """Tabulate the moments, the quantiles and the checks.

        Returns
        -------
        str
            A notebook shows it as HTML.
        """
        rows = [["parameter", "mean", "sd", "2.5%", "median", "97.5%", "effective", "R-hat"]]
        for name, own in self._chains.items():
            numbers = (
                f"{value:.4g}"
                for value in (own.mean(), own.std(), *np.quantile(own, [0.025, 0.5, 0.975]))
            )
            rows.append(
                [name, *numbers, f"{self.effective_draws[name]:.0f}", f"{self.r_hat[name]:.3f}"]
            )
        return Summary(
            f"Posterior of {self._state.heading()[0].splitlines()[0]}\n{self._count} draws", [rows]
        )

    def plot(self) -> Any:
        """Draw each parameter's histogram, beside its estimate. Returns a matplotlib figure."""
        return plots.plot_draws(self._chains, self._state.estimates.params)

    def to_arviz(self) -> Any:
        """Return the chains in ArviZ's container. Needs the extra `arviz`."""
        arviz = require("arviz", "arviz", "the export")
        if int(arviz.__version__.partition(".")[0]) == 0:
            return arviz.from_dict(posterior=self._chains)
        return arviz.from_dict({"posterior": self._chains})

    @cached_property
    def _states(self) -> list[FitState]:
        """The fit at each of some draws; or one average of all members at theirs."""
        state, count = self._state, min(self._count, MOST_SYSTEMS)
        if not isinstance(state, Average):
            return self._each[0].spread_over(count)
        members = []
        for own, chains in zip(state.members, self._each, strict=True):
            each = chains.spread_over(int(np.ceil(own.weight * count)))
            members += [own._replace(weight=own.weight / len(each), state=drawn) for drawn in each]
        return [Average.of(state.chooser, members, state.history, state.extremes)]

    def _paths(
        self, count: int, rng: Seed, draw: Callable[[FitState, int, np.random.Generator], Floats]
    ) -> Floats:
        generator, states = np.random.default_rng(rng), self._states
        counts = np.bincount(
            generator.permutation(max(count, len(states)))[:count] % len(states),
            minlength=len(states),
        )
        each = [
            draw(own, n, generator) for own, n in zip(states, counts.tolist(), strict=True) if n
        ]
        return generator.permutation(np.concatenate(each))

    def forecast(
        self,
        steps: int,
        x: ArrayLike | None = None,
        *,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> Forecast:
        """Forecast the times after the data, with the parameters integrated out.

        Parameters
        ----------
        steps, x, exposure, trials
            As for `Fit.forecast`.

        Returns
        -------
        Forecast
            Its states are those at the estimates.
        """
        steps, given = as_count("steps", steps, 1), Covariates(x, exposure, trials)
        if isinstance(self._state, Average):
            return self._states[0].forecast(steps, given, False)
        plain = self._state.forecast(steps, given, False)
        if isinstance(self._state, NonGaussianState):
            paths = self._paths(PATHS, 0, lambda own, n, rng: own.simulate(steps, given, n, rng))
            found = Predictions(paths.mean(axis=0), paths.var(axis=0), Drawn(paths))
        else:
            each = [own.forecast(steps, given, False) for own in self._states]
            mean, var = (
                np.array([np.ravel(getattr(own, name)) for own in each]) for name in ("mean", "var")
            )
            shape = len(each), 1
            found = Mixture(
                mean, var, np.ones(shape), np.zeros(shape, bool), np.zeros(1, np.intp)
            ).predictions()
        mean, var = shaped_like(plain.mean, found.mean), shaped_like(plain.var, found.var)
        return replace(plain, mean=mean, var=var, _distribution=found.distribution)

    def simulate(
        self,
        steps: int,
        draws: int = 1,
        rng: Seed = None,
        *,
        x: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> Table:
        """Draw future paths of y, each at a draw of the parameters.

        Parameters
        ----------
        steps, draws, rng, x, exposure, trials
            As for `Fit.simulate`.

        Returns
        -------
        shaped as `Fit.simulate` gives them
        """
        steps, given = as_count("steps", steps, 1), Covariates(x, exposure, trials)
        paths = self._paths(
            as_count("draws", draws, 1), rng, lambda own, n, rng: own.simulate(steps, given, n, rng)
        )
        return self._state.timeline.ahead(steps).paths(paths)

    def states(self, draws: int = 1, rng: Seed = None) -> dict[str, Floats]:
        """Draw paths of the states by the simulation smoother, each at a draw of the parameters.

        Parameters
        ----------
        draws : int
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        dict of (draws, n)
            By the name of each state. Regression coefficients are states too.
        """
        if isinstance(self._state, Average):
            raise ValueError(
                "the members of an automatic fit have different states; take one member"
            )

        def draw(own: FitState, count: int, generator: np.random.Generator) -> Floats:
            system, data = own.linear
            return system.plan(quiet=True).draw(data.y, len(data.y), count, generator, False)[
                "state"
            ]

        paths = self._paths(as_count("draws", draws, 1), rng, draw)
        return dict(
            zip(self._state.estimates.matrices.state_names, paths.transpose(2, 0, 1), strict=True)
        )

    def components(self) -> Components:
        """Estimate the smoothed components, with the parameters integrated out.

        Returns
        -------
        Components
        """
        each = [own.components("smoothed") for own in self._states]
        found = {}
        for name in self._state.components("smoothed"):
            means, variances = np.array([[own.mean[name], own.var[name]] for own in each]).swapaxes(
                0, 1
            )
            found[name] = means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)
        return as_components(found, "smoothed", self._state.sample)

    def __getstate__(self) -> dict[str, Any]:
        from pyssf.api.fit import Fit

        return {
            "fit": Fit(self._state),
            "params": [own.params for own in self._each],
            "count": self._count,
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        state = saved["fit"]._state
        parts = [own.state for own in state.members] if isinstance(state, Average) else [state]
        each = (
            Chains(own.problem()[0], params)
            for own, params in zip(parts, saved["params"], strict=True)
        )
        vars(self).update(_state=state, _each=tuple(each), _count=saved["count"])

    def __repr__(self) -> str:
        least = min(self.effective_draws.values(), default=self._count)
        counts = f"{self._count} draws, {least:.0f} effective"
        return f"<Posterior of {len(self._chains)} parameters: {counts}>"
