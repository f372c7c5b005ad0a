"""A seasonally adjusted series, on the data's own scale."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyssf.adjust.candidate import Candidate, Choice
from pyssf.inputs.numbers import Floats, as_count
from pyssf.results import plots
from pyssf.results.diagnostics import Statistic, autocorrelations
from pyssf.results.mixture import Mixture
from pyssf.system.results import Forecast, Table, forecast_of, normal_quantile

BANDED = ("adjusted", "trend", "seasonal", "calendar", "cycle")
OUTLIER = 8  # median absolute irregulars, which is 5.4 standard deviations of normal ones


@dataclass(frozen=True, eq=False, repr=False)
class Adjustment:
    """The result of `seasonal_adjust` or `DynamicX11.fit`.

    If it is `multiplicative`, ``y = trend * seasonal * irregular`` and ``adjusted = y / seasonal``;
    otherwise they add. `seasonal` includes the `calendar` effects, and `irregular` the `cycle`
    (the AR part). Where y is missing, so are `adjusted` and `irregular`.

    Attributes
    ----------
    candidates : DataFrame, or dict of lists if y was not a pandas object
        Each fitted form with its comparable "loglik" and "aic", best first.
    notes : tuple of str
        What the procedure had to do about the data, such as leaving out the multiplicative forms.
    """

    _best: Candidate
    candidates: Table
    notes: tuple[str, ...]
    _corrects_bias: bool = True
    _kind: str = "smoothed"

    @property
    def choice(self) -> Choice:
        """The chosen `form`, `seasonal`, `trend_order`, `ar_order` and `trading_day`."""
        return self._best.choice

    @property
    def multiplicative(self) -> bool:
        """Whether the components multiply."""
        return self.choice.form != "additive"

    @property
    def params(self) -> dict[str, float]:
        """The estimates by name; in logs if the model is multiplicative."""
        return self._best.named_params

    @property
    def status(self) -> str:
        """How the chosen candidate's search ended, as in `Fit.status`."""
        return self._best.status

    @property
    def loglik(self) -> float:
        """The chosen candidate's entry in `candidates`: a density of y itself."""
        return float(next(iter(self.candidates["loglik"])))

    @property
    def aic(self) -> float:
        """The chosen candidate's AIC."""
        return float(next(iter(self.candidates["aic"])))

    @property
    def adjusted(self) -> Table:
        """The series without its seasonal and calendar effects."""
        return self._shown(self._moments["adjusted"][0])

    @property
    def trend(self) -> Table:
        """The trend."""
        return self._shown(self._moments["trend"][0])

    @property
    def seasonal(self) -> Table:
        """The seasonal factors or terms, with the calendar effects."""
        return self._shown(self._moments["seasonal"][0])

    @property
    def irregular(self) -> Table:
        """What is left, the cycle included."""
        return self._shown(self._moments["adjusted"][0] - self._moments["trend"][0])

    @property
    def calendar(self) -> Table:
        """The trading-day and leap-year part of `seasonal`."""
        return self._shown(self._moments["calendar"][0])

    @property
    def cycle(self) -> Table:
        """The autoregressive part of `irregular`."""
        return self._shown(self._moments["cycle"][0])

    @property
    def residual_seasonality(self) -> Statistic:
        """A test of `adjusted`: a small p value means that seasonality is left.

        It is Ljung and Box's statistic for the changes, at one and two years, counting positive
        autocorrelations only.
        """
        changes, period = np.diff(self._moments["adjusted"][0]), self._best.data.period
        count = (~np.isnan(changes)).sum()
        if count < 2 or np.nanstd(changes) <= 1e-12 * np.nanmax(abs(self._moments["adjusted"][0])):
            return Statistic(0.0, 2, 1.0)
        acf, pairs = (
            a[period::period] for a in autocorrelations(changes, min(2 * period, len(changes) - 1))
        )
        terms = np.maximum(acf, 0) ** 2 / np.maximum(pairs, 1)
        statistic = float(count * (count + 2) * terms.sum()) if acf[0] > 0 else 0.0
        return Statistic(statistic, 2, float(np.exp(-statistic / 2)))

    def interval(self, name: str = "adjusted", level: float = 0.95) -> tuple[Table, Table]:
        """Return the band that holds a component with probability `level`, given the estimates.

        Parameters
        ----------
        name : {"adjusted", "trend", "seasonal", "calendar", "cycle"}
        level : float

        Returns
        -------
        lower, upper : shaped like y
        """
        if name not in BANDED:
            raise ValueError(f"name must be one of {', '.join(map(repr, BANDED))}; got {name!r}")
        mean, var = self._moments[name]
        half_width = normal_quantile(level) * np.sqrt(var)
        return self._shown(mean - half_width), self._shown(mean + half_width)

    def filtered(self) -> "Adjustment":
        """Return the same adjustment from y up to each time only; NaN until that is determined."""
        return replace(self, _kind="filtered")

    def forecast(self, steps: int) -> Forecast:
        """Forecast the series itself, `steps` times ahead."""
        steps, best = as_count("steps", steps, 1), self._best
        y = best.data.on_scale(best.choice)
        matrices, labels = best.system(len(y) + steps), best.data.labels.following(steps)
        found = forecast_of(
            matrices.plan(quiet=True), y, labels, matrices.state_names, steps, False
        )
        if not self.multiplicative:
            return found
        with np.errstate(over="ignore"):  # a variance in the thousands has no finite mean
            mean = np.exp(found.mean + found.var / 2)
            var = mean**2 * np.expm1(found.var)
        mean_log, var_log = (np.reshape(own, (1, steps)) for own in (found.mean, found.var))
        lognormal = Mixture.of_one_member(mean_log, var_log, in_logs=True)
        return replace(found, mean=mean, var=var, _distribution=lognormal)

    def plot(self) -> Any:
        """Draw the series with its trend, and the components. Returns a matplotlib figure."""
        data = self._best.data
        banded = {name: (getattr(self, name), *self.interval(name)) for name in BANDED[:3]}
        return plots.plot_adjustment(data.y[:, 0], data.labels.index, banded, self.irregular)

    @cached_property
    def _moments(self) -> dict[str, tuple[Floats, Floats]]:
        """Means and variances on the fitted scale."""
        best = self._best
        found = best.moments(self._kind)
        (trend, trend_var), (seasonal, seasonal_var) = found["trend"], found["seasonal"]
        corrects = self.multiplicative and self._corrects_bias
        smoothed = found if self._kind == "smoothed" else best.moments("smoothed")
        if corrects:  # the irregular factor then averages 1
            level = np.exp(smoothed["trend"][0] - smoothed["trend"][0].max())
            cycle = np.average(np.exp(smoothed["cycle"][0]), weights=level)
            noise = _irregular(best, smoothed)
            ordinary = np.nansum(np.minimum(abs(noise), _outlier_size(noise)) ** 2)
            var = best.params[-1] * (ordinary / np.nansum(noise**2) if ordinary else 1)
            trend = trend + var / 2 + np.log(cycle)
        if (corrects and best.choice.form == "log") or best.choice.seasonal == "baysea":
            pattern, period = smoothed["seasonal"][0], best.data.period
            if corrects or best.choice.form == "dynamic":  # and so do the seasonal factors
                bias = np.log(_yearly_mean(np.exp(pattern), period))
            else:
                bias = _yearly_mean(pattern, period)
            trend, seasonal = trend + bias, seasonal - bias
        found |= {"trend": (trend, trend_var), "seasonal": (seasonal, seasonal_var)}
        found["adjusted"] = best.data.on_scale(best.choice)[:, 0] - seasonal, seasonal_var
        return {
            name: (np.where(np.isfinite(var), mean, np.nan), var)
            for name, (mean, var) in found.items()
        }

    def _shown(self, values: Floats) -> Table:
        own_scale = np.exp(values) if self.multiplicative else np.array(values)
        return self._best.data.labels.like_y(own_scale[:, None])

    def __repr__(self) -> str:
        choice = ", ".join(f"{name}={value!r}" for name, value in self.choice._asdict().items())
        return "".join(
            [f"<Adjustment {self.status}: {choice}", *(f". {note}" for note in self.notes), ">"]
        )


def _irregular(best: Candidate, smoothed: dict[str, tuple[Floats, Floats]]) -> Floats:
    """Return the white noise on the fitted scale."""
    explained = sum(smoothed[name][0] for name in ("trend", "seasonal", "cycle"))
    return np.asarray(best.data.on_scale(best.choice)[:, 0] - explained)


def _outlier_size(noise: Floats) -> float:
    return OUTLIER * float(np.nanmedian(abs(noise)))


def outlier_notes(best: Candidate) -> list[str]:
    """Name the value that stands out most, if any does."""
    noise = _irregular(best, best.moments("smoothed"))
    t, index = int(np.nanargmax(abs(noise))), best.data.labels.shown
    if best.params[-1] == 0 or abs(noise[t]) <= _outlier_size(noise):
        return []
    where = f"row {t}" if index is None else str(index[t]).removesuffix(" 00:00:00")
    return [f"The value at {where} is an outlier, which distorts the components; try NaN there"]


def _yearly_mean(values: Floats, period: int) -> Floats:
    """Return the centred moving average over one period, held level at the ends."""
    weights = np.ones(period) if period % 2 else np.convolve(np.ones(period), [0.5, 0.5])
    return np.pad(np.convolve(values, weights / period, "valid"), period // 2, "edge")
