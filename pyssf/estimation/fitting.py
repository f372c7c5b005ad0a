"""One fit: run the kernel's search on a description, and wrap what it found."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyssf._core.kernel import Density, Samples
from pyssf._errors import IdentificationWarning, warn, warn_not_converged
from pyssf.api.fit import Fit
from pyssf.description.description import Description
from pyssf.estimation.closed import with_closed_times
from pyssf.estimation.failures import explain
from pyssf.estimation.uncertainty import error_root, std_errors
from pyssf.inputs.design import Design, idle_columns
from pyssf.inputs.numbers import Floats
from pyssf.inputs.sample import Sample
from pyssf.inputs.timeline import Timeline
from pyssf.results.approximation import Observed
from pyssf.results.estimates import CONVERGED, EXACT_FIT, NOT_CONVERGED, VERDICTS, Estimates
from pyssf.results.history import History
from pyssf.results.nongaussian import NonGaussianState, find_last_state
from pyssf.results.state import FitState

if TYPE_CHECKING:
    from pyssf._core.kernel import Report

LAST_SUCCESS = VERDICTS.index(EXACT_FIT)


class Problem(NamedTuple):
    """A model with its data. NaN in `given` marks what is to be estimated."""

    model: object
    description: Description
    design: Design
    sample: Sample
    given: Floats
    draws: int = 0  # for importance sampling
    seed: int = 0

    @property
    def sampling(self) -> Density | None:
        """The kernel's form of the draws."""
        family = self.description.family
        return family.kernel_density(self.draws, self.seed) if family and self.draws else None

    def at(self, params: Floats) -> FitState:
        """Return the state of a fit at other parameters, without its likelihood."""
        report: Report = {
            "loglik": np.nan,
            "verdict": 0,
            "n_informative": 0,
            "unidentified": False,
            "n_evaluations": 0,
        }
        return assemble(self._replace(draws=0), params, report, lambda: params * np.nan)._state

    def error_root(self, params: Floats) -> Floats:
        """Return the directions in which the estimates are off by one standard error."""
        samples = self.description.samples(self.sample.y, self.sample.x, self.sample.size)
        return error_root(self.description, samples, self.given, params, self.sampling)[0]


def estimate(
    description: Description,
    sample: Sample,
    given: Floats,
    start: Floats | None = None,
    *,
    pool: Samples | None = None,
    sampling: Density | None = None,
    stop: bytearray | None = None,
) -> tuple[Floats, "Report"]:
    """Search, from the starts that suit a sample, on that sample or on the whole `pool`."""
    held = description.held(sample, given, pool is not None)
    starts = description.starts(sample, held, start) if np.count_nonzero(np.isnan(held)) else None
    samples = pool or description.samples(sample.y, sample.x, sample.size)

    def search(starts: Floats | None, draws: Density | None) -> tuple[Floats, "Report"]:
        params, em_only, most = held.copy(), description.em_only, description.max_steps
        report = description.run(
            lambda table: table.fit(
                samples, params, starts, draws=draws, em_only=em_only, max_steps=most, stop=stop
            )
        )
        return params, report

    params, report = search(starts, None)
    if sampling and report["verdict"] <= LAST_SUCCESS:
        params, report = search(params[None], sampling)
    has_fit = report["verdict"] <= LAST_SUCCESS
    return description.identified(sample, params, held) if has_fit else given, report


def fit_problem(problem: Problem, start: Floats | None) -> Fit:
    """Estimate, and raise or warn of what went wrong."""
    description, sample, given = problem.description, problem.sample, problem.given
    idle_names = []
    if sample.x is not None and (idle := idle_columns(sample.y, sample.x)).any():
        description.hold_idle(given, idle)
        idle_names = description.regressor_names(idle)
    params, report = estimate(description, sample, given, start, sampling=problem.sampling)
    is_troubled = report["verdict"] > LAST_SUCCESS or report["unidentified"]
    if is_troubled and (mended := with_closed_times(description, sample, given)):
        sample, problem = mended, problem._replace(sample=mended)
        params, report = estimate(description, sample, given, start, sampling=problem.sampling)
    status = VERDICTS[report["verdict"]]
    if report["verdict"] > LAST_SUCCESS:
        raise explain(status, description, sample, given, report["n_informative"], start)
    fit = assemble(problem, params, report, lambda: problem_errors(problem, params))
    warn_of_states(fit, idle_names, report["unidentified"] and not description.family)
    if status == NOT_CONVERGED:
        warn_not_converged(description.advice)
    return fit


def idle_note(design: Design, idle: list[str]) -> str:
    """Say which regressors have no effect, if any matter."""
    if not (names := design.worth_a_note(idle)):
        return ""
    listed = ", ".join(names[:10]) + ", ..." * (len(names) > 10)
    return f"the sample never shows {listed}, so forecasts give no effect to that"


def warn_of_states(fit: Fit, idle: list[str], unidentified: bool) -> None:
    """Report regressors that the sample never shows, or else what the filter finds wrong."""
    if note := idle and idle_note(fit._state.estimates.design, idle):
        warn(note, IdentificationWarning)
    elif unidentified and not idle:
        fit.ssf.loglik(fit._state.linear[1].y)  # which warns


def problem_errors(
    problem: Problem, params: Floats, n_fitted: int | None = None, pool: Samples | None = None
) -> Floats:
    """Find the standard errors of estimates that came from the first values, or from a pool."""
    description, sample = problem.description, problem.sample
    own = sample if n_fitted is None else sample.head(n_fitted)
    samples = description.samples(own.y, own.x, own.size)
    return std_errors(description, samples, problem.given, params, problem.sampling, pool)


def assemble(
    problem: Problem, params: Floats, report: "Report", find_errors: Callable[[], Floats]
) -> Fit:
    """Wrap the kernel's report and its estimates."""
    description, sample = problem.description, problem.sample
    names, status = description.values, VERDICTS[report["verdict"]]
    estimated, n_restrictions, n_shape = description.count_estimates(np.isnan(problem.given))
    matrices = description.matrices(params)
    system = None if description.layout else description.signal(params)  # `build` may change
    estimates = Estimates(
        model=problem.model,
        params=names.named(params),
        estimated=estimated,
        n_restrictions=n_restrictions,
        n_shape=n_shape,
        status=status,
        layout=description.layout,
        design=problem.design,
        coefficients=description.regression_names,
        find_matrices=lambda: system or description.signal(params),
        find_std_errors=lambda: names.named(
            find_errors() if status == CONVERGED else params * np.nan
        ),
        tables=matrices,
        trace=(report.get("trace") or (report["loglik"],)) if matrices else (),
    )
    if description.family is None or sample.size is None:
        return Fit(FitState.over(sample, estimates, report["loglik"], report["n_informative"]))
    family = description.family(sample.size, description.family_values(params))
    observed = Observed(family, sample.y, sample.x, problem.draws, problem.seed)
    history, find_timeline = History(sample), lambda: Timeline.after(sample.labels)
    if report["unidentified"] or problem.draws or family.is_noise:  # which may raise or warn
        return Fit(NonGaussianState.at_mode(estimates, observed, history, find_timeline))
    return Fit(
        NonGaussianState(
            estimates=estimates,
            loglik=report["loglik"],
            n_informative=report["n_informative"],
            history=history,
            find_checkpoint=lambda: find_last_state(estimates, observed),
            find_timeline=find_timeline,
            observed=observed,
        )
    )
