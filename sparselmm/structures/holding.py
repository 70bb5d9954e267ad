"""What is left of a structure's parameter space when some parameters are held at given values.

The search needs three things from it: a valid point that has the held values, the directions in which that point may
still move, and the constraints on those directions. `base.py` defines θ, which has r parameters, and the cones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..runtime.lazy import cached_property
from .base import Cone

_ZERO = 1e-9  # A negative eigenvalue this small, relative to its size at the start, is rounding error.
_ARRIVED = 1e-11  # A target on the boundary counts as reached when this share of the way is left.
_STRIDE = 0.6  # The share of the way to the boundary that a stride goes. Affine scaling stays central below 2/3.
_MOST_STRIDES = 200


class NoValidMatrix(ValueError):
    """No valid covariance has the held values."""


@dataclass(frozen=True)
class Hold:
    """The constraint `(to_user @ θ)[places] = values` on one structure's parameters.

    Attributes:
        to_user: (r, r). The linear map from θ to the parameters that users see.
        places, values: The numbers of the held parameters, and their values.
        cones: The structure's constraints.
        start: (r,). A point strictly inside them, which need not meet the constraint.
    """

    to_user: np.ndarray
    places: list[int]
    values: np.ndarray
    cones: list[Cone]
    start: np.ndarray

    @cached_property
    def free(self) -> np.ndarray:
        """Orthonormal columns that span the moves which keep the held values, (r, r − held)."""
        count = len(self.start)
        only_rescales = np.count_nonzero(self.to_user) == count
        if only_rescales:
            return np.delete(np.eye(count), self.places, axis=1)
        free_moves = np.delete(self._from_user, self.places, axis=1)
        return np.linalg.qr(free_moves)[0]

    @cached_property
    def _from_user(self) -> np.ndarray:
        return np.linalg.inv(self.to_user)

    def _gap(self, theta: np.ndarray) -> np.ndarray:
        """The move that takes θ to the held values, and changes no other parameter that users see."""
        shortfall = self.values - self.to_user[self.places] @ theta
        return self._from_user[:, self.places] @ shortfall

    def nearest(self, theta: np.ndarray) -> np.ndarray:
        """A valid point near θ that has the held values, by affine scaling (Dikin, 1967).

        Each stride heads for the held values along the move that changes the cones' matrices least, relative to
        themselves, and stops short of the boundary. So the free parameters give way as far as they must.
        """
        if np.allclose(self._gap(theta), 0, atol=_ARRIVED * np.abs(theta).max(initial=0)):
            return theta
        theta = theta + 0.01 * (self.start - theta)  # Step off the boundary, where nothing could move.
        remaining = 1.0  # the share of the way that is left
        for _ in range(_MOST_STRIDES):
            step, shrinkage = self._gentlest_step(theta)
            if shrinkage < _STRIDE or remaining < _ARRIVED:
                theta = theta + step
                return self._checked(theta + self._gap(theta))
            theta = theta + step * _STRIDE / shrinkage
            remaining *= 1 - _STRIDE / shrinkage
        raise NoValidMatrix

    def _gentlest_step(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        """A whole step to the held values, and the largest share of any cone's eigenvalue that it would remove.

        Among the steps that reach the held values, it minimises the sum over the cones of ‖M^(-1/2) ΔM M^(-1/2)‖²,
        where ΔM is the change in the cone's matrix M. That is a least-squares problem in the free directions.
        """
        step = self._gap(theta)
        if not self.cones:
            return step, 0.0
        relative_slopes = [_relative_slopes(cone, theta) for cone in self.cones]
        if self.free.size:
            jacobian = np.hstack([slopes.reshape(len(theta), -1) for slopes in relative_slopes]).T  # (entries, r)
            lengths = np.linalg.norm(jacobian @ self.free, axis=0)
            unit_moves = self.free / np.where(lengths > 0, lengths, np.inf)
            coefficients = np.linalg.lstsq(jacobian @ unit_moves, jacobian @ step, rcond=1e-13)[0]
            step = step - unit_moves @ coefficients
        relative_changes = [np.tensordot(step, slopes, 1) for slopes in relative_slopes]
        shrinkage = max(-np.linalg.eigvalsh(change)[0] for change in relative_changes)
        return step, shrinkage

    def _spectrum(self, cone: Cone, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of a cone's matrix, in units of its size at the start, and the directions of each."""
        units = 1 / np.sqrt(cone.at(self.start).diagonal())
        values, vectors = np.linalg.eigh(cone.at(theta) * units[:, None] * units)
        return values, units[:, None] * vectors

    def _checked(self, theta: np.ndarray) -> np.ndarray:
        """Return θ if it meets every constraint, and raise `NoValidMatrix` otherwise."""
        for cone in self.cones:
            eigenvalues, _ = self._spectrum(cone, theta)
            scale = max(eigenvalues[-1], 1)
            floor = 1e-14 * scale if cone.keep else -_ZERO * scale  # A cone with `keep` must be strictly definite.
            if eigenvalues[0] <= floor:
                raise NoValidMatrix
        return theta

    @cached_property
    def interior(self) -> np.ndarray:
        """A point with the held values, inside every constraint that they leave room in."""
        return self.nearest(self.start)

    def remaining_cones(self) -> list[Cone]:
        """The constraints on the free parameters. Directions in which a matrix is held at zero are taken out."""
        remaining = []
        for cone in self.cones:
            eigenvalues, directions = self._spectrum(cone, self.interior)
            free_slopes = np.tensordot(self.free.T, cone.slopes, 1)
            sensitivity = np.abs(directions.T @ free_slopes @ directions)  # (free parameters, s, s)
            if not sensitivity.any():
                continue
            floor = 0.0 if cone.keep else 1e-13 * max(eigenvalues[-1], 1)
            is_null = eigenvalues < floor
            # If a free parameter can change the matrix along a null direction, the constraint has no interior.
            if sensitivity[:, is_null].max(initial=0) > 1e-6 * sensitivity.max():
                raise NoValidMatrix
            if is_null.any():
                kept = directions[:, ~is_null]
                cone = replace(cone, constant=kept.T @ cone.constant @ kept, slopes=kept.T @ cone.slopes @ kept)
            remaining.append(cone)
        return remaining


def _relative_slopes(cone: Cone, theta: np.ndarray) -> np.ndarray:
    """B′ (∂M/∂θ_j) B, (r, s, s), where B′MB = I for the cone's matrix M at θ."""
    eigenvalues, eigenvectors = np.linalg.eigh(cone.at(theta))
    floor = max(1e-16 * eigenvalues[-1], 1e-100)
    B = eigenvectors / np.sqrt(np.maximum(eigenvalues, floor))
    return B.T @ cone.slopes @ B
