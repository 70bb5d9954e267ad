"""What one sweep leaves for the next, and how the first is started. `pseudo_data.py` defines the symbols.

A row's pseudo-data stand for its density only near the η at which they were chosen, its *centre*. The functions here
move the centres by short steps until a sweep's means lie near them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .approximation import Start
from .problem import Problem
from .pseudo_data import PseudoData, Update, at_modes
from .sweep import Sweep

_LARGEST_MOVE = 1.5  # of an η in one of Newton's steps, beyond which a logistic step can overshoot
_MOST_WARM_UP = 40


@dataclass(frozen=True)
class SweepState:
    """It is also what one search leaves for the next.

    Attributes:
        centre: (N,) The η at which each row's pseudo-data were last chosen.
        points: Of the Gauss-Hermite rule of expectation propagation; 0 under the other methods.
        stubborn: Whether the sweeps have failed at this problem before.
        update, variance: Of the last sweep; None before the first. The joint mode has no variances.
    """

    pseudo_data: PseudoData
    centre: np.ndarray
    points: int
    stubborn: bool = False
    update: Update | None = None
    variance: np.ndarray | None = None


def towards(centre: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The centres, moved to the means or by `_LARGEST_MOVE`, whichever is the less."""
    return centre + np.clip(mean - centre, -_LARGEST_MOVE, _LARGEST_MOVE)


def warmed_up(problem: Problem, start: Start) -> SweepState:
    """Pseudo-data near the joint mode. A row that says much about its η starts there, and any other at `start`."""
    observed = problem.observed
    alone = observed.family.start(observed.y)[0][:, 0]
    precision = observed.density_at(alone, start.psi).curvature
    centre = (precision * alone + problem.linear_predictor(start.effects)) / (precision + 1)
    state = SweepState(at_modes(observed, centre, None, start.psi).pseudo_data, centre, 0)
    sweep, state = trusted_sweep(problem, state, start.theta, start.psi, None)
    centre = towards(state.centre, sweep.mean)
    return SweepState(at_modes(observed, centre, None, start.psi).pseudo_data, centre, 0)


def trusted_sweep(
    problem: Problem, state: SweepState, theta: np.ndarray, psi: np.ndarray, pull: np.ndarray | None
) -> tuple[Sweep, SweepState]:
    """A sweep whose means lie near the points at which its pseudo-data were chosen, where alone those hold.

    If they do not, Newton's steps towards the modes come first. Those need no variances, and so cost less.
    """
    sweep = Sweep(problem, state.pseudo_data, theta, pull)
    for _ in range(_MOST_WARM_UP):
        spread = 0.0 if state.variance is None else np.sqrt(state.variance) * (state.points > 0)
        if np.all(np.abs(sweep.mean - state.centre) < _LARGEST_MOVE + 2 * spread):
            break
        centre = towards(state.centre, sweep.mean)
        pseudo_data = at_modes(problem.observed, centre, None if state.points else state.variance, psi).pseudo_data
        state = replace(state, centre=centre, pseudo_data=pseudo_data)
        sweep = Sweep(problem, pseudo_data, theta, pull)
    return sweep, state
