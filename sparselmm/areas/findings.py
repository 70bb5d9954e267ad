"""Small areas: each direct estimate beside the modelled one, and their coefficients of variation."""

from __future__ import annotations

from typing import cast

from ..report.content import EXTREMES, FigurePlan, Findings, Section, extremes
from ..report.context import ReportContext
from .direct_precision import areas_beside_direct
from .methods import AreaEstimates
from .targets import kept_areas

_MOST_AREAS = 500
_SHOWN = ["direct", "direct_cv", "estimate", "cv", "se", "lower", "upper"]


def area_findings(context: ReportContext) -> Findings | None:
    fit = context.fit
    if kept_areas(fit._analysis) is None:
        return None
    model = "Fay-Herriot model" if fit._analysis.model.known else "Nested-error model (Battese, Harter and Fuller)"
    figures = [FigurePlan("areas", context.prediction_options), FigurePlan("cv", context.prediction_options)]
    return Findings(model, context.optional_sections("Areas", _areas), figures, fit.terms)


def _areas(context: ReportContext) -> Section:
    table = areas_beside_direct(cast(AreaEstimates, context.fit), context.prediction_options)
    labels = ["area"] if table.index.nlevels == 1 else list(table.index.names)  # such as an area and a year
    table = table.rename_axis(labels).reset_index()
    shown = table
    remark = ""
    if len(table) > _MOST_AREAS:
        shown, remark = extremes(table, EXTREMES, "areas")
    both = table[["direct_cv", "cv"]].dropna()
    if len(both):
        direct, modelled = 100 * both.median()
        remark += (
            f" In {len(both):,} areas with both, the median CV is {direct:.3g}% direct and {modelled:.3g}% modelled."
        )
    title = f"Areas (standard errors by {context.prediction_options.get('variance', 'mar')})"
    return Section("areas", title, table, len(labels), remark.strip(), shown[labels + _SHOWN])
