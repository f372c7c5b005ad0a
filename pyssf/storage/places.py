"""Paths and URLs. A local file needs no more than the standard library."""

import io
import os
import re
from collections.abc import Mapping
from typing import Any, BinaryIO

from pyssf._extras import require

Location = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None
FileSystem = Any  # of fsspec

URL = re.compile(r"([a-zA-Z][\w+.-]+(?:::[\w+.-]+)*):(?://?)(.*)", re.DOTALL)  # Path drops a slash


def locate(location: Location, options: StorageOptions = None) -> tuple[FileSystem | None, str]:
    """Return the file system of a URL and the path in it; or None and a local path."""
    text = os.fspath(location)
    if not (url := URL.fullmatch(text)):
        return None, os.path.expanduser(text)
    fsspec = require("fsspec", "s3", "a URL")
    system, path = fsspec.url_to_fs(f"{url[1]}://{url[2]}", **(options or {}))
    return None if "file" in system.protocol else system, path


def open_to_read(system: FileSystem | None, path: str, in_parts: bool = False) -> BinaryIO:
    """Open a file. A remote one comes in one request, unless only parts of it are wanted."""
    if system is None:
        return open(path, "rb")
    system.invalidate_cache()
    file: BinaryIO
    file = system.open(path, cache_type="none") if in_parts else io.BytesIO(system.cat_file(path))
    return file
