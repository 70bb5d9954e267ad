"""The parts of a summary or a report, before either is laid out. All text is raw: the layout must escape it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

EXTREMES = 10  # the rows shown at each end of a ranking
_LONG_TABLE = 25  # with more rows than this, a table may break across printed pages
_MOST_ROWS = 120


@dataclass(frozen=True)
class Section:
    """A titled table.

    Attributes:
        name: Its key in the command's JSON, and its CSV file; "" if another file holds its rows.
        table: All its rows.
        labels: How many leading columns are labels, even if they hold numbers.
        remark: How to read it, or what it leaves out.
        excerpt: What to show, if not all of `table`.
        one_unit: Whether all rows are in one unit, and so share their decimals.
        gap: What stands for a missing number.
        users_headings: Whether the user's labels head the columns, so that one called `p` holds no p-values.
    """

    name: str
    title: str
    table: pd.DataFrame
    labels: int = 1
    remark: str = ""
    excerpt: pd.DataFrame | None = None
    one_unit: bool = True
    gap: str = "NaN"
    users_headings: bool = False

    @property
    def long(self) -> bool:
        """Whether it fills so much of a page that it may run over to the next."""
        return len(self.shown()) > _LONG_TABLE

    def shown(self) -> pd.DataFrame:
        """The rows to show. Its labels are objects, so that a label such as 2020 is not formatted as a number."""
        table = self.table if self.excerpt is None else self.excerpt
        labels = table.iloc[:, : self.labels].astype(object)
        numbers = table.iloc[:, self.labels :]
        return pd.concat([labels, numbers], axis=1)


@dataclass(frozen=True)
class FigurePlan:
    """A figure still to be drawn: the arguments of `plot`."""

    kind: str
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Findings:
    """The main results of a fit, such as a trial's treatment differences, with which a summary begins.

    Attributes:
        model: The model's name in its field.
        figures: Those that go with the sections in a report.
        terms: The random terms whose effects the sections already show.
        checks: Figures that belong with those of the residuals.
    """

    model: str
    sections: list[Section]
    figures: list[FigurePlan]
    terms: tuple[str, ...] = ()
    checks: list[FigurePlan] = field(default_factory=list)


@dataclass(frozen=True)
class Overview:
    """All that a summary says, in its order.

    Attributes:
        alert: Why nothing below can be relied on, if so.
        facts: Labelled lines on what was fitted.
        notes: The warnings and remarks.
        estimates: The coefficients and the variance components.
        workings: Labelled lines on how it was computed.
        omissions: Why a table that the model would have is absent.
    """

    title: str
    alert: str
    facts: dict[str, str]
    notes: list[str]
    findings: Findings
    estimates: list[Section]
    workings: dict[str, str]
    omissions: list[str]

    @property
    def sections(self) -> list[Section]:
        return [*self.findings.sections, *self.estimates]


def extremes(table: pd.DataFrame, count: int, method: str) -> tuple[pd.DataFrame, str]:
    """The rows with the highest and the lowest estimates, and a remark that names the `method` that has all."""
    if len(table) <= 2 * count:
        return table.sort_values("estimate", ascending=False, kind="stable"), ""
    highest = table.nlargest(count, "estimate")
    lowest = table.nsmallest(count, "estimate")[::-1]
    remark = f"The {count} highest and the {count} lowest of {len(table):,}; {method}() has all."
    return pd.concat([highest, lowest]), remark


def first_rows(section: Section) -> Section:
    """The section, cut to its first `_MOST_ROWS` rows with a remark that says so."""
    shown = section.table if section.excerpt is None else section.excerpt
    if len(shown) <= _MOST_ROWS:
        return section
    remark = f"{section.remark} Showing the first {_MOST_ROWS} of {len(shown):,}.".lstrip()
    return replace(section, excerpt=shown.head(_MOST_ROWS), remark=remark)
