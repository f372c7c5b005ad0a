"""Candidates for series whose seasons, if any, are short enough to be among the states."""

from dataclasses import replace

import numpy as np

from pyssf.auto import candidates
from pyssf.auto.chooser import Contenders, Trials
from pyssf.auto.scales import Scales
from pyssf.auto.seasons import Seasons
from pyssf.auto.weights import Entrant, weigh
from pyssf.engine.transforms import Transform
from pyssf.inputs.numbers import Ints


def choose(
    trials: Trials,
    which: Ints,
    seasons: Seasons,
    transforms: list[Transform],
    scales: Scales,
) -> list[Contenders]:
    """Fit and weigh the candidates of series that share their seasons."""
    transforms = [replace(t, hides_closures=False) if t.closures else t for t in transforms]
    period, entrants = seasons.period, []
    trials = replace(trials, panel=trials.masked_panel(which, transforms))
    panel, shifts = trials.panel, np.zeros(len(trials.panel.ids))
    shifts[which] = scales.shifts
    shifted = replace(panel, y=panel.y + shifts.repeat(np.diff(panel.bounds)))
    on_scale = {False: trials, True: replace(trials, panel=shifted) if shifts.any() else trials}
    planned = list(candidates.with_seasonal_states(period, trials.extras))
    for kind, parts in [*planned, *candidates.with_fixed_smoothing(period, has_states=True)]:
        for in_logs, is_wanted in scales.wanted().items():
            if is_wanted.any():
                scaled = on_scale[in_logs]
                candidate = scaled.candidate(parts + scaled.regression, in_logs)
                entrants.append(Entrant(kind, scaled, *scaled.fit(candidate, which[is_wanted])))
    chosen, shared = [], np.fromiter(transforms, object)
    weights = weigh(trials, which, entrants, period, scales) if entrants else np.empty(0)
    for entrant, row in zip(entrants, weights, strict=True):
        members, is_wanted = entrant.members, scales.wanted()[entrant.candidate.in_logs]
        members["weight"], members["transform"] = row[is_wanted], shared[is_wanted]
        is_kept = members["weight"] > 0
        chosen.append((entrant.candidate, members[is_kept], entrant.params[is_kept]))
    return chosen
