"""Independent clusters of rows: their covariances, and the degrees of freedom between and within them.

There are N rows and p fixed effects. A random term has the covariance K ⊗ LL′, where K relates its levels.
`design/basis.py` describes the engine's basis of X, and CR0 is the sandwich of `estimators/sandwich.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..approximations.likelihood import GeneralisedLikelihood
from ..design.model import Model, Repeated, refuse_tied
from ..design.rows import Rows
from ..engine.parameters import Parameters, Point
from ..errors import Error
from ..labels.groups import by_size
from ..linalg.sparse.pattern import ones_like
from .estimates import Estimates
from .request import Request

LARGEST_CLUSTER = 3000  # rows, whose covariance is held dense
_ENTRIES_AT_ONCE = 5e6  # of K Z′, which has a row for every level
_MOST_FIXED = 3000  # columns that are held dense
_CONSTANT = 1e-20  # a column's squared changes within groups, beside its squares, that are only rounding
_DEPENDENT = 1e-10  # an eigenvalue of a correlation matrix that counts as zero
_NO_WEIGHT = 1e-8  # a share of a contrast's weights that is only rounding


def linked(count: int, keys: Sequence[np.ndarray], more: sp.csr_matrix | None = None) -> np.ndarray:
    """The group of each of `count` rows, where rows that share a key, directly or not, are in one group.

    A negative key links nothing. Rows that have an entry in the same column of `more` are linked too.
    """
    links = [sp.csr_matrix((count, 0))] if more is None else [ones_like(more)]
    for key in keys:
        rows = np.flatnonzero(key >= 0)
        links.append(sp.csr_matrix((np.ones(len(rows)), (rows, key[rows])), (count, key.max(initial=0) + 1)))
    edges = sp.hstack(links, "coo")
    graph = sp.coo_matrix((edges.data, (edges.row, count + edges.col)), (count + edges.shape[1],) * 2)
    # The graph joins each row to its keys. Its first `count` nodes are the rows.
    _, component = connected_components(graph, directed=False)
    return np.unique(component[:count], return_inverse=True)[1]


def clusters_of(model: Model, purpose: str) -> np.ndarray:
    """Each row's cluster, (N,). Rows that share a random effect or a residual subject are in the same one."""
    rows = model.held_rows(purpose)
    keys = list(model.memberships)
    if model.repeated:
        keys.append(model.repeated.subject)
    return linked(len(rows), keys, rows.sparse[:, : model.random_width])


def cluster_count(estimates: Estimates, purpose: str) -> int:
    """The number of independent clusters. A model that has fewer than two is refused."""

    def count(part: Model) -> tuple:
        return (int(clusters_of(part, purpose).max()) + 1,)

    return int(estimates.kept("clusters", lambda: over_clusters(estimates.model, count, purpose))[0])


def has_term_above_subject(model: Model) -> bool:
    """Whether some grouping is coarser than another, as sites are than patients."""
    subjects = [len(model.repeated.subjects)] if model.repeated else []
    return len({*(len(term.levels) for term in model.terms), *subjects}) > 1


def over_clusters(model: Model, function: Callable[[Model], tuple], purpose: str) -> tuple:
    """The sums that `function` takes over the clusters, wherever the rows are. The first must count the clusters."""
    if not all(term.relationship.independent for term in model.terms):
        refuse_tied(purpose)
    sums = model.over_clusters(function, purpose)
    if sums[0] < 2:
        refuse_tied(purpose)
    return sums


def residual_between(
    parameters: Parameters,
    point: Point,
    layout: Repeated | None,
    weights: np.ndarray | None,
    a: np.ndarray,
    b: np.ndarray,
) -> np.ndarray:
    """R[a, b], for broadcastable arrays of rows."""
    if layout is None:
        R = parameters.independent_variance(point) * (a == b)
    else:
        i = layout.position[a]
        j = layout.position[b]
        by_group = [replace(part, structure=layout.structure).entries(point, i, j) for part in parameters.residual]
        R = sum(np.where(layout.group[a] == number, entries, 0.0) for number, entries in enumerate(by_group))
        same_subject = layout.subject[a] == layout.subject[b]
        same_row_or_other_position = (a == b) | (i != j)
        R = np.where(same_subject & same_row_or_other_position, R, 0.0)
    if weights is None:
        return R
    return R / np.sqrt(weights[a] * weights[b])


class ClusterCovariances:
    """Σ = ZGZ′ + R on sets of rows, for a model with rows and unrelated levels."""

    def __init__(self, model: Model, parameters: Parameters, point: Point) -> None:
        self.model = model
        self.parameters = parameters
        self.point = point
        self.random = model.held_rows().sparse[:, : model.random_width]  # Z times each term's I ⊗ L
        if model.terms:
            roots = zip(model.terms, parameters.roots(point), strict=True)
            factors = [sp.kron(sp.identity(len(term.levels)), root.factor) for term, root in roots]
            self.random = self.random @ sp.block_diag(factors, "csr")

    def of(self, cluster: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Independent clusters of one size at a time: their rows (clusters, size), and their Σ."""
        model = self.model
        for members in by_size(cluster, 2e6):
            size = members.shape[1]
            a = members[:, :, None]
            b = members[:, None, :]
            Sigma = residual_between(self.parameters, self.point, model.repeated, model.weights, a, b)
            rows = self.random[members.ravel()]
            pairs = (rows @ rows.T).tocoo()
            Sigma[pairs.row // size, pairs.row % size, pairs.col % size] += pairs.data
            yield members, Sigma


def whole_covariance(estimates: Estimates) -> np.ndarray:
    """Σ = ZGZ′ + R, (N, N), for at most `LARGEST_CLUSTER` rows. Levels may be related.

    A term has the covariance K ⊗ LL′. It adds Zₐ K Zₐ′ for each column Lₐ of L, where Zₐ = Z(I ⊗ Lₐ) is (N, levels).
    """
    model = estimates.model
    parameters = estimates.solution.parameters
    point = estimates.solution.point
    every = np.arange(model.nobs)
    covariance = residual_between(parameters, point, model.repeated, model.weights, every[:, None], every[None, :])
    for term, root in zip(model.terms, parameters.roots(point), strict=True):
        relationship = estimates.relationship(term)
        Z = model.held_rows().sparse[:, term.span]
        step = max(int(_ENTRIES_AT_ONCE // len(term.levels)), 1)
        for loadings in root.factor.T:
            Z_effect = (Z @ sp.kron(sp.identity(len(term.levels)), loadings[:, None])).tocsr()
            for first in range(0, model.nobs, step):
                rows = slice(first, first + step)
                covariance[:, rows] += Z_effect @ relationship.multiply(Z_effect[rows].T.toarray(order="C"))
    return covariance


def fixed_columns(model: Model, rows: Rows, purpose: str) -> np.ndarray:
    """X, dense, in the engine's basis."""
    if model.basis.rank > _MOST_FIXED:
        raise Error(
            f"{purpose} is offered for up to {_MOST_FIXED:,} fixed effects. Use variance='mar', with its own degrees "
            "of freedom."
        )
    return np.hstack([rows.sparse[:, model.random_width :].toarray(), rows.dense[:, :-1]])


@dataclass(frozen=True)
class _Strata:
    """How the fixed effects divide between and within groups of rows.

    Attributes:
        between, within: The degrees of freedom that each stratum has left. With r the rank of X's changes within
            groups, they are groups − (p − r) and N − groups − r.
        varying: (p,) Which of the kept raw columns vary within some group.
    """

    groups: int
    between: int
    within: int
    varying: np.ndarray

    @classmethod
    def of(cls, model: Model, groups_of: Callable[[Model], np.ndarray], purpose: str) -> _Strata:
        def sums(part: Model) -> tuple:
            group = groups_of(part)
            raw = _raw_columns(part, part.held_rows(purpose), purpose)
            first = np.unique(group, return_index=True)[1]
            changes = raw - raw[first[group]]
            return len(first), changes.T @ changes, (raw**2).sum(0)

        groups, products, squares = over_clusters(model, sums, purpose)
        varying = products.diagonal() > _CONSTANT * squares
        # Columns that vary may still add up to one that does not, as visits do without an intercept.
        lengths = np.sqrt(products.diagonal()[varying])
        correlations = products[np.ix_(varying, varying)] / lengths[:, None] / lengths
        rank_within = int((np.linalg.eigvalsh(correlations) > _DEPENDENT).sum())
        rank_between = model.basis.rank - rank_within
        return cls(groups, between=groups - rank_between, within=model.nobs - groups - rank_within, varying=varying)

    def is_within(self, model: Model, rows: Rows, purpose: str) -> np.ndarray:
        """Which contrasts involve a column that varies within groups."""
        sizes = np.abs(_raw_columns(model, rows, purpose)) * np.linalg.norm(_to_engine(model), axis=1)
        return np.asarray(sizes[:, self.varying].sum(1) > _NO_WEIGHT * sizes.sum(1))


def between_within(request: Request) -> np.ndarray:
    """SAS's DDFM=BETWITHIN: a contrast of columns that vary within no subject gets the subjects' degrees of freedom.

    As in SAS, under an unstructured residual and no random term every contrast does.
    """
    estimates = request.estimates
    model = estimates.model
    purpose = "df='between-within'"
    if request.question.prediction:
        raise Error("df='between-within' is for fixed effects. Leave df out for predictions.")

    rows = request.question.rows
    if isinstance(estimates.likelihood, GeneralisedLikelihood):  # the family's own parameters are in no stratum
        model = estimates.likelihood.profile.problem.model
        rows = Rows(rows.sparse, rows.dense[:, : model.held_rows().dense.shape[1]])

    def subjects(part: Model) -> np.ndarray:
        return part.repeated.subject if part.repeated else clusters_of(part, purpose)

    strata = estimates.kept("between-within", lambda: _Strata.of(model, subjects, purpose))
    if strata.within <= 0 or (model.repeated and model.repeated.structure.invariant and not model.terms):
        return np.full(len(request.question), float(strata.between))
    return np.where(strata.is_within(model, rows, purpose), float(strata.within), strata.between)


def cluster_df(request: Request) -> np.ndarray:
    """CR0's degrees of freedom: `between_within` if the clusters are the subjects, as in SAS's EMPIRICAL.

    With n larger clusters, a contrast that varies within them gets n − 1. One between them gets n less the number of
    effects that are constant in each, and at most n − 1.
    """
    model = request.estimates.model
    named = request.question.clusters
    purpose = "variance='cr0'"
    coarser = named is not None and named.max() + 1 < cluster_count(request.estimates, purpose)
    if not coarser and not has_term_above_subject(model):
        return between_within(request)
    strata = _Strata.of(model, lambda part: clusters_of(part, purpose) if named is None else named, purpose)
    between = min(strata.between, strata.groups - 1) if strata.between > 0 else np.nan
    return np.where(strata.is_within(model, request.question.rows, purpose), strata.groups - 1.0, between)


def _raw_columns(model: Model, rows: Rows, purpose: str) -> np.ndarray:
    """X in the users' columns, but for the aliased ones."""
    return np.asarray(fixed_columns(model, rows, purpose) @ np.linalg.inv(_to_engine(model)))


def _to_engine(model: Model) -> np.ndarray:
    """T, (p, p), such that the engine's X is the users' X, without its aliased columns, times T."""
    raw = sp.identity(len(model.places), format="csr")[np.argsort(model.places)][model.basis.kept]
    rows = model.basis.rows(model.raw_rows(raw))
    return np.hstack([rows.sparse.toarray(), rows.dense[:, :-1]])
