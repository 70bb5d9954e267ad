"""Fits without the random effects: they give the search its start, and show whether the outcome is separated.

`problem.py` defines the symbols. Here W is the diagonal matrix of the rows' curvatures, −∂²ℓ/∂η². A row is *open*
upwards if its ℓ never falls as η rises, as that of an event does not, and downwards in the opposite case. Its
*side* is +1 if it is open upwards, −1 if downwards, and otherwise 0.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve

from ..design.partitions import Partitions, added
from ..design.row_pairs import RowPairs
from ..design.rows import Gram, Rows
from ..families.binomial import Binomial
from ..families.family import Response
from ..linalg.sparse.rank import IndependentColumns
from .problem import Observed

_FEW_COLUMNS = 400  # are solved as a dense system
_RIDGE = 1e-13  # of each diagonal entry, so that a column whose weights have all vanished does not stop the solve
_ROUGH = 0.1  # a change of η this small is near enough for a start
_SETTLED = 0.1  # under separation some rows move by about 1 at every step, so a smaller step rules it out
_MOST_STEPS = 60
_LARGEST_STEP = 3.0
# The steps of a row that is separated, and of one that is not.
_RUNNING = 1e-2
_STILL = 1e-6


class Separation(NamedTuple):
    """Coefficients can run off along `direction`, and make `row_count` outcomes certain at no cost to the others."""

    direction: np.ndarray
    row_count: int


class _Extent(NamedTuple):
    """The largest changes that a step in α makes in η: in all rows, and in two kinds of row.

    Attributes:
        riskiest: In the rows that do not move to their open side, and so could overshoot.
        of_others: In the rows that are not `running`.
        running: The number of rows that move as separated ones do.
    """

    largest: float
    riskiest: float
    of_others: float
    running: int

    def joined(self, other: _Extent) -> _Extent:
        return _Extent(
            largest=max(self.largest, other.largest),
            riskiest=max(self.riskiest, other.riskiest),
            of_others=max(self.of_others, other.of_others),
            running=self.running + other.running,
        )


@dataclass(frozen=True)
class Regression:
    """Some rows of the model with no random effects. The functions below take `Partitions` of these.

    Attributes:
        pairs: The pairs of entries in each row of X's sparse columns, from which X′WX is summed.
        side: (N,) On which each row is open, as in `Family.open_side`.
        first_eta: (N,) A finite η that suits each row alone.
    """

    X: Rows
    pairs: RowPairs
    observed: Observed
    offset: np.ndarray
    side: np.ndarray
    first_eta: np.ndarray

    @classmethod
    def of(cls, X: Rows, observed: Observed, offset: np.ndarray) -> Regression:
        family = observed.family
        first_eta = family.start(observed.y)[0][:, 0]
        return cls(X, RowPairs(X.sparse), observed, offset, family.open_side(observed.y), first_eta)

    def of_sides(self, mean_side: float) -> Regression:
        """The logistic regression of 1, 0 and ½, for the rows that are open upwards, downwards and not at all."""
        sides_only = Observed(Binomial("logit"), Response((1 + self.side[:, None]) / 2))
        first_eta = np.full(len(self.side), np.log((1 + mean_side) / (1 - mean_side)))
        return replace(self, observed=sides_only, offset=np.zeros(len(self.side)), first_eta=first_eta)

    def is_of_sides(self) -> bool:
        """Whether `of_sides` is this same regression."""
        family = self.observed.family
        y = self.observed.y
        is_logistic = (family.name, family.link) == ("binomial", "logit")
        return is_logistic and y.trials is None and y.weights is None and not self.offset.any()

    def normal_equations(self, alpha: np.ndarray | None, psi: np.ndarray) -> tuple:
        """The blocks of X′WX, and the right side that gives Newton's step from α; with no α, the first α itself."""
        eta = self.first_eta if alpha is None else self.offset + self.X @ alpha
        density = self.observed.density_at(eta, psi)
        scores = density.score
        if alpha is None:
            scores = scores + density.curvature * (eta - self.offset)
        gram = self.pairs.gram(self.X, density.curvature)
        return gram.sparse, gram.cross, gram.dense, self.X.transposed_times(scores)

    def _change(self, step: np.ndarray) -> np.ndarray:
        """In η. A row with no weight does not count."""
        weights = self.observed.y.weights
        change = self.X @ step
        return change if weights is None else change * (weights[:, 0] > 0)

    def extent(self, step: np.ndarray) -> _Extent:
        change = self._change(step)
        sizes = np.abs(change)
        outwards = self.side * change
        running = outwards > _RUNNING
        return _Extent(sizes.max(), np.max(sizes * (outwards <= 0)), np.max(sizes * ~running), int(running.sum()))

    def separated_rows(self, separation: Separation) -> np.ndarray:
        return self.side * self._change(separation.direction) > _RUNNING


def _solved(gram: Gram, right_side: np.ndarray) -> np.ndarray:
    """(X′WX)⁻¹ right_side."""
    if len(right_side) > _FEW_COLUMNS:
        matrix = sp.bmat([[gram.sparse, gram.cross], [gram.cross.T, gram.dense]], "csr")
        return IndependentColumns(matrix).regress(right_side[:, None])[:, 0]
    matrix = gram.whole.copy()
    matrix[np.diag_indices(len(matrix))] += _RIDGE * matrix.diagonal() + np.finfo(float).tiny
    return cho_solve(cho_factor(matrix, check_finite=False), right_side, check_finite=False)


def _newton_steps(parts: Partitions, psi: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, _Extent]]:
    """Iteratively reweighted least squares. Yields each α, with the whole Newton step towards it and its extent.

    The step is (X′WX)⁻¹X′ ∂ℓ/∂η. It is shortened until no η that could overshoot moves by more than `_LARGEST_STEP`.
    """

    def solution(alpha: np.ndarray | None) -> np.ndarray:
        *blocks, right_side = parts.reduce(added, Regression.normal_equations, alpha, psi)
        return _solved(Gram(*blocks), right_side)

    alpha = solution(None)
    for _ in range(_MOST_STEPS):
        step = solution(alpha)
        extent = parts.reduce(_Extent.joined, Regression.extent, step)
        alpha = alpha + step * _LARGEST_STEP / max(extent.riskiest, _LARGEST_STEP)
        yield alpha, step, extent


def regressed(X: Rows, values: np.ndarray) -> np.ndarray:
    """The α with Xα = values."""
    gram = Gram.of(X, X)
    alpha = _solved(gram, X.transposed_times(values))
    return alpha + _solved(gram, X.transposed_times(values - X @ alpha))  # takes the ridge off again


def rough_coefficients(parts: Partitions, width: int, psi: np.ndarray) -> np.ndarray:
    """The `width` coefficients of the model with no random effects, to a digit or two."""
    alpha = np.zeros(width)
    if width:
        for alpha, _, extent in _newton_steps(parts, psi):  # noqa: B007
            if extent.largest < _ROUGH:
                break
    return alpha


def _count_sides(regression: Regression) -> tuple[int, int, float, int]:
    """The rows, the open rows, the sum of their sides, and 1 unless this is already the regression of those sides."""
    side = regression.side
    return len(side), int(np.count_nonzero(side)), float(side.sum()), int(not regression.is_of_sides())


def start_or_separation(parts: Partitions, width: int, psi: np.ndarray) -> np.ndarray | Separation:
    """`rough_coefficients`, unless some coefficient has no finite estimate.

    The likelihood has no maximum if some direction d has x′d ≥ 0 in the rows that are open upwards, x′d ≤ 0 in those
    that are open downwards, and x′d = 0 in the rest, without being zero in all (Albert and Anderson, 1984). That
    depends only on which side each row is open. So a logistic regression of 1, 0 and ½ has the same directions, and
    once its other rows have settled, each of Newton's steps is one of them.
    """
    rows, open_rows, sum_of_sides, other_regressions = parts.reduce(added, _count_sides)
    if not open_rows or not width:
        return rough_coefficients(parts, width, psi)
    of_sides = parts.map(Regression.of_sides, sum_of_sides / (rows + 1))
    for alpha, step, extent in _newton_steps(of_sides, np.zeros(0)):  # noqa: B007
        if extent.largest < _SETTLED:
            break
        if extent.of_others < _STILL:
            return Separation(step, extent.running)
    return rough_coefficients(parts, width, psi) if other_regressions else alpha
