"""y events out of n trials: ℓ = y log F(η) + (n − y) log(1 − F(η)) + log C(n, y).

F is the link's latent distribution, and f its density.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ..design.columns.variables import Variables
from ..design.outcome import Outcome
from ..design.table import Table
from ..errors import Error, listed
from ..formula.syntax import Node
from ..labels.levels import Labels
from ..labels.values import as_numbers
from .family import WHOLE, Density, Family, Response, as_counts, refuse_value
from .links import LATENT_LINKS, logistic_parts

_TRIALS = "For events out of trials, write cbind(events, trials - events), or a proportion with weights='trials'."
_ROUNDED = 0.05  # of one event: a proportion that was rounded for print still shows its count


class Binomial(Family):
    name = "binomial"
    links = ("logit", "probit", "cloglog")

    def __init__(self, link: str) -> None:
        super().__init__(link)
        self.latent = LATENT_LINKS[link]

    def read(self, table: Table, variables: Variables, left_side: Node, weights: np.ndarray | None) -> Outcome:
        if left_side.calls("cbind"):
            return _events_and_failures(table, variables, left_side)
        column = variables.value(table, left_side)
        if isinstance(column, Labels):
            if not np.isin(as_numbers(column.levels), (0, 1)).all():
                return _two_labels(table, left_side, column)
            column = as_numbers(column.levels)[column.codes]
        return _proportions(table, left_side, column, weights)

    def response(self, outcome: Outcome, weights: np.ndarray | None) -> Response:
        if outcome.trials is None:
            return super().response(outcome, weights)
        if weights is None or outcome.trials is weights:
            return Response(outcome.values[:, None], outcome.trials[:, None])
        return Response(outcome.values[:, None], outcome.trials[:, None], weights[:, None])

    def start(self, y: Response) -> tuple[np.ndarray, np.ndarray]:
        return self.latent.quantile((y.values + 0.5) / (_trials(y) + 1)), np.zeros(0)

    def constant(self, y: Response) -> np.ndarray:
        if y.trials is None:
            return np.zeros(y.values.shape)
        return special.gammaln(y.trials + 1) - special.gammaln(y.values + 1) - special.gammaln(y.trials - y.values + 1)

    def density(self, y: Response, eta: np.ndarray, psi: np.ndarray) -> Density:
        if self.link == "logit":
            softplus, mean, variance = logistic_parts(eta)
            if y.trials is not None:
                softplus *= y.trials
                mean *= y.trials
                variance *= y.trials
            return Density(y.values * eta - softplus, y.values - mean, variance)
        if y.trials is None and self.latent.symmetric:
            sign = 2 * y.values - 1
            event = self._of_one_event(sign * eta)
            return Density(event.log, sign * event.score, event.curvature)
        pairs = zip(self._of_one_event(eta), self._of_one_failure(eta), strict=True)
        failures = _trials(y) - y.values
        return Density(*(y.values * event + failures * failure for event, failure in pairs))

    def _of_one_event(self, eta: np.ndarray) -> Density:
        """log F has the slope h = f / F, and the curvature h (h − f′/f)."""
        log = self.latent.log_cdf(eta)
        hazard = np.exp(self.latent.log_pdf(eta) - log)
        return Density(log, hazard, hazard * (hazard - self.latent.log_pdf_slope(eta)))

    def _of_one_failure(self, eta: np.ndarray) -> Density:
        """log(1 − F) has the slope −h, with h = f / (1 − F), and the curvature h (h + f′/f)."""
        log = self.latent.log_survival(eta)
        if self.link == "cloglog":  # where the general form would cancel
            return Density(log, log, -log)
        hazard = np.exp(self.latent.log_pdf(eta) - log)
        return Density(log, -hazard, hazard * (hazard + self.latent.log_pdf_slope(eta)))

    def open_side(self, y: Response) -> np.ndarray:
        return (1.0 * (y.values == _trials(y)) - (y.values == 0))[:, 0]

    @property
    def latent_variance(self) -> float:
        return self.latent.variance

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self.latent.cdf(eta)

    def mean_slope(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(self.latent.log_pdf(eta))

    def moments(self, y: Response, eta: np.ndarray, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = _trials(y) * self.mean(eta)
        return mean, mean * np.exp(self.latent.log_survival(eta))

    def at_most(self, y: Response, values: np.ndarray, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        below = special.bdtr(np.maximum(values, 0), np.asarray(_trials(y), int), self.mean(eta))
        return np.where(values < 0, 0.0, below)

    def draw(self, y: Response, eta: np.ndarray, psi: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return generator.binomial(np.asarray(_trials(y), np.int64), self.mean(eta)).astype(float)


def _trials(y: Response) -> np.ndarray | float:
    return 1.0 if y.trials is None else y.trials


def _events_and_failures(table: Table, variables: Variables, call: Node) -> Outcome:
    if len(call.operands) != 2:
        call.refuse("A binomial outcome takes two columns: cbind(events, failures).")
    events, failures = (as_counts(table, node, variables.numbers(table, node), _TRIALS) for node in call.operands)
    return Outcome(events, trials=events + failures)


def _two_labels(table: Table, node: Node, labels: Labels) -> Outcome:
    """The last label is the event."""
    if len(labels.levels) > 2:
        rarest = int(np.argmin(np.bincount(labels.codes)))
        row = table.row(int(np.argmax(labels.codes == rarest)))
        raise Error(
            f"A binomial outcome has two labels, but '{node.label}' has {listed(labels.levels)}: {row} holds "
            f"'{labels.levels[rarest]}'. Correct that, or name the event, as in I({node} == \"{labels.levels[-1]}\"). "
            "For ordered categories, use family='ordinal'."
        )
    return Outcome(labels.codes.astype(float), categories=pd.Index(labels.levels))


def _proportions(table: Table, node: Node, values: np.ndarray, weights: np.ndarray | None) -> Outcome:
    """Zeros and ones; or proportions, whose weights are their trials."""
    outside = (values < 0) | (values > 1)
    if outside.any():
        two_codes = f" For two codes, write I({node} == {values.max():g})." if len(np.unique(values)) == 2 else ""
        refuse_value(table, node, values, outside, f"a binomial outcome lies between 0 and 1. {_TRIALS}{two_codes}")
    fractional = (values != 0) & (values != 1)
    if weights is None:
        if fractional.any():
            refuse_value(table, node, values, fractional, f"a proportion needs its trials. {_TRIALS}")
        return Outcome(values)
    not_trials = np.abs(weights - np.round(weights)) > WHOLE * weights
    if not_trials.any() and not fractional.any():
        return Outcome(values)  # the weights then multiply the log-likelihood
    events = values * weights
    bad = not_trials | (np.abs(events - np.round(events)) > _ROUNDED)
    if bad.any():
        rule = f"with the weight {weights[np.argmax(bad)]:g} that is no whole number of events out of trials."
        refuse_value(table, node, values, bad, f"{rule} {_TRIALS}")
    return Outcome(np.round(events), trials=weights)
