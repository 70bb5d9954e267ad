"""Moves areas' estimates so that they add up to published figures, and counts the move in their errors."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ..errors import Error, listed
from .scales import SCALES
from .sums import AreaSums
from .targets import Areas


def benchmark_shifts(areas: Areas, estimates: np.ndarray, sums: AreaSums, targets: np.ndarray) -> np.ndarray:
    """What to add to each estimate so that the `sums` meet their `targets`: (areas,).

    Within a sum with the weights w and the target t, an estimate m moves by |m| (t − Σ wm) / Σ w|m|. For positive
    estimates that is the ratio adjustment. An area that is known exactly, or has no weight, counts as |m| = 0.
    No area may be in two sums.
    """
    if not np.isfinite(targets).all():
        raise Error("benchmark= must be a finite number, or a mapping from each group of by= to one.")
    counted = sums.weights.getnnz(0) > 0
    lost = counted & np.isnan(estimates)
    if lost.any():
        raise Error(
            f"The area {listed(areas.labels[lost])} has no estimate, so the benchmark cannot be shared out. Give it a "
            "weight of zero, and a benchmark that leaves it out."
        )
    magnitudes = np.where(counted & (areas.share > 0), np.abs(estimates), 0)
    room = sums.weights @ magnitudes
    if not room.all():
        raise Error(f"No estimate of {listed(sums.index[room == 0])} can move to meet its benchmark: all are exact.")
    shortfalls = targets - sums.weights @ estimates
    membership = (sums.weights > 0).T  # (areas, sums)
    shifts = magnitudes * (membership @ (shortfalls / room))
    if not areas.transform:
        return shifts
    moved = estimates + shifts
    outside = (moved < 0) | (moved > SCALES[areas.transform].upper)
    if outside.any():
        raise Error(
            f"The benchmark would move the area {listed(areas.labels[outside])} out of the range of "
            f"transform='{areas.transform}'. Check its units; if it is a total, give total=True."
        )
    return shifts


def shifted(table: pd.DataFrame, shifts: np.ndarray, level: float) -> pd.DataFrame:
    """The table after benchmarking. Each MSE gains the square of its shift (You, Rao and Dick, 2004).

    Each limit stays as many standard errors from its estimate as it was. Where there was no error, it is the normal's.
    """
    table = table.copy()
    former_estimate = table["estimate"].to_numpy()
    table["estimate"] = table["estimate"] + shifts
    if "mse" not in table:
        return table
    former_se = table["se"].to_numpy()
    table["mse"] = table["mse"] + shifts**2
    table["se"] = np.sqrt(table["mse"])
    normal_quantile = special.ndtri((1 + level) / 2)
    for limit, side in (("lower", -1), ("upper", 1)):
        multiple = np.full(len(table), side * normal_quantile)
        np.divide(table[limit].to_numpy() - former_estimate, former_se, out=multiple, where=former_se > 0)
        table[limit] = table["estimate"] + multiple * table["se"]
    return table
