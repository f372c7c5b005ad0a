"""Fits on Dask. Tasks carry their data, so the scheduler can repeat those of a worker that dies."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyssf.api.partitions import LongFrame, TableFacts
from pyssf.engine.ensemble import Ensemble
from pyssf.engine.estimating import candidate_for, finished, fit_each, is_automatic
from pyssf.engine.members import Candidate
from pyssf.engine.merging import with_same_columns
from pyssf.engine.searching import Request, Searched, Task, gather
from pyssf.engine.threads import chunks, progress_bar
from pyssf.families.base import read_family
from pyssf.inputs.panels.form import Form
from pyssf.inputs.panels.panel import Panel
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


def fit_on_workers(request: Request, panel: Panel, client: Any) -> Ensemble:
    """Send a local panel to a cluster in pieces."""
    count, n_threads = len(panel.ids), max(sum(client.nthreads().values()), 1)
    stretches = chunks(count, min(LARGEST_TASK, count // (TASKS_PER_THREAD * n_threads) + 1))
    if is_automatic(request.model):
        nothing = fit_each(replace(request, progress=False), panel.take(np.arange(0)))  # a check
        pieces = (panel.take(np.arange(*stretch)) for stretch in stretches)
        futures = [client.submit(_PanelTask(alone(request), piece), pure=False) for piece in pieces]
        return Ensemble.concat(_results(client, futures, request.progress) or [nothing])
    candidate = candidate_for(request.model, panel)
    given, start = request.given_and_start(candidate.description, panel)
    candidate.description.hold_all_zero(given, panel.all_zero_regressors)
    tasks = (
        Task.of(panel, given, start, range(*stretch), request.sampling) for stretch in stretches
    )
    futures = [client.submit(_FitTask(candidate, task), pure=False) for task in tasks]
    searched = gather(panel, given, _results(client, futures, request.progress))
    return finished(request, candidate, panel, given, start, searched)


class _FitTask:
    """Run a task. As an object, its arguments are not taken for Dask collections."""

    __name__ = "fit_part"

    def __init__(self, candidate: Candidate, task: Task) -> None:
        self.candidate, self.task = candidate, task

    def __call__(self) -> Searched:
        return self.task.run(self.candidate.description)


class _PanelTask:
    """Fit a piece of a panel."""

    __name__ = "fit_panel"

    def __init__(self, request: Request, panel: Panel) -> None:
        self.request, self.panel = request, panel

    def __call__(self) -> Ensemble:
        return fit_each(self.request, self.panel)


class _PartitionTask:
    """Fit one partition."""

    __name__ = "fit_partition"  # on the dashboard

    def __init__(
        self, request: Request, given: Covariates, form: Form, family: str, facts: TableFacts
    ) -> None:
        self.request, self.given, self.form = request, given, form
        self.family, self.facts = family, facts

    def __call__(self, partition: Any) -> tuple[Ensemble, str | None] | None:
        if len(partition) == 0:
            return None
        model, times = self.request.model, self.facts.times.unique().dropna().sort_values()
        partition = self.facts.prepared(partition)
        panel = read_panel(model, partition, self.given, self.form, read_family(self.family), times)
        return fit_each(self.request, panel), panel.doubt


def _distinct_ids(partition: Any, columns: list[Any]) -> list[Any]:
    ids = partition[columns].drop_duplicates()
    return list(ids.itertuples(index=False, name=None) if columns[1:] else ids.iloc[:, 0])


def fit_partitions(
    request: Request, frame: Any, given: Covariates, asked: Form, family: str, client: Any
) -> tuple[Ensemble, str | None]:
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
        return fit_each(
            request, read_panel(request.model, frame._meta, given, form, read_family(family))
        ), None
    if len(ids) < sum(map(len, held)):  # a series must lie in one partition
        frame = frame.shuffle(on=form.id_columns, shuffle_method="tasks")
    fit = _PartitionTask(of_a_task, given, form, family, facts)
    tasks = [*map(dask.delayed(fit, pure=False), frame.to_delayed())]
    parts, doubts = zip(*filter(None, compute(tasks, request.progress)), strict=True)
    ensemble = Ensemble.concat(with_same_columns(parts))
    position = {key: i for i, key in enumerate(ensemble.catalog.ids)}
    return ensemble.take(np.array([position[key] for key in ids])), next(filter(None, doubts), None)
