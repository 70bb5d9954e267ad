"""What a fit says of its family: the dispersion, the categories, and the meaning of an exponentiated coefficient.

ψ holds the family's own parameters, as in `approximations/problem.py`. A dispersion is held as its logarithm.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd

from ...approximations.likelihood import GeneralisedLikelihood, Profile
from ...approximations.preparation import outcome_examples
from ...design.columns.functions import log_of_base
from ...design.model import Model
from ...errors import Error
from ...families.family import Family
from ...families.ordinal import Ordinal
from ..analysis import Analysis

Scale = Literal["link", "response"]
DISPERSION = "dispersion"  # its name in `Fit.boundary`


def is_normal(analysis: Analysis) -> bool:
    return analysis.estimates.likelihood.normal


def profile_of(analysis: Analysis) -> Profile:
    """The observed outcome, the family and the estimates of a fit that is not normal."""
    likelihood = analysis.estimates.likelihood
    assert isinstance(likelihood, GeneralisedLikelihood)
    return likelihood.profile


def plain_model(analysis: Analysis) -> Model:
    """The model whose columns are [Z X] and an outcome, without those of a dispersion or of thresholds."""
    return analysis.model if is_normal(analysis) else profile_of(analysis).problem.model


def family_of(analysis: Analysis) -> Family:
    """The family in use, which is Poisson's where a negative binomial has reached that limit."""
    return profile_of(analysis).problem.observed.family


def named_family(analysis: Analysis) -> Family:
    """The family that the user asked for."""
    family = analysis.recipe.family
    assert isinstance(family, Family)
    return family


def is_ordinal(analysis: Analysis) -> bool:
    return isinstance(analysis.recipe.family, Ordinal)


def dispersion(analysis: Analysis) -> float | None:
    """exp(ψ); infinite at the family's limit, and None for a family that has no dispersion."""
    if is_normal(analysis) or named_family(analysis).dispersion_name is None:
        return None
    psi = profile_of(analysis).solved.psi
    return float(np.exp(psi[0])) if len(psi) else np.inf


def categories_of(analysis: Analysis) -> tuple[pd.Index, np.ndarray]:
    """An ordinal outcome's declared categories, and the positions among them of those that some row has."""
    outcome = outcome_examples(analysis.formula_design())
    assert outcome.categories is not None
    return outcome.categories, np.unique(outcome.values).astype(int)


def ratio_name(analysis: Analysis) -> str | None:
    """What the exponential of a difference on the scale of the link is called. Under the probit link it has no name."""
    family = named_family(analysis)
    if family.link == "log":
        return "ratio of means" if family.name == "gamma" else "rate ratio"
    if family.link == "cloglog":
        # An ordinal outcome's hazard of stopping at a category falls as η rises.
        return "inverse hazard ratio" if is_ordinal(analysis) else "hazard ratio"
    return "odds ratio" if family.link == "logit" else None


def log_base(analysis: Analysis, argument: str) -> float:
    """The natural logarithm of the base in which the model's scale is logarithmic. A refusal names the `argument`."""
    if not is_normal(analysis):
        if ratio_name(analysis) is None:
            raise Error(
                f"{argument} has no meaning on the scale of the probit link. For ratios of probabilities, use "
                "differences(scale='response', ratio=True); for odds ratios, refit with link='logit'."
            )
        return 1.0
    outcome = analysis.formula_design(argument).coding.formula.outcome
    base = log_of_base(outcome)
    if np.isnan(base):
        raise Error(
            f"{argument} turns differences of logarithms into ratios, but the outcome is '{outcome.label}'. Fit the "
            "measurements as log(y) in the formula; or, if they are logarithms already, exponentiate the differences."
        )
    return base


def as_ratios(table: pd.DataFrame, log_of_the_base: float) -> pd.DataFrame:
    """Differences of logarithms as ratios, with the delta method's standard errors. The tests stay as they are."""
    with np.errstate(over="ignore"):
        ratios = {column: np.exp(log_of_the_base * table[column]) for column in ("estimate", "lower", "upper")}
    return table.assign(**ratios, se=log_of_the_base * ratios["estimate"] * table["se"])
