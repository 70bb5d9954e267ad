"""All that stands behind a `Fit`: its estimates, its design and its data. The modules of `postfit` answer from it.

A `Question` is a set of linear functions of the effects (`inference/question.py`). A *raw* row of X is in the users'
columns, before the change to the engine's basis (`design/basis.py`).
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..design.build import Design
from ..design.columns.blocks import sparse_rows
from ..design.columns.coding import Evaluated
from ..design.model import Model, joined
from ..design.observations import OnWorkers
from ..design.recipe import Recipe
from ..design.rows import Rows
from ..design.table import Table
from ..errors import Error, warn
from ..inference.estimates import Estimates
from ..inference.question import Question, Unobserved
from ..io.frames import is_dask


@dataclass(frozen=True)
class Analysis:
    """Everything that a `Fit` answers from.

    Attributes:
        design: None for a fit from matrices.
        field_parts: What a field keeps with its fits, such as `"areas"`, by its key in a saved fit.
        source: The Dask table that was fitted, or the matrices.
    """

    estimates: Estimates
    recipe: Recipe
    design: Design | None = None
    notes: tuple[str, ...] = ()
    field_parts: Mapping[str, Any] = field(default_factory=dict)
    source: Any = None

    @property
    def model(self) -> Model:
        return self.estimates.model

    @property
    def on_dask(self) -> bool:
        """Whether a Dask table was fitted, and can be read again."""
        return is_dask(self.source)

    @property
    def registry(self) -> OnWorkers | None:
        """The observations, if the subjects have stayed on the workers."""
        observations = self.model.observations
        return observations if isinstance(observations, OnWorkers) else None

    def formula_design(self, purpose: str = "This") -> Design:
        """The design. A fit from matrices has none, and the refusal names the `purpose`."""
        if self.design is None:
            raise Error(f"{purpose} needs a formula, and this fit was made from matrices. Use contrast() instead.")
        return self.design

    def evaluated(self, purpose: str = "This") -> Evaluated:
        """The variables of the fitted rows."""
        design = self.formula_design(purpose)
        self.model.held_rows(purpose)
        assert design.evaluated is not None
        return design.evaluated

    def whole_table(self) -> Table:
        """The columns in use, with the rows that were dropped."""
        self.evaluated("Showing the data")
        assert self.design is not None and self.design.table is not None
        return self.design.table

    def fitted_rows(self) -> np.ndarray:
        """Which rows of `whole_table` were fitted."""
        return self.formula_design().inputs.usable(self.whole_table())[0]

    def outcomes(self) -> np.ndarray:
        """The outcomes of the fitted rows, before any offset is subtracted."""
        if self.design is None:
            return np.asarray(self.source.y)
        observed = self.evaluated().observed
        if observed is not None:
            return observed.values
        return self.design.coding.variables.numbers(self.evaluated().table, self.design.coding.formula.outcome)

    def fitted_index(self) -> pd.Index:
        """The labels of the fitted rows."""
        if self.design and self.design.evaluated:
            return self.design.evaluated.table.index
        return self.source.index

    def question(
        self,
        raw: Rows,
        random: sp.csr_matrix | None = None,
        *,
        estimable: np.ndarray | None = None,
        unobserved: Unobserved | None = None,
        key: Hashable = None,
    ) -> Question:
        """The question for x′α + z′u, from `raw` rows of X and, for a prediction, `random` rows of the engine's Z."""
        model = self.model
        if estimable is None:
            estimable = model.basis.estimable(raw)
        Z = sparse_rows([], len(raw), model.random_width) if random is None else random
        rows = joined(Z, model.basis.rows(raw))
        infinite = model.basis.infinite(raw)
        if infinite is not None:
            estimable = estimable & (infinite == 0)
        return Question(rows, estimable, random is not None, unobserved, key, infinite=infinite)


def warn_inestimable(question: Question, labels: Sequence[Any] | pd.Index) -> None:
    """Warn of the results that are NaN because they are not estimable. `labels` names the question's rows."""
    finite = True if question.infinite is None else question.infinite == 0
    lost = np.flatnonzero(~question.estimable & finite)
    if len(lost):
        warn(
            f"{len(lost):,} of {len(question):,} results are not estimable from these data, and are NaN (the first is "
            f"'{labels[lost[0]]}'). They need an aliased column or an empty cell."
        )
