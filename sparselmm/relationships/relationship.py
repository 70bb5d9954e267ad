"""The interface of the known matrix K of a random term, whose effects have covariance K ⊗ G₀.

Pedigrees, genomic matrices, neighbours and grids are subclasses of `Relationship`. The engine sees only this
interface. The module also checks the labels and the symmetry of a matrix that a user gives.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..errors import Error, listed
from ..labels.identifiers import locate
from ..labels.lookalikes import spelling_hint
from ..labels.matching import warn_if_counted_from_zero
from ..linalg.dense.tiled import multiply
from ..runtime.lazy import cached_property
from ..runtime.records import Entry, Reader, Writer
from ..structures.base import Structure
from .genomics.marker_model import MarkerModel, matching_model
from .genomics.markers import Markers
from .spellings import means_unknown

# Halves of a matrix that differ by more than this share of its largest entry are a mistake, not rounding.
_ASYMMETRY = 1e-6


class BlockOperator(NamedTuple):
    """The dense block of K⁻¹, for a solver that only multiplies by it.

    Attributes:
        times: Multiplies a matrix by the block.
        diagonal: An approximation to the block's diagonal, for a preconditioner.
        logdet: log|K|.
    """

    times: Callable[[np.ndarray], np.ndarray]
    diagonal: np.ndarray
    logdet: float


class Relationship:
    """The matrix K for q levels. This base class is the identity.

    The equations take K in one of two forms. Usually they take its inverse, which is `precision()` plus
    `dense_block()` on the rows and columns `dense_levels`. If `dense` is true they take K itself, which may then be
    singular (see `DenseCovariance`).

    Attributes:
        levels: (q,) The label of each row.
        independent: Whether K is the identity.
        unlabelled: Whether `levels` are only the row numbers of a user's table.
        dense_levels: Ascending positions in `levels`. They are known without computing the block, which is costly.
        groups: The names of the unknown-parent groups.
        shares: (q, groups) Each level's share of each group, if there are any.
    """

    independent = True
    dense = False
    unlabelled = False
    dense_levels = np.zeros(0, np.intp)
    groups: tuple[str, ...] = ()
    shares: np.ndarray

    def __init__(self, levels: pd.Index) -> None:
        self.levels = levels

    @property
    def rank(self) -> int:
        """The rank of K. If `dense`, finding it takes an eigendecomposition."""
        return len(self.levels)

    @property
    def noise_rows(self) -> int:
        """How many rows of noise `colour` takes. Unlike `rank`, this needs no computation."""
        return len(self.levels)

    @property
    def root(self) -> np.ndarray | None:
        """If `dense`, a matrix L of shape (q, rank) with K = L L′."""
        return None

    @cached_property
    def logdet(self) -> float:
        """log|K| where the equations use the inverse, else 0."""
        return 0.0

    def precision(self) -> sp.csr_matrix:
        """The sparse part of K⁻¹."""
        return sp.identity(self.rank, format="csr")

    def dense_block(self) -> np.ndarray:
        """The rest of K⁻¹, symmetric. It is shared, so do not write to it."""
        return np.zeros((0, 0))

    def block_operator(self) -> BlockOperator:
        """`dense_block` as an operator. A subclass may give one that never forms the block."""
        block = self.dense_block()
        return BlockOperator(functools.partial(multiply, block), block.diagonal(), self.logdet)

    def diagonal(self) -> np.ndarray:
        """The diagonal of K."""
        return np.ones(len(self.levels))

    def newcomer(self) -> float:
        """The diagonal entry for a level that K lacks, which is the mean of the others."""
        if self.independent:
            return 1.0
        return float(self.diagonal().mean())

    def multiply(self, values: np.ndarray) -> np.ndarray:
        """K @ values."""
        return values

    def solve(self, values: np.ndarray) -> np.ndarray:
        """K⁻¹ @ values, with the pseudo-inverse if K is singular."""
        solved = self.precision() @ values
        solved[self.dense_levels] += self.dense_block() @ values[self.dense_levels]
        return solved

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Turn `noise_rows` rows of standard normal noise into q rows of draws with covariance K."""
        return noise

    def covering(self, labels: pd.Index, what: str) -> Relationship:
        """A relationship that holds all the `labels` in the data. `what` names their column in messages.

        A pedigree adds the labels that it lacks. Any other relationship refuses them.
        """
        absent = labels[locate(labels, self.levels) < 0]
        if len(absent):
            raise Error(
                f"{len(absent):,} of the {len(labels):,} levels of {what} are not in its covariance: {listed(absent)}. "
                f"Its labels are {listed(self.levels, 3)}. Add them, or drop their rows."
                + spelling_hint(absent, self.levels)
            )
        if self.unlabelled:
            warn_if_counted_from_zero(labels, f"The covariance of {what}", "level")
        return self

    def part_for(self, used: np.ndarray) -> tuple[Relationship, np.ndarray] | None:
        """A smaller relationship that holds the levels at these positions, and the positions of all its levels.

        It serves for a start, and so may be approximate. None if there is no such part.
        """
        return (Relationship(self.levels[used]), used) if self.independent else None

    def term_structure(self, within: Structure) -> Structure:
        """The structure of a term whose G₀ is `within`, with any parameters of K added."""
        return within

    def unknown(self, labels: pd.Index) -> np.ndarray:
        """Which labels are codes for an unknown parent, such as 0 in a column of dams, and so are not levels."""
        if self.independent:
            return np.zeros(len(labels), bool)
        is_code = means_unknown(labels)
        # A label that K has a row for is a real level, whatever it looks like.
        is_code[is_code] = locate(labels[is_code], self.levels) < 0
        return is_code

    def generations(self) -> np.ndarray | None:
        """Each level's generation, with founders at 0, if there is a pedigree."""
        return None

    def describe(self) -> str:
        """One line for a summary."""
        return ""

    def notes(self, term: str) -> list[str]:
        """What a reader of the fit should know about this relationship."""
        return []

    def marker_model(self, markers: Markers | None) -> MarkerModel:
        """The model of marker effects from which K arises."""
        if markers is None or self.independent:
            raise Error(
                "This needs a genomic term. Fit with SingleStep(pedigree, markers), or with "
                "genomic_relationship(markers) and pass the same table here as markers=."
            )
        return matching_model(markers, self.levels, self.multiply, self.solve)

    def write(self, writer: Writer) -> Entry:
        """Write this relationship's part of a saved fit."""
        return {"levels": writer.labels(self.levels)}

    @classmethod
    def read(cls, reader: Reader, entry: Entry) -> Relationship:
        """Read what `write` wrote."""
        return cls(reader.labels(entry["levels"]))


def checked_levels(levels: Iterable[Any], size: int) -> pd.Index:
    """The labels of a user's matrix with `size` rows."""
    try:
        index = pd.Index(levels, tupleize_cols=False)
    except TypeError as error:
        raise Error("The levels of a covariance must be a list of labels.") from error
    if len(index) != size or not size:
        raise Error(f"The covariance has {size:,} rows but {len(index):,} levels.")
    if not index.is_unique or index.hasnans:
        faulty = index[index.duplicated() | index.isna()]
        raise Error(f"The covariance has missing or repeated labels: {listed(faulty)}.")
    return index


def symmetrised(matrix: Any, levels: pd.Index) -> Any:
    """(K + K′) / 2 for a user's matrix, dense or sparse, whose two triangles may differ only by rounding."""
    entries = matrix.data if sp.issparse(matrix) else matrix
    if not np.isfinite(entries).all():
        raise Error("The covariance has missing or infinite entries.")
    symmetric = matrix + matrix.T
    symmetric *= 0.5
    half_gaps = matrix - symmetric
    largest_entry = max(matrix.max(), -matrix.min())
    if 2 * half_gaps.max() > _ASYMMETRY * largest_entry:
        i, j = sorted(np.unravel_index(half_gaps.argmax(), matrix.shape))
        raise Error(
            f"The covariance is not symmetric: it has {matrix[i, j]:g} for '{levels[i]}' with '{levels[j]}', but "
            f"{matrix[j, i]:g} the other way. Give both triangles."
        )
    return symmetric
