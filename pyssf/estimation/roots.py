"""A covariance matrix as ``L L'``, where some entries of L are the coordinates of a search."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pyssf.inputs.numbers import Floats


@dataclass(frozen=True, eq=False)
class Root:
    """`free` (N, rank) marks the entries, which are taken column by column."""

    free: NDArray[np.bool_]

    @classmethod
    def lower(cls, size: int, rank: int | None = None) -> "Root":
        """Allow any covariance matrix of at most this rank."""
        return cls(np.tri(size, rank, dtype=bool))

    @property
    def count(self) -> int:
        """The number of coordinates."""
        return int(self.free.sum())

    def factor(self, x: Floats) -> Floats:
        """Return L."""
        L = np.zeros(self.free.shape)
        L.T[self.free.T] = x
        return L

    def cov(self, x: Floats) -> Floats:
        """Return L L'."""
        L = self.factor(x)
        return L @ L.T

    def coordinates(self, cov: Floats) -> Floats:
        """Invert `cov`, keeping the largest principal components if the rank is low."""
        allowed, rank = (self.free @ self.free.T), self.free.shape[1]
        sd = np.sqrt(np.diagonal(cov).clip(0))
        size = np.where(sd > 0, sd, 1)
        correlations = np.where(allowed, cov, 0) / np.outer(size, size)
        values, vectors = np.linalg.eigh(correlations)
        if rank == len(cov):  # Cholesky keeps the zeros between blocks
            ridge = max(1e-12 - values[0], 0)
            L = np.linalg.cholesky(correlations + ridge * np.eye(rank))
        else:
            L = np.transpose(np.linalg.qr((vectors * np.sqrt(values.clip(0)))[:, -rank:].T).R)
        return np.asarray((sd[:, None] * L).T[self.free.T])

    def gradient(self, x: Floats, by_cov: Floats) -> Floats:
        """Turn a symmetric derivative by the covariance into one by the coordinates."""
        return np.asarray((2 * by_cov @ self.factor(x)).T[self.free.T])

    def information(self, precision: Floats, count: float) -> list[Floats]:
        """Return the rough information in `count` observed vectors: a block for each column."""
        return [count * precision[np.ix_(rows, rows)] for rows in self.free.T if rows.any()]
