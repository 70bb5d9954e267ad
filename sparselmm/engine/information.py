"""The expected and the observed information of the r variance parameters θ. The inverse of either is W, var(θ̂).

    expected = ½ tr(𝒫Σ_j𝒫Σ_k)
    average  = ½ y′𝒫Σ_j𝒫Σ_k𝒫y
    observed = 2 × average − expected + ½ (tr(𝒫Σ_jk) − y′𝒫Σ_jk𝒫y)

Here Σ = var(y), Σ_j and Σ_jk are its derivatives by θ, and 𝒫 = Σ⁻¹ − Σ⁻¹X(X′Σ⁻¹X)⁻¹X′Σ⁻¹. Under ML, Σ⁻¹ stands for 𝒫
in the traces, though not in the quadratic forms; `Evaluation.projecting` makes that choice.

The expected information comes by the cheapest of three ways: a closed form where the equations are few; differences
of the score's traces, at one evaluation a parameter; or the mean average information of simulated outcomes, which
are called probes. The k columns of a `basis` B, (r, k), are the moves of θ that are allowed, and the information I is
returned as B′IB, (k, k).

An array `moves` holds directions of θ, one a column. A `Move` is the straight-line change ΔΣ = Σ_j δ_j Σ_j that such a
direction δ makes in the covariance. Along a straight line, the derivative of tr(𝒫Σ_j) is −tr(𝒫Σ_j𝒫 ΔΣ).
A `Move` may also have terms in Σ_jk. `straight_moves` says whether the engine can evaluate Σ + ΔΣ; if it cannot, probes
take the place of differences. `scaling`, (r,), is the direction that only rescales Σ, or None if the basis has none. It
is kept apart from `moves` because it needs no evaluation; see `finite_differences.directions`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..linalg.dense.roots import inverse_root
from ..runtime.progress import stage
from ..structures.base import Move
from .few_equations import closed_form_cost, suits_closed_form
from .finite_differences import at_each, coordinates_in, directions, safe_step, scaling_rate, slope
from .kept_draws import OUTCOME_STREAM, KeptDraws
from .parameters import Point
from .probes import FIRST_DRAWS, Probes
from .sampling import Sampling, needed_probes, probes_of
from .score import Evaluation
from .subjects.information import draws_of_expected, rough_expected
from .subjects.two_passes import TwoPassMarginal

SE_BOUND = 0.005  # on the relative Monte Carlo error of each variance component's standard error
_STANDARD_ERRORS = 3.5  # Monte Carlo errors in that bound; they are themselves estimated, from few draws
_MOST_DRAWS = 4096
_REDUCED_DRAWS = 32
_LEAST_METRIC = 0.05  # of the information that a term would have, were its levels alike and unrelated to the others
_COSTLY = 1e9  # a `Cost`: an evaluation of some tens of thousands of subjects
_SCORE_STEP = 1e-3  # standard errors


@dataclass(frozen=True)
class Expected:
    """The expected information in a basis.

    Attributes:
        matrix: (k, k).
        error: A bound on the relative Monte Carlo error of each parameter's variance; 0 if it is exact.
    """

    matrix: np.ndarray
    error: float = 0.0


def _unit_moves(evaluation: Evaluation, basis: np.ndarray) -> np.ndarray:
    """Moves that span the basis, each about one standard error long.

    The average information measures them. It is raised where the residuals happen to say nothing about a term.
    The result M, (r, moves), has M′(average + diag(floor))M = I. For a parameter of a term with q effects in all, the
    floor is a small share of tr(𝒫Σ_j)² / q.
    """
    parameters = evaluation.parameters
    floor = np.zeros(parameters.size)
    for term, component in zip(parameters.model.terms, parameters.random, strict=True):
        traces = evaluation.projecting.traces[component.span]
        floor[component.span] = _LEAST_METRIC * traces**2 / (len(term.levels) * term.width)
    return basis @ inverse_root(basis.T @ (evaluation.average + np.diag(floor)) @ basis)


def _by_probes(evaluation: Evaluation, moves: list[Move]) -> np.ndarray:
    """The expected information between k moves, (k, k), as the mean of the average information.

    It is exact, from unit vectors. For an iterative engine it is sampled, as that engine's traces are.
    The average information is a quadratic form in the white noise that simulates y, so its mean is the trace of that
    form: the sum of its values at the unit vectors.
    """
    probes = needed_probes(evaluation)
    if not evaluation.engine.sampled:
        return probes.over_units(lambda noise: probes.informations(noise, moves).sum(0), len(moves))

    def informations(draws: range) -> np.ndarray:
        return probes.informations(probes.signs((0, 7), draws), moves)

    return np.concatenate(probes.over_blocks(informations, range(32), len(moves))).mean(0)


def double_traces(evaluation: Evaluation, move: Move) -> np.ndarray:
    """½ tr(𝒫Σ_j𝒫 ΔΣ) for each j, (r,), where ΔΣ is the move, which is about one standard error long."""
    if not evaluation.straight_moves:
        by_parameter = [Move(unit) for unit in np.eye(evaluation.parameters.size)]
        return _by_probes(evaluation, [*by_parameter, move])[-1, :-1]

    def traces(point: Point) -> np.ndarray:
        return evaluation.engine.at(point, evaluation.fixed).traces

    return -slope(traces, evaluation.traces, evaluation, move) / 2


def _exact(evaluation: Evaluation, moves: np.ndarray) -> np.ndarray:
    """The expected information between the k columns of `moves`, (k, k), with no sampling."""
    if not evaluation.straight_moves:
        return _by_probes(evaluation, list(map(Move, moves.T)))

    def column(number: int) -> np.ndarray:
        stage(f"Information: direction {number + 1} of {moves.shape[1]}")
        return double_traces(evaluation, Move(moves[:, number]))

    return np.reshape(at_each(column, range(moves.shape[1]), evaluation), moves.T.shape) @ moves


class _Draws:
    """Draws of the information between `moves`. Its part along a few directions can be replaced by the exact one.

    Attributes:
        matrices: (draws, moves, moves).
        exact: Pairs of a unit direction v among the moves and the exact information times v.
        user_parameters: (r, moves). The users' parameters, scaled to a standard error of about 1, along the moves.
    """

    def __init__(self, probes: Probes, moves: np.ndarray, scaling: np.ndarray | None, seed: int) -> None:
        self.probes = probes
        self.moves = moves
        self.seed = seed
        count = moves.shape[1]
        self.matrices = np.zeros((0, count, count))
        self.exact: list[tuple[np.ndarray, np.ndarray]] = []
        root = moves if scaling is None else np.column_stack([moves, scaling])
        self.kept = KeptDraws(seed, moves, root)
        probes.evaluation.kept_draws = self.kept
        user_root = probes.evaluation.parameters.to_user @ root
        standard_errors = np.linalg.norm(user_root, axis=1, keepdims=True)
        standard_errors = np.where(standard_errors > 0, standard_errors, 1)
        self.user_parameters = (user_root / standard_errors)[:, :count]

    def draw(self, total: int) -> None:
        """Add draws until there are `total`."""
        stage(f"Information: {total} simulated outcomes")
        moves = [Move(move) for move in self.moves.T]
        is_direct = not self.probes.evaluation.engine.sampled  # Rough solves are not linear in the move.

        def informations(draws: range) -> np.ndarray:
            working = self.probes.working(self.probes.signs((self.seed, OUTCOME_STREAM), draws), moves)
            if is_direct and self.kept.has_room_for(draws, len(working.shifts)):
                self.kept.keep(draws, working.sensitivities())
            return working.informations()

        new_draws = range(len(self.matrices), total)
        self.matrices = np.concatenate([self.matrices, *self.probes.over_blocks(informations, new_draws, len(moves))])

    def values(self) -> np.ndarray:
        """The draws, each given the symmetric correction of rank two that makes its product with every v exact."""
        matrices = self.matrices
        for direction, exact_product in self.exact:
            gap = exact_product - matrices @ direction
            gap -= np.outer(gap @ direction, direction) / 2
            matrices = matrices + gap[:, :, None] * direction + direction[:, None] * gap[:, None, :]
        return matrices

    def bound(self) -> float:
        """A bound on the relative Monte Carlo error of the standard errors of the users' parameters.

        The information is near the identity here. So an error E in it changes the standard error of a parameter by
        the share c′Ec / 2, where c is its row of `user_parameters`.
        """
        by_draw = np.einsum("ja,dab,jb->dj", self.user_parameters, self.values(), self.user_parameters) / 2
        return _STANDARD_ERRORS * float(by_draw.std(0, ddof=1).max()) / np.sqrt(len(by_draw))

    def settle_noisiest(self) -> None:
        """Make the noisiest direction exact, for one evaluation. A term with few levels is noisy in every draw."""
        deviations = self.values() - self.values().mean(0)
        direction = np.linalg.eigh((deviations @ deviations).sum(0))[1][:, -1]
        exact_product = double_traces(self.probes.evaluation, Move(self.moves @ direction)) @ self.moves
        self.exact.append((direction, exact_product))


def _sampled(draws: _Draws) -> Expected:
    """Draw until `SE_BOUND` holds, or take exact directions where they are cheaper."""
    evaluation = draws.probes.evaluation
    count = draws.moves.shape[1]
    most_draws = _MOST_DRAWS // 16 if evaluation.engine.sampled else _MOST_DRAWS
    draws.draw(FIRST_DRAWS)
    bound = draws.bound()
    while bound > SE_BOUND and len(draws.matrices) < most_draws:
        done = len(draws.matrices)
        growth = (bound / SE_BOUND) ** 2  # the factor by which the number of draws must grow
        cost_of_drawing = done * (growth - 1) * (1 + count) * draws.probes.cost
        can_settle = evaluation.straight_moves and len(draws.exact) < count
        if can_settle and cost_of_drawing > 2 * evaluation.engine.cost.evaluation:
            draws.settle_noisiest()
        else:
            multiple = FIRST_DRAWS // 2  # so that the blocks of draws are those that Λ will ask for
            draws.draw(min(multiple * (int(done * growth) // multiple + 1), 4 * done))
        bound = draws.bound()
    # A variance has twice the relative error of its standard error.
    error = 2 * bound if len(draws.exact) < count else 0.0
    return Expected(draws.values().mean(0), error)


def expected_with_error(
    evaluation: Evaluation, basis: np.ndarray, sampling: Sampling, fixed: bool | None = None
) -> Expected:
    """The expected information between the k columns of `basis`, (k, k), with a bound on its Monte Carlo error.

    It is exact, and the bound is zero, unless `sampling` prefers draws or the engine is iterative.

    `fixed` says whether the fixed effects count as estimated. If it is false they count as known, and Σ⁻¹ stands for
    𝒫. By default it is true under REML and false under ML.
    """
    if fixed is None:
        source = evaluation.projecting
    elif fixed:
        source = evaluation
    else:
        source = evaluation.known_fixed
    sampling.refuse_exact(source)
    if not basis.size:
        return Expected(basis.T @ basis)
    if isinstance(source.weighting, TwoPassMarginal) and suits_closed_form(source):
        from_draws = _from_reduced_draws(source, basis, sampling)
        if from_draws is not None:
            return from_draws
    must_sample = sampling.exact is False and source.sparse_size > 0
    if not must_sample and source.closed_form_is_cheaper(basis.shape[1]) and source.closed_expected is not None:
        return Expected(basis.T @ source.closed_expected @ basis)

    moves, scaling = directions(evaluation, _unit_moves(evaluation, basis))
    between_moves = _between_moves(source, moves, scaling, sampling)
    information = between_moves.matrix
    if scaling is not None:
        # Here ΔΣ is a multiple of Σ, and 𝒫Σ𝒫 = 𝒫. So the information with any move is a multiple of a single trace.
        moves = np.column_stack([moves, scaling])
        with_scaling = source.traces @ moves * scaling_rate(evaluation, scaling) / 2
        information = np.pad(information, (0, 1))
        information[-1] = with_scaling
        information[:, -1] = with_scaling
    coordinates = coordinates_in(moves, basis)
    return Expected(coordinates.T @ (information + information.T) @ coordinates / 2, between_moves.error)


def _from_reduced_draws(evaluation: Evaluation, basis: np.ndarray, sampling: Sampling) -> Expected | None:
    """The information with its small traces sampled; None if that is unwanted or too rough.

    It is for a large reduced system: the equations that remain once the subjects have been folded into R.
    """
    cost = evaluation.engine.cost
    sampled_cost = 3 * _REDUCED_DRAWS * evaluation.parameters.size * cost.solve
    if not sampling.prefers_draws(closed_form_cost(evaluation, cost), sampled_cost):
        return None
    draws = basis.T @ draws_of_expected(evaluation, sampling.seed, _REDUCED_DRAWS) @ basis
    information = draws.mean(0)
    # Where the information is the identity, the norm of its error bounds the relative error of any variance.
    root = inverse_root(information)
    errors = (root.T @ draws @ root).std(0, ddof=1) / np.sqrt(_REDUCED_DRAWS)
    error = _STANDARD_ERRORS * float(np.linalg.norm(errors))
    return Expected(information, error) if error < 2 * SE_BOUND else None


def expected_for_steps(evaluation: Evaluation) -> np.ndarray | None:
    """The expected information, (r, r), where it is cheap enough for every step of a search. It may be rough."""
    if isinstance(evaluation.weighting, TwoPassMarginal) and suits_closed_form(evaluation):
        return rough_expected(evaluation)
    return evaluation.expected


def _between_moves(
    evaluation: Evaluation, moves: np.ndarray, scaling: np.ndarray | None, sampling: Sampling
) -> Expected:
    """The expected information between moves of about one standard error, by draws if `sampling` prefers them."""
    count = moves.shape[1]
    if not count:
        return Expected(np.zeros((0, 0)))
    probes = None if sampling.exact is True else probes_of(evaluation)
    if probes is not None:
        sampled_cost = 2 * FIRST_DRAWS * (1 + count) * probes.cost
        if sampling.prefers_draws(_exact_cost(probes, count), sampled_cost):
            return _sampled(_Draws(probes, moves, scaling, sampling.seed))
    return Expected(_exact(evaluation, moves))


def _exact_cost(probes: Probes, count: int) -> float:
    """The predicted work of `_exact` for this many moves."""
    engine = probes.evaluation.engine
    if engine.sampled:
        return np.inf
    if probes.evaluation.straight_moves:
        return count * engine.cost.evaluation
    return probes.noise_size * (1 + count) * probes.cost


def expected_information(evaluation: Evaluation, basis: np.ndarray, fixed: bool | None = None) -> np.ndarray:
    """The expected information for a search or a check. It is exact wherever one evaluation a parameter gives it."""
    return expected_with_error(evaluation, basis, Sampling(exact=evaluation.straight_moves or None), fixed).matrix


def observed_information(
    evaluation: Evaluation, basis: np.ndarray, expected: np.ndarray, rough: bool = False
) -> np.ndarray:
    """Minus the Hessian of the log-likelihood, with the fixed effects profiled out under ML (paper, Lemma 1).

    The result and `expected` are both in the basis, (k, k).
    Where Σ_jk has no cheap trace, it is a central difference of the score, and `expected` is not used.
    A search may take it `rough`: without the term in Σ_jk where that is costly, since it is then small by 1 / √N.
    """
    if rough and evaluation.engine.cost.evaluation > _COSTLY and evaluation.weighting.eliminated:
        return basis.T @ (2 * evaluation.average) @ basis - expected
    if evaluation.straight_moves or evaluation.engine.sampled:
        return basis.T @ (2 * evaluation.average + evaluation.curvature()) @ basis - expected

    def minus_score(theta: np.ndarray) -> np.ndarray:
        near = evaluation.engine.at(Point(theta))
        return (near.projecting.traces - near.quadratic_forms) / 2

    def along(move: np.ndarray) -> np.ndarray:
        theta = evaluation.point.theta
        step = safe_step(evaluation.parameters, theta, Move(move), _SCORE_STEP)
        return (minus_score(theta + step * move) - minus_score(theta - step * move)) / (2 * step)

    moves = _unit_moves(evaluation, basis)
    information = np.array([along(move) for move in moves.T]) @ moves
    coordinates = coordinates_in(moves, basis)
    return coordinates.T @ (information + information.T) @ coordinates / 2
