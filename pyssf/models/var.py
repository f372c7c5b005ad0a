"""The vector autoregression, by its exact likelihood."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import product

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
    ma : int
        The number of lags of the noise, with the matrices "ma1", ... They are not kept invertible.
    mean : bool
        Whether to estimate the mean, or hold it at 0.
    cov : {"full", "diagonal"}
        The form of "noise_cov".
    """

    order: int = 1
    _: KW_ONLY
    ma: int = 0
    mean: bool = True
    cov: str = "full"

    def __post_init__(self) -> None:
        self._store(ma=as_count("ma", self.ma, 0))
        self._store(
            order=as_count("order", self.order, int(not self.ma)), mean=as_flag("mean", self.mean)
        )
        if self.cov not in ("full", "diagonal"):
            raise ValueError(f'cov must be "full" or "diagonal", got {self.cov!r}')

    def _fewest_parameters(self, n_series: int) -> int:
        return (self.order + self.ma) * n_series**2

    def _describe_whole(self, parts: Sequence[Component], context: Context) -> Description:
        return VarDescription(self, context, *self._inputs(parts, context))


class VarDescription(Description):
    """The states are y less its mean, their lags, and then the latest noises."""

    advice = (
        "Try fewer lags, or differencing series that trend; a series that is a sum of others has "
        "no maximum"
    )

    def __init__(self, model: Var, context: Context, inputs: tuple[str, ...], marks: Marks) -> None:
        series, order = list(context.series), model.order
        N, n_lags = len(series), max(order, 1)
        first_noise, m = N * n_lags, N * (n_lags + model.ma)
        check_dimensions(m, N)
        names = np.ravel([with_lags(name, n_lags) for name in series], "F").tolist()
        names += np.ravel(
            [with_lags(f"noise_{name}", model.ma)[: model.ma] for name in series], "F"
        ).tolist()
        T = np.eye(m, k=-N)
        T[first_noise : first_noise + N] = 0
        skeleton = multivariate.known_start(T, np.eye(N, m), names)
        draft = Draft(
            skeleton, series, Layout(), inputs, stationary=[np.arange(m)], shows_states=not model.ma
        )
        self._lags, lag_matrices = multivariate.add_lags(draft, series, order)
        self._noise_lags, noise_matrices = multivariate.add_lags(
            draft, series, model.ma, "ma", first_noise
        )
        self._intercepts = np.array(
            [multivariate.add_intercept(draft, i, model.mean, marks[i]) for i in range(N)]
        )
        draft.matrices += (
            multivariate.intercept_matrices(draft, self._intercepts) + lag_matrices + noise_matrices
        )
        self._cov = draft.add_covariance("noise_cov", series, model.cov, variance("noise_var"))
        for row, column in product([0, first_noise][: 1 + bool(model.ma)], repeat=2):
            draft.add_terms(
                "omega", row + np.arange(N)[:, None], column + np.arange(N), [self._cov]
            )
        self._order, self._ma = order, model.ma
        super().__init__(draft, context.family)

    def count_shapes(self, is_free: Marks) -> int:
        """Count the lags."""
        return self._order * bool(is_free[self._lags].any()) + self._ma

    def starts(self, sample: Sample, held: Floats, start: Floats | None) -> Floats:
        """Solve the Yule-Walker equations, with gaps at the mean."""
        first = held.copy()
        residuals = multivariate.regress(self, sample, self._intercepts, first)
        sd = np.fmax(np.sqrt(np.nanmean(residuals**2, axis=0)), np.finfo(float).tiny)
        z, starts = np.nan_to_num(residuals / sd), []
        for A, M, cov in self._rough_estimates(z):
            first[self._lags] = A * sd[:, None] / np.tile(sd, self._order)
            first[self._noise_lags] = M * sd[:, None] / np.tile(sd, self._ma)
            first[self._cov] = cov * np.outer(sd, sd)
            point = self.with_family_start(sample, first)
            starts.append(multivariate.completed(point, held, start, self._lags))
        return np.vstack(starts)

    def _rough_estimates(self, z: Floats) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield a plain VAR; with MA terms, also Hannan and Rissanen's regression on its errors."""
        (n, N), (A, cov) = z.shape, multivariate.yule_walker(z, self._order)
        yield A, np.zeros((N, N * self._ma)), cov
        if self._ma:
            order = int(np.clip(n // (6 * N), 1, 2 * (self._order + self._ma) + 2))
            errors = (
                z - multivariate.lagged(z, order)[:n, N:] @ multivariate.yule_walker(z, order)[0].T
            )
            design = np.hstack(
                [
                    multivariate.lagged(series, n_lags)[:n, N:]
                    for series, n_lags in [(z, self._order), (errors, self._ma)]
                ]
            )
            ridged = design.T @ design + np.eye(design.shape[1])
            coefficients = np.asarray(np.linalg.solve(ridged, design.T @ z).T, float)
            yield (
                coefficients[:, : N * self._order],
                coefficients[:, N * self._order :],
                errors.T @ errors / n + 0.01 * cov,
            )
