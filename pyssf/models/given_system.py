"""What `SystemModel` and `CustomModel` share: the user writes the system."""

import numpy as np

from pyssf.api.estimable import Estimable
from pyssf.description.description import Description
from pyssf.inputs.model_inputs import SeriesReader, Source
from pyssf.inputs.numbers import Floats, Ints
from pyssf.inputs.sample import Sample
from pyssf.models.components.regression import Regression
from pyssf.system.reader import SystemReader
from pyssf.system.ssf import Ssf


class GivenSystem(Estimable):
    """y is read as the system reads it, and all columns of x are regressors."""

    def _first_system(self) -> Ssf:
        """Return the system at the starting values."""
        raise NotImplementedError

    def _sources(self, has_x: bool) -> list[Source]:
        return [(Regression(), ())] if has_x else []

    def _reader(self) -> SeriesReader:
        return SystemReader(self._first_system()._matrices)


def start_regression(
    description: Description,
    sample: Sample,
    index: Ints,
    first: Floats,
    held: Floats,
    start: Floats | None,
) -> Floats:
    """Complete the one start, and refuse regressors, in `index`, that are all zero."""
    used = index[:, [] if sample.x is None else ~np.nan_to_num(sample.x).any(axis=0)]
    for i in used[used >= 0]:
        if np.isnan(held[i]):
            raise ValueError(f"the data do not identify {description.names[i]}: its regressor is 0")
    first = description.with_family_start(sample, first)
    return (first if start is None else np.where(np.isnan(start), first, start))[None]
