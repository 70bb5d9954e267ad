"""The only refusals that the sweep accepts, each with the condition under which its cause is true.

A refusal is of a question that has no meaning for the model, or else it is a limit. Each limit quotes the words in
which docs/limits.md states it, and a test checks that they are there.
"""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import sparselmm as slm

from .calls import FOR_FIXED_ONLY, Call
from .models import Study


@dataclass(frozen=True)
class Case:
    """One call on one model. `fit` is None if the model was refused."""

    study: Study
    fit: slm.Fit | None
    call: Call
    loaded: bool = False

    def has(self, *tags):
        return self.study.has(*tags)

    def has_text(self, *parts):
        """Whether one of these is in the model's formula or its residual."""
        return any(part in text for part in parts for text in (self.study.formula, *self.study.tags))

    @property
    def variance(self):
        return self.call.keywords.get("variance", "mar")

    @property
    def partial(self):
        """The earlier fit of a validation."""
        return self.call.arguments[1]

    @property
    def known_errors(self):
        return self.has("known variances", "known matrix", "fay_herriot")

    @property
    def on_dask(self):
        return self.has("dask", "registry")

    @property
    def random_field(self):
        return "+ kron(ar1(row)" in self.study.formula

    @property
    def varying_relationship(self):
        return self.has("sar", "car") or self.random_field

    @property
    def rows_tied(self):
        """Whether crossed terms, a field or related levels leave no independent clusters."""
        crossed = self.has_text("rater", "row", "|g|", "site/period") or self.has("from_matrices")
        return crossed or self.has("related")

    @property
    def effects(self):
        """Of the term that the call names."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", slm.ModelWarning)
            return list(self.fit.covariance(self.call.arguments[0]).index)


@dataclass(frozen=True)
class Refusal:
    """A pattern of the message, when it is true, and for a limit the manual's words."""

    message: str
    is_true: Callable[[Case], bool]
    stated: str = ""


NO_MEANING = [
    # The model lacks what the question is about.
    Refusal("has no random term", lambda case: not case.fit.terms),
    Refusal("has no effect 'time'", lambda case: "time" not in case.effects),
    Refusal("no term 'residual' with an estimated covariance", lambda case: case.known_errors or case.has("glmm")),
    Refusal("fixed effects have no variable '(arm|id)'", lambda case: "arm" not in case.study.formula.split("(1")[0]),
    Refusal("has no fixed factor", lambda case: not any("[" in name for name in case.fit.fixef.index)),
    Refusal("Only terms with the structure fa or rr", lambda case: not case.has_text("+ fa(0", "+ rr(0")),
    Refusal(
        "needs a genomic term|not the genomic relationship|The markers lack",
        lambda case: not case.has("genomic", "single step") or (case.has("genomic") and case.call.name == "plot"),
    ),
    Refusal("counts events, which an ordinal outcome", lambda case: case.fit.family == "ordinal"),
    Refusal("needs a positive expected outcome", lambda case: case.fit._is_normal),
    Refusal(
        "each row to belong to one provider", lambda case: case.has("pedigree with groups") or case.has_text("|g|")
    ),
    Refusal(
        "Simulated outcomes leave out unknown-parent groups",
        lambda case: case.has("pedigree with groups") and ".group[" in f"{case.call.arguments}{case.call.keywords}",
        "leave out unknown-parent groups",
    ),
    Refusal(
        r"power\(\) is not offered with survey weights",
        lambda case: case.has("survey weights"),
        "`power` is not offered with survey weights",
    ),
    Refusal("needs the markers' positions", lambda case: case.call.arguments == ("manhattan",)),
    Refusal("A funnel is for unrelated levels", lambda case: case.has("related") or case.random_field),
    Refusal("'trait' is text inside a numeric", lambda case: case.has("(0 + at(trait, 'milk') | ID)")),
    Refusal(r"areas\(\) is for fits by", lambda case: not (case.known_errors or case.has("nested_error"))),
    Refusal("needs a formula, and this fit was made from matrices", lambda case: case.has("from_matrices")),
    Refusal("no single phenotypic variance here: the residual variances are known", lambda case: case.known_errors),
    Refusal("no single ICC here: the residual variances are known", lambda case: case.known_errors),
    Refusal("no single ICC here: the residuals of .* are correlated", lambda case: case.fit.structure is not None),
    Refusal("no single ICC here: the levels of .* have estimated correlations", lambda case: case.varying_relationship),
    Refusal("is zero, so its levels do not differ", lambda case: bool(case.fit.boundary)),
    Refusal("these levels all have the same value", lambda case: bool(case.fit.boundary or case.partial.boundary)),
    Refusal("does not add up to a total", lambda case: case.has_text("log(y)")),
    # The question is for another family.
    Refusal(r"check_dispersion\(\) is for fits of glmm", lambda case: not case.has("glmm")),
    Refusal("turns differences of logarithms into ratios", lambda case: not case.has_text("log(y)", "glmm")),
    Refusal("undoes the link of glmm", lambda case: case.has_text("log(y)")),
    Refusal("no meaning on the scale of the probit link", lambda case: case.has("probit")),
    Refusal("(is|only|moments of) (for )?a normal outcome|adds a normal residual", lambda case: case.has("glmm")),
    Refusal("has no latent residual", lambda case: case.has("poisson", "negative_binomial", "gamma")),
    Refusal("needs each row's leverage", lambda case: case.has("negative_binomial", "gamma", "ordinal")),
    Refusal("no single trajectory", lambda case: case.has("ordinal")),
    # The call lacks an argument that this model needs, and the message names it.
    Refusal("Give values for", lambda case: case.call.name == "heritability"),
    Refusal("Say where with at=", lambda case: case.call.name == "heritability" and not case.call.keywords.get("at")),
    Refusal("A trend needs one cohort", lambda case: case.call.arguments == ("trend",)),
    Refusal("Name the column whose levels are left out", lambda case: case.call.arguments == ("influence",)),
    Refusal("does not show subjects followed over time", lambda case: case.call.name == "plot"),
    Refusal("already among the fitted or the given rows", lambda case: case.has_text("row, col | 1", "ar1(col))")),
    # The estimator, the degrees of freedom or the limits are not defined for this model or this question.
    Refusal("is defined for predictions, not for fixed", lambda case: case.variance == "prasad-rao"),
    Refusal("is defined for fixed effects, not for pred", lambda case: case.variance in FOR_FIXED_ONLY),
    Refusal("'mar-corrected' does not exist here", lambda case: case.variance == "mar-corrected"),
    Refusal("is not defined with survey weights", lambda case: case.has("survey weights")),
    Refusal("needs independent clusters, and crossed terms", lambda case: case.rows_tied),
    Refusal("df='containment' leaves .* no degrees", lambda case: case.call.keywords["df"] == "containment"),
    Refusal("df='.*' is for fixed effects", lambda case: case.call.arguments[0] == "id"),
    Refusal("adjust='tukey' is for t statistics", lambda case: case.variance == "integrated"),
    Refusal("needs estimated variances, and these were supplied", lambda case: case.has("supplied")),
    # The drawn model cannot be identified.
    Refusal("is not identified|are not identified", lambda case: case.fit is None),
    Refusal("no random terms to iterate on", lambda case: "|" not in case.study.formula),
]

LIMITS = [
    Refusal(
        "takes one level of a related term in each row",
        lambda case: case.has("related") and case.has_text("|g|"),
        "`r_squared` and `icc` are not offered with maternal effects",
    ),
    Refusal(
        "does not follow how an average over new groups moves",
        lambda case: case.variance == "bootstrap" and not case.fit._is_normal,
        "an average over new groups has no bootstrap",
    ),
    Refusal(
        "A level's own slope needs a model that is linear",
        lambda case: case.has_text("poly(", "ns(", "|g|") or not {"Intercept", "time", "x"}.issuperset(case.effects),
        "need effects that are an intercept or plain numeric columns",
    ),
    Refusal(
        "given= is not offered beside a random field or neighbours",
        lambda case: case.varying_relationship,
        "`given=` is not offered with a random field or `Neighbours`",
    ),
    Refusal(
        "given= needs each row's sampling variance|A new direct estimate's error is its own",
        lambda case: case.has("known matrix", "log"),
        "are not offered after a matrix of errors or a `transform`",
    ),
    Refusal(
        'solver="iterative" cannot fit this model',
        lambda case: case.on_dask or case.varying_relationship or case.has("known matrix", "genomic", "dense matrix"),
        "does not take a Dask table, a matrix of known errors, a dense relationship",
    ),
    Refusal(
        "An iterative fit samples its errors|needs exact deviances|only solver='direct' gives exactly",
        lambda case: case.has("iterative"),
        "It refuses what needs exact errors",
    ),
    Refusal(
        r"(The figure .*|Showing the data|simulate\(\)) needs the rows in one place",
        lambda case: case.on_dask and case.call.name in ("plot", "simulate", "power"),
        "Figures of the rows are not drawn from a Dask table",
    ),
    Refusal(
        "holds only their cross-products",
        lambda case: case.on_dask and case.loaded,
        "holds only cross-products, and once loaded refuses what needs the rows",
    ),
    Refusal(
        "holds only the columns of its model",
        lambda case: case.loaded,
        "A loaded fit has only the columns of its model",
    ),
]


def is_allowed(message, case):
    return any(re.search(each.message, message) and each.is_true(case) for each in NO_MEANING + LIMITS)
