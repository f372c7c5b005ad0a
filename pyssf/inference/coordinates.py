"""Unbounded coordinates for the estimated parameters, and the prior density in them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from pyssf.description.description import Description
from pyssf.inputs.numbers import Floats, Ints, Marks
from pyssf.inputs.sample import Sample

INSIDE = 1e-3  # how far from a bound a start lies, as a share of the range or of the scale


class Prior(Protocol):
    """A parameter's prior, such as a frozen SciPy distribution."""

    def logpdf(self, x: Floats, /) -> Floats:
        """Return the log density."""

    def ppf(self, q: ArrayLike, /) -> Floats:
        """Return the quantiles."""


@dataclass(frozen=True)
class Axis:
    """The value is ``end + scale exp(2u)``, or a logistic curve between two ends, or u itself.

    The default prior is half-Cauchy in the root of that distance, or else uniform; for a period or
    degrees of freedom, uniform in the inverse.
    """

    lower: float
    upper: float
    scale: float
    is_inverse: bool = False

    @property
    def n_bounds(self) -> int:
        """The number of finite bounds."""
        return int(np.isfinite([self.lower, self.upper]).sum())

    def _ends(self) -> tuple[float, float]:
        return (1 / self.lower, 1 / self.upper) if self.is_inverse else (self.lower, self.upper)

    def decode(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the values, the log Jacobian in u, and the default log prior density of u."""
        if self.n_bounds == 0:
            return u, 0 * u, 0 * u
        if self.n_bounds == 1:
            distance = self.scale * np.exp(2 * u)
            values = self.lower + distance if np.isfinite(self.lower) else self.upper - distance
            return values, 2 * u, u - np.logaddexp(0, 2 * u)
        (first, last), density = self._ends(), -np.logaddexp(0, u) - np.logaddexp(0, -u)
        values = first + (last - first) / (1 + np.exp(-u))
        if self.is_inverse:
            return 1 / values, density - 2 * np.log(values), density
        return values, density, density

    def encode(self, value: float) -> float:
        """Return the coordinate of a value, or of one just inside its bounds."""
        if self.n_bounds == 0:
            return value
        if self.n_bounds == 1:
            distance = abs(value - (self.lower if np.isfinite(self.lower) else self.upper))
            return float(np.log(max(distance / self.scale, INSIDE**2)) / 2)
        first, last = self._ends()
        share = np.clip(
            ((1 / value if self.is_inverse else value) - first) / (last - first), INSIDE, 1 - INSIDE
        )
        return float(np.log(share / (1 - share)))


@dataclass(frozen=True, eq=False)
class Correlations:
    """A covariance's correlations: the products of unit rows in the directions (z, 1, 0, ...).

    At full rank, the prior makes all correlation matrices equally likely.
    """

    entries: Ints
    rank: int
    signs: Floats  # of each row's last entry, which only a lower rank needs

    @property
    def is_free(self) -> Marks:
        """The cells of the rows that are coordinates."""
        rows, columns = np.indices((len(self.entries), self.rank))
        return np.asarray(columns < np.minimum(rows, self.rank - 1))

    @classmethod
    def at(cls, entries: Ints, rank: int, cov: Floats) -> tuple["Correlations", Floats]:
        """Return an instance, and the coordinates of `cov` or of a regular matrix near it."""
        sd = np.sqrt(np.maximum(np.diagonal(cov), np.finfo(float).tiny))
        correlations = (1 - INSIDE) * (cov / sd / sd[:, None]).clip(-1, 1)
        np.fill_diagonal(correlations, 1)
        root = np.linalg.cholesky(correlations)[:, :rank]
        last = root[np.arange(len(sd)), np.arange(len(sd)).clip(max=rank - 1)]
        instance = cls(entries, rank, np.where(last < 0, -1.0, 1.0))
        return instance, (root / np.maximum(abs(last), INSIDE)[:, None])[instance.is_free]

    def decode(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the matrices, (draws, size, size), and the log density of z."""
        size = len(self.entries)
        rows = np.zeros((len(z), size, self.rank))
        rows[:, self.is_free] = z
        rows[:, np.arange(size), np.arange(size).clip(max=self.rank - 1)] = self.signs
        squares = (rows**2).sum(axis=2, keepdims=True)
        rows /= np.sqrt(squares)
        return rows @ rows.swapaxes(1, 2), -(self.rank + 1) / 2 * np.log(squares).sum(axis=(1, 2))


def _variance_scale(description: Description, sample: Sample, i: int, estimate: float) -> float:
    """Return the variance at which a component alone would make the changes of its series."""
    parameter, series, y = (
        description.parameters[i],
        description.draft.series,
        description.rough_signal(sample),
    )
    if description.layout is None and estimate > 0:  # the states have units of their own
        return 4 * estimate
    named = [j for j, name in enumerate(series) if description.names[i].endswith(f"[{name}]")]
    changes = [np.diff(column[~np.isnan(column)]) for column in y.T[named or slice(None)]]
    scale = float(np.mean([steps.var() for steps in changes if len(steps)] or [1])) / parameter.gain
    scale /= len(y) ** max((parameter.growth - 1) / 2, 0)  # a slope's steps add up in the changes
    if sample.x is not None and (column := description.regressor_of(i)) >= 0:
        scale /= np.nanmean(sample.x[:, column] ** 2) or 1
    return scale or estimate or 1.0


def _is_invertible(coefficients: Floats) -> Marks:
    """Mark the rows whose 1 + c1 B + ... has all partial autocorrelations inside (-1, 1)."""
    is_invertible = np.ones(len(coefficients), bool)
    while coefficients.shape[1]:
        last, rest = coefficients[:, -1:], coefficients[:, :-1]
        is_invertible &= abs(last[:, 0]) < 1
        coefficients = (rest - last * rest[:, ::-1]) / (1 - last**2)
    return is_invertible


class Coordinates:
    """Maps points u, (draws, d), to whole vectors of parameters."""

    def __init__(
        self,
        description: Description,
        sample: Sample,
        params: Floats,
        is_free: Marks,
        priors: Mapping[str, Any],
    ) -> None:
        self._params, self._priors = params, _read_priors(description, is_free, priors)
        self._correlations, correlation_starts, has_axis = list[Correlations](), [], is_free.copy()
        for entries, rank in description.draft.covariances:
            if is_free[entries[0, 0]]:
                correlations, z = Correlations.at(entries, rank, params[entries])
                has_axis[entries[np.tril_indices(len(entries), -1)]] = False
                self._correlations.append(correlations)
                correlation_starts.append(z)
        self._axes = {
            i: self._axis(description, sample, i) for i in np.flatnonzero(has_axis).tolist()
        }
        first = [axis.encode(self._inside_prior(i)) for i, axis in self._axes.items()]
        self.start: Floats = np.concatenate([first, *correlation_starts])
        self.is_bounded = np.arange(len(self.start)) >= len(first)
        self.is_bounded[: len(first)] = [axis.n_bounds > 0 for axis in self._axes.values()]
        polynomials: list[list[int]] = []
        for i, parameter in enumerate(description.parameters):
            if parameter.kind == "ma":
                polynomials += [[]] * (parameter.lag == 1)
                polynomials[-1].append(i)
        self._polynomials = [indexes for indexes in polynomials if is_free[indexes].all()]

    def _axis(self, description: Description, sample: Sample, i: int) -> Axis:
        parameter, estimate = description.parameters[i], float(self._params[i])
        if parameter.kind in ("variance", "covariance"):
            return Axis(0.0, np.inf, _variance_scale(description, sample, i, estimate))
        distance = abs(
            estimate - (parameter.lower if np.isfinite(parameter.lower) else parameter.upper)
        )
        scale = (
            distance
            if 0 < distance < np.inf
            else 0.01 * float(np.nanstd(description.rough_signal(sample))) or 1.0
        )
        return Axis(
            parameter.lower, parameter.upper, 4 * scale, parameter.kind in ("period", "degrees")
        )

    def _inside_prior(self, i: int) -> float:
        if i not in self._priors:
            return float(self._params[i])
        return float(np.clip(self._params[i], *self._priors[i].ppf([INSIDE, 1 - INSIDE])))

    def decode(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the parameters, and the log prior density of u."""
        params, density, used = (
            np.tile(self._params, (len(u), 1)),
            np.zeros(len(u)),
            len(self._axes),
        )
        for (i, axis), column in zip(self._axes.items(), u.T, strict=False):
            params[:, i], log_jacobian, default = axis.decode(column)
            density += (
                self._priors[i].logpdf(params[:, i]) + log_jacobian
                if i in self._priors
                else default
            )
        for block in self._correlations:
            correlations, prior = block.decode(u[:, used : (used := used + block.is_free.sum())])
            sd = np.sqrt(params[:, np.diagonal(block.entries)])
            params[:, block.entries] = correlations * (sd[:, None] * sd[:, :, None])
            density += prior
        for indexes in self._polynomials:
            density[~_is_invertible(params[:, indexes])] = -np.inf
        return params, np.where(
            np.isfinite(params).all(axis=1) & (density < np.inf), density, -np.inf
        )


def _read_priors(
    description: Description, is_free: Marks, priors: Mapping[str, Any]
) -> dict[int, Prior]:
    names = {name: i for name, i in description.values.reported.items() if is_free[i]}
    if not isinstance(priors, Mapping):
        raise TypeError(f"priors must be a dict by name, of any of {', '.join(names)}")
    for name, prior in priors.items():
        if name not in names:
            raise ValueError(
                f"priors names {name!r}, but the estimated parameters are {', '.join(names)}"
            )
        if "_cov[" in name:
            raise ValueError(f"{name} takes no prior of its own; the variances do")
        has_quantiles = hasattr(prior, "ppf") or hasattr(prior, "icdf")
        if not (hasattr(prior, "logpdf") and has_quantiles) or getattr(prior, "numargs", 0) > 0:
            raise ValueError(
                f"priors[{name!r}] must be a SciPy distribution, such as gamma(2, scale=1500)"
            )
    return {
        names[name]: _WithPpf(prior) if hasattr(prior, "icdf") else prior
        for name, prior in priors.items()
    }


class _WithPpf:
    """One of SciPy's newer random variables, under the older names."""

    def __init__(self, variable: Any) -> None:
        self.logpdf, self.ppf = variable.logpdf, variable.icdf
