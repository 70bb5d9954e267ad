"""One pass over sorted rows. All that it gives is a sum over outer groups, or has one entry for each group.

So rows may be split in any way that keeps each outer group whole, and the results joined.
`integrals.py` defines the groups, their whitened effects b and a, and the features. Here the rows are cut into chunks
of whole outer groups, which are integrated on threads.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from ...design.row_pairs import RowPairs
from ...runtime.allocator import let_thresholds_rise
from ...runtime.limits import claim
from ...runtime.threads import on_threads
from ..approximation import RowScores
from ..problem import Observed
from .groups import Chunk, Groups
from .integrals import Integrals, Moments, WeighedPoints, integrate, weighed_points
from .modes import ChunkRows, Modes, find_modes

_COST_AN_ENTRY = 1000.0  # for `on_threads`; an entry is one row at one node
_BYTES_AN_ENTRY = 100.0
_NEAR_MODES = 1e-3  # the modes count as found once a step moves no η by more

Roots = tuple[np.ndarray, np.ndarray]  # L with G = LL′, for the inner and the outer effects


@dataclass(frozen=True)
class Place:
    """A value of all the parameters, with the whitened effects (b, a) from which the search for the modes starts."""

    alpha: np.ndarray
    psi: np.ndarray
    theta: np.ndarray
    b: np.ndarray
    a: np.ndarray


@dataclass(frozen=True)
class Sums:
    """Over some whole outer groups.

    Attributes:
        loglik, features, covariance, moments: As in `Integrals`.
        mean_information: (p + m, p + m) E(−∂²ℓ) in (α, ψ), whose first block is X′ diag(w) X, with w = E(−∂²ℓ/∂η²).
        b_modes, a_modes: The whitened modes.
        rows: Of the sorted rows; None where those are in another process.
    """

    loglik: float
    features: np.ndarray
    covariance: np.ndarray
    mean_information: np.ndarray
    moments: Moments
    b_modes: np.ndarray
    a_modes: np.ndarray
    rows: RowScores | None = None


def joined_sums(parts: Sequence[Sums]) -> Sums:
    """The groups of one part follow those of the part before. The rows are left out."""
    return Sums(
        loglik=sum(part.loglik for part in parts),
        features=np.sum([part.features for part in parts], axis=0),
        covariance=np.sum([part.covariance for part in parts], axis=0),
        mean_information=np.sum([part.mean_information for part in parts], axis=0),
        moments=_joined_moments([part.moments for part in parts]),
        b_modes=np.concatenate([part.b_modes for part in parts]),
        a_modes=np.concatenate([part.a_modes for part in parts]),
    )


def _joined_moments(parts: Sequence[Moments]) -> Moments:
    return Moments(*(np.concatenate([getattr(part, moment.name) for part in parts]) for moment in fields(Moments)))


@dataclass(frozen=True)
class SortedRows:
    """The outcomes and the offsets are in the order of the `groups`. `pairs` are those of the sparse columns of X."""

    groups: Groups
    observed: Observed
    offset: np.ndarray
    pairs: RowPairs

    @classmethod
    def of(cls, groups: Groups, observed: Observed, offset: np.ndarray) -> SortedRows:
        """From outcomes and offsets in the model's order."""
        return cls(groups, observed[groups.order], offset[groups.order], RowPairs(groups.X.sparse))

    def information_of_effects(self, weights: np.ndarray) -> np.ndarray:
        """Σ w z², for each inner and then each outer effect."""
        return np.append(weights @ self.groups.z_inner**2, weights @ self.groups.z_outer**2)

    def sums(self, place: Place, roots: Roots, points: int, tolerance: float) -> Sums:
        """With `points` along each axis, which make `nodes` in all. `tolerance` is that of the modes."""
        groups = self.groups
        inner_width = groups.nesting.inner.width
        fixed_part = self.offset + groups.X @ place.alpha
        nodes = points ** (inner_width + groups.nesting.outer.width)
        feature_count = len(place.alpha) + len(place.psi) + inner_width**2

        def integrated(chunk: Chunk) -> tuple[Modes, Integrals]:
            size = chunk.rows.stop - chunk.rows.start
            advice = "Use approximation='ep'."
            claim(_BYTES_AN_ENTRY * size * nodes, f"Quadrature over a group of {size:,} rows", advice)
            rows = self._rows_of(chunk, fixed_part, roots)
            modes = find_modes(rows, place.psi, place.b[chunk.inner], place.a[chunk.outer], tolerance)
            return modes, integrate(rows, groups.X[chunk.rows], modes, place.psi, points)

        let_thresholds_rise()  # so that each chunk's arrays take the place of the last one's
        chunks = list(groups.chunks(nodes, nodes * feature_count // 4))
        modes, parts = zip(*on_threads(integrated, chunks, _COST_AN_ENTRY * nodes * len(fixed_part)), strict=True)
        scores = RowScores(*map(np.concatenate, zip(*(part.rows for part in parts), strict=True)))
        XtWX = self.pairs.gram(groups.X, scores.weight).whole
        cross = groups.X.transposed_times(scores.cross)
        psi_information = np.sum([part.psi_information for part in parts], axis=0)
        return Sums(
            loglik=sum(part.loglik for part in parts),
            features=np.sum([part.features for part in parts], axis=0),
            covariance=np.sum([part.covariance for part in parts], axis=0),
            mean_information=np.block([[XtWX, cross], [cross.T, psi_information]]),
            moments=_joined_moments([part.moments for part in parts]),
            b_modes=np.concatenate([part.b for part in modes]),
            a_modes=np.concatenate([part.a for part in modes]),
            rows=scores,
        )

    def conditional_points(
        self, place: Place, roots: Roots, points: int, wanted: np.ndarray
    ) -> Iterator[tuple[Chunk, WeighedPoints]]:
        """The distribution of the effects given the data, for each chunk that holds one of the `wanted` inner groups.

        Their numbers must be sorted.
        """
        nesting = self.groups.nesting
        fixed_part = self.offset + self.groups.X @ place.alpha
        nodes = points ** (nesting.inner.width + nesting.outer.width)
        for chunk in self.groups.chunks(nodes, nodes):
            first, stop = np.searchsorted(wanted, [chunk.inner.start, chunk.inner.stop])
            if first == stop:
                continue
            size = chunk.rows.stop - chunk.rows.start
            claim(_BYTES_AN_ENTRY * size * nodes, f"Quadrature over a group of {size:,} rows", "Use scale='link'.")
            rows = self._rows_of(chunk, fixed_part, roots)
            modes = find_modes(rows, place.psi, place.b[chunk.inner], place.a[chunk.outer], _NEAR_MODES)
            yield chunk, weighed_points(rows, modes, place.psi, points)

    def _rows_of(self, chunk: Chunk, fixed_part: np.ndarray, roots: Roots) -> ChunkRows:
        groups = self.groups
        inner_root, outer_root = roots
        inner = groups.inner_of_rows(chunk.inner)
        parent = groups.nesting.parent[chunk.inner] - chunk.outer.start
        return ChunkRows(
            observed=self.observed[chunk.rows],
            fixed_part=fixed_part[chunk.rows],
            z_inner=groups.z_inner[chunk.rows] @ inner_root,
            z_outer=groups.z_outer[chunk.rows] @ outer_root,
            inner=inner,
            outer=parent.take(inner),
            parent=parent,
            first_rows=groups.first_rows[chunk.inner] - chunk.rows.start,
            first_inner=groups.nesting.first_inner[chunk.outer] - chunk.inner.start,
        )
