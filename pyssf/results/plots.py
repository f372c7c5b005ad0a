"""Figures of a fit, with matplotlib."""

from statistics import NormalDist
from typing import Any

import numpy as np

from pyssf._extras import require
from pyssf.inputs.observations import Labels
from pyssf.inputs.sample import Sample
from pyssf.results.components import Components
from pyssf.results.diagnostics import Diagnostics
from pyssf.system.results import Forecast

DATA = {"color": "0.35", "linewidth": 0.8}
LINE = {"color": "C0", "linewidth": 1.3}
BAND = {"color": "C0", "alpha": 0.2, "linewidth": 0}
LIMIT = {"color": "C3", "linewidth": 0.7, "linestyle": "--"}
FAN_LEVELS = (0.95, 0.8, 0.5)
MOST_PANELS = 12


def new_panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Any, Any]:
    """Return a figure, and its panels in a row."""
    pyplot = require("matplotlib.pyplot", "plot", "a plot")
    size = (9, 0.5 + rows * height)
    figure, axes = pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **options
    )
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes.ravel()


def time_axis(index: Any, count: int, first: int = 0) -> Any:
    """Return positions for the time axis: dates, numeric labels or row numbers."""
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if hasattr(index, "tz_localize"):
        return index.tz_localize(None).to_numpy()
    is_numeric = index is not None and index.dtype.kind in "iuf"
    return np.asarray(index) if is_numeric else np.arange(first, first + count)


def set_title(panel: Any, text: Any) -> None:
    """Write it to the left, as it is."""
    panel.set_title(str(text), loc="left", fontsize="medium", parse_math=False)


def _series_name(sample: Sample, i: int) -> str:
    names = sample.labels.series_names
    unnamed = "y" if sample.y.shape[1] == 1 else f"series {i}"
    return unnamed if names is None or names[i] is None else str(names[i])


def where_finite(values: Any, var: Any) -> Any:
    """Hide what has no finite variance."""
    return np.where(np.isfinite(var), values, np.nan)


def draw_line(panel: Any, times: Any, values: Any, style: dict[str, Any]) -> None:
    """Draw a line, with a dot for each value that gaps cut off from it."""
    values = np.asarray(values)
    gaps = np.pad(np.isnan(values), 1, constant_values=True)
    panel.plot(times, values, marker=".", markevery=gaps[:-2] & gaps[2:], **style)


def plot_components(components: Components, sample: Sample) -> Any:
    """Draw each series with its signal, then each component, with 95% bands."""
    names, N = list(components)[:MOST_PANELS], sample.y.shape[1]
    figure, panels = new_panels(len(names), 1, 1.45, sharex=True)
    times = time_axis(sample.labels.index, len(sample.y))
    lower, upper = components.interval(0.95)
    for i, (name, panel) in enumerate(zip(names, panels, strict=True)):
        var = components.var[name]
        if i < N:
            panel.plot(times, sample.y[:, i], ".", color=DATA["color"], markersize=3)
        if name != "irregular":
            panel.fill_between(
                times, where_finite(lower[name], var), where_finite(upper[name], var), **BAND
            )
        draw_line(
            panel, times, where_finite(components[name], var), DATA if name == "irregular" else LINE
        )
        set_title(panel, f"{_series_name(sample, i)} and its signal" if i < N else name)
    return figure


def plot_forecasts(each: list[tuple[Forecast, Sample | None, int]]) -> Any:
    """Draw, for each series, the recent data if there are any, and a fan from the given time on."""
    columns = [(*own, i) for own in each for i in range(np.size(own[0].mean) // len(own[0].mean))]
    figure, panels = new_panels(min(len(columns), MOST_PANELS), 1, 3.5 if len(columns) == 1 else 2)
    for panel, column in zip(panels, columns, strict=False):
        _draw_fan(panel, *column)
    return figure


def _draw_fan(panel: Any, forecast: Forecast, sample: Sample | None, end: int, i: int) -> None:
    steps, index = len(forecast.mean), getattr(forecast.mean, "index", None)
    if sample is None:
        empty = np.empty((0, np.size(forecast.mean) // steps))
        sample = Sample(empty, None, Labels(True, None if index is None else index[:0]))
    n, recent = len(sample.y), slice(-max(5 * steps, 60), None)
    past, ahead = time_axis(sample.labels.index, n), time_axis(index, steps, end)
    if past.dtype.kind != ahead.dtype.kind:  # uneven labels go on as row numbers
        past, ahead = np.arange(n), np.arange(end, end + steps)

    def column(values: Any) -> Any:
        return where_finite(values, forecast.var).reshape(steps, -1)[:, i]

    draw_line(panel, past[recent], sample.y[recent, i], DATA)
    for level in FAN_LEVELS:
        lower, upper = map(column, forecast.interval(level))
        if steps > 1:
            panel.fill_between(ahead, lower, upper, **BAND)
        else:
            panel.vlines(ahead, lower, upper, **BAND | {"linewidth": 6})
    panel.set_ylim(panel.get_ylim())  # the mean of counts can lie far beyond the fan
    draw_line(panel, ahead, column(forecast.mean), LINE)
    set_title(panel, f"{_series_name(sample, i)}: forecast with 50%, 80% and 95% intervals")


def plot_backtest(by_step: dict[str, Any], each: list[tuple[Any, Sample, Any]]) -> Any:
    """Draw the MASE, and series with their forecasts: rows, means and bounds for each origin."""
    figure, (top, *panels) = new_panels(1 + len(each), 1, 2)
    steps = np.arange(1, len(by_step["mase"]) + 1)
    top.plot(steps, by_step["mase"], marker=".", label="model", **LINE)
    top.plot(steps, by_step["naive_mase"], marker=".", label="seasonal naive", **DATA)
    top.xaxis.get_major_locator().set_params(integer=True)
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


def plot_diagnostics(checks: Diagnostics, sample: Sample, series: Any) -> Any:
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

    titles = (f"ACF (Ljung-Box p = {checks.ljung_box.p_value:.2f})", "PACF")
    for panel, title, correlations in zip(
        (acf, pacf), titles, (checks.acf, checks.pacf), strict=True
    ):
        panel.bar(range(1, len(correlations)), correlations[1:], width=0.5, color=LINE["color"])
        panel.xaxis.get_major_locator().set_params(integer=True)
        for sign in (-1, 1):
            panel.axhline(sign * 1.96 / np.sqrt(len(ordered)), **LIMIT)
        set_title(panel, title)
    return figure


def plot_paths(names: tuple[str, ...], means: Any, std_errors: Any, index: Any) -> Any:
    """Draw each coefficient with a 95% band."""
    figure, panels = new_panels(min(len(names), MOST_PANELS), 1, 1.8, sharex=True)
    times = time_axis(index, len(means))
    for panel, name, mean, error in zip(panels, names, means.T, std_errors.T, strict=False):
        panel.fill_between(times, mean - 1.96 * error, mean + 1.96 * error, **BAND)
        panel.plot(times, mean, **LINE)
        set_title(panel, name)
    return figure


def plot_cusums(tests: dict[str, Any], index: Any, n: int, rows: Any) -> Any:
    """Draw cumulated sums, whose residuals belong to the given rows, with their bands."""
    figure, panels = new_panels(len(tests), 1, 2.3, sharex=True)
    times = time_axis(index, n)[rows]
    for panel, (name, test) in zip(panels, tests.items(), strict=True):
        panel.plot(times, test.path[1:], **LINE)
        for limit in (test.lower, test.upper):
            panel.plot(times, limit[1:], **LIMIT)
        set_title(panel, f"{name} (p = {test.p_value:.3f})")
    return figure


def plot_draws(chains: dict[str, Any], estimates: dict[str, float]) -> Any:
    """Draw a histogram of each parameter, with a line at its estimate."""
    names = list(chains)[:MOST_PANELS]
    columns = min(len(names), 3) or 1
    figure, panels = new_panels(-(-len(names) // columns) or 1, columns, 2)
    for panel, name in zip(panels, names, strict=False):
        panel.hist(
            chains[name].ravel(),
            30,
            range=np.quantile(chains[name], [0, 0.995]),
            color=LINE["color"],
        )
        panel.axvline(estimates[name], **LIMIT)
        panel.set_yticks([])
        panel.ticklabel_format(axis="x", scilimits=(-2, 5))
        set_title(panel, name)
    for panel in panels[len(names) :]:
        panel.remove()
    return figure


def plot_responses(names: list[str], mean: Any, lower: Any, upper: Any) -> Any:
    """Draw a row for each responding series, and a column for each shock."""
    size, lags = min(len(names), 4), np.arange(len(mean))
    figure, panels = new_panels(size, size, 2, sharex=True, sharey="row")
    for panel, (i, j) in zip(panels, np.ndindex(size, size), strict=True):
        panel.axhline(0, **DATA)
        panel.fill_between(lags, lower[:, i, j], upper[:, i, j], **BAND)
        panel.plot(lags, mean[:, i, j], **LINE)
        panel.xaxis.get_major_locator().set_params(integer=True)
        set_title(
            panel, f"{names[i]}, to a shock in {names[j]}" if names[1:] else "response to a shock"
        )
    return figure


def plot_impacts(series: Any, kinds: Any, impacts: Any, title: str) -> Any:
    """Draw bars for the series with the largest impacts, and one for all others."""
    names, place = np.unique(series, return_inverse=True)
    order = np.argsort(-np.bincount(place, abs(impacts)))
    shown, rank = list(names[order[:MOST_PANELS]]), np.argsort(order)[place].clip(max=MOST_PANELS)
    shown += ["others"] * (len(names) > MOST_PANELS)
    figure, (panel,) = new_panels(1, 1, 1 + 0.3 * len(shown))
    reach = np.zeros((2, len(shown)))  # of the bars so far, below 0 and above
    for label, is_own in [("releases", kinds == "release"), ("revisions", kinds != "release")]:
        sums = np.bincount(rank[is_own], impacts[is_own], len(shown))
        side = (sums > 0).astype(int), np.arange(len(shown))
        panel.barh(side[1], sums, 0.6, left=reach[side], label=label)
        reach[side] += sums
    panel.use_sticky_edges = False
    panel.set_yticks(range(len(shown)), shown)
    panel.invert_yaxis()
    panel.axvline(0, **DATA)
    panel.legend(frameon=False)
    set_title(panel, f"what moved {title}")
    return figure


def plot_impact(y: Any, index: Any, table: Any) -> Any:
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


def plot_disaggregation(index: Any, slow: Any, mean: Any, lower: Any, upper: Any) -> Any:
    """Draw a fast series over the steps of the slow one."""
    figure, (panel,) = new_panels(1, 1, 3.5)
    times = time_axis(index, len(slow))
    panel.fill_between(times, lower, upper, **BAND)
    panel.step(times, slow, where="mid", **DATA)
    draw_line(panel, times, mean, LINE)
    set_title(panel, "the estimate with its 95% band, and the mean of each period")
    return figure
