"""Second-order terms from simulated outcomes, which need only solves with the factor at hand.

A *move* j is a straight-line change ΔG and ΔR of the covariances, and so ΔΣ_j = Z ΔG Z′ + ΔR. Along it, a simulated
outcome y* has the *working variate* t_j, and its estimates τ̃ have the derivative, or *sensitivity*, 𝔣_j:

    t_j = ΔΣ_j 𝒫y*,    𝔣_j = ΔG U′𝒫y* − ΨU′R⁻¹t_j.

If y* has covariance Σ, the mean of its average information ½ t_j′𝒫t_k is the expected information, and the mean of the
Γ that its sensitivities give is Λ. Only second moments matter, so y* is made from random signs, which vary less than
normal draws (Hutchinson, 1990). Summing over every unit vector in place of the signs gives the same terms exactly.

A *probe*, or draw, is one such y*. A `stream` holds the integers that seed a set of draws. U = [Z X y], τ̃, Ψ and the
REML projection 𝒫 are as in `solution.py`. The *unknowns* are U's columns, and ΔG is zero outside those of Z.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..runtime.limits import has_room
from ..runtime.simd import LINE
from ..runtime.threads import on_threads, thread_count
from ..structures.base import Move
from .random_covariance import mix_effects
from .residuals.weighting import RowSpace
from .score import Evaluation

T = TypeVar("T")
FIRST_DRAWS = 8  # enough to say roughly how many more are needed
_BLOCK_ENTRIES = 2e7  # in each of the few arrays that a block of draws holds
_BLOCK_ARRAYS = 5  # how many of those there are at once


@dataclass(frozen=True)
class Outcomes:
    """Draws of y* = Zu + ε, one a column.

    Attributes:
        effects: u, as a vector over all the unknowns.
        residuals: ε, (rows, draws).
    """

    effects: np.ndarray
    residuals: np.ndarray


@dataclass(frozen=True)
class Working:
    """What the working variates of simulated outcomes give. Each array is (unknowns, moves, draws).

    Attributes:
        shifts: g = ΔG U′𝒫y*.
        sides: b = U′R⁻¹t, for the variate t = ΔΣ 𝒫y*.
        solved: Ψb.
        products: Gives t_j′R⁻¹t_k, (draws, moves, moves).
    """

    shifts: np.ndarray
    sides: np.ndarray
    solved: np.ndarray
    products: Callable[[], np.ndarray]

    def informations(self) -> np.ndarray:
        """Each draw's average information between the moves, ½ t_j′𝒫t_k, (draws, moves, moves)."""
        return (self.products() - by_draw(self.sides, self.solved)) / 2

    def sensitivities(self) -> np.ndarray:
        """Each draw's 𝔣 = g − Ψb along the moves. Single precision is ample for them."""
        return np.subtract(self.shifts, self.solved, out=np.empty(self.shifts.shape, np.float32))


def signs(size: int, stream: Sequence[int], draws: range) -> np.ndarray:
    """White noise, one column a draw. Each draw has its own seed, whatever the blocks in which they are made."""
    packed = [np.frombuffer(np.random.default_rng([*stream, k]).bytes((size + 7) // 8), np.uint8) for k in draws]
    return np.array([-1.0, 1.0])[np.unpackbits(np.column_stack(packed), axis=0, count=size)]


def _draws_a_block(noise_size: int, moves: int) -> int:
    """It divides every number of draws that is asked for, so a draw is always in the same block."""
    most = FIRST_DRAWS // 2
    return most if most * noise_size * moves <= _BLOCK_ENTRIES else most // 2


def block_memory(noise_size: int, moves: int) -> float:
    """The bytes that one block of draws takes with a direct solver."""
    return 8.0 * _BLOCK_ARRAYS * noise_size * max(moves, 1) * _draws_a_block(noise_size, moves)


class Probes:
    """Simulates from the model at one evaluation, and passes the draws through its equations.

    Attributes:
        noise_size: The length of one draw's white noise: a part for each random term, and then one for the rows.
        cost: The predicted work of passing one vector through the rows and the equations.
    """

    def __init__(self, evaluation: Evaluation, space: RowSpace) -> None:
        self.evaluation = evaluation
        self.space = space
        self.rows = space.rows
        term_sizes = [term.relationship.noise_rows * term.width for term in evaluation.covariance]
        self._ends = np.cumsum(term_sizes, dtype=int)
        self.noise_size = int(sum(term_sizes)) + len(self.rows)
        self.cost = evaluation.engine.cost.solve + 40.0 * self.rows.sparse.nnz + 400.0 * len(self.rows)

    def _block_size(self, moves: int) -> int:
        """How many draws to take at once."""
        if self.evaluation.engine.sampled:  # its solver takes a line of sides in the time of one
            return max(LINE // max(moves, 1), 2)
        return _draws_a_block(self.noise_size, moves)

    def over_blocks(self, work: Callable[[range], T], draws: range, moves: int) -> list[T]:
        """`work` on blocks of these draws, which do not depend on the number of threads."""
        step = self._block_size(moves)
        blocks = [draws[k : k + step] for k in range(0, len(draws), step)]
        side_by_side = min(thread_count(), len(blocks)) * block_memory(self.noise_size, moves)
        # An iterative solver uses all the threads, and much memory, on each block.
        if self.evaluation.engine.sampled or not has_room(side_by_side):
            return [work(block) for block in blocks]
        return on_threads(work, blocks, len(draws) * (1 + moves) * self.cost)

    def signs(self, stream: Sequence[int], draws: range) -> np.ndarray:
        return signs(self.noise_size, stream, draws)

    def over_units(self, work: Callable[[np.ndarray], np.ndarray], moves: int) -> np.ndarray:
        """The sum of `work(noise)` over blocks of all the unit vectors."""
        step = 16 * self._block_size(16 * moves)

        def block(first: int) -> np.ndarray:
            return work(np.eye(self.noise_size, min(step, self.noise_size - first), -first))

        return np.sum(on_threads(block, range(0, self.noise_size, step), self.noise_size * self.cost), axis=0)

    def outcomes(self, noise: np.ndarray, roots: Sequence[np.ndarray] | None = None) -> Outcomes:
        """u = (K^½ ⊗ L) noise and ε = R^½ noise, each from its own part of `noise`, (noise_size, draws).

        A term's part of G is K ⊗ LL′. `roots` may replace each term's L.
        """
        covariance = self.evaluation.covariance
        count = noise.shape[1]
        if not roots:
            roots = [term.root.factor for term in covariance]
        *term_noises, residual_noise = np.split(noise, self._ends)
        effects = np.zeros((self.evaluation.size, count))
        for term, white, root in zip(covariance, term_noises, roots, strict=True):
            effects[term.rows] = mix_effects(root, term.relationship.colour(term.by_level(white)).reshape(-1, count))
        return Outcomes(effects, self._coloured(residual_noise))

    def _coloured(self, noise: np.ndarray) -> np.ndarray:
        return self.space.colour(noise)

    def _fitted(self, effects: np.ndarray) -> np.ndarray:
        return self.rows @ effects

    def sides(self, residuals: np.ndarray) -> np.ndarray:
        """U′R⁻¹ε."""
        return self.rows.transposed_times(self.space.weigh(residuals))

    def moved(self, residuals: np.ndarray, moves: Sequence[Move]) -> list[np.ndarray]:
        """ΔR R⁻¹ε for each move."""
        weighted = self.space.weigh(residuals)
        return [self.space.changed(weighted, move) for move in moves]

    def errors(self, outcomes: Outcomes) -> np.ndarray:
        """The errors τ̃ − τ = ΨU′R⁻¹y* − τ that these outcomes would give, (unknowns, draws)."""
        sides = self.sides(self._fitted(outcomes.effects) + outcomes.residuals)
        return self.evaluation.solve_roughly(sides) - outcomes.effects

    def _shifts(self, sides: np.ndarray, moves: Sequence[Move]) -> np.ndarray:
        """g = ΔG U′𝒫y* for each move, side by side, given `sides` = U′𝒫y*."""
        covariance = self.evaluation.covariance
        related = covariance.related(sides)
        return np.hstack([covariance.changed(related, move, self.evaluation.size) for move in moves])

    def working(self, noise: np.ndarray, moves: Sequence[Move]) -> Working:
        """The working variates t = U g + ΔR 𝒫y* of the outcomes that this noise gives, with one solve for them all."""
        outcomes = self.outcomes(noise)
        Py = self.space.weigh(outcomes.residuals - self.rows @ self.errors(outcomes))
        g = self._shifts(self.rows.transposed_times(Py), moves)
        t = self.rows @ g
        t += np.hstack([self.space.changed(Py, move) for move in moves])
        Rinv_t = self.space.weigh(t)
        b = self.rows.transposed_times(Rinv_t)
        Psi_b = self.evaluation.solve_roughly(b)

        def by_move(columns: np.ndarray) -> np.ndarray:
            return columns.reshape(len(columns), len(moves), -1)

        return Working(by_move(g), by_move(b), by_move(Psi_b), lambda: by_draw(by_move(t), by_move(Rinv_t)))

    def informations(self, noise: np.ndarray, moves: Sequence[Move]) -> np.ndarray:
        return self.working(noise, moves).informations()

    def sensitivities(self, noise: np.ndarray, moves: Sequence[Move]) -> np.ndarray:
        return self.working(noise, moves).sensitivities()


def by_draw(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Inner products between the moves of each draw, from two arrays of (length, moves, draws)."""
    _, moves, count = left.shape
    if count > FIRST_DRAWS:
        return np.ascontiguousarray(left.T) @ np.ascontiguousarray(right.transpose(2, 0, 1))
    products = left.reshape(len(left), -1).T @ right.reshape(len(right), -1)  # quicker than sorting by draw
    return np.einsum("jdkd->djk", products.reshape(moves, count, moves, count))
