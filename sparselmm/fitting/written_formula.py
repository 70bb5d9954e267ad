"""Reads the shorthand in a user's formula against the user's table."""

from __future__ import annotations

from typing import Any

from ..errors import listed, warn
from ..formula.shorthand import has_shorthand, spelt_out
from ..formula.terms import removed_beyond_brackets
from ..io.frames import as_frame, is_dask


def against_data(formula: str, data: Any) -> tuple[str, Any]:
    """The formula with `.` and `pi` settled, and the table, so that a file is read only once."""
    if has_shorthand(formula):
        data = data if is_dask(data) else as_frame(data)
        formula = spelt_out(formula, data.columns)
    removed = removed_beyond_brackets(formula)
    if removed:
        warn(
            f"A minus inside brackets also removes {listed(removed)} from before the brackets, which it would not do "
            "in R. To keep a term, write it after the brackets. To remove it, leave it out before them."
        )
    return formula, data
