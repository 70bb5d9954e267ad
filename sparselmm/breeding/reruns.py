"""What a rerun takes from an earlier evaluation: its variances, their covariance and its coding.

To open a saved fit is to solve its equations, and to find the covariance takes several solutions more. That would be
most of a rerun's time, so the command saves these few numbers in the fit, where they can be read alone.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..design.kept_coding import KeptCoding
from ..design.recipe import Recipe
from ..errors import Error
from ..families.family import Family
from ..fitting.earlier_fit import needs_design
from ..fitting.supplied import carried_covariance
from ..formula.terms import RandomSpec, term_label
from ..postfit.analysis import Analysis
from ..results import Results
from ..runtime.records import Entry
from .routine import routine_of


def model_description(recipe: Recipe) -> dict[str, str]:
    """What two fits must share for the variances of one to serve the other. Each key is worded for a message."""
    formula = recipe.inputs().formula
    family = "normal"
    if isinstance(recipe.family, Family):
        family = f"{recipe.family.name} ({recipe.family.link})"
    residual = str(formula.residual or "independent")
    if recipe.known or recipe.sampling_covariance is not None:
        residual = "known"
    elif recipe.weights is not None:
        residual += ", with weights"
    return {
        "outcome": formula.outcome.label,
        "family": family,
        "random part": " + ".join(sorted(map(_random_term_text, formula.random))) or "empty",
        "residual": residual,
    }


def _random_term_text(spec: RandomSpec) -> str:
    """The term as text, without the name of its relationship. That may change, as when a pedigree gains genotypes."""
    effects = " + ".join(term_label(term) if term else "1" for term in spec.effects)
    if spec.axes:
        effects = ", ".join(map(str, spec.axes))
    grouping = term_label(spec.grouping)
    if spec.covariance:
        grouping = f"gr({grouping}, cov)"
    structure = "" if spec.structure == "us" else spec.structure
    bar = f"|{spec.tag}|" if spec.tag else "|"
    rank = f", rank={spec.rank}" if spec.rank else ""
    return f"{structure}({effects} {bar} {grouping}{rank})"


@dataclass(frozen=True)
class EarlierRun:
    """The arguments of `lmm` for a rerun, and what must be checked of them.

    Attributes:
        model: As `model_description` gives it.
        variances: The earlier fit, or else the values of its parameters by term and name.
        covariance: That fit, or else W in the users' units.
        had_base: Whether its values were measured from a base.
    """

    model: dict[str, str]
    variances: Any
    covariance: Any
    coding: KeptCoding
    converged: bool
    had_base: bool

    @classmethod
    def of(cls, fit: Results) -> EarlierRun:
        analysis = fit._analysis
        if analysis.design is None:
            raise Error("The saved fit was made from matrices, so it has no formula to run again.")
        coding = KeptCoding.of(analysis.design.coding)
        had_base = routine_of(analysis).base is not None
        return cls(model_description(analysis.recipe), fit, fit, coding, fit.converged, had_base)

    @classmethod
    def read(cls, routine: Entry) -> EarlierRun | None:
        """From the saved entry of a `Routine`; None if that has nothing for reruns."""
        entry = routine.get("for_reruns")
        if entry is None:
            return None
        variances: dict[str, dict[str, float]] = {}
        for term, parameter, value in entry["parameters"]:
            variances.setdefault(term, {})[parameter] = value
        covariance = pd.DataFrame(entry["covariance"], entry["names"], entry["names"], float)
        coding = KeptCoding.read(entry["coding"])
        return cls(dict(entry["model"]), variances, covariance, coding, bool(entry["converged"]), "base" in routine)

    def difference_from(self, recipe: Recipe) -> str:
        """The first way in which a model is not that of the earlier run, as a clause; "" if there is none."""
        for aspect, ours in model_description(recipe).items():
            if self.model[aspect] != ours:
                return f"its {aspect} is '{self.model[aspect]}', and here it is '{ours}'"
        return ""


def entry_for_reruns(analysis: Analysis) -> Entry | None:
    """What `EarlierRun.read` reads. None if a rerun has to compare its design with this one's, and so open the fit."""
    design = analysis.formula_design()
    if needs_design(design):
        return None
    estimates = analysis.estimates
    parameters = estimates.parameters
    values = parameters.in_user_units(estimates.theta).tolist()
    return {
        "model": model_description(analysis.recipe),
        "parameters": [[*label, value] for label, value in zip(parameters.labels(), values, strict=True)],
        "names": parameters.names(),
        "covariance": carried_covariance(estimates).to_numpy().tolist(),
        "coding": KeptCoding.of(design.coding).write(),
        "converged": bool(estimates.converged),
    }
