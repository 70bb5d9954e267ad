"""Small-area estimates in the users' units: for each area, for groups of them, or for their differences."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..errors import Error, warn
from ..formula.syntax import Node
from ..inference.options import Options
from ..inference.question import Question
from ..labels.levels import Labels
from ..postfit.analysis import Analysis, warn_inestimable
from ..postfit.intervals import prediction_table, t_quantile
from ..runtime.lazy import cached_property
from .benchmarking import benchmark_shifts, shifted
from .questions import AreaQuestions, rows_as_areas
from .scales import SCALES, is_transformed, natural_logs_per_unit, normal_mean
from .sums import AreaSums, differenced, entries_for, group_sums, groups_of
from .targets import Areas, kept_areas


@dataclass(frozen=True)
class Publication:
    """The arguments of `areas()` that say which figures are wanted."""

    by: Any = None
    weights: Any = None
    total: bool = False
    benchmark: Any = None
    differences: Sequence[Any] | None = None

    @property
    def by_group(self) -> bool:
        """Whether each group has its own benchmark. The rows are then the areas."""
        return isinstance(self.benchmark, Mapping | pd.Series)

    @property
    def group_rows(self) -> bool:
        """Whether the table has one row for each group."""
        return self.by is not None and not self.by_group and self.differences is None


class _OnModelScale:
    """Tables of the means as they are modelled."""

    def __init__(self, analysis: Analysis, areas: Areas, options: Options) -> None:
        self.analysis = analysis
        self.areas = areas
        self.options = options
        self.questions = AreaQuestions(analysis, areas)

    @cached_property
    def means(self) -> Question:
        """The areas' own means."""
        return self.questions.of_areas()

    def estimates(self) -> np.ndarray:
        return self.means.estimate(self.analysis.estimates)

    def of_areas(self) -> pd.DataFrame:
        return self._table(self.means, self.areas.labels)

    def of_sums(self, sums: AreaSums) -> pd.DataFrame:
        return self._table(self.questions.of_sums(sums.weights), sums.index)

    def _table(self, question: Question, index: pd.Index) -> pd.DataFrame:
        warn_inestimable(question, index)
        return prediction_table(self.analysis.estimates, question, self.options, index)


class _BackTransformed(_OnModelScale):
    """Tables of h(η), where η is an area's mean on the model's scale, and h leads back to the users' units.

    The estimate is the mean of h over N(η̂, g₁), where g₁ is the MSE were all parameters known: the empirical best
    predictor (Slud and Maiti, 2006). Its MSE is the mean squared distance from h over N(η̂, MSE of η̂).
    """

    def __init__(self, analysis: Analysis, areas: Areas, options: Options) -> None:
        super().__init__(analysis, areas, options)
        self.scale = SCALES[str(areas.transform)]

    def _g1(self) -> np.ndarray:
        """(areas,) The error variance of η̂ if the coefficients and the variances were known."""
        estimates = self.analysis.estimates
        question = self.means
        likelihood = estimates.likelihood.for_variances(question.rows.sparse, estimates.theta)
        g1 = likelihood.at(estimates.solution.point, False).variances(question.rows)
        if question.unobserved:
            g1 = g1 + question.unobserved.value
        is_uncertain = self.areas.share > 0  # the other areas' means are known exactly
        return np.where(is_uncertain, estimates.scale**2 * g1, 0)

    def estimates(self) -> np.ndarray:
        eta = super().estimates()
        g1 = self.analysis.estimates.kept("areas' g1", self._g1)
        return normal_mean(self.scale.back, eta, g1)

    def _mse(self, eta: np.ndarray, mse: np.ndarray) -> np.ndarray:
        """(areas,) The MSE in the users' units, from η̂ and its MSE."""
        estimates = self.estimates()
        return normal_mean(lambda value: (self.scale.back(value) - estimates) ** 2, eta, mse)

    def of_areas(self) -> pd.DataFrame:
        table = super().of_areas()
        if "mse" in table:
            mse = self._mse(table["estimate"].to_numpy(), table["mse"].to_numpy())
            if "mse_error" in table:
                table["mse_error"] *= mse / table["mse"].where(table["mse"] > 0, 1)
            table["mse"] = mse
            table["se"] = np.sqrt(mse)
            table[["lower", "upper"]] = self.scale.back(table[["lower", "upper"]].to_numpy())
        table["estimate"] = self.estimates()
        return table

    def of_sums(self, sums: AreaSums) -> pd.DataFrame:
        """Weighted sums of h(η), with symmetric limits.

        Each area's error is split in two: its regression on the error of η̂, whose slope is E h′(η) and which carries
        the correlations between areas, and a remainder that is taken as independent. With the weights a_i, the slopes
        b_i = E h′(η_i), and the MSEs m_i of η̂_i and M_i of the area's estimate in the users' units,

            MSE = MSE(Σ a_i b_i η̂_i) + Σ a_i² max(M_i − b_i² m_i, 0).
        """
        on_model_scale = prediction_table(self.analysis.estimates, self.means, self.options, None)
        eta = on_model_scale["estimate"].to_numpy()
        eta_mse = np.asarray(on_model_scale.get("mse", np.zeros(len(eta))))
        slopes = normal_mean(self.scale.slope, eta, eta_mse)
        # An area with no estimate keeps its weight, and so leaves its sum without one.
        linear_weights = sums.weights @ sp.diags(np.nan_to_num(slopes, nan=1.0))
        table = super().of_sums(AreaSums(linear_weights, sums.index))
        table["estimate"] = sums.weights @ self.estimates()
        if "mse" not in table:
            return table
        remainders = np.maximum(self._mse(eta, eta_mse) - slopes**2 * eta_mse, 0)
        table["mse"] += sums.weights.power(2) @ remainders
        multiple = t_quantile(table["df"].to_numpy(), (1 + self.options.level) / 2)
        if self.options.variance == "mar":  # with few degrees of freedom, its limits are not Satterthwaite's
            linear_margin = (table["upper"] - table["lower"]).to_numpy() / 2
            linear_se = table["se"].to_numpy()
            multiple = np.divide(linear_margin, linear_se, out=multiple, where=linear_se > 0)
        table["se"] = np.sqrt(table["mse"])
        margin = table["se"] * multiple
        table["lower"] = table["estimate"] - margin
        table["upper"] = table["estimate"] + margin
        return table


def _areas_of(analysis: Analysis) -> Areas:
    areas = kept_areas(analysis)
    if areas is not None:
        return areas
    if not analysis.model.known or analysis.design is None or not analysis.estimates.likelihood.normal:
        raise Error(
            "areas() is for fits by fay_herriot or nested_error, or by lmm with sampling_variance=. For this fit, use "
            "predict() or ranef()."
        )
    return rows_as_areas(analysis, analysis.whole_table().index)


def _check_scale(outcome: Node, wanted: Publication, known: bool) -> None:
    """Refuses, or warns of, figures that mean nothing on the scale of an outcome that the formula transforms."""
    if known:
        cure = "Fit the outcome itself, with its sampling variance in the same units, by fay_herriot(transform=...)."
    else:
        cure = "Fit the outcome itself, or model its direct estimates by fay_herriot(transform=...)."
    if wanted.total or wanted.benchmark is not None:
        raise Error(f"The estimates are of {outcome}, which does not add up to a total or a benchmark. {cure}")
    if wanted.by is not None:
        warn(f"These are means of {outcome}, which do not transform back to the groups' means. {cure}")
    elif np.isnan(natural_logs_per_unit(outcome)) and wanted.differences is None:
        warn(f"The estimates are of {outcome}, on which scale a cv means nothing, so it is NaN. {cure}")


def _rows(areas: Areas, groups: Labels, wanted: Publication) -> AreaSums | None:
    """The table's rows as weights on the areas; None if they are the areas' means themselves."""
    if (wanted.by is None or wanted.by_group) and not wanted.total:
        if wanted.differences is None:
            return None
        sums = AreaSums(sp.identity(len(areas.labels), format="csr"), areas.labels)
    else:
        sums = group_sums(areas, groups, wanted.weights, wanted.total, wanted.group_rows)
    if wanted.differences is None:
        return sums
    return differenced(sums, wanted.differences)


def _shifts(areas: Areas, estimates: np.ndarray, wanted: Publication) -> np.ndarray:
    """(areas,) What benchmarking adds to each estimate."""
    if not wanted.by_group:
        groups = Labels(np.zeros(len(estimates), int), pd.Index(["all areas"]))
        targets = pd.Series([wanted.benchmark])
    elif wanted.by is None:
        raise Error("A benchmark for each group needs by=, a mapping from each area to its group.")
    else:
        groups = groups_of(areas, wanted.by)
        targets = entries_for(wanted.benchmark, groups.levels, "benchmark", "group")
    sums = group_sums(areas, groups, wanted.weights, wanted.total)
    return benchmark_shifts(areas, estimates, sums, pd.to_numeric(targets, errors="coerce").to_numpy(float))


def area_table(analysis: Analysis, wanted: Publication, options: Options) -> pd.DataFrame:
    """The work of `Fit.areas`, which describes the table."""
    areas = _areas_of(analysis)
    outcome = analysis.formula_design("areas()").inputs.formula.outcome
    stays_transformed = areas.transform is None and is_transformed(outcome)
    if stays_transformed:
        _check_scale(outcome, wanted, analysis.model.known)
    if wanted.weights is not None and wanted.by is None:
        entries_for(wanted.weights, areas.labels, "weights")  # refuses bad weights, though they may not be used

    source_class = _BackTransformed if areas.transform else _OnModelScale
    source = source_class(analysis, areas, options)
    groups = groups_of(areas, None if wanted.by_group else wanted.by)
    sums = _rows(areas, groups, wanted)
    if sums is None:
        table = source.of_areas()
        direct = areas.direct
    else:
        table = source.of_sums(sums)
        direct = sums.weights @ areas.direct

    if wanted.benchmark is not None:
        shifts = _shifts(areas, source.estimates(), wanted)
        if sums is not None:
            shifts = sums.weights @ shifts
        table = shifted(table, shifts, options.level)

    if "se" in table and wanted.differences is None:
        if areas.transform:
            upper = np.inf if wanted.total else SCALES[areas.transform].upper
            table[["lower", "upper"]] = table[["lower", "upper"]].clip(0, upper)
        cv_per_se = natural_logs_per_unit(outcome) if stays_transformed else 1 / table["estimate"].abs()
        table.insert(3, "cv", table["se"] * cv_per_se)
    place = list(table).index("df") if "df" in table else 1
    table.insert(place, "direct", direct)
    if wanted.group_rows:  # groups with no weight were skipped
        return table.reindex(groups.levels)
    return table
