"""The design of the rows to predict, with the levels, positions and subjects in them that the fit has not seen.

A row's x and z are coded as the fitted rows' were. An entry of z at a new level, or at a new time or place, has no
column in the fitted equations. Such entries are kept apart as `TermEntries`, for `conditioning` to predict.
"""

from __future__ import annotations

import functools
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...design.columns.coding import Coding, Encoded, Evaluated, fitted_codes, variables_of
from ...design.columns.functions import column_names_in
from ...design.covariances.axes import extended, product_over
from ...design.covariances.repeated import positions_of
from ...design.model import Model, RandomTerm, Repeated
from ...design.rows import Rows
from ...design.table import Column, Table
from ...errors import Error
from ...formula.syntax import Node, levels_of, name
from ...formula.terms import term_label
from ...labels.levels import Labels, stacked_labels
from ...labels.lookalikes import warn_of_lookalikes, warn_of_near_misses
from ...labels.values import on_all_rows
from ...structures import Structure
from ..analysis import Analysis
from ..response.fitted_family import is_ordinal
from .predictand import Predictand


@dataclass(frozen=True)
class TermEntries:
    """Entries of Z for one random term, in the engine's basis.

    Attributes:
        row, level, effect, value: (entries,). New levels are numbered on from the fitted ones, and so are the effects
            at new positions.
        structure: The term's, on the fitted positions followed by the new.
    """

    row: np.ndarray
    level: np.ndarray
    effect: np.ndarray
    value: np.ndarray
    structure: Structure

    def __getitem__(self, keep: np.ndarray) -> TermEntries:
        return TermEntries(self.row[keep], self.level[keep], self.effect[keep], self.value[keep], self.structure)

    def joined(self, other: TermEntries) -> TermEntries:
        """These entries followed by the other's, under this structure."""
        return TermEntries(
            row=np.append(self.row, other.row),
            level=np.append(self.level, other.level),
            effect=np.append(self.effect, other.effect),
            value=np.append(self.value, other.value),
            structure=self.structure,
        )

    @classmethod
    def of(cls, rows: sp.csr_matrix, term: RandomTerm) -> TermEntries:
        """The term's entries in rows that run over the engine's columns."""
        entries = rows[:, term.span].tocoo()
        level, effect = np.divmod(entries.col, term.width)
        return cls(entries.row, level, effect, entries.data, term.structure)


@dataclass(frozen=True)
class NewRows:
    """The rows to predict, and after them any that were given with their outcomes.

    Attributes:
        rows: Over the engine's columns, which hold only the fitted levels and positions.
        estimable: (rows,) whether the fixed part is estimable.
        unseen: For each random term, the entries that have no column.
        weights: (rows,) of the residuals, if they differ.
        layout: Of the residual structure, if one is needed. New subjects and positions are numbered on from the fitted.
        infinite: As in `Question`.
    """

    rows: Rows
    estimable: np.ndarray
    unseen: list[TermEntries]
    weights: np.ndarray | None
    layout: Repeated | None
    infinite: np.ndarray | None = None

    def __getitem__(self, keep: np.ndarray) -> NewRows:
        """The rows that a mask keeps."""
        if keep.all():
            return self
        new_number = np.cumsum(keep) - 1
        unseen = []
        for entries in self.unseen:
            renumbered = replace(entries, row=new_number[entries.row])
            unseen.append(renumbered[keep[entries.row]])
        layout = self.layout
        if layout is not None:
            layout = replace(
                layout, subject=layout.subject[keep], position=layout.position[keep], group=layout.group[keep]
            )
        weights = None if self.weights is None else self.weights[keep]
        infinite = None if self.infinite is None else self.infinite[keep]
        return NewRows(self.rows[keep], self.estimable[keep], unseen, weights, layout, infinite)


def new_rows(
    analysis: Analysis,
    table: Table,
    predictand: Predictand,
    outcomes: np.ndarray | None = None,
    *,
    period: int | None = None,
) -> NewRows:
    """Code rows that meet their `Needs`. If there are `outcomes`, the last rows are given ones, and have those.

    If the table is several copies of `period` rows, a row with no label is the same new level in all its copies.
    """
    coding = analysis.formula_design("predict").coding
    model = analysis.model
    is_given = np.zeros(len(table), bool)
    if outcomes is not None:
        is_given[len(table) - len(outcomes) :] = True
    with_random = predictand.random or outcomes is not None
    with_residual = predictand.observation or outcomes is not None

    unseen: list[TermEntries] = []
    if with_random:
        encoded, unseen = _encode_with_random(analysis, table, predictand, is_given, period)
    else:
        encoded = coding.encode(coding.evaluate(table, False), False)
    if outcomes is not None:
        encoded.fixed.dense[is_given, -1] += outcomes
    if predictand.response and is_ordinal(analysis):
        encoded.fixed.dense[:, 0] = -1  # probabilities follow from η less the first threshold

    weights = _weights(analysis, table) if with_residual else None
    rows = encoded.rows(coding.parts, model.terms, model.basis, with_random)
    estimable = model.basis.estimable(encoded.fixed) & ~encoded.unseen
    infinite = model.basis.infinite(encoded.fixed)
    if infinite is not None:
        infinite = infinite * ~encoded.unseen
        estimable &= infinite == 0
    layout = None
    if with_residual:
        keeps_subject = is_given | (predictand.observation and predictand.whole)
        layout = _layout(analysis, table, keeps_subject)
    return NewRows(rows, estimable, unseen, weights, layout, infinite)


def _weights(analysis: Analysis, table: Table) -> np.ndarray | None:
    """The weights of the rows' residuals, if the table has them."""
    design = analysis.formula_design("predict")
    column = design.inputs.weights
    if column not in table.columns:
        return None
    weights = design.coding.variables.numbers(table, name(str(column)))
    if not np.all(weights > 0):
        raise Error(
            f"The weight '{column}' is not positive in {table.row(np.argmin(weights))}, so that "
            "observation has no finite variance. Give it a positive weight, or use interval='mean'."
        )
    return weights


def _no_labels(table: Table) -> Labels:
    return Labels(np.full(len(table), -1), table.index[:0])


def _labels(coding: Coding, table: Table, node: Node, wanted: np.ndarray) -> Labels:
    """The groups of the `wanted` rows. The others, and those whose group is missing, have the code -1."""
    names = column_names_in(node)
    has_columns = table.columns.keys() >= set(names)
    known = wanted & table.complete(names) & has_columns
    if not known.any():
        return _no_labels(table)
    values = coding.variables.value(table.only(names)[known], node)
    return on_all_rows(Labels.of(values), known)


def _numbered(
    columns: list[Labels], fitted: list[np.ndarray], levels: pd.Index, grouping: str, period: int | None = None
) -> list[np.ndarray]:
    """Number each row's level, for each of the `columns` that share these fitted `levels`.

    `fitted` holds the numbers of the fitted levels, and -1 elsewhere. New levels are numbered on from those. Rows with
    the same new label share a number, and a row with no label gets one of its own, which recurs every `period` rows.
    """
    count = len(levels)
    is_new = [(codes < 0) & (labels.codes >= 0) for labels, codes in zip(columns, fitted, strict=True)]
    numbers = np.concatenate(fitted)
    if any(rows.any() for rows in is_new):
        new_labels = stacked_labels([labels[rows] for labels, rows in zip(columns, is_new, strict=True) if rows.any()])
        numbers[np.concatenate(is_new)] = count + new_labels.codes
        count += len(new_labels.levels)
        warn_of_near_misses(new_labels.levels, levels, f"'{grouping}'", "They are taken as new levels, with no data.")
        warn_of_lookalikes(new_labels.levels, f"'{grouping}'")
    unlabelled = numbers < 0
    if period is None:
        numbers[unlabelled] = count + np.arange(unlabelled.sum())
    else:
        column, row = np.divmod(np.flatnonzero(unlabelled), len(columns[0]))
        numbers[unlabelled] = count + pd.factorize(column * period + row % period)[0]
    return np.split(numbers, len(columns))


def _layout(analysis: Analysis, table: Table, keeps_subject: np.ndarray) -> Repeated | None:
    """The rows' subjects, visits and groups in the residual structure, if the model has one.

    A row outside `keeps_subject` is taken as the only row of a new subject.
    """
    coding = analysis.formula_design("predict").coding
    residual = coding.formula.residual
    fitted = analysis.model.repeated
    if residual is None or fitted is None:
        return None
    if coding.wall_clock:
        table = table.on_wall_clock()
    every_row = np.ones(len(table), bool)

    group = np.zeros(len(table), np.int64)
    if fitted.groups is not None:
        grouping = levels_of(residual.group)
        group = fitted_codes(grouping, _labels(coding, table, grouping, every_row), fitted.groups)

    subject_labels = _labels(coding, table, levels_of(residual.subject), keeps_subject)
    fitted_subject = subject_labels.positions(fitted.subjects)
    (subject,) = _numbered([subject_labels], [fitted_subject], fitted.subjects, term_label(residual.subject))

    visit_labels = _labels(coding, table, levels_of(residual.positions), every_row)
    visits = positions_of(fitted, visit_labels, group)
    position = visits.positions(fitted.positions).copy()
    structure = fitted.structure
    is_new = position < 0
    if is_new.any():
        structure = extended(structure, fitted.axes, visits[is_new])
        position[is_new] = fitted.structure.size + visits[is_new].codes
    return replace(fitted, structure=structure, subject=subject, position=position, group=group)


def _set_aside_new_positions(coding: Coding, model: Model, evaluated: Evaluated) -> dict[int, Labels]:
    """For each part of the formula with rows at a new time or place: their positions, and -1 for the other rows.

    Those rows are moved to the first fitted position in `evaluated`, so that they can be encoded. A variable that
    serves elsewhere as an ordinary factor is left as it is.
    """
    parts_on_axes = set()
    ordinary_blocks = list(coding.blocks)
    for number, part in enumerate(coding.parts):
        if model.terms[part.term].axes and not part.relationship.groups:
            parts_on_axes.add(number)
        else:
            ordinary_blocks += part.blocks
    ordinary_variables = set(variables_of(ordinary_blocks))

    new_positions = {}
    stand_ins: dict[Node, Column] = {}
    for number in parts_on_axes:
        nodes = variables_of(coding.parts[number].blocks)
        coordinates = [Labels.of(evaluated.values[node]) for node in nodes]
        codes = [labels.positions(coding.levels[node]) for node, labels in zip(nodes, coordinates, strict=True)]
        is_new = np.any([axis_codes < 0 for axis_codes in codes], axis=0)
        if not is_new.any():
            continue
        crossed = functools.reduce(Labels.cross, [labels[is_new] for labels in coordinates])
        new_positions[number] = on_all_rows(crossed, is_new)
        for node, axis_codes in zip(nodes, codes, strict=True):
            if node not in ordinary_variables:
                stand_ins[node] = Labels(np.maximum(axis_codes, 0), coding.levels[node])
    evaluated.values.update(stand_ins)
    return new_positions


def _unseen(
    term: RandomTerm, first: int, levels: np.ndarray, effects: np.ndarray, places: Labels | None
) -> TermEntries:
    """The entries of one part of a term that have no column: those at new positions, and then those of new levels.

    Args:
        term: The random term.
        first: The number of the part's first effect within the term.
        levels: (rows,) each row's level.
        effects: (rows, the part's effects) each row's values of z.
        places: The new positions, if any count.
    """
    rows = np.flatnonzero(levels >= len(term.levels))
    span = slice(first, first + effects.shape[1])
    values = effects[rows] @ term.basis[span, span]
    row, effect = np.nonzero(values)
    of_new_levels = TermEntries(rows[row], levels[rows[row]], first + effect, values[row, effect], term.structure)
    if places is None:
        return of_new_levels
    is_placed = places.codes >= 0
    rows = np.flatnonzero(is_placed)
    structure = extended(term.structure, term.axes, places[is_placed])
    at_new_positions = TermEntries(rows, levels[rows], term.width + places.codes[rows], np.ones(len(rows)), structure)
    return at_new_positions.joined(of_new_levels)


def is_field(term: RandomTerm) -> bool:
    """Whether the term's levels, and not its effects, are the cells of a grid."""
    return len(term.axes) > 1 and term.width == 1


def _beyond_grid(term: RandomTerm, cells: Labels, unseen: TermEntries) -> TermEntries:
    """Recast a field's new cells as new positions of a single level, whose effects are the whole grid.

    As new levels they would be independent of the fitted cells.
    """
    beyond = cells.codes[unseen.row] >= 0
    if not beyond.any():
        return unseen
    rows = unseen.row[beyond]
    grid = np.indices([len(axis.levels) for axis in term.axes]).reshape(len(term.axes), -1)
    structure = extended(product_over(term.axes, term.levels, grid), term.axes, cells[rows])
    positions = len(term.levels) + cells[rows].codes
    new_cells = TermEntries(rows, np.zeros_like(rows), positions, np.ones(len(rows)), structure)
    return new_cells.joined(unseen[~beyond])


def _groups(coding: Coding, table: Table, terms: Collection[int]) -> dict[Node, Column]:
    """Evaluate the grouping variables of these terms, and of no others."""
    parts = tuple(replace(part, blocks=()) for part in coding.parts if part.term in terms)
    return replace(coding, blocks=(), parts=parts).evaluate(table).values


def _encode_with_random(
    analysis: Analysis, table: Table, predictand: Predictand, is_given: np.ndarray, period: int | None
) -> tuple[Encoded, list[TermEntries]]:
    """Encode the rows with their random terms. Also return, for each term, the entries that have no column.

    A target keeps its level in the predictand's terms, and counts as a new level in the others. A given row keeps all
    its levels.
    """
    coding = analysis.formula_design("predict").coding
    model = analysis.model
    evaluated = coding.evaluate(table, True, False)
    new_positions = _set_aside_new_positions(coding, model, evaluated)
    grouped_terms = range(len(model.terms)) if is_given.any() else predictand.terms
    evaluated.values.update(_groups(coding, table, grouped_terms))
    encoded = coding.encode(evaluated)
    no_labels = _no_labels(table)

    unseen = []
    for number, term in enumerate(model.terms):
        parts = [k for k, part in enumerate(coding.parts) if part.term == number]
        labels = [Labels.of(evaluated.values.get(coding.parts[k].grouping, no_labels)) for k in parts]
        keeps_level = is_given | (number in predictand.terms)
        if not keeps_level.all():
            # The other rows lose their level, and with it their shares of the unknown-parent groups.
            labels = [replace(column, codes=np.where(keeps_level, column.codes, -1)) for column in labels]
            start = model.group_columns.get(term.name, 0)
            stop = start + term.width * len(term.relationship.groups)
            encoded.fixed.dense[~keeps_level, start:stop] = 0
            for k in parts:
                encoded.levels[k] = np.where(keeps_level, encoded.levels[k], -1)
        numbered = _numbered(labels, [encoded.levels[k] for k in parts], term.levels, term.name, period)

        term_counts = predictand.observation or keeps_level.any()
        pieces = []
        for k, levels in zip(parts, numbered, strict=True):
            if k in new_positions:
                encoded.effects[k][new_positions[k].codes >= 0] = 0  # these rows hold only a stand-in
            places = new_positions.get(k) if term_counts else None
            pieces.append(_unseen(term, coding.parts[k].first, levels, encoded.effects[k], places))
        entries = functools.reduce(TermEntries.joined, pieces)
        if is_field(term):
            entries = _beyond_grid(term, labels[0], entries)
        if not predictand.observation:
            # An observation has a fresh draw of the terms that are left out. A mean has nothing of them.
            entries = entries[keeps_level[entries.row]]
        unseen.append(entries)
    return encoded, unseen
