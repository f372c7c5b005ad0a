"""The fits of many series."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from pyssf.api.estimable import Estimable
from pyssf.api.fit import Fit
from pyssf.batch import arrivals, files, upkeep
from pyssf.batch.chosen import Chosen
from pyssf.batch.components import list_components
from pyssf.batch.extending import extend
from pyssf.batch.solving import Solved
from pyssf.estimation.fitting import LAST_SUCCESS, idle_note
from pyssf.inputs.numbers import Floats, as_count, frozen
from pyssf.inputs.pandas_lock import with_pandas_lock
from pyssf.inputs.sizes import Covariates
from pyssf.results.estimates import NOT_CONVERGED, VERDICTS
from pyssf.results.forecasts import Forecasts, by_id, forecast, predict_sample
from pyssf.system.results import Table

STATUSES = np.array([*VERDICTS[: LAST_SUCCESS + 1], "failed"], dtype=object)


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """The fits of k series, made by `fit_many` or `load`. It is immutable, and holds their data.

    ``many[i]`` is the ordinary `Fit` of the series at position i, and ``many.by_id(key)`` that of
    the series with an id. Both raise `ValueError`, with the reason, for a series that failed.
    """

    _solved: Solved | Chosen

    @property
    def model(self) -> Estimable:
        """The model."""
        return self._solved.model

    @property
    def ids(self) -> list[Any]:
        """The keys, column names or ids of the series, as they first appeared; else 0, 1, ..."""
        return list(self._solved.panel.ids)

    @cached_property
    def loglik(self) -> Floats:
        """The log-likelihoods, (k,); NaN for a series that failed."""
        return frozen(self._solved.reports["loglik"].copy())

    @property
    def params(self) -> Table:
        """The parameters by name, each (k,): a DataFrame for pandas input, and else a dict."""
        solved = self._solved
        names, values = solved.named_params()
        if solved.panel.form.backend == "pandas":
            return by_id(solved.panel, values, list(names))
        return dict(zip(names, frozen(values).T, strict=True))

    @cached_property
    def status(self) -> NDArray[Any]:
        """Each series' "converged", "not converged", "exact fit" or "failed", (k,)."""
        return frozen(STATUSES[np.minimum(self._solved.reports["verdict"], LAST_SUCCESS + 1)])

    @property
    def converged(self) -> NDArray[np.bool_]:
        """Whether each series has a fit that converged or is exact, (k,)."""
        return np.asarray(self._solved.succeeded & (self.status != NOT_CONVERGED))

    @cached_property
    def reason(self) -> NDArray[Any]:
        """What is wrong with each series, (k,); an empty string if nothing is."""
        solved, reasons = self._solved, np.full(len(self), "", dtype=object)
        reasons[solved.reports["unidentified"] > 0] = "some states are unidentified or imprecise"
        for i in np.flatnonzero(solved.panel.idle.any(axis=1) & solved.succeeded).tolist():
            reasons[i] = idle_note(solved.panel.designs[i], solved.idle_names(i))
        reasons[self.status == NOT_CONVERGED] = (
            "the search stopped where the likelihood still rises"
        )
        for i in np.flatnonzero(~solved.succeeded).tolist():
            reasons[i] = solved.reason(i)
        for key, note in solved.panel.notes.items():
            reasons[solved.panel.position(key)] = f"the last update was left out: {note}"
        return frozen(reasons)

    @with_pandas_lock
    def table(self) -> Table:
        """List the results, with one row for each series.

        Returns
        -------
        A table of the input's library, or else a dict of arrays
            With the id, "status", "reason", "loglik" and the parameters. An automatic model adds
            "model", "in_logs" and "weight": those figures are its heaviest member's.
        """
        panel = self._solved.panel
        columns = {"status": self.status, "reason": self.reason, "loglik": self.loglik}
        if isinstance(self._solved, Chosen):
            columns |= self._solved.leading_models()
        columns |= {name: np.asarray(values) for name, values in self.params.items()}
        return panel.form.table(panel.form.ids_at(panel.ids, slice(None)), columns)

    def forecast(
        self,
        steps: int,
        x: Any = None,
        *,
        cumulative: bool = False,
        exposure: object = None,
        trials: object = None,
        threads: int | None = None,
    ) -> Forecasts:
        """Forecast the times after each series.

        Parameters
        ----------
        steps : int
            How far ahead.
        x : optional
            Future regressors, in a form that `fit_many` takes; for a long table, another one with
            the id, the time and the regressors.
        cumulative : bool
            Forecast the running totals.
        exposure, trials : optional
            Future sizes, in a form that `fit_many` takes; a name is that of a column of x. They are
            needed for a series whose sizes varied.
        threads : int, optional
            By default one for each core.

        Returns
        -------
        Forecasts
        """
        given = Covariates(x, exposure, trials)
        return forecast(self._solved, as_count("steps", steps, 1), given, cumulative, threads)

    def predict(self, steps: int = 1, *, threads: int | None = None) -> Forecasts:
        """Predict each time of each series from the values up to `steps` before it.

        Parameters
        ----------
        steps : int
        threads : int, optional

        Returns
        -------
        Forecasts
            As `Fit.predict` gives them.
        """
        return predict_sample(self._solved, as_count("steps", steps, 1), threads)

    def components(
        self,
        kind: Literal["predicted", "filtered", "smoothed"] = "smoothed",
        *,
        var: bool = False,
        threads: int | None = None,
    ) -> Table:
        """List the components of each series that has a fit.

        Parameters
        ----------
        kind : {"smoothed", "filtered", "predicted"}
        var : bool
            Add their variances, as "level_var" and so on.
        threads : int, optional

        Returns
        -------
        A table of the input's library, or else a dict of arrays
            With the id, the time, and each name of `Fit.components`; 0 for a series that lacks it.
        """
        return list_components(self._solved, kind, var, threads)

    def update(
        self,
        series: Any,
        x: Any = None,
        *,
        revise: bool = False,
        add: bool = False,
        limit: float | None = None,
        exposure: object = None,
        trials: object = None,
        threads: int | None = None,
    ) -> "Batch":
        """Take in later observations, keeping the parameters.

        Parameters
        ----------
        series
            In a form that `fit_many` takes. A table or a dict may leave series out; a list has an
            entry for each, which may be a single number or None. The batch's `frequency` and
            `absent` apply: with "zero", a series that is left out gets zeros too.
        x, exposure, trials : optional
            Their regressors and sizes.
        revise : bool
            Let rows with earlier times replace those that were seen, or fill their gaps.
        add : bool
            Fit the series with new ids, and try again those that had no fit and now have more rows.
            One that was fitted on fewer than 12 values (24 for an automatic model) is fitted again
            once it has grown by half, and takes no `limit`.
        limit : float, optional
            Take a new or revised value that is more surprising than so many standard deviations,
            such as 3, as if it lay at that bound.
        threads : int, optional
            By default one for each core.

        Returns
        -------
        Batch
            A series whose new rows are bad goes on without them, and `reason` says so. If that
            would be every series given, `ValueError` is raised instead.
        """
        intake = extend(
            self.model, self._solved.panel, series, Covariates(x, exposure, trials), revise, add
        )
        if intake.rejected and not (intake.n_taken or intake.newcomers.ids):
            i, why = next(iter(intake.rejected.items()))
            raise ValueError(f"no series could be updated. For {self.ids[i]!r}, {why}")
        return Batch(upkeep.updated(self._solved, intake, add, limit, threads))

    def surprises(self, *, threads: int | None = None) -> Table:
        """List the values that the last update added or revised, and how surprising each was.

        Parameters
        ----------
        threads : int, optional

        Returns
        -------
        A table of the input's library, or else a dict of arrays
            With the id, the time, "actual", the value as it was "taken" after any `limit`, the
            "mean" that was predicted, and the normal score "z" of `Fit.surprises`.
        """
        return arrivals.surprises(self._solved, threads)

    def refit(self, ids: Iterable[Any] | None = None, *, threads: int | None = None) -> "Batch":
        """Estimate again on all the data so far, starting also from the present estimates.

        Fixed parameters stay so, and an automatic model chooses again. A series whose new fit fails
        keeps its old one. Three or more limited values in a row are taken as they came.

        Parameters
        ----------
        ids : optional
            The series to fit; by default all, also those that had no fit.
        threads : int, optional

        Returns
        -------
        Batch
        """
        which = np.arange(len(self)) if ids is None else self._solved.panel.positions(ids)
        return Batch(upkeep.refitted(self._solved, which, threads))

    def drop(self, ids: Iterable[Any]) -> "Batch":
        """Leave some series out.

        Parameters
        ----------
        ids
            Some of `ids`.

        Returns
        -------
        Batch
        """
        others = np.setdiff1d(np.arange(len(self)), self._solved.panel.positions(ids))
        return Batch(upkeep.subset(self._solved, others))

    def merge(self, other: "Batch") -> "Batch":
        """Add the series of another batch of the same model. They replace any with the same ids.

        Parameters
        ----------
        other : Batch

        Returns
        -------
        Batch
        """
        if not isinstance(other, Batch):
            raise TypeError(f"other must be a Batch, got {type(other).__name__}")
        upkeep.check_alike(self._solved, other._solved)
        both = upkeep.merged(self._solved, other._solved)
        return Batch(replace(both, panel=replace(both.panel, arrivals=None)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write, atomically, the estimates and the data to a file for `load`.

        Parameters
        ----------
        path : path-like
        """
        files.write(self._solved, path)

    def by_id(self, key: Any) -> Fit:
        """Return the fit of the series with this id.

        Parameters
        ----------
        key
            One of `ids`.

        Returns
        -------
        Fit
        """
        if (position := self._solved.panel.position(key)) is None:
            raise KeyError(f"the batch has no series {key!r}")
        return self[position]

    def __getitem__(self, position: Any) -> Fit:
        if not isinstance(position, int | np.integer):
            return self.by_id(position)
        if not -len(self) <= position < len(self):
            raise IndexError(
                f"{position} is no position among {len(self)} series; for an id, use by_id"
            )
        solved, i = self._solved, int(position) % len(self)
        if not solved.succeeded[i]:
            raise ValueError(f"the series {solved.panel.ids[i]!r} has no fit: {solved.reason(i)}")
        return solved.fit(i)

    def __len__(self) -> int:
        return len(self._solved.panel.ids)

    def __iter__(self) -> Iterator[Fit]:
        return map(self.__getitem__, range(len(self)))

    def __getstate__(self) -> dict[str, Any]:
        return files.to_arrays(self._solved)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__["_solved"] = files.from_arrays(state, "this batch")

    def __repr__(self) -> str:
        counts = ", ".join(f"{n} {status}" for status, n in Counter(self.status).most_common())
        return f"<Batch of {self.model}: {counts or 'no series'}>"
