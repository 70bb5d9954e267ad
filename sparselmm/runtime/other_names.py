"""What statsmodels, lme4, nlme and SAS call their functions and a fit's results, and what to write here instead."""

from __future__ import annotations

_SPELLINGS = {
    # statsmodels
    "fit": "lmm(formula, data) alone, which returns the model already fitted",
    "params": "fit.fixef, and fit.variance_components() for the variances",
    "fe_params": "fit.fixef",
    "bse": "fit.coefficients()['se']",
    "bse_fe": "fit.coefficients()['se']",
    "bse_re": "fit.variance_components()['se']",
    "tvalues": "fit.coefficients()['t']",
    "pvalues": "fit.coefficients()['p']",
    "conf_int": "fit.coefficients()[['lower', 'upper']]",
    "cov_params": "fit.vcov()",
    "random_effects": "fit.ranef()",
    "random_effects_cov": "fit.ranef()['mse']",
    "cov_re": "fit.covariance(term), with a term from fit.terms",
    "vcomp": "fit.variance_components()",
    "scale": "fit.covariance('residual')",
    "resid": "fit.residuals()",
    "fittedvalues": "fit.predict()['estimate']",
    "get_prediction": "fit.predict(newdata)",
    "llf": "fit.loglik",
    "df_resid": "fit.coefficients()['df']",
    "t_test": "fit.contrast(L)",
    "wald_test": "fit.f_test(L)",
    "wald_test_terms": "fit.anova()",
    "t_test_pairwise": "fit.differences(factor)",
    "profile_re": "fit.variance_components(limits='profile')",
    "rsquared": "fit.r_squared()",
    # lme4, nlme and the packages that go with them
    "VarCorr": "fit.variance_components(), or fit.covariance(term) for one matrix",
    "getVarCov": "fit.covariance(term), with a term from fit.terms",
    "coef": "fit.fixef, or fit.combined(term, {effect: 1}, fixed=True) for each level's own coefficient",
    "confint": "fit.coefficients() and fit.variance_components(limits='profile'), which have lower and upper",
    "intervals": "fit.coefficients() and fit.variance_components(), which have lower and upper",
    "logLik": "fit.loglik",
    "AIC": "fit.aic",
    "BIC": "fit.bic",
    "REMLcrit": "fit.deviance",
    "sigma": "fit.covariance('residual') ** 0.5",
    "fitted": "fit.predict()['estimate']",
    "ngrps": "fit.levels",
    "isSingular": "fit.boundary",
    "pairs": "fit.differences(factor)",
    "emtrends": "fit.average(slope=column, by=factor, random=False)",
    "lstrends": "fit.average(slope=column, by=factor, random=False)",
    "joint_tests": "fit.anova()",
    "Anova": "fit.anova()",
    "drop1": "fit.anova(), or slm.compare(fit_a, fit_b) for a likelihood-ratio test",
    "ranova": "slm.compare(fit_a, fit_b), with fits that have and lack the random term",
    "KRmodcomp": "fit.f_test(L, variance='kr', information='expected')",
    "glht": "fit.contrast(L), or fit.differences(factor, adjust='tukey')",
    "cooks_distance": "fit.influence(by)",
    "r2": "fit.r_squared()",
    "tidy": "fit.coefficients()",
    # SAS
    "lsmeans": "fit.emmeans(factor)",
    "estimate": "fit.contrast(L)",
    "slice": "fit.anova(by=factor)",
    "lsmestimate": "fit.differences(factor, contrasts={name: {level: weight}})",
}

_LMM = "slm.lmm('y ~ x + (1 | g)', data)"
_GLMM = "slm.glmm('y ~ x + (1 | g)', data, family=...)"
_FUNCTIONS = {
    **dict.fromkeys(("lmer", "lme", "mixedlm", "MixedLM", "mixed", "Lmer"), _LMM),
    **dict.fromkeys(("glmer", "glmmTMB", "glmmPQL", "glimmix", "BinomialBayesMixedGLM", "PoissonBayesMixedGLM"), _GLMM),
    "glmer_nb": "slm.glmm('y ~ x + (1 | g)', data, family='negative_binomial')",
    "clmm": "slm.glmm('y ~ x + (1 | g)', data, family='ordinal')",
    "gls": "slm.lmm('y ~ x', data, residual='ar1(visit | id)')",
    "anova": "fit.anova() for one fit, or slm.compare(fit_a, fit_b) for two",
    # These are functions in R, and members of a fit here.
    "fixef": "fit.fixef",
    **{
        name: f"fit.{name}(...)" for name in ("emmeans", "contrast", "ranef", "predict", "residuals", "summary", "vcov")
    },
}


def advice_on_function(name: str) -> str:
    """A further sentence for a function that another package has; "" for any other name."""
    spelling = _FUNCTIONS.get(name) or _SPELLINGS.get(name)
    return f". Write {spelling}." if spelling else ""


def advice_for(name: str) -> str | None:
    """The message for an attribute that another package's fits have; None for any other name."""
    if name not in _SPELLINGS:
        return None
    return f"A Fit has no '{name}'. Write {_SPELLINGS[name]}."
