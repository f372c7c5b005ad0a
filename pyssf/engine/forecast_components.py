"""The components of a single series' forecast, which add up to its mean.

The regressors' lines come from forecasts with other regressors, so they hold for any member. Only
the forecast at the usual values is split by the members' named parts.
"""

import numpy as np

from pyssf.engine import member_parts
from pyssf.engine.forecasting import Forecaster
from pyssf.engine.member_forecasts import MemberForecasts, filled
from pyssf.engine.member_views import active_members, is_one_model_of_y, member_fit
from pyssf.engine.regressor_lines import RegressorLines, regressor_lines
from pyssf.inputs.numbers import Floats, Marks
from pyssf.inputs.observations import Labels
from pyssf.inputs.sample import joined
from pyssf.results.attribution import on_scale_of_y, pooled, pooled_parts, shared_effects
from pyssf.results.components import Components, Moments, as_components

EXTRA_CYCLES = 2  # after the last step, so that a centred average reaches each time of the cycle
ROUNDING = 1e-9  # of the forecast: smaller swings are no seasonal


def _swings(values: Floats, period: int) -> Floats:
    """Return values less their centred mean over a cycle. The ends repeat the nearest cycle."""
    window = np.convolve(np.ones(period), [1] if period % 2 else [0.5, 0.5]) / period
    half = len(window) // 2
    swings = values[half : len(values) - half] - np.convolve(values, window, "valid")
    return np.concatenate([swings[period - half : period], swings, swings[-period:][:half]])


def _named_parts(ahead: MemberForecasts, j: int, usual: Floats) -> tuple[Moments, Moments]:
    """Return a member's summands, and its signal and any slope, from its states."""
    forecaster = ahead.forecaster
    fit, steps = member_fit(forecaster.ensemble, j), forecaster.horizon.steps
    start, x = fit.checkpoint, forecaster.regressors_ahead(j)
    system = fit.estimates.system(start.time, joined(start.x, x), start.sigma)
    y = np.pad(start.y, [(0, steps), (0, 0)], constant_values=np.nan)
    parts, others = (
        {name: (mean[-steps:], var[-steps:]) for name, (mean, var) in moments.items()}
        for moments in member_parts.named_parts(fit.estimates, system, y, usual, "predicted")
    )
    return parts, others


def _member_components(
    ahead: MemberForecasts, j: int, usual: Floats, period: int, keeps_names: bool
) -> Moments:
    """Split a member's forecast at the usual values, with any slope, on the scale of y.

    What its named parts leave goes to the seasonal as far as it swings with the main cycle, and
    else to the level. So does an ARIMA model that stands for the level in an average.
    """
    parts, others = _named_parts(ahead, j, usual)
    level, mean = next(iter(parts)), ahead.mixture.mean[j]
    if level == "arima" and not keeps_names:
        level, parts = "level", {"level": parts.pop("arima"), **parts}
        model = member_fit(ahead.forecaster.ensemble, j).estimates.model
        if (lag := model._periods().of_arima) and EXTRA_CYCLES * lag < len(mean):
            parts = _moved_to_seasonal(parts, level, _swings(parts[level][0], lag))
    parts = member_parts.with_patterns(parts, *ahead.transform(j))
    rest = filled(np.where(ahead.closures == 0, mean - sum(m for m, _ in parts.values()), np.nan))
    parts = member_parts.added(parts, level, rest)
    if abs(swings := _swings(rest, period)).max() > ROUNDING * abs(filled(mean)).max():
        parts = _moved_to_seasonal(parts, level, swings)
    link, moments = ahead.link(j), {}
    if "slope" in others:
        gain = link.slope(parts[level][0])
        moments["slope"] = gain * others["slope"][0], gain**2 * others["slope"][1]
    return on_scale_of_y(parts, link) | moments


def _moved_to_seasonal(parts: Moments, level: str, swings: Floats) -> Moments:
    return member_parts.added(member_parts.added(parts, level, -swings), "seasonal", swings)


def _lines(actual: MemberForecasts, regressors: RegressorLines) -> Moments:
    """Return each line's share of the change from the forecast at the usual values."""
    forecaster, usual, shares = actual.forecaster, regressors.usual, actual.shares
    if (x := forecaster.x_ahead(0)) is None or not regressors.lines:
        return {}
    nothing = np.zeros(len(x))
    moved = {
        line: marks for line, marks in regressors.lines.items() if (x != usual)[:, marks].any()
    }

    def means_with(is_on: Marks) -> Floats:
        is_actual = np.array([*moved.values()])[is_on].any(axis=0)
        ahead = MemberForecasts.of(forecaster.counterfactual(np.where(is_actual, x, usual)))
        return np.vstack([ahead.mean_of_y, ahead.means_of_y])

    lines, variances = (
        dict.fromkeys(regressors.lines, (nothing, nothing)),
        np.zeros((len(shares), *x.shape)),
    )
    for j in active_members(forecaster.ensemble) if moved else ():
        squares = (actual.gains(j)[:, None] * (x - usual)) ** 2
        of_coefficients = member_parts.coefficient_variances(forecaster.ensemble, j, len(usual))
        variances[j] = np.where(squares > 0, squares * of_coefficients, 0)
    for line, effects in zip(moved, shared_effects(means_with, len(moved)), strict=True):
        var = pooled(effects[1:], variances[..., moved[line]].sum(axis=2), shares)[1]
        lines[line] = effects[0], var
    return lines


def _signal(actual: MemberForecasts) -> tuple[Floats, Floats]:
    """Return the forecast's mean, and its variance without the irregular."""
    ensemble, mixture = actual.forecaster.ensemble, actual.mixture
    variances = np.zeros(mixture.var.shape)
    for j in active_members(ensemble):
        noise = member_parts.irregular_variance(member_fit(ensemble, j).estimates)
        variances[j] = (mixture.var[j] - noise).clip(0) * actual.link(j).slope(mixture.mean[j]) ** 2
    return actual.mean_of_y, pooled(actual.means_of_y, variances, actual.shares)[1]


def _at_usual(forecaster: Forecaster, usual: Floats, period: int) -> Moments:
    """Split the forecast that has the regressors at their usual values."""
    ensemble, steps = forecaster.ensemble, forecaster.horizon.steps
    which, count = [*active_members(ensemble)], steps + EXTRA_CYCLES * period * (period > 1)
    ahead = MemberForecasts.of(forecaster.counterfactual(np.tile(usual, (count, 1))))
    keeps_names = is_one_model_of_y(ensemble, which)
    each = [_member_components(ahead, j, usual, period, keeps_names) for j in which]
    parts = pooled_parts(each, ahead.shares[which])
    if ahead.transform(0)[0].closures:
        summands = sum(mean for name, (mean, _) in parts.items() if name != "slope")
        parts["closed"] = summands * np.expm1(ahead.closures), np.zeros(count)
    return {name: (mean[:steps], var[:steps]) for name, (mean, var) in parts.items()}


def forecast_components(
    forecaster: Forecaster, labels: Labels, period: int, is_total: bool
) -> Components:
    """Split the forecast, or its running totals. `period` is that of the main season, or 1."""
    regressors = regressor_lines(forecaster.ensemble)
    with np.errstate(all="ignore"):
        actual = MemberForecasts.of(forecaster)
        parts = _at_usual(forecaster, regressors.usual, period)
        parts = {"signal": _signal(actual)} | parts | _lines(actual, regressors)
    if is_total:  # times that are never observed add nothing
        is_seen, unknown = ~np.isnan(actual.closures), np.full(forecaster.horizon.steps, np.nan)
        parts = {
            name: (mean if name == "slope" else np.where(is_seen, mean, 0).cumsum(), unknown)
            for name, (mean, _) in parts.items()
        }
    return as_components(parts, "predicted", labels, regressors.groups)
