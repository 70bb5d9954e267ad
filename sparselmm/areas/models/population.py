"""The areas of a unit-level model, from its sample and its table of the population.

A unit's outcome is y = x′α + u + e, where u is the effect of its area.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...design.columns.blocks import fill_sparse
from ...design.columns.coding import variables_of
from ...design.columns.functions import columns_in
from ...design.columns.variables import column_numbers
from ...design.table import Table
from ...errors import Error, listed, warn
from ...formula.syntax import name
from ...io.frames import as_frame
from ...labels.groups import summing_matrix
from ...labels.identifiers import locate
from ...labels.lookalikes import spelling_hint, warn_of_lookalikes
from ...postfit.analysis import Analysis
from ..questions import fixed_part
from ..targets import Areas
from .tables import area_labels

_FAR_WIDTHS = 3  # of the sample's range; one area's mean further out than this is suspect
_ROUNDING = 0.01  # of that range, by which a published mean may lie outside it
_OTHER_MAGNITUDE = 5  # a ratio of the two tables' averages
_STANDARD_ERRORS = 4
_LEAST_SPREAD = 0.25  # standard deviations, since any ratio can occur between two averages near zero


@dataclass(frozen=True)
class Population:
    """What is known of every area, sampled or not.

    Attributes:
        frame: One row an area.
        size: The column of sizes, if the areas are finite.
        sizes: (areas,) Infinite without that column, and NaN where it has a gap.
    """

    frame: pd.DataFrame
    labels: pd.Index
    size: str | None
    sizes: np.ndarray

    @classmethod
    def of(cls, given: Any, area: str, size: str | None) -> Population:
        frame = as_frame(given)
        table = Table.of(frame, [name(column) for column in (area, size) if column is not None])
        sizes = np.full(len(table), np.inf) if size is None else column_numbers(table, size)
        labels = area_labels(table, area, "population")
        warn_of_lookalikes(labels, f"'{area}' in population")
        return cls(frame, labels, size, sizes)

    def areas(self, analysis: Analysis, weights: np.ndarray | None) -> Areas:
        """The sampled units count as observed, and the model predicts the mean of the others.

        With n of an area's N units sampled, and X̄ the population's mean of the fixed columns, the area's mean is

            Σy / N + (X̄ − Σx / N)′α + (1 − n/N) u + (the sum of the unsampled residuals) / N.
        """
        coding = analysis.formula_design().coding
        evaluated = analysis.evaluated()
        y = evaluated.outcome
        area_of_unit = self._area_of_unit(analysis)
        summing = summing_matrix(area_of_unit, len(self.labels))
        counts = summing.getnnz(1)
        too_small = self.sizes < np.maximum(counts, 1)
        if too_small.any():
            raise Error(
                f"The size '{self.size}' of the area {listed(self.labels[too_small])} is less than its sample, or "
                "than 1."
            )
        X, _ = fill_sparse(coding.blocks, coding.coded(evaluated.values), len(y))
        X_means, lacks_mean = self._means(analysis, X, area_of_unit)

        sizes = np.where(np.isnan(self.sizes), np.inf, self.sizes)
        unsampled_share = 1 - counts / sizes
        is_modelled = unsampled_share > 0
        sampled_part = sp.diags(1 / sizes) @ (summing @ X)
        design = sp.diags(is_modelled.astype(float)) @ (X_means - sampled_part)
        constant = np.where(lacks_mean & is_modelled, np.nan, summing @ y / self.sizes)
        unit_weights = np.ones(len(y)) if weights is None else weights
        direct, direct_variances = _direct(summing, area_of_unit, y, unit_weights)
        areas = Areas(
            self.labels,
            design=design.tocsr(),
            share=unsampled_share,
            constant=constant,
            residual_share=unsampled_share / sizes,
            direct=direct,
            sizes=np.where(np.isfinite(sizes), sizes, np.nan),
        )
        if weights is None:
            return areas
        return replace(areas, direct_variance=unsampled_share * direct_variances, survey_weights=weights)

    def _area_of_unit(self, analysis: Analysis) -> np.ndarray:
        """For each sampled unit, its area's row in the population's table."""
        levels = analysis.model.terms[0].levels
        places = locate(levels, self.labels)
        if (places < 0).any():
            raise Error(
                f"population lacks the sampled area {listed(levels[places < 0])}. It needs a row for every area."
                + spelling_hint(levels[places < 0], self.labels)
            )
        return places[analysis.model.memberships[0]]

    def _means(
        self, analysis: Analysis, X: sp.csr_matrix, area_of_unit: np.ndarray
    ) -> tuple[sp.csr_matrix, np.ndarray]:
        """The population's means of the sample's fixed columns X, (areas, p), and which areas lack one.

        If the population's table has a column with a coefficient's name, that is its mean. Otherwise the term must be
        constant within areas, and is computed from the table's other columns.
        """
        coding = analysis.formula_design().coding
        frame = self.frame
        level_of_unit = analysis.model.memberships[0]
        _, first_unit_of_level = np.unique(level_of_unit, return_index=True)
        first_in_same_area = first_unit_of_level[level_of_unit]
        blocks_of_means = [sp.csr_matrix((len(frame), 0))]
        lacks_mean = np.zeros(len(frame), bool)
        start = 0
        for block in coding.blocks:
            names = block.names()
            X_block = X[:, start : start + block.width]
            start += block.width
            absent = [column for column in names if column not in frame.columns]
            supplied = bool(block.pieces) and not absent
            if supplied:
                table = Table.of(frame, [name(column) for column in names])
                given = np.column_stack([column_numbers(table, column) for column in names])
                means = sp.csr_matrix(np.nan_to_num(given))
                is_missing = np.isnan(given.sum(1))
            elif (X_block != X_block[first_in_same_area]).nnz:
                raise Error(
                    f"population needs the mean of {listed(absent)} in each area, in a column of that name. The mean "
                    "of a function or of a factor cannot be computed from other means."
                )
            else:
                table = Table.of(frame, columns_in(*variables_of([block])))
                means, offset = fixed_part(replace(coding, blocks=(block,)), table)
                is_missing = np.isnan(offset)
            if supplied or not block.factor_count:
                for number, column in enumerate(names):
                    area_means = np.where(is_missing, np.nan, means[:, number].toarray()[:, 0])
                    unit_values = X_block[:, number].toarray()[:, 0]
                    self._warn_of_other_units(column, area_means, unit_values, area_of_unit)
            blocks_of_means.append(means)
            lacks_mean |= is_missing
        return sp.hstack(blocks_of_means, "csr"), lacks_mean

    def _warn_of_other_units(
        self, column: str, means: np.ndarray, values: np.ndarray, area_of_unit: np.ndarray
    ) -> None:
        """Compares the areas' `means` (areas,) of a covariate with the sampled units' `values` (units,)."""
        low = values.min()
        high = values.max()
        means_by_unit = means[area_of_unit]
        known = ~np.isnan(means_by_unit)
        if low == high or not known.any():
            return
        beyond = np.maximum(means - high, low - means) / (high - low)  # in widths of the sample's range
        far = beyond > _FAR_WIDTHS
        mostly_outside = np.mean(beyond[area_of_unit[known]] > _ROUNDING) > 0.5
        if mostly_outside or _other_magnitude(means_by_unit[known], values[known]):
            problem = f"the means of '{column}' run from {np.nanmin(means):.4g} to {np.nanmax(means):.4g}"
        elif far.any():
            problem = f"the mean of '{column}' is far out in the area {listed(self.labels[far])} ({means[far][0]:.4g})"
        else:
            return
        warn(
            f"In population, {problem}, but the sample's range is {low:.4g} to {high:.4g}, with a mean of "
            f"{values.mean():.4g}. The estimates extrapolate the model. Check that both tables use the same units, "
            "and that population holds means and not totals."
        )


def _other_magnitude(means_by_unit: np.ndarray, values: np.ndarray) -> bool:
    """Whether the units' values, and the means of their own areas, differ on average by a large factor.

    The range does not show this where the sample reaches down to zero. The gap must also be beyond sampling error.
    """
    smaller, larger = sorted([abs(means_by_unit.mean()), abs(values.mean())])
    least_gap = values.std() * max(_STANDARD_ERRORS / np.sqrt(len(values)), _LEAST_SPREAD)
    return bool(larger > _OTHER_MAGNITUDE * smaller and larger - smaller > least_gap)


def _direct(
    summing: sp.csr_matrix, area_of_unit: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each area's weighted mean (Hájek's), and its linearised variance under sampling with replacement.

    With weights w that sum to 1 over the area's n units, they are ȳ = Σwy and n / (n − 1) Σ w² (y − ȳ)².
    """
    counts = summing.getnnz(1)
    w = weights / (summing @ weights)[area_of_unit]
    means = np.where(counts > 0, summing @ (w * y), np.nan)
    squares = summing @ (w * (y - means[area_of_unit])) ** 2
    variances = np.divide(counts * squares, counts - 1, out=np.full(len(counts), np.nan), where=counts > 1)
    return means, variances
