"""Dates as people write them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np
import pandas as pd

from ...errors import Error, warn
from ...labels.spelling import ISO_INSTANT

_MONTH_NAMES = "january february march april may june july august september october november december"
# Each month's number, under its first three letters, its first four, and its whole name.
_MONTHS = {name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)}
_FIRST_SHORT_YEAR = 69  # years of two digits run from 1969 to 2068

_TIME = r"(?:(?:[T:]|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[AaPp][Mm])?)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
# Of `left` and `right`, either may be the day. Between points it is the left one, unless "mdy" is given and fits.
_DATE_FORMS = (
    r"(?P<year>\d{4})([/.-])(?P<month>\d\d?)\2(?P<day>\d\d?)",  # 2024/1/15
    rf"(?P<day>\d\d?)[ /-]?(?P<month>[A-Za-z]{{3,9}})[ /-]?{_YEAR}",  # 15JAN2024
    rf"(?P<month>[A-Za-z]{{3,9}})\.? (?P<day>\d\d?),? {_YEAR}",  # Jan. 15, 2024
    r"(?P<left>\d\d?)(?P<point>\.)(?P<right>\d\d?)\.(?P<year>\d{4})",  # 15.1.2024
    r"(?P<left>\d\d?)-(?P<right>\d\d?)-(?P<year>\d{4})",  # 1-2-2024
    rf"(?P<left>\d\d?)/(?P<right>\d\d?)/{_YEAR}",  # 1/2/24
    r"(?P<left>\d\d)(?P<point>\.)(?P<right>\d\d)\.(?P<year>\d\d)",  # 15.01.24
)
_FORMS = [re.compile(form + _TIME) for form in _DATE_FORMS]

_Fields = dict[str, str]  # the groups of one of those forms


def is_date(cell: str) -> bool:
    """Whether the cell has the form of a date."""
    return any(form.fullmatch(cell) for form in (ISO_INSTANT, *_FORMS))


def parse_dates(name: str, cells: Sequence[str], order: str | None) -> np.ndarray | None:
    """The cells of column `name` as times; None unless all are dates and their meaning is certain.

    `order` is the caller's "dmy" or "mdy", if any.
    """
    if all(map(ISO_INSTANT.fullmatch, cells)):
        return _iso_dates(cells)
    written = []
    for cell in cells:
        fields = _fields(cell)
        if fields is None:
            return None
        written.append(fields)
    with_points = [fields for fields in written if "point" in fields]
    if order != "mdy" or any(int(fields["left"]) > 12 for fields in with_points):
        for fields in with_points:
            fields["day"] = fields.pop("left")
            fields["month"] = fields.pop("right")

    readings = {}
    for possible_order in ("dmy", "mdy"):
        moments = _moments(written, possible_order)
        if moments:
            readings[possible_order] = moments
    if not readings:
        return None

    if order is None:
        doubt = _doubt(cells, written, readings)
        if doubt:
            warn(
                f"Column '{name}' was kept as text, because {doubt}. "
                f"Pass dates='dmy' or dates='mdy' to read it as dates, or text=['{name}']."
            )
            return None
        order = next(iter(readings))
    if order not in readings:
        misfit = next(cell for cell, fields in zip(cells, written, strict=True) if not _moments([fields], order))
        raise Error(f"Column '{name}' has the date '{misfit}', which does not fit dates='{order}'.")
    return np.array(readings[order], dtype="datetime64[us]")


def _iso_dates(cells: Sequence[str]) -> np.ndarray | None:
    """Times in UTC, if all of them have a zone or none has."""
    has_zone = [bool(re.search("[Z+-]", cell[len("2024-01-15") :])) for cell in cells]
    try:
        if all(has_zone):
            instants = pd.to_datetime(cells, format="ISO8601", utc=True)
            return instants.tz_localize(None).as_unit("us").to_numpy()
        if any(has_zone):
            return None
        return np.array(cells, dtype="datetime64[us]")
    except ValueError:
        return None


def _fields(cell: str) -> _Fields | None:
    for form in _FORMS:
        match = form.fullmatch(cell)
        if match:
            return match.groupdict()
    return None


def _doubt(cells: Sequence[str], written: list[_Fields], readings: dict[str, list[datetime]]) -> str | None:
    """Why the dates cannot be read without the caller's word, if they cannot."""
    for cell, fields in zip(cells, written, strict=True):
        if len(fields["year"]) == 2:
            return f"the date '{cell}' has a year of two digits"
    if len(readings) == 2 and readings["dmy"] != readings["mdy"]:
        return f"the date '{cells[0]}' may have the day or the month first"
    return None


def _moments(written: list[_Fields], order: str) -> list[datetime] | None:
    """None if any of the dates does not exist when it is read in this order."""
    try:
        return [_moment(fields, order) for fields in written]
    except (ValueError, KeyError):
        return None


def _moment(fields: _Fields, order: str) -> datetime:
    if "left" not in fields:
        day = fields["day"]
        month = fields["month"]
    elif order == "dmy":
        day = fields["left"]
        month = fields["right"]
    else:
        day = fields["right"]
        month = fields["left"]
    month_number = int(month) if month.isdigit() else _MONTHS[month.lower()]

    year = int(fields["year"])
    if len(fields["year"]) == 2:
        year += 2000 if year < _FIRST_SHORT_YEAR else 1900

    hour = int(fields["hour"] or 0)
    if fields["half"]:
        hour %= 12
        if fields["half"].lower() == "pm":
            hour += 12
    minute = int(fields["minute"] or 0)
    microseconds = round(float(fields["second"] or 0) * 1e6)
    second, microsecond = divmod(microseconds, 10**6)
    return datetime(year, month_number, int(day), hour, minute, second, microsecond)
