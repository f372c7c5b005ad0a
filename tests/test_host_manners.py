"""What pyssf leaves of the process and of the files that it writes, and what files may claim."""

import contextlib
import io
import json
import math
import os
import subprocess
import sys
import traceback
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from support import ROOT, UK

import pyssf
from pyssf.engine.cores import cpu_quota
from pyssf.inputs.pandas_lock import PANDAS_LOCK
from pyssf.storage.files import replacing

PACKAGE = os.path.dirname(pyssf.__file__)
LEVEL = pyssf.LocalLevel() + pyssf.Irregular()
Y = pd.Series(UK[:40], list(pd.date_range("2021", periods=40, freq="MS")))
WITH_GAP = Y.drop(Y.index[3])
LONG = pd.DataFrame({"id": "a", "time": Y.index.strftime("%b %Y"), "value": Y.array})
posix_only = pytest.mark.skipif(os.name != "posix", reason="owners, modes and /dev/stdout")


@pytest.mark.parametrize(
    "work",
    [
        lambda: LEVEL.fit(WITH_GAP).update(7.0).forecast(2).interval(),
        lambda: pyssf.Auto().fit(Y).forecast(2),
        lambda: pyssf.fit_many(LEVEL, LONG).forecast(2).table(),
    ],
)
def test_threads_leave_the_warning_filters_alone(work):
    work()
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda _: work(), range(60)))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before


def a_night(folder):
    days = pd.date_range("2023-01-02", periods=70)
    rows = pd.DataFrame({"id": ["a"] * 70 + ["b"] * 70, "time": [*days] * 2, "value": UK[:140]})
    rows = rows.assign(price=np.cos(np.arange(140)))
    past, new = rows[rows.time < days[60]], rows[rows.time.between(days[58], days[62])]
    model = pyssf.Auto() + pyssf.Regression() + pyssf.Holidays(dates=[days[9], days[40]])
    many = pyssf.fit_many(model, past).update(new, revise=True, add=True, limit=3)
    many.save(folder / "many")
    many = pyssf.load(folder / "many").refit()
    ahead, fit = many.forecast(2, rows), many.by_id("a")
    ahead.table(), ahead.interval(), ahead.quantile(0.9), many.table(), many.surprises()
    many.predict().table(), many.components(), fit.components()["signal"], fit.predict()
    LEVEL.fit(WITH_GAP).update(7.0).forecast(2).interval()
    pyssf.fit_many(LEVEL, LONG).forecast(2).table()


def test_pandas_changes_the_warning_filters_only_under_the_lock(tmp_path, monkeypatch):
    a_night(tmp_path)  # imports change the filters too
    enter, unlocked = warnings.catch_warnings.__enter__, set()

    def watched(self):
        callers = [f for f in traceback.extract_stack() if f.filename.startswith(PACKAGE)]
        if callers and not PANDAS_LOCK[0]._is_owned():
            unlocked.add(f"{callers[-1].filename}:{callers[-1].lineno}")
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", watched)
    a_night(tmp_path)
    assert not unlocked


@pytest.mark.parametrize(
    ("membership", "files", "want"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/a/b", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "max 100000"}, 2),
        (
            "3:cpu,cpuacct:/docker/1",
            {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"},
            0.5,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
        ("0::/", {}, math.inf),
    ],
)
def test_a_containers_quota(tmp_path, membership, files, want):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": f"4:memory:/other\n{membership}"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert cpu_quota(tmp_path) == want


@posix_only
def test_a_rewritten_file_keeps_its_rights(tmp_path):
    path = tmp_path / "private"
    path.write_text("old")
    path.chmod(0o640)
    if os.geteuid() == 0:
        os.chown(path, 1234, 5678)
    before = path.stat()
    with replacing(path) as file:
        assert os.fstat(file.fileno()).st_mode & 0o077 == 0
        file.write(b"new")
    after = path.stat()
    assert (after.st_uid, after.st_gid, after.st_mode) == (
        before.st_uid,
        before.st_gid,
        before.st_mode,
    )
    assert path.read_text() == "new"


@posix_only
@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1"])
def test_standard_output_is_appended_to(tmp_path, name):
    (tmp_path / "log").write_text("keep me\n")
    command = [
        "forecast",
        ROOT / "examples/data/nile.csv",
        "--steps",
        "1",
        "--model",
        "level",
        "-o",
        name,
    ]
    with open(tmp_path / "log", "ab") as log:
        subprocess.run([sys.executable, "-m", "pyssf", *command], stdout=log, check=True)
    assert (tmp_path / "log").read_text().startswith("keep me\nid,time")


SECONDS = {"count": 10**9, "frequency": {"type": "Second", "n": 1, "arguments": {}}}


def with_model(header, **part):
    header["model"] = header["candidates"][0][0] = [part]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda header: header["axes"][0]["rule"].update(SECONDS), "the times in this file"),
        (lambda header: header["axes"].append({"rule": SECONDS}), "the times in this file"),
        (lambda header: with_model(header, type="Arima", order=[3900, 0, 0]), "more parameters"),
        (lambda header: with_model(header, type="Var", order=3900), "more parameters"),
        (lambda header: header.update(series=list(range(3000))), "do not fit together"),
        (
            lambda header: header["designs"][0].update(x_used=[*map(str, range(3900))]),
            "do not fit together",
        ),
    ],
)
def test_claims_beyond_the_arrays_are_refused_unbuilt(tmp_path, monkeypatch, edit, message):
    pyssf.fit_many(LEVEL, [Y]).save(tmp_path / "many.npz")
    with np.load(tmp_path / "many.npz") as archive:
        arrays = dict(archive)
    edit(header := json.loads(arrays["header"].tobytes()))
    np.savez(
        tmp_path / "many.npz",
        **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)},
    )
    monkeypatch.setattr(pyssf.Model, "_describe", lambda *_: pytest.fail("the model was built"))
    with pytest.raises(ValueError, match=message):
        pyssf.load(tmp_path / "many.npz")


def test_an_array_that_claims_more_than_it_holds(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile(tmp_path / "many.npz", "w") as archive:
        archive.writestr("y.npy", header.getvalue())
    with pytest.raises(ValueError, match="claims the shape"):
        pyssf.load(tmp_path / "many.npz")


@pytest.mark.parametrize("refusals", [2, 3])
def test_a_save_waits_for_a_reader_as_on_windows(refusals, tmp_path, monkeypatch):
    replace, left, path = os.replace, iter(range(refusals)), tmp_path / "fit.json"

    def held(source, target):
        if next(left, None) is not None:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", held)
    monkeypatch.setattr("pyssf.storage.files.PAUSES", (0, 0))
    path.write_text("old")
    with pytest.raises(PermissionError) if refusals == 3 else contextlib.nullcontext():
        pyssf.LocalLevel().fit([1.0, 3, 2, 5]).save(path)
    assert (path.read_bytes() == b"old") == (refusals == 3)
    assert list(tmp_path.iterdir()) == [path]
