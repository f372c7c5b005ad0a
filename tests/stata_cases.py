"""The VAR and factor models for which statsmodels' tests keep Stata's results.

Each case is a model, y, x and the values to hold.
"""

import json
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag

from pyssf import DynamicFactor, Ssf, SystemModel, Var

STATA = json.loads((Path(__file__).parent / "reference/stata.json").read_text())
Y = np.diff(np.log([STATA[name] for name in ("investment", "income", "consumption")])).T
FACTORIES = np.diff(np.float32([STATA["log_capacity_use"], STATA["log_hours"]])).T.astype(float)
TIME = np.arange(75.0)[:, None] + 2
ONE, TREND = np.ones((75, 1)), np.column_stack([np.ones(75), TIME])
NO_MEAN = {"mean": 0}
VARIANCES, LOADINGS = np.diag(Y.var(axis=0) / 2), Y.std(axis=0)[:, None] / 2
FREE, HELD = np.ones((3, 3), bool), np.zeros((3, 3), bool)


def stationary(Z, H, T, Q, /, **cells):
    return SystemModel(Ssf.from_matrices(Z, H, T, Q=Q, P1=np.eye(len(T))), stationary=True, **cells)


def factor_beside(T, Q, free_T, free_Q):
    """One AR(1) factor, and noise that has its own states."""
    loadings = np.hstack([LOADINGS, np.eye(3, len(T))])
    return stationary(
        loadings,
        np.zeros((3, 3)),
        block_diag(0.2, T),
        block_diag(1, Q),
        Z=np.arange(1 + len(T)) == np.zeros((3, 1)),
        T=block_diag(True, free_T),
        Q=block_diag(False, free_Q),
    )


# A diffuse first state conditions on the first values. x[t] moves alpha[t+1], so it runs one ahead.
CONDITIONAL = SystemModel(
    Ssf.from_matrices(np.eye(3), np.zeros((3, 3)), np.zeros((3, 3)), Q=VARIANCES),
    T=True,
    Q=True,
    state_regression=True,
    obs_regression=False,
)


def varma(*rows):
    """The states are y1, y2 and the last shock to y1; four cells of Q hold its variance."""
    names = [["v1", None, "v1"], [None, "v2", None], ["v1", None, "v1"]]
    Q = np.where(np.equal(names, None), 0, FACTORIES.var())
    return stationary(
        np.eye(2, 3), np.zeros((2, 2)), 0.1 * np.array(rows), Q, T=np.array(rows, bool), Q=names
    )


AR2 = np.eye(6, k=-3)
SCALAR = np.where(np.eye(3), "h", None)
CASES = {
    "var1": (Var(1, mean=False), Y, None, None),
    "var1_diag": (Var(1, mean=False, cov="diagonal"), Y, None, None),
    "var1_obs_intercept": (Var(1, cov="diagonal"), Y, None, None),
    "var1_exog": (CONDITIONAL, Y, TIME + 1, None),
    "var1_exog2": (CONDITIONAL, Y, TREND + np.array([0, 1]), None),
    "var2": (Var(2, mean=False), Y[:, :2], None, None),
    "varma11": (varma([1, 0, 1], [1, 1, 0], [0, 0, 0]), FACTORIES, None, None),
    "vma1": (varma([0, 0, 1], [0, 0, 0], [0, 0, 0]), FACTORIES, None, None),
    "dfm": (DynamicFactor(1, 2), Y, None, NO_MEAN),
    "dfm2": (DynamicFactor(2), Y, None, NO_MEAN),
    "dfm_exog1": (DynamicFactor(1), Y, ONE, NO_MEAN),
    "dfm_exog2": (DynamicFactor(1), Y, TIME, None),
    "dfm_gen": (factor_beside(np.zeros((3, 3)), VARIANCES, FREE, FREE), Y, None, None),
    "dfm_ar2": (
        factor_beside(
            AR2,
            block_diag(VARIANCES, HELD),
            np.block([[np.eye(3), np.eye(3)], [HELD, HELD]]),
            block_diag(np.eye(3), HELD),
        ),
        Y,
        None,
        None,
    ),
    "dfm_scalar": (
        stationary(LOADINGS, VARIANCES, [[0.2]], 1, Z=True, T=True, H=SCALAR),
        Y,
        ONE,
        None,
    ),
    "sfm": (DynamicFactor(1), Y, None, NO_MEAN | {"ar1": 0}),
    "sur": (Var(1), Y, TIME, {"ar1": 0}),
    "sur_auto": (Var(1, cov="diagonal"), Y[:, :2], TIME, None),
}
