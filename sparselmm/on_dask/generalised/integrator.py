"""The shards as this process sees them, and the quadrature on them. Results are joined in the shards' order."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn, TypeVar

import numpy as np

from ...approximations.approximation import Record, SimplerFamily, Solved
from ...approximations.problem import Problem
from ...approximations.quadrature.groups import CROSSED, Grouping, Nesting, NotNested
from ...approximations.quadrature.points import EffectPoints, WithPoints, joined_points, points_along_axis
from ...approximations.quadrature.search import QuadratureSearch
from ...approximations.quadrature.sums import Place, Roots, Sums, joined_sums
from ...approximations.quadrature.surface import Integrator, Surface
from ...design.model import RandomTerm
from ...design.observations import refuse_on_workers
from ...design.partitions import Partitions
from ...errors import holding_warnings
from ...families.family import Response
from ...labels.identifiers import locate
from ...runtime.limits import claim
from ..partitions import Distributed, Steps, refuse_changed
from ..registry.shards import Addresses, Shards, sent_to_shards
from ..tasks import Persisted, batch_size, computed, on_one_thread, shipped, task
from .shard import Contents, Shard, ShardPlan

T = TypeVar("T")


@dataclass(frozen=True)
class HeldShards(Partitions):
    """The shards that have rows. They are made once, and stay on the workers for as long as the fit lives.

    Attributes:
        persisted: Gives all the shards; None in a copy that was sent to another process.
        numbers: Of those that have rows.
    """

    persisted: Persisted | None
    numbers: Sequence[int]
    maps: Steps = Steps()

    def __reduce__(self) -> tuple[type, tuple]:
        """A worker that predicts has no use for the rows."""
        return HeldShards, (None, self.numbers)

    def map(self, function: Callable[..., Any], *arguments: Any) -> HeldShards:
        return replace(self, maps=self.maps.then(function, *arguments))

    def each(self, function: Callable[..., T], *arguments: Any) -> Iterator[T]:
        steps = shipped(self.maps.then(function, *arguments))  # the arguments travel once, however many the shards
        yield from self._computed([steps] * len(self.numbers))

    def each_with(self, function: Callable[..., T], arguments: Sequence[tuple]) -> list[T]:
        """One pass, with arguments for each shard."""
        return self._computed([shipped(self.maps.then(function, *of_shard)) for of_shard in arguments])

    def _computed(self, steps: Sequence[Any]) -> list[Any]:
        """The result of each shard's shipped `Steps`."""
        if self.persisted is None:
            refuse_on_workers()
        shards = self.persisted()
        pairs = zip(self.numbers, steps, strict=True)
        return computed([task(_run, shards[number], of_shard) for number, of_shard in pairs])

    def in_batches(self, function: Callable[..., T], *arguments: Any) -> Iterator[T]:
        """As `each`, for results that are too large to hold all at once."""
        size = batch_size()
        for start in range(0, len(self.numbers), size):
            yield from replace(self, numbers=self.numbers[start : start + size]).each(function, *arguments)


def _run(value: Any, steps: Steps) -> Any:
    with on_one_thread(), holding_warnings():  # whatever a shard could warn of, the whole table has
        return steps(value)


def _shard_tasks(source: Distributed, addresses: Addresses, plan: ShardPlan) -> list[Any]:
    frames = sent_to_shards(source, addresses) if addresses.shuffled else Shards(source, addresses).frames()
    steps = shipped(source.typing.then(Shard.of, plan))
    return [task(_run, frame, steps) for frame in frames]


def _contents(shard: Shard | None) -> Contents | None:
    return None if shard is None else shard.contents


def held_shards(source: Distributed, addresses: Addresses, plan: ShardPlan) -> tuple[HeldShards, list[Contents]]:
    """Move the rows to their shards. Raises `NotNested`."""
    persisted = Persisted(functools.partial(_shard_tasks, source, addresses, plan))
    every = list(HeldShards(persisted, range(addresses.count)).each(_contents))
    numbers = [number for number, contents in enumerate(every) if contents is not None]
    contents = [contents for contents in every if contents is not None]
    if sum(part.rows for part in contents) != plan.whole.model.nobs:
        refuse_changed("some partition")
    return HeldShards(persisted, numbers), contents


def columns_in_whole(contents: Contents, terms: Sequence[RandomTerm]) -> np.ndarray:
    """Where each of a shard's random effects stands among those of the whole table."""
    columns = []
    for levels, term in zip(contents.levels, terms, strict=True):
        places = locate(levels, term.levels)
        if places.min() < 0:
            refuse_changed("some partition")
        columns.append((term.start + term.width * places[:, None] + np.arange(term.width)).ravel())
    return np.concatenate(columns)


def whole_nesting(contents: Sequence[Contents], terms: Sequence[RandomTerm]) -> Nesting:
    """The groups of one shard after those of another. Raises `NotNested` if a level has rows in two shards."""
    places = [columns_in_whole(part, terms) for part in contents]
    if np.bincount(np.concatenate(places)).max() > 1:
        raise NotNested(CROSSED)

    def grouping(of_shards: Sequence[Grouping]) -> Grouping:
        columns = [in_whole[part.columns] for in_whole, part in zip(places, of_shards, strict=True)]
        return Grouping(of_shards[0].terms, np.vstack(columns))

    nestings = [part.nesting for part in contents]
    first_outer = np.cumsum([0, *(nesting.outer.count for nesting in nestings[:-1])])
    parent = np.concatenate([nesting.parent + first for nesting, first in zip(nestings, first_outer, strict=True)])
    inner = grouping([nesting.inner for nesting in nestings])
    outer = grouping([nesting.outer for nesting in nestings])
    return Nesting(inner, outer, parent)


@dataclass(frozen=True)
class QuadratureOnWorkers(QuadratureSearch, WithPoints):
    """Each evaluation is one pass over the shards.

    Attributes:
        information: As in `Integrator`.
        outcomes: A sample, which tells the size of a typical count.
    """

    shards: HeldShards
    contents: Sequence[Contents]
    nesting: Nesting
    information: np.ndarray
    outcomes: Response

    def integrator(self, problem: Problem) -> Integrator:
        return _OnWorkers(problem, self)

    def effect_points(self, solved: Solved, wanted: np.ndarray) -> list[EffectPoints]:
        """Those of all the groups come from one pass, and are kept."""
        surface = solved.state.surface
        return [surface.integrator.effect_points(surface)]

    def record(self, problem: Problem, solved: Solved) -> NoReturn:
        """A record has a value for each row. `saving/saved_groups.py` saves such a fit in another way."""
        refuse_on_workers()

    def resumed(self, problem: Problem, theta: np.ndarray, psi: np.ndarray, record: Record) -> NoReturn:
        refuse_on_workers()


class _OnWorkers(Integrator):
    def __init__(self, problem: Problem, quadrature: QuadratureOnWorkers) -> None:
        constant = sum(part.constant for part in quadrature.contents)
        super().__init__(problem, quadrature.nesting, constant, quadrature.information)
        self.quadrature = quadrature
        self._kept_points: tuple[Place, EffectPoints] | None = None

    def _pass(self, function: Callable[..., T], place: Place, *arguments: Any) -> list[T]:
        """Each shard is given the family, the place with its own groups' modes, and the other arguments."""
        nestings = [part.nesting for part in self.quadrature.contents]
        b_modes = np.split(place.b, np.cumsum([nesting.inner.count for nesting in nestings[:-1]], dtype=int))
        a_modes = np.split(place.a, np.cumsum([nesting.outer.count for nesting in nestings[:-1]], dtype=int))
        family = self.problem.observed.family
        places = [replace(place, b=b, a=a) for b, a in zip(b_modes, a_modes, strict=True)]
        return self.quadrature.shards.each_with(function, [(family, of_shard, *arguments) for of_shard in places])

    def sums(self, place: Place, roots: Roots, points: int, tolerance: float) -> Sums:
        return joined_sums(self._pass(Shard.sums, place, roots, points, tolerance))

    def effect_points(self, surface: Surface) -> EffectPoints:
        if self._kept_points is None or self._kept_points[0] is not surface.place:
            inner = self.nesting.inner
            nodes = self.nodes(points_along_axis(self.nesting, surface.points))
            claim(16.0 * inner.count * nodes * (inner.width + 1), "The distribution of every group's effects")
            parts = self._pass(Shard.effect_points, surface.place, surface.roots, surface.points)
            self._kept_points = (surface.place, joined_points(parts))
        return self._kept_points[1]

    def largest_move(self, alpha_step: np.ndarray, at_least: float) -> float:
        """A bound from the columns' sizes usually saves the pass."""
        sizes = np.max([part.sizes for part in self.quadrature.contents], axis=0)
        of_sparse, of_dense = np.split(np.abs(alpha_step), [len(alpha_step) - len(sizes) + 1])
        if sizes @ np.append(of_sparse.max(initial=0), of_dense) <= at_least:
            return at_least
        return max(at_least, *self.quadrature.shards.each(Shard.largest_move, alpha_step))

    def raise_at_limit(self, psi: np.ndarray) -> None:
        simpler = self.problem.observed.family.limit(self.quadrature.outcomes, psi)
        if simpler is not None:
            raise SimplerFamily(simpler)

    def row_scores(self, sums: Sums) -> None:
        return None


def regressions(shards: HeldShards) -> Partitions:
    """Each shard's rows of the model with no random effects."""
    return shards.map(operator.attrgetter("regression"))
