"""The test of each marker as a fixed effect, at the fit's variances and with no refit.

Let X hold the marker's centred genotypes on the records, with one column for each of the term's d effects. Added to the
model, it would have the estimates α̂ = (X′PX)⁻¹ X′Py, with the covariance (X′PX)⁻¹. P is the fitted model's REML
projection, U its rows with y as the last column, and τ̂ its estimates. X is U c for a matrix c that has the genotypes
in the term's rows. So with A = U′R⁻¹U, and Ψ the inverse of Henderson's equations,

    X′PX = c′Ac − (Ac)′ Ψ (Ac),    X′Py = (Ac)′ (−τ̂, 1),

which takes one solve for each marker and effect.
"""

from __future__ import annotations

import numpy as np

from ..design.model import RandomTerm
from ..inference.estimates import Estimates
from ..relationships.genomics.marker_model import MarkerModel
from ..runtime.progress import stage
from ..runtime.simd import LINE

_NUMBERS_AT_ONCE = 1 << 22
# A marker that keeps less than this share of its information beside the model's effects is aliased with them.
_ALIASED = 1e-9


def marker_statistics(estimates: Estimates, term: RandomTerm, model: MarkerModel) -> np.ndarray:
    """(markers, effects) Each α̂ over its standard error. NaN for a marker that does not vary among the records."""
    solution = estimates.with_effects
    d = term.width
    to_engine = np.linalg.inv(term.basis)
    markers_at_once = max(_NUMBERS_AT_ONCE // (solution.size * d), LINE)
    statistics = []
    for tile in model.markers.tiles(markers_at_once):
        stage(f"Testing the markers: {tile.start / len(model.markers.names):.0%}")
        genotypes = model.on_all_levels(model.markers.centred(tile))
        count = genotypes.shape[1]
        c = np.zeros((solution.size, count * d))
        c[term.span] = np.kron(genotypes, to_engine)
        Ac = solution.weighting.times(c)
        XtRinvX = _by_marker(c, Ac, d)
        XtPX = XtRinvX - _by_marker(Ac, solution.solve(Ac), d)
        XtPy = (Ac.T @ solution.to_residuals).reshape(count, d)
        statistics.append(_wald_statistics(XtPX, XtPy, XtRinvX))
    return np.concatenate(statistics)


def _by_marker(left: np.ndarray, right: np.ndarray, d: int) -> np.ndarray:
    """(markers, d, d) The diagonal blocks of left′ right."""
    shape = (len(left), -1, d)
    return np.einsum("ima,imb->mab", left.reshape(shape), right.reshape(shape))


def _wald_statistics(XtPX: np.ndarray, XtPy: np.ndarray, XtRinvX: np.ndarray) -> np.ndarray:
    """α̂ / se(α̂), (markers, d). X's columns are first scaled to length 1 in R⁻¹, which changes no statistic."""
    lengths = np.sqrt(np.maximum(XtRinvX.diagonal(axis1=1, axis2=2), np.finfo(float).tiny))
    information = XtPX / lengths[:, :, None] / lengths[:, None, :]
    is_estimable = np.linalg.eigvalsh(information)[:, 0] > _ALIASED
    covariance = np.linalg.inv(information[is_estimable])
    alpha = np.einsum("mab,mb->ma", covariance, (XtPy / lengths)[is_estimable])
    statistics = np.full(XtPy.shape, np.nan)
    statistics[is_estimable] = alpha / np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    return statistics
