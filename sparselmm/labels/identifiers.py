"""Finds labels among levels, whatever type each was stored as. `spelling.py` says which are the same."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from .spelling import refuse_rounded, spelling, spellings

_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_SAFE_DIGITS = 18  # int64 holds every number of this length


def locate(labels: pd.Index, levels: pd.Index) -> np.ndarray:
    """The position of each label in `levels`, or -1 where it is absent or missing.

    If `levels` holds several spellings of one label, a label takes the one that it equals, or else the first.
    """
    labels = _plain(labels)
    levels = _plain(levels)
    if _integers(labels) and _integers(levels) and levels.is_unique:
        return np.asarray(levels.get_indexer(labels), dtype=np.intp)
    codes, distinct = pd.factorize(labels)
    positions = np.full(len(distinct) + 1, -1, dtype=np.intp)  # the last serves the code of a missing label

    # If both sides are of one kind, most labels are matched quickly by equality.
    kinds = {distinct.inferred_type, levels.inferred_type}
    if kinds in ({"string"}, {"floating"}, {"datetime64"}, {"timedelta64"}) and levels.is_unique:
        # With text of another type, pandas would convert all the levels and hash them again.
        targets = distinct.astype(levels.dtype) if "string" in kinds else distinct
        positions[:-1] = levels.get_indexer(targets)

    # The others are matched by their spelling.
    unmatched = np.flatnonzero(positions[:-1] < 0)
    if len(unmatched):
        present = np.flatnonzero(~levels.isna())
        wanted, known = comparable(canonical(distinct[unmatched]), canonical(levels[present]))
        is_first = ~known.duplicated()
        matches = known[is_first].get_indexer(wanted)
        positions[unmatched] = np.append(present[is_first], -1)[matches]
    return positions[codes]


def position(label: object, levels: pd.Index) -> int:
    """`locate` for one label."""
    return int(locate(pd.Index([label], dtype=object, tupleize_cols=False), levels)[0])


def canonical(labels: pd.Index) -> pd.Index:
    """One spelling for each label: int64 if all are plain integers, and otherwise text. No label may be missing."""
    labels = _plain(labels)
    if labels.dtype.kind in "iuf":
        values = labels.to_numpy(dtype=getattr(labels.dtype, "numpy_dtype", labels.dtype))
        if values.dtype.kind == "f":
            refuse_rounded(values)
        if not len(values) or (int(values.max()) < 2**63 and (values == values.astype(np.int64)).all()):
            return pd.Index(values.astype(np.int64))
        texts = list(map(spelling, values))
    else:
        texts = spellings(labels.tolist())
    short_numbers = _as_short_numbers(texts)
    if short_numbers is not None:
        return pd.Index(short_numbers)
    if all(map(_PLAIN_INTEGER.fullmatch, texts)):
        numbers = list(map(int, texts))
        if max(map(abs, numbers), default=0) < 2**63:
            return pd.Index(np.array(numbers, dtype=np.int64))
    return pd.Index(texts, dtype=object)


def _as_short_numbers(texts: list[str]) -> np.ndarray | None:
    """The texts as int64, if each is 1 to 18 digits with no leading zero. This reads a long list in one step."""
    digits = "".join(texts)
    if not (digits.isascii() and digits.isdigit()):
        return None
    lengths = np.fromiter(map(len, texts), np.int64, len(texts))
    if lengths.min() == 0 or lengths.max() > _SAFE_DIGITS:
        return None
    numbers = np.fromstring(" ".join(texts), np.int64, sep=" ")
    has_leading_zero = (lengths > 1) & (numbers < 10 ** (lengths - 1))
    return None if has_leading_zero.any() else numbers


def comparable(*keys: pd.Index) -> list[pd.Index]:
    """Sets of canonical identifiers in one type. If any set is text, all become text."""
    if all(map(_integers, keys)):
        return list(keys)
    as_text = []
    for part in keys:
        if _integers(part):
            part = pd.Index(list(map(str, part.tolist())), dtype=object)
        as_text.append(part)
    return as_text


def _integers(labels: pd.Index) -> bool:
    return bool(labels.dtype == np.int64)


def _plain(labels: pd.Index) -> pd.Index:
    """The labels as a flat index that is not categorical and has no time zone."""
    labels = labels.to_flat_index() if isinstance(labels, pd.Index) else pd.Index(labels, tupleize_cols=False)
    if isinstance(labels.dtype, pd.CategoricalDtype):
        # Integers with gaps would otherwise turn into floats, and long ones would be rounded.
        dtype = object if labels.hasnans else labels.dtype.categories.dtype
        labels = labels.astype(dtype)
    if isinstance(labels.dtype, pd.DatetimeTZDtype):
        return labels.tz_convert(None)
    return labels
