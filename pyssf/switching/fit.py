"""What follows the fit of a switching model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from pyssf._core.kernel import Regimes, Samples
from pyssf._limits import check_bytes
from pyssf._public import public
from pyssf.inputs.axis import Axis
from pyssf.inputs.new_values import read_new_values
from pyssf.inputs.numbers import Floats, as_count, frozen, require_finite
from pyssf.inputs.observations import Labels
from pyssf.inputs.sample import Sample, overlaid
from pyssf.results import plots
from pyssf.results.components import KINDS, Components, as_components
from pyssf.results.criteria import Criteria, information_criteria
from pyssf.results.mixture import Mixture
from pyssf.results.predictions import Predictions
from pyssf.results.summary import Summary, parameter_rows
from pyssf.storage.files import check_version
from pyssf.storage.labels import read_axis, write_axis
from pyssf.storage.matrices import Record, read_system, write_system, write_values
from pyssf.storage.places import Location
from pyssf.storage.records import write_record
from pyssf.switching import chain
from pyssf.switching.cells import CellLayout, check_regimes
from pyssf.system.results import Forecast, Table
from pyssf.system.ssf import Ssf
from pyssf.system.stacked import Stacked, distinct

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT, VERSION = "pyssf switching fit", 1
Kind = Literal["predicted", "filtered", "smoothed"]


@dataclass(frozen=True, eq=False)
class Estimates:
    """What a search found, which updates keep."""

    params: dict[str, float]
    n_estimated: int
    is_converged: bool
    systems: Sequence[Stacked]
    transition: Floats
    find_std_errors: Callable[[], dict[str, float]]

    @cached_property
    def std_errors(self) -> dict[str, float]:
        """Found at first use."""
        return self.find_std_errors()


def read_series(systems: Sequence[Stacked], y: object) -> tuple[Floats, Labels]:
    """Read y as the regime reads it whose matrices cover the fewest times."""
    shortest = min(systems, key=lambda system: system.n_times or math.inf)
    values, labels = Ssf._of(shortest)._read(y)  # type: ignore[arg-type]
    require_finite("y", np.where(np.isnan(values), 0, values))
    return frozen(np.array(values, order="C")), labels


def _require_likelihood(loglik: float) -> None:
    if loglik == -np.inf:
        raise ValueError("Kim's filter broke down: a value of y has no variance in some regime")


@public
class SwitchingFit:
    """The estimates of a `SwitchingModel`, with the series that they came from. It is immutable."""

    def __init__(self, estimates: Estimates, y: Floats, labels: Labels) -> None:
        self._estimates, self._y, self._labels = estimates, y, labels

    def _kernel(self, steps: int = 0) -> tuple[Regimes, Samples, Floats]:
        """Return the regimes, y with so many missing values after it, and the chain's shares."""
        systems, (n, N) = self._estimates.systems, self._y.shape
        for system in systems:
            system.require_times(n + steps, f"y has {n} rows and the forecast {steps} more")
        check_bytes(64 * steps * N * len(systems), "the forecasts")
        layout, y = CellLayout(systems), np.vstack([self._y, np.full((steps, N), np.nan)])
        kernel = layout.kernel(layout.cells(systems)[None])
        return kernel, Samples(y, None), chain.shares_of(self.transition)

    def _run(self, steps: int = 0, smooths: bool = False) -> dict[str, Floats]:
        kernel, samples, shares = self._kernel(steps)
        loglik, arrays = kernel.run(samples, shares, smooths)
        _require_likelihood(loglik)
        return arrays

    @cached_property
    def _loglik(self) -> float:
        kernel, samples, shares = self._kernel()
        _require_likelihood(loglik := float(kernel.evaluate(samples, shares[None])[0]))
        return loglik

    @cached_property
    def _arrays(self) -> dict[str, Floats]:
        return self._run()

    @cached_property
    def _smoothed(self) -> dict[str, Floats]:
        return self._run(smooths=True)

    def _by_regime(self, kind: Kind) -> list[Floats]:
        """Return the probabilities, and the means and variances of the states and signals."""
        if kind not in KINDS:
            raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}; got {kind!r}")
        arrays = self._smoothed if kind == "smoothed" else self._arrays
        return [arrays[kind + suffix] for suffix in ("_chances", "", "_var")]

    @property
    def params(self) -> dict[str, float]:
        """The parameters of `build`, "stay_0" and so on, and "move_0_1" too from three regimes."""
        return dict(self._estimates.params)

    @property
    def std_errors(self) -> dict[str, float]:
        """From the Hessian. NaN for what is fixed, on a bound or not identified."""
        return dict(self._estimates.std_errors)

    @property
    def transition(self) -> Floats:
        """The probabilities of moving from the regime of a row to that of a column."""
        return frozen(self._estimates.transition)

    @property
    def durations(self) -> Floats:
        """How many times each regime is expected to last."""
        with np.errstate(divide="ignore"):
            return np.asarray(1 / (1 - np.diagonal(self.transition)))

    @property
    def systems(self) -> list[Ssf]:
        """The system of each regime, at the estimates."""
        return [*map(Ssf._of, self._estimates.systems)]

    @property
    def converged(self) -> bool:
        """Whether the search ended at a maximum."""
        return self._estimates.is_converged

    @property
    def loglik(self) -> float:
        """The log-likelihood; the diffuse one, if there are diffuse states."""
        return self._loglik

    @property
    def log_densities(self) -> Table:
        """What each time adds to `loglik`, (n,)."""
        table = self._labels.table(self._arrays["log_density"][:, None], ("log_density",))
        return table[:, 0] if self._labels.index is None else table["log_density"]

    @cached_property
    def _criteria(self) -> Criteria:
        is_seen = np.isfinite(self._y)
        counts = ~(is_seen & np.isinf(self._arrays["obs_var"][:, 0])).any(axis=1)
        loglik, n = self._arrays["log_density"][counts].sum(), is_seen[counts].sum()
        return information_criteria(float(loglik), self._estimates.n_estimated, int(n))

    @property
    def aic(self) -> float:
        """``2 k - 2 log L``, where L is the likelihood of the n values after the diffuse start."""
        return self._criteria.aic

    @property
    def bic(self) -> float:
        """``k log(n) - 2 log L``, with k, n and L as in `aic`."""
        return self._criteria.bic

    def regime_probabilities(self, kind: Kind = "smoothed") -> Table:
        """Return the probability of each regime at each time.

        Parameters
        ----------
        kind : {"smoothed", "filtered", "predicted"}
            Given all of y, y up to that time, or y before it.

        Returns
        -------
        (n, regimes)
            For pandas input, a DataFrame with the columns 0, 1, and so on.
        """
        return self._labels.table(self._by_regime(kind)[0], range(len(self.transition)))

    def components(self, kind: Kind = "smoothed") -> Components:
        """Estimate the signal and the states, over all regimes.

        Parameters
        ----------
        kind : {"smoothed", "filtered", "predicted"}

        Returns
        -------
        Components
        """
        moments, N = _over_regimes(*self._by_regime(kind)), self._y.shape[1]
        mean, var = (np.roll(array, N, axis=1).T for array in moments)  # the signals go first
        names = distinct([*self._labels.for_each("signal", N), *self.systems[0].state_names])
        return as_components(
            dict(zip(names, zip(mean, var, strict=True), strict=True)), kind, self._labels
        )

    def forecast(self, steps: int) -> Forecast:
        """Forecast the times after the data.

        Parameters
        ----------
        steps : int

        Returns
        -------
        Forecast
            Its intervals and quantiles are those of a mixture with one normal for each regime,
            which is approximate far ahead if the states have memory.
        """
        steps, N = as_count("steps", steps, 1), self._y.shape[1]
        arrays = {name: array[-steps:] for name, array in self._run(steps).items()}
        chances, ahead = arrays["predicted_chances"], self._labels.following(steps)
        R, names = chances.shape[1], self.systems[0].state_names
        mean, var = _over_regimes(chances, arrays["obs"], arrays["obs_var"])
        state, state_var = _over_regimes(chances, arrays["predicted"], arrays["predicted_var"])
        mixture = Mixture(
            mean=arrays["obs"].swapaxes(0, 1).reshape(R, -1),
            var=arrays["obs_var"].swapaxes(0, 1).reshape(R, -1),
            weights=np.ascontiguousarray(chances.T.repeat(N, axis=1)),
            in_logs=np.zeros((R, 1), bool),
            firsts=np.zeros(1, np.intp),
        )
        return Forecast(
            mean=ahead.like_y(mean),
            var=ahead.like_y(var),
            state=ahead.table(state[:, :-N], names),
            state_var=ahead.table(state_var[:, :-N], names),
            _distribution=Predictions(mean[None], var[None], mixture),
        )

    def update(self, y: ArrayLike, *, revise: bool = False) -> "SwitchingFit":
        """Add later values, at the same estimates.

        Parameters
        ----------
        y : float, (k,) or (k, N)
            Values with dates go to their dates, and others follow the last.
        revise : bool
            Whether values at earlier dates replace those there.

        Returns
        -------
        SwitchingFit
        """
        (n, N), axis = self._y.shape, Axis(self._labels)
        values, index = read_new_values(y, self._labels, N)
        if len(values) == 0:
            return self
        first, rows = axis.place(range(n), index, len(values), revise=revise)
        whole = overlaid(self._y, rows.spread(values), first, rows)
        np.copyto(whole[:n], self._y, where=np.isnan(whole[:n]))  # a blank erases nothing
        for system in self._estimates.systems:
            system.require_times(len(whole), f"y would have {len(whole)} rows")
        later = None if rows.index is None else rows.index[n - first :]
        return SwitchingFit(
            self._estimates, whole, axis.followed_by(n, later).between(0, len(whole))
        )

    def summary(self) -> Summary:
        """Tabulate the criteria, the estimates and the regimes.

        Returns
        -------
        Summary
            A string, which a notebook shows as tables.
        """
        status = "converged" if self.converged else "not converged"
        title = f"SwitchingModel, {len(self.transition)} regimes, {len(self._y)} times: {status}"
        criteria = {"loglik": self.loglik, "aic": self.aic, "bic": self.bic}
        shares = self._by_regime("smoothed")[0].mean(axis=0)
        regimes = [["regime", "share of the times", "expected duration"]]
        regimes += [[str(i), f"{shares[i]:.3f}", f"{d:.4g}"] for i, d in enumerate(self.durations)]
        first = [list(criteria), [f"{value:.4f}" for value in criteria.values()]]
        return Summary(title, [first, parameter_rows(self.params, self.std_errors, {}), regimes])

    def plot(self, kind: Kind = "smoothed") -> "Figure":
        """Draw y with its signal, and the probability of each regime.

        Parameters
        ----------
        kind : {"smoothed", "filtered", "predicted"}

        Returns
        -------
        matplotlib.figure.Figure
        """
        sample = Sample(self._y, None, self._labels)
        chances = self._by_regime(kind)[0]
        return plots.plot_regimes(self.components(kind), sample, chances)

    def save(self, path: Location) -> None:
        """Write, atomically, a JSON file from which `load` gives this fit again.

        Parameters
        ----------
        path : path-like or URL
        """
        write_record(self.__getstate__(), path)

    def __getstate__(self) -> Record:
        estimates = self._estimates
        return {
            "format": FORMAT,
            "version": VERSION,
            "params": estimates.params,
            "std_errors": write_values(np.array([*estimates.std_errors.values()])),
            "n_estimated": estimates.n_estimated,
            "converged": estimates.is_converged,
            "systems": [*map(write_system, estimates.systems)],
            "transition": estimates.transition.tolist(),
            "y": write_values(self._y),
            "labels": write_axis(Axis(self._labels), keeps_past=True),
        }

    def __setstate__(self, record: Record) -> None:
        check_version(record, "this fit", FORMAT, VERSION)
        check_regimes(systems := [*map(read_system, record["systems"])])
        errors = dict(
            zip(record["params"], np.array(record["std_errors"], float).tolist(), strict=True)
        )
        transition = chain.read_transition(record["transition"], len(systems))
        counted = record["n_estimated"], record["converged"]
        self._estimates = Estimates(record["params"], *counted, systems, transition, errors.copy)
        self._y, self._labels = np.array(record["y"], float), read_axis(record["labels"]).labels

    def __repr__(self) -> str:
        estimates = ", ".join(f"{name}={value:.6g}" for name, value in self.params.items())
        return f"<SwitchingFit, loglik={self.loglik:.4f}: {estimates}>"


def from_record(record: Record) -> SwitchingFit:
    """Return the fit that a saved record describes."""
    fit = object.__new__(SwitchingFit)
    fit.__setstate__(record)
    return fit


def _over_regimes(chances: Floats, mean: Floats, var: Floats) -> tuple[Floats, Floats]:
    """Return the moments of mixtures, from (n, R) weights and (n, R, k) moments."""
    weights = chances[..., None]
    overall = (weights * mean).sum(axis=1)
    squares = np.where(np.isinf(var), 0, var) + (mean - overall[:, None]) ** 2
    return overall, np.where(np.isinf(var).any(axis=1), np.inf, (weights * squares).sum(axis=1))
