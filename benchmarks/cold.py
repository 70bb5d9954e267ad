"""Times whole processes, from their start to a printed summary, with and without compiled kernels."""

from __future__ import annotations

import os
import subprocess
import sys
from dataclasses import replace
from typing import Any

from .cases import CASES
from .processes import command
from .tables import tables
from .timing import Job, hand_back, repeated, timed

SCRIPT = "import sys, pandas, sparselmm; print(sparselmm.lmm(sys.argv[1], pandas.read_csv(sys.argv[2])).summary())"

PEER_SCRIPT = (
    "import sys, pandas; from statsmodels.formula.api import mixedlm; table = pandas.read_csv(sys.argv[1]); "
    "print(mixedlm('Reaction ~ Days', table, groups='Subject', re_formula='~Days').fit().summary())"
)


def new_process(job: Job, name: str) -> float:
    """Each model has a cache of its own, empty at first."""
    case, table = CASES[name], job.folder / f"{name}.csv"
    if not table.exists():
        tables(case, job.scale).records.to_csv(table, index=False)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(job.folder / f"kernels-{name}")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    arguments = [sys.executable, "-c", SCRIPT, case.formula, str(table)]
    return timed(lambda: subprocess.run(arguments, env=environment, check=True, stdout=subprocess.DEVNULL))[0]


def with_statsmodels(job: Job) -> float | None:
    """The same for sleepstudy, whose table must have been written. None if the peers are not installed."""
    python = command(replace(job, program="statsmodels"))[0]
    if not os.path.exists(python):
        return None
    arguments = [python, "-c", PEER_SCRIPT, str(job.folder / "sleepstudy.csv")]

    def once() -> float:
        return timed(lambda: subprocess.run(arguments, check=True, stdout=subprocess.DEVNULL))[0]

    return min(repeated(once))


def measure(job: Job) -> dict[str, Any]:
    return {
        "first_seconds": new_process(job, "sleepstudy"),
        "statsmodels_seconds": with_statsmodels(job),
        "seconds": min(repeated(lambda: new_process(job, "sleepstudy"))),
        # A model of this size compiles a few short kernels.
        "first_crossed_seconds": new_process(job, "insteval"),
    }


if __name__ == "__main__":
    hand_back(measure(Job.given()))
