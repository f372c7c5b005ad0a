"""Effective sample sizes and R-hat of split chains, by ranks (Vehtari and others, 2021)."""

import numpy as np

from pyssf.inputs.numbers import Floats


def _normal_scores(chains: Floats) -> Floats:
    """Split each chain in two, and replace the draws by the normal quantiles of their ranks."""
    from scipy.special import ndtri

    half = chains.shape[1] // 2
    halves = np.vstack([chains[:, :half], chains[:, chains.shape[1] - half :]])
    _, inverse, counts = np.unique(halves.ravel(), return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - (counts - 1) / 2)[inverse].reshape(halves.shape)
    return np.asarray(ndtri((ranks - 0.375) / (halves.size + 0.25)))


def _variances(scores: Floats) -> tuple[float, float]:
    """Return the within-chain variance, and the pooled estimate of the posterior variance."""
    within, n = scores.var(axis=1, ddof=1).mean(), scores.shape[1]
    return within, within * (n - 1) / n + scores.mean(axis=1).var(ddof=1)


def r_hat(chains: Floats) -> float:
    """Compare the centres of chains (chains, length), and their spreads."""
    variances = (
        _variances(_normal_scores(draws)) for draws in (chains, abs(chains - np.median(chains)))
    )
    return float(
        max(np.sqrt(pooled / within) if within else np.inf for within, pooled in variances)
    )


def effective_size(chains: Floats) -> float:
    """Sum the autocorrelations in pairs, while the pairs are positive and decreasing."""
    scores = _normal_scores(chains)
    (within, pooled), n = _variances(scores), scores.shape[1]
    if not pooled:
        return 1.0
    spectra = abs(np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * n)) ** 2
    correlations = 1 - (within - np.fft.irfft(spectra)[:, :n].mean(axis=0) / n) / pooled
    correlations[0] = 1
    pairs = correlations[: n - n % 2].reshape(-1, 2).sum(axis=1)
    autocorrelation_time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    return float(scores.size / max(autocorrelation_time, 1 / np.log10(scores.size)))
