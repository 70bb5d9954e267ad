"""A MkDocs hook: under each block of Python, what it printed, returned, drew or wrote."""

from __future__ import annotations

import html
import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from mkdocs.utils import get_relative_url
from page_code import BLOCK, Shown, run_page

MOST_ROWS = 24
DIGITS = 4  # significant, in a column's typical number
_outputs: dict[str, list[str]] = {}  # for each page, the HTML under each block


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source in list(files.documentation_pages()):
        _outputs[source.src_uri] = []
        if source.generated_by:  # a page of docstrings, whose examples the tests run
            continue
        for number, shown in enumerate(run_page(Path(source.abs_src_path)), 1):
            folder = f"output/{source.name}/{number}"
            figures = {f"figure-{k}.png": figure for k, figure in enumerate(shown.figures, 1)}
            for name, content in {**figures, **shown.pages}.items():
                files.append(File.generated(config, f"{folder}/{name}", content=content))
            address = get_relative_url(folder, source.url)
            _outputs[source.src_uri].append(_html(shown, list(figures), address))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Marks the places, so that Markdown never reads an output."""
    numbers = itertools.count()
    return BLOCK.sub(lambda block: f"{block[0]}\n\n<!-- output {next(numbers)} -->\n", markdown)


def on_page_content(content: str, page: Page, **_: object) -> str:
    return re.sub(r"<!-- output (\d+) -->", lambda mark: _outputs[page.file.src_uri][int(mark[1])], content)


def _html(shown: Shown, figures: list[str], address: str) -> str:
    parts = [f'<p class="warned">ModelWarning: {html.escape(message)}</p>' for message in shown.warnings]
    if shown.text:
        parts.append(f"<pre>{html.escape(shown.text)}</pre>")
    if shown.table is not None:
        parts.append(_table(shown.table))
    parts += [f'<img src="{address}/{name}" alt="The figure that the code above draws">' for name in figures]
    for name in map(html.escape, shown.pages):
        parts.append(f'<p><a href="{address}/{name}">Open {name}</a>, as this code wrote it.</p>')
    return f'<div class="output">{"".join(parts)}</div>' if parts else ""


def _aligned(column: pd.Series) -> pd.Series:
    """Numbers with one count of decimals, but for those that it would show as zero."""
    if column.dtype.kind != "f":
        return column
    sizes = column.abs()[np.isfinite(column) & (column != 0)]
    needed = max((len(np.format_float_positional(size, trim=".").partition(".")[2]) for size in sizes), default=0)
    typical = np.floor(np.log10(max(sizes.median(), 0.1))) if len(sizes) else 0
    decimals = int(np.clip(DIGITS - 1 - typical, 0, needed))
    return column.map(lambda x: f"{x:.1e}" if 0 < abs(x) < 10.0 ** (1 - max(decimals, 2)) / 10 else f"{x:.{decimals}f}")


def _table(table: pd.DataFrame) -> str:
    shown = table.head(MOST_ROWS)
    numbered = isinstance(shown.index, pd.RangeIndex) and shown.index.name is None
    shown = shown.apply(_aligned)
    if shown.index.nlevels == shown.columns.nlevels == 1 and shown.index.name:  # in the corner, not on its own line
        shown = shown.rename_axis(index=None, columns=shown.index.name)
    cells = shown.to_html(border=0, index=not numbered)
    return cells + (f"<p>The first {MOST_ROWS} of {len(table):,} rows.</p>" if len(table) > MOST_ROWS else "")
