"""The effect of an intervention, on series where it is known."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from support import SEATBELTS, UK

import pyssf
from pyssf import Irregular, LocalLevel, Seasonal, impact
from pyssf.analysis.controls import ShrunkRegression

LEVEL = LocalLevel() + Irregular()


def simulate(rng, n_controls, effect=0.0, n=80, at=60):
    """The controls are noisy mixtures of two walks, and y follows the first."""
    walks = rng.normal(size=(n, 2)).cumsum(axis=0)
    x = 100 + walks @ rng.normal(1, 1, (2, n_controls)) + rng.normal(size=(n, n_controls))
    y = 50 + walks[:, 0] + 0.1 * rng.normal(size=n).cumsum() + 0.5 * rng.normal(size=n)
    return y + effect * (np.arange(n) >= at), x


def test_shrunk_coefficients_have_the_dense_likelihood():
    y, x = simulate(np.random.default_rng(0), 3)
    x -= x.mean(axis=0)
    params = {"controls_var": 0.02, "irregular_var": 0.5}
    want = pyssf.Ssf.from_matrices(
        x[:, None], 0.5, np.eye(3), Q=np.zeros((3, 3)), P1=0.02 * np.eye(3)
    ) + pyssf.ssf_local_level(0.1, 0)
    got = pyssf.loglik_many(LocalLevel(0.1) + ShrunkRegression() + Irregular(), y, params, x)
    assert got[0] == pytest.approx(want.loglik(y), abs=1e-8)


@pytest.mark.parametrize("n_controls", [3, 100])
def test_a_known_effect_is_covered(n_controls):
    rng = np.random.default_rng(0)
    each = [
        impact(LEVEL, y, 60, x, draws=500).average
        for y, x in (simulate(rng, n_controls, 3) for _ in range(25))
    ]
    means, lower, upper = np.transpose(each)
    assert ((lower < 3) & (upper > 3)).sum() >= 21
    _, first, last = impact(LEVEL, simulate(rng, 1)[0], 60).average
    assert np.median(upper - lower) < 0.7 * (last - first)
    assert means.mean() == pytest.approx(3, abs=0.5)


def test_copies_and_constants_among_the_controls_change_little():
    y, x = simulate(np.random.default_rng(1), 4)
    plain, padded = (
        impact(LEVEL, y, 60, controls) for controls in (x, np.column_stack([x, 1e9 * x, 0 * y + 1]))
    )
    assert padded.total.mean == pytest.approx(
        plain.total.mean, abs=0.2 * (plain.total.upper - plain.total.lower)
    )
    assert plain.p_value > 0.05


def test_the_seat_belt_law():
    """Harvey and Durbin found about 20% fewer casualties among drivers."""
    months = pd.period_range("1969-01", periods=192, freq="M")
    x = pd.DataFrame(
        {name: np.log(SEATBELTS[name]) for name in ("rear", "kms", "PetrolPrice")}, months
    )
    found = impact(LEVEL + Seasonal(12), pd.Series(UK, months), "1983-02", x)
    assert found.average.lower < np.log(0.8) < found.average.upper < 0
    table = found.table()
    assert table.index[0] == months[169]
    assert table["cumulative"].iloc[-1] == pytest.approx(table["effect"].sum())
    assert "p = 0.0" in found.summary()
    pyplot.close(found.plot())


@pytest.mark.parametrize(
    "model", [pyssf.Auto(), pyssf.Arima((0, 1, 1)), LEVEL + pyssf.Regression()], ids=str
)
def test_other_models_and_gaps(model):
    y, x = simulate(np.random.default_rng(2), 5, 10)
    y[[10, 70]] = x[20, 0] = np.nan
    _, lower, upper = impact(model, y, 60, x).average
    assert 0 < lower < 10 < upper


def test_counts():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(1, 3, 80)
    y = rng.poisson(20 * exposure * np.where(np.arange(80) < 60, 1, 1.5))
    _, lower, upper = impact(LocalLevel(), y, 60, family="poisson", exposure=exposure).relative
    assert 0.2 < lower < 0.5 < upper


@pytest.mark.parametrize(
    ("at", "x", "message"),
    [
        (200, None, "lies outside y"),
        (0, None, "both before"),
        (100, [*UK[:100], *[np.nan] * 92], "must cover"),
    ],
)
def test_bad_input(at, x, message):
    with pytest.raises(ValueError, match=message):
        impact(LEVEL, UK, at, x)


def test_slips_are_named():
    y, x = simulate(np.random.default_rng(0), 2)
    with pytest.raises(ValueError, match="x2 is y itself"):
        impact(LEVEL, y, 60, np.c_[x, y])
    with pytest.raises(TypeError, match=r"pass its \.model"):
        impact(LEVEL.fit(y), y, 60)
    with pytest.raises(TypeError, match=r"Auto\(\)"):
        impact(pyssf.Auto, y, 60)


def test_the_relative_effect_has_the_sign_of_the_effect():
    y, x = simulate(np.random.default_rng(0), 2, effect=10)
    assert 0 < impact(LEVEL, y - 200, 60, x).relative.lower < 0.1


def test_the_relative_bounds_are_those_of_each_path():
    rng = np.random.default_rng(1)
    y = 100 + (3 * rng.normal(size=90)).cumsum() + rng.normal(size=90) + 60 * (np.arange(90) >= 60)
    result = impact(LEVEL, y, 60)
    want = np.quantile(y[60:].sum() / result._paths.sum(axis=1) - 1, [0.025, 0.975])
    np.testing.assert_allclose(result.relative[1:], want, 1e-4)
    assert impact(LEVEL, y - y[59] + 1, 60).relative.upper == np.inf


@pytest.mark.parametrize("gap", [slice(80, 99), slice(20, 50)])
def test_a_gap_in_a_control_makes_no_effect(gap):
    p_values = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        control = 100 + 2 * rng.normal(size=100).cumsum()
        y = control + 0.5 * rng.normal(size=100)
        control[gap] = np.nan
        result = impact(LEVEL, y, 80, control, draws=400)
        assert result.fit.params["irregular_var"] < 0.5
        p_values.append(result.p_value)
    assert sum(p < 0.05 for p in p_values) <= 2
    assert np.median(p_values) < 0.8


def test_sparse_counts_that_triple_have_a_positive_effect():
    means = []
    for seed in range(6):
        y = np.random.default_rng(seed).poisson(np.repeat([0.3, 0.9], [90, 30]))
        effect = impact(LocalLevel(), y, 90, family="poisson", draws=1000).average
        assert effect.lower < effect.mean < effect.upper
        means.append(effect.mean)
    assert min(means) > 0
    assert np.mean(means) == pytest.approx(0.6, abs=0.25)
