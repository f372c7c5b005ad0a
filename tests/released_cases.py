"""One object of every public kind, and what can be seen of it.

Run this file with a released pyssf on the path to pin that release:
python tests/released_cases.py tests/released/VERSION
"""

import datetime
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


def custom_level():
    return pyssf.CustomModel(pyssf.ssf_local_level, {"level_var": 0.01})


def shop(n=440, seed=0):
    """Daily sales with a week, closed Sundays, promotions and a Christmas dip."""
    rng, days = np.random.default_rng(seed), pd.date_range("2022-10-03", periods=n, name="day")
    promo, week = (rng.random(n) < 0.1) * 1.0, np.array([7, 7, 8, 9, 12, 18, 0])[days.day_of_week]
    rate = 9 * week * (1 + 0.5 * promo) * np.where(days.strftime("%m%d") == "1226", 0.3, 1)
    return pd.DataFrame({"sold": rng.poisson(rate) * 1.0, "promo": promo}, days)


def shops():
    """A long table, whose ids are dates and whose series start on different days."""
    each = {datetime.date(2020, 1, 1 + i): shop(seed=i)[9 * i :] for i in range(2)}
    return pd.concat(each, names=["opened"]).reset_index()


def limited_batch():
    """After an update with a spike and a rejected series."""
    months = pd.date_range("1969-01", periods=N + 1, freq="MS")
    y = {("a", 1): pd.Series(NILE[:N], months[:-1]), ("b", 2): pd.Series(UK[:N], months[:-1])}
    new = {("a", 1): pd.Series(9000.0, months[-1:]), ("b", 2): pd.Series(np.inf, months[-1:])}
    return pyssf.fit_many(LEVEL, y).update(new, limit=3)


def stepped(tracker):
    tracker.step(900.0)
    return tracker


def holiday_shop():
    data = shop()
    return (pyssf.Auto() + pyssf.Holidays("US")).fit(data["sold"], data[["promo"]])


def never_in_august():
    months = pd.date_range("1969-01", periods=130, freq="MS")
    return pyssf.Auto().fit(
        pd.Series(np.where(months.month == 8, np.nan, NILE[30]) + UK[:130], months)
    )


def monthly_drivers():
    return pd.Series(np.exp(UK[:130]), pd.date_range("1969-01", periods=130, freq="MS"))


def adjustment():
    return pyssf.seasonal_adjust(
        pd.Series(np.exp(AIR[:N]), MONTHS), form="log", ar_order=0, trading_day=True
    )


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
    "auto_monthly": lambda: (
        pyssf.Auto().fit(monthly_drivers()[:120]).update(monthly_drivers()[120:])
    ),
    "auto_holidays": holiday_shop,
    "auto_sparse": lambda: pyssf.Auto().fit(shop()["sold"] // 90),
    "auto_unidentified": never_in_august,
    "updated": lambda: LEVEL.fit(NILE[:N]).update(NILE[N:], limit=2),
    "custom_counts": lambda: custom_level().fit(
        VANS, {"petrol": PETROL}, family="negative_binomial"
    ),
}
BATCHES = {
    "batch": lambda: pyssf.fit_many(LEVEL, {"nile": NILE[:N], "uk": UK[:40], "short": [1.0]}),
    "pooled": lambda: pyssf.fit_many(Arima((1, 0, 0), mean=True), GROWTH, pooled=True),
    "auto_batch": lambda: pyssf.fit_many(pyssf.Auto(), [NILE[:N], NILE[40:]]),
    "shops": lambda: pyssf.fit_many(
        pyssf.Auto() + pyssf.Holidays("US"),
        shops(),
        ["promo"],
        id="opened",
        time="day",
        value="sold",
    ),
    "outliers_batch": lambda: pyssf.fit_many(LEVEL + pyssf.Outliers(), [NILE[:N], UK[:N], []]),
    "limited_batch": limited_batch,
    "custom_batch": lambda: pyssf.fit_many(custom(), [NILE[:N], NILE[40:], []], {"petrol": PETROL}),
    "counts_batch": lambda: pyssf.fit_many(
        LocalLevel(), [VANS, VANS[9:]], family="poisson", exposure=2
    ),
    "joint_batch": lambda: pyssf.fit_many(LEVEL, [ROADS[:N, :2], ROADS[N:, :2]]),
}
ADJUSTMENTS = {
    "adjustment": adjustment,
    "adjustments": lambda: pyssf.adjust_many(
        {"air": pd.Series(np.exp(AIR[:N]), MONTHS), "short": [1.0]}, form="log", ar_order=0
    ),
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
    "totals": lambda: FITS["auto_monthly"]().forecast(3, cumulative=True),
    "predictions": lambda: pyssf.Auto().fit(NILE[:12]).predict(),
    "batch_predictions": lambda: pyssf.fit_many(pyssf.Auto(), [NILE[:12], NILE[9:19]]).predict(2),
    "count_forecasts": lambda: BATCHES["counts_batch"]().forecast(2, cumulative=True),
    "backtest": lambda: pyssf.backtest(pyssf.Auto(), monthly_drivers()[:40], 2, 2),
    "tracker": lambda: stepped(pyssf.ssf_local_level(1e3, 1e4).tracker()),
    "fit_tracker": lambda: stepped(LEVEL.fit(NILE).tracker()),
    "posterior": lambda: LEVEL.fit(NILE).posterior(200, rng=0),
    "auto_posterior": lambda: pyssf.Auto().fit(NILE[:N]).posterior(200, rng=0),
    "responses": lambda: FITS["var"]().impulse_responses(2),
    "news": lambda: LEVEL.fit(NILE[:N]).news(NILE[: N + 2], N + 3),
    "impact": lambda: pyssf.impact(LEVEL, NILE[:34], 28, draws=100),
    "disaggregation": lambda: pyssf.disaggregate(NILE[:9], frequency=4, method="denton"),
}
CASES = FITS | BATCHES | ADJUSTMENTS | OTHERS
DRAWN = ("posterior", "auto_posterior", "draws")  # a later release may draw other numbers


def future_x(fit):
    known = {"petrol": [-2.0, -2.1], "promo": [1.0, 0.0]}
    x = {name: values for name, values in known.items() if name in fit.coefficients}
    return {"x": x} if x else {}


def folder(path):
    table = shops().astype({"opened": str})
    columns = {"id": "opened", "time": "day", "value": "sold"}
    return pyssf.BatchFolder.fit(
        pyssf.Auto(), table.drop(columns="promo"), path, partitions=2, **columns
    )


def seen_of_fit(fit):
    """What a fit shows without its past."""
    x = future_x(fit)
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
        ahead = thing.forecast(2, **future_x(thing[0]))
        found |= {"first": seen_of_fit(thing[0]), "forecast": ahead, "reason": thing.reason}
        found["ids"] = [str(key) if type(key) is datetime.date else key for key in thing.ids]
    elif isinstance(thing, pyssf.BatchFolder):
        found = thing.forecast(2).compute().sort_values(["opened", "day"])[["mean", "upper"]]
    elif isinstance(thing, pyssf.Backtest):
        found = [thing.table()[["mean", "upper", "naive"]], thing.scores()["mase"]]
    elif isinstance(thing, pyssf.Tracker):
        found = [stepped(thing).state, thing.loglik]
    elif isinstance(thing, pyssf.Posterior):
        found = [thing.r_hat, thing.forecast(2)]
    elif isinstance(thing, pyssf.ImpulseResponses):
        found = [thing.mean, thing.var]
    elif isinstance(thing, pyssf.News):
        found = [thing.after, thing.table()["impact"]]
    elif isinstance(thing, pyssf.Impact):
        found = [thing.table()["expected"], thing.fit.loglik]
    elif isinstance(thing, pyssf.Disaggregation):
        found = [thing.mean, thing.interval()]
    elif isinstance(thing, pyssf.Adjustments):
        found = [dict(thing), list(thing.failures)]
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
            for attribute in {*dir(thing), *getattr(thing, "__dataclass_fields__", ())} - {
                *dir(tuple)
            }:
                member = getattr(thing, attribute, None)
                is_method = inspect.isroutine(member) and not isinstance(member, cached_property)
                if not attribute.startswith("_"):
                    found[f"{path}.{attribute}"] = arguments(member) if is_method else None
    (commands,) = parser()._subparsers._group_actions
    for command, subparser in commands.choices.items():
        found |= dict.fromkeys(
            f"pyssf {command} {flag}" for flag in subparser._option_string_actions
        )
    return dict(sorted(found.items()))


def saved_name(name):
    return f"{name}.{'npz' if name in BATCHES else 'json'}"


def pin(path):
    path.mkdir(parents=True)
    values = {"folder": seen(folder(path / "folder"))}
    for name, make in CASES.items():
        thing = make()
        (path / f"{name}.pickle").write_bytes(pickle.dumps(thing, 4))
        if name not in OTHERS:
            thing.save(path / saved_name(name))
        values[name] = seen(thing)
    for name, content in {"values": values, "signatures": signatures()}.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (path / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    pin(Path(sys.argv[1]))
