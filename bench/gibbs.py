"""The time of a Gibbs sampler written with pyssf.ox, which checks its matrices at every call."""

import timeit
from pathlib import Path

import numpy as np

from pyssf.ox import *

mYt = loadmat(Path(__file__).parents[1] / "examples/data/nile.mat").T


def sample():
    mPhi, mOmega, mSigma = GetSsfStsm([[CMP_LEVEL, 40], [CMP_IRREG, 120]])
    generator = np.random.default_rng(0)
    for _ in range(2000):
        mD = SsfCondDens(DS_SIM, mYt, mPhi, mOmega, mSigma)
        mOmega = np.diag((5000 + (mD**2).sum(axis=1)) / generator.chisquare(105, 2))


if __name__ == "__main__":
    seconds = min(timeit.repeat(sample, number=1, repeat=5))
    print(f"A Gibbs sampler of 2,000 SsfCondDens calls on the Nile series takes {seconds:.2f} s.")
