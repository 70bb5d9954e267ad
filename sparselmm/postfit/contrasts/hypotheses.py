"""F tests of several contrasts at once.

The q contrasts are Lτ, for the effects τ. Ψ, (q, q), is their error covariance if θ is known, and W is the covariance
of θ̂ (`inference/mse_components.py`).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy import special
from scipy.linalg import lapack

from ...errors import warn
from ...inference.estimates import Estimates
from ...inference.estimators.choices import degrees_of_freedom, error_variance, estimator_for, has_own_df
from ...inference.estimators.kenward_roger import f_scaling
from ...inference.options import Options
from ...inference.question import Question
from ...inference.request import Request
from ..intervals import NORMAL_DF

F_COLUMNS = ["num_df", "den_df", "F", "p"]
_REPEATED = 1e-11  # a contrast repeats others if they leave it less than this share of its variance
_SINGULAR = 1e-13  # the least eigenvalue of a correlation matrix that can be inverted
_NO_VARIANCE = 1e-15  # a standard error in the engine's units, such as that of a cLDA's difference at baseline


def fai_cornelius(df: np.ndarray) -> float:
    """The denominator whose F has the mean of the average of q independent squared t's (Fai and Cornelius 1996).

    It is 2 + q / Σ 1 / (dfᵢ − 2). If some t has no variance, because its df is at most 2, it is 2.
    """
    if np.all(df == df[0]) or df.max() - df.min() < 1e-8 * df.min():
        return float(df.mean())
    if df.min() <= 2:
        return 2.0
    return 2 + len(df) / float(np.sum(1 / (df - 2)))


def _independent_rows(Psi: np.ndarray) -> np.ndarray:
    """The numbers of a largest set of independent contrasts, from a pivoted Cholesky factor of their correlations."""
    se = np.sqrt(Psi.diagonal().clip(0))
    se = np.where(se > _NO_VARIANCE, se, np.inf)
    _, pivots, rank, _ = lapack.dpstrf(Psi / se[:, None] / se, tol=_REPEATED)
    return np.sort(pivots[:rank] - 1)  # LAPACK counts from one


def _untested(count: int) -> list[float]:
    return [count, np.nan, np.nan, np.nan]


def _satterthwaite_df(Psi: np.ndarray, slopes: np.ndarray) -> float:
    """Combine Satterthwaite's 2λ² / var(λ̂) over the eigenvalues λ of Ψ.

    `slopes`, (directions, q, q), holds the derivatives of Ψ along the columns of a root of W.
    """
    eigenvalues, Q = np.linalg.eigh(Psi)
    eigenvalue_slopes = np.einsum("ai,lab,bi->li", Q, slopes, Q, optimize=len(Psi) > 20)
    variances = (eigenvalue_slopes**2).sum(0)
    if not variances.all():
        return np.inf
    return fai_cornelius(2 * eigenvalues**2 / variances)


def _estimator_df(request: Request, kept: np.ndarray, Psi: np.ndarray) -> float:
    """Combine the df that the estimator itself gives to the contrasts along the eigenvectors of Ψ."""
    _, Q = np.linalg.eigh(Psi)
    rows = request.question.rows[kept].combined(sp.csr_matrix(Q.T))
    uncorrelated = replace(request.question, rows=rows, estimable=np.ones(len(kept), bool))
    return fai_cornelius(degrees_of_freedom(Request(request.estimates, uncorrelated, request.options)))


def f_statistics(estimates: Estimates, question: Question, options: Options) -> list[float]:
    """The values of `F_COLUMNS`, for Wald's F = (Lτ̂)′V⁻¹(Lτ̂) / q.

    L holds q independent rows of the question, and V is the covariance of the errors of Lτ̂. Rows that repeat others
    add nothing.

    The denominator's degrees of freedom are Kenward and Roger's for their estimators. Otherwise they combine those of
    the q uncorrelated contrasts along the eigenvectors of the leading term Ψ.
    """
    request = Request(estimates, question, options, joint=True)
    estimator = estimator_for(request)
    if not len(question) or not question.estimable.all():
        return _untested(len(question))
    kept = _independent_rows(request.mse_components.psi)
    q = len(kept)
    if not q:
        return _untested(len(question))
    Psi = request.mse_components.psi[np.ix_(kept, kept)]
    slopes = request.mse_components.slopes[:, kept[:, None], kept]
    estimate = question.estimate(estimates)[kept]
    V = error_variance(request)[np.ix_(kept, kept)]

    # F is found from the t statistics and their correlations, so that the contrasts' units do not matter.
    se = np.sqrt(V.diagonal())
    correlation = V / se[:, None] / se if np.all(se > 0) else None
    if correlation is None or np.linalg.eigvalsh(correlation)[0] < _SINGULAR:
        warn(f"The covariance of these contrasts under variance='{options.variance}' is singular, so their F is NaN.")
        return _untested(q)
    t = estimate / se
    F = float(t @ np.linalg.solve(correlation, t)) / q

    if question.df is not None:
        df = float(question.df.min())
    elif has_own_df(request):
        df = _estimator_df(request, kept, Psi)
    elif estimator.kenward_roger:
        scaling, df = f_scaling(Psi, slopes)
        if not (scaling > 0 and df > 0):
            warn("Kenward and Roger's F approximation breaks down with so few degrees of freedom. Use variance='mar'.")
            return _untested(q)
        F *= scaling
    else:
        df = _satterthwaite_df(Psi, slopes)
    p = special.fdtrc(q, df, F) if df < NORMAL_DF else special.chdtrc(q, q * F)
    return [q, df, F, float(p)]
