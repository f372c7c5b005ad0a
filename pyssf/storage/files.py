"""Write files whole or not at all, and say plainly why a file cannot be read."""

import io
import os
import re
import shutil
import stat
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from pyssf._errors import SizeLimitError

ACCESS_LIST = "system.posix_acl_access"
MOST_LINKS = 40
PAUSES = tuple(0.01 * 2**k for k in range(9)) if os.name == "nt" else ()  # five seconds in all


class _WrongFormatError(ValueError):
    """A file of another kind, or from a later release."""


def _open_descriptor(path: str | os.PathLike[str]) -> int | None:
    """Find the descriptor that a path such as /dev/stdout stands for."""
    name = os.path.abspath(path)
    for _ in range(MOST_LINKS):
        folder, last = os.path.split(name)
        if last.isdecimal() and re.fullmatch(r"/dev/fd|/proc/\d+/fd", os.path.realpath(folder)):
            return int(last)
        if not os.path.islink(name):
            break
        name = os.path.join(folder, os.readlink(name))
    return None


def _copy_rights(source: Path, descriptor: int) -> bool:
    """Give a new file the owner, the access list and the mode of an old one, if that is allowed."""
    old, new = source.stat(), os.fstat(descriptor)
    try:
        if (old.st_uid, old.st_gid) != (new.st_uid, new.st_gid):
            os.fchown(descriptor, old.st_uid, old.st_gid)
    except OSError:
        return False
    if hasattr(os, "listxattr"):
        with suppress(OSError):  # the file system has no such lists
            if ACCESS_LIST in os.listxattr(source):
                os.setxattr(descriptor, ACCESS_LIST, os.getxattr(source, ACCESS_LIST))
            else:
                os.removexattr(descriptor, ACCESS_LIST)  # inherited from the folder
    if hasattr(os, "fchmod"):
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
    return True


def _replace(source: Path, target: Path) -> None:
    """Rename a file over another. Windows refuses that while a reader holds the old one."""
    for pause in PAUSES:
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    return os.replace(source, target)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a file that takes the path's place in one step, once it is complete.

    It keeps the old file's owner and rights. Where only writing in place can do that, the complete
    content is copied in. Devices, pipes and open descriptors are written to as they are.
    """
    descriptor = _open_descriptor(path)
    if descriptor is not None or Path(path).is_char_device() or Path(path).is_fifo():
        yield (buffer := io.BytesIO())
        with open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
            stream.write(buffer.getbuffer())
        return
    target = Path(path).resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    mode = 0o600 if target.exists() else 0o666
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            may_replace = not target.exists() or _copy_rights(target, file.fileno())
        if may_replace:
            _replace(temporary, target)
        else:
            shutil.copyfile(temporary, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def check_version(record: object, name: object, kind: str, newest: int) -> None:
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
def reported_as_damaged(path: object, *others: type[Exception]) -> Iterator[None]:
    """Turn whatever malformed content raises into one kind of error."""
    symptoms: tuple[type[Exception], ...]
    symptoms = (ValueError, LookupError, TypeError, AttributeError, OverflowError, *others)
    try:
        yield
    except (_WrongFormatError, SizeLimitError):
        raise
    except symptoms as error:
        raise ValueError(f"{path} is damaged, or was not saved by pyssf: {error}") from error
