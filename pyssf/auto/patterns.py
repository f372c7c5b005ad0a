"""Estimate long seasonal patterns in O(n): average the cycles, and shrink what they do not share.

A seasonal with hundreds of states costs their square at every step, and cannot tell a sharp peak
that returns from one that is noise. Here a pattern is a weighted mean of the detrended cycles. Each
of its harmonics is shrunk by a Wiener filter, whose noise is the cycles' own scatter at that
frequency; single bins that stand out in every cycle, such as Christmas, are kept whole.
"""

from typing import NamedTuple

import numpy as np

from pyssf.engine.pattern import Season
from pyssf.inputs.numbers import Floats, Ints, Marks

MANY_CYCLES = 12  # with which the ends of the trend do not matter
WIDEST_RESIDUAL = 2.0  # robust standard deviations, at which a cycle's departure is cut off
NOISE_MARGIN = 1.2  # by which a harmonic's power must exceed the noise's to count at all
PEAK = 3.5  # standard errors, from which a single bin is kept
SHORTEST_WITH_PEAKS = 50  # bins
SPIKE, SPIKE_REACH = 8.0, 4  # robust standard deviations; neighbours on either side
MAD_TO_SD = 1.4826
TINY = np.finfo(float).tiny


def moving_mean(values: Floats, length: float, keeps_length: bool = False) -> Floats:
    """Return the centred mean, ignoring NaN. At the ends the window shrinks, or else stops."""
    n, length = len(values), min(max(round(length), 1), len(values))
    is_seen = ~np.isnan(values)
    sums = np.append(0, np.where(is_seen, values, 0).cumsum())
    counts = np.append(0, is_seen.cumsum())
    starts = np.arange(n) - length // 2
    starts = starts.clip(0, n - length) if keeps_length else starts
    first, stop = starts.clip(0, n), (starts + length).clip(0, n)
    with np.errstate(invalid="ignore"):
        return np.asarray((sums[stop] - sums[first]) / (counts[stop] - counts[first]))


def _medians(table: Floats) -> Floats:
    """Take each column's median, ignoring NaN; quicker than NumPy's for short columns."""
    ordered, counts = np.sort(table, axis=0), (~np.isnan(table)).sum(axis=0)
    columns = np.arange(table.shape[1])
    return np.asarray((ordered[(counts - 1) // 2, columns] + ordered[counts // 2, columns]) / 2)


def _folded(values: Floats, cycles: Ints, bins: Ints, n_bins: int) -> Floats:
    """Return the mean in each cycle and bin, or NaN."""
    is_seen, size = ~np.isnan(values), (cycles.max() + 1) * n_bins
    cells = (cycles * n_bins + bins)[is_seen]
    with np.errstate(invalid="ignore"):
        means = np.bincount(cells, values[is_seen], size) / np.bincount(cells, minlength=size)
    return means.reshape(-1, n_bins)


def smoothed_spectrum(spectrum: Floats) -> Floats:
    """Average over neighbouring harmonics, the more the higher they are."""
    k, sums = np.arange(len(spectrum)), np.append(0, spectrum.cumsum())
    reach = np.minimum(k // 3, 12)
    first, stop = np.maximum(k - reach, 0), np.minimum(k + reach + 1, len(k))
    return np.asarray((sums[stop] - sums[first]) / (stop - first))


def _table(folded: Floats, ages: Floats, half_life: float) -> tuple[Floats, float]:
    """Shrink the weighted mean of the cycles, (cycles, bins), and count its degrees of freedom."""
    is_seen, n_bins = ~np.isnan(folded), folded.shape[1]
    counts = is_seen.sum(axis=0)
    if not (is_repeated := counts > 1).any():
        return np.zeros(n_bins), 0.0
    medians = _medians(folded)
    distances = abs(folded - medians)[is_seen & is_repeated]
    scatter = MAD_TO_SD * np.median(distances[distances > 0]) if distances.any() else 0.0
    # Of two cycles that differ, trust the one nearer the trend; their mean would share an outlier.
    nearest = np.clip(0, np.fmin.reduce(folded), np.fmax.reduce(folded))
    medians, widest = np.where(counts == 2, nearest, medians), WIDEST_RESIDUAL * scatter
    folded = medians + (folded - medians).clip(-widest, widest)
    weights = np.where(is_seen, 0.5 ** np.minimum(ages / half_life, 500), 0)
    weights /= np.maximum(weights.sum(axis=0), TINY)
    means = (weights * np.where(is_seen, folded, 0)).sum(axis=0)
    residuals = np.where(is_seen, folded - means, 0)
    means = np.where(counts > 0, means - means[counts > 0].mean(), 0)

    # The variance of a mean is the sum of its squared weights times that of one cycle.
    shares = (weights**2).sum(axis=0)
    spread = np.sqrt(weights * shares / np.maximum(1 - shares, 0.05)) * residuals
    noise = (abs(np.fft.rfft(spread)) ** 2).sum(axis=0) * (counts > 0).sum() / is_repeated.sum()
    peaks = np.zeros(n_bins)
    if n_bins >= SHORTEST_WITH_PEAKS:
        peaks = _peaks(folded, means, counts)
    harmonics = np.fft.rfft(means - peaks)
    power = smoothed_spectrum(np.asarray(abs(harmonics) ** 2, float))
    gains = (power - NOISE_MARGIN * smoothed_spectrum(noise)).clip(0) / np.maximum(power, TINY)
    df = 2 * gains.sum() * (counts > 0).mean() + np.count_nonzero(peaks)
    return np.fft.irfft(harmonics * gains, n_bins) + peaks, float(min(df, n_bins))


def _peaks(folded: Floats, means: Floats, counts: Ints) -> Floats:
    """Return how far bins stand out from their neighbours, if they do so in every cycle."""
    reach = max(len(means) // 50, 2)
    around = (np.arange(len(means)) + np.arange(-reach, reach + 1)[:, None]) % len(means)
    neighbours = folded[:, around].swapaxes(0, 1).reshape(len(around), -1)
    heights = folded - _medians(neighbours).reshape(folded.shape)
    typical = np.nan_to_num(_medians(heights))
    departures = abs(heights - typical)[:, counts > 1]
    departures = departures[departures > 0]
    sd = MAD_TO_SD * np.median(departures) if len(departures) else 0.0
    # With only two cycles, both must show the peak, and more clearly.
    least = np.where(counts > 2, abs(typical), np.fmin.reduce(heights * np.sign(typical), axis=0))
    std_errors = sd * np.sqrt(1 / np.maximum(counts, 1) + 0.1) * np.where(counts == 2, 1.5, 1)
    is_peak = (counts > 1) & (least > PEAK * std_errors)
    return np.where(is_peak, means - _medians(means[around]), 0)


class Estimate(NamedTuple):
    """A season's table, its degrees of freedom, and the mean absolute residual."""

    season: Season
    table: Floats
    df: float
    misfit: float


def estimate_season(values: Floats, times: Floats, season: Season, half_life: float) -> Estimate:
    """Estimate the trend and the table in turn. `half_life` is in cycles."""
    cycles, bins = season.place(times)
    cycles -= cycles.min()
    ages = _folded((times[-1] - times) / season.period, cycles, bins, season.n_bins)
    rows = season.period * len(times) / (times[-1] - times[0] + 1)  # in a cycle
    trend = moving_mean(values, rows, keeps_length=True)
    for _ in range(1 + (len(ages) < MANY_CYCLES or np.isnan(values).mean() > 0.05)):
        folded = _folded(values - trend, cycles, bins, season.n_bins)
        table, df = _table(folded, ages, half_life)
        trend = moving_mean(values - table[bins], rows)
    return Estimate(season, table, df, float(np.nanmean(abs(values - trend - table[bins]))))


def spikes(values: Floats, times: Floats, season: Season) -> Marks:
    """Mark the values far from their neighbours' median, once the season is out.

    A step is no spike, and nor is a spell that lasts to the end.
    """
    rest = values - estimate_season(values, times, season, np.inf).table[season.place(times)[1]]
    padded = np.pad(rest, SPIKE_REACH, "edge")
    medians = _medians(np.lib.stride_tricks.sliding_window_view(padded, len(rest)))
    sd = np.nanquantile(abs(np.diff(rest)), 0.68) / np.sqrt(2)
    return np.asarray((abs(rest - medians) > SPIKE * sd) & (sd > 0))


def regression_effect(values: Floats, x: Floats, reach: float) -> Floats:
    """Return the regressors' effect, fitted to the departures of y and x from moving means."""
    is_seen, x = ~np.isnan(values), np.nan_to_num(x)
    both = np.where(is_seen[:, None], np.column_stack([x, values]), np.nan)
    both = np.column_stack([column - moving_mean(column, reach) for column in both.T])[is_seen]
    sizes = np.maximum(abs(x).max(axis=0), TINY)
    coefficients = np.linalg.lstsq(both[:, :-1] / sizes, both[:, -1], rcond=1e-8)[0]
    return np.asarray(x / sizes @ coefficients)
