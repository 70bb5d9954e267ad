"""Several fits in one table, as a paper shows them: one column a fit."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import Error, listed
from ..postfit.response.fitted_family import ratio_name
from ..results import Results
from .markup import escaped
from .text import display_width, printable

Cells = dict[str, str]  # one fit's part of a block of rows, by the row's label

_COLUMNS = ["estimate", "se", "lower", "upper"]
_MOST_COEFFICIENTS = 200
_NUMBER_STYLE = 'style="text-align:right;white-space:nowrap;padding-left:1em"'
_REMARK_WIDTH = 100
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},  # after \\ they would be read as its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def _latex(text: str) -> str:
    """LaTeX that shows the text as it is."""
    return "".join(_LATEX.get(character, character) for character in text)


class ModelTable(pd.DataFrame):
    """A table of text. It shows with rules between its blocks, and with `attrs["remarks"]` below it.

    `attrs["rules"]` holds the row at which each block starts, and then the number of rows.
    """

    @property
    def _constructor(self) -> type[ModelTable]:
        """Keeps the layout of a table whose rows the user has renamed."""
        return ModelTable

    def _heading(self) -> list[str]:
        return ["", *map(printable, self.columns)]

    def _blocks(self) -> list[list[list[str]]]:
        """The rows as text, each with its label first. A rule goes between one block and the next."""
        rules = self.attrs.get("rules", [0])
        if rules[-1] != len(self):  # rows were dropped or added
            rules = []
        blocks: list[list[list[str]]] = []
        for number, row in enumerate(self.itertuples(name=None)):
            if not blocks or number in rules:
                blocks.append([])
            blocks[-1].append([printable(cell) for cell in row])
        return blocks

    def _remark(self) -> str:
        return printable(" ".join(self.attrs.get("remarks", ())))

    def __repr__(self) -> str:
        blocks = [[self._heading()], *self._blocks()]
        rows = [row for block in blocks for row in block]
        widths = [max(map(display_width, column)) for column in zip(*rows, strict=True)]
        rule = "-" * (sum(widths) + 3 * (len(widths) - 1))
        lines = []
        for block in blocks:
            for label, *cells in block:
                padded = [label + " " * (widths[0] - display_width(label))]
                for cell, width in zip(cells, widths[1:], strict=True):
                    padded.append(" " * (width - display_width(cell)) + cell)
                lines.append("   ".join(padded).rstrip())
            lines.append(rule)
        return "\n".join(lines + textwrap.wrap(self._remark(), _REMARK_WIDTH))

    def _repr_html_(self) -> str:
        heading = "".join(f'<th scope="col" style="text-align:right">{escaped(name)}</th>' for name in self._heading())
        bodies = []
        for block in self._blocks():
            rows = []
            for label, *cells in block:
                numbers = "".join(f"<td {_NUMBER_STYLE}>{escaped(cell)}</td>" for cell in cells)
                rows.append(f'<tr><th scope="row" style="text-align:left">{escaped(label)}</th>{numbers}</tr>')
            bodies.append(f'<tbody style="border-top:1px solid #888">{"".join(rows)}</tbody>')
        return (
            '<div style="overflow-x:auto"><table style="border-collapse:collapse;font-variant-numeric:tabular-nums">'
            f"<thead><tr>{heading}</tr></thead>{''.join(bodies)}</table><p>{escaped(self._remark())}</p></div>"
        )

    def to_html(self, *arguments: Any, **keywords: Any) -> Any:
        """The table as a notebook shows it. With any argument, this is pandas' own method."""
        if arguments or keywords:
            return super().to_html(*arguments, **keywords)
        return self._repr_html_()

    def to_latex(self, buf: Any = None, *, caption: str | None = None, label: str | None = None) -> str | None:
        """A `tabular` that needs no package; with a `caption` or a `label`, inside a `table`.

        It is returned, or else written to the path or the open file `buf`. The caption is LaTeX, and is not escaped.
        """
        lines = [r"\begin{tabular}{l" + "r" * self.shape[1] + "}", r"\hline"]
        for block in [[self._heading()], *self._blocks()]:
            for row in block:
                cells = [re.sub(r"^-(?=\d)", "$-$", _latex(cell)) for cell in row]
                lines.append(" & ".join(cells) + r" \\")
            lines.append(r"\hline")
        lines += [r"\end{tabular}", "", r"{\footnotesize " + _latex(self._remark()) + "}"]
        if caption or label:
            captions = [rf"\caption{{{caption}}}"] if caption else []
            labels = [rf"\label{{{label}}}"] if label else []
            lines = [r"\begin{table}", r"\centering", *captions, *labels, *lines, r"\end{table}"]
        text = "\n".join(lines) + "\n"
        if buf is None:
            return text
        if hasattr(buf, "write"):
            buf.write(text)
        else:
            with open(buf, "w", encoding="utf-8") as file:
                file.write(text)
        return None


def _decimals(sizes: list[float], digits: int) -> int:
    """Enough decimals to show the smallest of these positive numbers to so many significant digits."""
    positive = [size for size in sizes if 0 < size < math.inf]
    if not positive:
        return digits - 1
    return max(digits - 1 - math.floor(math.log10(min(positive))), 0)


def _rounded(value: float, decimals: int) -> str:
    if decimals > 7 or abs(value) >= 1e12:
        return f"{value:.3e}"
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def _coefficient_cells(tables: list[pd.DataFrame], with_limits: bool) -> list[Cells]:
    """`estimate (se)`, or `estimate (lower, upper)`.

    A row has the same decimals in every column: enough for three digits of its standard errors.
    """
    errors = pd.concat([table["se"] for table in tables])
    lower_limits = pd.concat([table["lower"] for table in tables])
    columns = []
    for table in tables:
        cells = {}
        for name, estimate, se, lower, upper in table[_COLUMNS].itertuples():
            decimals = _decimals(errors.loc[[name]].tolist(), 3)
            if with_limits:  # the lower limit of an imprecise ratio must not be shown as zero
                decimals = max(decimals, _decimals(lower_limits.loc[[name]].tolist(), 2))
            if np.isnan(estimate):
                cells[name] = "not estimable"
            elif np.isnan(se):
                cells[name] = _rounded(estimate, decimals)
            elif with_limits:
                limits = f"{_rounded(lower, decimals)}, {_rounded(upper, decimals)}"
                cells[name] = f"{_rounded(estimate, decimals)} ({limits})"
            else:
                cells[name] = f"{_rounded(estimate, decimals)} ({_rounded(se, decimals)})"
        columns.append(cells)
    return columns


def parameter_estimates(fit: Results) -> pd.DataFrame:
    """The first three columns of `variance_components`, which need no standard errors and so cost nothing."""
    estimates = fit._analysis.estimates
    table = pd.DataFrame(estimates.parameters.labels(), columns=["term", "parameter"])
    return table.assign(estimate=estimates.parameters.in_user_units(estimates.theta))


def _variance_cells(fit: Results) -> Cells:
    values = {f"{term}: {name}": value for term, name, value in parameter_estimates(fit).itertuples(index=False)}
    if fit.dispersion is not None:
        values["Dispersion"] = fit.dispersion
    return {label: _rounded(value, _decimals([abs(value)], 4)) for label, value in values.items()}


def _size_cells(fit: Results) -> Cells:
    levels = {f"Levels of {term}": f"{count:,}" for term, count in fit.levels.items()}
    return {"Rows": f"{fit.nobs:,}", **levels}


def _criterion_cells(fit: Results) -> Cells:
    cells = {"Method": fit.method}
    if not fit._is_normal:
        cells["Family"] = f"{fit.family}, {fit.link}"
    if not fit.converged:
        cells["Converged"] = "NO"
    return cells | {"Log-likelihood": f"{fit.loglik:.1f}", "AIC": f"{fit.aic:.1f}", "BIC": f"{fit.bic:.1f}"}


def _labels_in_order(columns: list[Cells]) -> list[str]:
    """Every label once. One that earlier columns lack goes before the next label that they have, or else last."""
    labels: list[str] = []
    for cells in columns:
        place = len(labels)
        for label in reversed(cells):
            if label in labels:
                place = labels.index(label)
            else:
                labels.insert(place, label)
    return labels


def _remark_on_ratios(fits: list[Results]) -> str:
    """What the exponentiated coefficients are."""
    names = ["ratio of geometric means" if fit._is_normal else str(ratio_name(fit._analysis)) for fit in fits]
    plurals = [name.replace("ratio", "ratios") for name in names]
    kinds = plurals[0]
    if len(set(plurals)) > 1:
        kinds = f"{', '.join(plurals)}, in the order of the columns"
    exceptions = "an intercept or a threshold is no ratio"
    if any("Intercept" not in fit.fixef.index and fit.family != "ordinal" for fit in fits):
        exceptions += ", and nor are the levels of a factor that takes the intercept's place"
    return f"The coefficients are exponentiated, to {kinds}; {exceptions}. The variances are not exponentiated."


def _remarks(fits: Mapping[Any, Results], exponentiate: bool, options: Mapping[str, Any]) -> list[str]:
    """How to read the table, and why its criteria may not be compared."""
    estimator = f", by the estimator '{options['variance']}'" if "variance" in options else ""
    in_parentheses = "95% limits" if exponentiate else "Standard errors"
    remarks = [f"{in_parentheses} are in parentheses{estimator}."]
    every_fit = list(fits.values())
    if exponentiate:
        remarks.append(_remark_on_ratios(every_fit))
    elif not all(fit._is_normal for fit in every_fit):
        remarks.append("The coefficients and variances of a generalised model are on the scale of its link.")
    outcomes = {fit._formula.outcome.label for fit in every_fit if fit._formula}
    fixed_effects = {frozenset(fit.fixef.dropna().index) for fit in every_fit}
    methods = {fit.method for fit in every_fit}
    has_density = {fit.family in ("normal", "gamma") for fit in every_fit}
    incomparable = "so their likelihoods, AIC and BIC cannot be compared"
    if len(outcomes) > 1 or len({fit.nobs for fit in every_fit}) > 1:
        remarks.append(f"The fits differ in their outcomes or their rows, {incomparable}.")
    elif len(has_density) > 1:
        remarks.append(f"Some fits take the outcome as continuous and others as discrete, {incomparable}.")
    elif len(methods) > 1:
        remarks.append(f"The fits mix REML and ML, {incomparable}.")
    elif methods == {"REML"} and len(fixed_effects) > 1:
        remarks.append(f"These REML fits differ in their fixed effects, {incomparable}; those of ML fits can.")
    return remarks


def _coefficients_of(
    fits: Mapping[Any, Results], names: list[str] | None, exponentiate: bool, options: Mapping[str, Any]
) -> list[Cells]:
    """Each fit's cells for those of `names` that it has; for all its coefficients if there are no `names`."""
    known = {name for fit in fits.values() for name in fit.fixef.index}
    unknown = [name for name in names or () if name not in known]
    if unknown:
        raise Error(f"No fit has the coefficient {listed(unknown)}. They have {listed(sorted(known), 12)}.")
    if names is None and len(known) > _MOST_COEFFICIENTS:
        raise Error(f"The fits have {len(known):,} coefficients, too many for one table. Choose some with names=.")
    tables = []
    for fit in fits.values():
        available = fit.fixef.index
        shown = [name for name in dict.fromkeys(available if names is None else names) if name in available]
        if shown:
            tables.append(fit.coefficients(names=shown, exponentiate=exponentiate, **options))
        else:
            tables.append(pd.DataFrame(columns=_COLUMNS, dtype=float))
    return _coefficient_cells(tables, with_limits=exponentiate)


def model_table(
    fits: Mapping[Any, Results], names: list[str] | None, exponentiate: bool, options: Mapping[str, Any]
) -> ModelTable:
    """Four blocks of rows: the coefficients, the variance parameters, the sizes and the criteria."""
    blocks = [_coefficients_of(fits, names, exponentiate, options)]
    for cells_of in (_variance_cells, _size_cells, _criterion_cells):
        blocks.append([cells_of(fit) for fit in fits.values()])
    labels: list[str] = []
    rows: list[list[str]] = []
    rules = []
    for columns in blocks:
        rules.append(len(rows))
        for label in _labels_in_order(columns):
            labels.append(label)
            rows.append([cells.get(label, "") for cells in columns])
    table = ModelTable(rows, index=labels, columns=pd.Index(list(fits), tupleize_cols=False))
    table.attrs = {"rules": [*rules, len(rows)], "remarks": _remarks(fits, exponentiate, options)}
    return table
