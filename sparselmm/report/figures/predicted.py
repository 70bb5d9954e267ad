"""Random effects: in rank order, by reliability and in a funnel."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...design.model import RandomTerm
from ...errors import Error, suggestion
from ...results import Results
from ..funnel import INNER, OUTER, providers, unshrunk_effects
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


def term_and_effect(fit: Results, name: str | None, effect: str | None) -> tuple[RandomTerm, str]:
    """The random term and the effect that the user named; by default the first of each."""
    if not fit.terms:
        raise Error("The model has no random term, so it has no random effects to draw.")
    if name is None:
        name = fit.terms[0]
    term = fit._analysis.model.term(name)
    if effect is None:
        return term, term.effects[0]
    if effect not in term.effects:
        raise Error(f"The term '{term.name}' has no effect '{effect}'. {suggestion(effect, term.effects)}")
    return term, effect


def _predictions_of(
    fit: Results, name: str | None, effect: str | None, base: Any, inference: dict[str, Any]
) -> tuple[pd.DataFrame, str]:
    """The rows of `ranef` for one effect of one term, and their name for a title."""
    term, effect = term_and_effect(fit, name, effect)
    table = fit.ranef(term.name, base=base, **inference)
    return table[table["effect"] == effect], f"{effect} by {term.name}"


def ranked(
    fit: Results, ax: Axes, *, term: str | None = None, effect: str | None = None, base: Any = None, **inference: Any
) -> None:
    """The caterpillar plot: each level's prediction and interval, in rank order."""
    table, name = _predictions_of(fit, term, effect, base, inference)
    ascending = np.argsort(table["estimate"].to_numpy(), kind="stable")
    shown = evenly(len(table), MOST_INTERVALS)
    rows = table.iloc[ascending[shown]]
    ranks = shown + 1
    few_levels = len(table) <= MOST_LABELLED
    ax.hlines(ranks, rows["lower"], rows["upper"], color="C0", alpha=0.5, linewidth=1.5 if few_levels else 0.7)
    ax.plot(rows["estimate"], ranks, "o", color="C0", markersize=4 if few_levels else 2)
    ax.axvline(0, **GUIDE)
    if few_levels:
        ax.set_yticks(ranks, [literal(level) for level in rows["level"]], fontsize="small")
        y_label = ""
    else:
        y_label = f"Rank{how_many(len(rows), len(table))}"
    name_axes(ax, f"Random effects: {name}", f"Estimate, with {coverage(inference)} interval", y_label)


def reliabilities(
    fit: Results, ax: Axes, *, term: str | None = None, effect: str | None = None, base: Any = None, **inference: Any
) -> None:
    """A histogram of the levels' reliabilities, with a line at their mean."""
    table, name = _predictions_of(fit, term, effect, base, inference)
    values = table["reliability"].to_numpy()
    values = values[np.isfinite(values)]
    if not len(values):
        raise Error(f"The variance of {name} is zero, so its effects have no reliability.")
    # An MSE that counts the error of the variance components can exceed the prior variance.
    span = (min(values.min(), 0), max(values.max(), 1))
    ax.hist(values, bins=40, range=span, edgecolor="white", linewidth=0.4)
    ax.axvline(values.mean(), **GUIDE)
    ax.locator_params(axis="y", integer=True)
    name_axes(ax, f"Reliabilities: {name}", f"Reliability (mean {values.mean():.2f})", "Levels")


def funnel(fit: Results, ax: Axes, *, term: str | None = None, effect: str | None = None) -> None:
    """Unshrunk effects against their precision, with the limits ±z √(τ² + 1 / precision). See `unshrunk_effects`."""
    if not term:
        term = next(iter(providers(fit)), None)
    provider_term, effect = term_and_effect(fit, term, effect)
    table = unshrunk_effects(fit, provider_term.name, effect)
    rows = table.iloc[sampled(table["z"].abs().to_numpy())]
    scatter(ax, rows["precision"].to_numpy(), rows["unshrunk"].to_numpy())

    precision = np.geomspace(0.7 * table["precision"].min(), 1.1 * table["precision"].max(), 100)
    tau_squared = fit.covariance(provider_term.name).loc[effect, effect]
    sd = np.sqrt(tau_squared + 1 / precision)
    for z, label, style in ((INNER, "95%", "--"), (OUTER, "99.8%", "-")):
        ax.plot(precision, z * sd, color="0.45", linewidth=0.9, linestyle=style, label=label)
        ax.plot(precision, -z * sd, color="0.45", linewidth=0.9, linestyle=style)
    ax.axhline(0, color="0.45", linewidth=0.5)

    outliers = rows[rows["z"].abs() > OUTER].sort_values("z", key=abs)
    for row in outliers.tail(MOST_NAMED).itertuples():
        name_point(ax, row.level, row.precision, row.unshrunk)
    add_legend(ax, "Limits")
    title = f"Funnel: {effect} by {provider_term.name}{how_many(len(rows), len(table))}"
    name_axes(ax, title, "Precision of the difference from the average", "Unshrunk effect")
