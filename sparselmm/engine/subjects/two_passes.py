"""Elimination subject by subject when the reduced system is large, as with the hospitals of a registry.

One random term is folded into the residual, so that a subject's rows have covariance V = ZG₀Z′ + σ²I. The reduced
system is Henderson's equations for all the other effects, whose columns, with y last, are U. Let V_j = ∂V/∂θ_j, and
whiten each subject by an S with SVS′ = I, so that Ũ = SU and Ṽ_j = SV_jS′. The engine needs these sums over subjects:

    A = Σ Ũ′Ũ,    A_j = Σ Ũ′Ṽ_jŨ,    A_jk = Σ Ũ′Ṽ_jṼ_kŨ.

The A_jk are many large matrices. The search wants only the numbers v′A_jk v, for the average information, where
v = (−τ̃, 1) makes Uv the residuals from the estimates τ̃. So a first pass sums only A, the A_j and the traces. Once the
equations are solved, a second pass brings v to each subject:

    v′A_jk v = Σ ẽ′Ṽ_jṼ_kẽ,    ẽ = SUv.

The standard errors do need the A_jk, which are then summed once, at the estimate.
"""

from __future__ import annotations

import numpy as np

from ...runtime.lazy import cached_property
from ...runtime.threads import on_threads
from ..parameters import Parameters, Point
from ..residuals.weighting import Inverse, ResidualSquares, Weighting
from .held_subjects import Leftover, Subjects
from .lanes import product
from .marginal import BySubject, Marginal
from .subject_batches import SubjectBatch
from .sums import Sums
from .whitened import Whitened


class InTwoPasses(BySubject):
    """`BySubject` for subjects in this process, whose R is σ²I, and whose V is homogeneous in its parameters."""

    costly_expected = True

    def __init__(self, parameters: Parameters, number: int | None, subjects: Subjects, leftover: Leftover) -> None:
        super().__init__(parameters, number, subjects, leftover)
        self.leftover_rows = self.reduced.gram(leftover.products)

    def at(self, point: Point) -> Weighting:
        if point.move is None and point.lift is None:
            return TwoPassMarginal(self, point)
        return Marginal(self, point)


class TwoPassMarginal(Marginal):
    """V at a value of θ, with no `move` or `lift` added for a finite difference.

    Multiplying V by c multiplies θ_j by c to the power p_j (`scale_powers`). So by Euler's theorem V = Σ w_j V_j, with
    w_j = p_j θ_j. Whatever is linear in V_j therefore follows, for the last parameter σ², from its values for V and for
    the other parameters. So the first pass leaves σ² out.
    """

    form: InTwoPasses

    @cached_property
    def _single_sums(self) -> Sums:
        """The sums for V, and for its derivatives but the last."""
        form = self.form
        units = np.eye(form.parameters.size)[self.places[:-1]]
        return form.sums(form.combinations(self.point, units), doubles=False)

    @cached_property
    def _to_parameters(self) -> np.ndarray:
        """The matrix that takes the values of `_single_sums` to those for each V_j, (parameters, parameters)."""
        w = (self.form.parameters.scale_powers * self.point.theta)[self.places]
        matrix = np.eye(len(w), k=1)
        matrix[-1] = np.append(1, -w[:-1]) / w[-1]
        return matrix

    def _first_pass(self) -> Sums:
        return self._single_sums

    @cached_property
    def _A_j(self) -> np.ndarray:
        """(parameters, slots). A slot holds one entry of a symmetric matrix; see `reduced_system.py`."""
        return self._to_parameters @ self._single_sums.products.T

    def first(self, vectors: np.ndarray, product: np.ndarray) -> np.ndarray:
        """A_j times `vectors`, (parameters, size, k). For one vector, the A_j themselves are not formed."""
        if vectors.shape[1] > 1:
            return super().first(vectors, product)
        by_sum = self.reduced.times_vector(self._single_sums.products, vectors[:, 0])
        return (self._to_parameters @ by_sum.T)[:, :, None]

    def traces(self, inverse: Inverse) -> np.ndarray:
        """tr(𝒫V_j) = Σ tr(Ṽ_j) − tr(ΨA_j), (parameters,). Ψ is the error covariance of the reduced system."""
        sums = self._single_sums
        return self._to_parameters @ (sums.traces[0] - self.reduced.trace_weights(inverse) @ sums.products)

    def mean_rates(self, traces: np.ndarray) -> np.ndarray:
        """ρ_j = tr(ΨA_j) / tr(ΨA), the relative change in V by each parameter as the reduced system feels it, (r,).

        It is zero for a parameter that is not V's. Along the direction that multiplies V by 1 + t, the rates add to 1.
        `traces` holds the score's tr(𝒫Σ_j), (r,), from which tr(ΨA_j) = Σ tr(Ṽ_j) − tr(𝒫Σ_j).
        """
        traces_Psi_Aj = self.traces_of_V()[0] - traces[self.places]
        w = self.form.parameters.scale_powers * self.point.theta
        trace_Psi_A = w[self.places] @ traces_Psi_Aj
        rates = np.zeros(self.form.parameters.size)
        if trace_Psi_A > 0:
            rates[self.places] = traces_Psi_Aj / trace_Psi_A
        return rates

    def traces_of_V(self) -> tuple[np.ndarray, np.ndarray]:
        """tr(Ṽ_j) and tr(Ṽ_jṼ_k), for the parameters of V."""
        traces = self._single_sums.traces
        return self._to_parameters @ traces[0], self._to_parameters @ traces @ self._to_parameters.T

    def squares(self, vector: np.ndarray, square: float) -> ResidualSquares:
        """The second pass: v′A_j v = Σ ẽ′Ṽ_jẽ and v′A_jk v = Σ ẽ′Ṽ_jṼ_kẽ. `vector` is v, (size, 1)."""
        form = self.form
        combinations = form.with_derivatives(self.point)

        def forms_of(batch: SubjectBatch) -> np.ndarray:
            whitened = Whitened.of(batch, combinations)
            e_tilde = product(whitened.S, batch.times(vector))
            V_tilde_e = product(whitened.V_tilde, e_tilde).reshape(len(whitened.V_tilde), -1)
            return V_tilde_e @ V_tilde_e.T

        forms = np.sum(on_threads(forms_of, form.subjects.batches, form.cost), axis=0)
        # The rows that hold no effect of a subject (see `Leftover`) have V = σ²I, so each Ṽ_j is rates[j] times I.
        variance = combinations.identity[0]
        rates = combinations.identity / variance
        forms += np.outer(rates, rates) * np.vdot(vector, form.leftover_rows @ vector) / variance
        return ResidualSquares(single=forms[0, 1:], double=forms[1:, 1:])
