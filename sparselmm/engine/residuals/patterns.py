"""A few artificial subjects for each pattern of visits, with the cross-products of all the real ones.

They add up over the shards of a registry, so that the search for an MMRM needs no pass over its subjects.

`batches.py` defines a pattern, and `compressed` there says why artificial subjects can stand for the real ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...design.build import Design
from ...design.model import Model
from ...design.rows import Rows
from ..parameters import Component
from .batches import MOST_PADDED, PatternBatch, arrange, compressed, fewest_rows

_FEW_VISITS = 10  # which have at most a thousand patterns


class _Pattern(NamedTuple):
    """`group` numbers the residual's component, since each group of subjects may have a covariance of its own."""

    group: int
    visits: tuple[int, ...]


class _Artificial(NamedTuple):
    """Artificial subjects that stand for `subjects` real ones. `rows` is (artificial subjects, visits × columns)."""

    subjects: int
    rows: np.ndarray

    def joined(self, other: _Artificial) -> _Artificial:
        rows = np.vstack([self.rows, other.rows])
        if len(rows) > rows.shape[1]:
            rows = fewest_rows(rows.T @ rows)
        return _Artificial(self.subjects + other.subjects, rows)


def suits_patterns(model: Model) -> bool:
    """Whether the model has only dense columns and a residual structure over few visits. `us` may have more visits."""
    if model.terms or model.sparse_width or model.repeated is None or model.repeated.structure.spatial:
        return False
    structure = model.repeated.structure
    most_visits = MOST_PADDED if structure.invariant else _FEW_VISITS
    return structure.size <= most_visits


@dataclass(frozen=True)
class Patterns:
    """The artificial subjects of one or more shards, by pattern."""

    artificial: dict[_Pattern, _Artificial]

    @classmethod
    def of(cls, design: Design | None, components: list[Component]) -> Patterns:
        """Those of one shard. A shard with no usable row has no design."""
        if design is None:
            return cls({})
        model = design.model
        assert model.repeated is not None
        root_weights = None if model.weights is None else np.sqrt(model.weights)
        dense = model.held_rows().scaled(root_weights).dense
        spans = [component.span for component in components]

        artificial = {}
        for real_batch in arrange(model, model.repeated, components):
            batch, rows = compressed(real_batch, dense)
            group = spans.index(batch.component.span)
            blocks = rows.dense.reshape(len(batch.pattern), batch.size, -1)
            blocks_by_pattern = np.split(blocks, np.flatnonzero(np.diff(batch.pattern)) + 1)
            positions = np.broadcast_to(batch.positions, batch.present.shape)
            for number, pattern_blocks in enumerate(blocks_by_pattern):
                present = batch.present[number]
                pattern = _Pattern(group, tuple(positions[number, present].tolist()))
                end_to_end = pattern_blocks[:, present].reshape(len(pattern_blocks), -1)
                artificial[pattern] = _Artificial(int(batch.counts[number]), end_to_end)
        return cls(artificial)

    def __add__(self, other: Patterns) -> Patterns:
        artificial = dict(self.artificial)
        for pattern, subjects in other.artificial.items():
            if pattern in artificial:
                artificial[pattern] = artificial[pattern].joined(subjects)
            else:
                artificial[pattern] = subjects
        return Patterns(artificial)

    def batches(self, components: list[Component]) -> list[tuple[PatternBatch, Rows]]:
        """One batch for each group, padded to all the visits, with its rows."""
        return [self._batch(group, component) for group, component in enumerate(components)]

    def _batch(self, group: int, component: Component) -> tuple[PatternBatch, Rows]:
        size = component.structure.size
        all_visits = np.arange(size)
        blocks_by_pattern = []
        present = []
        counts = []
        for pattern, artificial in self.artificial.items():
            if pattern.group != group:
                continue
            unpadded = artificial.rows.reshape(len(artificial.rows), len(pattern.visits), -1)
            padded = np.zeros((len(unpadded), size, unpadded.shape[2]))
            padded[:, list(pattern.visits)] = unpadded
            blocks_by_pattern.append(padded)
            present.append(np.isin(all_visits, pattern.visits))
            counts.append(artificial.subjects)

        batch = PatternBatch(
            component,
            members=np.zeros((0, size), int),
            pattern=np.repeat(np.arange(len(counts)), [len(blocks) for blocks in blocks_by_pattern]),
            positions=all_visits[None],
            present=np.array(present),
            counts=np.array(counts),
        )
        row_count = len(batch.pattern) * size
        dense = np.concatenate(blocks_by_pattern).reshape(row_count, -1)
        return batch, Rows(sp.csr_matrix((row_count, 0)), dense)
