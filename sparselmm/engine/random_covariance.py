"""G = diag(K ⊗ G₀) at one point: products with it and with its derivatives G_j = ∂G/∂θ_j.

In each term, K relates the levels and G₀ the d effects of one level. Vectors are columns over the equations' unknowns.
A term's rows run level by level, and within a level by effect. To multiply vectors s by a derivative, pass
`related` = (K ⊗ I) s, so that one product with K serves all the parameters.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..design.model import RandomTerm
from ..relationships.relationship import Relationship
from ..relationships.varying import PrecisionAt, VaryingPrecision
from ..runtime.lazy import cached_property
from ..structures.base import Move
from .parameters import Component, Parameters, Point, Root

_MANY_ROWS = 500  # from which one product with long rows beats very many tiny ones


def mix_effects(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(I ⊗ matrix) vectors, for a matrix (d, d) and vectors (levels × d, k)."""
    width = len(matrix)
    count = vectors.shape[1]
    if width == 1:
        return matrix[0, 0] * vectors
    if width * count <= 32 and len(vectors) > _MANY_ROWS:
        mixed = vectors.reshape(-1, width * count) @ np.kron(matrix.T, np.eye(count))
    else:
        mixed = matrix @ vectors.reshape(-1, width, count)
    return mixed.reshape(vectors.shape)


class TermCovariance:
    """K ⊗ G₀ of one term, with d effects a level.

    Attributes:
        rows: The term's place among the unknowns.
        matrix: G₀, (d, d).
        root: L, with G₀ = LL′.
        relationship: K.
        varying: K again if it has parameters of its own, called ρ, which are the term's last; otherwise None.
    """

    def __init__(
        self, term: RandomTerm, component: Component, theta: np.ndarray, matrix: np.ndarray, root: Root
    ) -> None:
        self.term = term
        self.component = component
        self.theta = theta
        self.matrix = matrix
        self.root = root
        self.rows = term.span
        self.width = term.width
        self.relationship: Relationship = term.relationship
        self.varying: PrecisionAt | None = None
        if isinstance(term.relationship, VaryingPrecision):
            self.rho_span = slice(component.span.stop - term.relationship.parameter_count, component.span.stop)
            self.varying = term.relationship.at(theta[self.rho_span])
            self.relationship = self.varying

    @cached_property
    def tangents(self) -> np.ndarray:
        """∂G₀/∂θ_j for the term's parameters, (parameters, d, d)."""
        return self.component.tangents(self.theta)

    def by_level(self, vectors: np.ndarray) -> np.ndarray:
        """Vectors (levels × d, k), with one row a level: (levels, d × k)."""
        return vectors.reshape(len(vectors) // self.width, -1)

    def related(self, vectors: np.ndarray) -> np.ndarray:
        """(K ⊗ I) vectors."""
        return self.relationship.multiply(self.by_level(vectors)).reshape(vectors.shape)

    def _through_k(self, related: np.ndarray, direction: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """(ΔK ⊗ matrix) s along a direction of ρ."""
        assert self.varying is not None
        return mix_effects(matrix, self.varying.changed(self.by_level(related), direction).reshape(related.shape))

    def changed(self, related: np.ndarray, move: Move) -> np.ndarray:
        """ΔG s for the change ΔG that a move makes, given `related` = (K ⊗ I) s.

        To first order, ΔG = K ⊗ ΔG₀ + ΔK ⊗ G₀. A move with second derivatives adds those of K, and the mixed ones.
        """
        dG_s = mix_effects(self.component.change(self.theta, move), related)
        if self.varying is None:
            return dG_s
        if move.first[self.rho_span].any():
            dG_s += self._through_k(related, move.first[self.rho_span], self.matrix)
        if move.second is not None:
            for tangent, weights in zip(self.tangents, move.second[self.component.span, self.rho_span], strict=True):
                dG_s += self._through_k(related, 2 * weights, tangent)
            d2K_s = self.varying.curved(self.by_level(related), move.second[self.rho_span, self.rho_span])
            dG_s += mix_effects(self.matrix, d2K_s.reshape(related.shape))
        return dG_s

    def through_rho(self, related: np.ndarray) -> list[np.ndarray]:
        """G_j s for each parameter of K."""
        if self.varying is None:
            return []
        return [self._through_k(related, unit, self.matrix) for unit in np.eye(len(self.varying.rho))]

    def by_parameter(self, related: np.ndarray) -> np.ndarray:
        """G_j s for one vector s, (rows, parameters)."""
        by_effect = self.tangents.transpose(2, 1, 0).reshape(self.width, -1)
        Gj_s = (self.by_level(related) @ by_effect).reshape(len(related), -1)
        if self.varying:
            Gj_s[:, -len(self.varying.rho) :] = np.hstack(self.through_rho(related))
        return Gj_s

    def cross_products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """M[a, b] = the sum, over levels and columns, of effect a of `left` times effect b of `right`, (d, d)."""
        width = self.width
        count = left.shape[1]
        pairs = self.by_level(left).T @ self.by_level(right)
        if count == 1:
            return pairs
        return np.einsum("axbx->ab", pairs.reshape(width, count, width, count))

    def quadratic_forms(self, s: np.ndarray, related: np.ndarray) -> np.ndarray:
        """s′G_j s for each parameter of G₀ and each column, (parameters, columns)."""
        shape = (-1, self.width, s.shape[1])
        squares = np.einsum("lax,lbx->abx", s.reshape(shape), related.reshape(shape))
        return np.tensordot(self.tangents, squares, 2)

    def contracted(self, matrix: np.ndarray, of_rho: Sequence[float]) -> np.ndarray:
        """Σ_ab matrix[a, b] ∂G₀[a, b]/∂θ_j for each of the term's parameters, with `of_rho` added to those of K."""
        by_parameter = self.tangents.reshape(len(self.tangents), -1) @ matrix.ravel()
        if len(of_rho):
            by_parameter[-len(of_rho) :] += of_rho
        return by_parameter


class RandomCovariance:
    """G, for the terms whose effects are unknowns of the equations.

    Attributes:
        size: The number of their effects, which are the first unknowns.
    """

    def __init__(self, parameters: Parameters, terms: Sequence[RandomTerm], point: Point) -> None:
        places = {term.name: number for number, term in enumerate(parameters.model.terms)}
        matrices = parameters.covariances(point) if terms else []
        self.terms = []
        for term in terms:
            k = places[term.name]
            root = Root.of(matrices[k], parameters.units[k])
            self.terms.append(TermCovariance(term, parameters.random[k], point.theta, matrices[k], root))
        self.size = terms[-1].span.stop if terms else 0

    def __iter__(self) -> Iterator[TermCovariance]:
        return iter(self.terms)

    @property
    def roots(self) -> list[Root]:
        return [term.root for term in self.terms]

    def related(self, vectors: np.ndarray) -> np.ndarray:
        """(K ⊗ I) vectors, on the random effects' rows."""
        if all(term.relationship.independent for term in self.terms):
            return vectors[: self.size]
        parts = [term.related(vectors[term.rows]) for term in self.terms]
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def changed(self, related: np.ndarray, move: Move, size: int) -> np.ndarray:
        """ΔG s, padded with zeros to `size` rows."""
        dG_s = np.zeros((size, related.shape[1]))
        for term in self.terms:
            dG_s[term.rows] = term.changed(related[term.rows], move)
        return dG_s
