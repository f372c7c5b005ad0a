"""One object of every public kind, and what can be seen of it.

Run this file with a released pyssf on the path to pin that release:
python tests/released_cases.py tests/released/VERSION
"""

import inspect
import json
import pickle
import sys
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from support import AIR, NILE, SEATBELTS, UK, bsm

import pyssf
import pyssf.ox
from pyssf import Arima, Irregular, LocalLevel, LocalTrend, Regression, Seasonal, Ssf
from pyssf.cli.options import parser

N = 60
MONTHS = pd.period_range("1969-01", periods=N, freq="M")
ROADS = np.log(np.column_stack([SEATBELTS[name] for name in ("front", "rear", "kms")]))
GROWTH = (ROADS[12:] - ROADS[:-12])[:N]
PETROL, VANS = np.log(SEATBELTS["PetrolPrice"][:N]), SEATBELTS["VanKilled"][:N]
LEVEL = LocalLevel() + Irregular()
ONE_FACTOR = Ssf.from_matrices(np.ones((3, 1)) / 20, np.eye(3) / 400, [[0.5]], Q=[[1]], P1=[[1]])


def free_cells():
    return pyssf.SystemModel(ONE_FACTOR, T=True, Z=True, H="diagonal", obs_intercept=True)


def custom():
    return pyssf.CustomModel(pyssf.ssf_local_level, {"level_var": 1e3, "irregular_var": 1e4})


FITS = {
    "structural": lambda: (LocalTrend() + Seasonal(12) + Irregular()).fit(UK[:N]),
    "dated": lambda: (LEVEL + pyssf.Intervention("1971-03") + pyssf.TradingDay("weekdays")).fit(
        pd.Series(UK[:N], MONTHS, name="drivers")
    ),
    "arima": lambda: Arima((1, 0, 1), mean=True).fit(UK[:N], {"petrol": PETROL}),
    "moving": lambda: (LEVEL + Regression(coef_var=1e-4)).fit(UK[:N], {"petrol": PETROL}),
    "joint": lambda: (LEVEL + Seasonal(12, var=0)).fit(ROADS[:N, :2]),
    "common_trend": lambda: (LocalLevel(cov=1) + Irregular(cov="diagonal")).fit(GROWTH),
    "var": lambda: pyssf.Var(2).fit(GROWTH[:, :2]),
    "factors": lambda: pyssf.DynamicFactor(1, idiosyncratic_ar=True).fit(GROWTH),
    "free_cells": lambda: free_cells().fit(GROWTH),
    "custom": lambda: custom().fit(NILE[:N]),
    "poisson": lambda: (LocalLevel() + Irregular()).fit(
        SEATBELTS["DriversKilled"][:N], family="poisson", exposure=2
    ),
    "negative_binomial": lambda: LocalLevel().fit(NILE[:N], family="negative_binomial"),
    "binomial": lambda: LocalLevel(0.01).fit(VANS, family="binomial", trials=40),
    "student_t": lambda: LEVEL.fit(NILE[:N], family="student_t", fixed={"df": 4}),
    "sampled": lambda: LocalLevel(0.01).fit(VANS, family="poisson", draws=20, rng=0),
    "auto": lambda: (pyssf.Auto() + pyssf.Outliers()).fit(NILE[:N]),
    "auto_arima": lambda: pyssf.AutoArima().fit(NILE[:N]),
}
BATCHES = {
    "batch": lambda: pyssf.fit_many(LEVEL, {"nile": NILE[:N], "uk": UK[:40], "short": [1.0]}),
    "pooled": lambda: pyssf.fit_many(Arima((1, 0, 0), mean=True), GROWTH, pooled=True),
    "auto_batch": lambda: pyssf.fit_many(pyssf.Auto(), [NILE[:N], NILE[40:]]),
}
OTHERS = {
    "components": lambda: FITS["structural"]().components(),
    "diagnostics": lambda: FITS["structural"]().diagnostics(),
    "summary": lambda: LEVEL.fit(NILE, fixed={"level_var": 1e3, "irregular_var": 1e4}).summary(),
    "coefficient": lambda: FITS["arima"]().coefficients["petrol"],
    "shock": lambda: LEVEL.fit(NILE).diagnostics().shocks()[0],
    "member": lambda: FITS["auto"]().members[0],
    **{
        f"{name}_forecast": lambda name=name: FITS[name]().forecast(2)
        for name in ("var", "auto", "poisson", "negative_binomial", "binomial", "student_t")
    },
    "batch_forecasts": lambda: BATCHES["batch"]().forecast(2),
    "auto_forecasts": lambda: BATCHES["auto_batch"]().forecast(2),
    "filtered": lambda: pyssf.ssf_local_level(1e3, 1e4).filter(NILE[:9]),
    "smoothed": lambda: pyssf.ssf_local_level(1e3, 1e4).smooth(NILE[:9]),
    "draws": lambda: pyssf.ssf_local_level(1e3, 1e4).simulation_smoother(NILE[:9], 2, 0),
    "simulation": lambda: pyssf.ssf_local_level(1, 1).simulate(5, 0),
    "weights": lambda: pyssf.ssf_local_level(1, 1).weights(NILE[:9], 4),
    "ssf": bsm,
    "adjustment": lambda: pyssf.seasonal_adjust(
        pd.Series(np.exp(AIR[:N]), MONTHS), form="log", ar_order=0, trading_day=True
    ),
    "dynamic_adjustment": lambda: pyssf.DynamicX11(12).fit(np.exp(AIR[:N])),
    "kalman_regression": lambda: pyssf.kalman_regression(
        UK[:N], np.c_[np.ones(N), PETROL], transition_var="estimate"
    ),
    "models": lambda: [
        LocalTrend(damped=True, cov=(1, "diagonal")) + pyssf.Cycle(9) + Seasonal(7, harmonics=2),
        pyssf.SmoothTrend() + Regression("a") + pyssf.Intervention(3) + pyssf.TradingDay(),
        pyssf.Auto(12) + pyssf.Outliers(),
        pyssf.AutoArima(4),
        pyssf.Var(2),
        pyssf.DynamicFactor(2, quarterly="gdp"),
        pyssf.DynamicX11(12),
    ],
    "free_cells_model": free_cells,
    "custom_model": custom,
}
CASES = FITS | BATCHES | OTHERS


def seen_of_fit(fit):
    """What a fit shows without its past."""
    x = {"x": {"petrol": [-2.0, -2.1]}} if "petrol" in fit.coefficients else {}
    ahead = fit.forecast(2, **x)
    later = fit.update(np.asarray(ahead.median), **x)
    names = ("params", "std_errors", "loglik", "aic", "bic", "status", "coefficients", "matrices")
    found = {name: getattr(fit, name) for name in names}
    return found | {"forecast": ahead, "later": [later.loglik, later.forecast(2, **x).mean]}


def seen(thing, past=True):
    """Public values, as JSON holds them."""
    if isinstance(thing, pyssf.Fit):
        found = seen_of_fit(thing)
        if past:
            parts = thing.members[0].fit.components()  # an average has its own besides
            found["components"] = {name: v[:3] for name, v in parts.items()}
            found["states"] = thing.ssf.state_names
    elif isinstance(thing, pyssf.Batch):
        found = {name: getattr(thing, name) for name in ("ids", "params", "loglik", "status")}
        found |= {"first": seen_of_fit(thing[0]), "forecast": thing.forecast(2)}
    elif isinstance(thing, pyssf.Forecast | pyssf.Forecasts):
        found = [thing.mean, thing.var, thing.interval(0.8)]
    elif isinstance(thing, pyssf.Adjustment):
        found = [thing.adjusted, thing.params, thing.interval(), thing.forecast(2).mean]
    elif isinstance(thing, pyssf.KalmanRegression):
        found = [thing.coef, thing.loglik, thing.s2, thing.transition_var]
    elif isinstance(thing, pyssf.SystemModel | pyssf.CustomModel):
        found = thing.fit(NILE if isinstance(thing, pyssf.CustomModel) else GROWTH).loglik
    elif isinstance(thing, pyssf.Model | pyssf.DynamicX11):
        found = repr(thing)
    elif isinstance(thing, Ssf):
        found = thing.loglik(UK)
    elif hasattr(thing, "__dataclass_fields__"):
        found = {name: getattr(thing, name) for name in thing.__dataclass_fields__}
    elif isinstance(thing, dict):
        return {name: seen(value, past) for name, value in thing.items()}
    elif isinstance(thing, list | tuple):
        return [seen(item, past) for item in thing]
    else:
        return str(thing) if isinstance(thing, str) else np.asarray(thing).tolist()
    return seen(found, past)


def signatures():
    """Each public name, with its arguments' names, kinds and defaults; None for a plain value."""

    def arguments(function):
        parameters = inspect.signature(function).parameters.values()
        return [[p.name, p.kind.name, repr(p.default)] for p in parameters]

    found = {}
    for module in (pyssf, pyssf.ox):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            is_built = "Parameters\n" in (inspect.getdoc(thing) or "")
            found[path] = arguments(thing) if inspect.isroutine(thing) or is_built else None
            if not isinstance(thing, type) or issubclass(thing, Exception):
                continue
            for own in {*dir(thing), *getattr(thing, "__dataclass_fields__", ())} - {*dir(tuple)}:
                member = getattr(thing, own, None)
                is_method = inspect.isroutine(member) and not isinstance(member, cached_property)
                if not own.startswith("_"):
                    found[f"{path}.{own}"] = arguments(member) if is_method else None
    (commands,) = parser()._subparsers._group_actions
    for command, own in commands.choices.items():
        found |= dict.fromkeys(f"pyssf {command} {flag}" for flag in own._option_string_actions)
    return dict(sorted(found.items()))


def pin(folder):
    folder.mkdir(parents=True)
    values = {}
    for name, make in CASES.items():
        thing = make()
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing, 4))
        if name not in OTHERS:
            thing.save(folder / f"{name}.{'json' if name in FITS else 'npz'}")
        values[name] = seen(thing)
    for name, content in {"values": values, "signatures": signatures()}.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    pin(Path(sys.argv[1]))
