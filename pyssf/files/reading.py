"""The user's options for reading a file, and the notes that reading it gives back."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

MOST_NAMED = 10  # lines or columns in a message


@dataclass(frozen=True)
class Reading:
    """The flags of the command line, by their names there. `notes` collects every guess."""

    encoding: str | None = None
    sheet: str | None = None
    delimiter: str | None = None
    skip: Sequence[range] = ()  # lines, from 1
    header: int | None = None
    series_in_rows: bool = False
    time: str | None = None
    id: Sequence[str] = ()
    value: Sequence[str] = ()
    regressor: Sequence[str] = ()
    decimal: str | None = None
    missing: Sequence[str] = ()
    dayfirst: bool | None = None
    date_format: str | None = None
    timezone: str | None = None
    frequency: str | None = None
    aggregate: Literal["sum", "mean", "last"] | None = None
    absent: Literal["missing", "zero"] | None = None
    notes: list[str] = field(default_factory=list)

    def note(self, message: str) -> None:
        """Report a guess, once."""
        if message not in self.notes:
            self.notes.append(message)

    def left_out(self, lines: Iterable[int], reason: str = "not data") -> None:
        """Report lines that were not used, if there are any."""
        if named := listed(lines):
            self.note(f"left out as {reason}: line{'s' * (',' in named)} {named}")

    def unused(self, names: Iterable[str]) -> None:
        """Report columns that were not used, if there are any."""
        if named := listed(filter(None, names)):
            self.note(f"these columns were not used: {named}")


def listed(items: Iterable[object]) -> str:
    """List the first few items for a message."""
    first = [str(item) for item, _ in zip(items, range(MOST_NAMED + 1), strict=False)]
    return ", ".join([*first[:MOST_NAMED], "..."] if first[MOST_NAMED:] else first)
