"""From a design to a `Problem`: the checks of the outcome, separation, and the columns of the family's parameters.

`problem.py` defines the symbols. The outcome is *separated* if some coefficient has no finite estimate
(`fixed_only.py`).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..design.basis import FixedBasis, settle_basis
from ..design.build import Design
from ..design.columns.blocks import Block, Values
from ..design.model import Model, RandomTerm
from ..design.outcome import Outcome
from ..design.partitions import Whole
from ..design.rows import Rows
from ..engine.choice import Solver
from ..engine.likelihood import Likelihood
from ..errors import Error, NotIdentified, listed, plural, warn
from ..families.family import Family
from ..families.ordinal import Ordinal
from .approximation import Start
from .fixed_only import Regression, Separation, rough_coefficients, start_or_separation
from .problem import Observed, Problem
from .pseudo_data import SMALLEST_WEIGHT

_FAR = 3.0  # on the scale of the link
_NEGLIGIBLE = 1e-4  # of the largest effect on η: a smaller part of the direction of separation is rounding


@dataclass(frozen=True)
class Prepared:
    """A design that is ready for the search.

    Attributes:
        design: With the engine's basis settled on the rows that are not separated.
        start: From a fit with no random effects.
    """

    design: Design
    problem: Problem
    start: Start


def observed_outcome(design: Design) -> Outcome:
    design.model.held_rows()  # refuses a fit that has none
    assert design.evaluated is not None and design.evaluated.observed is not None
    return design.evaluated.observed


def outcome_examples(design: Design) -> Outcome:
    """Outcomes among which is every category that some row has. A fit of a Dask table has these too."""
    return design.outcome_examples or observed_outcome(design)


def prepared(design: Design, family: Family, reml: bool, solver: Solver = "direct", seed: int = 0) -> Prepared:
    outcome = observed_outcome(design)
    observed = Observed(family, family.response(outcome, design.model.weights))
    offset = np.zeros(len(observed)) if outcome.offset is None else outcome.offset
    refuse_uninformative(design, observed, lambda term: _most_rows_of_a_level(design, term))

    psi = family.start(observed.y)[1]
    X = fixed_columns(design.model)
    regression = Regression.of(X, observed, offset)
    alpha = start_or_separation(Whole(regression), design.model.basis.rank, psi)
    if isinstance(alpha, Separation):
        separated = regression.separated_rows(alpha)
        design = _without_separated(design, separated, alpha.direction)
        weights = ~separated[:, None] * (1.0 if observed.y.weights is None else observed.y.weights)
        observed = Observed(family, replace(observed.y, weights=weights))
        X = fixed_columns(design.model)
        alpha = rough_coefficients(Whole(Regression.of(X, observed, offset)), design.model.basis.rank, psi)

    eta = offset + X @ alpha
    density = observed.density_at(eta, psi)
    weights = np.maximum(density.curvature, SMALLEST_WEIGHT)
    # Starting values may read the outcome's column, which must then be on the scale of the link.
    rows = design.model.held_rows()
    departures = regression.first_eta - eta
    rows = Rows(rows.sparse, np.column_stack([rows.dense[:, :-1], np.clip(departures, -_FAR, _FAR)]))
    model = design.model.with_rows(rows, None, design.model.memberships)
    model = replace(model, known=True, log_weights=0.0)
    working = Likelihood.of_pseudo_data(model, reml, solver, seed, weights, eta - offset + density.score / weights)
    start = Start(working.parameters.start, psi, np.append(np.zeros(model.random_width), alpha))
    return Prepared(replace(design, model=model), Problem(working, observed, offset), start)


def fixed_columns(model: Model) -> Rows:
    """X, in the engine's basis."""
    rows = model.held_rows()
    return Rows(rows.sparse[:, model.random_width :], rows.dense[:, :-1])


def _most_rows_of_a_level(design: Design, term: RandomTerm) -> int:
    levels = np.concatenate([design.model.memberships[number] for number in design.parts_of(term)])
    return int(np.bincount(levels + 1)[1:].max())


def refuse_uninformative(design: Design, observed: Observed, most_rows: Callable[[RandomTerm], int]) -> None:
    """An outcome that never varies, or a term whose variance would only rescale the coefficients.

    `most_rows` gives the number of rows in a term's largest level.
    """
    y = observed.y
    label = design.inputs.formula.outcome.label
    side = observed.family.open_side(y)
    is_ordinal = isinstance(observed.family, Ordinal)
    if (side[0] != 0 and np.all(side == side[0])) or (is_ordinal and not y.values.any()):
        raise Error(f"The outcome '{label}' is at the same end of its range in every row, so nothing can be estimated.")
    if is_ordinal and () not in design.inputs.formula.fixed:
        raise Error("The thresholds of an ordinal model take the place of the intercept. Remove '0 +' or '- 1'.")
    one_trial_each = observed.family.latent_variance is not None and (y.trials is None or y.trials.max() <= 1)
    if not one_trial_each:
        return
    for term in design.model.terms:
        if term.relationship.independent and term.effects == ["Intercept"] and most_rows(term) == 1:
            raise NotIdentified(
                f"The variance of '{term.name}' is not identified: each level has one row, and one binary or ordered "
                "outcome cannot show how much its own chance differs from others'. Remove the term."
            )


def _without_separated(design: Design, separated: np.ndarray, direction: np.ndarray) -> Design:
    """The design in which only the remaining rows decide what is estimable. The separated ones stay, with no weight."""
    model = design.model
    coding = design.coding
    assert design.evaluated is not None
    encoded = coding.encode(design.evaluated)
    direction = raw_direction(model.basis, direction, column_sizes(encoded.fixed))
    names = model.names[direction[model.places] != 0]
    label = design.inputs.formula.outcome.label
    remaining = encoded.fixed[~separated]
    try:
        basis = settle_basis(Whole(remaining), model.sparse_width, len(remaining), None) if len(remaining) else None
    except Error:
        basis = None
    if basis is None:
        raise Error(
            f"The fixed effects {listed(names)} separate '{label}' completely: they predict it without error, so their "
            "estimates are infinite and no rows are left for anything else. Remove the covariate, or merge levels."
        )
    example = design.evaluated.table.row(int(separated.argmax()))
    warn(
        f"The outcome '{label}' is separated: {listed(names, 10)} can predict it without error in "
        f"{plural(int(separated.sum()), 'row')}, such as {example}. Those estimates are infinite and have no Wald "
        "test. The others are those of the remaining rows. To get finite estimates, merge such levels with others or "
        "make the factor random."
    )
    basis = replace(basis, diverging=direction)
    rows = encoded.rows(coding.parts, model.terms, basis)
    model = replace(model, basis=basis, observations=replace(model.observations, rows=rows))  # type: ignore[type-var]
    return replace(design, model=model)


def column_sizes(raw: Rows) -> np.ndarray:
    """(p,) The largest absolute value in each raw fixed column."""
    of_sparse = np.zeros(raw.sparse.shape[1])
    np.maximum.at(of_sparse, raw.sparse.indices, np.abs(raw.sparse.data))
    return np.append(of_sparse, np.abs(raw.dense[:, :-1]).max(0))


def raw_direction(basis: FixedBasis, direction: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A direction of the engine's coefficients, as one of the raw columns', with what is only rounding set to zero.

    `sizes` are the `column_sizes`.
    """
    of_sparse, of_dense = np.split(direction, [len(basis.projection)])
    dense = basis.transform[:-1, :-1] @ of_dense
    sparse = np.zeros(len(sizes) - len(dense))
    sparse[basis.kept[: len(sparse)]] = of_sparse - basis.projection[:, :-1] @ dense
    coefficients = np.append(sparse, dense)
    effects = np.abs(coefficients) * sizes
    return np.where(effects > _NEGLIGIBLE * min(effects.max(), 1), coefficients, 0)


@dataclass(frozen=True)
class Thresholds(Block):
    """The block that takes the intercept's place in an ordinal model. It is zero in every row of data."""

    labels: tuple[str, ...] = ()

    @property
    def width(self) -> int:  # type: ignore[override]
        return len(self.labels)

    def names(self) -> list[str]:
        return list(self.labels)

    def entries(self, values: Values, rows: int) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((rows, 1), np.int64), np.zeros((rows, 1))


def with_family_parameters(design: Design, family: Family, count: int) -> Design:
    """The design whose engine has a further dense column for each of the `count` parameters ψ.

    No coefficient refers to that of a dispersion. The thresholds of an ordinal model refer to theirs.
    """
    model = design.model
    transform = model.basis.transform
    padded = np.column_stack([transform[:, :-1], np.zeros((len(transform), count)), transform[:, -1]])
    design = replace(design, model=replace(model, basis=replace(model.basis, transform=padded)))
    return _with_thresholds(design, count) if isinstance(family, Ordinal) else design


def _with_thresholds(design: Design, count: int) -> Design:
    """Threshold k is cut k less the intercept, so its raw column maps to minus the intercept's and to that cut."""
    model = design.model
    basis = model.basis
    outcome = outcome_examples(design)
    assert outcome.categories is not None
    chosen = outcome.categories[np.unique(outcome.values).astype(int)]
    labels = tuple(f"{lower}|{upper}" for lower, upper in zip(chosen[:-1], chosen[1:], strict=True))
    intercept = model.sparse_width

    def widened(by_raw_column: np.ndarray, place: int) -> np.ndarray:
        """With minus the intercept's entry, once for each threshold."""
        before, own_entry, after = np.split(by_raw_column, [place, place + 1])
        return np.concatenate([before, *[-own_entry] * len(labels), after])

    transform = widened(basis.transform, 0)
    transform[1 : 1 + count, -1 - count : -1] += np.eye(count)
    projection = widened(basis.projection.T, 0).T
    projection[:, 1 : 1 + count] = 0
    nulls = sp.vstack([basis.nulls[:intercept], *[-basis.nulls[intercept]] * len(labels), basis.nulls[intercept + 1 :]])
    basis = replace(
        basis,
        kept=np.insert(basis.kept, intercept, np.ones(count, bool)),
        transform=transform,
        projection=projection,
        nulls=nulls.tocsr(),
        diverging=None if basis.diverging is None else widened(basis.diverging, intercept),
    )
    other_places = model.places[1:] + count * (model.places[1:] > intercept)
    model = replace(
        model,
        names=pd.Index([*labels, *model.names[1:]], dtype=object),
        places=np.append(intercept + np.arange(len(labels)), other_places),
        basis=basis,
        group_columns={name: start + count for name, start in model.group_columns.items()},
    )
    coding = replace(design.coding, blocks=(Thresholds((), (), labels=labels), *design.coding.blocks[1:]))
    return replace(design, model=model, coding=coding)
