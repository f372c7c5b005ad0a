"""The vector autoregression, by its exact likelihood."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from pyssf._limits import check_dimensions
from pyssf._parameters import variance
from pyssf.description.description import Context, Description
from pyssf.description.draft import Draft, Layout
from pyssf.inputs.numbers import Floats, Marks, as_count
from pyssf.inputs.sample import Sample
from pyssf.models import multivariate
from pyssf.models.components.arguments import as_flag
from pyssf.models.model import Component
from pyssf.system.blocks import with_lags


@dataclass(frozen=True, repr=False)
class Var(multivariate.StationaryModel):
    """``y[t] - mean = ar1 (y[t-1] - mean) + ... + N(0, noise_cov)``, for several series.

    The start is stationary, and any values may be missing. With regressors, the mean at time t is
    ``mean + regression @ x[t]``. `Fit.matrices` has "mean", "regression", "ar1", ... and
    "noise_cov".

    Parameters
    ----------
    order : int
        The number of lags.
    mean : bool
        Whether to estimate the mean, or hold it at 0.
    cov : {"full", "diagonal"}
        The form of "noise_cov".
    """

    order: int = 1
    _: KW_ONLY
    mean: bool = True
    cov: str = "full"

    def __post_init__(self) -> None:
        self._store(order=as_count("order", self.order, 1), mean=as_flag("mean", self.mean))
        if self.cov not in ("full", "diagonal"):
            raise ValueError(f'cov must be "full" or "diagonal", got {self.cov!r}')

    def _fewest_parameters(self, n_series: int) -> int:
        return self.order * n_series**2

    def _describe_whole(self, parts: Sequence[Component], context: Context) -> Description:
        return VarDescription(self, context, *self._inputs(parts, context))


class VarDescription(Description):
    """The states are y less its mean, and their lags."""

    advice = (
        "Try fewer lags, or differencing series that trend; a series that is a sum of others has "
        "no maximum"
    )

    def __init__(self, model: Var, context: Context, inputs: tuple[str, ...], marks: Marks) -> None:
        series, order = list(context.series), model.order
        N, m = len(series), len(series) * order
        check_dimensions(m, N)
        names = np.ravel([with_lags(name, order) for name in series], "F").tolist()
        skeleton = multivariate.known_start(np.eye(m, k=-N), np.eye(N, m), names)
        draft = Draft(
            skeleton, series, Layout(), inputs, stationary=[np.arange(m)], shows_states=True
        )
        self._lags, lag_matrices = multivariate.add_lags(draft, series, order)
        self._intercepts = np.array(
            [multivariate.add_intercept(draft, i, model.mean, marks[i]) for i in range(N)]
        )
        draft.matrices += multivariate.intercept_matrices(draft, self._intercepts) + lag_matrices
        self._cov = draft.add_covariance("noise_cov", series, model.cov, variance("noise_var"))
        draft.add_terms("omega", np.arange(N)[:, None], np.arange(N), [self._cov])
        self._order = order
        super().__init__(draft, context.family)

    def count_shapes(self, is_free: Marks) -> int:
        """Count the lags."""
        return self._order if is_free[self._lags].any() else 0

    def starts(self, sample: Sample, held: Floats, start: Floats | None) -> Floats:
        """Solve the Yule-Walker equations, with gaps at the mean."""
        first = held.copy()
        left = multivariate.regress(self, sample, self._intercepts, first)
        sd = np.fmax(np.sqrt(np.nanmean(left**2, axis=0)), np.finfo(float).tiny)
        A, cov = multivariate.yule_walker(np.nan_to_num(left / sd), self._order)
        first[self._lags] = A * sd[:, None] / np.tile(sd, self._order)
        first[self._cov] = cov * np.outer(sd, sd)
        return multivariate.completed(
            self.with_family_start(sample, first), held, start, self._lags
        )
