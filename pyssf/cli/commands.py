"""The commands that go from a file to a table."""

import sys
from argparse import Namespace
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any
from warnings import catch_warnings

import numpy as np
import pandas as pd

import pyssf
from pyssf.api.batch import Batch
from pyssf.cli.models import named_regressors, read_model
from pyssf.cli.outcome import Outcome
from pyssf.engine.batch_forecasts import forecasts_of
from pyssf.engine.estimating import fit_each
from pyssf.engine.fit_notes import FitNotes
from pyssf.engine.origins import rows_until, with_lengths
from pyssf.engine.searching import Request
from pyssf.engine.threads import progress_bar
from pyssf.files.reading import FLAGS, Reading, listed
from pyssf.files.series import FileSeries, read_series
from pyssf.inputs.dates import is_dated
from pyssf.inputs.observations import read_index
from pyssf.inputs.panels.absence import check_absent_rows
from pyssf.inputs.panels.collection import Collection
from pyssf.inputs.panels.covariates import reader_of_many
from pyssf.inputs.panels.form import Form
from pyssf.inputs.panels.reading import read_panel
from pyssf.inputs.seasons import seasonal_period
from pyssf.inputs.sizes import Covariates
from pyssf.models.model import Model
from pyssf.results import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def reading_of(options: Namespace, notes: list[str]) -> Reading:
    """Collect the flags that say how to read."""
    given = {name: getattr(options, name, None) for name in FLAGS}
    if options.command != "adjust":
        given["regressor"] = [*(options.regressor or ()), *named_regressors(options.model)]
    settings = {name: setting for name, setting in given.items() if setting is not None}
    return Reading(**settings, notes=notes)


def content_of(options: Namespace) -> bytes:
    """Read the file, or standard input."""
    return sys.stdin.buffer.read() if options.file == "-" else Path(options.file).read_bytes()


def read_file(options: Namespace, notes: list[str]) -> FileSeries:
    """Read the series as the flags say."""
    return read_series(content_of(options), reading_of(options, notes))


def _start(series: FileSeries, outcome: Outcome) -> None:
    """Count the series of a file, and take over those that could not be read."""
    outcome.count = len({*series.names, *series.failures})
    outcome.failures.update(series.failures.items())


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
    # --frequency has filled the steps, which hides their lack from the library.
    if options.frequency and not (options.absent or options.aggregate or series.times is None):
        lengths, y = np.array([*map(len, series.values)]), np.concatenate(series.values)
        check_absent_rows(series.names, series.written, lengths, series.times, y, True)
    settings = {
        "absent": "missing" if options.frequency or options.absent else None,  # both are applied
        "threads": options.threads,
        "progress": False if options.quiet else None,
    }
    return model, collection, settings


def backtest(options: Namespace, outcome: Outcome) -> None:
    """Forecast all series from origins in their past."""
    _start(series := read_file(options, outcome.notes), outcome)
    if not series.names:
        return
    model, collection, settings = _batch_of(
        series, range(len(series.names)), options, outcome.notes
    )
    settings |= {"spacing": options.spacing, "refit": not options.no_refit}
    period = None if options.period is None else np.min(options.period)
    test = pyssf.backtest(
        model, collection, options.steps, options.origins, period=period, **settings
    )
    scores, failures = test.scores("series", options.level), test.failures
    for name, count in zip(scores["id"], scores["n"], strict=True):
        if name in failures and not count:
            outcome.failures[name] = failures[name]
        elif name in failures:
            outcome.notes.append(f"{name}: some origins are left out: {failures[name]}")
    if len(outcome.failures) == outcome.count:
        return
    outcome.table, outcome.draw = scores[~scores["id"].isin(outcome.failures)], test.plot
    if options.by == "forecast":
        outcome.table = test.table(options.level).drop(columns="var")
    elif options.by != "series":
        outcome.table = test.scores("step" if options.by == "step" else None, options.level)


def fitted(
    series: FileSeries, usable: Sequence[int], options: Namespace, outcome: Outcome
) -> Batch:
    """Fit some series in one batch, which goes on with the file's steps and zeros."""
    _start(series, outcome)
    if not series.names:
        return pyssf.fit_many(pyssf.Auto(), [])
    model, collection, settings = _batch_of(series, usable, options, outcome.notes)
    request = Request(model, threads=settings["threads"], progress=settings["progress"])
    panel = read_panel(model, collection, Covariates(), Form(absent=settings["absent"]), None)
    form = replace(
        panel.form, frequency=options.frequency, absent="zero" if series.has_zeros else None
    )
    ensemble = fit_each(request, replace(panel, form=form))
    many = Batch(ensemble)
    outcome.notes += (
        FitNotes.of(ensemble, panel).remarks() if getattr(options, "origin", None) is None else []
    )
    for name, status, reason in zip(many.ids, many.status, many.reason, strict=True):
        if status == "failed":
            outcome.failures[name] = reason
        elif reason:
            outcome.notes.append(f"{name}: {reason}")
    return many


def forecast(options: Namespace, outcome: Outcome) -> None:
    """Fit all series of a file, and forecast them."""
    series = read_file(options, outcome.notes)
    usable = (
        _with_future(series, options.steps) if options.origin is None else range(len(series.names))
    )
    many = fitted(series, usable, options, outcome)
    ends = ((series.names[i], series.values[i][-1]) for i in usable)
    if late := listed(name for name, y in ends if np.isnan(y) and name not in outcome.failures):
        outcome.notes.append(f"forecasts start after the last row, which has no value for {late}")
    if len(outcome.failures) < outcome.count:
        x = [series.regressors[i] for i in usable]
        forecast_from(many, None if x[0] is None else x, options, outcome)


def forecast_from(many: Batch, x: object, options: Namespace, outcome: Outcome) -> None:
    """Forecast a batch, whose future regressors are a list or a long table."""
    ensemble, given, origin = many._ensemble, Covariates(x), options.origin
    if (
        origin is not None
        and origin.isdecimal()
        and not any(a.is_dated for a in ensemble.catalog.axes)
    ):
        origin = int(origin)
    ahead = forecasts_of(
        ensemble, options.steps, given, origin, options.cumulative, options.threads
    )
    outcome.failures |= ahead.failures
    if len(outcome.failures) == outcome.count:
        return
    table = ahead.table(options.level, quantiles=options.quantile)
    is_unknown = np.isinf(table.pop("var")) & ~np.isfinite(table["upper"])
    table.loc[is_unknown, "mean":] = np.nan

    def draw() -> "Figure":
        shown = [i for i, key in enumerate(many.ids) if key not in outcome.failures]
        x_of, panels = reader_of_many(ensemble.history, given).x_of, []
        at_origin = Batch(with_lengths(ensemble, rows_until(ensemble, origin)[0], 1))
        for i in shown[: plots.MOST_PANELS]:
            fit = at_origin[i]
            panels.append((fit.forecast(options.steps, x_of(i)), fit._ensemble.history.sample(), 0))
        return plots.plot_forecasts([*panels])

    outcome.table, outcome.draw = table, draw


def _outlier_kinds(adjustment: pyssf.Adjustment, times: "pd.Index[Any]") -> list[str]:
    kinds, outliers = pd.Series("", times), adjustment.outliers
    for first, last, kind in zip(outliers["time"], outliers["last"], outliers["kind"], strict=True):
        kinds.loc[first:last] = kind
    return list(kinds)


def adjust(options: Namespace, outcome: Outcome) -> None:
    """Adjust the series one by one."""
    _start(series := read_file(options, notes := outcome.notes), outcome)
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
                outcome.failures[name] = str(error)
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
    if first is not None:
        table = pd.concat(tables)
        outcome.table, outcome.draw = table[["id", *table.columns[:-1]]], first.plot
