"""The summary of a fit, for a terminal and a notebook."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping

from .content import Overview, Section
from .markup import facts_html, heading_html, list_html, section_html
from .text import aligned, printable

_WIDTH = 100  # of wrapped text, in characters


class Summary(str):
    """Text that shows as itself at a prompt, and as tables in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(content: Overview) -> Summary:
    """The overview as text, which carries its HTML for a notebook."""
    summary = Summary(_as_text(content))
    summary._html = _as_html(content)
    return summary


def _as_text(content: Overview) -> str:
    alert = [f"*** {content.alert} ***"] if content.alert else []
    paragraphs = [
        [content.title],
        alert,
        _fact_lines(content.facts),
        _list_lines("Notes", content.notes),
        *map(section_lines, content.sections),
        _fact_lines(content.workings),
        _list_lines("Not shown", content.omissions),
        alert,  # again, since a long summary scrolls its top out of sight
    ]
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)


def _as_html(content: Overview) -> str:
    parts = [
        "<div>",
        heading_html(content, 3),
        *[section_html(section, 4) for section in content.sections],
        facts_html(content.workings),
        list_html("Not shown", content.omissions, 4),
        "</div>",
    ]
    return "\n".join(parts)


def section_lines(section: Section) -> list[str]:
    """The title, and then the table and its remark, indented."""
    lines = [printable(section.title)]
    for row in aligned(section):
        lines.append(f"  {row}")
    return lines + _wrapped("  ", section.remark)


def _list_lines(title: str, items: list[str]) -> list[str]:
    if not items:
        return []
    lines = [title]
    for item in items:
        lines += _wrapped("  - ", item)
    return lines


def _fact_lines(facts: Mapping[str, str]) -> list[str]:
    lines = []
    for label, text in facts.items():
        lead = f"{label}:".ljust(11)
        if label == "Formula":  # on one line, so that it can be copied
            lines.append(lead + printable(text))
        else:
            lines += _wrapped(lead, text)
    return lines


def _wrapped(lead: str, text: str) -> list[str]:
    """The text in lines, of which the first begins with `lead` and the others are indented as far."""
    return textwrap.wrap(
        printable(text),
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )
