"""A tracker that goes on from a fit."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyssf.inputs.numbers import Floats, as_floats, is_pandas
from pyssf.inputs.regressors import Rows
from pyssf.inputs.tables import with_labels
from pyssf.results import records
from pyssf.results.state import FitState
from pyssf.system.tracker import Tracker


class FitTracker(Tracker):
    """It starts at the fit's checkpoint, and makes each step's regressors as an update does."""

    def __init__(self, state: FitState) -> None:
        if type(state) is not FitState:
            raise ValueError(
                "a tracker filters one Gaussian model, and this fit has a family or averages "
                "several; use fit.update, or the tracker of one of fit.members"
            )
        self._fit, checkpoint = state, state.checkpoint
        self._first_time = checkpoint.time
        super().__init__(state.estimates.system(checkpoint.time, checkpoint.x, checkpoint.sigma))
        for values in checkpoint.y:
            super().step(values)
        self._earlier_loglik = state.loglik - self._stream.loglik

    def step(
        self,
        y: ArrayLike | None,
        delta: ArrayLike | None = None,
        phi: ArrayLike | None = None,
        omega: ArrayLike | None = None,
        *,
        x: ArrayLike | None = None,
    ) -> None:
        """Take in the observations of one time, with that time's regressors."""
        estimates = self._fit.estimates
        if estimates.design.sources or x is not None:
            replaced = delta if estimates.matrices.regression is not None else phi
            if replaced is not None and x is not None:
                raise ValueError("x would enter a matrix that is given too; give one or the other")
            if replaced is None:
                delta, phi = self._with_regressors(x, delta, phi)
        super().step(y, delta, phi, omega)

    def _with_regressors(self, x: Any, delta: Any, phi: Any) -> tuple[Floats, Floats]:
        estimates, time = self._fit.estimates, self._first_time + self._stream.time
        x = with_labels(x)
        if is_pandas(x):  # one row, whose labels name its columns
            x = x.to_frame().T if x.ndim == 1 else x
        elif isinstance(x, dict):
            x = {name: np.ravel(value) for name, value in x.items()}
        elif x is not None:
            x = as_floats("x", x).reshape(1, -1)
        row = estimates.design.columns(time, Rows(1, "this step", None), x)
        estimates.require_times(time + 1)
        now = estimates.system(time, row)
        if estimates.matrices.regression is None:
            return delta, now.phi.between(0, 1)[0]
        return now.delta.between(0, 1)[0], phi

    def _origin(self) -> dict[str, Any]:
        return {"fit": records.to_record(self._fit)}

    def _start_from(self, origin: dict[str, Any]) -> None:
        FitTracker.__init__(self, records.from_record(origin["fit"], None))
