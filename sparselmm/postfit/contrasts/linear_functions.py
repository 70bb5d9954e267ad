"""Coefficients, and users' linear functions of fixed and random effects.

A contrast may be text, a mapping, a table or an array. Each becomes a sparse matrix of weights on τ = (α, u), and then
a `Question`, which `inference` answers.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...design.columns.blocks import sparse_rows
from ...errors import Error, suggestion
from ...formula.terms import Term
from ...inference.estimators.choices import ESTIMATORS, error_variance
from ...inference.options import RESAMPLING, Options
from ...inference.question import Question
from ...inference.request import Request
from ...io.frames import as_frame
from ...labels.identifiers import locate
from ...labels.matching import refuse_repeats
from ...runtime.limits import claim
from ..analysis import Analysis, warn_inestimable
from ..intervals import inference_table
from ..prediction.effects import effect_number, mixed_question
from .asking import with_choices, with_clusters
from .containment import last_terms
from .contrast_text import read_contrast, squeezed


def _spellings(analysis: Analysis) -> dict[str, str]:
    """The coefficient that each spelling names. A squeezed spelling counts only if no other coefficient has it."""

    def compute() -> dict[str, str]:
        names = analysis.model.names
        loose = pd.Index([squeezed(name) for name in names])
        unambiguous = ~loose.duplicated(keep=False)
        spellings = dict(zip(loose[unambiguous], names[unambiguous], strict=True))
        spellings.update(zip(names, names, strict=True))
        return spellings

    return analysis.estimates.kept("spellings", compute)


def _position(analysis: Analysis, key: Any) -> int:
    spellings = _spellings(analysis)
    name = spellings.get(str(key)) or spellings.get(squeezed(str(key)))
    if name is None:
        raise Error(f"There is no coefficient '{key}'. {suggestion(key, analysis.model.names)}")
    return int(analysis.model.names.get_loc(name))


def coefficient_question(analysis: Analysis, names: str | Sequence[str] | None = None) -> tuple[Question, pd.Index]:
    """The question for these coefficients, or for all, and their names.

    Aliased coefficients count as zero, as in R, and are themselves NaN.
    """
    model = analysis.model

    def compute(chosen: np.ndarray, key: str | None) -> tuple[Question, pd.Index]:
        if model.sparse_width:
            raw = model.raw_rows(sparse_rows([(chosen[:, None], np.ones((1, 1)))], len(chosen), len(model.names)))
        else:
            raw = model.dense_raw_rows(chosen[:, None] == np.arange(len(model.names)))
        return analysis.question(raw, estimable=~model.aliased[chosen], key=key), model.names.take(chosen)

    if names is None:
        return analysis.estimates.kept("coefficients", lambda: compute(np.arange(len(model.names)), "fixed"))
    if isinstance(names, str):
        names = [names]
    positions = np.array([_position(analysis, name) for name in names], int)
    return compute(positions, None)


def asked_coefficients(
    analysis: Analysis, names: str | Sequence[str] | None, options: Options
) -> tuple[Question, pd.Index]:
    """`coefficient_question`, with the clusters and the degrees of freedom that the options choose."""
    question, index = coefficient_question(analysis, names)
    every = analysis.model.names

    def terms() -> list[Term]:
        return last_terms(analysis, sp.identity(len(every), format="csr")[every.get_indexer(index)])

    return with_choices(analysis, question, options, terms), index.copy()


def _weights(analysis: Analysis, rows: Sequence[Mapping[Any, Any]]) -> sp.csr_matrix:
    """Contrasts given as {key: weight}, as a matrix over the coefficients and then the effects in `ranef`'s order."""
    model = analysis.model
    fixed = len(model.names)
    row_numbers = []
    first_columns: list[int] = []
    values = []
    # A random effect starts at its term's first level. Each term's levels are then looked up all at once.
    levels_wanted: dict[str, list[tuple[int, Any]]] = defaultdict(list)
    for number, row in enumerate(rows):
        for key, value in row.items():
            if isinstance(key, tuple) and len(key) in (2, 3):
                term = model.term(key[0])
                effect = key[2] if len(key) == 3 else None
                levels_wanted[term.name].append((len(first_columns), key[1]))
                first_columns.append(fixed + term.start + effect_number(term, effect))
            else:
                first_columns.append(_position(analysis, key))
            row_numbers.append(number)
            values.append(value)

    columns = np.array(first_columns, np.int64)
    for name, entries in levels_wanted.items():
        term = model.term(name)
        labels = pd.Index([label for _, label in entries], tupleize_cols=False)
        levels = locate(labels, term.levels)
        if (levels < 0).any():
            unknown = labels[levels < 0][0]
            raise Error(f"The term '{name}' has no level '{unknown}'. {suggestion(unknown, term.levels)}")
        columns[[entry for entry, _ in entries]] += levels * term.width
    return sp.csr_matrix((_numbers(values, 1), (row_numbers, columns)), (len(rows), fixed + model.random_width))


def _numbers(values: Any, most: int) -> np.ndarray:
    """The values as finite numbers, in an array of at `most` so many dimensions."""
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError, OverflowError):
        array = np.array(np.nan)
    if not 0 < array.ndim <= most or not np.all(np.abs(array) < 1e100):
        raise Error(
            "A contrast is {name: weight}, a string such as 'a - b', an array, or a list of those; weights are "
            "finite numbers."
        )
    return array


def _from_array(analysis: Analysis, given: Any) -> sp.csr_matrix:
    """The same matrix from an array, which may leave out the random effects, and then the aliased coefficients too."""
    model = analysis.model
    fixed = len(model.names)
    if not sp.issparse(given):
        given = np.atleast_2d(_numbers(given, 2))
    matrix = sp.csr_matrix(given, dtype=float, copy=True)
    _numbers(matrix.data, 1)
    if matrix.shape[1] == model.basis.rank < fixed:
        matrix = matrix @ sp.identity(fixed, format="csr")[~model.aliased]
    if matrix.shape[1] not in (fixed, fixed + model.random_width):
        raise Error(f"The contrast has {matrix.shape[1]:,} columns, but the model has {fixed:,} coefficients.")
    matrix.resize((matrix.shape[0], fixed + model.random_width))
    return matrix


def read_contrasts(analysis: Analysis, given: Any) -> tuple[sp.csr_matrix, pd.Index]:
    """The weights and the labels of contrasts in any spelling that `Fit.contrast` takes."""
    labels: Any = None
    if hasattr(given, "columns"):  # a table of any library names the coefficients
        table = as_frame(given)
        refuse_repeats(table.columns, "The contrast", "coefficient")
        given = [dict(zip(table.columns, row, strict=True)) for row in table.to_numpy()]
        labels = table.index
    items = [given] if isinstance(given, str | Mapping | pd.Series) else given
    if isinstance(items, list | tuple) and items and all(isinstance(item, str | Mapping | pd.Series) for item in items):
        rows = [read_contrast(item, _spellings(analysis)) if isinstance(item, str) else item for item in items]
        weights = _weights(analysis, rows)
        if all(isinstance(item, str) for item in items):
            labels = items
    elif isinstance(items, list | tuple) and any(isinstance(item, pd.Series | pd.DataFrame) for item in items):
        raise Error(
            "This list of contrasts has both labelled entries and others. Give every contrast as a Series or as "
            "{name: weight}, or give them all as the rows of one table."
        )
    else:
        weights = _from_array(analysis, items)
    weights.eliminate_zeros()
    if not weights.shape[0] or not np.diff(weights.indptr).all():
        raise Error("A contrast is empty, or all its weights are zero.")
    index = pd.RangeIndex(weights.shape[0]) if labels is None else pd.Index(labels)
    return weights, index


def contrast_question(analysis: Analysis, given: Any, options: Options) -> tuple[Question, pd.Index]:
    """The question for a user's contrasts, and their labels."""
    weights, index = read_contrasts(analysis, given)
    fixed = len(analysis.model.names)
    question = mixed_question(analysis, weights[:, :fixed], weights[:, fixed:])
    warn_inestimable(question, index)
    return with_choices(analysis, question, options, lambda: last_terms(analysis, weights[:, :fixed])), index


def covariance_table(analysis: Analysis, question: Question, index: pd.Index, options: Options) -> pd.DataFrame:
    """The covariance of the errors of the question's rows."""
    request = Request(analysis.estimates, question, options, joint=True)
    return pd.DataFrame(error_variance(request), index, index)


def joint_covariance(analysis: Analysis, options: Options) -> pd.DataFrame:
    """The covariance of α̂ and θ̂. Between them it is 𝔣W, with 𝔣 = ∂α̃/∂θ (Tang 2025, equations 11 and 15)."""
    estimates = analysis.estimates
    parameters = estimates.parameters
    question, index = asked_coefficients(analysis, None, options)
    claim(16.0 * (len(index) + parameters.size) ** 2, "The joint covariance")
    request = Request(estimates, question, options, joint=True)
    Phi = error_variance(request)
    W_root = parameters.to_user @ request.mse_components.root
    fW = estimates.scale * request.mse_components.sensitivities @ W_root.T  # the sensitivities are along that root
    fW = np.where(question.estimable[:, None], fW, np.nan)
    labels = pd.Index([*index, *parameters.names()])
    return pd.DataFrame(np.block([[Phi, fW], [fW.T, W_root @ W_root.T]]), labels, labels)


def compare_variances(analysis: Analysis, given: Any, options: Options) -> pd.DataFrame:
    """Every estimator that exists for the contrast, but for the costly ones unless `variance` names them."""
    question, index = contrast_question(analysis, given, options)
    question = with_clusters(analysis, question, options.cluster)
    tables = {}
    for name in ESTIMATORS:
        if name not in RESAMPLING or options.variance == name:
            try:
                tables[name] = inference_table(analysis.estimates, question, replace(options, variance=name), index)
            except Error:
                if name == options.variance:
                    raise
    table = pd.concat(tables, names=["estimator", "contrast"])
    table.insert(1, "variance", table["se"] ** 2)
    table.attrs = dict(tables[options.variance].attrs)
    return table.droplevel(1) if len(index) == 1 else table
