"""Chooses the route to a question's errors, by operation counts and never by a clock.

`route.py` defines a route, a row and a root of W.
"""

from __future__ import annotations

import functools

import numpy as np

from ...design.observations import OnWorkers
from ...design.rows import Rows, RowsLessBase
from ...engine.few_equations import closed_form_cost, lambda_in_closed_form, suits_closed_form
from ...engine.finite_differences import directions, evaluations_for_derivatives
from ...engine.probes import FIRST_DRAWS
from ...engine.sampling import Sampling, needed_probes, probes_of
from ...engine.score import Evaluation
from ..estimates import Estimates
from .folded import folded_route
from .iterated import REPLICATES, Iterated
from .projected import Projected, projected_cost
from .route import Route
from .sampled import Sampled
from .selected import Selected
from .shared_work import SharedWork
from .solved import InChunks, OnDenseColumns, Solved

FEW_ROWS = 16  # so few are always solved, which is exact to rounding
SOLVE_ENTRIES = 1e6  # rows times unknowns, up to which solving takes no time worth saving
_WORTH_PROJECTING = 1e8  # operations: below this, Python's share is the larger
_LONG_ITERATED_ROW = 2000  # entries
_WORTH_FOLDING = 1e10  # operations of the exact route, about half a second, from which that of `folded.py` is tried
_USUAL_DRAWS = 4 * FIRST_DRAWS  # for Λ and the slopes together


def _solves_cost(evaluation: Evaluation, rows: int, directions: int) -> float:
    """The operations of one solve for each row, and one more for each row and direction."""
    return rows * (1 + directions) * (evaluation.engine.cost.solve + 100.0 * evaluation.size)


def _solved(evaluation: Evaluation, rows: Rows, root: np.ndarray, joint: bool) -> Route:
    """The cheapest exact route that takes no differences: `Projected`, or solves with or without Λ in closed form."""
    solves_cost = _solves_cost(evaluation, len(rows), root.shape[1])
    if not joint and solves_cost > _WORTH_PROJECTING and projected_cost(evaluation, rows) < solves_cost:
        return Projected(evaluation, rows, root)
    whole_lambda_cost = 2 * closed_form_cost(evaluation, evaluation.engine.cost)
    whole_lambda = None
    if whole_lambda_cost < solves_cost and not evaluation.engine.sampled and suits_closed_form(evaluation):
        whole_lambda = lambda_in_closed_form(evaluation, root)
    if joint or len(rows) * evaluation.size <= InChunks.ENTRIES:
        return Solved(evaluation, rows, root, joint, whole_lambda)
    return InChunks(evaluation, rows, root, whole_lambda)


def _many_rows(estimates: Estimates, evaluation: Evaluation, rows: Rows, root: np.ndarray, sampling: Sampling) -> Route:
    """The cheapest of solving each row, differences of selected inverses, and simulation."""
    # Many coefficients and many effects are two questions that need the same work.
    worth_sharing = bool(estimates.model.terms) and estimates.model.sparse_width > FEW_ROWS
    # A fit may be solved both with and without an eliminated term. Their unknowns differ, so they share nothing.
    key = ("shared work", evaluation.fixed, evaluation.weighting.eliminated is None)
    shared = estimates.kept(key, lambda: SharedWork(evaluation, worth_sharing))
    moves = directions(evaluation, root).moves
    cost = evaluation.engine.cost
    differences_cost = np.inf
    if evaluation.straight_moves or not moves.size:
        differences_cost = evaluations_for_derivatives(evaluation, moves) * cost.evaluation
    solves_cost = _solves_cost(evaluation, len(rows), root.shape[1])
    if evaluation.holds(rows) and suits_closed_form(evaluation):
        with_closed_form = 2 * closed_form_cost(evaluation, cost) + _solves_cost(evaluation, len(rows), 2)
        solves_cost = min(solves_cost, with_closed_form, projected_cost(evaluation, rows))

    by_solves = None
    exact_cost = differences_cost
    if evaluation.holds(rows) and solves_cost < differences_cost:
        by_solves = functools.partial(_solved, evaluation, rows, joint=False)
        exact_cost = solves_cost
    wants_folded = exact_cost > _WORTH_FOLDING if sampling.exact is None else not sampling.exact
    if moves.size and wants_folded:
        folded = folded_route(evaluation, rows, root, shared, sampling.lambda_count)
        if folded is not None:
            return folded
    probes = probes_of(evaluation) if moves.size and sampling.exact is not True else None
    if probes and sampling.prefers_draws(exact_cost, _USUAL_DRAWS * (1 + moves.shape[1]) * probes.cost):
        return Sampled(probes, rows, root, shared, sampling, exact_cost, by_solves)
    if by_solves is not None:
        return by_solves(root)
    return Selected(evaluation, rows, root, shared)


def _iterated(evaluation: Evaluation, rows: Rows, root: np.ndarray, sampling: Sampling) -> Route:
    """The route for a fit that has no factor.

    Solving a row costs as much as one draw and is exact, so few rows are solved. So is a row that is too long for its
    entries to be taken in pairs.
    """
    solve = len(rows) <= (sampling.replicates or REPLICATES) and sampling.exact is not False
    if solve or np.diff(rows.sparse.indptr).max() > _LONG_ITERATED_ROW:
        return _solved(evaluation, rows, root, joint=False)
    sampling.refuse_exact(evaluation)
    unshared = SharedWork(evaluation, worthwhile=False)
    return Iterated(needed_probes(evaluation), rows, root, unshared, sampling, exact_cost=np.inf)


def route_for(
    estimates: Estimates, rows: Rows, root: np.ndarray, joint: bool, fixed: bool, sampling: Sampling
) -> Route:
    """The cheapest route to Ψ and Λ of these rows, given a root of W. With `fixed` false, α counts as known."""

    def prepared(evaluation: Evaluation) -> Evaluation:
        return evaluation if fixed else evaluation.known_fixed

    as_fitted = estimates.solution
    few = joint or len(rows) <= FEW_ROWS
    if not rows.sparse.nnz and not few and len(rows) > rows.dense.shape[1]:
        return OnDenseColumns(prepared(as_fitted), rows, root)
    if as_fitted.engine.sampled and not few:
        return _iterated(prepared(as_fitted), rows, root, sampling)
    model = estimates.model
    size = rows.sparse.shape[1] + rows.dense.shape[1]
    if model.repeated:
        size += model.nobs
    small = len(rows) * size <= SOLVE_ENTRIES and sampling.exact is not False
    solvable = joint or estimates.likelihood.offers_effects or as_fitted.holds(rows)
    only_solves = isinstance(model.observations, OnWorkers)  # the other routes need the subjects in this process
    if solvable and (few or small or only_solves or not rows.sparse.nnz):
        return _solved(prepared(estimates.solution_for(rows)), rows, root, joint)
    if as_fitted.weighting.eliminated:
        evaluation = estimates.with_effects if isinstance(rows, RowsLessBase) else as_fitted
        return _many_rows(estimates, prepared(evaluation), rows, root, sampling)
    evaluation = estimates.with_effects
    engine = estimates.likelihood.for_variances(rows.sparse, estimates.theta)
    if engine.equations is not evaluation.engine.equations:
        evaluation = engine.at(evaluation.point)
    return _many_rows(estimates, prepared(evaluation), rows, root, sampling)
