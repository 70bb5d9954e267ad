"""The marker model behind a genomic relationship (Strandén and Garrick, 2009).

K is the relationship between a term's levels. Z, (n, markers), holds the centred genotypes of the n genotyped levels,
and is not the mixed model's Z. Those levels' effects are u = Z g + r, with independent marker effects g and a part r
that the markers leave. In units of the genetic variance, var(g) = a I, so that their block of K is a Z Z′ + var(r).

A target t is anything on which the records depend only through u, such as a marker's effect or a candidate's value.
It equals w′u plus an independent remainder, where w = K⁻¹ cov(u, t), and K stands for that block.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import Error, listed, warn
from ...labels.identifiers import locate
from ...runtime.threads import slices
from ..lineage import Lineage
from .markers import Markers

Product = Callable[[np.ndarray], np.ndarray]

# A matrix is taken to come from the markers if it is this close, relatively. Five printed digits are.
_SAME_MATRIX = 1e-4
_PROBES = 4


class OnGenotyped(NamedTuple):
    """The regression of some targets on the effects u of the n genotyped levels.

    Attributes:
        weights: (n, targets) w = K⁻¹ cov(u, t).
        variance: (targets,) var(t), in units of the genetic variance.
        remainder: (targets,) var(t | u), in the same units.
        shares: (targets, groups) The targets' shares of the unknown-parent groups, if they have any.
    """

    weights: np.ndarray
    variance: np.ndarray
    remainder: np.ndarray
    shares: np.ndarray | None = None


class MarkerModel:
    """The model in which the genotyped levels have K = a Z Z′ + ridge I + constant 11′.

    Attributes:
        markers: Z, with one row for each genotyped level.
        positions: (n,) Where those levels stand among the term's levels.
        solve: Multiplies by the inverse of their block of K.
        marker_share: a.
    """

    def __init__(
        self,
        markers: Markers,
        positions: np.ndarray,
        solve: Product,
        marker_share: float,
        ridge: float,
        constant: float,
    ) -> None:
        self.markers = markers
        self.positions = positions
        self.solve = solve
        self.marker_share = marker_share
        self.ridge = ridge
        self.constant = constant

    def _regression(self, covariances: np.ndarray, variances: np.ndarray) -> OnGenotyped:
        """From cov(u, t), (n, targets), and var(t). The remainder is var(t) − w′ cov(u, t)."""
        weights = self.solve(covariances)
        explained = np.einsum("ij,ij->j", weights, covariances)
        remainder = np.maximum(variances - explained, 0)
        return OnGenotyped(weights, variances, remainder)

    def marker_effects(self, step: int) -> Iterator[OnGenotyped]:
        """The regressions of the marker effects, `step` at a time. They have cov(u, g) = a Z and variance a."""
        for tile in self.markers.tiles(step):
            Z = self.markers.centred(tile)
            variances = np.full(Z.shape[1], self.marker_share)
            yield self._regression(self.marker_share * Z, variances)

    def on_all_levels(self, genotypes: np.ndarray) -> np.ndarray:
        """(levels, markers) Centred genotypes, (n, markers), with their expectation for any levels that have none."""
        return genotypes

    def candidates(self, new: Markers, pedigree: Lineage | None, step: int) -> Iterator[OnGenotyped]:
        """The regressions of individuals with no records, `step` at a time. Their genotypes must be `aligned`."""
        if pedigree is not None:
            warn("pedigree= is ignored: this term's relationships come from markers alone.")
        for batch in slices(len(new.ids), step):
            yield self._candidates(new.take(batch), 0.0, self.ridge)

    def _candidates(self, new: Markers, covariances: np.ndarray | float, variances: np.ndarray | float) -> OnGenotyped:
        """The regressions of candidates with the centred markers z.

        cov(u, t) = a Z z + constant + `covariances`
        var(t)    = a z′z + constant + `variances`
        """
        cov_u_t = self.marker_share * self.markers.between(new) + self.constant + covariances
        var_t = self.marker_share * new.squares() + self.constant + variances
        return self._regression(cov_u_t, var_t)


def matching_model(markers: Markers, levels: pd.Index, multiply: Product, solve: Product) -> MarkerModel:
    """The model of a K that a user made from these markers, perhaps rescaled, or with a ridge or a constant added.

    For a few random vectors x, K x is regressed on Z Z′x, x and 11′x. That gives a, the ridge and the constant, and
    the residual shows whether K has this form.
    """
    rows = locate(levels, markers.ids)
    if (rows < 0).any():
        raise Error(f"The markers lack {listed(levels[rows < 0])}, which the fit's matrix has. Give the same markers.")
    probes = np.random.default_rng(0).standard_normal((len(levels), _PROBES))
    K_probes = multiply(probes).ravel()
    probe_sums = np.broadcast_to(probes.sum(0), probes.shape)
    of_levels = markers.take(rows)
    # K may be centred on the frequencies of the whole table, or on those of its own levels.
    for centred in (of_levels, of_levels.recentred()):
        regressors = np.column_stack([centred.products(probes).ravel(), probes.ravel(), probe_sums.ravel()])
        coefficients = np.linalg.lstsq(regressors, K_probes, rcond=None)[0]
        marker_share, ridge, constant = coefficients
        misfit = np.linalg.norm(regressors @ coefficients - K_probes)
        if marker_share > 0 and misfit <= _SAME_MATRIX * np.linalg.norm(K_probes):
            return MarkerModel(centred, np.arange(len(levels)), solve, marker_share, ridge, constant)
    raise Error(
        "The fit's matrix is not the genomic relationship of these markers, nor a multiple of it plus a ridge. Give "
        "the table that went into genomic_relationship(). To blend with a pedigree, fit with SingleStep."
    )
