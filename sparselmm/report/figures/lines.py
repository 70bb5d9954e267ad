"""Least-squares means, sorted into the lines of a figure."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...errors import Error
from ...postfit.response.fitted_family import Scale
from ...results import Results
from .. import roles
from ..text import conditions


@dataclass(frozen=True)
class Lines:
    """A table of means, with one line for each level of `by`, or for each category of an ordinal outcome.

    Attributes:
        x: (means,) The value of the variable along the x axis.
        line_of_row: (means,) The number of each mean's line.
        labels: (lines,) Their levels.
        results: (means, columns) `estimate`, `lower`, `upper` and the rest.
        legend: The title of the legend; "" for a single line.
        held_at: The end of the figure's title, with the values of the other covariates.
    """

    x: pd.Series
    line_of_row: np.ndarray
    labels: list[Any]
    results: pd.DataFrame
    legend: str
    held_at: str


def line_variable(by: object) -> str | None:
    """The variable that `by=` names; None for a single line."""
    if by is None or by is False:
        return None
    if not isinstance(by, str):
        raise Error("by= must name one variable of the fixed effects, whose levels each get a line.")
    return by


def lines_of_means(fit: Results, factor: str, by: str | None, scale: Scale, **keywords: Any) -> Lines:
    """`keywords` are those of `emmeans`."""
    legend = by or ""
    if fit.family == "ordinal" and scale == "response":
        if by is not None:
            raise Error(
                "On the scale of the response an ordinal fit has a line for each category. Leave by= out, and choose "
                f"one level with at={{{by!r}: ...}}; or use scale='link'."
            )
        legend = "Category"
    table = fit.emmeans(factor, by=by, scale=scale, **keywords)

    # The labels are taken by position, since a variable may have the name of a result, such as `t` or `estimate`.
    if legend:
        line_of_row, labels = pd.factorize(table.iloc[:, 1])
        results = table.iloc[:, 2:]
    else:
        line_of_row, labels = pd.factorize(np.zeros(len(table)))
        results = table.iloc[:, 1:]
    if len(labels) > roles.MOST_ARMS:
        advice = "Choose some levels with at=." if by else "Use scale='link'."
        raise Error(f"A figure holds at most {roles.MOST_ARMS} lines. {advice}")
    held_at = f", at {conditions(table)}" if table.attrs["at"] else ""
    return Lines(table.iloc[:, 0], line_of_row, list(labels), results, legend, held_at)
