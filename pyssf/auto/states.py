"""Candidates for series whose seasons, if any, are short enough to be among the states."""

from dataclasses import replace

import numpy as np

from pyssf.auto import candidates
from pyssf.auto.chooser import Found, Trials
from pyssf.auto.seasons import Seasons
from pyssf.auto.weights import Entrant, weigh
from pyssf.inputs.numbers import Ints, Marks
from pyssf.results.view import View


def choose(
    trials: Trials,
    which: Ints,
    seasons: Seasons,
    views: list[View],
    scales: dict[bool, Marks],
    has_slowed: bool,
) -> list[Found]:
    """Fit and weigh the candidates of series that share their seasons."""
    views = [replace(own, hides_closures=False) if own.closures else own for own in views]
    period, entrants = seasons.period, []
    trials = replace(trials, panel=trials.panel.kept(which, views))
    planned = list(candidates.with_seasonal_states(period, trials.extras))
    for kind, parts in [*planned, *candidates.with_fixed_smoothing(period, has_states=True)]:
        for in_logs, is_wanted in scales.items():
            if is_wanted.any() and not (has_slowed and candidates.drifts(parts)):
                candidate = trials.candidate(parts + trials.regression, in_logs)
                entrants.append(Entrant(kind, trials, *trials.fit(candidate, which[is_wanted])))
    found, shared = [], np.fromiter(views, object)
    weights = weigh(trials, which, entrants, period) if entrants else np.empty(0)
    for entrant, row in zip(entrants, weights, strict=True):
        members, is_wanted = entrant.members, scales[entrant.candidate.in_logs]
        members["weight"], members["view"] = row[is_wanted], shared[is_wanted]
        is_kept = members["weight"] > 0
        found.append((entrant.candidate, members[is_kept], entrant.params[is_kept]))
    return found
