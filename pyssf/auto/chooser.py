"""What the automatic components share: how they run on one series and on many."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyssf._core.kernel import REPORT
from pyssf._errors import warn_not_converged
from pyssf.batch.chosen import MEMBER, Candidate, Chosen
from pyssf.batch.frames import Form
from pyssf.batch.panel import Panel
from pyssf.batch.solving import LAST_SUCCESS, Request
from pyssf.batch.threads import in_chunks
from pyssf.components.regression import Regression
from pyssf.estimation.blend import Blend
from pyssf.estimation.block import Block
from pyssf.estimation.design import Design
from pyssf.estimation.estimates import VERDICTS
from pyssf.estimation.fit import Fit
from pyssf.estimation.history import Sample
from pyssf.estimation.model import Component, Context, Model, explain
from pyssf.inputs.numbers import Floats, as_number

Found = tuple[Candidate, NDArray[Any], Floats]  # with its members and their parameters


@dataclass(frozen=True, eq=False)
class Trials:
    """Fits candidates to some series of a panel. Each gets the parts that the caller added."""

    panel: Panel
    extras: tuple[Component, ...]
    stop: bytearray | None
    shock_rows: tuple[int, ...] = ()

    @cached_property
    def n_seen(self) -> NDArray[np.intp]:
        """The number of values in each series."""
        return self.panel.count(~np.isnan(self.panel.y))

    @property
    def regression(self) -> tuple[Component, ...]:
        """A Regression, if there is an x and the caller added none."""
        has_one = any(isinstance(part, Regression) for part in self.extras)
        return (Regression(),) if self.panel.x_used and not has_one else ()

    def candidate(self, parts: tuple[Component, ...], in_logs: bool = False) -> Candidate:
        """Complete a model."""
        first, *others = parts + self.extras
        return Candidate(sum(others, start=first), in_logs, self.shock_rows)

    def fit(self, candidate: Candidate, which: NDArray[np.intp]) -> Found:
        """Fit some series; each member has the weight 1."""
        template, members = candidate.template(self.panel), np.zeros(len(which), MEMBER)
        params = np.tile(template.given, (len(which), 1))
        samples = candidate.samples(self.panel, which)
        reports = template.table.fit_each(samples, params, None, self.stop)
        if self.stop and self.stop[0]:
            raise InterruptedError
        for name in REPORT.names or ():
            members[name] = reports[name]
        members["series"], members["weight"] = which, 1
        return candidate, members, params

    def by_period(
        self, period: float | None, which: NDArray[np.intp]
    ) -> Iterator[tuple[float, NDArray[np.intp]]]:
        """Group series by their period: as given, or as their dates suggest, or else 1."""
        labels = [self.panel.labels[i] for i in which]
        of_dates: dict[int, float] = {}
        for own in labels if period is None else ():
            if own.index is not None and id(own) not in of_dates:
                from pyssf.inputs.dates import seasonal_period

                of_dates[id(own)] = seasonal_period(own.index) or 1
        periods = np.array([of_dates.get(id(own), period or 1) for own in labels], float)
        for value in np.unique(periods).tolist():
            yield value, which[periods == value]


Choose = Callable[[Trials, NDArray[np.intp]], list[Found]]


def read_period(period: Any) -> float | None:
    """Read a period, where 1 means no seasons."""
    if period is None:
        return None
    number = as_number("period", period)
    if number < 2 and number != 1:
        raise ValueError(f"period must be at least 2, or 1 for no seasons; got {number:g}")
    return int(number) if number.is_integer() else number


@dataclass(frozen=True, repr=False)
class Chooser(Component):
    """A part that stands for components which are chosen for each series."""

    _leads = True

    def _blocks(self, context: Context) -> list[Block]:
        raise ValueError(
            f"{self} chooses parameters for each series, so it has none of its own to share or set"
        )

    def _x_columns(self, x_names: tuple[str, ...], is_alone: bool) -> tuple[str, ...] | None:
        return x_names if is_alone and not self._refines else None

    def _columns(self, anchor: tuple[int, ...], times: Any, x: dict[str, Floats]) -> Floats:
        return np.column_stack(list(x.values()))

    def _choose(self, trials: Trials, which: NDArray[np.intp]) -> list[Found]:
        """Return weighted members for those of the series that can be fitted."""
        raise NotImplementedError

    def _simplest(self, trials: Trials) -> tuple[Component, ...]:
        """Return the parts of the smallest candidate."""
        raise NotImplementedError

    def _refine(self, trials: Trials, chosen: Chosen, choose: Choose) -> list[Found]:
        """Return other members for all series."""
        raise NotImplementedError

    def _fit(self, model: Model, design: Design, sample: Sample, fixed: Any, start: Any) -> Fit:
        if sample.y.shape[1] > 1:
            raise ValueError(f"{self} takes one series; for each column of y, use fit_many")
        _check(Request(model, fixed, start))
        name = sample.labels.series_names[0] if sample.labels.index is not None else 0
        panel = Panel.of(Form(), [name], [(sample.y[:, 0], sample.x, sample.labels, design)], {})
        chosen = _run(model, panel, None)
        if not chosen.succeeded[0]:
            raise ValueError(chosen.reason(0))
        fit = chosen.fit(0)
        assert isinstance(fit._progress, Blend)
        if chosen.reports["needs_a_look"][0]:
            fit.ssf.loglik(fit._progress.linear[1].y)  # which warns
        if not fit.converged:
            warn_not_converged("No candidate did better; try naming the components")
        return fit

    def _solve(self, request: Request, panel: Panel) -> Chosen:
        _check(request)

        def work(first: int, stop: int, flag: bytearray) -> Chosen:
            return _run(request.model, panel.chosen(range(first, stop)), flag)

        parts = in_chunks(work, len(panel.ids), request.threads, request.progress)
        parts = parts or [Chosen.of(request.model, panel, [])]
        return Chosen.joined(parts, panel, np.arange(len(panel.ids)))


def _check(request: Request) -> None:
    if request.fixed is not None or request.start is not None:
        raise ValueError(
            f"{request.model} chooses its own parameters, so it takes no fixed or start; the "
            "models in fit.members do"
        )
    choosers = [part for part in request.model._parts if part._leads]
    kinds = [part._refines if isinstance(part, Chooser) else None for part in choosers]
    if None in kinds or len(set(kinds)) < len(kinds):
        raise ValueError(f"{' and '.join(map(repr, choosers))} cannot be in one model")
    if len(request.model._parts) == 1 and kinds[0]:
        raise ValueError(f"{choosers[0]} needs a model to be added to, such as Auto()")


def _as_given(trials: Trials, which: NDArray[np.intp]) -> list[Found]:
    candidate, members, params = trials.fit(trials.candidate(()), which)
    succeeded = members["verdict"] <= LAST_SUCCESS
    return [(candidate, members[succeeded], params[succeeded])]


def _run(model: Model, panel: Panel, stop: bytearray | None) -> Chosen:
    choosers = {part._refines: part for part in model._parts if isinstance(part, Chooser)}
    trials = Trials(panel, tuple(part for part in model._parts if not part._leads), stop)
    choose = choosers[False]._choose if False in choosers else _as_given
    errors = dict(panel.errors)
    for i in np.flatnonzero(panel.count(np.isinf(panel.y))).tolist():
        row = np.isinf(panel.piece(i)[0]).argmax()
        errors[i] = (
            f"y is infinite at time {row}; expected a finite value, or NaN for a missing one"
        )
    usable = np.setdiff1d(np.arange(len(panel.ids)), [*errors]).astype(np.intp)
    chosen = Chosen.of(model, panel, choose(trials, usable) if len(usable) else [])
    if True in choosers:
        chosen = Chosen.of(model, panel, choosers[True]._refine(trials, chosen, choose))
    for i in usable[~chosen.succeeded[usable]].tolist():
        errors[i] = _why_not(trials, i, choosers.get(False))
    return replace(chosen, panel=replace(panel, errors=errors))


def _why_not(trials: Trials, i: int, chooser: Chooser | None) -> str:
    """Let the simplest model explain, if that fails too."""
    parts = chooser._simplest(trials) if chooser else ()
    candidate, (member,), _ = trials.fit(trials.candidate(parts), np.array([i]))
    template, sample = candidate.template(trials.panel), trials.panel.sample(i)
    if member["verdict"] > LAST_SUCCESS:
        status, count = VERDICTS[member["verdict"]], member["n_informative"]
        return str(explain(status, template, sample, template.given, count))
    if getattr(chooser, "logs", None) and (sample.y <= 0).any():
        return f"logs were asked for, but y is not positive in row {(sample.y <= 0).argmax()}"
    return "no candidate converges: y is too short, or differencing removes a regressor"
