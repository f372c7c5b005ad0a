"""A folder of numbered states, local or in an object store. docs/formats.md has its layout.

No file is ever changed. A writer adds its files, and then commits by creating the record of the
next state, which only one can do. Locally, writers also wait for a lock.
"""

import json
import os
import posixpath
import re
import stat
import uuid
from collections.abc import Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import BinaryIO

from pyssf._errors import warn
from pyssf._extras import require
from pyssf.engine.ensemble import Ensemble
from pyssf.storage import legacy
from pyssf.storage.files import check_version, copy_rights, replacing_in, reported_as_damaged, sync
from pyssf.storage.layers import MOST_NIGHTS, Layer, Stack, read_stack, write_layer
from pyssf.storage.matrices import Record
from pyssf.storage.places import Location, StorageOptions, locate, open_to_read
from pyssf.storage.records import checked_record, with_checksum

FORMAT, VERSION = "pyssf batch folder", 2
INDEX, LOCK, STATES = "batch.json", "writer.lock", "states"
KEPT_STATES = 7
LONGEST_WAIT = 3600  # seconds, for the lock
STATE_FILE, LAYER_FILE = re.compile(r"(\d{9})\.json"), re.compile(r"(\d{9})-\w{32}-\d+\.npz")
OLD_STATE = re.compile(r"state-[0-9a-f]{32}")


class OtherWriterError(FileExistsError):
    """Another writer has come first, or has not let go."""


@dataclass(frozen=True)
class State:
    """One whole state of a folder."""

    partitions: Sequence[Sequence[Layer]]
    settings: Record  # what its users must remember
    call: str = ""  # which made it
    number: int = 0
    previous: int | None = None  # the state that it was made from
    written: str = ""
    writer: str = ""


class StateFolder:
    """Reads and writes the states. It can be sent to the workers of a cluster."""

    def __init__(self, location: Location, options: StorageOptions = None) -> None:
        self.name, (self.remote, root) = os.fspath(location), locate(location, options)
        self.root = root.rstrip("/") if self.remote else os.path.abspath(root)
        self.system = self.remote or require("fsspec", "dask", "a folder").filesystem("file")

    def _path(self, *parts: str) -> str:
        return posixpath.join(self.root, *parts)

    def _names(self, *parts: str) -> list[str]:
        self.system.invalidate_cache()
        try:
            paths = self.system.ls(self._path(*parts), detail=False)
        except FileNotFoundError:
            return []
        return [posixpath.basename(path.rstrip("/")) for path in paths]

    def exists(self) -> bool:
        """Whether a batch has been stored here, or begun."""
        self.system.invalidate_cache()
        return bool(self.system.exists(self._path(INDEX)))

    def _index(self) -> Record:
        if not self.exists():
            raise FileNotFoundError(f"{self.name} holds no batch; fit makes one")
        content = self.system.cat_file(self._path(INDEX))
        with reported_as_damaged(f"{self.name}/{INDEX}"):
            index: Record = json.loads(content)
            check_version(index, self.name, FORMAT, VERSION)
        return index

    def _stored_numbers(self) -> list[int]:
        return sorted(int(m[1]) for m in map(STATE_FILE.fullmatch, self._names(STATES)) if m)

    def numbers(self) -> list[int]:
        """Return the numbers of the states that are kept, rising."""
        return [0] if self._index()["version"] < VERSION else self._stored_numbers()[-KEPT_STATES:]

    def state(self, number: int | None = None) -> State:
        """Read the record of a state; by default of the latest."""
        if (index := self._index())["version"] < VERSION:
            with reported_as_damaged(f"{self.name}/{INDEX}"):
                files, settings = legacy.read_folder_index(index, OLD_STATE)
            return State([[Layer(file, MOST_NIGHTS)] for file in files], settings, "fit")
        numbers = self._stored_numbers()[-KEPT_STATES:]
        if not numbers:
            raise FileNotFoundError(f"{self.name} holds no batch, since its fit did not finish")
        if number is not None and number not in numbers:
            raise ValueError(f"{self.name} keeps the states {numbers}, and not {number}")
        return self._read_state(numbers[-1] if number is None else number)

    def _read_state(self, number: int) -> State:
        content = self.system.cat_file(path := self._path(STATES, f"{number:09}.json"))
        with reported_as_damaged(path):
            record = checked_record(content, path, FORMAT, VERSION)
            partitions = [[Layer(*layer) for layer in layers] for layers in record["partitions"]]
            for layer in (layer for layers in partitions for layer in layers):
                if not re.fullmatch(r"[\w-]+/[\w-]+\.npz", layer.file):
                    raise ValueError(f"it names the file {layer.file!r}")
            del record["format"], record["version"]
            return replace(State(**record), partitions=partitions)

    def read(self, state: State, i: int, ids: Sequence[Hashable] | None = None) -> Stack:
        """Read one partition, or the blocks of it that hold some ids."""

        def open_file(name: str) -> BinaryIO:
            try:
                return open_to_read(self.remote, self._path(name), ids is not None)
            except FileNotFoundError:
                raise FileNotFoundError(
                    f"{self.name} has lost {name}, of its state {state.number}. It keeps only the "
                    f"last {KEPT_STATES} states, so a lazy table must be computed before that"
                ) from None

        return read_stack(state.partitions[i], open_file, ids)

    def _creating(self, name: str) -> AbstractContextManager[BinaryIO]:
        """Open a file that appears whole or not at all, with the rights of the index."""
        return replacing_in(self.remote, self._path(name), self._path(INDEX))

    def _put_if_absent(self, name: str, content: bytes) -> bool:
        """Create an object, and tell whether the store has let that happen."""
        try:
            self.system.pipe_file(self._path(name), content, mode="create")
        except OSError:  # stores word a failed condition in their own ways
            self.system.invalidate_cache()
            if not self.system.exists(self._path(name)):
                raise
            return False
        return True

    def _create_state(self, state: State) -> bool:
        """Write the record of a state, unless another writer has. Tells whether it is this one."""
        name = f"{STATES}/{state.number:09}.json"
        content = with_checksum({"format": FORMAT, "version": VERSION, **vars(state)})
        if self.remote:
            self._put_if_absent(name, content)  # which a repeated request may have done already
        elif not self.system.exists(self._path(name)):
            sync(self._path(STATES))
            with self._creating(name) as file:
                file.write(content)
            sync(self._path(STATES))
        is_stale = self._stored_numbers()[-1] >= state.number + KEPT_STATES  # it had been pruned
        return not is_stale and self._read_state(state.number).writer == state.writer

    def _prepare(self, first: State | None) -> None:
        """Lay the folder out for numbered states. A folder of version 1 brings its own as 0."""
        if not self.remote and not os.path.isdir(self._path(STATES)):
            os.mkdir(self._path(STATES))
            copy_rights(self.root, self._path(STATES))
        if first:
            self._create_state(first)
        content = json.dumps({"format": FORMAT, "version": VERSION, "state": STATES}).encode()
        with self._creating(INDEX) as file:
            file.write(content)
        if self.remote and self._put_if_absent(INDEX, content):
            warn(f"{self.name} ignores conditional writes; run one writer at a time", UserWarning)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        if self.remote:
            yield
            return
        filelock, path = require("filelock", "dask", "writing to a folder"), self._path(LOCK)
        os.makedirs(self.root, exist_ok=True)
        mode = {"mode": stat.S_IMODE(os.stat(self._path(INDEX)).st_mode)} if self.exists() else {}
        try:
            held = filelock.FileLock(path, **mode).acquire(LONGEST_WAIT)
        except filelock.Timeout:
            raise OtherWriterError(f"another writer has held {self.name} for an hour") from None
        with held:
            if mode:
                copy_rights(self._path(INDEX), path)
            yield

    @contextmanager
    def writing(self, may_be_new: bool = False) -> Iterator["Writer"]:
        """Yield the maker of the next state. Whatever it does not commit is removed."""
        if not may_be_new:
            self.state()
        with self._locked():
            if not self.exists() or self._index()["version"] < VERSION:
                self._prepare(self.state() if self.exists() else None)
            current = self.state() if self._stored_numbers() else State([], {})
            writer = Writer(self, current, uuid.uuid4().hex)
            try:
                yield writer
            finally:
                with suppress(OSError, ValueError):  # the next writer will try again
                    self._prune(writer)

    def _prune(self, writer: "Writer") -> None:
        """Remove the oldest states, and the files that no state has or is about to get."""
        names = self._names(STATES)
        numbers = sorted(int(match[1]) for match in map(STATE_FILE.fullmatch, names) if match)
        kept = map(self._read_state, numbers[-KEPT_STATES:])
        used = {layer.file for state in kept for layers in state.partitions for layer in layers}
        latest, waste = max(numbers, default=0), [f"{n:09}.json" for n in numbers[:-KEPT_STATES]]
        for name in names:
            is_mine = writer.token in name and not writer.is_in_doubt
            is_late = (match := LAYER_FILE.fullmatch(name)) and (int(match[1]) <= latest or is_mine)
            if (is_late and f"{STATES}/{name}" not in used) or name.endswith(".tmp"):
                waste.append(name)
        for name in waste:
            with suppress(FileNotFoundError):
                self.system.rm_file(self._path(STATES, name))
        folders = {file.partition("/")[0] for file in used}
        for name in self._names():
            if OLD_STATE.fullmatch(name) and name not in folders:
                self.system.rm(self._path(name), recursive=True)


@dataclass
class Writer:
    """Makes the state after the `current` one. Workers may write its partitions."""

    folder: StateFolder
    current: State
    token: str
    is_in_doubt: bool = False  # a commit has been sent, and may yet arrive

    def write(self, i: int, old: Stack | None, new: Ensemble) -> list[Layer]:
        """Write a partition, as far as it differs from one that was read. Returns its layers."""
        name = f"{STATES}/{self.current.number + 1:09}-{self.token}-{i}.npz"
        with self.folder._creating(name) as file:
            return write_layer(old, new, name, file)

    def commit(self, state: State) -> None:
        """Make a state the latest, or raise if another writer has come first."""
        now, self.is_in_doubt = datetime.now(UTC).isoformat(timespec="seconds"), True
        state = replace(state, number=self.current.number + 1, written=now, writer=self.token)
        if not self.folder._create_state(state):
            raise OtherWriterError(
                f"another writer has changed {self.folder.name} meanwhile, so this call has "
                "changed nothing. Repeat it"
            )

    def commit_change(
        self, call: str, partitions: Sequence[Sequence[Layer]], **settings: object
    ) -> None:
        """Commit the result of a call. The settings that are not given stay, unless it is a fit."""
        current = self.current
        kept = {} if call == "fit" else current.settings
        previous = current.number if current.partitions else None
        self.commit(State(partitions, kept | settings, call, previous=previous))

    def roll_back(self, number: int | None) -> None:
        """Commit an earlier state again; by default the one that the current one was made from."""
        if number is None and (number := self.current.previous) is None:
            raise ValueError(f"{self.folder.name} has no earlier state")
        self.commit(replace(self.folder.state(number), call=f"rollback to {number}"))
