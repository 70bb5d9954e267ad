"""The analysis of covariance at one visit, and its error from many versions of the imputed outcomes.

A *version* is one set of values for the missing outcomes. For Rubin's rules it is a random imputation. For the
jackknife, version i holds the conditional means from the imputation model that was fitted without subject i.

Least squares is linear in the outcomes, so no version is fitted afresh: a change d in them adds (X′X)⁻¹X′d to the
coefficients. The trial has n subjects, the design X has q columns, and c means or differences are estimated.
`completion.py` defines a delta and the members of an analysis.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...errors import Error
from ...postfit.intervals import t_quantile, t_tail
from ...runtime.lazy import cached_property
from ..ancova import Arms

_BATCHES = 20  # Monte Carlo errors come from the spread of about this many batches of successive imputations.
_ALONE = 1e-9  # A subject whose leverage is this close to 1 is the only one with some level.


@dataclass(frozen=True)
class Ancova:
    """The analysis of one visit's completed outcomes.

    An arm's mean is the average prediction of the members, were they all in that arm. Without interactions, that is
    the prediction at their average covariates.

    Attributes:
        members: (n,) The subjects who are analysed. The rows of the others are zero in the arrays below.
        design: (n, q)
        subject_contrasts: (n, c, q) Each member's means in the arms, or its differences from the reference.
    """

    members: np.ndarray
    design: np.ndarray
    subject_contrasts: np.ndarray

    @classmethod
    def of(cls, by_arm: np.ndarray, arms: Arms, members: np.ndarray, means: bool) -> Ancova:
        """`by_arm`, (arms, members, q), is the design as it would be if every member were in one arm."""
        _, count, width = by_arm.shape
        if count <= width + 1:
            raise Error(f"Too few subjects: {count:,}, for an analysis with {width:,} coefficients. Drop a covariate.")
        design = np.zeros((len(members), width))
        design[members] = by_arm[arms.labels.codes, np.arange(count)]
        wanted = by_arm if means else by_arm[arms.others] - by_arm[arms.reference]
        subject_contrasts = np.zeros((len(members), len(wanted), width))
        subject_contrasts[members] = wanted.transpose(1, 0, 2)
        return cls(members, design, subject_contrasts)

    @property
    def count(self) -> int:
        return int(self.members.sum())

    @cached_property
    def contrasts(self) -> np.ndarray:
        """(c, q) Their average over the members."""
        return np.asarray(self.subject_contrasts.sum(axis=0) / self.count)

    @cached_property
    def weights(self) -> np.ndarray:
        """(q, n) (X′X)⁻¹X′. The coefficients are this times the outcomes."""
        return np.linalg.pinv(self.design)


@dataclass(frozen=True)
class CompletedVisit:
    """One visit's completed outcomes, and their versions.

    Attributes:
        outcomes: (n,) With conditional means, and any delta.
        imputed: (k,) The subjects whose outcome is missing.
        changes: (versions, k) How each jackknife sample, or each random imputation, departs from `outcomes`.
    """

    outcomes: np.ndarray
    imputed: np.ndarray
    changes: np.ndarray


def t_tests(
    estimate: np.ndarray, variance: np.ndarray, df: np.ndarray, level: float, null: float = 0.0
) -> dict[str, np.ndarray]:
    """The columns of the results: the estimates with their two-sided tests and confidence limits."""
    se = np.sqrt(variance)
    t = (estimate - null) / np.where(se > 0, se, np.nan)
    margin = se * t_quantile(df, (1 + level) / 2)
    return {
        "estimate": estimate,
        "se": se,
        "df": df,
        "t": t,
        "p": 2 * t_tail(df, np.abs(t)),
        "lower": estimate - margin,
        "upper": estimate + margin,
    }


def by_jackknife(ancova: Ancova, completed: CompletedVisit, level: float, null: float) -> dict[str, np.ndarray]:
    """Estimates from the conditional means, with the jackknife's errors (Wolbers and others 2022).

    τ̂₋ᵢ is the analysis of version i without subject i, at the average covariates of the others. With b the
    coefficients of all n outcomes of that version, eᵢ subject i's residual and hᵢ its leverage, leaving it out gives

        b₋ᵢ = b − (X′X)⁻¹ xᵢ eᵢ / (1 − hᵢ).

    The variance is (n − 1) / n Σ (τ̂₋ᵢ − their mean)², and the limits are normal. A subject outside a subgroup
    counts too, since it changes the imputation model.
    """
    X = ancova.design
    weights = ancova.weights
    n = len(X)
    coefficients = weights @ completed.outcomes

    # Row i of each array below belongs to version i. Subject i's own outcome is about to go, so it is not changed.
    is_left_out = np.arange(n)[:, None] == completed.imputed
    changes = completed.changes * ~is_left_out
    b = coefficients + changes @ weights[:, completed.imputed].T  # (n, q)
    residuals = completed.outcomes - np.einsum("iq,iq->i", X, b)
    one_less_leverage = 1 - np.einsum("iq,qi->i", X, weights)
    deleted_residuals = np.divide(residuals, one_less_leverage, out=np.zeros(n), where=one_less_leverage > _ALONE)
    b -= weights.T * deleted_residuals[:, None]

    # Version i averages the contrasts of the other members.
    sums = b @ (ancova.count * ancova.contrasts.T) - np.einsum("icq,iq->ic", ancova.subject_contrasts, b)
    estimates = sums / (ancova.count - ancova.members)[:, None]  # (n, c)

    # A subject who is alone in a level of a covariate has a weight of about 1 / members in a mean, which is harmless.
    # One with much more carries an arm, whose estimate does not exist without that subject.
    weights_of_lone_subjects = ancova.contrasts @ weights[:, one_less_leverage <= _ALONE]
    if np.abs(weights_of_lone_subjects).max(initial=0) > 2 / ancova.count:
        raise Error("The jackknife needs several subjects in each arm, given the covariates. Use inference='rubin'.")
    variance = (n - 1) * estimates.var(axis=0)
    df = np.full(len(variance), np.inf)
    return t_tests(ancova.contrasts @ coefficients, variance, df, level, null)


def by_rubin(ancova: Ancova, completed: CompletedVisit, level: float, null: float) -> dict[str, np.ndarray]:
    """Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999), and Monte Carlo errors by batch means.

    For m imputations, let U be the mean of their variances, and B the variance of their estimates. Then the variance is
    T = U + (1 + 1/m) B, and the share of it that is due to the missing data is λ = (1 + 1/m) B / T. Complete data would
    have ν = members − q degrees of freedom.
    """
    X = ancova.design
    weights = ancova.weights
    changes = completed.changes
    m = len(changes)
    complete_df = ancova.count - X.shape[1]
    coefficients = weights @ completed.outcomes
    residuals = completed.outcomes - X @ coefficients

    # A change d in the outcomes changes the coefficients by g = (X′X)⁻¹X′d. With e the residuals before it, the
    # residual sum of squares becomes e′e + d′(d + 2e) − g′X′X g.
    coefficient_changes = changes @ weights[:, completed.imputed].T  # (m, q)
    rss = residuals @ residuals + np.einsum("mk,mk->m", changes, changes + 2 * residuals[completed.imputed])
    rss -= np.einsum("mq,mq->m", coefficient_changes @ (X.T @ X), coefficient_changes)
    estimate_changes = coefficient_changes @ ancova.contrasts.T  # (m, c)
    mean_change = estimate_changes.mean(axis=0)

    # Both have a row for each imputation. Their means are U and (1 + 1/m) B.
    unscaled_variances = ((ancova.contrasts @ weights) ** 2).sum(axis=1)
    within = rss[:, None] / complete_df * unscaled_variances
    between = (estimate_changes - mean_change) ** 2 * (m + 1) / (m - 1)
    total = (within + between).mean(axis=0)
    df = barnard_rubin_df(between.mean(axis=0) / total, m, complete_df)

    results = t_tests(ancova.contrasts @ coefficients + mean_change, total, df, level, null)
    results["estimate_error"] = _batch_error(estimate_changes)
    results["se_error"] = _batch_error(within + between) / (2 * results["se"])
    return results


def barnard_rubin_df(missing_share: np.ndarray, m: int, complete_df: float) -> np.ndarray:
    """1 / df = λ² / (m − 1) + 1 / [(ν + 1) / (ν + 3) · ν (1 − λ)], where ν is that of complete data."""
    reciprocal = missing_share**2 / (m - 1)
    with np.errstate(divide="ignore"):
        if np.isfinite(complete_df):
            reciprocal += 1 / ((complete_df + 1) / (complete_df + 3) * complete_df * (1 - missing_share))
        return 1 / reciprocal


def _batch_error(values: np.ndarray) -> np.ndarray:
    """The standard error of the mean of each column of a chain's `values`, from the means of successive batches."""
    pairs_per_batch = len(values) // (2 * _BATCHES)
    batch_size = max(2 * pairs_per_batch, 1)  # It is even, so that no antithetic pair is split.
    batch_count = len(values) // batch_size
    batches = values[: batch_count * batch_size].reshape(batch_count, batch_size, values.shape[1])
    batch_means = batches.mean(axis=1)
    return np.asarray(batch_means.std(axis=0, ddof=1) / np.sqrt(batch_count))
