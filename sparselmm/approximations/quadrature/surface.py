"""The log-likelihood at one value of (α, ψ, θ), with its score and its observed information, summed over all groups.

α holds the fixed effects, ψ the family's own parameters, such as a dispersion, and θ the r variance parameters. Each
inner group lies within one outer group. A group's d effects are u = Lv, with G = LL′, so that the whitened effects v
are N(0, I). v is called b for an inner group and a for an outer one. With φ the standard normal density,

    loglik = Σ_outer log ∫ φ(a) Π_inner [∫ φ(b) Π_rows f(y | η, ψ) db] da,    η = offset + x′α + z′u.

Let s be the score that y and u would have if both were observed. With E and Var over u given y (Louis, 1982),

    score = E(s),    information = E(−∂s) − Var(s).

s is linear in the *features*: the scores of α and ψ, and the sums of ½bb′ and of ½aa′ over the groups. `integrals.py`
finds their mean and variance by quadrature, and this module turns those into the derivatives by (α, ψ, θ).
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from ...design.rows import Gram
from ...engine.parameters import Parameters, Point
from ..approximation import NormalEquivalent, RowScores, raise_at_limit, with_known_response
from ..problem import Problem
from .groups import Grouping, Groups, Nesting
from .modes import small_inverses
from .sums import Place, Roots, SortedRows, Sums

_FLOOR = 1e-5  # of the variance with which the rows measure an effect: a smaller eigenvalue of G is raised to this


class _Covariance:
    """G of one grouping's d effects, and how θ changes it.

    The effects are whitened by L⁻¹, so G is first raised a little where it is nearly singular, as judged in the `units`
    of `Integrator`. The log-likelihood is corrected for that to first order, by −tr(lift ∂loglik/∂G).

    Attributes:
        root, root_inv: L and L⁻¹.
        lift: (d, d) what was added to G.
        count: n, the number of groups.
        changes: (r, d, d) S_j = L⁻¹ (∂G/∂θ_j) L⁻ᵀ.
    """

    def __init__(self, parameters: Parameters, grouping: Grouping, theta: np.ndarray, units: np.ndarray) -> None:
        self.components = [parameters.random[number] for number in grouping.terms]
        self.theta = theta
        self.count = grouping.count
        G = block_diag(np.zeros((0, 0)), *(component.matrix(Point(theta)) for component in self.components))
        values, vectors = np.linalg.eigh(G / np.outer(units, units))
        lengths = np.sqrt(np.maximum(values, _FLOOR))
        self.root = units[:, None] * vectors * lengths
        self.root_inv = (vectors / lengths).T / units
        self.lift = self.root @ self.root.T - G
        tangents = np.zeros((parameters.size, *G.shape))
        for component, block in zip(self.components, self._blocks(), strict=True):
            tangents[component.span, block, block] = component.tangents(theta)
        self.changes = self.root_inv @ tangents @ self.root_inv.T

    def _blocks(self) -> list[slice]:
        ends = np.cumsum([component.structure.size for component in self.components], dtype=int)
        return [slice(end - part.structure.size, end) for part, end in zip(self.components, ends, strict=True)]

    def by_feature(self) -> np.ndarray:
        """Each S_j as a row, (r, d²). One group adds tr(S_j ½vv′) − ½ tr(S_j) to the s of θ_j."""
        return self.changes.reshape(len(self.changes), -1)

    def derivatives(self, half_squares: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """From ½M, with M = Σ E(vv′) over the n groups: the correction for `lift`, the score and E(−∂s).

        ∂loglik/∂G = ½ L⁻ᵀ (M − nI) L⁻¹, so the score of θ_j is ½ tr(S_j (M − nI)), and

            E(−∂s_j/∂θ_k) = tr(S_j S_k (M − ½nI)) − tr(∂loglik/∂G ∂²G/∂θ_j∂θ_k).
        """
        identity = np.eye(len(self.root))
        M = 2 * half_squares.reshape(identity.shape)
        excess = (M - self.count * identity) / 2
        gradient_by_G = self.root_inv.T @ excess @ self.root_inv  # ∂ loglik / ∂G
        score = self.by_feature() @ excess.ravel()
        information = self.by_feature() @ (self.changes @ (M - self.count / 2 * identity)).reshape(len(score), -1).T
        for component, block in zip(self.components, self._blocks(), strict=True):
            structure = component.structure
            curvature = structure.curvature(self.theta[component.span], gradient_by_G[block, block], *structure.grid)
            information[component.span, component.span] -= curvature
        return -float(np.vdot(gradient_by_G, self.lift)), score, (information + information.T) / 2

    def scoring_information(self, variances: np.ndarray) -> np.ndarray:
        """½ Σ tr(S_j (I − V) S_k (I − V)): the expected information, were the rows normal with these V = Var(v)."""
        explained = np.eye(len(self.root)) - variances
        products = np.einsum("gab,gcd->abcd", explained, explained, optimize=len(explained) > 1000)
        return np.einsum("jda,abcd,kbc->jk", self.changes, products, self.changes) / 2


class Integrator(ABC):
    """What every evaluation of one problem shares. A subclass knows where the rows are.

    Attributes:
        constant: The part of the log-likelihood that depends on no parameter.
        units: For the inner and the outer effects, the standard errors with which a typical group's rows measure them.
    """

    def __init__(self, problem: Problem, nesting: Nesting, constant: float, information: np.ndarray) -> None:
        """`information` is Σ w z² for each inner and then each outer effect, with the rows' starting weights w."""
        self.problem = problem
        self.nesting = nesting
        self.constant = constant
        self.units = []
        groupings = (nesting.inner, nesting.outer)
        for grouping, total in zip(groupings, np.split(information, [nesting.inner.width]), strict=True):
            self.units.append(1 / np.sqrt(np.maximum(total / grouping.count, 1e-12)))

    def nodes(self, points: int) -> int:
        """The number of points at which each row is evaluated."""
        return int(points ** (self.nesting.inner.width + self.nesting.outer.width))

    def at(self, place: Place, points: int, tolerance: float) -> Surface:
        """`tolerance` is that of the modes. The integrals hardly depend on it."""
        parameters = self.problem.parameters
        inner = _Covariance(parameters, self.nesting.inner, place.theta, self.units[0])
        outer = _Covariance(parameters, self.nesting.outer, place.theta, self.units[1])
        sums = self.sums(place, (inner.root, outer.root), points, tolerance)
        place = Place(place.alpha, place.psi, place.theta, sums.b_modes, sums.a_modes)
        return Surface(self, place, points, (inner, outer), sums)

    @abstractmethod
    def sums(self, place: Place, roots: Roots, points: int, tolerance: float) -> Sums:
        """Over all the groups, in the order of `nesting`."""

    @abstractmethod
    def largest_move(self, alpha_step: np.ndarray, at_least: float) -> float:
        """The most that the step changes any row's Xα; or `at_least`, if that is more."""

    @abstractmethod
    def raise_at_limit(self, psi: np.ndarray) -> None:
        """Raises `SimplerFamily` if ψ has run to the end of its range."""

    @abstractmethod
    def row_scores(self, sums: Sums) -> RowScores | None:
        """In the model's order; None if the rows are not in this process."""


class InMemory(Integrator):
    """For rows that this process holds."""

    def __init__(self, problem: Problem, groups: Groups) -> None:
        self.rows = SortedRows.of(groups, problem.observed, problem.offset)
        weights = problem.model.weights
        assert weights is not None
        information = self.rows.information_of_effects(weights[groups.order])
        super().__init__(problem, groups.nesting, problem.observed.constant(), information)

    def sums(self, place: Place, roots: Roots, points: int, tolerance: float) -> Sums:
        return self.rows.sums(place, roots, points, tolerance)

    def largest_move(self, alpha_step: np.ndarray, at_least: float) -> float:
        return float(np.abs(self.rows.groups.X @ alpha_step).max(initial=at_least))

    def raise_at_limit(self, psi: np.ndarray) -> None:
        raise_at_limit(self.problem, psi)

    def row_scores(self, sums: Sums) -> RowScores:
        assert sums.rows is not None
        return RowScores(*map(self.rows.groups.unsorted, sums.rows))


class Surface:
    """The log-likelihood around one place. Its parameters are in the order (α, ψ, θ).

    Attributes:
        points: The number of quadrature points along each axis.
        score, information: Its gradient, (parameters,), and minus its Hessian, (parameters, parameters).
        mean_size: The number of parameters before θ.
    """

    def __init__(
        self,
        integrator: Integrator,
        place: Place,
        points: int,
        covariances: tuple[_Covariance, _Covariance],
        sums: Sums,
    ) -> None:
        self.place = place
        self.points = points
        self.mean_size = len(place.alpha) + len(place.psi)
        self.integrator = integrator
        self.roots: Roots = (covariances[0].root, covariances[1].root)
        self._covariances = covariances
        self._sums = sums
        self._moments = sums.moments

        inner, outer = covariances
        of_mean, of_b, of_a = np.split(sums.features, [self.mean_size, self.mean_size + inner.root.size])
        inner_correction, inner_score, inner_information = inner.derivatives(of_b)
        outer_correction, outer_score, outer_information = outer.derivatives(of_a)
        correction = inner_correction + outer_correction
        theta_score = inner_score + outer_score
        theta_information = inner_information + outer_information
        self.loglik = sums.loglik + correction + integrator.constant
        self.score = np.append(of_mean, theta_score)

        # From the features to the scores, (parameters, features).
        self._to_scores = block_diag(np.eye(self.mean_size), np.hstack([inner.by_feature(), outer.by_feature()]))
        complete_information = block_diag(sums.mean_information, theta_information)
        self.information = complete_information - self._to_scores @ sums.covariance @ self._to_scores.T

    def scoring_information(self) -> np.ndarray:
        """(r, r). A positive stand-in for the information about θ, for steps far from the maximum."""
        inner, outer = self._covariances
        return inner.scoring_information(self._moments.bb) + outer.scoring_information(self._moments.aa)

    def _on_unknowns(self, of_b: np.ndarray, of_a: np.ndarray, inverse: bool) -> np.ndarray:
        """L times whitened values, or with `inverse` L⁻ᵀ times them, as rows for the random effects."""
        nesting = self.integrator.nesting
        out = np.zeros((self.integrator.problem.model.random_width, of_b.shape[2]))
        for grouping, covariance, values in zip(
            (nesting.inner, nesting.outer), self._covariances, (of_b, of_a), strict=True
        ):
            out[grouping.columns] = (covariance.root_inv.T if inverse else covariance.root) @ values
        return out

    def effects(self, inverse: bool = False) -> np.ndarray:
        """û = E(u | y); or with `inverse`, G⁻¹û."""
        return self._on_unknowns(self._moments.b[:, :, None], self._moments.a[:, :, None], inverse)[:, 0]

    def effect_slopes(self, inverse: bool = False) -> np.ndarray:
        """∂û by each parameter, (q, parameters), which is Cov(u, s). With `inverse`, G⁻¹ times that."""
        return self._on_unknowns(self._moments.b_features, self._moments.a_features, inverse) @ self._to_scores.T

    def normal_equivalent(self) -> NormalEquivalent:
        """The A of a normal model with these conditional variances of u, and this observed information of α and ψ.

        A stands for [Z X]′R⁻¹[Z X], with further columns for ψ, so A_uu + G⁻¹ = Var(u | y)⁻¹. With γ = (α, ψ), its
        information H and J = ∂û/∂γ, the other blocks are A_uγ = −(A_uu + G⁻¹) J and A_γγ = H − J′A_uγ.
        """
        mean = slice(self.mean_size)
        A_sparse = self._information_of_effects()
        slopes = self.effect_slopes()[:, mean]
        cross, block = with_known_response(
            A_sparse, slopes, self.effect_slopes(True)[:, mean], self.information[mean, mean]
        )
        # A `Gram` holds the sparse columns of X with those of Z. They are the first `split` of γ.
        split = len(self.integrator.problem.model.basis.projection)
        if split:
            A_sparse = sp.bmat([[A_sparse, cross[:, :split]], [cross[:, :split].T, block[:split, :split]]], "csr")
        gram = Gram(A_sparse, np.vstack([cross[:, split:], block[:split, split:]]), block[split:, split:])
        return NormalEquivalent(gram, self.integrator.row_scores(self._sums), from_rows=False)

    def _information_of_effects(self) -> sp.csr_matrix:
        """A_uu = L⁻ᵀ (Q − I) L⁻¹, for the precision Q of normal whitened effects with the same moments.

        With the regression B = Cov(b, a) Var(a)⁻¹ and the variance D = Var(b) − B Cov(a, b) that it leaves, each inner
        group adds [I, −B]′ D⁻¹ [I, −B] to Q, and each outer group adds Var(a)⁻¹.
        """
        nesting = self.integrator.nesting
        moments = self._moments
        inner, outer = self._covariances
        aa_inv = small_inverses(moments.aa)
        B = moments.ba @ aa_inv[nesting.parent]
        D_inv = small_inverses(moments.bb - B @ moments.ba.transpose(0, 2, 1))
        Q_ba = -D_inv @ B
        Q_aa = aa_inv - np.add.reduceat(B.transpose(0, 2, 1) @ Q_ba, nesting.first_inner[:-1])

        size = self.integrator.problem.model.random_width
        b_columns = nesting.inner.columns
        a_columns = nesting.outer.columns
        A_bb = inner.root_inv.T @ (D_inv - np.eye(nesting.inner.width)) @ inner.root_inv
        A_aa = outer.root_inv.T @ (Q_aa - np.eye(nesting.outer.width)) @ outer.root_inv
        A_ba = inner.root_inv.T @ Q_ba @ outer.root_inv
        between = _scattered(A_ba, b_columns, a_columns[nesting.parent], size)
        within = _scattered(A_bb, b_columns, b_columns, size) + _scattered(A_aa, a_columns, a_columns, size)
        return sp.csr_matrix(within + between + between.T)


def _scattered(blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray, size: int) -> sp.csr_matrix:
    """The matrix that has blocks[g] at rows[g] and columns[g]."""
    row_numbers, column_numbers = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    return sp.csr_matrix((blocks.ravel(), (row_numbers.ravel(), column_numbers.ravel())), (size, size))
