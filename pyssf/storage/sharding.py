"""Which partition of a folder a series lies in; and a folder's series as one ensemble."""

from collections.abc import Hashable, Sequence

import numpy as np

from pyssf.engine.ensemble import Ensemble
from pyssf.engine.events import NO_STRAYS
from pyssf.engine.merging import with_same_columns
from pyssf.inputs.numbers import Ints
from pyssf.inputs.panels.ids import hashes_of
from pyssf.storage import archive, legacy
from pyssf.storage.folder import State, StateFolder, Writer
from pyssf.storage.layers import Layer, Stack
from pyssf.storage.matrices import Record


def partitions_of(ids: Sequence[Hashable], count: int, settings: Record) -> Ints:
    """Return the partition of each id."""
    if settings.get("is_by_text"):
        return legacy.text_hashes(ids, settings["labels"]) % count
    return hashes_of(ids).astype(np.intp) % count


def read_whole(
    folder: StateFolder, state: State, ids: Sequence[Hashable] | None = None
) -> tuple[Ensemble, list[Stack]]:
    """Read all partitions, or the blocks that hold some ids."""
    count = len(state.partitions)
    numbers = range(count) if not ids else np.unique(partitions_of(ids, count, state.settings))
    stacks = [folder.read(state, i, ids) for i in numbers]
    parts = [archive.joined(stack.blocks[-1]) for stack in stacks if stack.blocks[-1]]
    filled = [part for part in parts if len(part.lengths) or part.log.strays.ids] or parts[:1]
    return archive.joined(with_same_columns(filled)), stacks


def write_whole(writer: Writer, stacks: list[Stack], ensemble: Ensemble) -> list[list[Layer]]:
    """Invert `read_whole`, for an ensemble that has come from its result."""
    if len(stacks) == 1:
        return [writer.write(0, stacks[0], ensemble)]
    numbers, layers = partitions_of(ensemble.catalog.ids, len(stacks), writer.current.settings), []
    for i, stack in enumerate(stacks):
        part = ensemble.take(np.flatnonzero(numbers == i))
        old, new = stack.blocks[-1][0].log.strays, NO_STRAYS if i else part.log.strays
        layers.append(
            writer.write(i, stack, part.but(log=part.log._replace(strays=old.joined(new))))
        )
    return layers
