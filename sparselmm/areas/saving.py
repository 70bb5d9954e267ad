"""The `areas` of a saved small-area fit."""

from __future__ import annotations

import numpy as np

from ..errors import choice
from ..postfit.analysis import Analysis
from ..runtime.records import Entry, Reader, Writer, not_understood
from ..storage.completeness import refuse_unsaved
from .questions import with_areas
from .scales import SCALES
from .targets import Areas

# One number an area: the key in the file, and the field of `Areas`.
_VECTORS = {
    "effect_share": "share",
    "constant": "constant",
    "residual_share": "residual_share",
    "direct": "direct",
    "sizes": "sizes",
}
_OPTIONAL = ("direct_variance", "transform", "survey_weights")  # left out of the file if they are not in use


def write_areas(writer: Writer, areas: Areas) -> Entry:
    refuse_unsaved(areas, ["labels", "design", *_VECTORS.values(), *_OPTIONAL])
    vectors = {key: getattr(areas, field) for key, field in _VECTORS.items()}
    vectors |= {"direct_variance": areas.direct_variance, "survey_weights": areas.survey_weights}
    entry: Entry = {}
    for key, vector in vectors.items():
        if vector is not None:
            entry[key] = writer.array(np.asarray(vector, float))
    if areas.transform is not None:
        entry["transform"] = areas.transform
    return {"labels": writer.labels(areas.labels), "design": writer.sparse(areas.design), **entry}


def read_areas(reader: Reader, entry: Entry, analysis: Analysis) -> Analysis:
    """The analysis with the saved areas."""
    model = analysis.model
    unknown_keys = entry.keys() - {"labels", "design", *_VECTORS, *_OPTIONAL}
    if unknown_keys:
        raise not_understood(min(unknown_keys))
    labels = reader.labels(entry["labels"])
    fields: Entry = {field: reader.array(entry[key], "f", len(labels)) for key, field in _VECTORS.items()}
    if "direct_variance" in entry:
        fields["direct_variance"] = reader.array(entry["direct_variance"], "f", len(labels))
    if "transform" in entry:
        fields["transform"] = choice("The transform", entry["transform"], SCALES)
    if "survey_weights" in entry:
        fields["survey_weights"] = reader.numbers(entry["survey_weights"], model.nobs)
    design = reader.sparse(entry["design"], len(labels), len(model.names))
    return with_areas(analysis, Areas(labels, design, **fields))
