"""Providers' standardised ratios, with which the report on a registry's deaths or infections begins."""

from __future__ import annotations

from dataclasses import replace

from ...errors import plural
from ..content import EXTREMES, FigurePlan, Findings, Section, extremes
from ..context import ReportContext
from ..figures.ratios import has_count_funnel
from ..funnel import counts_events, provider_terms

_SHOWN = ["n", "observed", "expected", "estimate", "lower", "upper", "flag"]
_FEWEST_CASES = 20  # for each level, on average: with fewer, the levels are more likely to be patients


def _unasked_term(context: ReportContext) -> str | None:
    """The providers of a report on events: levels with many cases each, or areas with one count and its exposure."""
    fit = context.fit
    design = fit._analysis.design
    if not (context.thorough and counts_events(fit) and design and design.evaluated and design.evaluated.observed):
        return None
    outcome = design.evaluated.observed
    cases = fit.nobs if outcome.trials is None else outcome.trials.sum()
    for term in provider_terms(fit):
        has_many_cases = cases >= _FEWEST_CASES * fit.levels[term]
        is_map = outcome.offset is not None and fit.levels[term] == fit.nobs
        if has_many_cases or is_map:
            return term
    return None


def with_standardized_ratios(context: ReportContext, findings: Findings) -> Findings:
    """Put first the ratios that the user asked for, or those that suit a report."""
    term = context.ratios
    if term is not None:
        sections = [_ratios(context, term)]
    else:
        term = _unasked_term(context)
        sections = [] if term is None else context.optional_sections("Standardised ratios", _ratios, term)
    if not sections:
        return findings

    fit = context.fit
    figures = [FigurePlan("ratios", {"term": term, **context.prediction_options}), *findings.figures]
    others = findings.sections
    if has_count_funnel(fit):
        funnel = FigurePlan("funnel", {"term": term})
        figures = [funnel, *(figure for figure in figures if figure != funnel)]
        others = [section for section in others if section.name != "outliers"]  # those are of the funnel of effects
    return replace(findings, sections=[*sections, *others], figures=figures)


def _ratios(context: ReportContext, term: str) -> Section:
    ratios = context.fit.standardized_ratios(term, **context.prediction_options)
    label = f"data_{term}" if term in ratios.columns else term
    table = ratios.rename_axis(label).reset_index()
    excerpt, how_many = extremes(table, EXTREMES, "standardized_ratios")
    high = int((table["flag"] == "high").sum())
    low = int((table["flag"] == "low").sum())
    remark = (
        "The estimate is the predicted number of events divided by the expected number. A level is flagged if its "
        f"interval excludes 1, with no adjustment for multiplicity: {high:,} high and {low:,} low, of "
        f"{plural(len(table), 'level')}. {how_many}"
    )
    title = f"Standardised ratios by {term}"
    return Section("ratios", title, table, remark=remark.rstrip(), excerpt=excerpt[[label, *_SHOWN]])
