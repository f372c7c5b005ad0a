"""Candidates for series with long or several seasons: patterns first, and small models of the rest.

Parameters are estimated on the latest values, less the patterns and a first estimate of the
regressors' effects. Only the members that get weight are then run through all of y and x.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyssf.auto import candidates
from pyssf.auto.candidates import LAST_RESORT, Parts
from pyssf.auto.chooser import Contenders, Trials
from pyssf.auto.patterns import estimate_season, regression_effect
from pyssf.auto.scales import Scales
from pyssf.auto.seasons import LONGEST_IN_STATES, Seasons
from pyssf.auto.weights import Entrant, weigh
from pyssf.engine.pattern import Pattern, Season
from pyssf.engine.transforms import Transform
from pyssf.inputs.design import RegressorSource
from pyssf.inputs.numbers import Floats, Ints
from pyssf.inputs.panels.panel import Panel, Piece
from pyssf.models.components.seasonal import Seasonal
from pyssf.models.components.trend import LocalLevel
from pyssf.results.estimates import LAST_SUCCESS

FEWEST_CYCLES = 1.5  # for a pattern
LATEST_VALUES, LATEST_CYCLES = 730, 28  # whichever are more
LONGEST_LAG = 48  # for a seasonal ARIMA model, whose states cost their square
MOST_MISSING_FOR_LAGS = 0.1
FOR_EVER = np.inf


class Memory(NamedTuple):
    """The half-lives of the patterns, in their own cycles: the main season's and longer ones'."""

    main: float = 0.0  # 0 for no pattern
    longer: float = 0.0


def _plan(
    seasons: Seasons, extras: Parts, has_upheaval: bool
) -> Iterator[tuple[int, Memory, Parts]]:
    """Yield each kind of candidate with its patterns."""
    if not seasons.is_short_cycle:
        has_states = seasons.period <= LONGEST_IN_STATES and not has_upheaval
        for memory in (Memory(), Memory(4)):
            period = seasons.period if has_states and not memory.main else 1
            planned = list(candidates.with_seasonal_states(period, extras))
            planned += candidates.with_fixed_smoothing(seasons.period, period > 1)
            for kind, parts in planned:
                if not (memory.main and kind == LAST_RESORT):
                    yield kind + 10 * bool(memory.main and has_states), memory, parts
        return
    level = candidates.around_a_level(extras)
    is_regular = seasons.has_even_rows and seasons.period % 1 == 0
    has_lags = is_regular and 1 < seasons.period <= LONGEST_LAG
    if seasons.period <= 7:
        yield 0, Memory(12), level
        yield 1, Memory(12, FOR_EVER), level
        yield 2, Memory(12, FOR_EVER), candidates.around_a_level(extras, drift=True)
        if has_lags:
            yield 3, Memory(12, FOR_EVER), candidates.with_moving_week(int(seasons.period), extras)
    else:
        yield 0, Memory(FOR_EVER, FOR_EVER), level
        yield 1, Memory(2.5, 3), level
        if has_lags:
            yield 2, Memory(FOR_EVER, FOR_EVER), candidates.cycle_on_cycle(int(seasons.period))
    yield LAST_RESORT, Memory(), (LocalLevel(),)


class Rest(NamedTuple):
    """A series less its patterns and regressors, in y or its log."""

    values: Floats
    pattern: Pattern = Pattern()
    df_share: float = 0.0  # the patterns' degrees of freedom, per value

    def less(self, alternatives: tuple[Season, ...], times: Floats, half_life: float) -> "Rest":
        """Take out one more season, if there are enough cycles of it."""
        seen = times[~np.isnan(self.values)]
        if seen[-1] - seen[0] + 1 < FEWEST_CYCLES * alternatives[0].period:
            return self
        fits = (estimate_season(self.values, times, season, half_life) for season in alternatives)
        best = min(fits, key=lambda fit: fit.misfit)
        if not best.table.any():
            return self
        return Rest(
            self.values - best.table[best.season.place(times)[1]],
            Pattern((*self.pattern.seasons, best.season), (*self.pattern.tables, best.table)),
            self.df_share + best.df / len(seen),
        )


def _rests(
    values: Floats, x: Floats | None, times: Floats, seasons: Seasons, memories: set[Memory]
) -> dict[Memory, Rest]:
    """Take out a short season, the regressors, and then the year, so that holidays come first."""
    rests, n_short = {}, int(seasons.is_short_cycle)
    for main in {memory.main for memory in memories}:
        rest = Rest(values)
        for alternatives in seasons.patterns[:n_short] if main else ():
            rest = rest.less(alternatives, times, main)
        if x is not None:
            reach = 8 * seasons.period if seasons.is_short_cycle else 13
            rest = rest._replace(values=rest.values - regression_effect(rest.values, x, reach))
        for memory in (memory for memory in memories if memory.main == main):
            rests[memory], half_life = rest, memory.longer if n_short else main
            for alternatives in seasons.patterns[n_short:] if half_life else ():
                rests[memory] = rests[memory].less(alternatives, times, half_life)
    return rests


def _has_parameters(trials: Trials) -> bool:
    """Whether a part with regressors has something to estimate beside diffuse coefficients."""
    return any(getattr(part, "moving", False) for part in trials.extras)


class Residue:
    """Some series less their patterns: the data that candidates are tried on."""

    def __init__(
        self,
        trials: Trials,
        which: Ints,
        seasons: Seasons,
        transforms: list[Transform],
        scales: Scales,
        memories: set[Memory],
    ) -> None:
        keeps_x = _has_parameters(trials)
        length = max(LATEST_VALUES, int(LATEST_CYCLES * seasons.period) * seasons.is_short_cycle)
        self.rests: dict[tuple[bool, int], dict[Memory, Rest]] = {}
        latest = []
        for j, (i, transform) in enumerate(zip(which.tolist(), transforms, strict=True)):
            piece = trials.panel.piece(i)
            y, n = transform.kept(piece.y, piece.labels), len(piece.y)
            times = replace(transform, step=seasons.step).times(piece.labels, n)
            x = None if keeps_x else piece.x
            if trials.shock_rows and not keeps_x:
                x = trials.candidate(()).with_shocks(x, np.arange(n))
            for in_logs, is_wanted in scales.wanted().items():
                if is_wanted[j]:
                    values = np.log(y + transform.shift) if in_logs else y
                    self.rests[in_logs, j] = _rests(values, x, times, seasons, memories)
            first = np.flatnonzero(~np.isnan(y))[-length:][0]
            latest.append(piece._replace(y=y) if keeps_x else Piece(y[first:]))
        panel = Panel.of(trials.panel.form, list(range(len(which))), latest, {})
        plain = tuple(part for part in trials.extras if not isinstance(part, RegressorSource))
        self.recent = replace(trials, panel=panel) if keeps_x else Trials(panel, plain, trials.stop)
        self.lengths = np.diff(panel.bounds)

    def entrant(self, kind: int, memory: Memory, parts: Parts, in_logs: bool, at: Ints) -> Entrant:
        """Fit a candidate to some of the series."""
        panel, shares = self.recent.panel, []
        y = panel.y.copy()
        for j in at.tolist():
            rest = self.rests[in_logs, j][memory]
            values = rest.values[-self.lengths[j] :]
            y[panel.bounds[j] : panel.bounds[j + 1]] = np.exp(values) if in_logs else values
            shares.append(rest.df_share)
        trials = replace(self.recent, panel=replace(panel, y=y))
        fitted = trials.fit(trials.candidate(parts + trials.regression, in_logs), at)
        return Entrant(kind, trials, *fitted, np.array(shares) * self.recent.n_seen[at])


def choose(
    trials: Trials,
    which: Ints,
    seasons: Seasons,
    transforms: list[Transform],
    scales: Scales,
    has_upheaval: bool,
) -> list[Contenders]:
    """Fit and weigh the candidates of series that share their seasons."""
    plan = list(_plan(seasons, trials.extras, has_upheaval))
    memories = {memory for _, memory, _ in plan}
    residue = Residue(trials, which, seasons, transforms, scales, memories)
    is_full = residue.recent.n_seen >= (1 - MOST_MISSING_FOR_LAGS) * residue.lengths
    # With closures, seasonal states would stay diffuse.
    is_open = np.array([not transform.closures for transform in transforms])
    entrants, planned = [], []
    for kind, memory, parts in plan:
        has_lags = len(parts) == 1 and memory.main and seasons.is_short_cycle
        has_states = has_lags or any(isinstance(part, Seasonal) for part in parts)
        suits = (is_full | (not has_lags)) & (is_open | (not has_states))
        for in_logs, is_wanted in scales.wanted().items():
            at = np.flatnonzero(is_wanted & suits)
            entrants.append(residue.entrant(kind, memory, parts, in_logs, at))
            planned.append((memory, parts))
    longest = LONGEST_LAG if seasons.is_short_cycle else LONGEST_IN_STATES
    head = seasons.period if seasons.period <= longest else 1
    weights = weigh(
        residue.recent, np.arange(len(which)), entrants, head, scales, not seasons.is_short_cycle
    )

    chosen = []
    for entrant, (memory, parts), row in zip(entrants, planned, weights, strict=True):
        is_kept = row[entrant.members["series"]] > 0
        at, in_logs = entrant.members["series"][is_kept], entrant.candidate.in_logs
        with_patterns = [
            _with_pattern(transforms[j], residue.rests[in_logs, j][memory], seasons)
            for j in at.tolist()
        ]
        candidate = trials.candidate(parts + trials.regression, in_logs)
        estimates = entrant.params[is_kept]
        _, members, params = trials.fit(candidate, which[at], with_patterns, estimates)
        is_sound = members["verdict"] <= LAST_SUCCESS
        members["verdict"], members["weight"] = entrant.members["verdict"][is_kept], row[at]
        chosen.append((candidate, members[is_sound], params[is_sound]))
    return chosen


def _with_pattern(transform: Transform, rest: Rest, seasons: Seasons) -> Transform:
    """Attach the pattern, and inflate the variance for the degrees of freedom that it took."""
    share = min(rest.df_share, 0.5)
    inflation = (1 + share) / (1 - share)
    return replace(transform, pattern=rest.pattern, step=seasons.step, inflation=inflation)
