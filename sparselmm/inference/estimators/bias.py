"""The bias of the estimates of the covariance parameters.

W is the covariance of θ̂. `kenward_roger.likelihood_drift` gives the mean of the score under ML.
"""

from __future__ import annotations

import numpy as np

from ...structures.base import Move
from ..estimates import Estimates
from .kenward_roger import likelihood_drift


def first_order_bias(estimates: Estimates, root: np.ndarray) -> Move:
    """E(θ̂) − θ = W E(score), with W = root root′. The score's mean is not zero under ML or an adjusted likelihood."""
    adjustment = estimates.likelihood.adjustment(estimates.theta)
    mean_score = likelihood_drift(estimates.solution) - adjustment.gradient / 2
    return Move(root @ (root.T @ mean_score))
