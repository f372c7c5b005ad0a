"""JSON files with a version and a checksum."""

import hashlib
import json

from pyssf.storage.files import check_version, replacing
from pyssf.storage.matrices import Record
from pyssf.storage.places import Location


def checksum(record: Record) -> str:
    """Return 16 hex digits that depend on all of a record."""
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:16]


def with_checksum(record: Record) -> bytes:
    """Return the content of a record's file."""
    text = json.dumps(record | {"checksum": checksum(record)}, separators=(",", ":"))
    return f"{text}\n".encode()


def write_record(record: Record, path: Location) -> None:
    """Write a record with its checksum, atomically."""
    with replacing(path) as file:
        file.write(with_checksum(record))


def checked_record(content: bytes, name: object, kind: str, newest: int) -> Record:
    """Read a record of some kind, and make sure that it is whole."""
    record: Record = json.loads(content)
    check_version(record, name, kind, newest)
    if record.pop("checksum", None) != checksum(record):
        raise ValueError("its content does not match its checksum")
    return record
