"""The fit of an automatic model: a weighted average of ordinary fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyssf.families.sizes import Covariates
from pyssf.inputs.numbers import Floats
from pyssf.inputs.regressors import Rows
from pyssf.inputs.sample import Sample
from pyssf.results.components import Components
from pyssf.results.history import Checkpoint, History
from pyssf.results.mixture import Mixture
from pyssf.results.state import FitState
from pyssf.results.summary import Rows as SummaryRows
from pyssf.results.view import PLAIN, View
from pyssf.system.results import Forecast, shaped_like
from pyssf.system.stacked import Stacked

NOT_POSITIVE = (
    "a new value is not positive, and every model chosen is in logs; fit the series again"
)


class WeightedState(NamedTuple):
    """One member."""

    weight: float
    in_logs: bool
    state: FitState
    view: View = PLAIN


def in_scale(sample: Sample, in_logs: bool, view: View, first_row: int = 0) -> Sample:
    """Return the data as a member sees them."""
    return replace(sample, y=view.seen(sample.y[:, 0], in_logs, sample.labels, first_row)[:, None])


def signed(views: Any, has_negatives: Any, chooser: object) -> Any:
    """Lift the bound at 0 where y has fallen below it, unless the bound was asked for."""
    views = np.fromiter(views, object)
    if not any(getattr(part, "nonnegative", None) for part in getattr(chooser, "_parts", ())):
        for j in np.flatnonzero(has_negatives).tolist():
            if views[j].is_nonnegative and not views[j].unit:
                views[j] = replace(views[j], is_nonnegative=False)
    return views


def _scale(member: WeightedState) -> str:
    name, view = "log y" if member.in_logs else "y", member.view
    name += f" {'over' if view.unit else 'less'} {view.pattern}" if view.pattern else ""
    return f"{name}, as {'counts' if view.is_whole else 'amounts'}" if view.unit else name


@dataclass(frozen=True, eq=False, kw_only=True)
class Average(FitState):
    """The estimates are those of the heaviest member, and the history is y on its own scale."""

    chooser: object
    members: tuple[WeightedState, ...]
    record: float  # the largest value so far

    @classmethod
    def of(
        cls,
        chooser: object,
        members: Sequence[WeightedState],
        history: History | None,
        record: float,
    ) -> "Average":
        """Order the members, and make their weights add up to 1."""
        total = sum(member.weight for member in members)
        if abs(total - 1) > 1e-12:
            members = [member._replace(weight=member.weight / total) for member in members]
        members = sorted(members, key=lambda member: -member.weight)
        fields: dict[str, Any] = members[0].state.fields() | {"history": history}
        return cls(**fields, chooser=chooser, members=tuple(members), record=record)

    @property
    def checkpoint(self) -> Checkpoint:
        """That of the heaviest member."""
        return self.members[0].state.checkpoint

    @property
    def model(self) -> object:
        """The automatic model."""
        return self.chooser

    @property
    def linear(self) -> tuple[Stacked, Sample]:
        """Those of the heaviest member."""
        return self.members[0].state.linear

    @property
    def shown_with_signal(self) -> Sample:
        """The data as the heaviest member sees them."""
        in_logs, y = self.members[0].in_logs, self.sample.y
        logs = np.log(np.where(y > 0, y, np.nan))
        return self.sample.shown_as("log " if in_logs else "", logs if in_logs else y)

    def components(self, kind: str) -> Components:
        """Put the patterns back among the parts of the heaviest member."""
        found, view = super().components(kind), self.members[0].view
        if not view.pattern:
            return found
        parts = view.pattern.parts(view.times(self.sample.labels, 0, len(self.sample.y)))
        mean, var, total = found.mean.copy(), found.var.copy(), sum(parts.values())
        for name, values in parts.items():
            mean[name], var[name] = np.exp(values) if view.unit else values, 0 * values
        mean["signal"] = mean["signal"] * np.exp(total) if view.unit else mean["signal"] + total
        var["signal"] = var["signal"] * np.exp(2 * total * bool(view.unit))
        return replace(found, mean=mean, var=var)

    def heading(self) -> tuple[str, list[SummaryRows]]:
        """Say what was chosen."""
        scales = [_scale(member) for member in self.members]
        if len(self.members) == 1:
            of_logs = "" if scales[0] == "y" else f", for {scales[0]}"
            return f"{self.chooser} chose {self.estimates.model}{of_logs}", []
        rows = [
            [str(member.state.model), scale, f"{member.weight:.3f}"]
            for member, scale in zip(self.members, scales, strict=True)
        ]
        title = f"{self.chooser} averages {len(rows)} models\nThe estimates are those of the first"
        return title, [[["model", "of", "weight"], *rows]]

    def _mixture(self, each: list[Forecast]) -> Mixture:
        weights, in_logs, _, views = zip(*self.members, strict=True)
        moments = np.array([[np.ravel(own.mean), np.ravel(own.var)] for own in each]).swapaxes(0, 1)
        steps, only = moments.shape[2], np.zeros(1, np.intp)

        def times_of(j: int) -> Floats:
            return np.asarray(
                views[j].times(self.timeline.ahead(steps), self.checkpoint.end, steps)
            )

        return Mixture.of(moments, weights, in_logs, views, only, np.array([self.record]), times_of)

    def forecast(self, steps: int, given: Covariates, cov: bool) -> Forecast:
        """Average the members' forecasts. The states are those of the first."""
        each = [member.state.forecast(steps, given, cov) for member in self.members]
        mixture, first = self._mixture(each), each[0]
        return replace(
            first,
            mean=shaped_like(first.mean, mixture.centre),
            var=shaped_like(first.var, mixture.squared_error),
            cov=mixture.squared_error.reshape(steps, 1, 1) if cov else None,
            _distribution=mixture,
        )

    def simulate(
        self, steps: int, given: Covariates, count: int, rng: np.random.Generator
    ) -> Floats:
        """Draw each path from one member, chosen by weight, and give it that member's margins."""
        chosen = rng.choice(len(self.members), count, p=[member.weight for member in self.members])
        each = [member.state.forecast(steps, given, False) for member in self.members]
        paths, mixture = np.empty((count, steps)), self._mixture(each)
        for j in np.unique(chosen):
            drawn = self.members[j].state.simulate(steps, given, int((chosen == j).sum()), rng)[
                ..., 0
            ]
            if self.members[j].view.changes_forecasts:
                mean, sd = np.ravel(each[j].mean), np.sqrt(np.ravel(each[j].var))
                walks = (
                    rng.standard_normal(drawn.shape).cumsum(axis=1) / np.arange(1, steps + 1) ** 0.5
                )
                drawn = mixture.at_scores(j, np.divide(drawn - mean, sd, out=walks, where=sd > 0))
            paths[chosen == j] = mixture.member_to_y(j, drawn)
        return paths[..., None]

    def taking(self, new: Sample, rows: Rows, given: Covariates) -> "Average":
        """Update each member. Those in logs drop out at a value that is not positive."""
        end, members = self.checkpoint.end, []
        y = self.members[0].view.kept(new.y[:, 0], new.labels, end)
        views = signed(
            (own.view for own in self.members),
            np.full(len(self.members), (y < 0).any()),
            self.chooser,
        )
        for (weight, in_logs, state, _), view in zip(self.members, views, strict=True):
            if not (in_logs and (y <= 0).any()):
                state = state.taking(in_scale(new, in_logs, view, end), rows, given)
                members.append(WeightedState(weight, in_logs, state, view))
        if not members:
            raise ValueError(NOT_POSITIVE)
        history = self.history and History(new, self.history)
        return Average.of(self.chooser, members, history, float(np.fmax.reduce([self.record, *y])))
