"""A partition of a folder: a batch file, and files of the changes since.

A new file of changes absorbs those before it that cover no more nights, as a binary counter
carries. So few files are read, and a row is written only a few times.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, ExitStack
from itertools import zip_longest
from typing import BinaryIO, NamedTuple

from pyssf.engine.ensemble import Ensemble
from pyssf.engine.filtering import settle
from pyssf.storage import archive
from pyssf.storage.changes import has_other_estimates, to_changes, with_changes
from pyssf.storage.schema import Shared

MOST_NIGHTS = 64  # after which the batch file is written again, with fresh checkpoints


class Layer(NamedTuple):
    """A file, and the number of nights whose changes it holds; 0 for the batch file."""

    file: str
    nights: int


class Stack(NamedTuple):
    """A partition as it was read: its blocks of series after each of its layers."""

    layers: Sequence[Layer]
    blocks: list[list[Ensemble]]
    block_size: int

    def ensemble(self) -> Ensemble:
        """Return the series as they are now."""
        return archive.joined(self.blocks[-1])


def read_stack(
    layers: Sequence[Layer],
    open_file: Callable[[str], AbstractContextManager[BinaryIO]],
    ids: Sequence[Hashable] | None = None,
) -> Stack:
    """Read a partition, or only the blocks that hold some ids."""
    with ExitStack() as stack:
        # All files are opened first, so that a writer who prunes them meanwhile does no harm.
        files = [stack.enter_context(open_file(layer.file)) for layer in layers]
        shared: Shared = {}
        levels, numbers, blocks = list[list[Ensemble]](), list[int](), dict[int, Ensemble]()
        if len(files) > 1:
            with archive.opened(files[-1], layers[-1].file) as newest:
                numbers = newest.holding(ids)
        for file, layer in zip(files, layers, strict=True):
            with archive.opened(file, layer.file) as stored:
                for number in (n for n in numbers or stored.holding(ids) if n < stored.count):
                    if levels:
                        blocks[number] = with_changes(
                            blocks.get(number), stored.arrays(number), shared
                        )
                    else:
                        blocks[number] = stored.ensemble(number, shared)
            levels.append([*blocks.values()])
    return Stack(layers, levels, stored.size)


def _keeps_its_series(old: Stack, new: Ensemble) -> bool:
    ids = [key for block in old.blocks[-1] for key in block.catalog.ids]
    return new.catalog.ids[: len(ids)] == ids


def write_layer(old: Stack | None, new: Ensemble, name: str, file: BinaryIO) -> list[Layer]:
    """Write what makes a partition the new ensemble. Returns its layers from now on."""
    kept, nights = [] if old is None else list(old.layers), 1
    while len(kept) > 1 and kept[-1].nights <= nights:
        nights += kept.pop().nights
    if old is not None and nights + kept[0].nights < MOST_NIGHTS and _keeps_its_series(old, new):
        blocks = archive.blocks_of(new, old.block_size)
        pairs = list(zip_longest(old.blocks[len(kept) - 1], blocks))
        n_alike = sum((~has_other_estimates(a, b)).sum() for a, b in pairs if a is not None)
        if 2 * n_alike > len(new.lengths):
            changes = (to_changes(*pair) for pair in pairs)
            archive.write_blocks(changes, new.catalog.ids, old.block_size, file, True)
            return [*kept, Layer(name, nights)]
    settle(new, 1)
    archive.write(new, file)
    return [Layer(name, 0)]
