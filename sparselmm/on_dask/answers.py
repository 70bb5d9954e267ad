"""Effects, predictions and residuals, where a Dask table was fitted, is given or is asked for.

This module is the `DaskAnswers` of a fit. By the time that it is asked, `prepared` has gathered whatever the call
needs. A fit that is still a registry then answers shard by shard, and any other answers in this process.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..design.observations import refuse_on_workers
from ..design.table import names_in
from ..errors import Error, holding_warnings
from ..inference.options import Options
from ..io.frames import is_dask
from ..postfit.analysis import Analysis
from ..postfit.averages import ratios
from ..postfit.diagnostics import residuals as diagnostics
from ..postfit.prediction import effects
from ..postfit.prediction import predict as prediction
from ..postfit.prediction.predictand import Predictand, needs
from ..postfit.response.fitted_family import is_normal, profile_of
from . import gathering
from .generalised import ratios as ratios_by_shard
from .generalised.integrator import QuadratureOnWorkers
from .partitions import narrowed
from .registry import by_shard
from .registry.design import registry_of
from .tasks import as_lazy, map_frames, without_rows


def prepared(analysis: Analysis, method: str, arguments: Mapping[str, Any]) -> Analysis:
    """A `glmm` gathers nothing: a method that needs its rows refuses."""
    if analysis.recipe.family is not None:
        return analysis
    return gathering.prepared(analysis, method, arguments)


def ranef(analysis: Analysis, name: str | None, options: Options, lazy: bool) -> Any:
    registry = registry_of(analysis.model)
    if registry is not None and analysis.model.terms:
        return by_shard.ranef(analysis, registry, name, options, lazy)
    table = effects.ranef(analysis, name, options)
    return as_lazy(table) if lazy else table


def combined(
    analysis: Analysis, name: str, weights: Mapping[str, float], fixed: bool, options: Options, lazy: bool
) -> Any:
    ask = functools.partial(effects.combined, name=name, weights=weights, fixed=fixed, options=options)
    registry = registry_of(analysis.model)
    if registry is not None:
        return by_shard.for_each_level(analysis, registry, analysis.model.term(name).name, ask, options, lazy)
    table = ask(analysis)
    return as_lazy(table) if lazy else table


def predict(analysis: Analysis, newdata: Any, wanted: Predictand, given: Any, options: Options) -> Any:
    if given is not None:
        if is_dask(newdata):
            raise Error(
                "With given=, the rows to predict must be in one place. If they fit in memory, pass newdata.compute()."
            )
        return prediction.predict(analysis, newdata, wanted, given, options)
    table = analysis.source if newdata is None else newdata
    registry = registry_of(analysis.model)
    if registry is not None:
        return by_shard.predict(analysis, registry, table, wanted, options)
    if is_dask(table):
        return _predict_each_partition(analysis, table, wanted, options)
    return prediction.predict(analysis, table, wanted, None, options)


def _predict_each_partition(analysis: Analysis, frame: Any, wanted: Predictand, options: Options) -> Any:
    """A Dask table of predictions. The fit travels to the workers, with W worked out here, once."""
    analysis = replace(analysis, source=None)
    frame = narrowed(frame, needs(analysis, wanted, names_in(without_rows(frame))).columns)
    predict_rows = functools.partial(prediction.predict, analysis, wanted=wanted, given=None, options=options)
    with holding_warnings():
        empty = predict_rows(without_rows(frame))
    if options.variance is not None:
        analysis.estimates.w(options.information, not wanted.random, options.sampling)
    if wanted.response and wanted.random and not is_normal(analysis):
        _fetch_effect_points(analysis)
    return map_frames(frame, predict_rows, empty)


def _fetch_effect_points(analysis: Analysis) -> None:
    """A `glmm` of a Dask table gets them by a pass over its shards, which a worker that predicts could not make."""
    profile = profile_of(analysis)
    if isinstance(profile.approximation, QuadratureOnWorkers):
        profile.approximation.effect_points(profile.solved, np.zeros(0, int))


def standardized_ratios(analysis: Analysis, term_name: str, data: Any, options: Options) -> pd.DataFrame:
    if is_normal(analysis):
        return ratios.standardized_ratios(analysis, term_name, data, options)
    if data is not None:
        refuse_on_workers("standardized_ratios() with data=")
    return ratios_by_shard.standardized_ratios(analysis, term_name, options)


def residuals(analysis: Analysis, kind: diagnostics.Residual) -> Any:
    registry = registry_of(analysis.model)
    if registry is not None:
        return by_shard.residuals(analysis, registry, kind)
    return as_lazy(diagnostics.residuals(analysis, kind))
