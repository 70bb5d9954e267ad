"""Where a sweep goes next: its new pseudo-data, its steps in θ and ψ, and the extrapolation of several such steps.

`pseudo_data.py` defines the symbols, and `sweeps.py` has the loop.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..engine.search.boundary import NEARLY_SINGULAR
from ..engine.search.steps import newton_step
from ..linalg.dense.roots import inverse_root
from .acceleration import Accelerator
from .approximation import bounded_step, term_sizes
from .problem import Problem
from .pseudo_data import PseudoData
from .sweep import Sweep
from .sweep_state import SweepState

_NEAR = 0.25  # of a term's size, or in ψ: extrapolation starts after steps that are shorter


class Proposal(NamedTuple):
    """Where a sweep would go next. `residual` is the way there, weighted so that its length is in standard errors."""

    theta: np.ndarray
    psi: np.ndarray
    pseudo_data: PseudoData
    residual: np.ndarray


def proposed(
    sweep: Sweep, state: SweepState, psi: np.ndarray, information: np.ndarray | None, damping: float, pull: np.ndarray
) -> Proposal:
    """New pseudo-data, and Newton steps in ψ and in θ. With no `information` about θ, it stays.

    The pseudo-data go the share `damping` of the way to the new ones. `pull`, (m,), is added to the score of ψ.
    """
    update = state.update
    assert update is not None
    residuals = [_row_steps(sweep, update.pseudo_data, state)]
    pseudo_data = update.pseudo_data
    if damping < 1:
        mixed = damping * pseudo_data.flat() + (1 - damping) * sweep.pseudo_data.flat()
        pseudo_data = PseudoData.from_flat(mixed, pseudo_data)

    theta = sweep.evaluation.point.theta
    if information is not None:
        free = sweep.problem.parameters.free
        target = bounded_step(sweep.problem.parameters, theta, sweep.gradient, information).target
        residuals.append(np.linalg.solve(inverse_root(free.T @ information @ free), free.T @ (target - theta)))
        theta = target

    if len(psi):
        score, psi_information = sweep.about_psi(update, pseudo_data)
        root = inverse_root(psi_information)
        in_errors = root.T @ (score + pull)
        step = root @ in_errors
        share = sweep.problem.observed.family.safe_share(psi, step)
        if share < 1:  # far from its maximum, ψ's information says nothing about how far that is
            in_errors = np.sign(in_errors) * np.maximum(np.abs(in_errors), 1)
        residuals.append(in_errors)
        psi = psi + share * step
        # The step in ψ changes each row's score ∂ℓ/∂η by −cross times that step.
        pseudo_data = replace(pseudo_data, shift=pseudo_data.shift - update.rows.cross @ (share * step))
    return Proposal(theta, psi, pseudo_data, np.concatenate(residuals))


def _row_steps(sweep: Sweep, new: PseudoData, state: SweepState) -> np.ndarray:
    """How much the pseudo-data change, weighted so that the length bounds the move of any estimate in its errors.

    (2N,) Each row's change of score over √w, and then its change of w times v.
    """
    old = sweep.pseudo_data
    floored_precision = old.precision + 0.01 * min(old.precision.mean(), 1)
    variance = 0.0 if state.variance is None else state.variance
    score_steps = sweep.score_change(new) / np.sqrt(floored_precision)
    precision_steps = (new.precision - old.precision) * variance
    return np.concatenate([score_steps, precision_steps])


def is_nearly_linear(sweep: Sweep, state: SweepState, psi: np.ndarray, proposal: Proposal) -> bool:
    """Whether the sweeps are by now nearly a linear iteration."""
    theta = sweep.evaluation.point.theta
    sizes = term_sizes(sweep.problem.parameters, theta, least=0.0) if len(theta) else 1.0
    small_steps = np.all(np.abs(proposal.theta - theta) <= _NEAR * sizes) and np.all(np.abs(proposal.psi - psi) < _NEAR)
    return bool(small_steps and np.abs(state.centre - sweep.mean).max() < 1e-9)


def extrapolated(
    problem: Problem, accelerator: Accelerator, proposal: Proposal, information: np.ndarray | None
) -> Proposal:
    """The best combination of the last few proposals, kept valid and not too far from this one."""
    values = np.concatenate([proposal.theta, proposal.psi, proposal.pseudo_data.flat()])
    values = accelerator.next(values, proposal.residual)
    theta, psi, flat = np.split(values, np.cumsum([len(proposal.theta), len(proposal.psi)]))
    if problem.observed.family.safe_share(proposal.psi, psi - proposal.psi) < 1:
        return proposal
    if information is None:
        theta = proposal.theta
    else:
        change = theta - proposal.theta
        largest = np.max(np.abs(change) / term_sizes(problem.parameters, proposal.theta))
        change /= max(largest / (2 * _NEAR), 1)
        # The step that this gradient asks for is `change`, and `newton_step` gives the nearest valid one.
        gradient = -2 * information @ change
        theta = newton_step(problem.parameters, proposal.theta, gradient, information, NEARLY_SINGULAR).target
    return Proposal(theta, psi, PseudoData.from_flat(flat, proposal.pseudo_data), proposal.residual)
