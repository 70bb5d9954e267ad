"""Runs a page's Python as a notebook would: block by block, in one namespace. The site and the tests share it."""

from __future__ import annotations

import ast
import contextlib
import io
import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib import pyplot

import sparselmm
from sparselmm.runtime import settings

BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


@dataclass(frozen=True)
class Shown:
    """What one block produced.

    Attributes:
        text: What it printed; then the value of its last expression, unless that is a table or a figure.
        table: That value, if it is a table.
        warnings: The messages of its `ModelWarning`s.
        figures: Each as a PNG file.
        pages: The HTML files that it wrote, by name.
    """

    text: str
    table: pd.DataFrame | None
    warnings: list[str]
    figures: list[bytes]
    pages: dict[str, bytes]


def run_page(page: Path) -> list[Shown]:
    text, namespace, found = page.read_text(encoding="utf-8"), {"__name__": "page"}, []
    with _fresh_session():
        for block in BLOCK.finditer(text):
            padding = "\n" * text.count("\n", 0, block.start(1))  # so that a traceback points into the page
            found.append(_run_block(padding + block[1], str(page), namespace))
    return found


@contextlib.contextmanager
def _fresh_session() -> Iterator[None]:
    """An empty folder and no figures. A page may call `configure`, which is undone."""
    matplotlib.use("agg")
    pyplot.close("all")
    start, chosen = Path.cwd(), dict(settings._chosen)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            yield
        finally:
            os.chdir(start)
            settings._chosen = chosen


def _evaluate(code: str, filename: str, namespace: dict[str, Any]) -> Any:
    """Run the project's own code, and return the value of its last statement if that is an expression."""
    module = ast.parse(code, filename)
    last = module.body.pop() if module.body and isinstance(module.body[-1], ast.Expr) else None
    exec(compile(module, filename, "exec"), namespace)  # noqa: S102
    return last and eval(compile(ast.Expression(last.value), filename, "eval"), namespace)  # noqa: S307


def _run_block(code: str, filename: str, namespace: dict[str, Any]) -> Shown:
    earlier = set(Path().rglob("*.html"))
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sparselmm.ModelWarning)
        warnings.simplefilter("error", RuntimeWarning)  # as in the tests, so that building the site checks as much
        value = _evaluate(code, filename, namespace)
    figures = [_png(number) for number in pyplot.get_fignums()]
    if isinstance(value, pd.Series):
        value = value.to_frame("" if value.name is None else value.name)
    table, text = value if isinstance(value, pd.DataFrame) else None, printed.getvalue()
    if value is not None and table is None and not figures:
        text += str(value)
    messages = [str(each.message) for each in caught if issubclass(each.category, sparselmm.ModelWarning)]
    pages = {path.as_posix(): path.read_bytes() for path in sorted(set(Path().rglob("*.html")) - earlier)}
    return Shown(text.rstrip(), table, list(dict.fromkeys(messages)), figures, pages)


def _png(number: int) -> bytes:
    file = io.BytesIO()
    pyplot.figure(number).savefig(file, format="png", dpi=150, bbox_inches="tight")
    pyplot.close(number)
    return file.getvalue()
