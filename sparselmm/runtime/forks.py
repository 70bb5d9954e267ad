"""Many small computations on all cores. They spend their time in Python, where threads would only queue."""

from __future__ import annotations

import contextlib
import mmap
import os
import signal
import sys
import warnings
from collections.abc import Callable

import numpy as np

from .progress import counted
from .threads import alone, thread_count

_LEAST_A_PROCESS = 25  # computations, for a process to be worth forking
_UNDONE = -np.inf  # stands for a result that no process has written yet


def on_all_cores(work: Callable[[int], float], count: int, label: str, fork: bool = True) -> np.ndarray:
    """`work(0)`, ..., `work(count − 1)`, each of which must depend on its number alone.

    On Linux, forked processes write their shares into shared memory. This process does its own share, and then whatever
    is still undone. It never waits for another, so one that dies or hangs costs only time, and an error is raised here.
    """
    processes = min(thread_count(), count // _LEAST_A_PROCESS) if fork and sys.platform == "linux" else 1
    if processes < 2:
        return np.array([work(number) for number in counted(range(count), count, label)])

    results = np.frombuffer(mmap.mmap(-1, 8 * count))
    results[:] = _UNDONE
    children = []
    try:
        with alone():
            results[0] = work(0)  # so that the children inherit whatever this imports or compiles
            for share in range(1, processes):
                children += _forked(work, range(share, count, processes), results)
            our_share = range(0, count, processes)
            for number in counted(our_share, len(our_share), label):
                _fill(work, number, results)
            for number in reversed(range(count)):
                _fill(work, number, results)
    finally:
        for child in children:
            with contextlib.suppress(OSError):  # a host program may have collected it already
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
    return results.copy()


def _fill(work: Callable[[int], float], number: int, results: np.ndarray) -> None:
    if results[number] == _UNDONE:
        results[number] = work(number)


def _forked(work: Callable[[int], float], numbers: range, results: np.ndarray) -> list[int]:
    """The identifier of a new process that works through these numbers; none if the system refuses one."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # that the child may hang on another thread's lock
            child = os.fork()
    except OSError:
        return []
    if child:
        return [child]
    try:
        for number in numbers:
            _fill(work, number, results)
    finally:
        os._exit(0)
