"""Heritabilities, with delta-method errors: a share of the phenotypic variance, or Cullis's.

Each level of a random term has d effects, with the covariance G₀, and z (d,) holds one record's values of their
columns. A *bracket* is one `(effects | grouping)` of the formula. A term has several if their effects are correlated,
as direct and maternal effects are, and each has its own heritability.

`by_trait` and `at_values` choose the records, and `_shares` gives the share in each.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import special

from ..design.columns.blocks import Block, fill_dense
from ..design.columns.coding import Coding, Part, fitted_codes
from ..design.columns.functions import columns_in, options
from ..design.model import RandomTerm
from ..design.table import Table
from ..engine.parameters import RESIDUAL, Point
from ..errors import Error, listed
from ..formula.syntax import Node, levels_of
from ..inference.options import Options
from ..inference.ratio_limits import FunctionLimits
from ..inference.request import Request
from ..labels.levels import Labels
from ..labels.spelling import spelling
from ..labels.values import as_list
from ..postfit.analysis import Analysis
from ..postfit.covariances.components import covariance, parameter_covariance, term_matrix, variance_function
from ..postfit.response.fitted_family import is_normal, named_family
from ..structures.base import Move
from .genomic_values import on_random_effects

# A column such as trait[milk]. One such as trait[T.milk] is a difference between traits.
_TRAIT_COLUMN = re.compile(r"[^\[]*\[(?![TS]\.)([^\[]*)\]")


class _Record(NamedTuple):
    """A record of one trait, or at one point of a trajectory.

    Attributes:
        columns: For each term, z: the record's value of each of its effects' columns.
        residual_place: The place of its variance on the residual's diagonal.
    """

    columns: dict[str, np.ndarray]
    residual_place: int


def _refuse(reason: str, cure: str = "Write the ratio with variance_function().") -> NoReturn:
    raise Error(f"There is no single phenotypic variance here: {reason}. {cure}")


def _brackets(analysis: Analysis, term: RandomTerm) -> list[Part]:
    """The formula's brackets that make up a term, such as its direct and its maternal effects."""
    if not analysis.design:
        return []
    return list(analysis.design.parts_of(term).values())


def _spans(analysis: Analysis, term: RandomTerm) -> list[slice]:
    """Which of the term's effects each bracket has."""
    brackets = _brackets(analysis, term)
    if not brackets:
        return [slice(0, term.width)]
    return [bracket.span for bracket in brackets]


def _relationship_of_effects(analysis: Analysis, term: RandomTerm) -> np.ndarray:
    """(d, d) The relationship between the two levels that a pair of the term's effects reaches in one record.

    Related brackets of one term are taken for an animal and its parent, whose relationship is ½. So a direct-maternal
    covariance counts once (Willham, 1972), in whichever form the relationships were given.
    """
    between_brackets = 0.0 if term.relationship.independent else 0.5
    relationship = np.full((term.width, term.width), between_brackets)
    for span in _spans(analysis, term):
        relationship[span, span] = 1.0
    return relationship


def _latent_variance(analysis: Analysis) -> float | None:
    """The residual variance of a binary or ordered outcome's liability; None for a normal outcome."""
    if is_normal(analysis):
        return None
    family = named_family(analysis)
    if family.latent_variance is None:
        _refuse(
            f"the {family.name} family has no latent residual, and a record's variance depends on its mean",
            "Use kind='cullis', or write a ratio on the scale of the link with variance_function().",
        )
    return family.latent_variance


def _shares(
    analysis: Analysis,
    term: RandomTerm,
    wanted: list[tuple[_Record, slice]],
    settings: Options,
    limits: FunctionLimits | None,
) -> pd.DataFrame:
    """h² = z′G₀z / σ²ₚ, with one row for each record and bracket that is `wanted`. A bracket is given by its span.

    The numerator takes only the bracket's part of z and G₀. The phenotypic variance σ²ₚ is the residual's, plus
    z′(A ∘ G₀)z for every term, where A is from `_relationship_of_effects` and ∘ multiplies element by element.
    """
    relationships = {other.name: _relationship_of_effects(analysis, other) for other in analysis.model.terms}
    latent_variance = _latent_variance(analysis)

    def heritabilities(matrices: Mapping[str, pd.DataFrame]) -> list[float]:
        covariances = {name: matrix.to_numpy() for name, matrix in matrices.items()}
        ratios = []
        for record, span in wanted:
            residual = latent_variance or covariances[RESIDUAL][record.residual_place, record.residual_place]
            of_terms = sum(z @ (relationships[name] * covariances[name]) @ z for name, z in record.columns.items())
            z_bracket = record.columns[term.name][span]
            genetic = z_bracket @ covariances[term.name][span, span] @ z_bracket
            ratios.append(genetic / (residual + of_terms))
        return ratios

    return variance_function(analysis.estimates, heritabilities, settings, limits)


def _residual_variances(analysis: Analysis) -> np.ndarray:
    """(groups, positions) The diagonal of the residual's covariance matrix."""
    latent_variance = _latent_variance(analysis)
    if latent_variance is not None:
        return np.array([[latent_variance]])
    if analysis.model.known:
        _refuse("the residual variances are known and differ")
    layout = analysis.model.repeated
    position_count = len(layout.positions) if layout else 1
    diagonal = covariance(analysis.estimates, RESIDUAL).to_numpy().diagonal()
    return diagonal.reshape(-1, position_count)


def _traits_of_column(term: RandomTerm, block: Block, name: str) -> list[str]:
    """The traits that one effect serves, which are those whose records have it. An empty list stands for all."""
    if not block.pieces:  # an intercept
        return []
    if len(block.pieces) == 1:
        piece = block.pieces[0]
        if piece.variable.calls("at"):
            return [spelling(level) for level in as_list(options(piece.variable)["level"])]
        match = _TRAIT_COLUMN.fullmatch(name)
        if match and piece.levels is not None:
            return [spelling(match[1])]
    _refuse(
        f"the effect '{name}' of '{term.name}' is neither an intercept nor a trait, as in (0 + trait | id)",
        "Say where with at={column: values}, or write the ratio with variance_function().",
    )


def _traits(analysis: Analysis, term: RandomTerm) -> list[list[str]]:
    """For each of a term's effects, the traits that it serves."""
    brackets = _brackets(analysis, term)
    if not brackets:
        return [[]] * term.width
    blocks = [block for bracket in brackets for block in bracket.blocks]
    return [_traits_of_column(term, block, name) for block in blocks for name in block.names()]


def _spellings(labels: pd.Index | None) -> list[str]:
    return [] if labels is None else [spelling(label) for label in labels]


def _residual_of_trait(analysis: Analysis, trait: str | None) -> int:
    """The place of a trait's variance on the residual's diagonal. The traits are its positions, or its groups."""
    layout = analysis.model.repeated
    variances = _residual_variances(analysis)
    if layout is None or not np.ptp(variances):
        return 0
    positions = _spellings(layout.positions)
    groups = _spellings(layout.groups)
    differs_by_group = np.ptp(variances, axis=0).any()
    differs_by_position = np.ptp(variances, axis=1).any()
    if trait in positions and not differs_by_group:
        return positions.index(trait)
    if trait in groups and not differs_by_position:
        return groups.index(trait) * len(positions)
    _refuse(f"the residual {layout.text} has several variances", "Say which with at={column: values}.")


def _all_traits(analysis: Analysis, served: dict[str, list[list[str]]]) -> list[str | None]:
    """The traits that the random terms or the residual tell apart, or [None] if they tell none apart.

    `served` holds each term's `_traits`, by the term's name.
    """
    traits = [trait for of_term in served.values() for of_effect in of_term for trait in of_effect]
    layout = analysis.model.repeated
    if layout and np.ptp(_residual_variances(analysis)):
        residual_traits = _spellings(layout.positions if layout.groups is None else layout.groups)
        if set(traits) <= set(residual_traits):
            traits += residual_traits
    if not traits:
        return [None]
    return list(dict.fromkeys(traits))


def _indicators(traits_of_effects: list[list[str]], trait: str | None) -> np.ndarray:
    """z for a record of one trait: 1 for each effect that serves it, and otherwise 0."""
    return np.array([not traits or trait in traits for traits in traits_of_effects], float)


def by_trait(analysis: Analysis, name: str, settings: Options, limits: FunctionLimits | None) -> pd.DataFrame:
    """One row for each bracket of the term and each trait that it serves."""
    term = analysis.model.term(name)
    served = {other.name: _traits(analysis, other) for other in analysis.model.terms}
    all_traits = _all_traits(analysis, served)
    wanted = []
    labels = []
    for span in _spans(analysis, term):
        for effect in range(span.start, span.stop):
            traits_of_effect = served[name][effect]
            for trait in traits_of_effect or all_traits:
                columns = {other: _indicators(traits, trait) for other, traits in served.items()}
                if columns[name][span.start : effect].any():
                    continue  # an earlier effect of this bracket has that row
                wanted.append((_Record(columns, _residual_of_trait(analysis, trait)), span))
                if trait is None or traits_of_effect == [trait]:
                    labels.append(term.effects[effect])
                else:
                    labels.append(f"{term.effects[effect]} in {trait}")
    return _shares(analysis, term, wanted, settings, limits).set_axis(pd.Index(labels))


def _points(at: Mapping[str, Any] | pd.DataFrame) -> pd.DataFrame:
    """A table's rows, or every combination of a mapping's values."""
    if isinstance(at, Mapping) and at:
        values = [list(given) if pd.api.types.is_list_like(given) else [given] for given in at.values()]
        at = pd.MultiIndex.from_product(values, names=list(at)).to_frame(index=False)
    if not len(at) or pd.isna(at).any(axis=None):
        raise Error("at= needs one or more values for each column, none of them missing.")
    return at


def _residual_axes(analysis: Analysis, coding: Coding) -> list[tuple[Node, pd.Index, int]]:
    """The factors with which the residual variance changes: each with its levels, and its stride on the diagonal."""
    written = coding.formula.residual
    variances = _residual_variances(analysis)
    layout = analysis.model.repeated
    axes: list[tuple[Node, pd.Index, int]] = []
    if not written or not layout:
        return axes
    if np.ptp(variances, axis=1).any():
        axes.append((levels_of(written.positions), layout.positions, 1))
    if np.ptp(variances, axis=0).any():
        axes.append((levels_of(written.group), layout.groups, variances.shape[1]))
    return axes


def _records_at(analysis: Analysis, points: pd.DataFrame) -> list[_Record]:
    """A record at each row of `points`, whose columns must be just those that the variances depend on."""
    model = analysis.model
    coding = analysis.formula_design("A heritability at given values").coding
    axes = _residual_axes(analysis, coding)
    random_coding = replace(coding, blocks=(), formula=replace(coding.formula, offsets=()))
    needed = columns_in(*random_coding.needed(True, False), *(factor for factor, _, _ in axes))
    needed_names = {node.value for node in needed}
    if needed_names != set(points.columns):
        advice = f"Give values for {listed(sorted(needed_names))}" if needed_names else "Leave at= out"
        raise Error(
            f"at= has {listed(points.columns)}, but those are not the columns that the variances depend on. {advice}."
        )
    table = Table.of(points, needed)
    values = random_coding.coded(random_coding.evaluate(table, True, False).values)
    columns = {term.name: np.zeros((len(table), term.width), order="F") for term in model.terms}
    for bracket in random_coding.parts:
        term_columns = columns[model.terms[bracket.term].name]
        fill_dense(bracket.blocks, values, term_columns[:, bracket.span])
    residual_places = np.zeros(len(table), int)
    for factor, levels, stride in axes:
        labels = Labels.of(random_coding.variables.value(table, factor))
        residual_places += stride * fitted_codes(factor, labels, levels)
    records = []
    for row, residual_place in enumerate(residual_places):
        records.append(_Record({name: z[row] for name, z in columns.items()}, residual_place))
    return records


def at_values(
    analysis: Analysis,
    name: str,
    at: Mapping[str, Any] | pd.DataFrame,
    settings: Options,
    limits: FunctionLimits | None,
) -> pd.DataFrame:
    """One row for each bracket of the term and each point."""
    term = analysis.model.term(name)
    points = _points(at)
    records = _records_at(analysis, points)
    brackets = _brackets(analysis, term)
    wanted = [(record, bracket.span) for bracket in brackets for record in records]
    table = _shares(analysis, term, wanted, settings, limits)
    index = pd.MultiIndex.from_frame(points) if points.shape[1] > 1 else pd.Index(points.iloc[:, 0])
    if len(brackets) == 1:
        return table.set_axis(index)
    tables = [table.iloc[start : start + len(index)].set_axis(index) for start in range(0, len(table), len(index))]
    return pd.concat(tables, keys=[str(bracket.grouping) for bracket in brackets], names=["grouping"])


def cullis(analysis: Analysis, name: str, settings: Options, limits: FunctionLimits | None) -> pd.DataFrame:
    """H² = 1 − v̄ / (2σ²_g) for each effect, whose variance is σ²_g (Cullis, Smith and Coombes, 2006).

    v̄ is the mean prediction error variance of a difference between two of the q levels, at the estimated variances.
    With Ψ their block of error covariances, v̄ = 2 (tr Ψ − 1′Ψ1 / q) / (q − 1), which needs only Ψ's diagonal and
    the error variance of the levels' total. The standard error is by the delta method, and the limits are Wald's on
    the logit scale.
    """
    if limits == "profile":
        raise Error("Cullis's heritability has no profile limits: it depends on the design too. Use limits='wald'.")
    estimates = analysis.estimates
    term = analysis.model.term(name)
    q = len(term.levels)
    each_level = on_random_effects(analysis, term, sp.identity(q, format="csr"))
    total = on_random_effects(analysis, term, sp.csr_matrix(np.ones((1, q))))
    of_levels = Request(estimates, each_level, settings).mse_components
    of_total = Request(estimates, total, settings).mse_components

    def half_v_bar(Psi_diagonal: np.ndarray, Psi_total: np.ndarray) -> np.ndarray:
        """v̄ / 2 for each effect. It is linear, so derivatives of Ψ give its derivative."""
        trace = Psi_diagonal.reshape(q, term.width).sum(0)
        return estimates.scale**2 * (trace - Psi_total / q) / (q - 1)

    W = parameter_covariance(estimates, settings)
    genetic_variance = term_matrix(estimates, name).diagonal()
    divisor = np.where(genetic_variance > 0, genetic_variance, np.nan)
    unexplained = half_v_bar(of_levels.psi, of_total.psi) / divisor
    estimate = np.where(genetic_variance > 0, 1 - unexplained, 0.0)

    # The delta method's variance is the sum of the squared derivatives along the columns of a root of W.
    # G₀ moves along a straight line, so its derivative is its change over one unit.
    sampling_variance = np.zeros(term.width)
    for direction in map(Move, W.root.T):
        moved = term_matrix(estimates, name, Point(estimates.theta, direction)).diagonal()
        genetic_slope = moved - genetic_variance
        error_slope = half_v_bar(of_levels.along(direction), of_total.along(direction))
        sampling_variance += ((error_slope - unexplained * genetic_slope) / divisor) ** 2
    se = np.sqrt(sampling_variance) if W.root.size else np.nan

    table = pd.DataFrame({"estimate": estimate, "se": se}, pd.Index(term.effects))
    if limits is not None:
        inside = np.where((estimate > 0) & (estimate < 1), estimate, np.nan)
        margin = special.ndtri((1 + settings.level) / 2) * se / (inside * (1 - inside))
        table["lower"] = special.expit(special.logit(inside) - margin)
        table["upper"] = special.expit(special.logit(inside) + margin)
    table.attrs["sampling_error"] = W.error
    return table
