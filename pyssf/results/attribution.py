"""Split a value on the scale of y among causes that add up only on a model's own scale."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyssf.inputs.numbers import Floats, Marks
from pyssf.results.components import Moments


class Link(NamedTuple):
    """The mean of y as a function of a model's signal, and the slope of that function."""

    to_y: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]


IDENTITY = Link(np.asarray, np.ones_like)


def on_scale_of_y(parts: Moments, link: Link) -> Moments:
    """Take summands to the scale of y: each is what it adds to those before it."""
    sums = np.cumsum([mean for mean, _ in parts.values()], axis=0)
    steps = np.diff([link.to_y(total) for total in sums], axis=0, prepend=0)
    each = zip(parts.items(), steps, sums, strict=True)
    return {name: (step, var * link.slope(at) ** 2) for (name, (_, var)), step, at in each}


def shared_effects(value_with: Callable[[Marks], Floats], count: int) -> Sequence[Floats]:
    """Split the change that some causes make together, whatever their order.

    Each gets the mean of its effects as the first and as the last: Shapley's value, if causes
    interact only in pairs. What is left is shared in proportion to the sizes of those.
    """
    if not count:
        return []
    none, every = value_with(np.zeros(count, bool)), value_with(np.ones(count, bool))
    if count == 1:
        return [every - none]
    alone = np.eye(count, dtype=bool)
    effects = np.array([(value_with(on) - none) + (every - value_with(~on)) for on in alone]) / 2
    sizes = abs(effects).sum(axis=0)
    rest = (every - none - effects.sum(axis=0)) / np.where(sizes > 0, sizes, 1)
    return list(effects + rest * abs(effects))


def shares_of(weights: Floats, var: Floats) -> Floats:
    """Scale the members' weights to 1 at each time, among those with a finite variance if any."""
    is_known = np.isfinite(var) & (weights > 0)
    shares = weights * (is_known | ~is_known.any(axis=0))
    return np.asarray(shares / shares.sum(axis=0))


def pooled(means: Floats, variances: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Average over the members, which are the first axis. The variance has their disagreement."""
    means, variances = np.where(shares > 0, [means, variances], 0)
    mean = (shares * means).sum(axis=0)
    var = (shares * (variances + (means - mean) ** 2)).sum(axis=0)
    return mean, np.where(np.isnan(var), np.inf, var)


def pooled_parts(each: Sequence[Moments], shares: Floats) -> Moments:
    """Average the members' parts by name. A part that a member lacks is 0 for it."""
    nothing, average = np.zeros((2, shares.shape[1])), {}
    for name in dict.fromkeys(name for parts in each for name in parts):
        moments = np.array([parts.get(name, nothing) for parts in each])
        average[name] = pooled(moments[:, 0], moments[:, 1], shares)
    return average
