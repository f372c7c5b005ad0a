"""Write files whole or not at all, and say plainly why one cannot be read."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from pyssf._errors import SizeLimitError


class _WrongFormatError(ValueError):
    """A file of another kind, or from a later release."""


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a file that takes the path's place in one step, once it is complete."""
    if Path(path).is_char_device() or Path(path).is_fifo():  # which must stay what it is
        with open(path, "wb") as stream:
            yield stream
        return
    target = Path(path).resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        os.replace(temporary, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def check_version(record: Any, name: Any, kind: str, newest: int) -> None:
    """Raise unless a record is of this kind, in a version that this release reads."""
    if not isinstance(record, dict) or record.get("format") != kind:
        raise _WrongFormatError(f"{name} is not a saved {kind}")
    version = record.get("version")
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"its format version is {version!r}")
    if version > newest:
        raise _WrongFormatError(
            f"{name} has format version {version}, and needs a newer pyssf; this one reads "
            f"versions up to {newest}"
        )


@contextmanager
def reported_as_damaged(path: Any, *others: type[Exception]) -> Iterator[None]:
    """Turn whatever malformed content raises into one kind of error."""
    symptoms: tuple[type[Exception], ...]
    symptoms = (ValueError, LookupError, TypeError, AttributeError, OverflowError, *others)
    try:
        yield
    except (_WrongFormatError, SizeLimitError):
        raise
    except symptoms as error:
        raise ValueError(f"{path} is damaged, or was not saved by pyssf: {error}") from error
