"""What release 0.1.0 offered and wrote still holds."""

import json
import pickle

import numpy as np
import pytest
from released_cases import BATCHES, CASES, FITS, seen, signatures
from support import ROOT

import pyssf

FOLDER = ROOT / "tests/released/0.1.0"
VALUES = json.loads((FOLDER / "values.json").read_text())
STORED, ESTIMATED_AGAIN = 1e-6, 2e-3  # a search ends anywhere near the top


def assert_holds(got, want, rtol, path=""):
    """A later release may add names, and numbers where there were none."""
    if isinstance(want, dict):
        assert [name for name in got if name in want] == list(want), path
        for name in want:
            assert_holds(got[name], want[name], rtol, f"{path}/{name}")
    elif isinstance(want, list):
        for i, (mine, theirs) in enumerate(zip(got, want, strict=True)):
            assert_holds(mine, theirs, rtol, f"{path}/{i}")
    elif not isinstance(want, float):
        assert got == want, path
    elif not np.isnan(want):
        assert got == pytest.approx(want, rel=rtol, abs=1e-3 * rtol), path


def test_every_public_call_still_works():
    now = signatures()
    for name, old in json.loads((FOLDER / "signatures.json").read_text()).items():
        assert name in now
        if old is None:
            continue
        positional = [argument for argument in old if argument[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional, name
        defaults = {argument: default for argument, _, default in now[name]}
        assert all(defaults.pop(argument) == default for argument, _, default in old), name
        assert not any("_empty" in default for default in defaults.values()), name


@pytest.mark.parametrize("name", CASES)
def test_pickles_open(name):
    thing = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    # A batch stores no standard errors, and finds them when asked.
    assert_holds(seen(thing), VALUES[name], ESTIMATED_AGAIN if name in BATCHES else STORED)


@pytest.mark.parametrize("name", FITS)
def test_saved_fits_open(name):
    want = {key: v for key, v in VALUES[name].items() if key not in ("components", "states")}
    assert_holds(seen(pyssf.load(FOLDER / f"{name}.json"), past=False), want, STORED)


@pytest.mark.parametrize("name", BATCHES)
def test_saved_batches_open(name):
    got, want = seen(pyssf.load(FOLDER / f"{name}.npz")), dict(VALUES[name])
    assert_holds(got["first"], want.pop("first"), ESTIMATED_AGAIN)
    assert_holds(got, want, STORED)


@pytest.mark.parametrize("name", CASES)
def test_the_same_calls_give_the_same_results(name):
    assert_holds(seen(CASES[name]()), VALUES[name], ESTIMATED_AGAIN)
