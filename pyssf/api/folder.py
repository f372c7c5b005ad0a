"""A batch too large for one machine: a folder of saved batches, each updated where it lies."""

import json
import os
import shutil
import uuid
import zlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from pyssf.api.batch import Batch
from pyssf.api.estimable import Estimable, require_model
from pyssf.api.lazy import PartitionReader, TableOptions, conform, empty_labels, empty_table
from pyssf.api.partitions import LongFrame, TableFacts, as_dask, is_long_x
from pyssf.description.values import Values
from pyssf.engine.ensemble import Ensemble
from pyssf.engine.merging import with_series
from pyssf.engine.searching import Request
from pyssf.engine.updating import updated
from pyssf.inputs.numbers import as_count
from pyssf.inputs.panels.delivery import read_many
from pyssf.inputs.panels.form import ColumnNames, Form
from pyssf.inputs.sizes import Covariates
from pyssf.inputs.tables import for_tables
from pyssf.storage import archive
from pyssf.storage.files import check_version, replacing, reported_as_damaged

if TYPE_CHECKING:
    import pandas as pd
    from dask.dataframe import DataFrame as DaskFrame
    from dask.delayed import Delayed

FolderIndex = dict[str, Any]  # the JSON in the file INDEX

FORMAT, VERSION = "pyssf batch folder", 1
INDEX, STATE_PREFIX, PART = "batch.json", "state-", "_pyssf_part"


def _with_part(partition: "pd.DataFrame", id_columns: list[Hashable], count: int) -> "pd.DataFrame":
    """Add each row's file number: the CRC-32 of its id as text, modulo the number of files."""
    texts = partition[id_columns].astype(str)
    codes, ids = for_tables("pandas").MultiIndex.from_frame(texts).factorize()
    parts = np.array([zlib.crc32("\t".join(key).encode()) % count for key in ids], np.int64)
    return partition.assign(**{PART: parts[codes]})


def _by_part(frame: "DaskFrame", id_columns: list[Hashable], count: int) -> "list[Delayed]":
    """Return the rows of each file, delayed."""
    meta = frame._meta.assign(**{PART: np.int64(0)})
    numbered = frame.map_partitions(_with_part, id_columns, count, meta=meta)
    return list(numbered.set_index(PART, divisions=list(range(count + 1))).to_delayed())


class _Job:
    """A function of one file's number. As an object, its parts are not taken for Dask's."""

    __name__ = "batch_part"

    def __init__(self, function: Callable[..., object]) -> None:
        self.function = function

    def __call__(self, *arguments: object) -> object:
        return self.function(*arguments)


def _file(state: Path, i: int) -> Path:
    return state / f"{i:05}.npz"


def _read(state: Path, i: int) -> Batch:
    return Batch(archive.read(_file(state, i))[0])


@dataclass(frozen=True, repr=False)
class BatchFolder:
    """Many series, kept in a folder that all of Dask's workers can reach. `fit` makes one.

    The work runs on the current Dask client, or else on threads. `update` and `refit` change the
    folder, in one step at their end: until then, and if they fail, it holds the earlier state.

    Parameters
    ----------
    path : path-like
    """

    path: str | os.PathLike[str]

    @classmethod
    def fit(
        cls,
        model: Estimable,
        frame: "DaskFrame",
        path: str | os.PathLike[str],
        x: object = None,
        *,
        partitions: int | None = None,
        id: ColumnNames = None,
        time: Hashable = None,
        value: ColumnNames = None,
        frequency: object = None,
        absent: Literal["missing", "zero"] | None = None,
        fixed: Values | None = None,
        family: str = "gaussian",
        exposure: object = None,
        trials: object = None,
    ) -> "BatchFolder":
        """Fit the series of a long Dask DataFrame, and save them.

        Parameters
        ----------
        model : Model or SystemModel
        frame : Dask DataFrame
        path : path-like
            The folder. An earlier batch in it is replaced.
        x : optional
            Regressors, as for `forecast_many`.
        partitions : int, optional
            The number of files; by default the frame's number of partitions.
        id, time, value, frequency, absent, fixed, family, exposure, trials
            As for `fit_many`.

        Returns
        -------
        BatchFolder
        """
        require_model(model)
        given = Covariates(x, exposure, trials)
        asked = Form(columns=(id, time, value), frequency=frequency, absent=absent)
        source = LongFrame.of(frame, model, given, asked, family)
        partitions = source.frame.npartitions if partitions is None else partitions
        count = as_count("partitions", partitions, 1)
        types = [[name, str(dtype)] for name, dtype in empty_labels(source).dtypes.items()]
        source, request = source.with_x(x), Request(model, fixed)
        reader = PartitionReader.of(source, given, family)

        def work(i: int, rows: "pd.DataFrame", facts: TableFacts) -> Ensemble:
            return reader.fit(request, rows.reset_index(drop=True), facts)[0]

        folder = cls(path)
        Path(path).mkdir(parents=True, exist_ok=True)
        folder._rewrite({"partitions": count, "labels": types}, work, source)
        return folder

    @property
    def n_partitions(self) -> int:
        """The number of files."""
        return int(self._index()["partitions"])

    def partition(self, i: int) -> Batch:
        """Load one file.

        Parameters
        ----------
        i : int
            From 0 to below `n_partitions`.

        Returns
        -------
        Batch
        """
        return _read(self._state(self._index()), range(self.n_partitions)[i])

    def update(
        self,
        frame: "DaskFrame | pd.DataFrame",
        x: object = None,
        *,
        revise: bool = False,
        add: bool = False,
        limit: float | None = None,
        exposure: object = None,
        trials: object = None,
    ) -> None:
        """Append later rows. Bad rows are left out, as `table` then shows.

        Parameters
        ----------
        frame : Dask or pandas DataFrame
            With the columns of the frame that was fitted.
        x, revise, add, limit, exposure, trials
            As for `Batch.update`.
        """
        index, example = self._index(), self._example()
        state, family = self._state(index), example.catalog.observations.family_name
        given = Covariates(x, exposure, trials)
        source = LongFrame.of(frame, example.model, given, example.catalog.form, family).with_x(x)
        reader = PartitionReader.of(source, given, family)

        def work(i: int, rows: "pd.DataFrame", facts: TableFacts) -> Ensemble:
            old = _read(state, i)._ensemble
            rows, covariates, _ = reader.split(rows.reset_index(drop=True), facts)
            borrows = example.has_fit.any() and not old.has_fit.any()
            old = with_series(example, old) if borrows else old  # a template for new series
            delivery = read_many(
                old.history, old.model, old.reader, rows, covariates, revise, add, facts.last_times
            )
            new = updated(old, delivery, add, limit, 1)
            return new.take(np.arange(1, len(new.lengths))) if borrows else new

        self._rewrite(index, work, source)

    def refit(self) -> None:
        """Estimate all series again, as `Batch.refit` does."""
        index = self._index()
        state = self._state(index)
        self._rewrite(index, lambda i: _read(state, i).refit(threads=1)._ensemble)

    def forecast(
        self,
        steps: int,
        x: object = None,
        *,
        level: ArrayLike | None = 0.95,
        quantiles: ArrayLike | None = None,
        cumulative: bool = False,
        reasons: bool = False,
        exposure: object = None,
        trials: object = None,
    ) -> "DaskFrame":
        """Forecast every series, lazily.

        Parameters
        ----------
        steps, level, quantiles, cumulative, reasons, exposure, trials
            As for `forecast_many`.
        x : optional
            Future regressors: a long Dask or pandas DataFrame, or one table for all series.

        Returns
        -------
        Dask DataFrame
        """
        options = TableOptions(as_count("steps", steps, 1), level, quantiles, cumulative, reasons)
        form = self.partition(0)._ensemble.catalog.form
        meta, x_parts = options.meta(self._labels()), list["Delayed"]()
        if is_long_x(x, form):
            x_parts, x = _by_part(as_dask(x), form.id_columns, self.n_partitions), None

        def work(batch: Batch, x_rows: "pd.DataFrame | None" = None) -> "pd.DataFrame":
            future_x = x if x_rows is None else x_rows.reset_index(drop=True)
            return options.table(batch._ensemble, Covariates(future_x, exposure, trials), meta)

        return self._lazy_table(work, meta, x_parts)

    def table(self) -> "DaskFrame":
        """List each series' "status", "reason" and "loglik", as a lazy Dask DataFrame."""
        form = self.partition(0)._ensemble.catalog.form
        columns = {"status": "string", "reason": "string", "loglik": float}
        meta = empty_table(self._labels()[form.id_columns], columns)
        return self._lazy_table(lambda batch: conform(batch.table(), meta), meta)

    def surprises(self) -> "DaskFrame":
        """List the rows of `Batch.surprises`, as a lazy Dask DataFrame."""
        columns = dict.fromkeys(["actual", "taken", "mean", "z"], float)
        meta = empty_table(self._labels(), columns)
        return self._lazy_table(lambda batch: conform(batch.surprises(threads=1), meta), meta)

    def _index(self) -> FolderIndex:
        path = Path(self.path, INDEX)
        with reported_as_damaged(path):
            index: FolderIndex = json.loads(path.read_bytes())
            check_version(index, path, FORMAT, VERSION)
            if Path(index["state"]).name != index["state"] or index["partitions"] < 1:
                raise ValueError("it names no state")
        return index

    def _state(self, index: FolderIndex) -> Path:
        return Path(self.path, index["state"]).resolve()

    def _example(self) -> Ensemble:
        """Return a batch of the first series that has a fit, or of none."""
        for i in range(self.n_partitions):
            if (ensemble := self.partition(i)._ensemble).has_fit.any():
                break
        return ensemble.take(np.flatnonzero(ensemble.has_fit)[:1])

    def _labels(self) -> "pd.DataFrame":
        pandas, types = for_tables("pandas"), self._index()["labels"]
        columns = {name: pandas.Series([], dtype=dtype) for name, dtype in types}
        labels: pd.DataFrame = pandas.DataFrame(columns)
        return labels

    def _lazy_table(
        self, work: Callable[..., object], meta: "pd.DataFrame", x_parts: "Sequence[Delayed]" = ()
    ) -> "DaskFrame":
        import dask

        state = self._state(self._index())
        job = dask.delayed(_Job(lambda i, *rest: work(_read(state, i), *rest)), pure=False)
        parts = [job(i, *([x_parts[i]] if x_parts else [])) for i in range(self.n_partitions)]
        return for_tables("dask.dataframe").from_delayed(parts, meta, verify_meta=False)

    def _rewrite(
        self, index: FolderIndex, work: Callable[..., Ensemble], source: LongFrame | None = None
    ) -> None:
        """Write every file of a new state, and then point the index at it.

        The previous state stays, for lazy tables that are still to be read.
        """
        import dask

        before = self._index()["state"] if Path(self.path, INDEX).exists() else None
        name = STATE_PREFIX + uuid.uuid4().hex
        index = index | {"format": FORMAT, "version": VERSION, "state": name}
        (state := self._state(index)).mkdir()
        arguments: list[list[object]] = [[i] for i in range(index["partitions"])]
        if source:
            facts = source.facts()
            parts = _by_part(source.frame, source.form.id_columns, len(arguments))
            arguments = [[i, rows, facts] for i, rows in enumerate(parts)]
        save = _Job(lambda i, *rest: Batch(work(i, *rest)).save(_file(state, i)))
        job = dask.delayed(save, pure=False)
        try:
            dask.compute(*(job(*file_arguments) for file_arguments in arguments))
            with replacing(Path(self.path, INDEX)) as file:
                file.write(json.dumps(index).encode())
        except Exception:
            shutil.rmtree(state, ignore_errors=True)
            raise
        for old in Path(self.path).glob(STATE_PREFIX + "[0-9a-f]" * 32):
            if old.name not in (before, state.name):
                shutil.rmtree(old, ignore_errors=True)

    def __repr__(self) -> str:
        return f"BatchFolder({os.fspath(self.path)!r})"
