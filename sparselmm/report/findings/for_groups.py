"""The findings of a model that belongs to no field: how much each grouping varies, and which providers stand out."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...design.model import RandomTerm
from ...postfit.covariances.variance_shares import summary_shares
from ...postfit.response.fitted_family import named_family
from ...results import Results
from .. import roles
from ..content import FigurePlan, Findings, Section, first_rows
from ..context import ReportContext
from ..funnel import OUTER, providers, unshrunk_effects
from .for_all import residual_matrix

_MOST_EFFECTS = 8  # more correlations do not fit across a page


def group_findings(context: ReportContext) -> Findings:
    """The standard deviations. A report adds the providers' funnels, and the subjects' course over time."""
    fit = context.fit
    has_slopes = any(_has_slope(term) for term in fit._analysis.model.terms)
    sections = context.optional_sections("Standard deviations", standard_deviations)
    sections += context.optional_sections("Residual covariance", residual_matrix)
    figures = []
    checks = []
    if context.thorough:
        provider_terms = providers(fit)
        if provider_terms:
            sections += context.optional_sections("Outlying levels", _outliers, provider_terms)
        figures = [FigurePlan("funnel", {"term": term}) for term in provider_terms]
        if (has_slopes or fit.structure) and roles.follows_subjects(fit):
            checks.append(FigurePlan("missingness"))
            if has_slopes:
                figures.append(FigurePlan("trajectories", context.prediction_options))
    return Findings(_model_name(fit, has_slopes), sections, figures, checks=checks)


def _model_name(fit: Results, has_slopes: bool) -> str:
    if has_slopes:
        return "Linear mixed model with random slopes"
    if fit.terms:
        return "Linear mixed model"
    if fit.structure:
        return "Linear model with structured residuals"
    return "Linear model"


def _has_slope(term: RandomTerm) -> bool:
    """A slope is any effect but the intercept and a factor's, which are named with their level in brackets."""
    return any(effect != "Intercept" and not effect.endswith("]") for effect in term.effects)


def standard_deviations(context: ReportContext) -> list[Section]:
    """One row an effect, with its correlation with each effect before it, and each term's share of the variance."""
    fit = context.fit
    model = fit._analysis.model
    names = [term.name for term in model.terms if term.width <= _MOST_EFFECTS]
    if not names:
        return []
    if model.repeated is None and not model.known:
        names.append("residual")
    table = pd.concat([_term_rows(name, fit.covariance(name)) for name in names], ignore_index=True)
    title = "Standard deviations"
    if any("corr" in column for column in table.columns):
        title += " and correlations"
    remark = ""
    if not fit._is_normal:
        title += f", on the {fit.link} scale"
    shares = summary_shares(fit._analysis)
    if shares is not None:
        table = _with_shares(table, fit.variance_function(shares, limits=None, **context.component_options))
        remark = "A share is the term's part of a row's variance about the fixed effects, averaged over the rows."
        if not fit._is_normal:
            latent_variance = named_family(fit._analysis).latent_variance
            remark += f" It is on the latent scale, where the residual variance is {latent_variance:.3g}."
        elif model.weights is not None:
            remark += " The residual's is that at weight 1."
    return [Section("standard_deviations", title, table, labels=2, remark=remark, one_unit=False, gap="")]


def _with_shares(table: pd.DataFrame, shares: pd.DataFrame) -> pd.DataFrame:
    """A share counts all of a term's effects and their covariances, so a term with several gets a row for it."""
    pieces = []
    for term, rows in table.groupby("term", sort=False):
        share = {"share": shares.loc[term, "estimate"], "share_se": shares.loc[term, "se"]}
        if len(rows) == 1:
            pieces.append(rows.assign(**share))
        else:
            pieces += [rows, pd.DataFrame([{"term": term, "effect": "(whole term)", **share}])]
    return pd.concat(pieces, ignore_index=True)


def _term_rows(name: str, covariance: pd.DataFrame) -> pd.DataFrame:
    """A term's standard deviations, beside the lower triangle of its correlations if it has any."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    effects = [""] if name == "residual" else list(covariance.index)
    table = pd.DataFrame({"term": name, "effect": effects, "sd": sd})
    if not np.any(np.tril(covariance, -1)):
        return table
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = covariance.to_numpy() / np.outer(sd, sd)
    for column, effect in enumerate(effects[:-1]):
        below_diagonal = np.arange(len(sd)) > column
        table[f"corr({effect})"] = np.where(below_diagonal, correlations[:, column], np.nan)
    return table


def _outliers(context: ReportContext, terms: list[str]) -> Section:
    """The levels beyond the outer limits of their funnel, the most extreme first."""
    by_term = {term: unshrunk_effects(context.fit, term) for term in terms}
    table = pd.concat(by_term, names=["term", None]).reset_index("term")
    table = table[["term", "level", "unshrunk", "shrunk", "z"]]
    outside = table[table["z"].abs() > OUTER].sort_values("z", key=abs, ascending=False)
    remark = "z is the unshrunk effect over its standard deviation, which counts the variance between levels."
    return first_rows(Section("outliers", "Outside the funnel's 99.8% limits", outside, labels=2, remark=remark))
