"""The effect of an event at a known time."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from pyssf.description.design import Anchor, RegressorSource
from pyssf.inputs.numbers import Floats, Ints, as_number
from pyssf.inputs.observations import Labels
from pyssf.models.block import Block, regression_states
from pyssf.models.components.arguments import optional_labels, optional_name
from pyssf.models.model import Component, Place

KINDS = ("pulse", "step", "slope")


@dataclass(frozen=True, repr=False)
class Intervention(Component, RegressorSource):
    """An outlier or a break of unknown size, which is reported in `Fit.coefficients`.

    Parameters
    ----------
    at : str, date or number
        The first time affected. A date picks the period, month or quarter that holds it; among
        other timestamps, the first that is not before it. A number is a label if y has numeric
        labels, and else a row number.
    kind : {"step", "pulse", "slope"}
        The regressor from that time on: 1, 1, 1, ...; 1, 0, 0, ...; or 1, 2, 3, ...
    name : str, optional
        By default the kind and the time, as in "step_1983-02".
    series : str, int or a sequence of them, optional
        Among several series, those that it acts on; by default all.
    """

    at: Any
    kind: str = "step"
    _: KW_ONLY
    name: str | None = None
    series: Sequence[str | int] | None = None

    _origin = "time"

    def __post_init__(self) -> None:
        self._store(series=optional_labels(self.series))
        if self.kind not in KINDS:
            raise ValueError(
                f"kind must be one of {', '.join(map(repr, KINDS))}; got {self.kind!r}"
            )
        at = self.at
        if isinstance(at, int | float | np.number):
            at = int(at) if float(at).is_integer() else as_number("at", at)
        elif hasattr(at, "start_time") and hasattr(at, "freqstr"):  # a pandas Period
            at = str(at if at.freqstr == "M" else at.start_time).removesuffix(" 00:00:00")
        elif isinstance(at, str | np.datetime64) or hasattr(at, "isoformat"):
            at = str(at).removesuffix(" 00:00:00")
        else:
            raise ValueError(f"at must be a date or a number, got {at!r}")
        self._store(at=at, name=optional_name(self.name))

    def _anchor(self, labels: Labels, n: int) -> Anchor:
        index, is_text = labels.index, isinstance(self.at, str)
        row = self.at if isinstance(self.at, int) else None
        if index is None and is_text:
            raise ValueError(f"{self} needs y with dates; give a row number instead")
        if index is not None:
            from pyssf.inputs import dates, seasons

            if dates.is_dated(index):
                row = seasons.locate(self.at, labels) if is_text else row
            elif is_text or index.dtype.kind in "iuf":
                matches = np.flatnonzero((index.astype(str) if is_text else index) == self.at)
                row = int(matches[0]) if len(matches) else None
        if row is None or not 0 <= row < n:
            span = f"row 0 to {n - 1}" if index is None else f"{index[0]} to {index[-1]}"
            is_dated = index is not None and index.dtype.kind not in "iuf"
            hint = "; write a date as a string" if is_dated and isinstance(self.at, int) else ""
            raise ValueError(f"{self} lies outside y, which runs from {span}{hint}")
        return (row,)

    def _columns(self, anchor: Anchor, times: Ints, x: dict[str, Floats]) -> Floats:
        count = np.maximum(times - anchor[0] + 1.0, 0)
        column: Floats = {"pulse": count == 1, "step": count > 0, "slope": count}[self.kind]
        return column

    def _blocks(self, place: Place) -> list[Block]:
        name = self.name or f"{self.kind}_{self.at}"
        block = Block(
            skeleton=regression_states((name,)),
            regressors=True,
            series=self.series,
            parts={name: range(1)},
            coefficients={name: 0},
        )
        return [block]
