"""What the automatic components share: how they run on one series and on many."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyssf._core.kernel import REPORT
from pyssf._errors import warn_not_converged
from pyssf.api.fit import Fit
from pyssf.batch.chosen import MEMBER, Candidate, Chosen, PanelSelector
from pyssf.batch.solving import Reports, Request
from pyssf.engine.threads import in_chunks
from pyssf.estimation.failures import explain
from pyssf.estimation.fitting import LAST_SUCCESS, warn_of_states
from pyssf.inputs.design import Design, RegressorSource
from pyssf.inputs.numbers import Floats, Ints, as_number
from pyssf.inputs.panels.form import Form
from pyssf.inputs.panels.panel import Panel, Piece
from pyssf.inputs.sample import Sample
from pyssf.models.components.regression import Regression
from pyssf.models.model import Component, Model, Refiner
from pyssf.results.estimates import VERDICTS
from pyssf.results.view import PLAIN, Views

SMALLEST_CHUNK = 48  # series; the Python around each candidate costs as much as several fits
Found = tuple[Candidate, Reports, Floats]  # with its members and their parameters


@dataclass(frozen=True, eq=False)
class Trials:
    """Fits candidates to some series of a panel. Each gets the parts that the caller added."""

    panel: Panel
    extras: tuple[Component, ...]
    stop: bytearray | None
    shock_rows: tuple[int, ...] = ()
    seeks_outliers: bool = False

    @cached_property
    def n_seen(self) -> Ints:
        """The number of values in each series."""
        return self.panel.count(~np.isnan(self.panel.y))

    @cached_property
    def sizes(self) -> Floats:
        """The largest absolute value in each series, or 1."""
        largest = np.fmax.reduceat(np.append(abs(self.panel.y), 0), self.panel.bounds[:-1])
        return np.where(largest > 0, largest, 1)

    @property
    def regression(self) -> tuple[Component, ...]:
        """A Regression, if there is an x and the caller added none."""
        has_one = any(isinstance(part, Regression) for part in self.extras)
        return (Regression(),) if self.panel.x_used and not has_one else ()

    def candidate(self, parts: tuple[Component, ...], in_logs: bool = False) -> Candidate:
        """Complete a model."""
        first, *others = parts + self.extras
        return Candidate(sum(others, start=first), in_logs, self.shock_rows)

    def fit(
        self,
        candidate: Candidate,
        which: Ints,
        views: Views = (),
        params: Floats | None = None,
    ) -> Found:
        """Fit some series, or run them at given parameters. Each member has the weight 1."""
        description, members = candidate.description(self.panel), np.zeros(len(which), MEMBER)
        params = np.tile(description.given, (len(which), 1)) if params is None else params
        members["view"] = np.fromiter(views, object) if len(views) else PLAIN
        samples = candidate.samples(self.panel, which, views=views)
        description.hold_idle(params, self.panel.idle[which])
        reports = description.table.fit_each(samples, params, None, self.stop)
        if self.stop and self.stop[0]:
            raise InterruptedError
        for name in REPORT.names or ():
            members[name] = reports[name]
        members["series"], members["weight"] = which, 1
        return candidate, members, params

    def run_first(self, found: Found, lengths: Ints, views: Views = ()) -> Reports:
        """Run members, at their estimates, through so many first values of their series."""
        candidate, members, params = found
        samples = candidate.samples(self.panel, members["series"], lengths, views=views)
        table = candidate.description(self.panel).table
        return table.fit_each(samples, params.copy(), None, self.stop)

    def by_period(self, period: float | None, which: Ints) -> Iterator[tuple[float, Ints]]:
        """Group series by their period: as given, or as their dates suggest, or else 1."""
        labels = [self.panel.labels[i] for i in which]
        of_dates: dict[int, float] = {}
        for own in labels if period is None else ():
            if own.index is not None and id(own) not in of_dates:
                from pyssf.inputs.seasons import seasonal_period

                of_dates[id(own)] = seasonal_period(own) or 1
        periods = np.array([of_dates.get(id(own), period or 1) for own in labels], float)
        for value in np.unique(periods).tolist():
            yield value, which[periods == value]


Choose = Callable[[Trials, Ints], list[Found]]


def read_period(period: object) -> float | None:
    """Read a period, where 1 means no seasons."""
    if period is None:
        return None
    number = as_number("period", period)
    if number < 2 and number != 1:
        raise ValueError(f"period must be at least 2, or 1 for no seasons; got {number:g}")
    return int(number) if number.is_integer() else number


class Selector(PanelSelector):
    """Runs the automatic parts of a model, on one series or on many."""

    def _select(self, model: Model, design: Design, sample: Sample) -> Fit:
        name = sample.labels.series_names[0] if sample.labels.index is not None else 0
        panel = Panel.of(
            Form(), [name], [Piece(sample.y[:, 0], sample.x, sample.labels, design)], {}
        )
        chosen = _run(model, panel, None)
        if not chosen.succeeded[0]:
            raise ValueError(chosen.reason(0))
        fit = chosen.fit(0)
        warn_of_states(fit, chosen.idle_names(0), chosen.reports["unidentified"][0])
        if not fit.converged:
            warn_not_converged("No candidate did better; try naming the components")
        return fit

    def _select_many(self, request: Request, model: Model, panel: Panel) -> Chosen:
        def work(first: int, stop: int, flag: bytearray) -> Chosen:
            return _run(model, panel.chosen(range(first, stop)), flag)

        parts = in_chunks(
            work, len(panel.ids), request.threads, request.progress, smallest=SMALLEST_CHUNK
        )
        return Chosen.joined(
            parts or [Chosen.of(model, panel, [])], panel, np.arange(len(panel.ids))
        )


class Chooser(Selector, RegressorSource):
    """A part that chooses among candidates. It gives them all of x, unless a Regression does."""

    def _x_columns(self, x_names: tuple[str, ...], others: Sequence[object]) -> tuple[str, ...]:
        return () if any(isinstance(part, Regression) for part in others) else x_names

    def _choose(self, trials: Trials, which: Ints) -> list[Found]:
        """Return weighted members for those of the series that can be fitted."""
        raise NotImplementedError

    def _simplest(self, trials: Trials) -> tuple[Component, ...]:
        """Return the parts of the smallest candidate."""
        raise NotImplementedError


class Improver(Selector, Refiner):
    """A part that adds to the members that were chosen."""

    def _refine(self, trials: Trials, chosen: Chosen, choose: Choose) -> list[Found]:
        """Return other members for all series."""
        raise NotImplementedError


def _as_given(trials: Trials, which: Ints) -> list[Found]:
    candidate, members, params = trials.fit(trials.candidate(()), which)
    succeeded = members["verdict"] <= LAST_SUCCESS
    return [(candidate, members[succeeded], params[succeeded])]


def _extras(model: Model, panel: Panel) -> tuple[Component, ...]:
    """Return the parts that go into every candidate. Among others, x keeps the chooser's place."""
    extras = tuple(part for part in model._parts if not isinstance(part, Selector))
    if not (extras and panel.x_used) or any(isinstance(part, Regression) for part in extras):
        return extras
    parts = (part for part in model._parts if not isinstance(part, Improver))
    return tuple(Regression() if isinstance(part, Chooser) else part for part in parts)


def _run(model: Model, panel: Panel, stop: bytearray | None) -> Chosen:
    chooser = next((part for part in model._parts if isinstance(part, Chooser)), None)
    improver = next((part for part in model._parts if isinstance(part, Improver)), None)
    trials = Trials(panel, _extras(model, panel), stop, seeks_outliers=improver is not None)
    choose = chooser._choose if chooser else _as_given
    errors = dict(panel.errors)
    for i in np.flatnonzero(panel.count(np.isinf(panel.y))).tolist():
        row = np.isinf(panel.piece(i)[0]).argmax()
        errors[i] = (
            f"y is infinite at time {row}; expected a finite value, or NaN for a missing one"
        )
    usable = np.setdiff1d(np.arange(len(panel.ids)), [*errors]).astype(np.intp)
    chosen = Chosen.of(model, panel, choose(trials, usable) if len(usable) else [])
    if improver:
        chosen = Chosen.of(model, panel, improver._refine(trials, chosen, choose))
    for i in usable[~chosen.succeeded[usable]].tolist():
        errors[i] = _why_not(trials, i, chooser)
    return replace(chosen, panel=replace(panel, errors=errors))


def _why_not(trials: Trials, i: int, chooser: Chooser | None) -> str:
    """Let the simplest model explain, if that fails too."""
    parts = chooser._simplest(trials) if chooser else ()
    candidate, (member,), _ = trials.fit(trials.candidate(parts), np.array([i]))
    description, sample = candidate.description(trials.panel), trials.panel.sample(i)
    if member["verdict"] > LAST_SUCCESS:
        status, count = VERDICTS[member["verdict"]], member["n_informative"]
        return str(explain(status, description, sample, description.given, count))
    if getattr(chooser, "logs", None) and (sample.y <= 0).any():
        return f"logs were asked for, but y is not positive in row {(sample.y <= 0).argmax()}"
    return "no candidate converges: y is too short, or differencing removes a regressor"
