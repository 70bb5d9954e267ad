"""Draws a small model from everything that the package fits.

To add a term, a residual or a kind of table, add a line to its list. To add a fitting function, write a function
that takes a `Study` and returns the fit, and name it in `FITTERS`. Each choice leaves a tag on the study, and the
tags say which refusals are true of it.
"""

import zlib
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import sparselmm as slm
from sparselmm.structures import STRUCTURES

from . import tables

FIXED_PARTS = [
    "y ~ arm * factor(visit) + x",
    "y ~ arm * time + base",
    "log(y) ~ arm + time + x",
    "y ~ 0 + arm + arm:time + offset(x)",
    "y ~ C(arm, contr.sum) * trait + poly(time, 2) + scale(x)",
    "y ~ arm + trait + ns(time, df=2) + at(trait, 'milk'):x",
    "y ~ 1",
]
SPATIAL = ("sp_exp", "sp_gau")
SUBJECT_TERMS = [
    "(1 | ID)",
    "(time | ID)",
    "(time || ID)",
    "(0 + trait | ID)",
    "(0 + legendre(time, 1) | ID)",
    "(0 + at(trait, 'milk') | ID)",
    "(1 |g| ID) + (1 |g| DAM)",
    "(1 | ID) + (1 | id:period)",
    "kron(us(trait), ar1(period) | ID)",
]
STRUCTURED_TERMS = [f"{name}({'visit' if name in SPATIAL else '0 + visit'} | ID)" for name in STRUCTURES]
OTHER_TERMS = [
    "(1 | site)",
    "(1 | rater)",
    "(x | rater)",
    "(1 | site/period)",
    "kron(ar1(row), ar1(col))",
    "kron(ar1(row), ar1(col) | arm / 1)",
]
RESIDUALS = [
    *(f"{name}(visit | id)" for name in STRUCTURES if name != "rr"),  # a residual must have full rank
    "ar1(visit | arm / id)",
    "kron(us(trait), ar1(period) | id)",
    "kron(ar1(row), ar1(col))",
    "sp_exp(row, col | 1)",
]
ERRORS = ["independent", "independent", "weights", "structure", "structure", "known variances", "known matrix"]
SEARCHES = ["auto", "auto", "direct", "iterative", "held", "supplied"]
TABLES = ["pandas", "pandas", "pandas", "polars", "dask", "registry"]


@dataclass
class Study:
    """The data, and a record of the choices that make the model."""

    number: int
    rng: np.random.Generator
    data: pd.DataFrame
    markers: pd.DataFrame
    forced: dict
    tags: set = field(default_factory=set)
    formula: str = ""

    def drawn(self, what, choices):
        """One of the choices, unless a test forces it. Each has its own stream, so a new one leaves the others."""
        stream = np.random.default_rng([self.number, zlib.crc32(what.encode())])
        return self.forced.get(what, list(choices)[stream.integers(len(choices))])

    def choose(self, what, choices):
        """Likewise, and it is kept as a tag."""
        chosen = self.drawn(what, choices)
        if chosen is not None:
            self.tags.add(chosen)
        return chosen

    def has(self, *tags):
        return bool(self.tags.intersection(tags))

    def table(self, kinds=TABLES):
        """The data as the kind of table that this study uses."""
        data = self.data
        kind = self.choose("table", kinds)
        if kind == "polars":
            import polars

            return polars.from_pandas(data)
        if kind in ("dask", "registry"):
            import dask.dataframe

            return dask.dataframe.from_pandas(data, npartitions=2, sort=False)
        return data

    def __str__(self):
        return f"model {self.number}: {self.formula} {sorted(self.tags)}"


def random_part(study, subject_terms, other_terms):
    """The text of the random terms, and `covariances=` for them."""
    subject_term = study.choose("subject term", subject_terms)
    other_term = study.choose("other term", other_terms)
    text = "".join(f" + {term}" for term in (subject_term, other_term) if term)
    relationship = subject_term and study.choose("relationship", [None] * 6 + list(tables.RELATIONSHIPS))
    if not relationship:
        return text.replace("ID", "id").replace("DAM", "dam"), {}
    study.tags.add("related")
    text = text.replace("ID", "gr(id, cov=K)").replace("DAM", "gr(dam, cov=K)")
    return text, {"K": tables.RELATIONSHIPS[relationship](study.rng, study.markers)}


def general_model(study):
    layouts = ["long"] if study.forced else ["long"] * 9 + ["wide"]
    if study.choose("layout", layouts) == "wide":
        return wide_records(study)
    errors = study.choose("errors", ERRORS)
    search = study.choose("search", SEARCHES)
    options = {"method": study.choose("method", ["REML", "REML", "ML"])}
    subject_terms = SUBJECT_TERMS * 2 + STRUCTURED_TERMS + [None] * 4
    other_terms = OTHER_TERMS + [None] * 5
    if errors == "structure":
        options["residual"] = study.choose("residual", RESIDUALS)
        subject_terms = ["(1 | ID)", "(0 + time | ID)", None]
    elif errors == "weights":
        options["weights"] = "w"
    elif errors == "known variances":
        options["sampling_variance"] = "v"
    elif errors == "known matrix":
        options["sampling_variance"] = tables.sampling_covariance(study.data)
    if search in ("direct", "iterative"):
        options["solver"] = search

    random_terms, options["covariances"] = random_part(study, subject_terms, other_terms)
    study.formula = study.choose("fixed part", FIXED_PARTS) + random_terms
    kinds = ["pandas", "polars"] if errors.startswith("known") else TABLES
    table = study.table(kinds=kinds)
    fit = slm.lmm(study.formula, table, **options)
    if search == "supplied":
        return slm.lmm(study.formula, table, variances=fit, coding=fit, **options)
    if search == "held":
        components = fit.variance_components()
        hold = {row.term: {row.parameter: row.estimate} for row in components.head(1).itertuples()}
        return slm.lmm(study.formula, table, hold=hold, **options)
    return fit


def wide_records(study):
    """Two traits in columns. The second is missing at the last visit."""
    data = study.data.drop(columns="trait")
    second = data["y"] / 2 + study.rng.normal(size=tables.SUBJECTS + 1)[data["id"]] + study.rng.normal(size=len(data))
    study.data = data.assign(z=second.where(data["visit"] < tables.VISITS))
    weights = "cbind(w, 1)" if study.choose("errors", ["independent", "weights"]) == "weights" else None
    random_terms, covariances = random_part(study, ["(0 + trait | ID)", "(0 + trait || ID)"], [None, "(1 | site)"])
    study.formula = "cbind(y, z) ~ trait * arm + at(trait, 'y'):x" + random_terms
    table = study.table(kinds=["pandas", "polars"])
    return slm.lmm(study.formula, table, covariances=covariances, weights=weights)


def repeated_measures(study):
    residual = study.choose("residual", [text for text in RESIDUALS if "id)" in text])
    study.formula = f"{study.choose('fixed part', FIXED_PARTS)} + {residual}"
    weights = "w" if study.choose("errors", ["structure", "structure", "weights"]) == "weights" else None
    method = study.choose("method", ["REML", "ML"])
    return slm.mmrm(study.formula, study.table(), weights=weights, method=method)


def constrained_longitudinal(study):
    covariance = study.choose("residual", ["us", "ar1h", "toep", "cs"])
    table = study.table(kinds=["pandas", "polars"])
    roles = {"outcome": "y", "subject": "id", "visit": "visit", "arm": "arm"}
    fit = slm.clda(table, **roles, baseline=1, covariates="base", covariance=covariance)
    study.formula = fit.formula
    return fit


def area_level(study):
    options = {"sampling_variance": "v", "method": study.choose("method", ["REML", "ML"])}
    kind = study.choose("areas", ["plain", "adjusted", "log", "sar", "series", "forecast", "known matrix"])
    study.formula = "y ~ arm + x"
    if kind in ("series", "forecast", "known matrix"):
        study.formula += " + ar1(0 + visit | id)"
    else:
        study.data = study.data[study.data["visit"] == 2]
    if kind == "adjusted":
        options["adjusted"] = True
    elif kind == "log":
        options["transform"] = "log"
    elif kind == "sar":
        options["neighbours"] = tables.RELATIONSHIPS["sar"](study.rng, None)
        study.tags.add("related")
    elif kind == "forecast":
        study.data = study.data.assign(y=study.data["y"].where(study.data["visit"] < tables.VISITS))
    elif kind == "known matrix":
        options["sampling_variance"] = tables.sampling_covariance(study.data)
    return slm.fay_herriot(study.formula, study.table(kinds=["pandas", "polars"]), area="id", **options)


def unit_level(study):
    kind = study.choose("areas", ["plain", "adjusted", "sizes", "survey weights"])
    options = {"adjusted": {"adjusted": True}, "sizes": {"size": "size"}, "survey weights": {"weights": "w"}}
    population = pd.DataFrame({"id": tables.ANIMALS, "x": 0.1, "time": 1.5, "size": 50})
    study.formula = "y ~ x + time"
    table = study.table(kinds=["pandas", "polars"])
    return slm.nested_error(study.formula, table, area="id", population=population, **options.get(kind, {}))


def matrices(study):
    data = study.data
    X = data[["x", "time"]].assign(Intercept=1.0)
    Z = pd.get_dummies(data["id"], dtype=float)
    relationship = study.choose("relationship", [None, "pedigree", "dense matrix", "precision", "genomic", "sar"])
    terms = {"id": Z, "rater": pd.get_dummies(data["rater"], dtype=float).to_numpy()}
    if relationship:
        study.tags.add("related")
        terms["id"] = (Z, tables.RELATIONSHIPS[relationship](study.rng, study.markers))
    weights = data["w"] if study.choose("errors", ["independent", "weights"]) == "weights" else None
    return slm.from_matrices(data["y"], X, terms, weights=weights)


def generalised_model(study):
    family = study.choose("family", ["binomial", "binomial", "poisson", "negative_binomial", "gamma", "ordinal"])
    options = {"family": family, "method": study.choose("method", ["ML", "ML", "REML"])}
    if family in ("binomial", "ordinal"):
        options["link"] = study.choose("link", ["logit", "logit", "probit", "cloglog"])
    options["approximation"] = study.choose("approximation", ["auto", "auto", "ep", "laplace"])
    errors = study.choose("errors", ["independent", "independent", "weights"])
    study.data = tables.with_outcome_of(family, study.data, study.rng, trials=errors == "weights")
    if errors == "weights":
        options["weights"] = "w"
    subject_terms = ["(1 | ID)"] * 4 + ["(time || ID)", "(0 + trait | ID)", "ar1(0 + visit | ID)", None]
    other_terms = ["(1 | site)", "(1 | rater)", "(1 | site/period)"] + [None] * 4
    random_terms, options["covariances"] = random_part(study, subject_terms, other_terms)
    fixed_parts = [
        part for part in FIXED_PARTS if part.startswith("y ~") and not (family == "ordinal" and "0 +" in part)
    ]
    study.formula = study.choose("fixed part", fixed_parts) + random_terms
    table = study.table(kinds=["pandas", "polars"])
    fit = slm.glmm(study.formula, table, **options)
    if study.choose("search", ["auto"] * 5 + ["supplied"]) == "supplied" and fit.terms:
        return slm.glmm(study.formula, table, variances=fit, **options)
    return fit


FITTERS = {
    "lmm": general_model,
    "glmm": generalised_model,
    "mmrm": repeated_measures,
    "clda": constrained_longitudinal,
    "fay_herriot": area_level,
    "nested_error": unit_level,
    "from_matrices": matrices,
}


def new_study(number, **forced):
    """The data of model `number`. Keywords force its choices, with `_` for the spaces in their names."""
    rng = np.random.default_rng(number)
    choices = {name.replace("_", " "): value for name, value in forced.items()}
    return Study(number, rng, tables.records(rng), tables.genotypes(rng, tables.ANIMALS), choices)


def earlier_study(study):
    """The same model, before the last four subjects' outcomes, and half of the last visit's, were known."""
    earlier = new_study(study.number, **study.forced)
    data = earlier.data
    is_late_visit = (data["visit"] == tables.VISITS) & (data["id"] > tables.SUBJECTS // 2)
    is_late_subject = data["id"] > tables.SUBJECTS - 4
    earlier.data = data.assign(y=data["y"].mask(is_late_visit | is_late_subject))
    return earlier


def fit_of(study):
    function = study.choose("function", ["lmm"] * 12 + ["glmm"] * 3 + ["mmrm", "fay_herriot", *FITTERS])
    return FITTERS[function](study)
