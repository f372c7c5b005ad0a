"""An average of structural and ARIMA models, weighted by how well each predicts the sample.

The candidates and the constants were chosen on holdouts cut from training parts; the `--holdout` of
bench/auto.py and bench/production.py repeats the measurement.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cache, partial
from typing import cast

import numpy as np

from pyssf.auto import candidates, patterned, recent, sparse, states
from pyssf.auto.chooser import Chooser, Contenders, Trials, read_period
from pyssf.auto.scales import Scales
from pyssf.auto.seasons import DAY, LONGEST_IN_STATES, Seasons, seasons_of
from pyssf.auto.traits import Traits, examine
from pyssf.engine.transforms import Transform
from pyssf.inputs.model_inputs import Periods
from pyssf.inputs.numbers import Floats, Ints
from pyssf.models.components.arguments import as_flag
from pyssf.models.components.trend import LocalLevel
from pyssf.results.estimates import EXACT_FIT, VERDICTS

SHORTEST_SECOND_CYCLE = 6
# Weeks of daily data for a pattern: where one is needed, and where states would do as well.
FEWEST_WEEKS, FEWEST_WEEKS_FOR_CHOICE = 3, 16
ROUNDING = 1e-13  # of the largest value: a fit with smaller errors is exact too
EXACT_FITS_ERROR = 0.1  # an exact fit's standard error, as a share of level / sqrt(n)


@cache
def _plain_transform(is_nonnegative: bool, keeps_floor: bool, linear_tail: bool) -> Transform:
    """Return a cached transform, since most series share one of a few."""
    return Transform(is_nonnegative, keeps_floor, linear_tail)


def _read_periods(given: float | Sequence[float] | None) -> float | tuple[float, ...] | None:
    if given is None or np.ndim(given) != 1:
        return read_period(given)
    periods = {read_period(period) or 1 for period in cast(Sequence[float], given)}
    return tuple(sorted(periods - {1})) or 1


@dataclass(frozen=True, repr=False)
class Auto(Chooser):
    """A weighted average of structural and ARIMA models, chosen for each series.

    The candidates have a level, a drift, a damped trend or autoregression; seasons or none; and
    are fitted to y and to its log. Intermittent sales and small counts have candidates of their
    own. Components added with ``+`` go into each, and regressors enter as a `Regression`.

    Parameters
    ----------
    period : float or sequence of float, optional
        In steps of y; 1 for no seasons. By default from the dates, and 1 if there are none. A day
        brings its week, and a week of days its year; several periods stand only for themselves.
    logs : bool, optional
        Fit only log y, or only y. By default both compete, and a seasonal series that comes
        near zero may get a shift: log(y + shift).
    nonnegative : bool, optional
        Keep forecasts and bounds from falling below 0. By default so if y never does.
    """

    period: float | Sequence[float] | None = None
    _: KW_ONLY
    logs: bool | None = None
    nonnegative: bool | None = None

    def __post_init__(self) -> None:
        self._store(period=_read_periods(self.period))
        for name in ("logs", "nonnegative"):
            value = getattr(self, name)
            self._store(**{name: None if value is None else as_flag(name, value)})

    def _periods(self) -> Periods:
        return Periods(float(np.min(self.period or 0)))

    def _simplest(self, trials: Trials) -> candidates.Parts:
        return (LocalLevel(), *trials.regression)

    def _members(self, trials: Trials, which: Ints) -> list[Contenders]:
        groups = defaultdict[tuple[str, Seasons], dict[int, Traits]](dict)
        seasons_by_labels: dict[int, Seasons] = {}
        for i in which.tolist():
            y, x, labels, *_ = trials.panel.piece(i)
            if id(labels) not in seasons_by_labels:
                seasons_by_labels[id(labels)] = seasons_of(self.period, labels)  # type: ignore[arg-type]
            seasons = seasons_by_labels[id(labels)]
            is_nonnegative = not (y < 0).any() if self.nonnegative is None else self.nonnegative
            traits = examine(
                y,
                x,
                labels,
                seasons,
                base=_plain_transform(is_nonnegative, bool(self.nonnegative), not self.logs),
                may_be_sparse=is_nonnegative and not self.logs,
                may_shift=self.logs is None and is_nonnegative and not (y < 0).any(),
                judges_last=not trials.seeks_outliers,
                judges_spikes=x is None and not trials.seeks_outliers,
            )
            groups[_route(y, seasons, traits)][i] = traits
        chosen = []
        for (route, seasons), group in groups.items():
            series, traits_of = np.array(list(group), np.intp), list(group.values())
            if route == "sparse":
                chosen += sparse.choose(trials, series, seasons, traits_of)
            else:
                chosen += self._over_windows(trials, series, route, seasons, traits_of)
        return [floor_variance(trials, contenders) for contenders in chosen]

    def _over_windows(
        self, trials: Trials, which: Ints, route: str, seasons: Seasons, traits: list[Traits]
    ) -> list[Contenders]:
        """Choose members for each whole series, and again for the latest years of a long one."""
        choose = partial(patterned.choose, has_upheaval=route == "upheaval")
        if route == "states":
            choose = partial(states.choose)
        transforms = [trait.transform for trait in traits]
        scales = self._scales(trials, which, traits)
        whole = choose(trials, which, seasons, transforms, scales)
        if trials.seeks_outliers:
            return whole
        windows = recent.windows(trials, which, seasons, transforms)
        if not windows:
            return whole
        at, transforms = np.array(list(windows)), list(windows.values())
        latest = choose(trials, which[at], seasons, transforms, scales.of(at))
        return recent.blended(whole, latest, len(trials.panel.ids))

    def _scales(self, trials: Trials, which: Ints, traits: list[Traits]) -> Scales:
        transforms = [trait.transform for trait in traits]
        shifts = np.array([transform.shift for transform in transforms])
        has_log = trials.masked_panel(which, transforms).is_positive()[which] | (shifts > 0)
        return Scales(
            in_levels=np.full(len(which), self.logs is not True),
            in_logs=has_log & (self.logs is not False),
            shifts=shifts,
            penalise_levels=np.array([trait.has_fallen for trait in traits]),
            penalise_drift=np.array([trait.has_slowed for trait in traits]),
        )


def _prefers_patterns(seasons: Seasons, traits: Traits, count: int) -> bool:
    """Whether a season is too long for states, or comes with more than they can hold."""
    period = seasons.period
    if period > LONGEST_IN_STATES or (seasons.is_short_cycle and 0 < seasons.step < DAY):
        return True
    if not seasons.is_short_cycle:
        return False
    has_several = len(seasons.patterns) > 1 and not seasons.step and period not in (5, 7)
    needs_them = traits.transform.closures or not seasons.has_even_rows or has_several
    return count >= period * (FEWEST_WEEKS if needs_them else FEWEST_WEEKS_FOR_CHOICE)


def _route(y: Floats, seasons: Seasons, traits: Traits) -> tuple[str, Seasons]:
    """Choose the candidates, and drop the seasons of a series that is too short for them."""
    if traits.transform.unit:
        return "sparse", seasons
    period, rows = seasons.period, np.flatnonzero(~np.isnan(y))
    count = len(rows) - len(traits.transform.masked)
    has_cycles = count > 2 * SHORTEST_SECOND_CYCLE and rows[-1] - rows[0] >= 1.5 * period
    if has_cycles and _prefers_patterns(seasons, traits, count):
        return "patterns", seasons
    is_long = period <= LONGEST_IN_STATES and count >= period + max(period, SHORTEST_SECOND_CYCLE)
    if is_long and traits.has_shocks and not traits.transform.closures:
        return "upheaval" if traits.has_upheaval else "patterns", seasons
    return "states", Seasons(period if is_long else 1)


def floor_variance(trials: Trials, contenders: Contenders) -> Contenders:
    """Give an exact fit a variance, so that intervals have a width and updates can differ."""
    candidate, members, params = contenders
    size = 1.0 if candidate.in_logs else trials.sizes[members["series"]]
    is_rounding = members["loglik"] > -members["n_informative"] * np.log(ROUNDING * size)
    exact = np.flatnonzero((members["verdict"] == VERDICTS.index(EXACT_FIT)) | is_rounding)
    if not len(exact):
        return contenders
    kinds = [parameter.kind for parameter in candidate.description.parameters]
    series, transforms = members["series"][exact], members["transform"][exact].tolist()
    for j, i, transform in zip(exact, series, transforms, strict=True):
        level = 1.0 if candidate.in_logs else float(np.nanmean(abs(trials.panel.piece(i).y)))
        variance = (EXACT_FITS_ERROR * (level or 1)) ** 2 / trials.n_seen[i]
        params[j, kinds.index("variance")] = transform.unit * transform.usual_mean or variance
    refitted = trials.fit(candidate, series, transforms, params[exact])[1]
    for name in ("loglik", "n_informative"):
        members[name][exact] = refitted[name]
    return contenders
