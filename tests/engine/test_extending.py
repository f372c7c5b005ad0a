"""A component and a family that are each defined in one place."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special
from support import NILE, SEATBELTS

import pyssf
from pyssf._parameters import damping, variance
from pyssf.families.base import FAMILIES, Family
from pyssf.models.block import Block, Term
from pyssf.models.model import Component


@dataclass(frozen=True, repr=False)
class Persistence(Component):
    def _blocks(self, place):
        block = Block(
            skeleton=pyssf.ssf_arma(var=0),
            parameters=[variance("shock_var", None, damping="rho"), damping("rho", None)],
            terms=[Term("omega", 0, 0, ("shock_var",)), Term("phi", 0, 0, ("rho",))],
            stationary=range(1),
            parts={"persistence": range(1)},
        )
        return [block]


@pytest.fixture
def plain_poisson():
    class PlainPoisson(Family):
        name = "plain_poisson"

        @staticmethod
        def density(y, theta, size, parameter):
            mean = size * np.exp(theta)
            return y * np.log(mean) - mean - special.gammaln(y + 1), y - mean, mean, mean

        def moments(self, theta):
            return self.size * np.exp(theta), self.size * np.exp(theta)

    yield PlainPoisson.name
    del FAMILIES[PlainPoisson.name]


def test_a_new_component_works_with_everything(tmp_path):
    rest = pyssf.LocalLevel() + pyssf.Irregular()
    for y, family in [(NILE, "gaussian"), (SEATBELTS["DriversKilled"], "poisson")]:
        fit = (rest + Persistence()).fit(y, family=family)
        want = (rest + pyssf.Arima((1, 0, 0))).fit(y, family=family)
        assert fit.loglik == pytest.approx(want.loglik, abs=1e-5)
        assert pyssf.fit_many(fit.model, [y], family=family).loglik == pytest.approx(fit.loglik)
        fit.save(tmp_path / "fit")
        assert pyssf.load(tmp_path / "fit").model == fit.model
    joint = (rest + Persistence()).fit(np.log([SEATBELTS["front"], SEATBELTS["rear"]]).T)
    assert joint.matrices["shock_cov"].shape == (2, 2)


def test_a_new_family_works_with_everything(plain_poisson):
    y = np.column_stack([SEATBELTS["VanKilled"], SEATBELTS["DriversKilled"]])
    for series in (y[:, 0], y):
        fit, want = (
            pyssf.LocalLevel().fit(series, family=name) for name in (plain_poisson, "poisson")
        )
        assert fit.loglik == pytest.approx(want.loglik, abs=1e-8)
        np.testing.assert_allclose(fit.forecast(2).var, want.forecast(2).var, 1e-6)
    got, want = (pyssf.fit_many(fit.model, y, family=name) for name in (plain_poisson, "poisson"))
    np.testing.assert_allclose(got.loglik, want.loglik, 1e-10)
