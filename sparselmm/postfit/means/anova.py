"""Type III tests, stated on equally weighted cell means so that no coding of the factors matters.

A term's hypothesis is CMα = 0. The rows of M give the means of the term's cells, or their slopes if it has covariates,
and C holds contrasts between those cells.

A `Term` is a tuple of variables, each a `Node`. `sizes` gives each factor's number of levels, and a variable that is
not in it is a covariate. `nests[inner][outer]` gives the outer factor's level for each level of a factor nested in it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.linalg import null_space

from ...design.columns.blocks import factor_subsets, merge_scopes
from ...errors import Error, suggestion, warn
from ...formula.syntax import Node
from ...formula.terms import Term, term_label
from ...inference.options import Options
from ..analysis import Analysis
from ..contrasts.asking import with_choices
from ..contrasts.hypotheses import F_COLUMNS, f_statistics
from ..pitfalls import warn_interacting_booleans
from .averaging import Averaging, CellMeans, block_covariates, block_factors, contrasted
from .level_weights import baseline_factor, factor_named
from .nested_factors import Nests, fixed_factors, fixed_nests

_MOST_TESTED = 2000
_NO_LEAK = 1e-8  # of a row of unit length, into what the data cannot estimate


@dataclass(frozen=True)
class _Hypothesis:
    """One type III hypothesis.

    Attributes:
        rows: (rows, coefficients) What is tested.
        absent: (rows, cells) Their weights on cell means that have no column.
    """

    rows: sp.csr_matrix
    absent: sp.csr_matrix

    def estimable_part(self, analysis: Analysis) -> sp.csr_matrix:
        """The combinations of the rows that need neither an aliased column nor an empty cell.

        A row leaks if it has weight on a null vector of X or on an absent cell. These combinations cancel all leaks.
        """
        model = analysis.model
        nulls = model.basis.nulls[model.places] if model.basis.nulls.nnz else sp.csr_matrix((self.rows.shape[1], 0))
        leaks = sp.hstack([contrasted(self.rows, nulls), self.absent], "csc")
        leaks = leaks[:, np.diff(leaks.indptr) > 0].toarray()
        if not leaks.size:
            return self.rows
        unit_leaks = leaks / np.linalg.norm(leaks, axis=0)
        combinations = null_space(unit_leaks.T, _NO_LEAK).T
        return contrasted(sp.csr_matrix(combinations), self.rows)


def _without_outers(term: Term, nests: Nests) -> Term:
    """The term without the factors that another of its factors is nested in, whose level settles theirs."""
    return tuple(node for node in term if not any(node in nests.get(other, ()) for other in term))


def _level_contrasts(node: Node, size: int, term: Term, terms: Sequence[Term], nests: Nests) -> sp.spmatrix:
    """Contrasts of a factor's levels, (contrasts, size).

    Those of a nested factor are orthogonal to the groups that its outer factors make, which their own terms test.
    """
    outers = nests.get(node, {})
    rest = set(term) - {node}
    group_indicators = []
    for other in terms:
        if node in other or not rest <= set(other):
            continue
        outer_levels = [outers[variable] for variable in other if variable in outers]
        if outer_levels:
            group = np.unique(outer_levels, axis=1, return_inverse=True)[1].ravel()
            group_indicators.append(np.arange(group.max() + 1)[:, None] == group)
    if group_indicators:
        return sp.csr_matrix(null_space(np.vstack(group_indicators).astype(float)).T)
    if size <= 1:
        return sp.csr_matrix((0, 1))
    return sp.hstack([-np.ones((size - 1, 1)), sp.identity(size - 1)])


def _cell_contrasts(term: Term, terms: Sequence[Term], sizes: dict[Node, int], nests: Nests) -> sp.csr_matrix:
    """C, (contrasts, the term's cells). The term is tested with those of its margins that no other term holds.

    A *margin* is a subset of the term's factors. Each block of C is a Kronecker product over those factors, in which
    the first varies fastest. The block's `scope` says what each factor gives: its contrasts if `scope[factor]` is true,
    the identity if it is false, and the average of its levels if it is absent.

    So `a:b` in `a * b` has C = contrasts(b) ⊗ contrasts(a). In `a + a:b` it takes in the margin `b` too, and has
    C = contrasts(b) ⊗ I. A nested factor gives contrasts in place of the identity if another term tests its groups.
    """
    subsets, covariates = factor_subsets(term, sizes)
    # The rivals are the terms with the same covariates that do not contain this one.
    rivals = []
    for other in terms:
        variables = set(_without_outers(other, nests))
        if factor_subsets(other, sizes)[1] == covariates and not variables >= set(term):
            rivals.append(variables)
    if not covariates:
        rivals.append(set())  # the grand mean is never tested
    tested = [subset for subset in subsets if not any(subset <= rival for rival in rivals)]

    factors = [node for node in term if node in sizes]
    blocks = []
    for scope in merge_scopes(term, tested, covariates):
        block = sp.identity(1)
        for node in factors:
            if node not in scope:
                weights = np.full((1, sizes[node]), 1 / sizes[node])
            elif scope[node] or any(nests.get(node, {}).keys() & rival for rival in rivals):
                weights = _level_contrasts(node, sizes[node], term, terms, nests)
            else:
                weights = sp.identity(sizes[node])
            block = sp.kron(sp.csr_matrix(weights), block, "csr")
        blocks.append(block)
    return sp.vstack(blocks, "csr")


def _slope_means(analysis: Analysis, averaging: Averaging, units: dict[Node, np.ndarray]) -> CellMeans:
    """M: the cell means of the slope on these covariates' columns; with none, the means at covariates of zero.

    `units` picks one column of each covariate, as a unit vector.
    """
    cells = averaging.cell_count
    parts = []
    for block in analysis.formula_design("anova").coding.blocks:
        if set(block_covariates(block)) == units.keys():
            points = averaging.points(block_factors(block))
            values = {covariate: np.tile(unit, (len(points), 1)) for covariate, unit in units.items()}
            parts.append(CellMeans.of(block, points, values))
        else:
            parts.append(CellMeans(sp.csr_matrix((cells, block.width)), np.zeros(cells, bool)))
    means = CellMeans.joined(parts, cells, len(analysis.model.names))
    return replace(means, unseen=means.unseen | ~averaging.possible_cells())


def _hypotheses(analysis: Analysis, term: Term, terms: Sequence[Term], slices: Averaging) -> list[_Hypothesis] | None:
    """The term's hypothesis in each cell of `slices`. None if it has too many rows."""
    sizes = dict(slices.sizes)
    column_counts = analysis.formula_design("anova").inventory.counts
    term = _without_outers(term, slices.nests)
    factors = [node for node in term if node in sizes]
    covariates = [node for node in term if node not in sizes]
    if math.prod(max(sizes[node] - 1, 1) for node in factors) > _MOST_TESTED:
        return None
    C = _cell_contrasts(term, terms, sizes, slices.nests)
    averaging = replace(slices, focal=[*factors, *slices.focal])

    # A covariate such as a polynomial has several columns, and each has slopes of its own.
    unit_vectors = [np.eye(max(column_counts[node], 1)) for node in covariates]
    slopes = []
    for units in itertools.product(*unit_vectors):
        slopes.append(_slope_means(analysis, averaging, dict(zip(covariates, units, strict=True))))

    hypotheses = []
    for cells in np.arange(averaging.cell_count).reshape(slices.cell_count, -1):
        rows = sp.vstack([contrasted(C, means.weights[cells]) for means in slopes], "csr")
        absent = sp.block_diag([C[:, means.unseen[cells]] for means in slopes], "csr")
        hypotheses.append(_Hypothesis(rows, absent))
    return hypotheses


def _test(analysis: Analysis, hypothesis: _Hypothesis, term: Term, label: str, options: Options) -> list[float]:
    """The F test of as much of the hypothesis as is estimable."""
    rows = hypothesis.estimable_part(analysis)
    if rows.shape[0] < hypothesis.rows.shape[0]:
        outcome = "only its estimable part is tested" if rows.shape[0] else "it is NaN"
        if analysis.model.basis.diverging is None:
            warn(f"Empty cells or aliased columns make the type III hypothesis of '{label}' not estimable; {outcome}.")
        else:
            warn(
                f"Separation leaves the type III hypothesis of '{label}' without a whole Wald test; {outcome}. To test "
                "all of it, use compare() with a fit that lacks the term."
            )
    question = analysis.question(analysis.model.raw_rows(rows), estimable=np.ones(rows.shape[0], bool))
    question = with_choices(analysis, question, options, lambda: [term] * len(question))
    return f_statistics(analysis.estimates, question, options)


def _slices(analysis: Analysis, by: Sequence[str]) -> Averaging:
    """The averaging whose cells are the levels of `by`. Without `by` it has a single cell."""
    factors = fixed_factors(analysis)
    focal = []
    for key in by:
        node = factor_named(key, factors)
        if node is None or node in focal:
            known = suggestion(key, [factor.label for factor in factors if factor not in focal])
            raise Error(f"by= takes different fixed factors, not {key!r}; a number needs factor(). {known}")
        focal.append(node)
    sizes = {node: len(levels) for node, levels in factors.items()}
    return Averaging(sizes, focal, fixed_nests(analysis))


def _terms_within(terms: Sequence[Term], by: Sequence[Node]) -> list[Term]:
    """The distinct terms of the model that holds at one level of the factors `by`."""
    distinct: dict[frozenset[Node], Term] = {}
    for term in terms:
        reduced = tuple(node for node in term if node not in by)
        distinct.setdefault(frozenset(reduced), reduced)
    return list(distinct.values())


def anova(analysis: Analysis, by: Sequence[str], options: Options) -> pd.DataFrame:
    """The type III test of each term. With `by`, the other terms are tested at each level of those factors."""
    design = analysis.formula_design("anova")
    slices = _slices(analysis, by)
    warn_interacting_booleans(analysis, "The terms that it interacts with are tested where it is False", unless=())
    terms = _terms_within(design.inputs.formula.fixed, slices.focal)
    shown = np.flatnonzero(slices.possible_cells())
    visit = baseline_factor(design)
    if visit and visit in slices.focal:
        shown = shown[slices.cells()[visit][shown] > 0]

    tests = {}
    for term in terms:
        if not term:  # the intercept
            continue
        label = term_label(term)
        hypotheses = _hypotheses(analysis, term, terms, slices)
        if hypotheses is None:
            warn(f"'{label}' has more than {_MOST_TESTED:,} degrees of freedom, and is not tested.")
        for cell in shown:
            if hypotheses:
                tests[cell, label] = _test(analysis, hypotheses[cell], (*term, *slices.focal), label, options)
            else:
                tests[cell, label] = [np.nan] * len(F_COLUMNS)

    keys = sorted(tests, key=lambda key: key[0])
    cells = [cell for cell, _ in keys]
    effects = pd.Index([label for _, label in keys], name="effect")
    table = pd.DataFrame([tests[key] for key in keys], effects, F_COLUMNS)
    for number, (node, codes) in enumerate(slices.cells().items()):
        table.insert(number, by[number], design.coding.levels[node][codes[cells]], allow_duplicates=True)
    return table
