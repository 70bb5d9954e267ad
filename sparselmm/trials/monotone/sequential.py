"""Repeated measures with monotone dropout, in closed form: a sequential regression (Tang 2025, equation 22).

Each visit's outcome is regressed on the covariates and the earlier outcomes, among the subjects who have that visit:

    y_ij = x_i′ α_j + Σ_{k<j} β_jk y_ik + e_ij,  where the innovation e_ij is N(0, σ_j²).

Here i is a subject, j and k are visits, and β is the strictly lower triangular matrix of the slopes β_jk. The
restricted likelihood of the unstructured model splits into these regressions, so nothing is iterated. Every array may
have leading axes, for many trials at once.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Regression:
    """One visit's regression. X and Y are the covariates and earlier outcomes of the subjects who have the visit."""

    coefficients: np.ndarray  # (columns,) α_j, of the covariates
    slopes: np.ndarray  # (earlier visits,) β_j, of the earlier outcomes
    sum_of_squares: np.ndarray  # of the residuals
    df: np.ndarray  # subjects less covariates: REML's divisor, which does not count the slopes
    covariate_inverse: np.ndarray  # (X'X)⁻¹
    history_coefficients: np.ndarray  # (X'X)⁻¹ X'Y
    history_inverse: np.ndarray  # (Y'Y)⁻¹, once X is regressed out of Y

    @property
    def unbiased_variance(self) -> np.ndarray:
        """The least-squares estimate of σ_j², which is also its posterior mean under the prior density σ_j⁻⁴."""
        return self.sum_of_squares / (self.df - self.slopes.shape[-1])


@dataclass(frozen=True)
class SequentialFit:
    """The REML fit of all visits.

    Attributes:
        covariates: (subjects, columns) X.
        outcomes: (subjects, visits) NaN after dropout.
        regressions: One for each visit.
        carry: (visits, visits) M = (I − β)⁻¹. Row j says how much of each visit's innovation reaches visit j.
    """

    covariates: np.ndarray
    outcomes: np.ndarray
    regressions: tuple[Regression, ...]
    carry: np.ndarray

    def effects(self, column: int) -> np.ndarray:
        """The total effect of one covariate at each visit: δ = M α, where α holds its coefficient at each visit."""
        direct_effects = np.stack([regression.coefficients[..., column] for regression in self.regressions], axis=-1)
        return _matvec(self.carry, direct_effects)


def fit_sequential(covariates: np.ndarray, outcomes: np.ndarray) -> SequentialFit:
    """Fit `outcomes` (subjects by visits, NaN after dropout) on `covariates` (subjects by columns, with an intercept).

    Every subject must have the first visit, and every regression must have full rank.
    """
    visits = outcomes.shape[-1]
    regressions = tuple(_regress(covariates, outcomes[..., : visit + 1]) for visit in range(visits))
    carry = np.zeros((*outcomes.shape[:-2], visits, visits)) + np.eye(visits)
    for visit, regression in enumerate(regressions):  # M = I + β M, one row at a time.
        carry[..., visit, :] += _matvec(_transposed(carry[..., :visit, :]), regression.slopes)
    return SequentialFit(covariates, outcomes, regressions, carry)


def imputation_variance(fit: SequentialFit, column: int) -> tuple[np.ndarray, np.ndarray]:
    """Rubin's variance of `fit.effects(column)` after infinitely many imputations, and Barnard and Rubin's df.

    Each completed visit is analysed by least squares on the covariates X. Let Ŷ be the outcomes with each missing one
    at the mean of its imputations, H the hat matrix of X, and ν the subjects less the covariates. With a_k and b_k
    from `_innovation_moments`, at visit j

        between = Σ_k M_jk² a_k
        within  = (X′X)⁻¹[column, column] (‖(I − H) Ŷ_j‖² + Σ_k M_jk² b_k) / ν
        total   = within + between
        df      = ν (ν + 1) / (ν + 3) · within / total.

    Both results have one value for each visit.
    """
    X = fit.covariates
    first_visit = fit.regressions[0]  # Every subject has this visit, so its X is the whole of X.
    XtX_inv = first_visit.covariate_inverse
    weights = X @ XtX_inv  # (subjects, columns) of each subject in each least-squares coefficient
    Y_hat = _expected_outcomes(fit)
    on_estimate, on_residuals = _innovation_moments(fit, Y_hat, weights, column)

    complete_df = first_visit.df[..., None]
    residuals = Y_hat - X @ (_transposed(weights) @ Y_hat)
    sum_of_squares = (residuals**2).sum(axis=-2) + _matvec(fit.carry**2, on_residuals)
    within = XtX_inv[..., column, column, None] * sum_of_squares / complete_df
    between = _matvec(fit.carry**2, on_estimate)
    total = within + between
    df = complete_df * (complete_df + 1) / (complete_df + 3) * within / total
    return total, df


def _innovation_moments(
    fit: SequentialFit, Y_hat: np.ndarray, weights: np.ndarray, column: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each visit k, a_k = E (w′ε_k)² and b_k = E ‖(I − H) ε_k‖², where w is that column of `weights`.

    The imputed outcomes of visit j depart from their means by Σ_k M_jk ε_k. The imputed innovation ε_k, (subjects,), is
    fresh noise plus the error of the drawn coefficients. It is zero for those who have the visit. Innovations of
    different visits are uncorrelated, so their second moments add up. The results are `on_estimate`, whose a_k adds to
    the estimate's variance, and `on_residuals`, whose b_k adds to the residual sum of squares. Both are (visits,).
    """
    X = fit.covariates
    on_estimate = np.zeros(fit.carry.shape[:-1])
    on_residuals = np.zeros(fit.carry.shape[:-1])
    for visit, regression in enumerate(fit.regressions[1:], start=1):
        absent = np.isnan(fit.outcomes[..., visit, None])  # Multiplying by this zeroes the rows of the others.

        # First the fresh noise. Here and below, a and b are in units of σ_k².
        a = (absent[..., 0] * weights[..., column] ** 2).sum(axis=-1)
        leverage_of_absent = (absent * weights * X).sum(axis=(-2, -1))
        b = absent.sum(axis=(-2, -1)) - leverage_of_absent

        # The error of the drawn coefficients has two independent parts: one for the covariates, and one for the earlier
        # outcomes less their regression on the covariates. Each multiplies some columns Z, and has a covariance V.
        # It adds w′Z V Z′w to a, and tr(V Z′(I − H) Z) to b.
        adjusted_history = Y_hat[..., :visit] - X @ regression.history_coefficients
        parts = [(absent * X, regression.covariate_inverse), (absent * adjusted_history, regression.history_inverse)]
        for Z, V in parts:
            Z_on_X = _transposed(weights) @ Z
            Ztw = Z_on_X[..., column, :]
            a += (Ztw * _matvec(V, Ztw)).sum(axis=-1)
            b += _trace_of_product(V, _transposed(Z) @ (Z - X @ Z_on_X))

        # The error of the slopes also multiplies the innovations of earlier visits. With V the slopes' covariance and
        # m_l the column of M for an earlier visit l, a and b gain m_l′V m_l times a_l and b_l.
        M_earlier = fit.carry[..., :visit, :visit]
        gain = (M_earlier * (regression.history_inverse @ M_earlier)).sum(axis=-2)
        a = a + (gain * on_estimate[..., :visit]).sum(axis=-1)
        b = b + (gain * on_residuals[..., :visit]).sum(axis=-1)

        on_estimate[..., visit] = regression.unbiased_variance * a
        on_residuals[..., visit] = regression.unbiased_variance * b
    return on_estimate, on_residuals


def _regress(covariates: np.ndarray, outcomes: np.ndarray) -> Regression:
    """Regress the last column of `outcomes` on the covariates and the other columns.

    The covariates are first regressed out of every outcome. The slopes then come from those residuals.
    """
    # The rows of absent subjects are zeroed and not removed, so that many trials keep one shape.
    present = ~np.isnan(outcomes[..., -1:])
    X = present * covariates
    Y = np.where(present, outcomes, 0.0)
    XtX_inv = np.linalg.inv(_transposed(X) @ X)
    Y_on_X = XtX_inv @ (_transposed(X) @ Y)
    adjusted = Y - X @ Y_on_X
    cross_products = _transposed(adjusted) @ adjusted
    history_inverse = np.linalg.inv(cross_products[..., :-1, :-1])
    slopes = _matvec(history_inverse, cross_products[..., :-1, -1])
    residuals = adjusted[..., -1] - _matvec(adjusted[..., :-1], slopes)
    return Regression(
        coefficients=Y_on_X[..., -1] - _matvec(Y_on_X[..., :-1], slopes),
        slopes=slopes,
        sum_of_squares=(residuals**2).sum(axis=-1),
        df=present.sum(axis=(-2, -1)) - X.shape[-1],
        covariate_inverse=XtX_inv,
        history_coefficients=Y_on_X[..., :-1],
        history_inverse=history_inverse,
    )


def _expected_outcomes(fit: SequentialFit) -> np.ndarray:
    """The outcomes, with each missing one at the mean of its imputations."""
    filled = fit.outcomes.copy()
    for visit, regression in enumerate(fit.regressions):
        predicted = _matvec(fit.covariates, regression.coefficients) + _matvec(filled[..., :visit], regression.slopes)
        np.copyto(filled[..., visit], predicted, where=np.isnan(filled[..., visit]))
    return filled


def _transposed(matrix: np.ndarray) -> np.ndarray:
    return np.swapaxes(matrix, -1, -2)


def _matvec(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return (matrix @ vector[..., None])[..., 0]


def _trace_of_product(symmetric: np.ndarray, other: np.ndarray) -> np.ndarray:
    return (symmetric * other).sum(axis=(-2, -1))
