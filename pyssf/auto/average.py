"""An average of structural and ARIMA models, weighted by how well each predicts the sample.

The candidates and the constants were chosen on holdouts cut from the training parts of the M1, M3
and Tourism collections; bench/auto.py --holdout repeats the measurement.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyssf.auto.chooser import Chooser, Found, Trials, read_period
from pyssf.estimation.fitting import LAST_SUCCESS
from pyssf.inputs.numbers import Floats
from pyssf.models.components.arguments import as_flag
from pyssf.models.components.arima import Arima
from pyssf.models.components.irregular import Irregular
from pyssf.models.components.seasonal import Seasonal
from pyssf.models.components.trend import LocalLevel, LocalTrend
from pyssf.models.model import Component
from pyssf.results.estimates import EXACT_FIT, NOT_CONVERGED, VERDICTS

# Weights go as exp(score / temperature). The sample says more about the seasonal and the scale,
# which vary within a kind of trend, than about how the trend will go on.
WITHIN_KIND, BETWEEN_KINDS = 3.0, 10.0
LEAST_WEIGHT = 0.02
RESERVE_WEIGHT = 1e-9  # of the best model of y itself, which takes over if a value has no log
LONGEST_FULL_SEASONAL, MOST_HARMONICS = 24, 10
SHORTEST_SECOND_CYCLE = 6

Parts = tuple[Component, ...]


@dataclass(frozen=True, repr=False)
class Auto(Chooser):
    """A weighted average of structural and ARIMA models, chosen for each series.

    The candidates have a level, a drift, a damped trend or autoregression; seasons or none; and
    are fitted to y and to its log. Components added with ``+`` go into each. Regressors given to
    `Auto` alone enter as a `Regression`.

    Parameters
    ----------
    period : float, optional
        In steps of y; 1 for no seasons. By default from the dates, and 1 if there are none.
    logs : bool, optional
        Fit only log y, or only y. By default both compete if y is positive.
    """

    period: float | None = None
    _: KW_ONLY
    logs: bool | None = None

    def __post_init__(self) -> None:
        self._store(period=read_period(self.period))
        self._store(logs=None if self.logs is None else as_flag("logs", self.logs))

    def _simplest(self, trials: Trials) -> Parts:
        return (LocalLevel(), *trials.regression)

    def _choose(self, trials: Trials, which: NDArray[np.intp]) -> list[Found]:
        found = []
        for period, group in trials.by_period(self.period, which):
            is_long = trials.n_seen[group] >= period + max(period, SHORTEST_SECOND_CYCLE)
            for own_period, own in [(period, group[is_long]), (1, group[~is_long])]:
                found += self._average(trials, own_period, own) if len(own) else []
        return found

    def _average(self, trials: Trials, period: float, which: NDArray[np.intp]) -> list[Found]:
        has_log = trials.panel.is_positive()[which]
        scales = {False: np.full(len(which), self.logs is not True)}
        scales[True] = has_log & (self.logs is not False)
        kinds, fits = [], []
        for kind, parts in _candidates(period, trials.extras):
            for in_logs, wanted in scales.items():
                if wanted.any():
                    kinds.append(kind)
                    candidate = trials.candidate(parts + trials.regression, in_logs)
                    fits.append(trials.fit(candidate, which[wanted]))
        if not fits:
            return []
        scores, faults = _scores(trials, which, fits, period)
        weights = _weights(scores, faults, np.array(kinds), [own.in_logs for own, *_ in fits])
        found = []
        for (candidate, members, params), row in zip(fits, weights, strict=True):
            members["weight"] = row[scales[candidate.in_logs]]
            found.append((candidate, members[members["weight"] > 0], params[members["weight"] > 0]))
        return found


def _candidates(period: float, extras: Parts) -> Iterator[tuple[int, Parts]]:
    """Yield each model with the number of its kind of trend, simplest first."""
    noise = () if any(isinstance(part, Irregular) for part in extras) else (Irregular(),)
    is_whole, harmonics = float(period).is_integer(), min(MOST_HARMONICS, int(period // 2))
    fixed = moving = list[Parts]()
    if period > 1 and is_whole:
        fixed = [(Seasonal(period, var=0),)]
        moving = [(Seasonal(period, "harrison_stevens"),)]
    if period > 1 and not is_whole:
        fixed = [(Seasonal(period, var=0, harmonics=harmonics),)]
    if period > LONGEST_FULL_SEASONAL or not is_whole:
        moving = [(Seasonal(period, harmonics=harmonics),), *fixed * is_whole]
    trends = [(LocalLevel(), moving), (LocalTrend(drift=True), moving)]
    for kind, (trend, seasonals) in enumerate([*trends, (LocalTrend(damped=True), fixed)]):
        for seasonal in [(), *seasonals]:
            yield kind, (trend, *seasonal, *noise)
    yield 3, (Arima((1, 0, 0), mean=True),)
    yield 3, (Arima((1, 1, 0), mean=True),)
    if period > 1 and is_whole:
        yield 3, (Arima((1, 0, 0), (0, 1, 1, int(period)), mean=True),)
    yield 4, (LocalLevel(),)  # only for series too short for all others


def _scores(
    trials: Trials, which: NDArray[np.intp], fits: list[Found], period: float
) -> tuple[Floats, Floats]:
    """Return minus half a comparable AICc, and how unsound each fit is: (candidates, series).

    Each likelihood is that of y itself, given the first values: a period and one more, or as
    many as any diffuse start needs.
    """
    panel, scores = trials.panel, np.full((len(fits), len(which)), -np.inf)
    faults, n_diffuse = np.full(scores.shape, np.inf), np.full(len(panel.ids), int(period) + 1)
    for _, members, _ in fits:
        own = members[members["verdict"] <= LAST_SUCCESS]
        used = trials.n_seen[own["series"]] - own["n_informative"]
        n_diffuse[own["series"]] = np.maximum(n_diffuse[own["series"]], used)
    heads, mean_logs = np.ones(len(panel.ids), np.intp), np.zeros(len(panel.ids))
    for i in which[n_diffuse[which] < trials.n_seen[which]].tolist():
        y = panel.piece(i)[0]
        later = np.flatnonzero(~np.isnan(y))[n_diffuse[i] :]
        heads[i] = max(later[0], 1)
        mean_logs[i] = np.log(y[later]).mean() if (y[later] > 0).all() else np.nan

    for j, (candidate, members, params) in enumerate(fits):
        description, series = candidate.description(panel), members["series"]
        samples = candidate.samples(panel, series, heads[series])
        head = description.table.fit_each(samples, params.copy(), None, trials.stop)
        count, k = (
            members["n_informative"] - head["n_informative"],
            np.isnan(description.given).sum(),
        )
        common = (trials.n_seen - n_diffuse)[series]
        with np.errstate(all="ignore"):  # per value, since gaps may leave some diffuse ones later
            density = (members["loglik"] - head["loglik"]) / count
            density -= mean_logs[series] if candidate.in_logs else 0
            score = density * common - k - k * (k + 1) / (common - k - 1)
        is_exact = members["verdict"] == VERDICTS.index(EXACT_FIT)
        is_judged = np.isfinite(score) & (common > k + 1)
        fault = 2.0 * (members["verdict"] == VERDICTS.index(NOT_CONVERGED))
        fault += np.where(is_exact, -0.5, np.where(is_judged, 0, 4 + k))
        at = np.searchsorted(which, series)
        scores[j, at] = np.where(is_judged & ~is_exact, score, -1e6 * j)  # the simplest wins
        faults[j, at] = np.where(members["verdict"] <= LAST_SUCCESS, fault, np.inf)
    return scores, faults


def _weights(scores: Floats, faults: Floats, kinds: Any, in_logs: list[bool]) -> Floats:
    """Share each series' weight among its least unsound candidates."""
    faults = faults + 0.25 * (kinds == kinds.max())[:, None]
    is_fitted = np.isfinite(faults)
    sound = np.where(is_fitted & (faults == faults.min(axis=0)), scores, -np.inf)
    weights = np.zeros(scores.shape)
    with np.errstate(invalid="ignore"):
        for kind in np.unique(kinds):
            own = sound[kinds == kind]
            within = np.exp((own - own.max(axis=0)) / WITHIN_KIND)
            between = np.exp((own.max(axis=0) - sound.max(axis=0)) / BETWEEN_KINDS)
            weights[kinds == kind] = np.nan_to_num(between * within / sum(within))
        weights[weights < LEAST_WEIGHT * sum(weights)] = 0
        in_levels = np.where(np.c_[in_logs], np.inf, faults)
        reserve = np.where(in_levels == in_levels.min(axis=0), scores, -np.inf).argmax(axis=0)
        at = reserve, np.arange(len(reserve))
        needs_one = ~weights[~np.array(in_logs)].any(axis=0) & (in_levels[at] < np.inf)
        weights[at] += RESERVE_WEIGHT * needs_one
        return np.nan_to_num(weights / sum(weights))
