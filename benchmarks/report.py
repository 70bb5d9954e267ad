"""Rewrites the tables between the markers of docs/speed.md."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from .cases import BACKENDS, CASES, PEERS, READ, US, Case
from .results import Results, duration, outcome, short, size
from .targets import targets

BEGIN, END = "<!-- results: written by benchmarks/run -->", "<!-- end of results -->"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _measured(results: Results, task: str) -> list[Case]:
    return [case for case in CASES.values() if case.task == task and results.entry(case.name)]


def _conditions(results: Results) -> str:
    entries = [(program, entry) for programs in results.cases.values() for program, entry in programs.items()]
    first, last = (pick(entry["date"] for _, entry in entries) for pick in (min, max))
    machines = " Also ".join(sorted({entry["machine"] for _, entry in entries}))
    peers = sorted({f"{name} {entry['version']}" for name, entry in entries if name in PEERS and "version" in entry})
    sentences = [f"Measured {f'on {first}' if first == last else f'from {first} to {last}'} with {machines}"]
    if peers:
        sentences.append(f"Peers: {', '.join(peers)}.")
    earlier = [case.title for case in CASES.values() if results.entry(case.name).get("date", last) != last]
    if earlier:
        sentences.append(
            f"These workloads were measured before {last}, so their times do not compare with the others': "
            f"{'; '.join(earlier)}."
        )
    if any(entry["scale"] != 1 for _, entry in entries):
        sentences.append("**The workloads were scaled, so these figures only test the harness.**")
    return " ".join(sentences)


def _ours(results: Results) -> Iterator[list[str]]:
    for case in _measured(results, "fits"):
        entry = results.entry(case.name)
        yield [
            case.title,
            f"{entry['rows']:,}" if "rows" in entry else "",
            outcome(entry),
            duration(results.figure(case.name, "mar_seconds")),
            f"{duration(entry['mse_seconds'])} for {entry['mses']:,}" if "mses" in entry else "",
            f"{entry['coverage']:.2%}" if entry.get("coverage") else "",
            f"{entry['sampling_error']:.2%}" if entry.get("sampling_error") else "",
            size(results.figure(case.name, "memory")),
            duration(results.figure(case.name, "bare_seconds")),
        ]


def _deviance_gap(results: Results, case: Case, program: str) -> str:
    if case.link:
        return "another approximation"
    if program == "gpboost" and (case.slope or case.residual):
        return "another model"
    ours = results.figure(case.name, "ml_deviance" if program == "gpboost" else "deviance")
    gap = results.figure(case.name, "deviance", program) - ours
    return "" if math.isnan(gap) else f"{gap:+.1e}" + (" (ML)" if program == "gpboost" else "")


def _beside_us(results: Results, programs: Iterable[str]) -> Iterator[list[str]]:
    for case in (*_measured(results, "fits"), *_measured(results, "genomic")):
        present = [program for program in programs if results.entry(case.name, program)]
        for program in sorted(present, key=lambda name: results.entry(case.name, name).get("seconds", math.inf)):
            entry = results.entry(case.name, program)
            ratio = results.at_least(case.name, program) / results.beside_peers(case.name)
            yield [
                case.title,
                program.removeprefix(f"{US} "),
                outcome(entry),
                "" if math.isnan(ratio) else ("over " if "limit" in entry else "") + short(ratio),
                _deviance_gap(results, case, program),
                size(results.figure(case.name, "memory", program)),
            ]


def _best_peers(results: Results, key: str, word: Callable[[float], str]) -> Iterator[str]:
    for case in CASES.values():
        ours = results.beside_peers(case.name) if key == "seconds" else results.figure(case.name, key)
        ahead = [(theirs, peer) for peer in case.peers if (theirs := results.figure(case.name, key, peer)) < ours]
        if ahead:
            theirs, peer = min(ahead)
            yield f"{case.title} ({peer}, {word(theirs)} against {word(ours)})"


def _peers_ahead(results: Results) -> str:
    lines = []
    for key, better, word in (("seconds", "is faster", duration), ("memory", "needs less memory", size)):
        wins = "; ".join(_best_peers(results, key, word))
        lines.append(f"- A peer {better} on {wins}." if wins else f"- No peer measured here {better}.")
    return "\n".join(lines)


def _registries(results: Results) -> Iterator[list[str]]:
    for case in _measured(results, "registry"):
        entry = results.entry(case.name)
        counts = [f"{entry.get('rows', case.size):,}", f"{entry['patients']:,}" if "patients" in entry else ""]
        workers = ", ".join(map(size, entry.get("worker_memory", [])))
        layout = "shuffled, text identifiers" if case.shuffled else "by patient"
        layout += ", one worker" * (case.workers == 1)
        yield [layout, *counts, outcome(entry), size(results.figure(case.name, "client_memory")), workers]


def _targets(results: Results) -> Iterator[list[str]]:
    for target in targets(results):
        entry = results.entry(target.case)
        if math.isnan(target.value):
            verdict = ["", entry.get("status", "not measured")]
        elif not entry.get("converged", True):
            verdict = [target.shown, "**missed**: not converged"]
        else:
            verdict = [target.shown, "met" if target.met else "**missed**"]
        yield [CASES[target.case].title, target.wanted, *verdict]


def _genomic(results: Results) -> Iterator[list[str]]:
    for case in _measured(results, "genomic"):
        entry, unit = (
            results.entry(case.name),
            "eigendecompositions" if case.name == "markers" else "factors with inverses",
        )
        count = f"{short(entry['units'])} {unit}" if "units" in entry else ""
        yield [case.title, outcome(entry), count, size(results.figure(case.name, "memory"))]


def _single_step(results: Results) -> Iterator[list[str]]:
    entry = results.entry("single-step")
    for model, animals in itertools.product(("pedigree", "single_step"), ("genotyped", "others")):
        key = f"{model}_{animals}"
        if f"{key}_accuracy" in entry:
            yield [
                model.replace("_", " "),
                animals,
                f"{entry[key + '_accuracy']:.3f}",
                f"{entry[key + '_coverage']:.2%}",
            ]


def _supplied(results: Results) -> Iterator[list[str]]:
    for case in _measured(results, "supplied"):
        entry = results.entry(case.name)
        accuracy = f"{entry['accuracy']:.3f}" if "accuracy" in entry else ""
        yield [case.title, outcome(entry), accuracy, size(results.figure(case.name, "memory"))]


def _reruns(results: Results) -> Iterator[list[str]]:
    for case in _measured(results, "rerun"):
        entry = results.entry(case.name)
        comparison = ["", ""]
        if "seconds" in entry:
            comparison = [short(entry["seconds"] / entry["full_seconds"]), f"{entry['reliability_difference']:.0e}"]
        yield [case.title, duration(results.figure(case.name, "full_seconds")), outcome(entry), *comparison]


def _sampled(results: Results) -> Iterator[list[str]]:
    for case in _measured(results, "sampled"):
        keys = ("median", "99th percentile", "within two errors")
        yield [case.title, *(f"{results.figure(case.name, key):.2%}" for key in keys)]


def _reading(results: Results) -> Iterator[list[str]]:
    for name in READ if results.entry("reading") else ():
        ours, theirs = results.figure("reading", name), results.figure("reading", f"{name} by pandas")
        yield [CASES[name].title, duration(ours), duration(theirs), short(ours / theirs)]


def _cold_start(results: Results) -> str:
    first, crossed, later = (
        duration(results.figure("cold-start", key)) for key in ("first_seconds", "first_crossed_seconds", "seconds")
    )
    text = (
        f"With no kernel compiled yet, a new process prints a summary in {first} for sleepstudy, and in {crossed} for "
        f"InstEval. A later process prints sleepstudy's in {later}."
    )
    return text if later else ""


def sections(results: Results, picture: str) -> list[str]:
    compared = ["time", "over our default's time", "deviance minus ours", "peak memory"]
    ours = [
        "workload",
        "rows",
        "fit",
        "`mar` errors add",
        "all MSEs add",
        "coverage",
        "Monte Carlo bound",
        "peak memory",
        "one factor with its inverse",
    ]
    return [
        _conditions(results),
        f"![Time beside the peers, and time against rows on Dask]({picture})",
        "### sparselmm",
        _table(ours, _ours(results)),
        "### Peers",
        _table(["workload", "peer", *compared], _beside_us(results, PEERS)),
        _peers_ahead(results),
        "### Back ends",
        _table(["workload", "back end", *compared], _beside_us(results, list(BACKENDS))),
        _cold_start(results),
        "### Genomics",
        _table(["workload", "from markers to every MSE", "as dense operations", "peak memory"], _genomic(results)),
        _table(["relationship", "animals", "accuracy", "coverage"], _single_step(results)),
        "### Routine evaluations",
        _table(["workload", "full job", "rerun", "ratio", "largest change in a reliability"], _reruns(results)),
        "### The iterative engine",
        _table(["workload", "every value, at given variances", "accuracy", "peak memory"], _supplied(results)),
        _table(["workload", "median error of an MSE", "99th percentile", "within 2 `mse_error`"], _sampled(results)),
        "### Registries on Dask",
        _table(
            ["files", "rows", "patients", "fit and default errors", "client and scheduler", "workers"],
            _registries(results),
        ),
        "### Reading CSV",
        _table(["workload", "`read_table`", "`pandas.read_csv`", "ratio"], _reading(results)),
    ]


def write_targets(results: Results, path: Path) -> None:
    table = _table(["workload", "target", "measured", "result"], _targets(results))
    path.write_text(
        "# Targets\n\nWritten by `benchmarks/run`; the figures and their method are in [the manual](../docs/speed.md). "
        "A job is the fit,\n`coefficients()` and, where it is measured, `ranef()`, with the default errors. Y is "
        f"lme4's time for InstEval in the same run.\n\n{table}\n"
    )


def write_page(results: Results, template: Path, page: Path) -> None:
    before, begun, rest = template.read_text().partition(BEGIN)
    _, ended, after = rest.partition(END)
    if not (begun and ended):
        raise SystemExit(f"{template} has lost the markers {BEGIN} and {END}.")
    body = filter(None, sections(results, page.with_suffix(".png").name))
    page.write_text(before + "\n\n".join([BEGIN, *body, END]) + after)
