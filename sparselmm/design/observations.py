"""What a model holds of its data: rows of [Z X y], or only their cross-products. `model.py` defines N and R₀."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ..errors import Error
from .partitions import Partitions
from .rows import Gram, Rows

Weighting = Callable[[Rows], Rows]  # multiplies rows by R₀⁻¹
ClusterSum = Callable[[Any], tuple]  # of a model whose rows are whole clusters


def _refuse(purpose: str) -> NoReturn:
    raise Error(
        f"{purpose} needs the rows in one place, and this fit of a Dask table holds only their cross-products. "
        "If the rows fit in memory, fit data.compute() for that."
    )


class Observations:
    """The data of a model. This base class holds none, and serves while a model is built or travels to a worker."""

    # A subclass overrides those that it holds.
    rows: Rows | None = None
    gram: Gram | None = None
    weights: np.ndarray | None = None
    memberships: tuple[np.ndarray, ...] = ()
    variables: Partitions | None = None  # of the fitted rows, where they must be read again from a Dask table

    def held_rows(self, purpose: str = "This") -> Rows:
        """The rows of [Z X y], or an error that says that `purpose` needs them."""
        _refuse(purpose)

    def cross_products(self, weighted: Weighting) -> Gram:
        """[Z X y]′ R₀⁻¹ [Z X y]."""
        rows = self.held_rows()
        return Gram.of(rows, weighted(rows))

    def over_clusters(self, model: Any, function: ClusterSum, purpose: str) -> tuple:
        """The sum of `function` over sets of whole clusters, which together are all the rows."""
        self.held_rows(purpose)
        return function(model)


@dataclass(frozen=True)
class HeldRows(Observations):
    """The rows of a table in memory, or of the matrices that a user gave.

    Attributes:
        weights: (N,) Precision weights, if any.
        memberships: For each bracket of the formula, (N,) each row's level; -1 for an unknown parent.
    """

    rows: Rows
    weights: np.ndarray | None = None
    memberships: tuple[np.ndarray, ...] = ()

    def held_rows(self, purpose: str = "This") -> Rows:
        return self.rows


@dataclass(frozen=True)
class CrossProducts(Observations):
    """The sums over the partitions of a Dask table.

    Attributes:
        variables: None for a fit that was saved, or sent to a worker.
    """

    gram: Gram
    variables: Partitions | None = None

    def cross_products(self, weighted: Weighting) -> Gram:
        return self.gram


def refuse_on_workers(purpose: str = "This") -> NoReturn:
    raise Error(
        f"{purpose} needs the rows in one place, and this fit of a Dask table keeps them on the workers. If they fit "
        "in memory, fit data.compute() for that."
    )


class OnWorkers(Observations, ABC):
    """Rows that stay in other processes, each of which holds whole subjects. This process has neither rows nor sums."""

    def held_rows(self, purpose: str = "This") -> NoReturn:
        refuse_on_workers(purpose)

    @abstractmethod
    def pilot_model(self) -> Any:
        """The `Model` of a pilot sample of subjects, whose rows are in this process. It gives the starting values."""

    @abstractmethod
    def residual_form(self, parameters: Any) -> Any:
        """The engine's `ResidualForm` for its `Parameters`, with every sum over subjects taken by the workers."""
