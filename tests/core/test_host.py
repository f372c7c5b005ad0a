"""The kernel as a guest in the interpreter: threads, signals, imports and its own checks."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import UK, bsm

import pyssf
from pyssf._core.kernel import Plan


def python(code, **environment):
    return subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=False,
    )


def test_the_instruction_set_can_be_forced():
    code = "import pyssf; print(pyssf.instruction_set())"
    assert python(code, PYSSF_SIMD="baseline").stdout.strip() == "baseline"
    assert "PYSSF_SIMD must be one of" in python(code, PYSSF_SIMD="mmx").stderr


def test_small_jobs_import_neither_scipy_nor_pandas():
    code = (
        "import sys, pyssf;"
        "(pyssf.ssf_arma([.5]) + pyssf.ssf_seasonal(2, 1)).smooth([1, None, 3, 4]);"
        "print({'scipy', 'pandas'} & set(sys.modules))"
    )
    assert python(code).stdout.strip() == "set()"


def test_threads_share_one_system():
    ssf, series = bsm(), [UK * k for k in range(1, 40)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda y: ssf.smooth(y).state, series))
    np.testing.assert_array_equal(together, [ssf.smooth(y).state for y in series])


ENDLESS = np.broadcast_to(1.0, 10**14)
COUNTS = np.random.default_rng(0).poisson(5, (500, 20))
LARGE = pyssf.ssf_local_level(1, 1) + pyssf.ssf_seasonal(1500, 1, "trigonometric")


@pytest.mark.skipif(sys.platform == "win32", reason="sends itself a POSIX signal")
@pytest.mark.parametrize(
    "call",
    [
        lambda: pyssf.ssf_local_level(1, 1).loglik(ENDLESS),
        lambda: pyssf.ssf_local_level(0, 1).loglik(ENDLESS),
        lambda: bsm().forecast(ENDLESS, 1),
        lambda: LARGE.smooth(ENDLESS[:5000]),
        lambda: (pyssf.LocalLevel() + pyssf.Seasonal(24)).fit(COUNTS, family="poisson"),
    ],
)
def test_ctrl_c_stops_a_call_that_would_run_for_hours(call, monkeypatch):
    """The timer's thread can only send the signal because the kernel has let go of the GIL."""
    monkeypatch.setenv("PYSSF_MAX_BYTES", "1e15")  # as if the view were real
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            call()
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert np.isfinite(bsm().loglik(UK))


def test_denormal_numbers_work_again_after_a_call():
    bsm().loglik(UK)
    assert np.float64(1e-308) / 100 > 0


@pytest.mark.parametrize(
    "change",
    [
        {"omega": np.eye(3)},
        {"sigma": np.zeros((2, 1), np.float32)},
        {"phi": np.ones((2, 2))[:, :1]},
        {"delta": None},
        {"phi_index": np.zeros((2, 1), np.int32)},
        {"phi_index": np.ones((2, 1), np.int32), "data": np.ones((5, 1))},
    ],
)
def test_the_wrapper_checks_what_the_kernel_assumes(change):
    arguments = pyssf.ssf_local_level(1, 1)._matrices.compact_form()
    with pytest.raises(ValueError, match=r"kernel needs|outside the data"):
        Plan(**arguments | change)
