"""Is the heritability of a binary trait unbiased? Fits an animal model to many simulated populations.

    python -m examples.calibration_of_heritability [--animals 20000] [--replicates 40]

The populations are those of the `threshold` benchmark, so run it from the root of a clone.
"""

from __future__ import annotations

import argparse
import time

import pandas as pd

import sparselmm as slm
from benchmarks import workloads

TRUE_HERITABILITY = 0.3  # on the liability scale


def heritability(animals: int, seed: int) -> pd.Series:
    """One population's estimate, with its standard error and its limits."""
    records, pedigree = workloads.threshold(animals, seed)
    fit = slm.glmm(
        "y ~ sex + age + (1 | herd) + (1 | gr(id, cov=A))",
        records,
        family="binomial",
        link="probit",
        covariances={"A": slm.Pedigree(pedigree)},
        method="REML",
    )
    return fit.heritability("id").iloc[0]


def study(animals: int, replicates: int) -> pd.Series:
    results = pd.DataFrame([heritability(animals, seed) for seed in range(1, replicates + 1)])
    estimates = results["estimate"]
    covered = (results["lower"] <= TRUE_HERITABILITY) & (results["upper"] >= TRUE_HERITABILITY)
    figures = {
        "mean heritability": estimates.mean(),
        "its Monte Carlo error": estimates.sem(),
        "SD of the estimates": estimates.std(),
        "mean standard error": results["se"].mean(),
        "share of limits that cover": covered.mean(),
    }
    return pd.Series(figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--animals", type=int, default=20_000)
    parser.add_argument("--replicates", type=int, default=40)
    arguments = parser.parse_args()
    print(study(arguments.animals, arguments.replicates).round(4).to_string())
    print(f"The true heritability is {TRUE_HERITABILITY}. ({time.process_time():.0f} s of processor time)")


if __name__ == "__main__":
    main()
