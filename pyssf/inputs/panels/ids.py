"""The ids of some series, and how to find one."""

import re
import zlib
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyssf.inputs.numbers import Ints, plain_label

if TYPE_CHECKING:
    import pandas as pd


PLAIN = (str, int)
WHOLE_NUMBER = re.compile(r"\s*(-?)0*(\d+)(\.0*)?\s*", re.ASCII)


def spelling(key: object) -> str:
    """Spell an id alike in whatever type it comes: 7, 7.0 and "007" are "7"."""
    if type(key) is int:
        return str(key)
    if isinstance(key, tuple):
        return "\t".join(map(spelling, key))
    plain = plain_label(key)
    text = str(int(plain) if isinstance(plain, float) and plain.is_integer() else plain)
    number = WHOLE_NUMBER.fullmatch(text)
    return number[1] + number[2] if number else text.removesuffix(" 00:00:00")


def listed_ids(ids: object) -> list[Hashable]:
    """Read one id, or several."""
    return [*ids] if isinstance(ids, Iterable) and not isinstance(ids, str) else [ids]


def hashes_of(ids: Iterable[Hashable]) -> np.ndarray:
    """Return the CRC-32 of each id's spelling."""
    return np.array([zlib.crc32(spelling(key).encode(errors="replace")) for key in ids], np.uint32)


def _types(key: object) -> object:
    return tuple(map(_types, key)) if isinstance(key, tuple) else type(plain_label(key))


def _cast(key: object, kind: object) -> Hashable:
    """Give a number the type of other ids, as far as that loses nothing."""
    if isinstance(key, tuple) and isinstance(kind, tuple) and len(key) == len(kind):
        return tuple(map(_cast, key, kind))
    is_whole = WHOLE_NUMBER.fullmatch(text := spelling(key))
    if kind is str and _types(key) in (int, float):
        return text
    return kind(text) if kind in (int, float) and is_whole else key


class Ids(list[Hashable]):
    """A list that is never changed. An id also answers to its text, or to the number it spells."""

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {key if type(key) in PLAIN else plain_label(key): i for i, key in enumerate(self)}

    def position(self, key: object) -> int | None:
        """Find one id."""
        position = self._positions.get(key if type(key) in PLAIN else plain_label(key))
        if position is None and type(key) is tuple:
            position = self._positions.get(str(key))  # as older files hold it
        if position is None and self._kinds != {_types(key)}:
            alike = [i for i in self._spellings.get(spelling(key), ()) if self._differs(i, key)]
            exact = [i for i in alike if self[i] == spelling(key)]
            return (exact or alike)[0] if len(exact or alike) == 1 else None
        return position

    def _differs(self, i: int, key: object) -> bool:
        """Two texts that are not equal are two ids, whatever numbers they spell."""
        return _types(self[i]) != _types(key)

    @cached_property
    def _kinds(self) -> set[object]:
        return {type(key) if type(key) in PLAIN else _types(key) for key in self}

    @cached_property
    def _spellings(self) -> dict[str, list[int]]:
        positions = dict[str, list[int]]()
        for i, key in enumerate(self):
            positions.setdefault(spelling(key), []).append(i)
        return positions

    def are_like(self, keys: Iterable[Hashable]) -> bool:
        """Whether some keys and all ids have one plain type, so that none needs conforming."""
        return len(kinds := {*map(type, keys)} | self._kinds) == 1 and kinds <= {*PLAIN}

    def conformed(self, key: Hashable) -> Hashable:
        """Return the id that a key stands for; a new one gets the type of all the others."""
        if (position := self.position(key)) is not None:
            return self[position]
        return _cast(key, *self._kinds) if len(self._kinds) == 1 else key

    def admits(self, key: Hashable) -> bool:
        """Whether a new id can stand in one column with the others."""
        return len(self._kinds) != 1 or _types(key) in self._kinds

    def positions(self, ids: object, keeps_order: bool = False) -> Ints:
        """Find one id or several, and return their distinct positions, by default rising."""
        keys = [ids] if type(ids) is tuple and self.position(ids) is not None else listed_ids(ids)
        positions = [self.position(key) for key in keys]
        if None in positions:
            raise KeyError(f"there is no series {keys[positions.index(None)]!r}")
        distinct = np.array([*dict.fromkeys(positions)], np.intp)
        return distinct if keeps_order else np.sort(distinct)

    @cached_property
    def _levels(self) -> "list[pd.Index]":
        import pandas as pd

        widths = {len(key) if isinstance(key, tuple) else 0 for key in self}
        levels = zip(*self, strict=True) if len(widths) == 1 and widths != {0} else [self]
        return [pd.Index(list(level), tupleize_cols=False) for level in levels]

    def as_index(self, names: Sequence[Hashable]) -> "pd.Index":
        """Return a pandas index, with a level for each part if all ids are tuples of one length."""
        import pandas as pd

        if len(self._levels) == 1:
            return self._levels[0].rename(names[0])
        is_named = len(names) == len(self._levels)
        return pd.MultiIndex.from_arrays(self._levels, names=list(names) if is_named else None)

    def __reduce__(self) -> tuple[type["Ids"], tuple[list[Hashable]]]:
        return Ids, (list(self),)

    def take(self, which: Ints) -> "Ids":
        """Keep some ids, in this order."""
        return Ids(map(self.__getitem__, which.tolist()))
