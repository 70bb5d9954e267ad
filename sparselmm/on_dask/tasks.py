"""Delayed calls and lazy tables, on this machine's threads or on a cluster. Dask is imported only when it is used."""

from __future__ import annotations

import functools
import operator
import sys
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd

from ..errors import Error, require
from ..runtime import settings
from ..runtime.allocator import reusing_memory
from ..runtime.threads import alone, quiet_blas

_ADDED_AT_A_TIME = 8  # results that one task adds up


def current_client() -> Any:
    """The `distributed.Client` in use; None if the work runs on this machine's threads."""
    try:
        return sys.modules["distributed"].get_client()
    except (KeyError, ValueError):
        return None


def batch_size() -> int:
    """Enough partitions to keep every thread busy, and few enough that their results fit in this process."""
    client = current_client()
    if client is None:
        return 2 * settings.current().threads
    return 2 * max(sum(client.nthreads().values()), 1)


def clients_holding(frame: Any) -> list[Any]:
    """The clients on whose workers a Dask table, or anything that it is made from, has been persisted."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return []
    clients = {future.client for future in distributed.futures_of(frame)}
    return list(clients - {None})


def refuse_closed(clients: Iterable[Any]) -> None:
    if any(client.status in ("closing", "closed") for client in clients):
        raise Error(
            "This reads the Dask table, which was persisted on a client that has since closed, so its rows are gone. "
            "Ask while the client is open, or write the table to Parquet and fit that."
        )


@contextmanager
def on_one_thread() -> Iterator[None]:
    """For the body of a task. Dask runs many at once, so none starts threads of its own."""
    with quiet_blas(), alone(), reusing_memory():
        yield


@contextmanager
def _large_graphs() -> Iterator[None]:
    # The levels travel in the graph on purpose: scattered data would be lost with the worker that holds it.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def shipped(value: Any) -> Any:
    """An argument that many tasks share, and that Dask neither searches nor hashes."""
    import dask

    return dask.delayed(value, traverse=False)


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    """The call, delayed."""
    import dask

    return dask.delayed(function)(*arguments)


def computed(tasks: Iterable[Any]) -> list[Any]:
    import dask

    with _large_graphs():
        return list(dask.compute(*tasks))


def total(tasks: Sequence[Any]) -> Any:
    """The sum of delayed results, of which any may be None. The workers add them as a tree, in a fixed order."""
    while len(tasks) > 1:
        starts = range(0, len(tasks), _ADDED_AT_A_TIME)
        tasks = [task(_added, *tasks[start : start + _ADDED_AT_A_TIME]) for start in starts]
    return computed(tasks)[0]


def _added(*results: Any) -> Any:
    present = [result for result in results if result is not None]
    return functools.reduce(operator.add, present) if present else None


class Persisted:
    """Delayed results that are computed once and stay on the workers. Calling it gives them.

    Dask repeats the work of a worker that dies. If the whole cluster is closed, they are computed again on the next.
    """

    def __init__(self, make_tasks: Callable[[], Sequence[Any]]) -> None:
        self._make_tasks = make_tasks
        self._results: list[Any] | None = None
        self._client_id = ""

    def __call__(self) -> list[Any]:
        import dask

        client = current_client()
        client_id = "" if client is None else client.id
        if self._results is None or client_id != self._client_id:
            with _large_graphs():
                self._results = list(dask.persist(*self._make_tasks()))
            self._client_id = client_id
        return self._results


def dask_dataframe() -> Any:
    return require("dask.dataframe", "dask", "A lazy table")


def as_lazy(table: pd.DataFrame | pd.Series) -> Any:
    return dask_dataframe().from_pandas(table, npartitions=1, sort=False)


def without_rows(frame: Any) -> pd.DataFrame:
    """A pandas table with the columns and the index of a Dask table."""
    return dask_dataframe().utils.make_meta(frame)


def map_frames(frame: Any, function: Callable[[Any], Any], empty: Any) -> Any:
    """A lazy Dask table of `function(partition)`, which keeps each partition's index and has the columns of `empty`."""
    return frame.map_partitions(_Mapper(function), meta=empty, enforce_metadata=False)


class _Mapper:
    """A function with a token of its own, so that Dask does not hash the whole fit that it holds."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function
        self.token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token

    def __call__(self, partition: Any) -> Any:
        with on_one_thread():
            return self.function(partition)
