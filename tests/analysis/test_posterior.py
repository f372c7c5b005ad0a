"""The posterior, beside quadrature, conjugate formulas and its own priors."""

import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats
from support import AIR, NILE, SEATBELTS, UK

import pyssf
from pyssf import Arima, Irregular, LocalLevel, LocalTrend, Seasonal

LEVEL = LocalLevel() + Irregular()
ROADS = np.log(np.column_stack([SEATBELTS[name] for name in ("front", "rear")]))


def assert_moments(draws, grid, weights):
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert draws.mean() == pytest.approx(mean, abs=4 * sd / len(draws) ** 0.5)
    assert draws.std() == pytest.approx(sd, rel=0.06)


@pytest.mark.parametrize("has_priors", [True, False])
def test_moments_are_those_of_quadrature_on_the_nile(has_priors):
    priors = {
        "level_var": stats.gamma(2, scale=1500),
        "irregular_var": stats.invgamma(3, scale=3e4),
    }
    level, noise = (grid.ravel() for grid in np.meshgrid(*[np.arange(0.5, 220) ** 2] * 2))
    logliks = pyssf.loglik_many(LEVEL, NILE, {"level_var": level, "irregular_var": noise})
    weights = np.exp(logliks - logliks.max())
    for name, var in [("level_var", level), ("irregular_var", noise)]:  # on a grid of deviations
        weights *= (
            priors[name].pdf(var) * var**0.5 if has_priors else 1 / (np.diff(NILE).var() + var)
        )
    found = LEVEL.fit(NILE).posterior(8000, priors if has_priors else None, rng=0)
    assert_moments(found.params["level_var"], level, weights)
    assert_moments(found.params["irregular_var"], noise, weights)
    assert min(found.effective_draws.values()) > 5000
    assert max(found.r_hat.values()) < 1.01


def test_two_peaks_get_their_shares():
    t = np.arange(60)
    y = (
        np.sin(2 * np.pi * t / 4.3)
        + np.sin(2 * np.pi * t / 13)
        + np.random.default_rng(0).normal(size=60)
    )
    model = pyssf.Cycle(damping=0.97, var=0.03, period_bounds=(3, 30)) + Irregular(1.5)
    periods = 1 / np.linspace(1 / 30, 1 / 3, 4000)
    weights = np.exp(pyssf.loglik_many(model, y, {"cycle_period": periods}))
    share = weights[periods < 7].sum() / weights.sum()
    assert 0.02 < share < 0.98
    draws = model.fit(y).posterior(4000, rng=0).params["cycle_period"]
    assert (draws < 7).mean() == pytest.approx(share, abs=0.03)


def test_forecasts_of_white_noise_are_students():
    y = np.random.default_rng(0).normal(size=8)
    fit = (LocalLevel(0) + Irregular()).fit(y)
    found = fit.posterior(4000, {"irregular_var": stats.loguniform(1e-4, 1e4)}, rng=0)
    want = stats.t(7, y.mean(), y.std(ddof=1) * (1 + 1 / 8) ** 0.5)
    np.testing.assert_allclose(np.ravel(found.forecast(1).interval()), want.interval(0.95), 0.05)
    assert stats.kstest(found.simulate(1, 2000, rng=0)[:, 0], want.cdf).pvalue > 0.01
    level = stats.t(7, y.mean(), y.std(ddof=1) / 8**0.5)
    assert stats.kstest(found.states(2000, rng=0)["level"][:, 3], level.cdf).pvalue > 0.01
    assert found.components().var["level"][0] == pytest.approx(level.var(), rel=0.15)


def test_the_true_values_have_uniform_ranks():
    rng, ranks = np.random.default_rng(0), []
    priors = {"level_var": stats.gamma(0.5, scale=0.3), "irregular_var": stats.gamma(3, scale=0.3)}
    for _ in range(120):
        truth = {name: prior.rvs(random_state=rng) for name, prior in priors.items()}
        y = pyssf.ssf_local_level(**truth).simulate(25, rng).y
        draws = LEVEL.fit(y).posterior(200, priors, rng).params
        ranks.append([(draws[name] < value).mean() for name, value in truth.items()])
    assert min(stats.kstest(rank, "uniform").pvalue for rank in np.transpose(ranks)) > 0.01


def test_intervals_of_short_series_cover_better_than_those_at_the_estimates():
    rng, inside = np.random.default_rng(0), []
    for y in pyssf.ssf_local_trend(0.3, 0.01, irregular_var=1).simulate(38, rng, draws=100).y:
        fit = (LocalTrend() + Irregular()).fit(y[:30])
        bands = np.array(
            [result.forecast(8).interval() for result in (fit, fit.posterior(100, rng=rng))]
        )
        inside.append((bands[:, 0] < y[30:]) & (y[30:] < bands[:, 1]))
    plug_in, integrated = np.mean(inside, axis=(0, 2))
    assert abs(integrated - 0.95) < 0.04 < abs(plug_in - 0.95)


def test_correlations_have_a_uniform_prior():
    y = np.full(
        (40, 2), np.nan
    )  # the series never meet, so the data say nothing of the noises' correlation
    y[::2, 0], y[1::2, 1] = np.random.default_rng(0).normal(size=(2, 20))
    draws = (LocalLevel(0) + Irregular()).fit(y).posterior(2000, rng=0).params
    sds = (draws["irregular_var[0]"] * draws["irregular_var[1]"]) ** 0.5
    assert stats.kstest(draws["irregular_cov[0,1]"] / sds, stats.uniform(-1, 2).cdf).pvalue > 0.01


KINDS = {
    "variances at zero": lambda: (LocalTrend() + Seasonal(12) + Irregular()).fit(UK),
    "airline": lambda: Arima((0, 1, 1), (0, 1, 1, 12)).fit(AIR),
    "ARMA with a mean": lambda: Arima((1, 0, 1), mean=True).fit(NILE),
    "counts": lambda: LocalLevel().fit(SEATBELTS["VanKilled"][:60], family="negative_binomial"),
    "a common level": lambda: (LocalLevel(cov=1) + Irregular()).fit(ROADS[:60]),
    "VAR": lambda: pyssf.Var().fit(ROADS[12:] - ROADS[:-12]),
    "custom": lambda: pyssf.CustomModel(
        pyssf.ssf_local_level, {"level_var": 1e3, "irregular_var": 1e4}
    ).fit(NILE),
    "automatic": lambda: pyssf.Auto().fit(NILE),
    "nothing to estimate": lambda: (LocalLevel(1500) + Irregular(15000)).fit(NILE),
}


@pytest.mark.parametrize("name", KINDS)
def test_any_model(name):
    fit = KINDS[name]()
    found = fit.posterior(200, rng=0)
    assert min(found.effective_draws.values(), default=200) > 60
    got, want = found.forecast(3), fit.forecast(3)
    assert (abs(got.mean - want.mean) < 0.3 * want.var**0.5).all()
    assert ((got.var / want.var > 0.9) & (got.var / want.var < 1.5)).all()
    assert list(found.components()) == list(fit.components())
    assert "R-hat" in found.summary()
    if name != "custom":
        np.testing.assert_allclose(pickle.loads(pickle.dumps(found)).forecast(3).var, got.var)
    pyplot.close(found.plot())


def test_units_do_not_matter():
    plain, scaled = (
        LEVEL.fit(series).posterior(100, rng=0).params for series in (NILE, NILE * 1e-9)
    )
    np.testing.assert_allclose(scaled["level_var"] * 1e18, plain["level_var"], 0.01)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_agrees_on_the_checks():
    arviz = pytest.importorskip("arviz")
    found = LEVEL.fit(NILE).posterior(rng=0)
    exported = found.to_arviz()
    assert float(arviz.ess(exported)["level_var"]) == pytest.approx(
        found.effective_draws["level_var"], rel=0.05
    )
    assert float(arviz.rhat(exported)["level_var"]) == pytest.approx(
        found.r_hat["level_var"], abs=1e-6
    )


def test_poor_chains_are_reported(monkeypatch):
    def stuck(target, start, is_bounded, draws, rng):
        return start + 0.01 * rng.normal(size=(4, draws // 4, len(start))).cumsum(axis=1), 0.0

    monkeypatch.setattr(pyssf.api.posterior, "sample", stuck)
    with pytest.warns(pyssf.ConvergenceWarning, match="mix poorly"):
        LEVEL.fit(NILE).posterior(rng=0)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"slope_var": stats.expon()}, "the estimated parameters are"),
        ({"level_var": 3}, "SciPy distribution"),
        ({"level_var": stats.uniform(-2, 1)}, "allow no parameters"),
    ],
)
def test_bad_priors(priors, message):
    with pytest.raises(ValueError, match=message):
        LEVEL.fit(NILE).posterior(priors=priors)


def test_the_data_density_is_that_of_quadrature():
    priors = {"level_var": stats.gamma(2, scale=1500), "irregular_var": stats.norm(1e4, 1e4)}
    axes = np.linspace(1, 16_000, 200), np.linspace(2000, 40_000, 200)
    grid = dict(zip(priors, (axis.ravel() for axis in np.meshgrid(*axes)), strict=True))
    logs = pyssf.loglik_many(LEVEL, NILE, grid) + sum(priors[k].logpdf(grid[k]) for k in priors)
    cell = np.prod([axis[1] - axis[0] for axis in axes]) / priors["irregular_var"].sf(0)
    posterior = LEVEL.fit(NILE).posterior(priors=priors, rng=0)
    want = np.logaddexp.reduce(logs) + np.log(cell)
    assert pickle.loads(pickle.dumps(posterior)).log_data_density == pytest.approx(want, abs=0.03)


@pytest.mark.parametrize(
    ("model", "priors"),
    [
        (LocalTrend(damped=True) + Irregular(), {}),
        (LocalLevel() + pyssf.Cycle(), {}),
        (Arima((3, 0, 2), mean=False), {}),
        (Arima((2, 0, 0), mean=False), {"ar1": stats.norm(1, 1), "ar2": stats.norm(0, 1)}),
        (LocalTrend(damped=True) + Irregular(), {"damping": stats.beta(2, 2)}),
        (LEVEL, {"level_var[0]": stats.expon()}),
    ],
    ids=range(6),
)
def test_the_priors_integrate_to_one(model, priors, monkeypatch):
    """With a likelihood of 1 wherever the parameters are allowed, the data density is 1."""
    y = np.c_[ROADS, np.log(SEATBELTS["kms"])] if "level_var[0]" in priors else UK - UK.mean()
    fit = model.fit(y)
    description = fit._ensemble.members.candidates[0].description
    table = description.table

    class Flat:
        apply = table.apply

        def evaluate(self, samples, params):
            return np.array([-np.inf if table.apply(row) is None else 0.0 for row in params])

    monkeypatch.setitem(vars(description), "table", Flat())
    chains = pyssf.api.posterior.Chains.of(
        *pyssf.engine.member_views.problem_of(fit._ensemble, 0),
        400,
        priors,
        np.random.default_rng(0),
    )
    assert chains.log_integral == pytest.approx(0, abs=0.12)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_prior_on_a_coefficient_is_one_more_observation_of_it(family):
    y = UK if family == "gaussian" else SEATBELTS["VanKilled"]
    model = LocalLevel(5e-4) + Seasonal(12, var=0) + pyssf.Intervention(169, name="law")
    fit = (model + Irregular(4e-3) if family == "gaussian" else model).fit(y, family=family)
    estimate, error = fit.coefficients["law"][:2]
    posterior = fit.posterior(4000, {"law": stats.norm(0, error)}, rng=0)
    posterior = pickle.loads(pickle.dumps(posterior))
    for draws in (posterior.params["law"], posterior.states(4000, 0)["law"][:, -1]):
        assert draws.mean() == pytest.approx(estimate / 2, abs=0.1 * error)
        assert draws.std() == pytest.approx(error / 2**0.5, rel=0.1)
    assert posterior.components()["law"][-1] == pytest.approx(estimate / 2, abs=0.1 * error)
    wider = fit.posterior(4000, {"law": stats.norm(0, 3 * error)}, rng=0)
    want = np.diff(stats.norm.logpdf(estimate, 0, error * np.sqrt([2, 10])))[0]
    assert wider.log_data_density - posterior.log_data_density == pytest.approx(want, abs=0.05)
    for kind in ("params", "forecast"):
        assert posterior.plot(kind).axes
    pyplot.close("all")


def test_a_flat_prior_has_no_data_density():
    with pytest.raises(ValueError, match="those of mean are flat"):
        _ = Arima((1, 0, 0), mean=True).fit(NILE).posterior(rng=0).log_data_density


def test_the_variance_of_a_binary_signal_has_a_proper_posterior():
    y = np.repeat([1, 0, 1, 0, 1], [20, 3, 15, 6, 10])
    posterior = LocalLevel().fit(y, family="binomial").posterior(100, rng=0)
    assert posterior.params["level_var"].max() < 200
    assert 0.5 < posterior.simulate(5, 400, 0).mean() < 1


def test_the_data_density_leaves_out_what_a_model_refuses():
    """Cut to the stationary region, the priors are the same."""
    y, noise = NILE / 100 - NILE.mean() / 100, stats.invgamma(3, scale=5)
    built = pyssf.CustomModel(lambda a, v: pyssf.ssf_arma([a], var=v), {"a": 0.5, "v": 2})
    wide = built.fit(y).posterior(2000, priors={"a": stats.uniform(-10, 20), "v": noise}, rng=0)
    plain = Arima((1, 0, 0), mean=False).fit(y).posterior(2000, priors={"sigma2": noise}, rng=0)
    assert wide.log_data_density == pytest.approx(plain.log_data_density, abs=0.1)
