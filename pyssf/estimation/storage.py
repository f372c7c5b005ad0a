"""Fits as versioned JSON. docs/production.md describes the format.

A file holds the system's matrices as well as the model, so that it means the same whatever later
releases make of the model's states.
"""

import hashlib
import json
import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pyssf._extras import require
from pyssf._files import check_version, replacing, reported_as_damaged
from pyssf._limits import check_dimensions
from pyssf.estimation.approximation import Approximation
from pyssf.estimation.blend import Blend, Share, in_scale
from pyssf.estimation.design import Design
from pyssf.estimation.estimates import Estimates
from pyssf.estimation.history import Checkpoint, History
from pyssf.estimation.mode import Observed
from pyssf.estimation.named import NamedMatrix
from pyssf.estimation.progress import Progress
from pyssf.estimation.template import Layout
from pyssf.inputs.numbers import Floats, frozen, plain_label
from pyssf.inputs.observations import Labels
from pyssf.inputs.timeline import Timeline
from pyssf.system.matrix import Matrix
from pyssf.system.stacked import Stacked

FORMAT, VERSION = "pyssf fit", 1

# The component classes that a file may name. Each enters itself when it is defined.
COMPONENTS: dict[str, Any] = {}

Record = dict[str, Any]


def to_record(progress: Progress) -> Record:
    """Describe a fit, without its history, in values that JSON holds."""
    record = {"format": FORMAT, "version": VERSION}
    if isinstance(progress, Blend):
        members = [
            {"weight": weight, "in_logs": in_logs, **_write_progress(own)}
            for weight, in_logs, own in progress.shares
        ]
        return record | {"model": write_model(progress.model), "members": members}
    if isinstance(progress, Approximation):
        return record | _write_progress(progress) | {"observed": _write_observed(progress)}
    return record | _write_progress(progress)


def from_record(record: Record, history: History | None = None) -> Progress:
    """Invert `to_record`."""
    check_version(record, "this fit", FORMAT, VERSION)
    if "members" in record:
        shares = []
        for own in record["members"]:
            past = history and History(in_scale(history.whole(), own["in_logs"]))
            shares.append(Share(own["weight"], own["in_logs"], _read_progress(own, past)))
        return Blend.of(read_model(record["model"]), shares, history)
    progress = _read_progress(record, history)
    return _read_observed(record["observed"], progress) if "observed" in record else progress


def _write_progress(progress: Progress) -> Record:
    estimates, checkpoint = progress.estimates, progress.checkpoint
    layout = estimates.layout
    record = {
        "model": layout and write_model(estimates.model),
        "status": estimates.status,
        "params": estimates.params,
        "std_errors": {name: _plain(error) for name, error in estimates.std_errors.items()},
        "estimated": list(estimates.estimated),
        "n_shape": estimates.n_shape,
        "loglik": progress.loglik,
        "n_informative": progress.n_informative,
        "layout": layout and asdict(layout),
        "design": write_design(estimates.design),
        "system": _write_system(estimates.matrices),
        "checkpoint": {
            "time": checkpoint.time,
            "sigma": _write_sigma(checkpoint.sigma),
            "y": _plain(checkpoint.y),
            "x": _plain(checkpoint.x),
        },
        "timeline": _write_timeline(progress.timeline),
    }
    if not estimates.tables:
        return record
    tables = {
        name: {"values": own.values.tolist(), "rows": own.rows, "columns": own.columns}
        for name, own in estimates.tables.items()
    }
    restrictions = estimates.n_restrictions
    return record | {"matrices": tables, "n_restrictions": restrictions, "trace": estimates.trace}


def _read_progress(record: Record, history: History | None) -> Progress:
    matrices, saved = _read_system(record["system"]), record["checkpoint"]
    errors = {name: math.nan if e is None else e for name, e in record["std_errors"].items()}
    estimates = Estimates(
        model=record["model"] and read_model(record["model"]),
        params=dict(record["params"]),
        estimated=tuple(record["estimated"]),
        n_shape=record["n_shape"],
        status=record["status"],
        layout=record["layout"] and Layout(**record["layout"]),
        design=read_design(record["design"]),
        find_matrices=lambda: matrices,
        find_std_errors=lambda: errors,
        n_restrictions=record.get("n_restrictions", 0),
        tables={
            name: NamedMatrix(np.array(own["values"], float), own["rows"], own["columns"])
            for name, own in record.get("matrices", {}).items()
        },
        trace=tuple(record.get("trace", ())),
    )
    sigma = saved["sigma"] and _read_sigma(saved["sigma"], matrices.n_states)
    x = saved["x"] and np.array(saved["x"], float)
    timeline = _read_timeline(record["timeline"])
    return Progress(
        estimates=estimates,
        loglik=record["loglik"],
        n_informative=record["n_informative"],
        history=history,
        rough_checkpoint=Checkpoint(saved["time"], sigma, np.array(saved["y"], float), x),
        find_timeline=lambda: timeline,
    )


def _write_observed(progress: Approximation) -> Record:
    observed = progress.observed
    return {
        "family": observed.family,
        **{name: _plain(getattr(observed, name)) for name in ("y", "x", "size")},
        "usual_size": observed.usual_size,
        "draws": observed.draws,
        "seed": observed.seed,
        "effective_draws": progress.effective_draws,
    }


def _read_observed(record: Record, progress: Progress) -> Approximation:
    y, x, size = (record[name] and np.array(record[name], float) for name in ("y", "x", "size"))
    observed = Observed(
        record["family"], y, x, size, record["usual_size"], record["draws"], record["seed"]
    )
    return Approximation(
        **progress.fields(), observed=observed, effective_draws=record["effective_draws"]
    )


def write(record: Record, path: str | os.PathLike[str]) -> None:
    """Write a record with its checksum."""
    text = json.dumps(record | {"checksum": _checksum(record)}, separators=(",", ":")) + "\n"
    with replacing(path) as file:
        file.write(text.encode())


def read(path: str | os.PathLike[str]) -> Progress:
    """Read a fit, and make sure that it is whole."""
    with reported_as_damaged(path, RecursionError):
        record = json.loads(Path(path).read_bytes())
        check_version(record, path, FORMAT, VERSION)
        if record.pop("checksum", None) != _checksum(record):
            raise ValueError("its content does not match its checksum")
        progress = from_record(record)
        progress.checkpoint.plan(progress.estimates).loglik_and_count(progress.checkpoint.y)
        return progress


def write_model(model: Any) -> list[Record]:
    """Describe a model by its components."""
    return [_spec(part) for part in model._parts]


def read_model(record: list[Record]) -> Any:
    """Invert `write_model`."""
    return sum(map(_component, record))


def write_design(design: Design) -> Record:
    """Describe how regressors are made."""
    sources = [[_spec(part), list(anchor)] for part, anchor in design.sources]
    return {"sources": sources, "x_names": list(design.x_names), "x_used": list(design.x_used)}


def read_design(record: Record) -> Design:
    """Invert `write_design`."""
    sources = tuple((_component(spec), tuple(anchor)) for spec, anchor in record["sources"])
    return Design(sources, tuple(record["x_names"]), tuple(record["x_used"]))


def _checksum(record: Record) -> str:
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:16]


def _plain(values: Any) -> Any:
    """Turn an array or a number into lists, with None for NaN."""
    return None if values is None else np.where(np.isnan(values), np.array(None), values).tolist()


def _spec(component: Any) -> Record:
    return {"type": type(component).__name__, **component._arguments()}


def _component(spec: Record) -> Any:
    arguments = dict(spec)
    return COMPONENTS[arguments.pop("type")](**arguments)


def _write_cells(array: Any, blank: float = 0) -> list[list[Any]]:
    """List the flat positions and the values of the cells that are not blank."""
    positions = np.flatnonzero(array != blank)
    return [positions.tolist(), array.ravel()[positions].tolist()]


def _read_cells(cells: Any, shape: tuple[int, ...], blank: Any = 0.0) -> Any:
    array = np.full(shape, blank)
    array.ravel()[np.array(cells[0], np.intp)] = cells[1]
    if not np.isfinite(array).all():
        raise ValueError("a matrix is not finite")
    return frozen(array)


def _write_sigma(sigma: Floats | None) -> Any:
    return None if sigma is None else _write_cells(np.tril(sigma))


def _read_sigma(cells: Any, m: int) -> Floats:
    lower = _read_cells(cells, (m + 1, m))
    return frozen(np.vstack([lower[:m] + np.tril(lower[:m], -1).T, lower[m]]))


def _write_system(matrices: Stacked) -> Record:
    record = {"states": list(matrices.state_names), "n_series": matrices.n_series}
    record["sigma"] = _write_sigma(matrices.sigma)
    for name in ("phi", "omega", "delta"):
        part = getattr(matrices, name)
        record[name] = {"constant": _write_cells(part.constant)}
        if part.data is not None:
            varying = {"index": _write_cells(part.index, -1), "data": part.data.tolist()}
            record[name] = {"constant": _write_cells(part.constant), **varying}
    return record


def _read_system(record: Record) -> Stacked:
    m, N = len(record["states"]), record["n_series"]
    check_dimensions(m, N)

    def matrix(name: str, *shape: int) -> Matrix:
        constant = _read_cells(record[name]["constant"], shape)
        if "index" not in record[name]:
            return Matrix.fixed(constant)
        index, rows = _read_cells(record[name]["index"], shape, np.int32(-1)), record[name]["data"]
        return Matrix(constant, index, np.array(rows, float).reshape(len(rows), index.max() + 1))

    phi, omega = matrix("phi", m + N, m), matrix("omega", m + N, m + N)
    sigma = _read_sigma(record["sigma"], m)
    return Stacked(phi, omega, sigma, matrix("delta", m + N), tuple(record["states"]))


def _write_timeline(timeline: Timeline) -> Record:
    labels = timeline.labels
    if labels.index is None:
        return {"is_vector": labels.is_vector}
    from pyssf.inputs import stored_dates

    return {
        "is_vector": labels.is_vector,
        "next": stored_dates.describe(labels.index),
        "has_rule": timeline.has_rule,
        "series": [plain_label(name) for name in labels.series_names],
    }


def _read_timeline(record: Record) -> Timeline:
    if "next" not in record:
        return Timeline(Labels(record["is_vector"]))
    require("pandas", "pandas", "a fit with pandas labels")
    from pyssf.inputs import stored_dates

    labels = Labels(record["is_vector"], stored_dates.rebuild(record["next"]), record["series"])
    return Timeline(labels, record["has_rule"])
