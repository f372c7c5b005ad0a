"""The fit of an automatic model: a weighted average of ordinary fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyssf.estimation.history import Checkpoint, History, Sample
from pyssf.estimation.mixture import Mixture
from pyssf.estimation.progress import Given, Progress
from pyssf.estimation.summary import Rows as SummaryRows
from pyssf.inputs.numbers import Floats
from pyssf.inputs.regressors import Rows
from pyssf.system.results import Forecast, shaped_like
from pyssf.system.stacked import Stacked

NOT_POSITIVE = (
    "a new value is not positive, and every model chosen is in logs; fit the series again"
)


class Share(NamedTuple):
    """One member."""

    weight: float
    in_logs: bool
    progress: Progress


def in_scale(sample: Sample, in_logs: bool) -> Sample:
    """Return the data as a member sees them."""
    return replace(sample, y=np.log(sample.y)) if in_logs else sample


@dataclass(frozen=True, eq=False, kw_only=True)
class Blend(Progress):
    """The estimates are those of the heaviest member, and the history is y on its own scale."""

    chooser: Any
    shares: tuple[Share, ...]

    @classmethod
    def of(cls, chooser: Any, shares: Sequence[Share], history: History | None) -> "Blend":
        """Order the members, and make their weights add up to 1."""
        total = sum(share.weight for share in shares)
        if abs(total - 1) > 1e-12:
            shares = [share._replace(weight=share.weight / total) for share in shares]
        shares = sorted(shares, key=lambda share: -share.weight)
        fields: dict[str, Any] = shares[0].progress.fields() | {"history": history}
        return cls(**fields, chooser=chooser, shares=tuple(shares))

    @property
    def checkpoint(self) -> Checkpoint:
        """That of the heaviest member."""
        return self.shares[0].progress.checkpoint

    @property
    def model(self) -> Any:
        """The automatic model."""
        return self.chooser

    @property
    def linear(self) -> tuple[Stacked, Sample]:
        """Those of the heaviest member."""
        return self.shares[0].progress.linear

    @property
    def shown_with_signal(self) -> Sample:
        """The data as the heaviest member sees them."""
        return self.sample.shown_as("log " * self.shares[0].in_logs, self.linear[1].y)

    def heading(self) -> tuple[str, list[SummaryRows]]:
        """Say what was chosen."""
        scales = ["log y" if share.in_logs else "y" for share in self.shares]
        if len(self.shares) == 1:
            of_logs = ", for log y" * self.shares[0].in_logs
            return f"{self.chooser} chose {self.estimates.model}{of_logs}", []
        rows = [
            [str(share.progress.model), scale, f"{share.weight:.3f}"]
            for share, scale in zip(self.shares, scales, strict=True)
        ]
        title = f"{self.chooser} averages {len(rows)} models\nThe estimates are those of the first"
        return title, [[["model", "of", "weight"], *rows]]

    def forecast(self, steps: int, given: Given, cov: bool) -> Forecast:
        """Average the members' forecasts. The states are those of the first."""
        weights, in_logs, members = zip(*self.shares, strict=True)
        each: list[Forecast] = [member.forecast(steps, given, cov) for member in members]
        mixture, first = Mixture.of_one_series(each, weights, in_logs), each[0]
        return replace(
            first,
            mean=shaped_like(first.mean, mixture.centre),
            var=shaped_like(first.var, mixture.squared_error),
            cov=mixture.squared_error.reshape(steps, 1, 1) if cov else None,
            _distribution=mixture,
        )

    def simulate(self, steps: int, given: Given, count: int, rng: np.random.Generator) -> Floats:
        """Draw each path from one member, chosen by weight."""
        chosen = rng.choice(len(self.shares), count, p=[share.weight for share in self.shares])
        paths = np.empty((count, steps, 1))
        for j in np.unique(chosen):
            _, in_logs, member = self.shares[j]
            drawn = member.simulate(steps, given, int((chosen == j).sum()), rng)
            paths[chosen == j] = np.exp(drawn) if in_logs else drawn
        return paths

    def taking(self, new: Sample, rows: Rows, given: Given) -> "Blend":
        """Update each member. Those in logs drop out at a value that is not positive."""
        shares = [
            Share(weight, in_logs, member.taking(in_scale(new, in_logs), rows, given))
            for weight, in_logs, member in self.shares
            if not (in_logs and (new.y <= 0).any())
        ]
        if not shares:
            raise ValueError(NOT_POSITIVE)
        return Blend.of(self.chooser, shares, self.history and History(new, self.history))
