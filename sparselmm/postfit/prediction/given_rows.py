"""Dynamic prediction: from the fitted rows and further ones, without refitting.

The *targets* are the rows to predict, and the *given* rows are the further ones, which have outcomes. A `NewRows` holds
the targets first and then the given rows. X, Z, R and y here are those of the given rows, and of the fitted rows that a
chain of shared levels or subjects ties to them.

The fixed effects α and θ stay as they were fitted. The random effects are written u = Tv, where T holds roots of their
covariances, so that v has a prior precision P that does not depend on θ. Given α and θ, v has the sparse equations

    C v̂ = T′Z′R⁻¹(y − Xα),    C = T′Z′R⁻¹ZT + P.

A target x′α + z′u is x′α + a′v, with a = T′z. It is predicted by

    d′α̂ + a′C⁻¹T′Z′R⁻¹y,    d = x − X′R⁻¹ZTC⁻¹a.

Its error has the variance a′C⁻¹a if α is known, and d′(α̂ − α) is independent of that. A target that includes its
residual is first regressed on its subject's other residuals, as in `conditioning`.

`inference/moving.py` defines Λ for weights that depend on θ, and the gains.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...design.model import Model, RandomTerm
from ...design.rows import Rows
from ...engine.parameters import Point, Root
from ...errors import Error, warn
from ...inference.clusters import linked
from ...inference.estimates import Estimates
from ...inference.moving import Moving
from ...inference.question import Predictor, Question
from ...linalg.sparse.cholesky import Factoriser
from ...linalg.sparse.forward import quadratic_forms
from ...linalg.sparse.pattern import Pattern, ones_like
from ...runtime.lazy import cached_property
from ...runtime.limits import claim
from .conditioning import Residuals
from .new_rows import NewRows, TermEntries


def _fitted_rows(model: Model) -> Rows:
    """The rows of the fit. A fit of a Dask table has sums of them instead, one for each random effect.

    Those sums are the rows of Z′ diag(weights) [Z X y].
    """
    if model.rows is not None:
        return model.rows
    assert model.gram is not None
    return Rows(model.gram.sparse, model.gram.cross)[: model.random_width]


def _term_entries(model: Model, new: NewRows, fitted: Rows) -> list[TermEntries]:
    """Each term's entries in the new rows, followed by the fitted."""
    stacked = sp.vstack([new.rows.sparse, fitted.sparse], "csr")
    return [unseen.joined(TermEntries.of(stacked, term)) for unseen, term in zip(new.unseen, model.terms, strict=True)]


def tied_to_given(model: Model, new: NewRows, targets: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that a chain of levels or subjects ties to a given row: a mask of the new, and numbers of the fitted.

    The first `targets` of the new rows are not given ones.
    """
    fitted = _fitted_rows(model)
    count = len(new.rows) + len(fitted)
    links = [sp.csr_matrix((count, 0))]
    for term, entries in zip(model.terms, _term_entries(model, new, fitted), strict=True):
        # Related levels are all tied to each other, so they count as one.
        is_related = (entries.level < len(term.levels)) & (not term.relationship.independent)
        level = np.where(is_related, 0, entries.level)
        shape = (count, entries.level.max(initial=0) + 1)
        links.append(sp.csr_matrix((np.ones(len(level)), (entries.row, level)), shape))
    subjects = []
    if new.layout is not None and model.repeated is not None and not new.layout.structure.independent:
        subjects.append(np.append(new.layout.subject, model.repeated.subject))
    cluster = linked(count, subjects, sp.hstack(links, "csr"))
    tied = np.isin(cluster, cluster[targets : len(new.rows)])
    return tied[: len(new.rows)], np.flatnonzero(tied[len(new.rows) :])


class _Term:
    """One random term's share of the equations. Its effects are (`mixing` ⊗ L) v, where G₀ = LL′.

    K is the relationship between its levels, and G₀ the covariance of one level's `width` effects. v has that many
    entries at each *node*. A node is a level, or a column of the root of a dense K.

    Attributes:
        levels: Those in use, fitted ones first: all the fitted ones if they are related.
        design: (rows, levels × width) Z.
        mixing: (levels, nodes) a root of K where that is dense, and otherwise diagonal.
        prior: (nodes, nodes) the precision between the nodes of v.
    """

    def __init__(self, term: RandomTerm, entries: TermEntries, row_count: int) -> None:
        relationship = term.relationship
        self.structure = entries.structure
        self.width = entries.structure.size
        self.levels = np.unique(entries.level)
        fitted_count = int((self.levels < len(term.levels)).sum())
        mixing = sp.identity(fitted_count, format="csr")
        prior = mixing
        if fitted_count and not relationship.independent:
            fitted_count = len(term.levels)
            self.levels = np.union1d(self.levels, np.arange(fitted_count))
            mixing = sp.csr_matrix(relationship.root) if relationship.dense else sp.identity(fitted_count)
            # The precision may have a dense block beside its sparse part, such as a single step's genotyped animals.
            placed = sp.identity(relationship.rank, format="csr")[relationship.dense_levels]
            prior = relationship.precision() + placed.T @ sp.csr_matrix(relationship.dense_block()) @ placed
        of_new_levels = sp.identity(len(self.levels) - fitted_count)
        self.mixing = sp.block_diag([mixing, np.sqrt(relationship.newcomer()) * of_new_levels], "csr")
        self.prior = sp.block_diag([prior, of_new_levels], "csr")
        claim(100.0 * self.mixing.nnz * self.width**2, "Predicting from the given rows", "Give fewer at a time.")
        self.design = sp.csr_matrix(
            (entries.value, (entries.row, self.columns(entries.level, entries.effect))),
            (row_count, len(self.levels) * self.width),
        )

    def columns(self, level: np.ndarray, effect: np.ndarray) -> np.ndarray:
        """The columns of `design` that hold these effects of these levels."""
        return np.searchsorted(self.levels, level) * self.width + effect


class _Equations:
    """The equations C of the module's docstring, over the targets, the given rows and the fitted rows tied to them.

    Attributes:
        random: (rows, effects) Z.
        fixed: (rows, columns) [X y], without the sparse columns that are zero in all these rows.
        used: The sparse fixed columns that remain.
        with_residual: (targets,) which targets are observations, and not means.
        observed: The rows that have an outcome of their own.
        summed: (effects, sums) for a fit of a Dask table, whose fitted rows are sums: 1 at the effect of each sum.
    """

    def __init__(self, estimates: Estimates, new: NewRows, chosen: np.ndarray, with_residual: np.ndarray) -> None:
        """`chosen` holds the numbers of the fitted rows to use."""
        model = estimates.model
        targets = len(with_residual)
        self.parameters = estimates.parameters
        self.model = model
        self.targets = targets
        self.with_residual = with_residual
        fitted = _fitted_rows(model)[chosen]
        count = len(new.rows) + len(fitted)
        by_term = _term_entries(model, new, fitted)
        self.terms = [_Term(term, entries, count) for term, entries in zip(model.terms, by_term, strict=True)]
        self.random = sp.hstack([sp.csr_matrix((count, 0)), *(term.design for term in self.terms)], "csr")
        sparse = sp.vstack([new.rows.sparse, fitted.sparse], "csr")[:, model.random_width :]
        self.used = np.unique(sparse.indices)
        size = (count + self.random.shape[1]) * (len(self.used) + fitted.dense.shape[1])
        claim(40.0 * size, "Predicting from the given rows", "Give fewer at a time.")
        self.fixed = np.hstack([sparse[:, self.used].toarray(), np.vstack([new.rows.dense, fitted.dense])])
        if model.rows is not None:
            self.observed = slice(targets, count)
            self.residuals = Residuals.of(self.parameters, new, targets, chosen)
            self.summed = None
        else:
            self.observed = slice(targets, len(new.rows))
            self.residuals = Residuals.of(self.parameters, new, targets, chosen[:0])
            self.summed = self._effects_of(chosen)
        if self.random.shape[1]:
            self._order(Point(estimates.theta))

    def _effects_of(self, columns: np.ndarray) -> sp.csr_matrix:
        """(effects, columns): where each of these columns of the engine stands here."""
        units = sp.identity(self.model.random_width, format="csr")[columns]
        designs = []
        for term, fitted_term in zip(self.terms, self.model.terms, strict=True):
            entries = TermEntries.of(units, fitted_term)
            places = (entries.row, term.columns(entries.level, entries.effect))
            designs.append(sp.csr_matrix((entries.value, places), (len(columns), term.design.shape[1])))
        return sp.hstack(designs, "csr").T.tocsr()

    def _order(self, point: Point) -> None:
        """Find the pattern of C and its ordering, which are the same at every θ."""
        self.prior = sp.block_diag([sp.kron(term.prior, sp.identity(term.width)) for term in self.terms], "csr")
        T = ones_like(sp.block_diag([sp.kron(term.mixing, sp.identity(term.width)) for term in self.terms], "csr"))
        Z = ones_like(self.random[self.observed])
        ZtRinvZ = Z.T @ ones_like(self.residuals.precision(point)) @ Z
        if self.summed is not None:
            ZtRinvZ = ZtRinvZ + self.summed @ ones_like(self.random[self.observed.stop :])
        widths = np.repeat([term.width for term in self.terms], [term.prior.shape[0] for term in self.terms])
        self.pattern = Pattern(_congruence(ZtRinvZ, T) + ones_like(self.prior), widths)
        self.solver = Factoriser(self.pattern)

    def _transform(self, point: Point) -> sp.csr_matrix:
        """T of u = Tv, (effects, nodes). A term with new positions needs a root of its extended G₀."""
        blocks = []
        for term, component, fitted in zip(
            self.terms, self.parameters.random, self.parameters.roots(point), strict=True
        ):
            root = fitted.factor
            if term.width > len(root):
                root = Root.of(replace(component, structure=term.structure).matrix(point), np.ones(term.width)).factor
            blocks.append(sp.kron(term.mixing, root))
        return sp.block_diag(blocks, "csr")

    def at(self, point: Point) -> Predictor:
        """Each target's d and a′C⁻¹a at these covariances. The outcome's column holds minus a′C⁻¹T′Z′R⁻¹y."""
        remainders, unobserved = self.remainders(point, self.fixed)
        return Predictor(self.as_rows(remainders), unobserved)

    def remainders(self, point: Point, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take each of `columns`, (rows, any), as an outcome of mean zero, and predict the targets from the other rows.

        Returns the targets' values less their predictions, (targets, any), and the error variances, (targets,).
        """
        Z = self.random[self.observed]
        Y = columns[self.observed]
        Z_targets = self.random[: self.targets]
        remainders = columns[: self.targets]
        variances = np.zeros(self.targets)
        if self.with_residual.any():
            gains, variances = self.residuals.regression(point)
            gains = sp.diags(self.with_residual.astype(float)) @ gains
            variances = variances * self.with_residual
            Z_targets = Z_targets - gains @ Z
            remainders = remainders - gains @ Y
        if not Z_targets.nnz:
            return remainders, variances

        ZtRinv = Z.T @ self.residuals.precision(point)
        T = self._transform(point)
        ZtRinvZ = ZtRinv @ Z
        ZtRinvY = ZtRinv @ Y
        if self.summed is not None:
            scaled = self.summed / self.parameters.independent_variance(point)
            sums = slice(self.observed.stop, None)
            ZtRinvZ = ZtRinvZ + scaled @ self.random[sums]
            ZtRinvY = ZtRinvY + scaled @ columns[sums]
        C_factor = self.solver.factor(self.pattern.values(_congruence(ZtRinvZ, T) + self.prior))
        a = Z_targets @ T
        remainders = remainders - a @ C_factor.solve(T.T @ ZtRinvY)
        variances = variances + quadratic_forms(C_factor, a)
        return remainders, variances

    def as_rows(self, fixed: np.ndarray) -> Rows:
        """Spread rows over the columns of `self.fixed` back over the engine's columns."""
        width = _fitted_rows(self.model).sparse.shape[1]
        compact = sp.csr_matrix(fixed[:, : len(self.used)])
        columns = self.model.random_width + self.used[compact.indices]
        sparse = sp.csr_matrix((compact.data, columns, compact.indptr), (len(fixed), width))
        return Rows(sparse, fixed[:, len(self.used) :])

    def repeats(self, given: int) -> np.ndarray:
        """Which given rows equal a fitted row in design and outcome."""
        if self.summed is not None:
            return np.zeros(given, bool)
        # A random projection stands for a whole row of Z.
        projection = self.random @ np.random.default_rng(0).random(self.random.shape[1])
        values = np.column_stack([projection, self.fixed]).round(9) + 0.0  # adding zero turns −0 into 0
        hashes = pd.util.hash_pandas_object(pd.DataFrame(values), index=False)
        first_fitted = self.targets + given
        return hashes.iloc[self.targets : first_fitted].isin(hashes.iloc[first_fitted:]).to_numpy()


@dataclass(frozen=True)
class _WithGainsHeld:
    """d₀(θ) = d_t(θ) − b′D_g(θ), which `Moving` needs for Λ.

    d_t and D_g are the d of the targets and of the given rows, when those are predicted from the fitted rows alone.
    b holds the *gains* at θ̂, which are the weights that a target's prediction gives to the given outcomes.
    """

    estimates: Estimates
    new: NewRows
    fitted: np.ndarray
    equations: _Equations

    @cached_property
    def _from_fitted_rows(self) -> _Equations:
        given = len(self.new.rows) - self.equations.targets
        with_residual = np.append(self.equations.with_residual, np.ones(given, bool))
        return _Equations(self.estimates, self.new, self.fitted, with_residual)

    @cached_property
    def _at_estimate(self) -> Rows:
        return self.equations.at(Point(self.estimates.theta)).rows

    def __call__(self, point: Point) -> Rows:
        if not len(self.fitted):  # d_t and D_g are then rows of X, whatever θ
            return self._at_estimate
        columns = np.zeros_like(self.equations.fixed)
        columns[: len(self.new.rows)], _ = self._from_fitted_rows.remainders(point, self.equations.fixed)
        remainders, _ = self.equations.remainders(Point(self.estimates.theta), columns)
        return self.equations.as_rows(remainders)


def _congruence(matrix: sp.spmatrix, T: sp.csr_matrix) -> sp.csr_matrix:
    """T′ matrix T. Where the root of a dense K fills T, dense products are faster."""
    if T.nnz > 0.1 * np.prod(T.shape, dtype=float):
        T = T.toarray()
    return sp.csr_matrix(T.T @ (matrix @ T))


def refuse_repeated_visits(model: Model, new: NewRows, targets: int, index: pd.Index, observation: bool) -> None:
    """Refuse a visit that occurs twice, since a subject has one residual at each. `index` labels the new rows."""
    layout = new.layout
    if layout is None or model.repeated is None or layout.structure.independent:
        return
    visits = pd.Index(layout.subject * layout.structure.size + layout.position)
    fitted = pd.Index(model.repeated.subject * layout.structure.size + model.repeated.position)
    given = visits[targets:]
    again = given.isin(fitted) | given.duplicated()
    if again.any():
        raise Error(
            f"The subject and visit of row {index[targets + np.argmax(again)]} of given are already among the fitted "
            "or the given rows. Give each visit once, and only those that the fit lacks."
        )
    again = visits[:targets].isin(given)
    if observation and again.any():
        raise Error(
            f"The subject and visit of row {index[np.argmax(again)]} are already among the given rows, so its outcome "
            "is known. Drop it from newdata or from given."
        )


def given_question(estimates: Estimates, new: NewRows, targets: int, fitted: np.ndarray, observation: bool) -> Question:
    """The BLUP of the first `targets` of the new rows, from the other new rows and from these `fitted` ones."""
    equations = _Equations(estimates, new, fitted, np.full(targets, observation))
    given = len(new.rows) - targets
    repeats = int(equations.repeats(given).sum()) if new.layout is None else 0
    if repeats:
        warn(
            f"{repeats:,} of the given rows equal a fitted row in every value, and count as further measurements. If "
            "they are the fitted rows themselves, leave them out: the fit already uses those."
        )
    moving = Moving(estimates, equations.at, _WithGainsHeld(estimates, new, fitted, equations))
    return Question(moving.rows, new.estimable[:targets], True, moving)
