"""The one place that chooses how a model is solved. The back end only says who factors sparse equations.

A *form of R* is a `ResidualForm` (`residuals/weighting.py`). Where R = σ²R₀ with R₀ known, `gram` holds the
cross-products U′R₀⁻¹U of U = [Z X y]. A term is *folded* into R when its covariance is counted as part of R, so that
its effects are not unknowns of the equations (`subjects/__init__.py`).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

from ..design.model import RandomTerm
from ..design.observations import OnWorkers
from ..design.rows import Gram, Rows
from ..errors import Error
from ..relationships.varying import VaryingPrecision
from ..runtime.limits import claim, has_room, memory_limit, size_text
from ..runtime.progress import stage
from .equations.dense import suits_dense
from .equations.direct import direct_equations
from .equations.factor import Equations
from .iterative.scaled_equations import IterativeEquations, step_cost
from .memory import job_memory
from .parameters import Parameters
from .residuals.blocked import Blocked
from .residuals.gridded import Gridded, sparse_grids
from .residuals.independent import Independent
from .residuals.weighting import ResidualForm
from .subjects.marginal import BySubject
from .subjects.suitability import by_subject

Solver = Literal["auto", "direct", "iterative"]

_OPERATIONS_A_SECOND = 6e10  # of a `Cost`, on two cores. No clock is read, so every machine chooses alike.
_USUAL_EVALUATIONS = 6  # in a direct fit with few parameters
_USUAL_STEPS = 2500  # of conjugate gradients, in a fit with all its MSEs
_LONGEST_DIRECT = 600  # seconds
_WORTH_A_NOTE = 5  # seconds


@dataclass(frozen=True)
class Arrangement:
    """A form of R, and the random terms that it leaves to the equations."""

    residual: ResidualForm
    terms: tuple[RandomTerm, ...]


def general_arrangement(parameters: Parameters, rows: Rows | None, gram: Gram | None) -> Arrangement:
    """Every random effect is an unknown of the equations. `gram` is given if R is known up to its scale."""
    model = parameters.model
    if gram is not None:
        return Arrangement(Independent(parameters, gram, rows), model.terms)
    rows = model.held_rows() if rows is None else rows
    assert model.repeated is not None
    sites = sparse_grids(parameters, model.repeated)
    if sites:
        return Arrangement(Gridded(parameters, sites, rows), model.terms)
    return Arrangement(Blocked.of(parameters, model.repeated, rows), model.terms)


def shortcut(parameters: Parameters, rows: Rows | None, gram: Gram | None) -> Arrangement | None:
    """A quicker arrangement, in which the largest random term is folded into R; None if the model has none."""
    observations = parameters.model.observations
    if isinstance(observations, OnWorkers):
        return folded(parameters, observations.residual_form(parameters))
    # Elimination by subject overtakes the dense equations at half the size at which the sparse ones do.
    if gram is not None and suits_dense(parameters.model.terms, 2 * len(gram.cross)):
        return None
    form = by_subject(parameters, rows, gram)
    return None if form is None else folded(parameters, form)


def folded(parameters: Parameters, form: ResidualForm) -> Arrangement:
    """A form of R, with the terms that it does not hold. Their columns close the gap that a folded term leaves."""
    if not isinstance(form, BySubject):
        return Arrangement(form, parameters.model.terms)
    gap = form.span.stop - form.span.start
    remaining = []
    for number, term in enumerate(parameters.model.terms):
        if number == form.number:
            continue
        start = term.start - gap if term.start >= form.span.stop else term.start
        remaining.append(replace(term, start=start))
    return Arrangement(form, tuple(remaining))


@dataclass(frozen=True)
class Choice:
    """The equations for the sparse columns, None if there are none; and what a user should know of the choice."""

    equations: Equations | None
    note: str = ""


def _obstacle(arrangement: Arrangement, has_rows: bool) -> str:
    """Why conjugate gradients cannot serve this model; empty if they can."""
    if not has_rows:
        return (
            "it simulates from the rows, and a Dask table or a matrix of sampling errors does not give it them "
            "(a Dask table's .compute() does)"
        )
    if not arrangement.terms:
        return "the model has no random terms to iterate on"
    for term in arrangement.terms:
        if term.relationship.dense:
            return f"the covariance of '{term.name}' is dense, and may have no inverse. Give it as a Precision"
        if isinstance(term.relationship, VaryingPrecision):
            return f"the covariance of '{term.name}' has parameters in its inverse, whose traces are not sampled"
    return ""


def choose(arrangement: Arrangement, parameters: Parameters, solver: Solver, seed: int) -> Choice:
    """Choose the solver. `"auto"` stays direct unless that would be refused, or is predicted to take ten minutes."""
    residual = arrangement.residual
    terms = arrangement.terms
    model = parameters.model
    obstacle = _obstacle(arrangement, has_rows=model.rows is not None and model.sampling_precision is None)
    if solver == "iterative":
        if obstacle:
            raise Error(f'solver="iterative" cannot fit this model: {obstacle}. Use solver="direct".')
        return Choice(IterativeEquations(terms, residual.entries(), seed))
    if not residual.entries().shape[0]:
        claim(job_memory(None, parameters, 0), "The fit, with its errors,")
        return Choice(None)
    stage("Ordering the equations")
    direct = direct_equations(residual, terms)
    has_folded_term = len(terms) < len(model.terms)
    direct_memory = job_memory(direct, parameters, residual.entries().shape[0])
    if solver == "direct" or obstacle or has_folded_term:
        if direct.memory <= memory_limit():  # if not, the factor refuses with advice of its own
            advice = "" if obstacle or has_folded_term else 'solver="iterative" needs no factor.'
            claim(direct_memory, "The Cholesky factor, with the rest of the fit and its errors,", advice)
        return Choice(direct)

    direct_seconds = (_USUAL_EVALUATIONS + parameters.size // 2) * direct.cost.evaluation / _OPERATIONS_A_SECOND
    iterative_seconds = _USUAL_STEPS * step_cost(terms, residual.entries()) / _OPERATIONS_A_SECOND
    if not has_room(direct_memory):
        why = f"the direct one would need {size_text(direct_memory)} of memory"
    elif direct_seconds > _LONGEST_DIRECT and iterative_seconds < direct_seconds:
        why = f"the direct one was predicted to take {direct_seconds / 60:,.0f} minutes"
    elif direct_seconds > max(_WORTH_A_NOTE, 5 * iterative_seconds):
        gain = f"about {direct_seconds / iterative_seconds:.0f} times as fast"
        return Choice(direct, f'solver="iterative" is predicted to be {gain}, with Monte Carlo errors in the results.')
    else:
        return Choice(direct)
    note = f"The iterative solver was chosen, since {why}. Its variances and MSEs have Monte Carlo errors."
    return Choice(IterativeEquations(terms, residual.entries(), seed), note)
