"""The data behind a fit: all of it for looking back, and a checkpoint for going on."""

from dataclasses import dataclass, field, replace

import numpy as np

from pyssf._core.kernel import Plan
from pyssf.inputs.numbers import Floats, frozen
from pyssf.inputs.sample import Sample, joined
from pyssf.results.estimates import Estimates

# A covariance matrix stands in for the past only if a prediction cancels fewer digits of it than
# this, as it would with nearly collinear regressors.
MOST_CANCELLATION = 1e6
# Relative to the variance of a prediction.
ROUNDING_ERROR = 16 * np.finfo(float).eps


@dataclass(eq=False, repr=False)  # never changed; a frozen one takes far longer to make
class History:
    """A chain of samples, so that adding one costs nothing."""

    last: Sample
    earlier: "History | None" = None

    def first(self) -> Sample:
        """Return the sample that the estimates came from."""
        link = self
        while link.earlier is not None:
            link = link.earlier
        return link.last

    def whole(self) -> Sample:
        """Join the samples."""
        samples, link = [self.last], self.earlier
        while link is not None:
            samples.append(link.last)
            link = link.earlier
        first, *later = reversed(samples)
        if not later:
            return first
        labels = first.labels
        if labels.index is not None:
            index = labels.index.append([sample.labels.index for sample in later])
            labels = replace(labels, index=index, spelling=None)
        y = np.concatenate([sample.y for sample in (first, *later)])
        return Sample(y, joined(*(sample.x for sample in (first, *later))), labels)


@dataclass(eq=False)  # likewise
class Checkpoint:
    """The state at one time, as sigma = [P; a'], and the data from there on.

    `sigma` is None at time 0, where the system's own start applies.
    """

    time: int
    sigma: Floats | None
    y: Floats
    x: Floats | None
    # The plan of a constant system, once made. It serves however many observations are added.
    plans: list[Plan] = field(default_factory=list, repr=False)

    @property
    def end(self) -> int:
        """The number of times observed so far."""
        return self.time + len(self.y)

    def plan(self, estimates: Estimates, steps: int = 0, x_ahead: Floats | None = None) -> Plan:
        """Analyse the system from the checkpoint until some steps after the data."""
        if self.plans:
            return self.plans[0]
        estimates.require_times(self.end + steps)
        system = estimates.system(self.time, joined(self.x, x_ahead), self.sigma)
        plan = system.plan(quiet=True, plain=self.sigma is not None)
        if system.n_times is None and self.x is None:
            self.plans.append(plan)
        return plan

    def extended(self, y: Floats, x: Floats | None) -> "Checkpoint":
        """Add observations."""
        return Checkpoint(
            self.time, self.sigma, np.concatenate([self.y, y]), joined(self.x, x), self.plans
        )

    def advanced(self, estimates: Estimates) -> "Checkpoint":
        """Move to the last observation; or stay, while a covariance cannot sum up the past."""
        last = len(self.y) - 1
        if last == 0:
            return self
        wanted = ("predicted_state", "predicted_obs")
        found = self.plan(estimates).track(self.y, last, last + 1, wanted, True)
        P = found["predicted_state_cov"][0]
        if not np.isfinite(P).all():
            return self
        Z = estimates.system(self.time, self.x).phi.between(last, last + 1)[0, len(P) :]
        if (Z**2 @ np.diagonal(P) > MOST_CANCELLATION * found["predicted_obs_var"][0]).any():
            return self
        for first, stop in estimates.layout.in_y_units if estimates.layout else ():
            block = P[first:stop, first:stop]  # the lags of y are known, but for rounding error
            block[abs(block) < ROUNDING_ERROR * found["predicted_obs_var"].min()] = 0
        sigma = frozen(np.vstack([P, found["predicted_state"]]))
        x = None if self.x is None else self.x[last:].copy()
        return Checkpoint(self.time + last, sigma, self.y[last:].copy(), x)
