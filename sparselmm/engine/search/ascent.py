"""Climbs to a maximum of the likelihood, by constrained Newton steps with a line search.

The objective is the deviance, with the scale of Σ profiled out where the model allows it. Each iteration

1. takes the deviance's gradient g at θ, and an information I, which stands for half its Hessian (`quadratic.py`);
2. finds the step δ that minimises g′δ + δ′Iδ and keeps θ + δ valid (`steps.py`);
3. shortens δ until the deviance falls.

Far from the maximum, I is the expected information, as in Fisher scoring (Jennrich and Sampson, 1976). Nearer, it is
the observed information if that has a closed form, and otherwise the average information (Gilmour, Thompson and
Cullis, 1995) with secant corrections. A search that is slow pays for the observed information whatever it costs.

The *length* of a step is √(δ′Iδ), which counts standard errors, so that no change of units affects it. The search ends
when that length is negligible.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import Error
from ...runtime.progress import stage
from ..interface import AbstractLikelihood
from ..likelihood import Likelihood
from ..parameters import Parameters
from ..score import Evaluation
from .boundary import NEARLY_SINGULAR, VANISHED
from .quadratic import Quadratic, evaluate, newton_information, objective, quadratic_at, secant_information
from .steps import Step, newton_step

# Lengths of steps, in standard errors.
_TOLERANCE = (1e-6, 1e-4)  # the search ends below this; it grows with N, as the rounding in the score does
_ARRIVED = 1e-8  # scoring can end in one step, as in a balanced design; no other information would then go on
_ACCEPTABLE = 1e-3  # a search that rounding stops this near has converged
_NEARBY = 0.1  # after a shorter step, an expected information that was costly is used again
_FAR = 0.3  # beyond this, the observed information is a poor guide

_LARGE_CHANGE = 0.1  # of a term's own size: a step that is long only in standard errors is not far
_QUICK = 0.02  # scoring goes on while each step is this share of the last, as in large, well-connected designs
_CHEAP_ITERATIONS = 15  # before paying for the observed information
_MANY_EQUATIONS = 300  # from which the closed form of the expected information costs more than an evaluation
_COSTLY = 3e9  # the `Cost` of an evaluation that is not worth repeating for the sake of rounding
_MEMORY = 5  # points for the secant corrections
_SUFFICIENT_FALL = 0.02  # Armijo's share of the fall that the gradient promises
_SUFFICIENT_FLATTENING = 0.7  # Wolfe's share of the slope, for when the deviance cannot show the fall
_MOST_SHORTENINGS = 25
_PERFECT = 1e-13  # residuals whose mean square is this share of the outcome's are rounding


@dataclass(frozen=True)
class Optimum:
    """Where a search ended.

    Attributes:
        likelihood: The one searched, with any parameters that the search had to hold.
        distance: The length of the remaining Newton step, in standard errors.
        history: (iterations + 1, 2 + r). The deviance, the length of the next step, and θ.
        stalled: Whether it gave up before its limit, because no step gained. More iterations would not help.
    """

    likelihood: Likelihood
    solution: Evaluation
    converged: bool
    distance: float
    history: np.ndarray
    stalled: bool = False

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def theta(self) -> np.ndarray:
        return self.solution.point.theta

    def why_not_converged(self) -> str:
        """The warning for a search that did not reach a maximum, with advice that suits the way it ended."""
        remaining = f"{self.distance:.2g} standard errors from a maximum"
        if self.stalled:
            message = (
                f"The fit did not converge: the search stalled after {self.iterations} iteration(s), {remaining}. "
                "More iterations will not help. Simplify the covariance, hold a parameter that is near its limit with "
                "hold=, or give other values with start=."
            )
        else:
            message = (
                f"The fit did not converge: after {self.iterations} iteration(s) it is still {remaining}. "
                "Raise max_iterations, or simplify the covariance."
            )
        if self.solution.engine.sampled:
            message += " If the model is not too large for it, solver='direct' has exact derivatives and may converge."
        return message


def ascend(likelihood: Likelihood, evaluation: Evaluation, limit: int, damping: np.ndarray | float = 0.0) -> Optimum:
    """Take at most `limit` steps from `evaluation`, whose θ must be valid and have the held values.

    `damping`, (r, r), is added to every information, to shorten steps in directions where the likelihood is flat.
    """
    parameters = likelihood.parameters
    if not parameters.free.size:
        only_row = [likelihood.deviance(evaluation), 0.0, *evaluation.point.theta]
        return Optimum(likelihood, evaluation, True, 0.0, np.array([only_row]))

    tolerance = min(max(1e-9 * parameters.model.nobs, _TOLERANCE[0]), _TOLERANCE[1])
    recent: list[Quadratic] = []
    lengths: list[float] = []
    history = []
    thrifty = True  # until the search proves slow, it does not pay for a costly observed information
    for iteration in range(limit + 1):
        last_length = lengths[-1] if lengths else np.inf
        reused_expected = None
        if thrifty and last_length < _NEARBY and evaluation.sparse_size > _MANY_EQUATIONS:
            reused_expected = recent[-1].expected
        local = quadratic_at(likelihood, evaluation, damping, reused_expected)
        refuse_perfect_fit(likelihood, evaluation)
        recent = [*recent, local][-_MEMORY:]
        step = _next_step(likelihood, evaluation, recent, thrifty, last_length)

        deviance = likelihood.deviance(evaluation)
        lengths.append(step.length)
        history.append([deviance, step.length, *evaluation.point.theta])
        stage(f"Iteration {iteration + 1}: deviance {deviance:.4f}, {step.length:.1e} SE to go")
        if step.length < tolerance or _settled_within_rounding(lengths):
            evaluation = _after_last_step(likelihood, evaluation, local, step, 2 * tolerance)
            return Optimum(likelihood, evaluation, True, step.length, np.array(history))
        if iteration == limit:
            break

        rounding = _rounding_in_deviance(evaluation, local)
        moved = _line_search(likelihood, local, step, rounding)
        if moved is None:
            scoring = newton_step(parameters, local.theta, local.gradient, local.scoring, VANISHED)
            moved = _line_search(likelihood, local, scoring, rounding)
        if moved is None and not thrifty:
            break
        if moved is None or iteration + 1 >= _CHEAP_ITERATIONS:
            thrifty = False
        if moved is not None:
            evaluation = moved

    gave_up = iteration < limit
    converged = gave_up and step.length < _ACCEPTABLE
    stalled = gave_up and not converged
    return Optimum(likelihood, evaluation, converged, step.length, np.array(history), stalled)


def _after_last_step(
    likelihood: AbstractLikelihood, evaluation: Evaluation, local: Quadratic, step: Step, resolution: float
) -> Evaluation:
    """The last step is taken only if it matters: to put θ exactly on the boundary, or to give Σ its best scale.

    A variance within `resolution` standard errors of zero is one that the search cannot tell from zero.
    """
    if step.margin < resolution:
        step = newton_step(
            likelihood.parameters, local.theta, local.gradient, local.scoring, NEARLY_SINGULAR, 2 * resolution
        )
    elif evaluation.engine.cost.evaluation > _COSTLY and step.length < step.margin / 2 and not local.rescaled:
        return evaluation  # θ already stands on every boundary within the step's reach, but for rounding.
    if step.constrained or local.rescaled:
        return evaluate(likelihood, step.target) or evaluation
    return evaluation


def _next_step(
    likelihood: AbstractLikelihood,
    evaluation: Evaluation,
    recent: Sequence[Quadratic],
    thrifty: bool,
    last_length: float,
) -> Step:
    """Choose the information, and give its step. The first of these that applies is taken.

    1. The scoring information, while the search is `thrifty` and scoring steps are long or are shrinking quickly.
       Likewise if its step is nothing but rounding.
    2. The observed information, if the expected one has a closed form or the search is no longer `thrifty`.
    3. The mean of the scoring and the average information, if there is a closed form or the boundary is curved.
    4. The average information, with secant corrections.
    """
    local = recent[-1]
    parameters = likelihood.parameters
    vanished = NEARLY_SINGULAR if thrifty else VANISHED  # Early on, a small range may yet grow.

    def step_with(information: np.ndarray) -> Step:
        return newton_step(parameters, local.theta, local.gradient, information, vanished)

    closed_form = local.expected is not None
    ready_for_newton = closed_form and last_length < _FAR
    scoring = None
    if not ready_for_newton:
        scoring = step_with(local.scoring)
        if closed_form and scoring.length < _ARRIVED:
            return scoring
        converging_quickly = not closed_form and scoring.length < _QUICK * last_length
        if thrifty and (converging_quickly or _is_far(parameters, local.theta, scoring)):
            return scoring
    if closed_form or not thrifty:
        observed = newton_information(likelihood, evaluation, local, rough=thrifty)
        if observed is not None:
            return step_with(observed)
    if closed_form or (scoring and scoring.curved):
        return step_with((local.scoring + local.average) / 2)
    return step_with(secant_information(recent))


def _is_far(parameters: Parameters, theta: np.ndarray, step: Step) -> bool:
    """Whether a step is long both in standard errors and beside the size of some term."""
    term_sizes = parameters.per_component(parameters.scale_powers * np.abs(theta))
    sizes = np.where(parameters.scale_powers, term_sizes, 1 + np.abs(theta))
    large_changes = np.abs(step.target - theta) > _LARGE_CHANGE * sizes
    return step.length > _FAR and bool(large_changes.any())


def _settled_within_rounding(lengths: Sequence[float]) -> bool:
    """Whether three Newton steps have gained nothing: rounding can keep the last digits of the score from settling."""
    if len(lengths) <= _CHEAP_ITERATIONS + 4:
        return False
    return lengths[-1] < _ACCEPTABLE and min(lengths[-3:]) > min(lengths[:-3]) / 2


def _rounding_in_deviance(evaluation: Evaluation, local: Quadratic) -> float:
    """The rough rounding error of the deviance. The elimination magnifies that of y′𝒫y, which is near N."""
    magnified = evaluation.parameters.model.nobs * min(evaluation.cancellation, 1e12)
    return 2e-15 * (abs(local.deviance) + magnified) + 1e-12


def _line_search(likelihood: AbstractLikelihood, local: Quadratic, step: Step, rounding: float) -> Evaluation | None:
    """Backtrack by interpolation (Nocedal and Wright, 2006, section 3.5). None if no share of the step gains."""
    change = step.target - local.theta
    slope = float(local.gradient @ change)
    share = 1.0
    for _ in range(_MOST_SHORTENINGS):
        theta = step.target if share == 1 else local.theta + share * change
        trial = evaluate(likelihood, theta)
        if trial is None:
            share /= 4
            continue
        rise = objective(likelihood, trial) - local.deviance
        promised_rise = slope * share  # It is negative.
        if -promised_rise > 10 * rounding:
            if rise <= _SUFFICIENT_FALL * promised_rise + rounding:
                return trial
            to_minimum = -promised_rise / (2 * (rise - promised_rise))
        else:
            # The deviance can no longer show the gain, but the gradient can.
            slope_after = float(likelihood.gradient(trial) @ change)
            if slope_after <= _SUFFICIENT_FLATTENING * abs(slope) or share < 0.02:
                return trial if rise <= 100 * rounding else None
            to_minimum = abs(slope) / (slope_after + abs(slope))
        share *= float(np.clip(to_minimum, 0.1, 0.6))
    return None


def refuse_perfect_fit(likelihood: AbstractLikelihood, evaluation: Evaluation) -> None:
    """Residuals that vanish while they still have degrees of freedom leave the likelihood with no maximum.

    With R = σ²I, those degrees of freedom are σ² tr(𝒫), and the residuals' sum of squares is σ⁴ y′𝒫𝒫y. Here σ² is the
    last parameter, and 𝒫 is the REML projection of `solution.py`.
    """
    parameters = likelihood.parameters
    model = parameters.model
    if model.repeated or model.known or parameters.size - 1 in parameters.held:
        return
    variance = evaluation.point.theta[-1]
    df = variance * evaluation.projecting.traces[-1]
    sum_of_squares = variance**2 * evaluation.quadratic_forms[-1]
    if df > 0.5 and sum_of_squares < _PERFECT * df * parameters.start[-1]:
        raise Error(
            "The model fits the outcome perfectly: the residual variance tends to zero, and the likelihood has no "
            "maximum. Look for repeated rows, or an outcome that is constant within each level of a random term."
        )
