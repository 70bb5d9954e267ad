"""The reference grid of least-squares means: its axes, their weights, and the values at which covariates are held."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from ...design.columns.blocks import Block
from ...design.columns.coding import Part, fitted_codes
from ...design.columns.functions import column_names_in, columns_in, plain_column
from ...design.table import Table
from ...errors import Error, listed, suggestion, warn
from ...formula.syntax import Node, name
from ...labels.levels import Labels
from ...labels.spelling import ISO_INSTANT
from ...labels.values import as_list, as_numbers
from ..analysis import Analysis
from .averaging import Averaging, CellMeans, Codes, block_covariates, block_factors
from .level_weights import factor_named, level_of, level_shares, observed_levels
from .nested_factors import fixed_factors, fixed_nests, nests_among

_MOST_VALUES = 50  # of a covariate, that are listed without being asked for


def _joined_names(text: str) -> list[str]:
    return [part.strip() for part in re.split("[*:+,]", text) if part.strip()]


class ReferenceGrid:
    """The grid behind the means of the variables `names`.

    Attributes:
        levels: Of each axis: a fixed factor, a focal covariate, or a focal grouping of a random term.
        focal: The axes whose combinations are the cells, with the names that the user gave them.
        random: The brackets of the formula whose effects count in the means.
        chosen: For a factor in `at`, the positions of the levels to keep.
        held: For a covariate in `at`, its values.
        follows: The axis whose level gives a column its value.
    """

    def __init__(self, analysis: Analysis, names: Sequence[str], weights: Any, at: Mapping[str, Any]) -> None:
        self.analysis = analysis
        self.design = analysis.formula_design("emmeans")
        coding = self.design.coding
        factors = fixed_factors(analysis)
        self.levels = dict(factors)
        self.covariates = _covariate_columns(coding.blocks, coding.formula.offsets)

        # A name may be the grouping of a random term. Its brackets then bring their own factors and covariates.
        groupings = self._random_groupings(names)
        self.levels |= {part.grouping: part.relationship.levels for part in groupings.values()}
        self.random = [
            part for part in coding.parts if groupings.keys() & _grouped_by(part) and _grouped_by(part) <= set(names)
        ]
        random_blocks = [block for part in self.random for block in part.blocks]
        self.levels |= {node: coding.levels[node] for block in random_blocks for node in block_factors(block)}
        self.covariates += _covariate_columns(random_blocks, ())

        # A column that is a factor, and is also read as a number, follows that factor's level.
        plain_factors = [node for node in self.levels if plain_column(node) and not node.where]
        self.follows: dict[str, Node] = {}
        for key in self.covariates:
            factor = factor_named(key, plain_factors)
            if factor:
                self.follows[key] = factor

        self.chosen: Codes = {}
        self.held: dict[str, np.ndarray] = {}
        for key, values in at.items():
            self._set(key, values)

        self.focal = {self._axis(key): key for key in names}
        if len(self.focal) < len(names):
            raise Error(f"A variable is named twice in {listed(names)}.")
        self.follows |= {key: node for node, key in self.focal.items() if key not in self.covariates}

        random_levels = {part.grouping: self.levels[part.grouping] for part in groupings.values()}
        nests = fixed_nests(analysis) | nests_among(analysis, random_levels, factors)
        sizes = {node: len(levels) for node, levels in self.levels.items()}
        averaged_over = {node: levels for node, levels in self.levels.items() if node not in self.focal}
        shares = level_shares(self.design, weights, averaged_over, self.chosen)
        observed = observed_levels(analysis, averaged_over, shares) if weights == "proportional" else None
        self.averaging = Averaging(sizes, list(self.focal), nests, shares, observed)

    def _random_groupings(self, names: Sequence[str]) -> dict[str, Part]:
        """For each name that is no fixed variable, the first bracket of the formula that it alone groups, if any."""
        groupings = {}
        for key in names:
            if factor_named(key, self.levels) or key in self.covariates:
                continue
            parts = [part for part in self.design.coding.parts if _grouped_by(part) == {key}]
            if parts:
                groupings[key] = parts[0]
        return groupings

    def _factor(self, key: str) -> Node | None:
        """A column that is read as a number names a factor only if that has its own values as levels."""
        return self.follows.get(key) if key in self.covariates else factor_named(key, self.levels)

    def _set(self, key: str, given: Any) -> None:
        """Take in one entry of `at`."""
        values = as_list(given)
        if not values or any(map(pd.api.types.is_list_like, values)):
            raise Error(f"at= needs one value or a list of values for '{key}', not {given!r}.")
        factor = self._factor(key)
        if factor:
            positions = [level_of(value, self.levels[factor], f"For '{key}',") for value in values]
            self.chosen[factor] = np.unique(positions)
        elif key in self.covariates:
            self.held[key] = as_numbers(values, key)
            if not np.isfinite(self.held[key]).all():
                raise Error(f"at= needs finite numbers or dates for '{key}', not {given!r}.")
            self.levels[name(key)] = self._labels_of_values(key, values)
        else:
            raise Error(f"at= cannot set {key!r}: the fixed effects have no such variable. {self._nearest(key)}")

    def _labels_of_values(self, key: str, values: list[Any]) -> pd.Index:
        """Dates label their cells as they were given, and everything else as a number."""
        if not all(isinstance(value, date | np.datetime64) or ISO_INSTANT.fullmatch(str(value)) for value in values):
            return pd.Index(self.held[key])
        if self.design.table and not pd.api.types.is_datetime64_dtype(self.design.table.columns[key]):
            raise Error(f"at= gives the date '{values[0]}' for '{key}', which holds plain numbers. Give a number.")
        return pd.Index(values)

    def _nearest(self, key: object) -> str:
        groupings = [part.grouping.label for part in self.design.coding.parts if len(_grouped_by(part)) == 1]
        return suggestion(key, dict.fromkeys([*(node.label for node in self.levels), *self.covariates, *groupings]))

    def _as_arguments(self, key: str) -> str:
        """Advice on variables that are joined as in R or SAS, such as `~ a * b | c`; "" for any other text."""
        left, _, right = key.rpartition("~")[2].partition("|")
        factors = _joined_names(left)
        by = _joined_names(right)
        groupings = self._random_groupings(factors + by)
        if not factors or not all(
            self._factor(part) or part in (*self.covariates, *groupings) for part in factors + by
        ):
            return ""
        if by:
            return f"Name each variable by itself, as in emmeans({factors!r}, by={by!r})."
        return f"Name each variable by itself, as in emmeans({factors!r})."

    def _axis(self, key: str) -> Node:
        """The axis of a focal variable. A covariate becomes one, with its values in `at` or else its fitted ones."""
        if key not in self.held:
            factor = self._factor(key)
            if factor:
                return factor
            if key not in self.covariates:
                advice = self._as_arguments(key) or self._nearest(key)
                raise Error(f"The fixed effects have no variable {key!r}. {advice}")
            self.levels[name(key)] = self._fitted_values(key)
        self.follows[key] = name(key)
        return name(key)

    def _fitted_values(self, key: str) -> pd.Index:
        values = Labels.of(self.analysis.evaluated(f"Listing the values of '{key}'").table.columns[key]).levels
        if len(values) > _MOST_VALUES:
            raise Error(f"'{key}' is a covariate with many values. Choose some, with at={{'{key}': [...]}}.")
        if len(values) > 2:  # a line through two points constrains nothing
            warn(
                f"'{key}' is a number in this model, so the means at its {len(values)} values lie on one fitted line "
                f"or curve. For a mean of its own at each, refit with factor({name(key)}). If the line is meant, "
                f"choose the values with at={{'{key}': [...]}}."
            )
        return values

    def table(self, nodes: Sequence[Node], codes: Codes, count: int) -> Table:
        """The columns behind these variables, at points of the grid."""
        columns: dict[str, Any] = {}
        for key in column_names_in(*nodes):
            axis = self.follows.get(key)
            if axis is not None and key in self.held:
                columns[key] = self.held[key][codes[axis]]
            elif axis is not None:
                columns[key] = Labels(codes[axis], self.levels[axis])
            elif len(self.held.get(key, ())) > 1:
                raise Error(f"at= gives several values of '{key}'. Name it in by= to see each.")
            elif key in self.held:
                columns[key] = np.repeat(self.held[key], count)
            elif key in self.design.inventory.sums:
                columns[key] = np.full(count, self.design.inventory.mean(key))
            else:
                raise Error(f"'{key}' is text inside a numeric expression, so it has no mean. Use it as a factor.")
        return Table(columns, {}, pd.RangeIndex(count))

    def conditions(self) -> dict[str, Any]:
        """What the means hold at and do not show: each covariate's value, and the chosen levels of averaged factors."""
        conditions: dict[str, Any] = {}
        for key in self.covariates:
            if key in self.follows:
                continue
            if key in self.held:
                conditions[key] = self.levels[name(key)].tolist()[0]
            else:
                conditions[key] = self._mean(key)
        for factor, positions in self.chosen.items():
            if factor not in self.focal:
                conditions[plain_column(factor) or factor.label] = self.levels[factor][positions].tolist()
        return conditions

    def _mean(self, key: str) -> float | pd.Timestamp:
        mean = self.design.inventory.mean(key)
        if self.design.table and pd.api.types.is_datetime64_dtype(self.design.table.columns[key]):
            return pd.Timestamp(mean, unit="D").round("s")
        return mean

    def _linked(self, nodes: Sequence[Node]) -> list[Node]:
        """The axes that give these variables' columns their values."""
        return [self.follows[column.value] for column in columns_in(*nodes) if column.value in self.follows]

    def _is_settled(self, factor: Node) -> bool:
        """Whether the values that were chosen for covariates decide its level, as they do that of `cut(x, 3)`."""
        chosen = self.held.keys() | {key for node, key in self.focal.items() if key in self.covariates}
        derived = factor not in self.focal and factor not in self.follows.values()
        return derived and all(column.value in chosen for column in columns_in(factor))

    def _values(self, table: Table, node: Node, factor: bool) -> np.ndarray:
        """A variable at the points of the table: the codes of a `factor`, and otherwise numbers."""
        variables = self.design.coding.variables
        values = variables.value(table, node)
        if factor:
            return fitted_codes(node, Labels.of(values), self.levels[node])
        return variables.numbers(table, node) if isinstance(values, Labels) else values

    def averaged(self, blocks: Sequence[Block], width: int) -> CellMeans:
        """Each cell's average row of these blocks."""
        parts = []
        for block in blocks:
            settled = [node for node in block_factors(block) if self._is_settled(node)]
            varying = [node for node in block_factors(block) if node not in settled]
            computed = block_covariates(block) + settled
            points = self.averaging.points(varying + self._linked(computed))
            table = self.table(computed, points.codes, len(points))
            values = {node: self._values(table, node, factor=node in settled) for node in computed}
            parts.append(CellMeans.of(block, points, values))
        return CellMeans.joined(parts, self.averaging.cell_count, width)

    def offsets(self) -> np.ndarray:
        """Each cell's average offset."""
        coding = self.design.coding
        points = self.averaging.points(self._linked(coding.formula.offsets))
        table = self.table(coding.formula.offsets, points.codes, len(points))
        total = np.zeros(len(points))
        for node in coding.formula.offsets:
            total = total + coding.variables.numbers(table, node)
        return np.asarray(points.to_cells @ total)

    def shown(self) -> np.ndarray:
        """The cells that nesting allows and that `at` keeps."""
        kept = self.averaging.possible_cells()
        cells = self.averaging.cells()
        for node in self.chosen.keys() & cells.keys():
            kept &= np.isin(cells[node], self.chosen[node])
        if not kept.any():
            raise Error("The levels in at= never occur together, since one factor is nested in another.")
        return np.flatnonzero(kept)


def _grouped_by(part: Part) -> set[str]:
    return set(column_names_in(part.grouping))


def _covariate_columns(blocks: Iterable[Block], offsets: Sequence[Node]) -> list[str]:
    covariates = [node for block in blocks for node in block_covariates(block)]
    return column_names_in(*covariates, *offsets)
