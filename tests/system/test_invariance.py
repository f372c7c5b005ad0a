"""Units never matter, and the diffuse start holds where rank decisions are hard."""

import numpy as np
import pytest
from support import (
    FEATURES,
    NILE,
    SEATBELTS,
    UK,
    assert_matches_oracle,
    bsm,
    identification_ignored,
    random_case,
)

import pyssf

FACTORS = [1e-12, 1e-8, 1e-3, 7.0, 1e6, 1e12]
X = np.column_stack([np.log(SEATBELTS["PetrolPrice"]), SEATBELTS["law"], SEATBELTS["kms"]])


def assert_same_in_other_units(first, y, second, y2, state_units, series_units, jacobian):
    """`second` is `first` with states and series multiplied by these units."""
    both = np.append(state_units, series_units)
    units = {"state": state_units, "obs": series_units, "signal": series_units, "disturbance": both}
    for method, names in [
        ("filter", ["predicted_state", "filtered_state", "predicted_obs"]),
        ("smooth", ["state", "signal", "disturbance"]),
    ]:
        want, got = getattr(first, method)(y), getattr(second, method)(y2)
        for name in names:
            unit, var = units[name.split("_")[-1]], getattr(want, f"{name}_var")
            finite = np.isfinite(var)
            np.testing.assert_allclose(
                getattr(got, f"{name}_var") / unit**2, var, 1e-8, 1e-13, err_msg=name
            )
            error = getattr(got, name) / unit - getattr(want, name)
            size = np.sqrt(var) + abs(getattr(want, name)) + 1e-4
            assert (abs(error) <= 1e-9 * size)[finite].all(), name
    assert second.loglik(y2) + jacobian == pytest.approx(first.loglik(y), rel=1e-10, abs=1e-9)


@pytest.mark.parametrize("factor", [1e-100, *FACTORS, 1e100])
def test_units_of_y(factor):
    y = np.where(np.isin(np.arange(192), [0, 5, 17, 100]), np.nan, UK)
    jacobian = (188 - 13) * np.log(factor)
    assert_same_in_other_units(
        bsm(), y, bsm(factor), y * factor, np.full(13, factor), np.array([factor]), jacobian
    )


@pytest.mark.parametrize("factor", FACTORS)
@pytest.mark.parametrize("column", range(3))
@pytest.mark.parametrize("irregular_var", [3e-3, 0.0])
def test_units_of_one_regressor(factor, column, irregular_var):
    """The law is 0 for 169 months, so most of the comparison falls in the diffuse phase."""
    base = pyssf.ssf_local_level(3e-4, irregular_var) + pyssf.ssf_seasonal(
        12, 1e-6, "trigonometric"
    )
    units = np.where(np.arange(3) == column, factor, 1.0)
    first, second = (base + pyssf.ssf_regression(x) for x in (X, X * units))
    state_units = np.append(np.ones(12), 1 / units)
    assert_same_in_other_units(first, UK, second, UK, state_units, np.ones(1), np.log(factor))


@pytest.mark.parametrize("seed", [s for s in range(1, 256, 2) if not s & 16])
def test_units_of_every_state_and_series_at_once(seed):
    ssf, y = random_case(
        seed, [name for i, name in enumerate(FEATURES) if seed >> i & 1], density=1.0
    )
    m = len(ssf.state_names)
    units = 10.0 ** np.random.default_rng(seed).uniform(-12, 12, ssf.omega.shape[-1])
    diffuse = np.diagonal(ssf.sigma) < 0
    sigma = ssf.sigma * np.outer(np.append(units[:m], 1), units[:m])
    sigma[:m][np.diag(diffuse)] = -1
    scaled = pyssf.Ssf(
        ssf.phi * np.outer(units, 1 / units[:m]),
        ssf.omega * np.outer(units, units),
        sigma,
        ssf.delta * units,
    )
    counted = ~np.isnan(y)
    if seed & 32:  # the last series counts only where it stands in for a missing one
        counted[:, -1] = False
        y = np.where(counted[:, :-1].all(axis=1, keepdims=True) | counted, y, np.nan)
    jacobian = (counted * np.log(units[m:])).sum() - np.log(units[:m][diffuse]).sum()
    with identification_ignored():
        if ssf.filter(y).n_diffuse < diffuse.sum():
            assert scaled.filter(y * units[m:]).n_diffuse == ssf.filter(y).n_diffuse
            return
    assert_same_in_other_units(ssf, y, scaled, y * units[m:], units[:m], units[m:], jacobian)


@pytest.mark.parametrize(
    "ssf",
    [
        bsm(),
        pyssf.ssf_arima([], 1, [-0.4], 0.01, seasonal_d=1, seasonal_ma=[-0.6], period=12),
        pyssf.ssf_regression(X) + pyssf.ssf_local_level(1e-3, 1e-2),
    ],
)
def test_a_large_offset_moves_only_the_level(ssf):
    shifted = UK + 1e9
    y = shifted - 1e9
    assert ssf.loglik(shifted) == pytest.approx(ssf.loglik(y), rel=1e-12)
    np.testing.assert_allclose(ssf.filter(shifted).innovation, ssf.filter(y).innovation, atol=1e-11)
    np.testing.assert_allclose(
        ssf.smooth(shifted).disturbance, ssf.smooth(y).disturbance, atol=1e-12
    )
    np.testing.assert_allclose(ssf.smooth(shifted).signal - 1e9, ssf.smooth(y).signal, atol=1.2e-7)


@pytest.mark.parametrize("factor", [1.0, -0.3, *FACTORS])
@pytest.mark.parametrize("shared_noise", [0.0, 2e-3])
def test_a_duplicated_series_adds_nothing(factor, shared_noise):
    single = pyssf.ssf_local_trend(1e-2, 1e-6, shared_noise) + pyssf.ssf_seasonal(12, 1e-5)
    mix = np.vstack([np.eye(14), np.eye(14)[-1] * factor])
    double = pyssf.Ssf(mix @ single.phi, mix @ single.omega @ mix.T)
    both = np.column_stack([UK, UK * factor])
    assert double.loglik(both) == pytest.approx(single.loglik(UK), rel=1e-11)
    got, want = double.smooth(both), single.smooth(UK)
    np.testing.assert_allclose(got.state, want.state, atol=1e-10)
    np.testing.assert_allclose(got.state_var, want.state_var, rtol=1e-8)

    both[77, 1] *= 1 + 1e-6
    with pytest.raises(ValueError, match="contradicts the system at time 77, series 1"):
        double.loglik(both)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_deterministic_series_is_known_once_identified(unit):
    t = np.arange(5000)
    y = unit * (3.3 + 0.01 * t + np.cos(2 * np.pi * t / 12))
    ssf = pyssf.ssf_local_trend(0, 0) + pyssf.ssf_seasonal(12, 0, "trigonometric")
    assert ssf.loglik(y) == pytest.approx(ssf.loglik(y[:13]), rel=1e-12)
    ahead = ssf.forecast(y[:-24], 24)
    np.testing.assert_allclose(ahead.mean, y[-24:], rtol=1e-10)
    assert not ahead.var.any()
    y[4000] *= 1 + 1e-6
    with pytest.raises(ValueError, match="time 4000"):
        ssf.loglik(y)


def regression_case(kind, n=24):
    rng = np.random.default_rng(0)
    t, x = np.arange(n), rng.normal(size=(n, 2))
    if kind == "zero until late":
        x[: n - 3, 0] = 0
    elif kind == "collinear at first":
        x[:15, 1] = 3 * x[:15, 0].round(2) * 128 // 1
        x[:15, 0] = x[:15, 1] / 2
    elif kind == "nearly collinear at first":
        x[:15, 1] = x[:15, 0] + 1e-5 * x[:15, 1]
    elif kind == "tiny at first":
        x[:15, 0] *= 1e-10
    elif kind == "logistic ramp":
        x[:, 0] = 1 / (1 + np.exp(3.0 * (20 - t)))
    elif kind == "calendar year":
        x[:, 0] = 2000 + t / 12
    return x, rng.normal(size=n).cumsum()


@pytest.mark.parametrize("irregular_var", [0.5, 0.0])
@pytest.mark.parametrize(
    "kind",
    [
        "zero until late",
        "collinear at first",
        "nearly collinear at first",
        "tiny at first",
        "logistic ramp",
        "calendar year",
    ],
)
def test_awkward_regressors(kind, irregular_var):
    x, y = regression_case(kind)
    assert_matches_oracle(pyssf.ssf_regression(x) + pyssf.ssf_local_level(0.3, irregular_var), y)


def test_fixed_coefficients_are_least_squares_on_an_ill_conditioned_design():
    year = 1969 + np.arange(192) / 12
    x = np.column_stack([np.ones(192), year, year**2, X])
    centred = np.column_stack([np.ones(192), year - 1977, (year - 1977) ** 2, X])
    got = pyssf.ssf_regression(x, irregular_var=0.02).smooth(UK)
    coefficients = np.linalg.lstsq(centred, UK, rcond=None)[0]
    inverse = np.linalg.inv(np.linalg.qr(centred, mode="r"))
    np.testing.assert_allclose(got.state[:, 2:], np.tile(coefficients[2:], (192, 1)), rtol=1e-8)
    np.testing.assert_allclose(got.state_var[0, 2:], 0.02 * (inverse**2).sum(axis=1)[2:], rtol=1e-8)


@pytest.mark.parametrize("noise", [np.diag([0.5, 0.25, 1.0]), np.ones((3, 3)) + np.eye(3)])
def test_rank_deficient_diffuse_step(noise):
    """Three series see two combinations of four diffuse states."""
    T = np.eye(4) + np.diag([1.0, 0, 1], k=1)
    Z = np.array([[1, 0, 0.5, 0], [-2, 0, -1, 0], [0.25, 0, 3, 0]])
    ssf = pyssf.Ssf.from_matrices(Z, noise, T, Q=np.diag([0.5, 0.125, 0.25, 0]))
    y = np.random.default_rng(0).normal(size=(8, 3))
    y[0, 2] = y[1, 0] = y[1, 2] = np.nan
    assert assert_matches_oracle(ssf, y, steps=2).n_diffuse == 4


@pytest.mark.parametrize("change", ["rescaled", "steep", "swapped", "collapsed", "cancelled"])
def test_transition_varies_inside_the_diffuse_phase(change):
    T = np.tile(np.eye(3) + np.eye(3, k=1), (12, 1, 1))
    if change == "rescaled":
        T[0], T[1] = T[0] * 1e6, T[1] * 1e-6
    elif change == "steep":
        T[0], T[1] = T[0] / 30, T[1] * 30
    elif change == "swapped":
        T[1] = np.eye(3)[::-1]
    elif change == "collapsed":
        T[0, 2] = 0
        T[1, :, 1] = 0
    else:
        T[0], T[1] = [[0, 0.375, 0], [0, 0.125, 0], [0, 0, 1]], [[1, -3, 0], [0, 1, 1], [0, 0, 1]]
    ssf = pyssf.Ssf.from_matrices([1, 0, 0], 0.5, T, Q=np.diag([0.25, 0.125, 0.0625]))
    y = np.random.default_rng(1).normal(size=10)
    y[1] = np.nan
    assert_matches_oracle(ssf, y, steps=2)


def test_a_diffuse_state_that_has_decayed_is_still_diffuse():
    ssf = pyssf.Ssf([[0.25], [1]], np.eye(2))
    assert_matches_oracle(ssf, np.append(np.full(35, np.nan), [1.0, -0.5, 2.0]))


def test_a_non_invertible_moving_average_with_a_diffuse_start():
    arma = pyssf.ssf_arma([0.5], [4.0])
    y = np.random.default_rng(0).normal(size=45)
    assert_matches_oracle(pyssf.Ssf(arma.phi, arma.omega), y, steps=2)


@pytest.mark.parametrize("kappa", [1e7, 1e12, 1e20])
def test_a_wide_proper_prior_loses_no_digits(kappa):
    base = pyssf.ssf_local_trend(1e-3, 1e-6, 3e-3) + pyssf.ssf_seasonal(4, 1e-5)
    ssf = pyssf.Ssf(base.phi, base.omega, np.vstack([kappa * np.eye(5), np.zeros(5)]))
    assert_matches_oracle(ssf, UK[:14], steps=2)


@pytest.mark.parametrize("factor", [1.0, 1e-12, 1e12])
def test_collinear_regressors_are_named_and_the_rest_is_right(factor):
    t = np.arange(100.0)
    useful = np.column_stack([t, t**2, np.sin(t), np.log(5 + t)])
    x = np.column_stack([useful, factor * (useful[:, 2] + useful[:, 3] / 3)])
    level = pyssf.ssf_local_level(1469.1, 15099)
    want = (level + pyssf.ssf_regression(useful)).smooth(NILE)
    with pytest.warns(pyssf.IdentificationWarning, match=r"value of x2, x3, x4 \("):
        got = (level + pyssf.ssf_regression(x)).smooth(NILE)
    assert np.isinf(got.state_var[:, 3:]).all()
    np.testing.assert_allclose(got.state[:, :3], want.state[:, :3], rtol=1e-8)
    np.testing.assert_allclose(got.state_var[:, :3], want.state_var[:, :3], rtol=1e-8)
    np.testing.assert_allclose(got.signal_var, want.signal_var, rtol=1e-8)
