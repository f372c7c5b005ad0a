"""A tracker gives what the dense joint Gaussian does, a step at a time."""

import copy
import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from oracle import Oracle
from support import FEATURES, ROOT, SEATBELTS, UK, assert_moments, bsm, random_case

import pyssf
from pyssf import Arima, Intervention, Irregular, LocalLevel, LocalTrend, Regression, Seasonal


def tracked(tracker, y, **matrices):
    """The filtered moments after each step. Each of `matrices` has a time axis."""
    states, covs = [], []
    for t, values in enumerate(y):
        tracker.step(values, **{name: matrix[t] for name, matrix in matrices.items()})
        states.append(tracker.state), covs.append(tracker.state_cov)
    covs = np.array(covs)
    moments = {
        "state": np.array(states),
        "state_var": np.diagonal(covs, 0, 1, 2),
        "state_cov": covs,
    }
    return type("Tracked", (), moments)


def assert_tracks(tracker, ssf, y, **matrices):
    oracle = Oracle(ssf, y, 0)
    want = oracle.moments("state", lambda t: t + 1)
    assert_moments(tracked(tracker, y, **matrices), "state", want, 1e-9, True, None)
    assert tracker.loglik == pytest.approx(oracle.loglik, rel=1e-9, abs=1e-9)


CASES = [features for count in (1, 2, 3) for features in combinations(FEATURES, count)]


@pytest.mark.parametrize("seed", range(len(CASES)))
def test_any_system(seed):
    ssf, y = random_case(seed, {*CASES[seed], "diffuse"} if seed % 2 else CASES[seed])
    assert_tracks(ssf.tracker(), ssf, y)


@pytest.mark.parametrize("seed", range(len(CASES)))
def test_matrices_that_come_with_each_step(seed):
    ssf, y = random_case(seed, {*CASES[seed], "varying", "diffuse"})
    blank = pyssf.Ssf(0 * ssf.phi[0], 0 * ssf.omega[0], ssf.sigma)
    assert_tracks(blank.tracker(), ssf, y, phi=ssf.phi, omega=ssf.omega, delta=ssf.delta)


@pytest.mark.parametrize("name", ["phi", "omega", "delta"])
@pytest.mark.parametrize("varies", [(), ("varying",)])
def test_a_matrix_serves_its_own_step_only(name, varies):
    features = {"several series", "diffuse", "intercepts", "missing"}
    (ssf, y), (other, _) = (random_case(3, features | extra) for extra in ({*varies}, {"varying"}))
    wanted = {
        key: np.array(np.broadcast_to(getattr(ssf, key), getattr(other, key).shape))
        for key in ("phi", "omega", "delta")
    }
    wanted[name][::2] = 2 * getattr(other, name)[::2]
    given = [None if t % 2 else matrix for t, matrix in enumerate(wanted[name])]
    assert_tracks(ssf.tracker(), pyssf.Ssf(sigma=ssf.sigma, **wanted), y, **{name: given})


def test_uneven_time_steps_with_a_noiseless_sensor_that_joins_late():
    dt = np.random.default_rng(0).uniform(0.1, 3, 12)
    phi, omega = np.zeros((12, 5, 3)), np.zeros((12, 5, 5))
    for t, step in enumerate(dt):
        phi[t] = [[1, step, 0], [0, 1, 0], [0, 0, 1], [1, 0, 0], [0, 0, t >= 5]]
        omega[t, :2, :2] = [[step**3 / 3, step**2 / 2], [step**2 / 2, step]]
        omega[t, 3, 3] = 0.5
    y = np.column_stack([np.cumsum(dt), np.where(np.arange(12) >= 5, 7.0, np.nan)])
    tracker = pyssf.Ssf(phi[0], omega[0]).tracker()
    assert_tracks(tracker, pyssf.Ssf(phi, omega), y, phi=phi, omega=omega)
    assert tracker.state[2] == pytest.approx(7)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_long_stream_in_any_units(unit):
    ssf = bsm(unit) + pyssf.ssf_seasonal(365.25, 0, "trigonometric", harmonics=2)
    y = ssf.simulate(3000, rng=0).y + 5 * unit
    tracker, want = ssf.tracker(), ssf.filter(y)
    for value in y:
        tracker.step(value)
    sd = np.sqrt(want.filtered_state_var[-1])
    assert abs((tracker.state - want.filtered_state[-1]) / sd).max() < 1e-9
    np.testing.assert_allclose(np.sqrt(np.diag(tracker.state_cov)), sd, rtol=1e-9)
    assert tracker.loglik == pytest.approx(want.loglik, rel=1e-11)


def test_before_the_first_step():
    tracker = (pyssf.ssf_local_level(1, 1) + pyssf.ssf_arma(0.6, var=0.64)).tracker()
    np.testing.assert_allclose(tracker.state_cov, [[np.inf, np.nan], [np.nan, 1]])
    assert tracker.state.tolist() == [0, 0]
    assert tracker.loglik == 0


@pytest.mark.parametrize(
    "y", [[1, 2], (1.0, 2.0), np.float32([1, 2]), np.array([[1.0, 2]]), np.array([1.0, 9, 2])[::2]]
)
def test_any_form_of_y(y):
    tracker = pyssf.Ssf.from_matrices(np.eye(2), np.eye(2), np.eye(2), Q=np.eye(2)).tracker()
    tracker.step(y)
    tracker.step(None)
    tracker.step([None, pd.NA], delta=[0, 0, 0, 0])
    np.testing.assert_allclose(tracker.state, [1, 2])
    np.testing.assert_allclose(tracker.state_cov, 3 * np.eye(2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": [1.0, 2.0]}, "expected one time's 1 value"),
        ({"y": np.inf}, "y is infinite at time 1"),
        ({"phi": np.ones((2, 3))}, r"phi has shape \(2, 3\); expected \(3, 2\)"),
        ({"phi": np.full((3, 2), np.nan)}, r"phi\[0, 0\] is nan"),
        ({"delta": np.array([0, np.inf, 0])}, r"delta\[1\] is inf"),
        ({"omega": np.diag([1.0, np.nan, 1])}, r"omega\[1, 1\] is nan"),
        ({"omega": np.diag([1.0, np.inf, 1])}, r"omega\[1, 1\] is inf"),
        ({"omega": np.diag([1.0, -1, 1])}, "cannot be negative"),
        ({"omega": np.triu(np.ones((3, 3)))}, "must be symmetric"),
        ({"omega": 2 - np.eye(3)}, "positive semidefinite"),
        ({"phi": np.eye(3, 2), "omega": np.zeros((3, 3))}, "contradicts the system at time 1"),
        ({"x": 1.0}, "x serves the tracker of a fit"),
    ],
)
def test_a_bad_step_changes_nothing(arguments, message):
    ssf = pyssf.ssf_local_trend(1, 1, 1)
    tracker = ssf.tracker()
    tracker.step(3.0)
    with pytest.raises(ValueError, match=message):
        tracker.step(**{"y": 4.0} | arguments)
    tracked(tracker, [4.0, 6.0])
    np.testing.assert_allclose(tracker.state, ssf.filter([3, 4, 6]).filtered_state[-1])


def test_varying_matrices_run_out():
    tracker = (pyssf.ssf_local_level(1, 1) + pyssf.ssf_regression([1.0, 2.0])).tracker()
    tracked(tracker, [1.0, 3.0])
    with pytest.raises(ValueError, match="step 3 comes without phi=, but .* only 2 rows"):
        tracker.step(5.0)
    tracker.step(5.0, phi=[[1, 0], [0, 1], [1, 3]])
    np.testing.assert_allclose(tracker.state, [-1, 2])


PRICE = np.log(SEATBELTS["PetrolPrice"])
STRUCTURAL = LocalTrend() + Seasonal(12) + Irregular()


@pytest.mark.parametrize(
    ("model", "x"),
    [
        (STRUCTURAL, None),
        (STRUCTURAL + Regression() + Intervention(100), PRICE),
        (STRUCTURAL + Intervention(100), None),
        (Arima((1, 1, 1), (0, 1, 1, 12)), PRICE),
        (LocalLevel() + Regression(moving=True) + Irregular(), PRICE),
        (pyssf.Var(1), PRICE),
    ],
    ids=range(6),
)
def test_a_fit_goes_on(model, x, tmp_path):
    y = np.column_stack([UK, np.log(SEATBELTS["rear"])]) if isinstance(model, pyssf.Var) else UK
    fit = model.fit(y[:180], None if x is None else x[:180])
    whole = fit.update(y[180:], None if x is None else x[180:])
    want = whole.ssf.filter(y)
    fit.save(tmp_path / "fit.json")
    for tracker in (fit.tracker(), pyssf.load(tmp_path / "fit.json").tracker()):
        np.testing.assert_allclose(tracker.state, want.filtered_state[179], atol=1e-9)
        for t in range(180, len(y)):
            tracker = pickle.loads(pickle.dumps(tracker))
            tracker.step(y[t], x=None if x is None else x[t])
        np.testing.assert_allclose(tracker.state, want.filtered_state[-1], atol=1e-9)
        assert tracker.loglik == pytest.approx(whole.loglik, abs=1e-8)


def test_a_fit_takes_regressors_by_name():
    x = pd.DataFrame({"price": PRICE, "law": SEATBELTS["law"]})
    fit = (STRUCTURAL + Regression()).fit(UK[:190], x[:190])
    row = x.iloc[190]
    trackers = [fit.tracker() for _ in range(3)]
    for tracker, regressors in zip(
        trackers, [row.to_numpy(), row[::-1], dict(row[::-1])], strict=True
    ):
        tracker.step(UK[190], x=regressors)
        assert tracker.loglik == pytest.approx(fit.update(UK[190], x[190:191]).loglik)
    with pytest.raises(ValueError, match="x"):
        trackers[0].step(UK[191])


def test_a_fit_without_one_gaussian_state_says_so():
    for fit in (LocalLevel().fit(SEATBELTS["VanKilled"], family="poisson"), pyssf.Auto(12).fit(UK)):
        with pytest.raises(ValueError, match=r"use fit\.update"):
            fit.tracker()


def test_a_copy_goes_its_own_way_from_within_the_diffuse_start():
    tracker = bsm().tracker()
    tracked(tracker, UK[:5])
    stored = pickle.loads((ROOT / "tests/stored/tracker_format_1.pickle").read_bytes())
    others = [copy.copy(tracker), pickle.loads(pickle.dumps(tracker)), stored]
    tracker.step(0.0)
    for other in others:
        tracked(other, UK[5:])
        assert other.loglik == pytest.approx(bsm().loglik(UK), abs=1e-9)
