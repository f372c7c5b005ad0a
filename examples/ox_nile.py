"""In SsfPack's style: estimate a local level with the analytic score, then smooth and forecast."""

from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from pyssf.ox import *

mYt = loadmat(Path(__file__).parent / "data/nile.mat").T
cT = mYt.shape[1]


def model(vP):
    return GetSsfStsm([[CMP_LEVEL, np.exp(vP[0])], [CMP_IRREG, np.exp(vP[1])]])


def minus_loglik(vP):
    mPhi, mOmega, mSigma = model(vP)
    dLik, _, mSco = SsfLikScoEx(mYt, mPhi, mOmega, mSigma)
    return -dLik / cT, -np.diag(mOmega) * np.diag(mSco) / cT


best = minimize(minus_loglik, np.log([100, 100]), jac=True, method="BFGS", tol=1e-7)
mPhi, mOmega, mSigma = model(best.x)
print("converged" if best.success else "not converged", f"at {-best.fun * cT:.4f}")
print("variances", np.diag(mOmega).round())

_, mDist = SsfMomentEstEx(DS_SMO, mYt, mPhi, mOmega, mSigma)
vAux = mDist[0, :-1] / np.sqrt(mDist[2, :-1])
print(f"the largest level residual, {vAux.min():.2f}, follows {1871 + vAux.argmin()}")

mState, _ = SsfMomentEstEx(ST_PRED, mYt, mPhi, mOmega, mSigma)
mFor = SsfForecast(np.zeros((1, 3)), mPhi, mOmega, mState)
print("forecasts", mFor[1].round(1), "+-", np.sqrt(mFor[3] + mOmega[1, 1]).round(1))
