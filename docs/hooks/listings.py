"""A MkDocs hook: makes a page for each public name, and fills in the lists of those and of the works cited."""

from __future__ import annotations

import inspect
import re
import typing
from collections.abc import Iterable
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

import sparselmm
from sparselmm.engine.search.maximise import ITERATIONS

# A public name stands under the heading of the subpackage that defines it.
HEADINGS = {
    "api": "Fitting and comparing",
    "trials": "Fitting and comparing",
    "io": "Inputs",
    "relationships": "Inputs",
}
OTHERS = "Settings and errors"


def _sections() -> dict[str, list[str]]:
    sections: dict[str, list[str]] = {heading: [] for heading in (*HEADINGS.values(), OTHERS)}
    for name in sorted(sparselmm.__all__):
        if callable(member := getattr(sparselmm, name)):
            sections[HEADINGS.get(member.__module__.split(".")[1], OTHERS)].append(name)
    return sections


def _own_result(member: object) -> str | None:
    """The path of the class that a function returns, if that is the package's own and is not exported."""
    result = typing.get_type_hints(member).get("return") if inspect.isfunction(member) else None
    module = getattr(result, "__module__", "")
    if result is None or not module.startswith("sparselmm.") or result.__name__ in sparselmm.__all__:
        return None
    return f"{module}.{result.__name__}"


def _fit_members() -> list[str]:
    return [name for name in dir(sparselmm.Fit) if not name.startswith("_")]


def _pages() -> dict[str, str]:
    """The Markdown of one page for each public name, and for each member of `Fit`."""
    pages = {}
    for names in _sections().values():
        for name in names:
            pages[name] = f"::: sparselmm.{name}"
            result = _own_result(getattr(sparselmm, name))
            if result:
                pages[name] += f"\n\n::: {result}\n    options: {{merge_init_into_class: false, heading_level: 2}}"
    pages["Fit"] += "\n    options: {members: false, merge_init_into_class: false}"
    pages["Fit"] += "\n\nIts methods and attributes are in [the index](../functions.md#a-fits-methods)."
    for name in _fit_members():
        pages[f"Fit.{name}"] = f"::: sparselmm.Fit.{name}"
    return pages


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, markdown in _pages().items():
        page = f"---\ntitle: {name}\n---\n\n{markdown}\n"
        files.append(File.generated(config, f"api/{name}.md", content=page, inclusion=InclusionLevel.NOT_IN_NAV))
    return files


def _index_table(heading: str, owner: object, prefix: str, names: Iterable[str]) -> str:
    rows = [f"## {heading}\n", "| name | purpose |", "|---|---|"]
    for name in names:
        summary = " ".join((inspect.getdoc(getattr(owner, name)) or "").partition("\n\n")[0].split())
        rows.append(f"| [`{name}`](api/{prefix}{name}.md) | {summary} |")
    return "\n".join(rows)


def _index() -> str:
    tables = [_index_table(heading, sparselmm, "", names) for heading, names in _sections().items()]
    members = _fit_members()
    methods = [name for name in members if callable(getattr(sparselmm.Fit, name))]
    facts = [name for name in members if name not in methods]
    tables.insert(1, _index_table("A fit's methods", sparselmm.Fit, "Fit.", methods))
    tables.insert(2, _index_table("A fit's attributes", sparselmm.Fit, "Fit.", facts))
    return "\n\n".join(tables)


def _works_cited(docs: Path) -> str:
    """The items under each page's "References". Those with the same first author, year and title are one."""
    texts: dict[tuple[str, ...], str] = {}
    pages: dict[tuple[str, ...], list[str]] = {}
    for page in sorted(docs.glob("*.md")):
        text = page.read_text(encoding="utf-8")
        title = text.partition("\n")[0].lstrip("# ")
        for section in re.findall(r"^##+ References\n(.*?)(?=^#|\Z)", text, re.MULTILINE | re.DOTALL):
            for item in filter(str.strip, re.split(r"^[-*] |\n\n", section, flags=re.MULTILINE)):
                entry = " ".join(item.split())
                parts = re.match(r"(\w+).*?(\d{4})\W+(\w+\W+\w+)", entry.lower())
                key = parts.groups() if parts else (entry.lower(),)
                texts.setdefault(key, entry)
                pages.setdefault(key, []).append(f"[{title}]({page.name})")
    return "\n".join(f"- {texts[key]} ({'; '.join(pages[key])})" for key in sorted(texts))


def on_page_markdown(markdown: str, config: MkDocsConfig, **_: object) -> str:
    lists = {"index": _index, "works cited": lambda: _works_cited(Path(config.docs_dir))}
    return re.sub(r"^<!-- list: (.+) -->$", lambda mark: lists[mark[1]](), markdown, flags=re.MULTILINE)


def on_page_content(content: str, **_: object) -> str:
    """A signature shows a default as the source spells it, and a reader needs the number."""
    return content.replace(">ITERATIONS<", f">{ITERATIONS}<")
