"""What a direct fit will add to the process's memory, worked out once the equations are ordered.

The counts of arrays are generous, and were checked against the resident size of whole jobs. Work that only saves time,
such as a closed form or several blocks of draws at once, is not counted: it is done only if there is room.
"""

from __future__ import annotations

from .equations.factor import Equations
from .equations.sparse import SparseEquations
from .parameters import Parameters
from .probes import block_memory

# Each count is of numbers of 8 bytes: for an entry of the equations' matrix C, for an effect, or for a row.
_VALUES_AN_ENTRY = 8  # its place in the factor, and A, C, C⁻¹ and Ψ₀ at two points
_VECTORS_A_PARAMETER = 6  # the working variates and their solves, and the sensitivities at two points
_VECTORS = 24  # the factor's layout, the estimates, and a table of every effect
_NUMBERS_A_ROW = 8
# For the equations that remain once the subjects are folded into R:
_SUMS_AN_ENTRY = 16  # the subjects' sums for each pair of parameters, on two threads, over half of the entries
_SQUARE_MATRICES = 2  # all of Ψ, and the inverse from which it is made


def job_memory(equations: Equations | None, parameters: Parameters, size: int) -> float:
    """The bytes for the search, the default errors and the MSE of every effect, with `size` sparse columns."""
    model = parameters.model
    has_rows = model.rows is not None  # if not, a term that is folded into R stays on the workers
    effects = max(size, model.random_width) if has_rows else size
    held = 8.0 * effects * (_VECTORS + _VECTORS_A_PARAMETER * parameters.size)
    if equations is None:
        return held
    has_folded_term = size < model.random_width
    if isinstance(equations, SparseEquations):
        entries = len(equations.penalty)
        held += 8.0 * _VALUES_AN_ENTRY * entries
        if has_rows and has_folded_term:
            held += 8.0 * (_SUMS_AN_ENTRY * entries + _SQUARE_MATRICES * size**2)
    if not has_rows or has_folded_term:
        return held + equations.memory

    # Errors are simulated with one factor at hand, where the search holds three.
    held += 8.0 * _NUMBERS_A_ROW * model.nobs
    simulating = equations.memory / 3 + block_memory(model.nobs + size, parameters.size)
    return held + max(equations.memory, simulating)
