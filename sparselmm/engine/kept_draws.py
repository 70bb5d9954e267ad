"""Keeps the sensitivities of the outcomes that were simulated for the information, since Λ needs the same ones.

The sensitivities 𝔣 (`score.py`) are linear in the move, and are zero along a move that only rescales Σ. So those along
one set of moves give those along any other in their span, with no further solve.

`probes.py` defines a move, a draw and its 𝔣, and says how they give Λ.
"""

from __future__ import annotations

import numpy as np

from ..runtime.limits import has_room

OUTCOME_STREAM = 0  # With the user's seed, this gives the outcomes that serve both.
_MOST_BYTES = 6e8
_SPARE_BYTES = 2e9  # With less room than this, the memory is left to the work itself.
_IN_SPAN = 1e-8  # relative: what rounding leaves of a move that lies in a span


class KeptDraws:
    """The sensitivities of some draws, in single precision, which is ample for them.

    Attributes:
        seed: The user's seed, from which the draws came.
        moves: (r, k). The directions of θ along which the sensitivities were taken.
        span: The moves, and after them any direction that only rescales Σ.
    """

    def __init__(self, seed: int, moves: np.ndarray, span: np.ndarray) -> None:
        self.seed = seed
        self.moves = moves
        self.span = span
        self._by_block: dict[range, np.ndarray] = {}

    def __reduce__(self) -> tuple[type, tuple]:
        """The draws are too large to send to another process, which makes them again if it needs them."""
        return KeptDraws, (self.seed, self.moves, self.span)

    def has_room_for(self, draws: range, unknowns: int) -> bool:
        """Whether this block of draws is to be kept, with all those before it."""
        return 4 * draws.stop * unknowns * self.moves.shape[1] < _MOST_BYTES and has_room(_SPARE_BYTES)

    def keep(self, draws: range, sensitivities: np.ndarray) -> None:
        """`sensitivities` is (unknowns, k, draws)."""
        self._by_block[draws] = sensitivities

    def along(self, moves: np.ndarray, seed: int, draws: range) -> np.ndarray | None:
        """𝔣 along other moves, (unknowns, moves, draws); None unless these draws are kept, and span those moves."""
        if seed != self.seed or draws not in self._by_block:
            return None
        sizes = np.linalg.norm(self.span, axis=1, keepdims=True)
        sizes[sizes == 0] = 1
        weights = np.linalg.lstsq(self.span / sizes, moves / sizes, rcond=None)[0]
        if np.abs((self.span @ weights - moves) / sizes).max() > _IN_SPAN:
            return None
        kept = self._by_block[draws]
        mixing = np.kron(weights[: self.moves.shape[1]], np.eye(len(draws))).astype(np.float32)
        return (kept.reshape(len(kept), -1) @ mixing).reshape(len(kept), -1, len(draws))
