"""Whether two fits are of one outcome on the same rows, in whatever order and by whatever route."""

from __future__ import annotations

import numpy as np

from ...design.columns.functions import column_names_in
from ...labels.levels import Labels
from ..analysis import Analysis

_ROUNDING = 1e-9  # of a sum of many rows, relative to its terms


def _close(a: np.ndarray | float, b: np.ndarray | float) -> bool:
    return np.shape(a) == np.shape(b) and bool(np.allclose(a, b, rtol=1e-14, atol=_ROUNDING * np.std(a)))


def _columns(analysis: Analysis) -> dict[str, np.ndarray]:
    """What else is known of each row, as numbers."""
    if analysis.design is None:
        return {name: z @ np.arange(z.shape[1]) for name, (z, _) in analysis.source.random.items()}
    columns = analysis.evaluated("compare()").table.columns
    return {name: Labels.of(column).codes for name, column in columns.items()}


def matching_rows(a: Analysis, b: Analysis) -> np.ndarray | None:
    """For fits that hold their rows: the row of b that is each row of a. None if they are not the same rows.

    Rows match by their order, or by their labels in the index, or else by their values in all shared columns.
    """
    y_a = a.outcomes()
    y_b = b.outcomes()
    index_a = a.fitted_index()
    index_b = b.fitted_index()
    if _close(y_a, y_b) and (index_a.equals(index_b) or len(np.unique(y_a)) == len(y_a)):
        return np.arange(len(y_a))

    if index_a.is_unique and index_b.is_unique and index_a.nlevels == index_b.nlevels:
        order = index_b.get_indexer(index_a)
        if order.min() >= 0 and _close(y_a, y_b[order]):
            return order

    columns_a = _columns(a)
    columns_b = _columns(b)
    shared = []
    if (a.design is None) == (b.design is None):
        shared = [name for name in columns_a if name in columns_b]
    sorted_a = np.lexsort([y_a, *(columns_a[name] for name in shared)])
    sorted_b = np.lexsort([y_b, *(columns_b[name] for name in shared)])
    order = np.empty(len(y_a), int)
    order[sorted_a] = sorted_b
    same = _close(y_a, y_b[order]) and all(_close(columns_a[name], columns_b[name][order]) for name in shared)
    return order if same else None


def _weighted_sums(analysis: Analysis) -> dict[str | None, np.ndarray]:
    """Σ w y², and for each random intercept its levels' Σ w y and Σ w, sorted.

    w is a row's weight, and y its outcome less any offset.
    """
    model = analysis.model
    if analysis.recipe.family is not None:  # its cross-products are of pseudo-data, which differ between models
        model.held_rows("compare()")
    basis = model.basis
    transform = basis.transform[np.append(basis.kept[model.sparse_width :], True)]
    # These weights on the engine's columns give back the outcome as it was before the change of basis.
    to_y = np.concatenate([np.zeros(model.random_width), basis.projection[:, -1], np.linalg.inv(transform)[:, -1]])
    gram = model.cross_products()
    products_with_y = (gram @ to_y[:, None])[:, 0]
    squares = gram.sparse.diagonal()
    sums: dict[str | None, np.ndarray] = {None: np.array([[to_y @ products_with_y]])}
    for term in model.terms:
        if term.effects[0] == "Intercept":
            intercepts = slice(term.span.start, term.span.stop, term.width)
            unit = term.basis[0, 0]  # the basis is triangular, so it only rescales the first effect
            sums[term.name] = np.sort([products_with_y[intercepts] / unit, squares[intercepts] / unit**2])
    return sums


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.allclose(a, b, rtol=_ROUNDING, atol=_ROUNDING * np.abs(a).max()))


def same_totals(a: Analysis, b: Analysis) -> bool:
    """For fits of Dask tables, which hold only sums: whether all the sums of the outcome that both have agree."""
    design_a = a.formula_design("compare()")
    design_b = b.formula_design("compare()")
    same_outcome = design_a.inputs.formula.outcome == design_b.inputs.formula.outcome
    if same_outcome:
        slack = _ROUNDING * a.model.nobs * a.model.basis.scale
        for column in column_names_in(design_a.inputs.formula.outcome):
            total_a = design_a.inventory.sums.get(column)
            total_b = design_b.inventory.sums.get(column)
            if total_a is not None and total_b is not None and not np.isclose(total_a, total_b, rtol=1e-12, atol=slack):
                return False
    if design_a.inputs.formula.offsets != design_b.inputs.formula.offsets:
        return same_outcome

    range_a = np.array([design_a.inventory.lowest, design_a.inventory.highest])
    range_b = np.array([design_b.inventory.lowest, design_b.inventory.highest])
    if not _agree(range_a, range_b):
        return False
    if not np.isclose(a.model.log_weights, b.model.log_weights) or a.registry or b.registry:
        return True  # sums with other weights say nothing, and a registry's are not here

    sums_a = _weighted_sums(a)
    sums_b = _weighted_sums(b)
    shared = [key for key in sums_a.keys() & sums_b.keys() if sums_a[key].shape == sums_b[key].shape]
    return all(all(map(_agree, sums_a[key], sums_b[key])) for key in shared)


def changed_columns(a: Analysis, b: Analysis) -> list[str]:
    """The fixed effects' numeric columns whose means differ between two fits."""
    means_a = a.formula_design("compare()").coding.means
    means_b = b.formula_design("compare()").coding.means
    shared = [name for name in means_a if name in means_b]
    return [name for name in shared if not np.isclose(means_a[name], means_b[name], rtol=1e-6, atol=_ROUNDING)]
