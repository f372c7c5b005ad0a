"""Many series end to end, as the kernel reads them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyssf.description.description import Context
from pyssf.inputs.design import Design, known
from pyssf.inputs.numbers import Floats, Ints, Marks, plain_label
from pyssf.inputs.observations import Labels
from pyssf.inputs.panels.form import Form
from pyssf.inputs.sample import Sample, joined
from pyssf.results.view import Views

UNLABELLED, NO_DESIGN = Labels(True), Design()
ONE_SERIES = (0,)
Pulled = dict[object, dict[int, Floats]]  # by id and row: values as they came, before a limit


class Piece(NamedTuple):
    """One entry of a panel. y and a family's sizes are (n,), or (n, N) for joint series."""

    y: Floats
    x: Floats | None = None
    labels: Labels = UNLABELLED
    design: Design = NO_DESIGN
    size: Floats | None = None

    @property
    def layout(self) -> tuple[object, ...]:
        """What the entries of one panel have in common."""
        return self.y.shape[1:], None if self.x is None else self.x.shape[1], self.design.x_used


class Stretches(NamedTuple):
    """Series end to end, in the order of the arguments of `Description.samples`."""

    y: Floats
    x: Floats | None
    size: Floats | None
    bounds: Ints


@dataclass(frozen=True)
class Observations:
    """What all entries of a panel have in common: the series in each, and their family."""

    series: tuple[object, ...] = ONE_SERIES
    family: str = "gaussian"

    @property
    def names(self) -> list[str]:
        """Those of the series."""
        return list(map(str, self.series))

    def blank(self, like: Piece | None = None) -> Piece:
        """Return the entry of one that could not be read: a single missing value."""
        y = np.full((1, len(self.series)) if self.series[1:] else 1, np.nan)
        x = None if like is None or like.x is None else np.zeros((1, like.x.shape[1]))
        size = None if self.family == "gaussian" else np.ones(y.shape)
        return Piece(y, x, UNLABELLED, like.design if like and x is not None else NO_DESIGN, size)


@dataclass(frozen=True, eq=False)
class Panel:
    """Entry i is ``y[bounds[i]:bounds[i + 1]]``: one series, or several to be fitted jointly."""

    form: Form
    ids: list[object]
    y: Floats
    x: Floats | None
    bounds: Ints
    labels: list[Labels]
    designs: list[Design]
    errors: dict[int, str]
    size: Floats | None = None
    observations: Observations = Observations()
    doubt: str | None = None  # about how the table was read
    notes: dict[object, str] = field(default_factory=dict)  # by id: why an update was left out
    arrivals: dict[object, Ints] | None = None  # by id: the rows that the last one set
    pulled: Pulled = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        form: Form,
        ids: list[object],
        pieces: list[Piece],
        errors: dict[int, str],
        observations: Observations = Observations(),
    ) -> "Panel":
        """Join entries. The first that could be read says which regressors all must have."""
        good = (piece for i, piece in enumerate(pieces) if i not in errors)
        first = next(good, None) or next((own for own in pieces if own.x is not None), None)
        blank = observations.blank(first)
        for i, piece in enumerate(pieces if blank.x is not None else ()):
            if i not in errors and piece.design.x_used != blank.design.x_used:
                errors[i] = (
                    f"x has the columns {piece.design.x_used}, but others {blank.design.x_used}"
                )
        for i in errors:
            if pieces[i].layout != blank.layout:
                pieces[i] = blank
        bounds = np.cumsum([0, *(len(piece.y) for piece in pieces)], dtype=np.intp)
        y = np.concatenate([blank.y[:0], *(piece.y for piece in pieces)])
        x = None if blank.x is None else joined(*(piece.x for piece in pieces))
        size = None if blank.size is None else joined(blank.size[:0], *(own.size for own in pieces))
        labels, designs = [own.labels for own in pieces], [own.design for own in pieces]
        return cls(form, ids, y, x, bounds, labels, designs, errors, size, observations)

    @property
    def x_used(self) -> tuple[str, ...]:
        """The names of the columns of x."""
        return self.designs[0].x_used if self.designs else ()

    @property
    def x_columns(self) -> tuple[str, ...]:
        """The columns of the caller's x that those come from."""
        return self.designs[0].x_columns if self.designs else ()

    @cached_property
    def _positions(self) -> dict[object, int]:
        return {plain_label(key): i for i, key in enumerate(self.ids)}

    def position(self, key: object) -> int | None:
        """Find an id, as it came or as a file holds it. Format 1 has tuples as text."""
        found = self._positions.get(plain_label(key))
        return self._positions.get(str(key)) if found is None and type(key) is tuple else found

    def positions(self, ids: Any) -> Ints:
        """Find one id, or several."""
        is_one = isinstance(ids, str) or not isinstance(ids, Iterable)
        keys = (
            [ids] if is_one or (type(ids) is tuple and self.position(ids) is not None) else [*ids]
        )
        found = [self.position(key) for key in keys]
        if None in found:
            raise KeyError(f"there is no series {keys[found.index(None)]!r}")
        return np.unique(np.array(found, np.intp))

    @cached_property
    def idle(self) -> Marks:
        """For each entry, the regressors that it never shows, (entries, columns)."""
        if self.x is None or not self.ids:
            return np.zeros((len(self.ids), 0), bool)
        is_missing = np.isnan(self.y.reshape(len(self.y), -1)).all(axis=1, keepdims=True)
        return ~np.logical_or.reduceat((self.x != 0) & ~is_missing, self.bounds[:-1])

    @property
    def context(self) -> Context:
        """What a model's description depends on."""
        return Context(self.x_used, tuple(self.observations.names), self.observations.family)

    def count(self, marks: Marks) -> Ints:
        """Count, for each single series, the marks on the values of y."""
        return np.diff(np.append(0, marks.cumsum())[self.bounds])

    def is_positive(self) -> Marks:
        """Which single series have a log."""
        return np.asarray(self.count(self.y <= 0) == 0)

    def kept(self, which: Ints, views: Views) -> "Panel":
        """Blank the values that the views of some single series leave out."""
        changed = [(i, own) for i, own in zip(which, views, strict=True) if own.changes_y]
        y = self.y.copy() if changed else self.y
        for i, view in changed:
            rows = slice(self.bounds[i], self.bounds[i + 1])
            y[rows] = view.kept(y[rows], self.labels[i])
        return replace(self, y=y)

    def piece(self, i: int) -> Piece:
        """Return one entry."""
        rows = slice(self.bounds[i], self.bounds[i + 1])
        x, size = (None if own is None else own[rows] for own in (self.x, self.size))
        return Piece(self.y[rows], x, self.labels[i], self.designs[i], size)

    def sample(self, i: int) -> Sample:
        """Return a copy of one entry. A single series is named after its id."""
        y, x, labels, _, size = self.piece(i)
        series = self.observations.series
        names = list(series) if series[1:] else None if labels.index is None else [self.ids[i]]
        labels = replace(labels, is_vector=not series[1:], series_names=names)
        shape = len(y), len(series)
        sizes = None if size is None else size.reshape(shape).copy()
        return Sample(y.reshape(shape).copy(), None if x is None else x.copy(), labels, sizes)

    def part(self, first: int, stop: int) -> Stretches:
        """Return a range of entries."""
        rows = slice(self.bounds[first], self.bounds[stop])
        x, size = (None if own is None else own[rows] for own in (self.x, self.size))
        return Stretches(self.y[rows], x, size, self.bounds[first : stop + 1] - self.bounds[first])

    def stretches(
        self, which: Ints, lengths: Ints | None = None, x: Floats | None = None, ahead: int = 0
    ) -> Stretches:
        """Return any entries, or their first values.

        Another x than the panel's has `ahead` more rows after each entry.
        """
        starts, x = self.bounds[which], self.x if x is None else x
        lengths = self.bounds[which + 1] - starts if lengths is None else lengths
        if x is not None:
            x = known(x[spans(starts + which * ahead, lengths + ahead)])
        rows, bounds = spans(starts, lengths), np.append(0, lengths.cumsum()).astype(np.intp)
        return Stretches(self.y[rows], x, None if self.size is None else self.size[rows], bounds)

    def labels_between(self, firsts: Ints, stops: Ints) -> list[Labels]:
        """Return those of some rows of each entry. Equal ones are shared."""
        keys = list(zip(map(id, self.labels), firsts.tolist(), stops.tolist(), strict=True))
        distinct = dict(zip(keys, self.labels, strict=True))
        cut = {key: own.between(*key[1:]) for key, own in distinct.items()}
        return [cut[key] for key in keys]

    def heads(self, lengths: Ints) -> "Panel":
        """Keep the first rows of each entry."""
        rows, bounds = spans(self.bounds[:-1], lengths), np.append(0, lengths.cumsum())
        x, size = (None if own is None else own[rows] for own in (self.x, self.size))
        labels = self.labels_between(0 * lengths, lengths)
        return replace(self, y=self.y[rows], x=x, size=size, bounds=bounds, labels=labels)

    def at(self, rows: Ints) -> Floats:
        """Return y at some rows of each entry, (k, T, N); NaN outside it."""
        is_inside = (rows >= 0) & (rows < np.diff(self.bounds)[:, None])
        values = self.y[np.where(is_inside, self.bounds[:-1, None] + rows, 0)]
        values = values.reshape(*rows.shape, len(self.observations.series))
        return np.where(is_inside[..., None], values, np.nan)

    def is_unread(self, i: int) -> bool:
        """Whether an entry only holds the place of one that could not be read."""
        is_short = self.bounds[i + 1] - self.bounds[i] == 1 and self.labels[i].index is None
        return bool(i in self.errors and is_short and np.isnan(self.y[self.bounds[i]]).all())

    def reopened(self) -> "Panel":
        """Forget why entries that could be read had no fit."""
        return replace(self, errors={i: why for i, why in self.errors.items() if self.is_unread(i)})

    def with_pieces(
        self, ids: list[object], pieces: list[Piece], errors: dict[int, str]
    ) -> "Panel":
        """Return a panel of the same kind."""
        return Panel.of(self.form, ids, pieces, errors, self.observations)

    def chosen(self, which: Sequence[int]) -> "Panel":
        """Keep some entries, in this order."""
        errors = {new: self.errors[old] for new, old in enumerate(which) if old in self.errors}
        return self.with_pieces([self.ids[i] for i in which], [*map(self.piece, which)], errors)


def spans(starts: Ints | int, lengths: Ints) -> Ints:
    """Return ``start, start + 1, ...`` for each length, end to end."""
    offsets = np.repeat(starts - lengths.cumsum() + lengths, lengths)
    return np.asarray(offsets + np.arange(lengths.sum()))


def join(panels: list[Panel]) -> Panel:
    """Put panels end to end."""
    pieces, errors = list[Piece](), dict[int, str]()
    for panel in panels:
        errors |= {len(pieces) + i: reason for i, reason in panel.errors.items()}
        pieces += map(panel.piece, range(len(panel.ids)))
    return panels[0].with_pieces([key for panel in panels for key in panel.ids], pieces, errors)
