"""Calls so small that Python's own time counts. The first three are measured against statsmodels'
likelihood of workload 2, and compared with a longer way to the same answer.
"""

import numpy as np
import pandas as pd
from filterpy.kalman import KalmanFilter
from fits import BSM
from workloads import UK, Workload, in_statsmodels, structural

import pyssf


def against_unit(title, floor, ours, expected):
    unit = [in_statsmodels(structural(12), UK, univariate).loglike for univariate in (False, True)]

    def discrepancy(got, _):
        return abs(np.asarray(got) / expected - 1).max()

    return Workload(title, floor, ours, unit, discrepancy, 1e-9, "statsmodels, workload 2")


def building(_):
    def ours():
        trend = pyssf.ssf_local_trend(1e-3, 1e-6, 3.5e-3)
        return (trend + pyssf.ssf_seasonal(12, 1e-5)).loglik(UK)

    return against_unit(
        "build the BSM, and its likelihood", 10, ours, structural(12).filter(UK).loglik
    )


def updating(title, floor, y, steps):
    """Each call goes on from the last, for as long as the series does."""
    first = BSM.fit(y[:96])
    fits = [first]

    def ours():
        seen = 95 + len(fits)
        fits.append(fits[-1].update(UK[seen]))
        mean = fits[-1].forecast(steps).mean
        if seen + 1 == len(UK):
            del fits[1:]
        return mean

    work = against_unit(title, floor, ours, first.ssf.forecast(UK[:97], steps).mean)
    work.compared = lambda: first.update(UK[96]).forecast(steps).mean
    return work


def tracking(rng):
    """A point that moves in the plane, with its position observed."""
    T, Z = np.eye(4) + np.eye(4, k=2), np.eye(2, 4)
    Q, H, y = np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)), 4 * np.eye(2), rng.normal(size=2)
    tracker = pyssf.Ssf.from_matrices(Z, H, T, Q=Q, P1=T @ T.T + Q).tracker()
    peer = KalmanFilter(4, 2)
    peer.F, peer.H, peer.Q, peer.R = T, Z, Q, H

    def ours():
        tracker.step(y)
        return tracker.state

    def theirs():
        peer.predict()
        peer.update(y)
        return peer.x

    def discrepancy(ours, theirs):
        return max(abs(ours - theirs.ravel()).max(), abs(tracker.state_cov - peer.P).max())

    title = "one tracker step, 4 states and 2 series"
    return Workload(title, 10, ours, [theirs], discrepancy, 1e-12, "filterpy")


DATED = pd.Series(UK, pd.date_range("1969-01", periods=len(UK), freq="MS"))
SMALL_CALLS = {
    29: building,
    30: lambda _: updating("update and forecast one step", 10, UK, 1),
    31: lambda _: updating("update and forecast 12 steps, with dates", 3, DATED, 12),
    32: tracking,
}
