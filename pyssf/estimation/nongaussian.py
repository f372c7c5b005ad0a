"""Estimate a model whose observations are counts, proportions or have heavy tails."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyssf._core.kernel import Samples
from pyssf._errors import warn_not_converged
from pyssf.estimation.approximation import Approximation, check_values, read_sizes
from pyssf.estimation.design import Design, known
from pyssf.estimation.diagnostics import auxiliary_residuals
from pyssf.estimation.estimates import (
    CONVERGED,
    EXACT_FIT,
    NOT_CONVERGED,
    VERDICTS,
    Estimates,
    with_regressors,
)
from pyssf.estimation.families import FAMILIES
from pyssf.estimation.fit import Fit
from pyssf.estimation.history import History, Sample
from pyssf.estimation.matching import approximate
from pyssf.estimation.mode import Observed, StandIn
from pyssf.estimation.progress import Given
from pyssf.estimation.search import Box, maximise
from pyssf.estimation.template import Template, parameter_rows
from pyssf.estimation.uncertainty import by_name, covariance
from pyssf.inputs.numbers import Floats, as_count
from pyssf.inputs.regressors import Rows
from pyssf.inputs.timeline import Timeline
from pyssf.system.arima import ssf_arma
from pyssf.system.matrix import Matrix
from pyssf.system.stacked import Stacked

GROSS_ERROR = 3.5  # t value of an outlier that is kept out of the starting values
SHRINKAGES = (1.0, 0.1, 0.01, 0.001)  # of the Gaussian fit's variances, as starting points


def read_observed(
    family: Any, sample: Sample, given: Given, rows: Rows, draws: Any, rng: Any
) -> Observed:
    """Check the series and the options of `Model.fit`."""
    if family not in FAMILIES:
        names = ", ".join(map(repr, ["gaussian", *FAMILIES]))
        raise ValueError(f"family must be one of {names}; got {family!r}")
    if sample.y.shape[1] > 1:
        raise ValueError(f"y has {sample.y.shape[1]} columns, but family={family!r} takes one")
    y, count = sample.y[:, 0], as_count("draws", draws, 0)
    sizes, usual = read_sizes(family, given, rows, 1.0, y)
    check_values(family, y, sizes, rows)
    seed = int(np.random.default_rng(rng).integers(2**53)) if count else 0
    observed = Observed(family, y, sample.x, sizes, usual, count + count % 2, seed)
    if len(observed.seen) == 0:
        raise ValueError("y is all missing")
    return observed


@dataclass
class Likelihood:
    """The model's parameters come first in a vector, and the family's after them."""

    template: Template
    observed: Observed
    names: tuple[str, ...]
    guess: StandIn | None = None  # the latest

    def signal(self, params: Floats) -> Stacked:
        """Return the signal's system. The Irregular is the t noise, or else part of the signal."""
        matrices = self.template.matrices(params[: len(self.template.names)])
        omega = matrices.omega.constant.copy()
        var, omega[-1, -1] = omega[-1, -1], 0
        matrices = replace(matrices, omega=Matrix.fixed(omega))
        if not self.has_noise_state:
            return matrices
        noise = replace(ssf_arma(var=var)._matrices, state_names=("irregular",))
        return matrices + noise

    @property
    def has_noise_state(self) -> bool:
        """Whether the signal has white noise in it."""
        return self.template.layout.has_irregular and self.observed.family != "student_t"

    def at(self, params: Floats, draws: bool = False) -> tuple[float, int]:
        """Return the log-likelihood and the number of observations in it, or raise."""
        system = with_regressors(self.signal(params), self.observed.x)
        named = dict(zip(self.names, params, strict=True))
        self.guess = approximate(system, self.observed, named, self.guess)
        loglik, count = self.guess.loglik()
        return self.guess.importance_sample()[0] if draws else loglik, count

    def trial(self, params: Floats, draws: bool = False) -> float:
        """Return the log-likelihood, or -inf."""
        for _ in range(1 + (self.guess is not None)):  # the second time without the guess
            try:
                with np.errstate(all="ignore"):
                    return float(np.nan_to_num(self.at(params, draws)[0], nan=-np.inf))
            except ValueError:
                self.guess = None
        return -np.inf


def fit_family(
    model: Any,
    template: Template,
    design: Design,
    sample: Sample,
    observed: Observed,
    fixed: Mapping[str, float] | None,
    start: Mapping[str, float] | None,
) -> Fit:
    """Maximise the Laplace likelihood, and then the simulated one if there are draws."""
    own = FAMILIES[observed.family].parameters
    if observed.family == "student_t" and not template.layout.has_irregular:
        raise ValueError(
            "the t distribution is that of the Irregular; add Irregular() to the model"
        )
    parameters = (*template.parameters, *own)
    names, kinds = (tuple(getattr(p, name) for p in parameters) for name in ("name", "kind"))
    given = parameter_rows(parameters, "fixed", {} if fixed is None else fixed, 1)[0]
    free, likelihood = np.flatnonzero(np.isnan(given)), Likelihood(template, observed, names)
    box = Box(*np.array([(p.lower, p.upper) for p in parameters]).reshape(-1, 2).T)

    first = _gaussian_start(template, observed, given[: len(template.names)])
    first = np.where(np.isnan(given), np.append(first, list(own.values())), given)
    if (count := likelihood.at(first)[1]) < len(free):
        raise ValueError(
            f"y is too short: {count} of its values are left after the diffuse start, and the "
            f"model has {len(free)} parameters to estimate"
        )
    shrunk = np.isnan(given) & (np.array(kinds) == "variance")
    starts = [max((np.where(shrunk, s * first, first) for s in SHRINKAGES), key=likelihood.trial)]
    if start is not None:
        chosen = parameter_rows(parameters, "start", start, 1)[0]
        starts.append(np.where(np.isnan(chosen) | ~np.isnan(given), starts[0], chosen))

    def climb(point: Floats, draws: bool) -> tuple[Floats, bool]:
        def among_fixed(moved: Floats) -> Floats:
            params: Floats = given.copy()
            params[free] = moved
            return params

        best, converged = maximise(
            lambda moved: likelihood.trial(among_fixed(moved), draws),
            point[free],
            Box(box.lower[free], box.upper[free]),
        )
        return among_fixed(best), converged

    params, converged = given, True
    if len(free):
        ends = [climb(point, False) for point in starts if likelihood.trial(point) > -np.inf]
        params, converged = max(ends, key=lambda end: likelihood.trial(end[0]))
        params, converged = climb(params, observed.draws > 0)  # with steps that suit the top
    if not converged:
        warn_not_converged("Try fixed= for a weakly determined parameter, or start=")

    def find_std_errors() -> dict[str, float]:
        which, cov, _ = covariance(
            lambda point: likelihood.trial(point, observed.draws > 0),
            params,
            box,
            free.tolist() if converged else [],
        )
        return by_name(names, which, np.diagonal(cov))

    signal, layout = likelihood.signal(params), template.layout
    if likelihood.has_noise_state:
        parts = layout.parts | {"irregular": [signal.n_states - 1]}
        layout = replace(layout, parts=parts)
    estimates = Estimates(
        model=model,
        params=dict(zip(names, params.tolist(), strict=True)),
        estimated=tuple(names[i] for i in free),
        n_shape=sum(kinds[i] != "coefficient" for i in free),
        status=CONVERGED if converged else NOT_CONVERGED,
        layout=replace(layout, has_irregular=False),
        design=design,
        find_matrices=lambda: signal,
        find_std_errors=find_std_errors,
    )
    past = {"history": History(sample), "find_timeline": lambda: Timeline.after(sample.labels)}
    return Fit(Approximation.at_mode(estimates, observed, **past))


def _gaussian_start(template: Template, observed: Observed, given: Floats) -> Floats:
    """Fit the model to y on the scale of the signal, without its gross errors."""
    y, x = np.full((len(observed.y), 1), np.nan), known(observed.x)
    y[observed.seen, 0] = observed.distribution({}).rough_signal(observed.y[observed.seen])
    params = template.typical(given)
    for _ in range(5 if observed.family == "student_t" else 1):
        found = given.copy()
        status = VERDICTS[template.table.fit(Samples(y, x), found, None)["verdict"]]
        if status == EXACT_FIT and observed.family == "student_t":
            raise ValueError(
                "the model fits y exactly, outliers apart, so no t noise can be estimated"
            )
        if status not in (CONVERGED, NOT_CONVERGED):
            break
        params, system = found, with_regressors(template.matrices(found), x)
        size = np.nan_to_num(abs(auxiliary_residuals(system, y)["irregular"]))
        if size.max() < GROSS_ERROR:
            break
        y[size >= max(GROSS_ERROR, 0.7 * size.max())] = np.nan
    return np.nan_to_num(params)
