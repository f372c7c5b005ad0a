"""The ids of some series, and how to find one."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyssf.inputs.numbers import Ints, plain_label

if TYPE_CHECKING:
    import pandas as pd


class Ids(list[Hashable]):
    """A list that is never changed. An id also answers to its text, as older files hold it."""

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {key if type(key) is str else plain_label(key): i for i, key in enumerate(self)}

    def position(self, key: object) -> int | None:
        """Find one id."""
        position = self._positions.get(key if type(key) is str else plain_label(key))
        if position is None and type(key) is tuple:
            return self._positions.get(str(key))
        return position

    def positions(self, ids: object) -> Ints:
        """Find one id or several, and return their distinct positions, rising."""
        keys = [ids]
        if isinstance(ids, Iterable) and not isinstance(ids, str):
            keys = keys if type(ids) is tuple and self.position(ids) is not None else [*ids]
        positions = [self.position(key) for key in keys]
        if None in positions:
            raise KeyError(f"there is no series {keys[positions.index(None)]!r}")
        return np.unique(np.array(positions, np.intp))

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
