"""The subjects' marginal covariance V = ZG₀Z′ + R, as the form of R that the reduced system sees.

`BySubject` holds the data, and `Marginal` is V at one point. Let U be the columns of the reduced system, with y last,
and let V_j and V_jk be the first and second derivatives of V by θ. Everything that `residuals/weighting.py` asks of R
comes from these sums of a pass over the subjects (`sums.py`):

    A = U′V⁻¹U,    A_j = U′V⁻¹V_jV⁻¹U,    A_jk = U′V⁻¹V_jV⁻¹V_kV⁻¹U,    log|V|,    tr(Ṽ_j),    tr(Ṽ_jṼ_k).

Here Ṽ_j = SV_jS′ for an S with SVS′ = I, so that tr(Ṽ_j) = tr(V⁻¹V_j). Each of the A is stored as a vector, with one
*slot* for each pair of columns that meet (`reduced_system.py`). The reduced system has the estimates τ̃, whose errors
have the covariance Ψ. `vector` is v = (−τ̃, 1), so that Uv holds the residuals, and 𝒫 is the REML projection.

`__init__.py` defines the reduced system, the artificial rows and the letters in shapes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ...design.rows import Rows
from ...runtime.lazy import cached_property
from ...runtime.threads import on_threads
from ...structures.base import Move
from ..parameters import Component, Parameters, Point
from ..residuals.weighting import Eliminated, Inverse, ResidualForm, ResidualSquares, Weighting, curved_pairs
from .held_subjects import Leftover, Subjects, span_of, width_of
from .lanes import product
from .subject_effects import Gains, LevelColumns, LevelErrors, rows_outside, within_levels
from .sums import Sums, pairs_of
from .whitened import Combinations, Whitened

_VANISHING_RESIDUAL = 1e-4  # of its starting value: below that, V's factor loses the digits that the score needs


def _components_of(parameters: Parameters, number: int | None) -> list[Component]:
    """The components of V: that of the eliminated term, if there is one, and then the residual's."""
    if number is None:
        return list(parameters.residual)
    return [parameters.random[number], *parameters.residual]


def places_of(parameters: Parameters, number: int | None) -> np.ndarray:
    """Where the parameters of V stand in θ, when the term with that number is eliminated."""
    components = _components_of(parameters, number)
    return np.array([place for component in components for place in component.numbers], np.intp)


def loses_digits(parameters: Parameters, theta: np.ndarray) -> bool:
    """Whether a residual variance is so small that V is nearly singular."""
    span = parameters.residual_span
    is_variance = parameters.variances[span]
    variances = theta[span][is_variance]
    starting_values = parameters.start[span][is_variance]
    return not np.all(variances > _VANISHING_RESIDUAL * starting_values)


class BySubject(ResidualForm):
    """R with the subjects' term folded in.

    Attributes:
        number: The number of the eliminated term. None if only the residual is by subject.
        span: That term's columns among all the model's.
        width: d, that term's effects for each level.
        components: The components of V.
        places: Where the parameters of V stand in θ.
        leftover: What the artificial rows leave over, for independent residuals. None under a residual structure.
    """

    def __init__(
        self, parameters: Parameters, number: int | None, subjects: Subjects, leftover: Leftover | None
    ) -> None:
        self.parameters = parameters
        self.number = number
        self.subjects = subjects
        self.leftover = leftover
        self.span = span_of(parameters.model, number)
        self.components = _components_of(parameters, number)
        self.places = places_of(parameters, number)
        self.reduced = subjects.reduced
        self.cost = subjects.work
        where = "in numba" if subjects.here else "on the workers"
        self.description = f"elimination level by level {where}"
        self.width = width_of(parameters.model, number)
        self._latest: tuple[bytes, Sums] | None = None

    def entries(self) -> sp.csr_matrix:
        return self.reduced.entries

    def is_accurate_at(self, theta: np.ndarray) -> bool:
        if not self.subjects.here:
            return True  # Subjects on workers have no other form. They are checked when the search has ended.
        return not loses_digits(self.parameters, theta)

    def at(self, point: Point) -> Weighting:
        return Marginal(self, point)

    @cached_property
    def layout(self) -> LevelColumns:
        return LevelColumns(self.subjects.batches)

    def combinations(self, point: Point, first: np.ndarray, second: np.ndarray | None = None) -> Combinations:
        """V at the point, and then m − 1 changes of it.

        Change i is Σ first[i, j] V_j + Σ second[i, j, k] V_jk. The arrays are (m − 1, r) and (m − 1, r, r).
        """
        parameters = self.parameters
        theta = point.theta
        move = point.move
        random = self._random_parts(point, first, second)

        # R is homogeneous in its parameters, so by Euler's theorem it is a combination of its own derivatives.
        weights_of_R = parameters.scale_powers * theta
        if move is not None:
            weights_of_R = weights_of_R + move.first
        first_weights = np.vstack([weights_of_R, first])

        second_of_R = None if move is None else move.second
        second_weights = None
        if second_of_R is not None or second is not None:
            second_weights = np.zeros((len(random), len(theta), len(theta)))
            if second_of_R is not None:
                second_weights[0] = second_of_R
            if second is not None:
                second_weights[1:] = second

        # Independent residuals add a multiple of I to each matrix: σ² to V, and the change in σ² to a change of V.
        identity = first_weights[:, parameters.residual_span].sum(1)
        if self.leftover is not None:
            identity[0] = parameters.independent_variance(point)
        return Combinations(random, first_weights, second_weights, identity, theta, parameters.residual)

    def _random_parts(self, point: Point, first: np.ndarray, second: np.ndarray | None) -> np.ndarray:
        """G₀ at the point, and then its changes as in `combinations`. Returns (m, d, d)."""
        parts = np.zeros((1 + len(first), self.width, self.width))
        if self.number is None:
            return parts
        theta = point.theta
        component = self.parameters.random[self.number]
        parts[0] = self.parameters.covariances(point)[self.number]
        parts[1:] = np.tensordot(first[:, component.span], component.tangents(theta), 1)
        if second is not None:
            for change, weights in zip(parts[1:], second, strict=True):
                change += component.change(theta, Move(np.zeros(len(theta)), weights))
        return parts

    def without_derivatives(self, point: Point) -> Combinations:
        """V at the point, and nothing else."""
        return self.combinations(point, np.zeros((0, self.parameters.size)))

    def with_derivatives(self, point: Point) -> Combinations:
        """V at the point, and then its derivative by each of its parameters."""
        return self.combinations(point, np.eye(self.parameters.size)[self.places])

    def sums(self, combinations: Combinations, doubles: bool = True) -> Sums:
        """One pass over the subjects."""
        sums = self.subjects.summed(combinations, doubles)
        if self.leftover is None:
            return sums

        # The rows that are left over have V = σ²I, so each Ṽ_j is a number times I. That number is rates[j].
        variance = combinations.identity[0]
        rates = combinations.identity / variance
        sums.logdet += self.leftover.rows * float(np.log(variance))
        sums.traces += self.leftover.rows * np.outer(rates, rates)
        j, k = pairs_of(len(sums.traces), doubles)
        pair_rates = rates[j] * rates[k]
        for pair in np.flatnonzero(pair_rates):
            sums.products[:, pair] += self.leftover.products * (pair_rates[pair] / variance)
        return sums

    def sums_at(self, theta: np.ndarray) -> Sums:
        """The sums with all the derivatives. The latest are kept, since errors need points near the search's last."""
        key = theta.tobytes()
        latest = self._latest  # read once, since another thread may replace it
        if latest is not None and latest[0] == key:
            return latest[1]
        sums = self.sums(self.with_derivatives(Point(theta)))
        self._latest = (key, sums)
        return sums

    def expands_to(self, point: Point) -> bool:
        """Whether A at this point can come from `Sums.moved`, which saves the costliest part of a pass."""
        is_first_order = point.move is None or point.move.second is None
        return is_first_order and point.lift is None

    def sums_without_derivatives(self, point: Point) -> Sums:
        """A and log|V| at the point."""
        if not self.expands_to(point):
            return self.sums(self.without_derivatives(point))
        delta = np.zeros(len(self.places)) if point.move is None else point.move.first[self.places]
        return self.sums_at(point.theta).moved(delta)


class Marginal(Weighting):
    """V at one point. `Weighting` gives the formulas of its methods, in which V takes the place of R."""

    eliminated: _SubjectEffects | None

    def __init__(self, form: BySubject, point: Point) -> None:
        self.form = form
        self.point = point
        self.reduced = form.reduced
        self.places = form.places
        self._at_theta = point.move is None and point.lift is None
        self.eliminated = None if form.number is None else _SubjectEffects(form, point)
        sums = self._first_pass()
        self.logdet = sums.logdet
        self.gram = self.reduced.gram(sums.products[:, 0])

    def _first_pass(self) -> Sums:
        """At a θ itself, the first pass takes the derivatives too. At a point moved from θ, they are seldom wanted."""
        if not self.form.subjects.here or self._at_theta:
            return self.sums
        return self.form.sums_without_derivatives(self.point)

    @cached_property
    def sums(self) -> Sums:
        """The sums with all the derivatives."""
        if self._at_theta:
            return self.form.sums_at(self.point.theta)
        return self.form.sums(self.form.with_derivatives(self.point))

    @cached_property
    def _A_j(self) -> np.ndarray:
        """A_j for each parameter of V, (parameters, slots)."""
        return np.ascontiguousarray(self.sums.products[:, 1 : 1 + len(self.places)].T)

    def _contracted(self, slot_weights: np.ndarray) -> np.ndarray:
        """out[j, k] = slot_weights @ A_jk, (m, m). Index 0 stands for V itself, so row 0 holds A and the A_k."""
        out = np.empty(self.sums.traces.shape)
        j, k = pairs_of(len(out))
        by_pair = slot_weights @ self.sums.products
        out[j, k] = by_pair
        out[k, j] = by_pair
        return out

    def _second_derivative_sums(self, second: np.ndarray) -> Sums:
        """A new pass, whose change i of V is Σ second[i, j, k] V_jk."""
        first = np.zeros(second.shape[:2])
        return self.form.sums(self.form.combinations(self.point, first, second), doubles=False)

    @cached_property
    def _curved_pairs(self) -> list[tuple[int, int]]:
        return curved_pairs(self.form.components)

    def sums_of_squares(self) -> np.ndarray:
        leftover = self.form.leftover
        if leftover is None:
            return super().sums_of_squares()
        return leftover.squares / self.form.parameters.independent_variance(self.point)

    def first(self, vectors: np.ndarray, product: np.ndarray) -> np.ndarray:
        return self.reduced.times(self._A_j, vectors)

    def second(self, vectors: np.ndarray, product: np.ndarray, weights: np.ndarray) -> np.ndarray:
        j, k = pairs_of(1 + len(weights))
        padded = np.pad(weights, (1, 0))  # A and the A_k have no weight
        pair_weights = padded[j, k] * np.where(j == k, 1, 2)
        matrix = self.sums.products @ pair_weights
        return self.reduced.times(matrix[None], vectors)[0]

    def moved(self, vectors: np.ndarray, product: np.ndarray, move: Move) -> np.ndarray:
        matrix = move.first[self.places] @ self._A_j
        if move.second is not None and self._curved_pairs:
            matrix = matrix + self._second_derivative_sums(move.second[None]).products[:, 1]
        return self.reduced.times(matrix[None], vectors)[0]

    def squares(self, vector: np.ndarray, square: float) -> ResidualSquares:
        forms = self._contracted(self.reduced.quadratic_weights(vector))
        return ResidualSquares(single=forms[0, 1:], double=forms[1:, 1:])

    def traces(self, inverse: Inverse) -> np.ndarray:
        traces_Psi_A = self.reduced.trace_weights(inverse) @ self.sums.products[:, 1 : 1 + len(self.places)]
        return self.sums.traces[0, 1:] - traces_Psi_A

    def curvature(self, inverse: Inverse, vector: np.ndarray) -> np.ndarray | float:
        """tr(V⁻¹V_jk) − tr(ΨC) − v′Cv, where C = U′V⁻¹V_jkV⁻¹U comes from a new pass."""
        if not self._curved_pairs:
            return 0.0
        size = self.form.parameters.size
        j, k = np.transpose(self._curved_pairs)
        one_pair_each = np.zeros((len(j), size, size))
        one_pair_each[np.arange(len(j)), j, k] = 1
        sums = self._second_derivative_sums(one_pair_each)
        slot_weights = self.reduced.trace_weights(inverse) + self.reduced.quadratic_weights(vector)
        by_pair = (sums.traces[0] - slot_weights @ sums.products)[1:]
        out = np.zeros((size, size))
        out[j, k] = by_pair
        out[k, j] = by_pair
        return out[np.ix_(self.places, self.places)]

    def double_traces(self, inverse: Inverse) -> np.ndarray:
        """tr(ΨA_jk), (m, m), where index 0 stands for V itself."""
        return self._contracted(self.reduced.trace_weights(inverse))

    def expected(self, inverse: Inverse) -> np.ndarray:
        """½ tr(𝒫V_j𝒫V_k), where tr(𝒫V_j𝒫V_k) = tr(Ṽ_jṼ_k) − 2 tr(ΨA_jk) + tr(A_jΨA_kΨ)."""
        count = len(self.places)
        Psi = inverse.whole_inverse
        A_Psi = self.first(Psi, Psi)  # (parameters, columns, columns)
        traces = (self.sums.traces - 2 * self.double_traces(inverse))[1:, 1:]
        traces += A_Psi.reshape(count, -1) @ A_Psi.transpose(0, 2, 1).reshape(count, -1).T
        return (traces + traces.T) / 4


class _SubjectEffects(Eliminated):
    """The eliminated term's effects at one point. The symbols are those of `subject_effects.py`."""

    def __init__(self, form: BySubject, point: Point) -> None:
        self.form = form
        self.point = point
        self.span = form.span
        self._level_count = (form.span.stop - form.span.start) // form.width

    def _over_batches(self, visit: Callable[[Whitened], None], combinations: Combinations) -> None:
        on_threads(lambda batch: visit(Whitened.of(batch, combinations)), self.form.subjects.batches, self.form.cost)

    @cached_property
    def _gains(self) -> Gains:
        combinations = self.form.without_derivatives(self.point)
        gains = Gains(self.form.layout, combinations.random[0], self.form.subjects.batches[0].dense_width)
        self._over_batches(gains.fill, combinations)
        return gains

    def effects(self, vector: np.ndarray) -> np.ndarray:
        """ũ = G₀Z′V⁻¹e, for the residuals e = Uv. Returns (levels × d, 1)."""
        combinations = self.form.without_derivatives(self.point)
        G0 = combinations.random[0]
        by_level = np.empty((self._level_count, len(G0)))

        def fill_batch(whitened: Whitened) -> None:
            batch = whitened.batch
            Z_tilde = product(whitened.S, batch.z)
            e_tilde = product(whitened.S, batch.times(vector))
            ZtVe = product(Z_tilde, e_tilde, transpose_left=True)[:, 0]
            by_level[batch.levels] = (G0 @ ZtVe).T

        self._over_batches(fill_batch, combinations)
        return by_level.reshape(-1, 1)

    def variances(self, rows: Rows, psi: np.ndarray) -> np.ndarray:
        form = self.form
        combinations = form.without_derivatives(self.point)
        G0 = combinations.random[0]
        outside = rows_outside(rows, self.span, len(G0))
        if outside is None:
            return self._gains.variances(rows, self.span, psi)
        variances = np.zeros(len(rows))
        if len(outside) < len(rows):
            errors = LevelErrors(self._level_count, G0, psi)
            self._over_batches(errors.fill, combinations)
            variances = within_levels(rows, self.span, errors.blocks)
        if len(outside):
            no_gains = Gains(form.layout, G0, rows.dense.shape[1])  # these rows read none, so none are filled in
            variances[outside] = no_gains.variances(rows[outside], self.span, psi)
        return variances

    def sensitivities(self, vector: np.ndarray, of_unknowns: np.ndarray) -> np.ndarray:
        """∂ũ/∂θ_j = G_j Z′V⁻¹e − G₀ Z′V⁻¹V_jV⁻¹e − G₀ Z′V⁻¹U𝔣_j. Returns (levels × d, r).

        The residuals are e = Uv, and G_j is ∂G₀/∂θ_j. The columns of `of_unknowns` are 𝔣_j = ∂τ̃/∂θ_j.
        """
        form = self.form
        combinations = form.with_derivatives(self.point)
        G0 = combinations.random[0]
        G_j = combinations.random[1:]
        by_level = np.empty((self._level_count, len(G0), of_unknowns.shape[1]))

        def fill_batch(whitened: Whitened) -> None:
            batch = whitened.batch
            Z_tilde = product(whitened.S, batch.z)
            e_tilde = product(whitened.S, batch.times(vector))
            Uf_tilde = product(whitened.S, batch.times(of_unknowns))
            ZtVUf = product(Z_tilde, Uf_tilde, transpose_left=True)  # (d, r, L)
            # Z′V⁻¹V_jV⁻¹e, (m, d, L). The first has V_0 = V, and so it is Z′V⁻¹e.
            ZtVe = product(Z_tilde, product(whitened.V_tilde, e_tilde), transpose_left=True)[:, :, 0]
            changes = -G0 @ ZtVUf.transpose(1, 0, 2)  # (r, d, L)
            changes[form.places] += G_j @ ZtVe[0] - G0 @ ZtVe[1:]
            by_level[batch.levels] = changes.T

        self._over_batches(fill_batch, combinations)
        return by_level.reshape(-1, of_unknowns.shape[1])
