"""Forecasts of every series in a batch."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyssf._limits import check_bytes
from pyssf.batch.chosen import Chosen
from pyssf.batch.panel import Panel
from pyssf.batch.solving import Solved
from pyssf.batch.tables import regressors_by_id
from pyssf.batch.threads import in_chunks
from pyssf.estimation.design import known
from pyssf.inputs.numbers import Floats, frozen
from pyssf.inputs.observations import Labels
from pyssf.inputs.regressors import Rows
from pyssf.inputs.timeline import Timeline
from pyssf.system.results import Table, central_interval


@dataclass(frozen=True, eq=False, repr=False)
class Forecasts:
    """Forecasts of k series. Those of a series without a fit are NaN.

    Attributes
    ----------
    mean, var : (k, steps)
        For pandas input, DataFrames with a row for each id. Their columns are dates if the input
        was a wide table, and else the steps 1, 2, ...
    """

    mean: Table
    var: Table
    _form: Any
    _ids: list[Any]
    _ahead: list[Any]  # each series' future index, or None; shared where equal
    _distribution: Any = None  # as in `Forecast`

    def interval(self, level: float = 0.95) -> tuple[Table, Table]:
        """Return the central interval that holds each future value with probability `level`.

        Parameters
        ----------
        level : float
            Between 0 and 1.

        Returns
        -------
        lower, upper : shaped like `mean`
        """
        return central_interval(self, level)

    def table(self, level: float = 0.95) -> Table:
        """List the forecasts, with one row for each series that has a fit and each step.

        Parameters
        ----------
        level : float
            Of the interval.

        Returns
        -------
        A table of the input's library, or else a dict of arrays
            With the id, the time if all series have labels, "step", "mean", "var", "lower" and
            "upper".
        """
        steps = np.shape(self.mean)[1]
        kept = np.flatnonzero(~np.isnan(np.asarray(self.mean)[:, 0]))
        id_column, time_column, _ = self._form.columns
        columns = {id_column: np.repeat(id_array(self._ids)[kept], steps)}
        ahead = [self._ahead[i] for i in kept]
        if ahead and all(index is not None for index in ahead):
            distinct = {id(index): index for index in ahead}
            first, *others = distinct.values()
            start = {key: steps * position for position, key in enumerate(distinct)}
            rows = np.add.outer([start[id(index)] for index in ahead], np.arange(steps))
            columns[time_column] = first.append(others)[rows.ravel()]
        columns["step"] = np.tile(np.arange(1, steps + 1), len(kept))
        names, values = (
            ("mean", "var", "lower", "upper"),
            (self.mean, self.var, *self.interval(level)),
        )
        columns |= {n: np.asarray(v)[kept].ravel() for n, v in zip(names, values, strict=True)}
        return self._form.table(columns)

    def __repr__(self) -> str:
        return "<Forecasts of {} series, {} steps ahead>".format(*np.shape(self.mean))


def id_array(ids: list[Any]) -> Any:
    """Return ids as a vector, even if they are tuples or of mixed types."""
    if all(type(key) is int for key in ids):
        return np.array(ids, dtype=np.int64 if all(abs(key) < 2**63 for key in ids) else object)
    return np.fromiter(ids, object, len(ids))


def by_id(panel: Panel, values: Floats, columns: Any) -> Table:
    """Label the rows of (k, j) values, if the input was pandas."""
    if panel.form.backend != "pandas":
        return frozen(values)
    import pandas as pd

    return pd.DataFrame(
        frozen(values), pd.Index(panel.ids, name=panel.form.columns[0]), columns, copy=False
    )


def _labels_ahead(panel: Panel, steps: int) -> list[tuple[Any, bool]]:
    def ahead(labels: Labels) -> tuple[Any, bool]:
        timeline = Timeline.after(labels)
        return timeline.ahead(steps).index, timeline.has_rule

    found = {key: ahead(labels) for key, labels in {id(own): own for own in panel.labels}.items()}
    return [found[id(labels)] for labels in panel.labels]


def _with_future(
    solved: Solved | Chosen, steps: int, x: Any, ahead: list[tuple[Any, bool]]
) -> Floats | None:
    """Return the regressors with `steps` more rows after each series."""
    panel = solved.panel
    if panel.x is None:
        if x is not None:
            raise ValueError("x is given, but the model has no Regression to use it")
        return None
    x_of, blocks = regressors_by_id(x, panel.form, panel.ids, panel.x_used), list[Any]()
    for i, (succeeded, (index, has_rule)) in enumerate(zip(solved.succeeded, ahead, strict=True)):
        y, past, _, design = panel.piece(i)
        rows = Rows(steps, f"the {steps} steps ahead", index if has_rule else None)
        try:
            future = design.columns(len(y), rows, x_of(i)) if succeeded else None
        except ValueError as error:
            raise ValueError(f"for the series {panel.ids[i]!r}, {error}") from None
        blocks += [past, np.zeros((steps, panel.x.shape[1])) if future is None else future]
    return known(np.concatenate(blocks))


def forecast(solved: Solved | Chosen, steps: int, x: Any, threads: int | None) -> Forecasts:
    """Forecast on threads."""
    panel, mixture = solved.panel, None
    check_bytes(16 * len(panel.ids) * steps, "the forecasts")
    ahead = _labels_ahead(panel, steps)
    regressors = _with_future(solved, steps, x, ahead)

    def work(first: int, stop: int, flag: bytearray) -> Any:
        return solved.forecast(first, stop, steps, regressors, flag)

    parts = in_chunks(work, len(panel.ids), threads, False)
    moments = np.concatenate([np.empty((2, 0, steps)), *parts], axis=1)
    if isinstance(solved, Chosen):
        mixture = solved.mixture(moments)
        moments = np.array([mixture.centre, mixture.squared_error])
    moments[:, ~solved.succeeded] = np.nan
    indexes = [index for index, _ in ahead]
    dated = [index for index, ok in zip(indexes, solved.succeeded, strict=True) if ok]
    is_shared = panel.form.kind == "wide" and dated and all(index is dated[0] for index in dated)
    columns = dated[0] if is_shared else range(1, steps + 1)
    mean, var = (by_id(panel, values, columns) for values in moments)
    return Forecasts(mean, var, panel.form, panel.ids, indexes, mixture)
