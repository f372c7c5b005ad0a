"""The components of an average of models, on the scale of y, where they add up to its signal."""

from collections.abc import Sequence

import numpy as np

from pyssf.engine.transforms import Transform
from pyssf.inputs.numbers import Floats
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.results.components import Moments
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


def _split_arima(fit: MemberFit, transform: Transform, parts: Moments, kind: str) -> Moments:
    """Give an ARIMA model, which has no named parts, a level and perhaps a seasonal."""
    path, var = parts.pop("arima")
    path, looks_ahead = np.where(np.isfinite(var), path, np.nan), kind == "smoothed"
    means = {"level": path}
    if period := fit.estimates.model._periods().of_arima:
        means["level"] = _smoothed(path, period, 1, looks_ahead)
        means["seasonal"] = _smoothed(path - means["level"], CYCLES_AVERAGED, period, looks_ahead)
    elif transform.unit and kind != "predicted":  # the rate of sales, once each time's are known
        rate = np.asarray(fit.components("predicted")["arima"])
        means["level"] = rate + (1 + fit.estimates.params["ma1"]) * np.nan_to_num(path - rate)
    means["arima"] = path - sum(means.values())
    has_var = {name: name == "level" or not looks_ahead for name in means}
    return {name: (mean, var * has_var[name]) for name, mean in means.items()} | parts


@with_pandas_lock
def _on_member_scale(
    fit: MemberFit, transform: Transform, kind: str, times: Floats
) -> tuple[Moments, Moments]:
    """Return a member's summands, with the level first; and its signal and any slope."""
    named, layout = fit.components(kind), fit.estimates.layout
    assert layout
    moments = {name: (np.asarray(named.mean[name]), np.asarray(named.var[name])) for name in named}
    parts = {name: moments[name] for name in layout.parts}
    if "level" not in parts and "arima" in parts:
        parts = _split_arima(fit, transform, parts, kind)
    for j, (period, values) in enumerate(transform.pattern.parts(times)):
        name = f"seasonal_{period:g}" if j else "seasonal"
        if transform.unit:
            values = sum(mean for mean, _ in parts.values()) * np.expm1(values)
        mean, var = parts.get(name, (0, 0 * times))
        parts[name] = mean + values, var
    signal = np.sum([mean for mean, _ in parts.values()], axis=0), moments["signal"][1]
    return parts, {"signal": signal} | {name: moments[name] for name in moments if name == "slope"}


def member_components(
    fit: MemberFit, transform: Transform, in_logs: bool, kind: str, times: Floats
) -> Moments:
    """Return a member's parts on the scale of y.

    In logs, each part is what its factor adds to the product of those before it.
    """
    parts, others = _on_member_scale(fit, transform, kind, times)
    if not in_logs:
        return others | parts
    summands: Moments = {}
    product = np.ones(len(times))
    for j, (name, (mean, var)) in enumerate(parts.items()):
        before, product = product, product * np.exp(mean)
        summands[name] = product - (before if j else transform.shift), var * product**2
    level = next(iter(summands.values()))[0] + transform.shift
    scaled = {"signal": (product - transform.shift, others["signal"][1] * product**2)}
    if "slope" in others:
        scaled["slope"] = level * others["slope"][0], level**2 * others["slope"][1]
    return scaled | summands


def averaged(
    each: Sequence[Moments], weights: Floats, y: Floats, closures: Floats, kind: str
) -> Moments:
    """Weigh the members' parts. The variances include how much the members disagree."""
    names = sorted({name: 0 for parts in each for name in parts}, key=lambda name: name != "signal")
    is_known = np.array([np.isfinite(parts["signal"][1]) for parts in each])
    shares = weights[:, None] * (is_known | ~is_known.any(axis=0))
    shares = shares / shares.sum(axis=0)
    nothing, average = np.zeros((2, len(y))), {}
    for name in names:
        moments = np.array([parts.get(name, nothing) for parts in each])
        means, variances = np.where(shares[:, None] > 0, moments, 0).swapaxes(0, 1)
        mean = (shares * means).sum(axis=0)
        var = (shares * (variances + (means - mean) ** 2)).sum(axis=0)
        average[name] = mean, np.where(np.isnan(var), np.inf, var)
    signal, var = average["signal"]
    if (closures != 0).any():
        average["closed"] = signal * np.expm1(closures), nothing[0]
        signal, var = average["signal"] = signal * np.exp(closures), np.where(closures == 0, var, 0)
    is_seen = ~np.isnan(y) & (kind != "predicted")
    return average | {"irregular": (np.where(is_seen, y - signal, 0), var)}
