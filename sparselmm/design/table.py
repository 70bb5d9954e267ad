"""A private, plainly typed copy of the columns that a model uses."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from ..errors import Error, listed, suggestion
from ..formula.syntax import Node
from ..labels.levels import Labels, stacked_labels
from ..labels.values import Column as Column
from ..labels.values import labelled, typed


@dataclass(frozen=True)
class Table:
    """Columns of numbers, instants or labels, as `labels.values.typed` gives them.

    Attributes:
        gaps: For each column that has any, which rows are missing.
        index: The caller's row labels.
        zones: The time zone in which the caller's column showed its instants, where it had one.
        name: What a report calls the data, such as the name of their file.
        keeps_case: Whether the user has confirmed that labels which differ in case are different.
    """

    columns: dict[str, Column]
    gaps: dict[str, np.ndarray]
    index: pd.Index
    zones: dict[str, tzinfo] = field(default_factory=dict)
    name: str = ""
    keeps_case: bool = False

    @classmethod
    def of(cls, frame: pd.DataFrame, wanted: Iterable[Node]) -> Table:
        """Copy the wanted columns. A named level of the index serves where no column has its name."""
        columns = {}
        gaps = {}
        zones = {}
        for node in wanted:
            name = node.value
            if name in columns:
                continue
            if name in frame.columns:
                series = frame[name]
            else:
                check_present(node, names_in(frame))
                series = frame.index.get_level_values(name)
            if series.ndim != 1:
                raise Error(f"The data have {series.shape[1]} columns named '{name}'. Rename or drop all but one.")
            column = typed(series, name)
            columns[name] = column.values
            if column.missing.any():
                gaps[name] = column.missing
            if isinstance(series.dtype, pd.DatetimeTZDtype):
                zones[name] = series.dtype.tz
        keeps_case = frame.attrs.get("case") == "keep"
        return cls(columns, gaps, frame.index, zones, str(frame.attrs.get("name", "")), keeps_case)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, keep: np.ndarray) -> Table:
        """The rows that a mask keeps."""
        if keep.all():
            return self
        gaps = {name: gap[keep] for name, gap in self.gaps.items() if gap[keep].any()}
        columns = {name: column[keep] for name, column in self.columns.items()}
        return replace(self, columns=columns, gaps=gaps, index=self.index[keep])

    def complete(self, names: Iterable[str] | None = None) -> np.ndarray:
        """Which rows have a value in all these columns."""
        keep = np.ones(len(self), bool)
        with_gaps = self.gaps.keys() if names is None else self.gaps.keys() & set(names)
        for name in with_gaps:
            keep &= ~self.gaps[name]
        return keep

    def labels(self, name: str) -> Labels:
        """A column of any type as labels."""
        return labelled(self.columns[name], ~self.complete([name]))

    def with_labels(self, names: Collection[str]) -> Table:
        """The table with these columns as labels."""
        return replace(self, columns={**self.columns, **{name: self.labels(name) for name in names}})

    def with_numbers(self, name: str, values: np.ndarray) -> Table:
        """The table with this column, in which NaN is missing."""
        missing = np.isnan(values)
        gaps = {**self.gaps, name: missing} if missing.any() else self.gaps
        return replace(self, columns={**self.columns, name: values}, gaps=gaps)

    def only(self, names: Iterable[str]) -> Table:
        """The table with only these columns."""
        columns = {name: self.columns[name] for name in names}
        return Table(columns, {name: self.gaps[name] for name in columns.keys() & self.gaps}, self.index)

    def distinct(self) -> Table:
        """One row for each complete combination of values."""
        table = self[self.complete()]
        codes = pd.DataFrame({name: table.labels(name).codes for name in table.columns})
        table = table[~codes.duplicated().to_numpy()]
        return replace(table, index=pd.RangeIndex(len(table)))

    def on_wall_clock(self) -> Table:
        """The table with each instant as the clocks of its zone showed it."""
        shown = {
            name: pd.DatetimeIndex(self.columns[name], tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()
            for name, zone in self.zones.items()
        }
        return replace(self, columns={**self.columns, **shown}, zones={})

    def frame(self) -> pd.DataFrame:
        """The table as a pandas DataFrame, with its gaps as missing values."""
        columns = {}
        for name, column in self.columns.items():
            values = pd.Categorical.from_codes(column.codes, column.levels) if isinstance(column, Labels) else column
            if name in self.gaps:
                columns[name] = pd.Series(values).mask(self.gaps[name])
            else:
                columns[name] = pd.Series(values, copy=True)
        return pd.DataFrame(columns).set_axis(self.index)

    def row(self, position: int | np.integer) -> str:
        """How a message names the row at this position."""
        label = self.index[position]
        if isinstance(self.index, pd.MultiIndex):
            return f"row {label[0]} ({', '.join(map(str, label[1:]))})"
        return f"row {label}"


def stacked_tables(tables: Sequence[Table], keep_index: bool = False) -> Table:
    """One table of the rows of all, which have the same columns. A column with gaps must have one type in all."""
    tables = [table for table in tables if len(table)] or tables[:1]
    columns: dict[str, Column] = {}
    for name in tables[0].columns:
        pieces: list[Any] = [table.columns[name] for table in tables]
        if any(isinstance(piece, Labels) for piece in pieces):
            columns[name] = stacked_labels(list(map(Labels.of, pieces)))
        else:
            columns[name] = np.concatenate(pieces)
    gapped = {name for table in tables for name in table.gaps if name in columns}
    gaps = {name: np.concatenate([~table.complete([name]) for table in tables]) for name in gapped}
    if keep_index:
        index = tables[0].index.append([table.index for table in tables[1:]])
    else:
        index = pd.RangeIndex(sum(map(len, tables)))
    return Table(columns, gaps, index)


def names_in(frame: pd.DataFrame) -> list[Any]:
    """What a formula may read from a pandas table: its columns, and the named levels of its index."""
    index = frame.index
    return [*frame.columns.tolist(), *(name for name in index.names if name is not None and name not in frame.columns)]


def check_present(node: Node, columns: Collection[Any]) -> None:
    """Refuse a name that is not among the columns, with the likeliest cure."""
    if node.value not in columns:
        _refuse_expression(node, columns)
        advice = suggestion(node.value, columns)
        node.refuse(f"The data have no column '{node.value}'. {advice}{_if_wide(node.value, columns, advice)}")


def _refuse_expression(node: Node, columns: Collection[Any]) -> None:
    """Refuse `log(base)` or `1/v` given as a column's name. To suggest `base` would suggest another analysis."""
    words = re.findall(r"[\w.]+", node.value)
    if re.search(r"[(*/^+]", node.value) and any(word in columns for word in words):
        node.refuse(
            f"The data have no column '{node.value}', and here it is read as a name, not as an expression. Add a "
            "column with those values to the data, and name that."
        )


def _if_wide(wanted: str, columns: Collection[Any], advice: str) -> str:
    """Advice for a table with columns such as week1, week2 and week3, unless the name is more likely misspelt."""
    series = defaultdict(list)
    for name in map(str, columns):
        numbered = re.fullmatch(r"(\D*?)[ ._]?\d+(\D*)", name)
        if numbered:
            series[numbered.groups()].append(name)
    for (stem, _), names in series.items():
        is_stem = wanted.casefold() in re.split(r"[ ._]", stem.casefold())
        if (is_stem and len(names) > 1) or (len(names) > 2 and not advice.startswith("Did")):
            return (
                f" The columns {listed(names, 3)} look like wide data, with one column a visit. A model needs one row "
                "for each measurement: reshape the table with pandas.melt or wide_to_long, or R's pivot_longer."
            )
    return ""
