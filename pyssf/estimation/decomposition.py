"""The named components of a fitted series."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyssf.estimation.estimates import Estimates
from pyssf.estimation.history import Sample
from pyssf.estimation.template import Layout
from pyssf.inputs.numbers import Floats, frozen
from pyssf.inputs.observations import Labels
from pyssf.system.matrix import Matrix
from pyssf.system.results import Table, normal_quantile
from pyssf.system.stacked import Stacked, distinct

KINDS = ("predicted", "filtered", "smoothed")

Moments = dict[str, tuple[Floats, Floats]]  # a mean and a variance by name


@dataclass(frozen=True, eq=False, repr=False)
class Components(Mapping[str, Any]):
    """Components by name: ``components["level"]`` has one value for each time.

    "signal" is y without the irregular. A component that the data do not yet determine has
    variance ``inf``.

    Attributes
    ----------
    kind : str
        "predicted", "filtered" or "smoothed".
    mean, var : DataFrame, or dict of arrays if y was not a pandas object
    """

    kind: str
    mean: Table
    var: Table

    def interval(self, level: float = 0.95) -> tuple[Table, Table]:
        """Return the central band that holds each value with probability `level`.

        Parameters
        ----------
        level : float
            Between 0 and 1.

        Returns
        -------
        lower, upper : shaped like `mean`
        """
        z = normal_quantile(level)
        if not isinstance(self.mean, dict):
            return self.mean - z * self.var**0.5, self.mean + z * self.var**0.5
        lower, upper = (
            {name: self.mean[name] + sign * z * np.sqrt(self.var[name]) for name in self}
            for sign in (-1, 1)
        )
        return lower, upper

    def __getitem__(self, name: str) -> Table:
        if name not in self.mean:
            raise KeyError(f"there is no component {name!r}, only {', '.join(self)}")
        return self.mean[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.mean)

    def __len__(self) -> int:
        return len(list(self.mean))

    def __repr__(self) -> str:
        return (
            f"<Components, {self.kind}, at {len(self[next(iter(self))])} times: {', '.join(self)}>"
        )


def named_columns(columns: dict[str, Floats], labels: Labels) -> Table:
    """Return a DataFrame if y came with an index, and else a dict."""
    if labels.index is None:
        return {name: frozen(np.array(column)) for name, column in columns.items()}
    return labels.table(np.column_stack(list(columns.values())), list(columns))


def decompose(estimates: Estimates, sample: Sample, kind: str) -> Components:
    """Estimate the parts of a model; or, for a custom model, its states and signals."""
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}; got {kind!r}")
    matrices = estimates.system(0, sample.x)
    if estimates.layout is None:
        found = _of_custom_model(matrices, sample, kind)
    else:
        found = _of_layout(matrices, estimates.layout, sample, kind)
    mean, var = ({name: pair[i] for name, pair in found.items()} for i in (0, 1))
    return Components(kind, named_columns(mean, sample.labels), named_columns(var, sample.labels))


def _moments(matrices: Stacked, y: Floats, kind: str, n_readouts: int = 0) -> Moments:
    """Run the kernel, for "state" and "signal", and for "disturbance" if smoothed."""
    plan, (n, N) = matrices.plan(quiet=True, n_readouts=n_readouts), y.shape
    if kind == "smoothed":
        arrays = plan.smooth(y)
        return {name: (arrays[name], arrays[f"{name}_var"]) for name in arrays if "_" not in name}
    state, series = f"{kind}_state", "predicted_obs" if kind == "predicted" else "filtered_signal"
    arrays = plan.track(y, 0, n, (state, series), False)
    signal_var = arrays[f"{series}_var"]
    if kind == "predicted":  # the noise of y[t] is independent of the predicted signal
        noise = [block[:, range(-N, 0), range(-N, 0)] for _, block in matrices.omega.blocks()]
        signal_var = np.maximum(signal_var - np.concatenate(noise)[:n], 0)
    return {
        "state": (arrays[state], arrays[f"{state}_var"]),
        "signal": (arrays[series], signal_var),
    }


def _column(pair: tuple[Floats, Floats], j: int) -> tuple[Floats, Floats]:
    return pair[0][:, j], pair[1][:, j]


def _of_custom_model(matrices: Stacked, sample: Sample, kind: str) -> Moments:
    found, N = _moments(matrices, sample.y, kind), matrices.n_series
    series = range(N) if sample.labels.series_names is None else sample.labels.series_names
    signals = ["signal"] if N == 1 else [f"signal_{name}" for name in series]
    columns = [_column(found["signal"], i) for i in range(N)]
    columns += [_column(found["state"], j) for j in range(matrices.n_states)]
    return dict(zip(distinct([*signals, *matrices.state_names]), columns, strict=True))


def _with_readouts(matrices: Stacked, parts: list[list[int]], extra: Any) -> Stacked:
    """Add a series for each part, which loads on its states as y does, plus `extra` loadings."""
    m, phi = matrices.n_states, matrices.phi
    kept = np.array([np.isin(np.arange(m), states) for states in parts], bool).reshape(-1, m)
    constant = np.vstack([phi.constant, np.where(kept, phi.constant[m], 0.0) + extra])
    index = np.vstack([phi.index, np.where(kept, phi.index[m], np.int32(-1))])
    rows, total = np.arange(m + 1), len(constant)
    return replace(
        matrices,
        phi=Matrix(constant, index, phi.data),
        omega=matrices.omega.placed((total, total), rows, rows),
        delta=matrices.delta.placed((total,), rows),
    )


def part_moments(
    matrices: Stacked, parts: dict[str, list[int]], y: Floats, kind: str, extra: Any = 0
) -> tuple[Moments, Moments]:
    """Return the moments of the signal and of parts of it, and all that the kernel found."""
    padded = np.pad(y, [(0, 0), (0, len(parts))], constant_values=np.nan)
    found = _moments(
        _with_readouts(matrices, list(parts.values()), extra), padded, kind, len(parts)
    )
    return {name: _column(found["signal"], i) for i, name in enumerate(["signal", *parts])}, found


def _of_layout(matrices: Stacked, layout: Layout, sample: Sample, kind: str) -> Moments:
    result, found = part_moments(matrices, layout.parts, sample.y, kind)
    result |= {name: _column(found["state"], j) for name, j in layout.shown.items()}
    if layout.has_irregular:
        result["irregular"] = _irregular(
            found, sample.y[:, 0], matrices.omega.constant[-1, -1], kind
        )
    if sample.x is not None:  # at a date that x skips, what depends on it is unknown
        column_of = matrices.phi.index[-1]
        for name, states in [("signal", slice(None)), *layout.parts.items()]:
            columns = column_of[states][column_of[states] >= 0]
            skipped = np.isnan(sample.x[:, columns]).any(axis=1)
            mean, var = result[name]
            result[name] = np.where(skipped, np.nan, mean), np.where(skipped, np.inf, var)
    return result


def _irregular(found: Moments, y: Floats, h: float, kind: str) -> tuple[Floats, Floats]:
    if kind == "smoothed":
        return _column(found["disturbance"], found["state"][0].shape[1])
    signal, signal_var = _column(found["signal"], 0)
    seen = ~np.isnan(y) & (kind == "filtered")
    return np.where(seen, y - signal, 0.0), np.where(seen, signal_var, h)
