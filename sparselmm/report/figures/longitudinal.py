"""Subjects over time: their trajectories, their means, and their missing visits."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ...errors import Error, listed
from ...formula.terms import Formula
from ...labels.identifiers import locate
from ...labels.levels import Labels
from ...postfit.response.fitted_family import Scale, is_ordinal, profile_of
from ...results import Results
from .. import roles
from .drawing import add_legend, coverage, evenly, how_many, literal, name_axes, positions
from .lines import line_variable, lines_of_means

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_SUBJECTS = 50
_MOST_IN_LEGEND = 10
_MOST_TIMES = 500
_MOST_MEANS = 100


def _formula_and_data(fit: Results) -> tuple[Formula, pd.DataFrame]:
    """The data include the rows that were dropped. A fit from matrices is refused."""
    frame = fit._frame()
    assert fit._formula is not None
    return fit._formula, frame


def _subject_and_time(
    formula: Formula, frame: pd.DataFrame, subject: str | None, time: str | None
) -> tuple[list[str], str]:
    """The columns of subjects and the column of times: as the user named them, or else as the formula shows."""
    subject_columns = roles.subject_columns(formula, frame, subject)
    time_column = roles.time_column(formula, frame, subject_columns, time)
    if not subject_columns or time_column is None:
        raise Error(
            "The formula does not show subjects followed over time. Name their columns with subject= and time=."
        )
    return subject_columns, time_column


def _labels(frame: pd.DataFrame, columns: list[str]) -> Labels:
    """Each row's combination of these columns, which have no missing value. A categorical keeps its own order."""
    column = frame[columns[-1]]
    if isinstance(column.dtype, pd.CategoricalDtype):
        last = Labels(column.cat.codes.to_numpy(np.int64), column.cat.categories).used()
    else:
        last = Labels.of(column)
    if len(columns) == 1:
        return last
    return _labels(frame, columns[:-1]).cross(last)


def _subjects_to_draw(people: Labels, outcome: np.ndarray, wanted: int | Iterable[object]) -> np.ndarray:
    """The codes of the subjects that `wanted` names, or of so many typical ones."""
    if isinstance(wanted, Integral):
        codes = _typical_subjects(people, outcome, max(int(wanted), 0))
    else:
        if isinstance(wanted, str) or not isinstance(wanted, Iterable):
            wanted = [wanted]
        labels = pd.Index(list(wanted))
        codes = locate(labels, people.levels)
        if (codes < 0).any():
            raise Error(f"No fitted row has the subject {listed(labels[codes < 0])}.")
    if not 0 < len(codes) <= _MOST_SUBJECTS:
        raise Error(f"subjects must be a number from 1 to {_MOST_SUBJECTS}, or a list of that many labels.")
    return codes


def _typical_subjects(people: Labels, outcome: np.ndarray, count: int) -> np.ndarray:
    """`count` subjects, spread from low mean outcomes to high, from the half of them that has the most rows."""
    row_counts = np.bincount(people.codes)
    pool_size = min(max(len(row_counts) // 2, count, 1), len(row_counts))
    fewest_rows = np.sort(row_counts)[-pool_size]
    pool = np.flatnonzero(row_counts >= fewest_rows)
    mean_outcomes = np.bincount(people.codes, outcome) / row_counts
    ranked = pool[np.argsort(mean_outcomes[pool], kind="stable")]
    return ranked[evenly(len(ranked), count)]


def _outcomes_as_predicted(fit: Results) -> np.ndarray:
    """The fitted rows' outcomes on the scale of `predict`, so events are a share of their trials."""
    if fit._is_normal:
        return fit._analysis.outcomes()
    if is_ordinal(fit._analysis):
        raise Error(
            "An ordinal outcome has a probability for each category, and so no single trajectory. Use plot('emmeans'), "
            "or draw the rows of predict()."
        )
    y = profile_of(fit._analysis).problem.observed.y
    return y.values[:, 0] if y.trials is None else y.values[:, 0] / np.maximum(y.trials[:, 0], 1)


def response_label(fit: Results, scale: Scale = "response") -> str:
    """What a mean of the outcome is called on an axis."""
    outcome = fit._formula.outcome.label if fit._formula else ""
    if fit._is_normal:
        return outcome
    if scale == "link":
        latent = "latent " if fit.family == "ordinal" else ""
        return f"{outcome}, on the {latent}{fit.link} scale"
    return f"Probability: {outcome}" if fit.family in ("binomial", "ordinal") else outcome


def trajectories(
    fit: Results,
    ax: Axes,
    *,
    subject: str | None = None,
    time: str | None = None,
    subjects: int | Iterable[object] = 5,
    interval: Literal["mean", "observation"] = "mean",
    **inference: Any,
) -> None:
    """Some subjects' outcomes as points, and their predictions as lines with bands."""
    formula, frame = _formula_and_data(fit)
    frame = frame[fit._analysis.fitted_rows()]
    subject_columns, time_column = _subject_and_time(formula, frame, subject, time)
    people = _labels(frame, subject_columns)
    outcome = _outcomes_as_predicted(fit)
    drawn = _subjects_to_draw(people, outcome, subjects)

    is_drawn = np.isin(people.codes, drawn)
    frame = frame[is_drawn]
    outcome = outcome[is_drawn]
    person_of_row = people.codes[is_drawn]
    times = _labels(frame, [time_column])
    x_of_time = positions(ax, times.levels)
    for number, person in enumerate(drawn):
        rows = np.flatnonzero(person_of_row == person)
        rows = rows[np.argsort(times.codes[rows], kind="stable")]
        rows = rows[evenly(len(rows), _MOST_TIMES)]
        x = x_of_time[times.codes[rows]]
        colour = f"C{number % 10}"
        predicted = fit.predict(frame.iloc[rows], interval=interval, **inference)
        lower = predicted["lower"].to_numpy()
        upper = predicted["upper"].to_numpy()
        edge_width = 0 if len(x) > 1 else 4  # the band of a single time has only its edge to show
        ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=edge_width)
        ax.plot(x, predicted["estimate"], color=colour, label=literal(people.levels[person], 16))
        ax.plot(x, outcome[rows], "o", color=colour, markersize=3.5)
    if len(drawn) <= _MOST_IN_LEGEND:
        add_legend(ax, ":".join(subject_columns))
    title = f"Trajectories, {coverage(inference)} bands{how_many(len(drawn), len(people.levels))}"
    name_axes(ax, title, time_column, response_label(fit))


def means(
    fit: Results,
    ax: Axes,
    *,
    factor: str | None = None,
    by: str | bool | None = None,
    weights: Literal["equal", "proportional"] = "equal",
    at: dict[str, Any] | None = None,
    scale: Scale | None = None,
    **inference: Any,
) -> None:
    """Least-squares means with their intervals along `factor`, with one line for each level of `by`."""
    if scale is None:
        scale = "link" if fit.family in ("normal", "ordinal") else "response"
    if by is None and fit.family == "ordinal" and scale == "response":
        by = False  # the lines are the categories
    if factor is None or by is None:
        factor, by = _factor_and_arm(fit, factor, by)
    lines = lines_of_means(fit, factor, line_variable(by), scale, weights=weights, at=at or {}, **inference)
    level_of_row, levels = pd.factorize(lines.x)
    if len(levels) > _MOST_MEANS:
        raise Error(f"A figure holds at most {_MOST_MEANS} means in each of {roles.MOST_ARMS} groups. Use emmeans().")

    x_of_level = positions(ax, list(levels))
    smallest_step = np.diff(np.sort(x_of_level)).min() if len(levels) > 1 else 0
    line_count = len(lines.labels)
    middle_line = (line_count - 1) / 2
    for number, label in enumerate(lines.labels):
        on_line = lines.line_of_row == number
        rows = lines.results[on_line]
        shift = smallest_step * 0.25 * (number - middle_line) / line_count  # keeps the intervals apart
        x = x_of_level[level_of_row[on_line]] + shift
        ax.vlines(x, rows["lower"], rows["upper"], color=f"C{number}")
        ax.plot(x, rows["estimate"], "o-", color=f"C{number}", markersize=4.5, label=literal(label, 20))
    if lines.legend:
        add_legend(ax, lines.legend)
    title = f"Least-squares means, {coverage(inference)} intervals{lines.held_at}"
    name_axes(ax, title, factor, response_label(fit, scale))


def _factor_and_arm(fit: Results, factor: str | None, by: str | bool | None) -> tuple[str, str | bool | None]:
    """Fill in what the user left out: the factor is the visit, or else the smallest one, and `by` is the arm."""
    formula, frame = _formula_and_data(fit)
    subject_columns = roles.subject_columns(formula, frame, None)
    factors = roles.factor_columns(formula, frame)
    if factor is None:
        if not factors:
            raise Error("The model has no fixed factor, so it has no least-squares means to draw.")
        factor = roles.time_column(formula, frame, subject_columns, None)
        if factor is None or factor not in factors:
            factor = min(factors, key=lambda name: frame[name].nunique())
    if factor in factors and frame[factor].nunique() > _MOST_MEANS:
        raise Error(f"'{factor}' has more than {_MOST_MEANS} levels, too many to draw. emmeans() gives their table.")
    if by is None:
        arm = roles.arm_column(formula, frame, subject_columns, factor)
        if arm in factors:
            by = arm
    return factor, by


def missingness(
    fit: Results, ax: Axes, *, subject: str | None = None, time: str | None = None, by: str | bool | None = None
) -> None:
    """The share of each arm's subjects with no fitted row at each visit.

    Where subjects have no visits in common, it is the share whose last fitted row is earlier.
    """
    formula, frame = _formula_and_data(fit)
    subject_columns, time_column = _subject_and_time(formula, frame, subject, time)
    if by is None:
        by = roles.arm_column(formula, frame, subject_columns, time_column)
    arm_columns = [] if by is None or by is False else [roles.checked(frame, by, "by")]
    has_labels = frame[[*subject_columns, time_column, *arm_columns]].notna().all(axis=1).to_numpy()
    frame = frame[has_labels]
    is_fitted = fit._analysis.fitted_rows()[has_labels]
    people = _labels(frame, subject_columns)
    times = _labels(frame, [time_column])
    arms = _labels(frame, arm_columns) if arm_columns else Labels.of(np.zeros(len(frame)))
    if len(arms.levels) > roles.MOST_ARMS:
        raise Error(f"'{by}' has {len(arms.levels):,} levels; a figure holds at most {roles.MOST_ARMS} groups.")

    time_count = len(times.levels)
    has_common_visits = time_count <= roles.MOST_VISITS or times.levels.dtype.kind not in "iufM"
    style: dict[str, Any]
    if has_common_visits:
        count_present = _seen_at_each_time
        style = {"marker": "o", "markersize": 4.5}
        y_label = "Subjects with no usable row (%)"
    else:
        count_present = _still_followed_at_each_time
        style = {"drawstyle": "steps-pre"}
        y_label = "Subjects no longer seen (%)"

    x_of_time = positions(ax, times.levels)
    shown = evenly(time_count, _MOST_TIMES)
    for number, arm in enumerate(arms.levels):
        in_arm = arms.codes == number
        arm_size = len(np.unique(people.codes[in_arm]))
        seen = in_arm & is_fitted
        visits = pd.DataFrame({"person": people.codes[seen], "time": times.codes[seen]})
        percent_missing = 100 * (1 - count_present(visits, time_count) / arm_size)
        label = f"{literal(arm, 20)} ({arm_size:,})"
        ax.plot(x_of_time[shown], percent_missing[shown], label=label, clip_on=False, **style)
    ax.set_ylim(bottom=0, top=max(ax.get_ylim()[1], 5))
    if arm_columns:
        add_legend(ax, arm_columns[0])
    name_axes(ax, "Missingness", time_column, y_label)


def _seen_at_each_time(visits: pd.DataFrame, time_count: int) -> np.ndarray:
    return np.bincount(visits.drop_duplicates()["time"], minlength=time_count)


def _still_followed_at_each_time(visits: pd.DataFrame, time_count: int) -> np.ndarray:
    """The number of subjects whose last visit is at each time or later."""
    last_times = visits.groupby("person")["time"].max()
    last_seen = np.bincount(last_times, minlength=time_count)
    return last_seen[::-1].cumsum()[::-1]
