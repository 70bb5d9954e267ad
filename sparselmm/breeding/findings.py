"""What a report says of a genetic model: heritabilities, correlations, the best animals and the genetic trend."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from ..design.columns.coding import variables_of
from ..design.columns.functions import column_names_in
from ..design.model import RandomTerm
from ..errors import plural
from ..report.content import FigurePlan, Findings, Section, first_rows
from ..report.context import ReportContext
from ..report.findings.for_all import MOST_EFFECTS, ranked_effects
from ..results import Results
from .genomic_values import has_cheap_manhattan
from .methods import Breeding
from .routine import genomic_terms, related_terms, routine_of
from .trend import default_cohorts, genetic_trend

_NOTABLY_NEGATIVE = -0.0005  # a reliability nearer to zero is printed as zero


def breeding_findings(context: ReportContext) -> Findings | None:
    """The sections and figures of a fit with related levels, or None for any other fit."""
    analysis = context.fit._analysis
    terms = related_terms(analysis)
    if not terms:
        return None
    terms_with_correlations = [term for term in terms if term.width > 1]
    sections = context.optional_sections("Heritability", _heritabilities, terms)
    sections += context.optional_sections("Genetic correlations", _correlations, terms_with_correlations)
    for term in terms:
        sections += context.optional_sections("Breeding values", _breeding_values, term)

    main_term = terms[0]
    cohorts = None
    if context.affords_errors(len(main_term.levels)):
        cohorts = default_cohorts(context.fit, main_term)
    if cohorts is not None:
        sections += context.optional_sections("Genetic trend", _trend, main_term, cohorts)

    figures = []
    if context.thorough:
        figure_options = {"term": main_term.name, "base": routine_of(analysis).base, **context.prediction_options}
        if cohorts is not None:
            for effect in main_term.effects[:MOST_EFFECTS]:
                figures.append(FigurePlan("trend", {**figure_options, "effect": effect}))
        figures.append(FigurePlan("reliability", figure_options))
        for term in genomic_terms(analysis)[:1]:
            if has_cheap_manhattan(analysis, term):
                for effect in term.effects[:MOST_EFFECTS]:
                    figures.append(FigurePlan("manhattan", {"term": term.name, "effect": effect}))

    has_pedigree = main_term.relationship.generations() is not None
    model = "Animal model" if has_pedigree else "Mixed model with known relationships"
    return Findings(model, sections, figures, tuple(term.name for term in terms))


def _breeding_values(context: ReportContext, term: RandomTerm) -> list[Section]:
    """The best and the worst animals. The last table's remark says what they are measured from."""
    base = routine_of(context.fit._analysis).base
    sections = ranked_effects(context, term.name, "Breeding values", base)
    counts_groups = base is not None and bool(term.relationship.groups)
    sections = [_noting_negative_reliabilities(section, counts_groups) for section in sections]
    if base is not None:
        origin = (
            f"Values are differences from the mean of {plural(len(base), 'base animal')}, and errors and "
            "reliabilities are those of the differences."
        )
        if term.relationship.groups:
            origin += " They count the error of the unknown-parent groups, and do not depend on the groups' order."
    elif term.relationship.groups:
        origin = (
            "Reliabilities leave out the error of the unknown-parent groups. With groups, the reliability that makes "
            "sense is that of a difference from chosen animals: give them as base=."
        )
    else:
        return sections
    if sections:
        sections[-1] = replace(sections[-1], remark=f"{sections[-1].remark} {origin}".lstrip())
    return sections


def _noting_negative_reliabilities(section: Section, counts_groups: bool) -> Section:
    """The table of one effect's breeding values, with a remark if any animal's MSE exceeds its genetic variance."""
    if "reliability" not in section.table:
        return section
    count = int((section.table["reliability"] < _NOTABLY_NEGATIVE).sum())
    if not count:
        return section
    cause = "the genetic variance is poorly estimated. The usual reliability ignores that: use variance='gls'"
    if counts_groups:
        cause = "the genetic variance or an unknown-parent group is poorly estimated"
    remark = f"A negative reliability, as for {plural(count, 'animal')} here, counts as 0. It arises where {cause}."
    return replace(section, remark=f"{section.remark} {remark}".lstrip())


def _by_term(terms: list[RandomTerm], table_of: Callable[[str], pd.DataFrame]) -> pd.DataFrame:
    """The terms' tables, one below another, with a first column that names the term."""
    tables = {term.name: table_of(term.name) for term in terms}
    stacked = pd.concat(tables, names=["term", None])
    return stacked.reset_index("term").reset_index(drop=True)


def _heritabilities(context: ReportContext, terms: list[RandomTerm]) -> Section:
    at = _trajectory(context.fit)

    def heritabilities_of(term: str) -> pd.DataFrame:
        table = cast(Breeding, context.fit).heritability(term, at=at, **context.component_options)
        if not at:
            table = table.rename_axis("effect")
        return table.reset_index()

    table = _by_term(terms, heritabilities_of)
    label_columns = table.columns.get_loc("estimate")
    return first_rows(Section("heritability", "Heritability", table, label_columns))


def _trajectory(fit: Results) -> dict[str, list[Any]] | None:
    """Where to give the heritability of a random regression on one column; None for any other model.

    The points are the column's ends and quartiles, at each level of the factors beside it.
    """
    design = fit._analysis.design
    if design is None or design.table is None:
        return None
    variables = [variable for part in design.coding.parts for variable in variables_of(part.blocks)]
    factor_variables = [variable for variable in variables if variable in design.coding.levels]
    factors = set(column_names_in(*factor_variables))
    columns = column_names_in(*variables)
    if len(set(columns) - factors) != 1:
        return None
    frame = fit._fitted_frame()
    points = {}
    for name in columns:
        values = frame[name].sort_values() if name in factors else frame[name].quantile(np.linspace(0, 1, 5), "nearest")
        points[name] = list(values.unique())
    return points


def _correlations(context: ReportContext, terms: list[RandomTerm]) -> list[Section]:
    if not terms:
        return []
    fit = cast(Breeding, context.fit)
    table = _by_term(terms, lambda term: fit.correlations(term, **context.component_options))
    return [first_rows(Section("correlations", "Genetic correlations", table, 3))]


def _trend(context: ReportContext, term: RandomTerm, cohorts: pd.Series) -> Section:
    base = routine_of(context.fit._analysis).base
    table = genetic_trend(context.fit, term, term.effects[:MOST_EFFECTS], cohorts, context.prediction_options, base)
    animals = table.drop_duplicates("cohort")["animals"].sum()
    title = f"Genetic trend: mean breeding value of {animals:,} animals by {cohorts.name}"
    return first_rows(Section("trend", title, table, 2))
