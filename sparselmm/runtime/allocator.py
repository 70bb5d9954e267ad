"""Lets NumPy's temporary arrays reuse memory, where the C library would take fresh pages from the system for each.

glibc maps a block above one threshold afresh, and returns free memory above another. Both rise by themselves as large
blocks are freed. Setting `MALLOC_TRIM_THRESHOLD_` stops that, and Dask sets it for its workers. Every array of more
than 128 kB is then paged in anew, which can take longer than the arithmetic on it.
"""

from __future__ import annotations

import ctypes
import functools
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

_LARGEST_REUSED = 30 * 2**20  # bytes; glibc allows up to 32 MiB
_USUAL_SETTING = 2**17  # glibc's default for each of the `_Settings`
_IDLE_SECONDS = 2.0  # longer than the pause between two passes over a table


class _Settings(NamedTuple):
    """glibc's two thresholds, and the free memory that it keeps when it returns some. All are in bytes."""

    trim_threshold: int
    top_pad: int
    mmap_threshold: int

    def apply(self) -> None:
        glibc = _glibc()
        assert glibc is not None
        for number, value in zip((-1, -2, -3), self, strict=True):  # their numbers in malloc.h
            glibc.mallopt(number, value)


_REUSING = _Settings(trim_threshold=2**27, top_pad=2**26, mmap_threshold=_LARGEST_REUSED)
_lock = threading.Lock()
_callers = 0
_restoring: threading.Timer | None = None


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    if sys.platform != "linux":
        return None
    library = ctypes.CDLL(None)
    return library if hasattr(library, "gnu_get_libc_version") else None


@functools.cache
def _fixed_settings() -> _Settings | None:
    """Those that the process was started with; None if it left them to glibc, or has another C library.

    `os.environ` cannot tell: Dask also sets the variable there in the process that starts the workers.
    """
    try:
        environment = Path("/proc/self/environ").read_bytes()
    except OSError:
        return None
    given = dict(re.findall(rb"(?:^|\0)MALLOC_(\w+)_=(\d{1,9})(?=\0)", environment))
    if b"TRIM_THRESHOLD" not in given or _glibc() is None:
        return None
    return _Settings(*(int(given.get(name.upper().encode(), _USUAL_SETTING)) for name in _Settings._fields))


def _restore(settings: _Settings) -> None:
    with _lock:
        if not _callers:
            settings.apply()
            return_free_memory()


def return_free_memory() -> None:
    """Give the system what is free between the blocks in use, as after many small ones have been joined."""
    glibc = _glibc()
    if glibc is not None:
        glibc.malloc_trim(0)


def let_thresholds_rise() -> None:
    """Free one large block. It is never touched, so it takes no memory."""
    np.empty(_LARGEST_REUSED, np.uint8)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Raise thresholds that the environment has fixed. Soon after the last caller has left, they are put back."""
    global _callers, _restoring
    fixed = _fixed_settings()
    if fixed is None:
        yield
        return
    with _lock:
        _callers += 1
        _REUSING.apply()
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if _restoring is not None:
                _restoring.cancel()
            _restoring = threading.Timer(_IDLE_SECONDS, _restore, [fixed])
            _restoring.daemon = True
            _restoring.start()
