"""Any system, with chosen blocks of its matrices free."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyssf._errors import warn_not_converged
from pyssf.components.arguments import as_flag
from pyssf.estimation.ascent import Point, ascend, delta_std_errors
from pyssf.estimation.design import Design
from pyssf.estimation.estimates import CONVERGED, NOT_CONVERGED, Estimates
from pyssf.estimation.fit import Fit
from pyssf.estimation.history import Sample
from pyssf.estimation.named import NamedMatrix, flattened
from pyssf.estimation.progress import Progress
from pyssf.estimation.roots import Root
from pyssf.inputs.numbers import Floats, as_count, as_floats, frozen
from pyssf.multivariate.dynamics import second_moments
from pyssf.system.ssf import Ssf
from pyssf.system.stacked import Stacked

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class SystemModel:
    """A system whose chosen cells are estimated, by EM and then quasi-Newton steps.

    The names are those of `Ssf.from_matrices`. All other cells, and the distribution of the first
    state, stay as they are.

    Parameters
    ----------
    ssf : Ssf
        With starting values in the free cells.
    T, Z, state_intercept, obs_intercept : bool, or bools shaped like the block
        Which cells are free.
    Q, H : bool, "diagonal", or bools shaped like the block
        True frees the covariance matrix of all disturbances whose variance starts above 0. A mask
        must mark whole square blocks on the diagonal, in any order of the rows.
    quasi_newton : bool
        Finish with quasi-Newton steps, instead of EM all the way. Only they can move the cells in a
        row that has no noise.
    max_iterations : int
    """

    ssf: Ssf
    _: KW_ONLY
    T: ArrayLike = False
    Z: ArrayLike = False
    Q: ArrayLike = False
    H: ArrayLike = False
    state_intercept: ArrayLike = False
    obs_intercept: ArrayLike = False
    quasi_newton: bool = True
    max_iterations: int = 2000

    def __post_init__(self) -> None:
        if not isinstance(self.ssf, Ssf):
            raise TypeError(f"ssf must be an Ssf, got {type(self.ssf).__name__}")
        as_flag("quasi_newton", self.quasi_newton)
        self.__dict__["max_iterations"] = as_count("max_iterations", self.max_iterations, 1)
        self.__dict__["_free"] = _read_masks(self)

    def fit(self, y: ArrayLike) -> Fit:
        """Maximise the likelihood, from the system as given.

        Parameters
        ----------
        y : (n,) or (n, N)

        Returns
        -------
        Fit
            `Fit.matrices` has the blocks that have free cells; Q and H are named "state_cov" and
            "obs_cov" there.

        Warns
        -----
        ConvergenceWarning
            If the gradient at the end does not show a maximum.
        """
        values, labels = self.ssf._read(y)
        sample, problem = Sample(values.copy(), None, labels), FreeCells(self, values.copy())
        start, count = problem.start(), self.ssf._plan.loglik_and_count(sample.y)[1]
        if count < len(start):
            raise ValueError(
                f"y is too short: {count} of its values are left after the diffuse start, and "
                f"{len(start)} cells are free"
            )
        best = ascend(
            problem.evaluate,
            start,
            quasi_newton=self.quasi_newton,
            max_iterations=self.max_iterations,
            may_vanish=np.arange(len(start)) >= problem.coefficients.sum(),
        )
        if not best.converged:
            warn_not_converged("Try more iterations, other starting values or fewer free cells")
        series = labels.distinct_names(values.shape[1])
        free = flattened(problem.tables(problem.coefficients, problem.noise, series))
        estimated = [name for name, is_free in free.items() if is_free]

        def entries(x: Floats) -> Floats:
            found = flattened(problem.tables(*problem.cells(x), series))
            return np.array([found[name] for name in estimated])

        def find_std_errors() -> dict[str, float]:
            errors = delta_std_errors(problem.evaluate, best.point, entries)
            return dict(
                zip(estimated, np.where(best.converged, errors, np.nan).tolist(), strict=True)
            )

        system = problem.system(best.point.x)
        estimates = Estimates(
            model=self,
            params=dict(zip(estimated, entries(best.point.x).tolist(), strict=True)),
            estimated=tuple(estimated),
            n_shape=(len(estimated) - 1) // values.shape[1] ** 2,
            status=CONVERGED if best.converged else NOT_CONVERGED,
            layout=None,
            design=Design(),
            find_matrices=lambda: system,
            find_std_errors=find_std_errors,
            tables=problem.tables(*problem.cells(best.point.x), series),
            trace=tuple(best.trace),
        )
        return Fit(Progress.over(sample, estimates, best.point.loglik, count))


def _read_masks(model: SystemModel) -> tuple[Mask, Mask]:
    """Return the free cells of [phi, delta] and of omega."""
    matrices = model.ssf._matrices
    m, omega = matrices.n_states, matrices.omega
    states, series = slice(m), slice(m, None)
    coefficients = np.zeros((len(omega.constant), m + 1), bool)
    noise, is_noisy = np.zeros(omega.constant.shape, bool), np.diagonal(omega.constant) > 0
    blocks = {"T": coefficients[states, :m], "state_intercept": coefficients[states, m]}
    blocks |= {"Z": coefficients[series, :m], "obs_intercept": coefficients[series, m]}
    for name, block in (blocks | {"Q": noise[states, states], "H": noise[series, series]}).items():
        given = getattr(model, name)
        if name in "QH" and np.ndim(given) == 0 and given in ("diagonal", True):
            own = is_noisy[states if name == "Q" else series]
            given = np.diag(own) if given == "diagonal" else np.outer(own, own)
            if not own.any():
                raise ValueError(f"{name} is to be free, so it needs starting variances above 0")
        marks = np.full(2, np.nan) if isinstance(given, str) else as_floats(name, given)
        if marks.shape not in ((), block.shape) or not np.isin(marks, (0, 1)).all():
            words = 'True, False, "diagonal"' if name in "QH" else "True, False"
            raise ValueError(
                f"{name} must be {words} or a mask of shape {block.shape}; got {given!r}"
            )
        block[...] = marks

    rows = noise.any(axis=1)
    if not (coefficients.any() or rows.any()):
        raise ValueError('no cell is free; choose some, as in T=True or Q="diagonal"')
    if (noise != noise @ noise.T).any():
        raise ValueError("a mask for Q or H must mark whole square blocks on the diagonal")
    if (rows & ~is_noisy).any() or (omega.constant != 0)[rows][~noise[rows]].any():
        raise ValueError(
            "each free variance must start above 0, and its covariances must be free or 0"
        )
    anchors = ((matrices.phi.constant != 0) | matrices.phi.varies)[m:] & ~coefficients[m:, :m]
    adrift = (
        (np.diagonal(matrices.sigma) < 0) & coefficients[m:, :m].any(axis=0) & ~anchors.any(axis=0)
    )
    if adrift.any():
        raise ValueError(
            f"{matrices.state_names[adrift.argmax()]} starts diffuse and has no fixed loading, so "
            "the likelihood would rise without end as Z shrinks. Hold one of its loadings fixed, "
            "or give it a starting variance (P1, or sigma)"
        )
    varies = np.column_stack([matrices.phi.varies, matrices.delta.varies])
    if (varies & coefficients).any() or omega.varies.any():
        raise ValueError("free cells, and all of omega, must be the same at all times")
    return coefficients, noise


class FreeCells:
    """The coordinates are the free cells of B = [phi, delta], and then omega's root.

    The M step needs sums over time of products of u and (alpha, 1). The score has all but those of
    alpha with itself: ``E u u' = n Omega + 2 Omega dl/dOmega Omega``, ``E u alpha' = Omega
    dl/dPhi``.
    """

    def __init__(self, model: SystemModel, y: Floats) -> None:
        self.matrices, self.y = model.ssf._matrices, y
        self.coefficients, self.noise = vars(model)["_free"]
        self.B = np.column_stack([self.matrices.phi.constant, self.matrices.delta.constant])
        self.root = Root(np.tril(self.noise))

    def start(self) -> Floats:
        """Return the coordinates of the system as given."""
        omega = np.where(self.noise, self.matrices.omega.constant, np.eye(len(self.noise)))
        return np.append(self.B[self.coefficients], self.root.coordinates(omega))

    def cells(self, x: Floats) -> tuple[Floats, Floats]:
        """Return B and omega."""
        B, count = self.B.copy(), self.coefficients.sum()
        B[self.coefficients] = x[:count]
        return B, np.where(self.noise, self.root.cov(x[count:]), self.matrices.omega.constant)

    def system(self, x: Floats) -> Stacked:
        """Put the cells into the system."""
        B, omega = self.cells(x)
        parts = {
            name: replace(
                getattr(self.matrices, name), constant=frozen(np.array(values, order="C"))
            )
            for name, values in [("phi", B[:, :-1]), ("delta", B[:, -1]), ("omega", omega)]
        }
        return replace(self.matrices, **parts)

    def tables(self, B: Any, omega: Any, series: list[str]) -> dict[str, NamedMatrix]:
        """Label the blocks that have free cells."""
        m, states = self.matrices.n_states, list(self.matrices.state_names)
        found = {}
        for rows, names, (matrix, intercept, cov) in [
            (slice(m), states, ("T", "state_intercept", "state_cov")),
            (slice(m, None), series, ("Z", "obs_intercept", "obs_cov")),
        ]:
            if self.coefficients[rows, :m].any():
                found[matrix] = NamedMatrix(B[rows, :m], names, states)
            if self.coefficients[rows, m].any():
                found[intercept] = NamedMatrix(B[rows, m], names)
            if self.noise[rows].any():
                found[cov] = NamedMatrix(omega[rows, rows], names, names)
        return found

    def evaluate(self, x: Floats) -> Point:
        """Find the score; the states are smoothed only if a step asks for them."""
        system, y, free = self.system(x), self.y, self.coefficients
        plan, omega, n = system.plan(quiet=True, plain=True), system.omega.constant, len(y)
        wanted = ("omega", "phi", "delta") if free.any() else ("omega", "delta")
        score = system.plan(quiet=True, carry_all_noise=True).score(y, wanted, False)
        by_B = np.column_stack([score.get("phi", 0 * self.B[:, 1:]), score["delta"]])
        rows, columns = np.nonzero(free)

        def products() -> Floats:
            if not free.any():
                return np.zeros((len(self.B.T),) * 2)
            smoothed = plan.smooth(y, True)
            sums = smoothed["state"].sum(axis=0)
            if not np.isfinite(total := second_moments(smoothed).sum(axis=0)).all():
                raise ValueError("y does not identify the diffuse states; give them a variance")
            return np.block([[total, sums[:, None]], [sums, n]])

        def em_step() -> Floats:
            S, step, moves = products(), np.zeros(free.shape), np.diagonal(omega)[rows] > 0
            r, c = rows[moves], columns[moves]
            step[r, c] = _inverse(_inverse(omega)[np.ix_(r, r)] * S[np.ix_(c, c)]) @ by_B[r, c]
            across = step @ by_B.T @ omega
            squares = 2 * omega @ score["omega"] @ omega - across - across.T + step @ S @ step.T
            new = np.where(self.noise, omega + squares / n, np.eye(len(omega)))
            return np.append(x[: len(rows)] + step[free], self.root.coordinates(new))

        def information() -> list[Floats]:
            # A row is known no better than one step ahead, however small its own noise.
            found = plan.track(y, 0, n, ("predicted_state", "predicted_obs"), False)
            var = np.hstack([found["predicted_state_var"], found["predicted_obs_var"]])
            typical = np.quantile(var, 0.5, axis=0, method="lower")
            changes = np.diff(np.hstack([found["predicted_state"], found["predicted_obs"]]), axis=0)
            is_exact = np.diagonal(omega) == 0  # its own variance may be mere rounding error
            typical = np.maximum(typical, is_exact * np.median(changes**2, axis=0))
            typical = np.where((typical > 0) & (typical < np.inf), typical, 1)
            W, S = _inverse(omega + np.diag(1e-2 * typical)), products()
            of_B = W[np.ix_(rows, rows)] * S[np.ix_(columns, columns)]
            of_B += np.diag(np.diagonal(of_B) == 0)  # a state that is always 0
            return [of_B] * bool(len(rows)) + self.root.information(W, n)

        gradient = np.append(by_B[free], self.root.gradient(x[len(rows) :], score["omega"]))
        return Point(x, plan.loglik_and_count(y)[0], gradient, information, em_step)


def _inverse(matrix: Floats) -> Floats:
    """Return a generalised inverse of a covariance matrix, whatever the units."""
    sd = np.sqrt(np.diagonal(matrix))
    scale = np.outer(*[np.where(sd > 0, sd, 1)] * 2)
    return np.asarray(np.linalg.pinv(matrix / scale, 1e-13, True) / scale) if len(sd) else matrix
