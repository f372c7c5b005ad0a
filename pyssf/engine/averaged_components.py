"""The components of an average of models, on the scale of y, where they add up to its signal."""

import numpy as np

from pyssf._core.kernel import soften
from pyssf.engine import member_parts
from pyssf.engine.ensemble import Ensemble
from pyssf.engine.member_views import member_fit, transform_of
from pyssf.engine.regressor_lines import RegressorLines, regressor_lines
from pyssf.engine.transforms import Transform
from pyssf.inputs.numbers import Floats, Marks
from pyssf.results.attribution import (
    IDENTITY,
    Link,
    on_scale_of_y,
    pooled_parts,
    shared_effects,
    shares_of,
)
from pyssf.results.components import Components, Moments, as_components
from pyssf.results.member_fit import MemberFit

CYCLES_AVERAGED = 3  # for the seasonal of an ARIMA model


def _smoothed(values: Floats, width: int, stride: int, looks_ahead: bool) -> Floats:
    """Average `width` values, `stride` apart, around each time or up to it."""
    lags = np.arange(width) - width // 2 * looks_ahead
    starts = np.arange(len(values)) - stride * lags.max()
    if looks_ahead:  # at the ends the window stops, and stays whole
        starts += stride * np.maximum(-(starts // stride), 0)
        starts -= stride * np.maximum((starts - len(values)) // stride + width, 0)
    rows = starts[:, None] + stride * np.arange(width)
    window = np.where(rows >= 0, values[rows.clip(0, len(values) - 1)], np.nan)
    counts = np.count_nonzero(~np.isnan(window), axis=1)
    return np.asarray(np.nansum(window, axis=1) / np.where(counts, counts, np.nan))


def _named_parts(fit: MemberFit, usual: Floats, kind: str) -> tuple[Moments, Moments]:
    system, sample = fit.linear
    return member_parts.named_parts(fit.estimates, system, sample.y, usual, kind)


def _split_arima(
    fit: MemberFit, transform: Transform, parts: Moments, usual: Floats, kind: str
) -> Moments:
    """Give an ARIMA model, which has no named parts, a level and perhaps a seasonal."""
    path, var = parts.pop("arima")
    path, looks_ahead = np.where(np.isfinite(var), path, np.nan), kind == "smoothed"
    means = {"level": path}
    if period := fit.estimates.model._periods().of_arima:
        means["level"] = _smoothed(path, period, 1, looks_ahead)
        means["seasonal"] = _smoothed(path - means["level"], CYCLES_AVERAGED, period, looks_ahead)
    elif transform.unit and kind != "predicted" and "ma1" in fit.estimates.params:
        # the rate of sales, once each time's are known
        rate = _named_parts(fit, usual, "predicted")[0]["arima"][0]
        means["level"] = rate + (1 + fit.estimates.params["ma1"]) * np.nan_to_num(path - rate)
    means["arima"] = path - sum(means.values())
    has_var = {name: name == "level" or not looks_ahead for name in means}
    return {name: (mean, var * has_var[name]) for name, mean in means.items()} | parts


def _with_smeared_level(parts: Moments) -> Moments:
    """In logs, give the level the mean factor of a stationary part, as a forecast does."""
    if "level" not in parts or "arima" not in parts:
        return parts
    path, var = parts["arima"]
    if not (is_known := np.isfinite(path + var)).any():
        return parts
    smear = np.full(len(path), np.log(np.exp(path[is_known]).mean()))
    return member_parts.added(member_parts.added(parts, "level", smear), "arima", -smear)


def _hardening(transform: Transform) -> Link:
    """Return the way back from asinh."""
    centre, softness = transform.centre, transform.softness

    def to_y(values: Floats) -> Floats:
        return soften(np.ascontiguousarray(values), centre, softness, True)

    return Link(to_y, lambda values: np.hypot(1, (to_y(values) - centre) / softness))


def _member_components(
    ensemble: Ensemble, j: int, regressors: RegressorLines, kind: str, times: Floats
) -> Moments:
    """Return a member's signal, any slope and its summands, on the scale of y."""
    fit, transform, usual = member_fit(ensemble, j), transform_of(ensemble, j), regressors.usual
    parts, others = _named_parts(fit, usual, kind)
    if next(iter(parts)) == "arima":
        parts = _split_arima(fit, transform, parts, usual, kind)
    effects = member_parts.effects_in_sample(ensemble, j, regressors.lines, usual, kind)
    are_factors = bool(transform.unit and transform.effects)
    if "level" in effects:
        offset, _ = effects.pop("level")
        parts = member_parts.added(
            parts,
            "level",
            sum(m for m, _ in parts.values()) * np.expm1(offset) if are_factors else offset,
        )
    parts, link = member_parts.with_patterns(parts, transform, times), IDENTITY
    if ensemble.members.in_logs[j]:  # the irregular's factor has a mean above 1
        parts, noise = (
            _with_smeared_level(parts),
            member_parts.irregular_variance(fit.estimates) / 2,
        )
        link = Link(lambda s: np.exp(s + noise) - transform.shift, lambda s: np.exp(s + noise))
    elif transform.softness:
        link = _hardening(transform)

    at_usual = np.sum([mean for mean, _ in parts.values()], axis=0)
    factors = at_usual if are_factors else member_parts.seasonal_factors(transform, times)
    changes = np.reshape([mean for mean, _ in effects.values()], (-1, len(times)))

    def signal_with(is_on: Marks) -> Floats:
        change = changes[is_on].sum(axis=0)
        return np.asarray(at_usual + factors * (np.expm1(change) if are_factors else change))

    signal = signal_with(np.ones(len(changes), bool))
    signal_var = np.where(np.isnan(changes).any(axis=0), np.inf, others["signal"][1])
    moments = {"signal": (link.to_y(signal), signal_var * link.slope(signal) ** 2)}
    if "slope" in others:
        gain = link.slope(next(iter(parts.values()))[0])
        moments["slope"] = gain * others["slope"][0], gain**2 * others["slope"][1]
    lines = shared_effects(lambda on: link.to_y(signal_with(on)), len(changes))
    moments |= on_scale_of_y(parts, link)
    for (name, (_, var)), line in zip(effects.items(), lines, strict=True):
        moments[name] = line, var * (factors * link.slope(signal)) ** 2
    if transform.break_row:
        sizes = np.where(np.arange(len(times)) < transform.break_row, 1 / transform.break_factor, 1)
        return {name: (mean * sizes, var * sizes**2) for name, (mean, var) in moments.items()}
    return moments


def averaged_components(ensemble: Ensemble, weights: dict[int, float], kind: str) -> Components:
    """Weigh the parts of some members. The variances include how much they disagree."""
    sample, first = ensemble.history.sample(), transform_of(ensemble, next(iter(weights)))
    y, regressors = sample.y[:, 0], regressor_lines(ensemble)
    times = first.times(sample.labels, len(y))
    with np.errstate(all="ignore"):
        each = [_member_components(ensemble, j, regressors, kind, times) for j in weights]
        signal_vars = np.array([parts["signal"][1] for parts in each])
        parts = pooled_parts(each, shares_of(np.array([*weights.values()])[:, None], signal_vars))
        parts = dict(sorted(parts.items(), key=lambda part: part[0] in regressors.lines))
        signal, var = parts["signal"]
        if ((closures := first.closures.at(times)) != 0).any():
            parts["closed"] = signal * np.expm1(closures), np.zeros(len(y))
            signal, var = signal * np.exp(closures), np.where(closures == 0, var, 0)
        irregular = np.where(~np.isnan(y) & (kind != "predicted"), y - signal, 0)
    parts |= {"signal": (signal, var), "irregular": (irregular, var)}
    return as_components(parts, kind, sample.labels, regressors.groups)
