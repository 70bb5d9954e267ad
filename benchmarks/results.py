"""The stored figures, by case and program, and how they are worded."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

from .cases import CASES, US


class Results:
    """A figure that was not measured is NaN, and so is anything computed from it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.cases: dict[str, dict[str, dict[str, Any]]] = json.loads(path.read_text()) if path.exists() else {}

    def record(self, case: str, program: str, found: dict[str, Any]) -> None:
        """Merged with the file as it is now, so that a run can be made in pieces or interrupted."""
        self.cases = Results(self.path).cases
        self.cases.setdefault(case, {})[program] = found
        self.path.parent.mkdir(parents=True, exist_ok=True)
        partial = self.path.with_suffix(".partial")
        partial.write_text(json.dumps(self.cases, indent=1, sort_keys=True) + "\n")
        partial.replace(self.path)

    def entry(self, case: str, program: str = US) -> dict[str, Any]:
        return self.cases.get(case, {}).get(program, {})

    def figure(self, case: str, key: str = "seconds", program: str = US) -> float:
        value = self.entry(case, program).get(key)
        return math.nan if value is None else float(value)

    def at_least(self, case: str, program: str) -> float:
        """A peer's seconds for one fit, or the least that they can be if it was stopped."""
        entry = self.entry(case, program)
        return float(entry.get("seconds", entry.get("limit", math.nan) / CASES[case].loops))

    def job(self, case: str) -> float:
        """Our seconds for the fit, `coefficients()` and, where they are measured, all MSEs."""
        entry = self.entry(case)
        return self.figure(case) + entry.get("mse_seconds", entry.get("mar_seconds", 0.0))

    def beside_peers(self, case: str) -> float:
        """Our seconds that stand beside a peer's fit: our own fit, or for a binary outcome our whole job."""
        return self.job(case) if CASES[case].link else self.figure(case)

    def same_day(self, case: str, other: str) -> bool:
        """Whether two cases' times may be compared. A shared machine's speed changes from day to day."""
        return self.entry(case).get("date") == self.entry(other).get("date")

    def fastest_peer(self, case: str) -> str | None:
        timed = [peer for peer in CASES[case].peers if not math.isnan(self.at_least(case, peer))]
        return min(timed, key=lambda peer: self.at_least(case, peer), default=None)

    @property
    def unit(self) -> float:
        """Y: lme4's seconds for InstEval."""
        return self.figure("insteval", program="lme4")


def short(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.95 else f"{value:.3g}"


def duration(seconds: float) -> str:
    if math.isnan(seconds):
        return ""
    if seconds < 0.1:
        return f"{short(1000 * seconds)} ms"
    return f"{short(seconds)} s" if seconds < 180 else f"{short(seconds / 60)} min"


def size(memory: float) -> str:
    return "" if math.isnan(memory) else f"{memory / 1e9:.2f} GB"


def outcome(entry: dict[str, Any]) -> str:
    """A program's time, or why it has none."""
    if "seconds" in entry:
        return duration(entry["seconds"]) + ("" if entry.get("converged", True) else ", not converged")
    if "limit" in entry:
        return f"stopped at {duration(entry['limit'])}" + (" for the loop" if entry["loops"] > 1 else "")
    if entry.get("error") == "never warmed up":
        return "stopped while warming up on a small table"
    return entry.get("status", "done" if entry else "not measured")
