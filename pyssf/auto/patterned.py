"""Candidates for series with long or several seasons: patterns first, and small models of the rest.

Parameters are estimated on the latest values, less the patterns and a first estimate of the
regressors' effects. Only the members that get weight are then run through all of y and x.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyssf.auto import candidates
from pyssf.auto.candidates import Parts
from pyssf.auto.chooser import Found, Trials
from pyssf.auto.patterns import estimate_season, regression_effect
from pyssf.auto.seasons import Seasons
from pyssf.auto.weights import LAST_RESORT, Entrant, weigh
from pyssf.batch.panel import Panel, Piece
from pyssf.description.design import RegressorSource
from pyssf.estimation.fitting import LAST_SUCCESS
from pyssf.inputs.numbers import Floats, Ints, Marks
from pyssf.models.components.trend import LocalLevel
from pyssf.results.pattern import Pattern
from pyssf.results.view import View

FEWEST_CYCLES = 1.5  # for a pattern
LATEST_VALUES, LATEST_CYCLES = 730, 28  # whichever are more
LONGEST_LAG = 48  # for a seasonal ARIMA model, whose states cost their square
MOST_MISSING_FOR_LAGS = 0.1
FOR_EVER = np.inf


class Memory(NamedTuple):
    """The half-lives of the patterns, in their own cycles: the main one's, and the longer ones'."""

    main: float | None
    longer: float | None


def _plan(seasons: Seasons, extras: Parts) -> Iterator[tuple[int, Memory, Parts]]:
    """Yield each kind of candidate with its patterns."""
    if not seasons.is_short_cycle:
        for kind, parts in candidates.with_seasonal_states(1, extras):
            yield kind, Memory(None, None), parts
            if kind != LAST_RESORT:
                yield kind, Memory(4, None), parts
        return
    level = candidates.around_a_level(extras)
    if seasons.period <= 7:
        yield 0, Memory(8, None), level
        yield 1, Memory(8, FOR_EVER), level
        yield 2, Memory(20, 2), candidates.around_a_level(extras, drift=True)
    else:
        yield 0, Memory(8, FOR_EVER), level
        yield 1, Memory(2.5, 3), level
    if 1 < seasons.period <= LONGEST_LAG and seasons.has_even_rows and seasons.period % 1 == 0:
        yield 3, Memory(8, FOR_EVER), candidates.cycle_on_cycle(int(seasons.period))
        if seasons.period > 7:
            yield 4, Memory(2.5, 3), candidates.cycle_on_cycle(int(seasons.period))
    yield LAST_RESORT, Memory(None, None), (LocalLevel(),)


class Rest(NamedTuple):
    """A series less its patterns and regressors, in y or its log."""

    values: Floats
    pattern: Pattern = Pattern()
    n_taken: float = 0.0  # degrees of freedom, for each value

    def less(self, alternatives: tuple, times: Floats, half_life: float) -> "Rest":
        """Take out one more season, if there are enough cycles of it."""
        seen = times[~np.isnan(self.values)]
        if seen[-1] - seen[0] + 1 < FEWEST_CYCLES * alternatives[0].period:
            return self
        found = (estimate_season(self.values, times, own, half_life) for own in alternatives)
        best = min(found, key=lambda own: own.misfit)
        if not best.table.any():
            return self
        return Rest(
            self.values - best.table[best.season.place(times)[1]],
            Pattern((*self.pattern.seasons, best.season), (*self.pattern.tables, best.table)),
            self.n_taken + best.n_taken / len(seen),
        )


def _rests(
    values: Floats, x: Floats | None, times: Floats, seasons: Seasons, memories: set[Memory]
) -> dict[Memory, Rest]:
    """Short seasons go before the regressors, and a year after them, so that holidays come first."""
    found, n_short = {}, int(seasons.is_short_cycle)
    for main in {own.main for own in memories}:
        rest = Rest(values)
        for alternatives in seasons.patterns[:n_short] if main else ():
            rest = rest.less(alternatives, times, main)
        if x is not None:
            reach = 8 * seasons.period if seasons.is_short_cycle else 13
            rest = rest._replace(values=rest.values - regression_effect(rest.values, x, reach))
        for memory in (own for own in memories if own.main == main):
            found[memory], half_life = rest, memory.longer if n_short else main
            for alternatives in seasons.patterns[n_short:] if half_life else ():
                found[memory] = found[memory].less(alternatives, times, half_life)
    return found


def _has_parameters(trials: Trials) -> bool:
    """Whether a part with regressors has something to estimate beside diffuse coefficients."""
    return any(getattr(part, "moving", False) for part in trials.extras)


def choose(
    trials: Trials, which: Ints, seasons: Seasons, views: list[View], scales: dict[bool, Marks]
) -> list[Found]:
    """Fit and weigh the candidates of series that share their seasons."""
    plan, panel, keeps_x = (
        list(_plan(seasons, trials.extras)),
        trials.panel,
        _has_parameters(trials),
    )
    length = max(LATEST_VALUES, int(LATEST_CYCLES * seasons.period) * seasons.is_short_cycle)
    latest, rests = list[Piece](), dict[tuple[bool, int], dict[Memory, Rest]]()
    for j, (i, view) in enumerate(zip(which.tolist(), views, strict=True)):
        y, x, labels, design, _ = panel.piece(i)
        y, times = view.kept(y, labels), replace(view, step=seasons.step).times(labels, 0, len(y))
        all_x = trials.candidate(()).regressors(x, np.arange(len(y))) if trials.shock_rows else x
        for in_logs in (own for own, is_wanted in scales.items() if is_wanted[j]):
            values, memories = np.log(y) if in_logs else y, {own for _, own, _ in plan}
            rests[in_logs, j] = _rests(values, None if keeps_x else all_x, times, seasons, memories)
        first = np.flatnonzero(~np.isnan(y))[-length:][0]
        latest.append(panel.piece(i)._replace(y=y) if keeps_x else Piece(y[first:]))
    extras = tuple(
        part for part in trials.extras if keeps_x or not isinstance(part, RegressorSource)
    )
    shortened = Panel.of(panel.form, list(range(len(which))), latest, {})
    recent = Trials(shortened, extras, trials.stop, trials.shock_rows if keeps_x else ())
    lengths = np.diff(shortened.bounds)

    entrants = []
    for kind, memory, parts in plan:
        for in_logs, is_wanted in scales.items():
            if len(parts) == 1 and memory.main and seasons.is_short_cycle:
                is_wanted = is_wanted & (recent.n_seen >= (1 - MOST_MISSING_FOR_LAGS) * lengths)
            y, own = shortened.y.copy(), np.flatnonzero(is_wanted)
            for j in own.tolist():
                values = rests[in_logs, j][memory].values[-lengths[j] :]
                y[shortened.bounds[j] : shortened.bounds[j + 1]] = (
                    np.exp(values) if in_logs else values
                )
            rest = replace(recent, panel=replace(shortened, y=y))
            n_taken = (
                np.array([rests[in_logs, j][memory].n_taken for j in own]) * recent.n_seen[own]
            )
            fitted = rest.fit(rest.candidate(parts + rest.regression, in_logs), own)
            entrants.append((Entrant(kind, rest, *fitted, n_taken), memory, parts))
    head = seasons.period if seasons.is_short_cycle and seasons.period <= LONGEST_LAG else 1
    weights = weigh(recent, np.arange(len(which)), [own for own, *_ in entrants], head)

    found = []
    for (entrant, memory, parts), row in zip(entrants, weights, strict=True):
        is_kept = row[entrant.members["series"]] > 0
        own, in_logs = entrant.members["series"][is_kept], entrant.candidate.in_logs
        own_views = [_with_pattern(views[j], rests[in_logs, j][memory], seasons) for j in own]
        candidate = trials.candidate(parts + trials.regression, in_logs)
        _, members, params = trials.fit(candidate, which[own], own_views, entrant.params[is_kept])
        is_sound = members["verdict"] <= LAST_SUCCESS
        members["verdict"], members["weight"] = entrant.members["verdict"][is_kept], row[own]
        found.append((candidate, members[is_sound], params[is_sound]))
    return found


def _with_pattern(view: View, rest: Rest, seasons: Seasons) -> View:
    """The fitted errors are too small by the share that the patterns took, and new ones too large."""
    share = min(rest.n_taken, 0.5)
    return replace(
        view, pattern=rest.pattern, step=seasons.step, inflation=(1 + share) / (1 - share)
    )
