"""Files of the other kinds of fit, as format 1 wrote them."""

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
