"""What a column of written cells holds: numbers, truth values, dates or labels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import Error, listed, suggestion
from ...labels.spelling import EXACT_INTEGERS
from ..read_options import ReadOptions
from .dates import parse_dates
from .numerals import decimal_marks, has_leading_zeros, parse_numbers
from .texts import Cells, one_case

_TRUTH_VALUES = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
_NUMERIC_CODE = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|[iI]nf)")


def column_names(written: Sequence[str], options: ReadOptions) -> list[str]:
    """Distinct names for the columns; one without a name is called after its place."""
    names = [name.replace("\n", " ") or f"column{place}" for place, name in enumerate(written, 1)]
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise Error(
            f"More than one column is named {listed(repeated)}. Rename them; or, if that line is not the header, "
            "pass skip= with the number of lines above the header, or header=False."
        )
    unknown = sorted(options.text.difference(names))
    if unknown:
        raise Error(f"text names the column '{unknown[0]}', which the file lacks. {suggestion(unknown[0], names)}")
    return names


def typed_columns(
    columns: dict[str, Cells], options: ReadOptions, proven_marks: set[str], points_usual: bool
) -> dict[str, Any]:
    """Each column in its own type.

    Args:
        columns: The cells as written, by name.
        options: The caller's.
        proven_marks: The decimal marks that the file's other columns can only be read with.
        points_usual: Whether the format, such as comma-separated text, goes with decimal points.
    """
    proven_marks = set(proven_marks)
    possible_marks = {}
    for name, cells in columns.items():
        may_be_numbers = name not in options.text and cells.labels and not has_leading_zeros(cells.labels)
        possible_marks[name] = decimal_marks(cells.labels) if may_be_numbers else set()
        if len(possible_marks[name]) == 1:
            proven_marks |= possible_marks[name]

    typed = {}
    for name, cells in columns.items():
        mark = _decimal_mark(name, cells.labels, possible_marks[name], proven_marks, options.decimal, points_usual)
        numbers = parse_numbers(cells.labels, mark) if mark else None
        if numbers is None:
            typed[name] = _other_column(name, cells, options)
        else:
            typed[name] = _numeric_column(cells, numbers, options)
    return typed


def is_missing_code(numbers: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Which numbers are among the caller's codes for missing, such as -99 or 1e30."""
    codes = [float(code.replace(",", ".")) for code in options.missing if _NUMERIC_CODE.fullmatch(code)]
    return np.isin(numbers, codes + _in_single_precision(codes))


def _in_single_precision(codes: list[float]) -> list[float]:
    """The codes as a column of single precision holds them, such as Stata's float: -99.9 is -99.9000015 there.

    A code that rounds to an ordinary whole number is left out, since that may be a true value.
    """
    with np.errstate(over="ignore", under="ignore"):
        rounded = np.array(codes).astype(np.float32).astype(float)
    is_whole = (rounded == np.rint(rounded)) & (np.abs(rounded) < EXACT_INTEGERS)
    return rounded[np.isfinite(rounded) & ~is_whole].tolist()


def _decimal_mark(
    name: str, labels: list[str], possible: set[str], proven: set[str], given: str | None, points_usual: bool
) -> str | None:
    """The mark with which a column is read as numbers; None if it holds something else.

    `possible` are the marks under which all its cells are numbers, and `proven` those that other columns need.
    """
    if given:
        return given if given in possible else None
    if not possible:
        return None
    if len(possible) == 1:
        # Among numbers with decimal points, a quoted "1,2" is a list.
        if points_usual and possible == {","} and "." in proven:
            return None
        return next(iter(possible))

    doubtful = next((label for label in labels if "," in label or "." in label), None)
    if doubtful is None:
        return "."  # whole numbers, for which either mark will do
    if proven == {"."}:
        return "."
    if proven == {","} and "." not in doubtful:
        return ","
    if points_usual and "." in doubtful and "," not in proven:
        return "."
    raise Error(
        f"In column '{name}', '{doubtful}' may have decimals or a group of thousands. "
        f"Pass decimal='.' or decimal=',' to name the file's decimal mark, or text=['{name}']."
    )


def _numeric_column(cells: Cells, numbers: np.ndarray, options: ReadOptions) -> Any:
    """One number a row, from one number a label."""
    # The code of a missing cell is -1, which picks the appended True.
    is_missing = np.append(is_missing_code(numbers, options), True)[cells.codes]
    cells = Cells(np.where(is_missing, -1, cells.codes), cells.labels)
    if numbers.dtype.kind == "i" and is_missing.any() and np.abs(numbers.astype(float)).max() >= EXACT_INTEGERS:
        return cells.by_row(pd.array(numbers, dtype="Int64"))  # floats would lose digits
    return cells.by_row(numbers)


def _other_column(name: str, cells: Cells, options: ReadOptions) -> Any:
    """Truth values, dates or text."""
    if name not in options.text:
        if not cells.labels:
            return np.full(len(cells.codes), np.nan)
        if all(label in _TRUTH_VALUES for label in cells.labels):
            truths = np.array([_TRUTH_VALUES[label] for label in cells.labels])
            if cells.codes.min() < 0:
                return cells.by_row(pd.array(truths, dtype="boolean"))
            return cells.by_row(truths)
        dates = parse_dates(name, cells.labels, options.dates)
        if dates is not None:
            return cells.by_row(dates)
    return one_case(f"column '{name}'", cells, options.case).text()
