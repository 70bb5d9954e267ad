"""A relationship given as a dense matrix, such as a genomic one.

K, (q, q), is the relationship between a term's q levels, as in `relationship.py`.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import Error, listed
from ..labels.identifiers import locate
from ..labels.matching import has_default_labels
from ..linalg.dense import tiled
from ..runtime.lazy import cached_property
from ..runtime.limits import claim
from ..runtime.progress import stage
from ..runtime.records import Entry, Reader, Writer
from .relationship import Relationship, checked_levels, symmetrised

# Double precision leaves the zero eigenvalues of a singular matrix within this share of its trace.
_EXACT_ZERO = 1e-13
# Single precision, or seven printed digits, leaves the zero eigenvalues of a singular matrix this far off, in units
# of √q times the mean diagonal entry.
_ROUNDED_ZERO = 1e-6
# Eigenvalues below this share of the largest are zeros of double precision.
_ZERO_EIGENVALUE = 1e-13
# Dividing by an eigenvalue below this share of the largest would magnify the rounding of a stored matrix.
_SMALLEST_DIVISOR = 1e-8


class Spectrum(NamedTuple):
    """The eigendecomposition K = U diag(λ) U′, without the zero eigenvalues.

    Attributes:
        values: (rank,) λ, positive and ascending.
        vectors: (q, rank) U.
    """

    values: np.ndarray
    vectors: np.ndarray


class DenseCovariance(Relationship):
    """K itself, as `matrix` (q, q). A singular one keeps its exact rank; no ridge is added."""

    independent = False
    dense = True

    def __init__(self, matrix: np.ndarray, levels: pd.Index) -> None:
        super().__init__(levels)
        # The matrix is always stored by rows, so that BLAS rounds alike for a fit and for its saved copy.
        self.matrix = matrix.T if matrix.flags.f_contiguous else np.ascontiguousarray(matrix)

    @classmethod
    def of(cls, table: pd.DataFrame) -> DenseCovariance:
        """Check a user's labelled table, and put its columns in the order of its rows."""
        levels = checked_levels(table.index, table.shape[1])
        columns = locate(levels, checked_levels(table.columns, len(levels)))
        if (columns < 0).any():
            raise Error(f"The covariance has rows with no column of the same label: {listed(levels[columns < 0])}.")
        claim(40.0 * table.size, "Factoring the covariance")
        try:
            matrix = table.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise Error(f"The covariance must hold only numbers ({error}).") from error
        if (np.diff(columns) < 0).any():
            matrix = matrix[:, columns]
        matrix = symmetrised(matrix, levels)
        covariance = cls(_semidefinite(matrix), levels)
        covariance.unlabelled = has_default_labels(table.index)
        return covariance

    @cached_property
    def spectrum(self) -> Spectrum:
        claim(40.0 * self.matrix.size, "Factoring the covariance")
        stage("Eigendecomposition of the covariance")
        values, vectors = tiled.eigh(self.matrix)
        nullity = np.count_nonzero(values <= _ZERO_EIGENVALUE * values[-1])
        return Spectrum(values[nullity:], vectors[:, nullity:])

    @cached_property
    def root(self) -> np.ndarray:  # type: ignore[override]
        """U diag(√λ), (q, rank)."""
        return np.ascontiguousarray(self.spectrum.vectors * np.sqrt(self.spectrum.values))

    @property
    def rank(self) -> int:
        return len(self.spectrum.values)

    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal()

    def multiply(self, values: np.ndarray) -> np.ndarray:
        columns = values.reshape(len(values), -1)
        return tiled.multiply(self.matrix, columns).reshape(values.shape)

    def solve(self, values: np.ndarray) -> np.ndarray:
        """K⁺ values = U diag(1 / λ) U′ values, leaving out the eigenvalues that are too small to divide by."""
        eigenvalues, U = self.spectrum
        is_usable = eigenvalues > _SMALLEST_DIVISOR * eigenvalues[-1]
        reciprocals = np.where(is_usable, 1 / eigenvalues, 0.0)
        return tiled.multiply(U, reciprocals[:, None] * tiled.multiply(U.T, values))

    def colour(self, noise: np.ndarray) -> np.ndarray:
        columns = noise[: self.rank].reshape(self.rank, -1)
        return tiled.multiply(self.root, columns).reshape(-1, *noise.shape[1:])

    def describe(self) -> str:
        return f"matrix of {len(self.levels):,} levels"

    def write(self, writer: Writer) -> Entry:
        return {**super().write(writer), "matrix": writer.array(self.matrix)}

    @classmethod
    def read(cls, reader: Reader, entry: Entry) -> DenseCovariance:
        levels = reader.labels(entry["levels"])
        if "matrix" in entry:
            return cls(reader.numbers(entry["matrix"], len(levels), len(levels)), levels)
        # Format 1 stored a root of K.
        root = reader.numbers(entry["root"], len(levels), None)
        return cls(tiled.outer(root), levels)


def _semidefinite(matrix: np.ndarray) -> np.ndarray:
    """The matrix, with any eigenvalues that rounding has made negative set to zero.

    K + εI has a Cholesky factor exactly when no eigenvalue is below −ε. That test comes first, because it costs far
    less than the eigenvalues. If it fails, K gains |λ| u u′ for each negative eigenvalue λ with eigenvector u.
    """
    shifted = np.array(matrix.T, order="F")
    shifted[np.diag_indices(len(matrix))] += _EXACT_ZERO * matrix.trace()
    with contextlib.suppress(np.linalg.LinAlgError):
        tiled.dense_factor(shifted)
        return matrix
    del shifted
    values, vectors = tiled.eigh(matrix)
    rounding = _ROUNDED_ZERO * np.sqrt(len(matrix)) * np.abs(matrix.diagonal()).mean()
    if values[0] < -rounding or not values[-1] > 0:
        raise Error(
            f"The covariance has the eigenvalue {values[0]:.3g} (the largest is {values[-1]:.3g}), and a "
            "covariance has no negative eigenvalue. If it was rounded, give it with all its digits."
        )
    negative = values < 0
    tiled.add_outer(matrix, vectors[:, negative] * np.sqrt(-values[negative]))
    return tiled.mirror(matrix)
