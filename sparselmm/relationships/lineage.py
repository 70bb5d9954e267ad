"""The numerator relationship matrix A of a sorted pedigree, which is never formed.

It is held as A = T D T′. Here T = (I − P)⁻¹, P has a half for each known parent in each animal's row, and the
diagonal matrix D holds the Mendelian sampling variances. `inbreeding.py` computes those from the inbreeding
coefficients F. The pedigree has q animals.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..errors import Error, listed, warn
from ..labels.identifiers import canonical, comparable, locate
from ..runtime.limits import claim
from ..runtime.progress import stage
from ..runtime.records import Entry, Reader, Writer
from ..runtime.threads import on_threads, slices
from .ancestry import (
    GRANDSIRE_SHARE,
    PARENT_SHARE,
    ancestors_of,
    generation_numbers,
    parent_shares,
    pass_to_offspring,
    pass_to_parents,
)
from .inbreeding import inbreeding_coefficients, mendelian_variances
from .sparse_inverse import SparseInverse

# Below this, the inverse of a Mendelian variance swamps the data in the mixed model equations.
_SMALLEST_MENDELIAN = 1e-12
# Columns of A that share one sweep of the pedigree.
_COLUMNS_PER_SWEEP = 32


@dataclass(frozen=True, eq=False, repr=False)
class Lineage:
    """A pedigree as plain arrays, with parents before their offspring.

    Attributes:
        sire, dam: (q,) Positions in `ids`; -1 is unknown.
        sire_group, dam_group: (q,) Positions in `group_names`; -1 is none.
        mendelian: (q,) The diagonal of D.
        inbreeding: (q,) F; zeros unless `use_inbreeding`.
        unknown_codes: The user's codes for an unknown parent.
        has_grandsires: Whether `dam` holds each animal's maternal grandsire, who has a quarter in P.
    """

    ids: pd.Index
    sire: np.ndarray
    dam: np.ndarray
    group_names: list[str]
    sire_group: np.ndarray
    dam_group: np.ndarray
    mendelian: np.ndarray
    inbreeding: np.ndarray
    use_inbreeding: bool
    unknown_codes: tuple[str, ...] = ()
    has_grandsires: bool = False

    def __post_init__(self) -> None:
        # The arrays may come from a file, and the kernels do not check their indices.
        for name in ("sire", "dam"):
            self._check_array(name, np.int32, below=np.arange(len(self.ids)))
        for name in ("sire_group", "dam_group"):
            self._check_array(name, np.int32, below=len(self.group_names))
        for name in ("mendelian", "inbreeding"):
            self._check_array(name, np.float64)

    def _check_array(self, name: str, dtype: type, below: np.ndarray | int | None = None) -> None:
        """Store an array as the kernels need it. Positions must be at least -1 and less than `below`."""
        size = len(self.ids)
        values: np.ndarray = np.require(getattr(self, name), dtype, ["C", "W"])
        is_valid = values.shape == (size,)
        if is_valid and below is not None:
            is_valid = bool(((values >= -1) & (values < below)).all())
        if not is_valid:
            raise Error(f"The stored pedigree is damaged: '{name}' does not fit its {size:,} animals.")
        object.__setattr__(self, name, values)

    @property
    def dam_share(self) -> float:
        """The share of an animal's genes that comes from its entry in `dam`."""
        return GRANDSIRE_SHARE if self.has_grandsires else PARENT_SHARE

    def inverse(self) -> sp.csr_matrix:
        """A⁻¹ = (I − P)′ D⁻¹ (I − P), (q, q)."""
        self._refuse_singular()
        T_inv = sp.identity(len(self.ids), format="csr") - parent_shares(self.sire, self.dam, self.dam_share)
        D_inv = sp.diags(1 / self.mendelian, format="csr")
        A_inv = T_inv.T.tocsr() @ (D_inv @ T_inv)
        A_inv.sort_indices()
        return A_inv

    def logdet(self) -> float:
        """log|A| = log|D|, since T is triangular with a unit diagonal."""
        self._refuse_singular()
        return float(np.log(self.mendelian).sum())

    def diagonal(self) -> np.ndarray:
        """1 + F: the diagonal of A, or ones by convention where inbreeding is ignored."""
        return 1 + self.inbreeding

    def exact_diagonal(self) -> np.ndarray:
        """The diagonal of T D T′. It differs from `diagonal` if D ignores inbreeding."""
        if self.use_inbreeding:
            return self.diagonal()
        return SparseInverse(self.inverse()).diagonal

    def block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The block of A with these rows and columns, by Colleau's (2002) method.

        Row i is A e_i = T D T′ e_i, which takes two sweeps through the ancestors of the animals concerned.
        """
        stage("Pedigree relationships")
        ancestors, positions = self.pruned(np.append(rows, columns))
        row_positions = positions[: len(rows)]
        column_positions = positions[len(rows) :]
        block = np.empty((len(rows), len(columns)))

        def fill(batch: slice) -> None:
            animals = row_positions[batch]
            unit_vectors = np.zeros((len(ancestors.ids), len(animals)))
            unit_vectors[animals, np.arange(len(animals))] = 1.0
            block[batch] = ancestors._multiply_in_place(unit_vectors)[column_positions].T

        work = 100.0 * len(rows) * len(ancestors.ids)
        on_threads(fill, slices(len(rows), _COLUMNS_PER_SWEEP), work)
        return block

    def multiply(self, values: np.ndarray) -> np.ndarray:
        """A @ values."""
        return self._multiply_in_place(self._copy_as_columns(values)).reshape(values.shape)

    def _multiply_in_place(self, columns: np.ndarray) -> np.ndarray:
        """columns ← T D T′ columns."""
        pass_to_parents(self.sire, self.dam, self.dam_share, columns)
        columns *= self.mendelian[:, None]
        pass_to_offspring(self.sire, self.dam, self.dam_share, columns)
        return columns

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """T √D @ noise, which has covariance A if `noise` is standard normal."""
        effects = self._copy_as_columns(noise)
        effects *= np.sqrt(self.mendelian)[:, None]
        pass_to_offspring(self.sire, self.dam, self.dam_share, effects)
        return effects.reshape(noise.shape)

    def contributions(self) -> np.ndarray:
        """Q, (q, groups): the expected share of each animal's genes that comes from each unknown-parent group.

        Q = T Q₀, where Q₀ has P's entry for each of an animal's own parents that is in the group.
        """
        size = len(self.ids)
        group_count = len(self.group_names)
        purpose = f"Tracing {group_count:,} unknown-parent groups to {size:,} animals"
        claim(8.0 * size * group_count, purpose, "Merge groups.")
        shares = np.zeros((size, group_count))
        for parent_group, share in ((self.sire_group, PARENT_SHARE), (self.dam_group, self.dam_share)):
            animals = np.flatnonzero(parent_group >= 0)
            shares[animals, parent_group[animals]] += share
        pass_to_offspring(self.sire, self.dam, self.dam_share, shares)
        return shares

    def generations(self) -> np.ndarray:
        """0 for a founder, and otherwise one more than the later parent's."""
        return generation_numbers(self.sire, self.dam)

    def counts(self) -> dict[str, float]:
        """The counts that `Pedigree.summary` describes."""
        return {
            "animals": len(self.ids),
            "founders": int(np.count_nonzero((self.sire < 0) & (self.dam < 0))),
            "sires": len(np.unique(self.sire[self.sire >= 0])),
            "dams": len(np.unique(self.dam[self.dam >= 0])),
            "generations": int(self.generations().max()) + 1,
            "groups": len(self.group_names),
            "inbred": int(np.count_nonzero(self.inbreeding)),
            "mean_inbreeding": float(self.inbreeding.mean()),
            "max_inbreeding": float(self.inbreeding.max()),
        }

    def pruned(self, animals: np.ndarray) -> tuple[Lineage, np.ndarray]:
        """The pedigree of these animals and their ancestors, and the animals' positions in it."""
        kept = ancestors_of(animals, self.sire, self.dam)
        new_position = np.full(len(self.ids) + 1, -1)  # the last element serves the unknown parent
        new_position[kept] = np.arange(len(kept))
        ancestors = replace(
            self,
            ids=self.ids[kept],
            sire=new_position[self.sire[kept]],
            dam=new_position[self.dam[kept]],
            sire_group=self.sire_group[kept],
            dam_group=self.dam_group[kept],
            mendelian=self.mendelian[kept],
            inbreeding=self.inbreeding[kept],
        )
        return ancestors, new_position[animals]

    def extended(self, other: Lineage) -> Lineage:
        """This pedigree, followed by the animals of `other` that it lacks, with their parents there.

        This pedigree's unknown-parent groups and codes keep their meaning, though `other` may take them for animals.
        """
        if other.has_grandsires != self.has_grandsires:
            column = "maternal grandsires" if self.has_grandsires else "dams"
            raise Error(f"The fit's pedigree has sires and {column}, so that of the candidates must have those too.")
        groups = pd.Index(self.group_names, dtype=object)
        reserved = pd.Index([*self.group_names, *self.unknown_codes], dtype=object).unique()
        is_reserved = locate(other.ids, reserved) >= 0
        new = np.flatnonzero((locate(other.ids, self.ids) < 0) & ~is_reserved)
        joined = self.with_founders(other.ids[new])
        # These translate the animals and groups of `other` to ours. Their last elements serve the position -1.
        position = np.append(locate(other.ids, joined.ids), -1).astype(np.int32)
        group_of_animal = np.append(locate(other.ids, groups), -1)
        group_of_group = np.append(locate(pd.Index(other.group_names, dtype=object), groups), -1)

        used_groups = np.unique([other.sire_group[new], other.dam_group[new]])
        unmatched = [other.group_names[group] for group in used_groups if group >= 0 and group_of_group[group] < 0]
        if unmatched:
            warn(
                f"The fit has no unknown-parent group {listed(unmatched)}, so those parents are taken as unknown, with "
                "no group effect. Give them a group of the fit, or add them to its pedigree and refit."
            )
        sire = np.append(self.sire, position[other.sire[new]])
        dam = np.append(self.dam, position[other.dam[new]])
        # `other` has a parent as a group or as an animal, never as both, so one of each pair is -1.
        sire_group = np.maximum(group_of_group[other.sire_group[new]], group_of_animal[other.sire[new]])
        dam_group = np.maximum(group_of_group[other.dam_group[new]], group_of_animal[other.dam[new]])
        inbreeding = inbreeding_coefficients(sire, dam, self.dam_share) if self.use_inbreeding else joined.inbreeding
        return replace(
            joined,
            sire=sire,
            dam=dam,
            sire_group=np.append(self.sire_group, sire_group),
            dam_group=np.append(self.dam_group, dam_group),
            mendelian=mendelian_variances(sire, dam, self.dam_share, inbreeding),
            inbreeding=inbreeding,
        )

    def with_founders(self, labels: pd.Index) -> Lineage:
        """This pedigree, followed by the distinct `labels` that it lacks, as unrelated founders."""
        ids, added = comparable(self.ids, canonical(labels))
        added = added[~added.isin(ids)].unique()
        unknown = np.full(len(added), -1, dtype=np.int32)
        return replace(
            self,
            ids=ids.append(added).rename(self.ids.name),
            sire=np.append(self.sire, unknown),
            dam=np.append(self.dam, unknown),
            sire_group=np.append(self.sire_group, unknown),
            dam_group=np.append(self.dam_group, unknown),
            mendelian=np.append(self.mendelian, np.ones(len(added))),
            inbreeding=np.append(self.inbreeding, np.zeros(len(added))),
        )

    def write(self, writer: Writer) -> Entry:
        return {
            "levels": writer.labels(self.ids),
            "sire": writer.array(self.sire),
            "dam": writer.array(self.dam),
            "groups": list(self.group_names),
            "sire_group": writer.array(self.sire_group),
            "dam_group": writer.array(self.dam_group),
            "mendelian": writer.array(self.mendelian),
            "inbreeding": writer.array(self.inbreeding),
            "use_inbreeding": bool(self.use_inbreeding),
            "unknown_codes": list(self.unknown_codes),
            "maternal_grandsires": self.has_grandsires,
        }

    @classmethod
    def read(cls, reader: Reader, entry: Entry) -> Lineage:
        ids = reader.labels(entry["levels"])
        return cls(
            ids,
            sire=reader.array(entry["sire"], "iu", len(ids)),
            dam=reader.array(entry["dam"], "iu", len(ids)),
            group_names=list(map(str, entry["groups"])),
            sire_group=reader.array(entry["sire_group"], "iu", len(ids)),
            dam_group=reader.array(entry["dam_group"], "iu", len(ids)),
            mendelian=reader.numbers(entry["mendelian"], len(ids)),
            inbreeding=reader.numbers(entry["inbreeding"], len(ids)),
            use_inbreeding=bool(entry["use_inbreeding"]),
            unknown_codes=tuple(map(str, entry.get("unknown_codes", ()))),
            has_grandsires=bool(entry.get("maternal_grandsires", False)),
        )

    def _copy_as_columns(self, values: np.ndarray) -> np.ndarray:
        if len(values) != len(self.ids):
            raise ValueError(f"expected {len(self.ids)} rows, not {len(values)}")
        return np.array(values, dtype=np.float64, order="C").reshape(len(values), -1)

    def _refuse_singular(self) -> None:
        without_variance = ~(self.mendelian >= _SMALLEST_MENDELIAN)
        if without_variance.any():
            animals = listed(self.ids[without_variance])
            raise Error(
                f"The parents of {animals} are completely inbred, so the relationship matrix has no "
                "inverse. Give the members of a fixed line one identifier, or leave out its oldest generations."
            )
