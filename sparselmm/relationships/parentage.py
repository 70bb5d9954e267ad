"""Turns the three columns of a pedigree table into checked positions, with parents before their offspring.

The steps share two arrays. `labels` holds the distinct identifiers. `codes`, of shape (3, rows), holds the animal,
the sire and the dam of each row as positions in `labels`, with -1 for none. An array that is indexed by codes has a
spare last element, which the code -1 reads.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import Error, listed, warn
from ..labels.identifiers import canonical, comparable, locate
from ..labels.levels import recoded
from ..labels.spelling import all_trimmed, trimmed
from .ancestry import find_loop, parents_first
from .spellings import BLANK_PARENTS, Match, respelt, warn_of_codes

# Where selfing is real, many parents have both roles. Up to this share, they look like slips in a two-sex pedigree.
_RARELY_BOTH_ROLES = 0.2


class Parentage(NamedTuple):
    """The animals of a pedigree, with parents before their offspring.

    Attributes:
        ids: (q,) The animals.
        parents: (2, q) The positions of the sires and of the dams in `ids`; -1 is unknown.
        groups: (2, q) For unknown sires and dams, the positions of their groups in `group_names`; -1 is none.
        founders_added: How many parents had no row of their own.
    """

    ids: pd.Index
    parents: np.ndarray
    groups: np.ndarray
    group_names: list[str]
    founders_added: int


def resolve_parentage(
    animal: pd.Series,
    sire: pd.Series,
    dam: pd.Series,
    groups: pd.Index,
    unknown: pd.Index,
    match: Match | None,
    has_grandsires: bool = False,
) -> Parentage:
    """Match parents to animals, add those that have no row, and sort. `dam` may hold maternal grandsires."""
    labels, codes = _encode([animal, sire, dam])
    group_codes = _group_codes(groups, labels, codes)
    codes = _without_unknown(labels, codes, group_codes, unknown)
    roles = _roles(codes, len(labels), group_codes)
    codes = recoded(codes, respelt(labels, roles.has_row, roles.rowless, match))
    codes = _distinct_rows(labels, codes, str(animal.name))
    group_of = np.full(len(labels) + 1, -1, dtype=np.int32)
    group_of[group_codes] = np.arange(len(group_codes))
    codes = _without_group_rows(labels, codes, group_of)

    # A parent with no row gets one, as a founder.
    added = np.flatnonzero(_roles(codes, len(labels), group_codes).rowless)
    founder_rows = np.vstack([added, np.full((2, len(added)), -1)])
    codes = np.hstack([founder_rows, codes])
    if not codes.size:
        raise Error("The pedigree has no animals.")

    order = parents_first(*_parent_positions(codes, len(labels)))
    codes = codes[:, order]
    ids = labels[codes[0]]
    parents = _parent_positions(codes, len(labels))
    if ids.dtype == object:
        # If only the groups were text, the animals become integers.
        ids = canonical(ids)
    _refuse_loop(ids, parents)
    # A code that is taken for an animal often has both roles, and one warning about it is enough.
    has_codes = warn_of_codes(ids, parents, labels[added])
    if not has_codes and not has_grandsires:
        _warn_of_both_roles(ids, parents)
    group_names = [str(name) for name in labels[group_codes]]
    return Parentage(ids, parents, group_of[codes[1:]], group_names, len(added))


def _encode(columns: list[pd.Series]) -> tuple[pd.Index, np.ndarray]:
    """The distinct identifiers, and each column as positions among them, with -1 where it is blank."""
    # The identifiers of each column are first numbered on from those of the columns before it.
    column_codes = []
    column_labels = []
    offset = 0
    for column in columns:
        codes, distinct = pd.factorize(column)
        filled = ~_is_blank(distinct)
        try:
            identifiers = canonical(distinct[filled])
        except Error as error:
            raise Error(f"Column '{column.name}' of the pedigree: {error}") from None
        numbers = np.where(filled, offset + np.cumsum(filled) - 1, -1)
        column_codes.append(recoded(codes, numbers))
        column_labels.append(identifiers)
        offset += len(identifiers)
    # An identifier that occurs in several columns then gets one code.
    all_labels = np.concatenate([part.to_numpy() for part in comparable(*column_labels)])
    merged_codes, labels = pd.factorize(all_labels)
    return pd.Index(labels, dtype=labels.dtype), recoded(np.array(column_codes), merged_codes)


def _is_blank(labels: pd.Index) -> np.ndarray:
    if labels.dtype.kind in "iuf":
        return np.zeros(len(labels), dtype=bool)
    stored = labels.tolist()
    if set(map(type, stored)) == {str}:
        texts = all_trimmed(stored)
        return np.fromiter(map(BLANK_PARENTS.__contains__, texts), bool, len(texts))
    blank = [isinstance(label, str) and trimmed(label) in BLANK_PARENTS for label in stored]
    return np.array(blank, dtype=bool)


def _group_codes(groups: pd.Index, labels: pd.Index, codes: np.ndarray) -> np.ndarray:
    """The codes of those unknown-parent groups that some animal has as a parent."""
    if not len(groups):
        return np.empty(0, dtype=np.intp)
    group_codes = locate(groups, labels)
    used = (group_codes >= 0) & np.isin(group_codes, codes[1:])
    if not used.any():
        raise Error(f"None of the groups {listed(groups)} is a parent in the pedigree. Check their spelling.")
    if not used.all():
        warn(f"No animal has a parent in these groups, which are left out: {listed(groups[~used])}.")
    return pd.unique(group_codes[used])


class _Roles(NamedTuple):
    """For each label, whether it has a row of its own, and whether it is a parent that has none."""

    has_row: np.ndarray
    rowless: np.ndarray


def _roles(codes: np.ndarray, label_count: int, group_codes: np.ndarray) -> _Roles:
    has_row = np.zeros(label_count + 1, dtype=bool)
    has_row[codes[0]] = True
    is_parent = np.zeros(label_count + 1, dtype=bool)
    is_parent[codes[1:]] = True
    is_parent[group_codes] = False
    rowless = is_parent & ~has_row
    return _Roles(has_row[:-1], rowless[:-1])


def _without_unknown(labels: pd.Index, codes: np.ndarray, group_codes: np.ndarray, unknown: pd.Index) -> np.ndarray:
    """Blank the parents written as 0, as 0000 in a file of fixed width, or as one of the user's codes."""
    is_unknown = np.zeros(len(labels) + 1, dtype=bool)
    if labels.dtype == object:
        is_unknown[:-1] = [not label.strip("0") for label in labels.tolist()]
    else:
        is_unknown[:-1] = labels == 0
    is_unknown[locate(unknown, labels)] = True
    is_unknown[group_codes] = False
    is_unknown[-1] = False  # set above by any of the user's codes that does not occur

    animals = codes[0]
    parents = codes[1:]
    ambiguous = np.intersect1d(animals[is_unknown[animals]], parents[is_unknown[parents]])
    if len(ambiguous):
        raise Error(
            f"'{labels[ambiguous[0]]}' marks an unknown parent, but the pedigree also has a row for it. "
            "Remove that row, or rename the animal if it is a real one."
        )
    return np.vstack([animals, np.where(is_unknown[parents], -1, parents)])


def _distinct_rows(labels: pd.Index, codes: np.ndarray, id_column: str) -> np.ndarray:
    """Drop blank rows and exact repeats, and refuse rows that cannot be reconciled."""
    nameless = np.flatnonzero((codes[0] < 0) & (codes[1:] >= 0).any(axis=0))
    if len(nameless):
        raise Error(
            f"Row {nameless[0] + 1} of the pedigree has a parent, but no animal in column '{id_column}' "
            f"(rows like it: {len(nameless):,}). Fill in the animal or remove the row."
        )
    rows = np.flatnonzero(codes[0] >= 0)
    # Each row is compared with the first row of the same animal.
    first_row_of_label = np.full(len(labels), codes.shape[1])
    np.minimum.at(first_row_of_label, codes[0, rows], rows)
    first_rows = first_row_of_label[codes[0, rows]]
    disagree = np.flatnonzero((codes[:, rows] != codes[:, first_rows]).any(axis=0))
    if len(disagree):
        versions = []
        for row in (first_rows[disagree[0]], rows[disagree[0]]):
            sire = _parent_text(labels, codes[1, row])
            dam = _parent_text(labels, codes[2, row])
            versions.append(f"row {row + 1} has sire {sire} and dam {dam}")
        animals = labels[pd.unique(codes[0, rows[disagree]])]
        raise Error(
            f"Rows of the pedigree disagree about {listed(animals)}. For '{animals[0]}', {'; '.join(versions)}. "
            "Keep one row an animal."
        )
    return codes[:, rows[rows == first_rows]]


def _parent_text(labels: pd.Index, code: int) -> str:
    return f"'{labels[code]}'" if code >= 0 else "unknown"


def _without_group_rows(labels: pd.Index, codes: np.ndarray, group_of: np.ndarray) -> np.ndarray:
    """Drop the row that some programs want for each group. Such a row is harmless unless it has parents."""
    is_group = group_of[codes[0]] >= 0
    with_parents = is_group & (codes[1:] >= 0).any(axis=0)
    if with_parents.any():
        raise Error(
            f"An unknown-parent group cannot have parents, but the pedigree gives some to "
            f"{listed(labels[codes[0, with_parents]])}. Give groups labels that no animal has."
        )
    return codes[:, ~is_group]


def _parent_positions(codes: np.ndarray, label_count: int) -> np.ndarray:
    """(2, rows) The row of each animal's sire and of its dam, or -1 if that parent has none."""
    position = np.full(label_count + 1, -1, dtype=np.int32)
    position[codes[0]] = np.arange(codes.shape[1])
    return np.ascontiguousarray(position[codes[1:]])


def _refuse_loop(ids: pd.Index, parents: np.ndarray) -> None:
    loop = [f"'{label}'" for label in ids[find_loop(*parents)]]
    if loop:
        shown = loop if len(loop) <= 12 else [*loop[:8], f"({len(loop) - 10:,} more)", *loop[-2:]]
        raise Error(
            f"{loop[0]} is its own ancestor. From offspring to parent, the loop is {' -> '.join(shown)}. "
            "Correct one of these rows of the pedigree."
        )


def _warn_of_both_roles(ids: pd.Index, parents: np.ndarray) -> None:
    sire, dam = parents
    is_sire = np.bincount(sire + 1, minlength=len(ids) + 1)[1:] > 0
    is_dam = np.bincount(dam + 1, minlength=len(ids) + 1)[1:] > 0
    has_both_roles = is_sire & is_dam
    parent_count = (is_sire | is_dam).sum()
    if 0 < has_both_roles.sum() <= _RARELY_BOTH_ROLES * parent_count:
        selfed = np.count_nonzero((sire == dam) & (sire >= 0))
        warn(
            f"The pedigree has {listed(ids[has_both_roles])} as both sire and dam (offspring by selfing: {selfed:,}), "
            "though its other parents keep to one role. It is used as given; check those rows."
        )
