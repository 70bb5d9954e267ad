"""An `Estimator` is one formula for an error variance, and a `Request` is everything that such a formula may use.

`mse_components.py` defines Ψ, Γ, Λ and W.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ..runtime.lazy import cached_property
from .estimates import Estimates, ParameterCovariance
from .inside import just_inside
from .integrated.predictive import Integrated
from .mse_components import MSEComponents
from .options import Options
from .question import Question

T = TypeVar("T")


@dataclass(frozen=True)
class Request:
    """The errors of some linear functions of one fit, under the user's options.

    With `joint` their whole covariance matrix is wanted, and otherwise only its diagonal.
    """

    estimates: Estimates
    question: Question
    options: Options
    joint: bool = False
    _kept: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def kept(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Computed once for this request; or once for the fit, if the question has a key."""
        if self.question.key is not None:
            return self.estimates.kept((self.question.key, key, self.options.sampling, self.joint), compute)
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    @property
    def centre(self) -> Estimates:
        """The point around which the errors are expanded."""
        return just_inside(self.estimates) if self.question.prediction else self.estimates

    @property
    def w(self) -> ParameterCovariance:
        """W, the covariance of θ̂.

        For fixed effects, a parameter on the boundary counts as known. For predictions it stays free, since the MSEs
        of a term's effects would otherwise collapse as its variance reaches zero.
        """
        return self.centre.w(self.options.information, not self.question.prediction, self.options.sampling)

    @property
    def root(self) -> np.ndarray:
        """(r, directions), with W = root root′."""
        return self.w.root

    @property
    def mse_components(self) -> MSEComponents:
        """Ψ, Γ and Λ of the linear functions."""

        def compute() -> MSEComponents:
            # The estimates may keep the result. Were it to hold them in turn, a deleted fit would stay in memory.
            centre = weakref.proxy(self.centre)
            psi_at = weakref.proxy(self.estimates)
            sampling = self.options.sampling
            return MSEComponents(centre, self.question, self.root, self.joint, sampling=sampling, psi_at=psi_at)

        return self.kept(("mse_components", self.options.information), compute)

    @cached_property
    def integrated(self) -> Integrated:
        """The distribution of the targets, averaged over the posterior of θ."""
        return Integrated(self.estimates, self.question, self.options, self.joint)


@dataclass(frozen=True)
class Estimator:
    """One choice of `variance=`.

    Attributes:
        variance: In the engine's units.
        description: A few words for a summary.
        fixed, predictions: The targets for which it exists.
        kenward_roger: Whether F tests take that method's scaling and denominator.
        degrees_of_freedom: Its own, in place of Satterthwaite's.
        sampling_error: Its own, given the variance, in place of that of `Request.mse_components`.
        mixture: Whether limits and p-values come from `Request.integrated`, in place of a t distribution.
    """

    variance: Callable[[Request], np.ndarray]
    fixed: bool = True
    predictions: bool = True
    kenward_roger: bool = False
    degrees_of_freedom: Callable[[Request], np.ndarray] | None = None
    sampling_error: Callable[[Request, np.ndarray], float] | None = None
    mixture: bool = False
    description: str = ""
