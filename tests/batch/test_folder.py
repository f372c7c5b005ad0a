"""A folder is a safe store: on a disk, and in an object store."""

import json
import os
import shutil
import stat
import subprocess
import sys
import tempfile
import threading
import uuid
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
from batch import s3_server
from support import ROOT

import pyssf
from pyssf import Auto, BatchFolder, Irregular, LocalLevel, fit_many
from pyssf.storage import archive, layers
from pyssf.storage.folder import KEPT_STATES, StateFolder, Writer

LEVEL = LocalLevel() + Irregular()
DAYS, N = pd.date_range("2023-01-02", periods=480), 400
as_root = pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="other users")


def sales(count=6):
    table = pd.MultiIndex.from_product([[f"s{i}" for i in range(count)], DAYS]).to_frame(
        False, ["id", "time"]
    )
    return table.assign(
        value=np.random.default_rng(0).poisson(40 + 20 * (table.time.dt.day_of_week == 5)) * 1.0
    )


TABLE = sales()
PAST = TABLE[TABLE.time < DAYS[N]]


def night(t, table=TABLE):
    return table[table.time == DAYS[t]]


def assert_same(folder, many):
    got = pyssf.load(folder.path, many.ids, storage_options=folder.storage_options)
    pd.testing.assert_frame_equal(got.forecast(3).table(), many.forecast(3).table(), rtol=1e-9)
    pd.testing.assert_frame_equal(got.log(), many.log())
    np.testing.assert_allclose(got.loglik, many.loglik, rtol=1e-9)


@pytest.fixture(autouse=True)
def _on_one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    with s3_server.running(tmp_path_factory.mktemp("server")) as options:
        yield options


@pytest.fixture(params=["disk", "s3"])
def folder(request, tmp_path):
    path, options = tmp_path / "state", None
    if request.param == "s3":
        path, options = f"s3://{s3_server.BUCKET}/{uuid.uuid4().hex}", request.getfixturevalue("s3")
    return BatchFolder.fit(LEVEL, PAST, path, partitions=2, storage_options=options)


def files_of(folder):
    store = StateFolder(folder.path, folder.storage_options)
    store.system.invalidate_cache()
    return {path: info["size"] for path, info in store.system.find(store.root, detail=True).items()}


def test_nights_and_their_states(folder):
    batches = [fit_many(LEVEL, PAST)]
    for t in range(N, N + 9):
        rows = pd.concat([night(t)[1:], night(t - 20)[t % 6 :][:1].assign(value=7.0)])
        folder.update(rows, revise=True, limit=2)
        batches.append(batches[-1].update(rows, revise=True, limit=2))
    assert_same(folder, batches[-1])
    assert list(folder.states()["state"]) == list(range(4, 11))
    for back in (2, 3):
        folder.rollback()
        assert_same(folder, batches[-back])
    folder.rollback(10)
    folder.withdraw(night(N)[1:3])
    assert_same(folder, batches[-1].withdraw(night(N)[1:3]))
    with pytest.raises(ValueError, match="keeps the states"):
        folder.rollback(2)
    for _ in range(KEPT_STATES):
        folder.refit()
    assert sum(name.endswith(".json") for name in files_of(folder)) == 1 + KEPT_STATES
    assert len(files_of(folder)) <= 2 + 3 * KEPT_STATES + 2


def test_series_are_dropped_and_may_come_back(folder):
    folder.update(night(N))
    folder.drop(["s1", "s4"])
    with pytest.raises(KeyError, match="no series 's1'"):
        folder.drop("s1")
    back = TABLE[(TABLE.id == "s1") & (TABLE.time <= DAYS[N])]
    rows = pd.concat([back, night(N + 1).query("id != 's4'")])
    folder.update(rows, add=True)
    assert len(folder.table().compute()) == 5
    assert_same(
        folder, fit_many(LEVEL, PAST).update(night(N)).drop(["s1", "s4"]).update(rows, add=True)
    )


def test_a_lazy_table_is_of_one_whole_state(folder):
    early, late, want = folder.forecast(1), folder.forecast(1), folder.forecast(1).compute()
    for t in range(N, N + KEPT_STATES - 1):
        folder.update(night(t))
    pd.testing.assert_frame_equal(early.compute(), want)
    for _ in range(KEPT_STATES):
        folder.refit()
    with pytest.raises(FileNotFoundError, match="keeps only the last 7 states"):
        late.compute()


def test_of_two_writers_one_waits_or_fails_cleanly(folder, monkeypatch):
    commit, meeting, returned = Writer.commit, threading.Barrier(2), []

    def together(self, state):
        if self.folder.remote:  # both have read the same state, and written their files
            meeting.wait(60)
        commit(self, state)

    def update(rows):
        try:
            folder.update(rows)
            returned.append(rows)
        except FileExistsError as error:
            assert "another writer" in str(error)  # noqa: PT017

    with monkeypatch.context() as patch, ThreadPoolExecutor(2) as pool, warnings.catch_warnings():
        patch.setattr(Writer, "commit", together)
        for t in range(N, N + 5):
            list(pool.map(update, [night(t)[:3], night(t)[3:]]))
    assert len(returned) == (5 if folder.storage_options else 10)
    assert_same(folder, fit_many(LEVEL, PAST).update(pd.concat(returned)))


def test_a_writer_that_slept_through_many_states_commits_nothing(s3):
    path = f"s3://{s3_server.BUCKET}/{uuid.uuid4().hex}"
    folder = BatchFolder.fit(LEVEL, PAST, path, storage_options=s3)
    with StateFolder(path, s3).writing() as writer:
        for t in range(N, N + KEPT_STATES + 1):
            folder.update(night(t))
        with pytest.raises(FileExistsError, match="another writer"):
            writer.commit_change("update", writer.current.partitions)
    assert list(folder.states()["state"]) == list(range(3, 10))


def test_a_store_without_conditional_writes_is_named(monkeypatch):
    from fsspec.implementations.memory import MemoryFileSystem

    write = MemoryFileSystem.pipe_file
    monkeypatch.setattr(MemoryFileSystem, "pipe_file", lambda *a, mode=None: write(*a))
    with pytest.warns(UserWarning, match="ignores conditional writes"):
        BatchFolder.fit(LEVEL, PAST, f"memory://{uuid.uuid4().hex}")


def test_files_go_to_urls_and_homes(s3, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    (tmp_path / "home").mkdir()
    many, url = fit_many(LEVEL, PAST), f"s3://{s3_server.BUCKET}/many.npz"
    for place, options in [
        (url, s3),
        (Path(url), s3),
        ("~/many", None),
        (f"file://{tmp_path}/home/x", None),
    ]:
        many.save(place, storage_options=options)
        assert pyssf.load(place, ["s3"], storage_options=options).loglik == many.loglik[3]
    assert "made-up" not in repr(BatchFolder(url, s3))
    BatchFolder.fit(LEVEL, PAST, "~/state")
    assert sorted(os.listdir("home")) == ["many", "state", "x"]
    assert os.listdir() == ["home"]


KILLED = """if True:
    import os, sys, pandas as pd, pyssf
    calls, replace = iter(range(int(sys.argv[3]), -1, -1)), os.replace
    def dying(*paths):
        if next(calls) == 0: os._exit(9)
        replace(*paths)
        if next(calls) == 0: os._exit(9)
    os.replace = dying
    from pyssf.cli.main import main
    main(["update", sys.argv[1], "--state", sys.argv[2]])"""


@pytest.mark.parametrize("moment", range(6))
def test_a_killed_writer_leaves_a_whole_state_and_no_lock(moment, tmp_path):
    folder = BatchFolder.fit(LEVEL, PAST, tmp_path / "state", partitions=2)
    night(N).to_csv(tmp_path / "night.csv", index=False)
    arguments = [tmp_path / "night.csv", folder.path, str(moment)]
    assert subprocess.run([sys.executable, "-c", KILLED, *arguments]).returncode == 9
    many = fit_many(LEVEL, PAST)
    assert_same(folder, many.update(night(N)) if moment == 5 else many)
    folder.update(night(N))
    assert_same(folder, many.update(night(N)))
    assert len(files_of(folder)) == 2 + 3 * len(folder.states())


@pytest.mark.parametrize("model", [LEVEL, Auto()], ids=["level", "auto"])
def test_a_night_writes_about_its_own_rows(model, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "MOST_IN_A_BLOCK", 64)
    monkeypatch.setattr(layers, "MOST_NIGHTS", 16)
    table, written = sales(150), []
    first = table[(table.time < DAYS[N]) & (table.id < "s9")]
    folder, many = BatchFolder.fit(model, first, tmp_path), fit_many(model, first)
    for t in range(N, N + 20):
        rows = pd.concat(
            [
                night(t, table).query("id < 's9'"),
                table[table.id == f"s{90 + t - N}"][N - 50 : t + 1] if t < N + 10 else None,
            ]
        )
        before = files_of(folder)
        folder.update(rows, revise=True, add=True, limit=3)
        many = many.update(rows, revise=True, add=True, limit=3)
        written.append(sum(size for path, size in files_of(folder).items() if path not in before))
    assert_same(folder, many)
    whole = written.pop(15)
    assert whole > 8 * len(first)
    assert np.median(written) < 0.03 * whole
    assert max(written) < 0.12 * whole


@pytest.mark.parametrize("kind", ["file", "folder"])
def test_some_series_are_loaded_without_the_rest(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "MOST_IN_A_BLOCK", 16)
    table, path, wanted = sales(100), tmp_path / "state", ["s77", "s3"]
    past, rows = table[table.time < DAYS[N]], night(N, table).assign(value=[900.0] * 100)
    many = fit_many(Auto(), past).update(rows, limit=3)
    if kind == "file":
        many.save(path)
    else:
        BatchFolder.fit(Auto(), past, path, partitions=2).update(rows, limit=3)
    read, blocks = archive.Blocks.arrays, []
    monkeypatch.setattr(archive.Blocks, "arrays", lambda *a: blocks.append(a) or read(*a))
    some = pyssf.load(path, ids=wanted)
    assert some.ids == wanted
    assert len(blocks) == (2 if kind == "file" else 4)
    for key in wanted:
        np.testing.assert_allclose(
            some.by_id(key).forecast(3).mean, many.by_id(key).forecast(3).mean
        )
    assert list(some.log().id) == wanted
    assert_same(BatchFolder(path), many)
    with pytest.raises(KeyError, match="no series 'other'"):
        pyssf.load(path, ids=["other"])


def test_a_file_that_is_cut_after_a_block_is_not_taken_for_that_block(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "MOST_IN_A_BLOCK", 16)
    fit_many(LEVEL, np.random.default_rng(0).normal(size=(20, 40))).save(path := tmp_path / "many")
    whole = path.read_bytes()
    for length in range(100, len(whole), 499):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="damaged"):
            pyssf.load(path)


def test_a_pool_stays_one_across_the_blocks_of_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "MOST_IN_A_BLOCK", 16)
    series = dict(enumerate(np.random.default_rng(0).normal(size=(41, 30)).cumsum(axis=1)))
    new, many = {40: series.pop(40)}, fit_many(LEVEL, series, pooled=True)
    many.save(tmp_path / "many")
    want = many.update(new, add=True)[40].std_errors
    assert pyssf.load(tmp_path / "many").update(new, add=True)[40].std_errors == pytest.approx(
        want, nan_ok=True
    )


def test_rows_of_no_series_stay_in_the_log(folder):
    rows = night(N).assign(id=["s0", "s1", "s2", None, "zz", "yy"])
    for _ in range(3):
        with pytest.warns(pyssf.DataWarning, match="set aside 3 rows"):
            folder.update(rows)
    folder.refit()
    log = folder.log().compute().query("event == 'rejected'")
    assert sorted(log.id.fillna("")) == ["", "yy", "zz"]
    assert (log.time == DAYS[N]).all()


def test_a_damaged_layer_is_named(tmp_path):
    folder = BatchFolder.fit(LEVEL, PAST, tmp_path)
    folder.update(night(N))
    for path in sorted((tmp_path / "states").iterdir())[::-1][:3]:
        whole = path.read_bytes()
        path.write_bytes(
            whole[:-60] if path.suffix == ".npz" else whole.replace(b"update", b"refit")
        )
        if path.name != "000000001.json":
            with pytest.raises(ValueError, match="damaged"):
                pyssf.load(tmp_path)
        path.write_bytes(whole)


@pytest.mark.parametrize(
    "source", ["tests/stored/folder_format_1", "tests/released/0.1.0-0639dde/folder"]
)
def test_a_folder_of_version_1_goes_on(source, tmp_path):
    folder = BatchFolder(shutil.copytree(ROOT / source, tmp_path / "state"))
    many = pyssf.load(folder.path)
    ids, time, value = many._ensemble.catalog.form.columns
    rows = many.forecast(1).table()[[ids, time, "mean"]].rename(columns={"mean": value})
    folder.update(rows, add=True)
    assert json.loads((folder.path / "batch.json").read_text())["version"] == 2
    assert len(pyssf.load(folder.path)) == len(many)
    assert_same(folder, many.update(rows))
    folder.rollback()
    assert_same(folder, many)
    for _ in range(KEPT_STATES):
        folder.refit()
    assert not list(folder.path.glob("state-*"))


def as_user(user, work, groups=()):
    """Run work in a child with another id, and return its exit code."""
    with warnings.catch_warnings(action="ignore"):  # of forking beside threads
        if pid := os.fork():
            return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    try:
        os.setgroups(groups), os.setgid(user), os.setuid(user), os.umask(0o077)
        work()
        os._exit(0)
    except PermissionError:
        os._exit(13)
    finally:
        os._exit(1)


@pytest.fixture
def public():
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o777)
        yield Path(name)


@as_root
def test_a_folder_that_a_group_shares_stays_so(public):
    folder = BatchFolder.fit(LEVEL, PAST, public / "state")
    folder.update(night(N))  # which imports all that the others need
    for path in (folder.path, *folder.path.rglob("*")):
        os.chown(path, 1001, 1000), path.chmod(0o770 if path.is_dir() else 0o660)
    for t, user in enumerate([1002, 1001, 1003], N + 1):
        assert as_user(user, lambda t=t: folder.update(night(t)), [1000]) == 0
    assert as_user(1004, lambda: folder.update(night(N + 4))) != 0
    rights = {(stat.S_IMODE(p.stat().st_mode), p.stat().st_gid) for p in folder.path.rglob("*.*")}
    assert rights == {(0o660, 1000)}
    assert len(folder.states()) == 5


@as_root
@pytest.mark.parametrize(
    ("mode", "groups", "is_saved"),
    [
        (0o666, [], True),
        (0o660, [1000], True),
        (0o644, [1000], False),
        (0o662, [], False),
        (0o620, [1000], False),
    ],
)
def test_a_save_over_anothers_file_is_atomic_or_refused(mode, groups, is_saved, public):
    many = fit_many(LEVEL, PAST)
    many.drop("s0").save(path := public / "many")
    os.chown(path, 1001, 1000), path.chmod(mode)
    before = path.stat()
    assert as_user(1002, lambda: many.save(path), groups) == (0 if is_saved else 13)
    assert (path.stat().st_ino != before.st_ino, path.stat().st_mode) == (is_saved, before.st_mode)
    assert len(pyssf.load(path)) == 5 + is_saved
    assert list(public.iterdir()) == [path]


def test_saves_at_once_each_leave_a_whole_file(tmp_path):
    batches = [fit_many(LEVEL, PAST).drop([f"s{i}" for i in range(k)]) for k in range(4)]

    def save_and_load(many):
        many.save(tmp_path / "many")
        return len(pyssf.load(tmp_path / "many"))

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(save_and_load, batches * 25)) <= {3, 4, 5, 6}
    assert os.listdir(tmp_path) == ["many"]
