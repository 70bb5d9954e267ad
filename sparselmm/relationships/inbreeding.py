"""Inbreeding coefficients, computed for one half-sib family at a time.

The relationship matrix is A = T D T′. T passes genes from parents to offspring (see `ancestry.py`), and the diagonal
matrix D holds the Mendelian sampling variances. An animal has the share w₁ = 1/2 of its genes from its `sire`, and w₂
from its `dam`. w₂ is 1/2 too, or 1/4 if that column holds maternal grandsires. Its inbreeding coefficient is

    F = 2 w₁ w₂ A[sire, dam],

which for two parents is half their relationship.

The relationships of sire s are the column A e_s = T D T′ e_s, where e_s is a unit vector. Two sweeps of the pedigree
give it (Colleau's indirect method). They visit only the ancestors of the sire and of his mates, and serve all his
offspring at once.
"""

from __future__ import annotations

import numpy as np

from ..runtime.compiled import kernel
from ..runtime.progress import stage
from .ancestry import PARENT_SHARE, list_ancestors

# Python sees Ctrl-C only between calls of a kernel, so each call stops after visiting about this many animals.
_VISITS_PER_SLICE = 5_000_000


def inbreeding_coefficients(sire: np.ndarray, dam: np.ndarray, dam_share: float = PARENT_SHARE) -> np.ndarray:
    """F of every animal. Parents are int32 positions, -1 where unknown, and come before their offspring."""
    size = len(sire)
    # An animal with an unknown parent is not inbred.
    offspring = np.flatnonzero((sire >= 0) & (dam >= 0))
    if not len(offspring):
        return np.zeros(size)

    # The cost grows with the number of families, so the sex with fewer parents takes the part of the sires.
    sire_count = np.count_nonzero(np.bincount(sire[offspring]))
    dam_count = np.count_nonzero(np.bincount(dam[offspring]))
    shares = (PARENT_SHARE, dam_share)
    if dam_count < sire_count:
        sire, dam = dam, sire
        shares = (dam_share, PARENT_SHARE)

    # With the oldest sires first, the inbreeding of a sire's ancestors is known when his family is reached.
    offspring = offspring[np.argsort(sire[offspring], kind="stable")]
    mates = dam[offspring]
    family_starts = np.flatnonzero(np.diff(sire[offspring], prepend=-1))
    starts = np.append(family_starts, len(offspring))

    # Position -1, the unknown parent, reads a spare last element. F = -1 there gives the right Mendelian variance.
    inbreeding = np.append(np.zeros(size), -1.0)
    column = np.zeros(size + 1)
    seen = np.zeros(size, np.bool_)
    stack = np.empty(size, np.int32)
    listing = np.empty(size, np.int32)
    family = 0
    while family < len(family_starts):
        stage(f"Inbreeding: {starts[family] / len(offspring):.0%}")
        family = _sweep_families(
            family,
            _VISITS_PER_SLICE,
            starts,
            offspring,
            mates,
            sire,
            dam,
            shares,
            inbreeding,
            column,
            seen,
            stack,
            listing,
        )
    return inbreeding[:-1]


def mendelian_variances(sire: np.ndarray, dam: np.ndarray, dam_share: float, inbreeding: np.ndarray) -> np.ndarray:
    """The diagonal of D, which is the variance of each animal about what its parents pass on.

    d = 1 − w₁² (1 + F_sire) − w₂² (1 + F_dam), with F = −1 for an unknown parent. A founder thus has d = 1. Without
    inbreeding d is 1/2 given both parents, and 11/16 given a sire and a maternal grandsire.
    """
    F = np.append(inbreeding, -1.0)
    without_inbreeding = 1 - PARENT_SHARE**2 - dam_share**2
    return without_inbreeding - (PARENT_SHARE**2 * F[sire] + dam_share**2 * F[dam])


@kernel
def _sweep_families(
    family: int,
    visits: int,
    starts: np.ndarray,
    offspring: np.ndarray,
    mates: np.ndarray,
    sire: np.ndarray,
    dam: np.ndarray,
    shares: tuple[float, float],
    inbreeding: np.ndarray,
    column: np.ndarray,
    seen: np.ndarray,
    stack: np.ndarray,
    listing: np.ndarray,
) -> int:
    """Fill in `inbreeding` from `family` on, until about `visits` animals have been visited. Return the next family.

    Family f is `offspring[starts[f]:starts[f + 1]]`, and `mates` holds their dams. The last four arguments are
    workspace. `column` and `seen` are all zero before and after each family.
    """
    w1, w2 = shares
    d_without_inbreeding = 1 - w1**2 - w2**2
    while family < len(starts) - 1 and visits > 0:
        first = starts[family]
        last = starts[family + 1]
        eldest = offspring[first]
        # List the sire and his ancestors, and then the mates and theirs.
        # np.int64 keeps numba from compiling the callee a second time for the literal zero.
        paternal_count = list_ancestors(sire[eldest : eldest + 1], sire, dam, seen, stack, listing, np.int64(0))
        count = list_ancestors(mates[first:last], sire, dam, seen, stack, listing, paternal_count)

        # From the sire back to the founders: column ← D T′ e_s.
        column[sire[eldest]] = 1.0
        for k in range(paternal_count - 1, -1, -1):
            animal = listing[k]
            column[sire[animal]] += w1 * column[animal]
            column[dam[animal]] += w2 * column[animal]
            lost_to_inbreeding = w1**2 * inbreeding[sire[animal]] + w2**2 * inbreeding[dam[animal]]
            column[animal] *= d_without_inbreeding - lost_to_inbreeding
        column[-1] = 0.0  # discards what was passed to unknown parents

        # From the founders forward to the mates: column ← T column, which is A e_s.
        for k in range(count):
            animal = listing[k]
            column[animal] += w1 * column[sire[animal]] + w2 * column[dam[animal]]
        for k in range(first, last):
            inbreeding[offspring[k]] = 2 * w1 * w2 * column[mates[k]]

        for k in range(count):
            column[listing[k]] = 0.0
            seen[listing[k]] = False
        visits -= count
        family += 1
    return family
