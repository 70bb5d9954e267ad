"""The precision of small areas' direct estimates, which is what a model has to beat."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..inference.clusters import residual_between
from ..labels.identifiers import locate
from ..postfit.analysis import Analysis
from .methods import AreaEstimates
from .scales import is_transformed, natural_logs_per_unit
from .targets import kept_areas


def areas_beside_direct(fit: AreaEstimates, options: Mapping[str, Any]) -> pd.DataFrame:
    """`areas()` with `direct_cv`: from the known sampling variance, or else as under simple random sampling."""
    table = fit.areas(**options)
    if "cv" not in table:
        table["cv"] = np.nan
    areas = kept_areas(fit._analysis)
    outcome = fit._analysis.formula_design().inputs.formula.outcome
    is_transformed_back = areas is not None and areas.transform is not None
    with np.errstate(divide="ignore", invalid="ignore"):
        if is_transformed(outcome) and not is_transformed_back:
            cv_per_se = natural_logs_per_unit(outcome)
        else:
            cv_per_se = 1 / table["direct"].abs()
        direct_se = np.sqrt(_direct_variances(fit, table["direct"].to_numpy()))
        direct_cv = cv_per_se * pd.Series(direct_se, table.index)
    table["direct_cv"] = direct_cv.where(table["cv"].notna())
    return table


def _sampling_variances(analysis: Analysis) -> np.ndarray:
    """Of each row of the data, after `lmm` with known errors. NaN for a row that was not fitted."""
    model = analysis.model
    solution = analysis.estimates.solution
    rows = np.arange(model.nobs)
    diagonal = residual_between(solution.parameters, solution.point, model.repeated, model.weights, rows, rows)
    is_fitted = analysis.fitted_rows()
    variances = np.full(len(is_fitted), np.nan)
    variances[is_fitted] = analysis.estimates.scale**2 * diagonal
    return variances


def _direct_variances(fit: AreaEstimates, direct: np.ndarray) -> np.ndarray:
    """(areas,) The direct estimates' sampling variances: those that are known, or else (1 − n/N) s² / n.

    There n of an area's N units are sampled, and their outcomes have the variance s². It is NaN where the direct
    estimate is not the plain mean of the fitted outcomes.
    """
    analysis = fit._analysis
    model = analysis.model
    areas = kept_areas(analysis)
    if areas is None:
        return _sampling_variances(analysis)
    if areas.direct_variance is not None:
        return areas.direct_variance
    outcome = analysis.outcomes()
    area_of_row = locate(pd.Index(fit._fitted_frame()[analysis.recipe.area]), areas.labels)
    all_areas = np.arange(len(areas.labels))
    sample = pd.Series(outcome).groupby(area_of_row).agg(["mean", "var", "size"]).reindex(all_areas)
    if model.known and model.weights is not None:
        variances = pd.Series(1 / model.weights, area_of_row).reindex(all_areas).where(areas.share > 0, 0.0)
    else:
        unsampled_share = np.where(np.isfinite(areas.sizes), 1 - sample["size"] / areas.sizes, 1.0)
        variances = unsampled_share * sample["var"] / sample["size"]
    is_plain_mean = np.isclose(sample["mean"], direct, rtol=1e-8, atol=1e-8 * outcome.std())
    return np.where(is_plain_mean, variances, np.nan)
