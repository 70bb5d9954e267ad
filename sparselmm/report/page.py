"""One self-contained HTML page about a fit."""

from __future__ import annotations

import base64
import html
import io
import platform
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import metadata

from ..errors import Error, holding_warnings, require
from ..results import Results
from ..version import __version__
from .content import FigurePlan, Findings, Overview, Section
from .context import ReportContext
from .figures import plot
from .figures.drawing import SIZE, new_axes
from .findings.for_all import ranked_effects
from .markup import facts_html, heading_html, list_html, section_html
from .overview import overview
from .text import printable

_MOST_TERMS = 4  # whose random effects are shown
_MOST_RANKINGS = 2  # the effects of each of those terms that get a figure
_MOST_ROWS_TO_COMPARE = 20_000  # some estimators cost far more than the fit
_PACKAGES = ("numpy", "scipy", "pandas", "numba", "scikit-sparse", "matplotlib")
# The browser is told to run nothing and to fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body{font:15px/1.45 system-ui,sans-serif;color:#1c2127;background:#fff;max-width:64rem;margin:2rem auto;padding:0 1rem}
h1{font-size:1.6rem;line-height:1.2}h2{font-size:1.15rem;margin:2rem 0 .5rem}
h2,li,.remark,.facts td{overflow-wrap:anywhere}
table{border-collapse:collapse}th,td{padding:.2rem 1.2rem .2rem 0;text-align:right;vertical-align:top}
.numbers{white-space:nowrap}.numbers th{border-bottom:1.5px solid #1c2127}.numbers td{border-bottom:1px solid #e1e4e8}
.remark{color:#59636e;font-size:.9rem;margin:.4rem 0}
.notes{background:#fff6e5}.notes h2{font-size:1rem;margin:.5rem 0 0}.notes ul{margin:.3rem 0 .5rem;padding-left:1.2rem}
.figures{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(26rem,100%),1fr));gap:1.5rem;margin-top:1.5rem}
.rankings{display:flex;flex-wrap:wrap;column-gap:2rem}.rankings section{max-width:100%}
.rankings h2,.rankings .remark{contain:inline-size}
figure{margin:0}img{width:100%}
@media screen and (max-width:48rem){
body{margin-top:1rem}h1{font-size:1.3rem}table{font-size:.8rem}th,td{padding-right:.5rem}
th:last-child,td:last-child{padding-right:0}
/* A shadow on the side where a table goes on. */
.scrolls{background:linear-gradient(#fff,#fff) right/.7rem 100% no-repeat local,
linear-gradient(to left,#0005,#0000) right/.6rem 100% no-repeat scroll}}
@page{margin:15mm}
@media print{
body{font-size:9pt;max-width:none;margin:0;padding:0}
h1{font-size:15pt}h2{font-size:11pt;margin-top:1.2em;break-after:avoid}
th,td{padding:.1em .9em .1em 0}.remark{font-size:8pt}
.scrolls{overflow:visible!important}.numbers td:first-child,.numbers td:nth-child(2){white-space:normal}
.figures{grid-template-columns:1fr 1fr;gap:1em;margin-top:1em}
.rankings{column-gap:1.5em}.rankings table{font-size:8pt}
figure,tr,.facts,section:not(.long){break-inside:avoid}
[role=alert],.notes{print-color-adjust:exact;-webkit-print-color-adjust:exact}}
"""


@dataclass(frozen=True)
class Page:
    """A report, and the tables on it."""

    html: str
    sections: list[Section]


def lack_of_figures() -> str:
    """Why no figure can be drawn, or ""."""
    try:
        require("matplotlib.figure", "plot", "Drawing the report's figures")
    except Error as error:
        return str(error)
    return ""


def report_page(context: ReportContext) -> Page:
    """The results with their figures, then the estimates, the random effects and the checks."""
    content = overview(context)
    findings = content.findings
    other_terms = [term for term in context.fit.terms if term not in findings.terms][:_MOST_TERMS]
    rankings = []
    for term in other_terms:
        rankings += context.optional_sections("Random effects", ranked_effects, term)

    main_figures = findings.figures
    checks = _checks(context, other_terms, findings)
    undrawn: dict[str, list[str]] = {}  # the kinds of figure that are missing, by reason
    reason = lack_of_figures()
    if reason:
        main_figures = []
        checks = []
        undrawn[reason] = ["All figures"]

    tables = [section_html(section, 2) for section in content.sections]
    # A short result goes before its figures, and a long one after them.
    has_short_result = findings.sections and not findings.sections[0].long
    before_figures = 1 if has_short_result else 0
    ranking_tables = "".join(section_html(section, 2) for section in rankings)
    body = [
        *tables[:before_figures],
        _figures_html(context.fit, main_figures, undrawn),
        *tables[before_figures:],
        f'<div class="rankings">{ranking_tables}</div>',
        f"<h2>Checks</h2>{_figures_html(context.fit, checks, undrawn)}" if checks else "",
        f"<h2>Computation</h2>{facts_html(content.workings | _versions())}",
    ]
    not_shown = [context.reword(omission) for omission in dict.fromkeys(context.omissions)]
    not_drawn = [f"{', '.join(kinds)}: {context.reword(why)}" for why, kinds in undrawn.items()]
    body.append(list_html("Not shown", not_shown, 2))
    body.append(list_html("Not drawn", not_drawn, 2))
    content = replace(content, notes=context.all_notes())  # the rankings may have added some
    return Page(_document(content, body), content.sections)


def _document(content: Overview, body: list[str]) -> str:
    """The whole HTML file, with the overview's heading above the parts of `body`."""
    title = content.findings.model
    subject = content.facts.get("Data") or content.facts.get("Formula")
    if subject:
        title += f": {subject}"
    main = "\n".join([heading_html(content, 1), *body])
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(printable(title, 160))}</title>\n<style>{_STYLE}</style></head><body><main>\n"
        f"{main}\n</main></body></html>\n"
    )


def _checks(context: ReportContext, terms: list[str], findings: Findings) -> list[FigurePlan]:
    """The figures of the residuals, of these terms' effects, of the field's own checks, and of the estimators."""
    model = context.fit._analysis.model
    ranked = []
    for term in terms:
        for effect in model.term(term).effects[:_MOST_RANKINGS]:
            ranked.append(FigurePlan("ranef", {"term": term, "effect": effect, **context.prediction_options}))
    checks = [FigurePlan("residuals"), FigurePlan("qq"), *ranked]
    if ranked:
        checks.append(FigurePlan("reliability", ranked[0].options))
    checks += findings.checks
    if context.fit.nobs <= _MOST_ROWS_TO_COMPARE:
        options = {name: value for name, value in context.options.items() if name in ("information", "level")}
        checks.append(FigurePlan("variances", options))
    return checks


def _figures_html(fit: Results, figures: list[FigurePlan], undrawn: dict[str, list[str]]) -> str:
    """A grid of the figures. The kinds that cannot be drawn are added to `undrawn`, under the reason."""
    drawn = []
    for figure in figures:
        try:
            with holding_warnings():  # the tables have given them
                drawn.append(_figure_html(fit, figure))
        except Error as error:
            undrawn.setdefault(str(error), []).append(figure.kind)
    if not drawn:
        return ""
    return f'<div class="figures">{"".join(drawn)}</div>'


def _figure_html(fit: Results, plan: FigurePlan) -> str:
    """One figure, as an SVG image that is embedded in the page."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    stream = io.BytesIO()
    # Labels stay text, for the browser's fonts cover more scripts than matplotlib's.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "sparselmm"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure = Figure(figsize=SIZE, layout="constrained")  # not pyplot, which would keep it and show it
        ax = plot(fit, plan.kind, new_axes(figure), plan.options)
        figure.savefig(stream, format="svg", dpi=110, metadata={"Date": None})
    title = ax.get_title(loc="left")
    source = base64.b64encode(stream.getvalue()).decode()
    return f'<figure><img alt="{html.escape(title)}" src="data:image/svg+xml;base64,{source}"></figure>'


def _versions() -> dict[str, str]:
    versions = [f"sparselmm {__version__}", f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    return {"Versions": ", ".join(versions)}
