"""The kernel's fit of every entry in a panel."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from pyssf._core.kernel import REPORT, Samples
from pyssf.api.estimable import Estimable
from pyssf.api.fit import Fit
from pyssf.description.description import Description
from pyssf.description.values import Values
from pyssf.engine.threads import in_chunks
from pyssf.estimation.closed import with_closed_times
from pyssf.estimation.failures import explain
from pyssf.estimation.fitting import LAST_SUCCESS, Problem, assemble, estimate, problem_errors
from pyssf.inputs.numbers import Floats, Ints, Marks, is_pandas
from pyssf.inputs.observations import Labels
from pyssf.inputs.panels.panel import Panel, Stretches
from pyssf.inputs.sample import Sample
from pyssf.results.estimates import CONVERGED, VERDICTS

if TYPE_CHECKING:
    from pyssf._core.kernel import Report

FAILED = VERDICTS.index("no likelihood")

Reports = NDArray[np.void]  # with the fields of REPORT


def as_report(row: np.void) -> "Report":
    """Read one of those."""
    loglik, verdict, count, unidentified, n_evaluations = (
        row[name].item() for name in REPORT.names or ()
    )
    return {
        "loglik": loglik,
        "verdict": verdict,
        "n_informative": count,
        "unidentified": unidentified,
        "n_evaluations": n_evaluations,
    }


@dataclass(frozen=True)
class Request:
    """What the caller asked for."""

    model: Estimable
    fixed: Values | None = None
    start: Values | None = None
    threads: int | None = None
    progress: bool | None = None
    rows: tuple[Floats, Floats | None] | None = None  # the fixed and the starting values, once read


@dataclass(frozen=True, eq=False)
class Solved:
    """A panel with its estimates. NaN in `given` marks what was estimated."""

    model: Estimable
    panel: Panel
    given: Floats  # (k, parameters)
    params: Floats
    reports: Reports
    n_fitted: Ints  # (k,): the times that the estimates came from
    is_pooled: bool = False
    std_errors: Floats | None = None  # like `params`, if the model can no longer find them

    @cached_property
    def description(self) -> Description:
        """The model's."""
        return self.model._describe(self.panel.context)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "description"}

    @property
    def succeeded(self) -> Marks:
        """Which series have a fit."""
        return np.asarray(self.reports["verdict"] <= LAST_SUCCESS)

    def reason(self, i: int) -> str:
        """Say why a series has no fit."""
        if i in self.panel.errors:
            return self.panel.errors[i]
        verdict, count = self.reports[i][["verdict", "n_informative"]]
        trial = np.where(np.isnan(self.params[i]), self.given[i], self.params[i])
        return str(explain(VERDICTS[verdict], self.description, self.panel.sample(i), trial, count))

    @property
    def idle(self) -> Marks:
        """The regressors that each series never shows."""
        return self.panel.idle

    def idle_names(self, i: int) -> list[str]:
        """Name the regressors that a series never shows."""
        return self.description.regressor_names(self.panel.idle[i])

    def named_params(self) -> tuple[tuple[str, ...], Floats]:
        """Return the names, and the values of each series."""
        reported = self.description.values.reported
        values = self.params[:, list(reported.values())]
        return tuple(reported), np.where(self.succeeded[:, None], values, np.nan)

    def _problem(self, i: int) -> Problem:
        design, sample = self.panel.designs[i], self.panel.sample(i)
        return Problem(self.model, self.description, design, sample, self.given[i].copy())

    def errors_of(self, i: int) -> Floats:
        """Find the standard errors of one series."""
        if self.std_errors is not None:
            return np.asarray(self.std_errors[i])
        pool = self._pool() if self.is_pooled else None
        return problem_errors(self._problem(i), self.params[i].copy(), self.n_fitted[i], pool)

    def fit(self, i: int) -> Fit:
        """Wrap the estimates of one series."""
        report = as_report(self.reports[i])
        return assemble(self._problem(i), self.params[i].copy(), report, lambda: self.errors_of(i))

    def _pool(self) -> Samples:
        """Return the data that pooled estimates came from."""
        which = np.flatnonzero(self.succeeded)
        return self.description.samples(*self.panel.stretches(which, self.n_fitted[which]))

    def refiltered(self, panel: Panel, threads: int | None) -> "Solved":
        """Take the estimates through a longer panel. A series that had no fit still has none."""
        failed = np.flatnonzero(~self.succeeded).tolist()
        panel = replace(panel, errors=panel.errors | {i: self.reason(i) for i in failed})
        request = Request(self.model, threads=threads, progress=False)
        _, reports = run(request, self.description, panel, self.description.typical(self.params))
        kept = reports["verdict"] <= LAST_SUCCESS
        reports["verdict"][kept] = self.reports["verdict"][kept]
        return replace(self, panel=panel, reports=reports)

    @classmethod
    def joined(cls, parts: list[Self], panel: Panel, order: Ints) -> Self:
        """Put parts end to end, and keep those in `order`, which `panel` has."""
        width = max(part.params.shape[1] for part in parts)

        def of_all(name: str) -> Any:
            # A part in which no series could be read does not know the regressors.
            arrays = [
                a if a.ndim == 1 or a.shape[1] == width else np.full((len(a), width), np.nan)
                for a in (getattr(part, name) for part in parts)
            ]
            return np.concatenate(arrays)[order]

        arrays = map(of_all, ["given", "params", "reports", "n_fitted"])
        errors = None if any(own.std_errors is None for own in parts) else of_all("std_errors")
        return cls(parts[0].model, panel, *arrays, all(own.is_pooled for own in parts), errors)  # type: ignore[call-arg]


@dataclass(frozen=True, eq=False)
class Task:
    """The fits of a range of entries. It can be pickled, for a worker elsewhere."""

    stretches: Stretches
    labels: list[Labels] | None  # if the model looks at them
    given: Floats
    start: Floats | None

    @classmethod
    def of(
        cls,
        description: Description,
        panel: Panel,
        given: Floats,
        start: Floats | None,
        rows: slice,
    ) -> "Task":
        """Take some entries of a panel."""
        labels = None if description.is_screened else panel.labels[rows]
        own_start = None if start is None else start[rows]
        return cls(panel.part(rows.start, rows.stop), labels, given[rows], own_start)

    def run(
        self, description: Description, stop: bytearray | None = None
    ) -> tuple[Floats, Reports]:
        """Return the parameters and the reports."""
        y, x, size, start = (_aligned(own) for own in (*self.stretches[:3], self.start))
        bounds, params = np.array(self.stretches.bounds), np.array(self.given, order="C")
        assert y is not None
        if self.labels is None or not np.isnan(params).any():
            samples = description.samples(y, x, size, bounds)
            return params, description.run(
                lambda table: table.fit_each(samples, params, start, stop)
            )
        reports, N = np.zeros(len(params), REPORT), len(description.draft.series)
        for i, labels in enumerate(self.labels):
            rows = slice(bounds[i], bounds[i + 1])
            sizes = None if size is None else size[rows].reshape(-1, N)
            sample = Sample(y[rows].reshape(-1, N), None if x is None else x[rows], labels, sizes)
            if stop and stop[0]:
                raise InterruptedError
            try:
                first = (
                    None
                    if start is None or np.isnan(start[i, np.isnan(params[i])]).all()
                    else start[i]
                )
                params[i], report = estimate(description, sample, params[i], first, stop=stop)
                reports[i] = tuple(map(report.get, REPORT.names or ()))
            except ValueError:  # which `Solved.reason` finds again
                reports["verdict"][i] = FAILED
        return params, reports


def _aligned(array: Floats | None) -> Floats | None:
    """Align an array that came off the network."""
    return None if array is None else np.require(array, float, ["C", "A"])


def gather(
    panel: Panel, given: Floats, results: list[tuple[Floats, Reports]]
) -> tuple[Floats, Reports]:
    """Join the results of tasks."""
    params = np.concatenate([given[:0], *(result[0] for result in results)])
    reports = np.concatenate([np.empty(0, REPORT), *(result[1] for result in results)])
    reports["verdict"][list(panel.errors)] = FAILED
    reports["loglik"][reports["verdict"] > LAST_SUCCESS] = np.nan
    return params, reports


def run(
    request: Request,
    description: Description,
    panel: Panel,
    given: Floats,
    start: Floats | None = None,
) -> tuple[Floats, Reports]:
    """Estimate what is NaN in each row of `given`, on threads."""

    def work(first: int, stop: int, flag: bytearray) -> tuple[Floats, Reports]:
        return Task.of(description, panel, given, start, slice(first, stop)).run(description, flag)

    if len(panel.errors) == len(panel.ids):  # such a panel may not even know its regressors
        return gather(panel, given, [(given, np.zeros(len(given), REPORT))])
    description.run(bool)  # compiles it once, before the threads want it
    return gather(panel, given, in_chunks(work, len(panel.ids), request.threads, request.progress))


def read_request(
    request: Request, description: Description, panel: Panel
) -> tuple[Floats, Floats | None]:
    """Return the fixed and the starting values, with a row for each series."""
    if request.rows:
        return request.rows
    rows, count = description.values.rows, len(panel.ids)
    given = rows("fixed", in_order("fixed", request.fixed, panel.ids), count)
    if request.start is None:
        return given, None
    return given, rows("start", in_order("start", request.start, panel.ids), count, True)


def in_order(argument: str, values: Values | None, ids: list[object]) -> Values | None:
    """Match values that come as pandas columns to the series by id. A start may lack some."""

    def ordered(name: str, column: Any) -> Any:
        if not is_pandas(column) or column.ndim > 1 or list(column.index) == ids:
            return column
        absent = [key for key in ids if key not in column.index]
        if len(absent) == len(ids) and list(column.index) == list(range(len(ids))):
            return column  # row numbers
        if absent and argument != "start":
            raise ValueError(f"{argument}[{name!r}] has no value for the series {absent[0]!r}")
        return column.reindex(ids)

    if values is None or not hasattr(values, "items"):
        return values
    return {name: ordered(name, column) for name, column in values.items()}


def solve_each(request: Request, panel: Panel) -> Solved:
    """Fit each entry by itself."""
    description = request.model._describe(panel.context)
    given, start = read_request(request, description, panel)
    description.hold_idle(given, panel.idle)
    params, reports = run(request, description, panel, given, start)
    solved = Solved(request.model, panel, given, params, reports, np.diff(panel.bounds))
    return with_closed_series(request, solved, start)


def with_closed_series(request: Request, solved: Solved, start: Floats | None) -> Solved:
    """Fit again those series of a family that closed times have kept from a mode."""
    panel, description = solved.panel, solved.description
    if panel.size is None:
        return solved
    troubled = np.flatnonzero(~solved.succeeded | (solved.reports["unidentified"] > 0))
    y, size, mended = panel.y.copy(), panel.size.copy(), []
    for i in troubled[~np.isin(troubled, [*panel.errors])].tolist():
        if sample := with_closed_times(description, panel.sample(i), solved.given[i]):
            rows = slice(panel.bounds[i], panel.bounds[i + 1])
            assert sample.size is not None
            y[rows].flat[:], size[rows].flat[:] = sample.y, sample.size
            mended.append(i)
    if not mended:
        return solved
    panel, request = replace(panel, y=y, size=size), replace(request, progress=False)
    params, reports = solved.params.copy(), solved.reports.copy()
    first = None if start is None else start[mended]
    params[mended], reports[mended] = run(
        request, description, panel.chosen(mended), solved.given[mended], first
    )
    return replace(solved, panel=panel, params=params, reports=reports)


def solve_pooled(request: Request, panel: Panel) -> Solved:
    """Fit one set of parameters to all series that have a likelihood."""
    description = request.model._describe(panel.context)
    given, start = read_request(request, description, panel)
    if not np.array_equal(given, np.broadcast_to(given[:1], given.shape), equal_nan=True):
        raise ValueError("a pooled fit takes one fixed value for all series")
    own = list(description.coefficient_states)
    if description.family and np.isnan(given[:, own]).any():
        raise ValueError(
            "with a family, a pooled Arima cannot have each series' own mean or coefficients; add "
            "LocalLevel(0) or Regression() for them"
        )
    if len(panel.errors) == len(given):
        raise ValueError("no series is left to fit after the diffuse start")
    is_seen = np.count_nonzero(~np.isnan(panel.y.reshape(len(panel.y), -1)), axis=1) > 0
    fullest = panel.sample(int(panel.count(is_seen).argmax()))
    first, trial = None if start is None else start[0], description.typical(given)
    if not description.is_screened and np.isnan(given).any():
        starts = description.starts(fullest, description.held(fullest, given[0], True), first)
        trial = np.where(np.isnan(given), trial if starts is None else starts[0], given)
    _, tried = run(request, description, panel, trial)
    usable = np.flatnonzero((tried["verdict"] <= LAST_SUCCESS) & (tried["n_informative"] > 0))
    if not len(usable):
        raise ValueError("no series is left to fit after the diffuse start")
    pool = description.samples(*panel.stretches(usable))
    shared, report = estimate(description, fullest, given[0], first, pool=pool)
    if (verdict := report["verdict"]) > LAST_SUCCESS:
        raise ValueError(f"the pooled fit failed: {VERDICTS[verdict]}")
    shared[own] = given[0, own]
    params, reports = run(request, description, panel, np.tile(shared, (len(given), 1)))
    reports["verdict"][reports["verdict"] == VERDICTS.index(CONVERGED)] = verdict
    too_short = (reports["n_informative"] == 0) & (reports["verdict"] == verdict)
    reports["verdict"][too_short], reports["loglik"][too_short] = (
        VERDICTS.index("too short"),
        np.nan,
    )
    return Solved(request.model, panel, given, params, reports, np.diff(panel.bounds), True)
