"""The fit of non-Gaussian observations: a Gaussian system around the mode, and its forecasts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyssf._errors import PrecisionWarning, warn
from pyssf.estimation.decomposition import Components, decompose_draws
from pyssf.estimation.estimates import Estimates
from pyssf.estimation.families import FAMILIES, Family, StudentT
from pyssf.estimation.history import Checkpoint, Sample, joined
from pyssf.estimation.matching import approximate
from pyssf.estimation.mixture import find_quantile
from pyssf.estimation.mode import Observed, StandIn, find_mode
from pyssf.estimation.progress import Given, Progress
from pyssf.estimation.summary import Rows as SummaryRows
from pyssf.inputs.numbers import Floats, as_floats, as_number, frozen, is_pandas
from pyssf.inputs.regressors import Rows, read_regressors
from pyssf.system.results import Forecast, shaped_like
from pyssf.system.stacked import Stacked

# The trapezoid rule over a normal signal. Where y hardly scatters around it, quantiles are off by
# at most half a step: 0.01 standard deviations.
NODES = np.linspace(-8, 8, 801)[:, None]
NODE_WEIGHTS = np.exp(-(NODES[:, 0] ** 2) / 2) / np.exp(-(NODES**2) / 2).sum()
WIDEST_SIGNAL = 2.0  # standard deviation; the mean of a count is then 7 times its median
FEWEST_EFFECTIVE = 0.02  # of the draws


def read_sizes(
    family: str, given: Given, rows: Rows, usual: float | None, y: Floats | None = None
) -> tuple[Floats, float | None]:
    """Return the exposure or trials in each row, and their common value if they have one."""
    name = FAMILIES[family].size_name or "size"
    value = given.size(FAMILIES[family].size_name, family)
    if value is None and usual is None:
        raise ValueError(f"{name} is needed for {rows.purpose}, since it varied in the sample")
    if value is None or np.ndim(value) == 0:
        sizes = np.full(rows.count, as_number(name, usual if value is None else value))
    else:
        column = value.squeeze(axis=1) if is_pandas(value) and value.ndim == 2 else value
        table = {name: column if is_pandas(column) else as_floats(name, column)}
        try:
            unused = False if y is None else np.isnan(y)
            sizes = read_regressors(table, (name,), (name,), rows, unused)[:, 0]
        except ValueError as error:
            message = str(error).replace(f" in {name}", "")
            raise ValueError(name + message[1:] if message[:2] == "x " else message) from None
    wrong = (sizes < 0) | ((sizes > np.floor(sizes)) & (name == "trials"))
    if wrong.any():
        kind = "a whole number" if name == "trials" else "a number"
        t = int(wrong.argmax())
        raise ValueError(f"{name} is {sizes[t]:g} at {_where(rows, t)}; expected {kind} from 0 on")
    distinct = np.unique(sizes[~np.isnan(sizes)])
    return np.nan_to_num(sizes), float(distinct[0]) if len(distinct) == 1 else None


def check_values(family: str, y: Floats, sizes: Floats, rows: Rows) -> None:
    """Raise at the first value that the family cannot produce."""
    wrong, expected = FAMILIES[family](sizes, {}).invalid(y)
    if not wrong.any():
        wrong, expected = (y > 0) & (sizes == 0), "0, since the exposure there is 0"
    if wrong.any():
        t = int(wrong.argmax())
        raise ValueError(f"y is {y[t]:g} at {_where(rows, t)}; expected {expected}")


def _where(rows: Rows, t: int) -> str:
    label = "" if rows.index is None else f" ({str(rows.index[t]).removesuffix(' 00:00:00')})"
    return f"row {t}{label}"


@dataclass(frozen=True, eq=False)
class Compound:
    """The distribution of y at some times, where its signal is normal."""

    family: Family
    mean: Floats
    sd: Floats

    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the variance of y."""
        tilt = 0 * self.sd
        if self.family.size_name == "exposure":  # exp(theta) has its weight far in the tail
            tilt = 1.5 * self.sd
        weights = NODE_WEIGHTS[:, None] * np.exp(-tilt * (NODES + tilt / 2))
        with np.errstate(over="ignore", invalid="ignore"):
            means, variances = self.family.moments(self.mean + self.sd * (NODES + tilt))
            mean = (weights * means).sum(axis=0)
            var = (weights * (variances + (means - mean) ** 2)).sum(axis=0)
        return np.where(np.isnan(mean), np.inf, mean), np.where(np.isnan(var), np.inf, var)

    def cdf(self, y: Floats) -> Floats:
        """Return the probability of y or less."""
        total = np.zeros(len(y))
        with np.errstate(all="ignore"):
            for part in np.array_split(np.arange(len(NODES)), 1 + len(y) // 500):  # to bound memory
                total += NODE_WEIGHTS[part] @ self.family.cdf(y, self.mean + self.sd * NODES[part])
        return total

    def quantile(self, probability: float) -> Floats:
        """Return the least y that is reached with this probability."""
        cdf = self.cdf
        with np.errstate(all="ignore"):
            if isinstance(self.family, StudentT):
                unit = np.hypot(self.sd, self.family.scale)
                ends = self.mean - 1e9 * unit, self.mean + 1e9 * unit
                return np.where(
                    unit > 0, find_quantile(cdf, probability, self.mean, ends, unit), self.mean
                )
            lower, upper = np.full(len(self.mean), -1.0), np.zeros(len(self.mean))
            while (short := (cdf(upper) < probability) & (upper < 1e300)).any():
                lower, upper = np.where(short, upper, lower), np.where(short, 4 * upper + 3, upper)
            while (upper - lower > np.maximum(1, 1e-12 * upper)).any():
                middle = np.ceil((lower + upper) / 2)
                short = cdf(middle) < probability
                lower, upper = np.where(short, middle, lower), np.where(short, upper, middle)
        return upper


def _stand_ins(estimates: Estimates, observed: Observed) -> tuple[StandIn, StandIn]:
    """Return the Gaussian models for the likelihood and at the mode. For counts they are one."""
    signal = estimates.system(0, observed.x)
    near = approximate(signal, observed, estimates.params)
    is_mode = near.log_ratio is None
    return near, near if is_mode else find_mode(signal, observed, estimates.params, near.theta)


@dataclass(frozen=True, eq=False, kw_only=True)
class Approximation(Progress):
    """The estimates' system makes the signal, and the checkpoint is its last state given all y."""

    observed: Observed
    effective_draws: float | None

    @classmethod
    def at_mode(cls, estimates: Estimates, observed: Observed, **past: Any) -> "Approximation":
        """Find the likelihood and the last state; `past` is the history and the timeline."""
        near, mode = _stand_ins(estimates, observed)
        (loglik, count), n, effective = near.loglik(), len(observed.y), None
        last = mode.matrices.plan(quiet=True).track(
            mode.pseudo, n - 1, n, ("filtered_state",), True
        )
        mean, cov = last["filtered_state"][0], last["filtered_state_cov"][0]
        if not np.isfinite(cov).all():
            names = np.array(mode.matrices.state_names)[np.isinf(np.diagonal(cov))]
            raise ValueError(
                f"the data do not identify {', '.join(names[:20])} (collinear terms, or too few "
                "observations)"
            )
        if observed.draws:
            loglik, states, weights = near.importance_sample()
            mean, effective = weights @ states[:, -1], float(1 / (weights @ weights))
            spread = (states[:, -1] - mean) * np.sqrt(weights)[:, None]
            cov = spread.T @ spread
            if effective < FEWEST_EFFECTIVE * observed.draws:
                warn(
                    f"the {observed.draws} draws are worth only {effective:.0f} independent ones, "
                    "so the results are noisy. Use many more, or draws=0",
                    PrecisionWarning,
                )
        x = None if observed.x is None else observed.x[-1:]
        checkpoint = Checkpoint(n - 1, frozen(np.vstack([cov, mean])), np.full((1, 1), np.nan), x)
        return cls(
            estimates=estimates,
            loglik=loglik,
            n_informative=count,
            rough_checkpoint=checkpoint,
            observed=observed,
            effective_draws=effective,
            **past,
        )

    @cached_property
    def _stand_ins(self) -> tuple[StandIn, StandIn]:
        return _stand_ins(self.estimates, self.observed)

    @property
    def _mode(self) -> StandIn:
        return self._stand_ins[1]

    @property
    def linear(self) -> tuple[Stacked, Sample]:
        """The approximating system and its pseudo-observations."""
        return self._mode.matrices, replace(self.sample, y=self._mode.pseudo)

    @property
    def shown_with_signal(self) -> Sample:
        """The data on the scale of the signal."""
        y, seen = np.full(self.sample.y.shape, np.nan), self.observed.seen
        y[seen, 0] = self._mode.family.rough_signal(self.observed.y[seen])
        scale = {"exposure": "log rate of ", "trials": "log odds of "}.get(
            self._mode.family.size_name or "", ""
        )
        return self.sample.shown_as(scale, y)

    def standardise(self, y: Floats, mean: Floats, var: Floats) -> Floats:
        """Return quantile residuals. A count's is drawn within its step, from a fixed seed."""
        from scipy.special import ndtri

        mode, seen = self._mode, self.observed.seen
        if not mode.var.any():
            return super().standardise(y, mean, var)
        values, errors = self.observed.y[seen], np.full(len(y), np.nan)
        signal = Compound(mode.family, mean[seen], np.sqrt((var[seen] - mode.var).clip(0)))
        upper = lower = signal.cdf(values)
        if not isinstance(mode.family, StudentT):
            lower = np.where(values > 0, signal.cdf(np.maximum(values - 1, 0)), 0)
        probabilities = lower + np.random.default_rng(0).random(len(seen)) * (upper - lower)
        errors[seen] = ndtri(probabilities.clip(1e-15, 1 - 1e-15))
        return errors

    def components(self, kind: str) -> Components:
        """Return the modes; or, if there are draws, the means."""
        if kind in ("predicted", "filtered"):
            raise ValueError(
                f"{kind} components need Gaussian observations, since the mode rests on all of y"
            )
        if kind != "smoothed" or not self.observed.draws or self.estimates.layout is None:
            return super().components(kind)
        drawn = self._stand_ins[0].importance_sample()[1:]
        return decompose_draws(self.estimates.layout, *self.linear, *drawn)

    def heading(self) -> tuple[str, list[SummaryRows]]:
        """Name the family and the method."""
        method = (
            "expectation propagation"
            if self.observed.family == "student_t"
            else "Laplace likelihood"
        )
        if self.observed.draws:
            method = f"{self.observed.draws} importance draws, {self.effective_draws:.0f} effective"
        return f"{self.model}\n{self.observed.family} observations; {method}", []

    def _family_ahead(self, steps: int, given: Given) -> Family:
        family, usual = self.observed.family, self.observed.usual_size
        sizes = read_sizes(family, given, self.rows_ahead(steps), usual)[0]
        return FAMILIES[family](sizes, self.estimates.params)

    def forecast(self, steps: int, given: Given, cov: bool) -> Forecast:
        """Forecast the signal, and integrate the family over it."""
        signal = super().forecast(steps, Given(given.x), cov)
        y = Compound(
            self._family_ahead(steps, given), np.ravel(signal.mean), np.ravel(signal.var) ** 0.5
        )
        mean, var = y.moments()
        sd = y.sd[0] if y.family.size_name == "trials" else y.sd.max()
        if y.family.size_name and sd > WIDEST_SIGNAL:
            warn(
                f"the future signal has a standard deviation of {sd:.3g} in logs, as after a run "
                "of zeros. The forecast's mean then rests on a rough tail; prefer its median, or a "
                "model whose signal moves less",
                PrecisionWarning,
            )
        return replace(
            signal,
            mean=shaped_like(signal.mean, mean),
            var=shaped_like(signal.var, var),
            cov=var.reshape(steps, 1, 1) if cov else None,
            _distribution=y,
        )

    def simulate(self, steps: int, given: Given, count: int, rng: np.random.Generator) -> Floats:
        """Draw the signal, and y from it."""
        signal = super().simulate(steps, Given(given.x), count, rng)[..., 0]
        return self._family_ahead(steps, given).draw(signal, rng)[..., None]

    def taking(self, new: Sample, rows: Rows, given: Given) -> "Approximation":
        """Find the mode again, since new values move all of it."""
        old, y = self.observed, new.y[:, 0]
        sizes, usual = read_sizes(old.family, given, rows, old.usual_size, y)
        check_values(old.family, y, sizes, rows)
        observed = replace(
            old,
            y=np.append(old.y, y),
            x=joined(old.x, new.x),
            size=np.append(old.size, sizes),
            usual_size=usual if usual == old.usual_size else None,
        )
        return self.at_mode(self.estimates, observed, **self.moved_on(new))
