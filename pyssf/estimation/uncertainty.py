"""Standard errors from the observed information, by the delta method."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import compress

import numpy as np

from pyssf._core.kernel import Density, Samples
from pyssf.description.description import Description
from pyssf.inputs.numbers import Floats, Marks

# Differences give correlations to about this, so a smaller eigenvalue marks a flat direction.
LEAST_EIGENVALUE = 1e-6
# Below this eigenvalue they give too few digits, so the curvature is measured again along the
# direction itself, over these numbers of standard errors. A ridge's two results disagree.
WEAK_EIGENVALUE, PROBES, MOST_DISAGREEMENT = 3e-3, (0.005, 0.02), 0.2
FLATTEST = 1e-13
# A parameter is unidentified if this share of it lies in such directions.
FLAT_SHARE = 1e-5
# An MA root this near the unit circle is on it.
ROOT_SLACK = 1e-6

GradientChanges = Callable[[Floats], Floats]  # how far the gradient falls over each of some moves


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
    return description.run(lambda table: table.information(pool, held, at, None))


def _free_and_coefficients(
    description: Description, given: Floats, params: Floats
) -> tuple[Marks, Marks]:
    is_free = description.uncertain(given) & ~_on_bounds(description, params)
    is_coefficient = np.zeros(len(params), bool)
    is_coefficient[[*description.coefficient_states]] = True
    return is_free, is_coefficient & is_free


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
        return delta_method(shared[0], shared[1])
    if not shared and (whole := description.information(samples.y, samples.x, params)) is not None:
        exact = whole[is_free][:, is_free]
        return delta_method(exact, np.eye(len(params))[is_free], lambda moves: moves @ exact)
    held = np.where(is_free, np.nan, params)

    def measure(moves: Floats | None = None) -> tuple[Floats, Floats]:
        return description.run(
            lambda table: table.information(samples, held, params, sampling, moves)
        )

    information, slopes = measure()
    if not shared:
        return delta_method(information, slopes, lambda moves: measure(moves)[0])
    # The pool's has each series' coefficients concentrated out; restore ours.
    local = slopes[:, is_coefficient].any(axis=1)
    across = information[np.ix_(local, ~local)]
    restored = across.T @ np.linalg.solve(information[np.ix_(local, local)], across)
    information[np.ix_(~local, ~local)] = shared[0] + restored
    return delta_method(information, slopes)


def _information_along(
    directions: Floats, eigenvalues: Floats, gradient_changes: GradientChanges
) -> tuple[Floats, Marks]:
    """Return the information times some directions, and mark those where it could be measured."""
    products = []
    for probe in PROBES:
        steps = probe / np.sqrt(np.maximum(abs(eigenvalues), LEAST_EIGENVALUE / 100))[:, None]
        forward, backward = (gradient_changes(sign * steps * directions) for sign in (1, -1))
        products.append((forward - backward) / (2 * steps))
    near, far = ((each * directions).sum(axis=1) for each in products)
    return products[0], (near > FLATTEST) & (abs(far - near) < MOST_DISAGREEMENT * near)


def delta_method(
    information: Floats, slopes: Floats, gradient_changes: GradientChanges | None = None
) -> tuple[Floats, Marks]:
    """Return what `error_root` does, from the information and the parameters' slopes by axis."""
    has_effect = np.diagonal(information) > 0
    is_sound = np.asarray(~slopes[~has_effect].any(axis=0))
    size = np.sqrt(np.diagonal(information)[has_effect])
    correlations = information[has_effect][:, has_effect] / size / size[:, None]
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(correlations - WEAK_EIGENVALUE * np.eye(len(size)))  # none is weak
        root = np.linalg.solve(np.linalg.cholesky(correlations), slopes[has_effect] / size[:, None])
        return np.asarray(root, float), is_sound
    eigenvalues, vectors = np.linalg.eigh(correlations)
    directions = np.zeros((len(size), len(information)))
    directions[:, has_effect] = vectors.T / size
    along, is_curved = np.diag(eigenvalues), eigenvalues > LEAST_EIGENVALUE
    weak = np.flatnonzero(abs(eigenvalues) < WEAK_EIGENVALUE)
    if gradient_changes and len(weak):
        products, is_measured = _information_along(
            directions[weak], eigenvalues[weak], gradient_changes
        )
        for j, product in zip(weak[is_measured][::-1], products[is_measured][::-1], strict=True):
            along[j] = along[:, j] = directions @ product  # the weakest have the longest steps
            is_curved[j] = True
    # In units of the standard errors, the directions are nearly uncorrelated.
    turned, units = directions @ slopes, np.sqrt(np.diagonal(along)[is_curved])
    shares, vectors = np.linalg.eigh(along[np.ix_(is_curved, is_curved)] / units / units[:, None])
    root, is_kept = vectors.T @ (turned[is_curved] / units[:, None]), shares > LEAST_EIGENVALUE
    for squares, is_good in [(turned**2, is_curved), (root**2, is_kept)]:
        is_sound &= squares[~is_good].sum(axis=0) <= FLAT_SHARE * squares.sum(axis=0)
    return root[is_kept] / np.sqrt(shares[is_kept, None]), is_sound


def known_reasons(description: Description, given: Floats, params: Floats) -> dict[str, str]:
    """Say why some estimates have no standard error, as far as that needs no Hessian."""
    is_uncertain, names = description.uncertain(given), description.names
    left_out = compress(names, np.isnan(given) & ~is_uncertain)
    reasons = dict.fromkeys(left_out, "sample mean" if is_uncertain.any() else "large model")
    return reasons | dict.fromkeys(compress(names, _on_bounds(description, params)), "on a bound")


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
        if sum(map(abs, params[which].tolist())) > 1 - 2 * len(which) * ROOT_SLACK:  # Rouché
            marks[which] = (abs(abs(np.roots([1, *params[which]])) - 1) < ROOT_SLACK).any()
    return marks
