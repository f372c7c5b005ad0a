"""Write files whole or not at all, and say plainly why a file cannot be read."""

import errno
import io
import os
import re
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

from pyssf._errors import SizeLimitError
from pyssf.storage.places import FileSystem, Location, StorageOptions, locate

if sys.platform != "win32":
    import fcntl

ACCESS_LIST = "system.posix_acl_access"
LOCKS_OUT = "a new file in its place would lock its owner or its group out; use another name"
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


def copy_rights(source: Location, target: Location) -> bool:
    """Give a file the owner, group, access list and mode of another, as far as that is allowed.

    Only root may give a file away. Tells whether the others keep their access all the same.
    """
    old, new = os.stat(source), os.stat(target)
    for owner in (old.st_uid, -1) if (old.st_uid, old.st_gid) != (new.st_uid, new.st_gid) else ():
        with suppress(OSError):
            os.chown(target, owner, old.st_gid)
            new = os.stat(target)
            break
    with suppress(OSError, AttributeError):  # the file system or the platform has no such lists
        if ACCESS_LIST in os.listxattr(source):
            os.setxattr(target, ACCESS_LIST, os.getxattr(source, ACCESS_LIST))
        else:
            os.removexattr(target, ACCESS_LIST)  # inherited from the folder
    with suppress(PermissionError):  # the file is another's, or its file system has no modes
        os.chmod(target, stat.S_IMODE(old.st_mode))
    owner, group, others = (old.st_mode >> shift & 0o6 for shift in (6, 3, 0))
    keeps_group = new.st_gid == old.st_gid or group == others
    return keeps_group and (new.st_uid == old.st_uid or owner & ~group == 0)


def sync(folder: str) -> None:
    """Put the names in a folder on the disk, where the platform can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _holds(descriptor: int, path: Path, is_mine: bool) -> bool:
    """Lock an open file, and tell whether it is still the one at its path."""
    if sys.platform != "win32":  # where an open file cannot be removed anyway
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return is_mine and not isinstance(error, BlockingIOError)  # else there are no locks
    with suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(descriptor), path.stat())
    return False


def _temporary_beside(target: Path, mode: int) -> tuple[BinaryIO, Path]:
    """Create a locked file. It takes the name, and so the place, of one that a killed save left."""
    for number in count():
        path = target.with_name(f".{target.name[:200]}.{number}.tmp")
        with suppress(OSError):
            if sys.platform == "win32":
                path.unlink()
            with open(path, "rb") as abandoned:
                if _holds(abandoned.fileno(), path, False):
                    path.unlink()
        with suppress(FileExistsError):
            file = open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
            if _holds(file.fileno(), path, True):
                break
            file.close()
    return file, path


def _replace(source: Path, target: Path) -> None:
    """Rename a file over another. Windows refuses that while a reader holds the old one."""
    for pause in PAUSES:
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    return os.replace(source, target)


def replacing(path: Location, options: StorageOptions = None) -> AbstractContextManager[BinaryIO]:
    """Open a file that takes the place of a path or a URL in one step, once it is complete."""
    return replacing_in(*locate(path, options))


@contextmanager
def replacing_in(
    system: FileSystem | None, place: str, like: str | None = None
) -> Iterator[BinaryIO]:
    """Yield a file that takes a place in a file system; None stands for the local one.

    It keeps the old file's rights, or else takes those of `like`. An object is sent in one piece.
    Devices, pipes and open descriptors are written to as they are.
    """
    descriptor = None if system else _open_descriptor(place)
    if system or descriptor is not None or Path(place).is_char_device() or Path(place).is_fifo():
        yield (buffer := io.BytesIO())
        if system:
            system.pipe_file(place, buffer.getvalue())
            return
        with open(place if descriptor is None else os.dup(descriptor), "wb") as stream:
            stream.write(buffer.getbuffer())
        return
    try:
        with _replacing_locally(Path(place).resolve(), like) as file:
            yield file
    except OSError as error:
        if error.errno is None:
            raise
        raise type(error)(error.errno, error.strerror, place) from None


@contextmanager
def _replacing_locally(target: Path, like: Location | None) -> Iterator[BinaryIO]:
    is_old = target.exists()
    model = target if is_old else like if like and os.path.exists(like) else None
    if is_old and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    file, temporary = _temporary_beside(target, 0o600 if model else 0o666)
    with file:
        try:
            yield file
            if model and not copy_rights(model, temporary) and is_old:
                raise PermissionError(errno.EPERM, LOCKS_OUT)
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # elsewhere the lock lasts until the name is gone
                file.close()
            _replace(temporary, target)
        except BaseException:
            if sys.platform == "win32":
                file.close()
            temporary.unlink(missing_ok=True)
            raise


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
