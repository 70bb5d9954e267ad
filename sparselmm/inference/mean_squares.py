"""What the whole of the data say about each covariance parameter, beyond θ̂ and W.

W is the covariance of θ̂. `engine/score.py` defines Σ_j and 𝒫.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..engine.parameters import Component
from ..engine.score import Evaluation
from .estimates import Estimates
from .estimators.kenward_roger import likelihood_drift
from .inside import just_inside


class MeanSquares(NamedTuple):
    """Two summaries for each of the r parameters, both (r,).

    Attributes:
        df: The degrees of freedom of the mean square from which each parameter's term is estimated.
        score: The gradient of the log-likelihood at θ̂. It is zero but for moves across the boundary.
    """

    df: np.ndarray
    score: np.ndarray


def _component_df(solution: Evaluation, component: Component) -> float:
    """The degrees of freedom of the component's variances; zero if the data bear on none.

    A variance θ_j is estimated from the quadratic form y′𝒫Σ_j𝒫y, which has about

        tr(𝒫Σ_j) y′𝒫Σ_j𝒫y / y′𝒫Σ_j𝒫Σ_j𝒫y

    degrees of freedom. In a balanced design those are the analysis of variance's, even where θ̂_j is zero. Where
    correlations are estimated too, they are divided by the factor by which those inflate the variance of θ̂_j.
    """
    span = component.span
    structure = component.structure
    information = solution.average[span, span]
    informed = information.diagonal() > 0
    spread = np.sqrt(information.diagonal()[informed])
    df = solution.projecting.traces[span][informed] * solution.quadratic_forms[span][informed] / (2 * spread**2)
    if structure.linear:
        positions = np.arange(structure.size)
        diagonals = structure.first(solution.point.theta[span], positions, positions)
        is_variance = np.asarray(np.abs(diagonals).sum(axis=1) > 0)
    else:
        is_variance = solution.parameters.scale_powers[span] > 0
        correlation = information[np.ix_(informed, informed)] / np.outer(spread, spread)
        df = df / np.maximum(np.linalg.pinv(correlation, hermitian=True).diagonal(), 1)
    of_variances = df[is_variance[informed]]
    if not len(of_variances):
        return 0.0
    if structure.linear:
        return float(of_variances.min())
    # Near zero, a heterogeneous variance acts mostly through its covariances, and its form is no mean square.
    return float(of_variances.max())


def mean_squares(estimates: Estimates) -> MeanSquares:
    """The fit's `MeanSquares`. They are kept beside W, and so travel with it to a worker that has only some rows."""

    def compute() -> MeanSquares:
        centre = just_inside(estimates)
        df = np.zeros(len(estimates.theta))
        for component in estimates.parameters.components:
            df[component.span] = _component_df(centre.solution, component)
        score = np.zeros(len(df))
        if centre.supplied is None and centre.face.names:
            score = -centre.likelihood.gradient(centre.solution) / 2
        return MeanSquares(df, score)

    return estimates.kept(("W", "mean squares"), compute)


def mean_ml_score(estimates: Estimates) -> np.ndarray:
    """(r,). The mean of the score, where plain ML has estimated θ; otherwise zero. W times it is the bias of θ̂."""

    def compute() -> np.ndarray:
        if estimates.reml or estimates.likelihood.adjusted or estimates.supplied is not None:
            return np.zeros(len(estimates.theta))
        return likelihood_drift(just_inside(estimates).solution)

    return estimates.kept(("W", "mean score"), compute)
