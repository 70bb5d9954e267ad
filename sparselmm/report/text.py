"""Users' text and numbers, made fit to show."""

from __future__ import annotations

import math
import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .content import Section

# Control characters, line separators, the marks that reverse the direction of text, and what UTF-8 cannot hold.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
# The decimals of columns that have no unit. `corr` stands for every column such as `corr(time)`.
_DECIMALS = {
    "num_df": 0,
    "df": 1,
    "den_df": 1,
    "t": 2,
    "F": 2,
    "z": 2,
    "cv": 4,
    "direct_cv": 4,
    "reliability": 3,
    "corr": 3,
    "share": 3,
    "share_se": 3,
}
# Beyond these, an exponent is easier to read.
_MOST_DECIMALS = 7
_LARGEST = 1e10
_MOST_DF = 9999  # beyond this, the t distribution is the normal one to the digits shown


def printable(value: object, most: int | None = None) -> str:
    """One line with control characters spelt out. If it is longer than `most`, its middle is left out."""
    text = _CONTROL.sub(_spelt_out, str(value))
    if most is None or len(text) <= most:
        return text
    tail = (most - 3) // 2
    head = most - 3 - tail
    return f"{text[:head]}...{text[-tail:]}"


def _spelt_out(character: re.Match[str]) -> str:
    """The character's escape sequence, as Python writes it between quotes."""
    return ascii(character[0])[1:-1]


def number(value: float, column: str = "", decimals: int | None = None) -> str:
    """A number as text: with its column's usual decimals, or else with `decimals`, or else to five digits."""
    if math.isnan(value):
        return "NaN"
    if math.isinf(value):
        return str(value)
    if column == "p":
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    if column in ("df", "den_df") and value > _MOST_DF:
        return f">{_MOST_DF}"
    kind_of_column = column.partition("(")[0]
    decimals = _DECIMALS.get(kind_of_column, decimals)
    if decimals is not None and abs(value) < _LARGEST:
        text = f"{value:.{decimals}f}"
        if float(text) == 0:
            return text.lstrip("-")
        return text
    if 1e4 <= abs(value) < _LARGEST:
        return f"{value:.0f}"
    if value == 0:
        return "0"
    return f"{value:#.5g}".rstrip(".")


def conditions(table: pd.DataFrame) -> str:
    """The values at which a table of means or differences holds, as in `base = 61.25, visit = 6 and 7`."""
    parts = []
    for variable, held in table.attrs["at"].items():
        values = held if isinstance(held, list) else [held]
        texts = [f"{value:.7g}" if isinstance(value, float) else str(value) for value in values]
        parts.append(f"{variable} = {' and '.join(texts)}")
    return ", ".join(parts)


def _label(value: object) -> str:
    if isinstance(value, float):
        value = f"{value:.10g}"
    return printable(value, 70)


def _common_decimals(table: pd.DataFrame) -> int | None:
    """Enough decimals for four digits of a typical standard error, or else of a typical number in the table.

    None if they would be too many to read.
    """
    numbers = table.select_dtypes("floating")
    if "se" in numbers and (numbers["se"] > 0).any():
        numbers = numbers["se"]
    values = numbers.to_numpy(float)
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes):
        return 0
    exponent = math.floor(math.log10(np.median(sizes)))
    decimals = max(3 - exponent, 0)
    return decimals if decimals <= _MOST_DECIMALS else None


def _with_points_aligned(texts: list[str], blank: str) -> list[str]:
    """The numbers padded on the right, so that when they are set flush right their decimal points line up."""
    fraction_lengths = [len(text) - text.index(".") if "." in text else 0 for text in texts]
    longest = max(fraction_lengths, default=0)
    padded = []
    for text, length in zip(texts, fraction_lengths, strict=True):
        if text[-1:].isdigit() and not text.startswith(">"):  # and so is no word, such as NaN, and no bound
            text += blank * (longest - length)
        padded.append(text)
    return padded


@dataclass(frozen=True)
class TextColumn:
    """A table's column as text. Numbers are set flush right, and labels flush left."""

    heading: str
    cells: list[str]
    numeric: bool


def text_columns(section: Section, blank: str = " ") -> list[TextColumn]:
    """The columns that a section shows, as text. `blank` is a space as wide as a digit."""
    table = section.shown()
    decimals = _common_decimals(table) if section.one_unit else None
    columns = []
    for name, column in table.items():
        if column.dtype.kind == "f":
            quantity = "" if section.users_headings else str(name)
            cells = [section.gap if math.isnan(value) else number(value, quantity, decimals) for value in column]
            cells = _with_points_aligned(cells, blank)
        elif column.dtype.kind in "iu":
            cells = [f"{value:,}" for value in column]
        else:
            cells = [_label(value) for value in column]
        columns.append(TextColumn(printable(name), cells, numeric=column.dtype.kind in "fiu"))
    return columns


def display_width(text: str) -> int:
    """The cells that the text fills in a terminal: two for a wide East Asian character, and none for an accent."""
    width = 0
    for character in text:
        if not unicodedata.combining(character):
            width += 2 if unicodedata.east_asian_width(character) in "WF" else 1
    return width


def aligned(section: Section) -> list[str]:
    """A table's lines, with labels to the left and numbers to the right."""
    columns = []
    for column in text_columns(section):
        texts = [column.heading, *column.cells]
        widest = max(map(display_width, texts))
        padded = []
        for text in texts:
            padding = " " * (widest - display_width(text))
            padded.append(padding + text if column.numeric else text + padding)
        columns.append(padded)
    return ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
