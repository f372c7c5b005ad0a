"""The first seeds of each fuzzer, and what longer runs found."""

import fuzzing
import numpy as np
import pandas as pd
import pytest
from support import NILE, ROOT, has_bad_data

import pyssf
from pyssf import ox

KNOWN = pyssf.LocalLevel(1) + pyssf.Irregular(1)
ENDLESS = np.broadcast_to(1.0, 2**40)


@pytest.mark.parametrize("target", fuzzing.TARGETS)
def test_the_first_seeds(target, tmp_path, monkeypatch):
    monkeypatch.setenv("PYSSF_MAX_BYTES", str(fuzzing.MOST_BYTES))
    for seed in range(40):
        fuzzing.run_case(target, seed, tmp_path)


def test_an_archive_that_lost_its_middle_is_damaged(tmp_path):
    whole = (ROOT / "tests/stored/batch_format_1.npz").read_bytes()
    (tmp_path / "batch").write_bytes(whole[:100] + whole[140:])
    with pytest.raises(ValueError, match="is damaged"):
        pyssf.load(tmp_path / "batch")


@pytest.mark.parametrize(
    "call",
    [
        lambda: KNOWN.fit(ENDLESS),
        lambda: pyssf.fit_many(KNOWN, [NILE, ENDLESS])[1],
        lambda: pyssf.ssf_regression(ENDLESS),
        lambda: pyssf.ssf_local_level(1, 1).smooth(np.broadcast_to(np.int8(1), 2**40)),
        lambda: ox.SsfLik(ENDLESS, [1, 1], np.eye(2)),
        lambda: pyssf.Arima((2**40, 0, 0)),
    ],
)
@has_bad_data
def test_huge_sizes_are_refused_before_any_copy(call):
    with pytest.raises(ValueError, match="the limit is"):
        call()


def in_nanoseconds(*dates):
    return pd.DatetimeIndex(dates).as_unit("ns")


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (pd.date_range("2011-12-20", periods=1, freq="-1D"), "must rise"),
        (in_nanoseconds("2018-10-20", "2018-10-21", "1678-02-10"), "must rise"),
        (in_nanoseconds("1678-02-10 17:11", "2018-10-20", "2018-10-21"), "as_unit"),
        (pd.date_range("2262", periods=3, freq="MS", unit="ns"), "cannot make"),
        (pd.date_range("2000", periods=3, freq="100YS", tz="Europe/London"), "cannot make"),
    ],
)
def test_dates_at_the_ends_of_time(index, message):
    with pytest.raises(ValueError, match=message):
        KNOWN.fit(pd.Series(NILE[: len(index)], index)).forecast(100)


def test_zeros_do_not_contradict_what_rounding_left_of_a_prior_mean():
    ssf = pyssf.Ssf([[-0.5625], [1.3125], [-3.4453125]], np.zeros((3, 3)), [[1], [0.8125]])
    y = np.array([[np.nan, 0], [0, 0], [0, 0]])
    assert ssf.loglik(y) == pytest.approx(-(np.log(2 * np.pi * 3.4453125**2) + 0.8125**2) / 2)
    y[2, 0] = 1e-9
    with pytest.raises(ValueError, match="contradicts"):
        ssf.loglik(y)
