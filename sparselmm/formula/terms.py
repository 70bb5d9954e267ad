"""Sorts a formula's tree into fixed terms, offsets, random terms and a residual structure."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import NoReturn

from ..structures import STRUCTURES
from .bars import RandomSpec, ResidualSpec, bar_of, random_specs, residual_spec
from .expansion import Term, summands, term_label, with_intercept
from .syntax import Node, parse

__all__ = [
    "Formula",
    "RandomSpec",
    "ResidualSpec",
    "Term",
    "is_repeated",
    "read_formula",
    "removed_beyond_brackets",
    "term_label",
]

# In the last argument of these a bar means "or". In that of any other function it marks a covariance structure.
_TAKE_CONDITIONS = ("I", "ifelse", "factor", "as.factor", "C", "as.numeric", "as.double", "as.integer", "offset")


@dataclass(frozen=True)
class Formula:
    """`outcome ~ fixed + offsets + random`, as written in `text`, with the residual's structure if it has one."""

    text: str
    outcome: Node
    fixed: tuple[Term, ...]
    offsets: tuple[Node, ...]
    random: tuple[RandomSpec, ...]
    residual: ResidualSpec | None = None


def read_formula(text: str, residual: str | None = None, *, repeated: bool = False) -> Formula:
    """Read an `lmm` formula. With `repeated`, its one `structure(visit | id)` is the residual's, as in R's mmrm."""
    if isinstance(text, str) and isinstance(residual, str | None):
        return _read_formula(text, residual, repeated)
    return _read_formula.__wrapped__(text, residual, repeated)  # which refuses them


@functools.lru_cache(maxsize=32)
def _read_formula(text: str, residual: str | None, repeated: bool) -> Formula:
    """It is cached, because a fit reads its formula several times and a simulation fits it many times."""
    outcome, right = parse(text)
    random: list[RandomSpec] = []
    fixed_summands = []
    offsets = []
    structures = []
    for sign, node in summands(right):
        bar = _bar(node)
        if bar is None and not node.calls("offset"):
            fixed_summands.append((sign, node))
        elif sign == "-":
            node.refuse("Only fixed terms can be subtracted.")
        elif bar is None:
            offsets.append(_single_argument(node))
        elif bar is node:
            node.refuse("Put a random term in brackets, as in (1 | g).")
        elif node.kind == "call" and repeated:
            structures.append(node)
        else:
            random.extend(map(_restricted_spec, random_specs(node, bar)))
    if repeated and len(structures) != 1:
        right.refuse("A repeated-measures formula needs exactly one covariance term, such as us(visit | id).")
    if residual is not None:
        structures = list(parse(residual, two_sided=False))
    residual_structure = residual_spec(structures[0]) if structures else None
    fixed = tuple(map(_restricted, with_intercept(fixed_summands)))
    return Formula(text, outcome, fixed, tuple(offsets), tuple(random), residual_structure)


def is_repeated(text: str) -> bool:
    """Whether a formula is in mmrm's syntax: one structure, written without `0 +` or `1`, and no random term."""
    _, right = parse(text)
    covariance_terms = []
    for _, node in summands(right):
        bar = _bar(node)
        if bar is not None:
            covariance_terms.append((node, bar))
    if len(covariance_terms) != 1:
        return False
    node, bar = covariance_terms[0]
    if node.kind != "call":
        return False
    effects, *_, grouping = bar.operands
    return effects.kind in ("name", "call") and grouping.kind != "number" and not grouping.calls("gr")


def removed_beyond_brackets(text: str) -> list[str]:
    """The terms that a minus in brackets removes from before them, as `a + (a * b - a)` does. R would keep those."""
    _, right = parse(text)
    if not right.joined_by("+", "-"):
        return []
    removed = []
    for place, operand in enumerate(right.operands[1:], 1):
        if operand.kind != "group" or all(sign == "+" for sign, _ in summands(operand)):
            continue
        before = replace(right, operands=right.operands[:place], operators=right.operators[: place - 1])
        after = replace(right, operands=right.operands[: place + 1], operators=right.operators[:place])
        if after.operators[-1] == "+":
            removed += [term for term in _fixed_terms(before) if not _has_term(after, term)]
    return [term_label(term) for term in removed if term and not _has_term(right, term)]


def _fixed_terms(right: Node) -> tuple[Term, ...]:
    return with_intercept(
        (sign, node) for sign, node in summands(right) if _bar(node) is None and not node.calls("offset")
    )


def _has_term(right: Node, term: Term) -> bool:
    return set(term) in map(set, _fixed_terms(right))


def _bar(summand: Node) -> Node | None:
    """The `effects | grouping` of a random term or a covariance structure."""
    if summand.calls(*_TAKE_CONDITIONS):
        return None
    bar = bar_of(summand)
    if bar is None and summand.calls(*STRUCTURES):
        _refuse_misplaced_bar(summand)
    return bar


def _refuse_misplaced_bar(structure: Node) -> NoReturn:
    """Say what is wrong with a covariance structure whose last argument has no bar."""
    name = structure.value
    if not any(operand.joined_by("|", "||") for operand in structure.operands):
        structure.refuse(f"{name}() is a covariance structure, and needs a bar and a grouping, as in {name}(... | id).")
    last = structure.operands[-1]
    if STRUCTURES[name].low_rank:
        rank = str(last) if last.kind == "number" else "2"
        last.refuse(f"Give the rank by name, as in {name}(... | id, rank={rank}).")
    last.refuse(f"{name}() takes nothing after its grouping. Put all its variables before the bar.")


def _selectors(term: Term) -> tuple[Node, ...]:
    """The `at()` calls among a term's variables."""
    return tuple(variable for variable in term if variable.calls("at"))


def _restricted(term: Term) -> Term:
    """Mark the variables that are needed only in some rows. In `at(trait, "milk"):x`, those are the rows for milk."""
    selectors = _selectors(term)
    if not selectors:
        return term
    variables = []
    for variable in term:
        if variable in selectors:
            variables.append(variable)
        else:
            variables.append(variable.within(selectors))
    return tuple(variables)


def _restricted_spec(spec: RandomSpec) -> RandomSpec:
    """Mark a random term's variables likewise. In `(0 + at(trait, "milk") | dam)`, other traits' rows need no dam."""
    for call in _selectors(spec.grouping):
        call.refuse(f"at() belongs before the bar, as in (0 + {call} | id).")
    candidates = _selectors(spec.effects[0]) if spec.effects else ()
    shared = tuple(call for call in candidates if all(call in term for term in spec.effects))
    grouping = tuple(variable.within(shared, grouping=bool(shared)) for variable in spec.grouping)
    return replace(spec, effects=tuple(map(_restricted, spec.effects)), grouping=grouping)


def _single_argument(call: Node) -> Node:
    if call.keywords != ("",):
        call.refuse(f"{call.value}() takes one argument.")
    return call.operands[0]
