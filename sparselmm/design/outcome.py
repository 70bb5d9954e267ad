"""The left side of a formula: the outcome as it was observed, with its trials and its offset."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..formula.syntax import Node
from .columns.variables import Variables
from .table import Table


@dataclass(frozen=True)
class Outcome:
    """One value a row, in the users' units.

    Attributes:
        values: (N,) y. For categories, each row's number among the `categories`.
        offset: (N,) The sum of the formula's offsets; None if it has none.
        trials: (N,) The trials of which y counts the events; None if the outcome is of another kind.
        categories: The labels of a categorical outcome, in their order.
        guessed_order: Whether that order comes from numbers in the labels that may be in different units.
    """

    values: np.ndarray
    offset: np.ndarray | None = None
    trials: np.ndarray | None = None
    categories: pd.Index | None = None
    guessed_order: bool = False

    def less_offset(self) -> np.ndarray:
        return self.values if self.offset is None else self.values - self.offset


class OutcomeReader:
    """Reads a normal outcome. A family that reads another kind overrides `read`.

    Attributes:
        normal: Whether the outcome is itself the last column of [Z X y]. If not, a working outcome will take that
            place, so the column is left in the units of the linear predictor and nothing is refused on its account.
    """

    normal = True

    def read(self, table: Table, variables: Variables, left_side: Node, weights: np.ndarray | None) -> Outcome:
        return Outcome(variables.numbers(table, left_side))
