"""Fit dynamic X-11: the linear model in logs gives the start, and the kernel linearises."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pyssf._core.kernel import Multiplicative, Samples
from pyssf.adjust.candidate import LEAST_FACTOR, Candidate, Data, fit_linear
from pyssf.adjust.settings import Choice
from pyssf.description.description import Context, Description
from pyssf.inputs.numbers import Floats, Ints
from pyssf.models.model import Model
from pyssf.results.estimates import VERDICTS
from pyssf.system.matrix import Index, Matrix
from pyssf.system.stacked import Stacked

# In the order of ssf_linearisation.
METHODS = ("local_linearisation", "extended", "transformed", "transformed_improved")
GUESS_ROUNDS = 3
# Nearer to 1, the baysea factors may average anything, and the likelihood turns erratic.
MOST_AR = 0.99


@dataclass(frozen=True, eq=False)
class Terms:
    """The seasonal terms of a model, and the cells that a method makes vary."""

    model: Model
    linear: Stacked
    method: str
    n_guessed: int  # the times that the linear model needs to identify its states

    @property
    def description(self) -> Description:
        """The linear model's description."""
        return self.model._describe(Context())

    @cached_property
    def stretches(self) -> Ints:
        """The first state and the number of states of each term, (terms, 2)."""
        names, states = self.linear.state_names, self.description.parts["seasonal"]
        firsts = [j for j in states if self.linear.phi.constant[-1, j]]
        end = states[-1] + (not names[states[-1]].endswith("_sum"))
        return np.column_stack([firsts, np.diff([*firsts, end])]).astype(np.intp)

    @cached_property
    def indexes(self) -> list[Index]:
        """The index matrices of phi, omega and delta."""
        m, firsts = self.linear.n_states, self.stretches[:, 0]
        phi, omega, delta = (np.zeros(shape, bool) for shape in [(m + 1, m), (m + 1, m + 1), m + 1])
        if self.is_transformed:
            for first, end in zip(firsts, [*firsts[1:], m], strict=True):
                phi[first, first:end] = True
            omega[firsts, firsts], delta[firsts] = True, self.method == "transformed"
        else:
            phi[m, firsts], delta[m] = True, self.method == "extended"
        numbers = np.cumsum(np.concatenate([phi, omega, delta], axis=None)) - 1
        parts = np.split(numbers, [phi.size, phi.size + omega.size])
        return [
            np.where(varies, part.reshape(varies.shape), -1).astype(np.int32)
            for varies, part in zip((phi, omega, delta), parts, strict=True)
        ]

    @property
    def is_transformed(self) -> bool:
        """Whether the states are logs of the factors."""
        return self.method.startswith("transformed")

    @property
    def states(self) -> slice:
        """The states that are an S, or its log."""
        return slice(self.stretches[0, 0], self.stretches[-1].sum())

    def for_kernel(self, guess: Floats) -> Multiplicative:
        """Describe the terms, given a guess of the states with S on its own scale."""
        guess = np.array(guess)
        if self.is_transformed:
            guess[:, self.states] = _log_factor(guess[:, self.states])
        phi, omega, delta = self.indexes
        return Multiplicative(
            METHODS.index(self.method), self.stretches, phi, omega, delta, guess, self.n_guessed
        )

    def system(self, y: Floats, params: Floats, guess: Floats) -> tuple[Stacked, Ints]:
        """Run the filter; return its linear system, and where it met a factor out of range."""
        data, clamped = self.description.table.linearise(
            Samples(y, None), params, self.for_kernel(guess)
        )
        matrices = self.description.system(params)
        phi, omega, delta = (
            Matrix.indexed(part.constant, index, data) if index.max() >= 0 else part
            for part, index in zip(
                (matrices.phi, matrices.omega, matrices.delta), self.indexes, strict=True
            )
        )
        return replace(matrices, phi=phi, omega=omega, delta=delta), np.flatnonzero(clamped)

    def log_factor(self, states: Floats) -> Floats:
        """Return the log of the seasonal factor at each time."""
        terms = states[:, self.stretches[:, 0]]
        return np.asarray((terms if self.is_transformed else _log_factor(terms)).sum(axis=1))


def _log_factor(S: Floats) -> Floats:
    return np.log1p(np.maximum(S, LEAST_FACTOR - 1))


def _smoothed(matrices: Stacked, y: Floats) -> Floats:
    return matrices.plan(quiet=True, plain=True).smooth(y)["state"]


def fit_dynamic(
    seasonal: str, data: Data, method: str, given: Floats | None = None
) -> Candidate | None:
    """Fit a dynamic candidate, or filter at `given` values; None if the data cannot carry it."""
    choice = Choice("dynamic", seasonal, None, 0, False)
    start = fit_linear(choice, data)
    if start is None:
        return None
    description, y = choice.model(data.period)._describe(Context()), data.on_scale(choice)
    filtered = start.matrices.plan(quiet=True, plain=True).track(
        y, 0, len(y), ("filtered_state",), False
    )
    n_guessed = 1 + int(np.isinf(filtered["filtered_state_var"]).any(axis=1).sum())
    terms, initial = (
        Terms(choice.model(data.period), start.matrices, method, n_guessed),
        start.params.copy(),
    )
    # Where the linear model fits exactly, the nonlinear one still needs some noise.
    is_variance = [parameter.kind == "variance" for parameter in description.parameters]
    initial[-1] = max(initial[-1], 1e-3 * initial[is_variance].max(), 1e-16)
    is_ar = np.array([name == "seasonal_ar" for name in description.names])
    is_capped = (initial[is_ar] > MOST_AR).any()
    initial[is_ar] = initial[is_ar].clip(max=MOST_AR)

    # The first year has no predictions to linearise at, so it takes the smoothed states.
    guess, tangent = _smoothed(description.system(initial), y), replace(terms, method="extended")
    guess[:, terms.states] = np.expm1(guess[:, terms.states].clip(-3, 3))
    try:
        for _ in range(GUESS_ROUNDS):
            guess = _smoothed(tangent.system(y, initial, guess)[0], y)
        for holds_ar in (is_capped, True):
            params = np.where(is_ar & holds_ar, MOST_AR, description.given)
            params = params if given is None else np.array(given)
            report = description.table.fit(
                Samples(y, None), params, initial[None], multiplicative=terms.for_kernel(guess)
            )
            if not (params[is_ar] > MOST_AR).any():
                break
        _, clamped = terms.system(y, params, guess)
    except ValueError:
        return None

    system = partial(_over_times, terms, y, params, guess)
    status = VERDICTS[report["verdict"]]
    return Candidate(choice, data, params, status, system, terms.log_factor, clamped)


def _over_times(terms: Terms, y: Floats, params: Floats, guess: Floats, count: int) -> Stacked:
    ahead = [(0, count - len(y)), (0, 0)]
    return terms.system(np.pad(y, ahead, constant_values=np.nan), params, np.pad(guess, ahead))[0]
