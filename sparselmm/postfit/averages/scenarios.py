"""Copies of a population, in which `at=` has set some columns and `slope=` has moved one a little either way."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...design.columns.functions import column_names_in
from ...design.table import Table
from ...errors import Error, suggestion
from ...formula.syntax import name
from ..analysis import Analysis
from ..prediction.predictand import Needs

_STEP = 1e-4  # of the column's spread: a central difference then has about seven correct digits


class Copies(NamedTuple):
    """The population's rows, once for each setting; for a slope all of that twice, moved up and then down.

    Attributes:
        factors: (rows of the table,) what multiplies each row's weight: 1, or for a slope ± one over the distance.
    """

    table: Table
    factors: np.ndarray


def settings_of(at: Mapping[str, Any] | None, needed: Needs) -> pd.DataFrame:
    """One row for each combination of the values, in the order given. The first column varies slowest."""
    used = [node.value for node in needed.columns]
    lists = {}
    for column, values in (at or {}).items():
        if column not in used:
            raise Error(f"at= names {column!r}, on which these predictions do not depend. {suggestion(column, used)}")
        lists[column] = list(values) if pd.api.types.is_list_like(values) else [values]
        if not lists[column] or any(pd.api.types.is_list_like(value) for value in lists[column]):
            raise Error(f"at= needs a value for '{column}', or a list of values.")
    combinations = list(itertools.product(*lists.values()))
    return pd.DataFrame(combinations, range(len(combinations)), list(lists))


def _taken(table: Table, rows: np.ndarray) -> Table:
    columns = {column: values[rows] for column, values in table.columns.items()}
    gaps = {column: gap[rows] for column, gap in table.gaps.items()}
    return replace(table, columns=columns, gaps=gaps, index=table.index[rows])


def _with_settings(table: Table, settings: pd.DataFrame) -> Table:
    if settings.empty:
        return table
    setting, row = np.divmod(np.arange(len(settings) * len(table)), len(table))
    preset = _taken(Table.of(settings, [name(column) for column in settings]), setting)
    copies = _taken(table, row)
    gaps = {column: gap for column, gap in copies.gaps.items() if column not in preset.columns}
    return replace(
        copies, columns=copies.columns | preset.columns, gaps=gaps | preset.gaps, zones=copies.zones | preset.zones
    )


def _refuse_slope(analysis: Analysis, needed: Needs, column: str) -> None:
    """Refuse a column along which the prediction has no derivative."""
    coding = analysis.formula_design("average()").coding
    used = [node.value for node in needed.columns]
    if column not in used:
        raise Error(f"slope= names {column!r}, on which these predictions do not depend. {suggestion(column, used)}")
    if any(column in column_names_in(node) for node in (*coding.levels, *needed.groups)):
        raise Error(
            f"slope= needs a numeric column, and the model takes '{column}' as labels. Compare its values with "
            f"at={{'{column}': [...]}} and compare='difference'."
        )


def copies_of(analysis: Analysis, table: Table, needed: Needs, settings: pd.DataFrame, slope: str | None) -> Copies:
    """The slope in a column x is the central difference (f(x + s) − f(x − s)) / 2s of a prediction f."""
    table = _with_settings(table, settings)
    if slope is None:
        return Copies(table, np.ones(len(table)))
    _refuse_slope(analysis, needed, slope)
    if not needed.met(table).all():
        return Copies(table, np.ones(len(table)))  # the caller refuses these
    values = analysis.formula_design().coding.variables.numbers(table, name(slope))
    size_if_constant = abs(values[0]) or 1.0
    spread = values.std() if np.ptp(values) > 0 else size_if_constant
    step = np.full(len(values), _STEP * spread)
    if values.min() > 0:
        step = np.minimum(step, _STEP * values)  # the formula may take a logarithm
    above = values + step
    below = values - step
    twice = _taken(table, np.tile(np.arange(len(table)), 2))
    moved = twice.with_numbers(slope, np.append(above, below))
    distance = above - below
    return Copies(moved, np.append(1 / distance, -1 / distance))
