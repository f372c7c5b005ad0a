"""The likelihood of t noise, by expectation propagation (Minka 2001).

A t density is so far from a normal one that Laplace's formula fails: its curvature at the mode says
little about its mass. Instead, each pseudo-observation is chosen so that, given all the others, the
signal has the mean and the variance that the true observation would give it.
"""

from collections.abc import Mapping

import numpy as np

from pyssf.estimation.families import StudentT
from pyssf.estimation.mode import (
    MOST_STEPS,
    Observed,
    StandIn,
    find_mode,
    log_normal,
    shocks_of_noise,
    with_noise,
)
from pyssf.system.stacked import Stacked

# If the other observations say less than this of one, relative to itself, they say nothing.
UNINFORMED = 1e-9
# An outlier would widen the signal, which no observation can do. It keeps this share of its pull.
LEAST_SHARE = 0.05
MATCHED = 1e-8  # standard deviations


def approximate(
    signal: Stacked, observed: Observed, params: Mapping[str, float], last: StandIn | None = None
) -> StandIn:
    """Return the Gaussian model that serves the likelihood; `last` is one for nearby parameters."""
    family = observed.distribution(params)
    if not isinstance(family, StudentT) or family.scale == 0:
        return find_mode(signal, observed, params, last.theta if last else None)
    y, seen = observed.y[observed.seen], observed.seen
    values, var = y, np.full(len(y), params["irregular_var"])
    if last and last.var.all():
        values, var = last.pseudo[seen, 0], last.var
    share, before = 1.0, np.inf
    for _ in range(MOST_STEPS):
        matrices, pseudo = with_noise(signal, observed, values, var)
        pull, information = shocks_of_noise(matrices, pseudo, seen)
        informed = information * var > UNINFORMED
        total = np.where(informed, 1 / np.where(informed, information, 1), var)
        surprise, others_var = pull * total * informed, np.maximum(total - var, 0)
        error = y - values + surprise  # of y, from the signal's mean given the others
        density, slope, weight = family.blurred(error, others_var)
        least = LEAST_SHARE * np.divide(slope, error, out=weight.copy(), where=error != 0)
        weight = (weight + np.hypot(weight, 2 * least * (1 - weight * LEAST_SHARE / least))) / 2
        new_total = np.maximum(1 / weight, others_var + UNINFORMED * family.scale**2)
        new_var = np.where(informed, new_total - others_var, params["irregular_var"])
        new_values = np.where(informed, y - error + slope * new_total, y)
        size = max(
            abs(new_total / total - 1)[informed].max(initial=0),
            (abs(slope - pull) * total**0.5)[informed].max(initial=0),
        )
        rounding = 1e3 * np.finfo(float).eps * (abs(y) / total**0.5).max()
        if size < max(MATCHED, rounding):
            ratio = float((density - log_normal(surprise, total))[informed].sum())
            return StandIn(observed, family, matrices, pseudo, values - pull * var, var, ratio)
        share = max(share / 2, 0.1) if size > before else min(1.1 * share, 1.0)
        precision = (1 - share) / var + share / new_var
        values = values + share / new_var / precision * (new_values - values)
        var, before = 1 / precision, size
    raise ValueError(f"the approximation of the t noise did not settle in {MOST_STEPS} steps")
