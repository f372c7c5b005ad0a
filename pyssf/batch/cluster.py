"""Fits on Dask. Tasks carry their data, so the scheduler can repeat those of a worker that dies."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyssf.batch.chosen import Chosen, selector_of, solve
from pyssf.batch.frames import Form
from pyssf.batch.panel import Panel, join
from pyssf.batch.reading import read_panel
from pyssf.batch.solving import (
    Reports,
    Request,
    Solved,
    Task,
    gather,
    read_request,
    with_closed_series,
)
from pyssf.batch.tables import long_columns, time_codes
from pyssf.batch.threads import chunks, progress_bar
from pyssf.description.description import Context
from pyssf.estimation.estimable import Estimable
from pyssf.families.base import read_family
from pyssf.families.sizes import Covariates
from pyssf.inputs.categories import as_categories
from pyssf.inputs.numbers import Floats
from pyssf.inputs.tables import NUMBER, TEXT, TIME, Frame, for_tables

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
        self, request: Request, given: Covariates, form: Form, family: str, times: Any
    ) -> None:
        self.request = replace(request, threads=request.threads or 1, progress=False)
        self.given, self.form, self.family, self.times = given, form, family, times

    def __call__(self, partition: Any) -> tuple[Solved | Chosen, str | None] | None:
        if len(partition) == 0:
            return None
        written, times = self.times  # a partition alone may not show what its text means
        column = self.form.columns[1]
        if written is not None:
            partition = partition.assign(**{column: times[written.get_indexer(partition[column])]})
        model, distinct = self.request.model, times.unique().dropna().sort_values()
        panel = read_panel(model, partition, self.given, self.form, self.family, distinct)
        return solve(self.request, panel), panel.doubt


class _Survey:
    """List the distinct ids of a partition, and the distinct values of some other columns."""

    __name__ = "survey"

    def __init__(self, id_columns: list[Any], others: list[Any]) -> None:
        self.id_columns, self.others = id_columns, others

    def __call__(self, partition: Any) -> tuple[list[Any], list[Any]]:
        ids = partition[self.id_columns].drop_duplicates()
        keys = ids.itertuples(index=False, name=None) if self.id_columns[1:] else ids.iloc[:, 0]
        return list(keys), [partition[name].drop_duplicates() for name in self.others]


def _with_categories(frame: Any, name: Any, distinct: Any) -> Any:
    """Give a column of words the same categories in every partition."""
    if frame[name].dtype == "category" and frame[name].cat.known:
        return frame
    if frame[name].dtype != "category" and as_categories(name, np.repeat(distinct, 2)) is None:
        return frame
    levels = for_tables("pandas").CategoricalDtype(sorted(distinct))
    return frame.astype({name: object}).astype({name: levels})


def solve_partitions(
    request: Request, frame: Any, given: Covariates, asked: Form, family: str, client: Any
) -> tuple[Solved | Chosen, str | None]:
    """Fit a long Dask DataFrame, one task for each partition. Also returns a panel's `doubt`."""
    import dask

    per_series = [values for values in (request.fixed, request.start) if values is not None]
    if any(np.ndim(value) == 1 for values in per_series for _, value in values.items()):
        raise ValueError("with a Dask DataFrame, fixed and start take one value for all series")
    if frame._meta.index.name is not None and frame._meta.index.name not in frame.columns:
        frame = frame.reset_index()
    kinds = Frame(frame._meta).kinds
    if asked.columns[1] is None and TIME not in kinds.values():  # text may spell dates
        kinds = Frame(frame.head(npartitions=-1)).kinds
    found = long_columns(kinds, asked.columns, given.size(read_family(family)))
    if found is None:
        raise ValueError(
            "a Dask DataFrame must be long; name its columns with id=, time= and value="
        )

    def compute(tasks: list[Any], progress: bool | None) -> list[Any]:
        if client is None:
            return list(dask.compute(*tasks))
        return _results(client, client.compute(tasks), progress)

    form, pd = replace(asked, columns=found), for_tables("pandas")
    taken = [*form.id_columns, found[1]]
    has_x = (
        any(part._origin == "x" for part, _ in request.model._sources(False)) or given.x is not None
    )
    words = [name for name, kind in kinds.items() if kind == TEXT and name not in taken and has_x]
    survey = dask.delayed(_Survey(form.id_columns, [found[1], *words]), pure=False)
    held, columns = zip(*compute([*map(survey, frame.to_delayed())], False), strict=True)
    ids = list(dict.fromkeys(key for keys in held for key in keys))
    if not ids:
        return solve(request, read_panel(request.model, frame._meta, given, form, family)), None
    written, *distinct = (pd.concat(own).drop_duplicates() for own in zip(*columns, strict=True))
    for name, own in zip(words, distinct, strict=True):
        frame = _with_categories(frame, name, own.dropna().to_numpy(object))
    when, times = time_codes(Frame(written.to_frame()), found[1])
    spellings = (
        pd.Index(written) if kinds[found[1]] != NUMBER and written.dtype != times.dtype else None
    )
    if len(ids) < sum(map(len, held)):  # a series must lie in one partition
        frame = frame.shuffle(on=form.id_columns, shuffle_method="tasks")
    fit = _PartitionTask(request, given, form, family, (spellings, times[when]))
    tasks = [*map(dask.delayed(fit, pure=False), frame.to_delayed())]
    parts, doubts = zip(*filter(None, compute(tasks, request.progress)), strict=True)

    panel = join([part.panel for part in parts])
    position = {key: i for i, key in enumerate(panel.ids)}
    order = [position[key] for key in ids]
    solved = type(parts[0]).joined(list(parts), panel.chosen(order), order)
    return solved, next(filter(None, doubts), None)
