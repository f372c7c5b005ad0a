"""What Ox programs do with the builders and with files."""

import numpy as np
import pytest
from support import NILE, UK

import pyssf
from pyssf.ox import *

X = np.sin(np.arange(2 * len(UK)) ** 2).reshape(2, -1)
LEVEL = [[CMP_LEVEL, 0.03], [CMP_IRREG, 0.06]]


def test_structural_components_in_their_order():
    table = [
        [CMP_CYC_1, 0.02, 0.3, 0.9],
        [CMP_IRREG, 0.05, 0, 0],
        [CMP_CYC_0, 0.01, 2 * np.pi / 9, 0.5],
        [CMP_SEAS_TRIG, 0.003, 12, 0],
        [CMP_TREND, 0.001, 3, 0],
    ]
    want = (
        pyssf.ssf_smooth_trend(0.001**2, 0.05**2, order=3)
        + pyssf.ssf_seasonal(12, 0.003**2, "trigonometric")
        + pyssf.ssf_cycle(9, 0.5, 0.01**2 * 0.75)
        + pyssf.ssf_cycle(2 * np.pi / 0.3, 0.9, 0.02**2 * 0.19)
    )
    for got, matrix in zip(GetSsfStsm(table), (want.phi, want.omega, want.sigma), strict=True):
        np.testing.assert_allclose(got, matrix, atol=1e-15)
        assert type(got) is np.ndarray
        assert got.flags.writeable


@pytest.mark.filterwarnings("ignore::pyssf.PrecisionWarning")  # about the first variances
def test_harrison_stevens_has_all_its_effects():
    model = GetSsfStsm([[CMP_LEVEL, 0.03, 0], [CMP_IRREG, 0.06, 0], [CMP_SEAS_HS, 0.01, 4]])
    np.testing.assert_array_equal(model[0][1:5, 1:5], np.roll(np.eye(4), 1, axis=1))
    np.testing.assert_allclose(model[1][1:5, 1:5], 1e-4 * (4 * np.eye(4) - 1) / 3)
    same = pyssf.ssf_local_level(9e-4, 36e-4) + pyssf.ssf_seasonal(4, 1e-4, "harrison_stevens")
    np.testing.assert_allclose(
        SsfCondDensEx(ST_SMO, UK, *model)[:4].T, same.smooth(UK).state, atol=1e-7
    )


def test_regression_is_least_squares_and_comes_first():
    mPhi, mOmega, mSigma, mJ_Phi = GetSsfReg(X)
    assert (mPhi.tolist(), mJ_Phi[-1].tolist()) == ([[1, 0], [0, 1], [0, 0]], [0, 1])
    mState = SsfMomentEstEx(ST_PRED, UK, mPhi, mOmega, mSigma, None, mJ_Phi, None, None, X)[0]
    np.testing.assert_allclose(
        mState, np.vstack([np.linalg.inv(X @ X.T), np.linalg.lstsq(X.T, UK, None)[0]])
    )
    mPhi, mOmega, mSigma, mJ_Phi = AddSsfReg(X, *GetSsfArma(0.5, 0.2, 0.1), [])
    want = pyssf.ssf_regression(X.T) + pyssf.ssf_arma(0.5, 0.2, 0.01)
    got = SsfCondDensEx(ST_SMO, UK, mPhi, mOmega, mSigma, [], mJ_Phi, [], [], X)
    np.testing.assert_allclose(got[:4].T, want.smooth(UK).state, atol=1e-12)


def test_spline():
    gaps = np.arange(len(UK)) % 4.0
    mPhi, mOmega, mSigma, mJ_Phi, mJ_Omega, mXt = GetSsfSpline(0.2, gaps)
    np.testing.assert_allclose(mXt, [gaps, 0.2 * gaps, 0.1 * gaps**2, 0.2 * gaps**3 / 3])
    np.testing.assert_allclose(mOmega, [[0.2 / 3, 0.1, 0], [0.1, 0.2, 0], [0, 0, 1]])
    want = pyssf.ssf_spline(np.append(0, gaps[:-1].cumsum()), 0.2).loglik(UK)
    assert SsfLikEx(UK, mPhi, mOmega, mSigma, None, mJ_Phi, mJ_Omega, None, mXt)[
        0
    ] == pytest.approx(want)
    *even, mJ_Phi, mJ_Omega, mXt = GetSsfSpline(0.2, None)
    want = pyssf.ssf_spline(np.arange(len(UK)), 0.2).loglik(UK)
    assert SsfLikEx(UK, *even, None, mJ_Phi, mJ_Omega, None, mXt)[0] == pytest.approx(want)


def test_combining_keeps_cross_blocks_and_the_first_noise():
    A, B = np.array([[1, 2], [2, 9]]), np.array([[3, 4, 5], [4, 6, 7], [5, 7, 99]])
    assert SsfCombineSym(A, 1, B, 0).tolist() == [
        [1, 0, 0, 2],
        [0, 3, 4, 5],
        [0, 4, 6, 7],
        [2, 5, 7, 9],
    ]
    assert SsfCombine([1, 2], B[:, :2], -1).tolist() == [
        [1, -1, -1],
        [-1, 3, 4],
        [-1, 4, 6],
        [2, 5, 7],
    ]


def test_kronecker_products_and_overwritten_noise():
    mPhi, mOmega, mSigma = GetSsfStsm(LEVEL)
    mOmega = np.kron(mOmega, np.eye(2))
    mOmega[0, 1] = mOmega[1, 0] = 5e-4
    mOmega[2, 3] = mOmega[3, 2] = 1e-3
    mSigma = np.vstack([np.kron(mSigma[:1], np.eye(2)), np.zeros(2)])
    mYt, mPhi = np.vstack([UK, UK[::-1]]), np.kron(mPhi, np.eye(2))
    assert SsfLikEx(mYt, mPhi, mOmega, mSigma)[0] == pytest.approx(
        pyssf.Ssf(mPhi, mOmega).loglik(mYt.T), rel=1e-13
    )


def test_an_index_matrix_with_an_empty_partner():
    mPhi, mOmega, mSigma = GetSsfStsm(LEVEL)
    for mJ_Delta in ([-1, 1], [[-1], [1]]):
        got = SsfLik(UK + X[1], mPhi, mOmega, mSigma, np.empty((0, 0)), None, None, mJ_Delta, X)
        assert got == pytest.approx(SsfLik(UK[None], mPhi, mOmega))


def test_a_recursion_takes_any_root_and_does_not_check_stationarity():
    mPhi, mOmega, mSigma = GetSsfArma([0.5, 0.2], None, 1)
    root = np.vstack([np.linalg.cholesky(mSigma[:2]), [1, 2]])
    path = SsfRecursion([[1, 0.5], [-1, 0], [7, 0.25]], mPhi, mOmega, root)
    first = root[2] + root[:2] @ [1, -1]
    np.testing.assert_allclose(path.T, [[*first, 0], mPhi @ first + [0.5, 0, 0.25]])
    assert GetSsfArma(2, None, 3)[2].tolist() == [[pytest.approx(-3)], [0]]
    assert GetSsfArma(1, None, 3)[2].tolist() == [[-1], [0]]


def test_warnings_can_be_switched_off(capsys):
    model = GetSsfStsm([[CMP_LEVEL, 1, 0], [CMP_SEAS_DUMMY, 1, 4]])
    with pytest.warns(pyssf.IdentificationWarning):
        SsfCondDensEx(ST_SMO, UK[:2], *model)
    SsfWarning(False)
    try:
        SsfCondDensEx(ST_SMO, UK[:2], *model)
    finally:
        SsfWarning(True)
    SsfAbout()
    assert f"SsfPack {SsfVersion()}, independent" in capsys.readouterr().out


I2 = np.eye(2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SsfLik(NILE[:, None], [1, 1], I2), r"mYt has shape \(100, 1\).*try mYt.T"),
        (lambda: SsfLik(NILE, [1, 1], np.eye(3)), r"mOmega has shape \(3, 3\); expected \(2, 2\)$"),
        (lambda: SsfLik(NILE, [1, 1], -I2), r"mOmega\[0, 0\] is -1"),
        (lambda: SsfLik(NILE, *GetSsfArma(2, None, 3)), r"mSigma\[0, 0\] is -3"),
        (lambda: SsfLik(NILE, [1, 1], I2, None, None, [-1, 2], None, None, X), "2 rows of mXt"),
        (
            lambda: SsfLik(NILE, [1, 1], I2, None, None, [-1, 0], None, None, X[:, :9]),
            "only 9 columns",
        ),
        (lambda: SsfLik(NILE[:1], [1, 1], I2), "no prediction errors"),
        (lambda: SsfMomentEst(ST_SIM, NILE, [1, 1], I2), "iSel must be one of ST_PRED"),
        (lambda: KalmanSmo(NILE, [1, 1], I2), r"mKF has shape \(1, 100\); expected \(3, n\)"),
        (lambda: SimSmoWgt(I2, np.ones((3, 9)), [1, 1], I2), "1 to 1 ones"),
        (lambda: SimSmoWgt([1, 0], np.ones((3, 9)), [1, 1], np.diag([0, 1])), "singular"),
        (lambda: GetSsfStsm([[CMP_LEVEL, 1], [CMP_LEVEL, 2]]), "given twice"),
        (lambda: GetSsfStsm([CMP_IRREG, 1]), "besides the irregular"),
        (lambda: GetSsfSarima([1, 12, 1], None, None, 1), "period last"),
        (lambda: SsfCombine([1, 1], [1, 1, 1], 0), "as many rows"),
    ],
)
def test_errors_speak_of_the_ox_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_components_that_no_source_defines_are_refused():
    with pytest.raises(NotImplementedError, match="CMP_AR1"):
        GetSsfStsm([[CMP_AR1, 1, 0.5]])


TEXT = """2 3 // Ålesund; 1 2 /* not opened
/* a comment
   of 2 lines */ 1.5 -2e1 .   the rest 9 9
; 7
M .NaN/*x*/-.Inf
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_loadmat(encoding, line_end, tmp_path):
    (tmp_path / "a.mat").write_bytes((TEXT.replace("\n", line_end) + "\x1a").encode(encoding))
    np.testing.assert_array_equal(
        loadmat(tmp_path / "a.mat"), [[1.5, -20, np.nan], [np.nan, np.nan, -np.inf]]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "must begin with"),
        ("1.5 2 3 4 5", "must begin with"),
        ("1e9 1e9 1", "but holds 1"),
        ("1 2\n1,5 2,5", "decimal points"),
        ("MATLAB 5.0 MAT-file", "scipy.io.loadmat"),
    ],
)
def test_bad_mat_files(text, message, tmp_path):
    (tmp_path / "a.mat").write_text(text)
    with pytest.raises(ValueError, match=message):
        loadmat(tmp_path / "a.mat")


def test_surplus_values_are_reported(tmp_path):
    (tmp_path / "a.mat").write_text("1 2 1D1 #N/A 3")
    with pytest.warns(UserWarning, match="holds 3"):
        np.testing.assert_array_equal(loadmat(tmp_path / "a.mat"), [[10, np.nan]])


def test_one_by_one_matrices_serve_as_numbers():
    nested = GetSsfStsm([[CMP_LEVEL, np.array([[0.03]])], [CMP_IRREG, 0.06]])
    assert np.array_equal(nested[1], GetSsfStsm(LEVEL)[1])


def test_errors_about_varying_cells_use_the_positions_of_ox():
    start, mXt = [*GetSsfStsm(LEVEL), None, None], np.ones((2, len(UK)))
    with pytest.raises(ValueError, match=r"mJ_Omega must be symmetric, but \[0, 1\] varies"):
        SsfLik(UK, *start, [[0, 1], [-1, -1]], None, mXt)
    mXt[1, 3] = np.nan
    with pytest.raises(ValueError, match=r"mXt\[1, 3\] is nan"):
        SsfLik(UK, *start, [[0, -1], [-1, 1]], None, mXt)
