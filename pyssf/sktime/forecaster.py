"""The adapter. sktime keeps the labels, so pyssf sees plain rows unless they have a frequency."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

import pyssf
from pyssf.api.estimable import Estimable
from pyssf.inputs.numbers import Floats
from pyssf.system.results import Forecast, Table


class StateSpaceForecaster(BaseForecaster):  # type: ignore[misc]
    """Any pyssf model of one series, for sktime's pipelines and model selection.

    Parameters
    ----------
    model : Model, SystemModel or CustomModel, optional
        By default `Auto()`. X is used if the model takes regressors.
    family : str
        As for `Model.fit`.

    Attributes
    ----------
    fit_ : Fit

    Examples
    --------
    >>> from pyssf.sktime import StateSpaceForecaster
    >>> from sktime.datasets import load_airline
    >>> forecaster = StateSpaceForecaster().fit(load_airline())
    >>> forecaster.predict_interval(fh=[1, 2, 3]).shape
    (3, 2)
    """

    _tags: ClassVar[dict[str, object]] = {
        "authors": "pyssf",
        "maintainers": "pyssf",
        "y_inner_mtype": "pd.Series",
        "X_inner_mtype": "pd.DataFrame",
        "requires-fh-in-fit": False,
        "capability:exogenous": True,
        "capability:missing_values": True,
        "capability:insample": True,
        "capability:pred_int": True,
        "capability:pred_int:insample": True,
        "capability:non_contiguous_X": False,
    }

    def __init__(self, model: Estimable | None = None, family: str = "gaussian") -> None:
        self.model, self.family = model, family
        super().__init__()

    def _regressors(self, X: pd.DataFrame | None, index: pd.Index) -> Any:
        if X is None or not self._takes_x:
            return None
        return {
            str(name): column.to_numpy()
            for name, column in X.reindex(index).ffill().bfill().items()
        }

    def _fit(
        self, y: pd.Series, X: pd.DataFrame | None = None, fh: ForecastingHorizon | None = None
    ) -> StateSpaceForecaster:
        model = pyssf.Auto() if self.model is None else self.model
        sources = model._sources(True)
        self._takes_x = X is not None and any(source._origin != "time" for source, _ in sources)
        self._past, self._past_x = y, X
        self.fit_ = model.fit(_as_rows(y), self._regressors(X, y.index), family=self.family)
        return self

    def _update(
        self, y: pd.Series, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> StateSpaceForecaster:
        later, whole = y[y.index > self._past.index[-1]], y.combine_first(self._past)
        X = self._past_x if X is None or self._past_x is None else X.combine_first(self._past_x)
        if update_params:
            return self._fit(whole, X)
        self._past, self._past_x = pd.concat([self._past, later]), X
        if len(later):
            self.fit_ = self.fit_.update(later.to_numpy(), self._regressors(X, later.index))
        return self

    def _at(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, read: Callable[[Forecast], Table]
    ) -> Floats:
        """Read the forecasts, or within the sample the one-step predictions, at a horizon."""
        n = len(self._past)
        cutoff = int(self._past.index.searchsorted(self.cutoff[0], "right"))
        rows, parts = cutoff - 1 + fh.to_relative(self.cutoff).to_numpy(), []
        if rows.min() < n:
            parts.append(np.asarray(read(self.fit_.predict())))
        if (steps := rows.max() + 1 - n) > 0:
            ahead = type(fh)(np.arange(steps) + n - cutoff + 1, freq=fh.freq)
            x = self._regressors(X, ahead.to_absolute_index(self.cutoff))
            parts.append(np.asarray(read(self.fit_.forecast(steps, x))))
        values = np.concatenate(parts)
        at_horizon: Floats = values[(rows - n * (rows.min() >= n)).clip(0)]
        at_horizon[rows < 0] = np.nan
        return at_horizon

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None = None) -> pd.Series:
        values = self._at(fh, X, lambda forecast: forecast.mean)
        return pd.Series(values, fh.to_absolute_index(self.cutoff), name=self._past.name)

    def _predict_var(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None = None, cov: bool = False
    ) -> pd.DataFrame:
        values = self._at(fh, X, lambda forecast: forecast.var)
        index = fh.to_absolute_index(self.cutoff)
        return pd.DataFrame(values, index, self._get_columns("predict_var"))

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]
    ) -> pd.DataFrame:
        values = self._at(fh, X, lambda forecast: forecast.quantile(alpha))
        columns = self._get_columns("predict_quantiles", alpha=alpha)
        return pd.DataFrame(values, fh.to_absolute_index(self.cutoff), columns)

    def _get_fitted_params(self) -> dict[str, float]:
        return self.fit_.params

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, object]]:
        """Return the settings that sktime's checks try."""
        return [{}, {"model": pyssf.LocalLevel() + pyssf.Irregular()}]


def _as_rows(y: pd.Series) -> pd.Series | Floats:
    return y if getattr(y.index, "freq", None) else y.to_numpy()
