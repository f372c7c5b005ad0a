"""The commands, from named series to a table."""

import sys
from argparse import Namespace
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any
from warnings import catch_warnings

import numpy as np
import pandas as pd

import pyssf
from pyssf.cli.models import named_regressors, read_model
from pyssf.engine.threads import progress_bar
from pyssf.files.reading import Reading, listed
from pyssf.files.series import FileSeries, read_series
from pyssf.inputs.dates import is_dated
from pyssf.inputs.observations import read_index
from pyssf.inputs.panels.collection import Collection
from pyssf.inputs.panels.form import Form
from pyssf.inputs.seasons import seasonal_period
from pyssf.models.model import Model
from pyssf.results import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class Result:
    """A table, and a way to draw it."""

    table: pd.DataFrame
    draw: Callable[[], "Figure"]

    def csv(self) -> bytes:
        """Write UTF-8. An apostrophe keeps a spreadsheet from running a name as a formula."""
        table = self.table.copy()
        if "id" in table:
            table["id"] = [
                f"'{name}" if name.startswith(FORMULA_STARTS) else name for name in table["id"]
            ]
        return table.to_csv(index=False, float_format="%.12g", lineterminator="\n").encode()


def read_file(options: Namespace, notes: list[str]) -> FileSeries:
    """Read the series as the flags say."""
    given = {field.name: getattr(options, field.name, None) for field in fields(Reading)}
    if options.command != "adjust":
        given["regressor"] = [*(options.regressor or ()), *named_regressors(options.model)]
    settings = {name: setting for name, setting in given.items() if setting is not None}
    reading = Reading(**settings, notes=notes)
    content = sys.stdin.buffer.read() if options.file == "-" else Path(options.file).read_bytes()
    return read_series(content, reading)


def _period_of(index: "pd.Index[Any]") -> float:
    try:
        return seasonal_period(read_index(index, "fill")[0]) or 1
    except ValueError:  # which the fit reports
        return 1


def _with_future(series: FileSeries, steps: int) -> list[int]:
    """Return the series whose regressors go on for all steps. The others fail."""
    usable = []
    for i, (index, x) in enumerate(zip(series.indexes, series.regressors, strict=True)):
        count = steps
        if x is not None:
            count = int(x.loc[x.index > index[-1]].notna().all(axis=1).cummin().sum())
        if count >= steps:
            usable.append(i)
        else:
            series.failures[series.names[i]] = (
                f"the regressors go on for {count} rows after the last value, and --steps is "
                f"{steps}; add rows with the time and the regressors, and no value"
            )
    return usable


def _batch_of(
    series: FileSeries, usable: Sequence[int], options: Namespace, notes: list[str]
) -> tuple[Model, Collection, dict[str, Any]]:
    """Return the model, some of the series, and the options of a batch."""
    given, index = pyssf.Auto(options.period).period, max(series.indexes, key=len)
    if not (given or is_dated(index) or index[0] > 1000):
        notes.append("there are no dates to tell the seasons; --period gives their length")
    has_x = series.regressors[0] is not None
    model = read_model(options.model, given, given or _period_of(index), has_x, options.holidays)
    ids: list[Hashable] = [series.names[i] for i in usable]
    values, indexes = [series.values[i] for i in usable], [series.indexes[i] for i in usable]
    x = [series.regressors[i] for i in usable]
    collection = Collection(Form("long", "pandas"), ids, values, indexes, x.__getitem__)
    settings = {
        "absent": "missing" if options.frequency or options.absent else None,  # both are applied
        "threads": options.threads,
        "progress": False if options.quiet else None,
    }
    return model, collection, settings


def backtest(series: FileSeries, options: Namespace, notes: list[str]) -> Result | None:
    """Forecast all series from origins in their past."""
    model, collection, settings = _batch_of(series, range(len(series.names)), options, notes)
    settings |= {"spacing": options.spacing, "refit": not options.no_refit}
    period = None if options.period is None else np.min(options.period)
    outcome = pyssf.backtest(
        model, collection, options.steps, options.origins, period=period, **settings
    )
    scores = outcome.scores("series", options.level)
    for name, count in zip(scores["id"], scores["n"], strict=True):
        if name in outcome.failures and not count:
            series.failures[name] = outcome.failures[name]
        elif name in outcome.failures:
            notes.append(f"{name}: some origins are left out: {outcome.failures[name]}")
    if all(name in series.failures for name in collection.ids):
        return None
    if options.by == "forecast":
        return Result(outcome.table(options.level).drop(columns="var"), outcome.plot)
    if options.by != "series":
        scores = outcome.scores("step" if options.by == "step" else None, options.level)
        return Result(scores, outcome.plot)
    return Result(scores[~scores["id"].isin(series.failures)], outcome.plot)


def forecast(series: FileSeries, options: Namespace, notes: list[str]) -> Result | None:
    """Fit all series in one batch."""
    usable = _with_future(series, options.steps)
    model, collection, settings = _batch_of(series, usable, options, notes)
    many, failures = pyssf.fit_many(model, collection, **settings), series.failures
    names, x = collection.ids, [series.regressors[i] for i in usable]
    for name, status, reason in zip(many.ids, many.status, many.reason, strict=True):
        if status == "failed":
            failures[name] = reason
        elif reason:
            notes.append(f"{name}: {reason}")
    fitted = [name for name in many.ids if name not in failures]
    if not fitted:
        return None
    ends = zip(names, collection.values, strict=True)
    if late := listed(name for name, y in ends if np.isnan(y[-1]) and name not in failures):
        notes.append(f"forecasts start after the last row, which has no value for {late}")
    future = None if x[0] is None else x
    ahead = many.forecast(
        options.steps, future, cumulative=options.cumulative, threads=options.threads
    )
    table = ahead.table(options.level, quantiles=options.quantile)
    is_unknown = np.isinf(table.pop("var")) & ~np.isfinite(table["upper"])
    table.loc[is_unknown, "mean":] = np.nan

    def draw() -> "Figure":
        panels = []
        for name in fitted[: plots.MOST_PANELS]:
            fit = many.by_id(name)
            ahead = fit.forecast(options.steps, x[names.index(name)])
            panels.append((ahead, fit._ensemble.history.sample(), 0))
        return plots.plot_forecasts([*panels])

    return Result(table, draw)


def _outlier_kinds(adjustment: pyssf.Adjustment, times: "pd.Index[Any]") -> list[str]:
    kinds, outliers = pd.Series("", times), adjustment.outliers
    for first, last, kind in zip(outliers["time"], outliers["last"], outliers["kind"], strict=True):
        kinds.loc[first:last] = kind
    return list(kinds)


def adjust(series: FileSeries, options: Namespace, notes: list[str]) -> Result | None:
    """Adjust the series one by one."""
    tables, first = [], None
    with progress_bar(len(series.names), "series", False if options.quiet else None) as advance:
        for name, y in series.as_pandas().items():
            try:
                with catch_warnings(record=True, action="always", category=UserWarning) as caught:
                    adjustment = pyssf.seasonal_adjust(
                        y,
                        options.period,
                        effects=options.holidays and pyssf.Holidays(options.holidays),
                        outliers=not options.no_outliers,
                        keep_totals=options.keep_totals,
                        form=options.form,
                    )
                    parts = ("adjusted", "trend", "seasonal", "irregular")
                    table = pd.DataFrame({part: getattr(adjustment, part) for part in parts})
            except ValueError as error:
                series.failures[name] = str(error)
            else:
                notes += [f"{name}: {n}" for n in (*adjustment.notes, *(w.message for w in caught))]
                table.insert(0, "value", y)
                table["form"] = "multiplicative" if adjustment.multiplicative else "additive"
                table["trend_cycle"] = adjustment.trend_cycle
                table["calendar"] = adjustment.calendar
                table["outlier"] = _outlier_kinds(adjustment, table.index)
                tables.append(table.reset_index(names="time").assign(id=name))
                first = first or adjustment
            advance(1)
    if first is None:
        return None
    table = pd.concat(tables)
    return Result(table[["id", *table.columns[:-1]]], first.plot)
