"""The components of an average of models, on the scale of y, where they add up to its signal."""

from collections.abc import Sequence

import numpy as np

from pyssf.inputs.numbers import Floats
from pyssf.results.components import Moments
from pyssf.results.state import FitState
from pyssf.results.view import View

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


def _split_arima(state: FitState, view: View, parts: Moments, kind: str) -> Moments:
    """Give an ARIMA model, which has none of its own, a level and perhaps a seasonal."""
    model = next(own for own in state.model._parts if hasattr(own, "seasonal_order"))  # type: ignore[attr-defined]
    path, var = parts.pop("arima")
    path, looks_ahead = np.where(np.isfinite(var), path, np.nan), kind == "smoothed"
    found = {"level": path}
    if model.seasonal_order:
        period = model.seasonal_order[3]
        found["level"] = _smoothed(path, period, 1, looks_ahead)
        found["seasonal"] = _smoothed(path - found["level"], CYCLES_AVERAGED, period, looks_ahead)
    elif view.unit and kind != "predicted":  # the rate of sales, after each time's own
        rate = np.asarray(state.components("predicted")["arima"])
        found["level"] = rate + (1 + state.estimates.params["ma1"]) * np.nan_to_num(path - rate)
    found["arima"] = path - sum(found.values())
    return {
        name: (own, var * (name == "level") if looks_ahead else var) for name, own in found.items()
    } | parts


def _in_own_scale(state: FitState, view: View, kind: str, times: Floats) -> tuple[Moments, Moments]:
    """Return a member's summands, with the level first; and its signal and any slope."""
    found, layout = state.components(kind), state.estimates.layout
    assert layout
    moments = {name: (np.asarray(found.mean[name]), np.asarray(found.var[name])) for name in found}
    parts = {name: moments[name] for name in layout.parts}
    if "level" not in parts and "arima" in parts:
        parts = _split_arima(state, view, parts, kind)
    for j, (period, values) in enumerate(view.pattern.parts(times)):
        name = f"seasonal_{period:g}" if j else "seasonal"
        values = sum(own for own, _ in parts.values()) * np.expm1(values) if view.unit else values
        mean, var = parts.get(name, (0, 0 * times))
        parts[name] = mean + values, var
    signal = np.sum([own for own, _ in parts.values()], axis=0), moments["signal"][1]
    return parts, {"signal": signal} | {name: moments[name] for name in moments if name == "slope"}


def member_components(
    state: FitState, view: View, in_logs: bool, kind: str, times: Floats
) -> Moments:
    """In logs, each part is what its factor adds to the product of those before it."""
    parts, others = _in_own_scale(state, view, kind, times)
    if not in_logs:
        return others | parts
    found: Moments = {}
    product = np.ones(len(times))
    for j, (name, (mean, var)) in enumerate(parts.items()):
        before, product = product, product * np.exp(mean)
        found[name] = product - (before if j else view.shift), var * product**2
    level = next(iter(found.values()))[0] + view.shift
    scaled = {"signal": (product - view.shift, others["signal"][1] * product**2)}
    if "slope" in others:
        scaled["slope"] = level * others["slope"][0], level**2 * others["slope"][1]
    return scaled | found


def averaged(
    each: Sequence[Moments], weights: Floats, y: Floats, closures: Floats, kind: str
) -> Moments:
    """Weigh the members' parts. The variances include how much the members disagree."""
    names = sorted({name: 0 for own in each for name in own}, key=lambda name: name != "signal")
    is_known = np.array([np.isfinite(own["signal"][1]) for own in each])
    shares = weights[:, None] * (is_known | ~is_known.any(axis=0))
    shares, nothing, found = shares / shares.sum(axis=0), np.zeros((2, len(y))), {}
    for name in names:
        moments = np.array([own.get(name, nothing) for own in each])
        means, variances = np.where(shares[:, None] > 0, moments, 0).swapaxes(0, 1)
        mean = (shares * means).sum(axis=0)
        var = (shares * (variances + (means - mean) ** 2)).sum(axis=0)
        found[name] = mean, np.where(np.isnan(var), np.inf, var)
    signal, var = found["signal"]
    if (closures != 0).any():
        found["closed"] = signal * np.expm1(closures), nothing[0]
        signal, var = found["signal"] = signal * np.exp(closures), np.where(closures == 0, var, 0)
    is_seen = ~np.isnan(y) & (kind != "predicted")
    return found | {"irregular": (np.where(is_seen, y - signal, 0), var)}
