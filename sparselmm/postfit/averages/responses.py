"""The rows that are summed: their linear predictors η, the variances v of those, and their responses h(η).

h is the inverse link. Given the data, and with the parameters known, η has the mean η̂ and the variance v. A row's
prediction is E h(η), and `expansion` writes the rest of h(η) as a linear term and higher ones. `sums` adds the rows up.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...design.rows import Rows
from ...families.ordinal import Ordinal
from ...inference.estimates import Estimates
from ...inference.question import Question
from ..analysis import Analysis
from ..prediction.conditioning import best_question
from ..prediction.new_rows import NewRows
from ..response.fitted_family import family_of, is_normal
from ..response.skewed import skewed_points
from ..response.targets import conditional_variances, cut_rows, finite
from .expansion import AboveThreshold, Curve, Expansion, expand, linear_expansion


@dataclass(frozen=True)
class RandomParts:
    """The rows' z′u. Most rows share theirs with many others, and each distinct one is worked on once.

    Attributes:
        distinct: The question for the distinct z′u. It leaves out effects with no column in Z, such as a new level's.
        codes: (rows,) each row's number among them.
        of_rows: The question for the rows, whose `unobserved` holds the variance of the effects that were left out.
    """

    distinct: Question
    codes: np.ndarray
    of_rows: Question

    @classmethod
    def of(cls, of_rows: Question, random_width: int) -> RandomParts:
        sparse = of_rows.rows.sparse
        marks = _marks(sparse.shape[1])
        marks[random_width:] = 0
        codes, values = pd.factorize(sparse @ marks)
        examples = np.empty(len(values), np.int64)
        examples[codes] = np.arange(len(codes))
        keep_random_columns = sp.diags(1.0 * (marks > 0), shape=(len(marks), len(marks)), format="csr")
        Z = sparse[examples] @ keep_random_columns
        rows = Rows(Z, np.zeros((len(examples), of_rows.rows.dense.shape[1])))
        return cls(Question(rows, np.ones(len(examples), bool), bool(Z.nnz)), codes, of_rows)

    def variances(self, estimates: Estimates) -> np.ndarray:
        """v, (rows,): given the data, were all the parameters known."""
        v = conditional_variances(estimates, self.distinct)[self.codes]
        if self.of_rows.unobserved is None:
            return v
        return v + np.maximum(self.of_rows.unobserved.value, 0)


@dataclass(frozen=True)
class Responses:
    """Some rows' responses.

    Attributes:
        new: Their design.
        eta: (rows,) η̂, with stand-ins where it is not finite.
        separated: (rows,) whether η̂ is infinite, so that the response is at the end of its range.
        estimable: (rows,) whether η̂ has a value, even such a one.
        expansion: That of each row's h(η).
        random: None if nothing random is predicted, or h is linear.
        cells: (rows,) a number that rows share if they have the same levels in every random term.
    """

    new: NewRows
    eta: np.ndarray
    separated: np.ndarray
    estimable: np.ndarray
    expansion: Expansion
    random: RandomParts | None
    cells: np.ndarray


def _marks(count: int, seed: int = 0) -> np.ndarray:
    """Arbitrary numbers. Two rows are the same if their products with these are, which is quicker than sorting."""
    return 1 + np.random.default_rng(seed).random(count)


def cells_of(new: NewRows, random_width: int) -> np.ndarray:
    """Numbers the combinations of levels, fitted or new, that the rows have."""
    sparse = new.rows.sparse
    marks = _marks(sparse.shape[1])
    marks[random_width:] = 0
    pattern = sp.csr_matrix((np.ones(sparse.nnz), sparse.indices, sparse.indptr), sparse.shape)
    keys = pattern @ marks
    for number, entries in enumerate(new.unseen, 1):
        if len(entries.row):
            keys += np.bincount(entries.row, _marks(entries.level.max() + 1, number)[entries.level], len(keys))
    return pd.factorize(keys)[0]


def _expanded(analysis: Analysis, question: Question, curve: Curve, eta: np.ndarray, v: np.ndarray) -> Expansion:
    """`expand`, corrected in the rows for which the exact distribution of η is known.

    Such a row takes its mean and its slope from that distribution, as in `predict`. Its higher coefficients are scaled
    so that their squares add up to the exact var h(η) − slope² v.
    """
    expansion = expand(curve, eta, v)
    for points in skewed_points(analysis, question, v):
        rows = points.rows
        mean, variance, slope = points.moments(curve.mean(eta[rows, None] + points.errors))
        beyond_linear = np.sqrt(np.maximum(variance - slope**2 * v[rows], 0))
        if_normal = np.linalg.norm(expansion.higher[rows], axis=1)
        factor = np.divide(beyond_linear, if_normal, out=np.zeros(len(rows)), where=if_normal > 0)
        expansion.mean[rows] = mean
        expansion.slope[rows] = slope
        expansion.higher[rows] *= factor[:, None]
    return expansion


def responses_of(analysis: Analysis, new: NewRows, random: bool, cells: np.ndarray | None = None) -> list[Responses]:
    """The responses of the new rows, in a list of one. `random` says whether their η have any random effects.

    For an ordinal fit the rows are η less the first threshold. The list then has, for each threshold, the probabilities
    of passing it.
    """
    estimates = analysis.estimates
    random_width = analysis.model.random_width
    question = best_question(estimates, new, random, observation=False)
    eta = question.estimate(estimates)
    separated = np.isinf(eta)
    estimable = ~np.isnan(eta)
    if is_normal(analysis):
        eta = np.nan_to_num(eta)
        return [Responses(new, eta, separated, estimable, linear_expansion(eta), None, np.zeros(len(eta), int))]

    family = family_of(analysis)
    parts = RandomParts.of(question, random_width) if random else None
    v = np.zeros(len(eta)) if parts is None else parts.variances(estimates) * np.isfinite(eta)
    if cells is None:
        cells = cells_of(new, random_width)
    if not isinstance(family, Ordinal):
        expansion = _expanded(analysis, question, family, finite(eta), v)
        expansion.slope[separated] = 0
        if family.link == "log":
            expansion.mean[separated] = np.exp(eta[separated])
        return [Responses(new, finite(eta), separated, estimable, expansion, parts, cells)]

    cuts = cut_rows(analysis)
    distances = Question(cuts, np.ones(len(cuts), bool)).estimate(estimates)  # of each threshold from the first
    sets = []
    for cut, distance in zip(cuts.dense, distances, strict=True):
        less_cut = replace(new, rows=Rows(new.rows.sparse, new.rows.dense - cut))
        above = finite(eta - distance)
        expansion = _expanded(analysis, question, AboveThreshold(family.latent), above, v)
        sets.append(Responses(less_cut, above, separated, estimable, expansion, parts, cells))
    return sets
