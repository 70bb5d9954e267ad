"""A planned study: a fit's model on other rows or at other coefficients, from which outcomes are drawn."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..approximations.preparation import observed_outcome
from ..design.columns.functions import columns_in
from ..design.kept_coding import KeptCoding
from ..design.model_inputs import ModelInputs
from ..design.outcome import OutcomeReader
from ..design.partitions import Whole
from ..design.recipe import Recipe
from ..design.rows import Rows
from ..design.table import Table, names_in
from ..engine.likelihood import Likelihood
from ..errors import Error, holding_warnings, listed, suggestion, warn
from ..families.family import Response
from ..fitting.earlier_fit import warn_of_other_meaning
from ..fitting.steps import table_of
from ..fitting.supplied import theta_from
from ..formula.syntax import Node, name
from ..inference.estimates import Estimates
from ..inference.simulation import Simulator, simulator_of
from ..io.frames import as_frame, is_dask
from ..postfit.analysis import Analysis
from ..postfit.response.fitted_family import is_normal, is_ordinal, profile_of
from ..results import Results

# Columns that are added to the planned rows. No formula can have used these names without backquotes.
OUTCOME = "simulated outcome"
_UNIT_VARIANCE = "unit variance"


@dataclass(frozen=True)
class Study:
    """The truth of a simulation.

    Attributes:
        fitted: The user's fit.
        normal: A normal model of the planned rows at the fit's variances. Its outcome is only a stand-in. For another
            family it supplies just the random effects.
        mean: (N,) Xα + offset, on the scale of the link.
        psi: The family's own parameters.
        trials: (N,) Of a binomial outcome; None if each row is one trial.
    """

    fitted: Analysis
    normal: Analysis
    mean: np.ndarray
    psi: np.ndarray
    trials: np.ndarray | None

    @property
    def simulator(self) -> Simulator:
        simulator = simulator_of(self.normal.estimates)
        assert isinstance(simulator, Simulator)
        return simulator

    def outcome(self, generator: np.random.Generator) -> np.ndarray:
        """(N,) With new random effects. For a family these are events, counts, or the numbers of categories."""
        scale = self.normal.estimates.scale
        if is_normal(self.fitted):
            return self.mean + scale * self.simulator.outcome(generator)
        eta = self.mean + scale * self.simulator.random_part(generator)
        trials = None if self.trials is None else self.trials[:, None]
        rows = Response(np.zeros((len(eta), 1)), trials)
        family = profile_of(self.fitted).problem.observed.family
        return family.draw(rows, eta[:, None], self.psi, generator)[:, 0]


def planned_study(fit: Results, data: Any, coefficients: Any) -> Study:
    """The fit's model on the rows of `data`, or on its own, with the `coefficients` in place of their estimates."""
    fitted = fit._analysis
    alpha = _true_coefficients(fit, coefficients)
    psi = np.zeros(0)
    if not is_normal(fitted):
        psi = profile_of(fitted).solved.psi
    intercept = 0.0
    if is_ordinal(fitted):
        # The family counts its cuts from the first threshold, whose negative is the intercept.
        thresholds = alpha[: len(psi) + 1]
        if np.any(np.diff(thresholds) <= 0):
            raise Error(f"The thresholds must increase, but they would be {listed(thresholds.round(3))}.")
        intercept = -thresholds[0]
        psi = thresholds[1:] - thresholds[0]

    if data is None and is_normal(fitted):
        fitted.model.held_rows("simulate()")
        table = None if fitted.design is None else fitted.evaluated().table
        return Study(fitted, fitted, _mean(fitted, table, alpha), psi, None)

    if data is None:
        table = fitted.evaluated("simulate()").table
        given_count = len(table)
    else:
        table, given_count = _planned_rows(fitted, data)
    mean = intercept + _mean(fitted, table, alpha)
    normal = _normal_model(fit, table, mean)
    kept = normal.fitted_rows()
    _warn_of_dropped(given_count, normal.model.nobs)
    trials = _trials(fitted, table)
    return Study(fitted, normal, mean[kept], psi, None if trials is None else trials[kept])


def _true_coefficients(fit: Results, given: Any) -> np.ndarray:
    """The estimates, with the given values in their place. An aliased coefficient is zero."""
    estimated = fit.fixef.fillna(0.0)
    alpha = estimated.copy()
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise Error(f"coefficients names the ones to change, as in {{{alpha.index[-1]!r}: 0.5}}.")
    for label, value in ({} if given is None else given).items():
        if label not in alpha.index:
            raise Error(f"There is no coefficient '{label}'. {suggestion(label, alpha.index)}")
        if label in fit.aliased and pd.isna(value):  # as it stands in another fit's `fixef`
            continue
        if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not np.isfinite(value):
            raise Error(f"The coefficient '{label}' must be a finite number, not {value!r}.")
        alpha[label] = value
    refuse_groups(fit._analysis, alpha.index[alpha != estimated])
    if not np.isfinite(alpha).all():
        infinite = alpha.index[~np.isfinite(alpha)]
        raise Error(f"The estimates of {listed(infinite)} are infinite. Give finite values in coefficients=.")
    return alpha.to_numpy()


def refuse_groups(fitted: Analysis, coefficients: Iterable[str]) -> None:
    """Simulated outcomes have no effects of unknown-parent groups, so those can be neither set nor tested."""
    prefixes = tuple(f"{term}.group[" for term in fitted.model.group_columns)
    groups = [label for label in coefficients if str(label).startswith(prefixes)]
    if groups:
        raise Error(f"Simulated outcomes leave out unknown-parent groups, so {listed(groups)} cannot be set or tested.")


def with_outcome(recipe: Recipe, outcome: Node) -> ModelInputs:
    """What the recipe reads, with another left side."""
    inputs = recipe.inputs()
    return replace(inputs, formula=replace(inputs.formula, outcome=outcome))


def _planned_rows(fitted: Analysis, data: Any) -> tuple[Table, int]:
    """The rows of `data` that have their covariates, and the number of all its rows.

    The outcome is not read, unless it gives the trials.
    """
    design = fitted.formula_design("data=")
    recipe = fitted.recipe
    if recipe.area is not None or recipe.known or recipe.sampling_covariance is not None or recipe.wide:
        raise Error(
            "data= is not offered for small areas, known sampling variances or wide records, whose rows are more than "
            "one table's. Fit the planned rows with any outcome and variances=fit, and then give coefficients=."
        )
    columns = [node for node in with_outcome(recipe, name(OUTCOME)).columns() if node.value != OUTCOME]
    outcome = design.inputs.formula.outcome
    if outcome.calls("cbind") and not is_dask(data):
        data = as_frame(data)
        columns += [node for node in columns_in(outcome) if node.value in names_in(data)]
    table = table_of(data, columns)
    given_count = len(table)
    table = table[design.coding.complete(table, random=False)]
    if not len(table):
        raise Error("data has no row with all the covariates of the model.")
    return table, given_count


def _warn_of_dropped(given: int, usable: int) -> None:
    if usable < given:
        warn(f"{given - usable:,} of the {given:,} planned rows have a missing value or no weight, and are left out.")


def _mean(fitted: Analysis, table: Table | None, alpha: np.ndarray) -> np.ndarray:
    """Xα + offset, in the fit's own coding. A fit from matrices has no `table`."""
    model = fitted.model
    if table is None:
        raw = model.raw_rows(fitted.source.fixed)
    else:
        coding = fitted.formula_design().coding
        encoded = coding.encode(coding.evaluate(table, random=False), random=False)
        raw = encoded.fixed
        _refuse_inestimable(fitted, table, raw, encoded.unseen)
    raw_alpha = model.raw_rows(sp.csr_matrix(alpha[None]))
    weights = np.append(raw_alpha.sparse.toarray()[0], raw_alpha.dense[0])
    weights[-1] = -1  # the last column of new rows is the offset's negative
    return raw @ weights


def _refuse_inestimable(fitted: Analysis, table: Table, raw: Rows, unseen: np.ndarray) -> None:
    if fitted.design is not None and fitted.design.evaluated is not None and table is fitted.design.evaluated.table:
        return
    if is_ordinal(fitted):
        raw = Rows(raw.sparse, np.column_stack([np.full(len(raw), -1.0), raw.dense[:, 1:]]))
    lost = ~fitted.model.basis.estimable(raw) | unseen
    if lost.any():
        raise Error(
            f"The fit says nothing of the mean of the planned {table.row(np.argmax(lost))}: it needs an aliased "
            "column or an empty cell. Leave such rows out, or simplify the model."
        )


def _normal_model(fit: Results, table: Table, mean: np.ndarray) -> Analysis:
    """A normal model of these rows, with the fit's coding and its variances."""
    fitted = fit._analysis
    earlier = fitted.formula_design()
    recipe = replace(fitted.recipe, kept_coding=KeptCoding.of(earlier.coding))
    inputs = with_outcome(recipe, name(OUTCOME))
    if not is_normal(fitted):
        # With known variances there is no residual parameter. A weight of zero drops the rows that the fit would drop.
        usable = inputs.usable(table.with_numbers(OUTCOME, mean))[0]
        table = table.with_numbers(_UNIT_VARIANCE, 1.0 * usable)
        inputs = replace(inputs, weights=_UNIT_VARIANCE, known=True, reader=OutcomeReader())
    noise = fitted.estimates.scale * np.random.default_rng(0).standard_normal(len(table))
    with holding_warnings():  # they would be about the stand-in
        design = recipe.design(Whole(table.with_numbers(OUTCOME, mean + noise)), inputs)
    warn_of_other_meaning(earlier, design)
    likelihood = Likelihood(design.model, fitted.estimates.reml, recipe.adjusted)
    theta = theta_from(likelihood.parameters, fit, complete=True)
    return Analysis(Estimates(likelihood, likelihood.at(theta)), recipe, design)


def _trials(fitted: Analysis, table: Table) -> np.ndarray | None:
    """Of a binomial outcome. In `cbind(events, size - events)` they need only `size`."""
    if is_normal(fitted):
        return None
    design = fitted.formula_design()
    if observed_outcome(design).trials is None:
        return None
    variables = design.coding.variables
    outcome = design.inputs.formula.outcome
    if not outcome.calls("cbind"):
        trials = variables.numbers(table, name(str(design.inputs.weights)))
    else:
        unknown = [node.value for node in columns_in(outcome) if not _is_complete(table, node.value)]

        def total(stand_in: float) -> np.ndarray:
            filled = replace(table, gaps={})
            for column in unknown:
                filled = filled.with_numbers(column, np.full(len(table), stand_in))
            return np.sum([variables.numbers(filled, part) for part in outcome.operands], axis=0)

        # The trials are known only if their sum does not depend on the columns that the rows lack.
        trials = total(0.0)
        if not np.allclose(trials, total(1.0)):
            raise Error(f"data must give each row's number of trials, which needs {listed(unknown)} in every row.")
    if np.any(trials < 0) or not np.allclose(trials, trials.round()):
        raise Error("The planned numbers of trials must be whole numbers that are not negative.")
    return trials.round()


def _is_complete(table: Table, column: str) -> bool:
    return column in table.columns and bool(table.complete([column]).all())
