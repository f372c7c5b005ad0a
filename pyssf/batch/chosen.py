"""The fits of an automatic model to a panel: a few weighted members for each series."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyssf._core.kernel import REPORT, Samples
from pyssf.api.estimable import Estimable
from pyssf.api.fit import Fit
from pyssf.batch.solving import FAILED, Reports, Request, Solved, as_report, solve_each
from pyssf.description.description import Description
from pyssf.engine.threads import in_chunks
from pyssf.estimation.fitting import LAST_SUCCESS, Problem, assemble, problem_errors
from pyssf.inputs.design import Anchor, RegressorSource
from pyssf.inputs.numbers import Floats, Ints, Marks
from pyssf.inputs.panels.panel import Panel, spans
from pyssf.models.model import Automatic, Model
from pyssf.results.average import NOT_POSITIVE, Average, WeightedState, seen_by
from pyssf.results.history import History
from pyssf.results.view import Views, positive_logs

IMPOSSIBLE = "the new values are impossible under the model"
LARGEST_UPDATE = 1024  # series in a chunk
MEMBER = np.dtype(
    [
        ("series", np.intp),
        ("candidate", np.intp),
        ("weight", float),
        *REPORT.descr,
        ("view", object),
    ]
)


@dataclass(frozen=True)
class Candidate:
    """An ordinary model of y or its log. It ends with an Intervention for each of `shock_rows`."""

    model: Model
    in_logs: bool = False
    shock_rows: tuple[int, ...] = ()

    def description(self, panel: Panel) -> Description:
        """Return the model's description."""
        return self.model._describe(panel.context)

    @property
    def shocks(self) -> tuple[tuple[RegressorSource, Anchor], ...]:
        """The interventions, as sources of a `Design`."""
        sources = self.model._sources(False)
        parts = (part for part, _ in sources[len(sources) - len(self.shock_rows) :])
        return tuple(zip(parts, ((row,) for row in self.shock_rows), strict=True))

    def regressors(self, x: Floats | None, times: Ints) -> Floats | None:
        """Add the interventions' columns to those of the panel."""
        columns = [part._columns(anchor, times, {}) for part, anchor in self.shocks]
        if not columns:
            return x
        return np.ascontiguousarray(np.column_stack(columns if x is None else [x, *columns]), float)

    def samples(
        self,
        panel: Panel,
        which: Ints,
        lengths: Ints | None = None,
        x: Floats | None = None,
        ahead: int = 0,
        views: Views = (),
    ) -> Samples:
        """Return `Panel.stretches` as this candidate sees them, each through its view."""
        y, x, _, bounds = panel.stretches(which, lengths, x, ahead)
        if self.shock_rows:
            x = self.regressors(x, spans(0, np.diff(bounds) + ahead))
        seen = positive_logs(y) if self.in_logs else y
        for j, view in enumerate(views):
            if view.changes_y:
                rows = slice(bounds[j], bounds[j + 1])
                seen[rows] = view.seen(y[rows], self.in_logs, panel.labels[which[j]])
        return Samples(seen, x, bounds, ahead)


@dataclass(frozen=True, eq=False)
class Chosen:
    """It answers what `Solved` does. Members are ordered by series, and then heaviest first.

    A series without members has an entry in the panel's errors.
    """

    model: Model
    panel: Panel
    candidates: list[Candidate]
    members: Reports  # of MEMBER
    params: Floats  # (members, the most that any has)
    n_fitted: Ints

    @classmethod
    def of(
        cls,
        model: Model,
        panel: Panel,
        found: list[tuple[Candidate, Reports, Floats]],
        n_fitted: Ints | None = None,
    ) -> "Chosen":
        """Collect the members and the parameters of candidates, which may come more than once."""
        found = [entry for entry in found if len(entry[1])]
        number = {own: j for j, own in enumerate(dict.fromkeys(entry[0] for entry in found))}
        members = np.concatenate([np.empty(0, MEMBER), *(entry[1] for entry in found)])
        params = np.full((len(members), max((p.shape[1] for *_, p in found), default=0)), np.nan)
        first = 0
        for candidate, own, values in found:
            members["candidate"][first : first + len(own)] = number[candidate]
            params[first : first + len(own), : values.shape[1]] = values
            first += len(own)
        order = np.lexsort((members["loglik"], -members["weight"], members["series"]))
        n_fitted = np.diff(panel.bounds) if n_fitted is None else n_fitted
        return cls(model, panel, list(number), members[order], params[order], n_fitted)

    @classmethod
    def joined(cls, parts: list["Chosen"], panel: Panel, order: Ints) -> "Chosen":
        """Put parts end to end, and keep those in `order`, which `panel` has."""
        n_fitted = np.concatenate([part.n_fitted for part in parts])
        position, found, errors, first = np.full(len(n_fitted), -1), [], dict[int, str](), 0
        position[order] = np.arange(len(order))
        for part in parts:
            errors |= {int(position[first + i]): why for i, why in part.panel.errors.items()}
            for candidate, rows in part.by_candidate():
                members = part.members[rows]
                members["series"] = position[first + members["series"]]
                is_kept = ~np.isin(members["series"], [-1, *panel.errors])
                found.append(
                    (candidate, members[is_kept], part.params_of(candidate, rows)[is_kept])
                )
            first += len(part.panel.ids)
        errors.pop(-1, None)
        panel = replace(panel, errors=errors | panel.errors)
        return cls.of(parts[0].model, panel, found, n_fitted[order])

    def by_candidate(
        self, first: int = 0, stop: int | None = None
    ) -> Iterator[tuple[Candidate, Ints]]:
        """Yield each candidate of some series, with the positions of its members."""
        start, end = self.bounds[[first, -1 if stop is None else stop]]
        numbers = self.members["candidate"][start:end]
        order = np.argsort(numbers, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            if len(rows):
                yield self.candidates[numbers[rows[0]]], start + rows

    def params_of(self, candidate: Candidate, rows: Ints | int) -> Floats:
        """Return the parameters of members of one candidate."""
        return np.ascontiguousarray(
            self.params[rows, : len(candidate.description(self.panel).names)]
        )

    @cached_property
    def bounds(self) -> Ints:
        """Where the members of each series start."""
        return np.searchsorted(self.members["series"], np.arange(len(self.panel.ids) + 1))

    @cached_property
    def succeeded(self) -> Marks:
        """Which series have a fit."""
        return np.diff(self.bounds) > 0

    @cached_property
    def in_logs(self) -> Marks:
        """Which members model the log."""
        numbers = self.members["candidate"]
        return np.take(np.array([own.in_logs for own in self.candidates], bool), numbers)

    @cached_property
    def kept(self) -> Panel:
        """The values that count."""
        which = np.flatnonzero(self.succeeded)
        return self.panel.kept(which, self.members["view"][self.bounds[which]])

    @cached_property
    def idle(self) -> Marks:
        """The regressors that each series never shows to its heaviest member."""
        panel, which = self.panel, np.flatnonzero(self.succeeded)
        if panel.x is None:
            return panel.idle
        y = panel.y.copy()
        for i, view in zip(which.tolist(), self.members["view"][self.bounds[which]], strict=True):
            rows = slice(*panel.bounds[i : i + 2])
            y[rows] = view.seen(y[rows], False, panel.labels[i])
        return replace(panel, y=y).idle

    @cached_property
    def extremes(self) -> Floats:
        """The least and the largest of those in each series, (2, k)."""
        y, starts = self.kept.y, self.kept.bounds[:-1]
        return np.array([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)])

    @cached_property
    def weights(self) -> Floats:
        """The members' weights now. Those in logs rest while a series has a value without a log."""
        series = self.members["series"]
        least = self.extremes[0, series]
        rests = self.in_logs & (least <= 0)
        rests[rests] = least[rests] <= [-own.shift for own in self.members["view"][rests]]
        weights = self.members["weight"] * ~rests
        totals = np.bincount(series, weights)[series]
        return np.asarray(weights / np.where((abs(totals - 1) < 1e-12) | (totals == 0), 1, totals))

    @cached_property
    def _heaviest(self) -> Ints:
        """The position of that member, for each series that has one."""
        active = np.flatnonzero(self.weights > 0)
        return active[np.unique(self.members["series"][active], return_index=True)[1]]

    @cached_property
    def reports(self) -> Reports:
        """The heaviest member of each series."""
        reports, series = (
            np.zeros(len(self.panel.ids), MEMBER),
            self.members["series"][self._heaviest],
        )
        reports["verdict"], reports["loglik"], reports["weight"] = FAILED, np.nan, np.nan
        reports[series] = self.members[self._heaviest]
        reports["weight"][series] = self.weights[self._heaviest]
        return reports

    def reason(self, i: int) -> str:
        """Say why a series has no fit."""
        return self.panel.errors[i]

    def idle_names(self, i: int) -> list[str]:
        """Name the regressors that a series with a fit never shows."""
        if not self.panel.idle[i].any():
            return []
        candidate = self.candidates[int(self.reports["candidate"][i])]
        return candidate.description(self.panel).regressor_names(self.panel.idle[i])

    def is_whole(self) -> bool:
        """Whether arrays from a file fit together."""
        series, numbers = self.members["series"], self.members["candidate"]
        return bool(
            len(self.params) == len(series) == self.bounds[-1] - self.bounds[0]
            and (np.diff(series) >= 0).all()
            and np.isin(numbers, range(len(self.candidates))).all()
            and set(np.flatnonzero(~self.succeeded)) <= set(self.panel.errors)
        )

    def named_params(self) -> tuple[tuple[str, ...], Floats]:
        """Return those of each heaviest member, with NaN for the names that it lacks."""
        columns: dict[str, Floats] = {}
        for candidate, rows in self.by_candidate():
            rows = rows[np.isin(rows, self._heaviest)]
            for j, name in enumerate(candidate.description(self.panel).names if len(rows) else ()):
                if name not in columns:
                    columns[name] = np.full(len(self.panel.ids), np.nan)
                columns[name][self.members["series"][rows]] = self.params[rows, j]
        names = tuple(sorted(columns))
        return names, np.reshape(
            [columns[name] for name in names], (len(names), len(self.panel.ids))
        ).T

    def leading_models(self) -> dict[str, np.ndarray]:
        """Describe the heaviest member of each series."""
        numbers = np.where(self.succeeded, self.reports["candidate"], -1)
        return {
            "model": np.array([*(str(own.model) for own in self.candidates), ""], object)[numbers],
            "in_logs": np.array([*(own.in_logs for own in self.candidates), False])[numbers],
            "weight": self.reports["weight"].copy(),
        }

    def member_fit(self, row: int) -> Fit:
        """Wrap the estimates of one member."""
        member, panel = self.members[row], self.panel
        candidate, i = self.candidates[member["candidate"]], member["series"]
        design, n = panel.designs[i], self.n_fitted[i]
        design = replace(design, sources=design.sources + candidate.shocks)
        width = panel.idle.shape[1] + len(candidate.shocks)
        sample = seen_by(member["view"], candidate.in_logs, design, width, panel.sample(i))
        description, params = candidate.description(panel), self.params_of(candidate, row)
        problem = Problem(candidate.model, description, design, sample, description.given)
        return assemble(
            problem, params, as_report(member), lambda: problem_errors(problem, params, n)
        )

    def fit(self, i: int) -> Fit:
        """Wrap the members of one series."""
        members = [
            WeightedState(
                float(self.weights[row]),
                bool(self.in_logs[row]),
                self.member_fit(row)._state,
                self.members["view"][row],
            )
            for row in range(*self.bounds[i : i + 2])
            if self.weights[row] > 0
        ]
        history = History(self.panel.sample(i))
        return Fit(Average.of(self.model, members, history, self.extremes[:, i]))

    def heeding(self, revised: dict[int, Ints]) -> "Chosen":
        """Stop ignoring the rows of some series that have been revised."""
        members = self.members.copy()
        for i, rows in revised.items():
            for j in range(*self.bounds[i : i + 2]):
                members["view"][j] = members["view"][j].heeding(rows)
        return replace(self, members=members)

    def refiltered(self, panel: Panel, threads: int | None) -> "Chosen":
        """Take the estimates through a longer panel."""
        errors, members = dict(panel.errors), self.members.copy()
        weights = replace(self, panel=panel).weights

        def work(first: int, stop: int, flag: bytearray) -> None:
            for candidate, rows in self.by_candidate(first, stop):
                rows = rows[weights[rows] > 0]
                series, table = members["series"][rows], candidate.description(panel).table
                samples = candidate.samples(panel, series, views=members["view"][rows])
                reports = table.fit_each(samples, self.params_of(candidate, rows), None, flag)
                for name in ("loglik", "n_informative"):
                    members[name][rows] = reports[name]
                impossible = series[reports["verdict"] > LAST_SUCCESS].tolist()
                errors.update(dict.fromkeys(impossible, IMPOSSIBLE))

        in_chunks(work, len(panel.ids), threads, False, LARGEST_UPDATE, 2)
        totals = np.bincount(members["series"], weights, len(panel.ids))
        errors = dict.fromkeys(np.flatnonzero(totals == 0).tolist(), NOT_POSITIVE) | errors
        kept, panel = ~np.isin(members["series"], [*errors]), replace(panel, errors=errors)
        return replace(self, panel=panel, members=members[kept], params=self.params[kept])


class PanelSelector(Automatic):
    """An automatic part that chooses for many series at once."""

    def _select_many(self, request: Request, model: Model, panel: Panel) -> Chosen:
        """Choose and fit, for each series, the model that it is in."""
        raise NotImplementedError


def selector_of(model: Estimable) -> PanelSelector | None:
    """Find a model's automatic part."""
    parts = model._parts if isinstance(model, Model) else ()
    return next((part for part in parts if isinstance(part, PanelSelector)), None)


def solve(request: Request, panel: Panel) -> Solved | Chosen:
    """Fit each series by itself."""
    model, selector = request.model, selector_of(request.model)
    if selector is None or not isinstance(model, Model):
        return solve_each(request, panel)
    family, n_series = panel.observations.family, len(panel.observations.series)
    selector._check(model, request.fixed, request.start, family, n_series)
    return selector._select_many(request, model, panel)
