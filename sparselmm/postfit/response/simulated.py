"""Outcomes that are drawn from a fit, and the check of the dispersion and the zeros against them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ...approximations.approximation import SimplerFamily, Start
from ...approximations.preparation import observed_outcome
from ...approximations.problem import Problem
from ...approximations.sweep_methods import JointMode, Laplace
from ...errors import Error, at_least, warn
from ...inference.simulation import GeneralisedSimulator, simulator_of
from ...runtime.limits import claim
from ...runtime.progress import counted, showing_stages
from ..analysis import Analysis
from .fitted_family import categories_of, is_normal, is_ordinal, profile_of
from .residuals import pearson_residuals, row_weights

_STEPS = 30
_TOLERANCE = 0.05  # standard errors, to which each draw's effects are found


def simulate(analysis: Analysis, count: int, seed: int) -> pd.DataFrame:
    """(rows, count), with new random effects each time. Each draw has its own random stream."""
    at_least("n", count, 1)
    at_least("seed", seed, 0)
    advice = "Ask for fewer at a time, with different seeds."
    claim(16.0 * count * analysis.model.nobs, f"{count:,} simulated outcomes", advice)
    simulator = simulator_of(analysis.estimates)
    draws = np.column_stack([simulator.outcome(np.random.default_rng([seed, number])) for number in range(count)])
    return as_written(analysis, draws, analysis.fitted_index(), observed_outcome(analysis.formula_design()).trials)


def as_written(analysis: Analysis, draws: np.ndarray, index: pd.Index, trials: np.ndarray | None) -> pd.DataFrame:
    """The family's values in the form of the formula's outcome: labels, proportions or numbers."""
    design = analysis.formula_design()
    outcome = observed_outcome(design)
    columns = pd.RangeIndex(draws.shape[1], name="draw")
    if outcome.categories is None:
        if trials is not None and not design.inputs.formula.outcome.calls("cbind"):
            draws = draws / trials[:, None]
        return pd.DataFrame(draws, index, columns)
    codes = draws.astype(int)
    if is_ordinal(analysis):
        codes = categories_of(analysis)[1][codes]
    if outcome.categories.dtype.kind in "iufb":
        return pd.DataFrame(outcome.categories.to_numpy()[codes], index, columns)
    labels = [pd.Categorical.from_codes(draw, outcome.categories, is_ordinal(analysis)) for draw in codes.T]
    return pd.DataFrame(dict(enumerate(labels)), index).set_axis(columns, axis=1)


def _statistics(problem: Problem, start: Start, iterative: bool) -> tuple[float, float]:
    """The mean squared Pearson residual, and the number of zeros beyond those expected, at the effects' modes."""
    # The joint mode is quicker, but would overstate a dispersion where levels have few rows.
    approximation = Laplace() if len(start.psi) and not iterative else JointMode()
    try:
        solved = approximation.solve(problem, start, _STEPS, False, _TOLERANCE)
    except SimplerFamily as limit:
        return _statistics(problem.with_family(limit.family), replace(start, psi=np.zeros(0)), iterative)
    observed = problem.observed
    eta = problem.linear_predictor(solved.effects)[:, None]
    is_fitted = row_weights(observed) > 0
    chance_of_zero = observed.family.at_most(observed.y, np.zeros(eta.shape), eta, solved.psi)
    excess_zeros = np.sum((observed.y.values == 0) - chance_of_zero, where=is_fitted)
    squares = np.sum(pearson_residuals(observed, eta, solved.psi) ** 2)
    return float(squares / row_weights(observed).sum()), float(excess_zeros)


def check_dispersion(analysis: Analysis, replicates: int, seed: int) -> pd.DataFrame:
    """A parametric bootstrap of two statistics, at the fitted variances.

    Each draw has new random effects. Its coefficients, effects and dispersion are then found again, as
    modes, and so are those of the data. Data and draws are thus overfitted alike, and their statistics can be compared
    even where each level has few rows. With k of the n draws at least as far out as the data, p = 2 (k + 1) / (n + 1).
    """
    if is_normal(analysis):
        raise Error(
            "check_dispersion() is for fits of glmm(). A normal outcome has a residual variance of its own: check its "
            "shape with plot('qq')."
        )
    at_least("replicates", replicates, 2)
    at_least("seed", seed, 0)
    profile = profile_of(analysis)
    problem = profile.problem
    simulator = simulator_of(analysis.estimates)
    assert isinstance(simulator, GeneralisedSimulator)
    effects = profile.solved.effects
    from_fit = Start(profile.solved.theta, profile.solved.psi, effects)
    iterative = analysis.estimates.sampled
    simulated = []
    with showing_stages(False), np.errstate(all="ignore"):
        observed = np.array(_statistics(problem, from_fit, iterative))
        for number in counted(range(replicates), replicates, "Simulating"):
            draw = simulator.drawn_problem(np.random.default_rng([seed, number]))
            try:
                statistics = (np.nan, np.nan) if draw is None else _statistics(*draw, iterative)
            except (Error, np.linalg.LinAlgError):
                continue
            if np.isfinite(statistics).all():
                simulated.append(statistics)
    failed = replicates - len(simulated)
    if failed > replicates / 2:
        raise Error(f"{failed:,} of {replicates:,} simulated outcomes could not be fitted. Use plot('qq') instead.")
    if failed:
        warn(f"{failed:,} of {replicates:,} simulated outcomes could not be fitted, and are left out.")

    draws = np.array(simulated)
    as_far_out = np.minimum(np.sum(draws >= observed, axis=0), np.sum(draws <= observed, axis=0))
    zeros = np.sum(problem.observed.y.values == 0)
    mean_dispersion, mean_excess = draws.mean(axis=0)
    columns = {
        "observed": [observed[0], zeros],
        "expected": [mean_dispersion, zeros - observed[1] + mean_excess],
        "p": np.minimum(2 * (as_far_out + 1) / (len(draws) + 1), 1),
    }
    return pd.DataFrame(columns, pd.Index(["dispersion", "zeros"], name="statistic"))
