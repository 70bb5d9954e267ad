"""Residuals against fitted values and normal quantiles, and the influence of subjects or sites."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from ...errors import Error
from ...postfit.diagnostics.residuals import Residual
from ...results import Results
from .. import roles
from .drawing import GUIDE, MOST_POINTS, evenly, how_many, literal, name_axes, sampled, scatter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CLOSE = 0.1  # of the axis: two labels that are nearer than this may overlap
_MOST_NAMED = 3  # of the most influential levels
_WHOLE_TAIL = 250  # so many residuals at each end of a quantile plot are all drawn


def _usual_kind(fit: Results) -> Residual:
    return "pearson" if fit._is_normal else "quantile"


def residuals(fit: Results, ax: Axes, *, residual: Residual | None = None) -> None:
    """Residuals against the fitted values that they were taken from, on the scale of the link."""
    residual = residual or _usual_kind(fit)
    values = fit.residuals(kind=residual).to_numpy()
    is_conditional = residual not in ("marginal", "normalized")
    fitted = fit.predict(variance=None, random=is_conditional, scale="link")["estimate"].to_numpy()
    is_separated = np.isinf(fitted)
    fitted = fitted[~is_separated]
    values = values[~is_separated]
    shown = sampled(np.nan_to_num(np.abs(values)))
    scatter(ax, fitted[shown], values[shown])
    ax.axhline(0, **GUIDE)
    x_label = "Fitted value" if fit._is_normal else f"Fitted value, on the {fit.link} scale"
    name_axes(ax, f"Residuals{how_many(len(shown), len(values))}", x_label, f"{residual.capitalize()} residual")


def quantiles(fit: Results, ax: Axes, *, residual: Residual | None = None) -> None:
    """Ordered residuals against normal quantiles, with the line through the quartiles."""
    residual = residual or _usual_kind(fit)
    values = np.sort(fit.residuals(kind=residual).dropna().to_numpy())
    count = len(values)
    lower_tail = np.arange(min(count, _WHOLE_TAIL))
    upper_tail = count - 1 - lower_tail
    spread = evenly(count, MOST_POINTS - 2 * len(lower_tail))
    shown = np.unique(np.concatenate([lower_tail, upper_tail, spread]))
    scatter(ax, ndtri((shown + 0.5) / count), values[shown])
    lower_quartile, upper_quartile = np.quantile(values, [0.25, 0.75])
    centre = (lower_quartile + upper_quartile) / 2
    slope = (upper_quartile - lower_quartile) / (2 * ndtri(0.75))
    ax.axline((0, centre), slope=slope, **GUIDE)
    title = f"Normal quantiles{how_many(len(shown), count)}"
    name_axes(ax, title, "Normal quantile", f"{residual.capitalize()} residual")


def influence(fit: Results, ax: Axes, *, by: str | None = None) -> None:
    """Cook's distance of each level of `by`, which by default is the subject."""
    if by is None:
        by = _single_subject_column(fit)
    if not isinstance(by, str):
        raise Error("Name the column whose levels are left out in turn, such as the subject or the site, with by=.")
    distances = fit.influence(by)["cooks_d"].dropna()
    shown = sampled(distances.to_numpy())
    ax.vlines(shown + 1, 0, distances.iloc[shown], color="C0", linewidth=1.5 if len(shown) < 100 else 0.7)
    most_influential = np.argsort(-distances.to_numpy())[:_MOST_NAMED]
    for position in most_influential:
        label = literal(distances.index[position], 16)
        top = (position + 1, distances.iloc[position])
        alignment = _clear_of_neighbours(position, most_influential, len(distances))
        ax.annotate(label, top, (0, 2), textcoords="offset points", ha=alignment, size="small")
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", integer=True)
    title = f"Influence on the fixed effects{how_many(len(shown), len(distances))}"
    name_axes(ax, title, f"{by}, in order", "Cook's distance")


def _clear_of_neighbours(position: int, labelled: np.ndarray, bar_count: int) -> str:
    """The alignment that moves a bar's label away from another label that stands close beside it."""
    gaps = (labelled - position) / bar_count
    close_gaps = gaps[np.abs(gaps) < _CLOSE]
    has_left_neighbour = (close_gaps < 0).any()
    has_right_neighbour = (close_gaps > 0).any()
    if has_left_neighbour == has_right_neighbour:
        return "center"
    return "left" if has_left_neighbour else "right"


def _single_subject_column(fit: Results) -> str | None:
    """The column of subjects, if one column tells them apart."""
    frame = fit._frame()
    if fit._formula is None:
        return None
    columns = roles.subject_columns(fit._formula, frame, None)
    return columns[0] if len(columns) == 1 else None
