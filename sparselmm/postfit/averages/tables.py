"""The errors of sums of responses, and limits that stay within the response's range.

`sums` defines those sums. A sum's *conditional* variance is its variance given the data, were all the parameters known.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...errors import Error, warn
from ...families.binomial import Binomial
from ...families.links import LATENT_LINKS, bounded_exp
from ...inference.options import Options
from ...inference.routes.cheapest import FEW_ROWS
from ..analysis import Analysis
from ..contrasts.asking import with_clusters
from ..intervals import inference_table
from ..response.fitted_family import family_of, is_normal, is_ordinal
from ..response.normal_averages import mean_moments
from ..response.targets import conditional_variances
from .sums import Linearisation, Sums

ERRORS = ["mse", "se", "lower", "upper", "df"]
TEST = ["t", "p"]
# Of the pairs of effects that share a sum, in all and for each entry. With more, a selected inverse grows too large.
_MOST_PAIRS = 5e6
_MOST_PAIRS_AN_ENTRY = 8
_MATCHING_STEPS = 200
_MATCHING_TOLERANCE = 1e-9
_LARGEST_VARIANCE = 1e3  # of the matching normal variable
_NEAREST_END = 1e-15


def _refuse_bootstrap(analysis: Analysis, sums: Sums, options: Options) -> None:
    has_new_levels = any(len(entries.row) for _, responses in sums.shares for entries in responses.new.unseen)
    if options.variance == "bootstrap" and has_new_levels and not is_normal(analysis):
        raise Error(
            "variance='bootstrap' does not follow how an average over new groups moves with their variance. Use "
            "variance='mar' or 'integrated', which do."
        )


def _has_many_pairs(rows: sp.csr_matrix, random_width: int) -> bool:
    """Whether the sums join so many distinct pairs of effects that it is cheaper to solve for each sum.

    Every hospital's sum may have every diagnosis, but they all have the same pairs of diagnoses.
    """
    random_counts = rows[:, :random_width].getnnz(1).astype(float)
    fixed_counts = rows.getnnz(1) - random_counts
    fixed_pairs = min(fixed_counts @ fixed_counts, (rows.shape[1] - random_width) ** 2)
    pairs = random_counts @ (random_counts + 2 * fixed_counts) + fixed_pairs
    return bool(pairs > max(_MOST_PAIRS, _MOST_PAIRS_AN_ENTRY * rows.nnz))


def error_table(analysis: Analysis, sums: Sums, random: bool, options: Options, labels: pd.Index) -> pd.DataFrame:
    """`estimate`, the `ERRORS` and the `TEST` of each sum, with symmetric limits.

    A further column, `conditional`, holds the part of the MSE that would remain if all the parameters were known.
    """
    estimate = np.where(sums.estimable, sums.values, np.nan)
    if not sums.estimable.all():
        warn(
            f"{np.sum(~sums.estimable):,} of {len(sums):,} results are not estimable from these data, and are NaN (the "
            f"first is '{labels[np.argmin(sums.estimable)]}'). A row of each needs an aliased column or an empty cell."
        )
    if options.variance is None:
        table = pd.DataFrame({"estimate": estimate}, labels)
        table.attrs["sampling_error"] = 0.0
        return table
    _refuse_bootstrap(analysis, sums, options)

    linearisation = Linearisation(analysis, random, options)
    questions = [linearisation.question(sums)]
    if random and len(sums) > FEW_ROWS and _has_many_pairs(questions[0].rows.sparse, analysis.model.random_width):
        batches = np.array_split(np.arange(len(sums)), np.ceil(len(sums) / FEW_ROWS))
        questions = [linearisation.question(sums[batch]) for batch in batches]
    pieces = []
    for question in questions:
        if not question.prediction:
            question = with_clusters(analysis, question, options.cluster)
        piece = inference_table(analysis.estimates, question, options, None)
        piece["conditional"] = 0.0 if is_normal(analysis) else conditional_variances(analysis.estimates, question)
        pieces.append(piece)
    table = pd.concat(pieces).set_axis(labels)
    table["estimate"] = estimate
    table["mse"] = table["se"] ** 2
    table.attrs = {"sampling_error": max(piece.attrs["sampling_error"] for piece in pieces)}
    return table


def _matching_normal(mean: np.ndarray, variance: np.ndarray, link: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """m and v such that h(η), with η ~ N(m, v), has this mean and this variance; and E h′(η). All are (sums,).

    h is the inverse link. Under the log link h(η) is lognormal, which gives a closed form. Otherwise m takes Newton's
    steps on the scale of the link, and v is multiplied by the ratio of the wanted spread to the one that was reached.
    """
    if link == "log":
        v = np.log1p(variance / mean**2)
        return np.log(mean) - v / 2, v, mean

    family = Binomial(link)
    latent = LATENT_LINKS[link]
    target = latent.quantile(mean)
    nearer_end = np.minimum(mean, 1 - mean)
    m = target.copy()
    slope = family.mean_slope(m)
    v = np.log1p(variance / slope**2)
    unsettled = np.flatnonzero(v > 0)
    for _ in range(_MATCHING_STEPS):
        if not len(unsettled):
            break
        moments = mean_moments(family, m[unsettled], v[unsettled])
        slope[unsettled] = moments.slope
        reached_mean = np.clip(moments.mean, _NEAREST_END**2, 1 - _NEAREST_END)
        reached = latent.quantile(reached_mean)
        step = (target[unsettled] - reached) * family.mean_slope(reached) / moments.slope
        # For a rare event h(η) is lognormal, and this factor is then exact.
        wanted_spread = np.log1p(variance[unsettled] / nearer_end[unsettled] ** 2)
        reached_spread = np.log1p(moments.variance / np.minimum(reached_mean, 1 - reached_mean) ** 2)
        factor = np.divide(wanted_spread, reached_spread, out=np.ones(len(step)), where=reached_spread > 0)
        m[unsettled] += step
        v[unsettled] = np.minimum(v[unsettled] * factor, _LARGEST_VARIANCE)
        unsettled = unsettled[np.abs(step) + np.abs(factor - 1) * v[unsettled] > _MATCHING_TOLERANCE]
    return m, v, slope


def with_bounded_limits(analysis: Analysis, table: pd.DataFrame, ceiling: np.ndarray) -> pd.DataFrame:
    """Replace the limits of sums with positive weights. A sum of probabilities lies between 0 and its `ceiling`.

    The sum divided by its ceiling is treated as the response h(η) of one η ~ N(m, v), with the same mean and the same
    conditional variance. The parameters' share of the MSE is added to v by the delta method. So the limits are

        ceiling × h(m ± t √(v + (MSE − conditional) / (ceiling × E h′(η))²)),

    where t is the multiplier of the symmetric limits. A sum of one row thus has the limits that `predict` gives it.
    """
    if is_normal(analysis) or "mse" not in table:
        return table
    link = "logit" if is_ordinal(analysis) else family_of(analysis).link
    estimate = table["estimate"].to_numpy()
    se = table["se"].to_numpy()
    has_error = (se > 0) & (estimate > 0) & ((estimate < ceiling * (1 - _NEAREST_END)) | (link == "log"))
    unit = ceiling[has_error]
    mse = se[has_error] ** 2 / unit**2
    conditional = np.minimum(table["conditional"].to_numpy()[has_error] / unit**2, mse)
    m, v, slope = _matching_normal(estimate[has_error] / unit, conditional, link)
    link_se = np.sqrt(v + (mse - conditional) / slope**2)
    inverse_link = bounded_exp if link == "log" else LATENT_LINKS[link].cdf
    for name in ("lower", "upper"):
        limit = np.clip(table[name].to_numpy(), 0, np.inf if link == "log" else ceiling)
        multiplier = (table[name].to_numpy() - estimate)[has_error] / se[has_error]
        limit[has_error] = unit * inverse_link(m + multiplier * link_se)
        table[name] = limit
    return table
