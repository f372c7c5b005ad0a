"""Standard errors from the observed information, by the delta method."""

from collections.abc import Callable, Sequence

import numpy as np

from pyssf._core.kernel import Density, Samples
from pyssf.description.description import Description
from pyssf.inputs.numbers import Floats, Marks

# Differences give correlations to about this, so a smaller eigenvalue marks a flat direction.
LEAST_EIGENVALUE = 1e-6
# A parameter is unidentified if this share of it lies in such directions.
FLAT_SHARE = 1e-5
# An MA root this near the unit circle is on it.
ROOT_SLACK = 1e-6


class PooledInformation:
    """What all series of a pooled fit say of their shared parameters.

    It costs several fits, so it is measured at first use; their data are then let go.
    """

    def __init__(self, measure: Callable[[], Sequence[Floats]]) -> None:
        self._measure = measure

    def matrices(self) -> Sequence[Floats]:
        """Return what `pooled_matrices` does."""
        matrices = self._measure()
        self._measure = lambda: matrices
        return matrices


def pooled_matrices(
    description: Description, pool: Samples, given: Floats, params: Floats
) -> Sequence[Floats]:
    """Return the information by coordinate, and the parameters' slopes; nothing if none is shared.

    Each series' coefficients are concentrated out.
    """
    is_free, is_coefficient = _free_and_coefficients(description, given, params)
    if is_coefficient[is_free].all():
        return ()
    held, at = (np.where(marks, np.nan, params) for marks in (is_free, is_coefficient))
    return description.run(lambda table: table.information(pool, held, at, None))[:2]


def _free_and_coefficients(
    description: Description, given: Floats, params: Floats
) -> tuple[Marks, Marks]:
    is_free = description.uncertain(given) & ~_on_bounds(description, params)
    return is_free, np.isin(np.arange(len(params)), [*description.coefficient_states]) & is_free


def std_errors(
    description: Description,
    samples: Samples,
    given: Floats,
    params: Floats,
    sampling: Density | None = None,
    pool: PooledInformation | None = None,
) -> Floats:
    """Return each parameter's standard error, or NaN. Pooled parameters use the whole `pool`."""
    root, is_sound = error_root(description, samples, given, params, sampling, pool)
    errors = np.sqrt((root**2).sum(axis=0))
    return np.where(is_sound & (errors > 0) & (params != 0), errors, np.nan)


def error_root(
    description: Description,
    samples: Samples,
    given: Floats,
    params: Floats,
    sampling: Density | None = None,
    pool: PooledInformation | None = None,
) -> tuple[Floats, Marks]:
    """Return R, where R'R is the estimates' covariance; and mark the identified parameters."""
    is_free, is_coefficient = _free_and_coefficients(description, given, params)
    if not is_free.any():
        return np.empty((0, len(params))), is_free
    shared = pool.matrices() if pool else ()
    if shared and not is_coefficient.any():
        return _delta_method(*shared)
    held = np.where(is_free, np.nan, params)
    information, slopes, *_ = description.run(
        lambda table: table.information(samples, held, params, sampling)
    )
    if shared:  # it has each series' coefficients concentrated out; restore ours
        local = slopes[:, is_coefficient].any(axis=1)
        across = information[np.ix_(local, ~local)]
        restored = across.T @ np.linalg.solve(information[np.ix_(local, local)], across)
        information[np.ix_(~local, ~local)] = shared[0] + restored
    return _delta_method(information, slopes)


def _delta_method(information: Floats, slopes: Floats) -> tuple[Floats, Marks]:
    has_effect = np.diagonal(information) > 0
    size = np.sqrt(np.diagonal(information)[has_effect])
    correlations = information[np.ix_(has_effect, has_effect)] / size / size[:, None]
    eigenvalues, vectors = np.linalg.eigh(correlations)
    turned = vectors.T @ (slopes[has_effect] / size[:, None])
    squares, curved = turned**2, eigenvalues > LEAST_EIGENVALUE
    is_sound = squares[~curved].sum(axis=0) <= FLAT_SHARE * squares.sum(axis=0)
    is_sound &= ~slopes[~has_effect].any(axis=0)
    return turned[curved] / np.sqrt(eigenvalues[curved, None]), is_sound


def _on_bounds(description: Description, params: Floats) -> Marks:
    """Mark the parameters on a bound, and the MA polynomials with a root on the unit circle."""
    parameters, marks = description.parameters, np.zeros(len(params), bool)
    polynomials: list[list[int]] = []
    for i, p in enumerate(parameters):
        marks[i] = p.kind != "covariance" and params[i] in (p.lower, p.upper)
        if p.kind == "ma":
            polynomials += [[]] * (p.lag == 1)
            polynomials[-1].append(i)
    for which in polynomials:
        marks[which] = (abs(abs(np.roots([1, *params[which]])) - 1) < ROOT_SLACK).any()
    return marks
