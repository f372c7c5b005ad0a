"""Fixed systems on public data, against KFAS and a 1000-bit computation."""

import numpy as np
import pytest
from support import NILE, ROOT, each_instruction_set, reference_case

import pyssf

NAMES = sorted(path.stem for path in (ROOT / "tests/reference").glob("*_*.json"))


def test_all_ten_cases_are_present():
    assert len(NAMES) == 10


def test_nile_likelihood():
    assert pyssf.ssf_local_level(1469.1, 15099).loglik(NILE) == pytest.approx(-632.5456, abs=5e-5)


@pytest.mark.parametrize("name", NAMES)
def test_reference_case(name):
    case, ssf, y = reference_case(name)
    expected, rtol, scale = case["expected"], case["rtol"], case["scale"]
    scale["disturbance"] = scale["state"] + scale["obs"]
    loglik = expected["loglik"] + expected["n_diffuse"] * np.log(2 * np.pi) / 2
    times = expected["times"]
    for _ in each_instruction_set():
        f, s, ahead = ssf.filter(y), ssf.smooth(y), ssf.forecast(y, case["horizon"])
        assert f.n_diffuse == expected["n_diffuse"]
        for got in (f.loglik, ssf.loglik(y)):
            assert abs(got - loglik) <= rtol["loglik"] * (abs(loglik) + 1)
        for key, (mean, var) in {
            "predicted_state": (f.predicted_state[times], f.predicted_state_var[times]),
            "predicted_obs": (f.predicted_obs[times], f.predicted_obs_var[times]),
            "filtered_state": (f.filtered_state[times], f.filtered_state_var[times]),
            "smoothed_state": (s.state[times], s.state_var[times]),
            "smoothed_disturbance": (s.disturbance[times], s.disturbance_var[times]),
            "forecast_obs": (ahead.mean, ahead.var),
            "forecast_state": (ahead.state, ahead.state_var),
        }.items():
            sd = np.array(scale[key.split("_")[1]])
            want_mean, want_var = (np.array(expected[f"{key}_{x}"], float) for x in ("mean", "var"))
            np.testing.assert_array_equal(np.isinf(var), np.isnan(want_var), err_msg=key)
            # Tighter than the files ask where they make room for other programs' lost digits.
            assert np.nanmax(abs(mean - want_mean) / (abs(want_mean) + sd)) <= min(
                rtol["mean"], 1e-8
            )
            assert np.nanmax(abs(var - want_var) / (abs(want_var) + sd**2)) <= min(
                rtol["var"], 1e-8
            )
