"""The fit of an automatic model: a weighted average of ordinary fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyssf.families.sizes import Covariates
from pyssf.inputs.numbers import Floats
from pyssf.inputs.regressors import Rows
from pyssf.inputs.sample import Sample
from pyssf.results.history import Checkpoint, History
from pyssf.results.mixture import Mixture
from pyssf.results.state import FitState
from pyssf.results.summary import Rows as SummaryRows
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


def in_scale(sample: Sample, in_logs: bool) -> Sample:
    """Return the data as a member sees them."""
    return replace(sample, y=np.log(sample.y)) if in_logs else sample


@dataclass(frozen=True, eq=False, kw_only=True)
class Average(FitState):
    """The estimates are those of the heaviest member, and the history is y on its own scale."""

    chooser: object
    members: tuple[WeightedState, ...]

    @classmethod
    def of(
        cls, chooser: object, members: Sequence[WeightedState], history: History | None
    ) -> "Average":
        """Order the members, and make their weights add up to 1."""
        total = sum(member.weight for member in members)
        if abs(total - 1) > 1e-12:
            members = [member._replace(weight=member.weight / total) for member in members]
        members = sorted(members, key=lambda member: -member.weight)
        fields: dict[str, Any] = members[0].state.fields() | {"history": history}
        return cls(**fields, chooser=chooser, members=tuple(members))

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
        return self.sample.shown_as("log " if self.members[0].in_logs else "", self.linear[1].y)

    def heading(self) -> tuple[str, list[SummaryRows]]:
        """Say what was chosen."""
        scales = ["log y" if member.in_logs else "y" for member in self.members]
        if len(self.members) == 1:
            of_logs = ", for log y" if self.members[0].in_logs else ""
            return f"{self.chooser} chose {self.estimates.model}{of_logs}", []
        rows = [
            [str(member.state.model), scale, f"{member.weight:.3f}"]
            for member, scale in zip(self.members, scales, strict=True)
        ]
        title = f"{self.chooser} averages {len(rows)} models\nThe estimates are those of the first"
        return title, [[["model", "of", "weight"], *rows]]

    def forecast(self, steps: int, given: Covariates, cov: bool) -> Forecast:
        """Average the members' forecasts. The states are those of the first."""
        weights, in_logs, states = zip(*self.members, strict=True)
        each: list[Forecast] = [state.forecast(steps, given, cov) for state in states]
        mixture, first = Mixture.of_one_series(each, weights, in_logs), each[0]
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
        """Draw each path from one member, chosen by weight."""
        chosen = rng.choice(len(self.members), count, p=[member.weight for member in self.members])
        paths = np.empty((count, steps, 1))
        for j in np.unique(chosen):
            _, in_logs, member = self.members[j]
            drawn = member.simulate(steps, given, int((chosen == j).sum()), rng)
            paths[chosen == j] = np.exp(drawn) if in_logs else drawn
        return paths

    def taking(self, new: Sample, rows: Rows, given: Covariates) -> "Average":
        """Update each member. Those in logs drop out at a value that is not positive."""
        members = [
            WeightedState(weight, in_logs, member.taking(in_scale(new, in_logs), rows, given))
            for weight, in_logs, member in self.members
            if not (in_logs and (new.y <= 0).any())
        ]
        if not members:
            raise ValueError(NOT_POSITIVE)
        return Average.of(self.chooser, members, self.history and History(new, self.history))
