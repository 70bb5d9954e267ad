"""What is asked of each fit: at least one call of every public member of `Fit`, and `validate`.

To add a method, add a line to `calls_for`.
"""

import re
from dataclasses import dataclass, field
from typing import get_args

import sparselmm as slm
from sparselmm.inference.options import Variance
from sparselmm.postfit.diagnostics.residuals import Residual

from . import tables
from .models import earlier_study, fit_of

PROPERTIES = [name for name in dir(slm.Fit) if isinstance(getattr(slm.Fit, name), property) and name[0] != "_"]
FIGURES = re.findall(r'\| `"(\w+)"` \|', slm.Fit.plot.__doc__)  # as the manual lists them
FOR_FIXED_ONLY = ("mar-corrected", "cr0", "cr2", "cr3")
FOR_PREDICTIONS_ONLY = ("prasad-rao",)
REPLICATES = {"bootstrap": 2, "integrated": 16}


@dataclass
class Call:
    """A member of `Fit`, with its arguments."""

    name: str
    arguments: tuple = ()
    keywords: dict = field(default_factory=dict)

    def on(self, fit):
        member = getattr(fit, self.name)
        return member if self.name in PROPERTIES else member(*self.arguments, **self.keywords)

    def __str__(self):
        def short(value):
            return "<table>" if hasattr(value, "columns") else repr(value)[:60]

        words = [*map(short, self.arguments), *(f"{name}={short(value)}" for name, value in self.keywords.items())]
        return f"{self.name}({', '.join(words)})"


class Validation(Call):
    """`validate`, with the fit as the whole one. The arguments are the term and the partial fit."""

    def on(self, fit):
        term, partial = self.arguments
        return slm.validate(partial, fit, term, **self.keywords)


def validations(study, term):
    """Of all the levels against a base; and of those that only their relatives' records had predicted."""
    partial = fit_of(earlier_study(study))
    levels = partial.ranef(term, variance=None).dropna()["level"].unique()
    calls = [Validation("validate", (term, partial), {"levels": levels, "base": levels[-3:]})]
    if study.has("related") and not study.has("dask", "registry"):
        calls.append(Validation("validate", (term, partial)))
    return calls


def call(name, *arguments, **keywords):
    return Call(name, arguments, keywords)


def pick(rng, choices):
    choices = list(choices)
    return choices[rng.integers(len(choices))]


def error_options(rng, without):
    """Half the time the default estimator; otherwise any but those in `without`, with other keywords."""
    if rng.random() < 0.5:
        return {}
    variance = pick(rng, [name for name in get_args(Variance) if name not in without])
    options = {"variance": variance}
    if variance in REPLICATES:
        options["replicates"] = REPLICATES[variance]
    elif variance not in FOR_FIXED_ONLY:
        extras = [{}, {"information": "expected"}, {"information": "average"}, {"df": "residual"}]
        if "prasad-rao" in without:
            extras += [{"df": "containment"}, {"df": "between-within"}]
        options |= pick(rng, extras)
    return options


def first_variance(covariances):
    return next(iter(covariances.values())).to_numpy()[0, 0]


def calls_for(study, fit, folder):
    """The calls for one fit. Their arguments suit it where any do; otherwise the call must be refused."""
    rng = study.rng

    def fixed():
        return error_options(rng, FOR_PREDICTIONS_ONLY)

    def random():
        return error_options(rng, FOR_FIXED_ONLY)

    term = fit.terms[0] if fit.terms else "residual"
    any_term = pick(rng, [*fit.terms, "residual"])
    effects = fit.ranef(term, variance=None).iloc[0] if fit.terms else None
    effect = effects["effect"] if fit.terms else "Intercept"
    base = fit.ranef(term, variance=None)["level"].unique()[-3:] if fit.terms else [1]
    estimable = list(fit.fixef.dropna().index)
    contrasts = [{name: 1} for name in estimable[-2:]]
    with_random = {estimable[0]: 1} | ({(term, effects["level"], effect): 1} if fit.terms else {})
    by = "visit" if "visit)" in study.formula.split("|")[0] or study.has("clda") else None
    factor = "arm" if "arm" in study.formula.split("(1")[0] else "id"

    limits = pick(rng, ["wald"] * 7 + ["auto", "auto", "profile"])  # profiles take seconds
    rows = study.data.head(12)
    new_subjects = study.data[study.data["id"] <= 2].assign(id=lambda table: table["id"] + 100)
    earlier = new_subjects[new_subjects["visit"] <= 2].dropna()
    later = new_subjects[new_subjects["visit"] > 2]
    if study.has("fay_herriot") and later.empty:
        later = new_subjects
    new_genotypes = tables.genotypes(rng, [201, 202])
    markers = {} if study.has("single step") else {"markers": study.markers}
    new_parents = {"pedigree": slm.Pedigree({"id": [201, 202], "sire": [29, 29], "dam": [30, 30]})}
    regions = {animal: animal % 3 for animal in tables.ANIMALS}
    subject_term = "".join(tag for tag in study.tags if "ID)" in tag)
    at = {"time": [0.0, 2.0]} if "time" in subject_term else None

    return [
        *(call(name) for name in PROPERTIES),
        call("summary", **fixed()),
        call("coefficients"),
        call("coefficients", **fixed()),
        call("coefficients", exponentiate=True),
        call("vcov", **fixed()),
        call("vcov", exact=pick(rng, [None, True])),
        call("joint_vcov"),
        call("contrast", contrasts, **fixed()),
        call("contrast", with_random, **(random() if fit.terms else {})),
        call("contrast_vcov", contrasts, **fixed()),
        call("f_test", contrasts, **fixed()),
        call("compare_variances", contrasts[0]),
        call("anova", **fixed()),
        call("emmeans", factor, by=by, weights=pick(rng, ["equal", "proportional"]), **fixed()),
        call("differences", "arm", by=by, adjust=pick(rng, [None, "holm", "tukey"]), **fixed()),
        call("emmeans", factor, scale="response"),
        call("differences", "arm", scale="response", ratio=study.number % 2 == 0),
        call("differences", "arm", by=by, contrasts={"second less first": [-1, 1]}, adjust="holm"),
        call("variance_components", limits="profile" if limits == "profile" else "wald"),
        call("covariance", any_term),
        call("correlations", any_term, limits=limits),
        call("variance_function", first_variance, limits=limits),
        call("loadings", term),
        call("heritability", term, at=at, limits=limits),
        call("heritability", term, kind="cullis"),
        call("icc", limits=limits),
        call("r_squared"),
        call("ranef"),
        call("ranef", term, lazy=rng.random() < 0.2, **random()),
        call("ranef", term, base=base, **random()),
        call("slopes", term, "time", **random()),
        call("combined", term, {effect: 2.0}, fixed=rng.random() < 0.5, **random()),
        call("marker_effects", term, **markers, **random()),
        call("candidates", term, new_genotypes, **(markers or new_parents), **random()),
        call("candidates", term, new_genotypes, **(markers or new_parents), base=base),
        call("combined", term, {effect: 2.0}, base=base),
        call("predict", **random()),
        call("predict", rows, random=rng.random() < 0.7, interval=pick(rng, ["mean", "observation"]), **random()),
        call("predict", new_subjects, interval=pick(rng, ["mean", "observation"]), **random()),
        call("predict", later, given=earlier, interval=pick(rng, ["mean", "observation"]), **random()),
        call("predict", rows, scale="link"),
        call("average", **random()),
        call("average", new_subjects, by="id", total=True, **random()),
        call("average", rows, by="id", compare="difference", random=False, **fixed()),
        call("standardized_ratios", term, **random()),
        call("standardized_ratios", term, data=new_subjects),
        call("areas", **random()),
        call("areas", by=regions if study.has("fay_herriot", "nested_error") else None, total=True, **random()),
        call("simulate", 2),
        call("simulate", 2, coefficients={estimable[-1]: 0.5}),
        call("power", {estimable[-1]: 1}, replicates=2),
        *(call("residuals", kind=str(kind)) for kind in rng.choice(get_args(Residual), 3, replace=False)),
        call("residuals"),
        call("check_dispersion", replicates=3),
        call("influence", "id"),
        call("criteria", pick(rng, ["lme4", "sas"])),
        call("plot", pick(rng, FIGURES)),
        call("plot", pick(rng, ["coefficients", "effects"])),
        call("report", folder / "report.html"),
        call("save", folder / "again.slm"),
        *(validations(study, term) if fit.terms else []),
    ]
