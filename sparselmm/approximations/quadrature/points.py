"""The distribution of each group's effects given the data, as points with probabilities.

`integrals.py` defines the outer and the inner groups, their effects a and b, and the K_a and K_b points.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..approximation import Solved
from .groups import Nesting
from .sums import Place, Roots, SortedRows

_FEWEST_POINTS = {1: 17, 2: 11, 3: 7}  # along each axis, by the number of effects


@dataclass(frozen=True)
class EffectPoints:
    """Of some whole outer groups, which follow one another. The effects are not whitened.

    Attributes:
        first_inner, first_outer: The numbers of the first groups.
        a, b: (d_a, outer groups, K_a) and (d_b, inner groups, K_a, K_b).
        shares: (inner groups, K_a, K_b) The probabilities.
    """

    first_inner: int
    first_outer: int
    a: np.ndarray
    b: np.ndarray
    shares: np.ndarray


def joined_points(parts: Sequence[EffectPoints]) -> EffectPoints:
    """Of all the groups, from parts that cover them in order."""
    a = np.concatenate([part.a for part in parts], axis=1)
    b = np.concatenate([part.b for part in parts], axis=1)
    return EffectPoints(0, 0, a, b, np.concatenate([part.shares for part in parts]))


class WithPoints(ABC):
    """An approximation that knows this distribution."""

    nesting: Nesting

    @abstractmethod
    def effect_points(self, solved: Solved, wanted: np.ndarray) -> Iterable[EffectPoints]:
        """They cover at least the `wanted` inner groups, whose numbers are sorted."""


def points_along_axis(nesting: Nesting, of_fit: int) -> int:
    return max(of_fit, _FEWEST_POINTS[nesting.inner.width + nesting.outer.width])


def effect_points(
    rows: SortedRows, place: Place, roots: Roots, of_fit: int, wanted: np.ndarray
) -> Iterator[EffectPoints]:
    """`of_fit` is the number of points of the fit's own rule."""
    inner_root, outer_root = roots
    count = points_along_axis(rows.groups.nesting, of_fit)
    for chunk, weighed in rows.conditional_points(place, roots, count, wanted):
        a = np.einsum("de,eoj->doj", outer_root, weighed.a)
        b = np.einsum("de,egjk->dgjk", inner_root, weighed.b)
        yield EffectPoints(int(chunk.inner.start), int(chunk.outer.start), a, b, weighed.shares)
