"""Fits by KFAS and R's arima, from default starting values."""

import json

import numpy as np
import pytest
from support import ROOT, each_instruction_set

import pyssf

REFERENCE = json.loads((ROOT / "tests/reference/fits.json").read_text())
TOLERANCE = REFERENCE["tolerance"]


def model_of(case):
    spec = case["model"]
    if spec["kind"] == "arima":
        return pyssf.Arima(spec["order"], spec["seasonal_order"], mean=spec["mean"])
    model = pyssf.LocalLevel() + pyssf.Irregular()
    if spec["seasonal"]:
        model += pyssf.Seasonal(spec["period"], spec["seasonal"])
    return model + pyssf.Regression() if case["regressors"] else model


@pytest.mark.parametrize("case", REFERENCE["fits"], ids=lambda case: case["name"])
@pytest.mark.parametrize("unit", [1.0, 1e-12, 1e12])
def test_fit(case, unit):
    y, want, steps = np.array(case["y"], float) * unit, case["expected"], case["horizon"]
    regressors = case["regressors"].items()
    x = {name: np.array(column[: len(y)]) / unit for name, column in regressors} or None
    x_ahead = {name: np.array(column[len(y) :]) / unit for name, column in regressors} or None
    suffix = "_var" if case["model"]["kind"] == "structural" else ""

    def in_units(name):
        return unit ** (2 if suffix or name == "sigma2" or name in (x or ()) else name == "mean")

    for _ in each_instruction_set():
        fit = model_of(case).fit(y, x)
        assert fit.status == "converged"
        # A diffuse coefficient's prior is flat in its own units.
        count = want["n_obs"] - want["n_diffuse"] - len(want.get("coefficients", ()))
        loglik = fit.loglik + count * np.log(unit) - want["n_diffuse"] * np.log(2 * np.pi) / 2
        assert loglik == pytest.approx(want["loglik"], abs=TOLERANCE["loglik_abs"])
        assert set(fit.params) == {name + suffix for name in want["params"]}
        for name, se in want["se"].items():
            error = fit.params[name + suffix] / in_units(name) - want["params"][name]
            assert abs(error) <= TOLERANCE["params_in_se"] * se
            got = fit.std_errors[name + suffix] / in_units(name)
            assert got == pytest.approx(se, rel=TOLERANCE["se_rel"])
        if not suffix:
            got = fit.params["sigma2"] / unit**2
            assert got == pytest.approx(want["params"]["sigma2"], rel=TOLERANCE["sigma2_rel"])
        for name, se in want.get("coefficients_se", {}).items():
            estimate, std_error = np.array(fit.coefficients[name][:2]) / unit**2
            assert abs(estimate - want["coefficients"][name]) <= TOLERANCE["params_in_se"] * se
            assert std_error == pytest.approx(se, rel=TOLERANCE["se_rel"])

        ahead, var = fit.forecast(steps, x_ahead), np.array(want["forecast_var"])
        errors = (ahead.mean / unit - want["forecast_mean"]) / np.sqrt(var)
        assert abs(errors).max() <= TOLERANCE["forecast_mean_in_sd"]
        assert ahead.var / unit**2 == pytest.approx(var, rel=TOLERANCE["forecast_var_rel"])
