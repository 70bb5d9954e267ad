"""The genetic trend: the mean breeding value of each cohort, with the prediction error of that mean."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..design.columns.functions import column_names_in
from ..design.model import RandomTerm
from ..errors import Error
from ..labels.levels import Labels
from ..labels.matching import Matching
from ..postfit.prediction.base import Base
from ..report.roles import checked
from ..results import Results

_BIRTH = re.compile(r"birth.?y(ea)?r|b.?year|yob|born|cohort|generation", re.IGNORECASE)
_MOST_COHORTS = 200


def column_cohorts(fit: Results, term: RandomTerm, column: str) -> pd.Series | None:
    """Each animal's value in a column of the records, or None if some animal has several."""
    design = fit._analysis.formula_design("A trend by a column")
    frame = fit._frame()
    first_bracket = next(iter(design.parts_of(term).values()))
    animal_column = column_names_in(first_bracket.grouping)[0]
    columns = list({animal_column, checked(frame, column, "by")})
    pairs = frame[columns].dropna().drop_duplicates()
    if pairs[animal_column].duplicated().any():
        return None
    return pairs.set_index(animal_column, drop=False)[column]


def default_cohorts(fit: Results, term: RandomTerm) -> pd.Series | None:
    """Each animal's year of birth, if the model has such a column, or else its generation in the pedigree."""
    design = fit._analysis.design
    if design and design.table:
        for column in filter(_BIRTH.fullmatch, design.table.columns):
            cohorts = column_cohorts(fit, term, column)
            if cohorts is not None:
                return cohorts
    generations = term.relationship.generations()
    if generations is None:
        return None
    return pd.Series(generations, term.levels, name="generation")


def _cohort_members(fit: Results, term: RandomTerm, cohorts: pd.Series) -> tuple[np.ndarray, Labels]:
    """The numbers of the levels that have a cohort and an estimable value, and the cohort of each."""
    if not cohorts.index.is_unique:  # a column of records gives an animal's cohort once for each record
        cohorts = cohorts.dropna()
        is_repeat = pd.MultiIndex.from_arrays([cohorts.index, cohorts]).duplicated()
        cohorts = cohorts[~is_repeat]
    matching = Matching("by=", "level", may_lack=True, may_exceed=True)
    entry_of_level = matching.places(cohorts.index, term.levels)
    has_cohort = np.append(cohorts.notna(), False)[entry_of_level]  # a level with no entry has the place −1
    members = np.flatnonzero(has_cohort)
    if term.relationship.groups:  # one value that is not estimable would take its cohort's mean with it
        values = fit.ranef(term.name, variance=None)["estimate"].to_numpy().reshape(-1, term.width)
        members = members[np.isfinite(values[members]).all(axis=1)]
    return members, Labels.of(cohorts.iloc[entry_of_level[members]])


def genetic_trend(
    fit: Results,
    term: RandomTerm,
    effects: Sequence[str],
    cohorts: pd.Series,
    options: Mapping[str, Any],
    base: Any = None,
) -> pd.DataFrame:
    """One row for each effect and cohort: `animals`, `estimate`, `se`, `lower` and `upper`.

    A cohort's mean is a contrast of the random effects, with the weight 1 / n on each of its n members. The mean
    of any `base` is subtracted.
    """
    members, cohort = _cohort_members(fit, term, cohorts)
    if not 0 < len(cohort.levels) <= _MOST_COHORTS:
        raise Error(
            f"A trend needs 1 to {_MOST_COHORTS} cohorts of levels of '{term.name}', not {len(cohort.levels):,}."
        )
    model = fit._analysis.model
    sizes = np.bincount(cohort.codes)
    coefficient_count = len(model.names)
    shape = (len(sizes), coefficient_count + model.random_width)
    tables = []
    for effect in effects:
        effect_number = term.effects.index(effect)
        columns = coefficient_count + term.start + members * term.width + effect_number
        averaging = sp.csr_matrix((1 / sizes[cohort.codes], (cohort.codes, columns)), shape)
        if base is not None:
            of_effect = np.eye(term.width)[[effect_number]]
            base_mean = Base.of(term, base).on_random_effects(of_effect, model.random_width)
            base_mean = sp.hstack([sp.csr_matrix((1, coefficient_count)), base_mean], "csr")
            averaging = averaging - base_mean[np.zeros(len(sizes), int)]  # its one row, repeated for each cohort
        table = fit.contrast(averaging, **options)[["estimate", "se", "lower", "upper"]]
        table.insert(0, "effect", effect)
        table.insert(1, "cohort", cohort.levels)
        table.insert(2, "animals", sizes)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)
