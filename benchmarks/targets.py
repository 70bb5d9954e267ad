"""The project's targets for speed, memory and coverage, and whether the stored figures meet them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .cases import CASES, READ
from .results import Results, duration, short, size

GB = 1e9


class Target(NamedTuple):
    case: str
    wanted: str
    value: float
    shown: str
    met: bool


def _at_most(case: str, wanted: str, value: float, bound: float, word: Callable[[float], str]) -> Target:
    return Target(case, wanted, value, word(value), value <= bound)


def _times(ratio: float) -> str:
    return f"{short(ratio)} times"


def _in_units(results: Results, case: str, share: float) -> Target:
    return _at_most(case, f"the job in {share:g} Y", results.job(case) / results.unit, share, lambda y: f"{y:.2g} Y")


def _faster(results: Results, case: str, times: float, peer: str | None = None) -> Target:
    rival = peer or results.fastest_peer(case) or ""
    ratio = results.at_least(case, rival) / results.beside_peers(case)
    shown = ("over " if "limit" in results.entry(case, rival) else "") + _times(ratio) + ("" if peer else f" ({rival})")
    return Target(case, f"{times} times as fast as {peer or 'the fastest peer'}", ratio, shown, ratio >= times)


def _errors(results: Results, case: str, share: float) -> Target:
    ratio = results.figure(case, "mse_seconds") / results.figure(case)
    return _at_most(case, f"all errors in {share:g} of a fit", ratio, share, short)


def _memory(results: Results, case: str, gigabytes: float, key: str = "memory", what: str = "no process") -> Target:
    return _at_most(case, f"{what} above {gigabytes:g} GB", results.figure(case, key), gigabytes * GB, size)


def _coverage(results: Results, case: str, low: float, high: float) -> Target:
    percent = 100 * results.figure(case, "coverage")
    return Target(case, f"95% intervals cover {low:g} to {high:g}%", percent, f"{percent:.2f}%", low <= percent <= high)


def _within(results: Results, case: str, seconds: float) -> Target:
    return _at_most(case, f"the job in {duration(seconds)}", results.job(case), seconds, duration)


def _dense_units(results: Results, case: str, count: float, unit: str) -> Target:
    return _at_most(case, f"the job in {count:g} {unit}", results.figure(case, "units"), count, short)


def targets(results: Results) -> Iterator[Target]:
    yield _in_units(results, "insteval", 0.05)
    yield _faster(results, "slopes-100000", 2, "mixedlm-rs")
    yield _coverage(results, "slopes-100000", 94.6, 95.4)
    yield _faster(results, "crossed-1000000", 5)
    yield _faster(results, "sleepstudy", 2, "lme4")
    yield _in_units(results, "bcva", 0.05)
    yield _within(results, "two-visits", 0.05)
    yield _in_units(results, "nin", 0.05)
    for case, share in (("registry-100000", 0.3), ("serial-100000", 0.5)):
        yield _in_units(results, case, share)
        yield _memory(results, case, 1)
    yield _in_units(results, "maximal-56", 0.15)
    yield _in_units(results, "traits-20000", 1)
    yield _errors(results, "traits-100000", 0.5)
    yield _memory(results, "traits-100000", 6)
    yield _errors(results, "animal-1000000", 0.2)
    yield _coverage(results, "animal-1000000", 94, 96)
    share = results.figure("rerun-1000000") / results.figure("rerun-1000000", "full_seconds")
    yield _at_most("rerun-1000000", "from files to files in 0.5 of the full job", share, 0.5, short)
    for each in CASES.values():
        if each.tenth:
            ratio = results.job(each.name) / results.job(each.tenth)
            yield _at_most(each.name, f"15 times as long as {CASES[each.tenth].title}", ratio, 15, _times)
    yield from _first_small_and_large(results)
    yield _dense_units(results, "markers", 1.5, "eigendecompositions")
    yield _dense_units(results, "single-step", 16, "Cholesky factors with inverses")
    yield _memory(results, "single-step", 7)
    yield from _binary(results)
    yield from _iterative(results)
    yield from _on_dask(results)
    for name in READ:
        ratio = results.figure("reading", name) / results.figure("reading", f"{name} by pandas")
        yield _at_most("reading", f"{CASES[name].title} within 1.3 times of pandas", ratio, 1.3, _times)


def _binary(results: Results) -> Iterator[Target]:
    yield _faster(results, "deaths-100000", 3, "gpboost")
    ratio = results.job("clicks-100000") / results.at_least("clicks-100000", "gpboost")
    yield _at_most("clicks-100000", "1.5 times as long as gpboost", ratio, 1.5, _times)
    yield _faster(results, "verbagg", 1, "gpboost")
    yield _faster(results, "responses-10000", 15, "glmmTMB")
    ratio = results.job("threshold-100000") / results.job("animal-100000")
    if not results.same_day("threshold-100000", "animal-100000"):
        ratio = math.nan
    yield _at_most("threshold-100000", "8 times as long as animal 100000", ratio, 8, _times)
    yield _in_units(results, "deaths-5000000", 10)
    yield _memory(results, "deaths-5000000", 6)


def _first_small_and_large(results: Results) -> Iterator[Target]:
    ratio = results.figure("cold-start", "first_seconds") / results.figure("cold-start", "statsmodels_seconds")
    yield _at_most("cold-start", "sleepstudy in 1.5 times statsmodels' time", ratio, 1.5, _times)
    units = results.figure("cold-start", "first_crossed_seconds") / results.unit
    yield _at_most("cold-start", "InstEval in 1.2 Y", units, 1.2, lambda y: f"{y:.2g} Y")
    yield _faster(results, "sleepstudy", 1.5, "mixedlm")
    yield _faster(results, "slopes-100000", 3.5, "mixedlm-rs")
    shares = {"registry-1000000": 6, "traits-100000": 3, "animal-1000000": 7, "maximal-560": 15, "field-2240": 1.5}
    for case, share in shares.items():
        target = _in_units(results, case, share)
        bare = results.figure(case, "bare_seconds") / results.unit
        if not math.isnan(bare):
            target = target._replace(shown=f"{target.shown}; one factor with its inverse, {bare:.2g} Y")
        yield target
    yield _memory(results, "registry-1000000", 4)


def _iterative(results: Results) -> Iterator[Target]:
    yield _faster(results, "ratings-1000000-iterative", 8, "gpboost")
    limits = {
        "ratings-20000000-iterative": (5, 8),
        "animal-10000000-supplied": (4, None),
        "animal-10000000-iterative": (60, 16),
        "genotyped-1000000-supplied": (15, 14),
    }
    for case, (minutes, gigabytes) in limits.items():
        yield _within(results, case, 60 * minutes)
        if gigabytes:
            yield _memory(results, case, gigabytes)
    yield _coverage(results, "animal-10000000-iterative", 94, 96)
    for case, bounds in {"ratings-100000-sampled": (0.005, 0.03), "animal-100000-sampled": (0.02, 0.1)}.items():
        for key, bound in zip(("median", "99th percentile"), bounds, strict=True):
            wanted = f"{key} of the MSEs' errors under {bound:.1%}"
            yield _at_most(case, wanted, results.figure(case, key), bound, "{:.2%}".format)


def _on_dask(results: Results) -> Iterator[Target]:
    yield _within(results, "dask-200", 360)
    yield _memory(results, "dask-200", 1, "client_memory", "no client")
    yield _memory(results, "dask-200", 4)
    yield _within(results, "shuffled-50", 180)
    yield _memory(results, "shuffled-50", 3)
    yield _within(results, "deaths-dask-50", 360)
    yield _memory(results, "deaths-dask-50", 1, "client_memory", "no client")
    ratio = results.figure("dask-50-alone") / results.figure("dask-50")
    yield Target("dask-50", "two workers 1.6 times as fast as one", ratio, _times(ratio), ratio >= 1.6)
