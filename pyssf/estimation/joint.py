"""A model of components for several series at once.

Each series has its own states, and all share the dynamics. Each variance becomes a covariance
matrix over the series, so Omega is a sum of Kronecker products.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from pyssf._core.kernel import Samples
from pyssf._errors import warn_not_converged
from pyssf._limits import check_dimensions
from pyssf.estimation.ascent import Ascent, Point, ascend, attempt, delta_std_errors
from pyssf.estimation.design import Design, known
from pyssf.estimation.estimates import CONVERGED, NOT_CONVERGED, Estimates, with_regressors
from pyssf.estimation.fit import Fit
from pyssf.estimation.history import Sample
from pyssf.estimation.named import NamedMatrix, flattened, read_matrices, with_values
from pyssf.estimation.progress import Progress
from pyssf.estimation.roots import Root
from pyssf.estimation.search import Box
from pyssf.estimation.template import Layout, Template
from pyssf.inputs.numbers import Floats, frozen
from pyssf.system.matrix import Matrix
from pyssf.system.stacked import Stacked

SHAPE_STEP = 1e-6  # for differences by a damping, a period or an ARMA coefficient


def _cov_name(name: str) -> str:
    return name.replace("_var", "").replace("sigma2", "arima") + "_cov"


def _spread(unit: Floats, cov: Floats) -> Floats:
    """Return the covariance of u, or of alpha with a spare last row, from that of one series."""
    m, N = len(unit) - 1, len(cov)
    order = np.argsort(np.tile(np.arange(m + 1) == m, N), kind="stable")  # observations go last
    return np.asarray(np.kron(cov, unit)[np.ix_(order, order)], float)


def _gathered(score: Floats, unit: Floats, N: int) -> Floats:
    """Apply the transpose of `_spread`."""
    m = len(unit) - 1
    rows = np.column_stack([np.arange(N * m).reshape(N, m), N * m + np.arange(N)]).ravel()
    return np.asarray(
        np.einsum("aibj,ij", score[np.ix_(rows, rows)].reshape(N, m + 1, N, m + 1), unit)
    )


@lru_cache(maxsize=4)
def _unit_noises(
    template: Template, key: bytes
) -> tuple[Stacked, dict[int, tuple[Floats, Floats]]]:
    """Return one series' system without noise; and its Omega and padded P for each variance at 1.

    The key holds the parameters, which change only with the shapes.
    """
    params, units = np.frombuffer(key), {}
    for i in (i for i, p in enumerate(template.parameters) if p.kind == "variance"):
        one = template.matrices(np.where(np.arange(len(params)) == i, 1, params))
        units[i] = (
            one.omega.constant,
            np.pad(one.sigma[:-1] * (np.diagonal(one.sigma) >= 0), (0, 1)),
        )
    return template.matrices(params.copy()), units


@dataclass(frozen=True, eq=False)
class Joint:
    """The coordinates are the roots of the free covariances, and then the free shape parameters."""

    template: Template
    sample: Sample
    series: list[str]
    given: Floats  # of the template; NaN for all variances, and for what is free
    held: dict[int, Floats]  # covariances, by the position of their variance in the template
    roots: dict[int, Root]
    units: dict[int, Floats]  # a typical standard deviation of each series' disturbance
    shapes: list[int]

    @property
    def box(self) -> Box:
        """The bounds of the free shape parameters."""
        own = [self.template.parameters[i] for i in self.shapes]
        return Box(np.array([p.lower for p in own]), np.array([p.upper for p in own]))

    def split(self, x: Floats) -> tuple[dict[int, Floats], Floats]:
        """Return the coordinates of each root, and those of the shapes."""
        *parts, shapes = np.split(x, np.cumsum([r.count for r in self.roots.values()], dtype=int))
        return dict(zip(self.roots, parts, strict=True)), shapes

    def values(self, x: Floats) -> tuple[dict[int, Floats], Floats]:
        """Return all covariances, and the template's parameters with the variances at 0."""
        parts, shapes = self.split(x)
        params = self.given.copy()
        params[self.shapes], params[[*self.held, *parts]] = self.box.to_params(shapes), 0
        free = {i: self.share(i, params) * self.roots[i].cov(own) for i, own in parts.items()}
        return dict(sorted((self.held | free).items())), params

    def share(self, i: int, params: Floats) -> Any:
        """Return 1 - damping^2. A root is that of the component itself, which the data show."""
        damping = self.template.damping_of(i)
        return 1 if damping < 0 else 1 - params[..., damping] ** 2

    def system(self, x: Floats) -> Stacked:
        """Return the system, whose regressors have no rows yet."""
        covs, params = self.values(x)
        (one, units), N = _unit_noises(self.template, params.tobytes()), len(self.series)
        m, eye = one.n_states, np.eye(N)
        omega, P = np.zeros((2, N * (m + 1), N * (m + 1)))
        for i, (unit, start) in units.items():
            omega += _spread(unit, covs[i])
            P += _spread(start, covs[i]) if start.any() else 0
        sigma = np.vstack([P[:-N, :-N] + np.kron(eye, one.sigma[:m]), np.tile(one.sigma[m], N)])
        phi, index = (
            np.vstack([np.kron(eye, part[:m]), np.kron(eye, part[m:])])
            for part in (one.phi.constant, one.phi.index + 1)
        )
        return Stacked(
            Matrix(frozen(phi), index.astype(np.int32) - 1, one.phi.data),
            Matrix.fixed(omega),
            frozen(sigma),
            Matrix.fixed(np.zeros(len(phi))),
            tuple(f"{state}_{name}" for name in self.series for state in one.state_names),
        )

    def loglik(self, x: Floats) -> float:
        """Return the log-likelihood alone."""
        plan = with_regressors(self.system(x), self.sample.x).plan(quiet=True, plain=True)
        return plan.loglik_and_count(self.sample.y)[0]

    def evaluate(self, x: Floats) -> Point:
        """Find the covariances' score by the smoother, and the shapes' by differences."""
        system, y, N = (
            with_regressors(self.system(x), self.sample.x),
            self.sample.y,
            len(self.series),
        )
        score = system.plan(quiet=True, carry_all_noise=True).score(y, ("omega", "sigma"), False)
        by_start, (parts, shapes) = np.pad(score["sigma"][:-1], (0, N)), self.split(x)
        params = self.values(x)[1]
        gradient = [
            self.share(i, params)
            * self.roots[i].gradient(
                parts[i], _gathered(score["omega"], unit, N) + _gathered(by_start, start, N)
            )
            for i, (unit, start) in _unit_noises(self.template, params.tobytes())[1].items()
            if i in self.roots
        ]
        for move in SHAPE_STEP * np.eye(len(x))[len(x) - len(shapes) :]:
            gradient.append(np.r_[self.loglik(x + move) - self.loglik(x - move)] / (2 * SHAPE_STEP))

        def information() -> list[Floats]:
            blocks = []
            for i, root in self.roots.items():
                var = np.maximum(np.diagonal(root.cov(parts[i])), self.units[i] ** 2)
                blocks += root.information(np.diag(1 / var), len(y) ** 0.5)
            return blocks + [np.full((1, 1), float(len(y)))] * len(shapes)

        loglik = system.plan(quiet=True, plain=True).loglik_and_count(y)[0]
        return Point(x, loglik, np.concatenate([np.empty(0), *gradient]), information)


def _root(name: str, structure: Any, N: int) -> Root:
    if structure == "diagonal":
        return Root(np.eye(N, dtype=bool))
    if structure != "full" and structure > N:
        raise ValueError(f"{name} is to have rank {structure}, but y has only {N} series")
    return Root.lower(N, N if structure == "full" else structure)


def _fit_singly(template: Template, sample: Sample, given: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each series' own estimates, its one-step variance, and the errors' correlations."""
    (n, N), x = sample.y.shape, known(sample.x)
    params, scales, errors = np.tile(given, (N, 1)), np.empty(N), np.empty((n, N))
    for i, name in enumerate(sample.labels.names(N)):
        y = np.ascontiguousarray(sample.y[:, i : i + 1])
        if template.table.fit(Samples(y, x), params[i], None)["verdict"] > 1:
            raise ValueError(
                f"the series {name} cannot be fitted beside the others: it is all missing, too "
                "short for the model, or fitted exactly" + ". y looks transposed: try y.T" * (n < N)
            )
        plan = with_regressors(template.matrices(params[i]), x).plan(quiet=True)
        found = plan.track(y, 0, n, ("predicted_obs",), False)
        var = found["predicted_obs_var"][:, 0]
        errors[:, i] = np.nan_to_num((y - found["predicted_obs"])[:, 0] / np.sqrt(var))
        scales[i] = np.median(var[np.isfinite(var)])
    errors /= np.linalg.norm(errors, axis=0)
    return params, scales, errors.T @ errors


def _least_variance(template: Template, i: int, sample: Sample) -> float:
    """Return the share of a one-step variance at which variance i begins to show in the data."""
    p, n = template.parameters[i], len(sample.y)
    column = template.column_of(i)
    squares = 1 if column < 0 or sample.x is None else np.nanmean(sample.x[:, column] ** 2) or 1
    return float(1 / (p.gain * squares * max(n**p.growth, n**0.5)))


def fit_joint(
    model: Any,
    template: Template,
    design: Design,
    sample: Sample,
    fixed: Mapping[str, Any] | None,
    start: Mapping[str, Any] | None,
) -> Fit:
    """Start from each series' own fit, with and without correlations, and keep the best climb."""
    parameters, N = template.parameters, sample.y.shape[1]
    series = sample.labels.distinct_names(N)
    check_dimensions(N * template.n_states, N)
    variances = {i: _cov_name(p.name) for i, p in enumerate(parameters) if p.kind == "variance"}
    others = [i for i, p in enumerate(parameters) if p.kind not in ("variance", "coefficient")]
    tables = {name: NamedMatrix(np.zeros((N, N)), series, series) for name in variances.values()}

    def read(argument: str, values: Any) -> tuple[dict[int, Floats], Floats]:
        names = tuple(template.names[i] for i in others)
        covs, rest = read_matrices(argument, {} if values is None else values, tables, names)
        by_position = {i: covs[name] for i, name in variances.items() if name in covs}
        return by_position, template.rows(argument, rest, 1)[0]

    held, given = read("fixed", fixed)
    held = {i: given[i] * np.eye(N) for i in variances if not np.isnan(given[i])} | held
    roots = {i: _root(name, parameters[i].cov, N) for i, name in variances.items() if i not in held}
    shapes = [i for i in others if np.isnan(given[i])]
    given[list(variances)] = np.nan
    joint = Joint(template, sample, series, given, held, roots, {}, shapes)
    best = Ascent(joint.evaluate(np.empty(0)), [], True) if not (roots or shapes) else None
    if best is None:
        joint, starts = _starts(joint, None if start is None else read("start", start))
        may_vanish = np.arange(len(starts[0])) < len(starts[0]) - len(shapes)
        usable = [x for x in starts if attempt(joint.evaluate, x)] or starts
        best = ascend(joint.evaluate, usable[0], may_vanish=may_vanish)
        for x in usable[1:]:
            other = ascend(joint.evaluate, x, may_vanish=may_vanish, known=best.point.loglik)
            best = max(best, other, key=lambda climb: climb.point.loglik + 1e-6 * climb.converged)
    if not best.converged:
        warn_not_converged(
            "Try lower ranks or diagonal covariances; a series that is a sum of others has no "
            "maximum"
        )

    def named(x: Floats) -> tuple[dict[str, NamedMatrix], dict[str, float]]:
        covs, params = joint.values(x)
        found = with_values(tables, {variances[i]: cov for i, cov in covs.items()})
        return found, flattened(found) | {template.names[i]: float(params[i]) for i in others}

    found, params = named(best.point.x)
    estimated = [
        entry
        for i, root in roots.items()
        for entry, position in tables[variances[i]].entries(variances[i])
        if (root.free @ root.free.T)[position]
    ] + [template.names[i] for i in shapes]

    def find_std_errors() -> dict[str, float]:
        errors = delta_std_errors(
            joint.evaluate, best.point, lambda x: np.array([*named(x)[1].values()])
        )
        on_bound = {
            p.name
            for p in parameters
            if np.isclose(params.get(p.name, np.nan), [p.lower, p.upper], 0, 1e-7).any()
        }
        return {
            name: error if best.converged and name not in on_bound else np.nan
            for name, error in zip(params, errors.tolist(), strict=True)
        }

    system = joint.system(best.point.x)
    estimates = Estimates(
        model=model,
        params=params,
        estimated=tuple(estimated),
        n_restrictions=len(estimated) - len(best.point.x),
        n_shape=max(len(roots) - 1, 0) + len(shapes),
        status=CONVERGED if best.converged else NOT_CONVERGED,
        layout=_layout(template.layout, series, template.n_states),
        design=design,
        find_matrices=lambda: system,
        find_std_errors=find_std_errors,
        tables=found,
        trace=tuple(best.trace),
    )
    plan = with_regressors(system, sample.x).plan()  # which warns of what is unidentified
    return Fit(Progress.over(sample, estimates, *plan.loglik_and_count(sample.y)))


def _starts(
    joint: Joint, chosen: tuple[dict[int, Floats], Floats] | None
) -> tuple[Joint, list[Floats]]:
    """Return the problem with its units, and points to climb from."""
    template, sample, N = joint.template, joint.sample, len(joint.series)
    given = joint.given.copy()
    given[[i for i, cov in joint.held.items() if not cov.any()]] = 0
    own, scales, correlations = _fit_singly(template, sample, given)
    units = {i: np.sqrt(scales * _least_variance(template, i, sample)) for i in joint.roots}

    def point(correlation: Floats, least: float, params: Floats, covs: dict[int, Floats]) -> Floats:
        parts = []
        for i, root in joint.roots.items():
            sd = np.maximum(np.sqrt(own[:, i] / joint.share(i, own)), least * units[i])
            cov = covs[i] / joint.share(i, params) if i in covs else correlation * np.outer(sd, sd)
            parts.append(root.coordinates(cov))
        inside = joint.box.to_free(params[joint.shapes])
        return np.concatenate([*parts, inside + 1e-2 * np.isfinite(joint.box.lower)])

    typical, weak = np.median(own, axis=0), 0.2 * correlations + 0.8 * np.eye(N)
    starts = [point(0.9 * correlations + 0.1 * np.eye(N), 1, typical, {})]
    starts += [point(weak, 0.3, own[0], {}), point(weak, 5, own[-1], {})]
    if chosen:
        starts.append(point(weak, 1, np.where(np.isnan(chosen[1]), typical, chosen[1]), chosen[0]))
    return replace(joint, units=units), starts


def _layout(one: Layout, series: list[str], m: int) -> Layout:
    def each(items: dict[str, Any]) -> dict[str, Any]:
        return {
            f"{item}_{name}": (np.array(states) + i * m).tolist()
            for item, states in items.items()
            for i, name in enumerate(series)
        }

    stretches = [[a + i * m, b + i * m] for i in range(len(series)) for a, b in one.in_y_units]
    return Layout(
        each(one.parts), each(one.shown), each(one.coefficients), one.has_irregular, stretches
    )
