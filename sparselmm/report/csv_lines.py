"""The lines of a large CSV file, made by Arrow. They are those of `DataFrame.to_csv`, several times sooner.

The time goes into finding the shortest digits of each number. Arrow does that without Python's lock, so on threads.
"""

from __future__ import annotations

import importlib.util
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..runtime.threads import on_threads, slices, thread_count

_FEWEST_ROWS = 1000
_ROWS_A_BLOCK = 50_000
# Between these magnitudes, neither Arrow nor Python writes a number with an exponent.
_SMALLEST_PLAIN = 1e-4
_LARGEST_PLAIN = 1e9


def suits_arrow(table: pd.DataFrame) -> bool:
    """Whether Arrow is installed, and the table is large and has several columns of doubles, integers or text."""
    if len(table) < _FEWEST_ROWS or table.shape[1] < 2 or importlib.util.find_spec("pyarrow") is None:
        return False
    return all(dtype in (np.float64, np.int64) or pd.api.types.is_string_dtype(dtype) for dtype in table.dtypes)


def row_blocks(table: pd.DataFrame) -> Iterator[bytes]:
    """The rows in UTF-8, a block at a time. No text may be missing, or hold the end of a line."""
    blocks = [table.iloc[rows] for rows in slices(len(table), _ROWS_A_BLOCK)]
    for batch in slices(len(blocks), 2 * thread_count()):
        yield from on_threads(_lines, blocks[batch])


def _lines(table: pd.DataFrame) -> bytes:
    import pyarrow as pa
    import pyarrow.compute as pc

    lines = pc.binary_join_element_wise(*(_cells(column) for _, column in table.items()), ",")
    one_list = pa.ListArray.from_arrays([0, len(lines)], lines)
    return bytes(pc.binary_join(one_list, "\n")[0].as_buffer()) + b"\n"


def _cells(column: pd.Series) -> Any:
    """The column as an Arrow array of text."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if column.dtype == np.float64:
        return _number_cells(column.to_numpy())
    cells = pa.array(column).cast(pa.string())
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()
    needs_quotes = pc.match_substring_regex(cells, '[,"]')
    if not needs_quotes.true_count:
        return cells
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    return pc.if_else(needs_quotes, quoted, cells)


def _number_cells(values: np.ndarray) -> Any:
    """Python writes those that Arrow would spell otherwise, such as 1.0 and 1e-05. NaN is an empty cell."""
    import pyarrow as pa
    import pyarrow.compute as pc

    cells = pa.array(values).cast(pa.string())
    magnitudes = np.abs(values)
    is_plain = (magnitudes >= _SMALLEST_PLAIN) & (magnitudes < _LARGEST_PLAIN) & (values != np.trunc(values))
    others = np.array(list(map(repr, values[~is_plain].tolist())), object)
    others[np.isnan(values[~is_plain])] = ""
    return pc.replace_with_mask(cells, pa.array(~is_plain), pa.array(others, pa.string()))
