"""One more value, or a forecast, for one plain series without regressors.

The kernel's work there takes five microseconds, and the general route ten times that to get to it.
These functions make the same calls without the steps that such a series does not need.
"""

from math import isfinite, isinf

import numpy as np

from pyssf._core.kernel import LIKELIHOOD, MemberCall, Rolling, Window
from pyssf.engine.ensemble import Ensemble
from pyssf.engine.filtering import member_table, moved_states, settle
from pyssf.engine.log import Cells, Log
from pyssf.engine.states import LAG, States
from pyssf.inputs.numbers import Ints
from pyssf.inputs.panels.history import ZERO, History
from pyssf.results.predictions import Predictions

MOST_STEPS = 1000  # the general route also checks the size of longer forecasts


def applies(ensemble: Ensemble) -> bool:
    """Tell whether a single series has one constant Gaussian system, and labels that go on."""
    axis = ensemble.history.catalog.axes[0]
    return ensemble.members.is_one_constant_system and (axis.labels.index is None or axis.has_rule)


def _run(
    ensemble: Ensemble,
    states: States,
    steps: int = 0,
    likelihood: np.ndarray | None = None,
    save_at: Ints | None = None,
    forecasts: Rolling | None = None,
) -> None:
    y, bounds = ensemble.history.rows.since(states.first_row)
    window, table = Window(y, bounds, states.first_row, steps), member_table(ensemble, states)
    call = MemberCall(table, window, None, likelihood, save_at, forecasts)
    call.run(ensemble.members.groups[0][0].description.table, ZERO)


def _moved(ensemble: Ensemble, states: States, save_at: Ints) -> States:
    if not len(states.checkpoints):
        return moved_states(ensemble, states, save_at, 1)
    checkpoint = states.time.copy(), states.bounds, states.checkpoints.copy()
    moved = States(*checkpoint, save_at, states.first_row, states.extremes, states.first_shown)
    _run(ensemble, moved, save_at=save_at)
    moved.first_row = moved.time
    return moved


def appended(ensemble: Ensemble, y: float) -> Ensemble | None:
    """Take in the next value. Returns None if the general route must deal with it."""
    if isinf(y):
        return None
    (catalog, rows), log, values = ensemble.history, ensemble.log, np.array(y, ndmin=2)
    states, likelihood = ensemble.states or settle(ensemble, 1), np.empty(1, LIKELIHOOD)
    if rows.lengths.item() >= states.settled.item() + LAG:
        states = _moved(ensemble, states, rows.lengths - 1)
    arrived = Cells(ZERO, rows.lengths, values)
    moved = ensemble.but(
        history=History(catalog, rows.written(ZERO, rows.lengths, values)),
        log=Log(arrived, log.before_winsorising, log.as_fitted, {}, log.events),
        states=states,
        likelihoods=likelihood,
    )
    _run(moved, states, 0, likelihood)
    return moved if isfinite(likelihood.item()[0]) else None


def predictions_ahead(ensemble: Ensemble, steps: int) -> Predictions:
    """Forecast the next steps."""
    states, lengths = ensemble.states, ensemble.history.rows.lengths
    if states is None or lengths.item() >= states.settled.item() + 2 * LAG:
        states = settle(ensemble, 1)
    forecasts = Rolling(lengths[None], 1, 1, steps)
    _run(ensemble, states, steps, None, None, forecasts)
    moments = forecasts.moments
    return Predictions(moments[0], moments[1])
