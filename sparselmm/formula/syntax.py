"""Reads a formula, with R's operators and precedence, into a tree."""

from __future__ import annotations

import functools
import math
import re
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

from ..errors import Error, pointing_at
from ..runtime import limits

_NAME = r"(?:[^\W\d]|\.)[\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?
      | (?P<name>(?:\w+::)?{_NAME})
      | `(?P<quoted>[^`]+)`
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<symbol>\|\||\*\*|%in%|%/?%|[<>=!]=|[-+*/:^~|&!(),=<>\[\]])
    )""",
    re.VERBOSE,
)
_COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
# The binary operators, from the loosest to the tightest.
_PRECEDENCE = (("|", "||"), ("&",), _COMPARISONS, ("+", "-"), ("*", "/"), ("%in%", "%%", "%/%"), (":",))
# Inside a call, these names are never columns.
RESERVED = {"TRUE": True, "True": True, "FALSE": False, "False": False}
# The other constants are read as columns, unless they are written like `base::pi`.
CONSTANTS = {**RESERVED, "T": True, "F": False, "pi": math.pi}
_CLOSING = {"(": ")", "[": "]"}


@dataclass(frozen=True)
class Node:
    """One piece of a formula.

    Attributes:
        kind: "name", "number", "constant", "text", "call", "list", "group" (brackets), "sign", "not", "power",
            "chain" (operands joined by `operators` of one precedence), or "levels" (the combinations of its
            operands, as a factor).
        value: The name, literal, function or sign.
        keywords: For a call, each operand's keyword, or "".
        where: The `at()` calls that multiply it. It is needed only in the rows that they all select.
        grouping: Whether it groups effects that `where` selects. It is then read in every row that has it.
        source, position: The user's text, and the piece's place in it.
    """

    kind: str
    value: str = ""
    operands: tuple[Node, ...] = ()
    operators: tuple[str, ...] = ()
    keywords: tuple[str, ...] = ()
    where: tuple[Node, ...] = ()
    grouping: bool = False
    source: str = field(default="", compare=False, repr=False)
    position: int = field(default=0, compare=False)

    def __str__(self) -> str:
        """The piece as formulaic would print it, which is how coefficients are named."""
        parts = [str(operand) for operand in self.operands]
        if self.kind == "call":
            arguments = [f"{key}={part}" if key else part for key, part in zip(self.keywords, parts, strict=True)]
            return f"{self.value}({', '.join(arguments)})"
        if self.kind == "chain":
            pieces = [parts[0]]
            for operator, part in zip(self.operators, parts[1:], strict=True):
                joint = ":" if operator == ":" else f" {operator} "
                pieces.append(joint + part)
            return "".join(pieces)
        if self.kind == "levels":
            return ":".join(operand.label for operand in self.operands)
        if self.kind == "name":
            return self.value if re.fullmatch(_NAME, self.value) else f"`{self.value}`"
        if self.kind == "power":
            return f" {self.value} ".join(parts)
        if self.kind == "list":
            return f"[{', '.join(parts)}]"
        if self.kind == "group":
            return f"({parts[0]})"
        if self.kind == "text":
            return repr(self.value)
        return self.value + "".join(parts)

    @property
    def label(self) -> str:
        """The piece as text, but a column's name has no backticks."""
        return self.value if self.kind == "name" else str(self)

    def joined_by(self, *operators: str) -> bool:
        """Whether this is a chain that uses only these operators."""
        return self.kind == "chain" and all(operator in operators for operator in self.operators)

    def calls(self, *functions: str) -> bool:
        """Whether this is a call of one of these functions."""
        return self.kind == "call" and self.function in functions

    @property
    def function(self) -> str:
        """A call's function, without a prefix such as `splines::` or `np.`."""
        return re.sub(r"^(?:(?:base|stats|splines|lme4)::|np\.)", "", self.value)

    def within(self, where: tuple[Node, ...], grouping: bool = False) -> Node:
        """The same expression, needed only in the rows that these `at()` calls select; with none, in every row."""
        if not (self.operands or self.where or where) and grouping == self.grouping:
            return self
        operands = tuple(operand.within(where, grouping) for operand in self.operands)
        return replace(self, operands=operands, where=where, grouping=grouping)

    def refuse(self, message: str) -> NoReturn:
        """Raise an error that points at this piece."""
        refuse_at(self.source, self.position, message)


def refuse_at(source: str, position: int, message: str) -> NoReturn:
    """Raise an error that points at a place in the user's text."""
    raise Error(message + pointing_at(source, position))


def name(column: str) -> Node:
    """The node for a column, whatever characters its name holds."""
    return Node("name", column, source=column)


def levels_of(variables: tuple[Node, ...]) -> Node:
    """The node for the combinations of these variables that occur."""
    return Node("levels", operands=variables, source=variables[0].source, position=variables[0].position)


def parse(text: object, *, two_sided: bool = True) -> tuple[Node, ...]:
    """The outcome and the right side of a formula; or, if not `two_sided`, one expression."""
    if not isinstance(text, str):
        raise Error(f'A formula is a string such as "y ~ x + (1 | g)", not {type(text).__name__}.')
    if len(text) > limits.FORMULA_LENGTH:
        raise Error(f"The formula has {len(text):,} characters; the limit is {limits.FORMULA_LENGTH:,}.")
    return _parsed(text, two_sided)


@functools.lru_cache(maxsize=32)
def _parsed(text: str, two_sided: bool) -> tuple[Node, ...]:
    """The tree is cached, because a fit reads its formula several times and a simulation fits it many times."""
    parser = _Parser(text)
    if two_sided and parser.take("~"):
        refuse_at(text, 0, "The formula needs an outcome before '~'.")
    sides = [parser.expression()]
    if two_sided:
        if not parser.take("~"):
            parser.unexpected("'~' after the outcome")
        sides.append(parser.expression())
    if parser.kind != "end":
        parser.unexpected("an operator such as '+'")
    return tuple(sides)


class _Parser:
    """A recursive-descent parser that reads one token ahead.

    Attributes:
        kind, value: The next token. Its kind is the name of a group in `_TOKEN`, or "end".
        position, end: Where that token starts and ends in `source`.
        depth: How many brackets, signs and powers enclose it.
        open_calls: How many function calls enclose it.
    """

    def __init__(self, source: str) -> None:
        self.source = source
        self.kind = ""
        self.value = ""
        self.position = 0
        self.end = 0
        self.depth = 0
        self.open_calls = 0
        self.advance()

    def advance(self) -> None:
        """Move on to the next token."""
        match = _TOKEN.match(self.source, self.end)
        unread = self.source[self.end :].lstrip()
        self.position = len(self.source) - len(unread)
        if match and match.lastgroup:
            self.kind = match.lastgroup
            self.value = match[match.lastgroup]
            self.end = match.end()
        elif not unread:
            self.kind = "end"
            self.value = ""
        else:
            character = unread[0]
            problem = "is never closed" if character in "`'\"" else "has no meaning here; put odd names in `backticks`"
            refuse_at(self.source, self.position, f"The character {character!r} {problem}.")

    def take(self, *symbols: str) -> str:
        """If the next token is one of these symbols, consume and return it. Otherwise return ""."""
        if self.kind != "symbol" or self.value not in symbols:
            return ""
        taken = self.value
        self.advance()
        return taken

    def unexpected(self, wanted: str) -> NoReturn:
        """Refuse the next token, and say what should have stood there."""
        if self.kind == "symbol" and self.value in ")]" and not self.depth:
            refuse_at(self.source, self.position, f"Unbalanced brackets: this '{self.value}' closes nothing.")
        token = "the end of the formula" if self.kind == "end" else f"'{self.value}'"
        refuse_at(self.source, self.position, f"Expected {wanted}, but found {token}.")

    def node(self, kind: str, position: int, value: str = "", **parts: Any) -> Node:
        return Node(kind, value, source=self.source, position=position, **parts)

    def expression(self, level: int = 0) -> Node:
        """Read an expression whose operators bind at least as tightly as those of `_PRECEDENCE[level]`."""
        if level == len(_PRECEDENCE):
            return self.signed()
        position = self.position
        if _PRECEDENCE[level] == _COMPARISONS and self.take("!"):
            self.deeper()
            negated = self.expression(level)
            self.depth -= 1
            return self.node("not", position, "!", operands=(negated,))
        operands = [self.expression(level + 1)]
        operators = []
        operator = self.take(*_PRECEDENCE[level])
        while operator:
            operators.append(operator)
            operands.append(self.expression(level + 1))
            operator = self.take(*_PRECEDENCE[level])
        if not operators:
            return operands[0]
        return self.node("chain", operands[0].position, operands=tuple(operands), operators=tuple(operators))

    def deeper(self) -> None:
        """Enter one more level of nesting. The limit keeps the recursion within Python's stack."""
        self.depth += 1
        if self.depth > limits.FORMULA_NESTING:
            refuse_at(
                self.source, self.position, f"The formula nests deeper than the limit of {limits.FORMULA_NESTING}."
            )

    def signed(self) -> Node:
        """Read `-x`, `+x`, `x ^ y` or just `x`. Signs and powers bind more tightly than any other operator."""
        position = self.position
        sign = self.take("-", "+")
        if sign:
            self.deeper()
            operand = self.signed()
            self.depth -= 1
            return self.node("sign", position, sign, operands=(operand,))
        base = self.primary()
        operator = self.take("^", "**")
        if not operator:
            return base
        self.deeper()
        exponent = self.signed()
        self.depth -= 1
        return self.node("power", position, operator, operands=(base, exponent))

    def primary(self) -> Node:
        """Read a name, a literal, a call, or something in brackets."""
        kind = self.kind
        value = self.value
        position = self.position
        opening = self.take("(", "[")
        if opening:
            operands, keywords = self.bracketed(opening, position)
            if any(keywords) or (opening == "(" and len(operands) != 1):
                refuse_at(self.source, position, "These brackets must hold one expression.")
            kind = "group" if opening == "(" else "list"
            return self.node(kind, position, operands=operands)
        if kind in ("symbol", "end"):
            self.unexpected("a name, a number or '('")
        self.advance()
        if kind == "name":
            return self.named(value, position)
        if kind == "quoted":
            return self.node("name", position, value)
        if kind == "text":
            return self.node("text", position, value[1:-1])
        return self.node(kind, position, value)

    def named(self, word: str, position: int) -> Node:
        """Decide whether the word that was just read begins a call, is a constant, or names a column."""
        bracket_position = self.position
        if self.take("("):
            self.open_calls += 1
            operands, keywords = self.bracketed("(", bracket_position)
            self.open_calls -= 1
            return self.node("call", position, word, operands=operands, keywords=keywords)
        unprefixed = word.removeprefix("base::")
        if word.startswith("base::") and unprefixed in CONSTANTS:
            return self.node("constant", position, unprefixed)
        if word in RESERVED and self.open_calls:
            return self.node("constant", position, word)
        return self.node("name", position, word)

    def bracketed(self, opening: str, position: int) -> tuple[tuple[Node, ...], tuple[str, ...]]:
        """Read up to the closing bracket. Return the operands between the commas, and each one's keyword or ""."""
        self.deeper()
        operands: list[Node] = []
        keywords: list[str] = []
        while not self.take(_CLOSING[opening]):
            if self.kind == "end":
                refuse_at(self.source, position, f"Unbalanced brackets: this '{opening}' is never closed.")
            if operands and not self.take(","):
                self.unexpected(f"'{_CLOSING[opening]}' or an operator")
            operand = self.expression()
            keyword = ""
            if operand.kind == "name" and self.take("="):
                keyword = operand.value
                operand = self.expression()
            keywords.append(keyword)
            operands.append(operand)
        self.depth -= 1
        return tuple(operands), tuple(keywords)
