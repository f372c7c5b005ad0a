"""Control series that may be many and collinear: a few strong ones, and the rest shrunk."""

from dataclasses import dataclass, replace

import numpy as np

from pyssf._parameters import variance
from pyssf.adjust.selection import Precision, Selection
from pyssf.api.fit import Fit
from pyssf.inputs.numbers import Floats
from pyssf.models.block import Block, Term
from pyssf.models.components.irregular import Irregular
from pyssf.models.components.regression import Regression
from pyssf.models.components.trend import LocalLevel
from pyssf.models.model import Automatic, Component, Model, Place
from pyssf.system.ssf import Ssf

MOST_DIRECTIONS = 12  # of the weak controls
VALUES_PER_STRONG_CONTROL = 10
STRONG = 9.0  # a squared t value, beyond the 2 log k that the largest of k reaches by chance


@dataclass(frozen=True, repr=False)
class ShrunkRegression(Regression):
    """Fixed coefficients that are drawn from N(0, controls_var)."""

    def _blocks(self, place: Place) -> list[Block]:
        (block,) = super()._blocks(place)
        assert block.skeleton
        fixed, states = block.skeleton, np.arange(block.n_states)
        skeleton = Ssf(
            fixed.phi, fixed.omega, np.zeros(fixed.sigma.shape), state_names=fixed.state_names
        )
        term = Term("sigma", states, states, ("controls_var",))
        return [
            replace(block, skeleton=skeleton, parameters=[variance("controls_var")], terms=[term])
        ]


def _next_strong_control(
    fit: Fit, y: Floats, controls: Floats, chosen: list[int], most: int
) -> int | None:
    """Find the control that adds most to the chosen controls, if it adds clearly."""
    system = fit._lead.estimates.system(0, fit._lead.sample.x)
    selection = Selection(Precision(system, y, np.zeros(len(y)), 0.0))
    scores = [
        0 if j in chosen else selection.copy().add(control, None) or 0
        for j, control in enumerate(controls.T)
    ]
    best, n_informative = int(np.argmax(np.abs(scores))), fit._n_informative
    t_square = (
        scores[best] ** 2 * (n_informative - 1) / max(n_informative - scores[best] ** 2, 1e-9)
    )
    return best if len(chosen) < most and t_square > STRONG + 2 * np.log(len(scores)) else None


def with_controls(
    model: Model, y: Floats, rough: Floats, controls: Floats, names: tuple[str, ...]
) -> tuple[Model, dict[str, Floats]]:
    """Add the controls, (all times, k), to a model of the first values of y.

    Returns the model's regressors too. The strong controls are chosen on the `rough` signal.
    """
    n, chosen = len(y), list[int]()
    is_plain = not any(
        isinstance(part, Automatic) or getattr(part, "_origin", "") == "time"
        for part in model._parts
    )
    base = model if is_plain and rough is y else LocalLevel() + Irregular()
    while True:
        fit = (base + Regression()).fit(rough, controls[:n, chosen]) if chosen else base.fit(rough)
        if fit.status == "exact fit":
            break
        strongest = _next_strong_control(
            fit,
            rough,
            controls[:n],
            chosen,
            int(np.isfinite(y).sum()) // VALUES_PER_STRONG_CONTROL + 1,
        )
        if strongest is None:
            break
        chosen.append(strongest)

    x, parts = {names[j]: controls[:, j] for j in chosen}, list[Component]()
    parts += [Regression(list(x))] if x else []
    sizes = np.diff(controls[:n], axis=0).std(axis=0)
    is_weak = (sizes > 1e-10 * abs(controls[:n]).max(axis=0)) & ~np.isin(range(len(sizes)), chosen)
    if is_weak.any():
        weak = (controls[:, is_weak] - controls[:n, is_weak].mean(axis=0)) / sizes[is_weak]
        _, singular_values, directions = np.linalg.svd(
            np.diff(weak[:n], axis=0), full_matrices=False
        )
        directions = directions[singular_values > 1e-6 * singular_values[0]][:MOST_DIRECTIONS]
        shrunk = {
            f"_controls{j}": weak @ direction / is_weak.sum() ** 0.5
            for j, direction in enumerate(directions)
        }
        x, parts = x | shrunk, [*parts, ShrunkRegression(list(shrunk), name="controls")]
    return sum(parts, start=model), x
