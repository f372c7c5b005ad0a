"""How a member of an average sees y, and how its forecasts become those of y again."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyssf.inputs.numbers import Floats, Ints
from pyssf.inputs.observations import Labels
from pyssf.results.pattern import Pattern, Season

NO_PATTERN = Pattern()


def positive_logs(y: Floats) -> Floats:
    """Take a value that has no log for missing."""
    return np.asarray(np.log(np.where(y > 0, y, np.nan)))


@dataclass(frozen=True, eq=False)
class View:
    """All but the logs, which are the candidate's. The default leaves y as it is."""

    is_nonnegative: bool = False
    keeps_floor: bool = False  # even after a negative value
    bends: bool = False  # a model in logs goes on linearly, well above the record of y
    shift: float = 0.0  # a model in logs sees those of y + shift; all members share it
    ignored: tuple[int, ...] = ()  # rows of the sample that count as missing
    first_seen: int = 0  # so do the rows before this one
    first_predicted: int = 0  # earlier rows are left to the members that have seen more
    pattern: Pattern = NO_PATTERN  # taken from y or its log; for counts, the log of a divisor
    closures: Pattern = NO_PATTERN  # -inf at times that are always zero, and NaN if never seen
    hides_closures: bool = False  # they count as missing
    step: float = 0.0  # in seconds, if patterns follow the clock; else they follow the rows
    inflation: float = 1.0  # of variances, for the error of the pattern
    # For counts and intermittent amounts, whose variance is in proportion to their mean:
    unit: float = 0.0  # the size of one sale; 0 for any other series
    is_whole: bool = False
    usual_mean: float = 0.0  # to which the model's variance belongs
    least_mean: float = 0.0
    least_ratio: float = 0.0  # times whose divisor is smaller count as missing

    @property
    def has_times(self) -> bool:
        """Whether it depends on the time."""
        return bool(self.pattern or self.closures)

    @property
    def changes_y(self) -> bool:
        """Whether `seen` does more than take logs."""
        hides = self.ignored or self.first_seen or self.hides_closures
        return bool(hides or self.pattern or self.shift)

    @property
    def changes_forecasts(self) -> bool:
        """Whether `restored` does anything."""
        return bool(self.has_times or self.unit or self.inflation != 1)

    def heeding(self, rows: Ints) -> "View":
        """Stop ignoring some rows, which have been revised."""
        ignored = tuple(row for row in self.ignored if row not in rows)
        return self if ignored == self.ignored else replace(self, ignored=ignored)

    def times(self, labels: Labels, first_row: int, count: int) -> Floats:
        """Return the times of some rows, which have these labels, as patterns take them."""
        if not self.step:
            return np.arange(first_row, first_row + count, dtype=float)
        from pyssf.inputs.seasons import clock_times

        return clock_times(labels, self.step)[:count]

    def kept(self, y: Floats, labels: Labels, first_row: int = 0) -> Floats:
        """Return the values that count, (n,), with NaN for the others."""
        if not (self.ignored or self.first_seen > first_row or self.hides_closures):
            return y
        y = y.copy()
        y[: max(self.first_seen - first_row, 0)] = np.nan
        y[[row - first_row for row in self.ignored if 0 <= row - first_row < len(y)]] = np.nan
        if self.hides_closures:
            y[self.closures.at(self.times(labels, first_row, len(y))) != 0] = np.nan
        return y

    def seen(self, y: Floats, in_logs: bool, labels: Labels, first_row: int = 0) -> Floats:
        """Return what the member models."""
        y = self.kept(y, labels, first_row)
        y = positive_logs(y + self.shift) if in_logs else y
        if not self.pattern:
            return y
        pattern = self.pattern.at(self.times(labels, first_row, len(y)))
        if not self.unit:
            return y - pattern
        ratios = np.exp(pattern)
        return np.where(ratios < self.least_ratio, np.nan, y / ratios)

    def restored(
        self, mean: Floats, var: Floats, in_logs: bool, times: Floats
    ) -> tuple[Floats, Floats]:
        """Turn the member's forecasts into those of y, or of its log."""
        var = var * self.inflation
        pattern = self.pattern.at(times) if self.pattern else 0.0
        if self.unit:
            mean = np.maximum(mean, self.least_mean) * np.exp(pattern)
            var = np.maximum(var * mean / self.usual_mean, mean * self.is_whole)
        else:
            mean = mean + pattern
        if not self.closures:
            return mean, var
        closures = self.closures.at(times)
        cases = [np.isinf(closures), np.isnan(closures)]
        zero = (np.log(self.shift) if self.shift else -np.inf) if in_logs else 0.0
        return np.select(cases, [zero, np.nan], mean), np.select(cases, [0, np.inf], var)


PLAIN = View()
Views = Sequence[View] | NDArray[Any]


def write_view(view: View, numbers: list[float]) -> dict[str, Any]:
    """Describe what differs from the default. Tables go to the end of `numbers`."""
    record = {own.name: getattr(view, own.name) for own in fields(view)}
    record = {
        name: value for name, value in record.items() if value and value != getattr(PLAIN, name)
    }
    for name, value in record.items():
        if isinstance(value, Pattern):
            record[name] = {"seasons": value.seasons, "first": len(numbers)}
            numbers += np.concatenate(value.tables).tolist()
    return record


def read_view(record: dict[str, Any], numbers: Floats) -> View:
    """Invert `write_view`."""
    values: dict[str, Any] = {
        name: _read_pattern(own, numbers) if isinstance(own, dict) else own
        for name, own in record.items()
    }
    values["ignored"] = tuple(record.get("ignored", ()))
    return View(**values)


def _read_pattern(record: dict[str, Any], numbers: Floats) -> Pattern:
    seasons = tuple(Season(*own) for own in record["seasons"])
    ends = record["first"] + np.cumsum([0, *(own.n_bins for own in seasons)])
    if ends[0] < 0 or ends[-1] > len(numbers) or (np.diff(ends) < 1).any():
        raise ValueError("a pattern claims more numbers than there are")
    return Pattern(seasons, tuple(np.split(numbers[: ends[-1]], ends[:-1])[1:]))
