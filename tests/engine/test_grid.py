"""Every kind of model, with regressors, gaps and families; singly and in batches; update, save."""

import pickle
from itertools import product

import numpy as np
import pytest
from scipy.special import expit

import pyssf
from pyssf import (
    Arima,
    Auto,
    CustomModel,
    DynamicFactor,
    Irregular,
    LocalLevel,
    Regression,
    Ssf,
    SystemModel,
    Var,
)

FITTED, KNOWN, AHEAD = 70, 75, 4
KINDS = ["components", "arima", "joint", "var", "factors", "system", "custom", "auto"]
FAMILIES = ["gaussian", "poisson", "negative_binomial", "binomial", "gamma", "student_t"]
FAMILIES += ["volatility", "known_variance"]
SPECIAL_KINDS = ["smoothing", "damped", "cycle", "ratio", "correlated", "uneven", "quarterly"]
SPECIAL_FAMILIES = ["gaussian", "poisson"]


def shared_level(level_var, gap, noise_var=0):
    return Ssf.from_matrices(
        [[1], [1]], noise_var * np.eye(2), 1, Q=level_var, obs_intercept=[0, gap]
    )


def make_model(kind, has_x, family):
    """The model, and its number of series."""
    has_noise = family in ("gaussian", "student_t")
    added = [Regression()] * has_x
    if kind in ("components", "joint"):
        return sum([LocalLevel(), *added, *[Irregular()] * has_noise]), 1 + (kind == "joint")
    if kind == "arima":
        return sum([Arima((1, 0, 0), mean=True), *added, *[Irregular()] * has_noise]), 1
    if kind in SPECIAL_KINDS:
        noise, elapsed = [Irregular()] * has_noise, f"x{int(has_x)}"
        parts = {
            "smoothing": [pyssf.ExponentialSmoothing(period=3)],
            "damped": [pyssf.ExponentialSmoothing(damped=True)],
            "cycle": [LocalLevel(0), pyssf.Cycle(30, order=2), *noise],
            "ratio": [pyssf.SmoothTrend(signal_to_noise=0.1), Irregular()],
            "correlated": [
                LocalLevel(),
                Arima((1, 0, 0), ar=[-0.5]),
                pyssf.CorrelatedShocks(),
                Irregular(0.01),
            ],
            "uneven": [pyssf.ContinuousTrend(elapsed), *noise],
            "quarterly": [Var(1, quarterly={1: "mean"})],
        }[kind]
        return sum([*parts, *[Regression("x0")] * has_x]), 1 + (kind == "quarterly")
    if kind == "system":
        system = shared_level(0.1, 0, 0.1 * has_noise)
        return SystemModel(system, Q=True, H=has_noise and "diagonal", obs_intercept=[0, 1]), 2
    if kind == "custom":
        start = {"level_var": 0.1, "gap": 0} | ({"noise_var": 0.1} if has_noise else {})
        return CustomModel(shared_level, start), 2
    whole, N = {"var": (Var(1), 2), "factors": (DynamicFactor(1), 3), "auto": (Auto(), 1)}[kind]
    return sum([whole, *added]), N


def simulate(seed, N, has_x, has_gaps, family, kind=None):
    """y, and what else is known at all times."""
    rng, n = np.random.default_rng(seed), KNOWN + AHEAD
    x, size = rng.normal(size=n), rng.integers(20, 40, n)
    paths = pyssf.ssf_arma(0.8, var=0.05).simulate(n, rng, draws=N + 1).y.T
    theta = paths[:, :1] + 0.4 * paths[:, 1:] + 0.3 * has_x * x[:, None]
    mean = size[:, None] * np.exp(theta)
    y = {
        "gaussian": lambda: rng.normal(theta, 0.2),
        "known_variance": lambda: rng.normal(theta, size[:, None] ** -0.5),
        "volatility": lambda: rng.normal(0, np.exp(2 * theta - 0.45 * has_x * x[:, None])),
        "student_t": lambda: theta + 0.2 * rng.standard_t(4, theta.shape),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(mean * rng.gamma(10, 0.1, mean.shape)),
        "binomial": lambda: rng.binomial(size[:, None], expit(theta)),
        "gamma": lambda: mean * rng.gamma(10, 0.1, mean.shape),
    }[family]().astype(float)
    if has_gaps:
        y[rng.random(y.shape) < 0.1] = y[30:34] = y[FITTED - 1, 0] = y[FITTED + 1] = np.nan
    known = {"x": x} if has_x else {}
    if kind == "uneven":
        known["x"] = np.column_stack([*known.values(), rng.choice([0, 0.5, 1, 1.5], n)])
    if kind == "quarterly":
        y[np.arange(n) % 3 != 2, 1] = np.nan
    if family == "known_variance":
        known["obs_var"] = 1 / size
    elif family not in ("gaussian", "student_t", "volatility"):
        known["trials" if family == "binomial" else "exposure"] = size
    return y[:, 0] if N == 1 else y, known


def cut(known, start, stop):
    return {name: values[start:stop] for name, values in known.items()}


def cut_each(samples, start, stop):
    names = samples[0][1]
    return {name: [known[name][start:stop] for _, known in samples] for name in names}


def refusal(kind, family):
    """The cells that docs/fits.md lists as refused."""
    if kind == "auto" and family != "gaussian":
        return "Gaussian observations only"
    if kind in ("smoothing", "damped") and family != "gaussian":
        return "independent of the states'"
    return "a Var has none" if (kind, family) == ("var", "student_t") else None


def assert_same(got, want, tolerance):
    for name in ("mean", "var"):
        np.testing.assert_allclose(np.squeeze(getattr(got, name)), getattr(want, name), tolerance)


@pytest.mark.parametrize("has_gaps", [False, True], ids=["complete", "gaps"])
@pytest.mark.parametrize("has_x", [False, True], ids=["no x", "x"])
@pytest.mark.parametrize(
    ("kind", "family"), [*product(KINDS, FAMILIES), *product(SPECIAL_KINDS, SPECIAL_FAMILIES)]
)
def test_the_features_combine(kind, has_x, has_gaps, family, tmp_path):
    model, N = make_model(kind, has_x, family)
    samples = [simulate(seed, N, has_x, has_gaps, family, kind) for seed in (0, 1)]
    y, known = samples[1]
    calls = [
        lambda: model.fit(y[:FITTED], **cut(known, 0, FITTED), family=family),
        lambda: pyssf.fit_many(
            model,
            [series[:FITTED] for series, _ in samples],
            **cut_each(samples, 0, FITTED),
            family=family,
        ),
    ]
    if message := refusal(kind, family):
        for call in calls:
            with pytest.raises(ValueError, match=message):
                call()
        return

    fit, many = (call() for call in calls)
    assert fit.converged
    assert many.converged.all()
    assert many.loglik[1] == pytest.approx(fit.loglik, abs=1e-7)
    assert many[1].params == pytest.approx(fit.params, rel=1e-6)
    assert many[1].std_errors == pytest.approx(fit.std_errors, rel=1e-3, nan_ok=True)
    assert "log-likelihood" in str(fit.summary())
    if has_x:
        effects = [effect for name, effect in fit.coefficients.items() if name.startswith("x")]
        assert len(effects) == N
        widest = 2.0 if family == "volatility" or kind == "quarterly" else 0.6
        assert all(abs(effect.estimate - 0.3) < 4 * effect.std_error < widest for effect in effects)

    new, future = cut(known, FITTED, KNOWN), cut(known, KNOWN, None)
    whole = fit.update(y[FITTED:KNOWN], **new)
    if kind != "auto":
        whole = model.fit(y[:KNOWN], **cut(known, 0, KNOWN), family=family, fixed=fit.params)
    want = whole.forecast(AHEAD, **future)
    fit.save(tmp_path / "fit")
    many.save(tmp_path / "batch")
    for copy in (fit, pyssf.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)), many[1]):
        updated = copy.update(y[FITTED:KNOWN], **new)
        assert kind == "custom" or type(copy.model) is type(model)
        assert updated.loglik == pytest.approx(whole.loglik, abs=1e-6)
        assert_same(updated.forecast(AHEAD, **future), want, 1e-6)
    for copy in (many, pyssf.load(tmp_path / "batch"), pickle.loads(pickle.dumps(many))):
        later = [values[FITTED:KNOWN] for values, _ in samples]
        updated = copy.update(later, **cut_each(samples, FITTED, KNOWN))
        assert updated.loglik[1] == pytest.approx(whole.loglik, abs=1e-6)
        assert_same(updated[1].forecast(AHEAD, **future), want, 1e-6)
        found = updated.forecast(AHEAD, **cut_each(samples, KNOWN, None))
        np.testing.assert_allclose(found.mean[1], want.mean, 1e-6)
        np.testing.assert_allclose(np.array(found.interval())[:, 1], want.interval(), 1e-5)


@pytest.mark.parametrize(
    ("kind", "has_x", "family"),
    [
        *((kind, has_x, "gaussian") for kind in KINDS for has_x in (False, True)),
        *((kind, True, "gaussian") for kind in SPECIAL_KINDS),
        *((kind, True, "poisson") for kind in KINDS[:-1]),
        *(("components", True, family) for family in FAMILIES[2:]),
    ],
)
def test_every_kind_looks_back_adds_up_and_is_kept_up(kind, has_x, family):
    model, N = make_model(kind, has_x, family)
    how = {"family": family, "fixed": {"df": 8} if family == "student_t" else None}
    samples = [simulate(seed, N, has_x, True, family, kind) for seed in (0, 1)]
    (y, known), past = samples[1], cut_each(samples, 0, FITTED)
    fit = model.fit(y[:FITTED], **cut(known, 0, FITTED), **how)
    many = pyssf.fit_many(model, [series[:FITTED] for series, _ in samples], **past, **how)

    def assert_second(batch, want, rtol=1e-5):
        for got, expected in zip(
            (batch.mean, *batch.interval()), (want.mean, *want.interval()), strict=True
        ):
            np.testing.assert_allclose(got[1][-len(expected) :], expected, rtol, 1e-7)

    # Running totals have the moments of the sums of simulated paths.
    future = cut(known, FITTED, FITTED + AHEAD)
    totals = fit.forecast(AHEAD, cumulative=True, **future)
    sums = fit.simulate(AHEAD, 40000, rng=0, **future).cumsum(axis=1)
    np.testing.assert_allclose(totals.mean, fit.forecast(AHEAD, **future).mean.cumsum(axis=0))
    np.testing.assert_allclose(totals.var, ((sums - totals.mean) ** 2).mean(axis=0), 0.15)
    later = cut_each(samples, FITTED, FITTED + AHEAD)
    assert_second(many.forecast(AHEAD, cumulative=True, **later), totals)

    # A prediction within the sample is the forecast of a fit that ends before it.
    longer = fit.update(y[FITTED:KNOWN], **cut(known, FITTED, KNOWN))
    want = fit.forecast(KNOWN - FITTED, **cut(known, FITTED, KNOWN))
    got = longer.predict(KNOWN - FITTED)
    np.testing.assert_allclose(
        np.array(got.interval())[:, -1], np.array(want.interval())[:, -1], 1e-5
    )
    many = many.update(
        [series[FITTED:KNOWN] for series, _ in samples], **cut_each(samples, FITTED, KNOWN)
    )
    np.testing.assert_allclose(many.predict(KNOWN - FITTED).mean[1, 20:], got.mean[20:], 1e-4, 1e-7)
    listed = many.surprises()
    z = longer.surprises().reshape(KNOWN - FITTED, N).T.ravel()
    np.testing.assert_allclose(listed["z"][listed["id"] == 1], z[~np.isnan(z)], atol=1e-4)

    # A backtest is a fit and its updates.
    whole = [series[:KNOWN] for series, _ in samples]
    options = {"spacing": 1, "refit": False, **how} | cut_each(samples, 0, KNOWN)
    table = pyssf.backtest(model, whole, AHEAD, 2, **options).table()
    second = fit.update(y[FITTED : FITTED + 1], **cut(known, FITTED, FITTED + 1))
    means = [
        source.forecast(AHEAD, **cut(known, t, t + AHEAD)).mean
        for source, t in [(fit, FITTED), (second, FITTED + 1)]
    ]
    np.testing.assert_allclose(
        table["mean"][table["id"] == 1], np.concatenate(means).T.ravel(), 1e-5, 1e-7
    )

    fresh = model.fit(y[:KNOWN], **cut(known, 0, KNOWN), **how).loglik
    for again in (longer.refit().loglik, many.refit([1]).loglik[1]):
        assert again > max(fresh, longer.loglik if kind != "auto" else fresh) - 0.01
    assert len(many.components()["time"]) == 2 * KNOWN
