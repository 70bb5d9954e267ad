"""Where the corrections to Ψ are evaluated, if the estimate is at a limit that the equations cannot reach.

At a residual variance of zero R⁻¹ is huge, and Λ is lost to cancellation. A heterogeneous structure has no
derivative where one of its variances is zero. So W and the derivatives of Ψ and of the predictions are taken just
inside. Ψ itself is that of the estimate. A range that has vanished stays held: the data have no information on it.

`mse_components.py` defines Ψ, Λ and W. A *range* is the distance parameter of a spatial correlation.
"""

from __future__ import annotations

import numpy as np

from ..engine.information import expected_information
from ..linalg.dense.roots import inverse_root
from .estimates import Estimates

_INWARD = 2e-3  # of the way to the starting values: it moves an MSE by about that share, and leaves Λ four digits


def just_inside(estimates: Estimates) -> Estimates:
    """The estimates themselves, unless they are at such a limit."""
    if estimates.supplied is not None:
        return estimates
    limits = [spectrum for spectrum in estimates.face.active if spectrum.cone.keep]
    if not limits:
        return estimates

    def compute() -> Estimates:
        parameters = estimates.parameters
        theta = estimates.theta.copy()
        basis = parameters.free
        for spectrum in limits:
            span = spectrum.component.span
            if spectrum.cone.grow:  # A range has vanished, so no direction may move it.
                is_range = spectrum.cone.slopes[:, 0, 0] != 0
                basis = basis[:, ~basis[span][is_range].any(0)]
            else:
                theta[span] = estimates.theta[span] + _INWARD * (parameters.interior - estimates.theta)[span]
        solution = estimates.likelihood.at(theta)
        root_of_w = np.zeros((len(theta), 0))
        if basis.size:
            root_of_w = basis @ inverse_root(expected_information(solution, basis))
        return Estimates(estimates.likelihood, solution, supplied=root_of_w)

    return estimates.kept("just inside", compute)
