"""Checks that an earlier fit's variances keep their meaning on new rows.

A random effect's variance is that of a coefficient. It means something else if the column behind it was centred,
scaled or coded otherwise, as happens when a function such as `scale` learns its constants from the new rows.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from ..design.build import Design
from ..design.columns.blocks import Piece
from ..design.columns.variables import learners
from ..design.covariances.axes import Axis
from ..design.kept_coding import KeptCoding
from ..design.transforms import NUMERIC_TRANSFORMS, TRANSFORMS, Constants
from ..engine.parameters import RESIDUAL
from ..errors import Error, listed, warn
from ..formula.terms import Formula
from ..labels.identifiers import locate
from ..postfit.analysis import Analysis
from ..results import Results
from ..structures import STRUCTURES

_SAME = 1e-9  # constants that differ by a smaller share differ by rounding
_WRITABLE = {"scale": ("center", "scale"), "legendre": ("degree", "bounds")}  # constants that are also arguments
_OPTIONS = re.compile(rf"\b({'|'.join(map(re.escape, TRANSFORMS))})\(([^(),]+),(?:[^()]|\([^()]*\))*\)")


def kept_coding(given: Results | KeptCoding | None) -> KeptCoding | None:
    """Reads the argument `coding=`. The command passes what it has read from a saved fit, without opening that."""
    if given is None or isinstance(given, KeptCoding):
        return given
    if not isinstance(given, Results):
        raise Error(f"coding cannot be a {type(given).__name__}. Give an earlier fit.")
    return KeptCoding.of(given._analysis.formula_design("coding=").coding)


def without_options(effects: pd.Index) -> pd.Index:
    """Names in which `scale(day, center=155)` is `scale(day)`. `warn_of_other_meaning` compares the constants."""
    return pd.Index([_OPTIONS.sub(r"\1(\2)", str(effect)) for effect in effects], dtype=object)


def check_supplied_fit(variances: object, analysis: Analysis) -> None:
    """If `variances=` is an earlier fit, warn where its variances mean something else in this analysis."""
    if not isinstance(variances, Results) or variances._analysis.design is None:
        return
    earlier = variances._analysis.design
    design = analysis.formula_design()
    if variances._analysis.estimates.parameters.labels() == analysis.estimates.parameters.labels():
        _check_structures(earlier.inputs.formula, design.inputs.formula)
    warn_of_other_meaning(earlier, design)


def warn_of_other_meaning(earlier: Design, design: Design) -> None:
    """Warn where this design has other constants, base levels or lags than the one whose variances it takes."""
    earlier_constants = _constants(earlier)
    for (function, variable), constants in _constants(design).items():
        former = earlier_constants.get((function, variable), constants)
        if not all(_same(former.get(name), value) for name, value in constants.items()):
            _warn_of_constants(function, variable, former, constants)
    earlier_pieces = {piece.variable.label: piece for piece in _random_pieces(earlier)}
    for piece in _random_pieces(design):
        _check_base_level(earlier_pieces.get(piece.variable.label, piece), piece)
    earlier_axes = _lagged_axes(earlier)
    for key, axis in _lagged_axes(design).items():
        _check_steps(earlier_axes.get(key, axis), axis)


def needs_design(earlier: Design) -> bool:
    """Whether variances from this design could mean something else in a fit that keeps its coding."""
    has_base_levels = any(piece.levels is not None and piece.omitted is not None for piece in _random_pieces(earlier))
    learns_categories = any(function not in (*NUMERIC_TRANSFORMS, "at") for function, _ in _constants(earlier))
    return has_base_levels or learns_categories or bool(_lagged_axes(earlier))


def _random_pieces(design: Design) -> list[Piece]:
    return [piece for part in design.coding.parts for block in part.blocks for piece in block.pieces]


def _constants(design: Design) -> dict[tuple[str, str], Constants]:
    """What the outcome and the random effects learnt from the rows, by function and variable."""
    nodes = [design.inputs.formula.outcome, *(piece.variable for piece in _random_pieces(design))]
    constants = design.coding.variables.constants
    calls = {key: node for key, node in learners(nodes).items() if node.calls(*TRANSFORMS)}
    return {
        (call.function, str(call.operands[0])): constants[key]
        for key, call in calls.items()
        if key in constants and "first" not in constants[key]
    }


def _same(former: Any, present: Any) -> bool:
    if former == present:
        return True
    try:
        return np.shape(former) == np.shape(present) and bool(np.allclose(former, present, _SAME, 0))
    except TypeError:  # labels
        return False


def _written(value: Any) -> str:
    """As in a formula."""
    return f"c({', '.join(map(_written, value))})" if isinstance(value, list) else repr(value).removesuffix(".0")


def _warn_of_constants(function: str, variable: str, former: Constants, present: Constants) -> None:
    if function in _WRITABLE:
        arguments = ", ".join(f"{name}={_written(former[name])}" for name in _WRITABLE[function])
        cure = f"Or, to keep the earlier meaning, write {function}({variable}, {arguments})."
    else:
        cure = "Or write the same constants in the formulas of both fits."
    changed = " and ".join(name for name, value in present.items() if not _same(former.get(name), value))
    warn(
        f"variances= is a fit in which {function}({variable}) had other constants ({changed}) than it takes from "
        f"these rows. The variances are copied as they are, and so mean something else here. Give that fit as "
        f"coding= too. {cure}"
    )


def _patterned_structures(formula: Formula) -> list[str]:
    """The names of the structures that give the correlations a pattern, in the order of the formula."""
    names = [spec.structure for spec in formula.random if not spec.axes]
    names += [axis.structure for spec in formula.random for axis in spec.axes]
    if formula.residual:
        names += [axis.structure for axis in formula.residual.axes]
    return [name for name in names if name != "us" and not STRUCTURES[name].independent]


def _check_structures(earlier: Formula, formula: Formula) -> None:
    """Parameters with the same names are copied, although the `rho` of ar1h is not that of csh."""
    former = _patterned_structures(earlier)
    present = _patterned_structures(formula)
    if [STRUCTURES[name] for name in former] != [STRUCTURES[name] for name in present]:
        warn(
            f"variances= is a fit with the structure {listed(former)}, and this model has {listed(present)}. The "
            "parameters are copied as they are, and so mean something else. Give that fit as start= instead."
        )


def _lagged_axes(design: Design) -> dict[tuple[str, str], Axis]:
    """By term and variable, the axes along which a correlation falls with the number of visits between two."""
    owners = {term.name: term.axes for term in design.model.terms}
    if design.model.repeated is not None:
        owners[RESIDUAL] = design.model.repeated.axes
    return {(term, axis.name): axis for term, axes in owners.items() for axis in axes if axis.structure.lagged}


def _check_steps(earlier: Axis, axis: Axis) -> None:
    """Two visits that both schedules have must be equally many steps apart in both."""
    former_places = locate(axis.schedule, earlier.schedule)
    shared = np.flatnonzero(former_places >= 0)
    if (np.abs(np.diff(former_places[shared])) != np.diff(shared)).any():
        warn(
            f"variances= is a fit whose lags count the visits {listed(earlier.schedule, 8)} of '{axis.name}', and "
            f"here they count {listed(axis.schedule, 8)}. The correlations are copied as they are, and so mean "
            "something else. Make it a categorical with the same categories in both fits."
        )


def _check_base_level(earlier: Piece, piece: Piece) -> None:
    """The names of a factor's effects do not show the level that they are measured from."""
    if earlier.levels is None or piece.levels is None or earlier.omitted is None or piece.omitted is None:
        return
    former_base = earlier.levels[[earlier.omitted]]
    if locate(former_base, piece.levels)[0] != piece.omitted:
        warn(
            f"variances= is a fit whose random effects of '{piece.variable.label}' are measured from the level "
            f"'{former_base[0]}', and here they are measured from '{piece.levels[piece.omitted]}'. The variances are "
            f"copied as they are, and so mean something else. Write (0 + {piece.variable} | ...) in both fits."
        )
