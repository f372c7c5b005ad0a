"""Numbers printed by SsfPack programs, to their printed digits.

P is Koopman, Shephard and Doornik's paper on SsfPack 2.2, by listing. T is Tsay's Analysis of
Financial Time Series, chapter 11. CK are the programs for Commandeur and Koopman (2007).
"""

from decimal import Decimal

import numpy as np
import pytest
from scipy.optimize import minimize
from support import AIR, NILE, SEATBELTS, UK

from pyssf.ox import *


def assert_printed(got, printed):
    for value, word in zip(np.ravel(got), printed.split(), strict=True):
        assert abs(value - float(word)) <= 0.5 * 10.0 ** Decimal(word).as_tuple().exponent, word


def floats(text):
    return np.array(text.split(), float)


def test_builders():
    """P, listings 2 and 4; T, section 11.3.2."""
    table = [
        [CMP_IRREG, 1, 0, 0],
        [CMP_LEVEL, 0.5, 0, 0],
        [CMP_SEAS_DUMMY, 0.2, 3, 0],
        [CMP_SLOPE, 0.1, 0, 0],
    ]
    mPhi, mOmega, mSigma = GetSsfStsm(table)
    assert mPhi.tolist() == [[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, -1, -1], [0, 0, 1, 0], [1, 0, 1, 0]]
    np.testing.assert_allclose(mOmega, np.diag([0.25, 0.01, 0.04, 0, 1]))
    np.testing.assert_array_equal(mSigma, -np.eye(5, 4))
    assert_printed(
        GetSsfSpline(0.2, [1, 2, 4, 3, 5, 3, 3, 2])[5][:, 2], "4.0000 0.8000 1.6000 4.2667"
    )
    _, mOmega, mSigma = GetSsfArma([1.2, -0.35], -0.25, 1.1)
    assert_printed(mOmega[:2, :2], "1.210000 -0.302500 -0.302500 0.075625")
    assert_printed(mSigma[:2], "4.060709 -1.4874057 -1.4874057 0.5730618")
    # P's listing 1 prints a matrix that does not solve its own equation; this one does.
    assert_printed(
        GetSsfArma([0.6, 0.2], [-0.2], 0.9**0.5)[2][:2], "1.585714 0.012857 0.012857 0.099429"
    )


@pytest.mark.parametrize("factor", [1e5, 1e7])
def test_filter_smoother_and_simulation_smoother(factor):
    """P, listings 5 to 8."""
    mYt = floats(
        """2.503317 0.326556 2.165087 1.886154 3.145632 0.776275 1.682106 2.445506 2.647840
        -0.414520 1.059995 -1.794110 -0.377527 0.805265 1.732694 0.025630 1.453352 2.279698
        4.196316 4.679825"""
    )
    mPi = floats(
        """-0.835860 1.262177 0.026610 -0.607958 -0.005909 1.123780 -1.328150 -1.404678 -1.752104
        -0.596189 1.406661 0.655995 1.167472 -0.008701 0.475242 1.238456 0.901520 0.536477
        0.198202 -0.402314"""
    )
    mPhi, mOmega, mGamma = [[1, 1], [0, 1], [1, 0]], np.diag([0, 0.1, 1]), np.diag([0, 1, 0])
    before = set_kappa_factor(factor)
    try:
        mKF = KalmanFil(mYt, mPhi, mOmega)
        mKS = KalmanSmo(mKF, mPhi, mOmega)
        smoothed = SsfRecursion(np.hstack([mKS[:3, :1], mOmega @ mKS[:3, 1:]]), mPhi, mOmega)
        mWgt = SimSmoWgt(mGamma, mKF, mPhi, mOmega)
        mD = SimSmoDraw(mGamma, mPi, mWgt, mKF, mPhi, mOmega)
        drawn = SsfRecursion(mD, mPhi, mOmega)
    finally:
        set_kappa_factor(before)
    assert_printed(mKF[:, 9], "-3.0347 0.76491 0.21161 0.44669")
    assert_printed(mKS[:, 10], "-0.64966 1.3099 -1.1358 0.60208 2.0578 0.79365")
    assert_printed(smoothed[:, 10], "0.31542 -0.27487 -0.41452")
    assert_printed(mWgt[:, 9], "-0.40350 1.5248 -0.014001 0.24905")
    assert_printed(mD[:, 10], "0.00000 -0.25514 0.00000")
    assert_printed(drawn[:, 10], "1.1744 -0.78113 1.7004")


def test_nile():
    """P, listings 12 and 17."""
    dLik, dVar = SsfLik(NILE, [1, 1], np.diag([1469.2, 15098]))
    assert_printed(dLik, "-633.465")
    assert dVar == pytest.approx(1.00002, abs=2e-5)  # the variances are rounded
    assert_printed(SsfLikEx(NILE, [1, 1], np.diag([1469.2, 15098]))[0], "-632.546")
    assert_printed(SsfLikSco(NILE, [1, 1], np.diag([0, 28351.5675]))[2][0, 0], "0.832334")
    assert_printed(SsfLikScoEx(NILE, [1, 1], np.diag([0, 28351.5675]))[2][0, 0], "0.832337")


def test_airline():
    """P, listings 9 and 10."""
    mYt = np.diff(AIR[12:] - AIR[:-12])

    def vMa(theta, seasonal):
        return np.r_[theta, np.zeros(10), seasonal, theta * seasonal]

    assert_printed(
        SsfLikConc(mYt, *GetSsfArma(None, vMa(-0.40182, -0.55694), 1)), "244.69649 0.0013481"
    )
    assert_printed(SsfLikConc(mYt, *GetSsfArma([], vMa(0.5, 0.5), 1))[0] / 131, "1.079789")
    in_levels = GetSsfSarima([1, 1, 12], None, vMa(-0.40182, -0.55694), 1)
    assert_printed(SsfLikConcEx(AIR, *in_levels), "244.69649 0.0013481")


NORWAY = floats(
    """560 533 490 511 509 539 471 442 434 437 362 338 401 409 407 402 452 398 378 381 332 323 325
    281 283 305 255 303 352 304 341 275 312 280"""
)


@pytest.mark.parametrize(
    ("y", "level", "irregular", "more", "printed"),
    [
        (UK, 0, 0.0293526, [], "0.3297597"),
        (UK, 0.0118661, 0.00222147, [], "0.6451960"),
        (UK, 0, 0.022998, [[CMP_SLOPE, 0, 0]], "0.4140728"),
        (UK, 0, 0.0175885, [[CMP_SEAS_TRIG, 0, 12]], "0.4174873"),
        (UK, 0, 0.0222426, None, "0.4573681"),
        (np.log(NORWAY), 0.00470302, 0.00326819, [], "0.8468622"),
    ],
    ids=["fixed level", "local level", "slope", "seasonal", "law", "Norway"],
)
def test_exact_likelihoods(y, level, irregular, more, printed):
    """CK."""
    model = GetSsfStsm([[CMP_LEVEL, level**0.5, 0], [CMP_IRREG, irregular**0.5, 0], *(more or [])])
    if more is None:
        *model, mJ_Phi = AddSsfReg(SEATBELTS["law"], *model, None)
        model += [None, mJ_Phi, None, None, SEATBELTS["law"]]
    assert_printed(SsfLikEx(y, *model)[0] / len(y), printed)


# Quarterly earnings per share of Johnson & Johnson, 1960 to 1980: Shumway and Stoffer (2000), as in
# R's datasets.
EARNINGS = floats(
    """0.71 0.63 0.85 0.44 0.61 0.69 0.92 0.55 0.72 0.77 0.92 0.6 0.83 0.8 1.0 0.77 0.92 1.0 1.24
    1.0 1.16 1.3 1.45 1.25 1.26 1.38 1.86 1.56 1.53 1.59 1.83 1.86 1.53 2.07 2.34 2.25
    2.16 2.43 2.7 2.25 2.79 3.42 3.69 3.6 3.6 4.32 4.32 4.05 4.86 5.04 5.04 4.41 5.58 5.85
    6.57 5.31 6.03 6.39 6.93 5.85 6.93 7.74 7.83 6.12 7.74 8.91 8.28 6.84 9.54 10.26 9.54
    8.73 11.88 12.06 12.15 8.91 14.04 12.96 14.85 9.99 16.2 14.67 16.02 11.61"""
)


def test_johnson_and_johnson():
    """T, example 11.3. Its estimates are only where an optimiser stopped."""

    def model(sd):
        return GetSsfStsm(
            [[CMP_LEVEL, sd[0], 0], [CMP_SEAS_DUMMY, sd[1], 4], [CMP_IRREG, sd[2], 0]]
        )

    y, printed = np.log(EARNINGS), [0.07269655, 0.02931691, 2.044516e-6]
    options = {"xatol": 1e-9, "fatol": 1e-12}
    best = minimize(
        lambda sd: -SsfLik(y, *model(sd))[0], [0.1] * 3, method="Nelder-Mead", options=options
    )
    assert abs(best.x) == pytest.approx(printed, abs=3e-6)
    mEst = SsfMomentEst(ST_SMO, y, *model(printed))[1]
    assert_printed((mEst[0] + 2 * np.sqrt(mEst[5])).max(), "2.795702")
