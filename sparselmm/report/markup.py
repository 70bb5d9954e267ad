"""HTML for an overview's parts. All text passes through `escaped`."""

from __future__ import annotations

import html
from collections.abc import Iterable, Mapping

from .content import Overview, Section
from .text import printable, text_columns

_FIGURE_SPACE = "\u2007"  # as wide as a digit
# A notebook has no style sheet of ours, so what it needs is set on the elements.
_ALIGN_LEFT = ' style="text-align:left"'
_ALERT = 'role="alert" style="background:#b3261e;color:#fff;font-weight:bold;padding:.6em 1em"'
_NOTES = 'class="notes" style="border-left:4px solid #c77700;padding:.1em 1em;margin:1em 0"'


def escaped(value: object) -> str:
    """HTML that shows the value as plain text."""
    # A notebook typesets what lies between two dollar signs, unless they are in different elements.
    return html.escape(printable(value)).replace("$", "<span>$</span>")


def _heading(title: str, level: int) -> str:
    return f"<h{level}>{escaped(title)}</h{level}>"


def facts_html(facts: Mapping[str, str]) -> str:
    """A table of two columns: labels and their text."""
    rows = []
    for label, text in facts.items():
        rows.append(f'<tr><th scope="row"{_ALIGN_LEFT}>{escaped(label)}</th><td{_ALIGN_LEFT}>{escaped(text)}</td></tr>')
    return f'<table class="facts">{"".join(rows)}</table>'


def list_html(title: str, items: Iterable[str], level: int) -> str:
    """A list under a heading of this level; nothing at all if it is empty."""
    entries = "".join(f"<li>{escaped(item)}</li>" for item in items)
    if not entries:
        return ""
    return f"{_heading(title, level)}<ul>{entries}</ul>"


def section_html(section: Section, level: int) -> str:
    """A section's table and remark, under a heading of this level."""
    attributes = " class=long" if section.long else ""
    remark = f'<p class="remark">{escaped(section.remark)}</p>' if section.remark else ""
    return (
        f"<section{attributes}>{_heading(section.title, level)}"
        f'<div class="scrolls" style="overflow-x:auto">{_table_html(section)}</div>{remark}</section>'
    )


def _table_html(section: Section) -> str:
    columns = []
    for column in text_columns(section, _FIGURE_SPACE):
        alignment = "" if column.numeric else _ALIGN_LEFT
        heading = f'<th scope="col"{alignment}>{escaped(column.heading)}</th>'
        cells = [f"<td{alignment}>{escaped(text)}</td>" for text in column.cells]
        columns.append([heading, *cells])
    rows = [f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns, strict=True)]
    return (
        '<table class="numbers" style="font-variant-numeric:tabular-nums">'
        f"<thead>{rows[0]}</thead><tbody>{''.join(rows[1:])}</tbody></table>"
    )


def heading_html(content: Overview, level: int) -> str:
    """The title as a heading of this level, the warnings, and what was fitted."""
    parts = [_heading(content.title, level)]
    if content.alert:
        parts.append(f"<p {_ALERT}>{escaped(content.alert)}</p>")
    if content.notes:
        parts.append(f"<div {_NOTES}>{list_html('Notes', content.notes, level + 1)}</div>")
    parts.append(facts_html(content.facts))
    return "\n".join(parts)
