"""The work on each partition of a folder, as Dask runs it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pyssf.api.batch import Batch
from pyssf.api.lazy import PartitionReader
from pyssf.api.partitions import TableFacts
from pyssf.engine.ensemble import Ensemble
from pyssf.engine.fit_notes import FitNotes
from pyssf.engine.merging import with_series
from pyssf.engine.nights import Night
from pyssf.engine.refitting import refitted
from pyssf.engine.searching import Request
from pyssf.engine.troubles import Troubles
from pyssf.engine.updating import updated
from pyssf.inputs.panels.clock import Census
from pyssf.inputs.panels.timing import Clocks
from pyssf.inputs.panels.withdrawal import read_rows_of_many
from pyssf.inputs.tables import for_tables
from pyssf.storage.folder import Writer
from pyssf.storage.layers import Layer, Stack
from pyssf.storage.matrices import Record
from pyssf.storage.sharding import partitions_of

if TYPE_CHECKING:
    import pandas as pd
    from dask.dataframe import DataFrame as DaskFrame
    from dask.delayed import Delayed

PART = "_pyssf_part"


class _Job:
    """A function, as an object whose parts are not taken for Dask's."""

    __name__ = "batch_part"

    def __init__(self, function: Callable[..., object]) -> None:
        self.function = function

    def __call__(self, *arguments: object) -> object:
        return self.function(*arguments)


def delayed(function: Callable[..., object]) -> Callable[..., "Delayed"]:
    """Make the calls of a function lazy."""
    job: Callable[..., Delayed] = for_tables("dask").delayed(_Job(function), pure=False)
    return job


def each(work: Callable[..., object], *columns: Sequence[object]) -> "list[Delayed]":
    """Call a function lazily for each partition: with its number, and its item of each column."""
    job = delayed(work)
    return [job(i, *items) for i, items in enumerate(zip(*columns, strict=True))]


def compute(work: Callable[..., tuple[Any, Any]], *columns: Sequence[object]) -> Any:
    """Run `each`, and return the first results and the second ones."""
    return tuple(zip(*for_tables("dask").compute(*each(work, *columns)), strict=True))


def _numbered(
    rows: "pd.DataFrame", names: list[Hashable], count: int, settings: Record
) -> "pd.DataFrame":
    """Add each row's partition. Rows without an id go to the first."""
    has_id, parts = rows[names].notna().all(axis=1).to_numpy(), np.zeros(len(rows), np.int64)
    if has_id.any():
        keys = rows.loc[has_id, names]
        index = for_tables("pandas").MultiIndex.from_frame(keys) if names[1:] else keys[names[0]]
        codes, ids = index.factorize()
        parts[has_id] = partitions_of(list(ids), count, settings)[codes]
    return rows.assign(**{PART: parts})


def by_partition(
    frame: "DaskFrame", id_columns: list[Hashable], count: int, settings: Record
) -> "list[Delayed]":
    """Return the rows of each partition, lazily."""
    meta = frame._meta.assign(**{PART: np.int64(0)})
    numbered = frame.map_partitions(_numbered, id_columns, count, settings, meta=meta)
    return list(numbered.set_index(PART, divisions=list(range(count + 1))).to_delayed())


def fit(
    writer: Writer,
    reader: PartitionReader,
    request: Request,
    i: int,
    rows: "pd.DataFrame",
    facts: TableFacts,
) -> tuple[list[Layer], FitNotes]:
    """Fit and write a partition."""
    ensemble, _, notes = reader.fit(request, rows.reset_index(drop=True), facts)
    return writer.write(i, None, ensemble), notes


def refit(writer: Writer, i: int, _: None) -> tuple[list[Layer], Troubles]:
    """Estimate a partition again."""
    old = (stack := writer.folder.read(writer.current, i)).ensemble()
    new, troubles = refitted(old, np.arange(len(old.lengths)), 1)
    return writer.write(i, stack, new), troubles


def drop(
    writer: Writer, ids: list[list[Hashable]], i: int, _: None
) -> tuple[Sequence[Layer], Troubles]:
    """Write a partition without its share of some ids."""
    if not ids[i]:
        return writer.current.partitions[i], Troubles()
    stack = writer.folder.read(writer.current, i)
    return writer.write(i, stack, Batch(stack.ensemble()).drop(ids[i])._ensemble), Troubles()


def withdraw(writer: Writer, i: int, rows: "pd.DataFrame") -> tuple[Sequence[Layer], Troubles]:
    """Make some values of a partition missing."""
    if not len(rows):
        return writer.current.partitions[i], Troubles()
    old = (stack := writer.folder.read(writer.current, i)).ensemble()
    delivery = read_rows_of_many(old.history, rows.reset_index(drop=True))
    new, troubles = updated(old, delivery, False, None, 1)
    return writer.write(i, stack, new), troubles


@dataclass(frozen=True)
class FolderUpdate:
    """An update. Its partitions first count their times, so that all go by the same clocks."""

    writer: Writer
    example: Ensemble  # a series that shows a partition without a fit how to take new ones
    reader: PartitionReader
    add: bool

    def _read(self, i: int, rows: "pd.DataFrame", facts: TableFacts) -> tuple[Stack, Night]:
        old = (stack := self.writer.folder.read(self.writer.current, i)).ensemble()
        if self.example.has_fit.any() and not old.has_fit.any():
            old = with_series(self.example, old)
        rows, given, _ = self.reader.split(rows.reset_index(drop=True), facts)
        return stack, Night.of(old, rows, given, self.add)

    def count(self, i: int, rows: "pd.DataFrame", facts: TableFacts) -> dict[Hashable, Census]:
        """Count the series of a partition, and its new values."""
        return self._read(i, rows, facts)[1].censuses()

    def write(
        self,
        revise: bool,
        limit: float | None,
        i: int,
        rows: "pd.DataFrame",
        facts: TableFacts,
        clocks: Clocks | None,
    ) -> tuple[list[Layer], Troubles]:
        """Update and write a partition."""
        stack, night = self._read(i, rows, facts)
        new, troubles = night.taken(revise, limit, 1, clocks)
        if len(night.ensemble.lengths) > sum(len(block.lengths) for block in stack.blocks[-1]):
            new = new.take(np.arange(1, len(new.lengths)))  # without the example
        return self.writer.write(i, stack, new), troubles
