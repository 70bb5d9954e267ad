"""A treatment difference against the delta that is added to imputed outcomes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from ...report.figures.drawing import GUIDE, axes_for, name_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class TippingCurve:
    """The difference between arms, against the delta that is added to imputed outcomes.

    Attributes:
        table: `estimate`, `lower` and `upper`, by delta.
        tipping: The delta at which a limit reaches `null`; NaN if there is none.
        null: The difference under the null hypothesis.
    """

    table: pd.DataFrame
    tipping: float
    null: float
    level: float
    outcome: str
    arm: str
    reference: str
    visit: str


def tipping_figure(curve: TippingCurve, given: Axes | None) -> Axes:
    """Draw the difference and its limits against delta, on the `given` axes or on new ones."""
    with axes_for(given) as ax:
        deltas = curve.table.index.to_numpy(float)
        (line,) = ax.plot(deltas, curve.table["estimate"])
        ax.fill_between(deltas, curve.table["lower"], curve.table["upper"], color=line.get_color(), alpha=0.2, lw=0)
        ax.axhline(curve.null, **GUIDE)
        if deltas.min() <= curve.tipping <= deltas.max():
            ax.axvline(curve.tipping, **GUIDE)
            text = f"Tipping point {curve.tipping:.3g}"
            ax.annotate(
                text,
                xy=(curve.tipping, 1),
                xycoords=("data", "axes fraction"),
                xytext=(4, -12),
                textcoords="offset points",
            )
        title = f"Difference at {curve.visit}, with {100 * curve.level:g}% limits"
        name_axes(ax, title, f"Delta on the imputed {curve.outcome} of {curve.arm}", f"{curve.arm} − {curve.reference}")
    return ax
