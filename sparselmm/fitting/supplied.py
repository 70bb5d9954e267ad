"""Covariances that the user supplies, as starting values, as held values or in place of estimates."""

from __future__ import annotations

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..engine.parameters import RESIDUAL, Component, Parameters
from ..errors import Error, listed, suggestion
from ..inference.estimates import Estimates
from ..inference.inside import just_inside
from ..io.frames import as_frame
from ..labels.identifiers import locate
from ..labels.matching import Matching
from ..postfit.covariances.components import term_names
from ..postfit.covariances.row_labels import covariance_labels
from ..results import Results
from .earlier_fit import without_options

_OTHER_STRUCTURE = 1e-4  # a misfit above this share of the largest eigenvalue is more than the rounding of a printout
_NEGATIVE = 1e-10  # and a negative eigenvalue beyond this share is more than the rounding of arithmetic
_IN_BRACKETS = re.compile(r"[^:\[\]]+\[(?:T\.)?([^\[\]]*)\]")
_BRACKETS = re.compile(r"\[(?:T\.)?|\]")


def _square(value: Any, what: str, noun: str, names: list[pd.Index]) -> np.ndarray:
    """A symmetric matrix in the order of `names[0]`. A table may be labelled by any of the `names`."""
    size = len(names[0])
    if hasattr(value, "columns") and np.shape(value) == (size, size):
        advice = f"If it is in the order {listed(names[0], 8)}, pass its .to_numpy()."
        value = Matching(what, noun, in_order=True, advice=advice).square(as_frame(value), names[0], names[1:])
    try:
        matrix = np.atleast_2d(np.asarray(value, float))
    except (TypeError, ValueError):
        matrix = np.full((1, 1), np.nan)
    if matrix.shape != (size, size) or not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.T, 1e-6, 0):
        raise Error(f"{what} must be a symmetric {size} by {size} matrix of finite numbers.")
    return (matrix + matrix.T) / 2


def _components(parameters: Parameters, term: object) -> list[Component]:
    """The components of one term. A random term has one, and the residual has one for each group."""
    components = [component for component in parameters.components if component.name == term]
    if not components:
        names = dict.fromkeys(component.name for component in parameters.components)
        raise Error(f"The model has no term {term!r}. {suggestion(term, names)}")
    return components


def _effect_names(parameters: Parameters, components: list[Component]) -> list[pd.Index]:
    """The labels that `covariance` gives to a term's rows, and then other names for them."""
    labels = covariance_labels(parameters.model, components[0].name)
    texts = [str(label) for label in labels]
    levels_alone = [_IN_BRACKETS.sub(r"\1", text) for text in texts]  # milk, for trait[milk]
    as_in_r = [_BRACKETS.sub("", text).replace("Intercept", "(Intercept)") for text in texts]  # traitmilk
    of_structure = list(components[0].structure.labels) * len(components)
    synonyms = [levels_alone, as_in_r, of_structure]
    return [labels, *(pd.Index(names, dtype=object, tupleize_cols=False) for names in synonyms)]


def _blocks(parameters: Parameters, components: list[Component], value: Any) -> list[np.ndarray]:
    """The matrix of each component of a term, in the users' units."""
    size = components[0].structure.size
    matrix = _square(
        value, f"The covariance of '{components[0].name}'", "effect", _effect_names(parameters, components)
    )
    return [matrix[start : start + size, start : start + size] for start in range(0, len(matrix), size)]


def _read(parameters: Parameters, component: Component, matrix: np.ndarray, exactly: bool) -> np.ndarray:
    """A component's share of θ, from its covariance in the users' units.

    In the engine's units that covariance is B⁻¹ G B⁻ᵀ / scale², where B is the term's basis. Unless it is wanted
    `exactly`, a matrix that lacks the component's structure gives a starting point nearby.
    """
    structure = component.structure
    name = component.name
    what = f"The covariance of '{name}'"
    matrix = matrix / parameters.model.basis.scale**2
    if name != RESIDUAL:
        B_inv = np.linalg.inv(parameters.model.term(name).basis)
        matrix = B_inv @ matrix @ B_inv.T

    eigenvalues = np.linalg.eigvalsh(matrix)
    smallest = eigenvalues[0]
    largest = eigenvalues[-1]
    if name == RESIDUAL and not smallest > 0:
        raise Error(f"{what} must be positive definite.")
    if smallest < -_NEGATIVE * abs(largest):
        raise Error(f"{what} must be positive semi-definite.")

    theta = structure.read(matrix)
    has_structure = False
    if np.isfinite(theta).all():
        misfit = np.abs(structure.matrix(theta) - matrix).max()
        has_structure = misfit <= _OTHER_STRUCTURE * largest
    if exactly and np.isnan(theta).any():
        raise Error(f"A matrix does not give all of '{name}'. Give its parameters {listed(structure.names)} in a dict.")
    if exactly and not has_structure:
        raise Error(f"{what} does not have the term's structure, with parameters {listed(structure.names)}.")
    if exactly or (has_structure and not structure.low_rank):  # loadings that start at zero would never move
        return theta
    ridge = 1e-6 * (largest or 1.0)
    return structure.start_near(matrix + ridge * np.eye(len(matrix)))


def theta_from(parameters: Parameters, given: Results | Mapping[str, Any], complete: bool) -> np.ndarray:
    """θ from an earlier fit, or from a matrix or named parameters for each term.

    Unless the values must be `complete`, terms that are left out keep their usual start.
    """
    names = list(dict.fromkeys(component.name for component in parameters.components))
    if isinstance(given, Results):
        earlier = given._analysis.estimates
        if earlier.parameters.labels() == parameters.labels():
            return np.linalg.solve(parameters.to_user, earlier.parameters.to_user @ earlier.theta)
        given = _matrices_of(given, parameters, complete)
    theta = parameters.start.copy()
    for name, value in given.items():
        components = _components(parameters, name)
        if isinstance(value, Mapping) or (isinstance(value, pd.Series) and not _is_one_variance(components, value)):
            theta = _with_values(parameters, theta, name, value, complete)
            continue
        for component, matrix in zip(components, _blocks(parameters, components, value), strict=True):
            theta[component.span] = _read(parameters, component, matrix, complete)
    lacking = [name for name in names if name not in given]
    if complete and lacking:
        raise Error(f"variances lacks {listed(lacking)}. Give every term, or use hold= to estimate the others.")
    return theta


def _is_one_variance(components: list[Component], values: pd.Series) -> bool:
    return len(values) == len(components) == components[0].structure.size == 1


def _matrices_of(earlier: Results, parameters: Parameters, complete: bool) -> dict[str, pd.DataFrame]:
    """An earlier fit's covariances of our terms. Unless they must be `complete`, only those with our effects."""
    our_terms = {component.name for component in parameters.components}
    matrices = {}
    for name in term_names(earlier._analysis.estimates):
        if name not in our_terms:
            continue
        matrix = earlier.covariance(name)
        ours = covariance_labels(parameters.model, name)
        places = locate(without_options(matrix.index), without_options(ours))
        if np.array_equal(np.sort(places), np.arange(len(ours))):
            matrices[name] = pd.DataFrame(matrix.to_numpy(), ours[places], ours[places])
        elif complete and len(matrix) == len(ours):
            raise Error(
                f"variances= is a fit in which '{name}' has the effects {listed(matrix.index)}, but here it has "
                f"{listed(ours)}. If they mean the same, give variances= as a dict, with the matrix "
                f"fit.covariance({name!r}).to_numpy()."
            )
        elif complete:
            matrices[name] = matrix
    return matrices


def _with_values(parameters: Parameters, theta: np.ndarray, term: str, values: Any, complete: bool) -> np.ndarray:
    """θ, with some of a term's parameters given by name."""
    given = parameters.holding(_by_name(parameters, term, values))
    numbers = [number for component in _components(parameters, term) for number in component.numbers]
    labels = parameters.labels()
    lacking = [labels[number][1] for number in numbers if number not in given.held]
    if complete and lacking:
        raise Error(f"variances lacks {listed(lacking)} of '{term}'. Give them all, or use hold= to estimate the rest.")
    return given.with_held_values(theta)


def held_values(parameters: Parameters, hold: Mapping[str, Any]) -> dict[int, float]:
    """The number in θ and the value of each parameter that `hold` names."""
    held: dict[int, float] = {}
    for term, value in hold.items():
        components = _components(parameters, term)
        if isinstance(value, Mapping | pd.Series):
            held |= _by_name(parameters, term, value)
        elif np.ndim(value) == 0 and len(components) == len(components[0].structure.names) == 1:
            held[components[0].span.start] = _number(value, term)
        elif np.ndim(value) == 0:
            names = [name for owner, name in parameters.labels() if owner == term]
            raise Error(
                f"'{term}' has the parameters {listed(names, 8)}, so one number does not say what to hold. Name "
                f"them, as in hold={{{term!r}: {{{names[0]!r}: {value!r}}}}}, or give the whole matrix."
            )
        else:
            for component, matrix in zip(components, _blocks(parameters, components, value), strict=True):
                _read(parameters, component, matrix, exactly=True)  # only for its checks: values are held as given
                held |= dict(zip(component.numbers, component.structure.read(matrix).tolist(), strict=True))
    return held


def _number(value: Any, name: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise Error(f"The value given for '{name}' must be a finite number, not {value!r}.")
    return float(value)


def _by_name(parameters: Parameters, term: str, values: Mapping[str, Any] | pd.Series) -> dict[int, float]:
    """The number in θ and the value of each named parameter of a term.

    Names are those of `variance_components`. Spaces do not count, nor does the order within cov(a, b).
    """
    numbers = {name: number for number, (owner, name) in enumerate(parameters.labels()) if owner == term}
    without_spaces = {name.replace(" ", ""): number for name, number in numbers.items()}
    by_number: dict[int, float] = {}
    for name, value in values.items():
        spellings = [spelling for spelling in _spellings(str(name).replace(" ", "")) if spelling in without_spaces]
        if name in numbers:
            number = numbers[name]
        elif spellings:
            number = without_spaces[spellings[0]]
        else:
            raise Error(f"The term '{term}' has no parameter {name!r}. {suggestion(name, numbers)}")
        first_value = by_number.setdefault(number, _number(value, name))
        if first_value != value:
            raise Error(f"The parameter '{name}' of '{term}' is given twice, with different values.")
    return by_number


def _spellings(name: str) -> list[str]:
    """The name, and the name with the two sides of each comma swapped."""
    head, _, inner = name.removesuffix(")").partition("(")
    commas = [place for place, character in enumerate(inner) if character == ","]
    return [name, *(f"{head}({inner[place + 1 :]},{inner[:place]})" for place in commas)]


def carried_covariance(estimates: Estimates) -> pd.DataFrame:
    """The W that an earlier fit's own predictions use, in the users' units and labelled by the parameters."""
    W = just_inside(estimates).w("observed", hold_boundary=False)
    root = estimates.parameters.to_user @ W.root
    names = estimates.parameters.names()
    return pd.DataFrame(root @ root.T, names, names)


def supplied_root_of_w(parameters: Parameters, covariance: Any) -> np.ndarray:
    """(parameters, rank) A matrix A with A A′ = W, the covariance of the supplied parameters in the engine's units.

    It comes from the eigenvectors of their correlations, so that parameters of very different sizes keep their digits.
    Without a covariance the parameters count as known, and A has no columns.
    """
    if covariance is None:
        return np.zeros((parameters.size, 0))
    if isinstance(covariance, Results):
        covariance = carried_covariance(covariance._analysis.estimates)
    labels = parameters.names()
    pairs = parameters.labels()
    names = [pd.Index(labels), pd.MultiIndex.from_tuples(pairs), pd.Index([name for _, name in pairs])]
    matrix = _square(covariance, f"variances_vcov, for {listed(labels, 8)},", "parameter", names)
    standard_errors = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
    eigenvalues, eigenvectors = np.linalg.eigh(matrix / standard_errors[:, None] / standard_errors)
    if eigenvalues[0] < -1e-8:
        raise Error("variances_vcov has a negative eigenvalue, so it is not a covariance.")
    kept = eigenvalues > 1e-12
    root_in_users_units = standard_errors[:, None] * eigenvectors[:, kept] * np.sqrt(eigenvalues[kept])
    return np.linalg.solve(parameters.to_user, root_in_users_units)
