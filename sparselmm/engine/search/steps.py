"""A Newton step that respects the constraints on θ exactly, so that it can land on the boundary and leave it.

Each constraint is a *cone*: a matrix M(θ) that must be positive semi-definite (`Cone` in `structures/base.py`). Its
*tip* is the point where all of M is zero. `boundary.py` gives its eigenvalues at θ, and θ has r entries.

A cone may also limit one step δ, so that keep × M(θ) ≤ M(θ + δ) ≤ grow × M(θ). Where `keep` is not zero, the boundary
is never reached. Only a spatial range has `grow`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...linalg.dense.roots import inverse_root
from ...linalg.dense.small import least_eigenvalue
from ..parameters import Parameters
from .boundary import ConeSpectrum, spectra
from .projection import Inequality, project


@dataclass(frozen=True)
class Step:
    """The minimum of a quadratic model of the deviance.

    Attributes:
        target: (r,). Where it is.
        length: The distance to it, in standard errors.
        gain: The fall in the deviance that the model predicts.
        constrained: Whether a constraint stopped the step.
        curved: Whether that was the curved boundary of a matrix, and not only limits on numbers.
        margin: The least distance from θ to a boundary that it could stand on but does not, in standard errors.
    """

    target: np.ndarray
    length: float
    gain: float
    constrained: bool
    curved: bool
    margin: float


@dataclass(frozen=True)
class _Limit:
    """`diag(room) + sign × (the change in a cone's matrix)` must be positive semi-definite."""

    spectrum: ConeSpectrum
    room: np.ndarray
    sign: float

    def in_standard_errors(self, root: np.ndarray) -> Inequality:
        """The same limit, on the z of a change δ = root z."""
        component_root = root[self.spectrum.component.span]
        return Inequality(self.room, self.sign * np.tensordot(component_root.T, self.spectrum.slopes, 1))

    def broken_by(self, change: np.ndarray) -> bool:
        spectrum = self.spectrum
        matrix = spectrum.slopes.T @ (self.sign * change[spectrum.component.span])
        matrix.flat[:: len(matrix) + 1] += self.room  # the diagonal
        return least_eigenvalue(matrix) < 0


def newton_step(
    parameters: Parameters,
    theta: np.ndarray,
    gradient: np.ndarray,
    information: np.ndarray,
    vanished: float,
    resolution: float = 0.0,
) -> Step:
    """Minimise gradient′δ + δ′ information δ over the δ that keep θ + δ valid.

    Write δ = Bz, with BB′ the inverse of the information, so that z counts standard errors. The step is then the valid
    z that is nearest to the plain Newton step, −B′gradient / 2. Only the constraints that a trial step breaks are
    taken in. Held parameters stay as they are, and so does a spatial range that is less than `vanished` standard
    errors. An eigenvalue that is less than `resolution` standard errors is pushed onto the boundary.
    """
    basis = parameters.free
    whitening = inverse_root(basis.T @ information @ basis)
    root = basis @ whitening  # B
    cones = spectra(parameters, theta, root, vanished)
    frozen = _vanished_ranges(cones, len(theta))
    if frozen.any():
        basis = basis[:, ~basis[frozen].any(0)]
        whitening = inverse_root(basis.T @ information @ basis)
        root = basis @ whitening
        cones = [spectrum for spectrum in spectra(parameters, theta, root, vanished) if spectrum.errors.any()]
    newton = -root.T @ gradient / 2

    margin = np.inf
    for spectrum, number, distance in _reachable_boundaries(cones):
        margin = min(margin, distance)
        if distance < resolution:
            # A unit move along `normal` adds one standard error to the eigenvalue. Aim well beyond the boundary.
            normal = root[spectrum.component.span].T @ spectrum.slopes[:, number, number] / spectrum.errors[number]
            newton -= 4 * resolution * normal

    waiting = [limit for spectrum in cones for limit in _limits(spectrum)]
    active: list[_Limit] = []
    at_tip: list[bool] = []
    z = newton
    while True:
        broken = [number for number, limit in enumerate(waiting) if limit.broken_by(root @ z)]
        if not broken:
            break
        for number in reversed(broken):
            active.append(waiting.pop(number))
        inward = np.linalg.solve(whitening, basis.T @ (parameters.interior - theta))  # the z of a strictly valid θ
        z, at_tip = project(newton, [limit.in_standard_errors(root) for limit in active], inward)

    target = theta + root @ z
    for limit, is_zero_matrix in zip(active, at_tip, strict=True):
        if is_zero_matrix and not limit.spectrum.cone.keep:
            _put_on_tip(limit.spectrum, target)
    return Step(
        target=target,
        length=math.sqrt(z @ z),
        gain=float(2 * newton @ z - z @ z),
        constrained=bool(active),
        curved=any(len(limit.room) > 1 for limit in active),
        margin=margin,
    )


def _reachable_boundaries(spectra: list[ConeSpectrum]) -> Iterator[tuple[ConeSpectrum, int, float]]:
    """Each eigenvalue that may be zero and is not: its spectrum, its number there, and its size in standard errors."""
    for spectrum in spectra:
        if spectrum.cone.keep:
            continue
        for number, error in enumerate(spectrum.errors.tolist()):
            if error > 0 and not spectrum.at_limit[number]:
                yield spectrum, number, float(spectrum.values[number]) / error


def _vanished_ranges(cones: list[ConeSpectrum], size: int) -> np.ndarray:
    """Which parameters are ranges that have shrunk to their limit, (r,)."""
    frozen = np.zeros(size, bool)
    for spectrum in cones:
        if spectrum.cone.grow and spectrum.at_limit.all():
            frozen[spectrum.component.span] |= spectrum.cone.slopes[:, 0, 0] != 0
    return frozen


def _limits(spectrum: ConeSpectrum) -> list[_Limit]:
    """How far one step may shrink a cone's matrix, and how far it may enlarge it."""
    cone = spectrum.cone
    values = np.maximum(spectrum.values, 0)
    room_to_shrink = values
    if cone.keep:
        room_to_shrink = np.where(spectrum.at_limit, 0.0, values) * (1 - cone.keep)
    limits = [_Limit(spectrum, room_to_shrink, sign=1)]
    if cone.grow:
        limits.append(_Limit(spectrum, values * (cone.grow - 1), sign=-1))
    return limits


def _put_on_tip(spectrum: ConeSpectrum, target: np.ndarray) -> None:
    """Where a matrix of zeros fixes the cone's parameters, give them those values in `target`, with no rounding."""
    cone = spectrum.cone
    component_theta = target[spectrum.component.span]  # a view
    slopes = cone.slopes.reshape(len(component_theta), -1)
    used = slopes.any(1)
    if np.linalg.matrix_rank(slopes) == used.sum():
        tip = np.linalg.lstsq(slopes[used].T, -cone.constant.ravel(), rcond=None)[0]
        component_theta[used] = tip + 0.0  # Adding zero turns −0.0 into 0.0.
