"""One contrast under every variance estimator."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...errors import Error
from ...inference.estimators.choices import ESTIMATORS
from ...inference.options import RESAMPLING, Information
from ...results import Results
from .drawing import coverage, literal, name_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def side_by_side(
    fit: Results, ax: Axes, *, contrast: Any = None, information: Information = "observed", level: float = 0.95
) -> None:
    """The intervals of `contrast`, or else of the last coefficient."""
    options: dict[str, Any] = {"information": information, "level": level}
    if contrast is None:
        name = _last_coefficient(fit)
        table = under_each_estimator(lambda variance: fit.contrast({name: 1.0}, variance=variance, **options))
    else:
        name = contrast if isinstance(contrast, str) else "the contrast"
        table = fit.compare_variances(contrast, **options)
    draw_intervals(ax, table, name, level)


def draw_intervals(ax: Axes, table: pd.DataFrame, name: str, level: float) -> None:
    """One interval for each estimator in the index of `table`, with its standard error beside it."""
    heights = np.arange(len(table))
    ax.hlines(heights, table["lower"], table["upper"], color="C0", linewidth=2)
    ax.plot(table["estimate"], heights, "o", color="C0")
    for height, se in enumerate(table["se"]):
        ax.text(1.01, height, f"se {se:#.4g}", transform=ax.get_yaxis_transform(), va="center", size="small")
    ax.set_yticks(heights, [_row_label(row) for row in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)  # the first at the top
    name_axes(ax, f"Estimators: {name}", f"Estimate, with {coverage({'level': level})} interval", "")


def _row_label(row: str | tuple) -> str:
    """The estimator, and the contrast if there are several."""
    parts = row if isinstance(row, tuple) else (row,)
    return literal(", ".join(map(str, parts)), 40)


def _last_coefficient(fit: Results) -> str:
    """The name of the last coefficient that is finite. In `arm * time`, it is the difference of the slopes."""
    coefficients = fit.fixef
    estimable = coefficients.index[np.isfinite(coefficients)]
    if not len(estimable):
        raise Error("The model has no coefficient. Give a contrast of its random effects as contrast=.")
    return estimable[-1]


def under_each_estimator(table_for: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
    """The last row of `table_for(variance)`, for each estimator that exists for this fit and needs no resampling."""
    rows = {}
    for variance in ESTIMATORS:
        if variance in RESAMPLING:
            continue
        with suppress(Error):
            table = table_for(variance)
            rows[variance] = table[["estimate", "se", "lower", "upper"]].iloc[-1]
    return pd.DataFrame(rows).T
