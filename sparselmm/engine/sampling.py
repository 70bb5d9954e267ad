"""Whether the expected information and Λ, the second-order terms, are sampled, and with which probes (`probes.py`)."""

from __future__ import annotations

from dataclasses import dataclass

from ..errors import Error
from .iterative.reduced_probes import ReducedProbes
from .probes import Probes
from .score import Evaluation

QUICK = 6e10  # a `Cost` of a second or two: up to it, exact work is not worth replacing


@dataclass(frozen=True)
class Sampling:
    """Whether second-order terms may be sampled, and how: `exact`, `seed` and `replicates`, as `Fit` describes them.

    Attributes:
        lambda_count: How many times the estimator adds Λ, and so its error.
    """

    exact: bool | None = None
    seed: int = 0
    replicates: int | None = None
    lambda_count: int = 1

    def refuse_exact(self, evaluation: Evaluation) -> None:
        """Raise an `Error` if exact terms are asked of an iterative fit."""
        if self.exact and evaluation.engine.sampled:
            raise Error(
                'An iterative fit samples its errors, and this needs exact ones. Fit with solver="direct", or leave '
                "out any exact=True."
            )

    def prefers_draws(self, exact_cost: float, sampled_cost: float) -> bool:
        """Whether to sample: as the user said, or else if exact work would be slow and sampling quicker."""
        if self.exact is not None:
            return not self.exact
        return exact_cost > max(QUICK, sampled_cost)


def probes_of(evaluation: Evaluation) -> Probes | None:
    """The probes that suit this evaluation, or None where the rows are not at hand."""
    space = evaluation.weighting.row_space()
    if space is None:
        return None
    if evaluation.engine.sampled and evaluation.weighting.proportional:
        return ReducedProbes(evaluation, space)
    return Probes(evaluation, space)


def needed_probes(evaluation: Evaluation) -> Probes:
    """The probes, for a caller that has no other way to its result."""
    probes = probes_of(evaluation)
    if probes is None:
        raise Error("The errors of this covariance need the rows in one place. Fit a table in memory.")
    return probes
