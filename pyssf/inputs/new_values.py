"""Read the later values of one series, or of several that are fitted jointly."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pyssf.inputs.numbers import Floats, element, first_position, is_pandas
from pyssf.inputs.observations import Labels, read_observations, table_values
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.tables import with_labels, with_years

if TYPE_CHECKING:
    import pandas as pd


def read_new_values(y: object, form: Labels, n_series: int) -> tuple[Floats, "pd.Index | None"]:
    """Return the values as (n, N), in the order of the series in `form`; and their labels."""
    table = _in_order(with_years(with_labels(y)), form.matched_by)
    values = table_values("y", table)
    if values.shape[:1] == (0,):
        return np.empty((0, n_series)), None
    if values.ndim == 0 or (n_series > 1 and values.shape == (n_series,)):
        values, table = values.reshape(1, -1), None  # one time
    values = read_observations(values, n_series, "as given")[0]
    _refuse_infinite(values)
    return values, table.index if is_pandas(table) else None


def _refuse_infinite(values: Floats) -> None:
    """Raise at the first infinite one among new values, (n, N)."""
    if np.count_nonzero(np.isinf(values)):
        where = element("y", first_position(np.isinf(values))[: 1 + (values.shape[1] > 1)])
        raise ValueError(f"the new {where} is infinite; expected a finite value, or NaN")


@with_pandas_lock
def _in_order(y: Any, names: list[Any] | None) -> Any:
    """Put the named columns of joint series, or the entries of one row, in the order of a fit."""
    if names is None or len(names) == 1 or not (is_pandas(y) or isinstance(y, Mapping)):
        return y
    given = list(y.keys())
    if set(given) != set(names):
        is_one_series = is_pandas(y) and y.ndim == 1 and y.index.dtype.kind not in "Oi"
        given = [y.name] if is_one_series else given
        raise ValueError(f"y has the series {given}; expected {names}")
    return y[names] if is_pandas(y) else {name: y[name] for name in names}
