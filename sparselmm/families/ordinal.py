"""Ordered categories 0, 1, ..., with P(y ≤ k) = F(cut_k − η).

Here η includes an intercept, and the first cut is zero. ψ holds the other cuts. Users see thresholds, which are the
cuts less the intercept. F is the link's latent distribution, and f its density. With a = cut_y − η and
b = cut_(y−1) − η, a row's log-density is

    ℓ = log P,    P = F(a) − F(b).

`family.py` gives the shapes.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..design.columns.variables import Variables
from ..design.outcome import Outcome
from ..design.table import Table
from ..errors import Error, listed
from ..formula.syntax import Node
from ..labels.levels import Labels
from ..labels.values import as_numbers
from .family import Density, Family, ParameterDerivatives, Response
from .links import LATENT_LINKS

_FAR = 1e4  # stands for the infinite cuts at each end
_LARGEST_LOG_SLOPE = 100  # keeps f / P finite where P has underflowed
_MOST_CATEGORIES = 50
# A sign or a leading point counts unless it is joined to a word, as in 'Grade-1' and 'No.1'.
_FIRST_NUMBER = r"((?:(?<!\w)-)?(?:(?<!\w)\.\d+|\d+(?:\.\d+)?))"
_THOUSANDS = r"(?<![\d.,])[1-9]\d{0,2}(?:,\d{3})+(?!\d)"
_FIRST_DIGITS = r"(-?\d+(?:\.\d+)?)"
_WORD = r"[^\W\d_]+"
_RANGE_WORDS = re.compile("to|or|and|than|fewer|more|over|under|above|below|up|at|least|most|between|less|plus")
_UNIT = re.compile("sec(ond)?|min(ute)?|h(ou)?r|day|w(ee)?k|month|y(ea)?r|[mkµμ]?g|[mck]?m|[md]?l|k")


class _Interval(NamedTuple):
    """ℓ, its derivatives by a and by b, and minus its second derivatives.

    by_a = f(a) / P,     aa = by_a (by_a − f′(a) / f(a)),
    by_b = −f(b) / P,    bb = by_b (by_b − f′(b) / f(b)),    ab = by_a by_b.

    η lowers both a and b, and a cut raises whichever of the two it stands in.
    """

    log: np.ndarray
    by_a: np.ndarray
    by_b: np.ndarray
    aa: np.ndarray
    ab: np.ndarray
    bb: np.ndarray


class Ordinal(Family):
    """The cumulative link model.

    Attributes:
        reads_punctuation: False only in a saved fit that took any hyphen for a minus, and ended a number at a comma.
    """

    name = "ordinal"
    links = ("logit", "probit", "cloglog")
    reads_punctuation = True

    def __init__(self, link: str) -> None:
        super().__init__(link)
        self.latent = LATENT_LINKS[link]

    def read(self, table: Table, variables: Variables, left_side: Node, weights: np.ndarray | None) -> Outcome:
        """`categories` are all that were declared, and a row's value is its number among them."""
        labels = Labels.of(variables.value(table, left_side))
        if len(labels.levels) > _MOST_CATEGORIES:
            raise Error(
                f"The ordinal outcome '{left_side.label}' has {len(labels.levels):,} categories, and the limit is "
                f"{_MOST_CATEGORIES}. Group them with cut(), or use lmm()."
            )
        categories = _in_order(left_side, labels, self.reads_punctuation)
        guessed_order = labels.declared is None and _may_mix_units(categories)
        return Outcome(labels.positions(categories).astype(float), categories=categories, guessed_order=guessed_order)

    def response(self, outcome: Outcome, weights: np.ndarray | None) -> Response:
        """Its values count only the categories that occur."""
        numbers = np.unique(outcome.values, return_inverse=True)[1]
        return Response(numbers[:, None].astype(float), None, None if weights is None else weights[:, None])

    def start(self, y: Response) -> tuple[np.ndarray, np.ndarray]:
        """The cuts of the observed shares, and for each row the middle of its category."""
        numbers = y.values[:, 0].astype(int)
        shares = np.bincount(numbers) / len(numbers)
        cuts = self.latent.quantile(np.cumsum(shares)[:-1])
        middles = self.latent.quantile(np.cumsum(shares) - shares / 2)
        return (middles - cuts[0])[numbers, None], cuts[1:] - cuts[0]

    def constant(self, y: Response) -> np.ndarray:
        return np.zeros(y.values.shape)

    def _interval(self, y: Response, eta: np.ndarray, psi: np.ndarray) -> _Interval:
        latent = self.latent
        cuts = _all_cuts(psi)
        numbers = y.values.astype(int)
        a = cuts[numbers + 1] - eta
        b = cuts[numbers] - eta
        # P is the difference of two small numbers, taken in whichever tail makes them small.
        upper_tail = a + b > 0
        if latent.symmetric:
            larger = latent.log_cdf(np.where(upper_tail, -b, a))
            smaller = latent.log_cdf(np.where(upper_tail, -a, b))
        else:
            larger = np.where(upper_tail, latent.log_survival(b), latent.log_cdf(a))
            smaller = np.where(upper_tail, latent.log_survival(a), latent.log_cdf(b))
        log = larger + np.log(np.maximum(-np.expm1(smaller - larger), np.finfo(float).tiny))
        by_a = np.exp(np.minimum(latent.log_pdf(a) - log, _LARGEST_LOG_SLOPE)) * (numbers < len(psi) + 1)
        by_b = -np.exp(np.minimum(latent.log_pdf(b) - log, _LARGEST_LOG_SLOPE)) * (numbers > 0)
        aa = by_a * (by_a - latent.log_pdf_slope(a))
        bb = by_b * (by_b - latent.log_pdf_slope(b))
        return _Interval(log, by_a, by_b, aa, by_a * by_b, bb)

    def density(self, y: Response, eta: np.ndarray, psi: np.ndarray) -> Density:
        interval = self._interval(y, eta, psi)
        curvature = np.maximum(interval.aa + 2 * interval.ab + interval.bb, 0)
        return Density(interval.log, -interval.by_a - interval.by_b, curvature)

    def parameter_derivatives(self, y: Response, eta: np.ndarray, psi: np.ndarray) -> ParameterDerivatives:
        interval = self._interval(y, eta, psi)
        is_upper, is_lower = (side[:, :, None] for side in _sides(y, len(psi)))
        score = is_upper * interval.by_a + is_lower * interval.by_b
        cross = -is_upper * (interval.aa + interval.ab) - is_lower * (interval.bb + interval.ab)
        return ParameterDerivatives(score, cross)

    def parameter_information(self, y: Response, eta: np.ndarray, psi: np.ndarray, shares: np.ndarray) -> np.ndarray:
        interval = self._interval(y, eta, psi)
        is_upper, is_lower = _sides(y, len(psi))
        aa, ab, bb = (np.einsum("ik,ik->i", shares, second) for second in (interval.aa, interval.ab, interval.bb))
        between = (is_upper * ab) @ is_lower.T
        return np.diag(is_upper @ aa + is_lower @ bb) + between + between.T

    def safe_share(self, psi: np.ndarray, step: np.ndarray) -> float:
        """No category loses more than half its width."""
        shrinking = -np.diff(step, prepend=0) / np.diff(psi, prepend=0)
        return min(super().safe_share(psi, step), 0.5 / max(shrinking.max(initial=0), 0.5))

    def open_side(self, y: Response) -> np.ndarray:
        return (1.0 * (y.values == y.values.max()) - (y.values == 0))[:, 0]

    @property
    def latent_variance(self) -> float:
        return self.latent.variance

    def probabilities(self, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        """Of each category, along a new last axis."""
        return np.diff(self.latent.cdf(_all_cuts(psi) - eta[..., None]))

    def moments(self, y: Response, eta: np.ndarray, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the category's number."""
        probabilities = self.probabilities(eta, psi)
        numbers = np.arange(len(psi) + 2)
        mean = probabilities @ numbers
        return mean, probabilities @ numbers**2 - mean**2

    def at_most(self, y: Response, values: np.ndarray, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        return self.latent.cdf(_all_cuts(psi)[values.astype(int) + 1] - eta)

    def draw(self, y: Response, eta: np.ndarray, psi: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        liability = eta + self.latent.quantile(generator.random(eta.shape))
        return np.searchsorted(_all_cuts(psi)[1:-1], liability).astype(float)


def _all_cuts(psi: np.ndarray) -> np.ndarray:
    return np.concatenate([[-_FAR, 0.0], psi, [_FAR]])


def _sides(y: Response, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Whether each of the `count` cuts in ψ is a row's upper cut, and whether its lower one. Each is (m, rows)."""
    cut_numbers = np.arange(1, count + 1)[:, None]
    return 1.0 * (cut_numbers == y.values.T), 1.0 * (cut_numbers == y.values.T - 1)


def _first_numbers(levels: pd.Index, reads_punctuation: bool) -> np.ndarray:
    """The first number in each label, or NaN."""
    texts = levels.astype(str).astype(object)
    if not reads_punctuation:
        return np.asarray(texts.str.extract(_FIRST_DIGITS, expand=False), float)
    texts = texts.str.replace("\N{MINUS SIGN}", "-")
    texts = texts.str.replace(_THOUSANDS, lambda number: number[0].replace(",", ""), regex=True)
    return np.asarray(texts.str.extract(_FIRST_NUMBER, expand=False), float)


def _words(text: str) -> list[str]:
    """In lower case and without a plural's s, and without the words of a range such as '5 or more'."""
    words = re.findall(_WORD, text.lower())
    return [word.removesuffix("s") or word for word in words if not _RANGE_WORDS.fullmatch(word)]


def _may_mix_units(categories: pd.Index) -> bool:
    """Whether the words around the labels' numbers differ, as in '1 week' and '3 days'.

    Consecutive numbers are taken for codes, as in '1 mild' and '2 severe', unless different units go with them.
    """
    if categories.dtype.kind != "O" or not np.isnan(as_numbers(categories)).any():
        return False
    numbers = _first_numbers(categories, reads_punctuation=True)
    wordings = {tuple(_words(str(label))) for label in categories[numbers != 0]}  # zero is the same in any unit
    if len(wordings) < 2:
        return False
    units = {words[0] for words in wordings if words and _UNIT.fullmatch(words[0])}
    are_codes = (np.diff(numbers) == 1).all()
    return len(units) > 1 or not are_codes


def _in_order(node: Node, labels: Labels, reads_punctuation: bool) -> pd.Index:
    """A categorical's own order, or that of numbers, or of the numbers in labels such as 'Grade 2' and '3 severe'."""
    if labels.declared is not None:
        return labels.declared
    levels = labels.levels
    if levels.dtype.kind != "O":
        return levels
    numbers = as_numbers(levels)
    if np.isnan(numbers).any():
        numbers = _first_numbers(levels, reads_punctuation)
    if np.isnan(numbers).any() or len(set(numbers)) < len(levels):
        example = ", ".join(f'"{level}"' for level in levels[:5])
        raise Error(
            f"The categories of '{node.label}' have no evident order: {listed(levels)}. Give them from lowest to "
            f"highest, as in ordered({node}, levels=c({example})), or as an ordered pandas Categorical."
        )
    return levels[np.argsort(numbers)]
