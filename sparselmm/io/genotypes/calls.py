"""Between users' tables of genotypes and one array of calls. A call is one individual's genotype at one marker."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ...errors import Error, listed, warn
from ...labels.identifiers import canonical
from ...runtime.threads import slices
from ..frames import as_frame
from .alleles import Alleles

ABSENT = -127  # a missing call, as bed-reader writes it
_CELLS_PER_TILE = 1 << 22
_CALLS_WITH_GAPS = pd.CategoricalDtype([0.0, 1.0, 2.0])  # with integers, to_numpy() would make a number of each NaN

Positions = dict[Any, tuple[str, int]]


class ByLabel(dict):
    """Facts by marker or individual, for a table's `attrs`. pandas would copy a plain dict at every step."""

    def __deepcopy__(self, memo: object) -> ByLabel:
        return self


@dataclass(frozen=True, eq=False)
class Calls:
    """Genotypes of n individuals at m markers.

    Attributes:
        ids: (n,) The individuals.
        names: (m,) The markers.
        values: (n, m) 0, 1 or 2 as int8, or dosages as floats; `ABSENT` where missing.
        alleles: Which allele the values count, where a file said so.
        positions: By marker, its chromosome and its place there in base pairs, where a file gave them.
    """

    ids: pd.Index
    names: pd.Index
    values: np.ndarray
    alleles: Alleles = field(default_factory=Alleles)
    positions: Positions = field(default_factory=dict)

    def __post_init__(self) -> None:
        _check_identifiers(self.ids)

    def calls_per_marker(self) -> np.ndarray:
        """(m,) How many individuals have a call."""
        counts = np.zeros(len(self.names), int)
        for tile in _tiles(*self.values.shape):
            counts[tile] = (self.values[:, tile] != ABSENT).sum(axis=0)
        return counts

    def calls_per_individual(self) -> np.ndarray:
        """(n,) At how many markers each has a call."""
        counts = np.zeros(len(self.ids), int)
        for tile in _tiles(*self.values.shape):
            counts += (self.values[:, tile] != ABSENT).sum(axis=1)
        return counts

    def means(self) -> np.ndarray:
        """(m,) Each marker's mean call, which is twice the counted allele's frequency; 0 if it has no call."""
        totals = np.zeros(len(self.names))
        for tile in _tiles(*self.values.shape):
            # ABSENT is negative, so a missing call adds nothing.
            totals[tile] = np.maximum(self.values[:, tile], 0).sum(axis=0, dtype=np.float64)
        return totals / np.maximum(self.calls_per_marker(), 1)

    def table(self) -> pd.DataFrame:
        """The table for the user, with NaN for a missing call and the alleles in its `attrs`."""
        if self.values.dtype == np.int8:
            table = self._table_of_bytes()
        else:
            table = pd.DataFrame(np.where(self.values == ABSENT, np.nan, self.values), copy=False)
        table.index = self.ids
        table.columns = self.names
        table.attrs["alleles"] = ByLabel(self.alleles.counted)
        table.attrs["other_alleles"] = ByLabel(self.alleles.other)
        table.attrs["positions"] = ByLabel(self.positions)
        return table

    def _table_of_bytes(self) -> pd.DataFrame:
        """A marker with missing calls is categorical: that shows them as NaN, at one byte a call."""
        has_gaps = self.calls_per_marker() < len(self.ids)
        if not has_gaps.any():
            return pd.DataFrame(self.values, copy=False)
        codes = np.maximum(self.values.T, -1, order="C")  # -1 is a categorical's code for NaN
        columns = dict(enumerate(codes))
        for marker in np.flatnonzero(has_gaps).tolist():
            columns[marker] = pd.Categorical.from_codes(codes[marker], dtype=_CALLS_WITH_GAPS, validate=False)
        return pd.DataFrame(columns)


def positions_of(names: Iterable[Any], chromosomes: Iterable[str], base_pairs: Iterable[str]) -> Positions:
    """From the columns of a file's map. PLINK writes 0 for the chromosome or the place of an unmapped marker."""
    positions = {}
    for name, chromosome, place in zip(names, chromosomes, base_pairs, strict=True):
        if chromosome not in ("0", ".") and place.isdecimal() and int(place) > 0:
            positions[name] = (chromosome, int(place))
    return positions


def warn_of_multiallelic(names: Collection[str]) -> None:
    """Warn that these variants, if there are any, were left out."""
    if len(names):
        warn(
            f"{len(names):,} variant(s) with more than two alleles are left out: {listed(names)}. To keep them, split "
            "them with bcftools norm -m-."
        )


def as_calls(given: Any) -> Calls:
    """A checked copy of a table or an array, coded 0, 1, 2 or −1, 0, 1 throughout, with dosages in between."""
    is_matrix = isinstance(given, np.ndarray) and given.ndim == 2
    table = pd.DataFrame(given, copy=False) if is_matrix else as_frame(given)
    _check_identifiers(table.index)

    values = np.empty(table.shape, np.int8)
    lowest = 0.0
    highest = 0.0
    for tile in _tiles(*table.shape):
        numbers = _as_numbers(table.iloc[:, tile])
        lowest = np.nanmin(numbers, initial=lowest)
        highest = np.nanmax(numbers, initial=highest)
        mixes_codings = lowest < 0 and highest > 1
        if lowest < -1 or highest > 2 or mixes_codings:
            _refuse_coding(table)
        if numbers.dtype.kind == "f":
            numbers = np.where(np.isnan(numbers), ABSENT, numbers)
            if values.dtype == np.int8 and (numbers != np.rint(numbers)).any():
                values = values.astype(np.float64)  # at the first dosage
        values[:, tile] = numbers

    if lowest < 0:
        _warn_if_minus_one_means_missing(values)
        values += values != ABSENT  # from −1, 0, 1 to 0, 1, 2
    return Calls(table.index, table.columns, values, Alleles.from_attrs(table.attrs), table.attrs.get("positions", {}))


def _check_identifiers(ids: pd.Index) -> None:
    if not len(ids):
        raise Error("The table of markers has no rows.")
    if ids.to_flat_index().hasnans:
        raise Error("A row of the markers has no label. Put every individual's identifier in the index.")
    repeated = ids[canonical(ids).duplicated()].unique()
    if len(repeated):
        raise Error(f"The markers have several rows for {listed(repeated)}. Keep one an individual.")


def _tiles(individuals: int, markers: int) -> list[slice]:
    """Runs of markers, so that no step makes a copy of all the calls."""
    markers_per_tile = max(_CELLS_PER_TILE // max(individuals, 1), 64)
    return slices(markers, markers_per_tile)


def _warn_if_minus_one_means_missing(values: np.ndarray) -> None:
    """In a true −1, 0, 1 coding, 0 is the heterozygote, which is not much over half of any marker's calls."""
    zero_shares = np.concatenate([(values[:, tile] == 0).mean(axis=0) for tile in _tiles(*values.shape)])
    is_mostly_zero = zero_shares > 0.75
    if len(values) >= 30 and is_mostly_zero.mean() > 0.1:
        warn(
            "The genotypes are read as -1, 0 and 1, which makes many markers almost wholly heterozygous. If -1 means "
            "missing, leave those cells empty, or use read_genotypes(missing=-1)."
        )


def _as_numbers(block: pd.DataFrame) -> np.ndarray:
    """The cells, with NaN where one is missing and infinity where it is no number."""
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in set(block.dtypes)):
        numbers = block.to_numpy()
        if numbers.dtype.kind == "u":
            return numbers.astype(np.float64)
        return numbers
    try:
        return block.to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError):
        cells = block.astype(object).to_numpy()
        is_missing = pd.isna(cells)
        parsed = pd.to_numeric(np.where(is_missing, np.nan, cells).ravel(), errors="coerce")
        numbers = np.array(parsed, dtype=np.float64).reshape(cells.shape)
        return np.where(np.isnan(numbers) & ~is_missing, np.inf, numbers)


def _refuse_coding(table: pd.DataFrame) -> NoReturn:
    """Name the first cell outside the coding that most of the table follows."""
    tiles = _tiles(*table.shape)
    sample = _as_numbers(table.iloc[:, tiles[0]])
    lowest_code = -1 if (sample == -1).sum() > (sample == 2).sum() else 0
    for tile in tiles:
        block = table.iloc[:, tile]
        numbers = _as_numbers(block)
        is_outside = (numbers < lowest_code) | (numbers > lowest_code + 2)
        if is_outside.any():
            column, row = np.argwhere(is_outside.T)[0]
            raise Error(
                f"Marker '{block.columns[column]}' is '{block.iat[row, column]}' for '{block.index[row]}'. Code all "
                "genotypes as 0, 1 and 2 (or all as -1, 0 and 1), leave missing ones empty or name their code in "
                "read_genotypes(missing=), and move identifiers to the index with set_index."
            )
    raise AssertionError("a cell is outside either coding")
