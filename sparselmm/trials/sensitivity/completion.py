"""Completes a trial's outcomes, and analyses them. This is the work behind the public class `Imputations`.

An array of shape (missing,) has one entry for each missing outcome, subject by subject. A *delta* is a number that is
added to a subject's imputed outcomes after an event or dropout. The *members* of an analysis are the subjects in it,
as a mask (subjects,).
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd

from ...design.table import Table, names_in
from ...errors import Error, at_least, listed, warn
from ...formula.syntax import name
from ...inference.options import Options
from ...labels.identifiers import locate
from ...labels.levels import Labels
from ...labels.matching import Matching, as_series
from ...labels.values import as_numbers
from ...runtime.limits import claim
from ..schedule import value_codes
from .adjustment import ancovas
from .jackknife import refits
from .markov_chain import DRAWS, random_imputations
from .pooling import Ancova, CompletedVisit, by_jackknife, by_rubin
from .strategies import Imputer
from .trial import Trial, filled

T = TypeVar("T")
Inference = Literal["jackknife", "anchored", "rubin"]
# A function from each subject's delta to the columns of one visit's results.
VisitAnalysis = Callable[[np.ndarray], dict[str, np.ndarray]]
_BY_ARM = "For deltas by arm, give a dict."


@dataclass(frozen=True)
class Choices:
    """How the completed outcomes are analysed. `Imputations` describes these arguments."""

    covariates: str | Sequence[str]
    inference: Inference
    level: float
    draws: int | None
    seed: int
    null: float = 0.0

    def __post_init__(self) -> None:
        if not np.isfinite(self.null):
            raise Error(f"null cannot be {self.null!r}. Give a finite number, on the scale of the outcome.")
        Options(level=self.level, seed=self.seed)  # refuses values out of range
        if self.inference != "rubin" and (self.draws is not None or self.seed):
            warn(f"inference='{self.inference}' draws nothing, so it ignores 'draws' and 'seed', which 'rubin' uses.")
        elif self.draws is not None and self.draws < 2:
            raise Error(f"draws cannot be {self.draws}. Rubin's rules need 2 or more; the default is {DRAWS:,}.")


class Completion:
    """A trial's missing outcomes, given each subject's own rows and strategy.

    Estimates rest on the conditional means. Errors rest on many versions of the missing outcomes, one for each
    jackknife sample or random imputation. Those are slow to compute, and so are cached.

    Attributes:
        means: (missing,) The conditional means, subject by subject.
    """

    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        self.means = Imputer(trial).impute(trial.fitted_model())
        self._cache: dict[Hashable, Any] = {}

    def _cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]  # type: ignore[no-any-return]

    def _drawn_changes(self, draws: int, seed: int) -> np.ndarray:
        """(draws, missing) The random imputations, less the conditional means."""
        return self._cached((draws, seed), lambda: random_imputations(self.trial, draws, seed) - self.means)

    def _jackknife_changes(self, anchored: bool) -> np.ndarray:
        """(subjects, missing) How the conditional means change when the model is fitted without each subject.

        The anchored form moves each imputed outcome as MAR would, so that its departure from MAR is a fixed delta.
        """
        trial = self.trial
        subject_count = len(trial.used)
        imputer = Imputer(trial, at_random=anchored)
        claim(24.0 * subject_count * len(self.means), "The jackknife", "Use inference='rubin'.")
        with_everyone = imputer.impute(trial.fitted_model())
        if not len(with_everyone):
            return np.zeros((subject_count, 0))
        models = self._cached("refits", lambda: refits(trial))
        return np.array([imputer.impute(model) - with_everyone for model in models])

    def _changes(self, choices: Choices) -> np.ndarray:
        """(versions, missing) How each version departs from the conditional means."""
        if choices.inference == "rubin":
            return self._drawn_changes(choices.draws or DRAWS, choices.seed)
        anchored = choices.inference == "anchored"
        return self._cached(choices.inference, lambda: self._jackknife_changes(anchored))

    def _arm_deltas(self, given: Any) -> np.ndarray:
        """(arms,) Each arm's delta, from a dict by arm, or from one number for all arms but the reference."""
        arms = self.trial.arms
        if isinstance(given, Mapping):
            return _matched(as_series(given), arms.labels.levels, "level")
        deltas = np.zeros(len(arms.labels.levels))
        deltas[arms.others] = given
        return deltas

    def _deltas(self, given: Any) -> np.ndarray:
        """(subjects,) Each subject's delta: its own if a Series is given, and otherwise its arm's."""
        trial = self.trial
        if isinstance(given, pd.Series):
            deltas = _matched(given, trial.schedule.subject.levels, "subject", _BY_ARM)
            arms = trial.arms.labels.levels
            if (locate(given.index, arms) >= 0).all():
                warn(f"delta is a Series, and so is read by subject, although its labels are also arms. {_BY_ARM}")
        else:
            deltas = self._arm_deltas(given)[trial.arms.labels.codes]
        if not np.isfinite(deltas).all():
            shown = "missing or infinite" if isinstance(given, pd.Series) else repr(given)
            raise Error(f"delta cannot be {shown}. Give a finite number, a dict by arm, or a Series by subject.")
        return deltas

    def _shifts(self, deltas: np.ndarray) -> np.ndarray:
        """(subjects, visits) The subject's delta where an outcome is imputed after an event or dropout, and else 0."""
        trial = self.trial
        shifted = trial.missing & trial.events.after
        return np.where(shifted, deltas[:, None], 0.0)

    def analyses(
        self, choices: Choices, visits: Sequence[int], means: bool, members: np.ndarray | None = None
    ) -> list[VisitAnalysis]:
        """Each visit's analysis of the `members`, or of everyone. It gives the arms' `means`, or their differences."""
        if members is None:
            members = np.ones(len(self.trial.outcomes), bool)
        by_visit = zip(visits, ancovas(self.trial, choices.covariates, visits, members, means), strict=True)
        return [self._analysis_at(choices, visit, ancova) for visit, ancova in by_visit]

    def _analysis_at(self, choices: Choices, visit: int, ancova: Ancova) -> VisitAnalysis:
        members = ancova.members
        subject_of_missing, visit_of_missing = np.nonzero(self.trial.missing)
        at_visit = (visit_of_missing == visit) & members[subject_of_missing]
        imputed = subject_of_missing[at_visit]
        outcomes = self.trial.outcomes[:, visit].copy()
        outcomes[imputed] = self.means[at_visit]
        changes = self._changes(choices)[:, at_visit]
        pool = by_rubin if choices.inference == "rubin" else by_jackknife

        def analyse(deltas: np.ndarray) -> dict[str, np.ndarray]:
            shifted_outcomes = np.where(members, outcomes + self._shifts(deltas)[:, visit], 0.0)
            return pool(ancova, CompletedVisit(shifted_outcomes, imputed, changes), choices.level, choices.null)

        return analyse

    def _subgroups(self, by: str) -> Labels:
        """Each subject's value of a column that does not change within subjects."""
        trial = self.trial
        if by in (trial.roles.outcome, trial.roles.subject, trial.roles.visit, trial.arms.column):
            raise Error(f"by cannot be '{by}'. Name a column of subgroups; the table has every arm and visit already.")
        table = Table.of(trial.frame, [name(by)])
        trial.schedule.subjects_rows(value_codes(table, by), by)  # refuses a subject who is in two subgroups
        subgroups = filled(table, trial.schedule, [by], 0).labels(by)
        counts = np.zeros((len(subgroups.levels), len(trial.arms.labels.levels)))
        np.add.at(counts, (subgroups.codes, trial.arms.labels.codes), 1)
        lacking = (counts == 0).any(axis=1)
        if lacking.any():
            raise Error(f"The subgroups {listed(subgroups.levels[lacking])} of '{by}' lack an arm. Merge them.")
        return subgroups

    def _by_visit(self, choices: Choices, deltas: np.ndarray, means: bool, members: np.ndarray | None) -> pd.DataFrame:
        """A row for each visit and arm."""
        trial = self.trial
        visits = trial.schedule.visit.levels
        analyses = self.analyses(choices, range(len(visits)), means, members)
        table = pd.concat([pd.DataFrame(analyse(deltas)) for analyse in analyses], ignore_index=True)
        arms = trial.arms.labels.levels
        if not means:
            arms = arms[trial.arms.others]
        table.insert(0, trial.roles.visit, visits.repeat(len(arms)), allow_duplicates=True)
        table.insert(0, trial.arms.column, arms[np.tile(np.arange(len(arms)), len(visits))], allow_duplicates=True)
        return table

    def table(self, choices: Choices, delta: Any, means: bool, by: str | None) -> pd.DataFrame:
        """The arms' `means`, or else their differences from the reference, with a row for each visit and arm."""
        deltas = self._deltas(delta)
        if by is None:
            table = self._by_visit(choices, deltas, means, None)
        else:
            subgroups = self._subgroups(by)
            numbers = range(len(subgroups.levels))
            parts = [self._by_visit(choices, deltas, means, subgroups.codes == number) for number in numbers]
            table = pd.concat(parts, ignore_index=True)
            table.insert(0, by, subgroups.levels.repeat(len(parts[0])), allow_duplicates=True)

        label_count = 2 if by is None else 3
        results = table.iloc[:, label_count:]  # A column of labels may have the name of a result.
        # The relative Monte Carlo error of a variance is twice that of its standard error.
        table.attrs["sampling_error"] = float((2 * results.get("se_error", 0) / results["se"]).max())
        table.attrs["inference"] = choices.inference
        table.attrs["delta"] = "by subject"
        if not isinstance(delta, pd.Series):
            arms = self.trial.arms.labels.levels
            table.attrs["delta"] = dict(zip(arms, self._arm_deltas(delta).tolist(), strict=True))
        if choices.inference == "rubin":
            table.attrs["draws"] = choices.draws or DRAWS
            table.attrs["seed"] = choices.seed
        return table

    def _whole_frame(self) -> pd.DataFrame:
        """The user's columns, with a row for every subject and visit."""
        trial = self.trial
        modelled = trial.analysis.whole_table().columns.keys() - {trial.roles.outcome}
        columns = {}
        for column in dict.fromkeys(names_in(trial.frame)):
            values = trial.frame[column] if column in trial.frame else trial.frame.index.get_level_values(column)
            if values.ndim > 1:
                raise Error(f"The data have several columns named '{column}'. Keep one.")
            hashable = values.astype(str) if values.dtype == object else values
            codes = np.where(pd.isna(values), -1, pd.factorize(hashable)[0])
            if column not in modelled:
                codes += 1  # Outside the model a blank may mean something, so it counts as a value.
            source_rows = trial.schedule.cells_rows(codes).ravel()
            columns[column] = pd.Series(values).reset_index(drop=True).reindex(source_rows).array
        return pd.DataFrame(columns)

    def completed(self, delta: Any, draws: int | None, seed: int) -> pd.DataFrame:
        """The long table completed by conditional means, or `draws` copies of it completed by random imputations."""
        trial = self.trial
        deltas = self._deltas(delta)
        at_least("seed", seed, 0)
        if draws is None and seed:
            warn("completed() gives conditional means, and ignores 'seed'. For random imputations give draws= too.")
        if draws is not None and draws < 1:
            raise Error(f"draws cannot be {draws}. Give 1 or more, or leave it out for conditional means.")
        new_columns = ["imputed", "draw"] if draws else ["imputed"]
        for column in new_columns:
            if column in set(trial.frame.columns):
                raise Error(f"The result has a column '{column}' of its own. Rename that column of the data.")

        frame = self._whole_frame()
        copies = draws or 1
        claim(16.0 * copies * frame.size, f"{copies:,} completed tables", "Ask for fewer draws.")
        outcomes = np.tile(trial.outcomes, (copies, 1, 1))
        outcomes[:, trial.missing] = self.means
        if draws:
            outcomes[:, trial.missing] += self._drawn_changes(draws, seed)
        table = frame.iloc[np.tile(np.arange(len(frame)), copies)].reset_index(drop=True)
        table[trial.roles.outcome] = (outcomes + self._shifts(deltas)).ravel()
        table["imputed"] = np.tile(trial.missing.ravel(), copies)
        if draws:
            table.insert(0, "draw", np.arange(1, copies + 1).repeat(len(frame)))
        return table


def _matched(deltas: pd.Series, labels: pd.Index, noun: str, advice: str = "") -> np.ndarray:
    """A delta for each label. One that is not named has zero."""
    places = Matching("delta=", noun, may_lack=True, advice=advice).places(deltas.index, labels)
    return np.append(as_numbers(deltas, "delta"), 0.0)[places]  # Place -1 reads the appended zero.
