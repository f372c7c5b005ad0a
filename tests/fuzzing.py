"""Seeded fuzzers of the parsers and the Cython boundary: fuzzing.py SECONDS [TARGET [FIRST_SEED]].

Each target makes one case from a seed. Bad input must give ValueError or TypeError. Anything else
is a finding: another exception, a changed result, a sanitizer's report, or a case beyond the caps.
"""

import contextlib
import faulthandler
import functools
import io
import itertools
import json
import os
import signal
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path
from random import Random

import numpy as np
import pandas as pd
from support import AIR, FEATURES, ROOT, random_case

import pyssf
from pyssf import ox
from pyssf._core import kernel
from pyssf.cli.commands import read_file
from pyssf.cli.options import parser
from pyssf.files.nightly import as_before, read_rows
from pyssf.files.reading import Findings, Reading
from pyssf.storage.records import checksum as _checksum

MOST_SECONDS, MOST_BYTES = 20, 2**27  # for one case
SIZES = [0, 1, 2, -1, -2, 13, 4001, 2**31 - 1, 2**31, -(2**31), 2**40, 2**63 - 1, 2**64, 10**30]
NUMBERS = [0.0, -1.0, 0.5, 5e-324, 1e-300, 1e150, 1.7e308, -1.7e308, np.nan, np.inf, -np.inf]
VALUES = [*SIZES, *NUMBERS, None, True, "", "x", "Day", "Seasonal", [], [[]], [0], {}, {"type": 1}]
TOKENS = [*"\"',;\t\r\n\0 .-+/:eEQW%()٣²\ufeff", "/*", "*/", "//", "1e999", "9" * 30, "0000", "13"]
TOKENS += ["NaN", "Feb", "T25:61", "+99:99", "Z", "2262-04-12", "0001-01-01", "9999-12-31", "\n\n"]
FREQUENCIES = ["ns", "7s", "15min", "h", "bh", "D", "B", "C", "W-TUE", "2W", "SMS", "MS", "BME"]
FREQUENCIES += ["5ME", "QS-FEB", "YE-JUN", "100YS", "WOM-2FRI", "-1D"]
ZONES = [None, None, "UTC", "Europe/London", "America/Sao_Paulo", "Pacific/Apia", "+05:45"]
STARTS = [
    "1678-01-01",
    "1969-12-31 23:59",
    "2011-12-20",
    "2018-10-20",
    "2021-03-27 01:30",
    "2261-12",
]
DATES = ["%Y-%m", "%d.%m.%Y", "%m/%d/%y", "%b %Y", "%YQ1", "%Y%m%d", "%Y-%m-%dT%H:%M%z", "%G-W%V"]

refusal_allowed = functools.partial(contextlib.suppress, ValueError, TypeError)
# A file with a forged checksum may hold nonsense; then only crashes and the caps count.
any_error_allowed = functools.partial(contextlib.suppress, Exception)


class OutOfTime(BaseException):
    """No handler of ordinary errors can swallow it."""


def with_bytes_changed(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        at, other = rng.randint(0, len(data)), rng.randint(0, len(data))
        new = [b"", rng.randbytes(1), rng.choice(TOKENS).encode(), data[other : other + 40]]
        data[at : at + rng.choice([0, 1, 1, 1, 4, 40, len(data)])] = rng.choice(new)
    return bytes(data)


def with_a_value_changed(rng, node):
    if not (isinstance(node, dict | list) and node) or rng.random() < 0.05:
        return rng.choice([*VALUES, node * 2 if isinstance(node, list) else [node]])
    key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
    node = node.copy()
    if rng.random() < 0.05:
        del node[key]
    else:
        node[key] = with_a_value_changed(rng, node[key])
    return node


def spoiled(rng, array):
    """Another shape, type or entry."""
    if not isinstance(array, np.ndarray) or array.size == 0:
        return rng.choice(VALUES)
    changed = array.copy()
    if array.dtype.names:
        with contextlib.suppress(OverflowError, ValueError, TypeError), np.errstate(all="ignore"):
            column = rng.choice(array.dtype.names)
            changed[column] = spoiled(rng, array[column])
        return rng.choice([changed] * 4 + [array[:-1], array[None], array[column]])
    with contextlib.suppress(OverflowError, ValueError):
        changed.flat[rng.randrange(array.size)] = rng.choice(
            NUMBERS if array.dtype.kind == "f" else SIZES
        )
    shapes = [array.T, array[:-1], array[..., 1:], array[:0], array[None], array.ravel()]
    types = [array.astype(rng.choice([np.int8, np.int64, np.float32, complex, object, str])), None]
    huge = np.broadcast_to(array[:1], (rng.choice([2**28, 2**40]), *array.shape[1:]))
    return changed if rng.random() < 0.5 else rng.choice([*shapes, *types, huge])


def laid_out_otherwise(rng, array):
    """The same values: reversed, spaced out, by columns, unaligned or byte-swapped."""
    shifted = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    packed = np.zeros(array.shape, [("flag", "u1"), ("value", array.dtype)])["value"]
    shifted[...] = packed[...] = array
    views = [np.flip(np.flip(array).copy()), np.repeat(array, 3, -1)[..., ::3], shifted, packed]
    return rng.choice([*views, np.asfortranarray(array), array.astype(array.dtype.newbyteorder())])


def stored(rng, pattern):
    return rng.choice(sorted((ROOT / "tests/stored").glob(pattern)))


def use_a_fit(fit):
    with any_error_allowed():
        fit.update([1.0]).interval()  # if it is an adjustment
    with any_error_allowed():
        fit.summary()
    with any_error_allowed():
        fit.update(np.abs(np.round(fit.simulate(3, 1, 0)[0]))).forecast(2).interval()


def parts_of(path):
    found = pyssf.load(path)
    return list(found.values()) if isinstance(found, pyssf.Adjustments) else [found]


def damaged_files(rng, path):
    """Any damage is reported, unless it changes nothing."""
    original = stored(rng, "*.[jn][sp][oz]*")
    path.write_bytes(with_bytes_changed(rng, original.read_bytes()))
    with contextlib.suppress(ValueError):
        for part, want in zip(*map(parts_of, (path, original)), strict=True):
            np.testing.assert_array_equal(part.loglik, want.loglik)


def forged_fits(rng, path):
    record = json.loads(stored(rng, "*.json").read_text())
    del record["checksum"]
    record = with_a_value_changed(rng, record)
    if isinstance(record, dict):
        record["checksum"] = _checksum(record)
    path.write_text(json.dumps(record))
    with contextlib.suppress(ValueError):
        for part in parts_of(path):
            use_a_fit(part)


def forged_batches(rng, path):
    with np.load(stored(rng, "*.npz")) as archive:
        arrays = dict(archive)
    if rng.random() < 0.5:
        header = with_a_value_changed(rng, json.loads(arrays["header"].tobytes()))
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    else:
        name = rng.choice(sorted(arrays))
        arrays[name] = spoiled(rng, arrays[name])
        if np.size(arrays[name]) > 2**20:
            del arrays[name]
    with path.open("wb") as file:
        np.savez(file, **arrays)
    with contextlib.suppress(ValueError):
        many = pyssf.load(path)
        with any_error_allowed():
            many.forecast(2).interval()
        with any_error_allowed():
            use_a_fit(many[0])


def mat_files(rng, path):
    words = [str(rng.choice([*NUMBERS, ".", "M", "1D-3", "/* a */ 1"])) for _ in range(6)]
    sizes = rng.choices(SIZES, k=2) if rng.random() < 0.2 else (2, 3)
    text = "{} {} // sizes\r\n{}".format(*sizes, " ".join(words))
    path.write_bytes(with_bytes_changed(rng, text.encode(rng.choice(["ascii", "ascii", "utf-16"]))))
    with contextlib.suppress(ValueError):
        assert ox.loadmat(path).ndim == 2


def some_dates(rng, n):
    with contextlib.suppress(ValueError, OverflowError):
        start, rule, zone = map(rng.choice, (STARTS, FREQUENCIES, ZONES))
        return pd.date_range(start, periods=n, freq=rule, tz=zone)
    return pd.date_range("2000", periods=n, freq="MS")


def dates(rng, path):
    """Labels go on after the last one, and a file keeps them."""
    index = some_dates(rng, rng.choice([1, 2, 3, 30]))
    with contextlib.suppress(ValueError, AttributeError, TypeError):
        index = index.to_period() if rng.random() < 0.3 else index
    rows = np.arange(len(index))
    index = rng.choice([index, index[rows], index[rows % 5 != 3], index[rows // 2]])
    if rng.random() < 0.3:
        stray = rng.choice([pd.NaT, *some_dates(rng, 2)])
        with contextlib.suppress(ValueError, OverflowError):
            index = index.insert(rng.randint(0, len(index)), stray)
    try:
        fit = (pyssf.LocalLevel(1) + pyssf.Irregular(1)).fit(pd.Series(AIR[: len(index)], index))
        ahead = fit.forecast(rng.choice([1, 14, 400])).mean
        fit.save(path)
    except (ValueError, TypeError):
        return
    assert ahead.index.is_unique
    assert ahead.index.is_monotonic_increasing
    assert type(ahead.index) is not type(index) or ahead.index[0] > index[-1]
    pd.testing.assert_series_equal(pyssf.load(path).forecast(len(ahead)).mean, ahead)


def tables(rng, path):
    dates = some_dates(rng, 14)
    times = dates.strftime(rng.choice(DATES))
    table = pd.DataFrame({"date": times, "a": AIR[:14] * 300, "b": range(14)})
    parts = pd.DataFrame({"year": dates.year, "month": dates.strftime("%b"), "a": table["a"]})
    folded = parts.pivot_table("a", "year", "month", sort=False).reset_index()
    across = table.set_index("date").T.reset_index()
    table = rng.choice([table, table.melt("date"), across, across.assign(Total=1), parts, folded])
    marks, text = rng.choice([",.", ";,", "\t."]), io.StringIO()
    table.to_csv(text, sep=marks[0], decimal=marks[1], index=False)
    path.write_bytes(with_bytes_changed(rng, text.getvalue().encode()))
    flags = rng.choice([[], [], [], ["--frequency", rng.choice(FREQUENCIES[:-1])]])
    flags += rng.choice([[], [], ["--timezone", "Europe/Berlin"]])
    others = [
        "--aggregate sum",
        "--aggregate last",
        "--absent zero",
        "--series-in-rows",
        "--skip 2",
    ]
    flags += rng.choice(["", "", "", "--missing 3", "--header 2", "--time none", *others]).split()
    with contextlib.suppress(ValueError):
        series = read_file(parser().parse_args(["adjust", str(path), *flags]), []).as_pandas()
        assert all(y.index.is_monotonic_increasing and y.index.is_unique for y in series.values())


def some_system(rng):
    """The arguments of `Ssf` with an index matrix for each, and y."""
    features = [name for name in FEATURES if name != "varying" and rng.random() < 0.4]
    ssf, y = random_case(rng.randrange(2**32), features, rng.choice([1, 2, 3, 5, 9]))
    parts = {name: np.array(getattr(ssf, name)) for name in ("phi", "omega", "sigma", "delta")}
    for column, name in enumerate(["phi", "omega", "delta"]):
        parts[f"{name}_index"] = np.full(parts[name].shape, -1, np.int32)
        parts[f"{name}_index"].flat[0] = column
    row = [parts[name].flat[0] for name in ("phi", "omega", "delta")]
    return parts | {"data": np.tile(row, (len(y) + 2, 1))}, y


def strides(rng, _):
    parts, y = some_system(rng)
    odd = pyssf.Ssf(**{name: laid_out_otherwise(rng, matrix) for name, matrix in parts.items()})
    ssf, other = pyssf.Ssf(**parts), laid_out_otherwise(rng, y)
    assert odd.loglik(other) == ssf.loglik(y)
    np.testing.assert_array_equal(odd.smooth(other).state, ssf.smooth(y).state)


def systems(rng, _):
    parts, y = some_system(rng)
    if rng.random() < 0.3:
        parts = {name: parts[name] for name in ("phi", "omega", "sigma", "delta")}
    name, size = rng.choice([*parts, "y", "size"]), 2
    if name in parts:
        parts[name] = spoiled(rng, parts[name])
    y, size = spoiled(rng, y) if name == "y" else y, rng.choice(SIZES) if name == "size" else size
    calls = [("filter", y), ("smooth", y), ("score", y, "phi"), ("simulate", size)]
    calls += [("loglik", y)] * (np.size(y) < 2**20)  # it needs no memory, so it has no limit
    calls += [(method, y, size) for method in ("forecast", "simulation_smoother", "weights")]
    for method, *arguments in rng.sample(calls, 3):
        with refusal_allowed():
            getattr(pyssf.Ssf(**parts), method)(*arguments)


def sweeps(rng, _):
    """Textbook matrices, replaced one at a time; of one state, or of enough for low-rank steps."""
    m, N, n = rng.choice([1, 1, 3, 20]), rng.choice([1, 1, 3]), rng.choice([1, 6, 40])
    normal = np.random.default_rng(rng.randrange(2**32)).normal
    given = {"Z": normal(size=(N, m)), "H": np.eye(N) * rng.choice([0, 1]), "Q": np.eye(m)}
    given |= {"T": normal(size=(m, m)) / (2 * m), "R": np.eye(m), "obs_intercept": np.ones(N)}
    for name in rng.sample(sorted(given), rng.choice([0, 0, 1, 3])):
        given[name] = np.repeat(given[name][None], n, axis=0)
    given |= {"a1": np.zeros(m), "P1": rng.choice([np.eye(m), "stationary"])}
    name, y = rng.choice(sorted(given)), normal(size=(n, N))
    old = np.eye(m) if name == "P1" else given[name]
    new = rng.choice([spoiled, laid_out_otherwise])(rng, old)
    with refusal_allowed():
        if rng.random() < 0.5:
            ssf = pyssf.Ssf.from_matrices(**given).replace(**{name: new})
        else:
            ssf = pyssf.Ssf.from_matrices(**given | {name: new})
        y = spoiled(rng, y) if rng.random() < 0.2 else y
        ssf.simulation_smoother(y, rng.choice([1, 2]), 0), ssf.smooth(y), ssf.loglik(y)


def many_regressors(rng, _):
    """The reduced form's dense regression, its cycles, and its ARMA steps."""
    n, k = rng.choice([5, 31, 70]), rng.choice([1, 24, 27])
    x = np.random.default_rng(rng.randrange(2**32)).normal(size=(n, k))
    y, x = (spoiled(rng, array) if rng.random() < 0.3 else array for array in (AIR[:n], x))
    arma = pyssf.Arima((rng.randrange(7), rng.randrange(2), rng.randrange(2)))
    level = pyssf.LocalLevel() + pyssf.Regression() + pyssf.Irregular()
    with refusal_allowed():
        fit = rng.choice([arma, level, level + pyssf.Cycle()]).fit(y, x)
        fit.coefficients, fit.summary()


def regimes(rng, _):
    """Switching models, whose systems, data or chain may be spoiled."""
    (parts, y), R = some_system(rng), rng.choice([1, 2, 3])
    m = parts["phi"].shape[1]
    parts["omega"][m:, :m] = parts["omega"][:m, m:] = 0
    parts |= {"phi_index": None} if rng.random() < 0.7 else {}
    each, name = [dict(parts) for _ in range(R)], rng.choice([*parts, "y", *[None] * 9])
    if name in parts and np.size(new := spoiled(rng, parts[name])) < 2**20:
        each[-1][name] = new
    y, bend = spoiled(rng, y) if name == "y" else y, rng.choice([float, np.tanh])

    def build(regime, gap):
        delta = each[regime]["delta"] + regime * bend(gap)
        return pyssf.Ssf(**each[regime] | {"delta": delta})

    fixed = {"transition": np.full((R, R), 1 / R)} if rng.random() < 0.5 else {}
    with refusal_allowed():
        fit = pyssf.SwitchingModel(build, {"gap": rng.choice(NUMBERS[:7])}, regimes=R).fit(
            y, fixed=fixed
        )
        fit.summary(), fit.components(), fit.forecast(2).interval()


def special_models(rng, _):
    """Volatility, known variances, the special components and the nonlinear filters."""
    y, irregular = short_series(rng), pyssf.Irregular()
    sizes = np.ones(min(np.size(y), 1000))
    sizes = spoiled(rng, sizes) if rng.random() < 0.3 else sizes
    with refusal_allowed():
        level, correlated = pyssf.LocalLevel(), pyssf.Arima((2, 0, 0)) + pyssf.CorrelatedShocks()
        walk = pyssf.NonlinearSsf(np.sin, np.exp, Q=1, H=rng.choice(NUMBERS[:7]), a1=[0], P1=1)
        rng.choice(
            [
                lambda: pyssf.Arima((1, 0, 0), mean=True).fit(y, family="volatility").volatility(),
                lambda: level.fit(y, obs_var=sizes).forecast(2),
                lambda: (level + correlated).fit(y).summary(),
                lambda: (level + pyssf.Cycle(order=some_count(rng) % 5) + irregular).fit(y),
                lambda: (pyssf.ContinuousTrend() + irregular).fit(y, sizes).components(),
                lambda: pyssf.ExponentialSmoothing(damped=True, period=4).fit(y).forecast(2),
                lambda: walk.smooth(y, rng.choice(["extended", "unscented", "particle"])),
            ]
        )()


def plans(rng, _):
    """The extension itself, without the checks of the Python layer."""
    parts, y = some_system(rng)
    names, name = tuple(map(str, range(parts["phi"].shape[1]))), rng.choice([*parts, "y", "size"])
    if name in parts and np.size(new := spoiled(rng, parts[name])) < 2**20:
        parts[name] = new
    y = rng.choice([spoiled, laid_out_otherwise])(rng, y) if name == "y" else y
    n, k = rng.choices(SIZES, k=2) if name == "size" else (7, 2)
    draws = np.random.default_rng(0)
    calls = [("filter", y, True), ("smooth", y), ("shocks", y), ("score", y, ("phi",), True)]
    calls += [("track", y, k, n, ("predicted_obs",), True), ("innovations", y)]
    calls += [("draw", y, n, k, draws, True), ("draw", None, n, k, draws, False)]
    for method, *arguments in rng.sample(calls, 3):
        with any_error_allowed():
            getattr(kernel.Plan(*parts.values(), names, rng.random() < 0.5), method)(*arguments)


def robust_statistics(rng, _):
    """The extension's means and medians, with odd shapes, sizes and values."""
    shape = rng.choice([0, 1, 2, 3, 7]), rng.choice([0, 1, 2, 5, 60])
    table = np.reshape(rng.choices([*NUMBERS, 1.0, 2.0], k=shape[0] * shape[1]), shape)
    table = spoiled(rng, table) if table.size and rng.random() < 0.3 else table
    size, flag = rng.choice([*SIZES, 1, 2, 3, 5]), rng.random() < 0.5
    for call in [
        lambda: kernel.moving_means(table, size, flag),
        lambda: kernel.row_medians(table),
        lambda: kernel.moving_medians(table[0], size, flag),
        lambda: kernel.cell_means(table[0], np.arange(shape[1]) - flag, min(size, 9), shape[1]),
        lambda: kernel.average_cycles(table, table, rng.choice(NUMBERS), size),
    ]:
        with any_error_allowed():
            call()


def models(rng, _):
    """The fits that run in C, with odd sizes and values."""
    size, y = rng.choice(SIZES) if rng.random() < 0.3 else 4, AIR[: rng.choice([1, 3, 9, 40])]
    makers = [
        lambda: pyssf.LocalTrend(damped=True) + pyssf.Seasonal(size) + pyssf.Irregular(),
        lambda: pyssf.LocalLevel(rng.choice(NUMBERS)) + pyssf.Seasonal(size, harmonics=1),
        lambda: pyssf.Arima((1, 1, 1), (0, 1, 1, size)) + pyssf.Regression(),
        lambda: pyssf.Arima(rng.sample([size, 0, 1], 3)),
        lambda: pyssf.Cycle(period=size) + pyssf.Irregular(),
        lambda: pyssf.Auto(size),
    ]
    x = np.arange(len(y) + 0.0)[:, None] ** 2 if rng.random() < 0.3 else None
    y, x = (
        spoiled(rng, array) if array is not None and rng.random() < 0.4 else array
        for array in (y, x)
    )
    with refusal_allowed():
        model = rng.choice(makers)()
        fit = model.fit(y, x) if rng.random() < 0.6 else pyssf.fit_many(model, [y, AIR[:20]])
        fit.forecast(rng.choice(SIZES)).interval()


def joint_and_counts(rng, _):
    """Several series and families, with odd sizes and values."""
    n, N = rng.choice([1, 3, 9, 30]), rng.choice([1, 2, 3, 9])
    y = np.round(np.resize(np.exp(AIR), (N, n)).T / 20)
    level, system = pyssf.LocalLevel(), pyssf.Ssf.from_matrices(np.ones((N, 1)), np.eye(N), 1, Q=1)
    x = np.sin(np.arange(n))[:, None] if rng.random() < 0.3 else None
    model = rng.choice([level, level + pyssf.Irregular(), pyssf.Var(), pyssf.DynamicFactor()])
    model = model if x is None else model + pyssf.Regression()
    if rng.random() < 0.2:
        model = pyssf.SystemModel(system, Q=True, H="diagonal")
    y, x = (
        spoiled(rng, array) if array is not None and rng.random() < 0.4 else array
        for array in (y, x)
    )
    family = rng.choice(["gaussian", "poisson", "negative_binomial", "gamma", "student_t"])
    with refusal_allowed():
        if rng.random() < 0.6:
            fit = model.fit(y, x, family=family)
        else:
            fit = pyssf.fit_many(model, [y, y], x, family=family)
        fit.forecast(2, None if x is None else [1, 2]).interval()


def ox_calls(rng, _):
    parts, y = some_system(rng)
    ssf = [parts[name] for name in ("phi", "omega", "sigma", "delta")]
    ssf += [parts[f"{name}_index"] for name in ("phi", "omega", "delta")] + [parts["data"].T]
    with refusal_allowed():
        stored, gamma = ox.KalmanFil(y.T, *ssf), np.diag(np.arange(len(parts["phi"])) < 1.0)
        weights = ox.SimSmoWgt(gamma, stored, *ssf) if rng.random() < 0.3 else None
        calls = [(ox.SsfLikSco, y.T), (ox.KalmanSmo, stored), (ox.SimSmoWgt, gamma, stored)]
        calls += [(ox.SsfMomentEstEx, ox.ST_SMO, y.T), (ox.SsfCondDens, ox.ST_SIM, y.T)]
        calls += [(ox.SsfRecursion, np.ones((len(gamma), 8))), (ox.SsfForecast, y.T)]
        calls += [
            (ox.KalmanFilSmoMeanEx, stored, y.T),
            (ox.SsfBootstrap, np.arange(len(y)), stored),
        ]
        calls += [(ox.SsfLikMulti, 3, y.T), (ox.SsfWeightsEx, ox.ST_SMO, 2, stored)]
        calls += [(ox.SsfSignalEst, ox.ST_FIL, parts["phi"], y.T)]
        draw = (ox.SimSmoDraw, gamma, np.ones((1, len(y))), weights, stored)
        function, *arguments = *(rng.choice(calls) if weights is None else draw), *ssf
        at = rng.randrange(len(arguments))
        arguments[at] = spoiled(rng, arguments[at])
        function(*arguments)


def short_series(rng):
    """Monthly or daily, of any size, and perhaps with zeros, gaps or a spoiled entry."""
    y = np.exp(AIR[: rng.choice([2, 9, 30, 60])]) * rng.choice([1, 1, 1e-200, 1e200])
    y[:: rng.choice([2, 7, 99])] *= rng.choice([1, 0, -1, np.nan, 1e6])
    if rng.random() < 0.3:
        return spoiled(rng, y)
    return pd.Series(y, pd.date_range("2000", periods=len(y), freq=rng.choice(["MS", "QS", "D"])))


def some_count(rng):
    return rng.choice(SIZES) if rng.random() < 0.2 else rng.choice([1, 3, 20])


def loops(rng, _):
    """Forecasts from many origins, running totals, mixtures and upkeep."""
    model = rng.choice(
        [pyssf.Auto(), pyssf.LocalLevel() + pyssf.Irregular(), pyssf.Arima((1, 1, 0))]
    )
    y, count = short_series(rng), some_count(rng)
    with refusal_allowed():
        if rng.random() < 0.3:
            pyssf.backtest(model, [y], count, some_count(rng), refit=rng.random() < 0.5).scores()
        many = pyssf.fit_many(model, {"a": y, "b": AIR[:20]})
        many.predict(count).quantile(rng.choice([*NUMBERS, 0.3]))
        many.forecast(some_count(rng), cumulative=True).table()
        many.update({"a": short_series(rng)}, revise=True, add=True, limit=3).surprises()


@functools.cache
def a_shop(absent):
    days = pd.date_range("2024-01-01", periods=42)
    rows = pd.MultiIndex.from_product([list("abcdefghijkl"), days]).to_frame(False, ["id", "time"])
    rows = rows.assign(value=np.resize(AIR, len(rows)), price=np.cos(np.arange(len(rows))))
    model = pyssf.LocalLevel() + pyssf.Irregular() + pyssf.Regression()
    many = pyssf.fit_many(model, rows[rows.time < days[40]], absent=absent)
    return many, rows[rows.time >= days[40]].reset_index(drop=True)


def deliveries(rng, path):
    """Whatever the cells of one series hold, the others go on as they would."""
    many, night = a_shop(rng.choice([None, "zero"]))
    sent, stamps = night.astype(object), [pd.NaT, pd.NA, *map(pd.Timestamp, STARTS)]
    stamps += [night.time[0].date(), night.time[0].tz_localize("UTC"), night.time[0].to_period("M")]
    for _ in range(rng.randint(1, 3)):
        cell = rng.choice(
            [*SIZES, *NUMBERS, *TOKENS, *STARTS, *stamps, None, True, b"1", "1 May 24"]
        )
        sent.iat[rng.randrange(2), rng.randrange(4)] = cell
    options = {
        "revise": rng.random() < 0.5,
        "add": rng.random() < 0.5,
        "limit": rng.choice([None, 3]),
    }
    many.update(sent.infer_objects() if rng.random() < 0.5 else sent, **options).save(path)
    got, want = pyssf.load(path), many.update(night, **options)
    got.log(), got.table()
    tables = (
        batch.forecast(1, {"price": [0.0]}).table().query("id == 'b'") for batch in (got, want)
    )
    np.testing.assert_array_equal(*(frame[["time", "mean"]].astype(str) for frame in tables))


def nightly_files(rng, path):
    """The same, from a file."""
    many, night = a_shop(None)
    lines = night.to_csv(index=False).splitlines()
    at, cut = rng.choice([1, 2]), rng.randrange(len(lines[1]))
    lines[at] = (
        lines[at][:cut]
        + rng.choice([t for t in TOKENS if t not in '"\0'])
        + lines[at][cut + rng.randrange(3) :]
    )
    kinds = {"id": "text", "time": "date", "value": "number", "price": "number"}
    reading = as_before(Reading(regressor=["price"]), Findings(kinds, "time", ["id"], ["value"]))
    got = many.update(read_rows("\n".join(lines).encode(), reading), revise=True, add=True)
    np.testing.assert_allclose(got.loglik[5:12], many.update(night).loglik[5:], rtol=1e-12)


def trackers(rng, _):
    parts, y = some_system(rng)
    parts = {name: parts[name] for name in ("phi", "omega", "sigma", "delta")}
    tracker, name = pyssf.Ssf(**parts).tracker(), rng.choice(["phi", "omega", "delta"])
    for row in y[:4]:
        change = rng.choice([spoiled, laid_out_otherwise])
        with refusal_allowed():
            tracker.step(
                change(rng, row) if rng.random() < 0.3 else row, **{name: change(rng, parts[name])}
            )


def analyses(rng, _):
    y, count, model = short_series(rng), some_count(rng), pyssf.LocalLevel() + pyssf.Irregular()
    calls = [
        lambda: pyssf.seasonal_adjust(
            y, rng.choice([None, count]), keep_totals=count == 3
        ).summary(),
        lambda: pyssf.disaggregate(y, frequency=count, method=rng.choice(["denton", "chow_lin"])),
        lambda: pyssf.impact(model, y, count, draws=20).summary(),
        lambda: model.fit(y).posterior(count, rng=0).summary(),
        lambda: model.fit(y).impulse_responses(count).interval(),
        lambda: model.fit(y).news(short_series(rng), count).table(),
    ]
    with refusal_allowed():
        rng.choice(calls)()


def inferences(rng, _):
    """What follows a fit, for thin counts, trending series and free loadings too."""
    n, N = rng.choice([2, 5, 12, 40]), rng.choice([1, 1, 2])
    y = np.resize(np.exp(AIR), (N, n)).T // rng.choice([1, 150])
    y = spoiled(rng, y) if rng.random() < 0.3 else y
    system = pyssf.Ssf.from_matrices(np.ones((N, 1)), np.eye(N), 1, Q=1)
    model = rng.choice(
        [
            pyssf.LocalLevel() + pyssf.Irregular(),
            pyssf.Var(rng.choice([1, 2]), ma=rng.choice([0, 1])),
            pyssf.SystemModel(system, T=True, Z=[False, True][:N], H="diagonal"),
        ]
    )
    family = rng.choice(["gaussian", "gaussian", "poisson", "negative_binomial", "student_t"])
    calls = [
        lambda fit: fit.cov_params(rng.choice(["hessian", "opg", "robust"])),
        lambda fit: fit.profile_interval(rng.choice([*fit.params])),
        lambda fit: (fit.marginal_loglik, fit.summary(), pyssf.compare({"a": fit, "b": fit})),
        lambda fit: fit.combine({fit.ssf.state_names[0]: rng.choice(NUMBERS)}, "filtered"),
        lambda fit: (
            fit.historical_decomposition(),
            fit.impulse_responses(3, shocks="disturbances"),
        ),
        lambda fit: (fit.predict().interval(), fit.components("predicted")),
        lambda fit: model.likelihood(y, family=family)(
            {k: rng.choice(NUMBERS) for k in fit.params}
        ),
    ]
    with refusal_allowed():
        rng.choice(calls)(model.fit(y, family=family))


PARSERS = [damaged_files, forged_fits, forged_batches, mat_files, dates, tables]
PARSERS += [deliveries, nightly_files]
CALLS = [
    robust_statistics,
    strides,
    systems,
    sweeps,
    many_regressors,
    regimes,
    special_models,
    plans,
    models,
    joint_and_counts,
    ox_calls,
    loops,
    trackers,
    analyses,
    inferences,
]
TARGETS = {function.__name__: function for function in [*PARSERS, *CALLS]}


def run_case(target, seed, folder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        TARGETS[target](Random(seed), Path(folder) / "case")


def _out_of_time(*_):
    raise OutOfTime


def main(seconds, only=None, first_seed=0):
    os.environ["PYSSF_MAX_BYTES"] = str(MOST_BYTES)
    signal.signal(signal.SIGALRM, _out_of_time)
    folder, places = tempfile.mkdtemp(), set()
    print(f"After a crash, {folder}/last names the case")
    for target in [only] if only else TARGETS:
        end = time.monotonic() + float(seconds)
        for count, seed in enumerate(itertools.count(int(first_seed)), 1):
            Path(folder, "last").write_text(f"{target} {seed}\n")
            signal.alarm(MOST_SECONDS)
            faulthandler.dump_traceback_later(3 * MOST_SECONDS, exit=True)
            try:
                run_case(target, seed, folder)
            except (Exception, OutOfTime) as error:
                frames = traceback.extract_tb(error.__traceback__)
                inside = [
                    frame for frame in frames if "pyssf" in Path(frame.filename).parts
                ] or frames
                if (
                    place := f"{inside[-1].filename}:{inside[-1].lineno} {type(error)}"
                ) not in places:
                    print(f"FOUND {target} {seed}: {place} {str(error)[:200]}", flush=True)
                places.add(place)
            if time.monotonic() > end:
                print(f"{target}: {count:,} cases", flush=True)
                break
    return bool(places)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
