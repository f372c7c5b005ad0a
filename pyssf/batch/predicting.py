"""Predict the series of a batch from any origins, on threads."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyssf._core.kernel import Rolling
from pyssf._limits import check_bytes
from pyssf.batch.chosen import Chosen
from pyssf.batch.solving import Solved
from pyssf.engine.threads import in_chunks
from pyssf.inputs.numbers import Floats, Ints
from pyssf.inputs.observations import Labels
from pyssf.inputs.panels.panel import spans
from pyssf.results.compound import Compound
from pyssf.results.mixture import Mixture
from pyssf.results.nongaussian import NonGaussianState
from pyssf.results.predictions import Predictions, running_variance
from pyssf.results.skew import GRID, may_be_skewed
from pyssf.results.view import PLAIN

LARGEST_CHUNK, VALUES_IN_A_CHUNK = 1024, 2**17


class Future(NamedTuple):
    """What is known of the steps after each series."""

    labels: list[Labels]
    x: Floats | None = None  # the panel's, with those rows after each series
    sizes: Floats | None = None  # (k, steps, N)


class Horizon(NamedTuple):
    """Each origin is the number of values known. With a `future`, it is the end of the series."""

    origins: Ints  # (k, J), rising; a negative one gives NaN
    steps: int
    skipped: int = 0  # the first steps, which are not wanted
    future: Future | None = None
    is_cumulative: bool = False

    @property
    def rows(self) -> Ints:
        """The rows that are predicted, (k, T)."""
        each = self.origins[:, :, None] + np.arange(self.skipped, self.steps)
        return each.reshape(len(each), each.shape[1] * each.shape[2])

    @property
    def beyond(self) -> tuple[Floats | None, int]:
        """The regressors, and the number of rows after each series."""
        return (self.future.x, self.steps) if self.future else (None, 0)

    def room(self, which: Ints, N: int) -> Rolling:
        """Make the kernel's output for some series."""
        return Rolling(self.origins[which], N, self.steps, self.skipped, self.is_cumulative)


def predict(solved: Solved | Chosen, horizon: Horizon, threads: int | None) -> Predictions:
    """Return (k, T, N) predictions; NaN for a series without a fit."""
    panel, N = solved.panel, len(solved.panel.observations.series)
    width = horizon.origins.shape[1] * (horizon.steps - horizon.skipped)
    check_bytes(16 * len(panel.ids) * width * N, "the forecasts")
    if not (panel.ids and width and solved.succeeded.any()):
        nothing = np.full((len(panel.ids), width, N), np.nan)
        return Predictions(nothing, nothing)
    if panel.size is not None and horizon.future is None:
        return predict_from_heads(solved, horizon, threads)

    def work(first: int, stop: int, flag: bytearray) -> Predictions:
        if isinstance(solved, Chosen):
            return _of_members(solved, horizon, first, stop, flag)
        return _of_one_model(solved, horizon, np.arange(first, stop), flag)

    load = width * N * (horizon.steps if horizon.is_cumulative else 1)
    load *= 64 if panel.size is not None and horizon.is_cumulative else 1
    size = int(np.clip(VALUES_IN_A_CHUNK // load, 1, LARGEST_CHUNK))
    return Predictions.joined(in_chunks(work, len(panel.ids), threads, False, size, 2), 0)


def predict_from_heads(
    solved: Solved | Chosen, horizon: Horizon, threads: int | None
) -> Predictions:
    """Cut the series at each origin in turn, where one pass of the filter will not do."""
    panel, steps, parts = solved.panel, horizon.steps, []
    starts, lengths = panel.bounds[:-1], np.diff(panel.bounds)
    for origins in horizon.origins.T:
        is_valid = (origins > 0) & (origins + steps <= lengths)
        known = np.where(is_valid, origins, 1)
        heads = panel.heads(known)
        rows = np.minimum(known[:, None] + np.arange(steps), lengths[:, None] - 1) + starts[:, None]
        future = Future(panel.labels_between(known, known + steps * is_valid))
        if panel.x is not None and heads.x is not None:
            idle = replace(solved, panel=heads).idle
            later = np.where(idle[:, None], 0, panel.x[rows]).reshape(-1, panel.x.shape[1])
            x = np.insert(heads.x, np.repeat(heads.bounds[1:], steps), later, axis=0)
            future = future._replace(x=x)
        if panel.size is not None:
            future = future._replace(sizes=panel.size[rows].reshape(*rows.shape, -1))
        own = Horizon(np.where(is_valid, known, -1)[:, None], steps, horizon.skipped, future)
        parts.append(predict(replace(solved, panel=heads), own, threads))
    return Predictions.joined(parts, 1)


def _of_one_model(solved: Solved, horizon: Horizon, which: Ints, flag: bytearray) -> Predictions:
    description, (x, ahead) = solved.description, horizon.beyond
    own = solved.panel.stretches(which, x=x, ahead=ahead)
    if description.draft.skeleton.n_times:
        n = np.diff(own.bounds).max() + ahead
        description.draft.skeleton.require_times(n, f"this reaches {n} times")
    samples, params = description.samples(*own, ahead), description.typical(solved.params[which])
    out = horizon.room(which, len(description.draft.series))
    description.run(lambda table: table.forecast_each(samples, params, out, flag))
    mean, var = out.moments
    mean[~solved.succeeded[which]] = var[~solved.succeeded[which]] = np.nan
    if description.family:
        compound = _compound(solved, horizon, which, mean, np.sqrt(var))
        if out.cov is not None:
            return compound.totals(out.cov[:, 0])
        return compound.predictions(mean.shape)
    if out.cov is None:
        return Predictions(mean, var)
    var = np.where(np.isnan(var), np.nan, running_variance(out.cov[:, 0]).swapaxes(1, 2))
    return Predictions(mean.cumsum(axis=1), var)


def _compound(solved: Solved, horizon: Horizon, which: Ints, mean: Floats, sd: Floats) -> Compound:
    """Return the distribution of y, given that of its signal, (k, T, N)."""
    description, future, steps = solved.description, horizon.future, horizon.steps
    assert description.family
    assert future
    assert future.sizes is not None
    values = description.family_values(description.typical(solved.params[which]))
    family = description.family(
        future.sizes[which, horizon.skipped :].ravel(),
        {name: np.broadcast_to(own[:, None], mean.shape).ravel() for name, own in values.items()},
    )
    factors = None
    for j in np.flatnonzero(may_be_skewed(sd) & (not family.is_noise)).tolist():
        i = int(which[j])
        rows = spans(solved.panel.bounds[i + 1] + i * steps, np.array([steps]))
        with suppress(ValueError):  # the values so far have no mode
            state = solved.fit(i)._state
            assert isinstance(state, NonGaussianState)
            if found := state.skew(steps, None if future.x is None else future.x[rows]):
                factors = np.zeros((*mean.shape, len(GRID))) if factors is None else factors
                for whole, own in zip((mean, sd, factors), found, strict=True):
                    whole[j] = own.reshape(steps, *whole.shape[2:])[horizon.skipped :]
    skew = None if factors is None else factors.reshape(-1, len(GRID))
    return Compound(family, mean.ravel(), sd.ravel(), skew)


def _extremes(chosen: Chosen, horizon: Horizon, first: int, stop: int) -> Floats:
    """Return the least and the largest value before each origin, (2, k, 1 or T)."""
    if horizon.future:
        return chosen.extremes[:, first:stop, None]
    origins, kept = horizon.origins[first:stop], chosen.kept
    found = np.empty((2, *origins.shape))
    for j, i in enumerate(range(first, stop)):
        y = kept.y[kept.bounds[i] : kept.bounds[i + 1]]
        rows = (origins[j] - 1).clip(0, len(y) - 1)
        found[:, j] = np.fmin.accumulate(y)[rows], np.fmax.accumulate(y)[rows]
    return found.repeat(horizon.steps - horizon.skipped, axis=2)


def _of_members(
    chosen: Chosen, horizon: Horizon, first: int, stop: int, flag: bytearray
) -> Predictions:
    """Average the members of some series. One without members gets one of NaN."""
    panel, (x, ahead), steps = chosen.panel, horizon.beyond, horizon.steps
    n_members = np.diff(chosen.bounds[first : stop + 1])
    counts = np.maximum(n_members, 1)
    firsts, own = counts.cumsum() - counts, slice(chosen.bounds[first], chosen.bounds[stop])
    place, series = spans(firsts, n_members), np.repeat(np.arange(first, stop), counts)
    rows = horizon._replace(origins=horizon.origins[first:stop]).rows

    moments = np.full((2, len(series), rows.shape[1]), np.nan)
    cov = None
    if horizon.is_cumulative:  # `Mixture.totals` holds about five such arrays
        check_bytes(5 * 8 * len(series) * steps**2, "the covariances of the running totals")
        cov = np.full((len(series), steps, steps), np.nan)
    for candidate, at in chosen.by_candidate(first, stop):
        members, table = chosen.members[at], candidate.description(panel).table
        samples = candidate.samples(panel, members["series"], None, x, ahead, members["view"])
        out = horizon.room(members["series"], 1)
        table.forecast_each(samples, chosen.params_of(candidate, at), out, flag)
        moments[:, place[at - own.start]] = out.moments[..., 0]
        if cov is not None and out.cov is not None:
            cov[place[at - own.start]] = out.cov[:, 0, 0]
    weights, in_logs = np.ones(len(series)), np.zeros(len(series), bool)
    views = np.full(len(series), PLAIN, object)
    weights[place], in_logs[place] = chosen.members["weight"][own], chosen.in_logs[own]
    views[place] = chosen.members["view"][own]

    def times_of(j: int) -> Floats:
        i, n = series[j], int(np.diff(panel.bounds[series[j] :][:2])[0])
        if horizon.future is None:
            return np.asarray(views[j].times(panel.labels[i], 0, n)[rows[i - first].clip(0, n - 1)])
        times = views[j].times(horizon.future.labels[i], n, steps)
        return np.asarray(np.resize(times, steps)[horizon.skipped :])

    extremes = _extremes(chosen, horizon, first, stop)
    past = None if horizon.future else rows
    mixture = Mixture.of(moments, weights, in_logs, views, firsts, extremes, times_of, past)
    return (mixture if cov is None else mixture.totals(cov)).predictions()
