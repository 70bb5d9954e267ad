"""Legarra and Reverter's check of an evaluation: the same animals' values from a part of the records, and from all.

Write p and w for the n animals' values in the partial and the whole fit, and Ψ_p and Ψ_w for the covariances of their
errors. If the model is right, the change w − p is independent of p, with mean zero and covariance Ψ_p − Ψ_w. That also
holds under selection on the earlier records. The standard errors follow from it, and so allow for related animals.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..design.model import RandomTerm
from ..errors import Error, listed, warn
from ..fitting.supplied import theta_from
from ..inference.estimates import Estimates
from ..inference.estimators.choices import error_variance
from ..inference.options import Options
from ..inference.request import Request
from ..labels.identifiers import locate
from ..postfit.analysis import Analysis
from ..postfit.covariances.components import term_matrix
from ..postfit.prediction.base import level_numbers
from ..postfit.prediction.effects import mixed_question, ranef
from ..results import Results

STATISTICS = ["bias", "dispersion", "accuracy_ratio"]
_FEWEST_LEVELS = 3
_ROUNDING = 1e-8


@dataclass(frozen=True)
class _ComparedFit:
    """One of the two fits, and the animals that are compared.

    Attributes:
        analysis: The fit, at the variances that the standard errors use.
        values: (n, effects) The animals' values, from the fit as it was given.
        animals, base: The places among the term's levels of those n animals, and of the base's.
    """

    analysis: Analysis
    term: RandomTerm
    values: np.ndarray
    animals: np.ndarray
    base: np.ndarray | None

    @classmethod
    def of(cls, analysis: Analysis, name: str, levels: pd.Index, base: Any, which: str) -> _ComparedFit:
        term = analysis.model.term(name)
        animals = locate(levels, term.levels)
        if (animals < 0).any():
            raise Error(
                f"The {which} fit has no value for {listed(levels[animals < 0])}. Give both fits the same pedigree, "
                "with the animals that have no records yet."
            )
        table = ranef(analysis, name, Options(variance=None), base)
        values = table["estimate"].to_numpy().reshape(-1, term.width)[animals]
        lacking = np.isnan(values).any(axis=1)
        if lacking.any():
            raise Error(f"In the {which} fit, the value of {listed(levels[lacking])} is not estimable. Leave it out.")
        base_places = None if base is None else level_numbers(term, base, "The base")
        return cls(analysis, term, values, animals, base_places)

    def _on_levels(self, weights: np.ndarray) -> np.ndarray:
        """Turns k rows of weights on the animals' values, (k, n), into weights on all the levels, (k, levels).

        With a base, each value is a difference from the base's mean, so the base's levels get negative weights.
        """
        on_levels = np.zeros((len(weights), len(self.term.levels)))
        on_levels[:, self.animals] = weights
        if self.base is not None:
            on_levels[:, self.base] -= weights.sum(axis=1, keepdims=True) / len(self.base)
        return on_levels

    def error_variances(self, weights: np.ndarray, effect: int, groups: bool = True) -> np.ndarray:
        """(k,) a′Ψa for each row a of the weights (k, n), with the variances taken as known.

        Without `groups`, Ψ leaves out the error of the unknown-parent groups.
        """
        on_levels = sp.csr_matrix(self._on_levels(weights))
        columns = self.term.start + on_levels.indices * self.term.width + effect
        shape = (len(weights), self.analysis.model.random_width)
        random = sp.csr_matrix((on_levels.data, columns, on_levels.indptr), shape)
        question = mixed_question(self.analysis, None, random, groups=groups)
        return error_variance(Request(self.analysis.estimates, question, Options("gls"), joint=True)).diagonal()

    def variance_of_values(self, weights: np.ndarray, effect: int) -> float:
        """var(a′û) = a′(G − Ψ)a for one vector a of weights. Unknown-parent groups are fixed, and are left out."""
        estimates = self.analysis.estimates
        a = self._on_levels(weights[None])
        aKa = (a @ estimates.relationship(self.term).multiply(a.T)).item()
        prior = aKa * term_matrix(estimates, self.term.name)[effect, effect]
        return max(prior - self.error_variances(weights[None], effect, groups=False)[0], 0.0)


def validation_table(partial: Results, whole: Results, name: str, levels: Any, base: Any) -> pd.DataFrame:
    """The work of `sparselmm.validate`, which describes the arguments."""
    term = whole._analysis.model.term(name)
    _check_fits(partial, whole, name)
    if levels is None:
        labels = _newly_recorded(partial._analysis, whole._analysis, name)
    else:
        labels = term.levels[level_numbers(term, levels, "levels")]
    if len(labels) < _FEWEST_LEVELS:
        raise Error(f"A validation needs at least {_FEWEST_LEVELS} levels of '{name}', and has {len(labels)}.")
    in_partial = _ComparedFit.of(partial._analysis, name, labels, base, "partial")
    in_partial = replace(in_partial, analysis=_at_variances_of(whole, partial._analysis))
    in_whole = _ComparedFit.of(whole._analysis, name, labels, base, "whole")

    table = pd.concat([_statistics(in_partial, in_whole, effect) for effect in range(term.width)])
    if term.width > 1:
        table.insert(0, "effect", np.repeat(term.effects, len(STATISTICS)))
    table.attrs["levels"] = len(labels)
    return table


def _check_fits(partial: Results, whole: Results, name: str) -> None:
    effects = [fit._analysis.model.term(name).effects for fit in (partial, whole)]
    if effects[0] != effects[1]:
        raise Error(f"'{name}' has the effects {listed(effects[0])} in one fit, but {listed(effects[1])} in the other.")
    if partial._formula and whole._formula and partial._formula.outcome != whole._formula.outcome:
        outcomes = [partial._formula.outcome.label, whole._formula.outcome.label]
        raise Error(f"The two fits have different outcomes, {listed(outcomes)}. Fit the same model to both.")
    if partial.nobs >= whole.nobs:
        raise Error(
            f"The partial fit has {partial.nobs:,} rows, and the whole fit {whole.nobs:,}. Give first the fit that "
            "lacks the later records."
        )


def _newly_recorded(partial: Analysis, whole: Analysis, name: str) -> pd.Index:
    """The levels that have records in the whole fit, and none in the partial one."""

    def recorded(analysis: Analysis) -> pd.Index:
        term = analysis.model.term(name)
        rows = analysis.model.held_rows("A validation without levels=")
        return term.levels[np.unique(rows.sparse[:, term.span].indices // term.width)]

    in_whole = recorded(whole)
    return in_whole[locate(in_whole, recorded(partial)) < 0]


def _at_variances_of(whole: Results, partial: Analysis) -> Analysis:
    """The partial fit at the whole fit's variances, if it has the same parameters. Ψ_p − Ψ_w needs one set of them."""
    estimates = partial.estimates
    if estimates.parameters.labels() != whole._analysis.estimates.parameters.labels():
        return partial
    theta = theta_from(estimates.parameters, whole, complete=True)
    if np.allclose(theta, estimates.theta, _ROUNDING, 0):
        return partial
    root_of_w = np.zeros((len(theta), 0))  # The variances count as known, so W is zero.
    moved = Estimates(estimates.likelihood, estimates.likelihood.at(theta), supplied=root_of_w)
    return replace(partial, estimates=moved)


def _statistics(partial: _ComparedFit, whole: _ComparedFit, effect: int) -> pd.DataFrame:
    """The three statistics of one effect.

        bias = mean(p − w),    dispersion = cov(p, w) / var(p),    accuracy ratio = cor(p, w).

    Given p, the first two are linear in w, as a′w, and have the variance a′(Ψ_p − Ψ_w)a. The correlation has the
    gradients g_p and g_w by p and w. Since w = p + (w − p), and the two parts are independent, its variance is

        [var((g_p + g_w)′p) + g_w′(Ψ_p − Ψ_w)g_w] / 2.

    That is half the delta method's. The correlation is made of quadratic forms, for which gradients at the observed
    values give twice the variance.
    """
    p = partial.values[:, effect]
    w = whole.values[:, effect]
    p_centred = p - p.mean()
    w_centred = w - w.mean()
    p_norm = np.linalg.norm(p_centred)
    w_norm = np.linalg.norm(w_centred)
    if not p_norm > _ROUNDING * w_norm > 0:
        raise Error(
            f"In one of the fits, these levels all have the same value of '{whole.term.effects[effect]}'. Choose "
            "animals from several families that have records in the partial fit."
        )
    bias = p.mean() - w.mean()
    dispersion = p_centred @ w_centred / p_norm**2
    correlation = p_centred @ w_centred / (p_norm * w_norm)

    g_p = (w_centred / w_norm - correlation * p_centred / p_norm) / p_norm
    g_w = (p_centred / p_norm - correlation * w_centred / w_norm) / w_norm
    weights = np.array([np.full(len(p), 1 / len(p)), p_centred / p_norm**2, g_w])  # a row a for each statistic
    partial_errors = partial.error_variances(weights, effect)
    variances = partial_errors - whole.error_variances(weights, effect)
    is_negative = variances < -_ROUNDING * partial_errors
    if is_negative.any():
        warn(
            "The whole fit predicts these levels less precisely than the partial one, so some standard errors are "
            "NaN. Fit the same model, with the same relationships, to both."
        )
    variances = np.where(is_negative, np.nan, np.maximum(variances, 0))
    variances[2] = (variances[2] + partial.variance_of_values(g_p + g_w, effect)) / 2
    return pd.DataFrame({"estimate": [bias, dispersion, correlation], "se": np.sqrt(variances)}, pd.Index(STATISTICS))
