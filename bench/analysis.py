"""The posterior, `impact` and `news`, beside statsmodels and bsts-causalimpact."""

import time
import warnings

import numpy as np
import pandas as pd
from causal_impact import CausalImpact
from scipy.special import expit
from statsmodels.tsa.api import UnobservedComponents
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ
from threadpoolctl import threadpool_limits
from timing import best_times, row, show
from workloads import UK

import pyssf

LEVEL = pyssf.LocalLevel() + pyssf.Irregular()


def posterior():
    model = pyssf.LocalTrend() + pyssf.Seasonal(12) + pyssf.Irregular()
    peer = UnobservedComponents(UK, "lltrend", seasonal=12, use_exact_diffuse=True)
    least = min(model.fit(UK).posterior(1200, rng=0).effective_draws.values())
    ours, theirs = best_times(
        [
            lambda: model.fit(UK).posterior(1200, rng=0),
            lambda: peer.fit(disp=False, return_params=True),
        ]
    )
    title = f"BSM on UK: a fit and 1,200 draws, at least {least:,.0f} effective"
    row(title, show(ours), "one statsmodels fit", show(theirs), f"{theirs / ours:.1f}x")


def news(n_series=128, n=300):
    rng = np.random.default_rng(0)
    factors = pyssf.ssf_arma(0.7).simulate(n, rng, draws=2).y.T
    noise = pyssf.ssf_arma(0.3).simulate(n, rng, draws=n_series).y.T
    months = pd.period_range("2000-01", periods=n, freq="M")
    new = pd.DataFrame(factors @ rng.normal(size=(2, n_series)) + noise, months).add_prefix("y")
    old = new.copy()
    old.iloc[-1], old.iloc[-2, ::2], new.iloc[-1, ::2] = np.nan, np.nan, np.nan
    fit = pyssf.DynamicFactor(2, idiosyncratic_ar=True).fit(old)
    peer = DynamicFactorMQ(old, factor_multiplicities=2).fit(disp=False)
    calls = [
        lambda: fit.news(new, months[-1], "y0").table()["impact"],
        lambda: peer.news(
            new, impact_date=months[-1], impacted_variable="y0", comparison_type="updated"
        ).details_by_impact["impact"],
    ]
    impacts, want = (np.sort(call()) for call in calls)
    assert np.corrcoef(impacts, want)[0, 1] > 0.99  # each at its own estimates
    ours, theirs = best_times(calls)
    title = f"`news` of {len(impacts)} releases, {n_series} series"
    row(title, show(ours), "`DynamicFactorMQ`", show(theirs), f"{theirs / ours:.0f}x")


def experiment(rng, n_controls, effect, n=130, at=100):
    """The controls are noisy mixtures of two walks, and y follows the first."""
    walks = rng.normal(size=(n, 2)).cumsum(axis=0)
    x = 100 + walks @ rng.normal(1, 1, (2, n_controls)) + rng.normal(size=(n, n_controls))
    y = 50 + walks[:, 0] + 0.1 * rng.normal(size=n).cumsum() + 0.5 * rng.normal(size=n)
    return y + effect * (np.arange(n) >= at), x, at


def by_peer(y, x, at):
    data = pd.DataFrame(np.c_[y, x]).add_prefix("s")
    summary = CausalImpact(data, [0, at - 1], [at, len(y) - 1]).summary_stats
    return summary["point_effect_mean"], summary["ci_lower"], summary["ci_upper"]


def impacts(count=100):
    methods = {"pyssf": lambda y, x, at: pyssf.impact(LEVEL, y, at, x).average, "peer": by_peer}
    row("controls", "effect", "method", "in the 95% interval", "its width", "error", "time")
    row(*["---"] * 7)
    for n_controls, effect in [(3, 3), (10, 0), (100, 3)]:
        rng = np.random.default_rng(1000 + n_controls)
        cases = [experiment(rng, n_controls, effect) for _ in range(count)]
        for name, method in methods.items():
            start = time.perf_counter()
            mean, lower, upper = np.transpose([method(*case) for case in cases])
            seconds = (time.perf_counter() - start) / count
            inside = ((lower < effect) & (upper > effect)).mean()
            sizes = np.median(upper - lower), np.sqrt(np.mean((mean - effect) ** 2))
            row(str(n_controls), str(effect), name, f"{inside:.0%}", *sizes, show(seconds))


# For each family: the level at the start, its steps' deviation, a draw of y, and the fit's sizes.
FAMILY_CASES = [
    ("poisson", -1, 0.03, lambda rng, s: rng.poisson(np.exp(s)), {}),
    ("poisson", 3, 0.03, lambda rng, s: rng.poisson(np.exp(s)), {}),
    (
        "negative_binomial",
        2,
        0.05,
        lambda rng, s: rng.poisson(np.exp(s) * rng.gamma(4, 0.25, len(s))),
        {},
    ),
    ("binomial", 0, 0.1, lambda rng, s: rng.binomial(1, expit(s)), {"trials": 1}),
    ("binomial", -1, 0.05, lambda rng, s: rng.binomial(50, expit(s)), {"trials": 50}),
    ("gamma", 1, 0.05, lambda rng, s: np.exp(s) * rng.gamma(3, 1 / 3, len(s)), {}),
    ("student_t", 10, 0.3, lambda rng, s: s + rng.standard_t(4, len(s)), {}),
]


def impacts_by_family(count=100, n=120, at=90):
    """Nothing happens at the intervention, so the interval should hold 0."""
    row("family", "mean of y", "in the 95% interval")
    row(*["---"] * 3)
    for family, first, sd, draw, sizes in FAMILY_CASES:
        rng = np.random.default_rng(0)
        model = LEVEL if family == "student_t" else pyssf.LocalLevel()
        cases = [draw(rng, first + sd * rng.normal(size=n).cumsum()) for _ in range(count)]
        totals = [pyssf.impact(model, y, at, family=family, **sizes).total for y in cases]
        inside = np.mean([total.lower <= 0 <= total.upper for total in totals])
        row(family, f"{np.mean(cases):.1f}", f"{inside:.0%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        row("job", "pyssf", "peer", "its time", "ratio")
        row(*["---"] * 5)
        posterior()
        news()
        print()
        impacts()
        print()
        impacts_by_family()
