"""Genotypes held at one byte a call, and products with their centred matrix Z.

A *call* is one individual's genotype at one marker. p is a marker's allele frequency, and G is the genomic relationship
matrix of `genomic.py`.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ...errors import Error, listed, warn
from ...io.genotypes.alleles import Alleles, match_alleles
from ...io.genotypes.calls import ABSENT, Calls, Positions, as_calls
from ...labels.identifiers import locate
from ...linalg.dense import tiled
from ...runtime.lazy import cached_property
from ...runtime.progress import stage
from ...runtime.records import Entry, Reader, Writer
from ...runtime.threads import on_threads, slices

# Calls become floats about this many at a time, so that they are never copied whole.
_CALLS_PER_TILE = 1 << 23
_FEWEST_MARKERS_PER_TILE = 1024  # for products that are worth BLAS's while
_ROWS_PER_TILE = 384


@dataclass(frozen=True, eq=False, repr=False)
class Markers:
    """The genotypes of n individuals at m markers. Z is `calls` less `means`, and zero where a call is missing.

    Attributes:
        ids, names: (n,) and (m,).
        calls: (n, m) Counts of one allele as int8, or dosages as floats; `ABSENT` where missing.
        means: (m,) Twice the allele frequencies.
        alleles: Which allele the calls count, where a file said so.
        positions: By marker, its chromosome and its place there, where a file gave them.
    """

    ids: pd.Index
    names: pd.Index
    calls: np.ndarray
    means: np.ndarray
    alleles: Alleles = field(default_factory=Alleles)
    positions: Positions = field(default_factory=dict)

    @classmethod
    def of(cls, table: Any) -> Markers:
        """Read a user's table, and centre it on its own allele frequencies."""
        return cls._centred(as_calls(table))

    @classmethod
    def _centred(cls, given: Calls) -> Markers:
        return cls(given.ids, given.names, given.values, given.means(), given.alleles, given.positions)

    def recentred(self) -> Markers:
        """The same genotypes, centred on the allele frequencies of just these individuals."""
        return self._centred(Calls(self.ids, self.names, self.calls, self.alleles, self.positions))

    def take(self, rows: np.ndarray | slice) -> Markers:
        """Some individuals, centred as before."""
        return replace(self, ids=self.ids[rows], calls=self.calls[rows])

    def aligned(self, table: Any) -> Markers:
        """The genotypes of other individuals, put on these markers, counted alleles and allele frequencies."""
        given = as_calls(table)
        columns = np.arange(len(self.names))
        if not given.names.equals(self.names):
            if not (self.names.is_unique and given.names.is_unique):
                raise Error("Some markers share a name, so give the same markers in the same order as in the fit.")
            columns = locate(self.names, given.names)
        if (columns < 0).any():
            raise Error(
                f"The new genotypes lack {np.count_nonzero(columns < 0):,} of the fit's {len(columns):,} markers: "
                f"{listed(self.names[columns < 0])}. Impute them, or add them as columns of missing values."
            )
        calls = given.values[:, columns]
        is_reversed, is_unknown = match_alleles(self.alleles, self.names, given.alleles, given.names[columns])
        for marker in np.flatnonzero(is_reversed):
            calls[:, marker] = np.where(calls[:, marker] == ABSENT, ABSENT, 2 - calls[:, marker])
        calls[:, is_unknown] = ABSENT
        return replace(self, ids=given.ids, calls=calls)

    @cached_property
    def missing(self) -> np.ndarray:
        """(m,) How many calls each marker lacks."""
        counts = np.zeros(self.calls.shape[1], int)
        for tile in self.tiles():
            counts[tile] = (self.calls[:, tile] == ABSENT).sum(0)
        return counts

    @property
    def heterozygosity(self) -> float:
        """2 Σ p (1 − p) over the markers, which is the divisor of G."""
        return float(self.means @ (1 - self.means / 2))

    def check(self) -> None:
        """Refuse markers that tell no individuals apart, and warn of missing calls."""
        if not any(np.abs(self.centred(tile)).max() > 1e-12 for tile in self.tiles(64)):
            raise Error("No marker differs between individuals. Give one row an individual and one column a marker.")
        self.warn_of_missing()

    def warn_of_missing(self) -> None:
        count = int(self.missing.sum())
        if count:
            warn(f"Missing genotypes are set to their marker's mean: {count:,} of {self.calls.size:,}.")

    def tiles(self, width: int | None = None) -> list[slice]:
        """Consecutive runs of `width` markers. By default, as many as can be held as floats at once."""
        width = width or max(_CALLS_PER_TILE // len(self.ids), _FEWEST_MARKERS_PER_TILE)
        return slices(len(self.names), width)

    def centred(self, columns: slice | np.ndarray) -> np.ndarray:
        """Those columns of Z."""
        calls = self.calls[:, columns]
        centred = calls - self.means[columns]
        if self.missing[columns].any():
            centred[calls == ABSENT] = 0.0
        return centred

    def times(self, values: np.ndarray) -> np.ndarray:
        """Z @ values, summed over tiles of markers."""
        products = (tiled.multiply(self.centred(tile), values[tile]) for tile in self.tiles())
        return np.asarray(sum(products))

    def products(self, values: np.ndarray) -> np.ndarray:
        """Z Z′ @ values, summed over tiles of markers."""
        products = (tiled.multiply(Z, tiled.multiply(Z.T, values)) for Z in map(self.centred, self.tiles()))
        return np.asarray(sum(products))

    def between(self, others: Markers) -> np.ndarray:
        """Z Z₂′, (n, others), where Z₂ belongs to other individuals whose genotypes are `aligned`."""
        products = (tiled.multiply(self.centred(tile), others.centred(tile).T) for tile in self.tiles())
        return np.asarray(sum(products))

    def squares(self) -> np.ndarray:
        """The diagonal of Z Z′, (n,)."""
        squares = (np.einsum("ij,ij->i", Z, Z) for Z in map(self.centred, self.tiles()))
        return np.asarray(sum(squares))

    def cross_products(self) -> np.ndarray:
        """Z Z′, (n, n). One triangle is built in tiles, and then mirrored.

        The calls X of markers with none missing are small whole numbers, so single precision multiplies them exactly,
        in half the time. They are centred afterwards on their means μ:

            (X − 1μ′)(X − 1μ′)′ = X X′ − s 1′ − 1 s′,    where s = X μ − μ′μ / 2.
        """
        size = len(self.ids)
        ZZt = np.zeros((size, size))
        s = np.zeros(size)
        is_integer = (self.missing == 0) & (self.calls.dtype == np.int8)
        for tile in self.tiles(4 * _FEWEST_MARKERS_PER_TILE):
            stage(f"Genomic relationships: {tile.start / len(is_integer):.0%}")
            X = self.calls[:, tile].compress(is_integer[tile], axis=1)
            mu = self.means[tile][is_integer[tile]]
            if len(mu):
                _add_integer_products(ZZt, X)
                s += np.einsum("ij,j->i", X, mu) - mu @ mu / 2
            other_markers = tile.start + np.flatnonzero(~is_integer[tile])
            if len(other_markers):
                tiled.add_outer(ZZt, self.centred(other_markers))
        ZZt -= s
        ZZt -= s[:, None]
        return tiled.mirror(ZZt)

    def write(self, writer: Writer) -> Entry:
        """Write all but the identifiers, which the relationship saves."""
        return {
            "names": writer.labels(self.names),
            "calls": writer.array(self.calls),
            "alleles": {str(name): allele for name, allele in self.alleles.counted.items()},
            "other_alleles": {str(name): allele for name, allele in self.alleles.other.items()},
            "positions": {str(name): list(position) for name, position in self.positions.items()},
        }

    @classmethod
    def read(cls, reader: Reader, entry: Entry, ids: pd.Index) -> Markers:
        names = reader.labels(entry["names"])
        calls = reader.array(entry["calls"], "if", len(ids), len(names))
        # Formats 1 and 2 name only the counted alleles.
        alleles = Alleles(dict(entry["alleles"]), dict(entry.get("other_alleles", {})))
        positions = {}
        for name, (chromosome, place) in entry.get("positions", {}).items():
            positions[name] = (str(chromosome), int(place))
        return cls._centred(Calls(ids, names, calls, alleles, positions))


def _add_integer_products(matrix: np.ndarray, calls: np.ndarray) -> None:
    """Add X X′ to the lower triangle of `matrix`, for the calls X. The upper triangle is spoilt."""
    X = calls.astype(np.float32)

    def add(rows: slice) -> None:
        matrix[rows, : rows.stop] += X[rows] @ X[: rows.stop].T

    longest_first = slices(len(matrix), _ROWS_PER_TILE)[::-1]
    work = float(len(X)) * X.size
    on_threads(add, longest_first, work)
