"""One sweep: Henderson's equations for the pseudo-data, and what they say about each row and each parameter.

Each row's log-likelihood ℓ(η) is replaced by bη − ½wη², its pseudo-data, where b is `shift` and w is `precision`. That
makes a normal *working model*. With U = [Z X], the effects τ = (u, α) and η = offset + Uτ, a sweep solves

    (U′ diag(w) U + diag(G⁻¹, 0)) τ̂ = U′(b − w offset),        G = var(u).

Ψ is the inverse of that matrix, and the rows' variances v are the diagonal of UΨU′. The lower-case ψ is unrelated: it
holds the family's own m parameters, such as a dispersion or thresholds. θ holds the r parameters of G.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..engine.likelihood import Likelihood
from ..runtime.lazy import cached_property
from .problem import Problem
from .pseudo_data import PseudoData, Update


class Sweep:
    """The working model at one θ.

    Under ML the coefficients are parameters: they are solved for, but count as known in the variances and in the
    determinant. Under REML they are integrated out with the random effects.

    Under Laplace's method the equations are solved with each row's `skew`, ½ v ∂³ℓ/∂η³, added to b. That puts the
    determinant's share into the estimates of α. The modes lie Δ = Ψ U′ skew short of that solution, and `effects` has
    Δ taken off. Under ML, the Ψ in Δ and in v is that of u alone.

    Attributes:
        working: The normal likelihood of the pseudo-data.
        evaluation: Its solution. `evaluation.projecting` is the same, but with α known under ML.
        effects: (columns of U,) τ̂.
        mean: (N,) Each row's η̂, on the scale of the link.
    """

    def __init__(self, problem: Problem, pseudo_data: PseudoData, theta: np.ndarray, pull: np.ndarray | None) -> None:
        """`pull` is the gradient in the dense α of a linear term that is added to the log-likelihood."""
        self.problem = problem
        self.pseudo_data = pseudo_data
        outcome = (pseudo_data.shift + pseudo_data.skew) / pseudo_data.precision - problem.offset
        self.working = problem.working.reweighted(pseudo_data.precision, outcome)
        if pull is not None:
            self.working = _pulled(self.working, pull)
        self.evaluation = self.working.at(theta)
        self.effects = -self.evaluation.to_residuals[:-1, 0]  # `to_residuals` is the column (−τ̂, 1).
        self._beyond_mode = None
        if pseudo_data.skew.any():
            self._beyond_mode = self.evaluation.projecting.solve(self._sides(pseudo_data.skew[:, None]))[:-1, 0]
            self.effects = self.effects - self._beyond_mode
        self.mean = problem.linear_predictor(self.effects)

    def _sides(self, columns: np.ndarray) -> np.ndarray:
        """Right sides for the equations: U′ times `columns`, (N, k), with a zero row added for the outcome."""
        sides = self.problem.design.transposed_times(columns)
        return np.vstack([sides, np.zeros((1, columns.shape[1]))])

    @cached_property
    def variance(self) -> np.ndarray:
        """(N,) v, the variance of each row's η, from the selected inverse."""
        solution = self.evaluation.projecting
        rows = self.working.model.held_rows()
        variance = solution.dense_variances(rows) if solution.fixed else np.zeros(len(rows))
        if solution.factor is not None:
            pairs = self.working.row_pairs
            variance += pairs.quadratic_forms(solution.on_pattern(pairs.pattern))
        return np.maximum(variance, 0)

    @cached_property
    def Ginv_u(self) -> np.ndarray:
        """(q,) G⁻¹û. It equals Z′(b − wη̂), so G may be singular."""
        scores = self.problem.design.sparse.T @ self.pseudo_data.score_at(self.mean)
        return scores[: self.problem.model.random_width]

    def deviance(self, update: Update) -> float:
        """log|C| + û′G⁻¹û − 2 `update.log_terms`, as in `pseudo_data`, without the family's constant.

        Under ML, |C| = |I + G Z′ diag(w) Z|. REML adds the determinant of the information about α, and a constant.
        """
        u_Ginv_u = self.Ginv_u @ self.effects[: len(self.Ginv_u)]
        return float(self.evaluation.projecting.logdet + u_Ginv_u - 2 * update.log_terms + self.problem.reml_constant)

    @cached_property
    def gradient(self) -> np.ndarray:
        """(r,) Of the deviance in θ. At the fixed point of expectation propagation it is the working model's.

        Under Laplace's method the working model has −(s + c)′G_j(s + c), with s = G⁻¹û and c = G⁻¹Δ. The deviance has
        −s′G_js for the modes and −2c′G_js for the change of the weights. So c′G_jc is added back; G_j = ∂G/∂θ_j.
        """
        if not self.problem.parameters.size or self.evaluation.engine.sampled:  # nothing is then searched for
            return np.zeros(self.problem.parameters.size)
        gradient = self.working.gradient(self.evaluation)
        if self._beyond_mode is not None:
            scores = self.pseudo_data.skew - self.pseudo_data.precision * self._rows_beyond_mode
            c = (self.problem.design.sparse.T @ scores)[:, None]
            for term in self.evaluation.covariance:
                of_term = c[term.rows]
                gradient[term.component.span] += of_term[:, 0] @ term.by_parameter(term.related(of_term))
        return gradient

    @cached_property
    def _rows_beyond_mode(self) -> np.ndarray:
        """UΔ."""
        assert self._beyond_mode is not None
        return self.problem.design @ self._beyond_mode

    def score_change(self, new: PseudoData) -> np.ndarray:
        """(N,) What new pseudo-data would add to each row's score."""
        old = self.pseudo_data
        return new.score_at(self.mean) - old.score_at(self.mean) + new.skew - old.skew

    def about_psi(self, update: Update, new: PseudoData) -> tuple[np.ndarray, np.ndarray]:
        """The score and the information of ψ, once τ has followed the `new` pseudo-data and been eliminated.

        The rows' scores for ψ fall by `cross` for each unit that η lies beyond the point at which they were taken.
        Under Laplace's method η includes UΔ, because ψ moves the modes, and through them the weights.

        With `cross` = −∂²ℓ/∂η∂ψ, (N, m), and with α solved for in Ψ even under ML,

            score       = Σ_rows ∂ℓ/∂ψ − cross′(η − point) − cross′ UΨU′ score_change,        (m,)
            information = psi_information − cross′ UΨU′ cross,                                (m, m).
        """
        cross = update.rows.cross
        sides = self._sides(np.column_stack([cross, self.score_change(new)]))
        products = sides[:, :-1].T @ self.evaluation.solve(sides)
        beyond = self.mean - update.point
        if self._beyond_mode is not None:
            beyond += self._rows_beyond_mode
        score = update.rows.psi_score.sum(0) - beyond @ cross - products[:, -1]
        return score, update.psi_information - products[:, :-1]


def _pulled(working: Likelihood, pull: np.ndarray) -> Likelihood:
    """The working model with `pull` added to the right side of the dense columns' equations."""
    gram = working.gram
    dense = gram.dense.copy()
    dense[:-1, -1] += pull
    dense[-1, :-1] += pull
    return working.with_data(None, replace(gram, dense=dense))
