"""The covariates of the analysis after imputation: plain columns, or terms of a formula.

Plain columns are coded as in `multiple_imputation`, which warns of an aliased one by name. If any entry is a term such
as `log(base)` or `base:arm`, all are coded as in a fit. Either way the result is `by_arm`, (arms, members, q): the q
columns of the design, as they would be if every member were in one arm.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...design.columns.functions import column_names_in
from ...design.partitions import Whole
from ...design.recipe import Recipe
from ...design.table import Table, names_in
from ...errors import Error, listed
from ...formula.syntax import name
from ...inference.clusters import fixed_columns
from ...labels.levels import Labels, recoded
from ..ancova import Arms, Covariates, aliased_columns, ancova_design
from ..schedule import Schedule, value_codes
from .pooling import Ancova
from .trial import Trial, filled

_STAND_IN = "completed outcome"
_FORMULA_SIGNS = set("(:*/+^")


def ancovas(
    trial: Trial, given: str | Sequence[str], visits: Sequence[int], members: np.ndarray, means: bool
) -> list[Ancova]:
    """The analysis of the `members` at each of the `visits`. It gives the arms' `means`, or else their differences."""
    roles = trial.roles
    arms = replace(trial.arms, labels=Labels(trial.arms.labels.codes[members], trial.arms.labels.levels))
    covariates = Covariates.of(given, [roles.outcome, roles.subject, roles.visit, arms.column])
    data_columns = names_in(trial.frame)
    has_terms = any(entry not in data_columns and _FORMULA_SIGNS & set(entry) for entry in covariates.columns)
    if has_terms:
        recipe, columns = _formula(trial, given)
        designs_by_arm = partial(_formula_designs, recipe, trial.factors)
    else:
        columns = covariates.columns
        designs_by_arm = partial(_plain_designs, covariates.factors | trial.factors)
    table = Table.of(trial.frame, map(name, columns))

    def ancova_at(visit: int) -> Ancova:
        at_visit = filled(table, trial.schedule, columns, visit)[members]
        return Ancova.of(designs_by_arm(at_visit, arms), arms, members, means)

    if any(_changes_over_visits(table, trial.schedule, column) for column in columns):
        return [ancova_at(visit) for visit in visits]
    return [ancova_at(visits[0])] * len(visits)


def _changes_over_visits(table: Table, schedule: Schedule, column: str) -> bool:
    """Whether some subject has two values of the column, or lacks it at only some visits."""
    codes = value_codes(table, column)
    cell_codes = recoded(schedule.cells_rows(codes), codes)  # (subjects, visits)
    return bool((cell_codes != cell_codes[:, :1]).any())


def _plain_designs(factors: set[str], table: Table, arms: Arms) -> np.ndarray:
    """`by_arm`, from a table of covariates with one row a member."""
    design = ancova_design(table, factors, arms)
    aliased = aliased_columns(design.to_numpy())
    if aliased.any() and len(design) > design.shape[1] + 1:
        raise Error(f"{listed(design.columns[aliased])} follows from the covariates. Drop the one that settles it.")
    by_arm = np.tile(design.to_numpy(), (len(arms.labels.levels), 1, 1))
    by_arm[:, :, -len(arms.others) :] = np.eye(len(by_arm))[:, None, arms.others]
    return by_arm


def _formula(trial: Trial, given: str | Sequence[str]) -> tuple[Recipe, list[str]]:
    """The model of a stand-in outcome on the arm and the terms that are `given`, and the columns that it reads."""
    data_columns = names_in(trial.frame)
    entries = [given] if isinstance(given, str) else given
    terms = [f"`{entry}`" if entry in data_columns else entry for entry in entries]
    recipe = Recipe(f"`{_STAND_IN}` ~ `{trial.arms.column}` + {' + '.join(terms)}")
    inputs = recipe.inputs()
    formula = inputs.formula
    if formula.random or formula.residual or formula.offsets or () not in formula.fixed:
        raise Error("covariates takes fixed terms only, such as 'log(base)' or 'base:sex', and keeps the intercept.")
    columns = column_names_in(*inputs.effects())
    roles = trial.roles
    with_other_roles = [column for column in columns if column in (roles.outcome, roles.subject, roles.visit)]
    if with_other_roles:
        raise Error(f"covariates cannot use {listed(with_other_roles)}. Each visit's outcome has its own analysis.")
    return recipe, list(columns)


def _formula_designs(recipe: Recipe, factors: set[str], table: Table, arms: Arms) -> np.ndarray:
    """`by_arm`, from a table of the arm and the covariates with one row a member."""
    table = table.with_labels({arms.column} | (factors & set(table.columns)))
    stand_in = np.random.default_rng(0).standard_normal(len(table))  # A design needs an outcome, but X ignores it.
    design = recipe.design(Whole(table.with_numbers(_STAND_IN, stand_in)))
    basis = design.model.basis
    by_arm = []
    for level in arms.labels.levels:
        everyone_in_arm = Labels.of(np.full(len(table), level, object))
        table_in_arm = replace(table, columns={**table.columns, arms.column: everyone_in_arm})
        raw = design.coding.encode(design.coding.evaluate(table_in_arm)).fixed
        if not basis.estimable(raw).all():
            raise Error(
                f"With these covariates, the mean of some subjects in the arm '{level}' cannot be estimated. Drop an "
                "interaction, or a covariate that settles the arm."
            )
        by_arm.append(fixed_columns(design.model, basis.rows(raw), "The analysis of covariance"))
    return np.array(by_arm)
