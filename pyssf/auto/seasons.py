"""The seasons to look for in a series: the given periods, its dates' and their companions."""

from typing import NamedTuple

from pyssf.engine.pattern import Season
from pyssf.inputs.observations import Labels

DAY, YEAR = 86400.0, 365.25
LONGEST_IN_STATES = 12  # a longer period is a pattern, whose cost does not grow with it
# What goes with a period, where no dates tell: the week of a day of steps, and the year of a week.
COMPANIONS = {7: YEAR, 5: YEAR * 5 / 7} | {
    steps: 7.0 * steps for steps in (24, 48, 96, 144, 288, 1440)
}


class Seasons(NamedTuple):
    """A main period in rows, or 1, and the patterns that may stand for it and for longer ones."""

    period: float
    patterns: tuple[tuple[Season, ...], ...] = ()  # each season's alternatives; the shortest first
    step: float = 0.0  # in seconds, if the patterns follow the clock
    has_even_rows: bool = True  # the main period is always that many rows

    @property
    def is_short_cycle(self) -> bool:
        """Whether the main season is a day or a week, of which a series has many."""
        if self.step:
            return self.patterns[0][0].period * self.step <= 7 * DAY
        return self.period in COMPANIONS or len(self.patterns) > 1


def _year(step: float) -> tuple[Season, ...]:
    """Cut the year into days; or into longer steps, which may start on any of their days.

    Begun 18 hours early, 365.25 days bring each date of the calendar round again.
    """
    period, day = YEAR * DAY / step, DAY / step
    if step <= DAY:
        return (Season(period, day, -0.75 * day),)
    return tuple(
        Season(period, 1.0, (shift - 0.75) * day) for shift in range(min(round(step / DAY), 7))
    )


def _of_rows(periods: tuple[float, ...], may_add: bool) -> Seasons:
    period, *longer = sorted(periods)
    if may_add and period in COMPANIONS:
        longer = [COMPANIONS[int(period)]]
    if may_add and 52 <= period <= 53:
        return Seasons(period, ((Season(52.0), Season(YEAR / 7)),))
    if may_add and period == 365:
        return Seasons(period, ((Season(365.0), Season(YEAR)),))
    return Seasons(period, tuple((Season(float(p)),) for p in (period, *longer) if p > 1))


def seasons_of(given: float | tuple[float, ...] | None, labels: Labels) -> Seasons:
    """Let a single period stand for its companions too, and several only for themselves."""
    usual, step, has_even_rows = None, 0.0, True
    if labels.index is not None:
        from pyssf.inputs import seasons

        usual, step = seasons.seasonal_period(labels), seasons.clock_step(labels)
        has_even_rows = not seasons.skips_holidays(labels)
    periods = given if isinstance(given, tuple) else (given or usual or 1,)
    lengths = [seconds / step for seconds in (DAY, 7 * DAY) if step]
    on_clock: list[tuple[Season, ...]]
    on_clock = [(Season(length),) for length in lengths if length >= 2 and length.is_integer()]
    on_clock += [_year(step)] if step else []
    if isinstance(given, tuple):
        matching = [
            options
            for options in on_clock
            if any(abs(options[0].period / p - 1) < 0.005 for p in given)
        ]
        on_clock = matching if len(matching) == len(given) and min(given) == usual else []
    elif given and not (usual and abs(given / usual - 1) < 0.005):
        on_clock = []
    if on_clock and (usual or step < DAY):
        return Seasons(usual or 1, tuple(on_clock), step, has_even_rows)
    return _of_rows(periods, not isinstance(given, tuple))
