"""The `model` of a saved fit: the formula, the options and the known covariances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..design.kept_coding import KeptCoding
from ..design.recipe import Recipe
from ..errors import choice
from ..families import family_named
from ..families.family import Family
from ..families.ordinal import Ordinal
from ..runtime.records import Entry, Reader, Writer, not_understood
from .completeness import refuse_unsaved
from .saved_relationships import read_relationships, write_relationships


@dataclass(frozen=True)
class SavedOption:
    """How one option of a model is saved.

    Attributes:
        field: The field of `Recipe` that holds it.
        read: From the reader and what the file holds, to the field's value.
        write: From the writer and the field's value, to what the file holds.
    """

    field: str
    read: Callable[[Reader, Any], Any]
    write: Callable[[Writer, Any], Any] = lambda _, value: value


def _value_of_type(kind: type) -> Callable[[Reader, Any], Any]:
    """The reader of an option that JSON holds as it is."""

    def read(_: Reader, value: Any) -> Any:
        if not isinstance(value, kind):
            raise ValueError("an option has the wrong type")
        return value

    return read


def _write_family(writer: Writer, family: Family) -> Entry:
    entry: Entry = {"name": family.name, "link": family.link}
    if isinstance(family, Ordinal):
        entry["reads_punctuation"] = family.reads_punctuation
    return entry


def _read_family(reader: Reader, entry: Entry) -> Family:
    family = family_named(entry["name"], entry["link"])
    if isinstance(family, Ordinal):
        family.reads_punctuation = bool(entry.get("reads_punctuation", False))
    return family


# By their key in the file. An option that is not in use is left out of it.
OPTIONS = {
    "formula": SavedOption("formula", _value_of_type(str)),
    "method": SavedOption("method", lambda _, method: choice("The method", method, ("REML", "ML"))),
    "residual": SavedOption("residual", _value_of_type(str)),
    "weights": SavedOption("weights", _value_of_type(str)),
    "relationships": SavedOption("covariances", read_relationships, write_relationships),
    "mmrm_syntax": SavedOption("repeated", _value_of_type(bool)),
    "residual_structure": SavedOption("structure", _value_of_type(str)),
    "shared_baseline": SavedOption("shared_baseline", _value_of_type(bool)),
    "area": SavedOption("area", _value_of_type(str)),
    "known_variances": SavedOption("known", _value_of_type(bool)),
    "adjusted_likelihood": SavedOption("adjusted", _value_of_type(bool)),
    "family": SavedOption("family", _read_family, _write_family),
    "kept_coding": SavedOption("kept_coding", lambda _, entry: KeptCoding.read(entry), lambda _, kept: kept.write()),
    "sampling_covariance": SavedOption(
        "sampling_covariance", lambda reader, entry: reader.sparse(entry), lambda writer, matrix: writer.sparse(matrix)
    ),
}


def write_recipe(writer: Writer, recipe: Recipe) -> Entry:
    refuse_unsaved(recipe, [option.field for option in OPTIONS.values()])
    entry = {}
    for key, option in OPTIONS.items():
        value = getattr(recipe, option.field)
        if _in_use(value):
            entry[key] = option.write(writer, value)
    return entry


def _in_use(value: Any) -> bool:
    if isinstance(value, bool | dict | tuple):
        return bool(value)
    return value is not None


def read_recipe(reader: Reader, entry: Entry) -> Recipe:
    unknown_keys = entry.keys() - OPTIONS.keys()
    if unknown_keys:
        raise not_understood(min(unknown_keys))
    fields: dict[str, Any] = {"formula": None}  # a fit from matrices has none
    for key, value in entry.items():
        option = OPTIONS[key]
        fields[option.field] = option.read(reader, value)
    return Recipe(**fields)
