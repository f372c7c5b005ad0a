"""A tracker that goes on from a fit."""

import numpy as np
from numpy.typing import ArrayLike

from pyssf.engine.ensemble import Ensemble
from pyssf.engine.member_views import checkpoint_of, member_fit, without_data
from pyssf.inputs.numbers import as_floats, is_pandas
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.regressors import Rows
from pyssf.inputs.tables import with_labels
from pyssf.storage import archive, schema
from pyssf.system.results import Table
from pyssf.system.tracker import Tracker


class FitTracker(Tracker):
    """A tracker from a fit's checkpoint. It makes each step's regressors as an update does."""

    def __init__(self, ensemble: Ensemble) -> None:
        if not ensemble.is_linear:
            raise ValueError(
                "a tracker filters one Gaussian model, and this fit has a family or averages "
                "several; use fit.update, or the tracker of one of fit.members"
            )
        self._start(without_data(ensemble))

    def _start(self, ensemble: Ensemble) -> None:
        self._ensemble, self._estimates = ensemble, member_fit(ensemble, 0).estimates
        checkpoint = checkpoint_of(ensemble, 0, ensemble.current_states())
        self._first_time = checkpoint.time
        super().__init__(self._estimates.system(checkpoint.time, checkpoint.x, checkpoint.sigma))
        for values in checkpoint.y:
            super().step(values)
        self._earlier_loglik = float(ensemble.likelihoods["loglik"][0]) - self._stream.loglik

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
        estimates = self._estimates
        if estimates.design.sources or x is not None:
            replaced = delta if estimates.matrices.regression is not None else phi
            if replaced is not None and x is not None:
                raise ValueError("x would enter a matrix that is given too; give one or the other")
            if replaced is None:
                delta, phi = self._with_regressors(x, delta, phi)
        super().step(y, delta, phi, omega)

    @with_pandas_lock
    def _with_regressors(
        self, x: Table, delta: ArrayLike | None, phi: ArrayLike | None
    ) -> tuple[ArrayLike | None, ArrayLike | None]:
        estimates, time = self._estimates, self._first_time + self._stream.time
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

    def _origin(self) -> schema.Arrays:
        return schema.to_arrays(self._ensemble, is_fit=True)

    def _start_from(self, origin: schema.Arrays) -> None:
        self._start(archive.ensemble_of(origin, "this tracker"))
