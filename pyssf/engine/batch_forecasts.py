"""Forecast the series of a batch, each of which may fail without stopping another."""

from pyssf._limits import check_bytes
from pyssf.engine import forecasting
from pyssf.engine.ensemble import Ensemble
from pyssf.engine.origins import rows_until, with_lengths
from pyssf.inputs.numbers import Ints
from pyssf.inputs.panels.covariates import reader_of_many
from pyssf.inputs.ragged import groups_of
from pyssf.inputs.sizes import Covariates
from pyssf.results.forecasts import Forecasts, labelled_forecasts


def _beyond_the_system(ensemble: Ensemble, reaches: Ints) -> dict[int, str]:
    """Say which series would run past the last time of a system that varies."""
    faults = dict[int, str]()
    for reach, series in () if ensemble.reader.covers_all_times else groups_of(reaches):
        try:
            forecasting.require_times(ensemble, reach)
        except ValueError as error:
            faults |= dict.fromkeys(series.tolist(), str(error))
    return faults


def forecasts_of(
    ensemble: Ensemble,
    steps: int,
    given: Covariates,
    origin: object,
    is_cumulative: bool,
    threads: int | None,
) -> Forecasts:
    """Forecast the steps after an origin; by default, after the time that updates have reached."""
    check_bytes(16 * max(len(ensemble.lengths), 1) * steps, "the forecasts")
    lengths, faults = rows_until(ensemble, origin)
    beyond = _beyond_the_system(ensemble, lengths + steps)
    faults, lengths[[*beyond]] = faults | beyond, 1  # so that the kernel need not reach that far
    ensemble = with_lengths(ensemble, lengths, threads)
    future, lacking = forecasting.future_rows(ensemble, steps, given, reader_of_many)
    faults, catalog = lacking | faults | ensemble.failures, ensemble.catalog
    origins = lengths.copy()
    origins[[*faults]] = -1
    labels = catalog.labels_between(lengths, lengths + steps)
    predictions = forecasting.forecast(ensemble, future, origins, is_cumulative, threads)
    failures = {catalog.ids[i]: why for i, why in sorted(faults.items())}
    numbers = range(1, steps + 1)
    return labelled_forecasts(catalog, origins >= 0, predictions, labels, numbers, failures)
