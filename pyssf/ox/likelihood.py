"""SsfPack's likelihoods. `ssf` is mPhi, mOmega and up to six more matrices, in SsfPack's order."""

import math

from numpy.typing import ArrayLike

from pyssf.inputs.numbers import Floats
from pyssf.ox.model import OxMatrices, OxModel, read_model
from pyssf.ox.outputs import returning

LOG_2PI = math.log(2 * math.pi)


def _likelihood(
    model: OxModel, mYt: ArrayLike, exact: bool, concentrated: bool = False
) -> tuple[float, float]:
    log_det, squares, count = model.plan().sums(model.data(mYt))
    df = count
    if not exact:
        log_det, df = log_det - model.n_marks * math.log(model.kappa), count - model.n_marks
    if df <= 0 or (concentrated and squares == 0):
        raise ValueError("mYt has no prediction errors beyond those of the diffuse start")
    scale = squares / df
    misfit = df * (math.log(scale) + 1) if concentrated else squares
    return -(count * LOG_2PI + log_det + misfit) / 2, scale


def _with_score(mYt: ArrayLike, ssf: OxMatrices, exact: bool) -> tuple[float, float, Floats]:
    model = read_model(ssf, exact)
    score = model.matrices.plan(carry_all_noise=True, quiet=True).score(
        model.data(mYt), ("omega",), False
    )
    return *_likelihood(model, mYt, exact), 2 * score["omega"]


@returning("dLik, dVar", at=0)
def SsfLik(mYt: ArrayLike, *ssf: ArrayLike | None) -> tuple[float, float]:
    """Return ``dLik, dVar``, with a big kappa and ``log(2 pi)`` for every observation."""
    return _likelihood(read_model(ssf, False), mYt, False)


@returning("dLik, dVar", at=0)
def SsfLikEx(mYt: ArrayLike, *ssf: ArrayLike | None) -> tuple[float, float]:
    """Return ``dLik, dVar``, exactly diffuse and without ``log(2 pi)`` for the diffuse part."""
    return _likelihood(read_model(ssf, True), mYt, True)


@returning("dLik, dVar", at=0)
def SsfLikConc(mYt: ArrayLike, *ssf: ArrayLike | None) -> tuple[float, float]:
    """Return ``dLik, dVar``: `SsfLik` at its best scale, and that scale."""
    return _likelihood(read_model(ssf, False), mYt, False, True)


@returning("dLik, dVar", at=0)
def SsfLikConcEx(mYt: ArrayLike, *ssf: ArrayLike | None) -> tuple[float, float]:
    """Return ``dLik, dVar``: `SsfLikEx` at its best scale, and that scale."""
    return _likelihood(read_model(ssf, True), mYt, True, True)


@returning("dLik, dVar, mSco", at=0)
def SsfLikSco(mYt: ArrayLike, *ssf: ArrayLike | None) -> tuple[float, float, Floats]:
    """Return ``dLik, dVar, mSco``, where a change in mOmega adds ``(mSco * change).sum() / 2``."""
    return _with_score(mYt, ssf, False)


@returning("dLik, dVar, mSco", at=0)
def SsfLikScoEx(mYt: ArrayLike, *ssf: ArrayLike | None) -> tuple[float, float, Floats]:
    """Return ``dLik, dVar, mSco`` as `SsfLikSco` does, for the likelihood of `SsfLikEx`."""
    return _with_score(mYt, ssf, True)
