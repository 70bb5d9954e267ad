"""From a table, in memory or in partitions, to a model.

Every table goes through the same passes, as maps and reductions over its partitions: a census of the rows, the
transforms, an inventory of levels, and the bases. Only the last step differs. A table in memory keeps its rows of
[Z X y]; a Dask table keeps their cross-products, unless its subjects stay on the workers (`on_dask/registry`).
"""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..errors import Error, listed, plural, warn
from ..formula.syntax import Node, levels_of
from ..relationships.relationship import Relationship
from ..runtime.progress import stage
from .basis import FixedBasis, settle_basis
from .columns.coding import Coding, Encoded, Evaluated, Part
from .columns.variables import Variables
from .covariances.random import settle_terms, with_own_grids
from .covariances.repeated import lay_out
from .model import Model, RandomTerm, storage_places
from .model_inputs import ModelInputs
from .observations import CrossProducts, HeldRows
from .outcome import Outcome
from .partitions import Partitions, Whole
from .passes.census import Census
from .passes.inventory import Inventory, combined_inventory, warn_of_missing_codes, warn_of_spellings
from .passes.planning import effect_bases, occupied_only, plan_coding
from .passes.totals import Subtotal, moment_sums, renumbered, summed, with_variances
from .table import Table


@dataclass(frozen=True)
class Design:
    """A model, with what is needed to read new data for it and to say what became of the old.

    Attributes:
        dropped: The rows that were not fitted, by their first cause.
        table: All rows of the columns in use, before any was dropped; None for a Dask table.
        evaluated: The variables of the fitted rows; None likewise.
        schedule: The distinct visits of all rows, where a random term of a Dask fit counts lags by them.
        notes: What the summary should say about the rows.
        outcome_examples: Of a Dask table whose outcome is not normal: a few rows, with every category that occurs.
    """

    model: Model
    inputs: ModelInputs
    coding: Coding
    inventory: Inventory
    dropped: Counter[str]
    table: Table | None = None
    evaluated: Evaluated | None = None
    schedule: Table | None = None
    notes: tuple[str, ...] = ()
    outcome_examples: Outcome | None = None

    def parts_of(self, term: RandomTerm) -> dict[int, Part]:
        """The term's brackets, by their numbers."""
        return {k: part for k, part in enumerate(self.coding.parts) if self.model.terms[part.term].name == term.name}


@dataclass(frozen=True)
class Plan:
    """What the passes that find levels and transforms have settled. `evaluated` holds the usable rows' variables."""

    inputs: ModelInputs
    census: Census
    inventory: Inventory
    coding: Coding
    evaluated: Partitions

    def bare_model(self, encoded: Partitions, schedule: Table | None) -> Model:
        """The model without its data. The bases come from the `encoded` rows, and the lags from `schedule`."""
        coding = self.coding
        rows = self.inventory.rows
        fixed = encoded.map(operator.attrgetter("fixed"))
        outcome = coding.formula.outcome.label if self.inputs.reader.normal else None
        basis = settle_basis(fixed, coding.stored_width(sparse=True), rows, outcome)
        bases = effect_bases(coding, encoded, rows)
        terms = settle_terms(coding.formula, coding.parts, bases, schedule, coding.variables)
        return bare_model(coding, basis, terms, self.inventory)

    def partitioned_model(self) -> Model:
        """Each partition numbers its own unrelated levels, so that the levels of the whole table need not travel."""
        return self.bare_model(self.evaluated.map(_encode_alone, self.coding.without_levels()), self.census.schedule)

    def design(self, model: Model) -> Design:
        return Design(model, self.inputs, self.coding, self.inventory, self.census.dropped, notes=self.census.notes())


def build(
    tables: Partitions, inputs: ModelInputs, covariances: Mapping[str, Relationship], strict: bool = False
) -> Design:
    """The design of a table in memory or in partitions.

    `strict` refuses two rows for one subject and visit even where they would do no harm.
    """
    stage("Finding levels")
    plan = planned(tables, inputs.with_relationships(covariances), covariances)
    stage("Building the design")
    if isinstance(tables, Whole):
        return announced(_with_rows(plan, tables.part, strict))
    return announced(_with_products(plan))


def planned(
    tables: Partitions,
    inputs: ModelInputs,
    covariances: Mapping[str, Relationship],
    inventories: Callable[[Partitions], Iterable[Inventory]] | None = None,
) -> Plan:
    """Make the passes that settle the usable rows, the transforms, the levels and the coding.

    `inventories` replaces the usual inventory of each evaluated partition, for a caller that must not list every level.
    """
    census = tables.reduce(operator.add, Census.of, inputs)
    census.refuse_empty()
    clean = census.in_one_type(tables).map(inputs.cleaned)
    variables = Variables.settled(inputs.expressions(), clean, inputs.kept.constants)
    variables.as_stored = inputs.format_1
    evaluated = clean.map(inputs.evaluate, variables)
    by_partition = inventories(evaluated) if inventories else evaluated.each(Inventory.of, inputs)
    inventory = combined_inventory(by_partition)
    if inputs.reader.normal and inventory.lowest == inventory.highest:
        outcome = inputs.formula.outcome.label
        raise Error(f"The outcome '{outcome}' is constant ({inventory.lowest:g}), so it has no variance.")
    for grouping in inputs.groupings():
        warn_of_missing_codes(grouping, inventory.factors[grouping])
    warn_of_spellings(inputs, inventory)
    coding = occupied_only(plan_coding(inputs, inventory, variables, covariances), evaluated)
    if isinstance(tables, Whole) and not inputs.shared_grid:
        coding = with_own_grids(coding, tables.part)
    passes = 1 if inputs.reader.normal else _PASSES_OF_PSEUDO_DATA
    coding = replace(coding, sparse=_sparse_blocks(coding, passes * inventory.rows))
    return Plan(inputs, census, inventory, coding, evaluated)


def _with_rows(plan: Plan, table: Table, strict: bool) -> Design:
    """The design of a table in memory, which keeps the rows of [Z X y]."""
    coding = plan.coding
    assert isinstance(plan.evaluated, Whole)
    evaluated: Evaluated = plan.evaluated.part
    encoded = coding.encode(evaluated)
    model = plan.bare_model(Whole(encoded), table)
    rows = encoded.rows(coding.parts, model.terms, model.basis)

    # Rough variances are those that would explain the outcome; on the scale of a link, a variance of 1.
    to_explain = rows.dense[:, -1] if plan.inputs.reader.normal else np.ones(len(rows))
    terms = with_variances(model.terms, moment_sums(encoded, to_explain, coding.parts, model.terms))

    residual = plan.inputs.formula.residual
    repeated = None
    if residual:
        repeated = lay_out(residual, evaluated, table, coding.variables, strict, plan.inputs.shared_grid)
    observations = HeldRows(rows, encoded.weights, tuple(encoded.levels))
    model = replace(model, terms=terms, observations=observations, repeated=repeated, known=plan.inputs.known)
    return replace(plan.design(model), table=table, evaluated=evaluated)


def _encode_alone(evaluated: Evaluated, without_levels: Coding) -> Encoded:
    """Encode one partition on its own numbering of the unrelated levels."""
    return without_levels.on_levels_of(evaluated).encode(evaluated)


def _with_products(plan: Plan) -> Design:
    """The design of a partitioned table, which keeps only the cross-products of [Z X y]."""
    without_levels = plan.coding.without_levels()
    model = plan.partitioned_model()
    stage("Summing cross-products")
    subtotals = plan.evaluated.each(Subtotal.of, without_levels, renumbered(model.terms, without_levels), model.basis)
    gram, moments = summed(subtotals, model.terms, model.basis)
    products = CrossProducts(gram, plan.evaluated)
    model = replace(model, terms=with_variances(model.terms, moments), observations=products)
    return replace(plan.design(model), schedule=plan.census.schedule)


# Dense columns cost rows × width in memory, and rows × width² to orthogonalise.
_DENSE_CELLS = 2e8
_DENSE_WORK = 2e9
_PASSES_OF_PSEUDO_DATA = 50  # about how often the cross-products are taken if the outcome is not normal
_ALWAYS_DENSE = 16  # columns
_MOST_DENSE = 1000  # columns
MOST_DENSE_ALONE = 400  # columns of a model with no random term, which is quickest with them all dense
_NARROW_BLOCK = 8  # columns; a narrower factor gains nothing from sparse storage


def all_dense(width: int, rows: int, random_width: int) -> bool:
    """Whether to store every fixed column dense, which drops the same aliased columns as R's lm()."""
    if not random_width and width <= MOST_DENSE_ALONE and rows * width <= _DENSE_CELLS:
        return True
    if width <= _ALWAYS_DENSE:
        return True
    work = max(rows, 10 * random_width) * width**2
    return width <= _MOST_DENSE and work <= _DENSE_WORK


def _sparse_blocks(coding: Coding, rows: int) -> tuple[bool, ...]:
    """Which blocks of fixed columns are stored sparse: the wide ones with a factor, unless X is small."""
    random_width = sum(part.width * len(part.relationship.levels) for part in coding.parts)
    dense = all_dense(sum(block.width for block in coding.blocks), rows, random_width)
    return tuple(not dense and block.factor_count > 0 and block.width > _NARROW_BLOCK for block in coding.blocks)


def bare_model(coding: Coding, basis: FixedBasis, terms: Sequence[RandomTerm], inventory: Inventory) -> Model:
    """The model, still without its rows or cross-products."""
    names = [name for block in coding.blocks for name in block.names()]
    sparse = np.repeat(np.array(coding.sparse, bool), [block.width for block in coding.blocks])
    columns = {terms[number].name: start for number, start in coding.group_columns().items()}
    for term in terms:
        suffixes = [f":{effect}" for effect in term.effects] if term.width > 1 else [""]
        names += [f"{term.name}.group[{group}]{suffix}" for suffix in suffixes for group in term.relationship.groups]
    # The columns of unknown-parent groups are dense.
    is_sparse = np.append(sparse, np.zeros(len(names) - len(sparse), bool))
    index = pd.Index(names, dtype=object)
    if len(set(names)) < len(names):
        raise Error(f"Two coefficients would be named {listed(index[index.duplicated()])}. Rename a column.")
    return Model(
        names=index,
        places=storage_places(is_sparse),
        sparse_width=int(sparse.sum()),
        basis=basis,
        terms=tuple(terms),
        nobs=inventory.rows,
        log_weights=inventory.log_weights,
        group_columns=columns,
    )


def announce_aliased(model: Model, expected: int = 0) -> None:
    """Warn of aliased columns, but for the last `expected` names."""
    count = len(model.names) - expected
    is_dropped = model.aliased[:count]
    if is_dropped.any():
        dropped = model.names[:count][is_dropped]
        warn(
            f"Dropped {plural(len(dropped), 'aliased fixed-effect column')}, empty or collinear with "
            f"others: {listed(dropped, 10)}. What is not estimable without them is NaN."
        )


def announced(design: Design) -> Design:
    """The design, after warnings about aliased columns and factors with one level."""
    model = design.model
    # Unknown-parent groups that cover all founders add up to the intercept; the last is then their base.
    announce_aliased(model, sum(len(term.relationship.groups) * term.width for term in model.terms))
    single = [node.label for node, levels in design.coding.levels.items() if len(levels) == 1]
    if single:
        warn(f"The factor {listed(single)} has only one level in the fitted rows, so it has no effect to estimate.")
    return design


def subjects_lost(design: Design) -> tuple[Node, int] | None:
    """The subject variable, and how many subjects have no usable row. None if the model or the table has none."""
    residual = design.inputs.formula.residual
    repeated = design.model.repeated
    if residual is None or design.table is None or repeated is None:
        return None
    subject = levels_of(residual.subject)
    all_subjects = design.coding.variables.labels_with_gaps(design.table, subject).levels
    return subject, len(all_subjects) - len(repeated.subjects)
