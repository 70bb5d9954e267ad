"""Fixed effects: the coefficients with their intervals, and the model's mean along a covariate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ...design.columns.functions import column_names_in
from ...errors import Error
from ...labels.values import as_list
from ...postfit.means.averaging import block_covariates
from ...postfit.means.level_weights import factor_named
from ...postfit.means.nested_factors import fixed_factors
from ...postfit.response.fitted_family import Scale, categories_of, ratio_name
from ...results import Results
from .drawing import GUIDE, add_legend, coverage, literal, name_axes
from .lines import line_variable, lines_of_means
from .longitudinal import means, response_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COEFFICIENTS = 40
_CURVE_POINTS = 60
_FEW_VALUES = 3  # a covariate with no more values than this is drawn at each


def coefficients(fit: Results, ax: Axes, *, names: str | Sequence[str] | None = None, **inference: Any) -> None:
    """Each coefficient with its interval. Those of `glmm` are ratios on a logarithmic axis, where the link has any."""
    shown = _slopes(fit) if names is None else as_list(names)
    if len(shown) > _MOST_COEFFICIENTS:
        raise Error(f"A figure holds {_MOST_COEFFICIENTS} coefficients, not {len(shown):,}. Choose some with names=.")
    ratio = None if fit._is_normal else ratio_name(fit._analysis)
    table = fit.coefficients(names=shown, **inference)
    values = table[["estimate", "lower", "upper"]].to_numpy()
    if ratio:
        values = np.exp(np.where(np.isfinite(values), values, np.nan))
        _logarithmic_x(ax)
    estimate, lower, upper = values.T

    heights = np.arange(len(table))
    ax.hlines(heights, lower, upper, color="C0", linewidth=2)
    ax.plot(estimate, heights, "o", color="C0")
    for height in heights[~np.isfinite(estimate)]:
        ax.text(0.01, height, "no finite estimate", transform=ax.get_yaxis_transform(), va="center", size="small")
    ax.axvline(1 if ratio else 0, **GUIDE)
    ax.set_yticks(heights, [literal(name, 40) for name in table.index], fontsize="small")
    ax.set_ylim(len(table) - 0.5, -0.5)  # the first at the top
    quantity = "estimate"
    if ratio:
        quantity = ratio if _are_ratios(fit, list(table.index)) else "exponentiated coefficient"
    name_axes(ax, "Coefficients", f"{quantity.capitalize()}, with {coverage(inference)} interval", "")


def _baselines(fit: Results) -> list[str]:
    """The intercept, or an ordinal fit's thresholds."""
    names = list(fit.fixef.index)
    if fit.family == "ordinal":
        _, observed_categories = categories_of(fit._analysis)
        return names[: len(observed_categories) - 1]
    return [name for name in names if name == "Intercept"]


def _are_ratios(fit: Results, names: list[str]) -> bool:
    """A baseline's exponential is itself an odds or a rate. Without a baseline, so are those of a factor's levels."""
    baselines = _baselines(fit)
    return bool(baselines) and set(names).isdisjoint(baselines)


def _slopes(fit: Results) -> list[str]:
    """The coefficients without the intercept or the thresholds, which would dwarf the rest; unless none is left."""
    names = list(fit.fixef.index)
    baselines = _baselines(fit)
    slopes = [name for name in names if name not in baselines]
    if not names:
        raise Error("The model has no coefficient to draw. plot('ranef') shows its random effects.")
    return slopes or names


def _logarithmic_x(ax: Axes) -> None:
    """With ticks such as 0.5, 1 and 2, in place of powers of ten."""
    from matplotlib import ticker

    class PlainNumbers(ticker.LogFormatter):
        def __call__(self, x: float, pos: int | None = None) -> str:
            return f"{x:g}" if super().__call__(x, pos) else ""

    ax.set_xscale("log")
    ax.xaxis.set_major_formatter(PlainNumbers())
    ax.xaxis.set_minor_formatter(PlainNumbers(minor_thresholds=(2, 0.5)))
    ax.tick_params(axis="x", which="both", length=3.5, pad=3.5)  # so that all the labels share a line


def effects(
    fit: Results,
    ax: Axes,
    *,
    factor: str | None = None,
    by: str | bool | None = None,
    weights: Literal["equal", "proportional"] = "equal",
    at: Mapping[str, Any] | None = None,
    scale: Scale | None = None,
    **inference: Any,
) -> None:
    """Least-squares means along the covariate `factor`, with a line and a band for each level of `by`.

    An ordinal fit without `by` has a line for each category's probability. A factor's means are drawn as points.
    """
    covariates = _covariates(fit)
    at = dict(at or {})
    if factor is None and covariates:
        factor = covariates[0]
    group = line_variable(by)
    if group in covariates and group not in at:
        at[group] = _typical_values(fit, group)
    if factor is None or factor not in covariates:
        means(fit, ax, factor=factor, by=group or False, weights=weights, at=at, scale=scale, **inference)
        return
    if factor not in at:
        at[factor] = _range_of_values(fit, factor)

    if scale is None:
        has_latent_lines = fit.family == "ordinal" and group is not None
        scale = "link" if fit._is_normal or has_latent_lines else "response"
    lines = lines_of_means(fit, factor, group, scale, weights=weights, at=at, **inference)

    x = lines.x.to_numpy()
    for number, level in enumerate(lines.labels):
        rows = np.flatnonzero(lines.line_of_row == number)
        rows = rows[np.argsort(x[rows])]
        curve = lines.results.iloc[rows]
        label = f"{level:g}" if isinstance(level, float) else level
        ax.fill_between(x[rows], curve["lower"], curve["upper"], color=f"C{number}", alpha=0.2, linewidth=0)
        ax.plot(x[rows], curve["estimate"], color=f"C{number}", label=literal(label, 20))
    if x.dtype.kind == "M":
        ax.tick_params(axis="x", labelrotation=45)
    if lines.legend:
        add_legend(ax, lines.legend)
    title = f"Predicted means, {coverage(inference)} intervals{lines.held_at}"
    name_axes(ax, title, factor, response_label(fit, scale))


def _covariates(fit: Results) -> list[str]:
    """The columns that the fixed effects read only as numbers."""
    blocks = fit._analysis.formula_design("The figure 'effects'").coding.blocks
    columns = column_names_in(*(node for block in blocks for node in block_covariates(block)))
    factors = fixed_factors(fit._analysis)
    return [column for column in columns if not factor_named(column, factors)]


def _fitted_values(fit: Results, column: str) -> pd.Series:
    if fit._analysis.model.rows is None:
        raise Error(
            f"The figure 'effects' needs the rows in one place to find the range of '{column}'. Give its values "
            f"instead, with at={{'{column}': [...]}}."
        )
    values = fit._fitted_frame()[column]
    return values if values.dtype.kind == "M" else values.astype(float)


def _range_of_values(fit: Results, column: str) -> list[Any]:
    """Evenly spaced values from the least that was fitted to the greatest."""
    values = _fitted_values(fit, column)
    if values.dtype.kind == "M":
        return list(pd.date_range(values.min(), values.max(), periods=_CURVE_POINTS))
    return np.linspace(values.min(), values.max(), _CURVE_POINTS).tolist()


def _typical_values(fit: Results, column: str) -> list[Any]:
    """A covariate's values if it has few, and otherwise its 10th, 50th and 90th percentiles."""
    values = _fitted_values(fit, column)
    if values.nunique() > _FEW_VALUES:
        values = values.quantile([0.1, 0.5, 0.9], interpolation="nearest")
    return values.drop_duplicates().sort_values().tolist()
