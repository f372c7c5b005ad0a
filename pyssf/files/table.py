"""Named columns: what every layout is brought to."""

from dataclasses import dataclass, replace

from pyssf.files.cells import Column
from pyssf.files.reading import listed
from pyssf.inputs.numbers import Ints


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns. If each row is a series, its values are the numbers, at the times `across`.

    `across` is empty if the columns have no times.
    """

    names: list[str]
    kinds: list[str]
    columns: list[Column]
    lines: Ints
    across: Column | None = None
    header_line: int = 0

    def __len__(self) -> int:
        return len(self.lines)

    def position(self, flag: str, name: str) -> int:
        """Find the column that a flag names."""
        for names in (self.names, [header.lower() for header in self.names]):
            for wanted in (name, name.lower()):
                if names.count(wanted) == 1:
                    return names.index(wanted)
        if name.isdecimal() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        raise ValueError(
            f"{flag} {name} is not one of the columns: "
            f"{listed(map(self.called, range(len(self.names))))}"
        )

    def called(self, j: int) -> str:
        """Name a column as a flag can: by its number, if it has no name."""
        return self.names[j] or str(j + 1)

    def keeping(self, positions: list[int]) -> "Table":
        """Keep some columns."""
        return replace(
            self,
            names=[self.names[j] for j in positions],
            kinds=[self.kinds[j] for j in positions],
            columns=[self.columns[j] for j in positions],
        )

    def without(self, *positions: int) -> "Table":
        """Drop some columns."""
        return self.keeping([j for j in range(len(self.names)) if j not in positions])

    def take(self, rows: Ints | slice) -> "Table":
        """Keep some rows."""
        return replace(
            self, columns=[column.take(rows) for column in self.columns], lines=self.lines[rows]
        )
