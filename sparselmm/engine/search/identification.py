"""Finds covariance parameters that the design cannot tell apart: directions in which the information is zero.

`../score.py` defines Σ_j and 𝒫, and `boundary.py` defines a cone. θ has r entries.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from scipy.linalg import eigh

from ...errors import NotIdentified, listed, warn
from ...linalg.dense.small import small_eigh
from ..information import expected_information
from ..interface import AbstractLikelihood
from ..parameters import RESIDUAL, Parameters
from ..score import Evaluation
from .boundary import usual_sizes

_ABSORBED = 1e-9  # degrees of freedom: a variance with fewer has effects that the fixed effects account for
_IDLE = 1e-20  # a parameter's information, beside the largest, below which Σ does not depend on it
# Eigenvalues of an information with unit diagonal that count as zero. The expected one may come from differences.
_FLAT_AVERAGE = 1e-9
_FLAT_EXPECTED = 1e-6
_INVOLVED = 1e-3  # a parameter's share in a flat direction, above those errors
_MARGIN = 0.05  # of its valid range, by which zero must be inside for a covariance to be held there


@dataclass(frozen=True)
class Ridge:
    """Directions of θ along which the likelihood does not change.

    Attributes:
        open: One parameter for each direction. Holding these identifies the rest.
        directions: (r, open). Each changes its own open parameter by 1, in the users' units, and no other of them.
        damping: (r, r). As much information about each open parameter as one observation would give.
    """

    parameters: Parameters
    open: list[int]
    directions: np.ndarray
    damping: np.ndarray

    def central(self, theta: np.ndarray) -> np.ndarray:
        """An equally likely point well inside the constraints, with open covariances at zero if they can be.

        It moves along one direction at a time. Each move changes the room for the others, so there are several rounds.
        """
        for _ in range(2 * len(self.open) - 1):
            for number, direction in zip(self.open, self.directions.T, strict=True):
                low, high = self._range(theta, direction)
                if not np.isfinite(high - low):
                    continue
                to_zero = -self.parameters.to_user[number] @ theta
                margin = _MARGIN * (high - low)
                zero_is_well_inside = low + margin < to_zero < high - margin
                multiple = to_zero if zero_is_well_inside else (low + high) / 2
                theta = theta + direction * multiple
        return theta

    def _range(self, theta: np.ndarray, direction: np.ndarray) -> tuple[float, float]:
        """The least and the greatest multiple t of a direction that leaves θ valid.

        A cone's matrix M + tΔM is singular at t = −1/λ, for each eigenvalue λ of ΔM relative to M.
        """
        inside = theta + 1e-9 * (self.parameters.interior - theta)
        by_cone = [
            eigh(cone.change(direction[component.span]), cone.at(inside[component.span]), eigvals_only=True)
            for component, cone in self.parameters.cones
        ]
        eigenvalues = np.concatenate([[0.0], *by_cone])
        low = -1 / eigenvalues.max() if eigenvalues.max() > 0 else -np.inf
        high = -1 / eigenvalues.min() if eigenvalues.min() < 0 else np.inf
        return low, high


def find_ridge(likelihood: AbstractLikelihood, evaluation: Evaluation, strict: bool) -> Ridge | None:
    """Check at the start, where all variances are of the order of the outcome's. None if all is identified.

    A term of which nothing is identified is a mistake in the model, and is refused. If only part of a structure is
    open, as in a partial replicate design, Σ is still identified and the fit can go on, unless `strict`.
    """
    parameters = likelihood.parameters
    if not parameters.free.size:
        return None
    _refuse_absorbed(parameters, evaluation)
    sizes = np.concatenate([usual_sizes(parameters, component) for component in parameters.components])
    flat = _flat_directions(parameters, evaluation, sizes)
    if not flat.size:
        return None
    user_sizes = np.linalg.norm(parameters.to_user * sizes, axis=1)
    shares = parameters.to_user @ flat / user_sizes[:, None]
    involved = np.linalg.norm(shares, axis=1) > _INVOLVED
    if strict or any(involved[component.span].all() for component in parameters.components):
        _refuse(parameters, involved)
    chosen = _to_hold(parameters, shares, involved)
    rows = parameters.to_user[chosen] / user_sizes[chosen, None]
    _announce(parameters, involved, chosen)
    directions = flat @ np.linalg.inv(parameters.to_user[chosen] @ flat)
    return Ridge(parameters, chosen, directions, damping=rows.T @ rows)


def _refuse_absorbed(parameters: Parameters, evaluation: Evaluation) -> None:
    """Refuse a free variance with 𝒫Σ_j = 0: the fixed effects span its effects, so both halves of its score vanish."""
    variances = parameters.variances.copy()
    variances[list(parameters.held)] = False
    no_squares = variances & (np.abs(evaluation.quadratic_forms * parameters.start) < _ABSORBED)
    if not no_squares.any():  # The traces cost more, so they are asked for only if they are needed.
        return
    absorbed = no_squares & (np.abs(evaluation.traces * parameters.start) < _ABSORBED)
    if absorbed.any():
        cause = "The fixed effects already account for those rows or levels. Remove the term or the fixed factor."
        _refuse(parameters, absorbed, cause)


def _flat_directions(parameters: Parameters, evaluation: Evaluation, sizes: np.ndarray) -> np.ndarray:
    """The free directions of θ that have no information, (r, directions). They are orthonormal in units of `sizes`."""
    basis = parameters.free / np.linalg.norm(parameters.free / sizes[:, None], axis=0)
    average = basis.T @ evaluation.average @ basis
    flat = _null_space(average, _FLAT_AVERAGE)
    if flat.size:
        # The average information can be singular by chance; the expected one depends on the design alone.
        traces = np.abs(basis.T @ evaluation.traces)
        idle = (average.diagonal() <= _IDLE * average.diagonal().max()) & (traces <= np.sqrt(_IDLE) * traces.max())
        expected = np.zeros(average.shape)
        expected[np.ix_(~idle, ~idle)] = expected_information(evaluation, basis[:, ~idle], fixed=True)
        by_design = _null_space(expected, _FLAT_EXPECTED)
        if flat.shape != by_design.shape:
            flat = by_design
    if not flat.size:
        return flat
    orthonormal = np.linalg.qr(basis @ flat / sizes[:, None])[0]
    return sizes[:, None] * orthonormal


def _null_space(information: np.ndarray, tolerance: float) -> np.ndarray:
    """The directions whose eigenvalues are below `tolerance`, once the information is scaled to a unit diagonal."""
    informed = information.diagonal() > _IDLE * information.diagonal().max()
    units = 1 / np.sqrt(np.where(informed, information.diagonal(), 1.0))
    scaling = np.where(informed, units, 0.0)
    values, vectors = small_eigh(information * (scaling[:, None] * scaling))
    return units[:, None] * vectors[:, values < tolerance]


def _to_hold(parameters: Parameters, shares: np.ndarray, involved: np.ndarray) -> list[int]:
    """As many parameters as there are flat directions: covariances before variances, and later ones first."""
    chosen: list[int] = []
    for number in sorted(np.flatnonzero(involved).tolist(), key=lambda k: (parameters.positive[k], -k)):
        if np.linalg.matrix_rank(shares[[*chosen, number]], _INVOLVED / 10) > len(chosen):
            chosen.append(number)
    return sorted(chosen)


def _named(parameters: Parameters, numbers: np.ndarray | list[int]) -> list[str]:
    names = parameters.names()
    return [names[number] for number in numbers]


def _announce(parameters: Parameters, involved: np.ndarray, chosen: list[int]) -> None:
    every = _named(parameters, np.flatnonzero(involved))
    held = _named(parameters, chosen)
    problem = "cannot separate" if len(every) > len(held) else "say nothing about"
    warn(
        f"The data {problem} {listed(every, 8)}, so {listed(held, 8)} is held at an arbitrary valid value. The "
        "deviance, the fixed effects and their errors do not depend on it. What needs those parameters one by one, "
        "such as their own estimates, is not identified. hold= sets another value."
    )


def _refuse(parameters: Parameters, involved: np.ndarray, cause: str = "") -> NoReturn:
    labels = [label for label, is_involved in zip(parameters.labels(), involved, strict=True) if is_involved]
    terms = list(dict.fromkeys(term for term, _ in labels))
    names = [name if len(terms) == 1 else f"{term}: {name}" for term, name in labels]
    raise NotIdentified(
        f"The variance of {listed(terms)} is not identified: the data cannot determine {listed(names, 6)}. "
        f"{cause or _likely_cause(terms)}"
    )


def _likely_cause(terms: list[str]) -> str:
    if RESIDUAL in terms and len(terms) > 1:
        return (
            "Nothing tells the random term from the residual: it has one row a level, or the residual structure "
            "already contains it. Remove one of them, or give the value of one with hold= or sampling_variance=."
        )
    if len(terms) > 1:
        return "These terms describe the same covariance. Remove one of them, or centre a slope's covariate."
    return "Too few levels tell those effects or visits apart. Use a simpler structure, or centre the slopes."
