"""Many series end to end, as the kernel reads them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyssf._core.kernel import Samples
from pyssf.batch.frames import Columns, Form
from pyssf.batch.tables import Collection, split
from pyssf.estimation.design import Design
from pyssf.estimation.history import Sample
from pyssf.estimation.model import Model, design_of
from pyssf.inputs.numbers import Floats, as_floats, is_pandas, plain_label
from pyssf.inputs.observations import Labels, read_index, read_observations
from pyssf.inputs.regressors import Rows
from pyssf.inputs.timeline import Timeline

UNLABELLED, NO_DESIGN, NOTHING = Labels(True), Design(), np.full(1, np.nan)

Piece = tuple[Floats, Floats | None, Labels, Design]  # y (n,), and x (n, k) or None
UNREAD: Piece = NOTHING, None, UNLABELLED, NO_DESIGN


@dataclass(frozen=True, eq=False)
class Panel:
    """Series i is ``y[bounds[i]:bounds[i + 1]]``. One that could not be read is a single NaN."""

    form: Form
    ids: list[Any]
    y: Floats
    x: Floats | None
    bounds: NDArray[np.intp]
    labels: list[Labels]
    designs: list[Design]
    errors: dict[int, str]

    @classmethod
    def of(cls, form: Form, ids: list[Any], pieces: list[Piece], errors: dict[int, str]) -> "Panel":
        """Join series. The first that could be read says which regressors all must have."""
        good = (piece for i, piece in enumerate(pieces) if i not in errors)
        _, first_x, _, first = next(good, pieces[0] if pieces else UNREAD)
        x = None
        if first_x is not None:
            blank = np.zeros((1, first_x.shape[1]))
            for i, (_, _, _, design) in enumerate(pieces):
                if i not in errors and design.x_used != first.x_used:
                    errors[i] = f"x has the columns {design.x_used}, but others {first.x_used}"
                if i in errors:
                    pieces[i] = NOTHING, blank, UNLABELLED, first
            x = np.concatenate([columns for _, columns, _, _ in pieces if columns is not None])
        bounds = np.cumsum([0, *(len(piece[0]) for piece in pieces)], dtype=np.intp)
        y = np.concatenate([np.empty(0), *(piece[0] for piece in pieces)])
        return cls(form, ids, y, x, bounds, [p[2] for p in pieces], [p[3] for p in pieces], errors)

    @property
    def x_used(self) -> tuple[str, ...]:
        """The names of the columns of x."""
        return self.designs[0].x_used if self.designs else ()

    def count(self, marks: NDArray[np.bool_]) -> NDArray[np.intp]:
        """Count, for each series, the marks on the values of y."""
        return np.diff(np.append(0, marks.cumsum())[self.bounds])

    def is_positive(self) -> NDArray[np.bool_]:
        """Which series have a log."""
        return np.asarray(self.count(self.y <= 0) == 0)

    def piece(self, i: int) -> Piece:
        """Return one series."""
        rows = slice(self.bounds[i], self.bounds[i + 1])
        return (
            self.y[rows],
            None if self.x is None else self.x[rows],
            self.labels[i],
            self.designs[i],
        )

    def sample(self, i: int) -> Sample:
        """Return a copy of one series, named after its id."""
        y, x, labels, _ = self.piece(i)
        if labels.index is not None:
            labels = replace(labels, series_names=[self.ids[i]])
        return Sample(y[:, None].copy(), None if x is None else x.copy(), labels)

    def part(self, first: int, stop: int) -> tuple[Floats, Floats | None, NDArray[np.intp]]:
        """Return y, x and the bounds of some series."""
        rows = slice(self.bounds[first], self.bounds[stop])
        x = None if self.x is None else np.nan_to_num(self.x[rows])
        return self.y[rows], x, self.bounds[first : stop + 1] - self.bounds[first]

    def arrays(
        self, which: Any, lengths: Any = None, x: Floats | None = None, ahead: int = 0
    ) -> tuple[Floats, Floats | None, NDArray[np.intp]]:
        """Return y, x and the bounds of any series, or of their first values.

        Another x than the panel's has `ahead` more rows after each series.
        """
        starts, x = self.bounds[which], self.x if x is None else x
        lengths = self.bounds[which + 1] - starts if lengths is None else lengths
        if x is not None:
            x = np.nan_to_num(x[spans(starts + which * ahead, lengths + ahead)])
        return self.y[spans(starts, lengths)], x, np.append(0, lengths.cumsum()).astype(np.intp)

    def samples(
        self, which: Any, lengths: Any = None, x: Floats | None = None, ahead: int = 0
    ) -> Samples:
        """Hand those arrays to the kernel."""
        return Samples(*self.arrays(which, lengths, x, ahead), ahead)

    def chosen(self, which: Sequence[int]) -> "Panel":
        """Keep some series, in this order."""
        errors = {new: self.errors[old] for new, old in enumerate(which) if old in self.errors}
        return Panel.of(self.form, [self.ids[i] for i in which], [*map(self.piece, which)], errors)


def spans(starts: Any, lengths: NDArray[np.intp]) -> NDArray[np.intp]:
    """Return ``start, start + 1, ...`` for each length, end to end."""
    offsets = np.repeat(starts - lengths.cumsum() + lengths, lengths)
    return np.asarray(offsets + np.arange(lengths.sum()))


def join(panels: list[Panel]) -> Panel:
    """Put panels end to end."""
    pieces, errors = list[Piece](), dict[int, str]()
    for panel in panels:
        errors |= {len(pieces) + i: reason for i, reason in panel.errors.items()}
        pieces += map(panel.piece, range(len(panel.ids)))
    return Panel.of(panels[0].form, [key for panel in panels for key in panel.ids], pieces, errors)


def _vector(values: Any) -> Floats:
    array = as_floats("y", values)
    return array if array.ndim == 1 and len(array) else read_observations(array, 1, "fill")[0][:, 0]


def _spread(values: Floats, count: int, given: Any) -> Floats:
    if len(values) == count:
        return values
    filled = np.full(count, np.nan)
    filled[given] = values
    return filled


def _once(cache: dict[Any, Any], key: Any, compute: Callable[..., Any], *arguments: Any) -> Any:
    """Work on dates is slow, and series share their labels."""
    if key not in cache:
        cache[key] = compute(*arguments)
    return cache[key]


def read_panel(model: Model, series: Any, x: Any, columns: Columns, alone: bool = True) -> Panel:
    """Read series for a model. A bad one gets an entry in `errors`.

    A fault that all series share is the call's, unless they are not `alone` in it.
    """
    parts = model._parts

    def x_columns(others: list[Any]) -> list[Any]:
        """Choose the columns that a Regression asks for; Arima has only those given as x."""
        names = tuple(name for name in others if isinstance(name, str))
        return list(dict.fromkeys(n for part in parts for n in part._x_columns(names, False) or ()))

    found = split(series, x, columns, x_columns)
    orders: dict[frozenset[str], tuple[str, ...]] = {}  # all series take the first's order
    makes_regressors = any(part._has_regressors for part in parts)
    pieces, errors, calendars = list[Piece](), {}, dict[int, Any]()
    for i, (values, index) in enumerate(zip(found.values, found.indexes, strict=True)):
        try:
            y, labels, given = _vector(values), UNLABELLED, ...
            if index is not None:
                labels, given = _once(calendars, id(index), read_index, index, "fill")
                y = _spread(y, len(labels.index), given)
            own_x, design, regressors = found.x_of(i), NO_DESIGN, None
            if makes_regressors or own_x is not None:
                design = design_of(model, labels, len(y), own_x)
                design = replace(
                    design, x_used=orders.setdefault(frozenset(design.x_used), design.x_used)
                )
                regressors = design.columns(
                    0, Rows(len(y), "the rows of y", labels.index, given), own_x
                )
            pieces.append((y, regressors, labels, design))
        except ValueError as error:
            errors[i] = str(error)
            pieces.append(UNREAD)
    if alone and len(errors) == len(pieces) > 1 and len(set(errors.values())) == 1:
        raise ValueError(f"every series has the same fault: {errors[0]}")
    takes_x = any(part._has_regressors and hasattr(part, "columns") for part in parts)
    if alone and takes_x and errors and len(errors) == len(pieces):  # so x has no known columns
        raise ValueError(f"no series can be read. For {found.ids[0]!r}, {errors[0]}")
    return Panel.of(found.form, found.ids, pieces, errors)


def _positions(panel: Panel, found: Collection, by_id: bool) -> list[int]:
    if not by_id:
        if len(found.ids) != len(panel.ids):
            raise ValueError(f"there are {len(found.ids)} new series; expected {len(panel.ids)}")
        return found.ids
    position = {plain_label(key): i for i, key in enumerate(panel.ids)}  # as a file holds them
    if unknown := [key for key in found.ids if plain_label(key) not in position]:
        raise ValueError(f"the batch has no series {unknown[0]!r}; fit new series by themselves")
    return [position[plain_label(key)] for key in found.ids]


def _continue(labels: Labels, index: Any, count: int) -> tuple[Rows, Labels]:
    rows = Timeline.after(labels).rows(index, count)
    if labels.index is None:
        return rows, labels
    from pyssf.inputs import dates

    return rows, replace(labels, index=dates.appended(labels.index, rows.index), spelling=None)


def extend(panel: Panel, series: Any, x: Any) -> Panel:
    """Add later observations to some or all series."""
    if is_pandas(series) and series.ndim == 1 and series.index.nlevels == 1:  # a value for each id
        is_row = hasattr(series.name, "year")  # of a table with dates
        series = series.to_frame().T if is_row else {key: [value] for key, value in series.items()}
    if np.ndim(series[0] if isinstance(series, list | np.ndarray) and len(series) else [0]) == 0:
        series = [
            [value] if np.ndim(value) == 0 and value is not None else value for value in series
        ]
    columns = (
        panel.form.columns
        if panel.form.kind == "long" and hasattr(series, "columns")
        else (None,) * 3
    )
    found = split(series, x, columns, lambda others: list(panel.x_used))
    by_id = found.form.kind != "list" or hasattr(series, "keys")
    pieces, errors = [*map(panel.piece, range(len(panel.ids)))], dict(panel.errors)
    continued, n_taken = dict[Any, Any](), 0
    for j, i in enumerate(_positions(panel, found, by_id)):
        if found.values[j] is None or np.size(found.values[j]) == 0 or i in errors:
            continue
        y, regressors, labels, design = pieces[i]
        try:
            new, index = _vector(np.atleast_1d(found.values[j])), found.indexes[j]
            key = id(labels), id(index), len(new)
            rows, labels = _once(continued, key, _continue, labels, index, len(new))
            more = design.columns(len(y), rows, found.x_of(j))
            if regressors is not None and more is not None:
                regressors = np.concatenate([regressors, more])
            pieces[i] = (
                np.append(y, _spread(new, rows.count, rows.given)),
                regressors,
                labels,
                design,
            )
            n_taken += 1
        except ValueError as error:
            errors[i] = f"the update failed: {error}"
    if n_taken == 0 and (failed := [i for i in errors if i not in panel.errors]):
        raise ValueError(
            f"no series could be updated. For {panel.ids[failed[0]]!r}, {errors[failed[0]]}"
        )
    return Panel.of(panel.form, panel.ids, pieces, errors)
