"""CSV files that are safe to open in a spreadsheet, which would run a label such as `=1+2` as a formula."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import pandas as pd

from .csv_lines import row_blocks, suits_arrow
from .text import printable

_NOT_TEXT = "biufM"  # the NumPy kinds of booleans, numbers and dates
# What a formula begins with, in ASCII and in full-width characters.
_FORMULA = re.compile(r"\s*[-=+@\uff1d\uff0b\uff0d\uff20]")
_FORMULA_IN_LINES = re.compile(rf"\n{_FORMULA.pattern}")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


def _inert_cell(value: object) -> str:
    text = printable(value)
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        return f"'{text}"
    return text


def _inert_cells(values: list[object]) -> list[str]:
    """`_inert_cell` of each value. It is quick if none changes."""
    texts = list(map(str, values))
    if "".join(texts).isprintable() and not _FORMULA_IN_LINES.search("\n" + "\n".join(texts)):
        return texts
    return list(map(_inert_cell, texts))


def _nested_text(value: object) -> str:
    return str(value.tolist() if isinstance(value, np.ndarray) else value)


def inert(table: pd.DataFrame) -> pd.DataFrame:
    """The table, with an apostrophe before text that would be run, and control characters spelt out."""
    columns = {}  # by position, since names may repeat
    for position, (_, column) in enumerate(table.items()):
        if column.dtype.kind in _NOT_TEXT:
            columns[position] = column.array
            continue
        try:
            codes, distinct = pd.factorize(column)
        except TypeError:  # the cells are lists or dicts, as a Parquet file's may be
            codes, distinct = pd.factorize(column.map(_nested_text, na_action="ignore"))
        cells = _inert_cells(distinct.tolist())
        cells.append("")  # for a missing value, whose code is -1
        columns[position] = np.array(cells, object)[codes]
    safe = pd.DataFrame(columns, copy=False)
    safe.columns = [_inert_cell(name) for name in table.columns]
    return safe


def write_csv(table: pd.DataFrame, path: Path) -> None:
    safe = inert(table)
    # Excel needs a byte-order mark to see UTF-8; other readers are best off without one.
    encoding = "utf-8" if _is_ascii(safe) else "utf-8-sig"
    by_arrow = suits_arrow(safe)
    by_pandas = safe.head(0) if by_arrow else safe
    by_pandas.to_csv(path, index=False, encoding=encoding, lineterminator="\n", compression=None)
    if by_arrow:
        with path.open("ab") as file:
            file.writelines(row_blocks(safe))


def _is_ascii(table: pd.DataFrame) -> bool:
    texts = list(table.columns)
    for _, column in table.items():
        if column.dtype.kind not in _NOT_TEXT:
            texts.extend(column.unique().tolist())
    return "".join(texts).isascii()
