"""Refits the imputation model without each subject in turn. `pooling` forms the jackknife's standard errors.

X holds the p fixed columns of the N rows that were fitted, and W is the covariance of the whole trial's θ̂.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from ...engine.likelihood import Likelihood
from ...engine.search.maximise import maximise
from ...engine.solution import Solution
from ...errors import Error, holding_warnings
from ...inference.estimates import Estimates
from ...runtime.progress import counted, showing_stages
from ...runtime.threads import on_threads, slices
from .trial import NormalModel, Trial

# A refit ends once its next step is this short, in standard errors. With r parameters and n subjects, leaving one
# subject out moves θ̂ by about √(r / n) standard errors.
_CLOSE = 1e-4
_QUICK_STEPS = 12
# A combination of columns is lost with a subject if the others hold less than this share of its sum of squares.
_LOST = 1e-9


def _quasi_newton(likelihood: Likelihood, fitted: Estimates) -> Solution | None:
    """Maximise the likelihood by BFGS, starting from the whole trial's θ̂. Returns None if that does not settle.

    It needs no second derivatives, and so is several times quicker than the usual search. Steps are measured along the
    columns of a root of W. There the whole trial's information is I, which is the first guess at the inverse H of the
    information. After a step s over which the score falls by y,

        H ← V H V′ + s s′ / s′y,  where V = I − s y′ / s′y.
    """
    root = fitted.root_of_w("observed")
    theta = fitted.theta
    H = np.eye(root.shape[1])
    step = None
    previous_score = np.zeros(0)
    for _ in range(_QUICK_STEPS):
        try:
            evaluation = likelihood.at(theta)
        except np.linalg.LinAlgError:
            return None
        score = -root.T @ likelihood.gradient(evaluation) / 2  # The gradient is that of the deviance.
        if step is not None:
            fall = previous_score - score
            curvature = step @ fall
            if not curvature > 0:
                return None
            V = np.eye(len(step)) - np.outer(step, fall) / curvature
            H = V @ H @ V.T + np.outer(step, step) / curvature
        step = H @ score
        if np.linalg.norm(step) < _CLOSE:
            return evaluation
        previous_score = score
        theta = theta + root @ step
    return None


def _columns_left(trial: Trial, subject: int, XtX: np.ndarray) -> np.ndarray | None:
    """The combinations of the design's columns that the other subjects still estimate, (p + 1, fewer).

    Returns None if they estimate all, as they do unless this subject alone has some level. With X′X = L L′, the
    columns of X L⁻ᵀ are orthonormal. A singular value of 1 in the subject's rows of that matrix marks a combination
    that is zero in all other rows.
    """
    X_subject = trial.own_arm.design[subject, trial.used[subject], :-1]
    L_inv_t = np.linalg.inv(np.linalg.cholesky(XtX)).T
    _, singular_values, Vt = np.linalg.svd(X_subject @ L_inv_t)
    lost_count = int((1 - singular_values**2 < _LOST).sum())
    if not lost_count:
        return None
    _refuse_needed_subject(trial, subject, L_inv_t @ Vt[:lost_count].T)

    p = len(XtX)
    columns = np.zeros((p + 1, p - lost_count + 1))
    # The factor √N gives each new column a mean square of about 1, like the engine's own.
    columns[:-1, :-1] = L_inv_t @ Vt[lost_count:].T * np.sqrt(trial.used.sum())
    columns[-1, -1] = 1  # The outcome's column stays as it is.
    return columns


def _refuse_needed_subject(trial: Trial, subject: int, lost: np.ndarray) -> None:
    """Refuse if another subject's imputation uses a combination, among the `lost` (p, k), that only this one has."""
    others = np.delete(np.arange(len(trial.used)), subject)
    imputed = others[trial.missing[others].any(axis=1)]
    departed = imputed[trial.events.departed[imputed].any(axis=1)]
    for arm, subjects in ((trial.own_arm, imputed), (trial.reference_arm, departed)):
        X = arm.design[subjects, :, :-1]
        if np.abs(X @ lost).max(initial=0) > np.sqrt(_LOST):
            raise Error(
                f"The jackknife cannot leave out subject '{trial.schedule.subject.levels[subject]}', who alone "
                "estimates a mean that others need. Merge rare levels or drop an interaction, or use inference='rubin'."
            )


def _refit_without(trial: Trial, subject: int, XtX: np.ndarray) -> NormalModel:
    if not trial.used[subject].any():
        return trial.fitted_model()
    fitted = trial.estimates
    columns = _columns_left(trial, subject, XtX)
    used = trial.used.copy()
    used[subject] = False
    with np.errstate(all="ignore"), holding_warnings():
        likelihood = trial.likelihood(used, fitted.reml, columns)
        on_boundary = bool(fitted.face.names)
        solution = None if on_boundary else _quasi_newton(likelihood, fitted)
        if solution is None:
            optimum = maximise(likelihood, fitted.theta, check=False)
            if not optimum.converged:
                label = trial.schedule.subject.levels[subject]
                raise Error(
                    f"The imputation model does not converge without subject '{label}', so it has no jackknife. Give "
                    "it a simpler covariance, or use inference='rubin'."
                )
            solution = optimum.solution
    model = trial.model_at(solution)
    if columns is None:
        return model
    return replace(model, coefficients=columns @ model.coefficients)


def refits(trial: Trial) -> list[NormalModel]:
    """The imputation model's parameters, estimated without each subject in turn."""
    X = trial.own_arm.design[trial.used][:, :-1]
    XtX = X.T @ X
    subject_count = len(trial.used)
    trial.estimates.root_of_w("observed")  # This is cached now, before the threads need it.
    # Small fits spend their time in Python, where threads would only queue. This count decides whether to use them.
    operations = 10.0 * X.size * len(XtX)

    def refit_batch(batch: slice) -> list[NormalModel]:
        subjects = range(subject_count)[batch]
        return on_threads(lambda subject: _refit_without(trial, subject, XtX), subjects, operations)

    with showing_stages(False):
        batches = map(refit_batch, slices(subject_count, 32))
        models = itertools.chain.from_iterable(batches)
        return list(counted(models, subject_count, "Jackknife"))
