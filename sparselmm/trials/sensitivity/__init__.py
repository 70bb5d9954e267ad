"""Sensitivity analyses of a trial: missing outcomes are imputed under assumptions other than MAR.

`trial` lays out the data and fits the imputation model, with the help of `events` and `reference_arm`. `strategies`
imputes, given that model's parameters, which `jackknife` refits or `markov_chain` draws. `adjustment` codes the
covariates of the analysis, and `pooling` turns the imputations into estimates and errors. `completion` ties these steps
together, and `tipping` varies the delta.
"""
