"""Rank tests of what is left in an adjusted series. With ranks, outliers hide nothing."""

from typing import NamedTuple

import numpy as np

from pyssf.adjust.candidate import Data
from pyssf.adjust.effects import label_of
from pyssf.adjust.selection import robust_sd
from pyssf.inputs.numbers import Floats
from pyssf.models.components.holidays import Easter
from pyssf.models.components.trading_day import TradingDay

CYCLES_IN_A_SPAN = 6
MOST_GROUPS = 12  # for a period that is long or not whole
ALARM = 0.001  # a p value that earns a note


class Check(NamedTuple):
    """One test, over the rows from `first` to `last`."""

    test: str
    first: int
    last: int
    statistic: float
    df: int
    p_value: float


def _scores(values: Floats) -> Floats:
    """Return ranks with mean 0 and variance 1; or zeros, if all but rounding error is equal."""
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - counts / 2)[inverse] - len(values) / 2
    return np.asarray(ranks / (ranks.std() or 1))


def _rank_test(name: str, changes: Floats, columns: Floats, rows: slice) -> Check:
    """Regress the ranks of changes on some columns. Dummies give Kruskal and Wallis's test."""
    from scipy.special import chdtrc

    first, stop, _ = rows.indices(len(changes))
    is_seen = ~np.isnan(changes[rows])
    if is_seen.sum() < 3:
        return Check(name, first, stop - 1, 0.0, 0, 1.0)
    regressors, scores = columns[rows][is_seen], _scores(changes[rows][is_seen])
    regressors = regressors - regressors.mean(axis=0)
    coefficients, _, df, _ = np.linalg.lstsq(regressors, scores, rcond=1e-9)
    statistic = float(scores @ regressors @ coefficients)
    return Check(
        name, first, stop - 1, statistic, int(df), float(chdtrc(df, statistic)) if df else 1.0
    )


def _changes(adjusted: Floats) -> Floats:
    changes = np.diff(adjusted, prepend=np.nan)
    centred = changes - np.nanmedian(changes)
    return np.where(abs(centred) <= 1e-9 * np.nanmax(abs(adjusted)), 0, centred)


def seasonality(adjusted: Floats, data: Data) -> list[Check]:
    """Test the whole series, its last span, and the worst of spans that overlap by half."""
    changes, n, checks = _changes(adjusted), len(adjusted), []
    for period in [length for length, _ in data.seasons] or [data.period]:
        n_groups = int(period) if period % 1 == 0 and period <= 53 else MOST_GROUPS
        groups = (np.arange(n) % period * n_groups / period + 1e-9).astype(np.intp)
        dummies, name = (
            np.eye(n_groups + 1)[groups],
            "seasonality" + f" {period:g}" * (len(data.seasons) > 1),
        )
        checks.append(_rank_test(name, changes, dummies, slice(None)))
        length = max(round(CYCLES_IN_A_SPAN * period), n // 8)
        spans = [slice(stop - length, stop) for stop in range(n, length - 1, -(length // 2))]
        if span_checks := [
            _rank_test(f"{name}, last span", changes, dummies, span) for span in spans if n > length
        ]:
            worst = min(span_checks, key=lambda check: check.p_value)
            corrected = min(worst.p_value * len(span_checks), 1)
            checks += [
                span_checks[0],
                worst._replace(test=f"{name}, worst span", p_value=corrected),
            ]
    return checks


def calendar(adjusted: Floats, data: Data) -> list[Check]:
    """Test for trading days and Easter, where the dates allow."""
    changes, n, checks = _changes(adjusted), len(adjusted), []
    parts: dict[str, TradingDay | Easter] = {"trading days": TradingDay(), "Easter": Easter()}
    for name, part in parts.items() if data.months else ():
        columns = part._columns(part._anchor(data.labels, n), np.arange(n), {})
        checks.append(_rank_test(name, changes, np.diff(columns, axis=0, prepend=0), slice(None)))
    return checks


def outliers(errors: Floats) -> Check:
    """Test the largest of standardised one-step errors, against their robust size."""
    from scipy.special import ndtr

    sizes, count = np.nan_to_num(abs(errors)), int(np.isfinite(errors).sum())
    row, size = (
        int(sizes.argmax()),
        sizes.max() / (robust_sd(errors[np.isfinite(errors)]) or np.inf),
    )
    return Check(
        "outlier", row, row, float(size), 1, float(min(2 * max(count, 1) * ndtr(-size), 1))
    )


def notes(checks: list[Check], data: Data) -> list[str]:
    """Return a note on the test that fails most clearly, if any does."""
    worst = min(checks, key=lambda check: check.p_value)
    span = f"from {label_of(data.labels, worst.first)} to {label_of(data.labels, worst.last)}"
    note = f"Seasonality is left in the adjusted series {span} (p = {worst.p_value:.1g})"
    return [note] * (worst.p_value < ALARM)
