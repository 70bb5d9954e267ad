"""Random effects as differences from a base: the mean of chosen levels, such as the cows born in one year.

With b the weights of that mean, the target ℓ′τ becomes (ℓ − b)′τ. Its error variance is ℓ′Ψℓ − 2 ℓ′Ψb + b′Ψb, so all
the targets together need one more solve, for Ψb.

Here τ holds all the effects, and Ψ is their error covariance. K is the relationship between the term's levels.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...design.model import RandomTerm
from ...design.rows import RowsLessBase
from ...errors import Error, listed
from ...inference.question import Question
from ...labels.identifiers import locate
from ...labels.lookalikes import spelling_hint
from ...relationships.descent import Descent
from ...relationships.relationship import Relationship


def level_numbers(term: RandomTerm, given: Any, what: str) -> np.ndarray:
    """The places of some labels among a term's levels, in ascending order and each once. `what` names them."""
    if isinstance(given, pd.DataFrame):
        raise Error(f"{what} must be a list of levels of '{term.name}', and not a table. Give one of its columns.")
    if not pd.api.types.is_list_like(given):
        given = [given]
    if pd.api.types.is_bool_dtype(np.asarray(given)) and term.levels.inferred_type != "boolean":
        raise Error(f"{what} must be a list of levels of '{term.name}', and not of True and False.")
    if not isinstance(given, pd.Index) or given.dtype != np.int64:
        given = pd.Index(list(given), tupleize_cols=False)
    labels = given.unique()
    if not len(labels):
        raise Error(f"{what} is empty. Give one or more levels of '{term.name}'.")
    places = locate(labels, term.levels)
    unknown = labels[places < 0]
    if len(unknown):
        raise Error(
            f"{what} has {len(unknown):,} of {len(labels):,} identifiers that are not levels of '{term.name}': "
            f"{listed(unknown)}. Correct or remove them.{spelling_hint(unknown.dropna(), term.levels)}"
        )
    return np.unique(places)


@dataclass(frozen=True)
class Base:
    """The levels of one term from whose mean its effects are measured.

    Attributes:
        members: Their places among the term's levels.
    """

    term: RandomTerm
    members: np.ndarray

    @classmethod
    def of(cls, term: RandomTerm, given: Any) -> Base:
        return cls(term, level_numbers(term, given, "The base"))

    @property
    def key(self) -> tuple[str, bytes]:
        """Tells this base from others, among the results that a fit keeps."""
        return self.term.name, hashlib.sha256(self.members.tobytes()).digest()

    @property
    def weights(self) -> np.ndarray:
        """(levels,) b: 1 / n for each of the n members."""
        weights = np.zeros(len(self.term.levels))
        weights[self.members] = 1 / len(self.members)
        return weights

    def on_random_effects(self, of_effects: np.ndarray, random_width: int) -> sp.csr_matrix:
        """The base's mean of k combinations of a level's d effects, as rows over all the random effects.

        `of_effects`, (k, d), holds the combinations. The result, (k, random_width), is b′ ⊗ `of_effects` on the term's
        columns, and zero on the others.
        """
        on_term = sp.kron(sp.csr_matrix(self.weights), of_effects, "csr")
        entries = (on_term.data, on_term.indices + self.term.start, on_term.indptr)
        return sp.csr_matrix(entries, (len(of_effects), random_width))

    def variances_of_differences(self, relationship: Relationship) -> np.ndarray:
        """(levels,) var(uᵢ − b′u) = Kᵢᵢ − 2 (Kb)ᵢ + b′Kb, in units of the term's variance."""
        b = self.weights
        Kb = relationship.multiply(b[:, None])[:, 0]
        # Where a pedigree ignores inbreeding, its diagonal is 1 only by convention, and would not agree with Kb.
        diagonal = relationship.lineage.exact_diagonal() if type(relationship) is Descent else relationship.diagonal()
        variances = np.maximum(diagonal - 2 * Kb + b @ Kb, 0)
        if len(self.members) == 1:
            variances[self.members] = 0
        return variances

    def subtracted(self, targets: Question, means: Question, are_levels: bool) -> Question:
        """Each target less the base's mean of the same combination of effects.

        `means` has the k rows of `on_random_effects`. `targets` has k rows for each level or animal in turn, so row
        ik + j of the result is targets[ik + j] − means[j].

        `are_levels` says that i runs over all the term's levels in order. If the base is then a single level, that
        level's rows are set to exactly zero.
        """
        if not means.estimable.all():
            raise Error(
                f"The base has animals of '{self.term.name}' whose unknown-parent group the records do not determine, "
                "so it has no mean. Leave out those whose values are NaN without a base."
            )
        repeats = len(targets) // len(means)
        is_base = np.zeros(repeats, bool)
        if are_levels and len(self.members) == 1:
            is_base[self.members] = True
        loadings = sp.kron(sp.csr_matrix(~is_base[:, None], dtype=float), sp.identity(len(means)), "csr")
        rows = targets.rows
        if is_base.any():
            rows = rows.scaled(np.repeat(~is_base, len(means)).astype(float))
        dense = rows.dense - loadings @ means.rows.dense
        key = None if targets.key is None else (targets.key, self.key)
        return replace(targets, rows=RowsLessBase(rows.sparse, dense, means.rows.sparse, loadings), key=key)
