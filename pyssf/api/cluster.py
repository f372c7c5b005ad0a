"""Fits on Dask. Tasks carry their data, so the scheduler can repeat those of a worker that dies."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyssf.api.estimable import Estimable
from pyssf.api.partitions import LongFrame, TableFacts
from pyssf.batch.chosen import Chosen, selector_of, solve
from pyssf.batch.solving import (
    Reports,
    Request,
    Solved,
    Task,
    gather,
    read_request,
    with_closed_series,
)
from pyssf.description.description import Context
from pyssf.engine.threads import chunks, progress_bar
from pyssf.inputs.numbers import Floats
from pyssf.inputs.panels.form import Form
from pyssf.inputs.panels.panel import Panel, join
from pyssf.inputs.panels.reading import read_panel
from pyssf.inputs.sizes import Covariates

LARGEST_TASK = 2048  # series
TASKS_PER_THREAD = 4


def alone(request: Request) -> Request:
    """Return the request of one task: by default on one thread, and without a bar."""
    per_series = (own for own in (request.fixed, request.start) if own is not None)
    if any(np.ndim(value) == 1 for values in per_series for _, value in values.items()):
        raise ValueError("with a Dask DataFrame, fixed and start take one value for all series")
    return replace(request, threads=request.threads or 1, progress=False)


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
        nothing = solve(replace(request, progress=False), panel.chosen([]))  # which checks it
        pieces = (panel.chosen(range(*stretch)) for stretch in stretches)
        futures = [client.submit(_PanelTask(alone(request), piece), pure=False) for piece in pieces]
        parts = _results(client, futures, request.progress)
        assert isinstance(nothing, Chosen)
        return Chosen.joined([nothing, *parts], panel, np.arange(count))
    description = request.model._describe(panel.context)
    given, start = read_request(request, description, panel)
    description.hold_idle(given, panel.idle)
    tasks = (Task.of(description, panel, given, start, slice(*own)) for own in stretches)
    futures = [
        client.submit(_FitTask(request.model, panel.context, task), pure=False) for task in tasks
    ]
    params, reports = gather(panel, given, _results(client, futures, request.progress))
    solved = Solved(request.model, panel, given, params, reports, np.diff(panel.bounds))
    return with_closed_series(request, solved, start)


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

    def __init__(
        self, request: Request, given: Covariates, form: Form, family: str, facts: TableFacts
    ) -> None:
        self.request, self.given, self.form = request, given, form
        self.family, self.facts = family, facts

    def __call__(self, partition: Any) -> tuple[Solved | Chosen, str | None] | None:
        if len(partition) == 0:
            return None
        model, times = self.request.model, self.facts.times.unique().dropna().sort_values()
        partition = self.facts.prepared(partition)
        panel = read_panel(model, partition, self.given, self.form, self.family, times)
        return solve(self.request, panel), panel.doubt


def _distinct_ids(partition: Any, columns: list[Any]) -> list[Any]:
    ids = partition[columns].drop_duplicates()
    return list(ids.itertuples(index=False, name=None) if columns[1:] else ids.iloc[:, 0])


def solve_partitions(
    request: Request, frame: Any, given: Covariates, asked: Form, family: str, client: Any
) -> tuple[Solved | Chosen, str | None]:
    """Fit a long Dask DataFrame, one task for each partition. Also returns a panel's `doubt`."""
    import dask

    def compute(tasks: list[Any], progress: bool | None) -> list[Any]:
        if client is None:
            return list(dask.compute(*tasks))
        return _results(client, client.compute(tasks), progress)

    of_a_task, source = alone(request), LongFrame.of(frame, request.model, given, asked, family)
    frame, form = source.frame, source.form
    listing = (dask.delayed(_distinct_ids)(own, form.id_columns) for own in frame.to_delayed())
    facts, *held = compute([source.facts(), *listing], False)
    ids = list(dict.fromkeys(key for keys in held for key in keys))
    if not ids:
        return solve(request, read_panel(request.model, frame._meta, given, form, family)), None
    if len(ids) < sum(map(len, held)):  # a series must lie in one partition
        frame = frame.shuffle(on=form.id_columns, shuffle_method="tasks")
    fit = _PartitionTask(of_a_task, given, form, family, facts)
    tasks = [*map(dask.delayed(fit, pure=False), frame.to_delayed())]
    parts, doubts = zip(*filter(None, compute(tasks, request.progress)), strict=True)

    panel = join([part.panel for part in parts])
    position = {key: i for i, key in enumerate(panel.ids)}
    order = [position[key] for key in ids]
    solved = type(parts[0]).joined(list(parts), panel.chosen(order), order)
    return solved, next(filter(None, doubts), None)
