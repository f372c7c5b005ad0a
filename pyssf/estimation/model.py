"""Models: sums of components, with some numbers to estimate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from itertools import compress, repeat
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from pyssf._core.kernel import Samples
from pyssf._errors import warn_not_converged
from pyssf.estimation.block import Block
from pyssf.estimation.design import Design, known
from pyssf.estimation.estimates import (
    CONVERGED,
    EXACT_FIT,
    NOT_CONVERGED,
    VERDICTS,
    Estimates,
    with_regressors,
)
from pyssf.estimation.fit import Fit
from pyssf.estimation.history import Sample
from pyssf.estimation.joint import fit_joint
from pyssf.estimation.nongaussian import fit_family, read_observed
from pyssf.estimation.progress import Given, Progress
from pyssf.estimation.storage import COMPONENTS
from pyssf.estimation.template import Template
from pyssf.estimation.uncertainty import model_std_errors
from pyssf.inputs.numbers import Floats, require_finite
from pyssf.inputs.observations import Labels, read_index, read_observations
from pyssf.inputs.regressors import Rows, column_names
from pyssf.system.ssf import Seed


class Model:
    """A component, or a sum of components made with ``+``. It is immutable and holds no data."""

    @property
    def _parts(self) -> tuple["Component", ...]:
        raise NotImplementedError

    def fit(
        self,
        y: ArrayLike,
        x: ArrayLike | None = None,
        *,
        fixed: Mapping[str, Any] | None = None,
        start: Mapping[str, Any] | None = None,
        family: str = "gaussian",
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        draws: int = 0,
        rng: Seed = None,
    ) -> Fit:
        """Estimate the parameters by maximum likelihood.

        Parameters
        ----------
        y : (n,) or (n, N)
            The series, with NaN for a missing value. Dates that a pandas index skips are missing.
            Several series are fitted jointly; `fit_many` fits them one by one.
        x : (n,) or (n, k), optional
            Regressors. Rows with dates are matched to y by date.
        fixed : mapping of str to float, optional
            Parameters to hold at these values, by their names in `Fit.params`.
        start : mapping of str to float, optional
            One more starting point for the search.
        family : {"gaussian", "poisson", "binomial", "negative_binomial", "student_t"}
            The distribution of y. The components add up to its log rate, log odds or centre.
        exposure, trials : float or (n,), optional
            What multiplies the rate of counts, and the size of a binomial; by default 1.
        draws : int
            For importance sampling. With none, the likelihood is Laplace's approximation.
        rng : int or numpy.random.Generator, optional
            The source of those draws.

        Returns
        -------
        Fit

        Warns
        -----
        ConvergenceWarning
            If the gradient at the end does not show a maximum.
        IdentificationWarning
            If the data do not determine some diffuse states.
        """
        given, leader = Given(x, exposure, trials), self._leader
        if family == "gaussian":
            given.size(None)
            if draws:
                raise ValueError("draws serve a family whose likelihood is not exact; set family=")
        elif leader:
            raise ValueError(f"{leader} takes Gaussian observations only; name the components")
        design, sample = read_sample(self, y, x, None)
        if leader:
            return leader._fit(self, design, sample, fixed, start)
        template = template_of(self, design.x_used)
        if family != "gaussian":
            observed = read_observed(family, sample, given, _rows_of(y, sample), draws, rng)
            return fit_family(self, template, design, sample, observed, fixed, start)
        fit = fit_joint if sample.y.shape[1] > 1 else _fit_one_series
        return fit(self, template, design, sample, fixed, start)

    @property
    def _leader(self) -> "Component | None":
        """The part that runs the fit itself, as an automatic one does; or None."""
        return next((part for part in self._parts if part._leads), None)

    def __add__(self, other: "Model") -> "Model":
        if not isinstance(other, Model):
            return NotImplemented
        return Sum(self._parts + other._parts)

    def __radd__(self, other: Literal[0]) -> "Model":
        """Let ``sum(components)`` work."""
        return self if isinstance(other, int) and other == 0 else NotImplemented


@dataclass(frozen=True, repr=False)
class Sum(Model):
    """Several components."""

    components: tuple["Component", ...]

    @property
    def _parts(self) -> tuple["Component", ...]:
        return self.components

    def __reduce__(self) -> tuple[Any, ...]:
        return sum, (self.components,)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.components))


@dataclass(frozen=True)
class Context:
    """What a component may need to know about the model that it is in."""

    parts: tuple["Component", ...]
    position: int
    x_names: tuple[str, ...]


@dataclass(frozen=True, repr=False)
class Component(Model):
    """The base of the components: frozen dataclasses whose fields are plain, hashable values."""

    _has_regressors = False  # even without x
    _leads = False  # the fit, with `_fit` and `_solve`
    _refines = False  # what the other parts make of y, instead of being a part of it

    def __init_subclass__(cls) -> None:
        COMPONENTS[cls.__name__] = cls

    @property
    def _parts(self) -> tuple["Component", ...]:
        return (self,)

    def _blocks(self, context: Context) -> list[Block]:
        """Describe the states and the parameters."""
        raise NotImplementedError

    def _own_blocks(self, context: Context) -> list[Block]:
        """Give the variances the component's `cov`: one structure for all, or one for each."""
        blocks, cov = self._blocks(context), getattr(self, "cov", "full")
        each = iter(cov) if isinstance(cov, tuple) else repeat(cov)
        for block in blocks:
            block.parameters[:] = [
                replace(p, cov=next(each)) if p.kind == "variance" else p for p in block.parameters
            ]
        return blocks

    def _fit(self, model: Model, design: Design, sample: Sample, fixed: Any, start: Any) -> Fit:
        """Fit the model that this part leads."""
        raise NotImplementedError

    def _solve(self, request: Any, panel: Any) -> Any:
        """Do so for each series of a batch."""
        raise TypeError(f"{self} describes its series jointly; use model.fit(table)")

    def _x_columns(self, x_names: tuple[str, ...], is_alone: bool) -> tuple[str, ...] | None:
        """Choose among the columns of x; None if the component has no use for x."""
        return None

    def _anchor(self, labels: Labels, n: int) -> tuple[int, ...] | None:
        """Tie the component's own regressors to the times of a series; None if it has none."""
        return None

    def _columns(self, anchor: tuple[int, ...], times: Any, x: dict[str, Floats]) -> Floats:
        """Return the regressors at some times, one for each state that has one."""
        raise NotImplementedError

    def _store(self, **checked: Any) -> None:
        self.__dict__.update(checked)

    def _arguments(self) -> dict[str, Any]:
        """Return the arguments that differ from their defaults."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {
            field.name: value
            for field, value in values
            if not (value == field.default and type(value) is type(field.default))
        }

    def __repr__(self) -> str:
        arguments, shown = self._arguments(), list[str]()
        for position, field in enumerate(field for field in fields(self) if not field.kw_only):
            if field.name in arguments and len(shown) == position and "var" not in field.name:
                shown.append(repr(arguments.pop(field.name)))
        shown += [f"{name}={value!r}" for name, value in arguments.items()]
        return f"{type(self).__name__}({', '.join(shown)})"


@lru_cache(maxsize=256)
def template_of(model: Model, x_names: tuple[str, ...]) -> Template:
    """Build a model's table, for regressors with these names."""
    parts = model._parts
    contexts = (Context(parts, position, x_names) for position in range(len(parts)))
    return Template([block for c in contexts for block in parts[c.position]._own_blocks(c)])


def design_of(model: Model, labels: Labels, n: int, x: Any) -> Design:
    """Tie the regressors that a model asks for to the times of a series and the columns of x."""
    x_names, parts = () if x is None else column_names(x), model._parts
    sources, used, n_own = [], dict[str, None](), sum(not part._refines for part in parts)
    for part in parts:
        chosen = part._x_columns(x_names, n_own == 1)
        used |= dict.fromkeys(chosen or ())
        anchor = () if chosen else part._anchor(labels, n)
        if anchor is not None:
            sources.append((part, anchor))
    return Design(tuple(sources), x_names, tuple(used))


def read_sample(model: Model, y: Any, x: Any, n_series: int | None = 1) -> tuple[Design, Sample]:
    """Read a series, and make its regressors."""
    values, labels = read_observations(y, n_series, "fill")
    if values.shape[1] > 1:
        if len(values) == 1:
            read_observations(y, 1, "fill")  # which suggests the transpose
        require_finite("y", np.where(np.isnan(values), 0, values))
    design, sample = design_of(model, labels, len(values), x), Sample(values.copy(), None, labels)
    if design.sources or x is not None:
        sample = replace(sample, x=design.columns(0, _rows_of(y, sample), x))
    return design, sample


def _rows_of(y: Any, sample: Sample) -> Rows:
    n, index = len(sample.y), sample.labels.index
    given = read_index(y.index, "fill")[1] if index is not None and len(y) < n else ...
    return Rows(n, "the rows of y", index, given)


def _fit_one_series(
    model: Model, template: Template, design: Design, sample: Sample, fixed: Any, start: Any
) -> Fit:
    params = template.given.copy() if fixed is None else template.rows("fixed", fixed, 1)[0]
    first = None if start is None else template.rows("start", start, 1)[0]
    given, data = params.copy(), (sample.y, known(sample.x))
    report = template.table.fit(Samples(*data), params, first)
    status = VERDICTS[report["verdict"]]
    if status not in (CONVERGED, NOT_CONVERGED, EXACT_FIT):
        raise explain(status, template, sample, given, report["n_informative"])
    fit = assemble(model, design, sample, (given, params), report, data)
    if report["needs_a_look"]:
        fit.ssf.loglik(sample.y)  # which warns
    if status == NOT_CONVERGED:
        warn_not_converged(
            "Try a simpler model, fixed= for a weakly determined parameter, or start=; an AR root "
            "that runs to 1 calls for a difference or a trend"
        )
    return fit


def assemble(
    model: Model,
    design: Design,
    sample: Sample,
    values: tuple[Floats, Floats],
    report: dict[str, Any],
    data: tuple[Floats, Floats | None],
    pool: Callable[[], Samples] | None = None,
) -> Fit:
    """Wrap the kernel's report, and the parameters as given and as found.

    The estimates came from `data`, a y and an x; or from the `pool`, if there is one.
    """
    template, (given, params) = template_of(model, design.x_used), values
    free = list(compress(template.parameters, np.isnan(given)))
    kinds, status = [p.kind for p in free], VERDICTS[report["verdict"]]

    def find_std_errors() -> dict[str, float]:
        if status != CONVERGED:
            return dict.fromkeys(template.names, np.nan)
        return model_std_errors(template, pool() if pool else Samples(*data), data, given, params)

    estimates = Estimates(
        model=model,
        params=dict(zip(template.names, params.tolist(), strict=True)),
        estimated=tuple(p.name for p in free),
        n_shape=len(free) - kinds.count("coefficient") - ("variance" in kinds),
        status=status,
        layout=template.layout,
        design=design,
        find_matrices=lambda: template.matrices(params),
        find_std_errors=find_std_errors,
    )
    return Fit(Progress.over(sample, estimates, report["loglik"], report["n_informative"]))


def explain(
    status: str, template: Template, sample: Sample, given: Floats, count: int
) -> ValueError:
    """Say why there is no fit."""
    n_seen, free = int((~np.isnan(sample.y)).sum()), np.isnan(given)
    if status == "too short":
        return ValueError(
            "y is all missing"
            if n_seen == 0
            else f"y is too short: {count} of its {n_seen} values are left after the diffuse "
            f"start, and the model has {free.sum()} parameters to estimate"
        )
    # Repeat a trial point through the public path, which names times and states.
    try:
        plan = with_regressors(template.matrices(template.typical(given)), sample.x).plan(
            quiet=True
        )
        n = len(sample.y)
        var = plan.track(sample.y, n - 1, n, ("filtered_state",), False)["filtered_state_var"][0]
    except ValueError as error:
        return error
    if status == "collinear":
        names = [
            template.names[i] for i, j in template.coefficient_states.items() if np.isinf(var[j])
        ]
        return ValueError(
            f"the data do not identify the coefficients of {', '.join(names)}: these regressors "
            "are collinear, zero, or removed by the differencing"
        )
    return ValueError("the likelihood overflows at every trial point; rescale y")
