"""VCF and BCF, through cyvcf2."""

from __future__ import annotations

import contextlib
import gzip
import itertools
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
import pandas as pd

from ...errors import Error, listed, require, warn
from ...runtime.limits import claim
from ...runtime.progress import stage
from .alleles import Alleles
from .calls import ABSENT, Calls, Positions, positions_of, warn_of_multiallelic

_BCF_MAGIC = b"BCF\x02"
_FIXED_FIELDS = 9  # from CHROM to FORMAT
_PADDING = -2  # htslib's filler after the last allele of a call with fewer than the others
_HAPLOID_CHROMOSOMES = {"X", "Y", "Z", "W", "M", "MT"}  # in at least one sex


def is_vcf(path: Path) -> bool:
    """Whether the first bytes, which may be compressed, are those of VCF or BCF."""
    with _open_expanded(path) as file:
        head = file.read(32).lstrip(b"\xef\xbb\xbf \r\n")
    return head.startswith((b"##fileformat=VCF", _BCF_MAGIC))


def read_vcf(path: Path, dosages: bool) -> Calls:
    """The calls count the alternative allele, from the field GT; or they are DS if `dosages`, or where there is no GT.

    A haploid call counts twice, as PLINK has it.
    """
    names = []
    columns = []
    alleles = Alleles()
    positions: Positions = {}
    multiallelic = []
    with contextlib.closing(_open_variants(path)) as file:
        ids = _samples(file)
        haploids = _HaploidDosages(len(ids))
        for variant in itertools.islice(file, _count_records(path, len(ids))):
            name = variant.ID or f"{variant.CHROM}:{variant.POS}"
            if len(variant.ALT) > 1:
                multiallelic.append(name)
                continue
            if dosages or "GT" not in variant.FORMAT:
                column = _dosages(variant, name)
                haploids.note(variant, name, column)
            else:
                column = _counts(variant, name)
            names.append(name)
            columns.append(column)
            alleles.add(name, "".join(variant.ALT), variant.REF)
            positions |= positions_of([name], [variant.CHROM], [str(variant.POS)])
            if len(names) % 1000 == 1:
                stage(f"Reading genotypes: {len(names):,} markers")
                claim(3.0 * len(names) * columns[0].nbytes, "The part of the file read so far")
    if not names:
        raise Error("It has no variant with two alleles.")
    warn_of_multiallelic(multiallelic)
    haploids.rescale()
    return Calls(ids, pd.Index(names), np.array(columns).T, alleles, positions)


def _open_expanded(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        is_compressed = file.read(2) == b"\x1f\x8b"
    if is_compressed:
        return cast(IO[bytes], gzip.open(path))
    return path.open("rb")


def _open_variants(path: Path) -> Any:
    cyvcf2 = require("cyvcf2", "genotypes", "Reading a VCF file")
    try:
        return cyvcf2.VCF(str(path.absolute()))
    except Exception as error:  # cyvcf2 raises the base class
        raise Error(
            "Its header is not valid VCF: plain text with no byte-order mark, from ##fileformat to a line #CHROM whose "
            "fields are separated by tabs and whose samples differ."
        ) from error


def _samples(file: Any) -> pd.Index:
    try:
        ids = pd.Index(file.samples, dtype=object)
    except UnicodeDecodeError:
        raise Error("Its samples' names are not in UTF-8, as VCF requires. Save it in that encoding.") from None
    if not len(ids):
        raise Error("It lists variants, but no samples.")
    return ids


def _count_records(path: Path, samples: int) -> int | None:
    """The number of variants; None for BCF. Each must have all its fields: cyvcf2 crashes on one that has none."""
    records = 0
    first_blank_line = 0  # blank lines are harmless at the end only
    with _open_expanded(path) as file:
        if file.read(len(_BCF_MAGIC)) == _BCF_MAGIC:
            return None
        file.seek(0)
        for number, line in enumerate(file, 1):
            if line.isspace():
                first_blank_line = first_blank_line or number
                continue
            if line.startswith(b"#") and not records:
                continue
            fields = line.count(b"\t") + 1
            if first_blank_line or fields != _FIXED_FIELDS + samples:
                raise Error(
                    f"Line {first_blank_line or number:,} does not have nine fields and one for each of the "
                    f"{samples:,} samples. The file is cut off or damaged."
                )
            records += 1
    return records


def _called_alleles(variant: Any) -> np.ndarray:
    """(samples, ploidy) 0 for the reference allele, 1 for the alternative, -1 if missing, or `_PADDING`."""
    return variant.genotype.array()[:, :-1]  # the last column says whether the call is phased


def _counts(variant: Any, name: str) -> np.ndarray:
    """The copies of the alternative allele. A call that lacks either allele is missing."""
    called = _called_alleles(variant)
    if called.shape[1] > 2:
        raise Error(f"Marker '{name}' is polyploid. Give a table of dosages, scaled to lie between 0 and 2.")
    if called.max() > 1:
        raise Error(f"Marker '{name}' has a call of allele {called.max()}, but only one alternative allele.")
    first = called[:, 0]
    second = np.where(called[:, -1] == _PADDING, first, called[:, -1])
    is_missing = (first < 0) | (second < 0)
    return np.where(is_missing, ABSENT, first + second).astype(np.int8)


def _dosages(variant: Any, name: str) -> np.ndarray:
    if "DS" not in variant.FORMAT:
        raise Error(f"Marker '{name}' has no field DS of dosages.")
    values = variant.format("DS")[:, 0]
    if values.dtype.kind != "f":
        raise Error("Its header must declare DS as Type=Float.")
    if ((values < 0) | (values > 2)).any():
        raise Error(f"Marker '{name}' has a dosage outside 0 to 2.")
    return np.where(np.isnan(values), np.float32(ABSENT), values)


class _HaploidDosages:
    """Puts the dosages of haploid calls on the scale from 0 to 2.

    Most programs write them from 0 to 1, and some from 0 to 2. Only the whole file shows which, so they are noted
    marker by marker and rescaled at the end.
    """

    def __init__(self, samples: int) -> None:
        self._chromosome = None
        self._is_haploid = np.zeros(samples, bool)  # by each sample's last call on this chromosome
        self._noted: list[tuple[np.ndarray, np.ndarray]] = []
        self._unknown_ploidy: list[str] = []

    def note(self, variant: Any, name: str, dosages: np.ndarray) -> None:
        """Note which of a marker's dosages are haploid, as its field GT shows."""
        if "GT" not in variant.FORMAT:
            if variant.CHROM.upper().removeprefix("CHR") in _HAPLOID_CHROMOSOMES:
                self._unknown_ploidy.append(name)
            return
        if self._chromosome != variant.CHROM:
            self._chromosome = variant.CHROM
            self._is_haploid[:] = False
        called = _called_alleles(variant)
        has_one_allele = (called[:, 1:] == _PADDING).all(axis=1)
        # A lone "." is also written for a missing diploid call, so it leaves the ploidy as it was.
        shows_ploidy = ~has_one_allele | (called[:, 0] >= 0)
        self._is_haploid[shows_ploidy] = has_one_allele[shows_ploidy]
        if self._is_haploid.any():
            self._noted.append((dosages, self._is_haploid & (dosages != ABSENT)))

    def rescale(self) -> None:
        """Double the noted dosages in place, unless one above 1 shows that the file has done so."""
        if self._unknown_ploidy:
            warn(
                f"The markers {listed(self._unknown_ploidy)} have no field GT to show which calls are haploid, so "
                "their dosages were taken as written. If haploid ones run from 0 to 1, write the file with GT too."
            )
        if any((dosages[is_haploid] > 1).any() for dosages, is_haploid in self._noted):
            return
        for dosages, is_haploid in self._noted:
            dosages[is_haploid] *= 2
