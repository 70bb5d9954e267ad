"""One arm's difference from the reference at one visit, as a function of the delta on its imputed outcomes.

`completion` defines a delta.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import Error, holding_warnings, listed, warn
from ...labels.values import as_numbers
from ...postfit.means.level_weights import level_of
from ...runtime.zeros import zero_between
from .completion import Choices, Completion
from .figures import TippingCurve

_POINTS = 41


class DeltaScan:
    """One difference between arms, as a function of delta.

    Attributes:
        row: The arm's row in the table of differences.
        arm, visit: Their numbers.
        se: The standard error with no delta.
        vanishing: The delta at which the estimate is the null value; NaN if no delta moves it.
    """

    def __init__(self, completion: Completion, choices: Choices, visit: Any, arm: Any) -> None:
        self.trial = completion.trial
        self.level = choices.level
        self.null = choices.null
        arms = self.trial.arms
        compared = arms.labels.levels[arms.others]
        if arm is None and len(compared) > 1:
            raise Error(f"Several arms are compared with the reference: {listed(compared)}. Choose one, with arm=.")
        self.row = 0 if arm is None else level_of(arm, compared, "Among the arms that are not the reference,")
        self.arm = arms.others[self.row]
        self.visit = level_of(visit, self.trial.schedule.visit.levels, "The visit")
        (self.analyse,) = completion.analyses(choices, [self.visit], means=False)

        # The estimate is linear in delta, so two points give its slope.
        at_zero = self.at(0)
        self.se = at_zero["se"]
        slope = (self.at(self.se)["estimate"] - at_zero["estimate"]) / self.se
        self.vanishing = (choices.null - at_zero["estimate"]) / slope if slope else np.nan

    def at(self, delta: float) -> dict[str, float]:
        """The difference, its error and its test, with this delta on the arm's imputed outcomes."""
        deltas = delta * (self.trial.arms.labels.codes == self.arm)
        return {column: float(values[self.row]) for column, values in self.analyse(deltas).items()}

    def tipping_point(self) -> float:
        """The delta at which p reaches 1 − level. It lies between zero and the delta that cancels the estimate."""
        alpha = 1 - self.level
        p = self.at(0)["p"]
        if not p < alpha:
            warn(f"The difference is not significant even with no delta (p = {p:.3g}), so its tipping point is NaN.")
            return np.nan
        if np.isnan(self.vanishing):
            warn(
                "That arm has no outcome imputed after an event or dropout at that visit, so its tipping point is NaN."
            )
            return np.nan

        def p_less_alpha(share: float) -> float:
            return self.at(share * self.vanishing)["p"] - alpha

        return float(zero_between(p_less_alpha, 0, 1, tolerance=1e-12) * self.vanishing)

    def curve(self, deltas: Sequence[float] | None) -> TippingCurve:
        """The results at these deltas, or by default over a range that shows the tipping point."""
        with holding_warnings():
            tipping = self.tipping_point()
        if deltas is not None:
            shown = np.sort(as_numbers(list(deltas), "deltas"))
        elif np.isnan(tipping):
            shown = np.linspace(-1, 1, _POINTS) * np.fmax(abs(self.vanishing), self.se)
        else:
            shown = np.linspace(0, max(2 * tipping, self.vanishing / 2, key=abs), _POINTS)
        if len(shown) < 2 or not np.isfinite(shown).all():
            raise Error(f"deltas cannot be {deltas!r}. Give two or more finite numbers.")
        arms = self.trial.arms
        roles = self.trial.roles
        return TippingCurve(
            table=pd.DataFrame([self.at(delta) for delta in shown], index=shown),
            tipping=tipping,
            null=self.null,
            level=self.level,
            outcome=roles.outcome,
            arm=str(arms.labels.levels[self.arm]),
            reference=str(arms.labels.levels[arms.reference]),
            visit=f"{roles.visit} {self.trial.schedule.visit.levels[self.visit]}",
        )
