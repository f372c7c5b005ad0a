"""How the forecasts of each series respond to a surprise in each."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyssf._limits import check_bytes
from pyssf.inputs.numbers import Floats, frozen
from pyssf.inputs.observations import Labels
from pyssf.results import plots
from pyssf.system.matrix import Matrix
from pyssf.system.results import Table, normal_quantile
from pyssf.system.stacked import Stacked

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SETTLING_TIMES = 5000
PERTURBATION = 1e-4  # of a standard error, for the slopes of the responses
NO_SURPRISE = 1e-12  # of a series' one-step variance, left after those before it


def _lower_root(cov: Floats) -> Floats:
    """Return the Cholesky factor, with a column of zeros where the earlier series leave nothing."""
    root = np.zeros(cov.shape)
    for j in range(len(cov)):
        column = cov[j:, j] - root[j:, :j] @ root[j, :j]
        if column[0] > NO_SURPRISE * cov[j, j]:
            root[j:, j] = column / np.sqrt(column[0])
    return root


def _responses(system: Stacked, time: int, steps: int) -> Floats:
    """Return C, and then Z T^h K C, for the filter's steady gain K and its F = C C'."""
    (m, N), has_rows = (system.n_states, system.n_series), system.n_times
    check_bytes((1000 + 32 * N**2) * steps, "the responses")
    phi, omega = (
        matrix.between(time, time + 1)[0] if has_rows else matrix.constant
        for matrix in (system.phi, system.omega)
    )
    constant = replace(
        system,
        phi=Matrix.fixed(phi),
        omega=Matrix.fixed(omega),
        sigma=np.zeros((m + 1, m)),
        delta=Matrix.fixed(np.zeros(m + N)),
    )
    y, wanted = np.zeros((SETTLING_TIMES, N)), ("predicted_state",)
    plan = constant.plan(quiet=True, plain=True)
    P = plan.track(y, len(y), len(y) + 1, wanted, True)["predicted_state_cov"][0]
    joint = phi @ P @ phi[m:].T + omega[:, m:]  # of the next state and y, with y
    root = _lower_root(joint[m:])
    sd = np.sqrt(np.maximum(np.diagonal(joint[m:]), np.finfo(float).tiny))
    moved, responses = joint[:m] / sd @ np.linalg.pinv(root / sd[:, None]).T, [root]
    for _ in range(steps):
        moved, response = np.split(phi @ moved, [m])
        responses.append(response)
    return np.array(responses)


@dataclass(frozen=True, eq=False, repr=False)
class ImpulseResponses:
    """Responses to one standard deviation of each shock, made by `Fit.impulse_responses`.

    The shocks are the one-step errors, made orthogonal in the order of the series.

    Attributes
    ----------
    mean : (steps + 1, N, N)
        By lag from 0, responding series and shock.
    variance_shares : (steps + 1, N, N)
        Each shock's share in the variance of a series' forecast, up to that lag.
    """

    mean: Floats
    variance_shares: Floats
    _labels: Labels
    _find_var: Callable[[], Floats]

    @classmethod
    def _of(
        cls,
        system: Stacked,
        last_row: int,
        labels: Labels,
        perturbed: Callable[[float], Iterable[Stacked]],
        steps: int,
        cumulative: bool,
    ) -> "ImpulseResponses":
        """Find the responses. `perturbed` moves each parameter by a share of its standard error."""

        def at(system: Stacked) -> Floats:
            responses = _responses(system, last_row, steps)
            return responses.cumsum(axis=0) if cumulative else responses

        def find_var() -> Floats:
            slopes = ((at(moved) - mean) / PERTURBATION for moved in perturbed(PERTURBATION))
            return sum(map(np.square, slopes), np.zeros(mean.shape))

        mean = at(system)
        squares = (mean**2).cumsum(axis=0)
        shares = squares / np.maximum(squares.sum(axis=2, keepdims=True), np.finfo(float).tiny)
        return cls(frozen(mean), frozen(shares), labels, find_var)

    @cached_property
    def var(self) -> Floats:
        """The variance of `mean` due to parameter uncertainty, by the delta method."""
        return frozen(self._find_var())

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Return the band that holds each response with probability `level`.

        Parameters
        ----------
        level : float

        Returns
        -------
        lower, upper : shaped like `mean`
        """
        half_width = normal_quantile(level) * np.sqrt(self.var)
        return self.mean - half_width, self.mean + half_width

    def table(self, level: float = 0.95) -> Table:
        """List the responses, with one row for each shock, responding series and lag.

        Parameters
        ----------
        level : float
            The band's probability.

        Returns
        -------
        DataFrame, or dict of arrays if y was not a pandas object
        """
        names = np.array(self._labels.names(self.mean.shape[1]), object)
        shock, response, lag = np.indices(self.mean.T.shape).reshape(3, -1)
        lower, upper = self.interval(level)
        shares = self.variance_shares
        values = {"mean": self.mean, "lower": lower, "upper": upper, "variance_share": shares}
        columns = {"shock": names[shock], "response": names[response], "lag": lag}
        columns |= {name: array.T.ravel() for name, array in values.items()}
        return self._labels.listed(columns)

    def plot(self) -> "Figure":
        """Draw the responses of the first series, with 95% bands. Returns a matplotlib figure."""
        names = self._labels.names(self.mean.shape[1])
        return plots.plot_responses(names, self.mean, *self.interval())

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"var": self.var, "_find_var": None}

    def __repr__(self) -> str:
        return f"<ImpulseResponses of {self.mean.shape[1]} series, to lag {len(self.mean) - 1}>"
