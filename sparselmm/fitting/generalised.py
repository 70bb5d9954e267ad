"""The fit of an outcome that is not normal: from its design to estimates, and what a reader must be told of them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..approximations.approximation import Approximation, SimplerFamily
from ..approximations.choice import approximation_for
from ..approximations.likelihood import GeneralisedLikelihood, Profile
from ..approximations.preparation import Prepared, outcome_examples, prepared, with_family_parameters
from ..approximations.sweep_methods import JointMode
from ..design.build import Design
from ..design.recipe import Recipe
from ..engine.choice import Solver
from ..engine.likelihood import Likelihood
from ..engine.search.identification import find_ridge
from ..errors import Error, listed, warn
from ..families.family import Family
from ..inference.estimates import Estimates
from ..inference.estimators.generalised import GeneralisedPredictor
from ..postfit.analysis import Analysis
from ..postfit.slips import slips
from .steps import Search, notes_on, warn_of_boundary
from .supplied import held_values, supplied_root_of_w, theta_from


def analyse_generalised(recipe: Recipe, design: Design, approximation_name: str, search: Search) -> Analysis:
    family = recipe.family
    assert isinstance(family, Family)
    solver: Solver = "direct"
    if search.solver == "iterative":
        _refuse_beyond_estimates(search, approximation_name)
        solver = "iterative"
        approximation_name = JointMode.name
    ready = with_given_values(prepared(design, family, recipe.method == "REML", solver, search.seed), search)
    approximation = approximation_for(ready.design, approximation_name)
    if search.variances is None:
        refuse_unidentified(ready.problem.working)
    return analyse_prepared(recipe, ready, approximation, search)


def refuse_unidentified(working: Likelihood) -> None:
    find_ridge(working, working.at(working.parameters.interior), strict=True)


def analyse_prepared(recipe: Recipe, ready: Prepared, approximation: Approximation, search: Search) -> Analysis:
    """Search from the start, wherever the approximation has the rows."""
    family = recipe.family
    assert isinstance(family, Family)
    estimating = search.variances is None
    problem = ready.problem
    try:
        solved = approximation.fit(problem, ready.start, search.max_iterations, estimating)
    except SimplerFamily as limit:
        problem = problem.with_family(limit.family)
        solved = approximation.fit(problem, replace(ready.start, psi=np.zeros(0)), search.max_iterations, estimating)
        warn(
            f"The dispersion is on the boundary: the counts vary no more than {limit.family.name} ones, so "
            f"{family.dispersion_name} is infinite and this is the fit of family='{limit.family.name}'."
        )
    supplied = None if estimating else supplied_root_of_w(problem.parameters, search.variances_vcov)
    profile = Profile(problem, approximation, solved)
    design, estimates = estimates_at(ready.design, profile, supplied)
    _warn_of_search(estimates, profile, search.max_iterations, estimating)
    notes = (*design.notes, *slips(design, normal=False), *_notes_on_outcome(design, family), *notes_on(estimates))
    return Analysis(estimates, recipe, design, notes)


def estimates_at(design: Design, profile: Profile, supplied: np.ndarray | None) -> tuple[Design, Estimates]:
    """The design with the columns of the family's parameters, and the estimates on it."""
    solved = profile.solved
    design = with_family_parameters(design, profile.problem.observed.family, len(solved.psi))
    likelihood = GeneralisedLikelihood(profile, design.model)
    solution = likelihood.at(solved.theta)
    estimates = Estimates(
        likelihood,
        solution,
        converged=solved.converged,
        iterations=len(solved.history) - 1,
        supplied=supplied,
        history=solved.history,
        substitute=GeneralisedPredictor(solution),
    )
    return replace(design, model=likelihood.model), estimates


def _refuse_beyond_estimates(search: Search, approximation_name: str) -> None:
    if search.variances is None or search.variances_vcov is not None or approximation_name != "auto":
        raise Error(
            "With this family, solver='iterative' gives only the joint mode of the effects at known variances: every "
            "approximation needs the variance of each row's linear predictor, which conjugate gradients do not give. "
            "Give variances=, say from a fit to a part of the data, and leave out variances_vcov and approximation; "
            "or use solver='direct'."
        )


def with_given_values(ready: Prepared, search: Search) -> Prepared:
    """With the parameters that are held, and with the θ that was supplied or is to be started from."""
    working = ready.problem.working
    parameters = working.parameters
    if search.hold:
        working = working.holding(held_values(parameters, search.hold))
    if search.variances is not None:
        theta = theta_from(parameters, search.variances, complete=True)
    elif search.start is not None:
        theta = working.parameters.with_held_values(theta_from(parameters, search.start, complete=False))
    else:
        theta = working.parameters.interior
    return Prepared(ready.design, replace(ready.problem, working=working), replace(ready.start, theta=theta))


def _warn_of_search(estimates: Estimates, profile: Profile, limit: int, estimating: bool) -> None:
    solved = profile.solved
    if solved.runaway:
        warn(
            f"The fit did not converge: the variance of '{solved.runaway}' grows without bound, and is not identified. "
            "That happens when the rows of nearly every level agree with each other. Give the variance with hold=, "
            "or analyse one outcome for each level."
        )
    elif not solved.converged and estimates.iterations < limit:
        warn(
            f"The fit did not converge: the search stalled {solved.distance:.2g} standard errors from a maximum. More "
            "iterations will not help. Simplify the random terms, or give other values with start=."
        )
    elif not solved.converged:
        warn(
            f"The fit did not converge: after {estimates.iterations} iteration(s) it is still {solved.distance:.2g} "
            "standard errors from a maximum. Raise max_iterations, or simplify the random terms."
        )
    elif estimating:
        warn_of_boundary(estimates)
    doubt = profile.approximation.doubt(profile.problem, solved)
    if doubt:
        warn(doubt)


def _notes_on_outcome(design: Design, family: Family) -> list[str]:
    outcome = outcome_examples(design)
    if outcome.categories is None:
        return []
    label = design.inputs.formula.outcome.label
    if family.name == "binomial":
        return [f"The event is {label} = '{outcome.categories[-1]}'."]
    if outcome.guessed_order:
        written = ", ".join(f'"{category}"' for category in outcome.categories)
        warn(
            f"The categories of '{label}' were put in the order of their first numbers, which is wrong if those are in "
            f"different units. The order used is ordered({design.inputs.formula.outcome}, levels=c({written})). Write "
            "that as the outcome, with the labels from lowest to highest; or give an ordered pandas Categorical."
        )
    unchosen = outcome.categories.delete(np.unique(outcome.values).astype(int))
    if len(unchosen):
        warn(f"No row of '{label}' is in the category {listed(unchosen)}. It has no threshold, and probability zero.")
    return [f"The categories of '{label}' run from lowest to highest: {listed(outcome.categories, 12)}."]
