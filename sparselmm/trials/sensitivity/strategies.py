"""The distribution of the missing outcomes, given the observed ones and the model's parameters.

The strategies are those of Carpenter, Roger and Kenward (2013). With μ a subject's means in its own arm, ρ those in the
reference arm, and k the last visit before the event, the mean at a later visit t is

    MAR  μ_t        JR  ρ_t        CIR  μ_k + ρ_t − ρ_k        LMCF  μ_k        CR  ρ_t, and ρ at earlier visits too.

JR is jump to reference, CIR is copy increments in reference, LMCF is last mean carried forward, and CR is copy
reference. A subject has *departed* from its event on, unless its strategy is MAR.

Missed visits before the event are imputed first, under MAR. The later ones follow from their regression on all others,
which JR, CIR and CR take from the reference arm's covariance.
"""

from __future__ import annotations

import numpy as np

from .trial import NormalModel, Trial


class ConditionalNormals:
    """The distribution of each subject's unknown visits u, given its known visits o.

    With Q = Σ⁻¹ and e the residuals, e_u has mean −Q_uu⁻¹ Q_uo e_o and covariance Q_uu⁻¹. Subjects with the same
    pattern, which is a group and a set of unknown visits, share these matrices.

    Attributes:
        subjects: (s,) The subjects who have an unknown visit.
        unknown: (s, visits) Which of their visits those are.
        pattern: (s,) The number of each one's pattern.
        group: (patterns,) The number of each pattern's Σ.
        in_Q_uu: (patterns, visits, visits) Which entries of Q belong to Q_uu.
    """

    def __init__(self, unknown: np.ndarray, group: np.ndarray) -> None:
        self.subjects = np.flatnonzero(unknown.any(axis=1))
        self.unknown = unknown[self.subjects]
        group_and_visits = np.column_stack([group[self.subjects], self.unknown])
        patterns, pattern = np.unique(group_and_visits, axis=0, return_inverse=True)
        self.pattern = pattern.ravel()
        self.group = patterns[:, 0]
        unknown_in_pattern = patterns[:, 1:] > 0
        self.in_Q_uu = unknown_in_pattern[:, :, None] & unknown_in_pattern[:, None, :]

    def filled(
        self, outcomes: np.ndarray, means: np.ndarray, covariances: np.ndarray, noise: np.ndarray | None = None
    ) -> np.ndarray:
        """The outcomes, with each unknown one at its conditional mean, or drawn by means of standard normal `noise`.

        With Q_uu = L L′ and noise z, the draw is e_u = Q_uu⁻¹ (−Q_uo e_o + L z). `means` is (subjects, visits).
        So are `outcomes` and `noise`, which may also have a leading axis of draws.
        """
        subjects = self.subjects
        Q = np.linalg.inv(covariances)[self.group]
        Q_uu = np.where(self.in_Q_uu, Q, np.eye(means.shape[-1]))  # Padding with I gives all patterns one shape.
        e_known = np.where(self.unknown, 0, outcomes[..., subjects, :] - means[subjects])
        right_sides = -Q[self.pattern] @ e_known[..., None]
        if noise is not None:
            L = np.linalg.cholesky(Q_uu)
            right_sides = right_sides + L[self.pattern] @ noise[..., subjects, :, None]
        e_unknown = (np.linalg.inv(Q_uu)[self.pattern] @ right_sides)[..., 0]

        draw_axes = e_unknown.shape[:-2]
        completed = np.array(np.broadcast_to(outcomes, (*draw_axes, *means.shape)))
        completed[..., subjects, :] = np.where(self.unknown, means[subjects] + e_unknown, outcomes[..., subjects, :])
        return completed


class Imputer:
    """Imputes a trial's missing outcomes under its strategies; or, if `at_random`, all under MAR."""

    def __init__(self, trial: Trial, at_random: bool = False) -> None:
        self.trial = trial
        self.departed = trial.events.departed
        if at_random:
            self.departed = np.zeros_like(self.departed)
        # Under MAR, an outcome that was observed after a departure tells nothing, and counts as unknown.
        self.before_event = ConditionalNormals(trial.missing | self.departed, trial.own_arm.group)
        group_after_event = np.where(trial.events.strategy == "LMCF", trial.own_arm.group, trial.reference_arm.group)
        self.after_event = ConditionalNormals(trial.missing & self.departed, group_after_event)

    def _assumed_means(self, mu: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """(subjects, visits) The means under each subject's strategy, by the table at the top of this module."""
        strategy = self.trial.events.strategy[:, None]
        first_affected = self.trial.events.first[:, None]
        k = np.maximum(first_affected - 1, 0)
        mu_k = np.take_along_axis(mu, k, axis=1)
        rho_k = np.take_along_axis(rho, k, axis=1)
        # With an event at the first visit, no benefit has built up for CIR to keep.
        keeps_benefit = (strategy == "CIR") & (first_affected > 0)
        kept_benefit = np.where(keeps_benefit, mu_k - rho_k, 0.0)
        after_event = np.where(strategy == "LMCF", mu_k, rho + kept_benefit)
        before_event = np.where(strategy == "CR", rho, mu)
        return np.where(self.departed, after_event, before_event)

    def impute(self, model: NormalModel, noise: np.ndarray | None = None) -> np.ndarray:
        """The missing outcomes, subject by subject: their conditional means (missing,), or draws (draws, missing).

        `noise` is standard normal, (2, draws, subjects, visits). Its halves serve before and after the event.
        """
        trial = self.trial
        noise_before = None if noise is None else noise[0]
        noise_after = None if noise is None else noise[1]
        mu = trial.own_arm.design @ model.coefficients
        outcomes = self.before_event.filled(trial.outcomes, mu, model.covariances, noise_before)
        if len(self.after_event.subjects):
            rho = trial.reference_arm.design @ model.coefficients
            means = self._assumed_means(mu, rho)
            outcomes = np.where(trial.missing, outcomes, trial.outcomes)  # restores those observed after an event
            outcomes = self.after_event.filled(outcomes, means, model.covariances, noise_after)
        return outcomes[..., trial.missing]
