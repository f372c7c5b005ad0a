"""Fits on a real cluster of worker processes, on loopback."""

import os

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from support import bsm, has_bad_data

import pyssf

MODEL = pyssf.Arima((0, 1, 1), (0, 1, 1, 12))
DRAWS = bsm().simulate(60, rng=0, draws=200).y
WIDE = pd.DataFrame(DRAWS.T, pd.date_range("2000", periods=60, freq="MS", name="time")).add_prefix(
    "s"
)
LONG = WIDE.assign(s7=np.nan).melt(var_name="id", ignore_index=False).reset_index()
with pytest.warns(pyssf.DataWarning, match="1 series could not be fitted"):
    LOCAL = pyssf.fit_many(MODEL, LONG)
pytestmark = has_bad_data


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    scheduler = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options, scheduler_kwargs=scheduler) as cluster, Client(cluster) as client:
        yield client


def assert_as_local(many):
    assert many.ids == LOCAL.ids
    pd.testing.assert_frame_equal(many.table(), LOCAL.table(), check_exact=True)
    pd.testing.assert_frame_equal(
        many.forecast(2).table(), LOCAL.forecast(2).table(), check_exact=True
    )


def test_a_local_table(client):
    assert_as_local(pyssf.fit_many(MODEL, LONG, client=client))


@pytest.mark.parametrize(
    ("model", "series", "options"),
    [
        (
            pyssf.LocalLevel(),
            np.round(np.exp(DRAWS[:5].T + 3)),
            {"family": "poisson", "exposure": 2},
        ),
        (pyssf.Var(), [*np.diff(DRAWS[:6]).T.reshape(-1, 3, 2).swapaxes(0, 1)], {}),
        (pyssf.SystemModel(pyssf.ssf_local_level(1, 1), Q=True, H=True), DRAWS[:5].T, {}),
        (pyssf.CustomModel(lambda q: pyssf.ssf_local_level(q, 1e-3), {"q": 1}), DRAWS[:5].T, {}),
    ],
    ids=["counts", "joint", "system", "custom"],
)
def test_other_kinds_of_model(client, model, series, options):
    many, local = (
        pyssf.fit_many(model, series, **options, client=cluster) for cluster in (client, None)
    )
    assert many.converged.all()
    np.testing.assert_array_equal(many.loglik, local.loglik)
    np.testing.assert_array_equal(many.forecast(2).var, local.forecast(2).var)


@pytest.mark.parametrize("npartitions", [4, 7], ids=["whole series", "split series"])
def test_a_dask_frame(client, npartitions):
    frame = dd.from_pandas(LONG, npartitions)
    assert_as_local(pyssf.fit_many(MODEL, frame, client=client))
    assert_as_local(pyssf.fit_many(MODEL, frame))


def test_regressors_and_empty_partitions(client):
    model, table = pyssf.Arima((1, 0, 0)), LONG.assign(price=np.sin(np.arange(len(LONG))))
    frame = dd.from_pandas(table, 5)
    many = pyssf.fit_many(model, frame[frame["id"].str.len() == 2], x="price", client=client)
    want = pyssf.fit_many(model, table[:600], x="price")
    pd.testing.assert_frame_equal(many.table(), want.table(), check_exact=True)


@pytest.mark.parametrize("as_frame", [False, True])
def test_a_worker_that_dies_midway(client, tmp_path, as_frame):
    class DiesOnce(WorkerPlugin):
        """Ends the first process that is about to start its second fitting task."""

        name, started = "dies once", 0

        def transition(self, key, start, finish, **details):
            if finish == "executing" and str(key).startswith("fit_part"):
                self.started += 1
                if self.started == 2 and not (tmp_path / "died").exists():
                    (tmp_path / "died").write_text(str(os.getpid()))
                    os._exit(9)

    client.wait_for_workers(2)
    client.register_plugin(DiesOnce())
    series = dd.from_pandas(LONG, 8) if as_frame else LONG
    assert_as_local(pyssf.fit_many(MODEL, series, client=client))
    assert int((tmp_path / "died").read_text()) not in client.run(os.getpid).values()
    client.wait_for_workers(2)
    client.unregister_worker_plugin("dies once")


@pytest.mark.parametrize("as_frame", [False, True])
def test_an_automatic_model(client, as_frame):
    model, table = pyssf.Auto() + pyssf.Outliers(), LONG[:600]
    many = pyssf.fit_many(model, dd.from_pandas(table, 3) if as_frame else table, client=client)
    want = pyssf.fit_many(model, table)
    pd.testing.assert_frame_equal(many.table(), want.table(), check_exact=True)
    pd.testing.assert_frame_equal(many.forecast(2).table(), want.forecast(2).table())


def test_a_folder_is_updated_by_the_workers(client, tmp_path):
    past, later = LONG[LONG.time < WIDE.index[50]], LONG[LONG.time >= WIDE.index[50]]
    folder = pyssf.BatchFolder.fit(MODEL, dd.from_pandas(past, npartitions=3), tmp_path)
    folder.update(dd.from_pandas(later.assign(time=later.time.astype(str)), npartitions=2), limit=3)
    want = pyssf.fit_many(MODEL, past).update(later, limit=3)
    np.testing.assert_allclose(pyssf.load(tmp_path, want.ids).loglik, want.loglik)
    assert len(folder.log().compute()) == len(want.log()) > 0
