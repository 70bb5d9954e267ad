"""What the methods of a fit ask of the code for Dask, which they do not import. `on_dask/answers.py` provides it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

import pandas as pd

from ..inference.options import Options
from ..postfit.analysis import Analysis
from ..postfit.diagnostics.residuals import Residual
from ..postfit.prediction.predictand import Predictand


class DaskAnswers(Protocol):
    """Used only where a Dask table was fitted, is given, or is asked for with `lazy=True`.

    But for `prepared`, each takes the place of the function of its name in `postfit`.
    """

    def prepared(self, analysis: Analysis, method: str, arguments: Mapping[str, Any]) -> Analysis:
        """The analysis that this call of a fit's method is put to: itself, or one that has gathered what it needs."""

    def ranef(self, analysis: Analysis, name: str | None, options: Options, lazy: bool) -> Any: ...

    def combined(
        self, analysis: Analysis, name: str, weights: Mapping[str, float], fixed: bool, options: Options, lazy: bool
    ) -> Any: ...

    def predict(self, analysis: Analysis, newdata: Any, wanted: Predictand, given: Any, options: Options) -> Any: ...

    def standardized_ratios(self, analysis: Analysis, term_name: str, data: Any, options: Options) -> pd.DataFrame: ...

    def residuals(self, analysis: Analysis, kind: Residual) -> Any: ...
