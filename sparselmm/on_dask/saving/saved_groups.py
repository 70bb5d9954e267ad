"""A saved `glmm` of a Dask table. It has no rows: it keeps the normal equivalent, and what the search found."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from ...approximations.approximation import Approximation, Derivatives, NormalEquivalent, Solved
from ...approximations.likelihood import GeneralisedEvaluation, Profile
from ...approximations.problem import Problem
from ...approximations.quadrature.groups import Grouping, Nesting
from ...approximations.quadrature.points import EffectPoints, WithPoints
from ...approximations.quadrature.search import QuadratureSearch
from ...design.build import Design
from ...design.outcome import Outcome
from ...design.recipe import Recipe
from ...design.rows import Gram
from ...errors import Error
from ...families import family_named
from ...families.family import Family
from ...fitting.generalised import estimates_at
from ...inference.estimates import Estimates
from ...postfit.analysis import Analysis
from ...postfit.response.fitted_family import profile_of
from ...runtime.records import Entry, Reader, Writer
from ...storage.document import SavedTable
from ...storage.saved_estimates import with_saved_holds, write_estimates
from ..generalised.problem import Equivalent, problem_without_rows
from .saved_totals import read_design, read_gram, write_design, write_gram


def write_groups(writer: Writer, analysis: Analysis) -> Entry:
    """The design is saved without the columns of the family's parameters, which reading adds again."""
    design = replace(analysis.formula_design(), model=profile_of(analysis).problem.model)
    examples = design.outcome_examples
    assert examples is not None
    entry = {**write_design(writer, design), "outcome_examples": writer.array(examples.values)}
    if examples.categories is not None:
        entry["categories"] = writer.labels(examples.categories)
    return entry


def read_groups(reader: Reader, entry: Entry, recipe: Recipe) -> SavedTable:
    design = read_design(reader, entry, recipe)
    categories = reader.labels(entry["categories"]) if "categories" in entry else None
    examples = Outcome(reader.numbers(entry["outcome_examples"], None), categories=categories)
    model = replace(design.model, known=True, observations=Equivalent())
    return SavedTable(replace(design, model=model, outcome_examples=examples))


def write_equivalent(writer: Writer, estimates: Estimates) -> Entry:
    """Those of a normal fit, and the `equivalent`. All is in the saved basis of the design."""
    solution = estimates.solution
    assert isinstance(solution, GeneralisedEvaluation) and solution.profile is not None
    profile = solution.profile
    solved = profile.solved
    derivatives = Derivatives(np.zeros((0, 0)), np.zeros((len(profile.estimates), 0)))
    if solution.moves.size:
        derivatives = solution.derivatives
    bordered = estimates.likelihood.gram
    equivalent = {
        "description": profile.approximation.describe(solved),
        "family": profile.problem.observed.family.name,
        "family_parameters": writer.array(solved.psi),
        "effects": writer.array(solved.effects),
        "penalty": writer.array(solved.Ginv_u),
        "gradient": writer.array(solved.gradient),
        "gram": write_gram(writer, Gram(bordered.sparse, bordered.cross[:, :-1], bordered.dense[:-1, :-1])),
        "moves": writer.array(solution.moves),
        "information": writer.array(derivatives.information),
        "sensitivities": writer.array(derivatives.sensitivities),
        "points": _write_points(writer, profile),
    }
    return {**write_estimates(writer, estimates), "equivalent": equivalent}


def _write_points(writer: Writer, profile: Profile) -> Entry:
    assert isinstance(profile.approximation, WithPoints)
    nesting = profile.approximation.nesting
    (points,) = profile.approximation.effect_points(profile.solved, np.arange(nesting.inner.count))
    entry: Entry = {"parent": writer.array(nesting.parent), "shares": writer.array(points.shares)}
    for name, grouping, values in (("inner", nesting.inner, points.b), ("outer", nesting.outer, points.a)):
        entry[name] = {
            "terms": list(grouping.terms),
            "columns": writer.array(grouping.columns),
            "values": writer.array(values),
        }
    return entry


def _read_points(reader: Reader, entry: Entry) -> tuple[Nesting, EffectPoints]:
    def grouping(saved: Entry) -> Grouping:
        return Grouping(tuple(map(int, saved["terms"])), reader.array(saved["columns"], "i", None, None))

    inner = grouping(entry["inner"])
    outer = grouping(entry["outer"])
    parent = reader.positions(entry["parent"], 0, outer.count, inner.count)
    shares = reader.numbers(entry["shares"], inner.count, None, None)
    a = reader.numbers(entry["outer"]["values"], outer.width, outer.count, shares.shape[1])
    b = reader.numbers(entry["inner"]["values"], inner.width, *shares.shape)
    return Nesting(inner, outer, parent), EffectPoints(0, 0, a, b, shares)


def read_equivalent(reader: Reader, entry: Entry, design: Design, recipe: Recipe) -> tuple[Design, Estimates]:
    assert isinstance(recipe.family, Family)
    saved = entry["equivalent"]
    model = design.model
    problem = problem_without_rows(model, family_named(saved["family"], recipe.family.link), recipe.method == "REML")
    problem = replace(problem, working=with_saved_holds(reader, entry, problem.working))
    size = problem.parameters.size
    history = reader.array(entry["history"], "f", None, 2 + size)
    solved = Solved(
        reader.numbers(entry["theta"], size),
        reader.numbers(saved["family_parameters"], None),
        reader.numbers(saved["effects"], model.random_width + model.basis.rank),
        Ginv_u=reader.numbers(saved["penalty"], model.random_width),
        deviance=float(entry["deviance"]),
        gradient=reader.numbers(saved["gradient"], size),
        information=None,
        converged=bool(entry["converged"]),
        distance=float(history[-1, 1]),
        history=history,
    )

    unknowns = len(solved.effects) + len(solved.psi)
    sparse_width = model.random_width + len(model.basis.projection)
    moves = reader.numbers(saved["moves"], size, None)
    derivatives = Derivatives(
        reader.numbers(saved["information"], moves.shape[1], moves.shape[1]),
        reader.numbers(saved["sensitivities"], unknowns, moves.shape[1]),
    )
    gram = read_gram(reader, saved["gram"], sparse_width, unknowns - sparse_width)
    supplied = reader.numbers(entry["supplied_root"], size, None) if "supplied_root" in entry else None
    nesting, points = _read_points(reader, saved["points"])
    approximation = _SavedQuadrature(str(saved["description"]), gram, moves, derivatives, nesting, points)
    return estimates_at(design, Profile(problem, approximation, solved), supplied)


@dataclass(frozen=True)
class _SavedQuadrature(Approximation, WithPoints):
    """The quadrature at the estimates, and nowhere else. The `derivatives` are along the `moves`."""

    description: str
    gram: Gram
    moves: np.ndarray
    derivatives: Derivatives
    nesting: Nesting
    points: EffectPoints

    name = QuadratureSearch.name

    def describe(self, solved: Solved) -> str:
        return self.description

    def effect_points(self, solved: Solved, wanted: np.ndarray) -> list[EffectPoints]:
        return [self.points]

    def normal_equivalent(self, problem: Problem, solved: Solved, thorough: bool) -> NormalEquivalent:
        return NormalEquivalent(self.gram, rows=None, from_rows=False)

    def exact_derivatives(self, problem: Problem, solved: Solved, moves: np.ndarray) -> Derivatives:
        coordinates = np.linalg.lstsq(self.moves, moves, rcond=None)[0]
        information, sensitivities = self.derivatives
        return Derivatives(coordinates.T @ information @ coordinates, sensitivities @ coordinates)

    def _refuse(self, *arguments: object, **keywords: object) -> NoReturn:
        raise Error(
            "This evaluates the likelihood again, which needs the rows, and a saved glmm of a Dask table has none. Ask "
            "before saving, or fit the table again with start= this fit."
        )

    solve = mirrored = record = resumed = _refuse
