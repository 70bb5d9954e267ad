"""What the figures share: their axes, literal labels, and a bound on the number of marks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...errors import Error, require
from ..text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SIZE = (6.4, 4.2)  # in inches
MOST_POINTS = 3000
MOST_INTERVALS = 200
MOST_LABELLED = 25  # levels of a ranking whose labels are shown
MOST_NAMED = 10  # outliers of a funnel
# The style of a reference line, such as that at zero.
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": "--"}


def new_axes(figure: Figure) -> Axes:
    ax = figure.subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


@contextmanager
def axes_for(ax: Axes | None) -> Iterator[Axes]:
    """The user's axes; or those of a new figure, which is closed again if the drawing fails."""
    if ax is not None:
        axes_module = require("matplotlib.axes", "plot", "A figure")
        if not isinstance(ax, axes_module.Axes):
            raise Error(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
        yield ax
        return
    pyplot = require("matplotlib.pyplot", "plot", "A figure")
    figure = pyplot.figure(figsize=SIZE, layout="constrained")
    try:
        yield new_axes(figure)
    except BaseException:
        pyplot.close(figure)
        raise


def literal(value: object, most: int = 30) -> str:
    """Text that matplotlib shows as it is: not as mathematics, and not hidden for a leading underscore."""
    text = printable(value, most).replace("$", r"\$")
    if text.startswith("_"):
        return f" {text}"
    return text


def name_axes(ax: Axes, title: str, x: str, y: str) -> None:
    """Set the title and the labels of both axes, each cut to the length that fits."""
    ax.set_title(literal(title, 66), loc="left", fontsize="medium", fontweight="bold")
    ax.set_xlabel(literal(x, 70))
    ax.set_ylabel(literal(y, 48))


def add_legend(ax: Axes, title: str) -> None:
    """A legend beside the axes, where it hides nothing."""
    ax.legend(title=literal(title, 20), frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def coverage(inference: Mapping[str, Any]) -> str:
    """The level of the intervals, such as "95%"."""
    return f"{100 * inference.get('level', 0.95):g}%"


def evenly(count: int, most: int) -> np.ndarray:
    """At most `most` of the positions 0 to `count` − 1, evenly spread, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def sampled(size: np.ndarray, most: int = MOST_POINTS) -> np.ndarray:
    """At most `most` positions: a fixed random sample, and those of the largest `size`, which a sample would miss."""
    if len(size) <= most:
        return np.arange(len(size))
    extreme_count = most // 100
    extremes = np.argpartition(-size, extreme_count)[:extreme_count]
    sample = np.random.default_rng(0).choice(len(size), most - extreme_count, replace=False)
    return np.union1d(sample, extremes)


def how_many(shown: int, count: int) -> str:
    """Words to add to a title if the figure leaves some marks out."""
    return f" ({shown:,} of {count:,} shown)" if shown < count else ""


def scatter(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """Many points are drawn smaller and fainter, and as an image, which keeps a report's file small."""
    if len(x) > 500:
        ax.scatter(x, y, s=7, alpha=0.45, linewidths=0, rasterized=True, zorder=3)
    else:
        ax.scatter(x, y, s=16, alpha=0.75, linewidths=0, zorder=3)


def name_point(ax: Axes, label: object, x: float, y: float) -> None:
    ax.annotate(literal(label, 16), (x, y), xytext=(4, 0), textcoords="offset points", size="small", va="center")


def positions(ax: Axes, levels: pd.Index | Sequence[object]) -> np.ndarray:
    """Set the ticks of the x axis for ordered levels, and return where each level stands.

    Numbers and dates stand at their values, and labels one step apart.
    """
    levels = pd.Index(levels)
    if levels.dtype.kind == "M":
        ax.tick_params(axis="x", labelrotation=45)
        return levels.to_numpy()
    if levels.dtype.kind in "iuf":
        if len(levels) <= 12 and (levels == np.round(levels)).all():
            ax.set_xticks(levels.to_numpy())
        return levels.to_numpy()
    ticks = evenly(len(levels), 30)
    labels = [literal(level, 20) for level in levels[ticks]]
    characters_needed = len(labels) * max(map(len, labels))
    if characters_needed > 55:
        ax.set_xticks(ticks, labels, rotation=45, ha="right")
    else:
        ax.set_xticks(ticks, labels, rotation=0, ha="center")
    return np.arange(len(levels))
