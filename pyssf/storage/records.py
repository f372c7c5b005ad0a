"""JSON files with a version and a checksum."""

import hashlib
import json
import os
from pathlib import Path

from pyssf.storage.files import check_version, replacing
from pyssf.storage.matrices import Record


def checksum(record: Record) -> str:
    """Return 16 hex digits that depend on all of a record."""
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:16]


def write_record(record: Record, path: str | os.PathLike[str]) -> None:
    """Write a record with its checksum, atomically."""
    text = json.dumps(record | {"checksum": checksum(record)}, separators=(",", ":")) + "\n"
    with replacing(path) as file:
        file.write(text.encode())


def read_record(path: str | os.PathLike[str], kind: str, newest: int) -> Record:
    """Read a record of some kind, and make sure that it is whole."""
    record: Record = json.loads(Path(path).read_bytes())
    check_version(record, path, kind, newest)
    if record.pop("checksum", None) != checksum(record):
        raise ValueError("its content does not match its checksum")
    return record
