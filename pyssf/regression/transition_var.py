"""Estimate the diagonal of Q, relative to the scale that all variances share."""

from dataclasses import replace

import numpy as np

from pyssf._errors import ConvergenceWarning, warn
from pyssf._parameters import variance
from pyssf.description.description import Description
from pyssf.description.draft import Draft
from pyssf.estimation.fitting import Problem, estimate
from pyssf.inputs.numbers import Floats, frozen
from pyssf.inputs.observations import Labels
from pyssf.inputs.sample import Sample
from pyssf.results.estimates import CONVERGED, VERDICTS
from pyssf.system.matrix import Matrix
from pyssf.system.stacked import Stacked

STARTING_RATIOS = (1e-4, 1e-2, 1.0)  # of signal to noise
LEAST_SCALE = 1e-12  # of the starting ratio to Q, where the observations prove to have no noise


class MovingCoefficients(Description):
    """The parameters are the scale, and each entry of Q times the scale."""

    def __init__(self, system: Stacked, units: Floats) -> None:
        k, omega = system.n_states, system.omega.constant
        P, states = system.sigma[:k].clip(np.where(np.eye(k), 0, -np.inf)), np.arange(k)
        sigma = frozen(np.vstack([system.sigma[:k] - P, system.sigma[k]]))
        skeleton = replace(system, omega=Matrix.fixed(0 * omega), sigma=sigma)
        draft = Draft(skeleton, list(map(str, range(system.n_series))))
        scale, *walks = draft.add(variance(str(j)) for j in range(k + 1))
        draft.add_scaled("omega", omega, scale)
        draft.add_terms("omega", states, states, [walks])
        if (np.diagonal(sigma) == 0).all():  # a prior, one step before the first time
            draft.add_scaled("sigma", P, scale)
            draft.add_terms("sigma", states, states, [walks])
        self._units = units
        super().__init__(draft)

    def starts(self, sample: Sample, held: Floats, start: Floats | None) -> Floats:
        """Return a starting point for each signal-to-noise ratio."""
        return np.array([np.append(1, ratio * self._units) for ratio in STARTING_RATIOS])


def estimate_transition_var(system: Stacked, y: Floats, loadings: Floats) -> tuple[Floats, bool]:
    """Estimate Q for a system whose Q is still 0. Also returns whether the search converged."""
    k = system.n_states
    noise = np.diagonal(system.omega.constant)[k:].mean()
    if noise == 0:
        raise ValueError("with obs_var=0 the scale of transition_var cannot be estimated; give it")
    mean_squares = (loadings.reshape(-1, k) ** 2).mean(axis=0)
    units = noise / np.where(mean_squares > 0, mean_squares, 1)
    description = MovingCoefficients(system, units)
    first = np.append(1, units)
    description.system(first).plan(quiet=True).concentrated_loglik(y)  # raises if there is none
    sample = Sample(np.ascontiguousarray(y), None, Labels(False))
    params, report = estimate(Problem(description, sample, description.given))
    scale, *walks = np.where(np.isnan(params), first, params)
    least = LEAST_SCALE * max(walks / units)
    converged = VERDICTS[report["verdict"]] == CONVERGED and scale > least
    if not converged:
        warn(
            "the search for transition_var did not converge; try obs_var=0 or a given one",
            ConvergenceWarning,
        )
    return np.diag(walks) / max(scale, least), bool(converged)
