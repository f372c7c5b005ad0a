"""How far a fit has come through its series: what changes with each update."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from pyssf.estimation.estimates import EXACT_FIT, Estimates
from pyssf.estimation.history import Checkpoint, History, Sample
from pyssf.inputs.numbers import as_floats
from pyssf.inputs.timeline import Timeline

# From this length on, the checkpoint is made at once, so that no update pays for a long history.
LONG_SERIES = 1000


@dataclass(frozen=True, eq=False, kw_only=True)
class Progress:
    """Estimates, and the series so far. `history` is None after loading from a file."""

    estimates: Estimates
    loglik: float
    n_informative: int  # observations that are neither missing, diffuse nor exactly predictable
    history: History | None
    rough_checkpoint: Checkpoint
    find_timeline: Callable[[], Timeline]

    def __post_init__(self) -> None:
        if len(self.rough_checkpoint.y) >= LONG_SERIES:
            self.checkpoint  # noqa: B018

    @classmethod
    def over(cls, sample: Sample, estimates: Estimates, loglik: float, count: int) -> "Progress":
        """Start from the sample that the estimates came from."""
        return cls(
            estimates=estimates,
            loglik=loglik,
            n_informative=count,
            history=History(sample),
            rough_checkpoint=Checkpoint(0, None, sample.y, sample.x),
            find_timeline=lambda: Timeline.after(sample.labels),
        )

    @cached_property
    def checkpoint(self) -> Checkpoint:
        """The latest state that sums up the past."""
        return self.rough_checkpoint.advanced(self.estimates)

    @cached_property
    def timeline(self) -> Timeline:
        """The labels to come."""
        return self.find_timeline()

    @cached_property
    def sample(self) -> Sample:
        """All the data."""
        if self.history is None:
            raise ValueError(
                "a loaded fit holds no past data; it forecasts, simulates and updates. To look "
                "back, use model.fit(y, fixed=fit.params)"
            )
        return self.history.whole()

    def updated(self, y: object, x: object) -> "Progress":
        """Filter new observations."""
        if as_floats("y", y).shape[:1] == (0,):
            return self
        estimates, before = self.estimates, self.checkpoint
        values, rows = self.timeline.read(y, before.y.shape[1])
        columns = estimates.design.columns(before.end, rows, x)
        after = before.extended(values, columns)
        plan = after.plan(estimates)
        try:
            (old, old_count), (new, new_count) = map(plan.loglik_and_count, (before.y, after.y))
        except ValueError as error:
            if estimates.status == EXACT_FIT:
                raise ValueError(
                    "the model fitted the earlier values exactly, so its variances are 0 and it "
                    "cannot take in values that differ from its forecast. "
                    "Fit the whole series again"
                ) from None
            raise ValueError(f"{error} (counting from time {before.time})") from None
        timeline = self.timeline.moved(rows.count)
        labels = self.timeline.labelled(rows.index)
        return Progress(
            estimates=estimates,
            loglik=self.loglik + (new - old),
            n_informative=self.n_informative + new_count - old_count,
            history=self.history and History(Sample(values, columns, labels), self.history),
            rough_checkpoint=after,
            find_timeline=lambda: timeline,
        )
