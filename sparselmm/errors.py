"""The errors that the package raises, the warning that it issues, and functions that help to word them."""

from __future__ import annotations

import difflib
import importlib
import itertools
import re
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType


class Error(Exception):
    """Base of every error that input can cause."""


class ModelWarning(UserWarning):
    """Base of every warning about a model or its data."""


class NotIdentified(Error):
    """The data cannot tell some covariance parameters apart; a simpler structure may do."""


_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect the package's warnings instead of issuing them."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Issue a `ModelWarning` that points at the first caller outside the package."""
    held_messages = _held.get()
    if held_messages is not None:
        held_messages.append(message)
        return
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None:
        package = frame.f_globals.get("__name__", "").split(".")[0]
        if package not in ("sparselmm", "functools"):
            break
        frame = frame.f_back
        depth += 1
    warnings.warn(message, ModelWarning, stacklevel=depth)


def listed(items: Collection[object], most: int = 5) -> str:
    """The first few items, quoted, and a count of the rest."""
    shown = ", ".join(f"'{item}'" for item in itertools.islice(items, most))
    if len(items) <= most:
        return shown
    return f"{shown} and {len(items) - most:,} more"


def _variables_in(interaction: str) -> list[str]:
    """The sorted parts of a name such as `a:b`, `a * b` or `a / b`."""
    return sorted(part.strip() for part in re.split("[:*/]", interaction))


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists the first few."""
    names = [str(item) for item in itertools.islice(known, 5000)]
    if not names:
        return "There are none."
    # An interaction may have been written in another order.
    for item in names:
        if item != str(name) and _variables_in(item) == _variables_in(str(name)):
            return f"Did you mean '{item}'?"
    # Reversed, so that the first of several names that differ only in case is the one offered.
    by_lower_case = {item.casefold(): item for item in reversed(names)}
    nearest = difflib.get_close_matches(str(name).casefold()[:200], by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Choose from {listed(names, 12)}."


def choice(what: str, value: object, allowed: Collection[str]) -> str:
    """Return `value` if it is one of `allowed`, and refuse it otherwise. `what` names the argument."""
    if not isinstance(value, str) or value not in allowed:
        raise Error(f"{what} cannot be {value!r}. Choose from {listed(allowed, 20)}.")
    return value


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise Error(
            f"{purpose} needs the package {module.split('.')[0]}. Install it with: pip install 'sparselmm[{extra}]' "
            f"(in a clone of the project: pip install '.[{extra}]')"
        ) from error


def plural(count: int, noun: str) -> str:
    """A count with its noun, such as "1 island" or "2 islands"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def pointing_at(text: str, position: int) -> str:
    """Two more lines for a message: the user's text, and a mark under one position in it.

    The command recognises these lines by their indent.
    """
    start = max(position - 60, 0)
    line = re.sub(r"\s", " ", text[start : position + 40])
    return f"\n    {line}\n    {' ' * (position - start)}^"


def at_least(what: str, value: int | None, least: int) -> None:
    """Refuse a count that is too small. None stands for one that was not given."""
    if value is not None and value < least:
        raise Error(f"{what} cannot be {value!r}. Give a whole number of {least} or more.")
