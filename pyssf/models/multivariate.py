"""What `Var` and `DynamicFactor` share: regressors, lags, and starts from least squares."""

from collections.abc import Sequence

import numpy as np

from pyssf._parameters import Parameter
from pyssf.description.description import Context, Description
from pyssf.description.draft import Draft
from pyssf.description.named_matrix import ParameterMatrix, entry_name
from pyssf.inputs.design import RegressorSource, known
from pyssf.inputs.numbers import Floats, Ints, Marks, frozen
from pyssf.inputs.sample import Sample
from pyssf.models.block import Block
from pyssf.models.components.regression import Regression
from pyssf.models.model import Component, Place, WholeModel, blocks_of
from pyssf.system.matrix import Matrix
from pyssf.system.stacked import Stacked, distinct

RIDGE = 1e-6  # of standardised data, so that a start exists for collinear series


class StationaryModel(WholeModel, RegressorSource):
    """``y - mean - regression x`` is stationary. It takes all of x, unless a Regression does."""

    def _x_columns(self, x_names: tuple[str, ...], others: Sequence[object]) -> tuple[str, ...]:
        return () if any(isinstance(part, Regression) for part in others) else x_names

    def _blocks(self, place: Place) -> list[Block]:
        return Regression()._blocks(place) if self._x_columns(place.x_names, place.parts) else []

    def _inputs(
        self, parts: Sequence[Component], context: Context
    ) -> tuple[tuple[str, ...], Marks]:
        """Name the regressors, and mark each series' regressors."""
        blocks = [
            block for part_blocks in blocks_of(parts, context.x_names) for block in part_blocks
        ]
        is_alone = sum(isinstance(part, WholeModel) for part in parts) == 1
        if not is_alone or any(block.parameters or not block.regressors for block in blocks):
            raise ValueError(
                f"{self} is a whole model; only regressors with fixed coefficients can be added"
            )
        series = list(context.series)
        marks = [block.members(series) for block in blocks for _ in block.coefficients]
        names = distinct(name for block in blocks for name in block.coefficients)
        return names, np.reshape(marks, (len(names), len(series))).T.astype(bool)


def known_start(T: Floats, Z: Floats, names: Sequence[str]) -> Stacked:
    """Return a skeleton without noise, whose first state is 0."""
    m, total = len(T), len(T) + len(Z)
    omega, delta = Matrix.fixed(np.zeros((total, total))), Matrix.fixed(np.zeros(total))
    sigma = frozen(np.zeros((m + 1, m)))
    return Stacked(Matrix.fixed(np.vstack([T, Z])), omega, sigma, delta, distinct(map(str, names)))


def add_lags(
    draft: Draft,
    labels: list[str],
    order: int,
    stem: str = "ar",
    first: int = 0,
    is_free: Marks | None = None,
) -> tuple[Ints, list[ParameterMatrix]]:
    """Regress the first states on those from `first` on. Returns the parameters' positions.

    They are (size, size * order). Cells that are not `is_free` in a lag's matrix are held at 0.
    """
    size, lags = len(labels), [f"{stem}{lag}" for lag in range(1, order + 1)]
    index = draft.add(
        Parameter(
            entry_name(lag, row, column), value=None if is_free is None or is_free[a, b] else 0.0
        )
        for a, row in enumerate(labels)
        for lag in lags
        for b, column in enumerate(labels)
    ).reshape(size, size * order)
    if order:
        draft.add_terms("phi", np.arange(size)[:, None], first + np.arange(size * order), [index])
    by_lag = ((lag, index[:, j * size :][:, :size]) for j, lag in enumerate(lags))
    return index, [ParameterMatrix.of(lag, entries, labels, labels) for lag, entries in by_lag]


def add_intercept(draft: Draft, i: int, has_mean: bool, inputs: Marks) -> Ints:
    """Add the mean and coefficients of series i. Returns their positions; -1 for any it lacks."""
    row, mean = draft.skeleton.n_states + i, np.array([-1])
    if has_mean:
        mean = draft.add([Parameter(entry_name("mean", draft.series[i]))])
        draft.add_terms("delta", row, 0, [mean])
    return np.append(mean, draft.add_regression(row, inputs))


def intercept_matrices(draft: Draft, index: Ints) -> list[ParameterMatrix]:
    """Label the means and the coefficients that `add_intercept` returned, if there are any."""
    mean = ParameterMatrix.of("mean", index[:, 0], draft.series)
    regression = ParameterMatrix.of("regression", index[:, 1:], draft.series, list(draft.inputs))
    return [matrix for matrix in (mean, regression) if (matrix.index >= 0).any()]


def require_variation(description: Description, y: Floats) -> None:
    """Refuse series that cannot be scaled."""
    if not (varies := np.fmax.reduce(y) > np.fmin.reduce(y)).all():
        name = description.draft.series[varies.argmin()]
        raise ValueError(f"the series {name} is constant or all missing; leave it out")


def regress(description: Description, sample: Sample, index: Ints, params: Floats) -> Floats:
    """Fill in the means and coefficients that are NaN, by least squares. Returns the residuals."""
    y, x = description.rough_signal(sample), known(sample.x)
    require_variation(description, y)
    design = np.column_stack([np.ones(len(y)), *([] if x is None else x.T)])
    is_open = (index >= 0) & np.isnan(params[index])
    residuals = y - design @ np.where((index >= 0) & ~is_open, params[index], 0).T
    for i in np.flatnonzero(is_open.any(axis=1)):
        seen, columns = ~np.isnan(y[:, i]), design[:, is_open[i]]
        norms = np.fmax(np.linalg.norm(columns[seen], axis=0), np.finfo(float).tiny)
        coefficients, _, rank, _ = np.linalg.lstsq(columns[seen] / norms, residuals[seen, i], 1e-10)
        if rank < len(norms):
            names = ", ".join(description.names[j] for j in index[i, is_open[i]])
            raise ValueError(f"the data do not identify {names}: the regressors are collinear or 0")
        params[index[i, is_open[i]]] = coefficients / norms
        residuals[:, i] -= columns @ (coefficients / norms)
    return np.asarray(residuals)


def lagged(z: Floats, order: int) -> Floats:
    """Return z beside its lags, padded with zeros: (n + order, size * (order + 1))."""
    return np.hstack([np.pad(z, [(lag, order - lag), (0, 0)]) for lag in range(order + 1)])


def yule_walker(z: Floats, order: int) -> tuple[Floats, Floats]:
    """Regress on lags that are padded with zeros, which gives a stationary VAR: its A and cov."""
    (n, size), lags = z.shape, lagged(z, order)
    S = lags.T @ lags / n + RIDGE * np.eye(lags.shape[1])
    A = np.linalg.solve(S[size:, size:], S[size:, :size]).T
    return A, S[:size, :size] - A @ S[size:, :size]


def completed(first: Floats, held: Floats, start: Floats | None, lags: Ints) -> Floats:
    """Prefer the caller's start. Lags that are partly given may not be stationary, so add zeros."""
    start = held if start is None else np.where(np.isnan(held), start, held)
    starts = [np.where(np.isnan(start), first, start)]
    is_open = np.isnan(start[lags])
    if is_open.any() and not is_open.all():
        starts.append(starts[0].copy())
        starts[1][lags[is_open]] = 0
    return np.array(starts)
