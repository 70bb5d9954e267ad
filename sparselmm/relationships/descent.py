"""A pedigree's numerator relationship matrix, as the K of a random term."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..errors import Error, listed, warn
from ..labels.identifiers import locate
from ..labels.lookalikes import spelling_hint
from ..runtime.lazy import cached_property
from ..runtime.records import Entry, Reader, Writer
from .ancestry import ancestors_of
from .lineage import Lineage
from .relationship import Relationship


class Descent(Relationship):
    """The numerator relationship matrix A of all the animals in `lineage`."""

    independent = False

    def __init__(self, lineage: Lineage) -> None:
        super().__init__(lineage.ids)
        self.lineage = lineage
        self.groups = tuple(lineage.group_names)
        self.shares = lineage.contributions()

    @cached_property
    def logdet(self) -> float:
        return self.lineage.logdet()

    def precision(self) -> sp.csr_matrix:
        return self.lineage.inverse()

    def diagonal(self) -> np.ndarray:
        return self.lineage.diagonal()

    def newcomer(self) -> float:
        """An animal that the pedigree lacks is taken as a founder."""
        return 1.0

    def multiply(self, values: np.ndarray) -> np.ndarray:
        return self.lineage.multiply(values)

    def colour(self, noise: np.ndarray) -> np.ndarray:
        return self.lineage.colour(noise)

    def covering(self, labels: pd.Index, what: str) -> Relationship:
        """Recorded animals that the pedigree lacks join it as founders."""
        absent = labels[locate(labels, self.levels) < 0]
        if not len(absent):
            return self
        hint = spelling_hint(absent, self.levels)
        if len(absent) == len(labels):
            raise Error(
                f"No level of {what} ({listed(labels, 3)}) is in the pedigree ({listed(self.levels, 3)}). "
                f"Check that both use the same identifiers.{hint}"
            )
        codes = absent[self.unknown(absent)]
        if len(codes):
            warn(
                f"The level {listed(codes)} of {what} is taken as one animal. If it means unknown, make it missing "
                "to drop those rows, or give each row an identifier of its own."
            )
        warn(
            f"{len(absent):,} of the {len(labels):,} levels of {what} are not in the pedigree, and are taken as "
            f"unrelated founders: {listed(absent)}.{hint}"
        )
        return self._with_lineage(self.lineage.with_founders(absent))

    def part_for(self, used: np.ndarray) -> tuple[Relationship, np.ndarray]:
        """These animals and their ancestors, by the pedigree alone."""
        kept = ancestors_of(used, self.lineage.sire, self.lineage.dam)
        ancestors, _ = self.lineage.pruned(kept)
        return Descent(ancestors), kept

    def _with_lineage(self, lineage: Lineage) -> Descent:
        """The same relationship, on a pedigree with more founders at its end."""
        return Descent(lineage)

    def unknown(self, labels: pd.Index) -> np.ndarray:
        """Besides the usual codes, those that the user declared and the names of the unknown-parent groups."""
        is_code = super().unknown(labels)
        declared = [*self.lineage.unknown_codes, *self.groups]
        if declared:
            is_code |= locate(labels, pd.Index(declared, dtype=object)) >= 0
        return is_code

    def generations(self) -> np.ndarray:
        return self.lineage.generations()

    def describe(self) -> str:
        counts = self.lineage.counts()
        text = (
            "pedigree of {animals:,} animals: {founders:,} founders, {sires:,} sires, {dams:,} {maternal}, "
            "{generations:,} generations"
        )
        if self.lineage.use_inbreeding:
            text += ", {inbred:,} inbred (mean F {mean_inbreeding:.3g})"
        maternal = "maternal grandsires" if self.lineage.has_grandsires else "dams"
        return text.format(**counts, maternal=maternal)

    def notes(self, term: str) -> list[str]:
        if self.lineage.use_inbreeding:
            return []
        return [f"The pedigree of '{term}' ignores inbreeding."]

    def write(self, writer: Writer) -> Entry:
        return self.lineage.write(writer)

    @classmethod
    def read(cls, reader: Reader, entry: Entry) -> Descent:
        return cls(Lineage.read(reader, entry))
