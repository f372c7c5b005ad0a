"""What a call could not do, as counts that partitions add up and the caller is told once."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from pyssf._errors import DataWarning, warn
from pyssf.inputs.panels.rejections import Rejection

Example = tuple[Any, ...]  # an id and a reason, or nothing


def counted(count: int, noun: str) -> str:
    """Spell a count with its noun."""
    return f"{count:,} {noun}{'s' * (count != 1 and not noun.endswith('s'))}"


def told(example: Example) -> str:
    """Spell an example."""
    return "For {!r}, {}".format(*example)


class Troubles(NamedTuple):
    """Rows that were set aside and series that failed, each with an example."""

    n_taken: int = 0  # rows with a value
    n_rows: int = 0
    n_series: int = 0  # that have such rows
    first_row: Example = ()
    n_failed: int = 0
    first_failure: Example = ()

    @classmethod
    def of(
        cls,
        failures: Mapping[Hashable, str],
        rejections: Sequence[Rejection] = (),
        n_taken: int = 0,
    ) -> "Troubles":
        """Count the failures, which are by id, and the rejections."""
        first_row = next(((row.id, row.reason) for row in rejections), ())
        first_failure = next(iter(failures.items()), ())
        n_series = len({row.id for row in rejections})
        n_rows = len({row._replace(reason="") for row in rejections})  # as the log has them
        return cls(n_taken, n_rows, n_series, first_row, len(failures), first_failure)

    @classmethod
    def total(cls, parts: Iterable["Troubles"]) -> "Troubles":
        """Add up the counts, and keep the first examples."""
        columns = zip(cls(), *parts, strict=True)
        return cls._make(max(c, key=bool) if isinstance(c[0], tuple) else sum(c) for c in columns)

    def message(self, failed_how: str) -> str:
        """Say it all in one text, which is empty if all went well."""
        parts = []
        if self.n_rows:
            whose = f"{counted(self.n_rows, 'row')} of {counted(self.n_series, 'series')}"
            parts.append(f"set aside {whose}, as the log shows. {told(self.first_row)}")
        if self.n_failed:
            parts.append(
                f"{counted(self.n_failed, 'series')} {failed_how}. {told(self.first_failure)}"
            )
        return ". Also, ".join(parts)

    def warn(self, failed_how: str = "could not be fitted") -> None:
        """Tell the caller, if there is anything to tell."""
        if message := self.message(failed_how):
            warn(message, DataWarning)
