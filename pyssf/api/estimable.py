"""What every model that can be fitted has in common."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pyssf._errors import warn
from pyssf.api.fit import Fit
from pyssf.description.description import Context, Description
from pyssf.description.values import Values
from pyssf.estimation.fitting import Problem, fit_problem
from pyssf.families.base import read_family
from pyssf.inputs.design import Design, RegressorSource, idle_columns
from pyssf.inputs.numbers import Floats, as_count, require_finite
from pyssf.inputs.observations import DatePolicy, Labels, read_observations, read_rows
from pyssf.inputs.regressors import Regressors, Rows
from pyssf.inputs.sample import Sample
from pyssf.inputs.sizes import Covariates, read_sizes
from pyssf.results.average import Average
from pyssf.results.estimates import EXACT_FIT
from pyssf.results.state import FitState
from pyssf.system.ssf import Seed

MOST_LOST = 0.25  # the share of y that lagged regressors may cost without a warning

# A part that may have regressors, and the other parts that add up to y.
Source = tuple[RegressorSource, Sequence[object]]


class SeriesReader:
    """What a model asks of y. As it stands: any number of series, with gaps in dates missing."""

    n_series: int | None = None
    date_policy: DatePolicy = "fill"

    def check(self, n: int, labels: Labels) -> None:
        """Refuse times that the model does not cover."""

    def read(self, y: ArrayLike) -> tuple[Floats, Labels, Rows]:
        """Return y as (n, N), its labels, and the rows that its regressors must cover."""
        values, labels, given = read_rows(y, self.n_series, self.date_policy)
        if len(values) == 1 and self.n_series is None:
            read_observations(y, 1, "fill")  # which suggests the transpose
        self.check(len(values), labels)
        return values, labels, Rows(len(values), "the rows of y", labels.index, given)


class Estimable:
    """A model. It says how to read its data, and compiles to a `Description`."""

    def fit(
        self,
        y: ArrayLike,
        x: ArrayLike | None = None,
        *,
        fixed: Values | None = None,
        start: Values | None = None,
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
            The series, with NaN for a missing value. Dates are a pandas index, or a column of a
            table from any library; those that they skip are missing.
            Several series are fitted jointly; `fit_many` fits them one by one.
        x : (n,) or (n, k), optional
            Regressors. Rows with dates are matched to y by date, and categories become dummies. NaN
            at the start of a column, as in a lag, costs those rows.
        fixed : mapping, optional
            Parameters to hold at these values, by their names in `Fit.params` or `Fit.matrices`.
        start : mapping, optional
            Starting values. For components they are one more starting point for the search; any
            other model starts from them alone.
        family : {"gaussian", "poisson", "binomial", "negative_binomial", "gamma", "student_t"}
            The distribution of y. The model describes its log mean, log odds or centre.
        exposure, trials : float, (n,), (N,) or (n, N), optional
            What multiplies the mean of counts or amounts, and the size of a binomial; by default 1.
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
        count = as_count("draws", draws, 0)
        if count and family == "gaussian":
            raise ValueError("draws serve a family whose likelihood is not exact; set family=")
        design, sample = read_sample(self, y, Covariates(x, exposure, trials), family)
        seed = int(np.random.default_rng(rng).integers(2**53)) if count else 0
        return self._fit_sample(design, sample, fixed, start, family, (count + count % 2, seed))

    def _fit_sample(
        self,
        design: Design,
        sample: Sample,
        fixed: Values | None,
        start: Values | None,
        family: str,
        draws: tuple[int, int],
    ) -> Fit:
        series = tuple(sample.labels.distinct_names(sample.y.shape[1]))
        description = self._describe(Context(design.x_used, series, family))
        given = description.values.rows("fixed", fixed, 1)[0]
        first = None if start is None else description.values.rows("start", start, 1)[0]
        return fit_problem(Problem(self, description, design, sample, given, *draws), first)

    def _refit(self, state: FitState, sample: Sample) -> Fit:
        """Fit a longer or revised sample as the first was fitted."""
        if isinstance(state, Average):
            return self._fit_sample(state.design, sample, None, None, "gaussian", (0, 0))
        problem, params = self._problem_of(state, sample)
        first = state.history.first() if state.history else sample
        problem.given[problem.description.held_as_idle(idle_columns(first.y, first.x))] = np.nan
        return fit_problem(problem, None if state.estimates.status == EXACT_FIT else params)

    def _problem_of(self, state: FitState, sample: Sample) -> tuple[Problem, Floats]:
        """Return a fit's problem for a sample, and its estimates as a vector."""
        observed, estimates = getattr(state, "observed", None), state.estimates
        series = tuple(sample.labels.distinct_names(sample.y.shape[1]))
        family = observed.family.name if observed else "gaussian"
        description = self._describe(Context(state.design.x_used, series, family))
        named = zip(description.names, description.given.tolist(), strict=True)
        params = np.array([estimates.params.get(name, value) for name, value in named])
        given = np.where(np.isin(description.names, estimates.estimated), np.nan, params)
        draws = (observed.draws, observed.seed) if observed else (0, 0)
        return Problem(self, description, state.design, sample, given, *draws), params

    def _describe(self, context: Context) -> Description:
        """Compile the model."""
        raise NotImplementedError

    def _sources(self, has_x: bool) -> list[Source]:
        """List the parts that may have regressors, in the order of their columns."""
        raise NotImplementedError

    def _reader(self) -> SeriesReader:
        """Say what y must be like."""
        return SeriesReader()


def design_of(model: Estimable, labels: Labels, n: int, x: Regressors | None) -> Design:
    """Choose the columns of x that a model uses, and place its own regressors in time."""
    x_names = () if x is None else x.names
    sources, used = [], dict[str, None]()
    for part, others in model._sources(x is not None):
        chosen = part._x_columns(x_names, others)
        used |= dict.fromkeys(chosen)
        anchor = () if chosen else part._anchor(labels, n)
        if anchor is not None:
            sources.append((part, anchor))
    return Design(tuple(sources), x_names, tuple(used), x.levels(tuple(used)) if x else ())


def read_sample(
    model: Estimable, y: ArrayLike, given: Covariates, family: str = "gaussian"
) -> tuple[Design, Sample]:
    """Read the series, and make their regressors and sizes."""
    kind = read_family(family)
    size, (values, labels, rows) = given.size(kind), model._reader().read(y)
    n, N = values.shape
    if N > 1 and not kind:
        require_finite("y", np.where(np.isnan(values), 0, values))
    x = None if given.x is None else Regressors(given.x)
    design = design_of(model, labels, n, x)
    sizes = read_sizes(kind, size, rows, labels, y=values) if kind else None
    kept, columns = design.beside(values, 0, rows, x)
    if kept is not values and np.isnan(kept).sum() - np.isnan(values).sum() > MOST_LOST * n * N:
        first = int(np.isfinite(kept).any(axis=1).argmax())
        warn(f"x has NaN before row {first}, so those values of y are left out", UserWarning)
    return design, Sample(kept.copy(), columns, labels, sizes)


def require_model(model: object) -> None:
    """Refuse what cannot be fitted."""
    if isinstance(model, type):
        raise TypeError(f"model is the class {model.__name__}; call it, as in {model.__name__}()")
    if isinstance(model, Fit):
        raise TypeError("model is a Fit; pass its .model, which will be fitted afresh")
    if not isinstance(model, Estimable):
        raise TypeError(
            f"model must be something that has parameters to fit, got {type(model).__name__}; an "
            "Ssf becomes that as a SystemModel or a CustomModel"
        )
