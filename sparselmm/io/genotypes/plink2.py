"""PLINK 2's files: .pgen through pgenlib, with the tables .pvar of variants and .psam of samples."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import Error, listed, require
from ...runtime.limits import claim
from ..sources import contents
from ..text.decoding import plain_text
from .alleles import Alleles
from .calls import ABSENT, Calls, positions_of, warn_of_multiallelic
from .plink import companion, distinct_individuals

_MAGIC = b"\x6c\x1b"
_MISSING_CALL = -9  # as pgenlib writes it
# A table with no header is in PLINK 1's layout.
_FAM_COLUMNS = ["FID", "IID", "PAT", "MAT", "SEX", "PHENO1"]
_BIM_COLUMNS = ["CHROM", "ID", "CM", "POS", "ALT", "REF"]


def read_pgen(path: Path, dosages: bool, encoding: str | None) -> Calls:
    """The calls count the alternative allele, as they do in the same genotypes' .bed or VCF file."""
    with path.open("rb") as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            raise Error("It is not a PLINK 2 .pgen file. Write it again with plink2 --make-pgen.")
    samples = _companion_table(path, ".psam", _FAM_COLUMNS, ["IID"], encoding)
    variants = _companion_table(path, ".pvar", _BIM_COLUMNS, ["CHROM", "POS", "ID", "REF", "ALT"], encoding)
    ids = distinct_individuals(samples["IID"].tolist())
    is_unnamed = variants["ID"] == "."
    variants["ID"] = variants["ID"].mask(is_unnamed, variants["CHROM"] + ":" + variants["POS"])

    allele_counts = variants["ALT"].str.count(",").to_numpy(int) + 2
    is_biallelic = allele_counts == 2
    if not is_biallelic.any():
        raise Error("It has no variant with two alleles.")
    warn_of_multiallelic(variants["ID"][~is_biallelic].tolist())
    values = _biallelic_values(path, len(ids), allele_counts, dosages)

    variants = variants[is_biallelic]
    alleles = Alleles()
    for name, alternative, reference in zip(variants["ID"], variants["ALT"], variants["REF"], strict=True):
        alleles.add(name, alternative, reference)
    positions = positions_of(variants["ID"], variants["CHROM"], variants["POS"])
    return Calls(ids, pd.Index(variants["ID"].tolist()), values, alleles, positions)


def _companion_table(
    path: Path, suffix: str, default_header: list[str], wanted: list[str], encoding: str | None
) -> pd.DataFrame:
    """The `wanted` columns of the .psam or .pvar file, as text. Its header is the last line that starts with #."""
    file = companion(path, suffix)
    if not file.is_file():
        advice = ""
        if Path(f"{file}.zst").is_file():
            advice = f" Expand '{file.name}.zst' with plink2 --zst-decompress."
        raise Error(f"It needs '{file.name}' beside it.{advice}")
    header = default_header
    rows: list[list[str]] = []
    for line in plain_text(contents(file), encoding).decode().splitlines():
        if line.startswith("#") and not rows:
            header = line.removeprefix("#").split()
        elif line.strip():
            rows.append(line.split())
    lacking = [column for column in wanted if column not in header]
    if lacking:
        raise Error(f"The header of '{file.name}' lacks the column {listed(lacking)}.")
    if not rows:
        raise Error(f"'{file.name}' has no rows.")
    places = [header.index(column) for column in wanted]
    for number, row in enumerate(rows, 1):
        if len(row) <= max(places):
            raise Error(f"Row {number:,} of '{file.name}' has {len(row)} fields, but its header has {len(header)}.")
    return pd.DataFrame([[row[place] for place in places] for row in rows], columns=wanted, dtype=object)


def _biallelic_values(path: Path, sample_count: int, allele_counts: np.ndarray, dosages: bool) -> np.ndarray:
    """(samples, variants with two alleles) The copies of the alternative allele."""
    pgenlib = require("pgenlib", "pgen", "Reading a PLINK 2 .pgen file")
    chosen = np.flatnonzero(allele_counts == 2).astype(np.uint32)
    dtype = np.dtype(np.float32 if dosages else np.int8)
    claim(3.0 * dtype.itemsize * sample_count * len(chosen), "The genotypes")
    values = np.empty((len(chosen), sample_count), dtype)
    allele_starts = np.append(0, np.cumsum(allele_counts)).astype(np.uintp)
    try:
        reader = pgenlib.PgenReader(
            os.fsencode(path), sample_count, len(allele_counts), allele_idx_offsets=allele_starts
        )
        with reader:
            if dosages:
                reader.read_dosages_list(chosen, values)
            else:
                reader.read_list(chosen, values)
    except RuntimeError as error:
        raise Error(
            f"It is damaged, or does not hold the .psam file's {sample_count:,} samples and the .pvar file's "
            f"{len(allele_counts):,} variants ({str(error).strip()}). Use three files that were written together."
        ) from error
    values[values == _MISSING_CALL] = ABSENT
    return values.T
