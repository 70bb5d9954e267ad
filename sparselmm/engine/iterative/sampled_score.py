"""The score with sampled traces, which need only solves (Hutchinson, 1990; Matilainen and others, 2013).

`../score.py` gives the score, and defines 𝒫, Σ_j, r, and a term's K, G₀ and d. With U = [Z X y], A is U′R⁻¹U, and Ψ is
the error covariance of the estimates (`../solution.py`). A term's *traces* are M[a, b] = tr(K Z_a′𝒫Z_b), (d, d), where
Z_a holds the columns of its effect a.

The score needs M for each term, and U′𝒫U = A − AΨA. A *probe* is w = K^½ z for a column z of random signs, and the
trace is the mean of w′(A − AΨA)w. That holds no G₀⁻¹, so it is right at a variance of zero too. The probes are
fixed by the seed, which makes the sampled score a smooth function of θ, with a root like any other.

The solver takes `LINE` right-hand sides in the time of one, so every evaluation takes one *line* of probes. Their error
changes little near the maximum. It is therefore measured once there, against many more probes, and then taken off.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from ...design.rows import Rows
from ...linalg.dense.roots import inverse_root
from ...runtime.lazy import cached_property
from ...runtime.simd import LINE
from ...structures.base import Move
from ..parameters import Parameters, Point
from ..probes import signs
from ..random_covariance import RandomCovariance
from ..residuals.weighting import curved_pairs
from ..sampling import needed_probes
from ..score import Engine, Evaluation
from ..solution import Elimination
from .scaled_equations import ScaledEquations

MOST_SOLVED_ROWS = 256  # whose variances are found one by one


def entries_to_parameters(parameters: Parameters, theta: np.ndarray) -> np.ndarray:
    """The linear map from `SampledEvaluation.entry_draws` to tr(𝒫Σ_j), (entries, r).

    A parameter of G₀ has tr(𝒫Σ_j) = Σ M[a, b] ∂G₀[a, b]/∂θ_j. Independent residuals take what the terms leave of
    the rank of 𝒫, so σ² has (rank − Σ M[a, b] G₀[a, b]) / σ². The constant rank / σ² is not part of the map.
    """
    point = Point(theta)
    independent = parameters.model.repeated is None or parameters.model.known
    blocks = []
    for component in parameters.random:
        G0 = component.matrix(point)
        block = np.zeros((G0.size, parameters.size))
        block[:, component.span] = component.tangents(theta).reshape(-1, G0.size).T
        if independent:
            block[:, parameters.residual_span] = -G0.reshape(-1, 1) / parameters.independent_variance(point)
        blocks.append(block)
    if not independent:
        blocks.append(np.eye(parameters.size)[parameters.residual_span])
    return np.vstack(blocks)


@dataclass(frozen=True)
class IterativeEngine(Engine):
    """An engine whose evaluations sample their traces.

    Attributes:
        offsets: (probes, r). Each probe's traces, less the mean of the first line's. None until they are measured.
    """

    seed: int = 0
    offsets: np.ndarray | None = None

    def at(self, point: Point, fixed: bool = True) -> SampledEvaluation:
        weighting = self.residual.at(point)
        covariance = RandomCovariance(self.parameters, self.terms, point)
        elimination = Elimination.of(self.equations, weighting, covariance, fixed)
        return SampledEvaluation(self, point, weighting, covariance, elimination, fixed)


class SampledEvaluation(Evaluation):
    """An evaluation whose solves are iterative, and whose traces are Monte Carlo estimates."""

    engine: IterativeEngine
    factor: ScaledEquations

    @property
    def straight_moves(self) -> bool:
        """Never, because differences would magnify the solver's tolerance."""
        return False

    def solve_roughly(self, sides: np.ndarray) -> np.ndarray:
        rough = copy.copy(self)
        rough.factor = self.factor.roughly()
        return rough.solve(sides)

    def variances(self, rows: Rows) -> np.ndarray:
        """ℓ′Ψℓ for each row ℓ, by one solve each. Many rows go to the factor, which refuses them."""
        if len(rows) > MOST_SOLVED_ROWS:
            return super().variances(rows)
        variances = np.empty(len(rows))
        for first in range(0, len(rows), LINE):
            line = slice(first, first + LINE)
            columns = self.columns(rows[line])
            variances[line] = np.einsum("ij,ij->j", columns, self.solve(columns))
        return variances

    def _coloured_signs(self, probes: range) -> np.ndarray:
        """The probes w = K^½ z of all terms, (unknowns, probes), each effect times its usual standard deviation."""
        count = len(probes)
        w = np.zeros((self.size, count))
        for number, term in enumerate(self.covariance):
            z = signs(term.relationship.noise_rows * term.width, (self.engine.seed, 3, number), probes)
            coloured = term.relationship.colour(term.by_level(z)).reshape(-1, term.width, count)
            usual_sds = np.sqrt(term.term.variances)[:, None]
            w[term.rows] = (coloured * usual_sds).reshape(-1, count)
        return w

    def _term_draws(self, probes: range) -> list[np.ndarray]:
        """For each term, each probe's estimate of M[a, b] = tr(K Z_a′𝒫Z_b), as (probes, d, d).

        All terms and effects share one solve. Each has its own signs, so the products between them have mean zero.
        """
        w = self._coloured_signs(probes)
        projected = self.weighting.times(w)
        projected -= self.weighting.times(self.solve_roughly(projected))  # (A − AΨA)w
        draws = []
        for term in self.covariance:
            by_level = (-1, term.width, len(probes))
            products = np.einsum("lak,lbk->kab", projected[term.rows].reshape(by_level), w[term.rows].reshape(by_level))
            M = products / term.term.variances
            draws.append((M + M.transpose(0, 2, 1)) / 2)
        return draws

    def _all_lines(self) -> list[range]:
        """The numbers of all the probes that this fit uses, a line at a time."""
        count = LINE if self.engine.offsets is None else len(self.engine.offsets)
        return [range(first, first + LINE) for first in range(0, count, LINE)]

    @cached_property
    def term_traces(self) -> list[np.ndarray]:
        """Each term's M, as the mean over all the probes. Only the curvature of a nonlinear structure needs these."""
        by_line = [self._term_draws(probes) for probes in self._all_lines()]
        return [np.concatenate(draws_of_term).mean(0) for draws_of_term in zip(*by_line, strict=True)]

    def _residual_draws(self, moves: list[Move], probes: range) -> np.ndarray:
        """Estimates of tr(𝒫ΔR), (probes, moves). That is the mean of (𝒫ε)′ ΔR R⁻¹ε, for ε with covariance R."""
        space = needed_probes(self).space
        U = space.rows
        weighted = space.weigh(space.colour(signs(len(U), (self.engine.seed, 4), probes)))  # R⁻¹ε
        estimates = self.solve_roughly(U.transposed_times(weighted))
        projected = weighted - space.weigh(U @ estimates)  # 𝒫ε
        return np.column_stack([np.einsum("ij,ij->j", projected, space.changed(weighted, move)) for move in moves])

    def entry_draws(self, first: int) -> np.ndarray:
        """The traces by entry of the covariance matrices, from the line of probes that starts at number `first`.

        Returns (`LINE`, entries): each term's M[a, b] = tr(K (Z′𝒫Z)[a, b]), and then tr(𝒫R_j) if R has a structure.
        """
        probes = range(first, first + LINE)
        draws = [of_term.reshape(LINE, -1) for of_term in self._term_draws(probes)]
        if not self.weighting.proportional:
            units = np.eye(self.parameters.size)[self.weighting.places]
            draws.append(self._residual_draws([Move(unit) for unit in units], probes))
        return np.hstack(draws)

    @cached_property
    def first_entry_draws(self) -> np.ndarray:
        return self.entry_draws(0)

    @cached_property
    def first_draws(self) -> np.ndarray:
        """Estimates of tr(𝒫Σ_j) from the first line of probes, (`LINE`, r)."""
        draws = self.first_entry_draws @ entries_to_parameters(self.parameters, self.point.theta)
        if self.weighting.proportional:
            draws[:, self.weighting.places] += self.residual_df / self.parameters.independent_variance(self.point)
        return draws

    @cached_property
    def traces(self) -> np.ndarray:
        """tr(𝒫Σ_j) from the first line of probes, less that line's error once it has been measured."""
        traces = self.first_draws.mean(0)
        if self.engine.offsets is not None:
            traces += self.engine.offsets.mean(0)
        return traces

    def _residual_curvature(self) -> np.ndarray | float:
        """tr(𝒫R_jk) − y′𝒫R_jk𝒫y for the second derivatives of R, with sampled traces."""
        pairs = curved_pairs(self.parameters.residual)
        if not pairs:
            return 0.0
        size = self.parameters.size
        units = np.eye(size)
        moves = [Move(np.zeros(size), np.outer(units[j], units[k])) for j, k in pairs]

        v = self.to_residuals
        projecting = self.projecting
        assert isinstance(projecting, SampledEvaluation)
        quadratic_forms = [np.vdot(v, self.weighting.moved(v, v, move)) for move in moves]
        draws = np.vstack([projecting._residual_draws(moves, probes) for probes in self._all_lines()])
        by_pair = draws.mean(0) - quadratic_forms

        j, k = np.transpose(pairs)
        curvature = np.zeros((size, size))
        curvature[j, k] = by_pair
        curvature[k, j] = by_pair
        places = self.weighting.places
        return curvature[np.ix_(places, places)]

    def monte_carlo_errors(self, basis: np.ndarray) -> np.ndarray:
        projecting = self.projecting
        assert isinstance(projecting, SampledEvaluation)
        errors = np.zeros(self.parameters.size)
        if basis.size:
            draws = projecting.first_draws if self.engine.offsets is None else self.engine.offsets
            errors = self.parameter_errors(basis, draws)
        return np.append(projecting.factor.logdet_error, errors)

    def parameter_errors(self, basis: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """The Monte Carlo errors of the users' parameters, (r,), where these draws' score along `basis` is zero.

        `draws` is (probes, r). With B = `basis` and the average information I, an error e in the traces moves θ by
        −½ B (B′IB)⁻¹ B′e. The result is the standard error of the mean of those steps, in the users' units.
        """
        if not basis.size:
            return np.zeros(self.parameters.size)
        root = basis @ inverse_root(basis.T @ self.average @ basis)
        steps = draws @ root @ (self.parameters.to_user @ root).T / 2
        return steps.std(0, ddof=1) / np.sqrt(len(steps))
