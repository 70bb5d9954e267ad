"""G*, the genotyped animals' block of H (`single_step.py`). It is G, blended with A₂₂ and tuned to it.

These are the breeders' symbols, and not the mixed model's. A is the pedigree's relationship matrix, and A₂₂ is its
block for the n genotyped animals. Z, (n, markers), holds their genotypes less 2p, for their own allele frequencies p.
G = Z Z′ / (2 Σ p (1 − p)) is the genomic relationship matrix.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from ...errors import Error
from ...linalg.dense.tiled import dense_factor, dense_invert, dense_logdet
from ...runtime.lazy import cached_property
from ...runtime.limits import claim
from ...runtime.progress import stage
from ...runtime.threads import slices
from ..lineage import Lineage
from .markers import Markers

# A pivot below this share of its diagonal entry would let G⁻¹ swamp the data in the equations.
_SMALLEST_PIVOT = 1e-9
_ROWS_PER_TILE = 256


class Blend(NamedTuple):
    """The weights a, b and c, in that order, of G* = a Z Z′ + b A₂₂ + c 11′. None of them is negative."""

    markers: float
    pedigree: float
    constant: float


class Correction(NamedTuple):
    """What the genotypes add to A⁻¹ and to log|A|.

    Attributes:
        block: (n, n) G*⁻¹ − A₂₂⁻¹.
        logdet: log|G*| − log|A₂₂|.
    """

    block: np.ndarray
    logdet: float


class BlendedG:
    """G* = shift + scale ((1 − blend) G + blend A₂₂), (n, n). Only `root` and `correction` form a dense matrix.

    Attributes:
        markers: Z, in the order of the pedigree.
        ancestors: The part of the pedigree that bears on A₂₂: those animals and their ancestors.
        positions: (n,) Where the animals stand in it.
    """

    def __init__(self, lineage: Lineage, genotyped: np.ndarray, markers: Markers, blend: float, tune: bool) -> None:
        self.markers = markers
        self.blend = blend
        self.tune = tune
        self.ancestors, self.positions = lineage.pruned(genotyped)

    @cached_property
    def mixture(self) -> Blend:
        """The weights of G*. Without tuning, shift = 0 and scale = 1.

        Tuning gives G* the mean diagonal entry and the mean entry of A₂₂ (Christensen and others, 2012). Write e(M)
        for the first of these means minus the second, and note that the mean entry of G is zero, as Z is centred. Then

            scale = e(A₂₂) / ((1 − blend) e(G) + blend e(A₂₂)),    shift = mean(A₂₂) (1 − scale blend).
        """
        blend = self.blend
        G_scale = 1 / self.markers.heterozygosity  # G = G_scale Z Z′
        if not self.tune:
            return Blend(markers=(1 - blend) * G_scale, pedigree=blend, constant=0.0)
        size = len(self.positions)
        mean_A22 = float(self.pedigree_times(np.ones((size, 1))).mean()) / size
        mean_diagonal_A22 = float(self.ancestors.exact_diagonal()[self.positions].mean())
        excess_A22 = mean_diagonal_A22 - mean_A22
        excess_G = float(self.markers.squares().mean()) * G_scale
        scale = excess_A22 / ((1 - blend) * excess_G + blend * excess_A22)
        shift = max(mean_A22 * (1 - scale * blend), 0.0)
        return Blend(markers=scale * (1 - blend) * G_scale, pedigree=scale * blend, constant=shift)

    def pedigree_times(self, values: np.ndarray) -> np.ndarray:
        """A₂₂ @ values."""
        padded = np.zeros((len(self.ancestors.ids), values.shape[1]))
        padded[self.positions] = values
        return self.ancestors.multiply(padded)[self.positions]

    def multiply(self, values: np.ndarray) -> np.ndarray:
        """G* @ values."""
        mixture = self.mixture
        return (
            mixture.markers * self.markers.products(values)
            + mixture.pedigree * self.pedigree_times(values)
            + mixture.constant * values.sum(0)
        )

    def _pedigree_block(self) -> np.ndarray:
        """A₂₂, (n, n). The memory claimed is that of both A₂₂ and G*."""
        size = len(self.positions)
        claim(8.0 * size * (2 * size + 8192), f"The relationships of {size:,} genotyped animals")
        return self.ancestors.block(self.positions, self.positions)

    def _root(self, A22: np.ndarray) -> np.ndarray:
        """The Cholesky factor of G*. One array holds first Z Z′, then G*, and then the factor."""
        mixture = self.mixture
        G_star = self.markers.cross_products()
        for rows in slices(len(G_star), _ROWS_PER_TILE):
            G_star[rows] *= mixture.markers
            G_star[rows] += mixture.pedigree * A22[rows] + mixture.constant
        diagonal = G_star.diagonal().copy()
        stage("Factorising G")
        with contextlib.suppress(np.linalg.LinAlgError):
            root = dense_factor(G_star.T)
            if np.all(root.diagonal() ** 2 > _SMALLEST_PIVOT * diagonal):
                return root
        raise Error(
            f"With blend={self.blend:g} the genomic relationships have no inverse. That happens without tuning, with "
            "duplicate genotypes, and with fewer markers than animals. Use blend=0.05."
        )

    def root(self) -> np.ndarray:
        """The Cholesky factor of G*, in the lower triangle."""
        return self._root(self._pedigree_block())

    @cached_property
    def correction(self) -> Correction:
        """G*⁻¹ − A₂₂⁻¹. Each inverse is written over its matrix, so two n × n arrays are held, and one is kept."""
        A22 = self._pedigree_block()
        L_G = self._root(A22)
        stage("Inverting G and A22")
        L_A = dense_factor(A22.T)
        logdet = dense_logdet(L_G) - dense_logdet(L_A)
        block = dense_invert(L_G)
        block -= dense_invert(L_A)
        return Correction(block.T, logdet)
