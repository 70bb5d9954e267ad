"""The figures of the genetic trend, and of the markers' tests."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ..design.model import RandomTerm
from ..errors import Error
from ..labels.collation import natural_order
from ..report.figures.drawing import GUIDE, coverage, literal, name_axes, positions
from ..report.figures.predicted import term_and_effect
from ..results import Results
from .genomic_values import placed_tests
from .routine import related_terms
from .trend import column_cohorts, default_cohorts, genetic_trend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FAMILY_ERROR_RATE = 0.05
_MOST_CHROMOSOME_LABELS = 16


def _genetic_effect(fit: Results, term: str | None, effect: str | None) -> tuple[RandomTerm, str]:
    """The term and the effect to draw. By default the term is the first whose levels are related."""
    if not term:
        term = next((genetic.name for genetic in related_terms(fit._analysis)), None)
    return term_and_effect(fit, term, effect)


def trend(
    fit: Results,
    ax: Axes,
    *,
    term: str | None = None,
    effect: str | None = None,
    by: str | Mapping[Any, Any] | pd.Series | None = None,
    base: Any = None,
    **inference: Any,
) -> None:
    """Each cohort's mean breeding value, with its interval."""
    animals, effect = _genetic_effect(fit, term, effect)
    if by is None:
        cohorts = default_cohorts(fit, animals)
    elif isinstance(by, Mapping | pd.Series):
        axis_name = getattr(by, "name", None) or "cohort"
        cohorts = pd.Series(by, name=axis_name)
    else:
        cohorts = column_cohorts(fit, animals, by)
    if cohorts is None:
        raise Error(
            f"A trend needs one cohort for each level of '{animals.name}'. Give by= a dict from level to cohort."
        )
    table = genetic_trend(fit, animals, [effect], cohorts, inference, base)
    x = positions(ax, list(table["cohort"]))
    ax.fill_between(x, table["lower"], table["upper"], color="C0", alpha=0.18, linewidth=0)
    ax.plot(x, table["estimate"], "o-", color="C0", markersize=4)
    ax.axhline(0, **GUIDE)
    y_label = f"Mean breeding value, with {coverage(inference)} interval"
    name_axes(ax, f"Genetic trend: {effect} by {animals.name}", str(cohorts.name), y_label)


def manhattan(
    fit: Results, ax: Axes, *, term: str | None = None, effect: str | None = None, markers: Any = None
) -> None:
    """−log₁₀ p of each marker that has a position, with a line at Bonferroni's threshold for all that were tested."""
    animals, effect = _genetic_effect(fit, term, effect)
    tests = placed_tests(fit._analysis, animals, markers)
    tests = tests[tests["effect"] == effect].dropna(subset="t")
    placed = tests.dropna(subset="chromosome").astype({"chromosome": str, "position": float})
    if not len(placed):
        raise Error("No marker that has a position varies among the records, so there is no test to draw.")

    chromosomes = pd.Index(placed["chromosome"].unique())
    chromosomes = chromosomes[natural_order(chromosomes)]
    by_chromosome = placed.groupby("chromosome")
    spans = by_chromosome["position"].max() - by_chromosome["position"].min()
    gap = max(spans.sum() / 200, 1)
    start = 0.0
    middles = []
    for number, chromosome in enumerate(chromosomes):
        rows = by_chromosome.get_group(chromosome)
        x = start + rows["position"] - rows["position"].min()
        # This stays finite where p itself would underflow.
        minus_log_p = -(np.log(2) + special.log_ndtr(-rows["t"].abs())) / np.log(10)
        ax.scatter(x, minus_log_p, s=7, color=f"C{number % 2}", linewidths=0, rasterized=True)
        middles.append(start + spans[chromosome] / 2)
        start += spans[chromosome] + gap
    step = int(np.ceil(len(chromosomes) / _MOST_CHROMOSOME_LABELS))
    ax.set_xticks(middles[::step], [literal(chromosome, 8) for chromosome in chromosomes[::step]], fontsize="small")
    ax.axhline(-np.log10(_FAMILY_ERROR_RATE / len(tests)), **GUIDE)
    ax.set_ylim(bottom=0)
    title = f"Marker tests: {effect} by {animals.name}"
    if len(placed) < len(tests):
        title += f" ({len(tests) - len(placed):,} with no position)"
    name_axes(ax, title, "Chromosome", "−log₁₀ p, with Bonferroni's 5% line")
