"""The components Ψ, Γ and Λ of the mean squared error of linear functions Lτ of the fixed and random effects.

    Ψ = F⁻¹                     the error variance if θ were known (paper, equation 28; Φ in equation 5)
    Γ = Σ_jk W_jk 𝔣_j 𝔣_k′      what estimating θ adds, given the observed outcome (equations 9 and 32)
    Λ = Σ_jk W_jk 𝔠_j 𝒫 𝔠_k′    the mean of Γ when data are missing completely at random (equations 8 and 29)

F = [Z X]′R⁻¹[Z X] + diag(G⁻¹, 0) is the matrix of Henderson's equations (27), and τ̃ is their solution. W, (r, r), is
the covariance of the r estimates θ̂. With a subscript j on G or Σ for its derivative by θ_j,

    Φ = (X′Σ⁻¹X)⁻¹,    𝒫 = Σ⁻¹ − Σ⁻¹XΦX′Σ⁻¹,    𝔠_j = (GZ′𝒫Σ_j − G_j Z′; ΦX′Σ⁻¹Σ_j),    𝔣_j = ∂τ̃/∂θ_j = −𝔠_j 𝒫 y.

𝔠_j is (effects, N), with the rows for u stacked on those for α. The estimators in `estimators/` add the components up,
and `routes/` computes Ψ and Λ. Fixed effects are the special case in which L gives no weight to a random effect.
"""

from __future__ import annotations

import numpy as np

from ..engine.sampling import Sampling
from ..runtime.lazy import cached_property
from ..structures.base import Move
from .estimates import Estimates
from .question import Question
from .routes.cheapest import route_for

_NO_SLOPE = 1e-60  # the squared slopes of a Ψ that is only the stand-in for a variance of zero lie below this


class MSEComponents:
    """LΨL′, LΓL′ and LΛL′, in the engine's units. With `joint` they are (rows, rows), and otherwise diagonals (rows,).

    Attributes:
        estimates: The point at which derivatives are taken.
        question: L, with one row for each target.
        unobserved: What the data say nothing about, such as a new level's variance. Its share is added to each
            component. None if the targets have no such part.
        root: (r, directions), with `root @ root.T` = W. `sensitivities` and `slopes` are taken along its columns. The
            route may have rotated it, so it need not be the root that was passed in.
        psi_at: The point at which Ψ itself is taken. It is `estimates`, unless those have been moved away from a
            boundary to take derivatives (`inside.py`); then it is θ̂.

    With `fixed` false, the fixed effects count as known.
    """

    def __init__(
        self,
        estimates: Estimates,
        question: Question,
        root: np.ndarray,
        joint: bool,
        fixed: bool = True,
        sampling: Sampling | None = None,
        psi_at: Estimates | None = None,
    ) -> None:
        self.estimates = estimates
        self.question = question
        self.joint = joint
        self.unobserved = question.unobserved
        self._fixed = fixed
        self._sampling = sampling or Sampling()
        self._route = route_for(estimates, question.rows, root, joint, fixed, self._sampling)
        self.psi_at = psi_at or estimates
        self.root = self._route.root

    def _diagonal(self, values: np.ndarray) -> np.ndarray:
        return values.diagonal(axis1=-2, axis2=-1) if self.joint else values

    @cached_property
    def psi(self) -> np.ndarray:
        """LΨL′ (equation 28, or 5 for fixed effects), plus the unobserved variance."""
        route = self._route
        if self.psi_at is not self.estimates:
            no_directions = self.root[:, :0]
            route = route_for(self.psi_at, self.question.rows, no_directions, self.joint, self._fixed, self._sampling)
        of_unobserved = self.unobserved.value if self.unobserved else 0
        return route.psi + of_unobserved

    @cached_property
    def sensitivities(self) -> np.ndarray:
        """L𝔣 (equations 6 and 29): the derivatives of the estimates along the columns of `root`, (rows, directions)."""
        solution = self.estimates.solution if self._fixed else self.estimates.solution.known_fixed
        f = solution.sensitivities_of(self.question.rows, self.root)
        if self.unobserved:
            return f + self.unobserved.sensitivities(self.root)
        return f

    @property
    def gamma(self) -> np.ndarray:
        """LΓL′ = f f′, where f is `sensitivities` (equations 9 and 32)."""
        f = self.sensitivities
        return f @ f.T if self.joint else np.einsum("ij,ij->i", f, f)

    @cached_property
    def lambda_(self) -> np.ndarray:
        """LΛL′ (equations 8 and 29)."""
        of_unobserved = self.unobserved.lambda_(self.root) if self.unobserved else 0
        return self._route.lambda_ + of_unobserved

    def along(self, move: Move) -> np.ndarray:
        """The derivative of `psi` along a change in G and R. It gives the biases b₁ and b₂ of equations 16 and 30."""
        of_unobserved = self.unobserved.along(move) if self.unobserved else 0
        return self._route.along(move) + of_unobserved

    @cached_property
    def slopes(self) -> np.ndarray:
        """The derivatives of `psi` along the columns of `root`, (directions, rows) or (directions, rows, rows)."""
        if self.unobserved is None or not self.root.size:
            return self._route.slopes
        return self._route.slopes + np.array([self.unobserved.along(Move(move)) for move in self.root.T])

    def satterthwaite(self) -> np.ndarray:
        """Degrees of freedom 2v² / g′Wg, (rows,), where v is a row's `psi` and g = ∂v/∂θ (paper, section 2.3)."""
        psi = self._diagonal(self.psi)
        slopes = self._diagonal(self.slopes)
        psi_variance = np.einsum("ij,ij->j", slopes, slopes)
        return np.divide(2 * psi**2, psi_variance, out=np.full(len(psi), np.inf), where=psi_variance > _NO_SLOPE)

    def psi_error(self) -> np.ndarray | None:
        """Each row's Monte Carlo standard error of Ψ; None if the engine gives it exactly."""
        return self._route.psi_error()

    def sampling_error(self, variance: np.ndarray, w_error: float) -> float:
        """A bound on the relative Monte Carlo error of every row's `variance`, which was made from these components.

        What an estimator adds to Ψ is proportional to W, and so shares W's relative error, `w_error`. W and Λ
        come from the same draws, so their errors are not independent, and their bounds are added.
        """
        variance = self._diagonal(variance)
        psi = self._diagonal(self.psi)
        from_w = w_error * (variance - psi)
        from_lambda = np.where(variance != psi, self._route.lambda_error(), 0.0)
        errors = from_w + from_lambda
        from_psi = self.psi_error()
        if from_psi is not None:
            errors = np.hypot(errors, from_psi)
        relative_errors = np.divide(errors, variance, out=np.zeros(len(psi)), where=variance > 0)
        return float(relative_errors.max(initial=0.0))
