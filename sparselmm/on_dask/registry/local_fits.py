"""Each shard of a registry as a fit of its own subjects, with the whole table's estimates and errors.

The ordinary answers then run on the workers, unchanged. Of the other shards they need only A = Σ Uᵢ′Vᵢ⁻¹Uᵢ, the sum
over all subjects for the columns U that are not the subjects' own. They need it at θ̂, and at points a small straight
move δ away, where the search's last pass gives it (`Sums.moved`):

    A(θ̂ + δ) = A − Σ δ_j A_j + Σ δ_j δ_k A_jk + O(δ³).

Vᵢ is the covariance of subject i's rows given the other effects. So a shard needs no other, and the work is linear in
the number of shards. A lift of G₀ (`Point.lift`) is left out of A, since the differences that use one extrapolate it
back to zero.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ...design.build import Design
from ...design.model import Model
from ...design.observations import refuse_on_workers
from ...design.recipe import Recipe
from ...design.table import Table
from ...engine.choice import folded
from ...engine.likelihood import Likelihood
from ...engine.parameters import Parameters, Point
from ...engine.residuals.blocked import Blocked
from ...engine.residuals.weighting import ResidualForm
from ...engine.score import Evaluation
from ...engine.subjects.held_subjects import Leftover, Subjects, batches_of
from ...engine.subjects.marginal import BySubject, Marginal
from ...engine.subjects.reduced_system import ReducedSystem
from ...engine.subjects.sums import Sums
from ...engine.subjects.whitened import Combinations
from ...inference.estimates import Estimates
from ...inference.inside import just_inside
from ...inference.mean_squares import mean_ml_score, mean_squares
from ...inference.options import Options
from ...postfit.analysis import Analysis
from ..tasks import on_one_thread
from .design import Registry, ShardPlan


class _Centre(NamedTuple):
    """A θ at which errors are taken, with what `Estimates` has worked out there, such as W."""

    theta: np.ndarray
    supplied: np.ndarray | None
    kept: dict[Hashable, Any]

    def estimates(self, likelihood: Likelihood) -> Estimates:
        return Estimates(likelihood, likelihood.at(self.theta), supplied=self.supplied, _kept=dict(self.kept))


@dataclass(frozen=True)
class LocalFits:
    """What travels to the workers. It is small, and holds nothing of any subject outside the pilot sample.

    Attributes:
        parameters: Those of the whole table, with a model that has no data.
        sums: Over all the subjects.
        centres: θ̂; and if the errors of predictions are taken `just_inside` it, that point too.
    """

    plan: ShardPlan
    pilot: Design
    recipe: Recipe
    parameters: Parameters
    reml: bool
    sums: _PatternSums | _SubjectSums
    centres: list[_Centre]

    @classmethod
    def of(cls, analysis: Analysis, registry: Registry, options: Options) -> LocalFits:
        estimates = analysis.estimates
        points = _with_errors_prepared(estimates, options)
        centres = [_Centre(each.theta, each.supplied, each.worth_sending()) for each in points]

        parameters = copy.copy(estimates.solution.parameters)
        parameters.model = parameters.model.without_data()
        form = estimates.solution.engine.residual
        sums: _PatternSums | _SubjectSums
        if isinstance(form, Blocked):
            sums = _PatternSums(form.batches)
        else:
            assert isinstance(form, BySubject)
            sums = _SubjectSums.of(form, [each.solution for each in points])
        return cls(registry.plan, registry.pilot, analysis.recipe, parameters, estimates.reml, sums, centres)

    def analysis(self, design: Design | None = None) -> Analysis:
        """The fit of one shard. By default the pilot sample's, which serves questions about no fitted subject."""
        design = design or self.pilot
        likelihood = self._likelihood(design.model)
        estimates = self.centres[0].estimates(likelihood)
        if len(self.centres) > 1:
            estimates.kept("just inside", lambda: self.centres[1].estimates(likelihood))
        return Analysis(estimates, self.recipe, design)

    def _likelihood(self, model: Model) -> Likelihood:
        parameters = copy.copy(self.parameters)
        parameters.model = replace(model, nobs=self.parameters.model.nobs)
        if model.repeated is not None:  # a spatial structure has the shard's own points
            parameters.residual = [replace(each, structure=model.repeated.structure) for each in parameters.residual]
        return _ShardLikelihood(model, parameters, self.sums.form(parameters, model), self.reml)


def on_shard(local: LocalFits, table: Table, answer: Callable[..., Any], *arguments: Any) -> Any:
    """The task of a worker: `answer(local, design, *arguments)`, where a shard with no usable row has no design."""
    with on_one_thread():
        return answer(local, local.plan.design(table), *arguments)


def _with_errors_prepared(estimates: Estimates, options: Options) -> list[Estimates]:
    """The estimates at each centre, once they have worked out and kept what needs the whole table."""
    if options.variance is None:
        return [estimates]
    inside = just_inside(estimates)
    estimates.w(options.information, True, options.sampling)  # for fixed effects
    root = inside.root_of_w(options.information, False, options.sampling)  # for predictions
    if options.variance == "mar" and root.size:
        mean_squares(estimates)
        mean_ml_score(estimates)
    return [estimates] if inside is estimates else [estimates, inside]


@dataclass(frozen=True)
class _PatternSums:
    """An MMRM's sums by pattern of visits, as the batches of a `Blocked`. They hold for every θ."""

    batches: list

    def form(self, parameters: Parameters, model: Model) -> ResidualForm:
        return Blocked(parameters, self.batches)


@dataclass(frozen=True)
class _SubjectSums:
    """The sums over all subjects at each centre, by the bytes of its θ. The others are as in `BySubject`."""

    term_number: int | None
    reduced: ReducedSystem
    leftover: Leftover | None
    by_theta: dict[bytes, Sums]

    @classmethod
    def of(cls, form: BySubject, evaluations: Sequence[Evaluation]) -> _SubjectSums:
        by_theta = {}
        for evaluation in evaluations:
            assert isinstance(evaluation.weighting, Marginal)
            by_theta[evaluation.point.theta.tobytes()] = evaluation.weighting.sums
        return cls(form.number, form.reduced, form.leftover, by_theta)

    def form(self, parameters: Parameters, model: Model) -> ResidualForm:
        gram = None if model.repeated else model.cross_products()
        subjects = Subjects(batches_of(model, self.term_number, model.rows, gram), self.reduced)
        return _ShardForm(parameters, subjects, self)


class _ShardForm(BySubject):
    """One shard's subjects, with the whole table's sums in place of their own. It can take no pass of its own."""

    def __init__(self, parameters: Parameters, subjects: Subjects, whole: _SubjectSums) -> None:
        super().__init__(parameters, whole.term_number, subjects, whole.leftover)
        self._by_theta = whole.by_theta

    def is_accurate_at(self, theta: np.ndarray) -> bool:
        return True

    def expands_to(self, point: Point) -> bool:
        linear = all(component.structure.linear for component in self.components)
        return linear or point.move is None or point.move.second is None

    def sums_at(self, theta: np.ndarray) -> Sums:
        if theta.tobytes() not in self._by_theta:
            refuse_on_workers()
        return self._by_theta[theta.tobytes()]

    def sums(self, combinations: Combinations, doubles: bool = True) -> NoReturn:
        refuse_on_workers()


class _ShardLikelihood(Likelihood):
    """The whole table's likelihood near θ̂, with one shard's model. It has only the one form of R."""

    offers_effects = False

    def __init__(self, model: Model, parameters: Parameters, form: ResidualForm, reml: bool) -> None:
        self.model = model
        self.parameters = parameters
        self.reml = reml
        self.adjusted = False
        self.solver = "direct"
        self.seed = 0
        self.offsets = None
        self._choices = {}
        self._shortcut = folded(parameters, form)

    @property
    def with_effects(self) -> NoReturn:
        refuse_on_workers()
