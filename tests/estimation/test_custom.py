"""CustomModel against published estimates."""

import pickle

import numpy as np
import pytest
from support import NILE, UK, reference_case

import pyssf


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("start", [(1, 1), (1e6, 0), (10, 1e5)])
def test_nile_from_poor_starts_in_any_units(unit, start):
    """Durbin and Koopman (2012, section 2.10) give 1469.1 and 15099."""
    start = {"level_var": start[0] * unit**2, "irregular_var": start[1] * unit**2}
    fit = pyssf.CustomModel(pyssf.ssf_local_level, start).fit(NILE * unit)
    assert fit.converged
    assert fit.loglik + 99 * np.log(unit) == pytest.approx(-632.5456, abs=5e-5)
    assert [value / unit**2 for value in fit.params.values()] == pytest.approx(
        [1469.1, 15099], rel=1e-3
    )


def airline(p):
    return pyssf.ssf_arima([], 1, p["ma"], p["var"], seasonal_d=1, seasonal_ma=p["sma"], period=12)


def test_airline_model_with_bounds_and_a_dict_argument():
    y = reference_case("airline_sarima")[2]
    model = pyssf.CustomModel(
        airline, {"ma": 0, "sma": 0, "var": 1}, {"ma": (-1, 1), "sma": (-1, 1)}
    )
    fit = pickle.loads(pickle.dumps(model.fit(y)))
    assert fit.loglik == pytest.approx(244.6965, abs=5e-5)
    assert fit.params == pytest.approx(
        {"ma": -0.40182, "sma": -0.55694, "var": 0.0013481}, rel=2e-4
    )
    np.testing.assert_allclose(fit.forecast(3).mean, fit.ssf.forecast(y, 3).mean, rtol=1e-14)
    assert repr(fit).startswith("<Fit converged, loglik=244.6965: ma=-0.4018")


def test_the_search_steps_back_from_non_stationary_values():
    y = reference_case("lh_arma11")[2]
    model = pyssf.CustomModel(pyssf.ssf_arma, {"ar": 0.999, "ma": 0, "var": 1, "mean": 0})
    fit = model.fit(y)
    assert fit.converged
    assert fit.params == pytest.approx(
        {"ar": 0.4522, "ma": 0.1982, "var": 0.1923, "mean": 2.4101}, abs=1e-4
    )


def test_variances_reach_zero_exactly():
    def build(level_var, slope_var, seasonal_var, irregular_var):
        return pyssf.ssf_local_trend(level_var, slope_var, irregular_var) + pyssf.ssf_seasonal(
            12, seasonal_var
        )

    names = ["level_var", "slope_var", "seasonal_var", "irregular_var"]
    fit = pyssf.CustomModel(build, dict.fromkeys(names, 1e-3)).fit(UK)
    assert fit.status == "converged"
    assert fit.params["slope_var"] == fit.params["seasonal_var"] == 0
    # The conditions for a maximum, from the analytic score.
    score = np.diagonal(fit.ssf.score(UK))
    assert (score[[1, 2]] < 0).all()
    assert abs(score * np.diagonal(fit.ssf.omega)).max() < 1e-3


def test_a_likelihood_without_a_maximum_is_reported():
    model = pyssf.CustomModel(
        lambda var: pyssf.ssf_arma([], [], var) + pyssf.ssf_arma([], [], 0), {"var": 1}
    )
    with pytest.raises(ValueError, match="nothing to estimate"):
        model.fit(np.zeros(20))
    two = pyssf.CustomModel(
        lambda a, b: pyssf.Ssf(np.ones((3, 1)), np.diag([a, b, b])), {"a": 1, "b": 1}
    )
    with pytest.warns(pyssf.ConvergenceWarning, match="Try other starting values"):
        assert two.fit(np.column_stack([UK, UK])).status == "not converged"


@pytest.mark.parametrize("y", [np.ones(20), [np.nan] * 5, [3.0]])
def test_data_without_information(y):
    with pytest.raises(ValueError, match="nothing to estimate"):
        pyssf.CustomModel(pyssf.ssf_local_level, {"level_var": 1}).fit(y)


@pytest.mark.parametrize(
    ("start", "bounds", "message"),
    [
        ([1.0], None, "start must map"),
        ({"level_var": np.nan}, None, r"start\['level_var'\] is nan"),
        ({"level_var": -1}, None, "level_var is -1"),
        ({"level_var": 1}, {"other": (0, 1)}, "bounds names 'other'"),
        ({"level_var": 1}, {"level_var": (2, None)}, "outside its bounds"),
        ({"level_var": 1}, {"level_var": (1, 0)}, "lower < upper"),
    ],
)
def test_bad_arguments(start, bounds, message):
    with pytest.raises(ValueError, match=message):
        pyssf.CustomModel(pyssf.ssf_local_level, start, bounds).fit(NILE)


@pytest.mark.parametrize("unit", [1e-9, 1e2, 1e3, 1e9])
def test_starting_values_in_the_wrong_units(unit):
    start = {"level_var": 1, "irregular_var": 1}
    fit = pyssf.CustomModel(pyssf.ssf_local_level, start).fit(NILE * unit)
    assert fit.converged
    assert fit.loglik + 99 * np.log(unit) == pytest.approx(-632.5456, abs=5e-5)
