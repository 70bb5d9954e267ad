"""The direct estimates of an area-level model, and their sampling errors on the scale that is modelled.

h leads from that scale back to the users' units (`areas/scales.py`), and h′ is its derivative.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...design.columns.variables import Variables, column_numbers
from ...design.covariances.sampling_errors import on_rows
from ...design.table import Table
from ...errors import Error, listed, warn
from ...formula.syntax import Node, name
from ..scales import SCALES, is_transformed
from .tables import refuse_areas

_OUTCOME = re.compile(r"""(?:`[^`]*`|"[^"]*"|'[^']*'|[^~])*""")
_ROUNDING = 1e-24  # of the largest sampling variance
_UNSAMPLED = "To give it the synthetic estimate, make its outcome missing."


@dataclass(frozen=True)
class DirectEstimates:
    """The survey's own estimates, and their errors.

    Attributes:
        values, variances: (rows,) In the users' units; NaN where there is no sample.
        modelled: (rows,) The sampling variances on the model's scale.
        covariance: (rows, rows) Their whole matrix on that scale, if one was given.
    """

    values: np.ndarray
    variances: np.ndarray
    modelled: np.ndarray
    covariance: sp.csr_matrix | None


@dataclass(frozen=True)
class Survey:
    """The arguments of `fay_herriot` that describe the direct estimates."""

    outcome: Node
    sampling_variance: Any
    sample_size: str | None
    transform: str | None

    def __post_init__(self) -> None:
        if self.transform is not None and is_transformed(self.outcome):
            raise Error(f"transform= takes the outcome in its own units, not {self.outcome}. Write the bare column.")
        if self.sample_size is not None and self.transform not in ("arcsine", "logit"):
            raise Error("sample_size is for proportions: give transform='arcsine' or 'logit', or leave it out.")
        if self.sampling_variance is None and self.sample_size is None:
            raise Error("fay_herriot needs sampling_variance; or for a proportion, a transform and sample_size.")
        if self.sample_size is not None and not isinstance(self.sampling_variance, str | None):
            raise Error("sample_size would replace the matrix of sampling covariances. Give one or the other.")

    def columns(self) -> list[Node]:
        return [name(column) for column in (self.sampling_variance, self.sample_size) if isinstance(column, str)]

    def modelled_formula(self, formula: str) -> str:
        """The formula, with the transform written around its outcome."""
        if self.transform is None:
            return formula
        written = SCALES[self.transform].written
        return _OUTCOME.sub(lambda outcome: written.format(outcome[0].strip()) + " ", formula, count=1)

    def read(self, table: Table, labels: pd.Index) -> DirectEstimates:
        """The table's direct estimates. By the delta method, a variance v is v / h′² on the model's scale."""
        values = Variables({}).numbers_with_gaps(table, self.outcome)
        sampled = ~np.isnan(values)
        slopes = self._slopes(values, labels)
        if self.sample_size is not None:
            return self._from_sizes(table, labels, values)
        if isinstance(self.sampling_variance, str):
            what = f"The sampling variance '{self.sampling_variance}'"
            variances = column_numbers(table, self.sampling_variance)
            modelled_covariance = None
        else:
            what = "The sampling variance"
            covariance = on_rows(self.sampling_variance, table.index)
            variances = covariance.diagonal()
            to_model_scale = sp.diags(1 / slopes)
            modelled_covariance = (to_model_scale @ covariance @ to_model_scale).tocsr()
        refuse_areas(labels, variances < 0, f"{what} is negative")
        missing = sampled & np.isnan(variances)
        refuse_areas(labels, missing, f"{what} is missing, though there is an outcome,", _UNSAMPLED)
        if sampled.any() and not (variances[sampled] > 0).any():
            raise Error(
                "Every sampling variance is zero, so the direct estimates are exact and there is nothing to model."
            )
        variances = np.where(sampled, variances, np.nan)
        modelled = variances / slopes**2
        exact = modelled <= _ROUNDING * modelled[sampled].max(initial=0)  # as is the variance of equal values
        if exact.any():
            _warn_of_exact(labels[exact])
            variances[exact] = 0
            modelled[exact] = 0
        return DirectEstimates(values, variances, modelled, modelled_covariance)

    def _slopes(self, values: np.ndarray, labels: pd.Index) -> np.ndarray:
        """h′ at each direct estimate, or 1 where there is none. An estimate outside the range of h is refused."""
        if self.transform is None:
            return np.ones(len(values))
        scale = SCALES[self.transform]
        problem = f"For transform='{self.transform}', '{self.outcome}' is"
        range_cure = ""
        limit_cure = _UNSAMPLED
        if scale.upper == 1:
            range_cure = "A proportion is between 0 and 1: divide a percentage by 100."
            limit_cure = f"transform='arcsine' with sample_size= takes proportions of 0 and 1. {_UNSAMPLED}"
        refuse_areas(labels, (values < 0) | (values > scale.upper), f"{problem} out of range", range_cure)
        if not (scale.closed and self.sample_size):
            at_limit = (values == 0) | (values == scale.upper)
            refuse_areas(labels, at_limit, f"{problem} at the end of its range", limit_cure)
        return np.nan_to_num(scale.slope(scale.forth(values)), nan=1.0)

    def _from_sizes(self, table: Table, labels: pd.Index, shares: np.ndarray) -> DirectEstimates:
        """A proportion p of n has the variance p(1 − p) / n, its logit has 1 / np(1 − p), and its angle has 1 / 4n."""
        sampled = ~np.isnan(shares)
        sizes = np.where(sampled, column_numbers(table, str(self.sample_size)), np.nan)
        problem = f"The sample size '{self.sample_size}' is missing or not positive, though there is an outcome,"
        refuse_areas(labels, sampled & ~(sizes > 0), problem, _UNSAMPLED)
        variances = shares * (1 - shares) / sizes
        modelled = 1 / (4 * sizes) if self.transform == "arcsine" else 1 / (sizes * shares * (1 - shares))
        if self.sampling_variance is not None:
            variances = column_numbers(table, self.sampling_variance)
        return DirectEstimates(shares, variances, modelled, None)


def _warn_of_exact(areas: pd.Index) -> None:
    warn(
        f"The sampling variance is zero for {listed(areas, 10)}, so each keeps its direct estimate, with no error. "
        "That is right only for a census. If the zero comes from one sampled unit, or from equal ones, give a pooled "
        "variance divided by the sample size instead, or make the outcome missing."
    )
