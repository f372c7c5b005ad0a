"""Habits of Ox programs: reading the seed, loading spreadsheets, and output arguments."""

import numpy as np
import pandas as pd
import pytest

from pyssf import ox

DATA = np.array([[1.5, 20], [2.5, np.nan], [0.5, 40], [3.5, 10]])
FRAME = pd.DataFrame(DATA, ["1980-1", "1980-2", "1980-3", "1980-4"], ["a", "b"])


def test_ranseed_zero_only_reads():
    ox.ranseed(-1)
    ox.ranseed(0)
    assert ox.rann(1, 2).tolist() == np.random.default_rng(0).standard_normal((1, 2)).tolist()
    seed, first = ox.ranseed(0), ox.rann(1, 1)
    assert len({(ox.ranseed(0), ox.rann(1, 1).item())[1] for _ in range(10)}) == 10
    for _ in range(2):
        ox.ranseed(seed)
        assert ox.rann(1, 1) == first


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.csv", FRAME.to_csv),
        ("a.csv", FRAME.reset_index(drop=True).to_csv),
        ("a.csv", lambda path: FRAME.to_csv(path, header=False, index=False)),
        ("a.CSV", lambda path: FRAME.to_csv(path, sep=";", decimal=",", na_rep=".NaN")),
        ("a.xlsx", FRAME.to_excel),
    ],
)
def test_spreadsheets(tmp_path, name, write):
    write(tmp_path / name)
    np.testing.assert_array_equal(ox.loadmat(tmp_path / name), DATA)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.in7", b"pcgive 700", "OxMetrics"),
        ("a.dta", b"", "Stata"),
        ("a.dat", b"\x00\x01\x02", "binary"),
        ("a.csv", b"a,b\n1,2\n3,oops\n5,6\n7,8", "'oops' in line 3"),
    ],
)
def test_what_cannot_be_loaded(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        ox.loadmat(tmp_path / name)


@pytest.mark.parametrize("left", [0, [], None, np.empty((0, 0))], ids=repr)
def test_output_arguments_are_named(left):
    stsm = [[ox.CMP_LEVEL, 1, 0, 0], [ox.CMP_IRREG, 1, 0, 0]]
    y, ssf = DATA[:, 0], ox.GetSsfStsm(stsm)
    for call in (
        lambda: ox.SsfLik(left, left, y, *ssf),
        lambda: ox.SsfLikScoEx(left, y, *ssf),
        lambda: ox.SsfMomentEst(ox.ST_SMO, left, y, *ssf),
        lambda: ox.GetSsfStsm(stsm, left, left, left),
    ):
        with pytest.raises((ValueError, TypeError), match="output argument left over from Ox"):
            call()
