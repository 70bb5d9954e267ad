"""`standardized_ratios` of a `glmm` whose rows are on the workers.

A provider's rows all lie in one shard. So the fit is sent to the workers, and each shard gives its own providers' rows
of the table. Only the overall rate is a sum over the shards.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...design.observations import refuse_on_workers
from ...errors import holding_warnings, warn
from ...inference.options import Options
from ...labels.identifiers import locate
from ...labels.levels import Labels
from ...postfit.analysis import Analysis
from ...postfit.averages import ratios
from ...postfit.response.fitted_family import profile_of
from .integrator import QuadratureOnWorkers
from .shard import Shard

_REFITTING = ("bootstrap", "integrated")  # these estimators need passes, which a worker cannot make


class _OfShard(NamedTuple):
    """A shard's part of the table, and of the overall rate's denominator, with the warnings that it gave."""

    table: pd.DataFrame
    exposure: float
    warnings: list[str]


def standardized_ratios(analysis: Analysis, term_name: str, options: Options) -> pd.DataFrame:
    """Of the fitted rows, in the order of the term's levels."""
    term = analysis.model.term(ratios.provider_term(analysis, term_name))
    profile = profile_of(analysis)
    quadrature = profile.approximation
    assert isinstance(quadrature, QuadratureOnWorkers)
    if options.variance in _REFITTING:
        refuse_on_workers(f"standardized_ratios() with variance='{options.variance}'")
    # What every shard needs of the whole table is worked out here, once, and travels with the fit.
    quadrature.effect_points(profile.solved, np.zeros(0, int))
    analysis.estimates.w(options.information, False, options.sampling)
    parts = list(quadrature.shards.each(_of_shard, replace(analysis, source=None), term.name, options))
    _pass_on_warnings(parts)

    table = pd.concat([part.table for part in parts])
    places = np.concatenate([locate(part.table.index, term.levels) for part in parts])
    table = table.iloc[np.argsort(places)].set_axis(term.levels.rename(term.name))
    table.attrs = {"sampling_error": max(part.table.attrs["sampling_error"] for part in parts)}
    return ratios.with_rates(table, table["observed"].sum() / sum(part.exposure for part in parts))


def _of_shard(shard: Shard, analysis: Analysis, term_name: str, options: Options) -> _OfShard:
    grouping = ratios.provider_grouping(analysis, term_name)
    providers = Labels.of(analysis.formula_design().coding.variables.value(shard.table, grouping)).used()
    sorted_counts = ratios.counts_of(shard.rows.observed.y)
    counts = ratios.Counts(*map(shard.rows.groups.unsorted, sorted_counts))
    with holding_warnings() as warnings:
        table = ratios.ratio_table(analysis, term_name, shard.table, providers, counts, options)
    return _OfShard(table, ratios.total_exposure(analysis, sorted_counts.cases, shard.rows.offset), warnings)


def _pass_on_warnings(parts: list[_OfShard]) -> None:
    """A worker's warnings would not reach the user. Their counts are of one shard, so those of the first are given."""
    warned = [part for part in parts if part.warnings]
    if warned:
        warn(
            f"The ratios were computed in parts, and {len(warned):,} of {len(parts):,} gave a warning. In the first: "
            + " ".join(warned[0].warnings)
        )
