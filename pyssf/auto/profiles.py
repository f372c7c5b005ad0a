"""Which rows of the table a series gets, and how it is scored."""

from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pyssf.auto import candidates, tuning
from pyssf.auto.candidates import Row
from pyssf.auto.chooser import Trials
from pyssf.auto.readings import Reading, rows_from_the_end
from pyssf.auto.seasons import Seasons
from pyssf.auto.tuning import Kind, Scoring
from pyssf.models.components.holidays import CalendarEffect
from pyssf.models.components.intervention import Intervention
from pyssf.models.components.regression import Regression
from pyssf.models.components.trading_day import TradingDay

FIXED_EFFECTS = CalendarEffect, Intervention, Regression, TradingDay
OF_COUNTS: dict[Kind, Kind] = {"hours": "hourly counts", "days": "daily counts"}


class Profile(NamedTuple):
    """What the series that get the same rows have in common."""

    kind: Kind
    has_logs: bool
    has_year: bool
    has_stopped: bool
    is_long: bool  # well over the window of the rows that have one
    takes_effects: bool  # the regressors' effects go into the transforms, and not into the models


def _takes_effects(trials: Trials, is_pooled: bool) -> dict[bool, bool]:
    """By whether values are few: tell if effects are taken out first, or each model has its own."""
    are_fixed = [
        isinstance(p, FIXED_EFFECTS) and not getattr(p, "moving", False) for p in trials.extras
    ]
    may_take = all(are_fixed) and not trials.seeks_outliers
    return {False: may_take, True: may_take and (is_pooled or trials.panel.x is None)}


def profiles_of(
    trials: Trials, readings: list[Reading], seasons: Seasons, logs: bool | None, is_pooled: bool
) -> list[Profile]:
    """Describe the readings, each of which is one series of the panel."""
    kept = trials.masked_panel(np.arange(len(readings)), [r.transform for r in readings])
    counts, period, kind = kept.count(~np.isnan(kept.y)), seasons.period, seasons.kind
    spans = rows_from_the_end(kept, 1) - rows_from_the_end(kept, len(kept.y)) + 1
    year = seasons.rows_in(-1) if len(seasons.patterns) > seasons.n_short else np.inf
    fewest = (
        max(tuning.FEWEST_CYCLES * period, 2 * tuning.SHORTEST_SECOND_CYCLE)
        * seasons.is_short_cycle
    )
    fewest = period + max(period, tuning.SHORTEST_SECOND_CYCLE) if seasons.is_in_states else fewest
    takes_effects, profiles = _takes_effects(trials, is_pooled), []
    facts = (
        counts >= fewest,
        kept.is_positive(),
        spans >= tuning.FEWEST_CYCLES * year,
        counts > 1.25 * scoring_of(kind, seasons).window,
    )
    for reading, has_cycles, is_positive, has_year, is_long in zip(
        readings, *(marks.tolist() for marks in facts), strict=True
    ):
        unit, shift, table_name = (
            reading.transform.unit,
            reading.transform.shift,
            kind if has_cycles else "plain",
        )
        table_name = OF_COUNTS.get(table_name, "counts") if unit else table_name
        table_name = (
            "short" if table_name == "plain" and not (is_long and has_cycles) else table_name
        )
        is_long &= table_name in ("months", "hours")
        has_logs = (is_positive or shift > 0) and logs is not False and not unit
        takes = takes_effects[table_name in ("months", "quarters", "short", "plain")]
        profiles.append(
            Profile(
                table_name,
                has_logs,
                has_year and (bool(unit) or not seasons.is_in_states),
                reading.has_stopped,
                is_long,
                takes,
            )
        )
    return profiles


def _adapted(row: Row, profile: Profile, logs: bool | None) -> Row:
    """Cut a row down to what a series can have. Regressors in a model need all of y as it is."""
    can_have = profile.has_logs if row.scale == "logs" else logs is None and profile.takes_effects
    return row._replace(
        prior=0,
        scale="logs" if logs else row.scale if can_have else "levels",
        year=row.year and profile.has_year,
        is_recent=row.is_recent and profile.is_long and profile.takes_effects,
    )


@lru_cache(maxsize=256)
def rows_of(profile: Profile, logs: bool | None, period: float) -> tuple[Row, ...]:
    """Return the rows of some series. Those that become alike add up their priors."""
    priors = defaultdict[Row, float](float)
    for row in (
        (candidates.AFTER_A_STOP,) if profile.has_stopped else candidates.CANDIDATES[profile.kind]
    ):
        lacks_lag = row.seasonal == "differenced" and period % 1
        if not (lacks_lag or (row.method == "periodic AR" and not profile.takes_effects)):
            priors[_adapted(row, profile, logs)] += row.prior
    return tuple(row._replace(prior=prior) for row, prior in priors.items())


def scoring_of(kind: Kind, seasons: Seasons) -> Scoring:
    """Return a kind's scoring, with its lengths in rows."""
    scoring, day = tuning.SCORING[kind], seasons.rows_in_a_day if kind.startswith("hour") else 1
    return scoring._replace(
        steps=min(scoring.steps * day, tuning.MOST_STEPS_SCORED),
        stride=scoring.stride * day,
        half_life=scoring.half_life * day,
        latest=scoring.latest * day,
        window=scoring.window * day,
        patience=(scoring.patience[0] * day, scoring.patience[1] * day),
    )
