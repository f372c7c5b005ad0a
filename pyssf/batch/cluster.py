"""Fits on Dask. Tasks carry their data, so the scheduler can repeat those of a worker that dies."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyssf.batch.frames import Columns, column_kinds
from pyssf.batch.panel import Panel, join, read_panel
from pyssf.batch.solving import Request, Solved, fit_part, gather, read_request, solve
from pyssf.batch.tables import long_columns
from pyssf.batch.threads import chunks, progress_bar

LARGEST_TASK = 2048  # series
TASKS_PER_THREAD = 4


def _results(client: Any, futures: list[Any], progress: bool | None) -> list[Any]:
    from distributed import as_completed

    try:
        with progress_bar(len(futures), "tasks", progress) as advance:
            for _ in as_completed(futures):
                advance(1)
        return list(client.gather(futures))
    finally:
        client.cancel(futures)


def solve_on_workers(request: Request, panel: Panel, client: Any) -> Solved:
    """Send a local panel to a cluster in pieces."""
    given, start = read_request(request, panel)
    count, n_threads = len(panel.ids), max(sum(client.nthreads().values()), 1)
    futures = [
        client.submit(
            fit_part,
            request.model,
            panel.x_used,
            panel.part(first, stop),
            np.array(given[first:stop]),
            None if start is None else start[first:stop],
            pure=False,
        )
        for first, stop in chunks(
            count, min(LARGEST_TASK, count // (TASKS_PER_THREAD * n_threads) + 1)
        )
    ]
    params, reports = gather(panel, given, _results(client, futures, request.progress))
    return Solved(request.model, panel, given, params, reports, np.diff(panel.bounds))


class _PartitionTask:
    """Fit one partition. As an object, its arguments are not taken for Dask collections."""

    __name__ = "fit_partition"  # on the dashboard

    def __init__(self, request: Request, x: Any, columns: Columns) -> None:
        self.request = replace(request, threads=request.threads or 1, progress=False)
        self.x, self.columns = x, columns

    def __call__(self, partition: Any) -> Solved | None:
        if len(partition) == 0:
            return None
        panel = read_panel(self.request.model, partition, self.x, self.columns, alone=False)
        return solve(self.request, panel)


def solve_partitions(request: Request, frame: Any, x: Any, columns: Columns, client: Any) -> Solved:
    """Fit a long Dask DataFrame, one task for each partition."""
    import dask

    per_series = [values for values in (request.fixed, request.start) if values is not None]
    if any(np.ndim(value) for values in per_series for _, value in values.items()):
        raise ValueError("with a Dask DataFrame, fixed and start take one value for all series")
    found = long_columns(column_kinds(frame._meta), columns)
    if found is None:
        raise ValueError(
            "a Dask DataFrame must be long; name its columns with id=, time= and value="
        )

    def compute(tasks: list[Any], progress: bool | None) -> list[Any]:
        if client is None:
            return list(dask.compute(*tasks))
        return _results(client, client.compute(tasks), progress)

    held = compute([part.unique() for part in frame[found[0]].to_delayed()], False)
    ids = list(dict.fromkeys(key for keys in held for key in keys))
    if len(ids) < sum(map(len, held)):  # a series must lie in one partition
        frame = frame.shuffle(on=found[0], shuffle_method="tasks")
    task = dask.delayed(_PartitionTask(request, x, found), pure=False)
    parts = [part for part in compute([*map(task, frame.to_delayed())], request.progress) if part]
    if not parts:
        return solve(request, read_panel(request.model, frame._meta, x, found))

    panel = join([part.panel for part in parts])
    position = {key: i for i, key in enumerate(panel.ids)}
    order = [position[key] for key in ids]
    width = max(part.params.shape[1] for part in parts)

    def joined(name: str) -> Any:
        arrays = [getattr(part, name) for part in parts]
        # A partition in which no series could be read does not know the regressors.
        arrays = [
            a if a.ndim == 1 or a.shape[1] == width else np.full((len(a), width), np.nan)
            for a in arrays
        ]
        return np.concatenate(arrays)[order]

    return Solved(
        request.model, panel.chosen(order), *map(joined, ["given", "params", "reports", "n_fitted"])
    )
