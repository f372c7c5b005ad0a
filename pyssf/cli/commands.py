"""The two commands, from named series to a table."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd

import pyssf
from pyssf.auto.chooser import read_period
from pyssf.batch.threads import progress_bar
from pyssf.cli.models import read_model
from pyssf.inputs.dates import is_dated, seasonal_period
from pyssf.results import plots

Series = dict[str, Any]

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# The library's advice, and what does the same here.
ADVICE = {
    "Resample y, pass y.to_numpy() to take the rows as equal steps, or model uneven times with "
    "ssf_continuous": "Name it with --frequency, or take the rows as equal steps with --time none",
    "look like dates; convert them": "look like dates; give --date-format, such as %G%V for weeks",
    "period is needed": "--period is needed",
}


@dataclass(frozen=True)
class Result:
    """A table with the columns "id" and "time" first, and a way to draw it."""

    table: pd.DataFrame
    draw: Callable[[], Any]

    def csv(self) -> bytes:
        """Write UTF-8. An apostrophe keeps a spreadsheet from running a name as a formula."""
        ids = [f"'{name}" if name.startswith(FORMULA_STARTS) else name for name in self.table["id"]]
        table = self.table.assign(id=ids)
        return table.to_csv(index=False, float_format="%.12g", lineterminator="\n").encode()


def _in_flags(reason: str) -> str:
    for advice, flags in ADVICE.items():
        reason = reason.replace(advice, flags)
    return reason.replace(" 00:00:00", "")


def forecast(
    series: Series, options: Namespace, notes: list[str], failures: dict[str, str]
) -> Result | None:
    """Fit all series in one batch."""
    given, index = read_period(options.period), max((y.index for y in series.values()), key=len)
    period = given or seasonal_period(index) or 1
    if not (given or is_dated(index) or index[0] > 1000):
        notes.append("there are no dates to tell the seasons; --period gives their length")
    model = read_model(options.model, given, period)
    try:
        many = pyssf.fit_many(
            model, series, threads=options.threads, progress=False if options.quiet else None
        )
    except ValueError as error:
        raise ValueError(_in_flags(str(error))) from None
    for name, status, reason in zip(many.ids, many.status, many.reason, strict=True):
        if status == "failed":
            failures[name] = _in_flags(reason)
        elif reason:
            notes.append(f"{name}: {reason}")
    fitted = [name for name in many.ids if name not in failures]
    if not fitted:
        return None
    if late := [name for name in fitted if np.isnan(series[name].iloc[-1])]:
        names = ", ".join(late[:5]) + (", ..." if len(late) > 5 else "")
        notes.append(f"forecasts start after the last row, which has no value for {names}")
    table = many.forecast(options.steps, threads=options.threads).table(options.level)
    table.loc[np.isinf(table["var"]) & np.isinf(table["upper"]), ["mean", "lower", "upper"]] = (
        np.nan
    )

    def draw() -> Any:
        fits = [many.by_id(name) for name in fitted[: plots.MOST_PANELS]]
        return plots.plot_forecasts(
            [(fit.forecast(options.steps), fit._state.sample, 0) for fit in fits]
        )

    return Result(table[["id", "time", "step", "mean", "lower", "upper"]], draw)


def adjust(
    series: Series, options: Namespace, notes: list[str], failures: dict[str, str]
) -> Result | None:
    """Adjust the series one by one."""
    tables, first = [], None
    with progress_bar(len(series), "series", False if options.quiet else None) as advance:
        for name, y in series.items():
            try:
                with catch_warnings(record=True, action="always", category=UserWarning) as caught:
                    result = pyssf.seasonal_adjust(y, options.period, form=options.form)
                    parts = ("adjusted", "trend", "seasonal", "irregular")
                    table = pd.DataFrame({part: getattr(result, part) for part in parts})
            except ValueError as error:
                failures[name] = _in_flags(str(error))
            else:
                notes += [f"{name}: {n}" for n in (*result.notes, *(w.message for w in caught))]
                table.insert(0, "value", y)
                table["form"] = "multiplicative" if result.multiplicative else "additive"
                tables.append(table.reset_index(names="time").assign(id=name))
                first = first or result
            advance(1)
    if first is None:
        return None
    table = pd.concat(tables)
    return Result(table[["id", *table.columns[:-1]]], first.plot)
