"""Fits on Dask. Tasks carry their data, so the scheduler can repeat those of a worker that dies."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyssf.batch.chosen import Chosen, selector_of, solve
from pyssf.batch.frames import Columns, column_kinds
from pyssf.batch.panel import Panel, join
from pyssf.batch.reading import read_panel
from pyssf.batch.solving import Reports, Request, Solved, Task, gather, read_request
from pyssf.batch.tables import long_columns
from pyssf.batch.threads import chunks, progress_bar
from pyssf.description.description import Context
from pyssf.estimation.estimable import Estimable
from pyssf.families.base import read_family
from pyssf.families.sizes import Covariates
from pyssf.inputs.numbers import Floats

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


def solve_on_workers(request: Request, panel: Panel, client: Any) -> Solved | Chosen:
    """Send a local panel to a cluster in pieces."""
    count, n_threads = len(panel.ids), max(sum(client.nthreads().values()), 1)
    stretches = chunks(count, min(LARGEST_TASK, count // (TASKS_PER_THREAD * n_threads) + 1))
    if selector_of(request.model):
        alone = replace(request, threads=request.threads or 1, progress=False)
        nothing = solve(alone, panel.chosen([]))  # which checks the request
        pieces = (panel.chosen(range(*stretch)) for stretch in stretches)
        futures = [client.submit(_PanelTask(alone, piece), pure=False) for piece in pieces]
        parts = _results(client, futures, request.progress)
        assert isinstance(nothing, Chosen)
        return Chosen.joined([nothing, *parts], panel, np.arange(count))
    description = request.model._describe(panel.context)
    given, start = read_request(request, description, panel)
    tasks = (Task.of(description, panel, given, start, slice(*own)) for own in stretches)
    futures = [
        client.submit(_FitTask(request.model, panel.context, task), pure=False) for task in tasks
    ]
    params, reports = gather(panel, given, _results(client, futures, request.progress))
    return Solved(request.model, panel, given, params, reports, np.diff(panel.bounds))


class _FitTask:
    """Run a task. As an object, its arguments are not taken for Dask collections."""

    __name__ = "fit_part"

    def __init__(self, model: Estimable, context: Context, task: Task) -> None:
        self.model, self.context, self.task = model, context, task

    def __call__(self) -> tuple[Floats, Reports]:
        return self.task.run(self.model._describe(self.context))


class _PanelTask:
    """Fit a piece of a panel."""

    __name__ = "fit_panel"

    def __init__(self, request: Request, panel: Panel) -> None:
        self.request, self.panel = request, panel

    def __call__(self) -> Solved | Chosen:
        return solve(self.request, self.panel)


class _PartitionTask:
    """Fit one partition."""

    __name__ = "fit_partition"  # on the dashboard

    def __init__(self, request: Request, given: Covariates, columns: Columns, family: str) -> None:
        self.request = replace(request, threads=request.threads or 1, progress=False)
        self.given, self.columns, self.family = given, columns, family

    def __call__(self, partition: Any) -> Solved | Chosen | None:
        if len(partition) == 0:
            return None
        panel = read_panel(
            self.request.model, partition, self.given, self.columns, self.family, alone=False
        )
        return solve(self.request, panel)


def solve_partitions(
    request: Request, frame: Any, given: Covariates, columns: Columns, family: str, client: Any
) -> Any:
    """Fit a long Dask DataFrame, one task for each partition."""
    import dask

    per_series = [values for values in (request.fixed, request.start) if values is not None]
    if any(np.ndim(value) == 1 for values in per_series for _, value in values.items()):
        raise ValueError("with a Dask DataFrame, fixed and start take one value for all series")
    found = long_columns(column_kinds(frame._meta), columns, given.size(read_family(family)))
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
    task = dask.delayed(_PartitionTask(request, given, found, family), pure=False)
    parts = [part for part in compute([*map(task, frame.to_delayed())], request.progress) if part]
    if not parts:
        return solve(request, read_panel(request.model, frame._meta, given, found, family))

    panel = join([part.panel for part in parts])
    position = {key: i for i, key in enumerate(panel.ids)}
    order = [position[key] for key in ids]
    return type(parts[0]).joined(parts, panel.chosen(order), order)
