"""The vector autoregression, by its exact likelihood."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from pyssf._limits import check_dimensions
from pyssf.components.arguments import as_flag
from pyssf.estimation.ascent import Point
from pyssf.estimation.history import Sample
from pyssf.estimation.named import NamedMatrix
from pyssf.estimation.template import Layout
from pyssf.inputs.numbers import Floats, as_count
from pyssf.multivariate.dynamics import Dynamics, Expectation, Moments
from pyssf.multivariate.whole import Standardised, Values, WholeModel, stacked
from pyssf.system.blocks import with_lags
from pyssf.system.stacked import Stacked, distinct


@dataclass(frozen=True, repr=False)
class Var(WholeModel):
    """``y[t] - mean = ar1 (y[t-1] - mean) + ... + N(0, noise_cov)``, for several series.

    The start is stationary, and any values may be missing. `Fit.matrices` has "mean", "ar1", ...
    and "noise_cov".

    Parameters
    ----------
    order : int
        The number of lags.
    mean : bool
        Whether to estimate the mean, or hold it at 0.
    """

    order: int = 1
    _: KW_ONLY
    mean: bool = True

    def __post_init__(self) -> None:
        self._store(order=as_count("order", self.order, 1), mean=as_flag("mean", self.mean))

    def _problem(self, sample: Sample) -> "VarProblem":
        check_dimensions(sample.y.shape[1] * (self.order + 1), sample.y.shape[1])
        return VarProblem(Standardised.of(sample), self.order, self.mean)


class VarProblem:
    """The coordinates are those of the `Dynamics`, and then the mean if it is free."""

    n_restrictions, has_std_errors = 0, True

    def __init__(self, data: Standardised, order: int, has_mean: bool) -> None:
        self.data, self.order, self.has_mean = data, order, has_mean
        series, self.N = data.series, len(data.series)
        names = [*(f"ar{lag}" for lag in range(1, order + 1)), "noise_cov"]
        self.tables = {"mean": NamedMatrix(data.mean, series)} if has_mean else {}
        self.tables |= {name: NamedMatrix(np.eye(self.N), series, series) for name in names}
        self.lags = names[:-1]

    def _split(self, x: Floats) -> tuple[Floats, Floats]:
        return (
            (x[: -self.N], x[-self.N :]) if self.has_mean else (x, -self.data.mean / self.data.sd)
        )

    def start(self) -> Floats:
        """Solve the Yule-Walker equations, with gaps at the mean."""
        mean = np.zeros(self.N) if self.has_mean else -self.data.mean / self.data.sd
        dynamics = Dynamics.yule_walker(np.nan_to_num(self.data.z - mean), self.order)
        return np.append(dynamics.coordinates(), mean[: self.N * self.has_mean])

    def evaluate(self, x: Floats) -> Point:
        """Smooth with one lag more than the model needs, for the products across all lags."""
        (own, mean), N, z = self._split(x), self.N, self.data.z
        dynamics = Dynamics.at(own, N, self.order)
        T, Q, P = dynamics.states(self.order + 1)
        plan = stacked(T, np.eye(N, len(T)), (Q, np.zeros(N)), P, mean).plan(plain=True)
        loglik, count = plan.loglik_and_count(z)
        if count < (~np.isnan(z)).sum():
            raise ValueError("some series are exact sums of others, or of lags; leave one out")
        smoothed = plan.smooth(z, True)
        state, cov = smoothed["state"], smoothed["state_cov"]
        total, first = state.T @ state + cov.sum(axis=0), np.outer(state[0], state[0]) + cov[0]
        expected = Expectation(own, dynamics, Moments.of(total, first, len(z), N, self.order))
        loglik += self.data.log_jacobian
        if not self.has_mean:
            return Point(x, loglik, expected.gradient(), expected.information, expected.em_step)

        # A change in the mean moves each residual by B, and each of the first values by I.
        C, ones = np.hstack([np.eye(N), -dynamics.A]), np.tile(np.eye(N), (self.order + 1, 1))
        (precision, start_precision), B = expected.precisions, C @ ones
        by_mean = (
            B.T @ precision @ C @ state.sum(axis=0) + ones[N:].T @ start_precision @ state[0, N:]
        )
        of_mean = len(z) * B.T @ precision @ B + ones[N:].T @ start_precision @ ones[N:]
        return Point(
            x,
            loglik,
            np.append(expected.gradient(), by_mean),
            lambda: [*expected.information(), of_mean],
            lambda: np.append(expected.em_step(), mean + np.linalg.solve(of_mean, by_mean)),
        )

    def values(self, x: Floats) -> Values:
        """Return to the units of y."""
        (own, mean), sd = self._split(x), self.data.sd
        dynamics = Dynamics.at(own, self.N, self.order)
        lags = zip(self.lags, np.hsplit(dynamics.A, self.order), strict=True)
        values = {name: A * sd[:, None] / sd for name, A in lags}
        values["noise_cov"] = dynamics.cov * np.outer(sd, sd)
        return values | ({"mean": self.data.mean + sd * mean} if self.has_mean else {})

    def coordinates(self, values: Values) -> Floats:
        """Invert `values`."""
        sd = self.data.sd
        A = np.hstack([values[name] / sd[:, None] * sd for name in self.lags])
        own = Dynamics(A, values["noise_cov"] / np.outer(sd, sd)).coordinates()
        return np.append(own, (values["mean"] - self.data.mean) / sd) if self.has_mean else own

    def system(self, values: Values) -> tuple[Stacked, Layout]:
        """Let the states be y less its mean, and its lags."""
        dynamics = Dynamics(np.hstack([values[name] for name in self.lags]), values["noise_cov"])
        T, Q, P = dynamics.states(self.order)
        names = distinct(np.ravel([with_lags(name, self.order) for name in self.data.series], "F"))
        noise, Z = (Q, np.zeros(self.N)), np.eye(self.N, len(T))
        return stacked(T, Z, noise, P, values.get("mean", 0), names), Layout({}, {}, {}, False, [])
