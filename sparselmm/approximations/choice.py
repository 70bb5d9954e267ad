"""The choices of `approximation=`, and the rule by which `"auto"` takes one."""

from __future__ import annotations

from ..design.build import Design
from ..errors import Error
from .approximation import Approximation
from .quadrature.groups import NotNested, nested_groups
from .quadrature.search import Quadrature
from .sweep_methods import ExpectationPropagation, JointMode, Laplace

APPROXIMATIONS = ("auto", "quadrature", "ep", "laplace", JointMode.name)  # the last is only the iterative solver's


def approximation_for(design: Design, name: str) -> Approximation:
    """`"auto"` takes quadrature wherever it applies, since it is exact, and expectation propagation elsewhere.

    With no random terms there is nothing to integrate, and Laplace's method is exact.
    """
    if name == JointMode.name:
        return JointMode()
    if name == "laplace" or not design.model.terms:
        return Laplace()
    if name == "ep":
        return ExpectationPropagation()
    try:
        return Quadrature(nested_groups(design))
    except NotNested as reason:
        if name == "quadrature":
            raise Error(f"Quadrature cannot fit this model: {reason}. Use approximation='ep'.") from None
        return ExpectationPropagation()
