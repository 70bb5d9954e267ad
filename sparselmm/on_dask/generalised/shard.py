"""The rows of some whole outer groups, sorted and coded once, which stay on a worker for all the passes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...approximations.fixed_only import Regression
from ...approximations.preparation import column_sizes
from ...approximations.problem import Observed
from ...approximations.pseudo_data import SMALLEST_WEIGHT
from ...approximations.quadrature.groups import Nesting, nested_groups
from ...approximations.quadrature.points import EffectPoints, effect_points, joined_points
from ...approximations.quadrature.sums import Place, Roots, SortedRows, Sums
from ...design.build import Design
from ...design.columns.blocks import sparse_rows
from ...design.model import joined
from ...design.passes.totals import moment_sums, renumbered
from ...design.row_pairs import RowPairs
from ...design.rows import Gram, Rows
from ...design.table import Table
from ...families.family import Family
from .outcomes import OutcomeColumns

_SAMPLED_OUTCOMES = 10_000  # of the whole table, about


@dataclass(frozen=True)
class ShardPlan:
    """What a worker needs to code its rows as the whole table's are coded.

    Attributes:
        whole: The design of the whole table, without its data and its terms' levels.
        level_counts: Of each term, in the whole table.
        mixed_columns: Those that hold labels in some partitions and numbers in others.
        examples: The rows that show every kind of outcome.
    """

    whole: Design
    level_counts: list[int]
    mixed_columns: frozenset[str]
    examples: Table


@dataclass(frozen=True)
class Contents:
    """What a shard tells the fitting process of itself.

    Attributes:
        levels: Of each term. The columns of `nesting` run over these.
        most_rows: For each term, the rows of its largest level.
        constant: The part of the log-likelihood that depends on no parameter.
        moments: The `moment_sums` from which the variances start.
        raw_sizes: (p,) The largest absolute value in each raw fixed column.
        sizes: Likewise in each of the engine's dense columns; and first, the largest sum of a row's sparse ones.
        outcomes: A systematic sample of the values of y.
    """

    rows: int
    levels: list[pd.Index]
    nesting: Nesting
    most_rows: list[int]
    constant: float
    moments: np.ndarray
    raw_sizes: np.ndarray
    sizes: np.ndarray
    outcomes: np.ndarray


@dataclass(frozen=True)
class Shard:
    """Some whole outer groups.

    Attributes:
        table: The usable rows, as they arrived.
        regression: On the same sorted rows as `rows`, whose arrays it shares.
    """

    contents: Contents
    table: Table
    rows: SortedRows
    regression: Regression

    @classmethod
    def of(cls, table: Table, plan: ShardPlan) -> Shard | None:
        """None if it has no usable row. Raises `NotNested`."""
        whole = plan.whole
        inputs = whole.inputs
        usable = inputs.cleaned(table.with_labels(plan.mixed_columns))
        if not len(usable):
            return None
        evaluated = inputs.evaluate(usable, whole.coding.variables)
        coding = whole.coding.on_levels_of(evaluated)
        terms = renumbered(whole.model.terms, coding)
        encoded = coding.encode(evaluated)
        model = replace(whole.model, terms=terms, nobs=len(usable))
        model = model.with_rows(encoded.rows(coding.parts, terms, model.basis), None, tuple(encoded.levels))
        groups = nested_groups(replace(whole, model=model, coding=coding), plan.level_counts)

        columns = OutcomeColumns(inputs, coding.variables)
        family = columns.family
        y = columns.after_examples(plan.examples, usable)
        order = len(plan.examples) + groups.order
        observed = Observed(family, y[order])
        assert evaluated.observed is not None
        offset = evaluated.observed.offset
        offset = np.zeros(len(usable)) if offset is None else offset[groups.order]
        rows = SortedRows(groups, observed, offset, RowPairs(groups.X.sparse))
        side = family.open_side(y)[order].astype(np.int8)
        first_eta = family.start(y)[0][order, 0].astype(np.float32)

        X = groups.X
        sparse_size = np.asarray(abs(X.sparse).sum(1)).max()
        term_parts = {part.term: levels for part, levels in zip(coding.parts, encoded.levels, strict=True)}
        spacing = max(whole.model.nobs // _SAMPLED_OUTCOMES, 1)
        contents = Contents(
            rows=len(usable),
            levels=[term.levels for term in terms],
            nesting=groups.nesting,
            most_rows=[int(np.bincount(term_parts[number]).max()) for number in range(len(terms))],
            constant=observed.constant(),
            moments=moment_sums(encoded, np.ones(len(usable)), coding.parts, terms),
            raw_sizes=column_sizes(encoded.fixed),
            sizes=np.append(sparse_size, np.abs(X.dense).max(0)),
            outcomes=observed.y.values[::spacing, 0].copy(),
        )
        return cls(contents, usable, rows, Regression(X, rows.pairs, observed, offset, side, first_eta))

    def pseudo_products(self, alpha: np.ndarray, psi: np.ndarray) -> tuple[Gram, np.ndarray]:
        """The weighted cross-products of [Z X] and the working outcome at u = 0; and `information_of_effects`."""
        groups = self.rows.groups
        nesting = groups.nesting
        fixed_part = groups.X @ alpha
        density = self.rows.observed.density_at(self.rows.offset + fixed_part, psi)
        weights = np.maximum(density.curvature, SMALLEST_WEIGHT)
        inner = groups.inner_of_rows(slice(0, nesting.inner.count))
        entries = [
            (nesting.inner.columns[inner], groups.z_inner),
            (nesting.outer.columns[nesting.parent[inner]], groups.z_outer),
        ]
        Z = sparse_rows(entries, len(inner), nesting.inner.columns.size + nesting.outer.columns.size)
        dense = np.column_stack([groups.X.dense, fixed_part + density.score / weights])
        rows = joined(Z, Rows(groups.X.sparse, dense))
        return Gram.of(rows, rows.scaled(weights)), self.rows.information_of_effects(weights)

    def sums(self, family: Family, place: Place, roots: Roots, points: int, tolerance: float) -> Sums:
        return replace(self._rows_under(family).sums(place, roots, points, tolerance), rows=None)

    def effect_points(self, family: Family, place: Place, roots: Roots, points: int) -> EffectPoints:
        """Of all its groups."""
        every_group = np.arange(self.contents.nesting.inner.count)
        return joined_points(list(effect_points(self._rows_under(family), place, roots, points, every_group)))

    def _rows_under(self, family: Family) -> SortedRows:
        """The family is simpler than the shard's own once the dispersion has run to its limit."""
        return replace(self.rows, observed=replace(self.rows.observed, family=family))

    def largest_move(self, alpha_step: np.ndarray) -> float:
        return float(np.abs(self.rows.groups.X @ alpha_step).max())
