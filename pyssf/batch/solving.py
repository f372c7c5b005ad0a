"""The kernel's fit of every series in a panel."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyssf._core.kernel import REPORT, Samples
from pyssf.batch.panel import Panel
from pyssf.batch.threads import in_chunks
from pyssf.estimation.design import known
from pyssf.estimation.estimates import CONVERGED, EXACT_FIT, VERDICTS
from pyssf.estimation.fit import Fit
from pyssf.estimation.model import Model, assemble, explain, template_of
from pyssf.estimation.template import Template
from pyssf.inputs.numbers import Floats, is_pandas

LAST_SUCCESS = VERDICTS.index(EXACT_FIT)
FAILED = VERDICTS.index("no likelihood")


@dataclass(frozen=True)
class Request:
    """What the caller asked for."""

    model: Model
    fixed: Mapping[str, Any] | None = None
    start: Mapping[str, Any] | None = None
    threads: int | None = None
    progress: bool | None = None


@dataclass(frozen=True, eq=False)
class Solved:
    """A panel with its estimates. NaN in `given` marks what was estimated."""

    model: Model
    panel: Panel
    given: Floats  # (k, parameters)
    params: Floats
    reports: NDArray[Any]  # (k,) of REPORT
    n_fitted: NDArray[np.intp]  # (k,): the times that the estimates came from
    is_pooled: bool = False

    @property
    def template(self) -> Template:
        """The model's table."""
        return template_of(self.model, self.panel.x_used)

    @property
    def succeeded(self) -> NDArray[np.bool_]:
        """Which series have a fit."""
        return np.asarray(self.reports["verdict"] <= LAST_SUCCESS)

    def reason(self, i: int) -> str:
        """Say why a series has no fit."""
        if i in self.panel.errors:
            return self.panel.errors[i]
        verdict, count = self.reports[i][["verdict", "n_informative"]]
        trial = np.where(np.isnan(self.params[i]), self.given[i], self.params[i])
        return str(explain(VERDICTS[verdict], self.template, self.panel.sample(i), trial, count))

    def named_params(self) -> tuple[tuple[str, ...], Floats]:
        """Return the names, and the values of each series."""
        return self.template.names, np.where(self.succeeded[:, None], self.params, np.nan)

    def fit(self, i: int) -> Fit:
        """Wrap the estimates of one series."""
        sample, n = self.panel.sample(i), self.n_fitted[i]
        return assemble(
            self.model,
            self.panel.designs[i],
            sample,
            (self.given[i].copy(), self.params[i].copy()),
            dict(zip(REPORT.names or (), self.reports[i].tolist(), strict=True)),
            (sample.y[:n], known(None if sample.x is None else sample.x[:n])),
            self._pool if self.is_pooled else None,
        )

    def _pool(self) -> Samples:
        """Return the data that pooled estimates came from."""
        which = np.flatnonzero(self.succeeded)
        return self.panel.samples(which, self.n_fitted[which])

    def forecast(
        self, first: int, stop: int, steps: int, x: Floats | None, flag: bytearray
    ) -> Floats:
        """Return means and variances, (2, k, steps). x has the rows of the steps too."""
        samples = self.panel.samples(np.arange(first, stop), x=x, ahead=steps)
        params = self.template.typical(self.params[first:stop])
        return self.template.table.forecast_each(samples, params, flag)

    def refiltered(self, panel: Panel, threads: int | None) -> "Solved":
        """Take the estimates through a longer panel. A series that had no fit still has none."""
        failed = np.flatnonzero(~self.succeeded).tolist()
        panel = replace(panel, errors=panel.errors | {i: self.reason(i) for i in failed})
        request = Request(self.model, threads=threads, progress=False)
        _, reports = run(request, panel, self.template.typical(self.params))
        kept = reports["verdict"] <= LAST_SUCCESS
        reports["verdict"][kept] = self.reports["verdict"][kept]
        return replace(self, panel=panel, reports=reports)

    @classmethod
    def joined(cls, parts: list["Solved"], panel: Panel, order: Any) -> "Solved":
        """Put parts end to end, and then in the order that `panel` has."""
        width = max(part.params.shape[1] for part in parts)

        def of_all(name: str) -> Any:
            # A part in which no series could be read does not know the regressors.
            arrays = [
                a if a.ndim == 1 or a.shape[1] == width else np.full((len(a), width), np.nan)
                for a in (getattr(part, name) for part in parts)
            ]
            return np.concatenate(arrays)[order]

        return cls(parts[0].model, panel, *map(of_all, ["given", "params", "reports", "n_fitted"]))


def fit_part(
    model: Model,
    x_used: tuple[str, ...],
    part: Any,
    given: Floats,
    start: Floats | None,
    stop: Any = None,
) -> tuple[Floats, NDArray[Any]]:
    """Fit the series of `Panel.part`. The arguments can be pickled, for a worker elsewhere."""
    y, x, bounds = part
    samples, params = Samples(_plain(y), _plain(x), np.array(bounds)), np.array(given, order="C")
    return params, template_of(model, x_used).table.fit_each(samples, params, _plain(start), stop)


def _plain(array: Any) -> Any:
    """Align an array that came off the network."""
    return None if array is None else np.require(array, float, ["C", "A"])


def gather(panel: Panel, given: Floats, results: list[Any]) -> tuple[Floats, NDArray[Any]]:
    """Join the results of `fit_part`."""
    params = np.concatenate([given[:0], *(result[0] for result in results)])
    reports = np.concatenate([np.empty(0, REPORT), *(result[1] for result in results)])
    reports["verdict"][list(panel.errors)] = FAILED
    reports["loglik"][reports["verdict"] > LAST_SUCCESS] = np.nan
    return params, reports


def run(
    request: Request, panel: Panel, given: Floats, start: Floats | None = None
) -> tuple[Floats, NDArray[Any]]:
    """Estimate what is NaN in each row of `given`, on threads."""

    def work(first: int, stop: int, flag: bytearray) -> Any:
        own_start = None if start is None else start[first:stop]
        part = panel.part(first, stop)
        return fit_part(request.model, panel.x_used, part, given[first:stop], own_start, flag)

    template_of(request.model, panel.x_used)  # once, before the threads want it
    return gather(panel, given, in_chunks(work, len(panel.ids), request.threads, request.progress))


def read_request(request: Request, panel: Panel) -> tuple[Floats, Floats | None]:
    """Return the fixed and the starting values, with a row for each series."""
    template, count = template_of(request.model, panel.x_used), len(panel.ids)
    given = template.rows("fixed", in_order("fixed", request.fixed, panel.ids), count)
    if request.start is None:
        return given, None
    return given, template.rows("start", in_order("start", request.start, panel.ids), count, True)


def in_order(argument: str, values: Any, ids: list[Any]) -> Any:
    """Match values that come as pandas columns to the series by id. A start may lack some."""

    def ordered(name: str, column: Any) -> Any:
        if not is_pandas(column) or list(column.index) == ids:
            return column
        absent = [key for key in ids if key not in column.index]
        if len(absent) == len(ids) and list(column.index) == list(range(len(ids))):
            return column  # row numbers
        if absent and argument != "start":
            raise ValueError(f"{argument}[{name!r}] has no value for the series {absent[0]!r}")
        return column.reindex(ids)

    if not hasattr(values, "items"):
        return {} if values is None else values
    return {name: ordered(name, column) for name, column in values.items()}


def solve(request: Request, panel: Panel) -> Any:
    """Fit each series by itself. The result is `Solved`; or `Chosen`, for an automatic model."""
    if leader := request.model._leader:
        return leader._solve(request, panel)
    given, start = read_request(request, panel)
    return Solved(
        request.model, panel, given, *run(request, panel, given, start), np.diff(panel.bounds)
    )


def solve_pooled(request: Request, panel: Panel) -> Solved:
    """Fit one set of parameters to all series that have a likelihood."""
    template = template_of(request.model, panel.x_used)
    given, start = read_request(request, panel)
    if not np.array_equal(given, np.broadcast_to(given[:1], given.shape), equal_nan=True):
        raise ValueError("a pooled fit takes one fixed value for all series")
    _, trial = run(request, panel, template.typical(given))
    usable = np.flatnonzero(
        (trial["verdict"] <= LAST_SUCCESS) & (trial["n_informative"] > 0)
    ).tolist()
    if not usable:
        raise ValueError("no series is left to fit after the diffuse start")
    shared = given[0].copy()
    samples = panel.samples(np.array(usable))
    verdict = template.table.fit(samples, shared, None if start is None else start[0])["verdict"]
    if verdict > LAST_SUCCESS:
        raise ValueError(f"the pooled fit failed: {VERDICTS[verdict]}")
    shared[list(template.coefficient_states)] = given[0, list(template.coefficient_states)]
    params, reports = run(request, panel, np.tile(shared, (len(given), 1)))
    reports["verdict"][reports["verdict"] == VERDICTS.index(CONVERGED)] = verdict
    too_short = (reports["n_informative"] == 0) & (reports["verdict"] == verdict)
    reports["verdict"][too_short], reports["loglik"][too_short] = (
        VERDICTS.index("too short"),
        np.nan,
    )
    return Solved(request.model, panel, given, params, reports, np.diff(panel.bounds), True)
