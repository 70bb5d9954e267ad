"""Weighted sums of responses, T = Σ a_i h(η_i), as questions about the fixed and the random effects.

Row i has the weight a_i and the linear predictor η_i = ℓ_i′τ, where τ holds the effects, and h is the inverse link.
Given the data, were all the parameters known, η_i would have the variance v_i; E is the mean over that distribution.
The c_ik are the Hermite coefficients of h(η_i), from `expansion`.

T is estimated by M = Σ a_i E h(η_i). This module writes M − T as a `Question`, and `tables.error_table` gives that to
the chosen estimator, which adds up the Ψ, Γ and Λ of `inference.mse_components`. The error has three parts.

1. The linear part is Σ a_i E h′(η_i) η_i. That is one linear function of τ, so its Ψ, Γ and Λ count every covariance
   between the effects, and a new level counts once however many rows have it.
2. M also depends on θ through each v_i. That adds Σ a_i ½ E h″(η_i) ∂v_i/∂θ to the sensitivities 𝔣 = ∂M/∂θ, and so
   enters Γ but not Λ. It matters most for a population's average: a mean probability is nearer to one half the larger
   the variance is.
3. The higher terms add Σ_cells Σ_(k≥2) (Σ_(i in cell) a_i c_ik)² to Ψ. A cell is a set of rows with the same level of
   every random term. This is an approximation unless there is one random intercept: it takes those terms as
   independent between the cells.

For a normal outcome only the first part is there, and it is exact.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...design.rows import Rows
from ...engine.parameters import Point
from ...inference.mse_components import MSEComponents
from ...inference.options import Options
from ...inference.question import Predictor, Question, Unobserved
from ...inference.request import Request
from ...runtime.lazy import cached_property
from ...structures.base import Move
from ..analysis import Analysis
from ..prediction.conditioning import best_question
from ..prediction.new_rows import NewRows, TermEntries
from ..response.fitted_family import is_normal
from .responses import Responses


class Share(NamedTuple):
    """What some responses add to each sum. `weights` holds the a_i, (sums, rows)."""

    weights: sp.csr_matrix
    responses: Responses


@dataclass(frozen=True)
class Sums:
    """Some results that are, to first order, weighted sums of responses.

    Attributes:
        shares: Their responses number new levels and cells alike.
        values: (sums,) the estimates.
        estimable: (sums,) whether every row in the sum is.
        separated: (sums,) whether it rests on a sum in which every row has an infinite η̂, so that it has no error.
    """

    shares: Sequence[Share]
    values: np.ndarray
    estimable: np.ndarray
    separated: np.ndarray

    @classmethod
    def of(cls, shares: Sequence[Share]) -> Sums:
        values = sum(weights @ responses.expansion.mean for weights, responses in shares)
        inestimable = sum(abs(weights) @ ~responses.estimable for weights, responses in shares)
        informative = sum(abs(weights) @ ~responses.separated for weights, responses in shares)
        at_limit = sum(abs(weights) @ responses.separated for weights, responses in shares)
        separated = np.logical_and(informative == 0, at_limit > 0) | ~np.isfinite(values)
        return cls(shares, np.asarray(values), np.asarray(inestimable == 0), separated)

    def __len__(self) -> int:
        return len(self.values)

    def combined(self, jacobian: sp.csr_matrix, values: np.ndarray) -> Sums:
        """Functions of these sums, from their `values` and their derivatives, (functions, sums)."""
        uses = sp.csr_matrix((np.ones(jacobian.nnz), jacobian.indices, jacobian.indptr), jacobian.shape)
        shares = [Share(jacobian @ weights, responses) for weights, responses in self.shares]
        return Sums(shares, values, uses @ ~self.estimable == 0, uses @ self.separated > 0)

    def __getitem__(self, sums: np.ndarray) -> Sums:
        shares = [Share(weights[sums], responses) for weights, responses in self.shares]
        return Sums(shares, self.values[sums], self.estimable[sums], self.separated[sums])


class _Curved(Unobserved):
    """Adds the second and the third part of the error to the `linear` part's own unobserved variance.

    `gradient` computes the second part, (sums, r) for r variance parameters, and `higher` is the third, (sums,).
    """

    def __init__(
        self, theta: np.ndarray, linear: Unobserved, higher: np.ndarray, gradient: Callable[[], np.ndarray]
    ) -> None:
        self.theta = theta
        self.value = linear.value + higher
        self._linear = linear
        self._higher = higher
        self._gradient = gradient

    @cached_property
    def gradient(self) -> np.ndarray:
        """The derivatives of the sums in θ, through the v_i alone, (sums, r)."""
        return self._gradient()

    def at(self, point: Point, rows: Rows) -> Predictor:
        rows, unobserved = self._linear.at(point, rows)
        dense = rows.dense.copy()
        dense[:, -1] -= self.gradient @ (point.theta - self.theta)  # this column holds minus a target's constant
        return Predictor(Rows(rows.sparse, dense), unobserved + self._higher)

    def along(self, move: Move) -> np.ndarray:
        return self._linear.along(move)

    def sensitivities(self, root: np.ndarray) -> np.ndarray:
        return self._linear.sensitivities(root) + self.gradient @ root

    def lambda_(self, root: np.ndarray) -> np.ndarray | float:
        return self._linear.lambda_(root)


def _times(weights: sp.csr_matrix, factors: np.ndarray) -> sp.csr_matrix:
    """weights @ diag(factors)."""
    return sp.csr_matrix((weights.data * factors[weights.indices], weights.indices, weights.indptr), weights.shape)


def _by_code(weights: sp.csr_matrix, factors: np.ndarray, codes: np.ndarray, count: int) -> sp.csr_matrix:
    """Σ a_i × factor_i over the rows with each of `count` codes, (sums, count). Only rows with a weight are read.

    A sum's entries with the same code are left apart, so they must be added before any is squared.
    """
    rows = weights.indices
    return sp.csr_matrix((weights.data * factors[rows], codes[rows], weights.indptr), (weights.shape[0], count))


def _dense_sums(weights: sp.csr_matrix, columns: np.ndarray) -> np.ndarray:
    """weights @ columns, without the copy that SciPy makes of an array that is stored by column."""
    if columns.flags.c_contiguous:
        return weights @ columns
    return np.column_stack([weights @ column for column in columns.T])


def _summed_entries(slopes: sp.csr_matrix, entries: TermEntries) -> TermEntries:
    """Each sum's loading on each effect that has no column in Z, such as a new level's."""
    if not len(entries.row):
        return entries
    width = entries.effect.max() + 1
    column, keys = pd.factorize(entries.level * width + entries.effect)
    summed = (slopes @ sp.csr_matrix((entries.value, (entries.row, column)), (slopes.shape[1], len(keys)))).tocoo()
    level, effect = np.divmod(keys[summed.col], width)
    return TermEntries(summed.row.astype(np.int64), level, effect, summed.data, entries.structure)


def _merged(pieces: Sequence[TermEntries], count: int) -> TermEntries:
    """One entry for each of `count` sums and each effect, however many pieces have it."""
    pieces = [piece for piece in pieces if len(piece.row)] or pieces[:1]
    entries = functools.reduce(TermEntries.joined, pieces)
    return _summed_entries(sp.identity(count, format="csr"), entries)


def _linear_part(analysis: Analysis, sums: Sums) -> NewRows:
    """Σ a_i E h′(η_i) ℓ_i, with the constant that makes its estimate the sum's."""
    pieces = []
    unseen: dict[int, list[TermEntries]] = {}
    constant = np.nan_to_num(sums.values, posinf=0, neginf=0)
    for weights, responses in sums.shares:
        slopes = _times(weights, responses.expansion.slope)
        rows = responses.new.rows
        pieces.append(Rows(slopes @ rows.sparse, _dense_sums(slopes, rows.dense)))
        constant -= slopes @ responses.eta
        for number, entries in enumerate(responses.new.unseen):
            unseen.setdefault(number, []).append(_summed_entries(slopes, entries))
    sparse = sp.csr_matrix(sum(piece.sparse for piece in pieces))
    sparse.sum_duplicates()
    dense = np.sum([piece.dense for piece in pieces], axis=0)
    dense[:, -1] -= constant / analysis.estimates.scale
    merged = [_merged(of_term, len(sums)) for of_term in unseen.values()]
    return NewRows(Rows(sparse, dense), sums.estimable & ~sums.separated, merged, None, None)


def _higher_variance(sums: Sums) -> np.ndarray:
    """Σ_cells Σ_(k≥2) (Σ_(i in cell) a_i c_ik)², (sums,)."""
    shares = [share for share in sums.shares if share.responses.random is not None]
    cell_count = max(responses.cells[weights.indices].max(initial=0) for weights, responses in shares) + 1
    adding = sp.identity(cell_count, format="csr")  # a product adds up repeated entries without sorting them
    variance = np.zeros(len(sums))
    for order in range(shares[0].responses.expansion.higher.shape[1]):
        by_cell = sp.csr_matrix((len(sums), cell_count))
        for weights, responses in shares:
            by_cell += _by_code(weights, responses.expansion.higher[:, order], responses.cells, cell_count) @ adding
        variance += by_cell.power(2) @ np.ones(cell_count)
    return variance


class Linearisation:
    """Turns sums of the same responses into questions. `random` says whether the responses have anything random."""

    def __init__(self, analysis: Analysis, random: bool, options: Options) -> None:
        self.analysis = analysis
        self.random = random
        self.options = options
        self._variance_gradients: dict[int, np.ndarray] = {}

    def question(self, sums: Sums) -> Question:
        estimates = self.analysis.estimates
        question = best_question(estimates, _linear_part(self.analysis, sums), self.random, observation=False)
        if is_normal(self.analysis) or not self.random:
            return question
        linear = question.unobserved or Unobserved(estimates.theta, lambda _: np.zeros(len(sums)))
        curved = _Curved(estimates.theta, linear, _higher_variance(sums), lambda: self._gradient(sums))
        return replace(question, unobserved=curved)

    def _gradient(self, sums: Sums) -> np.ndarray:
        """Σ a_i ½ E h″(η_i) ∂v_i/∂θ, (sums, r)."""
        free = self.analysis.estimates.parameters.free
        gradient = np.zeros((len(sums), len(free)))
        for weights, responses in sums.shares:
            parts = responses.random
            if parts is None:
                continue
            variance_slope = responses.expansion.variance_slope
            if parts.distinct.prediction:
                by_part = _by_code(weights, variance_slope, parts.codes, len(parts.distinct))
                gradient += by_part @ self._variance_gradient(parts.distinct)
            unobserved = parts.of_rows.unobserved
            if unobserved is not None and free.size:
                slopes = _times(weights, variance_slope)
                along_free = np.column_stack([slopes @ unobserved.along(Move(move)) for move in free.T])
                gradient += along_free @ np.linalg.pinv(free)
        return gradient

    def _variance_gradient(self, distinct: Question) -> np.ndarray:
        """∂v/∂θ of each row, (rows, r), within the moves that θ may make."""
        if id(distinct) not in self._variance_gradients:
            request = Request(self.analysis.estimates, distinct, self.options)
            gradient = np.zeros((len(distinct), len(request.root)))
            if request.root.size:
                sampling = self.options.sampling
                parts = MSEComponents(
                    request.centre, distinct, request.root, joint=False, fixed=False, sampling=sampling
                )
                gradient = parts.slopes.T @ np.linalg.pinv(parts.root)
            self._variance_gradients[id(distinct)] = gradient
        return self._variance_gradients[id(distinct)]
