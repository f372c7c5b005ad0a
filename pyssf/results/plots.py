"""Figures of a fit, with matplotlib."""

from collections.abc import Hashable, Mapping, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pyssf._extras import require
from pyssf.inputs.numbers import Floats, Ints
from pyssf.inputs.observations import Labels
from pyssf.inputs.sample import Sample
from pyssf.results.components import Components
from pyssf.results.diagnostics import Diagnostics
from pyssf.system.results import Forecast, Table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


Style = dict[str, Any]  # keyword arguments for matplotlib

DATA: Style = {"color": "0.35", "linewidth": 0.8}
LINE: Style = {"color": "C0", "linewidth": 1.3}
BAND: Style = {"color": "C0", "alpha": 0.2, "linewidth": 0}
SHADE: Style = BAND | {"alpha": 0.6}
LIMIT: Style = {"color": "C3", "linewidth": 0.7, "linestyle": "--"}
FAN_LEVELS = (0.95, 0.8, 0.5)
MOST_PANELS, MOST_COLOURS = 12, 9


def new_panels(
    rows: int, columns: int, height: float, **options: object
) -> "tuple[Figure, list[Axes]]":
    """Return a figure, and its panels in a row."""
    pyplot = require("matplotlib.pyplot", "plot", "a plot")
    size = (9, 0.5 + rows * height)
    figure, axes = pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **options
    )
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, list(axes.flat)


def time_axis(index: "pd.Index | None", count: int, first: int = 0) -> np.ndarray:
    """Return positions for the time axis: dates, numeric labels or row numbers."""
    if index is not None and hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if index is not None and hasattr(index, "tz_localize"):
        return np.asarray(index.tz_localize(None))
    is_numeric = index is not None and index.dtype.kind in "iuf"
    return np.asarray(index) if is_numeric else np.arange(first, first + count)


def set_title(panel: "Axes", text: object) -> None:
    """Write a panel's title to the left, without parsing it as mathematics."""
    panel.set_title(str(text), loc="left", fontsize="medium", parse_math=False)


def _series_name(sample: Sample, i: int) -> str:
    names = sample.labels.series_names
    unnamed = "y" if sample.y.shape[1] == 1 else f"series {i}"
    return unnamed if names is None or names[i] is None else str(names[i])


def where_finite(values: Table, var: Table) -> Floats:
    """Hide the values that have no finite variance."""
    return np.where(np.isfinite(var), values, np.nan)


def draw_line(panel: "Axes", times: np.ndarray, values: ArrayLike, style: Style) -> None:
    """Draw a line, with a dot for each value that gaps cut off from it."""
    values = np.asarray(values)
    gaps = np.pad(np.isnan(values), 1, constant_values=True)
    panel.plot(times, values, marker=".", markevery=gaps[:-2] & gaps[2:], **style)


def plot_components(components: Components, sample: Sample) -> "Figure":
    """Draw each series with its signal, then each component, with 95% bands."""
    figure, panels = new_panels(min(len(components), MOST_PANELS), 1, 1.45, sharex=True)
    _draw_components(panels, components, sample)
    return figure


def _draw_components(panels: "list[Axes]", components: Components, sample: Sample) -> None:
    times, N = time_axis(sample.labels.index, len(sample.y)), sample.y.shape[1]
    lower, upper = components.interval(0.95)
    for i, (name, panel) in enumerate(zip(components, panels, strict=False)):
        var = components.var[name]
        if i < N:
            panel.plot(times, sample.y[:, i], ".", color=DATA["color"], markersize=3)
        if name != "irregular":
            low, high = where_finite(lower[name], var), where_finite(upper[name], var)
            panel.fill_between(times, low, high, **BAND)
        style = DATA if name == "irregular" else LINE
        draw_line(panel, times, where_finite(components[name], var), style)
        set_title(panel, f"{_series_name(sample, i)} and its signal" if i < N else name)


def plot_regimes(components: Components, sample: Sample, chances: Floats) -> "Figure":
    """Draw each series with its signal, then the probability of each regime."""
    (n, R), N = chances.shape, min(sample.y.shape[1], MOST_PANELS)
    figure, panels = new_panels(N + R, 1, 1.45, sharex=True, height_ratios=[2] * N + [1] * R)
    _draw_components(panels[:N], components, sample)
    for regime, panel in enumerate(panels[N:]):
        panel.fill_between(time_axis(sample.labels.index, n), chances[:, regime], **SHADE)
        panel.set_ylim(0, 1)
        set_title(panel, f"{components.kind} probability of regime {regime}")
    return figure


def plot_forecasts(each: list[tuple[Forecast, Sample | None, int]]) -> "Figure":
    """Draw, for each series, the recent data if there are any, and a fan from the given time on."""
    columns = [
        (forecast, sample, end, i)
        for forecast, sample, end in each
        for i in range(np.size(forecast.mean) // len(forecast.mean))
    ]
    figure, panels = new_panels(min(len(columns), MOST_PANELS), 1, 3.5 if len(columns) == 1 else 2)
    for panel, column in zip(panels, columns, strict=False):
        _draw_fan(panel, *column)
    return figure


def _draw_fan(panel: "Axes", forecast: Forecast, sample: Sample | None, end: int, i: int) -> None:
    steps, index = len(forecast.mean), getattr(forecast.mean, "index", None)
    if sample is None:
        empty = np.empty((0, np.size(forecast.mean) // steps))
        sample = Sample(empty, None, Labels(True, None if index is None else index[:0]))
    n, recent = len(sample.y), slice(-max(5 * steps, 60), None)
    past, ahead = time_axis(sample.labels.index, n), time_axis(index, steps, end)
    if past.dtype.kind != ahead.dtype.kind:  # uneven labels go on as row numbers
        past, ahead = np.arange(n), np.arange(end, end + steps)

    def column(values: Table) -> Floats:
        return where_finite(values, forecast.var).reshape(steps, -1)[:, i]

    draw_line(panel, past[recent], sample.y[recent, i], DATA)
    for level in FAN_LEVELS:
        lower, upper = map(column, forecast.interval(level))
        if steps > 1:
            panel.fill_between(ahead, lower, upper, **BAND)
        else:
            panel.vlines(ahead, lower, upper, **Style(BAND, linewidth=6))
    panel.set_ylim(panel.get_ylim())  # the mean of counts can lie far beyond the fan
    draw_line(panel, ahead, column(forecast.mean), LINE)
    set_title(panel, f"{_series_name(sample, i)}: forecast with 50%, 80% and 95% intervals")


def plot_backtest(
    by_step: dict[str, Floats], each: Sequence[tuple[Hashable, Sample, Floats]]
) -> "Figure":
    """Draw the MASE, and series with their forecasts: rows, means and bounds for each origin."""
    figure, (top, *panels) = new_panels(1 + len(each), 1, 2)
    steps = np.arange(1, len(by_step["mase"]) + 1)
    top.plot(steps, by_step["mase"], marker=".", label="model", **LINE)
    top.plot(steps, by_step["naive_mase"], marker=".", label="seasonal naive", **DATA)
    top.locator_params("x", integer=True)
    top.set_ylim(bottom=0)
    top.legend(frameon=False, ncols=2)
    set_title(top, "mean absolute scaled error at each step")
    for panel, (name, sample, forecasts) in zip(panels, each, strict=True):
        times = time_axis(sample.labels.index, len(sample.y))
        recent = slice(max(2 * int(forecasts[0, 0, 0]) - len(times) - 12, 0), None)
        draw_line(panel, times[recent], sample.y[recent, 0], DATA)
        for rows, mean, lower, upper in forecasts:
            at = times[rows.astype(int).clip(0)]
            panel.fill_between(at, where_finite(lower, upper), where_finite(upper, upper), **BAND)
            draw_line(panel, at, where_finite(mean, upper), LINE)
        set_title(panel, f"{name}: forecasts with 95% intervals")
    return figure


def plot_diagnostics(checks: Diagnostics, sample: Sample, series: object) -> "Figure":
    """Draw the innovations, their QQ plot, ACF and PACF, and the auxiliary residuals."""
    auxiliary = list(checks.auxiliary)[:2]
    figure, (errors, qq, acf, pacf, *others) = new_panels(3, 2, 2.2)
    times, values = time_axis(sample.labels.index, len(sample.y)), np.asarray(checks.innovations)
    whose = f" of {_series_name(sample, sample.position(series))}" if sample.y.shape[1] > 1 else ""
    over_time = [(errors, f"standardised innovations{whose}", values, 1.96)]
    for panel, name in zip(others, auxiliary, strict=False):
        over_time.append((panel, f"auxiliary residuals: {name}", checks.auxiliary[name], 3))
    for panel, title, path, limit in over_time:
        draw_line(panel, times, path, DATA)
        for sign in (-1, 1):
            panel.axhline(sign * limit, **LIMIT)
        set_title(panel, title)
    for panel in others[len(auxiliary) :]:
        panel.remove()

    ordered = np.sort(values[~np.isnan(values)])
    normal = [NormalDist().inv_cdf((rank + 0.5) / len(ordered)) for rank in range(len(ordered))]
    qq.axline((0, 0), slope=1, **LIMIT)
    qq.plot(normal, ordered, ".", color=LINE["color"], markersize=4)
    set_title(qq, f"against normal quantiles (normality p = {checks.normality.p_value:.2f})")

    acf_title = f"ACF (Ljung-Box p = {checks.ljung_box.p_value:.2f})"
    for panel, title, correlations in (acf, acf_title, checks.acf), (pacf, "PACF", checks.pacf):
        panel.bar(range(1, len(correlations)), correlations[1:], width=0.5, color=LINE["color"])
        panel.locator_params("x", integer=True)
        for sign in (-1, 1):
            panel.axhline(sign * 1.96 / np.sqrt(len(ordered)), **LIMIT)
        set_title(panel, title)
    return figure


def plot_paths(
    names: tuple[str, ...], means: Floats, std_errors: Floats, index: "pd.Index | None"
) -> "Figure":
    """Draw each coefficient with a 95% band."""
    figure, panels = new_panels(min(len(names), MOST_PANELS), 1, 1.8, sharex=True)
    times = time_axis(index, len(means))
    for panel, name, mean, error in zip(panels, names, means.T, std_errors.T, strict=False):
        panel.fill_between(times, mean - 1.96 * error, mean + 1.96 * error, **BAND)
        panel.plot(times, mean, **LINE)
        set_title(panel, name)
    return figure


def plot_cusums(
    tests: Mapping[str, Sequence[Floats]], index: "pd.Index | None", n: int, rows: Ints
) -> "Figure":
    """Draw cumulated sums of the residuals in some rows. Each title has a path and its limits."""
    figure, panels = new_panels(len(tests), 1, 2.3, sharex=True)
    times = time_axis(index, n)[rows]
    for panel, (title, (path, *limits)) in zip(panels, tests.items(), strict=True):
        panel.plot(times, path[1:], **LINE)
        for limit in limits:
            panel.plot(times, limit[1:], **LIMIT)
        set_title(panel, title)
    return figure


def plot_draws(chains: dict[str, Floats], estimates: dict[str, float]) -> "Figure":
    """Draw a histogram of each parameter, with a line at its estimate."""
    names = list(chains)[:MOST_PANELS]
    columns = min(len(names), 3) or 1
    figure, panels = new_panels(-(-len(names) // columns) or 1, columns, 2)
    for panel, name in zip(panels, names, strict=False):
        low, high = np.quantile(chains[name], [0, 0.995])
        panel.hist(chains[name].ravel(), 30, range=(low, high), color=LINE["color"])
        panel.axvline(estimates[name], **LIMIT)
        panel.set_yticks([])
        panel.ticklabel_format(axis="x", scilimits=(-2, 5))
        set_title(panel, name)
    for panel in panels[len(names) :]:
        panel.remove()
    return figure


def plot_responses(
    names: list[str], shocks: Sequence[str], mean: Floats, lower: Floats, upper: Floats
) -> "Figure":
    """Draw a row for each responding series, and a column for each shock."""
    shape, lags = (
        (min(len(names), MOST_PANELS), min(len(shocks), MOST_PANELS)),
        np.arange(len(mean)),
    )
    figure, panels = new_panels(*shape, 2, sharex=True, sharey="row")
    figure.set_figwidth(max(figure.get_figwidth(), 2.4 * shape[1]))
    for panel, (i, j) in zip(panels, np.ndindex(shape), strict=True):
        panel.axhline(0, **DATA)
        panel.fill_between(lags, lower[:, i, j], upper[:, i, j], **BAND)
        panel.plot(lags, mean[:, i, j], **LINE)
        panel.locator_params("x", integer=True)
        cause = "a shock" if [*shocks] == names[:1] else f"a shock in {shocks[j]}"
        set_title(panel, f"{names[i] if names[1:] else 'response'}\nto {cause}")
    return figure


def plot_history(
    index: "pd.Index | None", names: list[str], shocks: Sequence[str], parts: Floats
) -> "Figure":
    """Stack the largest shocks' parts, (n, N, shocks), above and below 0; and draw their sum."""
    parts, totals = parts[:, :MOST_PANELS], parts.sum(axis=2)
    sizes = abs(parts).sum(axis=0)
    largest = np.sort(
        np.argsort(-(sizes / (sizes.sum(1, keepdims=True) + 1e-300)).sum(0))[:MOST_COLOURS]
    )
    shown, labels = parts[..., largest], [shocks[j] for j in largest]
    if len(shocks) > MOST_COLOURS:
        others = parts.sum(axis=2) - shown.sum(axis=2)
        shown, labels = np.dstack([shown, others]), [*labels, "others"]
    figure, panels = new_panels(parts.shape[1], 1, 2.2, sharex=True)
    times, colours = time_axis(index, len(parts)), [f"C{j}" for j in range(len(labels))]
    for i, panel in enumerate(panels):
        for side in (np.maximum, np.minimum):
            areas = panel.stackplot(
                times, side(shown[:, i].T, 0), colors=colours, step="mid", linewidth=0
            )
        panel.plot(times, totals[:, i], color="black", linewidth=0.8)
        set_title(panel, f"{names[i] if names[1:] else 'y'}, less its path without shocks")
    legend = figure.legend(areas, colours, loc="outside upper right", ncols=5, frameon=False)
    for text, label in zip(legend.get_texts(), labels, strict=True):  # a legend may skip "_name"
        text.set(text=label, parse_math=False)
    return figure


def plot_band(title: str, index: "pd.Index | None", mean: Table, var: Table) -> "Figure":
    """Draw one estimate over time, with its 95% band."""
    figure, (panel,) = new_panels(1, 1, 3)
    times, values = time_axis(index, len(mean)), where_finite(mean, var)
    half_width = NormalDist().inv_cdf(0.975) * np.sqrt(where_finite(var, var))
    panel.fill_between(times, values - half_width, values + half_width, **BAND)
    draw_line(panel, times, values, LINE)
    set_title(panel, title)
    return figure


def plot_impacts(series: np.ndarray, kinds: np.ndarray, impacts: Floats, title: str) -> "Figure":
    """Draw bars for the series with the largest impacts, and one for all others."""
    names, place = np.unique(series, return_inverse=True)
    order = np.argsort(-np.bincount(place, abs(impacts)))
    shown, rank = list(names[order[:MOST_PANELS]]), np.argsort(order)[place].clip(max=MOST_PANELS)
    shown += ["others"] * (len(names) > MOST_PANELS)
    figure, (panel,) = new_panels(1, 1, 1 + 0.3 * len(shown))
    reach = np.zeros((2, len(shown)))  # of the bars so far, below 0 and above
    for label, is_kind in [("releases", kinds == "release"), ("revisions", kinds != "release")]:
        sums = np.bincount(rank[is_kind], impacts[is_kind], len(shown))
        side = (sums > 0).astype(int), np.arange(len(shown))
        panel.barh(side[1], sums, 0.6, left=reach[side], label=label)
        reach[side] += sums
    panel.use_sticky_edges = False
    panel.set_yticks(range(len(shown)), shown, parse_math=False)
    panel.invert_yaxis()
    panel.axvline(0, **DATA)
    panel.legend(frameon=False)
    set_title(panel, f"what moved {title}")
    return figure


def plot_impact(y: Floats, index: "pd.Index | None", table: Table) -> "Figure":
    """Draw y with what was expected of it, the effects, and their running total."""
    figure, panels = new_panels(3, 1, 1.9, sharex=True)
    times = time_axis(index, len(y))
    after = times[-len(table["actual"]) :]
    draw_line(panels[0], times, y, DATA)
    titles = {
        "expected": "y, and what was expected",
        "effect": "effect",
        "cumulative": "cumulative effect",
    }
    for panel, (name, title) in zip(panels, titles.items(), strict=True):
        panel.fill_between(after, table[f"{name}_lower"], table[f"{name}_upper"], **BAND)
        draw_line(panel, after, table[name], LINE)
        panel.axvline(after[0], **LIMIT)
        set_title(panel, title)
    for panel in panels[1:]:
        panel.axhline(0, **DATA)
    return figure


def plot_disaggregation(
    index: "pd.Index | None", slow: Floats, mean: Table, lower: Table, upper: Table
) -> "Figure":
    """Draw a fast series over the steps of the slow one."""
    figure, (panel,) = new_panels(1, 1, 3.5)
    times = time_axis(index, len(slow))
    panel.fill_between(times, lower, upper, **BAND)
    panel.step(times, slow, where="mid", **DATA)
    draw_line(panel, times, mean, LINE)
    set_title(panel, "the estimate with its 95% band, and the mean of each period")
    return figure
