"""Providers' standardised ratios: in rank order, and in a funnel (Spiegelhalter, 2005)."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import Error
from ...results import Results
from ..funnel import counts_events, provider_terms
from . import predicted
from .drawing import (
    GUIDE,
    MOST_INTERVALS,
    MOST_LABELLED,
    MOST_NAMED,
    add_legend,
    coverage,
    evenly,
    how_many,
    literal,
    name_axes,
    name_point,
    sampled,
    scatter,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FLAG_COLOURS = {"": "C0", "high": "C3", "low": "C2"}
_FUNNEL_LIMITS = ((0.025, "95%", "--"), (0.001, "99.8%", "-"))


def _chosen_term(fit: Results, term: str | None) -> str:
    """By default the first that looks like providers, or else the first of all."""
    return predicted.term_and_effect(fit, term or next(iter(provider_terms(fit)), None), None)[0].name


def ranked_ratios(fit: Results, ax: Axes, *, term: str | None = None, **inference: Any) -> None:
    """Each provider's ratio and interval, in rank order. Those that are flagged have colours of their own."""
    term = _chosen_term(fit, term)
    table = fit.standardized_ratios(term, **inference).dropna(subset="estimate").sort_values("estimate", kind="stable")
    shown = evenly(len(table), MOST_INTERVALS)
    rows = table.iloc[shown]
    ranks = shown + 1
    few_providers = len(table) <= MOST_LABELLED
    colours = [_FLAG_COLOURS[flag] for flag in rows["flag"]]
    ax.hlines(ranks, rows["lower"], rows["upper"], colors=colours, alpha=0.5, linewidth=1.5 if few_providers else 0.7)
    ax.scatter(rows["estimate"], ranks, c=colours, s=16 if few_providers else 5, linewidths=0, zorder=3)
    ax.axvline(1, **GUIDE)
    y_label = f"Rank{how_many(len(rows), len(table))}"
    if few_providers:
        ax.set_yticks(ranks, [literal(label) for label in rows.index], fontsize="small")
        y_label = ""
    x_label = f"Predicted over expected, with {coverage(inference)} interval"
    name_axes(ax, f"Standardised ratios by {term}", x_label, y_label)


def has_count_funnel(fit: Results) -> bool:
    """Whether an average provider's count is binomial or Poisson, as it is if nothing else is random."""
    return counts_events(fit) and fit.family != "negative_binomial" and len(fit.terms) == 1


def count_quantile(probability: float, expected: np.ndarray, risk: float | None) -> np.ndarray:
    """Of a Poisson count, or of a binomial one at this `risk`. It is interpolated between whole numbers."""
    from scipy import stats

    count = stats.poisson(expected)
    if risk is not None:
        trials = np.ceil(expected / risk)
        count = stats.binom(trials, expected / trials)
    whole = count.ppf(probability)
    excess = (count.cdf(whole) - probability) / count.pmf(whole)
    return np.maximum(whole + 0.5 - excess, 0)


def funnel(fit: Results, ax: Axes, *, term: str | None = None, effect: str | None = None) -> None:
    """Observed over expected events, with an average provider's limits. Other models get the funnel of effects."""
    if effect is not None or not has_count_funnel(fit):
        predicted.funnel(fit, ax, term=term, effect=effect)
        return
    term = _chosen_term(fit, term)
    table = fit.standardized_ratios(term, variance=None)
    table = table[table["expected"] > 0]
    if not len(table):
        raise Error(f"No level of '{term}' has an expected event, so there is no funnel to draw.")
    expected = table["expected"].to_numpy()
    observed = table["observed"].to_numpy()
    risk = expected.sum() / table["n"].sum() if fit.family == "binomial" else None
    distance = np.abs(observed - expected) / np.sqrt(expected)
    shown = sampled(distance)
    scatter(ax, expected[shown], observed[shown] / expected[shown])

    grid = np.geomspace(0.9 * expected.min(), 1.05 * expected.max(), 200)
    for tail, label, style in _FUNNEL_LIMITS:
        line: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "linestyle": style}
        ax.plot(grid, count_quantile(1 - tail, grid, risk) / grid, label=label, **line)
        ax.plot(grid, count_quantile(tail, grid, risk) / grid, **line)
    ax.axhline(1, color="0.45", linewidth=0.5)
    top = max(1.1 * np.max(observed / expected), 2)  # the limits of the smallest providers would flatten the rest
    ax.set_ylim(-0.02 * top, top)

    tail = _FUNNEL_LIMITS[-1][0]
    is_above = observed > count_quantile(1 - tail, expected, risk)
    is_below = observed < count_quantile(tail, expected, risk)
    outside = np.flatnonzero(is_above | is_below)
    for row in outside[np.argsort(distance[outside])][-MOST_NAMED:]:
        name_point(ax, table.index[row], expected[row], observed[row] / expected[row])
    add_legend(ax, "Limits")
    title = f"Funnel: events by {term}{how_many(len(shown), len(table))}"
    name_axes(ax, title, "Expected events", "Observed over expected")
