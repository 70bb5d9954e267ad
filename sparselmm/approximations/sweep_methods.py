"""The three methods that run the loop of `sweeps.py`. Each chooses the pseudo-data by a rule of `pseudo_data.py`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .approximation import Approximation, Solved, variances_on_link_scale
from .problem import Problem
from .pseudo_data import at_modes, by_moments, points_for
from .stubborn import MOST_PARAMETERS
from .sweep import Sweep
from .sweep_state import SweepState, towards
from .sweeps import Sweeps


class Laplace(Sweeps):
    """Each row is expanded about the mode of its η."""

    name = "laplace"
    largest_variance = 1e5  # its bias can put a true maximum far out

    def _update(self, sweep: Sweep, state: SweepState, psi: np.ndarray) -> SweepState:
        centre = towards(state.centre, sweep.mean)
        update = at_modes(sweep.problem.observed, centre, sweep.variance, psi)
        return replace(state, centre=centre, update=update, variance=sweep.variance)

    def _can_search_coefficients(self, problem: Problem) -> bool:
        return not problem.reml and bool(problem.model.terms) and problem.model.basis.rank <= MOST_PARAMETERS

    def doubt(self, problem: Problem, solved: Solved) -> str:
        for name, variance in variances_on_link_scale(problem.parameters, solved.theta).items():
            if variance > Approximation.largest_variance and not solved.runaway:
                return (
                    f"The variance of '{name}' is too large to be believed. Laplace's method can overstate a large "
                    "variance many times. Use approximation='auto'."
                )
        return ""

    def describe(self, solved: Solved) -> str:
        return "Laplace's method, with the observed curvature"


class JointMode(Sweeps):
    """The effects that maximise their joint density with the data, at given variances (Gianola and Foulley, 1983).

    It needs solves only, and so suits the iterative solver.
    """

    name = "joint mode"

    def _update(self, sweep: Sweep, state: SweepState, psi: np.ndarray) -> SweepState:
        centre = towards(state.centre, sweep.mean)
        return replace(state, centre=centre, update=at_modes(sweep.problem.observed, centre, None, psi))

    def describe(self, solved: Solved) -> str:
        return "the joint mode of all the effects"


class ExpectationPropagation(Sweeps):
    """Each row's pseudo-data give its η the mean and the variance that its own density would."""

    name = "ep"
    damping = 0.8

    def _update(self, sweep: Sweep, state: SweepState, psi: np.ndarray) -> SweepState:
        points = max(state.points, points_for(sweep.variance))
        update = by_moments(sweep.problem.observed, sweep.pseudo_data, sweep.mean, sweep.variance, psi, points)
        return replace(state, centre=sweep.mean, points=points, update=update, variance=sweep.variance)

    def describe(self, solved: Solved) -> str:
        return "expectation propagation"
