"""The power of a test, as the share of simulated studies in which it rejects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..design.partitions import Whole
from ..design.rows import Rows
from ..engine.search.maximise import maximise
from ..errors import Error, holding_warnings, warn
from ..fitting.generalised import analyse_generalised
from ..fitting.steps import Search
from ..fitting.supplied import held_values
from ..formula.syntax import name, parse
from ..inference.estimates import Estimates
from ..inference.options import Options
from ..postfit.contrasts.hypotheses import f_statistics
from ..postfit.contrasts.linear_functions import contrast_question, read_contrasts
from ..postfit.response.fitted_family import is_normal, is_ordinal, profile_of
from ..results import Results
from ..runtime.forks import on_all_cores
from ..runtime.progress import showing_stages
from .study import OUTCOME, Study, refuse_groups, with_outcome

_FAILURES = "simulated failures"
_MOST_ROWS_TO_FORK = 20_000  # a larger fit uses all the cores by itself

Hypothesis = list[dict[str, float]]
PValue = Callable[[np.random.Generator], float]  # of one simulated study; NaN if its fit fails


def power(fit: Results, study: Study, L: Any, replicates: int, alpha: float, options: Options) -> pd.Series:
    """With k rejections in n replicates, the power is k / n, and its 95% limits are Clopper and Pearson's."""
    if study.fitted.estimates.substitute is not None and is_normal(study.fitted):
        raise Error("power() is not offered with survey weights, since the model does not say how the sample is drawn.")
    hypothesis = _hypothesis(study, L)
    if is_normal(study.fitted):
        p_value = _normal_test(study, hypothesis, options)
    else:
        p_value = _generalised_test(fit, study, hypothesis, options)

    def replicate(number: int) -> float:
        with holding_warnings(), showing_stages(False), np.errstate(all="ignore"):
            return p_value(np.random.default_rng([options.seed, number]))

    p = on_all_cores(replicate, replicates, "Power", fork=len(study.mean) <= _MOST_ROWS_TO_FORK)
    failed = int(np.isnan(p).sum())
    if failed == replicates:
        raise Error("No simulated study could be fitted and tested. The planned design may be too small for the model.")
    if failed:
        warn(f"{failed:,} of {replicates:,} simulated studies gave no test. They count as not rejecting.")
    rejections = int(np.sum(p < alpha))
    others = replicates - rejections
    result = {
        "power": rejections / replicates,
        "lower": special.betaincinv(rejections, others + 1, 0.025) if rejections else 0.0,
        "upper": special.betaincinv(rejections + 1, others, 0.975) if others else 1.0,
        "failed": failed,
    }
    return pd.Series(result, dtype=float, name="power")


def _hypothesis(study: Study, L: Any) -> Hypothesis:
    """The contrasts by the coefficients' names, which the planned design shares with the fit."""
    fitted = study.fitted
    names = fitted.model.names
    weights, _ = read_contrasts(fitted, L)
    threshold_count = len(study.psi) + 1 if is_ordinal(fitted) else 0
    if weights[:, len(names) :].nnz or weights[:, :threshold_count].nnz:
        raise Error("power() tests fixed effects. This contrast has a random effect or a threshold.")
    hypothesis = [dict(zip(names[row.indices], row.data, strict=True)) for row in weights]
    refuse_groups(fitted, names[np.unique(weights.indices)])
    with holding_warnings():
        question, _ = contrast_question(study.normal, hypothesis, Options())
    if not question.estimable.all():
        raise Error("The contrast is not estimable in the planned design: it needs an aliased column or an empty cell.")
    return hypothesis


def _normal_test(study: Study, hypothesis: Hypothesis, options: Options) -> PValue:
    """Only the outcome's column changes between replicates, so the design and the ordering are built once."""
    planned = study.normal
    fitted = study.fitted.estimates
    question, _ = contrast_question(planned, hypothesis, options)
    likelihood = planned.estimates.likelihood
    if planned is not study.fitted and fitted.parameters.held:
        likelihood = likelihood.holding(held_values(likelihood.parameters, _held_by_term(study)))
    rows = planned.model.held_rows()
    # In the engine's units, the outcome's column is (y − a fixed part) / scale.
    mean = rows.dense[:, -1] + (study.mean - planned.outcomes()) / planned.estimates.scale
    true_theta = planned.estimates.theta
    root_of_w = np.zeros((len(true_theta), 0))  # supplied variances count as known, so W is zero

    def p_value(generator: np.random.Generator) -> float:
        outcome = mean + study.simulator.outcome(generator)
        simulated = likelihood.with_data(Rows(rows.sparse, np.column_stack([rows.dense[:, :-1], outcome])))
        if fitted.supplied is not None:
            at_supplied = Estimates(simulated, simulated.at(true_theta), supplied=root_of_w)
            return f_statistics(at_supplied, question, options)[-1]
        try:
            optimum = maximise(simulated, true_theta, check=False)
        except (Error, np.linalg.LinAlgError):
            return np.nan
        if not optimum.converged:
            return np.nan
        return f_statistics(Estimates(optimum.likelihood, optimum.solution), question, options)[-1]

    return p_value


def _held_by_term(study: Study) -> dict[str, dict[str, float]]:
    """What the fit held, in the form of `hold=`."""
    parameters = study.fitted.estimates.parameters
    labels = parameters.labels()
    held: dict[str, dict[str, float]] = {}
    for number, value in parameters.held.items():
        term, parameter = labels[number]
        held.setdefault(term, {})[parameter] = value
    return held


def _generalised_test(fit: Results, study: Study, hypothesis: Hypothesis, options: Options) -> PValue:
    """Each replicate is a whole fit, since separation and unused categories change its design."""
    fitted = study.fitted
    if fitted.estimates.sampled:
        raise Error("With this family an iterative fit has no standard errors, and so no test. Use solver='direct'.")
    recipe = study.normal.recipe
    table = study.normal.evaluated().table
    design = fitted.formula_design()
    two_columns = design.inputs.formula.outcome.calls("cbind")
    outcome = parse(f"cbind(`{OUTCOME}`, `{_FAILURES}`)", two_sided=False)[0] if two_columns else name(OUTCOME)
    inputs = with_outcome(recipe, outcome)
    approximation = profile_of(fitted).approximation.name
    search = Search(hold=_held_by_term(study))
    if fitted.estimates.supplied is not None:
        search = Search(variances=fit)

    def p_value(generator: np.random.Generator) -> float:
        values = study.outcome(generator)
        simulated = table.with_numbers(OUTCOME, values)
        if study.trials is not None and two_columns:
            simulated = simulated.with_numbers(_FAILURES, study.trials - values)
        elif study.trials is not None:
            simulated = simulated.with_numbers(OUTCOME, values / study.trials)
        try:
            refit = analyse_generalised(recipe, recipe.design(Whole(simulated), inputs), approximation, search)
        except (Error, np.linalg.LinAlgError):
            return np.nan
        if not refit.estimates.converged:
            return np.nan
        question, _ = contrast_question(refit, hypothesis, options)
        return f_statistics(refit.estimates, question, options)[-1]

    return p_value
