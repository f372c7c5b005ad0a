"""Batches as versioned NumPy archives. docs/formats.md describes the format."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyssf._core.kernel import REPORT
from pyssf._limits import check_bytes
from pyssf.batch.chosen import MEMBER, Candidate, Chosen
from pyssf.batch.solving import Solved
from pyssf.families.base import read_family
from pyssf.inputs.numbers import Floats, Ints, as_floats, plain_label, read_label
from pyssf.inputs.observations import Labels
from pyssf.inputs.panels.form import Form
from pyssf.inputs.panels.panel import ONE_SERIES, UNLABELLED, Observations, Panel
from pyssf.models.custom import CustomModel, saved_systems
from pyssf.models.model import Model
from pyssf.results.estimates import CONVERGED, VERDICTS
from pyssf.results.view import PLAIN, read_view, write_view
from pyssf.storage.files import check_version, replacing, reported_as_damaged
from pyssf.storage.matrices import read_system, write_system
from pyssf.storage.models import read_design, read_model, write_design, write_model

FORMAT, VERSION = "pyssf batch", 2
BACKENDS = (None, "pandas", "polars", "pyarrow")  # the only modules that a file can name

STORED_NAMES = {"unidentified": "needs_a_look"}
Arrays = dict[str, Any]


def _shared(items: list[Any], key: Callable[[Any], Any]) -> tuple[list[Any], Any]:
    """Return the distinct items, and the position of each item among them."""
    distinct = {key(item): item for item in items}
    position = {name: i for i, name in enumerate(distinct)}
    return list(distinct.values()), np.array([position[key(item)] for item in items], np.int64)


def _write_labels(labels: Labels) -> Any:
    if labels.index is None:
        return None
    from pyssf.inputs import stored_dates

    return stored_dates.describe_whole(labels.index, labels.calendar)


def _read_labels(record: Any) -> Labels:
    if record is None:
        return UNLABELLED
    from pyssf.inputs import stored_dates

    index, calendar = stored_dates.rebuild_whole(record)
    return Labels(True, index, [None], calendar=calendar)


def _write_frequency(frequency: Any) -> Any:
    if frequency is None or isinstance(frequency, str | int | np.integer):
        return plain_label(frequency)
    from pyssf.inputs import stored_dates, table_calendar

    return stored_dates.describe_offset(table_calendar.read_frequency(frequency))


def _read_frequency(record: Any) -> Any:
    if not isinstance(record, dict):
        return record
    from pyssf.inputs import stored_dates

    return stored_dates.rebuild_offset(record)


def _check_lengths(header: dict[str, Any], arrays: Arrays) -> None:
    """Refuse a header that claims more than the arrays hold, before anything is built for it."""
    lengths, label_of = np.diff(arrays["bounds"], prepend=0)[1:], arrays["label_of"]
    counts = np.array([-1 if own is None else own["count"] for own in header["labels"]], np.int64)
    is_whole = len(lengths) == len(label_of) == len(header["ids"]) and (lengths >= 0).all()
    is_whole = is_whole and arrays["bounds"][0] == 0 and arrays["bounds"][-1] == len(arrays["y"])
    is_whole = is_whole and set(label_of.tolist()) == set(range(len(counts)))
    if not (is_whole and ((counts[label_of] == lengths) | (counts[label_of] == -1)).all()):
        raise ValueError("its calendars and its series differ in length")


def _read_model(record: Any, width: int, n_series: int) -> Any:
    """Refuse a model with more parameters than the arrays hold, before its system is built."""
    model = read_model(record)
    if sum(own._fewest_parameters(n_series) for own in getattr(model, "_parts", [model])) > width:
        raise ValueError("its model has more parameters than its arrays")
    return model


def write_form(form: Form) -> dict[str, Any]:
    """Describe how the series came."""
    return {
        "kind": form.kind,
        "backend": form.backend if form.backend in BACKENDS else None,
        "columns": [
            [*map(plain_label, own)] if isinstance(own, list) else plain_label(own)
            for own in form.columns
        ],
        "frequency": _write_frequency(form.frequency),
        "absent": form.absent,
    }


def read_form(header: dict[str, Any]) -> Form:
    """Invert `write_form`."""
    return Form(
        header["kind"],
        BACKENDS[BACKENDS.index(header["backend"])],
        tuple(header["columns"]),
        _read_frequency(header.get("frequency")),
        header.get("absent"),
    )


def to_arrays(solved: Solved | Chosen) -> Arrays:
    """Describe a batch in arrays of numbers; "header" holds the bytes of a JSON object."""
    panel = solved.panel
    labels, label_of = _shared(panel.labels, id)
    designs, design_of = _shared(panel.designs, lambda design: design)
    # Release 0.1 reads what it could have written.
    is_plain = panel.observations == Observations() and isinstance(solved.model, Model)
    is_plain &= not (panel.form.has_calendar or isinstance(panel.form.columns[0], list))
    is_plain &= not any([*(own.calendar for own in labels), *(own.levels for own in designs)])
    is_plain &= not any(isinstance(key, tuple) for key in panel.ids)
    header: dict[str, Any] = {
        "format": FORMAT,
        "version": 1 if is_plain else VERSION,
        "series": [plain_label(name) for name in panel.observations.series],
        "family": panel.observations.family,
        **write_form(panel.form),
        "ids": [plain_label(key) for key in panel.ids],
        "errors": list(panel.errors.items()),
        "notes": [[i, panel.notes[key]] for i, key in enumerate(panel.ids) if key in panel.notes],
        "verdicts": VERDICTS,
        "labels": [_write_labels(own) for own in labels],
        "designs": [write_design(design) for design in designs],
    }
    arrays = {"y": panel.y, "bounds": panel.bounds, "label_of": label_of, "design_of": design_of}
    arrays |= {"params": solved.params, "n_fitted": solved.n_fitted}
    if panel.arrivals is not None:
        arrays["arrived_at"] = _positions(panel, panel.arrivals)
    if panel.pulled:
        arrays["pulled_at"] = _positions(panel, panel.pulled)
        each = (panel.pulled.get(key, {}).values() for key in panel.ids)
        arrays["pulled"] = np.array([value for own in each for value in own])
    if isinstance(solved, Chosen):
        header["candidates"] = [
            [write_model(own.model), own.in_logs, own.shock_rows] for own in solved.candidates
        ]
        arrays |= {name: solved.members[name] for name in MEMBER.names or () if name != "view"}
        (views, arrays["view"]), tables = _shared(list(solved.members["view"]), id), list[float]()
        header["views"] = [write_view(own, tables) for own in views]
        arrays["tables"] = np.array(tables, float)
        header["version"] = (
            VERSION if any(header["views"]) or not solved.weights.all() else header["version"]
        )
    else:
        header |= {"parameters": solved.description.names, "pooled": solved.is_pooled}
        arrays |= {name: solved.reports[name] for name in REPORT.names or ()}
        arrays["given"] = solved.given
    if isinstance(solved, Solved) and isinstance(solved.model, CustomModel):
        header["custom"], arrays["std_errors"] = _write_custom(solved, solved.model)
    else:
        header["model"] = write_model(solved.model)
    arrays["needs_a_look"] = arrays.pop("unidentified")
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    return arrays | {
        name: own for name, own in [("x", panel.x), ("size", panel.size)] if own is not None
    }


def _write_custom(solved: Solved, model: CustomModel) -> tuple[dict[str, object], Floats]:
    """Describe the systems and find the standard errors, since a function cannot be stored."""
    errors, k = np.full(solved.params.shape, np.nan), len(model.start)
    for i in np.flatnonzero(solved.reports["verdict"] == VERDICTS.index(CONVERGED)).tolist():
        errors[i] = solved.errors_of(i)
    points = np.unique(
        np.vstack([list(model.start.values()), solved.params[solved.succeeded, :k]]), axis=0
    )
    build = model._builder()
    systems = [[point.tolist(), write_system(build(point)._matrices)] for point in points]
    return {"start": model.start, "systems": systems}, errors


def _read_custom(record: dict[str, Any]) -> CustomModel:
    systems = {tuple(point): read_system(own) for point, own in record["systems"]}
    return saved_systems(record["start"], systems)


def _read_views(header: dict[str, Any], arrays: Arrays) -> Any:
    if "views" not in header:
        return PLAIN
    tables = as_floats("tables", arrays["tables"])
    return np.fromiter((read_view(own, tables) for own in header["views"]), object)[arrays["view"]]


def _positions(panel: Panel, rows: Mapping[object, Iterable[int]]) -> Ints:
    """Return where some rows of each series lie in y."""
    each = zip(panel.bounds.tolist(), panel.ids, strict=False)
    return np.array([first + row for first, key in each for row in rows.get(key, ())], np.intp)


def _rows_at(panel: Panel, positions: Ints) -> list[tuple[object, int]]:
    """Invert `_positions`."""
    if ((positions < 0) | (positions >= len(panel.y))).any():
        raise ValueError("its arrays do not fit together")
    entries = np.searchsorted(panel.bounds, positions, "right") - 1
    rows = (positions - panel.bounds[entries]).astype(np.intp)
    return [(panel.ids[i], row) for i, row in zip(entries.tolist(), rows.tolist(), strict=True)]


def _with_arrivals(panel: Panel, arrays: Arrays) -> Panel:
    if "pulled" in arrays:
        values = as_floats("pulled", arrays["pulled"]).reshape(-1, len(panel.observations.series))
        for (key, row), value in zip(_rows_at(panel, arrays["pulled_at"]), values, strict=True):
            panel.pulled.setdefault(key, {})[row] = value
    if "arrived_at" not in arrays:
        return panel
    rows = dict[object, list[int]]()
    for key, row in _rows_at(panel, np.unique(arrays["arrived_at"])):
        rows.setdefault(key, []).append(row)
    return replace(panel, arrivals={key: np.array(own, np.intp) for key, own in rows.items()})


def from_arrays(arrays: Arrays, name: Any) -> Solved | Chosen:
    """Invert `to_arrays`."""
    header = json.loads(arrays["header"].tobytes())
    check_version(header, name, FORMAT, VERSION)
    _check_lengths(header, arrays)
    ids, bounds = [*map(read_label, header["ids"])], arrays["bounds"].astype(np.intp)
    labels = [_read_labels(record) for record in header["labels"]]
    designs = [read_design(record) for record in header["designs"]]
    panel = Panel(
        form=read_form(header),
        ids=ids,
        y=np.ascontiguousarray(as_floats("y", arrays["y"])),
        x=np.ascontiguousarray(as_floats("x", arrays["x"])) if "x" in arrays else None,
        bounds=bounds,
        labels=[labels[i] for i in arrays["label_of"].tolist()],
        designs=[designs[i] for i in arrays["design_of"].tolist()],
        errors=dict(header["errors"]),
        notes={ids[i]: str(why) for i, why in header.get("notes", ())},
        size=np.ascontiguousarray(as_floats("size", arrays["size"])) if "size" in arrays else None,
        observations=Observations(
            read_label(header.get("series", ONE_SERIES)), header.get("family", "gaussian")
        ),
    )
    N, family = len(panel.observations.series), read_family(panel.observations.family)
    n_columns = 0 if panel.x is None else panel.x.shape[1]
    is_whole = panel.y.shape[1:] == (N,) * (N > 1) and (family is None) == (panel.size is None)
    if not is_whole or len(panel.designs) != len(ids) or len(panel.x_used) > n_columns:
        raise ValueError("its arrays do not fit together")
    panel = _with_arrivals(panel, arrays)
    kind = MEMBER if "candidates" in header else REPORT
    reports = np.empty(len(arrays["verdict"]), kind)
    for field in kind.names or ():
        reports[field] = (
            _read_views(header, arrays)
            if field == "view"
            else arrays[STORED_NAMES.get(field, field)]
        )
    verdicts = np.array([VERDICTS.index(verdict) for verdict in header["verdicts"]])
    reports["verdict"] = verdicts[reports["verdict"]]
    params = np.ascontiguousarray(as_floats("params", arrays["params"]))
    solved: Solved | Chosen
    sizes = params.shape[1], N
    if "candidates" in header:
        candidates = [
            Candidate(_read_model(own, *sizes), in_logs, tuple(rows))
            for own, in_logs, rows in header["candidates"]
        ]
        solved = Chosen(
            read_model(header["model"]), panel, candidates, reports, params, arrays["n_fitted"]
        )
        is_whole = solved.is_whole()
    else:
        given = np.ascontiguousarray(as_floats("given", arrays["given"]))
        solved = Solved(
            _read_custom(header["custom"])
            if "custom" in header
            else _read_model(header["model"], *sizes),
            panel,
            given,
            params,
            reports,
            arrays["n_fitted"],
            header["pooled"],
            arrays.get("std_errors"),
        )
        shapes = {given.shape, params.shape, (len(reports), len(header["parameters"]))}
        is_whole = shapes == {(len(ids), len(solved.description.names))}
    if not is_whole or len(solved.n_fitted) != len(ids):
        raise ValueError("its arrays do not fit together")
    return solved


def write(solved: Solved | Chosen, path: str | os.PathLike[str]) -> None:
    """Write the archive, atomically."""
    arrays = to_arrays(solved)
    with replacing(path) as file:
        np.savez(file, **arrays)


def _check_claimed_size(archive: zipfile.ZipFile, item: zipfile.ZipInfo) -> None:
    """NumPy allocates what an array's header claims, before it reads."""
    with archive.open(item) as file:
        major, _ = np.lib.format.read_magic(file)
        formats = np.lib.format
        read_header = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
        shape, _, dtype = read_header(file)
    if math.prod(shape) * max(dtype.itemsize, 1) > item.file_size:
        raise ValueError(f"{item.filename} claims the shape {shape}, and holds less")


def read(path: str | os.PathLike[str]) -> Solved | Chosen:
    """Read an archive, whose checksums the zip format holds."""
    symptoms = zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError  # a seek gone astray
    with open(path, "rb") as file, reported_as_damaged(path, *symptoms):
        with np.load(file, allow_pickle=False) as archive:
            check_bytes(sum(item.file_size for item in archive.zip.infolist()), f"reading {path}")
            for item in archive.zip.infolist():
                _check_claimed_size(archive.zip, item)
            arrays = dict(archive)
        return from_arrays(arrays, path)
