"""Weigh the candidates of each series by how well they predict its sample."""

from typing import NamedTuple

import numpy as np

from pyssf.auto.candidates import LAST_RESORT, drifts
from pyssf.auto.chooser import Trials, parts_of
from pyssf.auto.scales import Scales
from pyssf.engine.members import Candidate
from pyssf.engine.transforms import Records
from pyssf.inputs.numbers import Floats, Ints
from pyssf.results.estimates import EXACT_FIT, LAST_SUCCESS, NOT_CONVERGED, VERDICTS

# Weights go as exp(score / temperature). The sample says more about the seasonal and the scale,
# which vary within a kind of trend, than about how the trend will go on.
WITHIN_KIND, BETWEEN_KINDS = 3.0, 10.0
# Every candidate is wrong, so more values only make the likelihood surer of the best one step
# ahead, not of the best further on. A longer sample counts as this many.
MOST_EVIDENCE = 120
LEAST_WEIGHT = 0.02
# The weight of the best model of y itself, which takes over if a value has no log; and of the best
# model whose states are all identified, which forecasts a season that was never observed.
RESERVE_WEIGHT = 1e-9


class Entrant(NamedTuple):
    """A candidate, fitted to some series of `trials`, whose y may have lost a pattern."""

    kind: int
    trials: Trials
    candidate: Candidate
    members: Records
    params: Floats
    pattern_df: Floats | float = 0.0  # the patterns' degrees of freedom, by series


def _scores(
    trials: Trials, which: Ints, entrants: list[Entrant], period: float, shifts: Floats
) -> tuple[Floats, Floats]:
    """Return minus half a comparable AICc, and how unsound each fit is: (candidates, series).

    Each likelihood is that of y itself, given the first values: a period and one more, or as
    many as any diffuse start needs.
    """
    panel, scores = trials.panel, np.full((len(entrants), len(which)), -np.inf)
    faults, n_diffuse = np.full(scores.shape, np.inf), np.full(len(panel.ids), int(period) + 1)
    for entrant in entrants:
        fitted = entrant.members[entrant.members["verdict"] <= LAST_SUCCESS]
        used = trials.n_seen[fitted["series"]] - fitted["n_informative"]
        n_diffuse[fitted["series"]] = np.maximum(n_diffuse[fitted["series"]], used)
    heads, mean_logs = np.ones(len(panel.ids), np.intp), np.zeros(len(panel.ids))
    is_longer = n_diffuse[which] < trials.n_seen[which]
    for i, shift in zip(which[is_longer].tolist(), shifts[is_longer], strict=True):
        y = panel.piece(i)[0] + shift
        later = np.flatnonzero(~np.isnan(y))[n_diffuse[i] :]
        heads[i] = max(later[0], 1)
        mean_logs[i] = np.log(y[later]).mean() if (y[later] > 0).all() else np.nan

    for j, (_, entrant_trials, candidate, members, params, pattern_df) in enumerate(entrants):
        description, series = candidate.description, members["series"]
        head = entrant_trials.run_first((candidate, members, params), heads[series])
        count = members["n_informative"] - head["n_informative"]
        k = np.isnan(description.given).sum()
        common = (trials.n_seen - n_diffuse)[series]
        with np.errstate(all="ignore"):  # per value, since gaps may leave some diffuse ones later
            density = (members["loglik"] - head["loglik"]) / count
            density -= mean_logs[series] if candidate.in_logs else 0
            score = density * common - k - k * (k + 1) / (common - k - 1) - pattern_df
            score *= np.minimum(MOST_EVIDENCE / common, 1)
        is_exact = members["verdict"] == VERDICTS.index(EXACT_FIT)
        is_judged = np.isfinite(score) & (common > k + 1)
        fault = 2.0 * (members["verdict"] == VERDICTS.index(NOT_CONVERGED))
        fault += np.where(is_exact, -0.5, np.where(is_judged, 0, 4 + k))
        at = np.searchsorted(which, series)
        scores[j, at] = np.where(is_judged & ~is_exact, score, -1e6 * j)  # the simplest wins
        faults[j, at] = np.where(members["verdict"] <= LAST_SUCCESS, fault, np.inf)
    return scores, faults


def _shares(scores: Floats, kinds: Ints) -> Floats:
    """Turn scores into weights that sum to 1, or to 0 for a series that has none."""
    weights = np.zeros(scores.shape)
    for kind in np.unique(kinds):
        of_kind = scores[kinds == kind]
        within = np.exp((of_kind - of_kind.max(axis=0)) / WITHIN_KIND)
        between = np.exp((of_kind.max(axis=0) - scores.max(axis=0)) / BETWEEN_KINDS)
        weights[kinds == kind] = np.nan_to_num(between * within / sum(within))
    return np.nan_to_num(weights / sum(weights))


def _keep_in_reserve(weights: Floats, scores: Floats, faults: Floats) -> None:
    """If no candidate with a finite fault has weight, give the best of them RESERVE_WEIGHT."""
    best = np.where(faults == faults.min(axis=0), scores, -np.inf).argmax(axis=0)
    at = best, np.arange(len(best))
    has_one = (np.isfinite(faults) & (weights > 0)).any(axis=0)
    weights[at] += RESERVE_WEIGHT * (~has_one & np.isfinite(faults[at]))


def weigh(
    trials: Trials,
    which: Ints,
    entrants: list[Entrant],
    period: float,
    scales: Scales,
    keeps_both_scales: bool = False,
) -> Floats:
    """Share each series' weight among its least unsound candidates: (candidates, series).

    With `keeps_both_scales`, levels and logs get a quarter each beforehand.
    """
    scores, faults = _scores(trials, which, entrants, period, scales.shifts)
    kinds = np.array([entrant.kind for entrant in entrants])
    in_logs = np.array([entrant.candidate.in_logs for entrant in entrants])
    faults = faults + 0.25 * (kinds == LAST_RESORT)[:, None]
    faults += 0.1 * np.outer(~in_logs, scales.penalise_levels)
    has_drift = [drifts(parts_of(entrant.candidate)) for entrant in entrants]
    faults += 0.1 * np.outer(has_drift, scales.penalise_drift)
    is_identified = np.zeros(scores.shape, bool)
    for row, entrant in zip(is_identified, entrants, strict=True):
        at = np.searchsorted(which, entrant.members["series"])
        row[at] = entrant.members["unidentified"] == 0
    sound = np.where(np.isfinite(faults) & (faults == faults.min(axis=0)), scores, -np.inf)
    with np.errstate(invalid="ignore"):
        weights = _shares(sound, kinds)
        for on_scale in (in_logs, ~in_logs) if keeps_both_scales else ():
            weights += _shares(np.where(np.c_[on_scale], sound, -np.inf), kinds) / 2
        weights[weights < LEAST_WEIGHT * sum(weights)] = 0
        _keep_in_reserve(weights, scores, np.where(np.c_[in_logs], np.inf, faults))
        _keep_in_reserve(weights, scores, np.where(is_identified, faults, np.inf))
        return np.nan_to_num(weights / sum(weights))
