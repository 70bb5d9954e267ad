"""The best predictor of a row's parts that have no column in the equations.

Such a part w is regressed on what the fit does hold: w = k′v + ε, with ε independent of the data.

    w                                    v                           k              var(ε)
    a residual t                         its subject's residuals o   R_oo⁻¹ R_ot    R_tt − R_to k
    effects n at new times or places     their level's effects f     G_ff⁻¹ G_fn    K_ii (G_nn − G_nf k)
    the effects of a new level           nothing                     0              K_ii G₀

The term's covariance is K ⊗ G₀. K_ii is the level's diagonal entry of K, and G_ff, G_fn and G_nn are blocks of G₀ once
it is extended to the new positions. Since k′v is a linear function of y and of the effects τ = (u, α), the row's best
linear unbiased predictor (BLUP) and its error variance Ψ follow as for any other, and var(ε) adds to its mean squared
error (Goldberger, 1962).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...design.model import Model, RandomTerm, Repeated
from ...design.rows import Rows
from ...engine.parameters import Component, Parameters, Point
from ...engine.random_covariance import RandomCovariance
from ...inference.clusters import residual_between
from ...inference.estimates import Estimates
from ...inference.moving import Moving
from ...inference.question import Predictor, Question, Unobserved
from ...labels.groups import by_size
from ...runtime.limits import claim
from .new_rows import NewRows, TermEntries, is_field

_PAIRS = 2_000_000  # entries of R that are built at once
_OFF_ZERO = 1e-12  # of a variance's starting value, added so that k is defined where the variance is zero


class Conditional(NamedTuple):
    """w = k′v + ε, for each target.

    Attributes:
        gains: (targets, regressors) k′, one row for each target.
        variance: (targets,) var(ε).
    """

    gains: sp.csr_matrix
    variance: np.ndarray


@dataclass(frozen=True)
class Residuals:
    """The residuals of some rows: first `targets` that are to be predicted, then observed ones.

    Attributes:
        layout: None if they are independent.
        weights: (count,) or None.
    """

    parameters: Parameters
    layout: Repeated | None
    weights: np.ndarray | None
    targets: int
    count: int

    @classmethod
    def of(cls, parameters: Parameters, new: NewRows, targets: int, fitted: np.ndarray) -> Residuals:
        """The residuals of the new rows, followed by those of these `fitted` rows.

        A target at a visit that its subject already has is a repeat of that visit, with an independent residual. So is
        a target in another group than its subject's.
        """
        model = parameters.model
        weights = None
        if model.weights is not None or new.weights is not None:
            new_weights = np.ones(len(new.rows)) if new.weights is None else new.weights
            fitted_weights = np.ones(len(fitted)) if model.weights is None else model.weights[fitted]
            weights = np.append(new_weights, fitted_weights)
        layout = new.layout
        if layout is not None and model.repeated is not None:
            position = np.append(layout.position, model.repeated.position[fitted])
            group = np.append(layout.group, model.repeated.group[fitted])
            subject = np.append(layout.subject, model.repeated.subject[fitted])
            subject = subject * len(parameters.residual) + group  # one code for each subject and group
            visits = pd.Index(subject * layout.structure.size + position)
            is_repeat = np.zeros(len(visits), bool)
            is_repeat[:targets] = visits[:targets].isin(visits[targets:])
            unshared_codes = -1 - np.arange(len(subject))
            subject = np.where(is_repeat | layout.structure.independent, unshared_codes, subject)
            layout = replace(layout, subject=pd.factorize(subject)[0], position=position, group=group)
        return cls(parameters, layout, weights, targets, len(new.rows) + len(fitted))

    def between(self, point: Point, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The entries R[a, b], for row numbers that broadcast together."""
        return residual_between(self.parameters, point, self.layout, self.weights, a, b)

    def informed(self) -> bool:
        """Whether any target's subject has observed rows."""
        if self.layout is None:
            return False
        subject = self.layout.subject
        return bool(np.isin(subject[: self.targets], subject[self.targets :]).any())

    def _batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The targets and the observed rows of subjects who have both, as two (subjects, rows) arrays at a time."""
        if not self.informed():
            return
        assert self.layout is not None
        subject = self.layout.subject
        targets_by_subject = np.bincount(subject[: self.targets], minlength=subject.max() + 1)
        for members in by_size(subject, _PAIRS):
            target_counts = targets_by_subject[subject[members[:, 0]]]
            has_both = (target_counts > 0) & (target_counts < members.shape[1])
            for count in np.unique(target_counts[has_both]):
                batch = members[target_counts == count]
                yield batch[:, :count], batch[:, count:]

    def regression(self, point: Point) -> Conditional:
        """Regress each target t on the observed rows o of its subject: k = R_oo⁻¹ R_ot and var(ε) = R_tt − k′R_ot."""
        every_target = np.arange(self.targets)
        variance = self.between(point, every_target, every_target) + np.zeros(self.targets)
        entries = []
        for targets, observed in self._batches():
            size = observed.size * (observed.shape[1] + targets.shape[1])
            claim(100.0 * size, "Predicting from a subject's rows", "Predict fewer rows at a time.")
            R_ot = self.between(point, observed[:, :, None], targets[:, None, :])
            R_oo = self.between(point, observed[:, :, None], observed[:, None, :])
            gains = np.linalg.solve(R_oo, R_ot)
            variance[targets] -= (gains * R_ot).sum(1)
            entries.append((gains, targets[:, None, :], observed[:, :, None] - self.targets))
        return Conditional(_assembled(entries, (self.targets, self.count - self.targets)), variance)

    def precision(self, point: Point) -> sp.csr_matrix:
        """R⁻¹ of the observed rows, which has one block for each subject."""
        size = self.count - self.targets
        subject = np.arange(size) if self.layout is None else pd.factorize(self.layout.subject[self.targets :])[0]
        entries = []
        for members in by_size(subject, _PAIRS):
            rows = members[:, :, None]
            columns = members[:, None, :]
            R = self.between(point, rows + self.targets, columns + self.targets)
            entries.append((np.linalg.inv(R), rows, columns))
        return _assembled(entries, (size, size))


def _assembled(entries: Sequence[tuple[np.ndarray, ...]], shape: tuple[int, int]) -> sp.csr_matrix:
    """A sparse matrix from triples of values, rows and columns that broadcast together."""
    if not entries:
        return sp.csr_matrix(shape)
    triples = [np.broadcast_arrays(*triple) for triple in entries]
    values = np.concatenate([triple[0].ravel() for triple in triples])
    rows = np.concatenate([triple[1].ravel() for triple in triples])
    columns = np.concatenate([triple[2].ravel() for triple in triples])
    return sp.csr_matrix((values, (rows, columns)), shape)


@dataclass(frozen=True)
class _UnseenEffects:
    """One term's entries of Z, in the new rows, that have no column: those at a new level or at a new position.

    A position is one of a level's effects, such as a time or a place. A row may load on several levels or positions,
    as when it is a sum of rows. So the entries are divided by pairs of a row and a level.

    Attributes:
        number: The term's place in the model.
        fresh: (pairs, the term's width) the entries of the pairs that have a new level and only fitted positions.
        owner: (pairs,) the row of each of those pairs.
        placed: All the entries of the other pairs, which each have at least one at a new position.
    """

    parameters: Parameters
    number: int
    fresh: sp.csr_matrix
    owner: np.ndarray
    placed: TermEntries

    @classmethod
    def of(cls, parameters: Parameters, number: int, entries: TermEntries) -> _UnseenEffects:
        width = parameters.model.terms[number].width
        level_count = entries.level.max() + 1
        row_and_level = entries.row * level_count + entries.level
        is_placed = np.isin(row_and_level, row_and_level[entries.effect >= width])
        fresh = entries[~is_placed]
        pairs, pair = np.unique(row_and_level[~is_placed], return_inverse=True)
        loadings = sp.csr_matrix((fresh.value, (pair, fresh.effect)), (len(pairs), width))
        return cls(parameters, number, loadings, pairs // level_count, entries[is_placed])

    @property
    def term(self) -> RandomTerm:
        return self.parameters.model.terms[self.number]

    @property
    def component(self) -> Component:
        return replace(self.parameters.random[self.number], structure=self.placed.structure)

    @property
    def kriged(self) -> TermEntries:
        """The entries at new positions of fitted levels."""
        return self.placed[self.placed.level < len(self.term.levels)]

    def regression(self, point: Point, shape: tuple[int, int]) -> Conditional:
        """Regress these entries on the engine's sparse columns. `shape` is (rows, those columns).

        With f the fitted positions and n the new ones, k = G_ff⁻¹ G_fn, and the ε of the fitted levels have covariance
        K ⊗ (G_nn − G_nf k). A new level's effects have their prior covariance.
        """
        parameters = self.parameters
        term = self.term
        (covariance,) = RandomCovariance(parameters, [term], point)
        relationship = covariance.relationship

        # New levels at fitted positions add z′G₀z, times a newcomer's diagonal entry of K.
        zGz = self.fresh.multiply(self.fresh @ covariance.matrix) @ np.ones(term.width)
        variance = np.bincount(self.owner, zGz * relationship.newcomer(), shape[0]).astype(float)
        placed = self.placed
        if not len(placed.row):
            return Conditional(sp.csr_matrix(shape), variance)

        # Entries at new positions add their prior variance.
        K_diagonal = np.append(relationship.diagonal(), relationship.newcomer())
        fitted_positions = np.arange(term.width)
        if is_field(term):
            K_diagonal = np.ones(1)
            fitted_positions = np.arange(len(term.levels))
        a, b = _pairs_within_levels(placed)
        prior = placed.value[a] * placed.value[b] * self.component.entries(point, placed.effect[a], placed.effect[b])
        prior *= K_diagonal[np.minimum(placed.level[a], len(term.levels))]
        variance += np.bincount(placed.row[a], prior, shape[0])

        # At a fitted level, the effects at the fitted positions explain G_nf k of it.
        kriged = self.kriged
        a, b = _pairs_within_levels(kriged)
        size = len(fitted_positions) * (len(fitted_positions) + len(a))
        claim(100.0 * size, "Predicting at new positions", "Predict fewer rows at a time, or fit a smaller grid.")
        is_variance = parameters.scale_powers == 1
        off_zero = Point(point.theta + _OFF_ZERO * parameters.start * is_variance, point.move)
        positions, position = np.unique(kriged.effect, return_inverse=True)
        G_nf = self.component.entries(off_zero, positions[:, None], fitted_positions)
        G_ff = self.component.entries(off_zero, fitted_positions[:, None], fitted_positions)
        k_transposed = np.linalg.solve(G_ff, G_nf.T).T
        gains = kriged.value[:, None] * k_transposed[position]
        explained = kriged.value[b] * (gains[a] * G_nf[position[b]]).sum(1)
        variance -= np.bincount(kriged.row[a], K_diagonal[kriged.level[a]] * explained, shape[0])

        # A row that sums over related levels also has the covariances between their ε.
        summing_rows = np.flatnonzero(np.bincount(kriged.row) > 1)
        if len(summing_rows) and not relationship.independent and not is_field(term):
            unexplained = self.component.entries(point, positions[:, None], positions) - G_nf @ k_transposed.T
            for row in summing_rows:
                in_sum = kriged.row == row
                weights = np.zeros((len(term.levels), len(positions)))
                np.add.at(weights, (kriged.level[in_sum], position[in_sum]), kriged.value[in_sum])
                between_levels = relationship.multiply(weights) - K_diagonal[:-1, None] * weights
                variance[row] += np.sum(weights.T @ between_levels * unexplained)

        columns = term.start + kriged.level[:, None] * term.width + fitted_positions
        return Conditional(_assembled([(gains, kriged.row[:, None], columns)], shape), variance)


def _pairs_within_levels(entries: TermEntries) -> tuple[np.ndarray, np.ndarray]:
    """Every ordered pair of entries that have the same row and level, each entry with itself among them."""
    count = len(entries.row)
    row_and_level = entries.row * (entries.level.max(initial=0) + 1) + entries.level
    membership = sp.csr_matrix((np.ones(count), (np.arange(count), pd.factorize(row_and_level)[0])), (count, count))
    pairs = (membership @ membership.T).tocoo()
    return pairs.row, pairs.col


def _histories(model: Model, new: NewRows) -> np.ndarray:
    """The fitted rows of the subjects in the new ones."""
    if new.layout is None or model.repeated is None:
        return np.zeros(0, int)
    return np.flatnonzero(np.isin(model.repeated.subject, new.layout.subject))


def best_question(estimates: Estimates, new: NewRows, random: bool, observation: bool) -> Question:
    """The BLUP of each new row from the fitted rows, as a linear function of τ and y.

    The mean of a row at fitted levels is x′α + z′u as it stands. An effect at a new position adds k′u, and a residual
    adds k′(y − Xα − Zu) over its subject's fitted rows. In those two cases the function itself depends on θ.

    With `observation` the target includes the row's residual.
    """
    parameters = estimates.parameters
    model = estimates.model
    unseen_terms = [
        _UnseenEffects.of(parameters, number, entries) for number, entries in enumerate(new.unseen) if len(entries.row)
    ]
    if not unseen_terms and not observation:
        return Question(new.rows, new.estimable, random, infinite=new.infinite)

    residuals = None
    history = None
    if observation:
        fitted = _histories(model, new)
        residuals = Residuals.of(parameters, new, len(new.rows), fitted)
        if residuals.informed():
            history = model.held_rows("predict")[fitted]

    def predictor_at(point: Point) -> Predictor:
        sparse = new.rows.sparse
        dense = new.rows.dense
        unobserved = np.zeros(len(new.rows))
        for effects in unseen_terms:
            gains, variance = effects.regression(point, sparse.shape)
            if gains.nnz:
                sparse = sparse + gains
            unobserved = unobserved + variance
        if residuals is not None:
            gains, variance = residuals.regression(point)
            unobserved += variance
            if history is not None:
                sparse = sparse - gains @ history.sparse
                dense = dense - gains @ history.dense
        return Predictor(Rows(sparse, dense), unobserved)

    if history is not None or any(len(effects.kriged.row) for effects in unseen_terms):
        moving = Moving(estimates, predictor_at)
        return Question(moving.rows, new.estimable, True, moving, infinite=new.infinite)
    unobserved = Unobserved(estimates.theta, lambda point: predictor_at(point).unobserved)
    return Question(new.rows, new.estimable, True, unobserved, infinite=new.infinite)
