"""Counts, proportions and heavy tails: against KFAS, a GLM, and filters on a fine grid."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import NILE, ROOT, SEATBELTS

import pyssf
from pyssf import Irregular, LocalLevel, Regression, Seasonal

VAN, BOAT = json.loads((ROOT / "tests/reference/nongaussian.json").read_text())["examples"]
VAN_MODEL, LAW = LocalLevel() + Seasonal(12, var=0) + Regression(), {"law": SEATBELTS["law"]}
RNG = np.random.default_rng(0)
X = RNG.normal(size=(80, 2))
SIZES = RNG.integers(1, 30, 80)
WALK = RNG.normal(0, 0.2, 80).cumsum()
COUNTS = RNG.poisson(SIZES * np.exp(WALK - 1))
HEAVY = WALK + 0.3 * RNG.standard_t(3, 80)
# The arguments of a fit at known parameters, and the log density of y[t] at a signal.
CASES = {
    "poisson": (
        {"y": COUNTS, "exposure": SIZES},
        {},
        lambda t, theta: stats.poisson.logpmf(COUNTS[t], SIZES[t] * np.exp(theta)),
    ),
    "negative_binomial": (
        {"y": COUNTS, "exposure": SIZES},
        {"dispersion": 0.25},
        lambda t, theta: stats.nbinom.logpmf(COUNTS[t], 4, 4 / (4 + SIZES[t] * np.exp(theta))),
    ),
    "binomial": (
        {"y": np.minimum(COUNTS, SIZES), "trials": SIZES},
        {},
        lambda t, theta: stats.binom.logpmf(
            min(COUNTS[t], SIZES[t]), SIZES[t], special.expit(theta)
        ),
    ),
    "student_t": (
        {"y": HEAVY},
        {"df": 3, "irregular_var": 0.27},
        lambda t, theta: stats.t.logpdf(HEAVY[t], 3, theta, 0.3),
    ),
}


def known_fit(family, n=80, **options):
    arguments, params, _ = CASES[family]
    model = LocalLevel(0.04) + Irregular() if family == "student_t" else LocalLevel(0.04)
    data = {name: values[:n] for name, values in arguments.items()}
    return model.fit(**data, family=family, fixed=params, **options)


def grid_filter(log_density):
    """The exact likelihood under a flat start, and the last level's mean and variance."""
    grid, step = np.linspace(-9, 9, 1801, retstep=True)
    move, density, loglik = stats.norm.pdf(grid, 0, 0.2) * step, np.ones(len(grid)), 0.0
    for t in range(80):
        density = (np.convolve(density, move, "same") if t else density) * np.exp(
            log_density(t, grid)
        )
        loglik += np.log(density.sum() * step)
        density /= density.sum() * step
    mean = grid @ density * step
    return loglik, mean, (grid - mean) ** 2 @ density * step


@pytest.mark.parametrize("case", [VAN, BOAT], ids=lambda case: case["name"])
def test_the_results_of_kfas(case):
    model, x = (VAN_MODEL, LAW) if case is VAN else (LocalLevel(), None)
    y, want = np.array(case["y"], float)[:, 0], case["expected"]
    constant = want["n_diffuse"] * np.log(2 * np.pi) / 2
    fit = model.fit(y, x, family=case["distribution"], fixed={"level_var": case["Omega"][0][0]})
    np.testing.assert_allclose(fit.components()["signal"], want["signal_mode"], 1e-6)
    np.testing.assert_allclose(fit.components().var["signal"], want["signal_var"], 1e-6)
    if case is VAN:  # for binary data, Laplace's likelihood is too rough to be the reference
        assert fit.loglik - constant == pytest.approx(want["loglik"], rel=1e-10)
        best = model.fit(y, x, family=case["distribution"])
        assert best.loglik - constant == pytest.approx(case["ml"]["loglik"], abs=1e-8)
        assert best.params["level_var"] == pytest.approx(case["ml"]["level_variance"], rel=1e-5)
        for candidate, reference in [(fit, want), (best, case["ml"])]:
            expected = reference["law_mode"], reference["law_se"]
            assert candidate.coefficients["law"][:2] == pytest.approx(expected, rel=case["rtol"])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_fixed_states_give_a_glm(family, unit):
    arguments, design, b = CASES[family][0], np.column_stack([X, np.ones(80)]), np.zeros(3)
    for _ in range(50):
        rate = np.exp(design @ b) if family == "poisson" else special.expit(design @ b)
        weights = SIZES * rate * (1 if family == "poisson" else 1 - rate)
        cov = np.linalg.inv(design.T * weights @ design)
        b += cov @ design.T @ (arguments["y"] - SIZES * rate)
    fit = (LocalLevel(0) + Regression()).fit(**arguments, x=X * unit, family=family)
    found = np.array([effect[:2] for effect in fit.coefficients.values()]) * unit
    np.testing.assert_allclose(found, np.column_stack([b, np.diagonal(cov) ** 0.5])[:2], 1e-9)
    assert fit.components()["level"][0] == pytest.approx(b[2], rel=1e-9)


@pytest.mark.parametrize("family", CASES)
def test_both_likelihoods_approach_the_exact_one(family):
    loglik, mean, var = grid_filter(CASES[family][2])
    assert known_fit(family).loglik == pytest.approx(
        loglik, abs=0.01 if family == "student_t" else 0.1
    )
    sampled = known_fit(family, draws=20000, rng=0)
    assert 1000 < sampled.effective_draws <= 20000
    assert sampled.loglik == pytest.approx(loglik, abs=4 / sampled.effective_draws**0.5)
    level = sampled.components()
    assert level["level"][-1] == pytest.approx(mean, abs=4 * (var / sampled.effective_draws) ** 0.5)
    assert level.var["level"][-1] == pytest.approx(var, rel=0.1)
    ahead = sampled.forecast(1, **dict.fromkeys(list(CASES[family][0])[1:], 1))
    assert ahead.state[0, 0] == pytest.approx(level["level"][-1])


@pytest.mark.parametrize("family", CASES)
def test_the_mode_is_where_the_posterior_is_flat(family):
    theta, log_density = known_fit(family).components()["signal"], CASES[family][2]
    slopes = [
        (log_density(t, theta[t] + 1e-5) - log_density(t, theta[t] - 1e-5)) / 2e-5
        for t in range(80)
    ]
    prior = np.diff(np.diff(theta), prepend=0, append=0) / 0.04
    np.testing.assert_allclose(slopes, -prior, atol=1e-6)


@pytest.mark.parametrize("family", CASES)
def test_forecasts_match_simulated_paths(family):
    fit, sizes = known_fit(family), dict.fromkeys(list(CASES[family][0])[1:], (40, 7, 300))
    forecast, paths = fit.forecast(3, **sizes), fit.simulate(3, 100_000, 0, **sizes)
    assert (abs(paths.mean(axis=0) - forecast.mean) < 4 * (forecast.var / 1e5) ** 0.5).all()
    np.testing.assert_allclose(
        paths.var(axis=0), forecast.var, 0.15 if family == "student_t" else 0.03
    )
    for end, share in zip([*forecast.interval(0.8), forecast.median], (0.1, 0.9, 0.5), strict=True):
        assert ((paths <= end).mean(axis=0) > share - 0.005).all()
        assert ((paths < end).mean(axis=0) < share + 0.005).all()


@pytest.mark.parametrize("family", CASES)
def test_updates_and_files_equal_one_pass(family, tmp_path):
    arguments = CASES[family][0]
    later, sizes = {k: v[60:] for k, v in arguments.items()}, dict.fromkeys(list(arguments)[1:], 9)
    known_fit(family, 60, draws=50, rng=1).save(tmp_path / "fit.json")
    whole = known_fit(family, draws=50, rng=1)
    for fit in (
        pyssf.load(tmp_path / "fit.json").update(**later),
        pickle.loads(pickle.dumps(whole)),
    ):
        assert fit.loglik == pytest.approx(whole.loglik, rel=1e-12)
        np.testing.assert_allclose(fit.forecast(2, **sizes).mean, whole.forecast(2, **sizes).mean)
        assert family in fit.summary()


def test_estimates_find_the_dispersion_or_its_absence():
    rng = np.random.default_rng(1)
    y = rng.poisson(20 * rng.gamma(5, 0.2, 2000))
    fit = LocalLevel(0).fit(y, family="negative_binomial")
    assert abs(fit.params["dispersion"] - 0.2) < 3 * fit.std_errors["dispersion"] < 0.03
    even = rng.binomial(40, 0.5, 200)
    fit = LocalLevel(0).fit(even, family="negative_binomial")
    assert fit.params["dispersion"] == 0
    assert fit.loglik == LocalLevel(0).fit(even, family="poisson").loglik


def test_an_irregular_is_noise_in_the_signal_of_counts():
    fit = (LocalLevel() + Irregular()).fit(COUNTS, family="poisson", fixed={"irregular_var": 0.1})
    same = (LocalLevel() + pyssf.Arima((0, 0, 0), var=0.1)).fit(COUNTS, family="poisson")
    assert fit.loglik == pytest.approx(same.loglik, abs=1e-7)
    np.testing.assert_allclose(fit.components()["irregular"], same.components()["arima"], atol=1e-4)


def test_simulated_estimates_stay_near_laplaces():
    y = SEATBELTS["VanKilled"]
    fit = VAN_MODEL.fit(y, LAW, family="poisson", draws=400, rng=0)
    assert fit.converged
    assert fit.params["level_var"] == pytest.approx(VAN["ml"]["level_variance"], rel=0.02)
    assert "400 importance draws" in fit.summary()


def test_few_effective_draws_are_reported():
    with pytest.warns(pyssf.PrecisionWarning, match="worth only"):
        (LocalLevel(5) + Irregular(1)).fit(
            NILE / 50, family="student_t", fixed={"df": 2.5}, draws=1000, rng=0
        )


def test_the_far_tail_of_a_wide_signal_does_not_set_the_mean():
    fit = LocalLevel(1).fit([9, 4, 7] + [0] * 30, family="poisson")
    ahead, paths = fit.forecast(200), fit.simulate(200, 20_000, rng=0)
    assert ahead.median[0] == 0
    assert ahead.mean.max() < 2 * 9
    np.testing.assert_allclose(paths.mean(axis=0)[20::20], ahead.mean[20::20], 0.1)


def test_an_exact_fit_leaves_no_t_noise():
    with pytest.raises(ValueError, match="fits y exactly"):
        (LocalLevel() + Irregular()).fit(np.ones(40), family="student_t")


def test_t_noise_resists_an_outlier_in_any_units():
    y, model = HEAVY.copy(), LocalLevel() + Irregular()
    y[40] += 1000
    fit = model.fit(y, family="student_t", fixed={"df": 4})
    assert abs(fit.components()["level"] - WALK).max() < 0.7
    scaled = model.fit(y * 1e-10, family="student_t", fixed={"df": 4})
    assert scaled.loglik - 79 * np.log(1e10) == pytest.approx(fit.loglik, abs=1e-6)


def test_huge_counts_are_gaussian_in_logs():
    y = np.round(1e12 * np.exp(WALK))
    fit = LocalLevel().fit(y, family="poisson")
    assert fit.params["level_var"] == pytest.approx(np.mean(np.diff(WALK) ** 2), rel=1e-4)
    upper = y[-1] * np.exp(1.96 * fit.params["level_var"] ** 0.5)
    assert fit.forecast(1).interval()[1] == pytest.approx(upper, rel=0.005)


def test_residuals_are_standard_normal_under_the_model():
    rng = np.random.default_rng(2)
    y = rng.poisson(np.exp(rng.normal(0, 0.02, 2000).cumsum()))
    checks = LocalLevel(0.0004).fit(y, family="poisson").diagnostics()
    assert stats.kstest(checks.innovations[1:], "norm").pvalue > 0.01


def test_labels_gaps_and_sizes_by_date():
    index = pd.period_range("2000-01", periods=83, freq="M")
    y, sizes = pd.Series(COUNTS, index[:80]).drop(index[5]), pd.Series([*SIZES, 1, 2, 0], index)
    fit = LocalLevel(0.04).fit(y, family="poisson", exposure=sizes[::-1])
    plain = LocalLevel(0.04).fit(
        COUNTS * (np.arange(80) != 5), family="poisson", exposure=SIZES * (np.arange(80) != 5)
    )
    assert fit.loglik == plain.loglik
    lower, upper = fit.forecast(3, exposure=sizes).interval()
    assert list(lower.index) == list(index[80:])
    assert upper.iloc[2] == 0
    with pytest.raises(ValueError, match="exposure is needed for the 3 steps ahead"):
        fit.forecast(3)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, 2, -1], {}, "y is -1 at row 2; expected a count"),
        ([1, 2.5, 1], {}, "y is 2.5 at row 1"),
        ([1, np.inf, 1], {}, "y is inf at row 1"),
        (pd.Series([1, -1], pd.period_range("2020-01", periods=2, freq="M")), {}, r"\(2020-02\)"),
        ([1, 2, 1], {"family": "binomial"}, "y is 2 at row 1.*trials"),
        ([1, 2, 1], {"family": "binomial", "trials": 2.5}, "trials is 2.5 at row 0"),
        ([1, 2, 1], {"exposure": [1, 0, 1]}, "y is 2 at row 1; expected 0"),
        ([1, 2, 1], {"exposure": [1, -1, 1]}, "exposure is -1 at row 1"),
        ([1, 2, 1], {"exposure": [1, np.nan, 1]}, "exposure is nan at row 1"),
        ([1, 2, 1], {"exposure": [1, 1]}, "exposure has 2 rows"),
        ([1, 2, 1], {"trials": 3}, "it takes exposure"),
        ([1, 2, 1], {"family": "gaussian", "exposure": 3}, "the family is gaussian"),
        ([1, 2, 1], {"family": "gaussian", "draws": 3}, "set family="),
        ([1, 2, 1], {"family": "beta"}, "family must be one of"),
        ([1, 0, 1], {"family": "gamma"}, "above 0"),
        ([1, 2, 1], {"family": "student_t"}, r"add Irregular\(\)"),
        ([np.nan] * 3, {}, "all missing"),
        ([3], {}, "too short"),
        ([[1, 2], [3, 0.5], [1, 1]], {}, "0.5 at row 1 of the series 1"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(ValueError, match=message):
        LocalLevel().fit(y, **{"family": "poisson"} | options)
