"""Components for several series, against a dense likelihood and another optimiser."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize
from support import SEATBELTS

import pyssf
from pyssf import Cycle, Irregular, LocalLevel, LocalTrend, Regression, Seasonal

SEATS = pd.DataFrame(
    {name: np.log(SEATBELTS[name]) for name in ("front", "rear")},
    pd.period_range("1969-01", periods=192, freq="M"),
)
MODEL = LocalLevel() + Seasonal(12, var=0) + Irregular()


def dense_loglik(y, level_cov, irregular_cov):
    """Yearly differences are an MA(12). Their density is the diffuse one, times 12 a series."""
    w, lags = (y[12:] - y[:-12]).ravel(), np.arange(len(y) - 12)
    cov = np.kron(linalg.toeplitz(np.maximum(12 - lags, 0)), level_cov)
    cov += np.kron(linalg.toeplitz(2.0 * (lags == 0) - (lags == 12)), irregular_cov)
    root = linalg.cholesky(cov, lower=True)
    e = linalg.solve_triangular(root, w, lower=True)
    return (
        -(len(w) * np.log(2 * np.pi) + e @ e) / 2 - np.log(np.diagonal(root)).sum() - 2 * np.log(12)
    )


@pytest.mark.parametrize(
    ("cov", "free"), [("full", [1, 1, 1]), (1, [1, 1, 0]), ("diagonal", [1, 0, 1])]
)
def test_front_and_rear_seats_reach_an_independent_maximum(cov, free):
    y = SEATS[:169]

    def covs(x):
        roots = [np.array([[a, 0], [b, c]]) / 100 for a, b, c in (x[:3] * free, x[3:])]
        return [L @ L.T for L in roots]

    best = optimize.minimize(lambda x: -dense_loglik(y.to_numpy(), *covs(x)), [2, 1, 1, 7, 5, 7])
    fit = (LocalLevel(cov=cov) + Seasonal(12, var=0) + Irregular()).fit(y)
    assert fit.converged
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    given_a_year = -best.fun + 2 * np.log(12)  # each series' first 12 rows of X have the det 12
    assert fit.aic == pytest.approx(2 * (3 + sum(free)) - 2 * given_a_year, abs=1e-5)
    for name, want in zip(["level_cov", "irregular_cov"], covs(best.x), strict=True):
        np.testing.assert_allclose(fit.matrices[name], want, 1e-3)


def test_standard_errors_match_the_dense_hessian():
    fit = MODEL.fit(SEATS[:100])
    names = [name for name in fit.params if "seasonal" not in name]
    at = np.array([fit.params[name] for name in names])

    def f(p):
        return dense_loglik(SEATS[:100].to_numpy(), *(v[[[0, 2], [2, 1]]] for v in (p[:3], p[3:])))

    moves = np.diag(at) * 1e-4
    hessian = [
        [f(at + a + b) - f(at + a - b) - f(at - a + b) + f(at - a - b) for a in moves]
        for b in moves
    ]
    want = np.diagonal(np.linalg.inv(-np.array(hessian) / 4)) ** 0.5 * abs(at) * 1e-4
    np.testing.assert_allclose([fit.std_errors[name] for name in names], want, 1e-2)


def test_diagonal_covariances_give_the_separate_fits():
    model = LocalTrend(cov="diagonal") + Seasonal(12, cov="diagonal") + Regression()
    model, x, y = model + Irregular(cov="diagonal"), {"law": SEATBELTS["law"]}, SEATS.copy()
    y.iloc[5:20, 0] = y.iloc[-3:, 1] = np.nan
    fit, separate = model.fit(y, x), {name: model.fit(y[name], x) for name in y}
    assert fit.loglik == pytest.approx(sum(single.loglik for single in separate.values()), abs=1e-6)
    for name, single in separate.items():
        assert fit.params[f"slope_var[{name}]"] == single.params["slope_var"] == 0
        assert fit.coefficients[f"law_{name}"] == pytest.approx(
            single.coefficients["law"], 1e-2, 1e-4
        )
        for kind in ("smoothed", "filtered"):
            for part, values in single.components(kind).items():
                got = fit.components(kind)[f"{part}_{name}"]
                np.testing.assert_allclose(got[170:], values[170:], atol=1e-4)
        np.testing.assert_allclose(
            fit.forecast(2, [1, 1]).var[name], single.forecast(2, [1, 1]).var, 1e-3
        )


def test_units_and_order_do_not_matter():
    fit, moved = MODEL.fit(SEATS), MODEL.fit(SEATS[["rear", "front"]] * [1e-10, 1e10])
    assert moved.loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert moved.params["level_cov[rear,front]"] == pytest.approx(
        fit.params["level_cov[front,rear]"], 1e-3
    )


def test_a_shared_cycle_is_recovered():
    rng = np.random.default_rng(0)
    cycle = pyssf.ssf_cycle(10, 0.9, 1).simulate(300, rng).y
    y = np.outer(cycle, [1, -2]) + rng.normal(size=(300, 2))
    fit = (Cycle(cov=1) + Irregular(cov="diagonal")).fit(y)
    for name, true in {"cycle_period": 10, "cycle_damping": 0.9, "cycle_cov[0,1]": -2}.items():
        assert abs(fit.params[name] - true) < 3 * fit.std_errors[name] < 0.5 * abs(true)


def test_fixed_values_updates_and_files(tmp_path):
    fit = MODEL.fit(SEATS[:180])
    fit.save(tmp_path / "fit.json")
    whole = MODEL.fit(SEATS, fixed=fit.params)
    assert (
        MODEL.fit(SEATS, fixed={k: v.iloc[::-1] for k, v in fit.matrices.items()}).loglik
        == whole.loglik
    )
    for copy in (pyssf.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        updated = copy.update(SEATS[180:][["rear", "front"]])
        assert updated.loglik == pytest.approx(whole.loglik, rel=1e-10)
        np.testing.assert_allclose(
            updated.forecast(3, cov=True).cov, whole.forecast(3, cov=True).cov
        )
        pd.testing.assert_frame_equal(copy.matrices["level_cov"], fit.matrices["level_cov"])
    assert MODEL.fit(SEATS[:180], start=fit.params).loglik == pytest.approx(fit.loglik, abs=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LocalLevel(cov="unstructured"), "cov must be"),
        (lambda: LocalLevel(cov=0), "at least 1"),
        (lambda: LocalLevel(cov=3).fit(SEATS), "level_cov is to have rank 3"),
        (lambda: MODEL.fit(SEATS.assign(rear=1.0)), "the series rear cannot be fitted"),
        (lambda: MODEL.fit(SEATS.to_numpy().T), "transposed"),
        (lambda: MODEL.fit(SEATS.replace(SEATS.iloc[3, 1], np.inf)), r"y\[3, 1\] is inf"),
        (lambda: MODEL.fit(SEATS[["front", "front"]]), "more than once"),
        (lambda: MODEL.fit(SEATS, fixed={"level_var[rear]": 1}), "give all of level_cov"),
        (lambda: MODEL.fit(SEATS, fixed={"level_var": 1}), "the parameters are level_cov"),
        (lambda: MODEL.fit(SEATS, fixed={"level_cov": [[1, 2], [2, 1]]}), "semidefinite"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_covariance_may_be_named_in_either_order():
    model, variances = LocalLevel() + Irregular(0.01), {"level_var[front]": 2, "level_var[rear]": 3}
    for name in ("level_cov[front,rear]", "level_cov[rear,front]"):
        fit = model.fit(SEATS, fixed=variances | {name: 1})
        np.testing.assert_array_equal(fit.matrices["level_cov"], [[2, 1], [1, 3]])
