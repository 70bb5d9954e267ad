"""What the user asked to fit, in plain values: with the data, it determines the model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import scipy.sparse as sp

from ..errors import Error
from ..formula.syntax import name as column_named
from ..formula.syntax import parse
from ..formula.terms import Formula, RandomSpec, read_formula
from ..relationships.relationship import Relationship
from .build import Design, build
from .covariances.sampling_errors import with_known_errors
from .kept_coding import KeptCoding
from .model_inputs import ModelInputs
from .outcome import OutcomeReader
from .partitions import Partitions
from .wide import WideRecords

NEIGHBOURS = "neighbours"  # the key in `Recipe.covariances` of the relationship between the levels of `Recipe.area`


@dataclass(frozen=True)
class Recipe:
    """The formula and the options of a fit.

    Attributes:
        formula: None for a fit from matrices.
        repeated: Whether the formula is in mmrm's syntax.
        structure: A residual structure that replaces the one written.
        area: The column whose random intercept a small-area model adds.
        known: Whether the weights are the inverses of known variances.
        adjusted: Whether the likelihood has Li and Lahiri's adjustment, which keeps the areas' variance above zero.
        shared_baseline: Whether the arms share their mean at the first visit.
        sampling_covariance: Known errors in place of the residual, on all rows of the table before any is dropped.
        family: The family of an outcome that is not normal, which knows how to read that outcome.
        kept_coding: What is kept of an earlier fit's coding.
    """

    formula: str | None
    method: str = "REML"
    residual: str | None = None
    weights: str | None = None
    covariances: Mapping[str, Relationship] = field(default_factory=dict)
    repeated: bool = False
    structure: str | None = None
    area: str | None = None
    known: bool = False
    adjusted: bool = False
    shared_baseline: bool = False
    sampling_covariance: sp.csr_matrix | None = None
    family: OutcomeReader | None = None
    kept_coding: KeptCoding | None = None

    @property
    def wide(self) -> WideRecords | None:
        """How the records are stacked, if the model is `lmm`'s and has one column a trait."""
        if self.formula is None or self.family is not None or self.repeated or self.area is not None:
            return None
        outcome, _ = parse(self.formula)
        return WideRecords.of(outcome, self.weights) if outcome.calls("cbind") else None

    def design(self, tables: Partitions, inputs: ModelInputs | None = None) -> Design:
        """The design of this table. For a file that an earlier release wrote, `inputs` replace the recipe's own."""
        design = build(tables, inputs or self.inputs(), self.covariances, self.repeated)
        if self.sampling_covariance is None:
            return design
        assert design.table is not None
        keep = design.inputs.usable(design.table)[0]
        covariance = self.sampling_covariance[keep][:, keep]
        index = design.table.index[keep]
        return replace(design, model=with_known_errors(design.model, covariance, index))

    def inputs(self) -> ModelInputs:
        """Read the formula, and apply to it the options that change its terms."""
        wide = self.wide
        if wide is None:
            formula = read_formula(self.formula, self.residual, repeated=self.repeated)  # type: ignore[arg-type]
        else:
            formula = wide.long_formula(str(self.formula), self.residual)
        if self.weights is not None and not isinstance(self.weights, str):
            raise Error(f"weights must be the name of a column, not a {type(self.weights).__name__}.")
        if self.structure and formula.residual:
            formula = replace(formula, residual=replace(formula.residual, structure=self.structure))
        if self.area is not None:
            formula = _with_area_intercepts(formula, self.area, NEIGHBOURS in self.covariances)
        used = {spec.covariance for spec in formula.random}
        unused = next((name for name in self.covariances if name not in used), None)
        if unused is not None and used <= {None, *self.covariances}:  # a misspelt name gets a better message later
            raise Error(
                f"The formula does not use the covariance '{unused}'. Write (1 | gr(id, cov={unused})), or drop it."
            )
        reader = self.family or OutcomeReader()
        kept = self.kept_coding or KeptCoding()
        return ModelInputs(formula, self.weights, self.known, self.shared_baseline, reader=reader, kept=kept)


def _with_area_intercepts(formula: Formula, area: str, spatial: bool) -> Formula:
    """The formula with a random intercept for each area as its first term, over the neighbours if `spatial`.

    A formula's own term by area, such as `(0 + trait | area)`, replaces independent intercepts. A series in time or
    space does not: it varies about them, as in Rao and Yu's model.
    """
    intercepts = RandomSpec(((),), (column_named(area),), covariance=NEIGHBOURS if spatial else None)
    for spec in formula.random:
        is_series = spec.kind.ordered or spec.kind.spatial or spec.axes
        if spec.grouping == intercepts.grouping and not is_series and not spatial:
            return formula
    return replace(formula, random=(intercepts, *formula.random))
