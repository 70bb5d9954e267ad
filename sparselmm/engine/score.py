"""The REML score and the average information, from the solved equations (Gilmour, Thompson and Cullis, 1995).

The model is y = Xα + Zu + e, with var(y) = Σ = ZGZ′ + R and r variance parameters θ. A term's part of G is K ⊗ G₀,
where K relates its levels and G₀ is (d, d). C is the matrix of Henderson's equations, τ̃ = (ũ, α̃) their solution, and Ψ
the covariance of its errors. `solution.py` defines Ψ₀, Φ, the blocks of A, and the length `size` of a vector.

With Σ_j = ∂Σ/∂θ_j and 𝒫 = Σ⁻¹ − Σ⁻¹X(X′Σ⁻¹X)⁻¹X′Σ⁻¹,

    deviance = log|R| + (the sum over the terms of d log|K|) + log|C| + y′𝒫y + a constant,
    ∂ deviance/∂θ_j = tr(𝒫Σ_j) − y′𝒫Σ_j𝒫y = `traces` − `quadratic_forms`, which is −2 times the score,
    average information = ½ y′𝒫Σ_j𝒫Σ_k𝒫y.

An `Evaluation` gives these parts, and `likelihood.py` puts them together.

For a parameter of G₀, Σ_j = Z (K ⊗ ∂G₀) Z′. So both halves are sums of ∂G₀ against a small matrix: the traces of the
blocks of K Z′𝒫Z, and the cross-products of s = Z′𝒫y with Ks.

Why that is right at a variance of zero: neither matrix holds G₀⁻¹. s is Z′R⁻¹ times the residuals. The traces come
from C⁻¹ through the root L of G₀, in which a zero eigenvalue stands as 1e-40 (see `Root`). That changes no digit of
Σ, but its tiny column of L keeps its own relative accuracy through the factor, and dividing by it gives the limit.
So the score says exactly whether the likelihood would rise inside the boundary.

Under ML the determinant and the traces are those with the fixed effects known, where Σ⁻¹ stands for 𝒫.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..design.model import RandomTerm
from ..design.rows import Rows
from ..linalg.dense.tiled import multiply
from ..runtime.lazy import cached_property
from .equations.factor import Cost, Equations
from .equations.projection import projection_from_inverse
from .few_equations import closed_form_cost, expected_in_closed_form, projection_by_products, suits_closed_form
from .kept_draws import KeptDraws
from .parameters import Parameters, Point
from .random_covariance import RandomCovariance
from .residuals.weighting import ResidualForm, ResidualSquares, Weighting
from .solution import Elimination, Solution

_OVERHEAD = 2e7  # the Python of one evaluation, as a `Cost`
_TINY = 150  # equations: all of Ψ then costs less than an evaluation's Python
_WORTH_A_LOOP = 400  # equations, from which two of their products cost more than a loop over the levels
_WORTH_EACH_STEP = 0.4  # evaluations for each parameter: the more there are, the more steps exact curvature saves


@dataclass(frozen=True)
class Engine:
    """One way to evaluate a model: a form of R, and equations for the sparse columns that it leaves.

    Attributes:
        equations: None if no sparse columns are left.
        terms: The random terms among those columns. Any other is part of `residual`.
    """

    parameters: Parameters
    residual: ResidualForm
    equations: Equations | None
    terms: tuple[RandomTerm, ...]
    reml: bool

    def at(self, point: Point, fixed: bool = True) -> Evaluation:
        """Factor and solve the equations. Raises `LinAlgError` where the covariance is not positive definite.

        If `fixed` is false, the fixed effects count as known.
        """
        weighting = self.residual.at(point)
        covariance = RandomCovariance(self.parameters, self.terms, point)
        elimination = Elimination.of(self.equations, weighting, covariance, fixed)
        return Evaluation(self, point, weighting, covariance, elimination, fixed)

    @property
    def sampled(self) -> bool:
        """Whether the equations are solved by iteration, so that traces are sampled and there is no determinant."""
        return self.equations is not None and self.equations.sampled

    @property
    def cost(self) -> Cost:
        """The predicted work of one evaluation, and of one further solve."""
        of_equations = self.equations.cost if self.equations else Cost(0.0, 0.0)
        return Cost(of_equations.evaluation + self.residual.cost + _OVERHEAD, of_equations.solve)


@dataclass(frozen=True)
class _Residuals:
    """What the score takes from the residuals e = y − Xα̃ − Zũ, for which 𝒫y = R⁻¹e.

    Attributes:
        s: U′𝒫y, (size, 1). Its rows for the random effects are Z′𝒫y.
        Ks: (K ⊗ I) s, on the random effects' rows.
        term_squares: For each term, the cross-products of Ks with s, (d, d).
        residual_squares: The quadratic forms in 𝒫y for the parameters of R.
    """

    s: np.ndarray
    Ks: np.ndarray
    term_squares: list[np.ndarray]
    residual_squares: ResidualSquares


@dataclass(frozen=True)
class _Working:
    """What one solve for each working variate Σ_j𝒫y gives.

    Attributes:
        average: The average information, (r, r).
        sensitivities: ∂τ̃/∂θ_j, (size, r).
    """

    average: np.ndarray
    sensitivities: np.ndarray


class Evaluation(Solution):
    """The solution at one θ, with the deviance's parts and their derivatives. Each is computed on first use.

    Attributes:
        kept_draws: What the latest simulation of the information has left for that of Λ.
    """

    kept_draws: KeptDraws | None = None

    def __init__(
        self,
        engine: Engine,
        point: Point,
        weighting: Weighting,
        covariance: RandomCovariance,
        elimination: Elimination,
        fixed: bool,
    ) -> None:
        super().__init__(engine.parameters, point, weighting, covariance, elimination, fixed)
        self.engine = engine

    @property
    def straight_moves(self) -> bool:
        """Whether the engine can evaluate Σ + ΔΣ for any `Move`, which is a straight-line change in G₀ and R.

        Such a matrix need not be Σ(θ) for any θ. So the engine cannot if only Σ(θ) has a sparse inverse.
        """
        return self.weighting.straight_moves and not any(term.varying for term in self.covariance)

    @cached_property
    def known_fixed(self) -> Evaluation:
        """The same point, with the fixed effects known."""
        elimination = self.elimination
        if self.sparse_size > self.covariance.size:  # Some fixed effects are sparse columns, and so in the factor.
            elimination = Elimination.of(self.engine.equations, self.weighting, self.covariance, False)
        return type(self)(self.engine, self.point, self.weighting, self.covariance, elimination, False)

    @property
    def projecting(self) -> Evaluation:
        """The evaluation whose determinant and traces the likelihood uses: under ML, `known_fixed`."""
        return self if self.engine.reml or not self.fixed else self.known_fixed

    @cached_property
    def logdet(self) -> float:
        """log|Σ| + log|X′Σ⁻¹X|, or log|Σ| with the fixed effects known."""
        sparse_logdet = self.factor.logdet if self.factor else 0.0
        return self.weighting.logdet + sparse_logdet + self.dense_logdet

    def monte_carlo_errors(self, basis: np.ndarray) -> np.ndarray:
        """The Monte Carlo errors of the deviance, and of the users' parameters as estimated along `basis`, (1 + r,).

        A direct solver has none.
        """
        return np.zeros(1 + self.parameters.size)

    @cached_property
    def _ZtP0X(self) -> np.ndarray:
        """Z′𝒫₀X = A_sd − A_ss Ψ₀ A_sd, (sparse, dense). X is the dense columns, and 𝒫₀ absorbs only the sparse ones."""
        gram = self.weighting.gram
        return gram.scale * (gram.cross - gram.sparse @ self.border)

    @cached_property
    def term_traces(self) -> list[np.ndarray]:
        """For each term, M[a, b] = tr(K Z_a′𝒫Z_b), (d, d), where Z_a holds the columns of its effect a.

        The factor gives these for 𝒫₀, and 𝒫 = 𝒫₀ − 𝒫₀X Φ X′𝒫₀.
        """
        if not self.covariance.terms or self.factor is None:
            return []
        traces_P0 = self.factor.traces()
        Phi = self.dense_inverse  # It is zero if X counts as known.
        if not Phi.any():
            return traces_P0
        K_ZtP0X = self.covariance.related(self._ZtP0X)
        ZtP0X_Phi = self._ZtP0X @ Phi
        traces = []
        for term, trace_P0 in zip(self.covariance, traces_P0, strict=True):
            correction = term.cross_products(K_ZtP0X[term.rows], ZtP0X_Phi[term.rows])
            traces.append(trace_P0 - correction)
        return traces

    def _rho_traces(self, number: int) -> np.ndarray:
        """tr(𝒫Σ_j) for the parameters ρ of one term's K, as the derivatives of log|C| + d log|K|.

        That is d ∂log|K| + tr(Ψ₀ ∂G⁻¹) − tr(Φ X′𝒫₀Z G_j Z′𝒫₀X). `number` is the term's place in `covariance.terms`.
        """
        term = self.covariance.terms[number]
        if term.varying is None or self.factor is None:
            return np.zeros(0)
        ZtP0X = self._ZtP0X[term.rows]
        Gj_ZtP0X = term.through_rho(term.related(ZtP0X))
        corrections = [np.vdot(product, ZtP0X @ self.dense_inverse) for product in Gj_ZtP0X]
        penalties = [self.factor.penalty_trace(number, slope) for slope in term.varying.slopes]
        return term.width * term.varying.logdet_slopes() + penalties - corrections

    def trace_PR(self) -> float:
        """tr(𝒫R) = rank(𝒫) − tr(𝒫ZGZ′), since tr(𝒫Σ) is the rank of 𝒫."""
        pairs = zip(self.term_traces, self.covariance, strict=True)
        return self.residual_df - sum(float(np.vdot(traces, term.matrix)) for traces, term in pairs)

    @cached_property
    def traces(self) -> np.ndarray:
        """tr(𝒫Σ_j) for each parameter, (r,): the design's half of the score."""
        traces = np.zeros(self.parameters.size)
        for number, (term, by_effect) in enumerate(zip(self.covariance, self.term_traces, strict=True)):
            traces[term.component.span] = term.contracted(by_effect, list(self._rho_traces(number)))
        traces[self.weighting.places] = self.weighting.traces(self)
        return traces

    @cached_property
    def _residuals(self) -> _Residuals:
        s, square = self.weighting.residual_products(self.to_residuals)
        Ks = self.covariance.related(s)
        term_squares = [term.cross_products(Ks[term.rows], s[term.rows]) for term in self.covariance]
        return _Residuals(s, Ks, term_squares, self.weighting.squares(self.to_residuals, square))

    @cached_property
    def quadratic_forms(self) -> np.ndarray:
        """y′𝒫Σ_j𝒫y for each parameter, (r,): the data's half of the score. For a parameter of G it is s′G_j s."""
        residuals = self._residuals
        forms = np.zeros(self.parameters.size)
        for term, squares in zip(self.covariance, residuals.term_squares, strict=True):
            Gj_s = term.through_rho(residuals.Ks[term.rows])
            of_rho = [float(np.vdot(product, residuals.s[term.rows])) for product in Gj_s]
            forms[term.component.span] = term.contracted(squares, of_rho)
        forms[self.weighting.places] = residuals.residual_squares.single
        return forms

    @cached_property
    def _working(self) -> _Working:
        """The average information and the sensitivities, from the working variates t_j = Σ_j𝒫y.

        For a parameter of G, t_j = U g_j with g_j = G_j s. For one of R, t_j = R_j𝒫y and g_j = 0. With b_j = U′R⁻¹t_j,

            t_j′𝒫t_k = t_j′R⁻¹t_k − b_j′Ψb_k        and        𝔣_j = g_j − Ψb_j.
        """
        residuals = self._residuals
        count = self.parameters.size
        of_R = self.weighting.places

        g = np.zeros((self.size, count))
        for term in self.covariance:
            g[term.rows, term.component.span] = term.by_parameter(residuals.Ks[term.rows])
        b = np.empty((self.size, count))
        of_G = [number for term in self.covariance for number in term.component.numbers]
        if of_G:
            b[:, of_G] = self.weighting.times(g[:, of_G])
        b[:, of_R] = self.weighting.first(self.to_residuals, residuals.s)[:, :, 0].T
        Psi_b = self.solve_roughly(b)

        products = g.T @ b  # t_j′R⁻¹t_k, so far only in the rows of G's parameters
        products[of_R] = products[:, of_R].T
        products[of_R[:, None], of_R] = residuals.residual_squares.double
        products -= b.T @ Psi_b
        g -= Psi_b  # in place, since it can be large
        return _Working(average=(products + products.T) / 4, sensitivities=g)

    @property
    def average(self) -> np.ndarray:
        """The average information, ½ y′𝒫Σ_j𝒫Σ_k𝒫y, (r, r)."""
        return self._working.average

    @property
    def sensitivities(self) -> np.ndarray:
        """𝔣_j = ∂τ̃/∂θ_j (6), one column a parameter."""
        return self._working.sensitivities

    @cached_property
    def _all_sensitivities(self) -> np.ndarray:
        """`sensitivities` over all the model's columns, an eliminated term's too."""
        assert self.weighting.eliminated is not None
        of_eliminated = self.weighting.eliminated.sensitivities(self.to_residuals, self.sensitivities)
        return self._with_eliminated(self.sensitivities, of_eliminated)

    def sensitivities_of(self, rows: Rows, moves: np.ndarray) -> np.ndarray:
        """The derivatives of any rows' estimates along the k directions of θ in the columns of `moves`, (rows, k)."""
        if self.holds(rows):
            return self.times(rows, self.sensitivities @ moves)
        return rows @ (self._all_sensitivities @ moves)

    @cached_property
    def projection(self) -> np.ndarray:
        """All of M = Z′𝒫Z = Z′𝒫₀Z − Z′𝒫₀X Φ X′𝒫₀Z, (random effects, random effects), where the equations are few."""
        M = projection_from_inverse(self.factor) if self.factor and self.size > _WORTH_A_LOOP else None
        if M is None:
            return projection_by_products(self)
        ZtP0X = self._ZtP0X[: len(M)]
        return multiply(ZtP0X @ self.dense_inverse, ZtP0X.T, add_to=M, scale=-1.0)

    @cached_property
    def closed_expected(self) -> np.ndarray | None:
        """The expected information ½ tr(𝒫Σ_j𝒫Σ_k) from all of Ψ; None if there is no accurate closed form."""
        if not self.sparse_size:
            return self.weighting.expected(self)
        if not suits_closed_form(self):
            return None
        M = self.projection if self.weighting.proportional else None
        return expected_in_closed_form(self, self.traces, M)

    def closed_form_is_cheaper(self, evaluations: float) -> bool:
        """Whether working with all of Ψ costs less than that many evaluations."""
        if not self.sparse_size:
            return True
        cost = self.engine.cost
        return not self.engine.sampled and closed_form_cost(self, cost) <= evaluations * cost.evaluation

    @property
    def has_cheap_expected(self) -> bool:
        """Whether `closed_expected` is cheap enough to have at every step."""
        if self.engine.residual.costly_expected or self.engine.sampled:
            return False
        return self.size <= _TINY or self.closed_form_is_cheaper(_WORTH_EACH_STEP * self.parameters.size)

    @property
    def expected(self) -> np.ndarray | None:
        """The expected information, where it is cheap."""
        return self.closed_expected if self.has_cheap_expected else None

    def curvature(self) -> np.ndarray:
        """½ (tr(𝒫Σ_jk) − y′𝒫Σ_jk𝒫y), (r, r): what the second derivatives of Σ(θ) add to the observed information.

        K counts as constant here. Where it has parameters, `information.py` takes differences of the score instead.
        """
        curvature = np.zeros((self.parameters.size, self.parameters.size))
        if self.parameters.linear:
            return curvature
        by_term = zip(self.covariance, self.projecting.term_traces, self._residuals.term_squares, strict=True)
        for term, traces, squares in by_term:
            span = term.component.span
            structure = term.component.structure
            curvature[span, span] = structure.curvature(self.point.theta[span], traces - squares, *structure.grid)
        of_R = self.weighting.places
        curvature[of_R[:, None], of_R] = self._residual_curvature()
        return curvature / 2

    def _residual_curvature(self) -> np.ndarray | float:
        return self.weighting.curvature(self.projecting, self.to_residuals)
