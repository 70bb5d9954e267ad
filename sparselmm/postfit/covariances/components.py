"""Covariance matrices, their parameters, and functions of them.

θ has r entries, and W is the covariance of its estimate. A *root* of W is a matrix B, (r, directions), with BB′ = W.
The *slopes* of a function g along it are ∂g/∂θ′ B, and their length is the delta method's standard error of g.

Limits are the extremes of g over a region for θ. *Wald's region* and the *profile region* are those of
`inference/profile.py`. A *ratio* is a value that does not change when all the covariances are rescaled.
`inference/ratio_limits.py` says which ratios `limits="auto"` profiles, and how their region is centred.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import block_diag

from ...engine.finite_differences import coordinates_in
from ...engine.parameters import RESIDUAL, Parameters, Point
from ...engine.search.boundary import root_within, usual_sizes
from ...errors import Error, choice, listed, suggestion, warn
from ...inference.estimates import Estimates, ParameterCovariance
from ...inference.estimators.bootstrap import bootstrap_root_of_w, relative_error
from ...inference.estimators.choices import ESTIMATORS
from ...inference.inside import just_inside
from ...inference.options import Limits, Options
from ...inference.profile import ProfileRegion, WaldRegion, rough_information
from ...inference.ratio_limits import CentredRegion, FunctionLimits, has_profile, worth_profiling
from ...runtime.limits import claim
from ...runtime.progress import stage
from ...structures.base import Move
from .row_labels import covariance_labels

_STEP = 1e-5  # of a central difference, in standard errors
_ROUNDING = 1e-6  # a limit that is fewer standard errors than this from zero is zero
_INWARD = 1e-5  # of the way to the starting values
_PINNED = 1e-4  # of the error that a value would have off the boundary: with less, the boundary holds it in place
_NO_LENGTH = 1e-12  # of the estimate

WaldLimits = Callable[[np.ndarray, np.ndarray, float], np.ndarray]  # (2, values), from the estimates, errors and z


def term_names(estimates: Estimates) -> list[str]:
    return list(dict.fromkeys(component.name for component in estimates.parameters.components))


def term_matrix(estimates: Estimates, name: str, point: Point | None = None) -> np.ndarray:
    """A term's covariance in the users' units."""
    point = point or Point(estimates.theta)
    if name not in term_names(estimates):
        raise Error(
            f"The model has no term {name!r} with an estimated covariance. {suggestion(name, term_names(estimates))}"
        )
    # A residual structure with groups has one component for each.
    components = [component for component in estimates.parameters.components if component.name == name]
    size = len(components) * components[0].structure.size
    claim(32.0 * size**2, f"The covariance of '{name}'", "Use variance_components().")
    blocks = [component.matrix(point) for component in components]
    matrix = blocks[0] if len(blocks) == 1 else block_diag(*blocks)  # A profile asks for a thousand matrices.
    if name != RESIDUAL:
        basis = estimates.model.term(name).basis
        matrix = basis @ matrix @ basis.T
    return (matrix + matrix.T) * (estimates.scale**2 / 2)


def covariance(estimates: Estimates, name: str, point: Point | None = None) -> pd.DataFrame:
    matrix = term_matrix(estimates, name, point)
    labels = estimates.kept(("covariance labels", name), lambda: covariance_labels(estimates.model, name))
    return pd.DataFrame(matrix, labels.view(), labels.view(), copy=False)


def parameter_covariance(estimates: Estimates, options: Options) -> ParameterCovariance:
    """W, which every model-based estimator shares."""
    name = choice("variance", options.variance, ESTIMATORS)
    if ESTIMATORS[name].mixture:
        raise Error(
            "variance='integrated' averages over the variance parameters, and so is not for them. For limits that "
            "hold where a variance is poorly known, use limits='profile'."
        )
    if ESTIMATORS[name].degrees_of_freedom is not None:
        raise Error(f"variance='{name}' is for fixed effects, not for variance parameters. Use 'mar' or 'bootstrap'.")
    if name == "bootstrap":
        return ParameterCovariance(bootstrap_root_of_w(estimates, options), relative_error(options))
    return estimates.w(options.information, True, options.sampling)


def _chi_square(z: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """Satterthwaite's limits as multiples of the estimate, (2, r): df / χ²(df), with df = 2z² and z = estimate / se."""
    df = 2 * z**2
    ratios = df / special.chdtri(df, tails)
    # As the information vanishes, the lower limit turns and rises, even past the estimate. It then says nothing.
    more_df = 1.001 * df
    with_more_information = more_df / special.chdtri(more_df, tails)
    is_informative = ratios[0] < with_more_information[0]
    ratios[0, (df < 1) & ~is_informative] = 0
    return ratios


def _wald_limits(parameters: Parameters, estimate: np.ndarray, se: np.ndarray, level: float) -> np.ndarray:
    """SAS's limits, (2, r): chi-square for variances and ranges, Fisher's for correlations, and otherwise normal."""
    tails = np.array([[(1 - level) / 2], [(1 + level) / 2]])
    margins = special.ndtri(tails) * se
    with np.errstate(all="ignore"):
        chi_square = estimate * _chi_square(estimate / se, tails)
        fisher = np.tanh(np.arctanh(estimate) + margins / (1 - estimate**2))
        limits = np.where(parameters.positive, chi_square, estimate + margins)
        return np.where(parameters.correlations, fisher, limits)


def _profile_limits(estimates: Estimates, level: float) -> np.ndarray:
    """The profile limits, (2, r). Where the data do not bound a positive parameter, its limit is zero or infinite."""
    parameters = estimates.parameters
    region = ProfileRegion(estimates, special.ndtri((1 + level) / 2))
    limits = np.full((2, parameters.size), np.nan)
    unsettled = []
    for number in range(parameters.size):
        if number in parameters.held:
            continue
        for side, sign in enumerate((-1, 1)):
            stage(f"Profile limits: parameter {number + 1} of {parameters.size}")
            slope = sign * parameters.to_user[number]
            extreme = region.extreme(lambda _, slope=slope: slope)  # type: ignore[misc]
            if extreme is None:
                unsettled.append(parameters.names()[number])
            elif parameters.positive[number] and not extreme.bounded:
                limits[side, number] = 0.0 if sign < 0 else np.inf
            else:
                limits[side, number] = parameters.in_user_units(extreme.theta)[number]
    _warn_unsettled(unsettled)
    return limits


def _warn_unsettled(names: list[str], substitute: str = "NaN") -> None:
    if names:
        warn(
            f"The search for a profile limit of {listed(dict.fromkeys(names))} did not settle, so it is "
            f"{substitute}. The likelihood is nearly flat there, or has a ridge: simplify the covariance."
        )


def _standard_errors(
    estimates: Estimates, slopes: np.ndarray, slopes_along: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The lengths of the `slopes` along a root of W, (values, directions). NaN for a value that cannot move.

    W takes the parameters on the boundary for known. A value that they fix, such as a correlation of 1, is then left
    with an error that is only rounding. `slopes_along` gives the slopes along another root, to tell that.
    """
    se = np.linalg.norm(slopes, axis=1)
    least = np.zeros(len(se))
    if estimates.supplied is None and estimates.face.names:
        parameters = estimates.parameters
        inside = just_inside(estimates)
        free_root = root_within(parameters.free, rough_information(inside.likelihood, inside.solution))
        # Along a ridge the error has no bound, so no move may exceed the parameters' usual sizes.
        usual = np.concatenate([usual_sizes(parameters, part) for part in parameters.components])[:, None]
        unit_moves = free_root / np.maximum(np.abs(free_root / usual).max(axis=0), 1)
        least = _PINNED * np.linalg.norm(slopes_along(unit_moves), axis=1)
    return np.where((se == 0) | (se < least), np.nan, se)


def variance_components(estimates: Estimates, options: Options, limits: Limits = "wald") -> pd.DataFrame:
    """Each covariance parameter in the users' units, with its standard error and limits."""
    parameters = estimates.parameters
    w = parameter_covariance(estimates, options)
    estimate = parameters.in_user_units(estimates.theta)
    se = _standard_errors(estimates, parameters.to_user @ w.root, lambda root: parameters.to_user @ root)
    se[list(parameters.held)] = np.nan
    if limits == "profile":
        lower, upper = _profile_limits(estimates, options.level)
    else:
        lower, upper = _wald_limits(parameters, estimate, se, options.level)
    table = pd.DataFrame(parameters.labels(), columns=["term", "parameter"])
    table = table.assign(estimate=estimate, se=se, lower=lower, upper=upper)
    table.attrs["sampling_error"] = w.error
    return table


class _Matrices(Mapping):
    """Each term's covariance at one point, built when it is asked for."""

    def __init__(self, estimates: Estimates, point: Point) -> None:
        self.estimates = estimates
        self.point = point

    def __getitem__(self, name: str) -> pd.DataFrame:
        return covariance(self.estimates, name, self.point)

    def __contains__(self, name: object) -> bool:
        return name in term_names(self.estimates)

    def __iter__(self) -> Iterator[str]:
        return iter(term_names(self.estimates))

    def __len__(self) -> int:
        return len(term_names(self.estimates))


@dataclass(frozen=True)
class _Function:
    """A user's function of the covariance matrices, as a function of θ with an array of values."""

    estimates: Estimates
    function: Callable[[Mapping[str, pd.DataFrame]], Any]

    def __call__(self, theta: np.ndarray, move: Move | None = None) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _numbers(self.function(_Matrices(self.estimates, Point(theta, move))))

    def slopes(self, theta: np.ndarray, moves: np.ndarray, step: float) -> np.ndarray:
        """The derivatives along the columns of `moves`, by central differences, (values, moves)."""
        changes = [self(theta, Move(step * move)) - self(theta, Move(-step * move)) for move in moves.T]
        return np.transpose(changes) / (2 * step)

    def inner_slopes(self, theta: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The slopes just inside the parameter space, so that the function meets only valid matrices."""
        return self.slopes(theta + _INWARD * (self.estimates.parameters.interior - theta), moves, _STEP / 100)

    def inner_value(self, theta: np.ndarray) -> np.ndarray:
        """The value at a point that only rounding tells from θ, but whose covariances are positive definite."""
        return self(theta + _INWARD**2 * (self.estimates.parameters.interior - theta))


def _numbers(result: Any) -> np.ndarray:
    try:
        return np.asarray(list(result.values()) if isinstance(result, Mapping) else result, float).ravel()
    except (TypeError, ValueError) as error:
        raise Error(f"The function must return numbers ({error}).") from error


def _profile_extreme(
    region: ProfileRegion, function: _Function, root: np.ndarray, start_slopes: np.ndarray, number: int, sign: int
) -> np.ndarray | None:
    """The θ at which `sign` times one of the function's values is greatest. None if the search does not settle."""
    along_root = coordinates_in(root, np.eye(len(root)))

    def slope_at(theta: np.ndarray) -> np.ndarray:
        at_start = np.array_equal(theta, region.start.point.theta)
        slopes = start_slopes if at_start else function.inner_slopes(theta, root)
        return sign * slopes[number] @ along_root

    extreme = region.extreme(slope_at)
    return None if extreme is None else extreme.theta


def _ratios(function: _Function, estimate: np.ndarray) -> np.ndarray:
    """Which of the function's values stay as they are when every covariance is doubled.

    That test misses a share of a latent variance, whose residual part is fixed. So in `glmm` every value counts.
    """
    estimates = function.estimates
    if not estimates.likelihood.normal:
        return np.ones(len(estimate), bool)
    doubled = function(estimates.theta * 2.0**estimates.parameters.scale_powers)
    return np.isclose(doubled, estimate, rtol=1e-6)


def _profiled_values(estimates: Estimates, is_ratio: np.ndarray, wald: WaldRegion, slopes: np.ndarray) -> np.ndarray:
    """Which values `limits="auto"` takes from the likelihood: the ratios for which Wald's limits are too rough."""
    if not has_profile(estimates):
        return np.zeros(len(is_ratio), bool)
    reaches = np.zeros(len(is_ratio))
    reaches[is_ratio] = [wald.relative_reach(slope) for slope in slopes[is_ratio]]
    return worth_profiling(estimates, reaches)


def _warn_of_rough_limits(estimates: Estimates, rough: np.ndarray) -> None:
    if rough.any():
        cure = "Refit with solver='direct'" if estimates.sampled else "Use limits='profile', which is slower"
        warn(
            f"The limits of {rough.sum():,} poorly determined ratio(s) are Wald's, and with few groups the upper one "
            f"is too low. {cure}, or ask for limits='wald' to accept them."
        )


def _function_limits(
    function: _Function,
    table: pd.DataFrame,
    root: np.ndarray,
    slopes: np.ndarray,
    options: Options,
    limits: FunctionLimits,
    wald_limits: WaldLimits | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The limits, (2, values), and which values have them from a profile, given the `slopes` along a `root` of W.

    A parameter on the boundary is free to leave it. A value that no free parameter moves has no limits.
    """
    estimates = function.estimates
    estimate = table["estimate"].to_numpy()
    z = special.ndtri((1 + options.level) / 2)
    if estimates.supplied is None and estimates.face.names and options.variance != "bootstrap":
        root = just_inside(estimates).w(options.information, False, options.sampling).root
        slopes = function.inner_slopes(estimates.theta, root)
    wald = WaldRegion(estimates, root, z)
    profiled = np.full(len(estimate), limits == "profile")
    if limits == "auto" and estimates.supplied is None and options.variance != "bootstrap":
        is_ratio = _ratios(function, estimate) & np.isfinite(slopes).all(axis=1)
        profiled = _profiled_values(estimates, is_ratio, wald, slopes)
        if wald_limits is None and estimates.converged:
            reaches_zero = z * table["se"].to_numpy() > np.abs(estimate)
            _warn_of_rough_limits(estimates, is_ratio & ~profiled & reaches_zero)
    if profiled.any():
        is_centred = limits == "auto" and estimates.likelihood.normal  # its correction rests on normal moments
        region = CentredRegion(estimates, z) if is_centred else ProfileRegion(estimates, z)
        start_slopes = function.inner_slopes(region.start.point.theta, root)  # Every limit's search starts here.

    bounds = np.full((2, len(estimate)), np.nan)
    if wald_limits is not None and limits != "profile":
        bounds = wald_limits(estimate, table["se"].to_numpy(), z)
    unsettled = []
    for number in np.flatnonzero(np.isfinite(estimate + slopes.sum(1))).tolist():
        for side, sign in enumerate((-1, 1)):
            theta = None
            if profiled[number]:
                theta = _profile_extreme(region, function, root, start_slopes, number, sign)
                if theta is None:
                    unsettled.append(f"value {number + 1}")
            if theta is None and limits != "profile" and wald_limits is None:
                theta = wald.extreme(sign * slopes[number])
            if theta is not None:
                bounds[side, number] = function.inner_value(theta)[number]
    _warn_unsettled(unsettled, "NaN" if limits == "profile" else "Wald's, which is rough")

    bounds = np.array([np.minimum(bounds[0], estimate), np.maximum(bounds[1], estimate)])
    bounds[np.abs(bounds) < _ROUNDING * np.linalg.norm(slopes, axis=1)] = 0.0
    bounds[:, bounds[1] - bounds[0] <= _NO_LENGTH * np.abs(estimate)] = np.nan
    return bounds, profiled


def variance_function(
    estimates: Estimates,
    function: Callable[[Mapping[str, pd.DataFrame]], Any],
    options: Options,
    limits: FunctionLimits | None = "auto",
    wald_limits: WaldLimits | None = None,
) -> pd.DataFrame:
    """The delta method, with derivatives along the columns of a root of W.

    `wald_limits` replaces the extremes over Wald's region, for a function that has a customary scale.
    """
    first = function(_Matrices(estimates, Point(estimates.theta)))
    w = parameter_covariance(estimates, options)
    if isinstance(first, pd.DataFrame) and first.isna().to_numpy().all():
        raise Error(
            "The function gave only NaN: pandas aligns tables by label. Take numbers first, as in m['id'].iloc[0, 0]."
        )
    of_theta = _Function(estimates, function)
    estimate = _numbers(first)
    slopes = of_theta.slopes(estimates.theta, w.root, _STEP).reshape(len(estimate), w.root.shape[1])
    se = _standard_errors(estimates, slopes, lambda root: of_theta.inner_slopes(estimates.theta, root))
    index = pd.Index(list(first.keys())) if isinstance(first, Mapping | pd.Series) else None
    table = pd.DataFrame({"estimate": estimate, "se": se}, index)
    if limits is not None:
        bounds = np.full((2, len(estimate)), np.nan)
        profiled = np.zeros(len(estimate), bool)
        if estimates.parameters.free.size and (estimates.supplied is None or w.root.size):
            bounds, profiled = _function_limits(of_theta, table, w.root, slopes, options, limits, wald_limits)
        table["lower"], table["upper"] = bounds
        table.attrs["limits"] = np.where(profiled, "profile", "wald").tolist()
    table.attrs["sampling_error"] = w.error
    return table
