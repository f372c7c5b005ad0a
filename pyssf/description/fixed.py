"""A system whose numbers are all known, in the form that the kernel runs."""

from dataclasses import replace

import numpy as np

from pyssf.description.description import Description
from pyssf.description.draft import NO_FACTOR, Draft
from pyssf.families.base import Family
from pyssf.inputs.numbers import Floats
from pyssf.system.stacked import Stacked


def fixed_description(
    signal: Stacked, family: type[Family] | None, family_params: dict[str, Floats]
) -> Description:
    """Describe a fitted system, whose regressors have no rows, by a table without parameters."""
    m, N, weights = signal.n_states, signal.n_series, signal.regression
    skeleton = replace(signal, regression=None)
    if family and family.is_noise:  # which the kernel finds in Omega
        noise = np.diag(np.append(np.zeros(m), family_params["irregular_var"]))
        skeleton.omega = replace(signal.omega, constant=signal.omega.constant + noise)
    inputs = () if weights is None else tuple(map(str, range(weights.shape[1])))
    draft = Draft(skeleton, [*map(str, range(N))], inputs=inputs)
    description = Description(draft)
    description.family = family
    if weights is not None:
        rows, columns = np.indices(weights.shape)
        draft.add_terms("inputs", rows, columns, [NO_FACTOR], weights)
    if family and family.parameter:
        values = family_params[family.parameter.name]
        draft.add_terms("family", np.arange(N), 0, [NO_FACTOR], values)
    return description
