"""Regimes, nonlinear filters, volatility and special components: python bench/special_models.py"""

import warnings

import numpy as np
import pandas as pd
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from filterpy.monte_carlo import systematic_resample
from job import Job
from jobs import race
from statsmodels.tsa.api import SARIMAX, ETSModel, MarkovRegression
from statsmodels.tsa.filters.hp_filter import hpfilter
from threadpoolctl import threadpool_limits
from timing import row
from workloads import DATA

import pyssf

GNP = 100 * np.diff(np.log(pd.read_csv(DATA / "us_gnp.csv")["gnp"].to_numpy()))
GDP = 100 * np.log(pd.read_csv(DATA / "us_macro.csv")["gdp"].to_numpy())
POUND = 100 * np.diff(np.log(pd.read_csv(DATA / "pound.csv")["dollars_per_pound"].to_numpy()))
AIR = np.log(pd.read_csv(DATA / "airpassengers.csv")["passengers"])


def switching(name, y, R=2, x=None):
    """Means and variances switch, and any slope. Each gives standard errors and probabilities."""
    start = {f"mean_{j}": y.mean() + y.std() * (j - R / 2) for j in range(R)}
    start |= {f"var_{j}": y.var() for j in range(R)}
    start |= {f"slope_{j}": 0 for j in range(R * (x is not None))}

    def build(j, params):
        mean, var = params[f"mean_{j}"], params[f"var_{j}"]
        if x is None:
            return pyssf.ssf_arma(var=var, mean=mean)
        return pyssf.ssf_arma(var=var).replace(obs_intercept=mean + params[f"slope_{j}"] * x)

    def ours():
        fit = pyssf.SwitchingModel(build, start, regimes=R).fit(y)
        return fit.loglik, fit.std_errors, fit.regime_probabilities()

    def theirs():
        fit = MarkovRegression(y, R, exog=x, switching_variance=True).fit()
        return fit.llf, fit.bse, fit.smoothed_marginal_probabilities

    title = f"{R} regimes, {name}, n = {len(y):,}"
    return Job(title, ours, {"statsmodels": theirs}, lambda a, b: max(b[0] - a[0], 0), 1e-5)


def switching_jobs():
    rng = np.random.default_rng(0)
    yield switching("US GNP", GNP)
    for n, R in [(1000, 2), (10000, 2), (1000, 3)]:
        regimes = ((rng.random(n) < 0.05) * rng.integers(1, R, n)).cumsum() % R
        yield switching("simulated", 2 * regimes + (1 + regimes / 2) * rng.normal(size=n), R)
    regimes, x = (rng.random(500) < 0.05).cumsum() % 2, rng.normal(size=(500, 1))
    yield switching("with a regressor", regimes * (1 + x[:, 0]) + rng.normal(size=500), x=x)


def radar_jobs(n=500, particles=2000):
    """A target passes a radar, which measures its range and bearing."""
    T, Q, H = np.eye(4) + np.eye(4, k=2), np.diag([1e-4, 1e-4, 1e-3, 1e-3]), np.diag([1, 1e-4])
    a1, P1, rng = (
        np.array([200, -100, 0.1, 0.5]),
        np.diag([4, 4, 0.1, 0.1]),
        np.random.default_rng(0),
    )

    def h(states):
        return np.array([np.hypot(*states.T[:2]), np.arctan2(states.T[1], states.T[0])]).T

    def jacobian(a):
        return np.array([[*a[:2], 0, 0], [-a[1], a[0], 0, 0]]) / [[h(a)[0]], [h(a)[0] ** 2]]

    path = a1 + np.outer(range(n), [*a1[2:], 0, 0])
    y = h(path) + rng.normal(size=(n, 2)) @ np.sqrt(H)
    system = pyssf.NonlinearSsf(lambda a: a @ T.T, h, Q=Q, H=H, a1=a1, P1=P1)

    def extended():
        kalman, filtered = ExtendedKalmanFilter(4, 2), []
        kalman.x, kalman.P, kalman.F, kalman.Q, kalman.R = a1.copy(), P1.copy(), T, Q, H
        for seen in y:
            kalman.update(seen, jacobian, h)
            filtered.append(kalman.x.copy())
            kalman.predict()
        return np.array(filtered)

    def unscented():
        kalman = UnscentedKalmanFilter(
            4, 2, 1, h, lambda a, _: T @ a, MerweScaledSigmaPoints(4, 1, 0, 0)
        )
        kalman.x, kalman.P, kalman.Q, kalman.R = np.linalg.solve(T, a1), P1.copy(), Q, H
        return kalman.batch_filter(list(y))[0]

    def bootstrap():
        cloud, filtered = a1 + rng.normal(size=(particles, 4)) @ np.sqrt(P1), []
        for seen in y:
            weights = np.exp(-(((seen - h(cloud)) ** 2) @ (0.5 / np.diag(H))))
            filtered.append((weights := weights / weights.sum()) @ cloud)
            cloud = cloud[systematic_resample(weights)] @ T.T + rng.normal(
                size=cloud.shape
            ) @ np.sqrt(Q)
        return np.array(filtered)

    for method, peer, tolerance in [
        ("extended", extended, 1e-6),
        ("unscented", unscented, 0.05),
        ("particle", bootstrap, 0.5),
    ]:
        yield Job(
            f"{method} filter of a radar, n = {n}",
            lambda method=method: system.filter(y, method, rng=0).filtered_state,
            {"filterpy": peer},
            lambda ours, theirs: abs(ours - theirs).mean(),
            tolerance,
        )


def component_jobs():
    returns = POUND - POUND.mean()
    yield Job(
        "stochastic volatility of the pound",
        lambda: pyssf.Arima((1, 0, 0), mean=True).fit(returns, family="volatility").volatility(),
        {
            "statsmodels' quasi-likelihood": lambda: (
                SARIMAX(np.log(returns**2), order=(1, 0, 0), trend="c", measurement_error=True)
                .fit(disp=False)
                .smoothed_state
            )
        },
    )
    yield Job(
        "Holt-Winters, fit and forecast",
        lambda: pyssf.ExponentialSmoothing(trend=True, period=12).fit(AIR).forecast(12).mean,
        {
            "statsmodels": lambda: (
                ETSModel(AIR, trend="add", seasonal="add", seasonal_periods=12)
                .fit(disp=False)
                .forecast(12)
            )
        },
        lambda ours, theirs: abs(ours - theirs).max(),
        0.05,
    )
    trend = pyssf.SmoothTrend(signal_to_noise=1 / 1600) + pyssf.Irregular()
    yield Job(
        "the Hodrick-Prescott trend",
        lambda: trend.fit(GDP).components()["level"],
        {"statsmodels' hpfilter": lambda: hpfilter(GDP)[1]},
        lambda ours, theirs: abs(ours - theirs).max(),
        1e-7,
    )


if __name__ == "__main__":
    row("job", "pyssf", "peer", "its time", "ratio", "discrepancy")
    row(*["---"] * 6)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for job in [*switching_jobs(), *radar_jobs(), *component_jobs()]:
            race(job)
