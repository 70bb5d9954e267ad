"""The library's messages, reworded so that their advice can be typed at the command."""

from __future__ import annotations

import re
import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import Error, warn
from .flags import PREFIXED, UNPREFIXED, Flags, flag

# A keyword's value as a message writes it: a truth value, one item, or a list, tuple or dictionary of items.
_QUOTED = r"""'[^']*'|"[^"]*\""""
_ITEM = rf"{_QUOTED}|-?[0-9]+(?:\.[0-9]+)?(?:e-?[0-9]+)?|\.\.\."
_VALUE = rf"True|False|{_ITEM}|\[.*?\]|\((?:[\"'][^)]*|\.\.\.)\)|\{{.*?\}}+"
# A quoted label is the user's own text, and no flag can stand inside a call such as scale(x, scale=2).
_VERBATIM = r"(?<![^\s(])'[^']*'(?!\w)|\w\([^()]*\)"

# Advice that cannot be reworded by putting one flag for one keyword.
_PHRASES = {
    r"method=['\"]ML['\"]": "--ml",
    r"use glmm\(\) with": "add",
    r"Use lmm\(\)": "Leave --family out",
    r"random=False": "--no-random",
    r"pedigree=Pedigree\(table\)": "--pedigree FILE",
    r"inbreeding=False": "--no-inbreeding",
    r"read_genotypes\(missing=\)": "--genotypes-missing",
    r"read_genotypes\(missing=-1\)": "--genotypes-missing=-1",
    r"move identifiers to the index with set_index": "name the column of animals with --genotypes-id",
    r"with pandas\.read_csv\(path, dtype=str\)": "by saving them as text in the file, and with --text COLUMN",
    r"pass data\.compute\(\)": "add --in-memory",
    r"Fit a table in memory for that": "Fit with --in-memory for that",
    r"\w+\(\) has all": "--out writes all",
}
# Keywords that take a dictionary. The flag is repeated, once for each entry.
_DICTIONARY_FLAGS: Flags = {"hold": {"action": "append"}}


def with_flags(message: str, prefix: str = "") -> str:
    """The message with a flag in place of each of the library's keywords.

    `skip=2` becomes `--skip 2`. In a message about the pedigree, whose `prefix` is "pedigree", it becomes
    `--pedigree-skip 2`.
    """
    flags = PREFIXED[prefix] if prefix else UNPREFIXED | _DICTIONARY_FLAGS
    keywords = "|".join(flags)
    assignment = re.compile(rf"{_VERBATIM}|(?<![^\s(])({keywords})=({_VALUE})?(?=[\s.,;:)]|$)")
    # A keyword with an underscore is no English word, so it is recognised without `=`. `(?!)` matches nothing.
    underscored = "|".join(keyword for keyword in flags if "_" in keyword) or "(?!)"
    bare_keyword = re.compile(rf"{_VERBATIM}|(?<!\S)({underscored})(?=[\s.,;:]|$)")

    def flag_with_value(match: re.Match[str]) -> str:
        keyword, value = match.groups(default="")
        if not keyword:
            return match[0]
        return _as_typed(flag(keyword, prefix), value, flags[keyword])

    def bare_flag(match: re.Match[str]) -> str:
        return flag(match[1], prefix) if match[1] else match[0]

    def reworded(line: str) -> str:
        if line.startswith(" "):  # An indented line quotes the user's own formula or condition.
            return line
        for phrase, replacement in _PHRASES.items():
            line = re.sub(rf"(?<!\S){phrase}", replacement, line)
        line = assignment.sub(flag_with_value, line)
        return bare_keyword.sub(bare_flag, line)

    return "\n".join(reworded(line) for line in message.split("\n"))


def _as_typed(name: str, value: str, settings: dict[str, Any]) -> str:
    """The flag `name` with a Python `value`, as it would be typed in a shell. `settings` are argparse's for it."""
    if value == "True":
        return name
    if value == "False":
        return f"--no-{name.removeprefix('--')}"

    if value.startswith("{"):
        items = _assignments(value)
    else:
        items = [_unquoted(item) for item in re.findall(_ITEM, value)]
        repeatable = settings.get("action") == "append"
        if items and not repeatable:
            items = [",".join(items)]
    if not items:
        return name

    typed = []
    for item in items:
        # After a space, argparse would take a value that starts with a dash for a flag.
        separator = "=" if item.startswith("-") else " "
        typed.append(f"{name}{separator}{shlex.quote(item)}")
    return " ".join(typed)


def _unquoted(item: str) -> str:
    return item[1:-1] if item[0] in "'\"" else item


def _assignments(dictionary: str) -> list[str]:
    """The text `{'a': 1, 'b': {'c': 0}}` as the entries `a=1` and `b[c]=0`."""
    assignments = []
    outer_key = ""
    for quoted_key, value, closing_brace in re.findall(rf"({_QUOTED}): *(\{{|\[.*?\]|[^,}}]+)(\}}?)", dictionary):
        key = _unquoted(quoted_key)
        if value == "{":
            outer_key = key
            continue
        name = f"{outer_key}[{key}]" if outer_key else key
        numbers = value.strip("[]").replace(" ", "")
        assignments.append(f"{name}={numbers}")
        if closing_brace:
            outer_key = ""
    return assignments


@contextmanager
def advising_on(prefix: str) -> Iterator[None]:
    """Make the errors and warnings inside the block name the flags with this prefix, such as --pedigree-skip."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except Error as error:
        raise Error(with_flags(str(error), prefix)) from error
    finally:
        for warning in caught:
            warn(with_flags(str(warning.message), prefix))
