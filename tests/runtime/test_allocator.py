"""A process that was started as Dask starts its workers reuses the memory of its arrays, but only during our tasks."""

import os
import platform
import subprocess
import sys

import pytest

from sparselmm.runtime import allocator

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the settings are glibc's")

PROGRAM = """
import resource, runpy, sys, threading
import numpy as np

def page_faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(20):
        np.ones(100_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

reusing_memory = runpy.run_path(sys.argv[1])["reusing_memory"]
reusing_memory.__wrapped__.__globals__["_IDLE_SECONDS"] = 0
with reusing_memory():
    inside = page_faults()
for thread in set(threading.enumerate()) - {threading.current_thread()}:
    thread.join()
print(inside, page_faults())
"""


def test_fixed_thresholds_are_raised_and_put_back():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    command = [sys.executable, "-c", PROGRAM, allocator.__file__]
    inside, afterwards = map(int, subprocess.check_output(command, env=environment).split())
    assert 5 * inside < afterwards


def test_a_variable_that_was_set_after_the_start_is_ignored(monkeypatch):
    at_start = allocator._fixed_settings.__wrapped__()
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "12345")
    assert allocator._fixed_settings.__wrapped__() == at_start
