"""The fit of an automatic model: a weighted average of ordinary fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyssf.inputs.design import Design, RegressorSource
from pyssf.inputs.numbers import Floats
from pyssf.inputs.observations import Labels
from pyssf.inputs.regressors import Rows
from pyssf.inputs.sample import Sample
from pyssf.inputs.sizes import Covariates
from pyssf.results.averaged_components import averaged, member_components
from pyssf.results.components import Components, as_components
from pyssf.results.history import Checkpoint, History
from pyssf.results.mixture import Mixture
from pyssf.results.predictions import Predictions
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

    def seeing(self, sample: Sample, first_row: int = 0) -> Sample:
        """Return data as it sees them, with the regressors of any outliers that it found."""
        return seen_by(self.view, self.in_logs, self.state.design, self.width, sample, first_row)

    @property
    def width(self) -> int:
        """The number of its regressors."""
        x = self.state.checkpoint.x
        return 0 if x is None else x.shape[1]


def seen_by(
    view: View, in_logs: bool, design: Design, width: int, sample: Sample, first_row: int = 0
) -> Sample:
    """Return the data as a member sees them. Its outliers add columns to x, up to `width`."""
    y = view.seen(sample.y[:, 0], in_logs, sample.labels, first_row)[:, None]
    x = np.empty((len(y), 0)) if sample.x is None else sample.x
    if width == x.shape[1]:
        return replace(sample, y=y)
    found = Design(design.sources[x.shape[1] - width :]).columns(first_row, Rows(len(y), ""), None)
    assert found is not None
    return replace(sample, y=y, x=np.hstack([x, found]))


def _scale(member: WeightedState) -> str:
    view = member.view
    name = (f"log(y + {view.shift:.4g})" if view.shift else "log y") if member.in_logs else "y"
    name += f" {'over' if view.unit else 'less'} {view.pattern}" if view.pattern else ""
    name += f", from time {view.first_seen}" if view.first_seen else ""
    return f"{name}, as {'counts' if view.is_whole else 'amounts'}" if view.unit else name


def _normal_scores(drawn: Floats, ahead: Forecast, rng: np.random.Generator) -> Floats:
    """Standardise paths. Where they have no variance, take those of a random walk."""
    mean, sd = np.ravel(ahead.mean), np.sqrt(np.ravel(ahead.var))
    walks = rng.standard_normal(drawn.shape).cumsum(axis=1) / np.arange(1, len(sd) + 1) ** 0.5
    return np.asarray(np.divide(drawn - mean, sd, out=walks, where=sd > 0))


@dataclass(eq=False, kw_only=True)
class Average(FitState):
    """The estimates are those of the heaviest member, and the history is y on its own scale."""

    chooser: object
    members: tuple[WeightedState, ...]
    extremes: tuple[float, float]  # the least and the largest value so far

    @classmethod
    def of(
        cls,
        chooser: object,
        members: Sequence[WeightedState],
        history: History | None,
        extremes: Sequence[float] | Floats,
    ) -> "Average":
        """Order the members, and make their weights add up to 1."""
        total = sum(member.weight for member in members)
        if abs(total - 1) > 1e-12:
            members = [member._replace(weight=member.weight / total) for member in members]
        members = sorted(members, key=lambda member: -member.weight)
        fields: dict[str, Any] = members[0].state.fields() | {"history": history}
        least, largest = map(float, extremes)
        return cls(**fields, chooser=chooser, members=tuple(members), extremes=(least, largest))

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
    def design(self) -> Design:
        """The regressors that all members share: without the outliers that were found."""
        design = self.estimates.design
        own = [
            part
            for part in getattr(self.chooser, "_parts", ())
            if isinstance(part, RegressorSource)
        ]
        sources = (
            entry for entry in design.sources if entry[0] in own or entry[0]._origin != "time"
        )
        return replace(design, sources=tuple(sources))

    @property
    def shown_with_signal(self) -> Sample:
        """The data."""
        return self.sample

    def components(self, kind: str) -> Components:
        """Average, on the scale of y, the parts of the members that see all of it."""
        members = [own for own in self.members if not own.view.first_seen] or self.members
        (_, in_logs, first, view), sample = members[0], self.sample
        if len(members) == 1 and not (in_logs or view.changes_forecasts or view.changes_y):
            return first.components(kind)
        times = view.times(sample.labels, 0, len(sample.y))
        with np.errstate(all="ignore"):
            each = [
                member_components(own.state, own.view, own.in_logs, kind, times) for own in members
            ]
            weights = np.array([own.weight for own in members])
            weights /= weights.sum()
            found = averaged(each, weights, sample.y[:, 0], view.closures.at(times), kind)
        return as_components(found, kind, sample)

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

    def _mixture_of(
        self,
        each: Sequence[Forecast | Predictions],
        extremes: Floats,
        labels: Labels,
        first_row: int,
    ) -> Mixture:
        weights, in_logs, _, views = zip(*self.members, strict=True)
        moments = np.array([[np.ravel(own.mean), np.ravel(own.var)] for own in each]).swapaxes(0, 1)

        def times_of(j: int) -> Floats:
            return np.asarray(views[j].times(labels, first_row, moments.shape[2]))

        only = np.zeros(1, np.intp)
        rows = None if first_row else np.arange(moments.shape[2])[None]
        return Mixture.of(moments, weights, in_logs, views, only, extremes[:, None], times_of, rows)

    def _mixture(self, each: list[Forecast]) -> Mixture:
        labels = self.timeline.ahead(len(each[0].mean))
        return self._mixture_of(each, np.c_[list(self.extremes)], labels, self.checkpoint.end)

    def totals(self, ahead: Forecast, given: Covariates) -> Predictions:
        """Add up a forecast."""
        cov = [own.state.lag_covariances(len(ahead.mean), given.x)[0] for own in self.members]
        mixture: Mixture = ahead._distribution
        return mixture.totals(np.array(cov)).predictions()

    def predictions(self, steps: int, new: Sample | None = None) -> Predictions:
        """Average the members' predictions."""
        data, first_row = (self.sample, 0) if new is None else (new, self.checkpoint.end)
        each = [
            own.state.predictions(steps, new and own.seeing(new, first_row)) for own in self.members
        ]
        y = self.members[0].view.kept(data.y[:, 0], data.labels, first_row)
        earlier = (np.nan, np.nan) if new is None else self.extremes
        extremes = [
            extreme.accumulate(np.append(np.full(min(steps, len(y)), start), y))[: len(y)]
            for extreme, start in zip((np.fmin, np.fmax), earlier, strict=True)
        ]
        mixture = self._mixture_of(each, np.array(extremes), data.labels, first_row)
        return mixture.predictions().in_sample()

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
        """Draw each path from one member, chosen by weight, and give it that member's margins.

        One with unidentified states cannot be drawn. It borrows the course of another, and the
        values at the steps that it does not know.
        """
        chosen = rng.choice(len(self.members), count, p=[member.weight for member in self.members])
        each = [member.state.forecast(steps, given, False) for member in self.members]
        paths, mixture = np.empty((count, steps)), self._mixture(each)
        n_unknown = np.array([np.isinf(np.asarray(own.state_var)[-1]).sum() for own in each])
        for j in np.unique(chosen):
            k = j if n_unknown[j] == n_unknown.min() else int(n_unknown.argmin())
            drawn = self.members[k].state.simulate(steps, given, int((chosen == j).sum()), rng)
            if k == j and not self.members[j].view.changes_forecasts:
                paths[chosen == j] = mixture.member_to_y(j, drawn[..., 0])
                continue
            scores = _normal_scores(drawn[..., 0], each[k], rng)
            values = {m: mixture.member_to_y(m, mixture.at_scores(m, scores)) for m in {j, k}}
            paths[chosen == j] = np.where(np.isinf(np.ravel(each[j].var)), values[k], values[j])
        return paths[..., None]

    def _moved(
        self,
        data: Sample,
        first_row: int,
        members: Sequence[WeightedState],
        history: History | None,
    ) -> "Average":
        """Take the members through a whole sample, or through later values.

        Those in logs drop out at a value that is not positive.
        """
        y = members[0].view.kept(data.y[:, 0], data.labels, first_row)
        y = np.append(y, self.extremes) if first_row else y
        extremes, moved = (np.fmin.reduce(y), np.fmax.reduce(y)), []
        for own in members:
            if not (own.in_logs and extremes[0] + own.view.shift <= 0):
                move = own.state.taking if first_row else own.state.run_again
                moved.append(own._replace(state=move(own.seeing(data, first_row))))
        if not moved:
            raise ValueError(NOT_POSITIVE)
        return Average.of(self.chooser, moved, history, extremes)

    def taking(self, new: Sample) -> "Average":
        """Update each member."""
        history = self.history and History(new, self.history)
        return self._moved(new, self.checkpoint.end, self.members, history)

    def run_again(self, sample: Sample) -> "Average":
        """Take each member through a revised sample."""
        changed = np.flatnonzero(sample.y != self.sample.y)
        members = [own._replace(view=own.view.heeding(changed)) for own in self.members]
        return self._moved(sample, 0, members, History(sample))
