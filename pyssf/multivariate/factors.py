"""The dynamic factor model: its parameters, their starting values, and its system."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from pyssf._limits import check_dimensions
from pyssf.components.arguments import as_flag
from pyssf.estimation.ascent import Point
from pyssf.estimation.history import Sample
from pyssf.estimation.named import NamedMatrix
from pyssf.estimation.template import Layout
from pyssf.inputs.numbers import Floats, as_count, plain_label
from pyssf.multivariate.dynamics import Dynamics
from pyssf.multivariate.factor_moments import (
    LEAST_VARIANCE,
    QUARTER,
    Arrangement,
    Factors,
    factor_system,
)
from pyssf.multivariate.whole import Standardised, Values, WholeModel
from pyssf.system.stacked import Stacked


@dataclass(frozen=True, repr=False)
class DynamicFactor(WholeModel):
    """``y[t] = mean + loadings f[t] + e[t]``, where the factors f follow a stationary VAR.

    Each series has its own noise e, and any values may be missing. `Fit.matrices` has "mean" (that
    of the sample), "loadings", "ar1", ..., "idiosyncratic_var" and "idiosyncratic_ar".
    `Fit.components` has "factor1", ..., whose disturbances are independent with variance 1.

    Parameters
    ----------
    factors : int
    order : int
        The number of lags in the factors' VAR.
    idiosyncratic_ar : bool
        Make each e an AR(1), instead of white noise.
    quarterly : sequence of str or int, optional
        The columns that are quarterly growth rates among monthly ones, with their values in the
        last month of each quarter. Each is the sum of five unobserved months, weighted 1, 2, 3, 2,
        1.
    quasi_newton : bool
        Finish with quasi-Newton steps, instead of EM all the way.
    max_iterations : int
    """

    factors: int = 1
    order: int = 1
    _: KW_ONLY
    idiosyncratic_ar: bool = False
    quarterly: Sequence[str | int] = ()
    quasi_newton: bool = True
    max_iterations: int = 2000

    def __post_init__(self) -> None:
        for name in ("factors", "order", "max_iterations"):
            self._store(**{name: as_count(name, getattr(self, name), 1)})
        for name in ("idiosyncratic_ar", "quasi_newton"):
            self._store(**{name: as_flag(name, getattr(self, name))})
        names: Any = [self.quarterly] if np.ndim(self.quarterly) == 0 else self.quarterly
        self._store(quarterly=tuple(map(plain_label, names)))

    def _options(self) -> dict[str, Any]:
        return {"quasi_newton": self.quasi_newton, "max_iterations": self.max_iterations}

    def _problem(self, sample: Sample) -> "FactorProblem":
        data, N = Standardised.of(sample), sample.y.shape[1]
        if self.factors >= N:
            raise ValueError(f"{self.factors} factors need more series than that, but y has {N}")
        check_dimensions(self.factors * (self.order + 1), N)
        is_quarterly = np.zeros(N, bool)
        for name in map(str, self.quarterly):
            if name not in data.series:
                raise ValueError(f"quarterly names {name!r}, which is not a column of y")
            is_quarterly[data.series.index(name)] = True
            _check_quarters(name, data.z[:, data.series.index(name)], sample.labels.index)
        return FactorProblem(self, data, is_quarterly)


def _check_quarters(name: str, values: Floats, index: Any) -> None:
    rows = np.flatnonzero(~np.isnan(values))
    months = np.asarray(getattr(index, "month", np.arange(len(values)) - rows[0]))
    if (np.diff(months) % 12 != 1).any():
        raise ValueError("quarterly series need a y with one row for each month")
    if (wrong := rows[months[rows] % 3 != 0]).size:
        where = f"row {wrong[0]}" if index is None else index[wrong[0]]
        raise ValueError(
            f"the quarterly series {name} has a value at {where}; expected values in the last "
            "month of each quarter only, and NaN in the others"
        )


class FactorProblem:
    """The coordinates are those of `Factors`, for standardised series."""

    has_std_errors = False  # the factors are identified only by a convention

    def __init__(self, model: DynamicFactor, data: Standardised, is_quarterly: Any) -> None:
        self.data, self.is_quarterly, self.order = data, is_quarterly, model.order
        self.has_ar, self.r = model.idiosyncratic_ar, model.factors
        self.arrangement = Arrangement(data.z, self.r, self.order, self.has_ar, is_quarterly)
        self.n_restrictions = self.r * (self.r - 1) // 2  # rotations
        self.names = [f"factor{j}" for j in range(1, self.r + 1)]
        self.lags = [f"ar{lag}" for lag in range(1, self.order + 1)]
        each = NamedMatrix(data.mean, data.series)
        loadings = NamedMatrix(np.zeros((len(data.series), self.r)), data.series, self.names)
        self.tables = {"mean": each, "loadings": loadings}
        self.tables |= dict.fromkeys(self.lags, NamedMatrix(np.eye(self.r), self.names, self.names))
        self.tables |= dict.fromkeys(
            ["idiosyncratic_var", "idiosyncratic_ar"][: 1 + self.has_ar], each
        )

    def start(self) -> Floats:
        """Take principal components with gaps at the mean, and regress each series on them."""
        z = self.data.z
        enough = (~self.is_quarterly).sum() >= self.r
        U, _, _ = np.linalg.svd(np.nan_to_num(z[:, ~self.is_quarterly] if enough else z), False)
        f = np.pad(U[:, : self.r], [(0, 0), (0, self.r - len(U.T[: self.r]))]) * len(z) ** 0.5
        summed = np.column_stack([np.convolve(own, QUARTER)[: len(z)] for own in f.T])
        loadings, (var, ar) = np.zeros((z.shape[1], self.r)), np.zeros((2, z.shape[1]))
        for i, is_quarterly in enumerate(self.is_quarterly):
            seen = ~np.isnan(z[:, i])
            x = (summed if is_quarterly else f)[seen]
            loadings[i] = np.linalg.solve(x.T @ x + 0.01 * np.eye(self.r), x.T @ z[seen, i])
            e = z[seen, i] - x @ loadings[i]
            if self.has_ar and not is_quarterly:
                ar[i] = e[1:] @ e[:-1] / (e @ e + 0.01)
            var[i] = max(e.var(), 0.05) * (1 - ar[i] ** 2) / (QUARTER @ QUARTER) ** is_quarterly
        return Factors(Dynamics.yule_walker(f, self.order), loadings, var, ar).coordinates(
            self.has_ar
        )

    def evaluate(self, x: Floats) -> Point:
        """Run the E step."""
        return self.arrangement.evaluate(x, self.data.log_jacobian)

    def values(self, x: Floats) -> Values:
        """Give the factors' disturbances the covariance I, and order them by what they explain."""
        own, sd = self.arrangement.factors(x), self.data.sd
        root = np.linalg.cholesky(own.dynamics.cov)
        scaled = own.loadings @ root
        basis = root @ np.linalg.eigh(scaled.T @ (scaled / own.var[:, None]))[1][:, ::-1]
        basis *= np.where((own.loadings @ basis).sum(axis=0) < 0, -1, 1)
        lags = zip(self.lags, np.hsplit(own.dynamics.A, self.order), strict=True)
        return {
            "mean": self.data.mean,
            "loadings": sd[:, None] * own.loadings @ basis,
            **{name: np.linalg.solve(basis, A @ basis) for name, A in lags},
            "idiosyncratic_var": own.var * sd**2,
            "idiosyncratic_ar": own.ar,
        }

    def _factors(self, values: Values, sd: Any) -> Factors:
        var = values["idiosyncratic_var"] / sd**2
        ar = values.get("idiosyncratic_ar", 0 * var)
        if (var < 0).any() or (abs(ar) >= 1).any():
            raise ValueError("idiosyncratic_var cannot be negative, nor idiosyncratic_ar beyond 1")
        dynamics = Dynamics(np.hstack([values[name] for name in self.lags]), np.eye(self.r))
        return Factors(dynamics, values["loadings"] / np.reshape(sd, (-1, 1)), var, ar)

    def coordinates(self, values: Values) -> Floats:
        """Invert `values`, and leave room for each variance to move."""
        own = self._factors(values, self.data.sd)
        own.var.clip(2 * LEAST_VARIANCE, out=own.var)
        return own.coordinates(self.has_ar)

    def system(self, values: Values) -> tuple[Stacked, Layout]:
        """Give a state to each noise that has memory."""
        n_own = np.where(self.is_quarterly, len(QUARTER), int(self.has_ar))
        n_lags = max(self.order, len(QUARTER) * self.is_quarterly.any())
        check_dimensions(self.r * n_lags + n_own.sum(), len(n_own))
        system = factor_system(
            self._factors(values, 1.0),
            n_lags,
            n_own,
            values["mean"],
            (self.names, self.data.series),
        )
        return system, Layout({}, {name: j for j, name in enumerate(self.names)}, {}, False, [])
