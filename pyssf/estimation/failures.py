"""Say why a search gave no fit."""

import numpy as np

from pyssf.description.description import Description
from pyssf.inputs.numbers import Floats
from pyssf.inputs.sample import Sample
from pyssf.results.approximation import Approximation, Observed


def explain(
    status: str,
    description: Description,
    sample: Sample,
    given: Floats,
    count: int,
    start: Floats | None = None,
) -> ValueError:
    """Repeat a trial point through the public path, which names times and states."""
    is_seen = ~np.isnan(sample.y) & (True if sample.size is None else sample.size > 0)
    if not is_seen.any():
        return ValueError("y is all missing")
    if status == "too short":
        return ValueError(
            f"y is too short: {count} of its {is_seen.sum()} values are left after the diffuse "
            f"start, and the model has {np.isnan(given).sum()} parameters to estimate"
        )
    if status == "no noise":
        return ValueError(
            "the model fits y exactly, outliers apart, so no t noise can be estimated"
        )
    try:
        last_var = _run_trial(description, sample, given, start)
    except ValueError as error:
        return error
    if status == "collinear":
        states = description.coefficient_states
        names = [description.names[i] for i, j in states.items() if np.isinf(last_var[j])]
        return ValueError(
            f"the data do not identify the coefficients of {', '.join(names)}: these regressors "
            "are collinear, zero, or removed by the differencing"
        )
    if description.is_screened:
        return ValueError("the likelihood overflows at every trial point; rescale y")
    return ValueError(f"the search cannot leave its start. {description.advice}")


def _run_trial(
    description: Description, sample: Sample, given: Floats, start: Floats | None
) -> Floats:
    """Return the variances of the last state."""
    trial = description.held(sample, given)
    if np.isnan(trial).any() and not description.is_screened:
        starts = description.starts(sample, trial, start)
        trial = trial if starts is None else np.where(np.isnan(trial), starts[0], trial)
    trial, n = description.typical(trial), len(sample.y)
    if description.family and sample.size is not None:
        signal, values = description.signal(trial), description.family_values(trial)
        observed = Observed(description.family(sample.size, values), sample.y, sample.x)
        mode = Approximation.of(signal.with_regressors(sample.x), observed).at_mode
        system, y = mode.system, mode.y
    else:
        system, y = description.system(trial).with_regressors(sample.x), sample.y
    system.require_times(n, f"y has {n} rows")
    last = system.plan(quiet=True).track(y, n - 1, n, ("filtered_state",), False)
    return np.asarray(last["filtered_state_var"][0])
