"""NumPy archives without pickles, and the way from their arrays to an ensemble.

A large batch is an archive of archives, one for each block of series, which can be read alone.
"""

import io
import json
import math
import threading
import zipfile
import zlib
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np

from pyssf._limits import check_bytes
from pyssf.engine.ensemble import Ensemble
from pyssf.engine.events import NO_STRAYS
from pyssf.inputs.panels.ids import hashes_of
from pyssf.storage import legacy
from pyssf.storage.files import check_version, reported_as_damaged
from pyssf.storage.schema import (
    FORMAT,
    VERSION,
    Arrays,
    Shared,
    as_header,
    from_arrays,
    to_arrays,
)

SIGNATURE = b"PK"
MOST_IN_A_BLOCK, FEWEST_IN_A_BLOCK, BYTES_IN_A_BLOCK = 1024, 16, 2**22  # series, and their rows
_PARSING = threading.Lock()  # Python 3.11.5 to 3.11.7 fail if two threads parse literals at once


def _put(archive: zipfile.ZipFile, arrays: Arrays, is_compressed: bool) -> None:
    for name, array in arrays.items():
        item = zipfile.ZipInfo(f"{name}.npy")
        if is_compressed or name == "header":  # which is text
            item.compress_type, item._compresslevel = zipfile.ZIP_DEFLATED, 1  # type: ignore[attr-defined]
        item.file_size = array.nbytes  # from which zipfile tells whether it needs ZIP64
        with archive.open(item, "w") as member:
            np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


def write_arrays(arrays: Arrays, file: BinaryIO, is_compressed: bool = False) -> None:
    """Write an archive."""
    with zipfile.ZipFile(file, "w") as archive:
        _put(archive, arrays, is_compressed)


def write_blocks(
    blocks: Iterable[Arrays],
    ids: Sequence[Hashable],
    size: int,
    file: BinaryIO,
    is_compressed: bool,
) -> None:
    """Write the arrays of each block of `size` series, and a directory of their ids."""
    header = as_header({"format": FORMAT, "version": VERSION, "block_size": size})
    with zipfile.ZipFile(file, "w") as archive:
        _put(archive, {"header": header, "directory": hashes_of(ids)}, False)
        for number, arrays in enumerate(blocks):
            write_arrays(arrays, buffer := io.BytesIO(), is_compressed)
            archive.writestr(zipfile.ZipInfo(f"block_{number}.npz"), buffer.getbuffer())


def blocks_of(ensemble: Ensemble, size: int) -> Iterator[Ensemble]:
    """Yield runs of so many series. The first has the rows that belong to no series."""
    k = len(ensemble.lengths)
    for first in range(0, max(k, 1), size):
        block = ensemble if k <= size else ensemble.take(np.arange(first, min(first + size, k)))
        yield block.but(log=block.log._replace(strays=NO_STRAYS)) if first else block


def write(ensemble: Ensemble, file: BinaryIO, is_fit: bool = False) -> None:
    """Write an ensemble, in blocks if it is large."""
    k, rows = len(ensemble.lengths), ensemble.history.rows
    size = FEWEST_IN_A_BLOCK
    if k > size:
        fitting = BYTES_IN_A_BLOCK * k // (8 * rows.width * int(rows.lengths.sum()))
        size = min(max(fitting, size), MOST_IN_A_BLOCK)
    if k <= size:
        write_arrays(to_arrays(ensemble, is_fit), file)
    else:
        write_blocks(
            map(to_arrays, blocks_of(ensemble, size)), ensemble.catalog.ids, size, file, False
        )


def _read_array(archive: zipfile.ZipFile, item: zipfile.ZipInfo) -> np.ndarray:
    """Read one array. `np.load` would first allocate whatever its header claims."""
    with archive.open(item) as file:
        np.lib.format.read_magic(file)
        with _PARSING:
            shape, is_by_columns, dtype = np.lib.format.read_array_header_1_0(file)
        content = file.read()
    if math.prod(shape) * max(dtype.itemsize, 1) != len(content):
        raise ValueError(f"{item.filename} claims the shape {shape}, and holds another")
    return np.frombuffer(content, dtype).reshape(shape, order="F" if is_by_columns else "C")


def _read_arrays(archive: zipfile.ZipFile, name: object) -> Arrays:
    items = [item for item in archive.infolist() if not item.filename.endswith(".npz")]
    check_bytes(sum(item.file_size for item in items), f"reading {name}")
    return {item.filename.removesuffix(".npy"): _read_array(archive, item) for item in items}


class Blocks:
    """An open archive, as blocks of `size` series. A small one is its own single block."""

    def __init__(self, archive: zipfile.ZipFile, name: object) -> None:
        self._archive, self._name, self._arrays = archive, name, _read_arrays(archive, name)
        self.header = json.loads(self._arrays["header"].tobytes())
        check_version(self.header, name, FORMAT, VERSION)
        self._directory = self._arrays.get("directory")
        self.size = int(
            self.header.get("block_size") or max(len(self.header["ids"]), MOST_IN_A_BLOCK)
        )
        self.count = 1 if self._directory is None else max(-(-len(self._directory) // self.size), 1)

    def holding(self, ids: Sequence[Hashable] | None) -> list[int]:
        """Return the numbers of the blocks that may hold some ids, or of all; at least one."""
        if ids is None or self._directory is None:
            check_bytes(sum(i.file_size for i in self._archive.infolist()), f"reading {self._name}")
            return list(range(self.count))
        positions = np.flatnonzero(np.isin(self._directory, hashes_of(ids)))
        return np.unique(positions // self.size).tolist() or [0]

    def arrays(self, number: int) -> Arrays:
        """Read one block."""
        if self._directory is None:
            return self._arrays
        item = self._archive.getinfo(f"block_{number}.npz")
        check_bytes(item.file_size, f"reading {self._name}")
        with zipfile.ZipFile(io.BytesIO(self._archive.read(item))) as block:
            return _read_arrays(block, self._name)

    def ensemble(self, number: int, shared: Shared) -> Ensemble:
        """Read one block of a batch."""
        return _opened(self.arrays(number), self._name, shared)


@contextmanager
def opened(file: BinaryIO, name: object) -> Iterator[Blocks]:
    """Open an archive, whose checksums the zip format holds. What goes wrong counts as damage."""
    symptoms = zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError  # a seek gone astray
    with reported_as_damaged(name, *symptoms), zipfile.ZipFile(file) as archive:
        if archive.infolist()[0].header_offset:  # zipfile has found the end of a block instead
            raise ValueError("its end is missing")
        yield Blocks(archive, name)


def joined(blocks: Sequence[Ensemble]) -> Ensemble:
    """Put blocks together again."""
    return blocks[0] if len(blocks) == 1 else Ensemble.concat(blocks)


def read(file: BinaryIO, name: object, ids: Sequence[Hashable] | None) -> tuple[Ensemble, bool]:
    """Read the blocks that hold some ids, or all. Also tells whether the file is one fit."""
    with opened(file, name) as blocks:
        shared: Shared = {}
        ensemble = joined([blocks.ensemble(number, shared) for number in blocks.holding(ids)])
        return ensemble, bool(blocks.header.get("is_fit"))


def _opened(arrays: Arrays, name: object, shared: Shared) -> Ensemble:
    header = json.loads(arrays["header"].tobytes())
    check_version(header, name, FORMAT, VERSION)
    if header["version"] < VERSION:
        return legacy.read_batch(header, arrays)
    return from_arrays(header, arrays, shared)


def ensemble_of(state: Arrays, name: str) -> Ensemble:
    """Read the state of a pickle."""
    return _opened(state, name, {}) if "header" in state else legacy.read_pickled_fit(state)
