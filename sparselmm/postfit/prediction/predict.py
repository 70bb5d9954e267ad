"""Predictions for the fitted rows or for new ones, and simulated outcomes.

A call of `Fit.predict` becomes a table of numbers in five steps:

1. `predictand` reads the arguments: which random terms count, and whether the residual does.
2. `needs` lists the columns that this takes. A row that lacks a covariate is set aside, and gets NaN.
3. `new_rows` codes the other rows as the fitted ones were coded, which gives each its x and z.
4. `best_question` writes each prediction as a linear function of τ = (u, α). It adds the variance of what the data say
   nothing about, such as the effect of a new level. With `given=`, `given_question` takes its place.
5. `prediction_table` evaluates those functions at τ̂, and adds their standard errors and limits. For `glmm`,
   `response_table` carries them through the inverse link.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...design.covariances.sampling_errors import with_new_precisions
from ...design.table import Table, names_in, stacked_tables
from ...errors import Error, at_least
from ...inference.options import Options
from ...inference.question import Question, Unobserved
from ...inference.simulation import simulator_of
from ...io.frames import as_frame, is_dask
from ...relationships.varying import VaryingPrecision
from ...runtime.limits import claim
from ..analysis import Analysis, warn_inestimable
from ..intervals import prediction_table
from ..response.fitted_family import Scale, categories_of, is_normal, is_ordinal
from ..response.targets import response_table
from .conditioning import best_question
from .given_rows import given_question, refuse_repeated_visits, tied_to_given
from .new_rows import new_rows
from .predictand import Predictand, needs


class _Share(NamedTuple):
    """The question for some of the rows to predict, whose numbers are `rows`."""

    rows: np.ndarray
    question: Question


def predictand(analysis: Analysis, random: bool | str | Sequence[str], observation: bool) -> Predictand:
    """What the arguments of `predict` ask for. `random` is all the random terms, none, or the names of some."""
    model = analysis.model
    if random is True:
        return Predictand(frozenset(range(len(model.terms))), observation, whole=True)
    if random is False:
        return Predictand(frozenset(), observation, whole=False)
    if isinstance(random, str):
        random = [random]
    names = {model.term(name).name for name in random}
    terms = frozenset(number for number, term in enumerate(model.terms) if term.name in names)
    return Predictand(terms, observation, whole=0 < len(terms) == len(model.terms))


def on_scale(analysis: Analysis, wanted: Predictand, scale: Scale, newdata: Any, given: Any) -> Predictand:
    """The predictand on this scale, or a refusal of what only a normal outcome offers."""
    if is_normal(analysis):
        return wanted
    if wanted.observation:
        raise Error(
            "interval='observation' adds a normal residual, which this family does not have. Leave it out for the "
            "limits of a row's mean, or use simulate() for the spread of outcomes."
        )
    if given is not None:
        raise Error(
            "given= updates the random effects by a formula that holds only for a normal outcome. Refit with the "
            "further rows in the data; variances=fit keeps the variance components as they are."
        )
    if is_dask(newdata):
        raise Error("A fit of glmm() does not predict a Dask table. Pass newdata.compute(), or a part at a time.")
    return replace(wanted, response=scale == "response")


def predict(analysis: Analysis, newdata: Any, wanted: Predictand, given: Any, options: Options) -> pd.DataFrame:
    """Predict each row of `newdata`, or each fitted row if that is None.

    A row that lacks a covariate gets NaN. A row that lacks a group is taken to belong to a new group.
    """
    if given is not None and (newdata is None or not (wanted.terms or wanted.whole)):
        raise Error(
            "given= predicts the rows of newdata with their random effects: pass newdata, and leave random=True."
        )
    if newdata is None:
        return _predict_fitted_rows(analysis, wanted, options)

    frame = as_frame(newdata)
    wide = analysis.recipe.wide
    if wide is not None:
        frame = wide.new_rows(frame, analysis.whole_table())
        if given is not None:
            given = wide.new_rows(as_frame(given), analysis.whole_table(), skipped=len(frame))
    if wanted.observation:
        frame = with_new_precisions(frame, analysis.model, analysis.recipe.weights)
    needed = needs(analysis, wanted, names_in(frame), positions=given is not None)
    table = Table.of(frame, needed.columns)
    complete = needed.met(table)
    if given is None or not complete.any():
        shares = [_from_fit(analysis, table, complete, wanted, None)]
    else:
        shares = _from_given(analysis, table, complete, wanted, given)
    return _one_table(analysis, shares, table.index, wanted, options)


def _predict_fitted_rows(analysis: Analysis, wanted: Predictand, options: Options) -> pd.DataFrame:
    if analysis.design is None:
        question = _matrix_question(analysis, wanted)
        return prediction_table(analysis.estimates, question, options, analysis.fitted_index())
    table = analysis.evaluated("predict() without newdata").table
    every_row = np.ones(len(table), bool)
    share = _from_fit(analysis, table, every_row, wanted, ("fitted", wanted))
    return _one_table(analysis, [share], table.index, wanted, options)


def _matrix_question(analysis: Analysis, wanted: Predictand) -> Question:
    """The question for the rows of a fit from matrices, which has X and Z but no table to code."""
    model = analysis.model
    parameters = analysis.estimates.parameters
    if wanted.observation and not wanted.whole:
        raise Error("For a fit from matrices, interval='observation' needs random=True.")
    Z = model.held_rows("predict").sparse[:, : model.random_width]
    if not wanted.whole and not wanted.terms:
        Z = None
    elif not wanted.whole:
        is_wanted = np.zeros(model.random_width)
        for number in wanted.terms:
            is_wanted[model.terms[number].span] = 1
        Z = Z @ sp.diags(is_wanted, format="csr")
    weights = np.ones(model.nobs) if model.weights is None else model.weights
    residual = Unobserved(analysis.estimates.theta, lambda point: parameters.independent_variance(point) / weights)
    X = model.raw_rows(analysis.source.fixed)
    return analysis.question(X, Z, unobserved=residual if wanted.observation else None)


def _from_fit(analysis: Analysis, table: Table, complete: np.ndarray, wanted: Predictand, key: Hashable) -> _Share:
    """Predict the `complete` rows of the table from the fitted rows alone."""
    new = new_rows(analysis, table[complete], wanted)
    question = best_question(analysis.estimates, new, wanted.random, wanted.observation)
    return _Share(np.flatnonzero(complete), replace(question, key=key))


def _usable_given_rows(analysis: Analysis, given: Any) -> Table:
    """The rows of `given` that a fit could have used."""
    inputs = analysis.formula_design("predict").inputs
    model = analysis.model
    frame = with_new_precisions(as_frame(given), model, inputs.weights)
    if model.known and inputs.weights not in frame.columns:
        raise Error(
            "given= needs each row's sampling variance, in the column that sampling_variance named. If that was a "
            "matrix, or the fit has a transform, refit with the further rows in the data."
        )
    if any(isinstance(term.relationship, VaryingPrecision) for term in model.terms):
        raise Error(
            "given= is not offered beside a random field or neighbours, whose covariance ties all rows together. Refit "
            "with the further rows in the data; variances=fit keeps the variance components as they are."
        )
    history = Table.of(frame, inputs.columns())
    usable = inputs.usable(history)[0]
    history = history[usable]
    if not len(history):
        raise Error(
            "given has no row with an outcome and no missing value. Leave it out to predict from the fit alone."
        )
    return history


def _with_history(analysis: Analysis, targets: Table, given: Any) -> tuple[Table, np.ndarray]:
    """One table of the targets followed by the usable given rows, and the outcomes of those given rows.

    The given rows may need columns that the targets lack. The targets get a weight of one, and in any other such column
    a stand-in that is marked as missing.
    """
    design = analysis.formula_design("predict")
    inputs = design.inputs
    history = _usable_given_rows(analysis, given)
    everything = Predictand(frozenset(range(len(analysis.model.terms))), observation=True, whole=True)
    needed = needs(analysis, everything, [node.value for node in inputs.columns()])

    columns = dict(targets.columns)
    gaps = {}
    for node in needed.columns:
        name = node.value
        is_absent = name not in targets.columns and name != inputs.weights
        target_gaps = targets.gaps.get(name, np.full(len(targets), is_absent))
        gaps[name] = np.append(target_gaps, ~history.complete([name]))
        if name in columns:
            continue
        if name == inputs.weights:
            columns[name] = np.ones(len(targets))
        else:
            columns[name] = history.columns[name][np.zeros(len(targets), int)]

    table = stacked_tables([Table(columns, {}, targets.index), history])
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    outcomes = design.coding.variables.numbers(history, inputs.formula.outcome)
    return replace(table, gaps=gaps, index=targets.index.append(history.index)), outcomes


def _from_given(analysis: Analysis, table: Table, complete: np.ndarray, wanted: Predictand, given: Any) -> list[_Share]:
    """Predict the `complete` rows of the table from the fitted rows and the given ones.

    The rows that the given ones say nothing about are predicted from the fit alone.
    """
    estimates = analysis.estimates
    rows = np.flatnonzero(complete)
    stacked, outcomes = _with_history(analysis, table[complete], given)
    new = new_rows(analysis, stacked, wanted, outcomes)
    is_target = np.arange(len(stacked)) < len(rows)
    refuse_repeated_visits(analysis.model, new, len(rows), stacked.index, wanted.observation)
    inestimable = ~new.estimable & ~is_target
    if inestimable.any():
        raise Error(
            f"The mean of given's {stacked.row(np.argmax(inestimable))} is not estimable from the fitted "
            "data: it needs an aliased column or an empty cell. Drop that row."
        )

    tied, fitted_rows = tied_to_given(analysis.model, new, len(rows))
    informed = tied[is_target]
    shares = []
    if informed.any():
        question = given_question(estimates, new[tied], int(informed.sum()), fitted_rows, wanted.observation)
        shares.append(_Share(rows[informed], question))
    if not informed.all():
        question = best_question(estimates, new[is_target & ~tied], True, wanted.observation)
        shares.append(_Share(rows[~informed], question))
    return shares


def _one_table(
    analysis: Analysis, shares: Sequence[_Share], index: pd.Index, wanted: Predictand, options: Options
) -> pd.DataFrame:
    """Answer each share's question, and put the rows back in their order. A row that is in no share gets NaN."""
    for rows, question in shares:
        if not question.estimable.all():
            warn_inestimable(question, index[rows])
    if wanted.response:
        return _response_rows(analysis, shares[0], index, options)
    pieces = [prediction_table(analysis.estimates, question, options, pd.Index(rows)) for rows, question in shares]
    table = pieces[0] if len(pieces) == 1 else pd.concat(pieces)
    if len(pieces[0]) < len(index):
        table = table.reindex(range(len(index)))
    table.index = index
    table.attrs = {name: max(piece.attrs[name] for piece in pieces) for name in pieces[0].attrs}
    if not is_normal(analysis):
        table.attrs["scale"] = "link"
    return table


def _response_rows(analysis: Analysis, share: _Share, index: pd.Index, options: Options) -> pd.DataFrame:
    """The same on the scale of the response. An ordinal fit repeats each row, once for each category."""
    table = response_table(analysis, share.question, options)
    categories = categories_of(analysis)[0] if is_ordinal(analysis) else pd.RangeIndex(1)
    category_numbers = np.arange(len(categories))
    table.index = pd.Index((len(categories) * share.rows[:, None] + category_numbers).ravel())
    table = table.reindex(range(len(index) * len(categories)))
    if is_ordinal(analysis):
        table["category"] = categories[np.tile(category_numbers, len(index))]
        index = index.repeat(len(categories))
    table.index = index
    table.attrs["scale"] = "response"
    return table


def simulate(analysis: Analysis, count: int, seed: int) -> pd.DataFrame:
    """Draw outcomes Xα̂ + Zu + e for the fitted rows, with new u and e each time, (rows, count).

    Each draw has its own random stream, so the first draws do not depend on how many there are.
    """
    at_least("n", count, 1)
    at_least("seed", seed, 0)
    estimates = analysis.estimates
    rows = analysis.model.held_rows("simulate()")
    claim(8.0 * count * len(rows), f"{count:,} simulated outcomes", "Ask for fewer at a time, with different seeds.")
    fixed_part = predictand(analysis, random=False, observation=False)
    mean = _predict_fitted_rows(analysis, fixed_part, Options(None))["estimate"]
    simulator = simulator_of(estimates)
    draws = np.empty((count, len(rows)))
    for number in range(count):
        generator = np.random.default_rng([seed, number])
        draws[number] = mean + estimates.scale * simulator.outcome(generator)
    return pd.DataFrame(draws.T, mean.index, pd.RangeIndex(count, name="draw"), copy=False)
