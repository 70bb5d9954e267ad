"""Contrasts of least-squares means whose weights the user gives, as in SAS's LSMESTIMATE."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...errors import Error, listed, warn
from ...labels.values import as_list, as_numbers
from .level_weights import level_of

_ROUNDING = 1e-8  # of the weights' absolute sum
_MOST_SHOWN = 12  # weights in a warning


def cell_named(cells: pd.DataFrame, label: Any, what: str) -> np.ndarray:
    """Which of the cells have this level, or this tuple of levels. `what` begins a refusal."""
    labels = [label] if cells.shape[1] == 1 else as_list(label)
    if len(labels) != cells.shape[1]:
        raise Error(f"{what} needs one level for each of {listed(list(cells))}, as a tuple in that order.")
    matches = np.ones(len(cells), bool)
    for key, level in zip(cells, labels, strict=True):
        codes, levels = pd.factorize(cells[key])
        matches &= codes == level_of(level, levels, what)
    if not matches.any():
        raise Error(f"{what} {tuple(labels)} is no cell, since one of these factors is nested in another.")
    return matches


def _numbers(name: Any, weights: list[Any]) -> np.ndarray:
    if not any(map(pd.api.types.is_list_like, weights)):
        numbers = as_numbers(weights, str(name))
        if np.isfinite(numbers).all() and numbers.any():
            return numbers
    raise Error(f"The weights of the contrast '{name}' must be finite numbers, and not all zero.")


def weights_on_cells(cells: pd.DataFrame, name: Any, given: Any) -> np.ndarray:
    """(cells,) One contrast's weights, from a list in the cells' order or from `{level: weight}`."""
    if isinstance(given, Mapping | pd.Series):
        levels = list(given.keys())
        numbers = _numbers(name, [weight for _, weight in given.items()])
        is_named = np.array([cell_named(cells, level, f"In the contrast '{name}', the key") for level in levels])
        if (is_named.sum(axis=0) > 1).any():
            raise Error(f"The contrast '{name}' names a level twice. Give each level one weight.")
        return numbers @ is_named
    if not pd.api.types.is_list_like(given, allow_sets=False):
        raise Error(
            f"The contrast '{name}' needs a list of weights or a dict by level. Name each contrast, as in "
            "contrasts={'b - a': {'a': -1, 'b': 1}}."
        )
    numbers = _numbers(name, list(given))
    if len(numbers) != len(cells):
        order = [" ".join(map(str, cell)) for cell in cells.itertuples(index=False)]
        raise Error(
            f"The contrast '{name}' has {len(numbers)} weights for {len(cells)} means. Give one for each of "
            f"{listed(order, 12)}, in that order, or give a dict by level."
        )
    return numbers


def warn_of_list_order(cells: pd.DataFrame, name: Any, given: Any, weights: np.ndarray) -> None:
    """Warn if a list of weights would be another contrast in SAS, where the last factor changes fastest."""
    if isinstance(given, Mapping | pd.Series) or cells.shape[1] == 1:
        return
    codes = [pd.factorize(column)[0] for _, column in cells.items()]
    sas_order = np.lexsort(codes[::-1])
    if np.array_equal(weights[sas_order], weights):
        return
    warn(
        f"The list of weights for '{name}' was read with '{cells.columns[0]}' changing fastest, as in the rows of "
        f"emmeans. That is the contrast {_by_level(cells, weights)}. In SAS's LSMESTIMATE '{cells.columns[-1]}' would "
        f"change fastest, which gives {_by_level(cells.iloc[sas_order], weights)}. Write the dict that you mean in "
        "place of the list."
    )


def _by_level(cells: pd.DataFrame, weights: np.ndarray) -> str:
    """The weights that are not zero, as the user would write them in a dict."""
    entries = []
    for cell, weight in zip(cells.itertuples(index=False), weights, strict=True):
        if weight:
            levels = tuple(level if type(level) in (int, float, bool) else str(level) for level in cell)
            entries.append(f"{levels!r}: {weight:.15g}")
    if len(entries) > _MOST_SHOWN:
        entries[_MOST_SHOWN:] = ["..."]
    return "{" + ", ".join(entries) + "}"


def sums_to_zero(weights: np.ndarray) -> bool:
    return bool(abs(weights.sum()) <= _ROUNDING * np.abs(weights).sum())
