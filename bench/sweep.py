"""Random sums of components, lengths and gaps, fitted beside statsmodels: sweep.py [count] [seed]

Each series is simulated from its own model, with variances over four decades and some at zero. The
peer's estimates are scored by our likelihood, and must not lie above ours.
"""

import sys
import time
import warnings
from dataclasses import dataclass, field

import numpy as np
from engine import fitted
from statsmodels.tools.sm_exceptions import EstimationWarning
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents
from threadpoolctl import threadpool_limits
from timing import show

import pyssf
from pyssf import Arima, Cycle, Irregular, LocalLevel, LocalTrend, Regression, Seasonal, SmoothTrend

# The range of lengths, the choices of a dummy seasonal's period, and those of (period, harmonics).
CALENDARS = {
    "yearly": ((30, 150), [None], [[]]),
    "quarterly": ((40, 200), [4], [[]]),
    "monthly": ((60, 400), [12, 12, None], [[(12, 2)], [(12, 4)], [(12, 5)]]),
    "weekly": ((130, 520), [None, None, 52], [[(52.18, 3)], [(52.18, 10)]]),
    "daily": ((400, 1800), [7], [[], [(365.25, 3)], [(365.25, 8)]]),
    "hourly": ((400, 1500), [None, None, 24], [[(24, 4)], [(24, 6), (168, 4)]]),
}
TRENDS = {
    "local level": LocalLevel(),
    "local linear trend": LocalTrend(),
    "smooth trend": SmoothTrend(),
}
GAPS = ("none", "none", "3%", "20%", "one long", "regular")


@dataclass
class Case:
    calendar: str
    n: int
    parts: list = field(default_factory=list)
    peer: type = UnobservedComponents
    options: dict = field(default_factory=dict)
    gaps: str = "none"
    y: np.ndarray = None
    x: np.ndarray = None

    @property
    def model(self):
        return sum(self.parts[1:], self.parts[0])


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def add_structural(case, rng):
    _, periods, harmonics = CALENDARS[case.calendar]
    trend, period = pick(rng, list(TRENDS)), pick(rng, periods)
    seasons = pick(rng, harmonics) if period in (None, 7) else []
    case.options = {"level": trend, "seasonal": period}
    case.parts = [TRENDS[trend], *([Seasonal(period)] if period else [])]
    if seasons:
        case.options["freq_seasonal"] = [{"period": p, "harmonics": k} for p, k in seasons]
        case.parts += [Seasonal(p, harmonics=k) for p, k in seasons]
    if rng.random() < 0.25:
        case.options |= {"cycle": True, "stochastic_cycle": True, "damped_cycle": True}
        case.parts.append(Cycle())
    if rng.random() < 0.25:
        case.options["autoregressive"] = order = pick(rng, [1, 1, 2])
        case.parts.append(Arima((order, 0, 0)))
    case.parts.append(Irregular())


def add_arima(case, rng):
    period = {"quarterly": 4, "monthly": 12, "daily": 7, "hourly": 24}.get(case.calendar)
    order = int(rng.integers(3)), int(rng.integers(2)), int(rng.integers(1, 3))
    seasonal = (int(rng.integers(2)), 1, 1, period) if period else (0, 0, 0, 0)
    case.peer, case.options = SARIMAX, {"order": order, "seasonal_order": seasonal}
    case.parts = [Arima(**case.options)]


def true_value(name, rng):
    if name.endswith("_var") and name != "irregular_var":
        decades = (-7, -3) if name.startswith(("slope", "trend")) else (-4, 0)
        return 10 ** rng.uniform(*decades) * (name == "cycle_var" or rng.random() < 0.8)
    ranges = {"cycle_period": (5, 40), "cycle_damping": (0.8, 0.99), "sma1": (-0.9, -0.3)}
    ranges |= {"ar1": (-0.3, 0.7), "ma1": (-0.7, 0.7), "sigma2": (0.3, 1), "irregular_var": (1, 1)}
    return rng.uniform(*ranges.get(name, (-0.25, 0.25)))


def punch_gaps(y, pattern, rng):
    n, t = len(y), np.arange(len(y))
    if pattern.endswith("%"):
        y[rng.random(n) < float(pattern[:-1]) / 100] = np.nan
    elif pattern == "one long":
        y[n // 2 :][: n // 5] = np.nan
    elif pattern == "regular":  # nights, or weekends
        y[t % 24 >= 17 if n > 600 and rng.random() < 0.5 else t % 7 >= 5] = np.nan


def random_case(rng):
    calendar = pick(rng, list(CALENDARS))
    case = Case(calendar, int(rng.integers(*CALENDARS[calendar][0])), gaps=pick(rng, GAPS))
    (add_arima if rng.random() < 0.2 else add_structural)(case, rng)
    names = case.model.fit(rng.normal(size=case.n)).params
    truth = case.model.fit(rng.normal(size=case.n), fixed={k: true_value(k, rng) for k in names})
    case.y = truth.ssf.simulate(case.n, rng).y + 100 * (case.peer is not SARIMAX)
    if width := min(pick(rng, [0, 0, 0, 2, 8, 30]), case.n // 12):
        case.x = rng.normal(size=(case.n, width))
        case.x[:, -1] = case.x[:, 0] + 10 ** rng.uniform(-4, 0) * case.x[:, -1]
        case.y += case.x @ rng.normal(size=width)
        case.parts += [Regression()] * (case.peer is not SARIMAX)
    punch_gaps(case.y, case.gaps, rng)
    return case


def in_our_names(case, fit, peer, estimates):
    """The peer's estimates. Both list the seasonals in one order, and the ARMA terms too."""
    theirs = dict(zip(peer.param_names, estimates, strict=True))
    seasonal = [v for name, v in theirs.items() if "seasonal" in name]
    ours = dict(zip([name for name in fit.params if "seasonal" in name], seasonal, strict=True))
    for kind, prefix in [("ar", "ar.L"), ("ma", "ma.L"), ("sar", "ar.S"), ("sma", "ma.S")]:
        values = [v for name, v in theirs.items() if name.startswith(prefix)]
        ours |= {f"{kind}{lag}": value for lag, value in enumerate(values, 1)}
    ours |= {f"{name[7:]}_var": v for name, v in theirs.items() if name.startswith("sigma2.")}
    ours["slope_var"] = ours.get("trend_var")
    ours["sigma2"] = theirs.get("sigma2", theirs.get("sigma2.ar"))
    if "damping.cycle" in theirs:
        ours["cycle_period"] = max(2 * np.pi / theirs["frequency.cycle"], 2)
        ours["cycle_damping"] = min(theirs["damping.cycle"], 0.9999)
    return {name: ours[name] for name in fit.params if name in ours}


def timed(function, seconds):
    """The result, and the best time among the calls that fit into so many seconds."""
    times = []
    while sum(times) < seconds:
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, min(times)


def race(case):
    """Both times, our lead in likelihood over its estimates, and whether those left its start."""

    def theirs():
        peer = case.peer(case.y, exog=case.x, **case.options)
        return peer, fitted(peer)

    fit, our_time = timed(lambda: case.model.fit(case.y, case.x), 0.5)
    (peer, estimates), their_time = timed(theirs, 0.5)
    has_moved = not np.allclose(estimates, peer.start_params)
    try:
        at_theirs = case.model.fit(case.y, case.x, fixed=in_our_names(case, fit, peer, estimates))
    except ValueError:  # estimates outside our range
        return our_time, their_time, np.nan, has_moved
    return our_time, their_time, fit.loglik - at_theirs.loglik, has_moved


def describe(case):
    width = 0 if case.x is None else case.x.shape[1]
    return f"`{case.model}` | {case.n} | {case.gaps} | {width}"


def random_cases(count, seed):
    return (random_case(np.random.default_rng([seed, number])) for number in range(count))


def main(count=60, seed=0):
    print("| model | n | gaps | regressors | pyssf | statsmodels | ratio | our lead |")
    print("| --- | --- | --- | --- | --- | --- | --- | --- |")
    ratios, leads, moved = [], [], []
    for case in random_cases(count, seed):
        ours, theirs, lead, has_moved = race(case)
        ratios.append(theirs / ours), leads.append(lead), moved.append(has_moved)
        times = f"{show(ours)} | {show(theirs)} | {ratios[-1]:.0f}x"
        print(
            f"| {describe(case)} | {times} | {lead:.3f}{'' if has_moved else ', over its start'} |",
            flush=True,
        )
    ratios, leads = np.array(ratios), np.array(leads)
    print(
        f"\nleast {ratios.min():.0f}x, median {np.median(ratios):.0f}x, geometric mean "
        f"{np.exp(np.log(ratios).mean()):.0f}x, most {ratios.max():.0f}x; "
        f"{(ratios >= 50).sum()} of {count} at 50x or more. Our likelihood is higher by over 0.01 "
        f"in {(leads > 0.01).sum()}, lower in {(leads < -0.01).sum()}, and not comparable in "
        f"{np.isnan(leads).sum()}. statsmodels returns its start in {moved.count(False)}; "
        f"the least of the others is {ratios[moved].min():.0f}x."
    )


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", pyssf.IdentificationWarning)  # a season never observed
        warnings.simplefilter("ignore", pyssf.ConvergenceWarning)  # in fits to noise, for names
        warnings.simplefilter("ignore", EstimationWarning)  # of the peer's start
        main(*map(int, sys.argv[1:]))
