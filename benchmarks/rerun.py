"""Times a routine evaluation by the command, from CSV files to CSV files, with a base and every reliability.

The full job estimates the variances. The rerun takes them, with their covariance, from the full job's saved fit.
"""

from __future__ import annotations

import subprocess
import sys
from pathlib import Path

import pandas as pd

from .tables import Tables, tables
from .timing import Job, hand_back, timed

_WARM_UP_ANIMALS = 100_000  # enough to reach the kernels that the largest pedigree needs


def write_files(folder: Path, data: Tables) -> None:
    """The base is the fifth of the ten generations."""
    assert data.pedigree is not None
    animals = len(data.pedigree)
    base = data.pedigree["id"][4 * animals // 10 : 5 * animals // 10]
    data.records.drop(columns="true_value").to_csv(folder / "records.csv", index=False)
    data.pedigree.to_csv(folder / "pedigree.csv", index=False)
    base.to_csv(folder / "base.txt", index=False, header=False)


def run(job: Job, out: str, *flags: str) -> float:
    """The seconds of one whole process. It fails if the fit does not converge."""
    folder = job.folder
    command = [sys.executable, "-m", "sparselmm", "fit", str(folder / "records.csv"), job.case.formula]
    command += ["--pedigree", f"A={folder / 'pedigree.csv'}", "--base", str(folder / "base.txt")]
    command += ["--out", str(folder / out), *flags]
    seconds, _ = timed(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL))
    return seconds


def reliabilities(folder: Path) -> pd.Series:
    return pd.read_csv(folder / "ranef.csv", usecols=["reliability"])["reliability"]


def measure(job: Job) -> dict[str, float]:
    write_files(job.folder, tables(job.case, min(job.scale, _WARM_UP_ANIMALS / job.case.size)))
    run(job, "full")

    write_files(job.folder, tables(job.case, job.scale))
    full_seconds = run(job, "full")
    rerun_seconds = run(job, "rerun", "--variances", str(job.folder / "full"))
    differences = reliabilities(job.folder / "rerun") - reliabilities(job.folder / "full")
    return {
        "seconds": rerun_seconds,
        "full_seconds": full_seconds,
        "reliability_difference": float(differences.abs().max(skipna=False)),
    }


if __name__ == "__main__":
    hand_back(measure(Job.given()))
