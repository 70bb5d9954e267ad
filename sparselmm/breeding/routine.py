"""What a routine evaluation keeps with its fit, so that the later steps need only the saved file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from ..design.model import RandomTerm
from ..errors import Error
from ..postfit.analysis import Analysis
from ..postfit.prediction.base import Base
from ..relationships.genomics.markers import Markers
from ..relationships.genomics.single_step import SingleStep
from ..relationships.varying import VaryingPrecision
from ..runtime.records import Entry, Reader, Writer, not_understood

ROUTINE = "evaluation"  # the key in `Analysis.field_parts`, and in a saved fit


@dataclass(frozen=True)
class Routine:
    """What a routine evaluation keeps. The command line attaches it to the fit of a genetic model.

    Attributes:
        base: The animals from whose mean the summary, the report and the command measure breeding values.
        markers: By the name of a term, the genotypes from which its matrix was made. A single-step term has its own.
        for_reruns: The entry of `reruns.EarlierRun`, which a rerun reads without solving this fit's equations.
    """

    base: pd.Index | None = None
    markers: Mapping[str, Markers] = field(default_factory=dict)
    for_reruns: Entry | None = None


def routine_of(analysis: Analysis) -> Routine:
    return analysis.field_parts.get(ROUTINE, Routine())


def with_routine(analysis: Analysis, **changes: Any) -> Analysis:
    routine = replace(routine_of(analysis), **changes)
    return replace(analysis, field_parts={**analysis.field_parts, ROUTINE: routine})


def related_terms(analysis: Analysis) -> list[RandomTerm]:
    """The terms whose levels are related by a known matrix. Neighbouring areas are not: theirs has a parameter."""
    related = [term for term in analysis.model.terms if not term.relationship.independent]
    return [term for term in related if not isinstance(term.relationship, VaryingPrecision)]


def genomic_terms(analysis: Analysis) -> list[RandomTerm]:
    """The terms whose genotypes the fit holds."""
    kept = routine_of(analysis).markers
    return [term for term in related_terms(analysis) if term.name in kept or isinstance(term.relationship, SingleStep)]


def with_base(analysis: Analysis, given: Any) -> Analysis:
    """The analysis whose summary and report use this base, which every genetic term must know. None changes nothing."""
    if given is None:
        return analysis
    terms = related_terms(analysis)
    if not terms:
        raise Error("base= is for breeding values, and this model has no term such as (1 | gr(id, cov=A)).")
    main_base = Base.of(terms[0], given)
    labels = terms[0].levels[main_base.members]
    for term in terms[1:]:
        Base.of(term, labels)  # refuses an animal that this term lacks
    return with_routine(analysis, base=labels)


def write_routine(writer: Writer, routine: Routine) -> Entry:
    entry: Entry = {"markers": {}}
    for name, markers in routine.markers.items():
        entry["markers"][name] = {"individuals": writer.labels(markers.ids), **markers.write(writer)}
    if routine.base is not None:
        entry["base"] = writer.labels(routine.base)
    if routine.for_reruns is not None:
        entry["for_reruns"] = routine.for_reruns
    return entry


def read_routine(reader: Reader, entry: Entry, analysis: Analysis) -> Analysis:
    unknown_keys = entry.keys() - {"markers", "base", "for_reruns"}
    if unknown_keys:
        raise not_understood(min(unknown_keys))
    markers = {}
    for name, saved in entry["markers"].items():
        markers[name] = Markers.read(reader, saved, reader.labels(saved["individuals"]))
    base = reader.labels(entry["base"]) if "base" in entry else None
    return with_routine(analysis, base=base, markers=markers, for_reruns=entry.get("for_reruns"))
