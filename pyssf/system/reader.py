"""What a system that the user wrote asks of y."""

from pyssf.inputs.model_inputs import SeriesReader
from pyssf.inputs.observations import Labels
from pyssf.system.stacked import Stacked, check_same_dates


class SystemReader(SeriesReader):
    """y must suit a system's series, and the rows and dates of its time-varying matrices."""

    def __init__(self, system: Stacked) -> None:
        self._system, self.n_series, self.date_policy = system, system.n_series, system.date_policy
        self.covers_all_times = system.n_times is None

    def check(self, n: int, labels: Labels) -> None:
        """Refuse times that the system does not cover."""
        self._system.require_times(n, f"y has {n} rows")
        if self._system.dates is not None and labels.index is not None:
            check_same_dates("y", labels.index, "the regressors", self._system.dates)
