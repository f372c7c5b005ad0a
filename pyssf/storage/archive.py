"""NumPy archives without pickles, and the way from their arrays to an ensemble."""

import json
import math
import os
import threading
import zipfile
import zlib

import numpy as np

from pyssf._limits import check_bytes
from pyssf.engine.ensemble import Ensemble
from pyssf.storage import legacy
from pyssf.storage.files import check_version, replacing, reported_as_damaged
from pyssf.storage.schema import FORMAT, VERSION, Arrays, from_arrays

SIGNATURE = b"PK"
_PARSING = threading.Lock()  # Python 3.11.5 to 3.11.7 fail if two threads parse literals at once


def write(arrays: Arrays, path: str | os.PathLike[str]) -> None:
    """Write an archive, atomically. Only the header is text, and worth compressing."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            item = zipfile.ZipInfo(f"{name}.npy")
            item.compress_type = zipfile.ZIP_DEFLATED if name == "header" else zipfile.ZIP_STORED
            item.file_size = array.nbytes  # from which zipfile tells whether it needs ZIP64
            with archive.open(item, "w") as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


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


def read(path: str | os.PathLike[str]) -> tuple[Ensemble, bool]:
    """Read an archive, whose checksums the zip format holds. Also tells whether it is one fit."""
    symptoms = zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError  # a seek gone astray
    with open(path, "rb") as file, reported_as_damaged(path, *symptoms):
        with zipfile.ZipFile(file) as archive:
            items = archive.infolist()
            check_bytes(sum(item.file_size for item in items), f"reading {path}")
            arrays = {i.filename.removesuffix(".npy"): _read_array(archive, i) for i in items}
        return _opened(arrays, path)


def _opened(arrays: Arrays, name: object) -> tuple[Ensemble, bool]:
    header = json.loads(arrays["header"].tobytes())
    check_version(header, name, FORMAT, VERSION)
    if header["version"] < VERSION:
        return legacy.read_batch(header, arrays), False
    return from_arrays(header, arrays), header["is_fit"]


def ensemble_of(state: Arrays, name: str) -> Ensemble:
    """Read the state of a pickle."""
    return _opened(state, name)[0] if "header" in state else legacy.read_pickled_fit(state)
