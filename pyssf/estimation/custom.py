"""Estimate any function from named parameters to a system."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyssf._errors import IdentificationWarning, PrecisionWarning, warn_not_converged
from pyssf.estimation.design import Design
from pyssf.estimation.estimates import CONVERGED, NOT_CONVERGED, Estimates
from pyssf.estimation.fit import Fit
from pyssf.estimation.history import Sample
from pyssf.estimation.progress import Progress
from pyssf.estimation.search import Box, maximise
from pyssf.estimation.template import named_values
from pyssf.estimation.uncertainty import by_name, covariance
from pyssf.inputs.numbers import Floats, as_floats, as_number
from pyssf.system.ssf import Ssf

Bounds = tuple[float | None, float | None]


@dataclass(frozen=True, eq=False)
class CustomModel:
    """A model given by a function that builds its system.

    Parameters
    ----------
    build : callable
        Returns an `Ssf`. It is called with the parameters as keyword arguments; or, if it has one
        argument that is not a parameter's name, with a dict of them. Where it raises `ValueError`,
        the search steps back.
    start : mapping of str to float
        The name and starting value of each parameter.
    bounds : mapping of str to (lower, upper), optional
        Closed bounds, with None for an open side. A parameter without bounds, for which `build`
        refuses negative values, is kept at or above zero.

    Examples
    --------
    >>> model = CustomModel(ssf_local_level, {"level_var": 1.0, "irregular_var": 1.0})
    """

    build: Callable[..., Ssf]
    start: Mapping[str, float]
    bounds: Mapping[str, Bounds] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.start, Mapping) or not self.start:
            raise ValueError("start must map the name of each parameter to its starting value")
        start = {name: as_number(f"start[{name!r}]", value) for name, value in self.start.items()}
        bounds = dict(self.bounds or {})
        for name, given in bounds.items():
            if name not in start:
                raise ValueError(f"bounds names {name!r}, which is not in start")
            lower, upper = _read_bounds(name, given)
            if not lower <= start[name] <= upper:
                raise ValueError(f"start[{name!r}] is {start[name]:g}, outside its bounds {given}")
        object.__setattr__(self, "start", start)
        object.__setattr__(self, "bounds", bounds)

    def fit(
        self,
        y: ArrayLike,
        *,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
    ) -> Fit:
        """Maximise the likelihood, from the starting values.

        Parameters
        ----------
        y : (n,) or (n, N)
        fixed : mapping of str to float, optional
            Parameters to hold at these values.
        start : mapping of str to float, optional
            Starting values to use instead of the model's.

        Returns
        -------
        Fit

        Warns
        -----
        ConvergenceWarning
            If the gradient at the end does not show a maximum.
        """
        names = tuple(self.start)
        held = dict(named_values("fixed", {} if fixed is None else fixed, names))
        starts = dict(named_values("start", {} if start is None else start, names))
        given = replace(self, start={**self.start, **starts, **held}).start  # which checks them
        free = [i for i, name in enumerate(names) if name not in held]
        system_at, params = self._builder(), np.array(list(given.values()))
        values, labels = system_at(params)._read(y)
        sample = Sample(values.copy(), None, labels)

        def loglik(trial: Floats) -> float:
            try:
                return system_at(trial).loglik(sample.y)
            except (ValueError, ArithmeticError):
                return -np.inf

        def among_fixed(moved: Floats) -> Floats:
            trial = params.copy()
            trial[free] = moved
            return trial

        with _trial_points():
            box, converged = self._box(system_at, params), True
            if free:
                _require_information(system_at(params), sample.y)
                free_box = Box(box.lower[free], box.upper[free])
                best, converged = maximise(lambda v: loglik(among_fixed(v)), params[free], free_box)
                params = among_fixed(best)
            which, cov, _ = covariance(loglik, params, box, free if converged else [])
        if not converged:
            warn_not_converged(
                "Try other starting values, give bounds for parameters that have limits, or hold "
                "some fixed; a likelihood that rises without end means an exact fit"
            )
        system = system_at(params)
        estimates = Estimates(
            model=self,
            params=dict(zip(names, params.tolist(), strict=True)),
            estimated=tuple(names[i] for i in free),
            n_shape=max(len(free) - 1, 0),
            status=CONVERGED if converged else NOT_CONVERGED,
            layout=None,
            design=Design(),
            find_matrices=lambda: system._matrices,
            find_std_errors=lambda: by_name(names, which, np.diagonal(cov)),
        )
        return Fit(Progress.over(sample, estimates, *system._plan.loglik_and_count(sample.y)))

    def _builder(self) -> Callable[[Floats], Ssf]:
        arguments = list(inspect.signature(self.build).parameters.values())
        takes_dict = (
            len(arguments) == 1
            and arguments[0].kind is not inspect.Parameter.VAR_KEYWORD
            and arguments[0].name not in self.start
        )

        def system_at(params: Floats) -> Ssf:
            named = dict(zip(self.start, params.tolist(), strict=True))
            system = self.build(named) if takes_dict else self.build(**named)
            if not isinstance(system, Ssf):
                raise TypeError(f"build must return an Ssf, got {type(system).__name__}")
            return system

        return system_at

    def _box(self, system_at: Callable[[Floats], Ssf], start: Floats) -> Box:
        def refuses_negative(i: int) -> bool:
            try:
                system_at(np.where(np.arange(len(start)) == i, -1e-100, start))
            except (ValueError, ArithmeticError):
                return True
            return False

        limits = []
        for i, name in enumerate(self.start):
            if self.bounds and name in self.bounds:
                limits.append(_read_bounds(name, self.bounds[name]))
            else:
                limits.append((0.0 if start[i] >= 0 and refuses_negative(i) else -np.inf, np.inf))
        return Box(*np.array(limits).T)


@contextmanager
def _trial_points() -> Iterator[None]:
    """Silence what trial points have to say; the estimates get their own turn."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", IdentificationWarning)
        warnings.simplefilter("ignore", PrecisionWarning)
        yield


def _read_bounds(name: str, given: Any) -> tuple[float, float]:
    ends = as_floats(f"bounds[{name!r}]", given)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise ValueError(f"bounds[{name!r}] must be (lower, upper) with lower < upper, got {given}")
    lower, upper = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
    return lower, upper


def _require_information(system: Ssf, values: Floats) -> None:
    """Let errors at the starting values through, and refuse data that no variance could explain."""
    system.loglik(values)
    try:
        system.concentrated_loglik(values)
    except ValueError:
        raise ValueError(
            "there is nothing to estimate from: y is all missing, too short, or fitted exactly by "
            "the diffuse states"
        ) from None
