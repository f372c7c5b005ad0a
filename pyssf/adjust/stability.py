"""How an adjustment changes with the stretch of data that it is made from."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from pyssf.adjust.candidate import Candidate, Data
from pyssf.adjust.effects import Given
from pyssf.adjust.settings import Settings
from pyssf.inputs.numbers import Floats, as_count
from pyssf.results.components import Moments, named_columns
from pyssf.system.results import Table

MOST_REVISIONS = 36


class Repeatable(Protocol):
    """An adjustment that can be run again on some of its rows."""

    @property
    def multiplicative(self) -> bool:
        """Whether its components are factors."""

    @property
    def _best(self) -> Candidate: ...

    @property
    def _how(self) -> Settings: ...

    @property
    def _moments(self) -> Moments: ...

    def _between(self, first: int, stop: int, *, form: str) -> "Repeatable": ...


def cut(data: Data, given: Given, first: int, stop: int) -> tuple[Data, Given]:
    """Keep some rows, and drop what was estimated from the whole series."""
    labels = data.labels.between(first, stop)
    shortened = replace(data, y=data.y[first:stop], labels=labels, seasons=(), effects=None)
    return shortened, given if given.columns is None else replace(
        given, columns=given.columns[first:stop]
    )


def _longest_period(whole: Repeatable) -> int:
    return round(whole._how.periods[-1])


def _in_units(whole: Repeatable, differences: Floats) -> Floats:
    return 100 * np.expm1(differences) if whole.multiplicative else differences


def _adjusted_between(whole: Repeatable, first: int, stop: int) -> Floats:
    """Adjust some rows afresh, on the scale of the whole series. The other rows are NaN."""
    form = whole._how.form or ("log" if whole.multiplicative else "additive")
    adjusted = np.full(len(whole._best.data.y), np.nan)
    adjusted[first:stop] = whole._between(first, stop, form=form)._moments["adjusted"][0]
    return adjusted


def revisions(whole: Repeatable, count: int | None) -> Table:
    """Compare the first estimate of each of the last times with the latest."""
    n, period = len(whole._best.data.y), _longest_period(whole)
    most = n - (3 * period + 4)
    count = min(3 * period, MOST_REVISIONS, most) if count is None else as_count("count", count, 1)
    if not 0 < count <= most:
        raise ValueError(f"y is too short for that; it has room for {max(most, 0)} revisions")
    first = np.array([_adjusted_between(whole, 0, t + 1)[t] for t in range(n - count, n)])
    latest = whole._moments["adjusted"][0][n - count :]
    to_data_scale = np.exp if whole.multiplicative else np.asarray
    columns = {
        "first": to_data_scale(first),
        "latest": to_data_scale(latest),
        "revision": _in_units(whole, latest - first),
    }
    return named_columns(columns, whole._best.data.labels.between(n - count, n))


def sliding_spans(whole: Repeatable, spans: int, cycles: int) -> Table:
    """Return the range of the estimates of each time that several spans hold."""
    n, period = len(whole._best.data.y), _longest_period(whole)
    stops = range(n, cycles * period - 1, -period)[:spans]
    if len(stops) < 2:
        raise ValueError(
            f"y has {n // period} whole cycles, and two spans of cycles={cycles} need {cycles + 1}"
        )
    adjusted = np.array([_adjusted_between(whole, stop - cycles * period, stop) for stop in stops])
    first, stop = stops[-2] - cycles * period, stops[1]
    columns = {
        name: _in_units(whole, (np.fmax.reduce(by_span) - np.fmin.reduce(by_span))[first:stop])
        for name, by_span in [("seasonal", adjusted), ("change", np.diff(adjusted, prepend=np.nan))]
    }
    return named_columns(columns, whole._best.data.labels.between(first, stop))
