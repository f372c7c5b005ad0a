"""Take later or revised values into an adjustment whose model is frozen."""

from dataclasses import replace

import numpy as np

from pyssf.adjust.candidate import Candidate
from pyssf.adjust.effects import Given, Terms
from pyssf.adjust.preadjustment import Search
from pyssf.adjust.search import at_estimates, decay_of, effects_again
from pyssf.adjust.settings import Settings
from pyssf.inputs.axis import Axis
from pyssf.inputs.new_values import read_new_values
from pyssf.inputs.sample import overlaid

OPEN_TIMES = 6  # the latest times, whose outliers may yet turn out to be of another kind


def continued(best: Candidate, settings: Settings, y: object, x: object, revise: bool) -> Candidate:
    """Return the candidate over the longer series."""
    old, n = best.data, len(best.data.y)
    terms = old.effects.terms if old.effects else Terms(Given(), decay=decay_of(old))
    axis, (values, index) = Axis(old.labels), read_new_values(y, old.labels, 1)
    if not len(values):
        return best
    first, rows = axis.place(range(n), index, len(values), revise=revise)
    given, labels, values = terms.given, old.labels, rows.spread(values)
    columns = given.columns
    if first + rows.count > n or x is not None:
        new = given.design.columns(first, rows, x, ~np.isnan(values[:, 0]))
        if columns is not None and new is not None:
            before, columns = columns, overlaid(columns, new, first, rows)
            np.copyto(columns[: len(before)], before, where=np.isnan(columns[: len(before)]))
            columns = np.nan_to_num(columns)
    values = overlaid(old.y, values, first, rows)
    np.copyto(values[:n], old.y, where=np.isnan(values[:n]))  # a blank erases nothing
    if best.choice.form != "additive" and (values <= 0).any():
        raise ValueError(
            "a new value is not positive, and the model is multiplicative; adjust the series afresh"
        )
    if labels.index is not None and len(values) > n:
        from pyssf.inputs import dates

        index = dates.appended(labels.index, labels.calendar, rows.index[n - first :])
        labels = replace(labels, index=index, spelling=None)
    data = replace(old, y=values, labels=labels, effects=None)

    allows_search = best.choice.form != "dynamic" and not best.choice.trading_day
    if old.effects or (settings.outliers and allows_search):
        changed = np.flatnonzero(~np.isclose(values[:n], old.y, 1e-12, 0, equal_nan=True))
        search = Search((), settings.outliers, int(changed.min(initial=max(n - OPEN_TIMES, 0))))
        model = old.effects.model if old.effects else (best.choice, best.params)
        extra_var = old.effects.extra_var if old.effects else np.zeros(n)
        terms = terms._replace(given=replace(given, columns=columns))
        data = replace(data, effects=effects_again(data, terms, model, extra_var, search))
    return at_estimates(best.choice, best.params, best.status, data, settings.method)
