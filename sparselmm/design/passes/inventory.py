"""What the usable rows hold: their levels, sums and range, found in one pass."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ...errors import Error, listed, warn
from ...formula.syntax import Node, levels_of
from ...labels.levels import Labels, LevelUnion
from ...labels.lookalikes import warn_of_lookalikes
from ...labels.values import days
from ..columns.coding import Evaluated
from ..columns.functions import columns_in
from ..columns.restrictions import rows_read, single_variables
from ..model_inputs import ModelInputs
from ..table import Table

# What databases and spreadsheets write for a missing value; then words that may also be a region or a treatment.
_CODES = ["NULL", "null", "Null", "\\N", "#N/A", "#NULL!", "#REF!", "#VALUE!", "N/A", "n/a", "NaN", "nan", "<NA>", "."]
_WORDS = ["NA", "None"]


@dataclass(frozen=True)
class Inventory:
    """What the usable rows of one or more partitions hold.

    Attributes:
        factors: The levels of each variable that is a factor, with no rows.
        counts: The number of columns of each numeric variable; 0 for a plain vector.
        sums: Of each numeric column of the table, over the rows that need it.
        lowest, highest: Of the outcome, less its offsets.
        log_weights: The sum of the weights' logarithms.
        unneeded: For a column that only some rows need, the number of the others.
        keeps_case: As in the table.
    """

    rows: int
    factors: dict[Node, Labels]
    counts: dict[Node, int]
    sums: dict[str, float]
    lowest: float
    highest: float
    log_weights: float
    unneeded: Counter[str] = field(default_factory=Counter)
    keeps_case: bool = False

    @classmethod
    def of(cls, evaluated: Evaluated, inputs: ModelInputs) -> Inventory:
        table = evaluated.table
        needed = _partly_read(table, inputs)
        sums = {}
        for name, column in table.columns.items():
            if not isinstance(column, Labels):
                numbers = days(column) if column.dtype.kind == "M" else column
                rows = needed.get(name, slice(None))
                sums[name] = float(numbers[rows].sum(dtype=float))
        factors = {}
        counts = {}
        for node, value in evaluated.values.items():
            if isinstance(value, Labels):
                factors[node] = value.without_rows()
            else:
                counts[node] = value.shape[1] if value.ndim > 1 else 0
        return cls(
            rows=len(table),
            factors=factors,
            counts=counts,
            sums=sums,
            lowest=evaluated.outcome.min(initial=np.inf),
            highest=evaluated.outcome.max(initial=-np.inf),
            log_weights=0.0 if evaluated.weights is None else float(np.log(evaluated.weights).sum()),
            unneeded=Counter({name: int((~rows).sum()) for name, rows in needed.items()}),
            keeps_case=table.keeps_case,
        )

    def mean(self, column: str) -> float:
        """The mean of a numeric column, over the rows that need it."""
        return self.sums[column] / max(self.rows - self.unneeded[column], 1)


def _partly_read(table: Table, inputs: ModelInputs) -> dict[str, np.ndarray]:
    """For each column that only some rows need, such as one that `at()` multiplies, a mask of those rows."""
    read: dict[str, np.ndarray] = {}
    variables = list(single_variables(inputs.expressions()))
    if not table.gaps and not any(node.where for node in variables):
        return read
    for node in variables:
        rows = rows_read(table, node)
        for column in columns_in(node.within(())):
            read[column.value] = read.get(column.value, False) | (rows & table.complete([column.value]))
    return {name: rows for name, rows in read.items() if not rows.all()}


def combined_inventory(parts: Iterable[Inventory]) -> Inventory:
    """The inventory of a whole table, some partition of which has rows."""
    filled = (part for part in parts if part.rows)
    total = next(filled)
    unions = {node: LevelUnion(labels) for node, labels in total.factors.items()}
    for part in filled:
        for node in unions.keys() ^ part.factors.keys():
            raise Error(f"'{node.label}' is text in some partitions and numeric in others. Give it one type.")
        for node, union in unions.items():
            union.add(part.factors[node])
        total = replace(
            total,
            rows=total.rows + part.rows,
            sums={key: value + part.sums[key] for key, value in total.sums.items() if key in part.sums},
            lowest=min(total.lowest, part.lowest),
            highest=max(total.highest, part.highest),
            log_weights=total.log_weights + part.log_weights,
            unneeded=total.unneeded + part.unneeded,
        )
    return replace(total, factors={node: union.labels() for node, union in unions.items()})


def may_mean_missing(labels: Labels) -> np.ndarray:
    """(levels,) Which levels are a code or a word for a missing value, or cross one with another factor."""
    if labels.sides:
        return np.logical_or(*(may_mean_missing(side)[side.codes] for side in labels.sides))
    levels = labels.levels
    return levels.isin([*_CODES, *_WORDS]) if levels.dtype.kind == "O" else np.zeros(len(levels), bool)


def _codes_for_missing(labels: Labels) -> list[str]:
    """The levels that probably mean missing. A word such as NA counts only among levels that are mostly numbered."""
    if labels.sides:
        return [code for side in labels.sides for code in _codes_for_missing(side)]
    is_suspect = may_mean_missing(labels)
    if not is_suspect.any():
        return []
    suspects = labels.levels[is_suspect]
    sample = labels.levels[:100]
    with_digits = sum(bool(re.search(r"\d", str(level))) for level in sample)
    mostly_numbered = with_digits > len(sample) / 2
    return [code for code in suspects if mostly_numbered or code not in _WORDS]


def _single_factors(labels: Labels) -> list[Labels]:
    """The factors that an interaction crosses."""
    if labels.sides is None:
        return [labels]
    return [factor for side in labels.sides for factor in _single_factors(side)]


def warn_of_spellings(inputs: ModelInputs, inventory: Inventory) -> None:
    """Warn of labels such as `St Mary` and `st. mary`, which would otherwise be two levels in silence.

    The labels of a term with a known covariance are not checked, because that covariance vouches for them.
    """
    vouched = {levels_of(spec.grouping) for spec in inputs.formula.random if spec.covariance}
    for node, labels in inventory.factors.items():
        if node not in vouched:
            for factor in _single_factors(labels):
                warn_of_lookalikes(factor.levels, f"'{node.label}'", inventory.keeps_case)


def warn_of_missing_codes(grouping: Node, labels: Labels) -> None:
    """Warn of a level such as `NULL` or `#N/A`, whose rows would otherwise share one random effect in silence."""
    codes = _codes_for_missing(labels)
    if codes:
        warn(
            f"'{grouping.label}' has the level {listed(codes)}, so all rows with that label count as one group. If it "
            f"means missing, make it so: pass missing={codes[:1]!r} when you read the file. Otherwise rename it."
        )
