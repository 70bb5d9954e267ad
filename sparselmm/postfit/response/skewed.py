"""The exact distribution of a row's z′u given the data, where the fit is by quadrature.

It is skewed for a level whose few rows are all zeros, or all ones. A normal distribution with the same mean and
variance has too long a tail on one side, and can double a small probability. So the fit's own points are used.

`approximations/quadrature/integrals.py` defines those points, and the inner and the outer groups.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ...approximations.quadrature.groups import Nesting
from ...approximations.quadrature.points import WithPoints
from ...inference.question import Question
from ..analysis import Analysis
from .fitted_family import profile_of
from .normal_averages import Points

_NEARLY_NORMAL = 0.01  # a conditional variance below this leaves no skewness that matters
_ENTRIES = 200_000  # rows times points at a time


def _within_one_group(Z: sp.csr_matrix, nesting: Nesting) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's inner group, and its entries on the effects of that group and of its outer one, (rows, d) each.

    A row with outer effects alone takes any inner group of theirs. The group is −1 for a row with no entries, and for
    one that joins levels which the fitted rows do not.
    """
    inner_columns = nesting.inner.columns
    outer_columns = nesting.outer.columns
    entries = Z.tocoo()
    group = np.zeros(Z.shape[0], np.int64)
    for columns, groups in ((outer_columns, nesting.first_inner[:-1]), (inner_columns, np.arange(len(inner_columns)))):
        group_of_column = np.full(Z.shape[1], -1)
        group_of_column[columns] = groups[:, None]
        of_entries = group_of_column[entries.col]
        group[entries.row[of_entries >= 0]] = of_entries[of_entries >= 0]

    rows = np.arange(Z.shape[0])
    columns = np.hstack([inner_columns[group], outer_columns[nesting.parent[group]]])
    z = np.column_stack([np.asarray(Z[rows, column]).ravel() for column in columns.T])
    entry_counts = np.bincount(entries.row[entries.data != 0], minlength=len(rows))
    is_whole = (entry_counts > 0) & (entry_counts == np.count_nonzero(z, axis=1))
    z_inner, z_outer = np.split(z, [nesting.inner.width], axis=1)
    return np.where(is_whole, group, -1), z_inner, z_outer


def skewed_points(analysis: Analysis, question: Question, v: np.ndarray) -> Iterator[Points]:
    """Points for those rows that have only fitted levels, and a conditional variance v, (rows,), that matters."""
    profile = profile_of(analysis)
    if not isinstance(profile.approximation, WithPoints):
        return
    matters = v > _NEARLY_NORMAL
    if question.unobserved is not None:
        matters &= question.unobserved.value <= 0
    targets = np.flatnonzero(matters)
    if not len(targets):
        return
    nesting = profile.approximation.nesting
    Z = question.rows.sparse[targets][:, : analysis.model.random_width]
    group, z_inner, z_outer = _within_one_group(Z, nesting)
    by_group = np.argsort(group, kind="stable")
    sorted_groups = group[by_group]

    wanted = np.unique(group[group >= 0])
    for weighed in profile.approximation.effect_points(profile.solved, wanted):
        first, stop = np.searchsorted(sorted_groups, [weighed.first_inner, weighed.first_inner + len(weighed.shares)])
        batch_size = max(_ENTRIES // weighed.shares[0].size, 1)
        for start in range(first, stop, batch_size):
            batch = by_group[start : min(start + batch_size, stop)]
            inner = group[batch] - weighed.first_inner
            outer = nesting.parent[group[batch]] - weighed.first_outer
            values = np.einsum("id,dijk->ijk", z_inner[batch], weighed.b[:, inner])
            values += np.einsum("id,dij->ij", z_outer[batch], weighed.a[:, outer])[:, :, None]
            values = values.reshape(len(batch), -1)
            weights = weighed.shares[inner].reshape(values.shape)
            errors = values - np.sum(weights * values, axis=1, keepdims=True)
            yield Points(targets[batch], errors, weights)
