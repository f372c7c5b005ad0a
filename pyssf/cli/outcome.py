"""What a command has to show and to say."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

SUCCESS, FAILURE, PARTIAL_FAILURE, BUSY, INTERRUPTED = 0, 1, 3, 4, 130


@dataclass
class Outcome:
    """Filled in as a command runs, so that its notes are there even if it fails."""

    notes: list[str] = field(default_factory=list)
    failures: dict[Hashable, str] = field(default_factory=dict)  # by series
    count: int = 0  # of all series
    troubles: list[str] = field(default_factory=list)  # which did not stop it
    table: "pd.DataFrame | None" = None
    draw: "Callable[[], Figure] | None" = None

    def errors(self) -> list[str]:
        """Name what went wrong."""
        errors = [f"{name}: {reason}" for name, reason in self.failures.items()]
        return errors + self.troubles

    def status(self) -> int:
        """Return the exit status."""
        if self.failures and len(self.failures) == self.count:
            return FAILURE
        return PARTIAL_FAILURE if self.failures or self.troubles else SUCCESS
