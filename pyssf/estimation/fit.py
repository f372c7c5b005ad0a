"""The result of estimation."""

from dataclasses import dataclass, field
from typing import Any

from pyssf.system.results import Forecast
from pyssf.system.ssf import Ssf


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """A model at its maximum likelihood estimates.

    Attributes
    ----------
    params : dict
        The estimates by name.
    loglik : float
        The log-likelihood there.
    converged : bool
        Whether the gradient shows a maximum.
    status : str
        "converged" or "not converged".
    ssf : Ssf
        The system at the estimates.
    """

    _params: dict[str, float] = field(repr=False)
    _y: Any = field(repr=False)
    loglik: float
    converged: bool
    ssf: Ssf

    @property
    def params(self) -> dict[str, float]:
        """The estimates by name."""
        return dict(self._params)

    @property
    def status(self) -> str:
        """How the search ended."""
        return "converged" if self.converged else "not converged"

    def forecast(self, steps: int) -> Forecast:
        """Forecast the times after the data, taking the estimates as known.

        Parameters
        ----------
        steps : int
            How far ahead.

        Returns
        -------
        Forecast
        """
        return self.ssf.forecast(self._y, steps)

    def __repr__(self) -> str:
        estimates = ", ".join(f"{name}={value:.6g}" for name, value in self._params.items())
        return f"<Fit {self.status}, loglik={self.loglik:.4f}: {estimates}>"
