"""Standard errors from the curvature of the log-likelihood."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from pyssf._core.kernel import Samples
from pyssf.estimation.estimates import with_regressors
from pyssf.estimation.search import Box, Objective, probe
from pyssf.estimation.template import Template
from pyssf.inputs.numbers import Floats

# Second differences below this are rounding error: the data say nothing about the parameter.
LEAST_FALL = 1e-9
# Differences give correlations to about this, so a smaller eigenvalue marks a flat direction.
LEAST_EIGENVALUE = 1e-6
# An MA root this near the unit circle is on it.
ROOT_SLACK = 1e-6


def covariance(
    loglik: Objective, params: Floats, box: Box, free: list[int]
) -> tuple[list[int], Floats, Floats]:
    """Invert minus the Hessian at a maximum.

    Returns the parameters that have a standard error, their covariance, and the steps used. Left
    out are those on a bound and those along which the likelihood is flat.
    """
    top, room = loglik(params), np.minimum(params - box.lower, box.upper - params)
    slopes = {i: probe(loglik, params, top, i, room[i] / 2) for i in free if room[i] > 0}
    which = [i for i, slope in slopes.items() if LEAST_FALL < -(slope.up + slope.down) < np.inf]
    steps = np.array([slopes[i].step for i in which])
    moves = np.eye(len(params))[which] * steps[:, None]
    fall = np.diag([-(slopes[i].up + slopes[i].down) for i in which])
    for a, b in combinations(range(len(which)), 2):
        both = 2 * top - loglik(params + moves[a] + moves[b]) - loglik(params - moves[a] - moves[b])
        fall[a, b] = fall[b, a] = (both - fall[a, a] - fall[b, b]) / 2
    if not which or not np.isfinite(fall).all():
        return [], np.zeros((0, 0)), np.zeros(0)

    size = np.sqrt(np.diagonal(fall))
    eigenvalues, vectors = np.linalg.eigh(fall / np.outer(size, size))
    curved = eigenvalues > LEAST_EIGENVALUE
    sound = np.flatnonzero((vectors[:, ~curved] ** 2).sum(axis=1) < LEAST_EIGENVALUE)
    root = vectors[sound][:, curved] / np.sqrt(eigenvalues[curved]) * (steps / size)[sound, None]
    return [which[a] for a in sound], root @ root.T, steps[sound]


def by_name(names: tuple[str, ...], which: list[int], variances: Floats) -> dict[str, float]:
    """Give every parameter its standard error, or NaN."""
    errors = np.full(len(names), np.nan)
    errors[which] = np.sqrt(variances)
    return dict(zip(names, errors.tolist(), strict=True))


def _on_unit_circle(template: Template, params: Floats) -> set[int]:
    """Find the coefficients of the MA polynomials that have a root on the unit circle."""
    polynomials: list[list[int]] = []
    for i, parameter in enumerate(template.parameters):
        if parameter.kind == "ma":
            polynomials += [[]] * (parameter.lag == 1)
            polynomials[-1].append(i)
    return {
        i
        for which in polynomials
        if (abs(abs(np.roots([1, *params[which]])) - 1) < ROOT_SLACK).any()
        for i in which
    }


def model_std_errors(
    template: Template,
    samples: Samples,
    own: tuple[Floats, Floats | None],
    given: Floats,
    params: Floats,
) -> dict[str, float]:
    """Invert the full Hessian by blocks, with the coefficients b at their best for each theta.

    Var(b) = Var(b | theta) + J Var(theta) J', where J is the derivative of that best b. Theta is
    estimated from `samples`, and b from the y and x in `own`.
    """
    states = {i: j for i, j in template.coefficient_states.items() if np.isnan(given[i])}
    skipped = _on_unit_circle(template, params) | set(states)
    free = [i for i in np.flatnonzero(np.isnan(given)).tolist() if i not in skipped]
    lower, upper = np.array([(p.lower, p.upper) for p in template.parameters]).reshape(-1, 2).T
    (y, x), n = own, len(own[0])

    def opened(values: Floats) -> Floats:
        return np.where(np.isin(np.arange(len(values)), list(states)), np.nan, values)

    def loglik(values: Floats) -> float:
        return float(template.table.evaluate(samples, opened(values)[None])[0])

    def best_coefficients(values: Floats) -> Floats:
        plan = with_regressors(template.matrices(opened(values)), x).plan(quiet=True)
        found = plan.track(y, n - 1, n, ("filtered_state",), False)
        return np.vstack([found["filtered_state"], found["filtered_state_var"]])[
            :, [*states.values()]
        ]

    which, cov, steps = covariance(loglik, params, Box(lower, upper), free)
    variances = np.diagonal(cov)
    if states:
        J = _jacobian(
            lambda values: best_coefficients(values)[0], params, which, steps, len(states)
        )
        of_coefficients = best_coefficients(params)[1] + ((J @ cov) * J).sum(axis=1)
        which, variances = [*which, *states], np.append(variances, of_coefficients)
    return by_name(template.names, which, variances)


def _jacobian(
    function: Callable[[Floats], Floats], at: Floats, which: list[int], steps: Floats, count: int
) -> Floats:
    J = np.zeros((count, len(which)))
    for column, (i, step) in enumerate(zip(which, steps, strict=True)):
        move = step * np.eye(len(at))[i]
        J[:, column] = (function(at + move) - function(at - move)) / (2 * step)
    return J
