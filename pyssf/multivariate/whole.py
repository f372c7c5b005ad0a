"""What the models share that describe all of a table of series, and take no other components."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pyssf._errors import warn_not_converged
from pyssf.estimation.ascent import Point, ascend, delta_std_errors
from pyssf.estimation.block import Block
from pyssf.estimation.design import Design
from pyssf.estimation.estimates import CONVERGED, NOT_CONVERGED, Estimates
from pyssf.estimation.fit import Fit
from pyssf.estimation.history import Sample
from pyssf.estimation.model import Component, Context, Model
from pyssf.estimation.named import NamedMatrix, flattened, read_matrices, with_values
from pyssf.estimation.progress import Progress
from pyssf.estimation.template import Layout
from pyssf.inputs.numbers import Floats, frozen, require_finite
from pyssf.system.matrix import Matrix
from pyssf.system.stacked import Stacked

Values = dict[str, Floats]  # the parameters as matrices, in the units of y


class Problem(Protocol):
    """A model with its data. The search sees standardised series."""

    tables: dict[str, NamedMatrix]  # the labels of the parameters
    n_restrictions: int
    has_std_errors: bool

    def start(self) -> Floats:
        """Return coordinates to climb from."""

    def evaluate(self, x: Floats) -> Point:
        """Return the likelihood of y itself."""

    def values(self, x: Floats) -> Values:
        """Turn coordinates into parameters."""

    def coordinates(self, values: Values) -> Floats:
        """Invert `values`."""

    def system(self, values: Values) -> tuple[Stacked, Layout]:
        """Build the system that the fit reports."""


@dataclass(frozen=True, eq=False)
class Standardised:
    """``y = mean + sd * z``."""

    z: Floats
    mean: Floats
    sd: Floats
    series: list[str]

    @classmethod
    def of(cls, sample: Sample) -> "Standardised":
        """Refuse series that cannot be scaled."""
        y, series = sample.y, sample.labels.distinct_names(sample.y.shape[1])
        require_finite("y", np.where(np.isnan(y), 0, y))
        if not (varies := np.fmax.reduce(y) > np.fmin.reduce(y)).all():
            name = series[varies.argmin()]
            raise ValueError(f"the series {name} is constant or all missing; leave it out")
        mean, sd = np.nanmean(y, axis=0), np.nanstd(y, axis=0)
        return cls((y - mean) / sd, mean, sd, series)

    @property
    def log_jacobian(self) -> float:
        """What turns a log density of z into one of y."""
        return float(-(~np.isnan(self.z)).sum(axis=0) @ np.log(self.sd))


def stacked(
    T: Floats, Z: Floats, noise: tuple[Floats, Floats], P: Floats, mean: Any = 0, names: Any = None
) -> Stacked:
    """Join matrices that are known to be valid. `noise` is Q, and the diagonal of H."""
    m, (Q, h) = len(T), noise
    omega = np.diag(np.append(np.zeros(m), h))
    omega[:m, :m] = Q
    phi, delta = np.vstack([T, Z]), np.append(np.zeros(m), mean + 0 * h)
    sigma = frozen(np.vstack([P, np.zeros(m)]))
    names = tuple(map(str, names or range(m)))
    return Stacked(Matrix.fixed(phi), Matrix.fixed(omega), sigma, Matrix.fixed(delta), names)


@dataclass(frozen=True, repr=False)
class WholeModel(Component):
    """The base of `Var` and `DynamicFactor`."""

    _leads = True

    def _blocks(self, context: Context) -> list[Block]:
        raise ValueError(f"{self} is a whole model; it cannot be added to others")

    def _problem(self, sample: Sample) -> Problem:
        raise NotImplementedError

    def _options(self) -> dict[str, Any]:
        return {}

    def _fit(self, model: Model, design: Design, sample: Sample, fixed: Any, start: Any) -> Fit:
        if len(model._parts) > 1:
            self._blocks(Context(model._parts, 0, ()))
        problem = self._problem(sample)
        if fixed is not None:
            values = _read_all("fixed", fixed, problem)
            system, layout = problem.system(values)
            estimates = _estimates(self, problem, values, lambda: system, layout)
            return Fit(Progress.over(sample, estimates, *system.plan().loglik_and_count(sample.y)))

        count, first = int((~np.isnan(sample.y)).sum()), problem.start()
        if count <= len(first):
            raise ValueError(
                f"y is too short: it has {count} values, and the model {len(first)} parameters"
            )
        if start is not None:
            first = problem.coordinates(_read_all("start", start, problem))
        best = ascend(problem.evaluate, first, **self._options())
        if not best.converged:
            warn_not_converged(
                "Try fewer lags or factors, more iterations, or differencing series that trend; a "
                "series that is a sum of others has no maximum"
            )

        def find_std_errors() -> Floats:
            def function(x: Floats) -> Floats:
                return np.array(
                    [*flattened(with_values(problem.tables, problem.values(x))).values()]
                )

            return delta_std_errors(problem.evaluate, best.point, function)

        values = problem.values(best.point.x)
        system, layout = problem.system(values)
        estimates = _estimates(
            self,
            problem,
            values,
            lambda: system,
            layout,
            (best, find_std_errors if problem.has_std_errors and best.converged else None),
        )
        return Fit(Progress.over(sample, estimates, best.point.loglik, count))


def _read_all(argument: str, given: Any, problem: Problem) -> Values:
    values = read_matrices(argument, given, problem.tables)[0]
    if absent := [name for name in problem.tables if name not in values]:
        raise ValueError(f"{argument} lacks {absent[0]!r}; this model takes all parameters or none")
    return values


def _estimates(
    model: Model,
    problem: Problem,
    values: Values,
    find_matrices: Callable[[], Stacked],
    layout: Layout,
    search: tuple[Any, Callable[[], Floats] | None] = (None, None),
) -> Estimates:
    tables, (best, find_errors) = with_values(problem.tables, values), search
    params = flattened(tables)

    def find_std_errors() -> dict[str, float]:
        errors = find_errors() if find_errors else np.full(len(params), np.nan)
        return dict(zip(params, errors.tolist(), strict=True))

    return Estimates(
        model=model,
        params=params,
        estimated=tuple(params) if best else (),
        n_restrictions=problem.n_restrictions if best else 0,
        n_shape=getattr(model, "order", 0) if best else 0,
        status=NOT_CONVERGED if best and not best.converged else CONVERGED,
        layout=layout,
        design=Design(),
        find_matrices=find_matrices,
        find_std_errors=find_std_errors,
        tables=tables,
        trace=tuple(best.trace) if best else (),
    )
