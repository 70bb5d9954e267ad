"""p-values and critical values for a family of comparisons."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy import special

from ..intervals import NORMAL_DF, t_quantile, t_tail

Adjustment = Literal["tukey", "dunnett", "holm", "bonferroni"]
Alternative = Literal["two-sided", "less", "greater"]


def _dunnett_tail(correlation: np.ndarray, sides: int) -> Callable[[float, float], float]:
    """A function of a bound c and the df that gives P(the largest t exceeds c), to about 1e-5.

    The k statistics are t = ρAs, where AA′ is their `correlation`, (k, k), the direction s is uniform on the sphere,
    and ρ²/k has an F distribution on k and df. Let m be the largest entry of As; with two `sides`, the largest in
    absolute value. The tail is the mean over s of P(ρm > c). So only s is sampled, by seeded quasi-Monte Carlo.
    """
    from scipy.stats import qmc

    count = len(correlation)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    A = eigenvectors * np.sqrt(eigenvalues.clip(0))
    log2_points = 17 if count <= 30 else 14
    points = qmc.Sobol(count, seed=1).random_base2(log2_points)
    normal = special.ndtri(points.clip(1e-15, 1 - 1e-15))
    directions = normal / np.linalg.norm(normal, axis=1, keepdims=True)
    As = directions @ A.T
    # For one side, each direction also serves with its sign changed.
    largest = np.abs(As).max(1) if sides == 2 else np.append(As.max(1), -As.min(1))
    largest = np.sort(largest).reshape(4096, -1).mean(1)  # neighbours are averaged, to make each tail cheap

    def tail(bound: float, df: float) -> float:
        # Only where m has the sign of the bound does ρm ever cross it. It does so if ρ²/k > (c / m)² / k.
        crossing = largest[largest * bound > 0] if bound else largest[largest < 0]
        tails = special.fdtrc(count, min(df, 1e7), (bound / crossing) ** 2 / count)
        beyond = float(tails.sum()) / len(largest)
        return beyond if bound > 0 else 1 - beyond

    return tail


def multiplied(p: np.ndarray, adjust: Adjustment | None) -> np.ndarray:
    """One family's p-values after Bonferroni's or Holm's adjustment, which need no joint distribution.

    Bonferroni's multiplies each of k by k. Holm's multiplies the smallest by k, the next by k − 1, and so on, and then
    keeps them in their order.
    """
    if adjust is None:
        return np.minimum(p, 1)
    if adjust != "holm":
        return np.minimum(p * len(p), 1)
    order = np.argsort(p)
    stepped = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]


def adjusted(
    t: np.ndarray,
    df: np.ndarray,
    sides: int,
    level: float,
    adjust: Adjustment | None,
    mean_count: int,
    correlation: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The p-values of one family of k comparisons, and the multiples of their standard errors that give the limits.

    Tukey's p is P(Q > √2 t), where Q is the studentised range of the means. Dunnett's is P(the largest of the k
    statistics exceeds t). Each comparison uses its own df.

    Args:
        t: (k,) signed so that a large one favours the alternative; for two sides, the absolute values.
        df: (k,) their degrees of freedom.
        sides: 1 or 2.
        level: The confidence level of the limits.
        adjust: The adjustment, if any.
        mean_count: The number of means that are compared, for Tukey's test.
        correlation: (k, k) that of the t statistics, which is given only for Dunnett's test.
    """
    count = len(t)
    unadjusted_p = np.minimum(sides * t_tail(df, t), 1)
    unadjusted_critical = t_quantile(df, 1 - (1 - level) / sides)
    if adjust is None or count <= 1:
        return unadjusted_p, unadjusted_critical
    bonferroni_critical = t_quantile(df, 1 - (1 - level) / (sides * count))
    if adjust in ("bonferroni", "holm"):  # Holm's has no intervals of its own
        return multiplied(unadjusted_p, adjust), bonferroni_critical
    from scipy import optimize, stats

    def tukey_tail(bound: float, df: float) -> float:
        return float(stats.studentized_range.sf(np.sqrt(2) * bound, mean_count, df))

    tail = tukey_tail if correlation is None else _dunnett_tail(correlation, sides)

    @functools.cache
    def log_excess(bound: float, df: float) -> float:
        """Zero at the critical value."""
        return np.log(tail(bound, df) / (1 - level))

    df = np.clip(df, 1, NORMAL_DF)
    p = np.array([tail(t[k], df[k]) for k in range(count)])
    # Far in the tail these two bounds are sharper than the integral.
    p = np.clip(p, unadjusted_p, np.minimum(count * unadjusted_p, 1))

    # The critical value lies between the unadjusted one and Bonferroni's. It is found once for each distinct df.
    # The bracket is a little wider, since the tail is only approximate.
    _, first_rows, distinct = np.unique(df.round(6), return_index=True, return_inverse=True)
    critical = []
    for k in first_rows:
        low = unadjusted_critical[k] - 0.02
        high = bonferroni_critical[k] + 0.05
        if log_excess(high, df[k]) > 0:
            # Tukey's range allows for every pair. Where few of them are estimable, Bonferroni's bound is sharper.
            critical.append(bonferroni_critical[k])
        else:
            root = optimize.brentq(log_excess, low, high, args=(df[k],), xtol=1e-7)
            critical.append(min(root, bonferroni_critical[k]))
    return p, np.array(critical)[distinct]
