"""What the search and the inference need to know of a likelihood.

Whatever depends on the likelihood comes through `AbstractLikelihood`: the height of the surface over θ, its slope and
its curvature. An `Evaluation` also offers the average and the expected information of the normal model that it solved.
A search takes those only as guides to its steps, so they do not decide where it ends.

To add a penalty to the normal likelihood, subclass `Likelihood` and redefine `adjustment`. The estimates, W and the
profile limits then follow it. `GeneralisedLikelihood` shows how to replace the deviance altogether.

Σ is var(y), and 𝒫 is the REML projection of `solution.py`. `parameters.py` converts θ from the engine's units.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .parameters import Parameters
from .score import Engine, Evaluation


class Adjustment(NamedTuple):
    """What a penalty adds to the deviance, to its gradient (r,) and to the information (r, r).

    The information is half of the deviance's Hessian.
    """

    deviance: float
    gradient: np.ndarray
    information: np.ndarray


class AbstractLikelihood(ABC):
    """A likelihood as a function of the r covariance parameters θ, in the engine's units.

    Attributes:
        parameters: The layout of θ, its constraints and its held values.
    """

    parameters: Parameters

    @abstractmethod
    def at(self, theta: np.ndarray) -> Evaluation:
        """Solve the equations at θ. Raises `LinAlgError` where the covariance is not positive definite."""

    @abstractmethod
    def on(self, engine: Engine, theta: np.ndarray) -> Evaluation:
        """The same as `at`, with an engine that the caller chose."""

    @abstractmethod
    def deviance(self, evaluation: Evaluation) -> float:
        """−2 log-likelihood in the users' units, without the adjustment."""

    @abstractmethod
    def adjustment(self, theta: np.ndarray) -> Adjustment:
        """The penalty that is added to the deviance, with its derivatives. It is zero for a plain likelihood."""

    @abstractmethod
    def objective(self, evaluation: Evaluation) -> float:
        """What the search minimises: the deviance with the adjustment, less any terms that do not depend on θ."""

    @abstractmethod
    def restricted_objective(self, evaluation: Evaluation) -> float:
        """The restricted deviance whatever the method, less any terms that do not depend on θ.

        The posterior of θ uses it. It has no adjustment, since the prior takes that place.
        """

    @abstractmethod
    def gradient(self, evaluation: Evaluation) -> np.ndarray:
        """The gradient of `objective`, (r,). It is −2 times the score."""

    @abstractmethod
    def observed_information(
        self, evaluation: Evaluation, basis: np.ndarray, expected: np.ndarray, rough: bool = False
    ) -> np.ndarray:
        """Minus the Hessian of the log-likelihood, without the adjustment, along the k columns of `basis`, (k, k).

        `expected` is the expected information in the same basis. A search may ask for a cheaper, `rough` result.
        """

    @abstractmethod
    def holding(self, held: Mapping[int, float]) -> AbstractLikelihood:
        """The same likelihood, with the parameters of these numbers held at these values, in the users' units."""

    @property
    def scale_in_closed_form(self) -> bool:
        """Whether multiplying Σ by any s > 0 gives a valid θ with the deviance c + ν log s + y′𝒫y / s.

        Here ν is the rank of 𝒫, and c does not depend on s. The posterior can then integrate s out. The search can
        profile it out, unless `parameters.adjusted`; no other adjustment may be present. To answer no is always safe.
        """
        return False
