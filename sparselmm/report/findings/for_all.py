"""Coefficients, variance components and ranked random effects, cut to what a reader can take in."""

from __future__ import annotations

import re
from collections import Counter

import pandas as pd

from ...errors import listed
from ..content import EXTREMES, Section, extremes, first_rows
from ..context import ReportContext

MOST_EFFECTS = 3  # of one term, in tables and figures that show each effect apart
_MOST_COEFFICIENTS = 60
_MOST_COMPONENTS = 120
_LARGE_TERM = 20  # a fixed term with more coefficients than this is cut, where room is short,
_LEADING_LEVELS = 5  # to so many
_MOST_IN_MATRIX = 12  # rows of a residual covariance
_LEVEL = re.compile(r"\[.*?\](?=:|$)", re.DOTALL)  # in a coefficient's name, such as `herd[12]`


def variance_components(context: ReportContext) -> Section:
    """Where there are too many, the first few of each term are shown."""
    table = context.fit.variance_components(**context.component_options)
    shown = table
    remark = ""
    if len(table) > _MOST_COMPONENTS:
        per_term = max(_MOST_COMPONENTS // table["term"].nunique(), 1)
        shown = table.groupby("term", sort=False).head(per_term)
        remark = f"Showing {len(shown):,} of {len(table):,}; variance_components() has all."
    return Section(
        "variance_components", "Variance components", table, labels=2, remark=remark, excerpt=shown, one_unit=False
    )


def _leading_coefficients(names: pd.Index) -> tuple[list[str], list[str]]:
    """The coefficients worth showing, and the terms that are too large to show whole."""
    if len(names) <= _MOST_COEFFICIENTS:
        return list(names), []
    terms = [_LEVEL.sub("", str(name)) for name in names]
    large_terms = [term for term, size in Counter(terms).items() if size > _LARGE_TERM]
    # The coefficients of small terms come first, with rank 0; then the first of each large term, and so on.
    last_rank = dict.fromkeys(large_terms, 0)
    ranks = {}
    for position, term in enumerate(terms):
        if term not in last_rank:
            ranks[position] = 0
        elif last_rank[term] < _LEADING_LEVELS:
            last_rank[term] += 1
            ranks[position] = last_rank[term]
    shown = sorted(ranks, key=lambda position: ranks[position])[:_MOST_COEFFICIENTS]
    return list(names[sorted(shown)]), large_terms


def coefficients(context: ReportContext) -> Section:
    """Only those shown get errors. The table may thus not be whole, so the section has no name to be saved under."""
    names = context.fit.fixef.index
    shown, large_terms = _leading_coefficients(names)
    if len(shown) < len(names):
        table = context.fit.coefficients(names=shown, **context.fixed_options)
        cut = f", with only the leading levels of {listed(large_terms)}" if large_terms else ""
        remark = f"Showing {len(shown):,} of {len(names):,}{cut}; coefficients() has all."
    else:
        table = context.fit.coefficients(**context.fixed_options)
        remark = ""
    title = "Coefficients" if context.fit._is_normal else f"Coefficients, on the {context.fit.link} scale"
    return Section("", title, table.rename_axis("name").reset_index(), remark=remark, one_unit=False)


def residual_matrix(context: ReportContext) -> list[Section]:
    """The residual covariance between visits, if it is small enough to read."""
    layout = context.fit._analysis.model.repeated
    if layout is None or context.fit.structure is None:
        return []
    group_count = 1 if layout.groups is None else len(layout.groups)
    if len(layout.positions) * group_count > _MOST_IN_MATRIX:
        return []
    matrix = context.fit.covariance("residual").rename(columns=str)
    table = matrix.rename_axis("position").reset_index(allow_duplicates=True)
    return [Section("residual_covariance", "Residual covariance", table, users_headings=True)]


def loadings(context: ReportContext) -> list[Section]:
    """The loadings of every factor-analytic or reduced-rank term."""
    parameters = context.fit._analysis.estimates.parameters
    by_term = {}
    for component in parameters.components:
        if component.name not in by_term and parameters.loadings[component.span].any():
            by_term[component.name] = context.fit.loadings(component.name)
    if not by_term:
        return []
    table = pd.concat(by_term, names=["term", "effect"]).reset_index()
    return [first_rows(Section("loadings", "Rotated loadings", table, labels=2, gap=""))]


def ranked_effects(
    context: ReportContext, name: str, heading: str = "Random effects", base: pd.Index | None = None
) -> list[Section]:
    """For each of the first effects of the term `name`, the levels with the highest and the lowest predictions."""
    term = context.fit._analysis.model.term(name)
    if context.affords_errors(len(term.levels) * term.width):
        table = context.fit.ranef(name, base=base, **context.prediction_options)
        errors = f"standard errors by {context.prediction_options.get('variance', 'mar')}"
    elif context.fit._analysis.registry:  # too many to bring from the workers
        return []
    else:
        table = context.fit.ranef(name, base=base, variance=None)
        errors = "without standard errors"
    at_each_end = EXTREMES if context.thorough else EXTREMES // 2
    sections = []
    for effect in term.effects[:MOST_EFFECTS]:
        rows = table[table["effect"] == effect].drop(columns=["term", "effect", "mse", "df"], errors="ignore")
        shown, remark = extremes(rows, at_each_end, "ranef")
        sections.append(Section("", f"{heading}: {effect} by {name} ({errors})", rows, remark=remark, excerpt=shown))
    return sections
