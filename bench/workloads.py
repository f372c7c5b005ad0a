"""The benchmark workloads: the same job for pyssf and for a peer, and how to compare them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

import pyssf

DATA = Path(__file__).parents[1] / "examples/data"
NILE = np.genfromtxt(DATA / "nile.csv", delimiter=",", names=True)["flow"].copy()
UK = np.log(np.genfromtxt(DATA / "seatbelts.csv", delimiter=",", names=True)["drivers"])


@dataclass
class Workload:
    title: str
    floor: float  # the least ratio of times that pyssf promises
    ours: Callable
    peers: list[Callable]  # the ways that the peer offers; the fastest counts
    discrepancy: Callable  # of our answer and a peer's
    tolerance: float
    peer_name: str = "statsmodels"
    shares: tuple = (1, 1)  # the number of series in our call, and in a peer's
    compared: Callable | None = None  # in place of `ours`, if each call of that has another answer


def in_statsmodels(ssf, y, univariate=False):
    """A prepared statsmodels representation of the same system."""
    m = len(ssf.state_names)
    noisy = np.flatnonzero(np.diagonal(ssf.omega)[:m])
    model = MLEModel(y, k_states=m, k_posdef=len(noisy))
    model["transition"], model["design"] = ssf.phi[:m], ssf.phi[m:]
    model["selection"], model["state_cov"] = np.eye(m)[:, noisy], ssf.omega[np.ix_(noisy, noisy)]
    model["obs_cov"] = ssf.omega[m:, m:]
    if (np.diagonal(ssf.sigma) < 0).all():
        model.ssm.initialize_diffuse()
    else:
        model.ssm.initialize_known(ssf.sigma[m].copy(), ssf.sigma[:m].copy())
    model.ssm.filter_univariate = univariate
    return model.ssm


def with_gaps(y, rng):
    y = np.array(y)
    y.ravel()[rng.choice(y.size, round(0.05 * y.size), replace=False)] = np.nan
    return y


def structural(period):
    return pyssf.ssf_local_trend(1e-3, 1e-6, 3.5e-3) + pyssf.ssf_seasonal(period, 1e-5)


def dense(N, m, rng):
    T, root = rng.normal(size=(2, m, m))
    T *= 0.9 / np.abs(np.linalg.eigvals(T)).max()
    H = np.diag(rng.uniform(0.5, 1.5, N))
    return pyssf.Ssf.from_matrices(
        rng.normal(size=(N, m)), H, T, Q=root @ root.T / m, P1="stationary"
    )


def likelihood(title, floor, ssf, y):
    constant = (np.diagonal(ssf.sigma) < 0).sum() * np.log(2 * np.pi) / 2
    return Workload(
        f"likelihood, {title}",
        floor,
        lambda: ssf.loglik(y),
        [in_statsmodels(ssf, y, univariate).loglike for univariate in (False, True)],
        lambda ours, theirs: abs((theirs + constant) / ours - 1),
        1e-7,  # statsmodels' steady-state test is absolute
    )


def simulated_likelihood(title, floor, ssf, n, rng, gaps=False):
    y = ssf.simulate(n, rng).y
    return likelihood(title, floor, ssf, with_gaps(y, rng) if gaps else y.copy())


def smoothing(rng):
    ssf = structural(12)

    def discrepancy(ours, theirs):
        var = np.diagonal(theirs.smoothed_state_cov)
        return max(
            abs(ours.state - theirs.smoothed_state.T).max(), abs(ours.state_var / var - 1).max()
        )

    peers = [in_statsmodels(ssf, UK, univariate).smooth for univariate in (False, True)]
    return Workload(
        "smoother with variances, BSM on UK", 20, lambda: ssf.smooth(UK), peers, discrepancy, 1e-8
    )


def drawing(rng, count=1000):
    ssf = structural(12)
    smoother = in_statsmodels(ssf, UK).simulation_smoother(simulation_output=1, rng=rng)

    def theirs():
        states = np.empty((count, 13, len(UK)))
        for draw in states:
            smoother.simulate()
            draw[:] = smoother.simulated_state
        return states.transpose(0, 2, 1)

    def discrepancy(ours, theirs):
        """The largest difference of the means or of the variances, in standard errors."""
        var = ours.var(0) + theirs.var(0)
        means = abs(ours.mean(0) - theirs.mean(0)) / np.sqrt(var / count)
        return max(means.max(), abs(np.log(ours.var(0) / theirs.var(0))).max() / np.sqrt(4 / count))

    def ours():
        return ssf.simulation_smoother(UK, count, rng).state

    return Workload(
        "1,000 simulation smoother draws, BSM on UK", 150, ours, [theirs], discrepancy, 5
    )


TREND = pyssf.ssf_local_trend(1e-3, 1e-6, 3.5e-3)

# Each takes a random generator.
WORKLOADS = {
    1: lambda rng: likelihood("Nile local level", 40, pyssf.ssf_local_level(1469.1, 15099), NILE),
    2: lambda rng: likelihood("BSM on UK", 100, structural(12), UK),
    3: lambda rng: likelihood("BSM on UK, 5% missing", 30, structural(12), with_gaps(UK, rng)),
    4: smoothing,
    5: drawing,
    6: lambda rng: simulated_likelihood("local trend, n = 1,000,000", 150, TREND, 10**6, rng),
    7: lambda rng: simulated_likelihood(
        "trend + seasonal 365, n = 1,095", 5000, structural(365), 1095, rng
    ),
    8: lambda rng: simulated_likelihood(
        "dense N = 100, m = 6, n = 500, 5% missing", 20, dense(100, 6, rng), 500, rng, gaps=True
    ),
    9: lambda rng: simulated_likelihood(
        "dense N = 10, m = 50, n = 500, 5% missing", 3, dense(10, 50, rng), 500, rng, gaps=True
    ),
}
