"""Tables from text. pandas parses the plain numbers; every other column is read as written, then typed."""

from __future__ import annotations

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import warn
from ...labels.spelling import EXACT_INTEGERS, trimmed
from ...runtime import settings
from ...runtime.threads import on_threads
from ..read_options import ReadOptions
from ..sources import is_large
from .columns import column_names, typed_columns
from .dates import is_date
from .grid import Grid, find_grid, numbered_rows, tidy_grid
from .layout import Layout, Text, find_layout, line_offset
from .numerals import decimal_marks, is_number
from .texts import Cells, has_clash_of_case

_PANDAS_VERSION = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2]))
_PANDAS_READS_ON_THREADS = _PANDAS_VERSION >= (3, 1)
# Older parsers can be one bit off unless asked; the option is deprecated where the default is exact.
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}

_SAMPLE_CELLS = 100
_OPERATIONS_A_BYTE = 5  # of BLAS, in the time that finding distinct labels takes
_SUMMARY_LABEL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


def read_delimited(
    data: Text, options: ReadOptions, *, as_text: bool = False, file: Path | None = None
) -> pd.DataFrame:
    """The table in a text that `plain_text` has prepared.

    Args:
        data: The text.
        options: The caller's.
        as_text: Whether to leave every cell as written.
        file: Where the text came from. pandas may then read it from there, on several threads.
    """
    data = _without_footer(data, options.footer)
    layout = find_layout(data, options)
    names = column_names(layout.names, options)

    columns = None
    if is_large(len(data)) and not as_text:
        columns = _columns_if_tidy(data, layout, names, options, file)
    if columns is None:
        grid = find_grid(bytes(data), layout)
        if not grid.text:
            return pd.DataFrame({name: pd.Series(dtype=object) for name in names})
        if as_text:
            as_written = _read_csv(grid, dtype=str, na_values=[""])
            columns = dict(as_written.set_axis(names, axis=1).items())
        else:
            columns = _typed(grid, _typed_by_pandas(grid, names, options), layout, names, options)

    # In a table with a header, a column with neither name nor values is only a separator too many.
    if any(layout.names):
        for name, written_name in zip(names, layout.names, strict=True):
            if not written_name and pd.isna(columns[name]).all():
                del columns[name]
    table = pd.DataFrame(columns, copy=False)
    if options.footer is None:
        _warn_of_summary_row(table)
    return table


def lines_of_rows(data: Text, options: ReadOptions) -> list[int]:
    """The line on which each row of `read_delimited`'s table starts."""
    data = _without_footer(data, options.footer)
    layout = find_layout(data, options)
    body = data[line_offset(data, layout.start) :].decode()
    return [line for line, _ in numbered_rows(body, layout)]


def _without_footer(data: Text, footer_lines: int | None) -> Text:
    """The text without so many last lines, not counting empty ones."""
    if not footer_lines:
        return data
    end = len(data)
    while footer_lines and end:
        start = data.rfind(b"\n", 0, end - 1) + 1
        if data[start:end].strip(b" \t\n,;"):
            footer_lines -= 1
        end = start
    return data[:end] or b"\n"


def _columns_if_tidy(
    data: Text, layout: Layout, names: list[str], options: ReadOptions, file: Path | None
) -> dict[str, Any] | None:
    """The quick way through a large text. None if it may have something to mend or to refuse."""
    grid = tidy_grid(data, layout)
    if grid is None:
        return None

    source: dict[str, Any] = {}
    is_whole_file = file is not None and file.stat().st_size == len(data)
    if is_whole_file and _PANDAS_READS_ON_THREADS and settings.current().threads > 1:
        source = {"filepath_or_buffer": file, "skiprows": layout.start, "compression": None, "low_memory": True}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # a column of mixed types is read again
            parsed = _typed_by_pandas(grid, names, options, **source)
    except pd.errors.ParserError:  # a long row, which the thorough way names
        return None
    if parsed.shape != (grid.tidy_rows, len(names)):
        return None

    # Numbers below a name that is no number prove that the header does not come again.
    has_one_header = any(column.dtype.kind in "if" and not is_number(names[place]) for place, column in parsed.items())
    if not has_one_header:
        return None
    return _typed(grid, parsed, layout, names, options)


def _read_csv(grid: Grid, **arguments: Any) -> pd.DataFrame:
    """`pandas.read_csv` of the grid's rows, with columns that are numbered from 0."""
    if "filepath_or_buffer" not in arguments:
        stream = io.BytesIO(grid.text)
        stream.seek(grid.start)
        arguments |= {"filepath_or_buffer": stream, "low_memory": False}
    return pd.read_csv(
        **arguments,
        sep=grid.separator,
        header=None,
        engine="c",
        skip_blank_lines=False,
        keep_default_na=False,
        **_EXACT_FLOATS,
    )


def _typed_by_pandas(grid: Grid, names: list[str], options: ReadOptions, **source: Any) -> pd.DataFrame:
    """The columns by place. Those that may have leading zeros, or that `text=` names, stay text."""
    text_places = grid.padded | {place for place, name in enumerate(names) if name in options.text}
    text_types = dict.fromkeys(text_places, str)
    missing = sorted(options.missing)
    try:
        return _read_csv(grid, dtype=text_types or None, na_values=missing, **source)
    except OverflowError:  # an integer of hundreds of digits
        return _read_csv(grid, dtype=str, na_values=missing)


def _typed(grid: Grid, parsed: pd.DataFrame, layout: Layout, names: list[str], options: ReadOptions) -> dict[str, Any]:
    """The columns by name. Those that pandas may have misread are read again as written, and typed by our rules."""
    columns = dict(parsed.items())
    points_usual = layout.separator == ","  # Text that is separated by commas usually has decimal points.
    doubtful_places, proven_marks = _doubtful_columns(columns, layout, options, points_usual)
    if doubtful_places:
        columns.update(_read_csv(grid, usecols=doubtful_places, dtype=object, na_filter=False).items())

    def cells_to_type(place: int) -> Cells | None:
        if grid.tidy_rows and place not in doubtful_places and _is_finished_text(columns[place], options):
            return None
        return Cells.of(columns[place], options.missing)

    text_places = [place for place, column in columns.items() if column.dtype.kind not in "if"]
    text_cells = on_threads(cells_to_type, text_places, _OPERATIONS_A_BYTE * len(grid.text))
    untyped = {names[place]: cells for place, cells in zip(text_places, text_cells, strict=True) if cells is not None}
    typed = typed_columns(untyped, options, proven_marks, points_usual)
    return {name: typed.get(name, columns[place]) for place, name in enumerate(names)}


def _doubtful_columns(
    columns: dict[int, pd.Series], layout: Layout, options: ReadOptions, points_usual: bool
) -> tuple[list[int], set[str]]:
    """The places of the columns that pandas may have misread, and the decimal marks that its floats prove.

    Integers and text are safe. Floats are doubtful if the point may group thousands, or if they are so large that
    they may be rounded identifiers. Any other type, such as truth values, follows pandas' rules and not ours.
    """
    possible_marks = {
        place: _marks_in_sample(layout, place, options) for place, column in columns.items() if column.dtype.kind != "i"
    }
    points_likely = points_usual and {","} not in possible_marks.values()

    doubtful_places = []
    proven_marks = set()
    for place, marks in possible_marks.items():
        column = columns[place]
        if column.dtype.kind != "f":
            if pd.api.types.infer_dtype(column) != "string":
                doubtful_places.append(place)
            continue
        proves_point = marks == {"."}
        if proves_point:
            proven_marks.add(".")
        point_is_detected = options.decimal is None and (proves_point or points_likely)
        point_is_decimal = options.decimal == "." or point_is_detected
        if not point_is_decimal or _largest_magnitude(column.to_numpy()) >= EXACT_INTEGERS:
            doubtful_places.append(place)
    return doubtful_places, proven_marks


def _marks_in_sample(layout: Layout, place: int, options: ReadOptions) -> set[str]:
    """The decimal marks with which a column's first cells are numbers."""
    cells = (row.cells[place] for row in layout.sample if place < len(row.cells))
    return decimal_marks([cell for cell in cells if cell not in options.missing])


def _largest_magnitude(values: np.ndarray) -> float:
    """Without a copy of the values, and with NaN left out."""
    return max(np.fmax.reduce(values), -np.fmin.reduce(values))


def _is_finished_text(column: pd.Series, options: ReadOptions) -> bool:
    """Whether tidy cells are plainly text with no clash of case, so that they can stay as pandas read them."""
    sample = column[:_SAMPLE_CELLS].dropna()
    has_word = any(
        cell.lower() not in ("true", "false") and not is_number(cell) and not is_date(cell) for cell in sample
    )
    if not has_word:
        return False
    return options.case == "keep" or not has_clash_of_case(column)


def _warn_of_summary_row(table: pd.DataFrame) -> None:
    label = table.iloc[-1, 0]
    if not isinstance(label, str) or not _SUMMARY_LABEL.fullmatch(trimmed(label)):
        return
    if (table.iloc[:, 0] == label).sum() == 1:
        warn(
            f"The last row starts with '{label}', so it may sum up the others. It was read as data. "
            "Pass footer=1 to leave it out, or footer=0 to keep it."
        )
