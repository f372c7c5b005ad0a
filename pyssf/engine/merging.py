"""Put ensembles of one model together, also where some could read no series at all."""

from collections.abc import Sequence
from dataclasses import replace

from pyssf.engine.ensemble import Ensemble
from pyssf.engine.log import NO_CELLS
from pyssf.estimation.specification import LostModel
from pyssf.inputs.panels.history import History
from pyssf.inputs.panels.panel import Panel


def _columns_of(ensemble: Ensemble) -> dict[str, object]:
    catalog = ensemble.catalog
    return {
        "families or joint series": catalog.observations,
        "regressors": catalog.design.x_used,
        "calendars": len(catalog.design.sources),
    }


def with_same_columns(parts: Sequence[Ensemble]) -> list[Ensemble]:
    """Give all parts the columns of the first with a fit. Parts with fits must agree."""
    like = max(parts, key=lambda p: (p.has_fit.any(), len(p.catalog.unread) < len(p.lengths)))
    wanted = _columns_of(like)
    for part in parts:
        for name, columns in _columns_of(part).items():
            if columns != wanted[name] and part.has_fit.any():
                raise ValueError(f"the batches have different {name}: {wanted[name]} and {columns}")
    return [part if _columns_of(part) == wanted else _blanked(part, like) for part in parts]


def with_function_of(ensemble: Ensemble, other: Ensemble) -> Ensemble:
    """Give a custom model that has lost its function the other's, if their parameters agree."""
    kept = (
        candidate.estimates for part in (ensemble, other) for candidate in part.members.candidates
    )
    is_alike = len({tuple(estimates.params) for estimates in kept if estimates}) <= 1
    is_lost = isinstance(ensemble.model, LostModel)
    return ensemble.but(model=other.model) if is_lost and is_alike else ensemble


def with_series(ensemble: Ensemble, other: Ensemble) -> Ensemble:
    """Add the series of another ensemble, or let them replace those with their ids."""
    return Ensemble.merged(*with_same_columns([ensemble, other]))


def _blanked(failed: Ensemble, like: Ensemble) -> Ensemble:
    """Return series without a fit as blanks that have the columns of others."""
    catalog, design, observations = failed.catalog, like.catalog.design, like.catalog.observations
    pieces = [observations.blank(design)] * len(catalog.ids)
    panel = Panel.of(catalog.form, catalog.ids, pieces, failed.failures, observations, design)
    history = History.of(panel)
    history = History(replace(history.catalog, designs=(design,)), history.rows)
    log = failed.log._replace(
        arrived=failed.log.arrived and NO_CELLS, before_winsorising=NO_CELLS, as_fitted=NO_CELLS
    )
    return failed.but(history=history, log=log, states=None)
