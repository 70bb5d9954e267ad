"""The steps of `glmm` on a Dask table.

1. The usual passes over the partitions settle the levels, the coding and the bases.
2. The rows are moved, once, so that each shard holds whole outer groups.
3. A regression with no random effects finds or rules out separation, and gives the start of α.
4. The usual search runs, with one pass over the shards for each evaluation.
5. The last evaluation gives the normal equivalent, from which this process answers as from cross-products.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from ...approximations.approximation import Start
from ...approximations.choice import APPROXIMATIONS
from ...approximations.fixed_only import Separation, start_or_separation
from ...approximations.likelihood import GeneralisedEvaluation
from ...approximations.preparation import Prepared, raw_direction, refuse_uninformative
from ...approximations.problem import Observed
from ...approximations.quadrature.groups import CROSSED, NotNested, check_size
from ...design.build import Design, Plan, announced, planned
from ...design.columns.coding import Evaluated
from ...design.columns.functions import column_names_in, plain_column
from ...design.model import Model, RandomTerm
from ...design.model_inputs import ModelInputs
from ...design.observations import CrossProducts
from ...design.partitions import Partitions
from ...design.passes.inventory import Inventory
from ...design.passes.totals import Subtotal, renumbered, summed, with_variances
from ...design.recipe import Recipe
from ...design.rows import Gram
from ...design.table import Table
from ...errors import Error, choice, listed, plural
from ...families.family import Family, Response
from ...fitting.generalised import analyse_prepared, refuse_unidentified, with_given_values
from ...fitting.steps import Search
from ...postfit.analysis import Analysis
from ...runtime.allocator import return_free_memory
from ...runtime.progress import stage
from ..partitions import Distributed
from ..registry.shards import Addresses, Headcount
from .dense_columns import with_dense_columns
from .integrator import HeldShards, QuadratureOnWorkers, held_shards, regressions, whole_nesting
from .outcomes import OutcomeColumns, example_rows
from .problem import Equivalent, WorkingLikelihood, problem_without_rows
from .shard import Contents, Shard, ShardPlan

_IN_MEMORY = "If the table fits in memory, pass data.compute()."


def analyse_generalised_dask(recipe: Recipe, frame: Any, approximation_name: str, search: Search) -> Analysis:
    try:
        _refuse_other_methods(recipe, approximation_name, search)
        ready, quadrature = _prepared(recipe, frame, search)
    except NotNested as reason:
        raise Error(
            "On a Dask table glmm fits by quadrature, which serves one grouping or two nested ones. It cannot fit this "
            f"model: {reason}. {_IN_MEMORY}"
        ) from None
    analysis = analyse_prepared(recipe, ready, quadrature, search)
    solution = analysis.estimates.solution
    assert isinstance(solution, GeneralisedEvaluation)
    if recipe.method == "REML" and solution.moves.size:
        solution.derivatives  # noqa: B018  These need passes, which a worker that predicts could not make.
    return_free_memory()  # that in which the shards' results arrived
    return analysis


def _refuse_other_methods(recipe: Recipe, approximation_name: str, search: Search) -> None:
    choice("approximation", approximation_name, APPROXIMATIONS[:4])
    if approximation_name not in ("auto", "quadrature"):
        raise Error(
            f"approximation='{approximation_name}' needs the rows in one place: on a Dask table glmm fits by "
            f"quadrature, which is exact. Leave the argument out. {_IN_MEMORY}"
        )
    if search.solver == "iterative":
        raise Error(f"solver='iterative' needs the rows in one place. Leave the argument out. {_IN_MEMORY}")
    for spec in recipe.inputs().formula.random:
        if spec.covariance or spec.field:
            raise NotNested("the levels of a random term are related")


def _prepared(recipe: Recipe, frame: Any, search: Search) -> tuple[Prepared, QuadratureOnWorkers]:
    inputs = recipe.inputs()
    source = Distributed.of(frame, inputs.columns())
    stage("Finding levels")
    plan, examples = _planned(source, inputs)
    columns = OutcomeColumns(inputs, plan.coding.variables)
    family = columns.family
    design = announced(plan.design(replace(plan.partitioned_model(), known=True, log_weights=0.0)))
    design = replace(design, schedule=plan.census.schedule, outcome_examples=columns.read(examples)[0])
    _check_terms(design.model)

    stage("Moving the rows to their groups")
    shards, contents = held_shards(source, _addresses(source, design), _shard_plan(design, plan, examples))
    nesting = whole_nesting(contents, design.model.terms)
    y = columns.response(examples)
    refuse_uninformative(design, Observed(family, y), lambda term: _most_rows(contents, design.model, term))

    stage("Fitting the fixed effects alone")
    outcomes = Response(np.concatenate([y.values[:, 0], *(part.outcomes for part in contents)])[:, None])
    psi = family.start(outcomes)[1]
    alpha = start_or_separation(regressions(shards), design.model.basis.rank, psi)
    if isinstance(alpha, Separation):
        _refuse_separated(design, alpha, contents)

    terms = with_variances(design.model.terms, np.sum([part.moments for part in contents], axis=0))
    gram, information = _pseudo_products(shards, contents, design.model, alpha, psi)
    design, gram = with_dense_columns(design, gram)
    model = replace(design.model, terms=terms, observations=CrossProducts(gram))
    ready = _ready(replace(design, model=model), family, recipe.method == "REML", alpha, psi, search)
    design = replace(ready.design, model=replace(model, observations=Equivalent(variables=plan.evaluated)))
    return replace(ready, design=design), QuadratureOnWorkers(shards, contents, nesting, information, outcomes)


def _planned(source: Distributed, inputs: ModelInputs) -> tuple[Plan, Table]:
    """The plan, and the example outcomes, which the pass that lists the levels also picks."""
    examples = []

    def inventories(evaluated: Partitions) -> Iterator[Inventory]:
        for inventory, of_partition in evaluated.each(_inventory_and_examples, inputs):
            examples.append(of_partition)
            yield inventory

    plan = planned(source, inputs, {}, inventories)
    return plan, OutcomeColumns(inputs, plan.coding.variables).examples(examples)


def _inventory_and_examples(evaluated: Evaluated, inputs: ModelInputs) -> tuple[Inventory, Table]:
    assert evaluated.observed is not None
    examples = example_rows(evaluated.table, inputs, evaluated.observed, evaluated.weights)
    return Inventory.of(evaluated, inputs), examples


def _check_terms(model: Model) -> None:
    check_size(model)
    if len({len(term.levels) for term in model.terms}) > 2:
        raise NotNested(CROSSED)
    for term in model.terms:
        if term.structure.low_rank:
            raise Error(f"The factor-analytic term '{term.name}' needs the rows in one place. {_IN_MEMORY}")


def _addresses(source: Distributed, design: Design) -> Addresses:
    """Rows go to their shards by the columns behind the outer grouping, which is the one with fewest levels."""
    outermost = min(design.coding.parts, key=lambda part: len(part.relationship.levels))
    for node in outermost.grouping.operands:
        if plain_column(node) is None:
            raise Error(
                f"The rows of a Dask table are brought together by the columns of their grouping, so that cannot be "
                f"computed, as '{node.label}' is. Add it to the table as a column."
            )
    columns = column_names_in(outermost.grouping)
    return Addresses.of(columns, source.untyped().reduce(operator.add, Headcount.of, columns))


def _shard_plan(design: Design, plan: Plan, examples: Table) -> ShardPlan:
    coding = design.coding.without_levels()
    model = replace(design.model, terms=renumbered(design.model.terms, coding))
    light = replace(design, model=model, coding=coding, inventory=replace(design.inventory, factors={}))
    level_counts = [len(term.levels) for term in design.model.terms]
    return ShardPlan(light, level_counts, plan.census.labelled & plan.census.numeric, examples)


def _most_rows(contents: Sequence[Contents], model: Model, term: RandomTerm) -> int:
    number = [each.name for each in model.terms].index(term.name)
    return max(part.most_rows[number] for part in contents)


def _refuse_separated(design: Design, separation: Separation, contents: Sequence[Contents]) -> NoReturn:
    model = design.model
    sizes = np.max([part.raw_sizes for part in contents], axis=0)
    direction = raw_direction(model.basis, separation.direction, sizes)
    names = model.names[direction[model.places] != 0]
    raise Error(
        f"The outcome '{design.inputs.formula.outcome.label}' is separated: {listed(names, 10)} can predict it without "
        f"error in {plural(separation.row_count, 'row')}, so those estimates are infinite. Merge such levels with "
        f"others, or leave their rows out. {_IN_MEMORY} That fit gives the other estimates."
    )


def _pseudo_products(
    shards: HeldShards, contents: Sequence[Contents], model: Model, alpha: np.ndarray, psi: np.ndarray
) -> tuple[Gram, np.ndarray]:
    """The sums of `Shard.pseudo_products`."""
    informations = []
    fixed_columns = np.arange(len(model.basis.projection))

    def subtotals() -> Iterator[Subtotal]:
        products = shards.in_batches(Shard.pseudo_products, alpha, psi)
        for part, (gram, information) in zip(contents, products, strict=True):
            informations.append(information)
            terms = zip(part.levels, model.terms, strict=True)
            random_columns = [np.arange(len(levels) * term.width) for levels, term in terms]
            yield Subtotal(gram, part.moments, [*random_columns, fixed_columns], list(part.levels))

    gram, _ = summed(subtotals(), model.terms, model.basis)
    return gram, np.sum(informations, axis=0)


def _ready(design: Design, family: Family, reml: bool, alpha: np.ndarray, psi: np.ndarray, search: Search) -> Prepared:
    """The design holds the cross-products of the pseudo-data, which serve only to check what is identified."""
    model = design.model
    problem = problem_without_rows(model, family, reml)
    start = Start(problem.parameters.start, psi, np.append(np.zeros(model.random_width), alpha))
    ready = with_given_values(Prepared(design, problem, start), search)
    if search.variances is None:
        working = WorkingLikelihood(model, reml, solver="direct")
        refuse_unidentified(working.holding(ready.problem.parameters.held))
    return ready
