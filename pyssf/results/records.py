"""Fits as versioned JSON. docs/formats.md describes the format.

A file holds the system's matrices as well as the model, so that it means the same whatever later
releases make of the model's states.
"""

import hashlib
import json
import math
import os
from dataclasses import asdict
from pathlib import Path

import numpy as np

from pyssf._extras import require
from pyssf.description.draft import Layout
from pyssf.description.named_matrix import NamedMatrix
from pyssf.families.base import FAMILIES
from pyssf.inputs.numbers import plain_label, read_label
from pyssf.inputs.observations import Labels
from pyssf.inputs.timeline import Timeline
from pyssf.results.approximation import Observed
from pyssf.results.average import Average, WeightedState, seen_by
from pyssf.results.estimates import Estimates
from pyssf.results.history import Checkpoint, History
from pyssf.results.nongaussian import NonGaussianState
from pyssf.results.state import FitState, advancing
from pyssf.results.view import View, read_view, write_view
from pyssf.storage.files import check_version, replacing
from pyssf.storage.matrices import (
    Record,
    read_sigma,
    read_system,
    read_values,
    write_sigma,
    write_system,
    write_values,
)
from pyssf.storage.models import Storable, read_design, read_model, write_design, write_model

FORMAT, VERSION = "pyssf fit", 2


def _is_system_model(state: FitState) -> bool:
    return state.estimates.layout is None and isinstance(state.model, Storable)


def to_record(state: FitState) -> Record:
    """Describe a fit, without its history, in values that JSON holds."""
    # Release 0.1 reads what it could have written: one Gaussian series, or its average.
    is_plain = not isinstance(state, NonGaussianState) and state.checkpoint.y.shape[1] == 1
    is_plain &= not (_is_system_model(state) or state.estimates.design.levels)
    is_plain &= state.timeline.origin.calendar is None
    version = 1 if is_plain and state.estimates.matrices.regression is None else VERSION
    record = {"format": FORMAT, "version": version}
    if isinstance(state, Average):
        tables, members = list[float](), []
        for weight, in_logs, own, view in state.members:
            member = {"weight": weight, "in_logs": in_logs, "view": write_view(view, tables)}
            members.append(member | _write_state(own))
        record |= {
            "model": write_model(state.model),
            "members": members,
            "extremes": state.extremes,
        }
        has_views = any(own["view"] for own in members)
        return record | {
            "version": VERSION if has_views else version,
            "tables": [*map(str, tables)],
        }
    if isinstance(state, NonGaussianState):
        return record | _write_state(state) | {"observed": _write_observed(state)}
    return record | _write_state(state)


def from_record(record: Record, history: History | None = None) -> FitState:
    """Invert `to_record`."""
    check_version(record, "this fit", FORMAT, VERSION)
    if "members" in record:
        tables, members = np.array(record.get("tables", ()), float), []
        for own in record["members"]:
            view = read_view(own.get("view", {}), tables)
            state = _read_state(own, _past_of(own, view, history))
            members.append(WeightedState(own["weight"], own["in_logs"], state, view))
        return Average.of(
            read_model(record["model"]), members, history, record.get("extremes", (1, 1))
        )
    state = _read_state(record, history)
    return _read_observed(record["observed"], state) if "observed" in record else state


def _past_of(member: Record, view: View, history: History | None) -> History | None:
    """Return the data as a member sees them: perhaps in logs, and with the outliers it found."""
    if history is None:
        return None
    design, width = read_design(member["design"]), np.shape(member["checkpoint"]["x"] or [[]])[1]
    return History(seen_by(view, member["in_logs"], design, width, history.whole()))


def _write_state(state: FitState) -> Record:
    estimates, checkpoint = state.estimates, state.checkpoint
    layout = estimates.layout
    record = {
        "model": write_model(estimates.model) if layout or _is_system_model(state) else None,
        "status": estimates.status,
        "params": estimates.params,
        "std_errors": {name: write_values(error) for name, error in estimates.std_errors.items()},
        "estimated": list(estimates.estimated),
        "n_shape": estimates.n_shape,
        "coefficients": list(estimates.coefficients),
        "loglik": state.loglik,
        "n_informative": state.n_informative,
        "layout": layout and asdict(layout),
        "design": write_design(estimates.design),
        "system": write_system(estimates.matrices),
        "checkpoint": {
            "time": checkpoint.time,
            "sigma": None if checkpoint.sigma is None else write_sigma(checkpoint.sigma),
            "y": write_values(checkpoint.y),
            "x": write_values(checkpoint.x),
        },
        "timeline": _write_timeline(state.timeline),
    }
    if not estimates.tables:
        return record
    tables = {
        name: {"values": own.values.tolist(), "rows": own.rows, "columns": own.columns}
        for name, own in estimates.tables.items()
    }
    restrictions = estimates.n_restrictions
    return record | {"matrices": tables, "n_restrictions": restrictions, "trace": estimates.trace}


def _read_state(record: Record, history: History | None) -> FitState:
    matrices, saved = read_system(record["system"]), record["checkpoint"]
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
        coefficients=tuple(record.get("coefficients", ())),
        tables={
            name: NamedMatrix(np.array(own["values"], float), own["rows"], own["columns"])
            for name, own in record.get("matrices", {}).items()
        },
        trace=tuple(record.get("trace", ())),
    )
    sigma = saved["sigma"] and read_sigma(saved["sigma"], matrices.n_states)
    x = saved["x"] and np.array(saved["x"], float)
    checkpoint = Checkpoint(saved["time"], sigma, np.array(saved["y"], float), x)
    timeline = _read_timeline(record["timeline"])
    return FitState(
        estimates=estimates,
        loglik=record["loglik"],
        n_informative=record["n_informative"],
        history=history,
        find_checkpoint=advancing(checkpoint, estimates),
        find_timeline=lambda: timeline,
    )


def _write_observed(state: NonGaussianState) -> Record:
    observed, family = state.observed, state.observed.family
    return {
        "family": family.name,
        "params": {name: values.tolist() for name, values in family.params.items()},
        "y": write_values(observed.y),
        "x": write_values(observed.x),
        "size": write_values(family.size),
        "draws": observed.draws,
        "seed": observed.seed,
        "effective_draws": state.effective_draws,
    }


def _read_observed(record: Record, state: FitState) -> NonGaussianState:
    """Version 1 has one series, as vectors, and the family's values among the fit's `params`."""
    N = state.checkpoint.y.shape[1]
    y, size = (np.array(record[name], float).reshape(-1, N) for name in ("y", "size"))
    params = record.get("params", state.estimates.params)
    family = FAMILIES[record["family"]](
        size, {name: np.full(N, own, float) for name, own in params.items()}
    )
    observed = Observed(family, y, read_values(record["x"]), record["draws"], record["seed"])
    fields = state.fields() | {"effective_draws": record["effective_draws"]}
    return NonGaussianState(**fields, observed=observed)


def write(record: Record, path: str | os.PathLike[str]) -> None:
    """Write a record with its checksum."""
    text = json.dumps(record | {"checksum": _checksum(record)}, separators=(",", ":")) + "\n"
    with replacing(path) as file:
        file.write(text.encode())


def read(path: str | os.PathLike[str], kind: str = FORMAT, version: int = VERSION) -> Record:
    """Read a record of some kind, and make sure that it is whole."""
    record: Record = json.loads(Path(path).read_bytes())
    check_version(record, path, kind, version)
    if record.pop("checksum", None) != _checksum(record):
        raise ValueError("its content does not match its checksum")
    return record


def read_fit(path: str | os.PathLike[str]) -> FitState:
    """Read a fit, and try its filter."""
    state = from_record(read(path))
    state.checkpoint.plan(state.estimates).loglik_and_count(state.checkpoint.y)
    return state


def _checksum(record: Record) -> str:
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:16]


def _write_timeline(timeline: Timeline) -> Record:
    labels = timeline.labels
    if labels.index is None:
        columns = {"columns": [*map(plain_label, labels.columns)]} if labels.columns else {}
        return {"is_vector": labels.is_vector} | columns
    from pyssf.inputs import stored_dates

    return {
        "is_vector": labels.is_vector,
        "next": stored_dates.describe(labels.index, labels.calendar),
        "has_rule": timeline.has_rule,
        "series": [plain_label(name) for name in labels.series_names],
    }


def timeline_of(record: Record) -> Timeline:
    """Read where a fit's labels go on."""
    check_version(record, "this fit", FORMAT, VERSION)
    return _read_timeline(record.get("members", [record])[0]["timeline"])


def _read_timeline(record: Record) -> Timeline:
    if "next" not in record:
        return Timeline(Labels(record["is_vector"], columns=read_label(record.get("columns"))))
    require("pandas", "pandas", "a fit with pandas labels")
    from pyssf.inputs import stored_dates

    index, calendar = stored_dates.rebuild(record["next"])
    names = [*map(read_label, record["series"])]
    labels = Labels(record["is_vector"], index, names, calendar=calendar)
    return Timeline(labels, record["has_rule"])
