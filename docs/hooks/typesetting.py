"""A MkDocs hook: formulas become MathML, which browsers set with no script and no download."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def on_page_markdown(markdown: str, **_: object) -> str:
    """In a table, GitHub needs a bar inside code to be escaped, and MkDocs would show the backslash."""

    def unescape(row: re.Match[str]) -> str:
        return re.sub(r"(`+).+?\1", lambda code: code[0].replace(r"\|", "|"), row[0])

    return re.sub(r"^\|.*$", unescape, markdown, flags=re.MULTILINE)


def _units_kept_with_numbers(cell: re.Match[str]) -> str:
    """A narrow column would otherwise break "66.6 ms" over two lines."""
    return re.sub(r"(?<=\d) (?=(?:ms|s|MB|GB)\b)", "&nbsp;", cell[0])


def on_page_content(content: str, **_: object) -> str:
    def mathml(formula: re.Match[str]) -> str:
        markup = convert(html.unescape(formula[2]), display="inline" if formula[1] == "span" else "block")
        if unknown := re.search(r">(\\[A-Za-z]+)<", markup):
            raise ValueError(f"{unknown[1]} cannot be typeset, in {formula[2]}")
        return f'<{formula[1]} class="formula">{markup}</{formula[1]}>'

    content = re.sub(r"<td>[^<]*</td>", _units_kept_with_numbers, content)
    return _FORMULA.sub(mathml, content)
