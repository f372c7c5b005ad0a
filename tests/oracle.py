"""The dense joint Gaussian of all states, disturbances and observations.

No recursion and no diffuse algebra: every variable is written as a linear function of the first
state and the disturbances, a diffuse state gets the variance 1e120, and the textbook formula for a
conditional distribution is evaluated with 300 digits.
"""

import decimal
from decimal import Decimal

import numpy as np

decimal.getcontext().prec = 300
KAPPA, DIFFUSE, ZERO = Decimal("1e120"), Decimal("1e60"), Decimal("1e-100")
exact = np.frompyfunc(lambda x: Decimal(float(x)), 1, 1)


class Oracle:
    def __init__(self, ssf, y, steps=0):
        y = np.asarray(y, float).reshape(len(y), -1)
        (n, N), m = y.shape, len(ssf.state_names)
        k = m + N

        def at(matrix, t, ndim):
            return exact(matrix[t] if matrix.ndim > ndim else matrix)

        # A variable is (mean, loadings on w), for w = (alpha[0], u[0], u[1], ...).
        P = exact(ssf.sigma[:m])
        P[np.diag(np.diagonal(ssf.sigma) < 0)] = KAPPA
        self.blocks = [P] + [at(ssf.omega, t, 2) for t in range(n + steps)]
        eye = exact(np.eye(m + k * (n + steps)))
        mean, loadings = exact(ssf.sigma[m]), eye[:m]
        self.variables = {"state": [], "signal": [], "obs": [], "disturbance": []}
        for t in range(n + steps):
            phi, u = at(ssf.phi, t, 2), eye[m + k * t : m + k * (t + 1)]
            moved_mean, moved = at(ssf.delta, t, 1) + phi @ mean, phi @ loadings
            self.variables["state"].append((mean, loadings))
            self.variables["signal"].append((moved_mean[m:], moved[m:]))
            self.variables["obs"].append((moved_mean[m:], moved[m:] + u[m:]))
            self.variables["disturbance"].append((exact(np.zeros(k)), u))
            mean, loadings = moved_mean[:m], moved[:m] + u[:m]

        # Gram-Schmidt on the observations: each becomes e, with variance 1, and Cov(w, e).
        self.times, self.F, e, directions, duals = [], [], [], [], []
        self.loglik, self.n_diffuse, self.sum_squares = 0.0, 0, 0.0
        for t, i in zip(*np.nonzero(~np.isnan(y)), strict=True):
            mean, loadings = self.variables["obs"][t]
            v, row = Decimal(y[t, i]) - mean[i], loadings[i]
            for earlier, direction, dual in zip(e, directions, duals, strict=True):
                weight = loadings[i] @ dual
                v, row = v - weight * earlier, row - weight * direction
            dual = self.times_cov(row)
            F = row @ dual
            if F < ZERO:
                continue
            self.times.append(t)
            self.F.append(float(F))
            e.append(v / F.sqrt())
            directions.append(row / F.sqrt())
            duals.append(dual / F.sqrt())
            self.n_diffuse += F > DIFFUSE
            self.sum_squares += float(v * v / F)
            self.loglik -= (
                np.log(float(F / KAPPA)) if F > DIFFUSE else np.log(2 * np.pi * float(F))
            ) / 2
        self.loglik -= self.sum_squares / 2
        self.e, self.duals = np.array(e, object), np.array(duals, object).reshape(-1, len(eye))
        self.n = n

    def times_cov(self, rows):
        edges = np.cumsum([0] + [len(block) for block in self.blocks])
        parts = [rows[..., a:b] @ S for a, b, S in zip(edges, edges[1:], self.blocks, strict=False)]
        return np.concatenate(parts, axis=-1)

    def conditional(self, mean, loadings, before):
        """Mean and covariance given y[:before]; what is diffuse has variance inf."""
        known = np.searchsorted(self.times, before)
        used = (loadings != 0).any(axis=0)  # the other columns only cost time
        explained = loadings[:, used] @ self.duals[:known, used].T
        prior = self.times_cov(loadings)[:, used] @ loadings[:, used].T
        cov = (prior - explained @ explained.T).astype(float)
        diffuse = np.diagonal(cov) > DIFFUSE
        cov[diffuse, :] = cov[:, diffuse] = np.nan
        cov[diffuse, diffuse] = np.inf
        return (mean + explained @ self.e[:known]).astype(float), cov

    def moments(self, name, given, times=None):
        """Means and covariances of a variable over time; `given` maps t to the rows of y known."""
        times = range(self.n) if times is None else times
        pairs = [self.conditional(*self.variables[name][t], given(t)) for t in times]
        return np.array([pair[0] for pair in pairs]), np.array([pair[1] for pair in pairs])

    def smoothed_path(self, name):
        """The joint mean and covariance of a variable at all times, given all of y."""
        means, loadings = zip(*self.variables[name][: self.n], strict=True)
        return self.conditional(np.concatenate(means), np.vstack(loadings), self.n)
