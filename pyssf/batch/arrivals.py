"""The values that an update sets: how surprising each is, and a limit on their pull."""

from dataclasses import replace

import numpy as np

from pyssf.batch.chosen import Chosen
from pyssf.batch.predicting import Horizon, predict
from pyssf.batch.solving import Solved
from pyssf.inputs.numbers import Floats, Ints, Marks
from pyssf.inputs.panels.panel import Panel, Pulled
from pyssf.results.listing import Listing
from pyssf.results.predictions import Predictions, limited
from pyssf.system.results import Table

Fitted = Solved | Chosen

SHORTEST_SHIFT = 3  # limited values in a row
NO_ROWS = np.empty(0, np.intp)


def _padded(each: list[Ints]) -> Ints:
    """Return the rising rows of each series as (k, the most), with -1 before them."""
    counts = np.array([*map(len, each)], np.intp)
    rows = np.full((len(each), counts.max(initial=0)), -1, np.intp)
    rows[np.arange(-rows.shape[1], 0) >= -counts[:, None]] = np.concatenate([NO_ROWS, *each])
    return rows


def _one_step(fitted: Fitted, rows: Ints, threads: int | None) -> Predictions:
    origins = np.where(fitted.succeeded[:, None], rows, -1)
    return predict(fitted, Horizon(origins, 1), threads).in_sample()


def _limited(fitted: Fitted, rows: Ints, limit: float, threads: int | None) -> Panel:
    """Pull in the outliers at some rows, and remember them as they came."""
    panel, is_new = fitted.panel, rows >= 0

    def with_values(values: Floats) -> Panel:
        y = panel.y.copy()
        y[(panel.bounds[:-1, None] + rows)[is_new]] = values[is_new].reshape(-1, *y.shape[1:])
        return replace(panel, y=y)

    def expected(values: Floats) -> Predictions:
        return _one_step(replace(fitted, panel=with_values(values)), rows, threads)

    given, pulled = panel.at(rows), dict(panel.pulled)
    taken = limited(given, expected, limit)
    for i, j in np.argwhere((abs(taken - given) > 0).any(axis=2)).tolist():
        pulled[panel.ids[i]] = pulled.get(panel.ids[i], {}) | {int(rows[i, j]): given[i, j].copy()}
    return replace(with_values(taken), pulled=pulled)


def taken_in(
    fitted: Fitted,
    old: Panel,
    revised: dict[int, Ints],
    limit: float | None,
    is_exempt: Marks,
    threads: int | None,
) -> Panel:
    """Note the rows that are new or revised since `old`, and limit those of the series not exempt.

    A limited value that comes again is no news, and stays limited if there is a limit.
    """
    panel, lengths = fitted.panel, np.diff(old.bounds).tolist()
    each = [*map(np.arange, lengths, np.diff(panel.bounds).tolist())]
    y, pulled = panel.y.copy(), dict(old.pulled)
    for i, rows in revised.items():
        earlier, first = pulled.pop(panel.ids[i], {}), panel.bounds[i]
        is_repeat = np.array(
            [
                limit is not None
                and row in earlier
                and np.array_equal(earlier[row], np.ravel(y[first + row]), equal_nan=True)
                for row in rows.tolist()
            ]
        )
        y[first + rows[is_repeat]] = old.y[old.bounds[i] + rows[is_repeat]]
        each[i] = np.append(rows[~is_repeat], each[i])
        if kept := {row: own for row, own in earlier.items() if row not in each[i]}:
            pulled[panel.ids[i]] = kept
    arrivals = {key: rows for key, rows in zip(panel.ids, each, strict=True) if len(rows)}
    panel = replace(panel, y=y, pulled=pulled, arrivals=arrivals)
    if limit is None:
        return panel
    rows = np.where(is_exempt[:, None], -1, _padded(each))
    return _limited(replace(fitted, panel=panel), rows, limit, threads)


def _restored(panel: Panel, pulled: Pulled) -> Floats:
    y = panel.y.copy()
    for first, key in zip(panel.bounds.tolist(), panel.ids, strict=False):
        for row, value in pulled.get(key, {}).items():
            y[first + row] = value.reshape(y.shape[1:])
    return y


def with_shifts_restored(panel: Panel) -> Panel:
    """Take limited values as they came, where several follow one another."""
    shifts, spikes = Pulled(), Pulled()
    for key, own in panel.pulled.items():
        rows, y = np.sort([*own]), panel.piece(int(panel.positions([key])[0])).y
        n_seen = np.cumsum(~np.isnan(y.reshape(len(y), -1)).all(axis=1))[rows]
        for run in np.split(rows, np.flatnonzero(np.diff(n_seen) > 1) + 1):
            kind = shifts if len(run) >= SHORTEST_SHIFT else spikes
            kind.setdefault(key, {}).update((row, own[row]) for row in run.tolist())
    return replace(panel, y=_restored(panel, shifts), pulled=spikes) if shifts else panel


def surprises(fitted: Fitted, threads: int | None) -> Table:
    """List the values that the last update set, with their one-step predictions."""
    panel, series = fitted.panel, fitted.panel.observations.series
    if (arrivals := panel.arrivals) is None:
        raise ValueError("this batch was not made by an update")
    rows = _padded([arrivals.get(key, NO_ROWS) for key in panel.ids])
    rows[~fitted.succeeded] = -1
    expected = _one_step(fitted, rows, threads)
    actual = replace(panel, y=_restored(panel, panel.pulled)).at(rows)
    columns = {"actual": actual, "taken": panel.at(rows), "mean": expected.mean}
    listing = Listing(panel.form, panel.ids, series, [own.index for own in panel.labels], rows)
    return listing.table(~np.isnan(actual), columns | {"z": expected.normal_scores(actual)})
