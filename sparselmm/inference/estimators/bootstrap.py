"""The parametric bootstrap. It keeps the pattern of missing data, and so assumes that they are MCAR.

The targets are the linear functions Lτ of `inference/question.py`. A star marks what belongs to one simulated outcome,
which `inference/simulation.py` draws from the fitted model.
"""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ...engine.score import Evaluation
from ...engine.search.maximise import maximise
from ...errors import Error, warn
from ...runtime import settings
from ...runtime.progress import counted, showing_stages
from ...runtime.threads import alone
from ..estimates import Estimates
from ..options import Options
from ..request import Request
from ..simulation import GeneralisedSimulator, Refit, simulator_of

REPLICATES = 1000


def _replicates(estimates: Estimates, options: Options) -> Iterator[tuple[Evaluation | Refit, np.ndarray]]:
    """Each replicate's refit and true effects, in order. Each has its own stream, so workers change nothing."""
    simulator = simulator_of(estimates)
    # Each replicate's θ̂, or None where its search failed. A later question then needs only one solve.
    thetas: dict[int, np.ndarray | None] = estimates.kept(("replicates", options.seed), dict)
    count = options.replicates or REPLICATES

    @alone()
    def run(number: int) -> tuple[Evaluation | Refit, np.ndarray] | None:
        if isinstance(simulator, GeneralisedSimulator):
            return simulator.refit(options.seed, number)
        likelihood, effects = simulator.draw(np.random.default_rng([options.seed, number]))
        solution = None
        if number not in thetas and estimates.supplied is None:
            try:
                optimum = maximise(likelihood, estimates.theta, check=False)
                solution = optimum.solution if optimum.converged else None
            except Error:
                solution = None
            thetas[number] = None if solution is None else solution.point.theta
        theta = thetas.get(number, estimates.theta)
        if theta is None:
            return None
        return solution or likelihood.at(theta), effects

    # Small fits spend their time in Python, where threads would only queue.
    usual_workers = settings.current().threads if estimates.model.nobs > 20_000 else 1
    workers = options.workers or usual_workers
    failed = 0
    with ThreadPoolExecutor(workers) as pool, showing_stages(False):
        groups = (range(k, min(k + 2 * workers, count)) for k in range(0, count, 2 * workers))
        map_over = pool.map if workers > 1 else map
        results = (result for group in groups for result in map_over(run, group))
        for result in counted(results, count, "Bootstrap"):
            if result is None:
                failed += 1
            else:
                yield result
    if failed > count / 2:
        raise Error(f"{failed:,} of {count:,} bootstrap fits did not converge. Use variance='mar'.")
    if failed:
        warn(f"{failed:,} of {count:,} bootstrap fits did not converge, and are left out.")


def bootstrap(request: Request) -> np.ndarray:
    """The mean of (Lτ̂* − Lτ*)² over the replicates, where τ* holds a replicate's true effects.

    The variance that the fitted rows say nothing about, such as a new level's, is added at its estimate.
    """
    supplied = request.estimates.supplied
    if supplied is not None and supplied.size:
        warn("The bootstrap takes supplied variances as known, and leaves out their error. variance='mar' counts it.")
    rows = request.question.rows
    total = np.zeros(1)
    count = 0
    for solution, effects in _replicates(request.estimates, request.options):
        # A residual is the outcome's column less Lτ̂*, so the first two terms give Lτ̂*. The third is Lτ*: a normal
        # outcome is drawn with α = 0, and a `Refit` has its true effects taken off already.
        errors = rows.dense[:, -1] - solution.residuals(rows) - rows.sparse_times(effects)
        squares = np.outer(errors, errors) if request.joint else errors**2
        total = total + squares
        count += 1
    unobserved = request.question.unobserved
    of_unobserved = unobserved.value + unobserved.lambda_(request.root) if unobserved else 0
    return total / count + of_unobserved


def bootstrap_error(request: Request, variance: np.ndarray) -> float:
    """The relative Monte Carlo error of `bootstrap`'s variances."""
    return relative_error(request.options)


def relative_error(options: Options) -> float:
    """√(2 / replicates), the relative standard error of a mean of squared normal errors."""
    return float(np.sqrt(2 / (options.replicates or REPLICATES)))


def bootstrap_root_of_w(estimates: Estimates, options: Options) -> np.ndarray:
    """A matrix B with a row for each parameter, where BB′ is the mean of (θ̂* − θ̂)(θ̂* − θ̂)′ over the replicates."""
    misses = np.array([solution.point.theta for solution, _ in _replicates(estimates, options)]) - estimates.theta
    return np.transpose(np.linalg.qr(misses / np.sqrt(len(misses)), mode="r"))
