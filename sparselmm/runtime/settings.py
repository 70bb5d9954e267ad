"""How the work is done: the number of threads and the factorising back end. Neither changes an answer."""

from __future__ import annotations

import functools
import importlib
import os
from dataclasses import dataclass

from ..errors import Error, choice

BACKENDS = ("auto", "cholmod", "numba")
_LIMIT_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Settings:
    """What `configure` has set, or else the environment variables, or else the defaults."""

    threads: int
    backend: str


_chosen: dict[str, int | str] = {}


def chosen_threads() -> int | None:
    """The number of threads that the user gave this package, if any."""
    if "threads" in _chosen:
        return int(_chosen["threads"])
    text = os.environ.get("SPARSELMM_THREADS", "").strip()
    if not text:
        return None
    if not text.isdecimal() or int(text) < 1:
        raise Error(f"SPARSELMM_THREADS is {text!r}. Give a whole number of 1 or more.")
    return int(text)


def _default_threads() -> int:
    """Every core, within the limits that the environment sets for numerical libraries."""
    knows_affinity = hasattr(os, "sched_getaffinity")
    threads = len(os.sched_getaffinity(0)) if knows_affinity else (os.cpu_count() or 1)
    for name in _LIMIT_VARIABLES:
        limit = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP takes a list, outermost level first.
        if limit.isdecimal() and int(limit) > 0:
            threads = min(threads, int(limit))
    return threads


def backend() -> str:
    """The back end in force."""
    name = _chosen.get("backend") or os.environ.get("SPARSELMM_BACKEND") or "auto"
    return choice("The back end", name, BACKENDS)


def current() -> Settings:
    """The settings in force."""
    return Settings(chosen_threads() or _default_threads(), backend())


def choose(threads: int | None, backend: str | None) -> None:
    """Remember the settings that are not None."""
    if threads is not None:
        _chosen["threads"] = int(threads)
    if backend is not None:
        _chosen["backend"] = backend


@functools.cache
def has_cholmod() -> bool:
    """Whether scikit-sparse is installed and finds its libraries."""
    try:
        importlib.import_module("sksparse.cholmod")
    except ImportError:
        return False
    return True
