"""Settles the random terms: their names, levels, columns and bases.

The formula's brackets are first grouped into terms (`bundles`). Each bracket then gets its columns and its levels
(`settle_parts`), and last each term gets its covariance structure and its place in Z (`settle_terms`).
"""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ...errors import Error, NotIdentified, listed, suggestion, warn
from ...formula.bars import AxisSpec
from ...formula.syntax import Node, levels_of
from ...formula.terms import Formula, RandomSpec, term_label
from ...labels.levels import Labels, merged_levels
from ...linalg.dense.small import triangular_inverse
from ...relationships.neighbours import Neighbours
from ...relationships.relationship import Relationship
from ...runtime import limits
from ...structures import Structure
from ..basis import independent_columns
from ..columns.blocks import Block, plan_blocks
from ..columns.coding import Coding, Part
from ..columns.variables import Variables
from ..model import RandomTerm
from ..passes.inventory import Inventory
from ..table import Table
from .axes import Axis, product_over, settle_axis, sides_of, structure_over
from .fields import FieldCells


@dataclass(frozen=True)
class Bundle:
    """One random term, as written.

    Attributes:
        specs: Its brackets; tagged ones can be several.
        site: If it is one of the terms of `kron(... | site / 1)`, the number of its level of `site`.
    """

    name: str
    specs: list[RandomSpec]
    site: int | None = None


def bundles(formula: Formula, levels: Mapping[Node, pd.Index]) -> list[Bundle]:
    """The random terms, given the levels of the factors among their effects."""
    by_name: dict[str, Bundle] = {}
    tagged: dict[str, list[RandomSpec]] = {}
    for number, spec in enumerate(formula.random):
        if spec in formula.random[:number]:
            raise NotIdentified(
                f"The random term for '{term_label(spec.grouping)}' appears twice, so its variance is not identified. "
                "Remove one."
            )
        if spec.tag in tagged:
            first = tagged[spec.tag][0]
            if (first.covariance, first.structure, first.rank) != (spec.covariance, spec.structure, spec.rank):
                spec.grouping[0].refuse(f"The terms tagged '{spec.tag}' must share one covariance and one structure.")
            tagged[spec.tag].append(spec)
            continue
        title = spec.tag or spec.title or term_label(spec.grouping)
        stems: dict[int | None, str] = {None: title}
        if spec.group:
            stems = {site: f"{title}[{label}]" for site, label in enumerate(levels[levels_of(spec.group)])}
        for site, stem in stems.items():
            name = _unused_name(stem, by_name)
            by_name[name] = Bundle(name, [spec], site)
        if spec.tag:
            tagged[spec.tag] = by_name[name].specs
    return list(by_name.values())


def _unused_name(stem: str, taken: Container[str]) -> str:
    """The first of stem, stem.1, stem.2 and so on that neither a term nor the residual has."""
    name = stem
    copies = 0
    while name in taken or name == "residual":
        copies += 1
        name = f"{stem}.{copies}"
    return name


def _bundles_of(formula: Formula, parts: Sequence[Part]) -> list[Bundle]:
    """The random terms again, once their parts are settled."""
    pieces = [piece for part in parts for block in part.blocks for piece in block.pieces]
    return bundles(formula, {piece.variable: piece.levels for piece in pieces if piece.levels is not None})


def settle_parts(
    formula: Formula, inventory: Inventory, levels: Mapping[Node, pd.Index], covariances: Mapping[str, Relationship]
) -> tuple[Part, ...]:
    """The columns and the levels of each bracket. The brackets of one term share their levels."""
    parts = []
    for number, bundle in enumerate(bundles(formula, levels)):
        specs = bundle.specs
        labels = merged_levels(*(inventory.factors[levels_of(spec.grouping)] for spec in specs))
        relationship = _relationship(bundle.name, specs[0], labels, covariances)
        width = 0  # the term's effects so far
        for spec in specs:
            blocks = plan_blocks(spec.coded_effects, levels, inventory.counts)
            if bundle.site is not None:
                blocks = [_of_site(blocks[0], bundle.site)]
            parts.append(Part(number, width, levels_of(spec.grouping), tuple(blocks), relationship))
            width += parts[-1].width
        parameter_count = width * (width + 1) // 2 if specs[0].kind.invariant else width
        if not 0 < parameter_count <= limits.COVARIANCE_PARAMETERS:
            raise Error(
                f"The random term '{bundle.name}' has {width:,} effects a level, and the limit is "
                f"{limits.COVARIANCE_PARAMETERS:,} covariance parameters. For a factor with many levels, write (1 | "
                "g:factor)."
            )
    return tuple(parts)


def with_own_grids(coding: Coding, whole: Table) -> Coding:
    """The coding in which each site's random field has only that site's rows and columns."""
    terms = _bundles_of(coding.formula, coding.parts)
    parts = []
    for part in coding.parts:
        spec = terms[part.term].specs[0]
        site = terms[part.term].site
        if site is not None and isinstance(part.relationship, FieldCells):
            label = coding.levels[levels_of(spec.group)][site]
            part = replace(part, relationship=part.relationship.at_site(spec, label, whole, coding.variables))
        parts.append(part)
    return replace(coding, parts=tuple(parts))


def _of_site(block: Block, site: int) -> Block:
    """The columns of one level of the block's last variable."""
    width = block.width // block.pieces[-1].width
    return replace(block, cells=site * width + np.arange(width), constrained=True)


def _relationship(name: str, spec: RandomSpec, labels: Labels, known: Mapping[str, Relationship]) -> Relationship:
    """K for a term: a field's grid, the identity over its labels, or a known covariance that covers them."""
    if len(labels.levels) < 2 and spec.kind.takes_slopes:
        raise NotIdentified(
            f"The grouping '{name}' has only one level ({listed(labels.levels)}), so its variance is not identified. "
            "Remove the term."
        )
    if spec.field:
        return FieldCells([side.used().levels for side in sides_of(labels, len(spec.axes))])
    if spec.covariance is None:
        return Relationship(labels.levels)
    if spec.covariance not in known:
        spec.grouping[0].refuse(f"`covariances` has no '{spec.covariance}'. {suggestion(spec.covariance, known)}")
    return known[spec.covariance].covering(labels.levels, f"'{name}'")


def whitened_parts(formula: Formula, parts: Sequence[Part]) -> dict[int, str]:
    """The numbers of the parts whose columns may be given another basis, each with its term's name."""
    terms = _bundles_of(formula, parts)
    term_names = {}
    for number, part in enumerate(parts):
        term = terms[part.term]
        more_than_intercept = any(block.pieces for block in part.blocks)
        if term.specs[0].kind.invariant and more_than_intercept and not isinstance(part.relationship, Neighbours):
            term_names[number] = term.name
    return term_names


def whitening(name: str, effects: Sequence[str], factor: np.ndarray, rows: int) -> np.ndarray:
    """B = √rows R⁻¹, (effects, effects), where R is the `factor` of the QR decomposition of the effects' columns.

    Times B, those columns are orthogonal and have a mean square of 1.
    """
    keep = independent_columns(factor, np.linalg.norm(factor, axis=0))
    if not keep.all():
        raise NotIdentified(
            f"In the random term '{name}', {listed(np.array(effects)[~keep])} is zero or collinear with the effects "
            "before it, so its variance is not identified. Remove it."
        )
    R = factor * np.sign(factor.diagonal())[:, None]  # with a positive diagonal, which makes it unique
    return np.sqrt(rows) * triangular_inverse(R)


def settle_terms(
    formula: Formula,
    parts: Sequence[Part],
    bases: Sequence[np.ndarray],
    whole: Table | None,
    variables: Variables,
) -> tuple[RandomTerm, ...]:
    """The terms, given the basis of each part."""
    terms = []
    start = 0
    for number, bundle in enumerate(_bundles_of(formula, parts)):
        term_parts = [part for part in parts if part.term == number]
        term_bases = [basis for part, basis in zip(parts, bases, strict=True) if part.term == number]
        if len(term_parts) == 1:
            effects = effect_names(term_parts[0])
            basis = term_bases[0]
        else:
            effects = [f"{part.grouping}:{effect}" for part in term_parts for effect in effect_names(part)]
            basis = block_diag(*term_bases)
        blocks = [block for part in term_parts for block in part.blocks]
        spec = bundle.specs[0]
        relationship = term_parts[0].relationship
        if isinstance(relationship, FieldCells):
            structure, relationship, axes = relationship.settled(spec.axes, effects[0], whole, variables)
        else:
            structure, axes = _structure(spec, effects, blocks, whole, variables)
            structure = relationship.term_structure(structure)
        terms.append(RandomTerm(bundle.name, effects, structure, relationship, start, basis, axes=axes))
        start = terms[-1].span.stop
    return tuple(terms)


def _structure(
    spec: RandomSpec, effects: list[str], blocks: Sequence[Block], whole: Table | None, variables: Variables
) -> tuple[Structure, tuple[Axis, ...]]:
    """The covariance of a term's effects, and where they lie if that matters."""
    pieces = [piece for block in blocks for piece in block.pieces]
    if spec.axes:
        pairs = zip(spec.axes, pieces, strict=False)  # a site may follow them
        axes = tuple(settle_axis(axis, piece.levels, whole, variables) for axis, piece in pairs)
        # In a block of columns, the first variable varies fastest.
        cells = np.indices([len(axis.levels) for axis in axes]).reshape(len(axes), -1, order="F")
        return product_over(axes, effects, cells), axes
    is_one_factor = len(blocks) == len(pieces) == 1 and pieces[0].levels is not None
    if is_one_factor and not spec.kind.takes_slopes:
        visit = pieces[0]
        nodes = visit.variable.operands if visit.variable.kind == "levels" else (visit.variable,)
        schedule = whole if spec.kind.ordered else None
        axis = settle_axis(AxisSpec(spec.structure, nodes, spec.rank), visit.levels, schedule, variables, effects)
        return axis.structure, (axis,)
    if spec.kind.spatial or (spec.kind.lagged and not blocks[0].pieces and len(effects) > 1):
        spec.grouping[0].refuse(f"Write this term as {spec.structure}(0 + visit | id), with visit a factor.")
    if spec.kind.lagged and len(blocks) == 1 and len(pieces) > 1:
        factors = ", ".join(f"{spec.structure}({piece.variable})" for piece in pieces)
        warn(
            f"{spec.structure} takes the effects {listed(effects, 3)} as one series. For a correlation along each "
            f"variable, write kron({factors} | {term_label(spec.grouping)})."
        )
    return structure_over(AxisSpec(spec.structure, (), spec.rank), effects), ()


def effect_names(part: Part) -> list[str]:
    return [effect for block in part.blocks for effect in block.names()]
