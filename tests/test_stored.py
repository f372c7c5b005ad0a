"""Files of the other kinds of fit, as each format wrote them."""

import numpy as np
import pytest
from support import NILE, ROOT, SEATBELTS

import pyssf

STORED = ROOT / "tests/stored"
ROADS = np.log(np.column_stack([SEATBELTS[name] for name in ("front", "rear", "kms")]))[:70]


@pytest.mark.parametrize(
    ("name", "y", "options"),
    [
        ("counts", SEATBELTS["VanKilled"][:70], {"family": "negative_binomial", "exposure": 2}),
        ("joint", ROADS, {}),
        ("factors", np.diff(ROADS, axis=0), {}),
    ],
)
def test_a_fit_goes_on_as_its_model_would(name, y, options):
    fit = pyssf.load(STORED / f"{name}_format_1.json")
    got, want = fit.update(y[60:]), fit.model.fit(y, fixed=fit.params, **options)
    assert got.loglik == pytest.approx(want.loglik, rel=1e-9)
    np.testing.assert_allclose(got.forecast(3).interval(), want.forecast(3).interval(), 1e-8)


def test_an_average_goes_on_as_its_members_would():
    many = pyssf.load(STORED / "auto_batch_format_1.npz")
    assert list(many.status) == ["converged", "failed"]
    for fit in (pyssf.load(STORED / "average_format_1.json"), many[0]):
        want = 0
        for weight, in_logs, own in fit.members:
            mean = (
                own.model.fit(np.log(NILE) if in_logs else NILE, fixed=own.params).forecast(2).mean
            )
            want += weight * (np.exp(mean) if in_logs else mean)
        assert "step_28" in fit.coefficients
        np.testing.assert_allclose(fit.update(NILE[90:]).forecast(2).mean, want, 1e-9)


@pytest.mark.parametrize("name", ["joint_counts_format_2.json", "joint_counts_batch_format_2.npz"])
def test_joint_counts_with_regressors_go_on_as_their_model_would(name):
    y = np.column_stack([SEATBELTS["VanKilled"], SEATBELTS["DriversKilled"]])[:70]
    x, stored = np.log(SEATBELTS["PetrolPrice"])[:73], pyssf.load(STORED / name)
    fit = stored if isinstance(stored, pyssf.Fit) else stored[0]
    assert fit.model == pyssf.Var() + pyssf.Regression()
    got = fit.update(y[60:], x[60:70])
    want = fit.model.fit(y, x[:70], fixed=fit.params, family="poisson", exposure=2)
    assert got.loglik == pytest.approx(want.loglik, rel=1e-9)
    np.testing.assert_allclose(got.forecast(3, x[70:]).var, want.forecast(3, x[70:]).var, 1e-7)


def test_a_batch_of_a_custom_model_goes_on_without_its_function():
    many = pyssf.load(STORED / "custom_batch_format_2.npz").update([NILE[90:]])
    assert many.loglik[0] == pytest.approx(pyssf.ssf_local_level(**many[0].params).loglik(NILE))
    want = (pyssf.LocalLevel() + pyssf.Irregular()).fit(NILE[:90]).std_errors
    assert many[0].std_errors == pytest.approx(want, rel=1e-3)
