"""Seeded random imputations, from a Markov chain on the imputation model's posterior. The chain starts at the fit.

The coefficients have a flat prior, so given θ they are N(α̂(θ), Φ(θ)), with Φ = (X′Σ⁻¹X)⁻¹. An unstructured covariance
of J visits is drawn by data augmentation (Schafer 1997). It has rbmi's weak prior: inverse Wishart on J + 2 degrees of
freedom, with its estimate as the mean. Any other structure takes a Metropolis step on the restricted likelihood.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...engine.likelihood import Likelihood
from ...engine.parameters import Point
from ...engine.score import Evaluation
from ...errors import Error
from ...runtime.limits import claim
from ...runtime.progress import counted
from .strategies import ConditionalNormals, Imputer
from .trial import NormalModel, Trial

DRAWS = 4000
_BURN_IN = 100
_THINNING = 10  # steps between imputations that must be nearly independent
# From this many imputations on, only their averages matter. Every step then gives an antithetic pair.
_MANY = 1000
# A Metropolis proposal keeps this share of θ − θ̂, so that the chain does not stick in a tail.
_MEMORY = 0.5


def _drawn_coefficients(trial: Trial, evaluation: Evaluation, rng: np.random.Generator) -> NormalModel:
    """The model at the evaluation's θ, with coefficients drawn from N(α̂(θ), Φ(θ))."""
    model = trial.model_at(evaluation)
    Phi = evaluation.solve(np.eye(len(model.coefficients)))[:-1, :-1]
    change = trial.estimates.scale * np.linalg.cholesky(Phi) @ rng.standard_normal(len(Phi))
    return replace(model, coefficients=model.coefficients + np.append(change, 0))


def _drawn_covariance(residuals: np.ndarray, prior_mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A draw of Σ from its inverse Wishart posterior, given complete residuals E (n, J).

    The posterior has n + J + 2 degrees of freedom and the scale L L′ = prior mean + E′E. By Bartlett's decomposition,
    Σ = L (A A′)⁻¹ L′, where A is lower triangular with χ variables on its diagonal and standard normal ones below.
    """
    visit_count = len(prior_mean)
    df = len(residuals) + visit_count + 2
    below_diagonal = np.tril(rng.standard_normal((visit_count, visit_count)), -1)
    diagonal = np.sqrt(rng.chisquare(df - np.arange(visit_count)))
    A = below_diagonal + np.diag(diagonal)
    L = np.linalg.cholesky(prior_mean + residuals.T @ residuals)
    root = np.linalg.solve(A, L.T)
    return np.asarray(root.T @ root)


def _augmentation(trial: Trial, likelihood: Likelihood, rng: np.random.Generator) -> Iterator[NormalModel]:
    """An endless chain for unstructured covariances.

    Each step draws the coefficients, then under MAR the outcomes that the fit did not use, and then each group's
    covariance from the completed residuals.
    """
    group = trial.own_arm.group
    unused = ConditionalNormals(~trial.used, group)
    has_outcome = trial.used.any(axis=1)
    components = trial.estimates.parameters.residual
    theta = trial.estimates.theta
    prior_means = [component.matrix(Point(theta)) for component in components]
    while True:
        model = _drawn_coefficients(trial, likelihood.at(theta), rng)
        yield model
        means = trial.own_arm.design @ model.coefficients
        noise = rng.standard_normal(means.shape)
        completed = unused.filled(trial.outcomes, means, model.covariances, noise)
        residuals = (completed - means) / trial.estimates.scale
        theta_by_group = []
        for number, component in enumerate(components):
            members = has_outcome & (group == number)
            Sigma = _drawn_covariance(residuals[members], prior_means[number], rng)
            theta_by_group.append(component.structure.read(Sigma))
        theta = np.concatenate(theta_by_group)


def _metropolis(trial: Trial, likelihood: Likelihood, rng: np.random.Generator) -> Iterator[NormalModel]:
    """An endless chain for any covariance structure. The prior is 1/σ² for each variance, and flat for the rest.

    With θ = θ̂ + root(W) z and ρ = `_MEMORY`, the proposal ρ z + √(1 − ρ²) ε would leave N(θ̂, W) unchanged. So it is
    accepted with the ratio of the new weight to the old, where a weight is the posterior over that normal density.
    """
    fitted = trial.estimates
    root = fitted.root_of_w("observed")
    variances = fitted.parameters.variances

    def evaluate(z: np.ndarray) -> tuple[Evaluation, float]:
        """The evaluation at z, and its log weight. Raises `LinAlgError` where Σ is not positive definite."""
        theta = fitted.theta + root @ z
        with np.errstate(all="ignore"):
            np.linalg.cholesky([component.matrix(Point(theta)) for component in fitted.parameters.residual])
            evaluation = likelihood.at(theta)
            log_prior = -np.log(theta[variances]).sum()
            return evaluation, (z @ z - likelihood.deviance(evaluation)) / 2 + log_prior

    z = np.zeros(root.shape[1])
    current, log_weight = evaluate(z)
    while True:
        proposed_z = _MEMORY * z + np.sqrt(1 - _MEMORY**2) * rng.standard_normal(len(z))
        try:
            proposed, proposed_log_weight = evaluate(proposed_z)
        except np.linalg.LinAlgError:
            proposed_log_weight = -np.inf
        log_uniform = -rng.exponential()
        if proposed_log_weight - log_weight > log_uniform:
            z = proposed_z
            current = proposed
            log_weight = proposed_log_weight
        yield _drawn_coefficients(trial, current, rng)


def random_imputations(trial: Trial, count: int, seed: int) -> np.ndarray:
    """(count, missing) Random imputations of the missing outcomes, in the chain's order."""
    claim(24.0 * count * trial.missing.sum(), f"{count:,} imputations", "Ask for fewer draws.")
    rng = np.random.default_rng(seed)
    imputer = Imputer(trial)
    layout = trial.estimates.model.repeated
    unstructured = layout is not None and layout.structure.invariant
    sampler = _augmentation if unstructured else _metropolis
    chain = sampler(trial, trial.likelihood(trial.used, reml=True), rng)

    if count >= _MANY:
        signs = np.array([1.0, -1.0])
        thinning = 1
    else:
        signs = np.array([1.0])
        thinning = _THINNING
    steps = _BURN_IN + thinning * math.ceil(count / len(signs))
    imputations = []
    try:
        for step, model in zip(counted(range(steps), steps, "Imputations"), chain, strict=False):
            if step >= _BURN_IN and (step - _BURN_IN) % thinning == 0:
                noise = rng.standard_normal((2, 1, *trial.used.shape)) * signs[:, None, None]
                imputations.append(imputer.impute(model, noise))
    except np.linalg.LinAlgError as error:
        raise Error(
            "A drawn covariance matrix is singular: too few subjects have the later visits for this structure. Give "
            "the imputation model a simpler one, such as toeph or ar1h."
        ) from error
    return np.concatenate(imputations)[:count]
