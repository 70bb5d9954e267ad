"""Settles the coding of a formula, and the bases of its random terms, from what a table holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...relationships.relationship import Relationship
from ..basis import stacked, triangle
from ..columns.blocks import MOST_CELLS, Block, plan_blocks
from ..columns.coding import Coding, Encoded, Evaluated
from ..columns.functions import column_names_in
from ..columns.variables import Variables, refuse_numbers_as_text
from ..covariances.random import effect_names, settle_parts, whitened_parts, whitening
from ..model_inputs import ModelInputs
from ..partitions import Partitions
from .inventory import Inventory


def plan_coding(
    inputs: ModelInputs, inventory: Inventory, variables: Variables, known: Mapping[str, Relationship]
) -> Coding:
    """The coding, with every block still dense and whole."""
    formula = inputs.formula
    in_random_effects = {node for spec in formula.random for term in spec.coded_effects for node in term}
    levels = {}
    for node in inputs.effects():
        if node in inventory.factors:
            refuse_numbers_as_text(node, inventory.factors[node])
            levels[node] = inventory.factors[node].levels
            if node not in in_random_effects:  # there the order may be that of a series
                levels[node] = inputs.kept.ordered(node, levels[node])
    blocks = tuple(plan_blocks(formula.fixed, levels, inventory.counts))
    if inputs.shared_baseline:
        # The block of arm by visit, in which the arm varies fastest, loses the columns of the first visit.
        arm_by_visit = blocks[1]
        later_visits = np.arange(arm_by_visit.pieces[0].width, arm_by_visit.width)
        blocks = (blocks[0], replace(arm_by_visit, cells=later_visits, constrained=True), *blocks[2:])
    names = column_names_in(*(variable for term in formula.fixed for variable in term), *formula.offsets)
    means = {name: inventory.mean(name) for name in names if name in inventory.sums}
    parts = settle_parts(formula, inventory, levels, known)
    none_sparse = (False,) * len(blocks)
    return Coding(
        formula, variables, levels, blocks, none_sparse, parts, means, inputs.parents, wall_clock=inputs.format_1
    )


def _occupied(evaluated: Evaluated, coding: Coding, block: Block) -> np.ndarray:
    """The columns of a block that are not zero in one partition."""
    values = coding.coded({piece.variable: evaluated.values[piece.variable] for piece in block.pieces})
    return block.occupied(values, len(evaluated.outcome))


def occupied_only(coding: Coding, evaluated: Partitions) -> Coding:
    """The coding, in which a large interaction has columns only for the combinations that occur."""
    blocks = []
    for block in coding.blocks:
        if block.factor_count > 1 and block.width > MOST_CELLS and block.cells is None:
            block = replace(block, cells=evaluated.reduce(np.union1d, _occupied, coding.without_levels(), block))
        if block.width:
            blocks.append(block)
    return replace(coding, blocks=tuple(blocks))


def _triangles(encoded: Encoded, parts: list[int]) -> list[np.ndarray]:
    """For each of these brackets, R of the QR decomposition of its effects' columns."""
    return [triangle(encoded.effects[k]) for k in parts]


def effect_bases(coding: Coding, encoded: Partitions, rows: int) -> list[np.ndarray]:
    """For each bracket, a basis that makes its columns orthonormal if its structure is the same in any basis."""
    bases = [np.eye(part.width) for part in coding.parts]
    term_names = whitened_parts(coding.formula, coding.parts)
    if term_names:
        factors = encoded.reduce(lambda a, b: list(map(stacked, a, b)), _triangles, list(term_names))
        for (k, term_name), factor in zip(term_names.items(), factors, strict=True):
            bases[k] = whitening(term_name, effect_names(coding.parts[k]), factor, rows)
    return bases
