"""The moments of a probability or a mean whose linear predictor is normal: η ~ N(centre, variance).

h is the inverse link, and e is η − centre. F and f are the distribution function and the density of an ordinal
outcome's latent residual. Some rows may come with points of their own, which then replace the normal distribution.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...families.family import Family
from ...families.links import Link, bounded_exp

_ENTRIES = 200_000  # rows times points, that are evaluated at a time
_SMALLEST_SD = 0.5  # a smaller one takes the same rule
_STEP = 0.45  # of η, between points: the error is then below 1e-7 under every link
_REACH = 6.0  # standard deviations; for a rare event, whose probability is skewed, up to `_FURTHER` more
_FURTHER = 4.0


class Points(NamedTuple):
    """A distribution of e = η − centre, with mean zero, for some rows. `errors` and `weights` are (rows, points)."""

    rows: np.ndarray
    errors: np.ndarray
    weights: np.ndarray

    def moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean and the variance of a function's values at the points, and the slope of their regression on e.

        A change in the parameters tilts this distribution, and then moves the mean by that slope times the move of the
        centre. For a normal e it is the mean derivative (Stein's lemma).
        """
        mean = np.sum(self.weights * values, axis=1)
        deviations = values - mean[:, None]
        weighted_errors = self.weights * self.errors
        slope = np.sum(weighted_errors * deviations, axis=1) / np.sum(weighted_errors * self.errors, axis=1)
        return mean, np.sum(self.weights * deviations**2, axis=1), slope


class MeanMoments(NamedTuple):
    """E h(η), var h(η), and the slope E h′(η) of the first in the centre. Each is (rows,)."""

    mean: np.ndarray
    variance: np.ndarray
    slope: np.ndarray


class IntervalMoments(NamedTuple):
    """For P = F(upper − e) − F(lower − e): E P, var P, E f(upper − e) and E f(lower − e). Each is (rows,)."""

    mean: np.ndarray
    variance: np.ndarray
    upper_density: np.ndarray
    lower_density: np.ndarray


def _rules(variance: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Batches of rows, with points e ~ N(0, variance), (rows, points), and their weights, (points,).

    This is the trapezoidal rule, whose error falls exponentially with the step for a smooth integrand. Gauss-Hermite
    would need far more points where the variance is large, since F then looks like a jump.
    """
    sd = np.sqrt(variance)
    widest_sd = 2 ** np.ceil(np.log2(np.maximum(sd, _SMALLEST_SD)))
    widest_sd[sd == 0] = 0
    for widest in np.unique(widest_sd):
        nodes = np.zeros(1)
        if widest > 0:
            step = _STEP / widest
            half_count = np.ceil((_REACH + min(2 * widest, _FURTHER)) / step)
            nodes = step * np.arange(-half_count, half_count + 1)
        weights = np.exp(-(nodes**2) / 2)
        members = np.flatnonzero(widest_sd == widest)
        batch_size = max(_ENTRIES // len(nodes), 1)
        for start in range(0, len(members), batch_size):
            rows = members[start : start + batch_size]
            yield rows, sd[rows, None] * nodes, weights / weights.sum()


def _mean_and_variance(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = values @ weights
    return mean, (values - mean[:, None]) ** 2 @ weights


def mean_moments(family: Family, centre: np.ndarray, variance: np.ndarray) -> MeanMoments:
    """Of the inverse link h, for finite centres. Under the log link h(η) is lognormal:

    E h = E h′ = exp(centre + variance / 2),    var h = (E h)² (exp(variance) − 1).
    """
    if family.link == "log":
        mean = bounded_exp(centre + variance / 2)
        with np.errstate(over="ignore"):
            return MeanMoments(mean, mean**2 * np.expm1(variance), mean)
    moments = MeanMoments(*np.empty((3, len(centre))))
    for rows, errors, weights in _rules(variance):
        eta = centre[rows, None] + errors
        moments.mean[rows], moments.variance[rows] = _mean_and_variance(family.mean(eta), weights)
        moments.slope[rows] = family.mean_slope(eta) @ weights
    return moments


def with_own_points(
    moments: MeanMoments, inverse_link: Callable[[np.ndarray], np.ndarray], centre: np.ndarray, skewed: Iterable[Points]
) -> MeanMoments:
    """The moments, with those of the `skewed` rows taken at their own points."""
    mean, variance, slope = (moment.copy() for moment in moments)
    for points in skewed:
        rows = points.rows
        mean[rows], variance[rows], slope[rows] = points.moments(inverse_link(centre[rows, None] + points.errors))
    return MeanMoments(mean, variance, slope)


def interval_moments(
    latent: Link, lower: np.ndarray, upper: np.ndarray, variance: np.ndarray, skewed: Iterable[Points] = ()
) -> IntervalMoments:
    """Of the probability that the latent residual plus e ~ N(0, variance) lies between two finite limits.

    `lower` and `upper` are a category's thresholds less the centre, (rows,).
    """
    moments = IntervalMoments(*np.empty((4, len(lower))))
    for rows, errors, weights in _rules(variance):
        a = upper[rows, None] - errors
        b = lower[rows, None] - errors
        probability = probability_between(latent, b, a)
        moments.mean[rows], moments.variance[rows] = _mean_and_variance(probability, weights)
        moments.upper_density[rows] = np.exp(latent.log_pdf(a)) @ weights
        moments.lower_density[rows] = np.exp(latent.log_pdf(b)) @ weights
    for points in skewed:
        rows = points.rows
        a = upper[rows, None] - points.errors
        b = lower[rows, None] - points.errors
        moments.mean[rows], moments.variance[rows], _ = points.moments(probability_between(latent, b, a))
        moments.upper_density[rows] = -points.moments(latent.cdf(a))[2]
        moments.lower_density[rows] = -points.moments(latent.cdf(b))[2]
    return moments


def probability_between(latent: Link, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """F(upper) − F(lower), taken in whichever tail keeps its digits."""
    from_below = latent.cdf(upper) - latent.cdf(lower)
    from_above = np.exp(latent.log_survival(lower)) - np.exp(latent.log_survival(upper))
    return np.where(lower + upper > 0, from_above, from_below)
